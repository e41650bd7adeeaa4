"""The doses that a patient has had lately, as a yardstick for the advice."""

from dataclasses import dataclass

import numpy as np

from npsa.analyses.patient.dose_plan import DosePlan
from npsa.inputs.studied import dose_size
from pkmodels.arrays import Floats
from pkmodels.regimen import dose_times
from pkmodels.subjects import Dose

_RECENT = 3  # doses
_ONE_DOSE = 0.5  # hours: rows this close together give one dose between them
_SOONER = 0.45  # of the advised interval: like doses this close together may be the parts of a load
_ALIKE = 1.5  # the ratio within which two gaps between doses are taken for one interval
_CONTINUOUS = 12.0  # hours


@dataclass(frozen=True)
class OwnDoses:
    """What the patient has had of the advised input.

    - `largest` is the largest single dose.
    - `rate` is the amount for each unit of time, and `interval` the time between doses. One dose alone has neither.
    - `may_be_loading` says that there were too few doses to tell a load from a regimen.
    - `recent` has the times of the first and the last of the latest few doses, if they are of the last occasion.
    """

    largest: float
    interval: float | None = None
    rate: float | None = None
    may_be_loading: bool = False
    recent: tuple[float, float] | None = None


def own_doses(plan: DosePlan) -> OwnDoses | None:
    """From the last occasion that has a dose of the plan's input. None if there is none."""
    rows: list[Dose] = []
    for occasion in plan.data.subjects[0].occasions:
        rows = plan.given_in(occasion) or rows
    if not rows:
        return None
    largest = max(dose_size(dose, plan.timeline.day) for dose in rows)
    latest = max(rows, key=lambda dose: dose_times(dose)[-1])
    if not latest.steady_state and latest.duration >= _CONTINUOUS * plan.timeline.hour:
        return OwnDoses(largest, rate=latest.amount / latest.duration)
    cycles = [dose for dose in rows if dose.steady_state]
    # The first dose that is written after a steady state has no gap before it that says anything.
    later = [time for dose in rows if not dose.steady_state for time in dose_times(dose)[-2:]]
    if latest.steady_state or (cycles and len(later) == 1):
        interval = 1 / sum(1 / dose.interval for dose in cycles)
        return OwnDoses(largest, interval, sum(dose.amount / dose.interval for dose in cycles))

    times, amounts = _whole_doses(rows, _ONE_DOSE * plan.timeline.hour)
    largest = max(largest, amounts[-1])  # Its rows may each be smaller.
    recent = None
    if latest in plan.data.subjects[0].occasions[-1].doses:
        recent = (times[-_RECENT:][0], times[-1])
    if len(times) == 1:
        return OwnDoses(largest, may_be_loading=True, recent=recent)

    interval = _usual_gap(np.diff(times)[-_RECENT:])
    # A median passes over a load.
    amount = float(np.median(amounts[1:][-_RECENT:]))
    if amounts[-1] < amount:  # The load may have been given in parts, or the dose has just been cut.
        amount = amounts[-1]
    is_regular = len(set(amounts)) == 1 and interval > _SOONER * plan.interval
    may_be_loading = len(times) <= _RECENT and not is_regular
    return OwnDoses(largest, interval, amount / interval, may_be_loading, recent)


def _usual_gap(gaps: Floats) -> float:
    """The median passes over a dose that was late or missed. If no two gaps are alike, the last is the best guide."""
    ordered = np.sort(gaps)
    if (ordered[1:] <= _ALIKE * ordered[:-1]).any():
        return float(np.median(gaps))
    return float(gaps[-1])


def _whole_doses(rows: list[Dose], together: float) -> tuple[list[float], list[float]]:
    """The times and the amounts of the last few doses of each row, in order."""
    singles = sorted((time, dose.amount) for dose in rows for time in dose_times(dose)[-_RECENT - 1 :])
    times: list[float] = []
    amounts: list[float] = []
    for time, amount in singles:
        if times and time - times[-1] <= together:
            amounts[-1] += amount
        else:
            times.append(time)
            amounts.append(amount)
    return times, amounts
