"""A subject's time, cut into the periods within which its parameters are taken to be constant.

A period lies within one occasion and one visit. A sample at the very time at which a period begins still belongs to
the period before, and a dose at that time to the new one.

Drift goes on through a reset if the time between the two occasions is known: from the file's dates, or because its
times go on rising. Occasions that are joined so form a *stay*, and drift has no memory from one stay to the next.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pkmodels.arrays import Floats, Integers
from pkmodels.regimen import ROUNDING, dose_times
from pkmodels.subjects import NOT_MEASURED, Occasion, Subject

_GROWTH = 1.5  # Going back in time from a sample, each period begins about this many times as long before it.
_A_MOMENT = 1e-7  # A visit begins this long after a row that is not yet in it, or before a sample that is.
_SHORTEST_LENGTH = 1e-6  # A period of no length is given this one, in memories, since it is divided by.
_MOST_EVEN_PERIODS = 1000  # An even grid in one occasion is made coarser, if it would have more.

Breaks = Callable[[Occasion, float, float], Iterable[float]]
"""Given an occasion with its first time and its last, the times at which drift is to take a new value."""


class _Period(NamedTuple):
    occasion: int
    start: float
    end: float
    visit: int
    stay: int
    clock_offset: float


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods of one subject, in order. Each array has an entry for each.

    `starts` and `ends` are in the time of the period's occasion. With the `clock_offsets` added, they are on a clock
    that all the occasions of a stay share. `occasions`, `visits` and `stays` are numbered from 0.
    """

    occasions: Integers
    starts: Floats
    ends: Floats
    visits: Integers
    stays: Integers
    clock_offsets: Floats

    @classmethod
    def of(cls, subject: Subject, visit_column: str | None, breaks: Breaks | None = None) -> "Periods":
        """Cut the subject's time at its resets, where its `visit_column` changes, and at any `breaks`."""
        periods = []
        visit_numbers: dict[object, int] = {}
        visit_label: object = None
        for number, (occasion, (stay, offset)) in enumerate(zip(subject.occasions, _clocks(subject), strict=True)):
            first, last = _span(occasion, is_last=number == len(subject.occasions) - 1)
            changes = _visit_changes(occasion, visit_column)
            change_times = [time for time, _ in changes]
            if not changes:
                visit_label = ("reset", number)  # With no value to go by, a reset begins a new visit.
            cuts = {time for time in change_times[1:] if time > first}
            if breaks is not None:
                cuts.update(time for time in breaks(occasion, first, last) if time > first)
            edges = [first, *sorted(cuts)]
            for start, end in pairwise([*edges, max(last, edges[-1])]):
                if changes:
                    _, visit_label = changes[max(bisect_right(change_times, start) - 1, 0)]
                visit = visit_numbers.setdefault(visit_label, len(visit_numbers))
                periods.append(_Period(number, start, end, visit, stay, offset))
        return cls(*(np.array(column) for column in zip(*periods, strict=True)))

    @classmethod
    def stacked(cls, several: Sequence["Periods"]) -> "Periods":
        """The periods of several subjects with a row for each, to give all their covariances at once.

        A short row is filled up with copies of its last period.
        """
        longest = max(len(periods) for periods in several)
        columns = []
        for field in fields(cls):
            rows = [getattr(each, field.name)[np.arange(longest).clip(max=len(each) - 1)] for each in several]
            columns.append(np.array(rows))
        return cls(*columns)

    def __len__(self) -> int:
        return self.starts.shape[-1]

    def marked_in(self, subject: Subject) -> Subject:
        """The subject with these periods in its occasions, as the schedule reads them."""
        occasions = []
        for number, occasion in enumerate(subject.occasions):
            own = np.flatnonzero(self.occasions == number)
            marks = zip(self.starts[own].tolist(), own.tolist(), strict=True)
            occasions.append(replace(occasion, periods=tuple(marks)))
        return replace(subject, occasions=tuple(occasions))

    def containing(self, occasion: int, time: float) -> int:
        """The number of the period in which a dose at this time of this occasion is given."""
        return self._last_begun_before(occasion, time + ROUNDING)

    def of_sample(self, occasion: int, time: float) -> int:
        """The number of the period in which a sample at this time of this occasion is taken."""
        return self._last_begun_before(occasion, time)

    def _last_begun_before(self, occasion: int, time: float) -> int:
        own = np.flatnonzero(self.occasions == occasion)
        begun = int(np.searchsorted(self.starts[own], time))
        return int(own[max(begun - 1, 0)])

    def at_middles_of(self, other: "Periods") -> list[int]:
        """For each period of another division of the same subject's time, the number of the one at its middle."""
        middles = zip(other.occasions.tolist(), ((other.starts + other.ends) / 2).tolist(), strict=True)
        return [self.containing(occasion, time) for occasion, time in middles]

    def cut_at(self, occasion: int, time: float) -> tuple["Periods", Integers]:
        """The periods with one that begins at this time, and for each the number of the one that it is a part of."""
        cut = self.containing(occasion, time)
        wholes = np.arange(len(self))
        if time <= self.starts[cut]:
            return self, wholes
        wholes = np.insert(wholes, cut, cut)
        periods = Periods(*(getattr(self, field.name)[wholes] for field in fields(self)))
        periods.ends[cut] = time
        periods.starts[cut + 1] = time
        periods.ends[cut + 1] = max(self.ends[cut], time)
        return periods, wholes

    def with_new_visit_from(self, period: int) -> "Periods":
        """The same periods, of which this one and all later ones are a visit that has not been seen before."""
        visits = self.visits.copy()
        visits[period:] = self.visits.max() + 1
        return replace(self, visits=visits)

    def with_moment_in_new_visit(self, time: float) -> "Periods":
        """With one more period, of no length and in an occasion and a visit of its own.

        Its drift is that at this time of the last occasion, which must be a time at which some period begins.
        """
        last = _Period(*(getattr(self, field.name)[-1] for field in fields(self)))
        added = last._replace(occasion=last.occasion + 1, start=time, end=time, visit=self.visits.max() + 1)
        pairs = zip(fields(self), added, strict=True)
        return Periods(*(np.append(getattr(self, field.name), value) for field, value in pairs))

    def same_visit(self) -> Floats:
        """The correlation between periods of a term between visits: 1 within a visit, and otherwise 0."""
        return (self.visits[..., :, None] == self.visits[..., None, :]).astype(float)

    def drift_covariance(self, memory: float) -> Floats:
        """The covariance between the periods' averages of a drift with an SD of 1 and this memory."""
        starts = (self.starts + self.clock_offsets) / memory
        lengths = (self.ends - self.starts) / memory
        gaps = starts[..., :, None] - (starts + lengths)[..., None, :]
        gaps = np.maximum(np.maximum(gaps, gaps.swapaxes(-1, -2)), 0)
        lengths = np.maximum(lengths, _SHORTEST_LENGTH)
        # This is the covariance of a period's average with the value at either of its ends.
        to_an_end = -np.expm1(-lengths) / lengths
        covariance = to_an_end[..., :, None] * to_an_end[..., None, :] * np.exp(-gaps)
        diagonal = np.arange(len(self))
        covariance[..., diagonal, diagonal] = 2 * (1 - to_an_end) / lengths
        return covariance * (self.stays[..., :, None] == self.stays[..., None, :])


