"""When and how a patient's future doses are given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from npsa.inputs.options import require_between, require_count
from npsa.inputs.time_unit import DAY
from npsa.inputs.timeline import Timeline
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.regimen import common_period, dose_times, tidy
from pkmodels.subjects import Data, Dose, Occasion, Subject

MOST_DOSES = 100
MOST_INTERVALS = 24
LONGEST_HOLD = 60 * 24  # hours


@dataclass(frozen=True)
class DosePlan:
    """One patient's data, and when and how future doses are given. `npsa.dose` explains the fields.

    With `is_auc24` the AUC is that of a day and is in hours, whatever the unit of time. With `steady_state`, endlessly
    many doses like the first come before it, and the plan's doses are one cycle that is judged as a whole.
    """

    data: Data
    start: float
    interval: float
    doses: int
    measure: str
    after: float | None
    duration: float
    input: int
    outeq: int
    auc_per: float | None = None
    one_amount: bool = False
    timeline: Timeline = field(default_factory=Timeline)
    is_auc24: bool = False
    steady_state: bool = False

    def __post_init__(self) -> None:
        if self.measure not in ("concentration", "auc") or (self.measure == "auc" and self.after is not None):
            raise InputError("measure must be 'concentration', 'auc24' or 'auc', and after goes with the first only.")
        for name in ("doses", "input", "outeq"):
            require_count(name, getattr(self, name))
        for name in ("input", "outeq"):
            require_between(name, getattr(self, name), 0, 101)
        if self.auc_per is not None:
            require_between("auc_per", self.auc_per, 1e-4, 1e6)
            if self.measure != "auc":
                raise InputError("`auc_per` is the span of an AUC. Add `measure='auc'`, or leave it out.")
        require_between("interval", self.interval, 1e-4, 1e6)
        require_between("after", self.interval if self.after is None else self.after, 1e-4, 1e6)
        if not 0 <= self.duration <= self.interval:
            raise InputError(f"`duration` is {self.duration:g}, but must be from 0 to the interval, {self.interval:g}.")
        past = self.data.subjects[0].occasions[-1]
        given = [dose_times(dose)[-1] for dose in self.given_in(past)]
        latest = max([past.start, *given, *(sample.time for sample in past.observations if sample.value is not None)])
        if self.start < latest or self.start in given:
            start, end = self.timeline.cell(self.start), self.timeline.cell(latest)
            problem = f"`start` is {start}, but the history runs to {end}. Future doses must come after it."
            raise InputError(located(problem, self.data.source, subject=self.data.subjects[0].id))

    @property
    def times(self) -> list[float]:
        return [tidy(self.start + k * self.interval) for k in range(self.doses)]

    @property
    def ends(self) -> list[float]:
        return [tidy(time + (self.after or self.interval)) for time in self.times]

    @property
    def horizon(self) -> float:
        """The last time that the advice speaks of."""
        return max(self.ends[-1], self.times[-1] + self.interval)

    @property
    def auc_span(self) -> float:
        """The length of time that an AUC is per."""
        return self.auc_per or self.interval

    @property
    def auc_to_mean_level(self) -> float:
        """The ratio of the AUC, as it is reported, to the mean level."""
        return DAY if self.is_auc24 else self.auc_span

    @property
    def auc_name(self) -> str:
        return "AUC per 24 h" if self.is_auc24 else f"AUC per {self.timeline.length(self.auc_span)}"

    def as_a_level(self, value: float) -> float:
        """A value of the plan's measure as a concentration. For an AUC, that is the mean level which gives it."""
        return value if self.measure == "concentration" else value / self.auc_to_mean_level

    def given_in(self, occasion: Occasion) -> list[Dose]:
        """The occasion's rows that give some of the advised input."""
        return [dose for dose in occasion.doses if dose.amount > 0 and dose.input == self.input - 1]

    def first_dose_only(self) -> "DosePlan":
        return replace(self, doses=1)

    def first_day(self) -> "DosePlan":
        """The plan with as many doses as cover a day."""
        return replace(self, doses=min(math.ceil(self.timeline.day / self.interval - 1e-9), MOST_DOSES))

    def first_in_auc(self, dose: int) -> int:
        """The dose from which the AUC is taken that ends with this dose's interval.

        With one amount it covers `auc_per`, as far as the future doses do. Separate amounts each answer for their own
        interval, since they would otherwise swing up and down to make up for one another.
        """
        count = math.ceil(self.auc_per / self.interval - 1e-9) if self.auc_per and self.one_amount else 1
        return max(dose + 1 - max(count, 1), 0)

    def patient(self, amounts: Floats) -> Subject:
        subject = self.data.subjects[0]
        *earlier, last = subject.occasions
        future = [
            Dose(t, float(amount), self.input - 1, self.duration) for t, amount in zip(self.times, amounts, strict=True)
        ]
        if self.steady_state:
            future[0] = replace(future[0], interval=self.interval, steady_state=True)
        return replace(subject, occasions=(*earlier, replace(last, doses=(*last.doses, *future))))


def require_one_patient(data: Data) -> None:
    if len(data.subjects) != 1:
        ids = listing(subject.id for subject in data.subjects)
        raise InputError(located(f"has the subjects {ids}. Give one patient.", data.source))


def at_each_interval(plan: DosePlan, intervals: Sequence[float]) -> list[DosePlan]:
    """The plan at each interval, in the order given. An AUC is then per 24, unless the plan says otherwise."""
    per = DAY if plan.measure == "auc" and plan.auc_per is None else plan.auc_per
    plans = [replace(plan, interval=interval, auc_per=per) for interval in dict.fromkeys(intervals)]
    shortest = min(intervals)
    if len(plans) > 1 and (plan.after or 0) > shortest:
        raise InputError(f"`after` is {plan.after:g}, past the next dose at an interval of {shortest:g}. Shorten it.")
    return plans


def ending_together(plans: Sequence[DosePlan], doses: int) -> list[DosePlan]:
    """The plans with so many doses that they all end at the same time, and so can be compared there.

    That time is `doses` of the longest interval after the start, or the next at which every interval ends.
    """
    intervals = sorted(plan.interval for plan in plans)
    cycle = common_period(intervals)
    span = cycle and cycle * math.ceil(max(doses * intervals[-1], plans[0].auc_per or 0) / cycle - 1e-9)
    if span is None or round(span / intervals[0]) > MOST_DOSES:
        raise InputError(
            f"the intervals {listing(f'{each:g}' for each in intervals)} are compared at a time when all of them end, "
            f"and that takes over {MOST_DOSES} doses. Lower `doses`, or give intervals that divide one another."
        )
    return [replace(each, doses=round(span / each.interval)) for each in plans]
