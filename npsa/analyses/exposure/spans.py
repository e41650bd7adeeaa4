"""The span of time over which an exposure is taken, and the time of its trough.

By default the span is one cycle: the shortest stretch of doses that the regimen repeats. For 500 mg every 12 hours that
is 12 hours, and for 500 mg each morning with 250 mg each evening it is a day.

An occasion is a subject's rows from one reset of the system to the next. A dose row may stand for many doses:
`additional` ones follow it, `interval` apart, and with `steady_state` endlessly many came before it. `dose_times` gives
the times of a row's own dose and its additional ones. `continued` writes out a steady state's later doses, and one
`is_kept_up` if no later row of its input takes over from it. `tidy` rounds off the error of adding times.
"""

import math
from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pkmodels.continuation import continued, is_kept_up
from pkmodels.regimen import common_period, dose_times, tidy
from pkmodels.subjects import Dose, Occasion

# The most dosing times that one cycle may have.
_LONGEST_CYCLE = 60
# How many cycles past the last dose are looked at, so that even a single row with repeats shows its cycle.
_CYCLES_AHEAD = 3
# The share by which charted intervals or amounts may differ, and still be those of one regimen.
_ROUGHLY_EVEN = 0.25
# Times that are closer than this are the same.
_TIE = 1e-6
# The share of a span that the first dose may take to reach its peak.
_TO_THE_FIRST_PEAK = 1 / 6
# The share of a span that is allowed for the rise of an infusion that has no peak.
_WITHOUT_A_PEAK = 1 / 24
# A sample up to this many intervals after the last dose is still of that dose's interval.
_LATE_SAMPLE = 1.5
# An earlier dose is a load if its gap to the next is under this share of the time from the last dose to the sample.
_GAP_AFTER_A_LOAD = 0.25


@dataclass(frozen=True)
class Span:
    """The time over which an exposure is taken.

    - `trough_time` is when the first dose from the `end` on is given or due. With no such dose it is the end.
    - It is `guessed` where the doses show no cycle that a default span could stand for.
    - `rise_ends` is set if the span holds the very first dose. That dose is taken to have reached its peak by then,
      so that the empty start can be left out of a minimum or a time above a level.
    - It `is_before_doses` if it ends before the first dose.
    - It `follows_one_dose` if it runs by default from a dose that is not repeated to the last sample.
    """

    start: float
    end: float
    trough_time: float
    guessed: bool = False
    rise_ends: float | None = None
    is_before_doses: bool = False
    follows_one_dose: bool = False

    @property
    def length(self) -> float:
        return self.end - self.start


class _SpanEnds(NamedTuple):
    """Where a span starts and ends, and whether that had to be guessed."""

    start: float
    end: float
    guessed: bool = False


class _DoseKind(NamedTuple):
    """What makes two doses alike, whenever they are given."""

    input: int
    duration: float
    amount: float


class _DoseCycle(NamedTuple):
    """Doses that repeat, from the dosing time with the index `first` on. One cycle has `size` dosing times."""

    first: int
    size: int


class _RepeatedStretch(NamedTuple):
    """`length` dosing times in a row, from the index `first` on, whose doses each come again one cycle later."""

    first: int
    length: int


def last_sample_time(occasion: Occasion) -> float:
    """The time of the occasion's last observation row, or with none the occasion's start."""
    return max((sample.time for sample in occasion.observations), default=occasion.start)


def span_of(
    occasion: Occasion, inputs: Collection[int], start: float | None, end: float | None, steady_goes_on: bool
) -> Span:
    """The span from `start` to `end`, in which only the doses of `inputs` count.

    With neither end given, it is one whole cycle: that of the last dose which a sample follows. With one given, the
    other is the occasion's first row or its last sample. `steady_goes_on` says whether a row at steady state is
    followed by further doses, or is the last.
    """
    last_sample = last_sample_time(occasion)
    doses = tuple(dose for dose in occasion.doses if dose.amount and dose.input in inputs)
    horizon = max(last_sample, end or last_sample)
    dosing = _DosingTimes(replace(occasion, doses=doses), horizon, steady_goes_on)

    if start is not None or end is not None:
        first_row = min((event.time for event in occasion.events), default=occasion.start)
        ends = _SpanEnds(start=first_row if start is None else start, end=last_sample if end is None else end)
    elif dosing.times:
        ends = dosing.default_span(last_sample)
    else:
        ends = _SpanEnds(occasion.start, last_sample)
    span = Span(ends.start, ends.end, trough_time=dosing.next_dose(ends.end), guessed=ends.guessed)
    span = replace(span, follows_one_dose=start is None and end is None and len(dosing.times) == 1)

    has_a_first_dose = bool(dosing.times) and not any(dose.steady_state for dose in doses)
    if not has_a_first_dose or span.start > dosing.times[0] + _TIE:
        return span
    if span.end <= dosing.times[0] + _TIE:
        return replace(span, is_before_doses=True)
    return replace(span, rise_ends=dosing.latest_first_peak(span.end))