def before_each_sample(step: float) -> Breaks:
    """Breaks that are a `step` apart just before each sample, and ever further apart before that.

    A level depends most on the recent past, so a history of months needs only a few periods for each sample.
    """

    def breaks(occasion: Occasion, first: float, last: float) -> list[float]:
        sample_times = sorted({sample.time for sample in occasion.observations}, reverse=True)
        # Samples that are close together share a period, which ends at the last of them.
        anchors: list[float] = []
        for time in sample_times:
            if not anchors or time <= anchors[-1] - step:
                anchors.append(time)
        times = [anchor for anchor in anchors if anchor < last]
        for anchor, earlier in pairwise([*anchors, first]):
            steps_back = 1
            while anchor - (steps_back + 0.5) * step > earlier:
                times.append(anchor - steps_back * step)
                steps_back = math.ceil(_GROWTH * steps_back)
        return times

    return breaks


def evenly(step: float) -> Breaks:
    """Breaks at the multiples of a `step`, which are therefore the same whichever samples are asked for."""

    def breaks(occasion: Occasion, first: float, last: float) -> list[float]:
        spacing = step * math.ceil(max(last - first, step) / step / _MOST_EVEN_PERIODS)
        return [k * spacing for k in range(math.floor(first / spacing) + 1, math.ceil(last / spacing))]

    return breaks


def _span(occasion: Occasion, is_last: bool) -> tuple[float, float]:
    """The occasion's first time and its last. Later repeats of a dose count only if no reset can cut them short."""
    times = [sample.time for sample in occasion.observations]
    for dose in occasion.doses:
        given = dose_times(dose)
        times += [given[0], given[-1] if is_last else dose.time]
    if not times:
        return occasion.start, occasion.start
    return min(times), max(times)


def _clocks(subject: Subject) -> list[tuple[int, float]]:
    """For each occasion, the number of its stay, and what is added to its times to put them on that stay's clock."""
    clocks = [(0, 0.0)]
    for before, occasion in pairwise(subject.occasions):
        stay, offset = clocks[-1]
        shift = 0.0
        if before.origin is not None and occasion.origin is not None:
            # The reader turns dates into hours. An hour more or less, from a time zone, hardly changes a correlation.
            shift = (occasion.origin.replace(tzinfo=None) - before.origin.replace(tzinfo=None)).total_seconds() / 3600
        first_before, last_before = _span(before, is_last=False)
        first, _ = _span(occasion, is_last=False)
        goes_on = first + shift >= last_before and first + shift > first_before
        if goes_on:
            clocks.append((stay, offset + shift))
        else:
            clocks.append((stay + 1, 0.0))
    return clocks


def _visit_changes(occasion: Occasion, visit_column: str | None) -> list[tuple[float, object]]:
    """The first value of the visit column in this occasion and each later change, with the time from which it holds.

    A visit whose first row is a dose begins with that dose. One whose first row is a sample begins just after the last
    row of the visit before, so that it includes the time that led to that level.
    """
    if visit_column is None:
        return []
    cells = [cell for cell in occasion.covariates.get(visit_column, ()) if cell.value != NOT_MEASURED]
    # At one time, a sample comes before a dose.
    cells.sort(key=lambda cell: (cell.time, not cell.on_sample))
    changes: list[tuple[float, object]] = []
    for before, cell in pairwise([*cells[:1], *cells]):
        if changes and cell.value == before.value:
            continue
        time = cell.time
        if cell.on_sample:
            # A dose at the time of the last sample comes after that sample, and so belongs to the new visit.
            after_last_row = before.time if before.on_sample else before.time + _A_MOMENT
            time = min(after_last_row, cell.time - _A_MOMENT)
        changes.append((time, cell.value))
    return changes
