"""The span over which an exposure is taken, and the time of its trough."""

import math
from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from pkmodels.continuation import continued, is_kept_up
from pkmodels.regimen import common_period, dose_times, tidy
from pkmodels.subjects import Dose, Occasion

_LONGEST_CYCLE = 60  # dosing times
_ROUGHLY_EVEN = 0.25  # the share by which charted intervals or amounts may differ
_TIE = 1e-6
# The shares of a span that the first dose may take to reach its peak, and that an infusion with no peak is allowed.
_TO_THE_FIRST_PEAK = 1 / 6
_WITHOUT_A_PEAK = 1 / 24


@dataclass(frozen=True)
class Span:
    """The time over which an exposure is taken.

    `guessed` is true where the doses show no cycle that a default span could stand for. `rise_ends` is set if the span
    holds the very first dose, and is the latest time at which that dose counts as being in. `is_before_doses` holds if
    it ends before the first dose.
    """

    start: float
    end: float
    trough_time: float
    guessed: bool = False
    rise_ends: float | None = None
    is_before_doses: bool = False

    @property
    def length(self) -> float:
        return self.end - self.start


def span_of(
    occasion: Occasion, inputs: Collection[int], start: float | None, end: float | None, steady_goes_on: bool
) -> Span:
    """By default one whole cycle of the doses of `inputs`: that of the last dose which a sample follows."""
    last_sample = max((sample.time for sample in occasion.observations), default=occasion.start)
    own = replace(occasion, doses=tuple(dose for dose in occasion.doses if dose.amount and dose.input in inputs))
    dosing = _Dosing(own, max(last_sample, end or last_sample), steady_goes_on)
    if start is None and end is None:
        start, end, guessed = dosing.default(last_sample) if dosing.times else (occasion.start, last_sample, False)
    else:
        first_row = min((event.time for event in occasion.events), default=occasion.start)
        start, end, guessed = first_row if start is None else start, last_sample if end is None else end, False
    span = Span(start, end, dosing.next_dose(end), guessed)
    if not dosing.times or any(dose.steady_state for dose in own.doses) or start > dosing.times[0] + _TIE:
        return span
    if end <= dosing.times[0] + _TIE:
        return replace(span, is_before_doses=True)
    return replace(span, rise_ends=dosing.first_dose_is_in(end))


