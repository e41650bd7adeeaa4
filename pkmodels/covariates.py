"""A covariate's course in time.

Dose rows and sample rows both give values. An occasion never interpolates towards a value of the next occasion.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from pkmodels.errors import InputError, listing, located, shortened
from pkmodels.model import Covariate
from pkmodels.regimen import dose_times, tidy
from pkmodels.subjects import NOT_MEASURED, CovariateValue, Data, Occasion, Subject

# Two values at one time may differ by this fraction, which rounded times can cause. A larger difference is refused.
_SAME_VALUE = 0.2


@dataclass(frozen=True)
class Course:
    """A covariate's values at rising times. It is constant before the first time and after the last."""

    times: list[float]
    values: list[float]
    carry_forward: bool

    def at(self, time: float) -> tuple[float, float]:
        """The value at `time`, and its slope from then on."""
        after = bisect_right(self.times, time)
        if after == 0:
            return self.values[0], 0.0
        value = self.values[after - 1]
        if self.carry_forward or after == len(self.times):
            return value, 0.0
        slope = (self.values[after] - value) / (self.times[after] - self.times[after - 1])
        return value + slope * (time - self.times[after - 1]), slope

    @property
    def breaks(self) -> list[float]:
        """The times at which the value jumps or its slope changes."""
        slopes = [0.0, *(self.at(time)[1] for time in self.times)]
        return [
            time
            for k, time in enumerate(self.times)
            if slopes[k] != slopes[k + 1] or (k > 0 and self.values[k] != self.values[k - 1])
        ]


def courses(data: Data, subject: Subject, covariate: Covariate) -> list[Course]:
    """One course per occasion. Raises InputError if the subject's values cannot give one."""
    result: list[Course] = []
    name, staircase = covariate.name, data.conventions.staircase
    for occasion in subject.occasions:
        knots = _knots(data, subject, occasion, covariate)
        if result and min(knots, default=float("inf")) > occasion.start:
            knots[occasion.start] = result[-1].values[-1]
        if not knots:
            marked = any(cell.value == NOT_MEASURED for cell in occasion.covariates.get(name, ()))
            lack = "has no value but -99, which means not measured" if marked else "has no value"
            row = "dose row" if staircase else "row"
            raise InputError(
                located(
                    f"the covariate {name.upper()} {lack}. Give one on the first {row}.",
                    data.source,
                    min((e.line for e in occasion.events if e.line), default=None),
                    subject.id,
                )
            )
        times = sorted(knots)
        course = Course(times, [knots[t] for t in times], covariate.carry_forward or name in data.carried_forward)
        result.append(_stepped(course, occasion) if staircase else course)
    return result


def given_cells(data: Data, occasion: Occasion, covariate: Covariate) -> list[CovariateValue]:
    """The covariate's cells that are used, in time order. At equal times, those of dose rows come first."""
    keeps_code = covariate.tests_for_missing or data.literal_covariates
    cells = [
        cell
        for cell in occasion.covariates.get(covariate.name, ())
        if (keeps_code or cell.value != NOT_MEASURED) and not (cell.on_sample and data.conventions.staircase)
    ]
    return sorted(cells, key=lambda cell: (cell.time, cell.on_sample))


def _stepped(course: Course, occasion: Occasion) -> Course:
    """The course as Pmetrics 2 has it: a staircase that also takes a new value whenever a dose starts or ends."""
    starts = [(time, dose.duration) for dose in occasion.doses for time in dose_times(dose)]
    times = sorted({*course.times, *(time for time, _ in starts), *(tidy(time + length) for time, length in starts)})
    return Course(times, [course.at(time)[0] for time in times], carry_forward=True)


def _knots(data: Data, subject: Subject, occasion: Occasion, covariate: Covariate) -> dict[float, float]:
    """The covariate's value at each time at which the occasion gives one, including the times of ADDL repeats."""

    def refuse(cell: CovariateValue, problem: str) -> InputError:
        message = f"the covariate {covariate.name.upper()} {problem}"
        return InputError(located(message, data.source, cell.line, subject.id))

    knots: dict[float, float] = {}
    by_line: dict[int | None, float] = {}
    for cell in given_cells(data, occasion, covariate):
        if isinstance(cell.value, str):
            raise refuse(cell, f"holds text ('{shortened(cell.value)}'). Code it as numbers.")
        by_line[cell.line] = kept = knots.setdefault(cell.time, cell.value)
        if not math.isclose(kept, cell.value, rel_tol=_SAME_VALUE):
            raise refuse(cell, f"is both {kept:g} and {cell.value:g} at time {cell.time:g}. Keep one value.")
    written = sorted(knots.items())
    for dose in occasion.doses:
        if dose.additional and dose.line is not None and dose.line in by_line:
            # An ADDL repeat carries its row's value, but only until another row changes the covariate. In Pmetrics 2,
            # every repeat sets the covariate back to its row's value.
            value = by_line[dose.line]
            sets_back = data.conventions.staircase or data.literal_covariates
            changes = [] if sets_back else [time for time, other in written if other != value]
            since = max((time for time in changes if time < dose.time), default=-math.inf)
            until = min((time for time in changes if time > dose.time), default=math.inf)
            for time in dose_times(dose):
                if since < time < until:
                    knots.setdefault(time, value)
    return knots


def covariate_notes(data: Data, covariate: Covariate) -> Iterator[str]:
    """Yield a note for each assumption that is made about a covariate when a model uses it."""
    name = covariate.name.upper()
    late, set_back, coded, odd_codes, doubled = [], [], [], [], []
    for subject in data.subjects:
        for number, occasion in enumerate(subject.occasions):
            cells = given_cells(data, occasion, covariate)
            written = occasion.covariates.get(covariate.name, ())
            if number == 0 and cells and any(event.time < cells[0].time for event in occasion.events):
                late.append(subject.id)
            if data.conventions.staircase and _changes_during_repeats(occasion, cells):
                set_back.append(subject.id)
            coded += [cell.line for cell in written if cell.value == NOT_MEASURED]
            odd_codes += [cell.line for cell in written if cell.value in (-999, -9999)]
            doubled += [b.line for a, b in pairwise(cells) if a.time == b.time and a.value != b.value]
    if coded and not data.literal_covariates:
        reading = "kept, because the model tests for it" if covariate.tests_for_missing else "read as not measured"
        yield f"{name} of -99 was {reading} (line {listing(coded)})."
    if odd_codes:
        yield f"{name} of -999 or -9999 was read as a value (line {listing(odd_codes)}). Write '.' if it is missing."
    if late:
        yield f"{name} is missing at the start for subject {listing(late)}; its first value is used."
    if doubled:
        yield f"{name} has two values at one time (line {listing(doubled)}). The dose row's, or the first, is used."
    if set_back:
        yield (
            f"{name} changes during repeated doses for subject {listing(dict.fromkeys(set_back))}, but each repeat "
            "sets it back to its own row's value, as in Pmetrics 2. Split the ADDL row where it changes."
        )


def _changes_during_repeats(occasion: Occasion, cells: list[CovariateValue]) -> bool:
    by_line = {cell.line: cell.value for cell in cells}
    return any(
        dose.time < cell.time < dose.time + dose.additional * dose.interval and cell.value != by_line[dose.line]
        for dose in occasion.doses
        if dose.additional > 0 and dose.line in by_line
        for cell in cells
    )
