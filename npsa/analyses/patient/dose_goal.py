"""What a patient's doses are to achieve, and the chances that they do."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from npsa.inputs.options import require_between
from pkmodels.arrays import Floats
from pkmodels.errors import InputError

_ROUNDING = 1e-9  # A sum of weights that equals the risk must not count as above it.
_MOST_NUMBERS = 5000
NEAR_A_TARGET = 1.5
"""The factor within which a target that has no window counts as met."""
AROUND_A_TARGET = 1.25
"""The factor beyond which an output is past a target that has no window, so that a dose should wait."""


def numbers_of(name: str, values: object, example: str, most: int = _MOST_NUMBERS) -> tuple[float, ...]:
    """An option that is a list of at most `most` finite numbers, none of them negative."""
    items = []
    if np.iterable(values) and not isinstance(values, str | bytes):
        items = list(islice(values, most + 1))
    if len(items) > most:
        raise InputError(f"there are over {most:,} {name}, which is the limit. Give only those that could be used.")
    if not items or not all(isinstance(item, Real) and 0 <= float(item) < math.inf for item in items):
        raise InputError(f"{name} is {values!r}, but must be finite numbers, none below 0, such as {example}.")
    return tuple(map(float, items))


def ceiling_risk(chances: Mapping[str, Floats] | pd.DataFrame | pd.Series) -> Floats:
    """The greater of the chances of passing each ceiling, or NaN if there is no ceiling."""
    return np.asarray(np.fmax(chances["trough_risk"], chances["peak_risk"]))


@dataclass(frozen=True)
class Goal:
    """`npsa.dose` explains the fields."""

    target: float | None
    same_dose: bool
    min_dose: float
    max_dose: float
    bias_weight: float
    window: tuple[float, ...] | None = None
    max_trough: float | None = None
    max_peak: float | None = None
    risk: float = 0.1
    sizes: tuple[float, ...] | None = None
    among_intervals: bool = False

    def __post_init__(self) -> None:
        if self.target is None and self.window is None:
            raise InputError("there is nothing to aim at. Give `target`, `window` or both.")
        for name in ("target", "max_trough", "max_peak"):
            if getattr(self, name) is not None:
                require_between(name, getattr(self, name), 0)
        if not (0 <= self.min_dose < self.max_dose and 0 <= self.bias_weight <= 1):
            raise InputError("min_dose must be 0 or more and below max_dose, and bias_weight from 0 to 1.")
        if self.window is not None:
            if len(self.window) != 2 or self.window[0] >= self.window[1]:
                raise InputError(f"`window` is {self.window}, but must be a low value and then a higher one.")
            if not self.window[0] <= self.centre <= self.window[1]:
                raise InputError(
                    f"`target` is {self.target:g}, outside the window. Change one, or leave the target out."
                )
        if self.target is None and self.bias_weight:
            raise InputError("bias_weight says how a target is aimed at. Give `target`, or leave it out.")
        if not isinstance(self.risk, Real) or not 0 <= self.risk < 1:
            raise InputError(f"`risk` is {self.risk!r}, but must be a chance from 0 to below 1. For 10%, give 0.1.")
        if self.sizes is not None and not any(self.allowed_sizes):
            raise InputError(
                "none of the sizes is above 0 and from min_dose to max_dose. Add one, or widen the limits."
            )

    @property
    def allowed_sizes(self) -> list[float]:
        return sorted({size for size in self.sizes or () if self.min_dose <= size <= self.max_dose})

    @property
    def centre(self) -> float:
        """The target, or else the middle of the window."""
        return sum(self.window or ()) / 2 if self.target is None else self.target

    @property
    def accepted(self) -> tuple[float, float]:
        """The window, or else the range around the target in which that counts as met."""
        if self.window is None:
            return self.centre / NEAR_A_TARGET, self.centre * NEAR_A_TARGET
        return self.window[0], self.window[1]

    @property
    def around(self) -> tuple[float, float]:
        """The window, or else the narrower range around the target beyond which a dose should wait."""
        if self.window is None:
            return self.centre / AROUND_A_TARGET, self.centre * AROUND_A_TARGET
        return self.accepted

    def is_missed_by(self, value: float) -> bool:
        low, high = self.accepted
        return not low <= value <= high

    @property
    def ceilings(self) -> dict[str, float]:
        given = {"trough": self.max_trough, "peak": self.max_peak}
        return {name: ceiling for name, ceiling in given.items() if ceiling is not None}

    @property
    def compares_regimens(self) -> bool:
        """Whether whole regimens are compared, since least squares alone cannot meet this goal."""
        return self.target is None or self.among_intervals or self.sizes is not None or bool(self.ceilings)

    @property
    def one_amount(self) -> bool:
        return self.same_dose or self.compares_regimens

    def chances(self, response: Floats, weights: Floats) -> dict[str, Floats]:
        """For each row of a response, the chances about the window and of passing each ceiling; NaN without one."""
        measure, trough, peak = response
        found = {
            name: np.full(len(measure), np.nan) for name in ("under", "within", "over", "trough_risk", "peak_risk")
        }
        events = {}
        if self.window is not None:
            under, over = measure < self.window[0], measure > self.window[1]
            events = {"under": under, "within": ~under & ~over, "over": over}
        for name, ceiling in self.ceilings.items():
            events[f"{name}_risk"] = (trough if name == "trough" else peak) > ceiling
        return found | {name: (event @ weights).clip(0, 1) for name, event in events.items()}

    def accepts(self, chance: Floats) -> NDArray[np.bool_]:
        """Whether each chance of passing a ceiling is small enough. Where there is no ceiling, it is."""
        return ~(chance > self.risk + _ROUNDING)
