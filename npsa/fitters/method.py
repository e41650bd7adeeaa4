"""What a fitting method is: a first state, and a step from one state to the next.

A step never changes its argument. So a fit can be stopped at any moment, and saved or resumed from the last state.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats


class StopReason(StrEnum):
    CONVERGED = "converged"
    MAX_CYCLES = "max_cycles"
    MAX_TIME = "max_time"
    INTERRUPTED = "interrupted"
    SOLVER_DISAGREEMENT = "solver_disagreement"
    NOT_FITTED = "not_fitted"


CUT_SHORT = (StopReason.MAX_TIME, StopReason.INTERRUPTED)
"""The reasons after which a fit can be resumed."""


@dataclass(frozen=True, kw_only=True)
class State:
    """All that a method carries from one step to the next. `bound` is set by a method that estimates it.

    A checkpoint stores the fields by name, so they must be numbers, text, arrays, or dataclasses of those.
    """

    cycle: int = 0
    stop_reason: StopReason | None = None
    bound: float | None = None
    notes: tuple[str, ...] = ()


StateType = TypeVar("StateType", bound=State)


@dataclass(frozen=True)
class FitMethod:
    """What the driver of a run must know of any method. The fields of the dataclass are the method's options."""

    name: ClassVar[str]
    state_type: ClassVar[type[State]]
    fits: ClassVar[bool] = True  # false where the distribution is given, and there is nothing to resume
    suits_data: ClassVar[bool] = True  # false where it may have been fitted to other data

    @property
    def options(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def compile(self) -> None:
        """Compile and import what the method needs, so that this does not count as the fit's time."""


@dataclass(frozen=True)
class Fitter(FitMethod, ABC, Generic[StateType]):
    """A method that fits support points."""

    @abstractmethod
    def start(self, likelihood: Likelihood, rng: np.random.Generator, prior: Floats | None) -> StateType: ...

    @abstractmethod
    def step(self, state: StateType, likelihood: Likelihood, rng: np.random.Generator) -> StateType: ...

    @abstractmethod
    def current(self, state: StateType, likelihood: Likelihood) -> Mixture | None:
        """The distribution to show after a cycle, if it is worth working out."""

    def at_hand(self, state: StateType) -> Mixture | None:
        """The distribution that the state itself holds, if it holds one."""
        return None

    @abstractmethod
    def final(self, state: StateType, likelihood: Likelihood) -> Mixture:
        """The result, were the fit to stop here."""


def stop_reason(converged: bool, cycle: int, max_cycles: int) -> StopReason | None:
    if converged:
        return StopReason.CONVERGED
    return StopReason.MAX_CYCLES if cycle >= max_cycles else None


def held_effects(likelihood: Likelihood, method: str) -> tuple[str, ...]:
    """The note for a method that does not estimate fixed effects."""
    names = ", ".join(likelihood.beta.names[: likelihood.fixed_effects])
    if not names:
        return ()
    return (f"{method} held {names} at the starting value. Only hybrid and npsa estimate fixed effects.",)
