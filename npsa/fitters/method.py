"""What a fitting method is given and gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, ClassVar

import numpy as np

from npsa.fitters.mixture import Mixture
from npsa.likelihood.base import Likelihood


class StopReason(StrEnum):
    CONVERGED = "converged"
    MAX_CYCLES = "max_cycles"
    SOLVER_DISAGREEMENT = "solver_disagreement"
    NOT_FITTED = "not_fitted"


@dataclass(frozen=True)
class Outcome:
    """`bound` is None if the method did not estimate it."""

    mixture: Mixture
    stop_reason: StopReason
    bound: float | None = None


Observer = Callable[[Mixture, float | None], None]
"""Told each cycle's distribution, and its bound if known."""


class Method(ABC):
    """A dataclass whose fields are the method's options."""

    name: ClassVar[str]

    @property
    def options(self) -> dict[str, Any]:
        return dict(vars(self))

    def compile(self) -> None:  # noqa: B027
        """Do ahead what should not count as the fit's time."""

    @abstractmethod
    def run(self, likelihood: Likelihood, rng: np.random.Generator, observe: Observer) -> Outcome: ...
