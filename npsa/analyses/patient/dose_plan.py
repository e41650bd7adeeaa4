"""When and how a patient's future doses are given, and what is measured after each.

An occasion is a subject's rows from one reset to the next. A dose row may stand for several doses, and `dose_times`
lists the times of them all. A sample whose `value` is None only asks for a prediction. `tidy` rounds off the error of
adding times. The span of an AUC is the length of time that it is per.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from npsa.analyses.exposure.conditions import Condition
from npsa.inputs.options import require_between, require_count
from npsa.inputs.time_unit import DAY
from npsa.inputs.timeline import Timeline
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.regimen import common_period, dose_times, tidy
from pkmodels.subjects import Data, Dose, Occasion, Subject

MOST_DOSES = 100
"""The most future doses in a plan."""
MOST_INTERVALS = 24
"""The most intervals to choose among."""
LONGEST_HOLD = 60 * 24
"""The hours for which a dose may be held at most."""
_MOST_INPUTS_OR_OUTPUTS = 100


@dataclass(frozen=True)
class AimedMeasure:
    """What is measured after each dose, and set against the aim. Times are in the data's unit.

    It is a level, unless it `is_auc`. A level is taken `after` the dose, or if that is None as the trough. An AUC is
    per `auc_per`, or if that is None per interval. If it `is_auc24`, it is in level x hours whatever the unit of time.
    """

    is_auc: bool = False
    after: float | None = None
    auc_per: float | None = None
    is_auc24: bool = False

    @classmethod
    def of(cls, condition: Condition, day: float) -> "AimedMeasure":
        """The measure of a condition. Its time, and the length of a `day`, are in the data's unit."""
        if condition.measure == "auc24":
            return cls(is_auc=True, auc_per=day, is_auc24=True)
        if condition.measure == "auc":
            return cls(is_auc=True, auc_per=condition.time)
        return cls(after=condition.time)

    @property
    def is_trough(self) -> bool:
        return not self.is_auc and self.after is None


@dataclass(frozen=True, kw_only=True)
class DosePlan:
    """One patient's `data`, with the times and the route of the future doses, but not their amounts.

    - There are `doses` of them, `interval` apart from `start` on. These are times of the patient's last occasion.
    - Each goes into `input` over `duration`, which is 0 for a bolus.
    - `measure` is taken of the output `outeq`. Inputs and outputs count from 1 here, as the user counts them.
    - `one_amount` says that all the doses are to have the same amount.
    - `timeline` puts times into words.
    - With `steady_state`, endlessly many doses like the first come before it, and the plan's doses are one cycle that
      is judged as a whole.
    """

    data: Data
    start: float
    interval: float
    doses: int
    measure: AimedMeasure
    duration: float
    input: int
    outeq: int
    one_amount: bool = False
    timeline: Timeline = field(default_factory=Timeline)
    steady_state: bool = False

    def __post_init__(self) -> None:
        require_count("doses", self.doses)
        for keyword, number in (("input", self.input), ("outeq", self.outeq)):
            require_count(keyword, number)
            require_between(keyword, number, 0, _MOST_INPUTS_OR_OUTPUTS + 1)
        require_between("interval", self.interval, 1e-4, 1e6)
        if not 0 <= self.duration <= self.interval:
            raise InputError(f"`duration` is {self.duration:g}, but must be from 0 to the interval, {self.interval:g}.")
        self._require_start_after_the_history()

    def _require_start_after_the_history(self) -> None:
        """Refuse a start before the last occasion, its last level or its last dose of this input, or at such a dose."""
        past = self.last_occasion
        last_dose_times = [dose_times(dose)[-1] for dose in self.given_in(past)]
        level_times = [sample.time for sample in past.observations if sample.value is not None]
        latest = max([past.start, *last_dose_times, *level_times])
        if self.start < latest or self.start in last_dose_times:
            problem = (
                f"`start` is {self.timeline.cell(self.start)}, but the history runs to {self.timeline.cell(latest)}. "
                "Future doses must come after it."
            )
            raise InputError(located(problem, self.data.source, subject=self.subject.id))

    @property
    def subject(self) -> Subject:
        """The patient, without the future doses."""
        return self.data.subjects[0]

    @property
    def last_occasion(self) -> Occasion:
        """The occasion to which the future doses are added."""
        return self.subject.occasions[-1]

    @property
    def times(self) -> list[float]:
        """When each future dose is given."""
        return [tidy(self.start + number * self.interval) for number in range(self.doses)]

    @property
    def ends(self) -> list[float]:
        """When each dose is judged: at the time of the level that is aimed at, or else at its interval's end."""
        delay = self.measure.after or self.interval
        return [tidy(time + delay) for time in self.times]

    @property
    def horizon(self) -> float:
        """The last time that the advice speaks of."""
        return max(self.ends[-1], self.times[-1] + self.interval)

    @property
    def is_continuous(self) -> bool:
        """Whether each infusion runs until the next begins."""
        return self.duration == self.interval

    @property
    def aims_past_the_next_dose(self) -> bool:
        """Whether the level that is aimed at is taken when the next dose is already due."""
        # A time that was converted from another unit may pass the interval by its rounding alone.
        return self.measure.after is not None and self.measure.after > self.interval * (1 + 1e-8)

    @property
    def auc_span(self) -> float:
        """The length of time that an AUC is per."""
        return self.measure.auc_per or self.interval

    @property
    def auc_to_mean_level(self) -> float:
        """The ratio of the AUC, as it is reported, to the mean level."""
        # DAY is the number 24, since an auc24 is in level x hours whatever the unit of time.
        return DAY if self.measure.is_auc24 else self.auc_span

    @property
    def auc_name(self) -> str:
        """The AUC with its span, such as "AUC per 12 h"."""
        if self.measure.is_auc24:
            return "AUC per 24 h"
        return f"AUC per {self.timeline.length(self.auc_span)}"

    def as_a_level(self, value: float) -> float:
        """A value of the plan's measure as a concentration. For an AUC, that is the mean level which gives it."""
        if self.measure.is_auc:
            return value / self.auc_to_mean_level
        return value

    def is_of_advised_input(self, dose: Dose) -> bool:
        """Whether a dose of the data goes into the same input as the future doses."""
        return dose.input == self.input - 1

    def given_in(self, occasion: Occasion) -> list[Dose]:
        """The occasion's rows that give some of the advised input."""
        return [dose for dose in occasion.doses if dose.amount > 0 and self.is_of_advised_input(dose)]

    def first_dose_only(self) -> "DosePlan":
        return replace(self, doses=1)

    def first_day(self) -> "DosePlan":
        """The plan with as many doses as cover a day."""
        return replace(self, doses=min(_count_to_cover(self.timeline.day, self.interval), MOST_DOSES))

    def first_in_auc(self, dose: int) -> int:
        """The first dose whose interval counts in the AUC that ends with this dose's. Both are counted from 0.

        With one amount the AUC covers its whole span, as far as the future doses do. Separate amounts each answer for
        their own interval, since they would otherwise swing up and down to make up for one another.
        """
        if not (self.measure.auc_per and self.one_amount):
            return dose
        intervals = max(_count_to_cover(self.measure.auc_per, self.interval), 1)
        return max(dose + 1 - intervals, 0)

    def dosed_with(self, amounts: Floats) -> Subject:
        """The patient with the future doses added, one for each amount."""
        future = []
        for time, amount in zip(self.times, amounts, strict=True):
            future.append(Dose(time, float(amount), self.input - 1, self.duration))
        if self.steady_state:
            future[0] = replace(future[0], interval=self.interval, steady_state=True)
        *earlier, last = self.subject.occasions
        last = replace(last, doses=(*last.doses, *future))
        return replace(self.subject, occasions=(*earlier, last))


