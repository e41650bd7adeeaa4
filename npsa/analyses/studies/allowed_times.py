"""The times at which a patient's samples may be taken, among which the best are sought.

The user may allow ranges of time. They must lie within the span, which is the time over which exposure is measured.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npsa.analyses.exposure.spans import Span
from npsa.analyses.limits import require_short
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, Level, Note

_USUAL_TIMES = 24  # The default step gives up to about so many times.
_MOST_TIMES = 60  # A step that gives more is refused.
_ROUND_STEPS = (0.25, 0.5, 1, 2, 4, 6, 12)  # The default steps in hours. Longer ones are whole days.
_ROUNDING = 1e-9  # A time that is this near a range is within it.


class AllowedRange(NamedTuple):
    """A range of time in which samples may be taken, ends included."""

    low: float
    high: float

    @property
    def words(self) -> str:
        return f"{self.low:g} to {self.high:g}"

    def holds_any(self, times: Floats) -> bool:
        return bool(((self.low - _ROUNDING <= times) & (times <= self.high + _ROUNDING)).any())


def parse_allowed_times(pairs: Sequence[Sequence[float]] | None) -> list[AllowedRange]:
    """The option `allowed_times` as ranges. There are none if it was not given."""
    if pairs is None:
        return []
    require_short("ranges of allowed times", pairs)
    try:
        return [AllowedRange(float(low), float(high)) for low, high in pairs]
    except (TypeError, ValueError):
        raise InputError(
            f"`allowed_times` is {pairs!r}, but must be pairs, such as `allowed_times=[(0, 3), (10, 12)]`."
        ) from None


def candidate_times(span: Span, allowed: Sequence[AllowedRange], step: float | None) -> Floats:
    """The ends of the allowed ranges and the multiples of the step within each, in rising order.

    With no ranges, the whole span is allowed, except for its start. A `step` of None takes a round default.
    """
    for allowed_range in allowed:
        _require_within(span, allowed_range)
    ranges = allowed or [AllowedRange(span.start, span.end)]
    total_length = sum(high - low for low, high in ranges)
    if step is None:
        step = _default_step(total_length)
    if total_length / step > _MOST_TIMES:
        raise InputError(
            f"a step of {step:g} gives over {_MOST_TIMES} times. Give a longer `step`, or narrower `allowed_times`."
        )

    times_by_range = []
    for low, high in ranges:
        multiples = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        times_by_range.append([low, high, *multiples])
    times = np.unique(np.concatenate(times_by_range).round(9))
    if allowed:
        return times
    return times[times > span.start]


def _require_within(span: Span, allowed: AllowedRange) -> None:
    if allowed.low > allowed.high:
        raise InputError(
            f"the range {allowed.words} of `allowed_times` ends before it begins. Give its earlier time first."
        )
    if not span.start <= allowed.low <= allowed.high <= span.end:
        raise InputError(
            f"the range {allowed.words} of `allowed_times` is not within the span, {span.start:g} to {span.end:g}. "
            "A sample just before a dose has that dose's time. `start` and `end` choose another span."
        )


def _default_step(total_length: float) -> float:
    """The shortest round step that gives no more than the usual number of times."""
    shortest = total_length / _USUAL_TIMES
    for step in _ROUND_STEPS:
        if step >= shortest:
            return step
    return 24 * math.ceil(shortest / 24)


def no_drug_messages(without_drug: Floats, with_drug: Floats, allowed: Sequence[AllowedRange]) -> list[str]:
    """Say which of the user's allowed times were not tried, because no drug is in by then.

    `without_drug` and `with_drug` are the candidate times of each sort. The message is a note, or a warning if a whole
    range is lost, since the user may have counted on a sample then.
    """
    if not allowed or not len(without_drug):
        return []
    times = listing(f"{time:.10g}" for time in without_drug)
    text = f"No drug is in at {times}, so no sample was tried then."
    lost = [allowed_range.words for allowed_range in allowed if not allowed_range.holds_any(with_drug)]
    if not lost:
        return [Note(text, Kind.SAMPLING, Level.NOTE)]
    return [Note(f"{text} That leaves nothing of the allowed times {listing(lost)}.", Kind.SAMPLING)]
