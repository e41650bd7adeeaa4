"""When and how a patient's future doses are given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from npsa.inputs.options import require_between, require_count
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.regimen import common_period, dose_times, tidy
from pkmodels.subjects import Data, Dose, Subject

MOST_DOSES = 100
_DAY = 24.0


@dataclass(frozen=True)
class DosePlan:
    """One patient's data, and when and how future doses are given. `npsa.dose` explains the fields."""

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

    def __post_init__(self) -> None:
        if len(self.data.subjects) != 1:
            ids = listing(subject.id for subject in self.data.subjects)
            raise InputError(located(f"has the subjects {ids}. Give one patient.", self.data.source))
        if self.measure not in ("concentration", "auc") or (self.measure == "auc" and self.after is not None):
            raise InputError("measure must be 'concentration' or 'auc', and after goes with the first only.")
        for name in ("doses", "input", "outeq"):
            require_count(name, getattr(self, name))
        for name in ("input", "outeq"):
            require_between(name, getattr(self, name), 0, 101)
        if self.auc_per is not None:
            require_between("auc_per", self.auc_per, 1e-4, 1e6)
            if self.measure != "auc":
                raise InputError("auc_per is the span of an AUC. Add --measure auc, or leave it out.")
        require_between("interval", self.interval, 1e-4, 1e6)
        require_between("after", self.interval if self.after is None else self.after, 1e-4, 1e6)
        if not 0 <= self.duration <= self.interval:
            raise InputError(f"duration is {self.duration:g}, but must be from 0 to the interval, {self.interval:g}.")
        past = self.data.subjects[0].occasions[-1]
        given = [dose_times(each)[-1] for each in past.doses if each.amount > 0 and each.input == self.input - 1]
        latest = max([past.start, *given, *(sample.time for sample in past.observations if sample.value is not None)])
        if not latest <= self.start < 1e9 or self.start in given:
            problem = f"start is {self.start:g}, but the history runs to {latest:g}. Future doses must come after it."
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
        return replace(subject, occasions=(*earlier, replace(last, doses=(*last.doses, *future))))


def plans_for(plan: DosePlan, intervals: Sequence[float]) -> list[DosePlan]:
    """The plan at each interval, in the order given. They all end at the same time, so that they can be compared.

    That time is `plan.doses` of the longest interval after the start, or the next at which every interval ends.
    """
    given, intervals = dict.fromkeys(intervals), sorted(set(intervals))
    per = _DAY if plan.measure == "auc" and plan.auc_per is None else plan.auc_per
    plans = [replace(plan, interval=interval, auc_per=per) for interval in given]
    if len(intervals) > 1 and (plan.after or 0) > intervals[0]:
        raise InputError(f"after is {plan.after:g}, past the next dose at an interval of {intervals[0]:g}. Shorten it.")
    cycle = common_period(intervals)
    span = cycle and cycle * math.ceil(max(plan.doses * intervals[-1], per or 0) / cycle - 1e-9)
    if span is None or round(span / intervals[0]) > MOST_DOSES:
        raise InputError(
            f"the intervals {listing(f'{each:g}' for each in intervals)} are compared at a time when all of them end, "
            f"and that takes over {MOST_DOSES} doses. Lower --doses, or give intervals that divide one another."
        )
    return [replace(each, doses=round(span / each.interval)) for each in plans]
