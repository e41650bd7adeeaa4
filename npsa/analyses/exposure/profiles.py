"""The measures of exposure. Every command takes its AUC, peak, trough and time above a level from here.

A profile is the predicted curve for one set of parameter values. The `Span` has the times from which and to which
exposure is taken, and that of the trough, which is when the next dose is due. Its `rise_ends` is the latest time at
which the very first dose counts as in, or None if the span does not hold that dose. The `Window` has the grid of
`times` over the span, the `weights` that integrate over it, and the index of its occasion as `block`.
"""

from dataclasses import dataclass, replace

import numpy as np

from npsa.analyses.exposure.curves import Window
from npsa.analyses.exposure.spans import Span
from npsa.inputs.time_unit import DAY
from pkmodels.arrays import Booleans, Floats

MEASURES = ("auc", "peak", "trough", "last", "minimum")
"""The measures that a table of exposures has, in the order of its columns."""
# A level below this share of the peak counts as no drug.
_NEXT_TO_NOTHING = 1e-5
# The least change between two neighbouring levels, so that a flat stretch is not divided by 0.
_LEAST_CHANGE = 1e-100


@dataclass(frozen=True)
class Profiles:
    """The predicted levels of one output over one span of time, for several sets of parameter values.

    `curves` has a row for each set, and a column for each of the `window`'s times. `troughs` has each set's level at
    the `span`'s time of the trough. Both are NaN where doses at steady state reach none.
    """

    window: Window
    span: Span
    curves: Floats
    troughs: Floats

    @classmethod
    def of_one_interval(cls, window: Window, curves: Floats) -> "Profiles":
        """The profiles of a window that ends when the next dose is due, so that its last level is the trough."""
        span = Span(window.start, window.end, trough_time=window.end)
        return cls(window, span, curves, troughs=curves[:, -1])

    @property
    def steady(self) -> Booleans:
        """Whether each profile exists, which it does unless its doses reach no steady state."""
        return np.isfinite(self.troughs)

    @property
    def place(self) -> dict[str, float]:
        """The columns of a table that say which occasion and which span these profiles are of."""
        return {"block": self.window.block + 1, "start": self.span.start, "end": self.span.end}

    def measure(self, name: str) -> Floats:
        """One of the MEASURES, or "auc24", for each profile.

        "auc24" is the mean level times 24 hours, so its unit is level x hours whatever the data's unit of time. `DAY`
        is the number 24. "last" is the level at the span's end.
        """
        match name:
            case "auc":
                return self.curves @ self.window.weights
            case "auc24":
                return self.measure("auc") * DAY / self.span.length
            case "peak":
                return self.curves.max(axis=1)
            case "trough":
                return self.troughs
            case "last":
                return self.curves[:, -1]
            case "minimum":
                return self.curves.min(axis=1)
        raise KeyError(name)

    @property
    def measures(self) -> dict[str, Floats]:
        """Each of the MEASURES by its name."""
        return {name: self.measure(name) for name in MEASURES}

    def shares_above(self, levels: Floats) -> Floats:
        """The share of the span that is spent above a level: a row for each level, and a column for each profile.

        A curve is taken to be straight between two neighbouring times, so a crossing is interpolated.
        """
        higher_end = np.maximum(self.curves[:, :-1], self.curves[:, 1:])
        inverse_change = 1 / np.maximum(np.abs(np.diff(self.curves)), _LEAST_CHANGE)
        step_lengths = np.diff(self.window.times) / np.ptp(self.window.times)
        shares = []
        for level in levels:
            share_of_each_step = ((higher_end - level) * inverse_change).clip(0, 1)
            shares.append(share_of_each_step @ step_lengths)
        return np.array(shares)

    @property
    def start_empty(self) -> Booleans:
        """Whether each profile begins before any drug is in. That of an intravenous bolus does not."""
        if self.span.rise_ends is None:
            return np.zeros(len(self.curves), bool)
        first_levels = np.abs(self.curves[:, 0])
        return np.asarray(first_levels < _NEXT_TO_NOTHING * self.measure("peak"))

    def without_first_rise(self) -> "Profiles":
        """The profiles, with the levels before the first peak replaced by that peak in each that starts with no drug.

        The first peak is the highest level up to the span's `rise_ends`. This is for the minimum and for 100% of the
        time above a level, which the empty start of a first dose would otherwise decide alone.
        """
        if self.span.rise_ends is None:
            return self
        times_in_the_rise = int(np.searchsorted(self.window.times, self.span.rise_ends + 1e-9))
        highest_in_the_rise = self.curves[:, :times_in_the_rise].argmax(axis=1)
        peak_columns = np.where(self.start_empty, highest_in_the_rise, 0)[:, None]
        first_peaks = np.take_along_axis(self.curves, peak_columns, axis=1)
        is_before_peak = np.arange(len(self.window.times)) < peak_columns
        return replace(self, curves=np.where(is_before_peak, first_peaks, self.curves))
