"""What one dose does to the output: which way it moves it, and how soon.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. Its `measure` is
what is taken after each dose: the trough, the level a time `after` the dose, or an AUC. The `patient` is the model at
the weighted points (sets of parameter values) of the patient's posterior. A typical dose is the study's median by the
plan's route, or else the patient's, or else 1.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from npsa.analyses.patient.dose_aim import AROUND_A_TARGET
from npsa.analyses.patient.dose_amounts import typical_amount
from npsa.analyses.patient.dose_plan import AimedMeasure, DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from pkmodels.arrays import Floats
from pkmodels.errors import InputError

# This many of the posterior's points are enough to tell the direction.
_POINTS = 64
# The numbers of intervals after the dose at which its effect is looked at again.
_LATER_INTERVALS = (2, 3, 5, 10)
_LATEST_TIME = 1e5
# A change below this share of the dose's largest effect counts as none.
_NEGLIGIBLE = 1e-3


class Direction(IntEnum):
    """Which way a dose moves the output. It need not raise it: a drug may lower the effect that is aimed at."""

    LOWER = -1
    NONE = 0
    RAISE = 1


@dataclass(frozen=True)
class DoseEffect:
    """Which way one dose moves the output, and whether that takes long.

    The effect `lags` if it is over AROUND_A_TARGET (1.25) times greater in a later interval than in the first. A load
    would then overshoot.
    """

    direction: Direction
    lags: bool


def effect_of_a_dose(patient: PatientModel, plan: DosePlan) -> DoseEffect:
    """The effect of one typical dose at the plan's start, from its own interval and from levels long after it."""
    rough_patient = patient.thinned(_POINTS)
    one_dose = plan.first_dose_only()
    judged_later = []
    for count in _LATER_INTERVALS:
        later_level = AimedMeasure(after=min(count * plan.interval, _LATEST_TIME))
        judged_later.append(replace(one_dose, measure=later_level))
    try:
        changes = _mean_changes(rough_patient, [one_dose, *judged_later])
    except InputError:  # What grows without doses, as bacteria do, may overflow in so long a time.
        changes = _mean_changes(rough_patient, [one_dose])

    sizes = np.abs(changes)
    # After a lag that outlasts the interval, only a later change tells the direction.
    is_notable = sizes > _NEGLIGIBLE * sizes.max()
    earliest_notable = int(is_notable.argmax())
    return DoseEffect(
        direction=Direction(np.sign(changes[earliest_notable])),
        lags=bool(sizes.max() > AROUND_A_TARGET * sizes[0]),
    )


def _mean_changes(patient: PatientModel, plans: list[DosePlan]) -> Floats:
    """By how much a typical dose changes each plan's measure on average, as a level.

    It is the posterior mean of the measure with the dose less that with an amount of 0. An AUC is turned into the mean
    level that gives it, and a change of NaN counts as 0.
    """
    amount = typical_amount(patient.population, plans[0])
    trials = []
    for plan in plans:
        trials.append(DoseTrial.repeating(plan, 0.0))
        trials.append(DoseTrial.repeating(plan, amount))
    responses = patient.responses(trials, with_peak=False)

    changes = []
    for plan, undosed, dosed in zip(plans, responses[::2], responses[1::2], strict=True):
        mean_change = patient.weights @ (dosed.measure[0] - undosed.measure[0])
        changes.append(plan.as_a_level(float(mean_change)))
    return np.nan_to_num(changes)
