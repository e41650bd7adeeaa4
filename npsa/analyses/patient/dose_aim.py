"""The conditions that a patient's doses are to meet, and the chances that they do.

A `Condition` says that its `measure` lies from `low` to `high`. A value to aim at has both limits equal, and `is_aim`
is set. A ceiling is written as the harm, so its limit is its `low`. If it is `strict`, a level at the very limit does
not pass it.

A `DoseResponse` has the aimed `measure`, the trough and the peak that doses lead to. Each has a row for each dose or
regimen, and a column for each point (set of parameter values) of the patient's posterior.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.exposure.conditions import Condition
from npsa.analyses.patient.dose_response import DoseResponse
from pkmodels.arrays import Booleans, Floats

NEAR_A_TARGET = 1.5
"""The factor within which a target that has no window counts as met."""
AROUND_A_TARGET = 1.25
"""The factor beyond which an output is past a target that has no window, so that a dose should wait."""
# A sum of weights that equals the risk must not count as above it.
_ROUNDING = 1e-9
_CHANCES = ("under", "within", "over", "trough_risk", "peak_risk")


@dataclass(frozen=True, kw_only=True)
class DoseAim:
    """The conditions that one patient's doses are to meet, sorted by the part that each plays.

    - `value` is the target to come near to, such as "trough = 15".
    - `window` is the therapeutic range, such as "trough 10 to 20". There is a value, a window or both, and they are of
      one measure. Its time, if it has one, is in the data's unit.
    - `ceilings` are the toxic conditions, such as "peak > 40": at most one on the trough, and then one on the peak.
    - `risk` is the largest accepted chance of passing each ceiling.
    """

    value: Condition | None = None
    window: Condition | None = None
    ceilings: tuple[Condition, ...] = ()
    risk: float = 0.1

    @property
    def conditions(self) -> list[Condition]:
        """The value and the window, as far as they are given."""
        return [condition for condition in (self.value, self.window) if condition is not None]

    @property
    def target(self) -> float | None:
        """The number that is aimed at, if there is one."""
        if self.value is None:
            return None
        return self.value.low

    @property
    def centre(self) -> float:
        """The target, or else the middle of the window."""
        if self.value is not None:
            return self.value.low
        assert self.window is not None
        return (self.window.low + self.window.high) / 2

    @property
    def accepted(self) -> Condition:
        """The window, or else the range around the target in which that counts as met."""
        return self._window_or_within(NEAR_A_TARGET)

    @property
    def without_waiting(self) -> Condition:
        """The window, or else the narrower range around the target beyond which a dose should wait."""
        return self._window_or_within(AROUND_A_TARGET)

    def _window_or_within(self, factor: float) -> Condition:
        """The window, or else the range from the target divided by `factor` to the target times it."""
        if self.window is not None:
            return self.window
        assert self.value is not None
        return replace(self.value, low=self.centre / factor, high=self.centre * factor, is_aim=False)

    def is_missed_by(self, outcome: float) -> bool:
        """Whether a value of the measure lies outside the accepted range."""
        return not self.accepted.is_met(np.asarray(outcome))

    def chances(self, response: DoseResponse, weights: Floats) -> dict[str, Floats]:
        """For each row of the response, the chances of each outcome over points with these weights.

        They are those of being "under", "within" and "over" the window, and the "trough_risk" and "peak_risk" of
        passing a ceiling. A chance is NaN if there is no such condition.
        """
        events = {}
        if self.window is not None:
            events["under"] = self.window.is_under(response.measure)
            events["over"] = self.window.is_over(response.measure)
            events["within"] = ~events["under"] & ~events["over"]
        for ceiling in self.ceilings:
            events[f"{ceiling.measure}_risk"] = passes(response.limited_by(ceiling), ceiling)

        chances = {name: np.full(len(response.measure), np.nan) for name in _CHANCES}
        for name, event in events.items():
            chances[name] = (event @ weights).clip(0, 1)
        return chances

    def accepts(self, chance: Floats) -> Booleans:
        """Whether each chance of passing a ceiling is small enough. NaN, which stands for no ceiling, is."""
        return ~(chance > self.risk + _ROUNDING)

    def as_option(self, measure: str | None = None) -> str:
        """The option that asks for this aim, as a message names it. With a `measure`, its numbers are for that.

        An example is "`targets=['trough 10 to 20']`". The ceilings are left out.
        """
        texts = []
        for condition in self.conditions:
            texts.append(f"{measure or condition.written_measure} {condition.written_limits}")
        return f"`targets={texts!r}`"


def passes(levels: Floats | float, ceiling: Condition) -> Booleans:
    """Whether each level passes a ceiling. An infinite level, of a drug that accumulates without limit, does."""
    return ceiling.reaches_low(np.asarray(levels))


def ceiling_words(ceiling: Condition) -> str:
    """The event that a ceiling forbids, such as "a trough above 20"."""
    if ceiling.strict:
        return f"a {ceiling.measure} above {ceiling.low:g}"
    return f"a {ceiling.measure} of {ceiling.low:g} or more"


def ceiling_risk(chances: dict[str, Floats] | pd.DataFrame | pd.Series) -> Floats:
    """The greater of the "trough_risk" and the "peak_risk", or NaN if there is no ceiling."""
    return np.asarray(np.fmax(chances["trough_risk"], chances["peak_risk"]))
