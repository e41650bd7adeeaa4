"""The doses that a patient has had lately, as a yardstick for the advice.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. `given_in` lists
an occasion's dose rows that give some of the advised input. An occasion is a subject's rows from one reset to the next.
A row may stand for several doses, and `dose_times` lists their times. A row at `steady_state` has endlessly many like
doses before it. `dose_size` is a dose's amount, or one day's share of an infusion that runs for longer.
"""

from dataclasses import dataclass

import numpy as np

from npsa.analyses.patient.dose_plan import DosePlan
from npsa.inputs.studied import dose_size
from pkmodels.arrays import Floats
from pkmodels.regimen import dose_times
from pkmodels.subjects import Dose

# How many of the latest doses count as recent.
_RECENT = 3
# Rows within this many hours of one another give one dose between them.
_ONE_DOSE = 0.5
# Like doses that are closer together than this share of the advised interval may be the parts of a load.
_SOONER = 0.45
# The ratio within which two gaps between doses are taken for one interval.
_ALIKE = 1.5
# An infusion of at least this many hours is a continuous one.
_CONTINUOUS = 12.0


@dataclass(frozen=True)
class RecentDoses:
    """What the patient has had of the advised input.

    - `largest` is the largest single dose.
    - `rate` is the amount for each unit of time, and `interval` the time between doses. One dose alone has neither,
      and a continuous infusion has no interval.
    - `may_be_loading` says that there were too few doses to tell a load from a regimen.
    - `period` has the times of the first and the last of the latest few doses, if they are of the last occasion. It
      is None for a steady state or a continuous infusion.
    """

    largest: float
    interval: float | None = None
    rate: float | None = None
    may_be_loading: bool = False
    period: tuple[float, float] | None = None


def recent_doses(plan: DosePlan) -> RecentDoses | None:
    """The doses of the plan's input, in the last occasion that has any. None if the patient has had none."""
    rows: list[Dose] = []
    for occasion in plan.subject.occasions:
        rows = plan.given_in(occasion) or rows
    if not rows:
        return None

    largest = max(dose_size(dose, plan.timeline.day) for dose in rows)
    latest = max(rows, key=lambda dose: dose_times(dose)[-1])
    if not latest.steady_state and latest.duration >= _CONTINUOUS * plan.timeline.hour:
        return RecentDoses(largest, rate=latest.amount / latest.duration)

    steady_rows = [dose for dose in rows if dose.steady_state]
    single_dose_count = sum(len(dose_times(dose)) for dose in rows if not dose.steady_state)
    # The first dose that is written after a steady state has no gap before it that says anything.
    if latest.steady_state or (steady_rows and single_dose_count == 1):
        doses_per_time = sum(1 / dose.interval for dose in steady_rows)
        rate = sum(dose.amount / dose.interval for dose in steady_rows)
        return RecentDoses(largest, interval=1 / doses_per_time, rate=rate)
    return _from_single_doses(rows, plan, largest, are_of_last_occasion=latest in plan.last_occasion.doses)


def _from_single_doses(rows: list[Dose], plan: DosePlan, largest_row: float, are_of_last_occasion: bool) -> RecentDoses:
    """The regimen that the last few doses suggest, where no steady state and no continuous infusion says what it is.

    `largest_row` is the size of the largest dose that any one row gives.
    """
    times, amounts = _whole_doses(rows, together=_ONE_DOSE * plan.timeline.hour)
    # The last dose may have several rows, which are each smaller.
    largest = max(largest_row, amounts[-1])
    period = None
    if are_of_last_occasion:
        period = (times[-_RECENT:][0], times[-1])
    if len(times) == 1:
        return RecentDoses(largest, may_be_loading=True, period=period)

    interval = _usual_gap(np.diff(times)[-_RECENT:])
    # A median passes over a load.
    usual_amount = float(np.median(amounts[1:][-_RECENT:]))
    # A smaller last dose counts instead, since the load may have been given in parts, or the dose has just been cut.
    amount = min(usual_amount, amounts[-1])
    is_regular = len(set(amounts)) == 1 and interval > _SOONER * plan.interval
    may_be_loading = len(times) <= _RECENT and not is_regular
    return RecentDoses(largest, interval, rate=amount / interval, may_be_loading=may_be_loading, period=period)


def _usual_gap(gaps: Floats) -> float:
    """The interval that these gaps between doses suggest.

    Their median passes over a dose that was late or missed. If no two gaps are alike, the last is the best guide.
    """
    ordered = np.sort(gaps)
    some_are_alike = (ordered[1:] <= _ALIKE * ordered[:-1]).any()
    if some_are_alike:
        return float(np.median(gaps))
    return float(gaps[-1])


def _whole_doses(rows: list[Dose], together: float) -> tuple[list[float], list[float]]:
    """The times and the amounts of the last few doses of each row, in order. Those within `together` are added up."""
    singles = []
    for dose in rows:
        singles += [(time, dose.amount) for time in dose_times(dose)[-_RECENT - 1 :]]
    times: list[float] = []
    amounts: list[float] = []
    for time, amount in sorted(singles):
        if times and time - times[-1] <= together:
            amounts[-1] += amount
        else:
            times.append(time)
            amounts.append(amount)
    return times, amounts