def require_one_patient(data: Data) -> None:
    if len(data.subjects) != 1:
        ids = listing(subject.id for subject in data.subjects)
        raise InputError(located(f"has the subjects {ids}. Give one patient.", data.source))


def at_each_interval(plan: DosePlan, intervals: Sequence[float]) -> list[DosePlan]:
    """The plan at each distinct interval, in the order given.

    An AUC that names no span is then per 24 of the data's units of time, so that the plans compare. With several
    intervals, it raises InputError if the level that is aimed at comes after the next dose at any of them.
    """
    measure = plan.measure
    if measure.is_auc and measure.auc_per is None:
        measure = replace(measure, auc_per=DAY)
    plans = [replace(plan, interval=interval, measure=measure) for interval in dict.fromkeys(intervals)]
    if len(plans) > 1 and any(each.aims_past_the_next_dose for each in plans):
        raise InputError(
            f"the level at {measure.after:g} is past the next dose at an interval of {min(intervals):g}. "
            "Name an earlier time in `targets`."
        )
    return plans


def ending_together(plans: Sequence[DosePlan], doses: int) -> list[DosePlan]:
    """The plans with so many doses that they all end at the same time, and so can be compared there.

    That time is `doses` of the longest interval after the start, or the next at which every interval ends. It leaves
    room for the whole span of an AUC.

    It raises InputError if the intervals have no common multiple that takes at most MOST_DOSES doses.
    """
    intervals = sorted(plan.interval for plan in plans)
    cycle = common_period(intervals)
    if cycle is not None:
        least_span = max(doses * intervals[-1], plans[0].measure.auc_per or 0)
        span = cycle * _count_to_cover(least_span, cycle)
        if round(span / intervals[0]) <= MOST_DOSES:
            return [replace(plan, doses=round(span / plan.interval)) for plan in plans]
    raise InputError(
        f"the intervals {listing(f'{each:g}' for each in intervals)} are compared at a time when all of them end, "
        f"and that takes over {MOST_DOSES} doses. Lower `doses`, or give intervals that divide one another."
    )


def _count_to_cover(span: float, step: float) -> int:
    """How many steps it takes to cover a span. An excess that is only rounding takes no further step."""
    return math.ceil(span / step - 1e-9)
