"""A covariate's course in time. Every row counts, and an occasion never looks ahead into the next."""

from bisect import bisect_right
from dataclasses import dataclass

from pkmodels.errors import InputError, located, shortened
from pkmodels.regimen import dose_times, tidy
from pkmodels.subjects import CovariateValue, Data, Occasion, Subject


@dataclass(frozen=True)
class Course:
    """Values at rising times, held before the first and after the last."""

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


def courses(data: Data, subject: Subject, name: str, carry_forward: bool) -> list[Course]:
    """One course per occasion. Raises InputError if the subject's values cannot give one."""
    result: list[Course] = []
    for occasion in subject.occasions:
        knots, staircase = _knots(data, subject, occasion, name), data.conventions.staircase
        if result and min(knots, default=float("inf")) > occasion.start:
            knots[occasion.start] = result[-1].values[-1]
        if not knots:
            raise InputError(
                located(
                    f"the covariate {name.upper()} has no value. Give one on the first {'dose ' * staircase}row.",
                    data.source,
                    min((e.line for e in occasion.events if e.line), default=None),
                    subject.id,
                )
            )
        times = sorted(knots)
        course = Course(times, [knots[t] for t in times], carry_forward or name in data.carried_forward)
        result.append(_stepped(course, occasion) if staircase else course)
    return result


def _stepped(course: Course, occasion: Occasion) -> Course:
    """As in Pmetrics 2: look at the course only when a dose starts or ends, and hold that value."""
    starts = [(time, dose.duration) for dose in occasion.doses for time in dose_times(dose)]
    times = sorted({*course.times, *(time for time, _ in starts), *(tidy(time + length) for time, length in starts)})
    return Course(times, [course.at(time)[0] for time in times], carry_forward=True)


def _knots(data: Data, subject: Subject, occasion: Occasion, name: str) -> dict[float, float]:
    def refuse(cell: CovariateValue, problem: str) -> InputError:
        return InputError(located(f"the covariate {name.upper()} {problem}", data.source, cell.line, subject.id))

    knots: dict[float, float] = {}
    by_line: dict[int | None, float] = {}
    for cell in occasion.covariates.get(name, ()):
        if cell.on_sample and data.conventions.staircase:
            continue
        if isinstance(cell.value, str):
            raise refuse(cell, f"holds text ('{shortened(cell.value)}'). Code it as numbers.")
        if knots.setdefault(cell.time, cell.value) != cell.value:
            raise refuse(
                cell,
                f"is both {knots[cell.time]:g} and {cell.value:g} at time {cell.time:g}. Keep one value.",
            )
        by_line[cell.line] = cell.value
    # A repeated dose carries its row's covariates, unless another row speaks for that time.
    for dose in occasion.doses:
        if dose.line is not None and dose.line in by_line:
            for time in dose_times(dose):
                knots.setdefault(time, by_line[dose.line])
    return knots