class _Dosing:
    """The `times` at which doses are given, each with its `kind`.

    The first `given` of them are real. The rest are where the rows that were still repeating would have led next.
    """

    def __init__(self, occasion: Occasion, horizon: float, steady_goes_on: bool) -> None:
        rows = occasion.doses
        intervals = [dose.interval for dose in rows if dose.additional or dose.steady_state]
        period = (common_period(intervals) or max(intervals)) if intervals else 0.0
        if steady_goes_on:
            rows = continued(occasion, max([horizon, *(dose.time for dose in rows)]) + 3 * period).doses
        doses = [replace(row, time=time) for row in rows for time in dose_times(row)]
        latest = max((dose.time for dose in doses), default=0.0)
        for row in occasion.doses:
            if row.steady_state and steady_goes_on and is_kept_up(row, occasion):
                continue
            if (row.additional or row.steady_state) and (last := dose_times(row)[-1]) + row.interval > latest + _TIE:
                count = math.ceil((latest + 3 * period - last) / row.interval) - 1
                doses += [replace(row, time=t) for t in dose_times(replace(row, time=last, additional=count))[1:]]
        by_time: dict[float, list[Dose]] = {}
        for dose in doses:
            by_time.setdefault(dose.time, []).append(dose)
        self.times = sorted(by_time)
        self.given = bisect_left(self.times, latest + _TIE)
        self._kinds = [sorted((d.input, d.duration, d.amount) for d in by_time[time]) for time in self.times]
        self._gaps = np.diff(self.times)

    def default(self, last_sample: float) -> tuple[float, float, bool]:
        times, anchor = self.times, bisect_left(self.times, last_sample, hi=self.given) - 1
        anchor = max(anchor, 0)
        if cycle := self._cycle(anchor):
            first, count = cycle
            begin = max(anchor + 1 - count, first)
            end = tidy(times[begin] + times[first + count] - times[first])
            # A few doses close together, with samples long after them, are more like one dose than a regimen.
            last_dose = times[self.given - 1]
            brief = last_sample > end + _TIE and last_sample - last_dose >= last_dose - times[0] > 0
            return times[begin], end, brief
        return self._without_cycle(anchor, last_sample)

    def next_dose(self, time: float) -> float:
        """When the first dose from `time` on is given, or would be due. With no such dose, `time` itself."""
        place = bisect_left(self.times, time - _TIE)
        if place < self.given:
            return max(self.times[place], time)
        if not (cycle := self.given and self._cycle(self.given - 1)):
            return time
        return max(tidy(self.times[self.given - cycle[1]] + sum(self._gaps[cycle[0] :][: cycle[1]])), time)

    def first_dose_is_in(self, end: float) -> float:
        """The latest time for the first dose's peak. A continuous infusion has none, and must not hide a slow rise."""
        first = self.times[0]
        shortest = min(duration for _, duration, _ in self._kinds[0])
        has_peak = shortest <= _TO_THE_FIRST_PEAK * (end - first) + _TIE
        latest = tidy(first + (_TO_THE_FIRST_PEAK if has_peak else _WITHOUT_A_PEAK) * (end - first))
        return min(latest, self.times[1]) if self.given > 1 else latest

    def _cycle(self, anchor: int) -> tuple[int, int] | None:
        """Of the longest run of doses around `anchor` that repeats: where it begins, and how many make one cycle."""
        best, most = None, 0
        for count in range(1, min(_LONGEST_CYCLE, len(self.times) - 2) + 1):
            runs = [self._run(place, count) for place in {anchor, anchor - count} if place >= 0]
            first, length = max(runs, key=lambda run: run[1])
            if length > max(most, 1):
                best, most = (first, count), length
        return best

    def _run(self, place: int, count: int) -> tuple[int, int]:
        """The doses around `place` that each come again `count` doses later, after one and the same time."""

        def repeats(k: int) -> bool:
            return (
                0 <= k < len(self.times) - count
                and self._kinds[k] == self._kinds[k + count]
                and abs(self.times[k + count] - self.times[k] - (self.times[place + count] - self.times[place])) < _TIE
            )

        if not repeats(place):
            return place, 0
        first = last = place
        while first > place - 3 * _LONGEST_CYCLE and repeats(first - 1):
            first -= 1
        while last < place + 3 * _LONGEST_CYCLE and repeats(last + 1):
            last += 1
        length = last - first + 1
        return first, length if length >= count else 0

    def _without_cycle(self, anchor: int, last_sample: float) -> tuple[float, float, bool]:
        start, gaps = self.times[anchor], self._gaps[max(anchor - 3, 0) : anchor + 1]
        infusing = max(duration for _, duration, _ in self._kinds[anchor])
        if not len(gaps):
            return start, last_sample, False
        length = float(gaps[-1])  # to the next dose; or after the last one, as long as the interval before it
        if anchor < len(self._gaps) or (infusing <= length and last_sample <= start + 1.5 * length):
            uneven = bool(np.abs(gaps / length - 1).max() > _ROUGHLY_EVEN)
            return start, tidy(start + length), uneven or self._unlike_neighbours(anchor, length)
        while anchor and self._gaps[anchor - 1] < 0.25 * (last_sample - start):  # a load belongs to what follows it
            anchor -= 1
        return self.times[anchor], last_sample, True

    def _unlike_neighbours(self, anchor: int, interval: float) -> bool:
        """Whether the doses next to `anchor` differ from it in route or amount, or outlast the interval."""
        near = self._kinds[max(anchor - 1, 0) : anchor + 2]
        routes = {tuple((input, duration > 0) for input, duration, _ in kind) for kind in near}
        amounts = [sum(amount for _, _, amount in kind) for kind in near]
        longest = max(duration for kind in near for _, duration, _ in kind)
        most = 1 + _ROUGHLY_EVEN
        return len(routes) > 1 or max(amounts) > most * min(amounts) or longest > most * interval
