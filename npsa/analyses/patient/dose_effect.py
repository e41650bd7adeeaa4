"""What one dose does to the output: which way it moves it, and how soon."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from npsa.analyses.patient.dose_amounts import typical_amount
from npsa.analyses.patient.dose_goal import AROUND_A_TARGET
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from pkmodels.arrays import Floats
from pkmodels.errors import InputError

_POINTS = 64
_LATER = (2, 3, 5, 10)  # intervals after the dose
_NEGLIGIBLE = 1e-3  # of the dose's largest effect


class Direction(IntEnum):
    """A dose need not raise the output: a drug may lower the effect that is aimed at."""

    LOWER = -1
    NONE = 0
    RAISE = 1


@dataclass(frozen=True)
class DoseEffect:
    """It `lags` if it is notably greater in a later interval than in the first. A loading dose would then overshoot."""

    direction: Direction
    lags: bool


def effect_of_a_dose(patient: PatientModel, plan: DosePlan) -> DoseEffect:
    few = patient.thinned(_POINTS)
    first = plan.first_dose_only()
    as_a_level = replace(first, measure="concentration", auc_per=None, is_auc24=False)
    later = [replace(as_a_level, after=min(count * plan.interval, 1e5)) for count in _LATER]
    try:
        changes = _changes(few, [first, *later])
    except InputError:  # What grows without doses, as bacteria do, may overflow in so long a time.
        changes = _changes(few, [first])

    sizes = np.abs(changes)
    # After a lag that outlasts the interval, only a later change tells the direction.
    earliest = int((sizes > _NEGLIGIBLE * sizes.max()).argmax())
    return DoseEffect(Direction(np.sign(changes[earliest])), lags=bool(sizes.max() > AROUND_A_TARGET * sizes[0]))


def _changes(patient: PatientModel, plans: list[DosePlan]) -> Floats:
    """By how much a typical dose changes each plan's measure on average, as a level."""
    amount = typical_amount(patient.fitted, plans[0])
    trials = [DoseTrial.repeating(plan, each) for plan in plans for each in (0.0, amount)]
    responses = patient.responses(trials, with_peak=False)
    changes = [
        plan.as_a_level(patient.weights @ (dosed[0, 0] - undosed[0, 0]))
        for plan, undosed, dosed in zip(plans, responses[::2], responses[1::2], strict=True)
    ]
    return np.nan_to_num(changes)