class _DosingTimes:
    """The `times` at which an occasion has doses, in order, and the cycles among them.

    `given` is the number of times, from the first on, that are real. The rest are where the rows that were still
    repeating would have led next. An `anchor` is the index of the time around which a cycle is sought.
    """

    def __init__(self, occasion: Occasion, horizon: float, steady_goes_on: bool) -> None:
        """If `steady_goes_on`, the doses of a steady state count as real up to a few cycles past the `horizon`.

        The horizon is the latest time of interest: the last sample, or the span's end if that is later.
        """
        look_ahead = _CYCLES_AHEAD * _period_of_repeats(occasion)
        rows = occasion.doses
        if steady_goes_on:
            last_time = max([horizon, *(dose.time for dose in rows)])
            rows = continued(occasion, last_time + look_ahead).doses
        doses = [replace(row, time=time) for row in rows for time in dose_times(row)]
        last_real = max((dose.time for dose in doses), default=0.0)

        for row in occasion.doses:
            is_continued = row.steady_state and steady_goes_on and is_kept_up(row, occasion)
            if not is_continued:
                doses += _next_repeats(row, after=last_real, until=last_real + look_ahead)

        kinds_by_time: dict[float, list[_DoseKind]] = {}
        for dose in doses:
            kinds_by_time.setdefault(dose.time, []).append(_DoseKind(dose.input, dose.duration, dose.amount))
        self.times = sorted(kinds_by_time)
        self.given = bisect_left(self.times, last_real + _TIE)
        self._kinds = [sorted(kinds_by_time[time]) for time in self.times]
        self._gaps = np.diff(self.times)

    def default_span(self, last_sample: float) -> _SpanEnds:
        """One cycle, which ends with the interval of the last real dose before the last sample if it can."""
        times = self.times
        doses_before_the_sample = bisect_left(times, last_sample, hi=self.given)
        anchor = max(doses_before_the_sample - 1, 0)
        cycle = self._cycle_around(anchor)
        if cycle is None:
            return self._span_without_a_cycle(anchor, last_sample)

        start = times[max(anchor + 1 - cycle.size, cycle.first)]
        end = tidy(start + times[cycle.first + cycle.size] - times[cycle.first])
        # A few doses close together, with samples long after them, are more like one dose than a regimen.
        last_dose = times[self.given - 1]
        time_dosed = last_dose - times[0]
        is_brief = last_sample > end + _TIE and last_sample - last_dose >= time_dosed > 0
        return _SpanEnds(start, end, guessed=is_brief)

    def next_dose(self, time: float) -> float:
        """When the first dose from `time` on is given, or would be due. With no such dose, `time` itself."""
        following = bisect_left(self.times, time - _TIE)
        if following < self.given:
            return max(self.times[following], time)
        if not self.given:
            return time
        cycle = self._cycle_around(self.given - 1)
        if cycle is None:
            return time
        cycle_length = sum(self._gaps[cycle.first : cycle.first + cycle.size])
        due = tidy(self.times[self.given - cycle.size] + cycle_length)
        return max(due, time)

    def latest_first_peak(self, end: float) -> float:
        """The latest time for the first dose's peak, in a span that runs from that dose to `end`.

        It is a share of the span after the dose, and never later than the second dose. An infusion that outlasts that
        share has no peak there, and gets a smaller one. The levels before this time are left out of a minimum, so a
        long allowance would hide a rise that is too slow.
        """
        first = self.times[0]
        shortest_duration = min(kind.duration for kind in self._kinds[0])
        has_peak = shortest_duration <= _TO_THE_FIRST_PEAK * (end - first) + _TIE
        share = _TO_THE_FIRST_PEAK if has_peak else _WITHOUT_A_PEAK
        latest = tidy(first + share * (end - first))
        if self.given > 1:
            return min(latest, self.times[1])
        return latest

    def _cycle_around(self, anchor: int) -> _DoseCycle | None:
        """The cycle that repeats for longest around the anchor, and the shortest of equals.

        It is None unless at least two doses in a row come again a cycle later, since one match could be chance.
        """
        best = None
        longest = 1
        largest_size = min(_LONGEST_CYCLE, len(self.times) - 2)
        for size in range(1, largest_size + 1):
            # The anchor's dose may come again a cycle later, or may itself be the repeat of an earlier one.
            stretches = [self._stretch_around(index, size) for index in {anchor, anchor - size} if index >= 0]
            stretch = max(stretches, key=lambda each: each.length)
            if stretch.length > longest:
                best = _DoseCycle(stretch.first, size)
                longest = stretch.length
        return best

    def _stretch_around(self, index: int, size: int) -> _RepeatedStretch:
        """The doses around `index` that each come again `size` dosing times later, after one and the same time.

        A stretch that is shorter than one cycle is given the length 0.
        """

        def repeats(other: int) -> bool:
            if not 0 <= other < len(self.times) - size:
                return False
            if self._kinds[other] != self._kinds[other + size]:
                return False
            cycle_length = self.times[index + size] - self.times[index]
            return abs(self.times[other + size] - self.times[other] - cycle_length) < _TIE

        if not repeats(index):
            return _RepeatedStretch(index, 0)
        reach = _CYCLES_AHEAD * _LONGEST_CYCLE
        first = index
        while first > index - reach and repeats(first - 1):
            first -= 1
        last = index
        while last < index + reach and repeats(last + 1):
            last += 1
        length = last - first + 1
        return _RepeatedStretch(first, length if length >= size else 0)

    def _span_without_a_cycle(self, anchor: int, last_sample: float) -> _SpanEnds:
        """The interval of the anchor's dose, or if the samples go on far past that, all the time up to the last.

        A lone dose has no interval, so its span runs to the last sample. An interval counts as guessed if the doses
        around it are uneven in their timing, route or amount.
        """
        start = self.times[anchor]
        recent_gaps = self._gaps[max(anchor - 3, 0) : anchor + 1]
        if not len(recent_gaps):
            return _SpanEnds(start, last_sample)

        # This is the gap to the next dose. After the last dose, it is the gap before that one.
        interval = float(recent_gaps[-1])
        has_next_dose = anchor < len(self._gaps)
        duration = max(kind.duration for kind in self._kinds[anchor])
        fits_in_interval = duration <= interval and last_sample <= start + _LATE_SAMPLE * interval
        if has_next_dose or fits_in_interval:
            is_uneven = bool(np.abs(recent_gaps / interval - 1).max() > _ROUGHLY_EVEN)
            guessed = is_uneven or self._is_unlike_its_neighbours(anchor, interval)
            return _SpanEnds(start, tidy(start + interval), guessed)

        # A load belongs to the doses that follow it.
        first = anchor
        while first > 0 and self._gaps[first - 1] < _GAP_AFTER_A_LOAD * (last_sample - start):
            first -= 1
        return _SpanEnds(self.times[first], last_sample, guessed=True)

    def _is_unlike_its_neighbours(self, anchor: int, interval: float) -> bool:
        """Whether the doses next to the anchor differ from it in route or amount, or outlast the interval."""
        routes = set()
        amounts = []
        durations = []
        for kinds in self._kinds[max(anchor - 1, 0) : anchor + 2]:
            routes.add(tuple((kind.input, kind.duration > 0) for kind in kinds))
            amounts.append(sum(kind.amount for kind in kinds))
            durations.append(max(kind.duration for kind in kinds))
        allowed_ratio = 1 + _ROUGHLY_EVEN
        amounts_differ = max(amounts) > allowed_ratio * min(amounts)
        return len(routes) > 1 or amounts_differ or max(durations) > allowed_ratio * interval


def _period_of_repeats(occasion: Occasion) -> float:
    """The time after which all the repeating rows are in step again, or else their longest interval. 0 with none."""
    intervals = [dose.interval for dose in occasion.doses if dose.additional or dose.steady_state]
    if not intervals:
        return 0.0
    return common_period(intervals) or max(intervals)


def _next_repeats(row: Dose, after: float, until: float) -> list[Dose]:
    """The doses that a row would have given next, before `until`, if it was still repeating at the time `after`."""
    if not (row.additional or row.steady_state):
        return []
    last = dose_times(row)[-1]
    if last + row.interval <= after + _TIE:
        return []
    count = math.ceil((until - last) / row.interval) - 1
    times = dose_times(replace(row, time=last, additional=count))[1:]
    return [replace(row, time=time) for time in times]
