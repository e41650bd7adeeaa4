"""Names a latest level that was measured too high for the aim.

The estimate leans towards the population and towards the earlier levels, so it may be far lower. That must never
happen in silence.
"""

import numpy as np

from npsa.analyses.patient.dose_goal import Goal
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import PatientModel
from npsa.inputs.sampling_times import single_doses
from npsa.results.statistics import weighted_median
from pkmodels.errors import located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Censoring, Observation

CHECK_A_HIGH_LEVEL = (
    "If that is a surprise, check the levels, the doses and the aim, with their units and decimal points."
)
_JUST_BEFORE = 0.25  # of the interval: a level that was drawn this soon before a dose is a trough
# A level that is this many times the one aimed at is alarming. A trough lies lower than the mean level of an AUC.
_ALARMING = {"concentration": 3.0, "auc": 2.0}
_DISCOUNTED = 1.5  # times its estimate


def high_level_warnings(patient: PatientModel, plan: DosePlan, goal: Goal) -> list[str]:
    """For an output that doses raise. The plan has the patient's whole history."""
    sample = _latest_level(plan)
    if sample is None or sample.value is None:
        return []
    measured = f"an OUT of {sample.value:g} at {plan.timeline.at(sample.time)}"
    is_a_trough = _is_a_trough(sample, plan)
    ceilings = [ceiling for name, ceiling in goal.ceilings.items() if is_a_trough or name == "peak"]

    if is_a_trough and sample.value > alarming_level(plan, goal):
        text = (
            f"the latest trough, {measured}, is far above what the aim allows. The estimate of the level may be lower, "
            f"so measure it again before the next dose. {CHECK_A_HIGH_LEVEL}"
        )
    elif sample.value > min(ceilings, default=np.inf):
        text = (
            f"the latest level, {measured}, is above the ceiling of {min(ceilings):g}. The doses take it to have "
            "fallen by their start, so measure it again before then."
        )
    elif sample.value > min([plan.as_a_level(goal.around[1]), *goal.ceilings.values()]):
        levels = patient.levels_without_doses(plan, np.array([sample.time]))
        [estimate] = weighted_median(levels, patient.weights)
        if sample.value < _DISCOUNTED * estimate:
            return []
        text = (
            f"the latest level, {measured}, is high for the aim, but the doses rest on an estimate of only "
            f"{estimate:.3g}. If the level is right, they are too high. Measure it again before the next dose, and "
            "check the time of that OUT and each DOSE."
        )
    else:
        return []
    return [located(Note(text, Kind.ADVICE), plan.data.source, sample.line, plan.data.subjects[0].id)]


def alarming_level(plan: DosePlan, goal: Goal) -> float:
    if plan.after is not None:  # A level before a dose that is as high as the peak should be is alarming enough.
        return goal.centre
    return _ALARMING[plan.measure] * plan.as_a_level(goal.centre)


def was_just_measured_above(plan: DosePlan, ceiling: float) -> bool:
    sample = _latest_level(plan)
    if sample is None or sample.value is None:
        return False
    return sample.value > ceiling and plan.start - sample.time <= _JUST_BEFORE * plan.interval


def _latest_level(plan: DosePlan) -> Observation | None:
    for sample in reversed(plan.data.subjects[0].occasions[-1].observations):
        if sample.output == plan.outeq - 1 and sample.value is not None:
            return None if sample.censoring == Censoring.BELOW else sample
    return None


def _is_a_trough(sample: Observation, plan: DosePlan) -> bool:
    given = [(start, end) for start, end, _ in single_doses(plan.data.subjects[0].occasions[-1], sample.time)]
    earlier = sorted({start for start, _ in given if start < sample.time})
    last_end = max((end for start, end in given if start < sample.time), default=None)
    if last_end is None or last_end >= sample.time:
        return False
    following = min([plan.start, *(start for start, _ in given if start >= sample.time)])
    if len(earlier) > 2:
        # The next dose may have been held because of this very level, so it counts from when it was due.
        following = min(following, earlier[-1] + float(np.median(np.diff(earlier))))
    return following - sample.time <= _JUST_BEFORE * (following - last_end)
