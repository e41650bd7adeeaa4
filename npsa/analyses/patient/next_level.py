"""When the patient's next level is best taken.

It is the first trough at which the aim has become too uncertain, once the level has settled on the new doses. Too much
drug is not waited for. Where nothing calls for a level within a week, one is due then.

The aim's range is its window, or else that within a factor of 1.25 of its target. A plan is one patient's data with the
times and the route of the future doses. `ChosenDoses` `goes_on` if it ends in a regimen that is continued, and `judged`
is the row of figures of that regimen, or else of the last dose.
"""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
import pandas as pd

from npsa.analyses.patient.dose_aim import DoseAim
from npsa.analyses.patient.dose_choice import ChosenDoses
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_plan import MOST_DOSES
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.inputs.timeline import Timeline
from npsa.results.statistics import weighted_median
from pkmodels.errors import InputError
from pkmodels.regimen import tidy

DAYS_TO_A_ROUTINE_LEVEL = 7

_TOO_UNCERTAIN = 0.2  # A level is called for by this chance of being outside the aim's range.
_SETTLED = 0.1  # A level has settled once its median is within this share of where the doses lead.
_POINTS = 400  # This many of the posterior's points are enough for these chances.


class LevelReason(StrEnum):
    """Why a level is due when it is."""

    STOP = "stop"
    EXCLUDED = "excluded level"
    HOLD = "hold"
    TOO_MUCH = "too much drug"
    UNCERTAIN = "uncertain"
    ROUTINE = "routine"


@dataclass(frozen=True)
class NextLevel:
    """The `time` of the next level. Where it is the `reason`, `chance` is that of missing the aim's range by then."""

    time: float
    reason: LevelReason
    chance: float = math.nan

    def table(self, timeline: Timeline) -> pd.DataFrame:
        row = {"time": self.time, "date": timeline.date(self.time), "reason": self.reason.value, "chance": self.chance}
        return pd.DataFrame([row])


def next_level(
    patient: PatientModel, chosen: ChosenDoses, aim: DoseAim, direction: Direction, start: float, is_stopped: bool
) -> NextLevel:
    """When to measure again. After a stop that is now, which is given as the `start` that was asked for."""
    if is_stopped:
        return NextLevel(start, LevelReason.STOP)
    if chosen.hold is not None and chosen.hold.until is not None:
        day_after = tidy(start + chosen.trial.plan.timeline.day)
        return NextLevel(min(chosen.hold.until, day_after), LevelReason.HOLD)

    rough_patient = patient.thinned(_POINTS)
    trial = _doses_of_a_week(chosen)
    try:
        outcomes = rough_patient.response(trial, with_peak=False).measure
    except InputError:  # What grows in spite of the doses, as bacteria may, can overflow in so long a time.
        trial = chosen.trial
        outcomes = rough_patient.response(trial, with_peak=False).measure

    chances_over = aim.without_waiting.is_over(outcomes) @ rough_patient.weights
    chances_under = aim.without_waiting.is_under(outcomes) @ rough_patient.weights
    chances_of_too_much = chances_under if direction == Direction.LOWER else chances_over
    medians = weighted_median(outcomes.T, rough_patient.weights)
    final_median = float(chosen.judged["median"])
    has_settled = np.abs(medians - final_median) <= _SETTLED * abs(final_median)

    troughs = [tidy(time + trial.plan.interval) for time in trial.plan.times]
    for dose, trough in enumerate(troughs):
        chance_outside = float(chances_over[dose] + chances_under[dose])
        if has_settled[dose] and chance_outside > _TOO_UNCERTAIN:
            return NextLevel(trough, LevelReason.UNCERTAIN, chance_outside)
        if chances_of_too_much[dose] > _TOO_UNCERTAIN:
            return NextLevel(trough, LevelReason.TOO_MUCH, float(chances_of_too_much[dose]))
    return NextLevel(troughs[-1], LevelReason.ROUTINE)


def _doses_of_a_week(chosen: ChosenDoses) -> DoseTrial:
    """The advised doses whose intervals end within a week, or at least one. A regimen that goes on is continued."""
    plan = chosen.trial.plan
    in_a_week = math.floor(tidy(DAYS_TO_A_ROUTINE_LEVEL * plan.timeline.day / plan.interval))
    count = min(max(in_a_week, 1), MOST_DOSES if chosen.goes_on else plan.doses)
    amounts = np.append(chosen.trial.amounts, np.full(count, float(chosen.judged["dose"])))
    return DoseTrial(replace(plan, doses=count), amounts[:count])
