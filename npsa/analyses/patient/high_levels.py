"""Names a latest level that was measured too high for the aim.

The estimate leans towards the population and towards the earlier levels, so it may be far lower. That must never
happen in silence.

The aim is a target value, a window (a therapeutic range) or both, for one measure: the trough, the level at a set time
after a dose, or an AUC. Its `centre` is the target, or else the middle of the window. `without_waiting` is the window,
or else the range within a factor of 1.25 of the target. A ceiling is a toxic limit on the trough or the peak, and its
`low` is that limit.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. They begin at its
`start`. `as_a_level` turns an AUC into the mean level that gives it, and leaves a level as it is. The estimate is the
median of the level over the patient's posterior. An occasion is a subject's rows from one reset to the next. A censored
sample's `value` is the limit.
"""

import numpy as np

from npsa.analyses.exposure.conditions import Condition
from npsa.analyses.patient.dose_aim import DoseAim, passes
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
# A level that was drawn within this share of an interval before a dose is a trough.
_JUST_BEFORE = 0.25
# A trough that is this many times the one aimed at is alarming.
_ALARMING_FOR_A_TROUGH = 3.0
# So is one that is this many times the mean level of the AUC aimed at, since a trough lies lower than that mean.
_ALARMING_FOR_AN_AUC = 2.0
# A level that is this many times its own estimate has been discounted.
_DISCOUNTED = 1.5


def high_level_warnings(patient: PatientModel, plan: DosePlan, aim: DoseAim) -> list[str]:
    """A warning if the latest level is an alarming trough, is above a ceiling, or is high and has been discounted.

    It is for an output that doses raise. The plan's data have the doses that steady-state rows imply written out.
    """
    sample = _latest_level(plan)
    if sample is None or sample.value is None:
        return []
    measured = f"an OUT of {sample.value:g} at {plan.timeline.at(sample.time)}"
    is_a_trough = _is_a_trough(sample, plan)
    passed_ceilings = ceilings_passed_by(sample, sample.value, plan, aim)
    top_of_the_aim = plan.as_a_level(aim.without_waiting.high)
    lowest_limit = min([top_of_the_aim, *(ceiling.low for ceiling in aim.ceilings)])

    if is_a_trough and sample.value > alarming_level(plan, aim):
        text = (
            f"the latest trough, {measured}, is far above what the aim allows. The estimate of the level may be lower, "
            f"so measure it again before the next dose. {CHECK_A_HIGH_LEVEL}"
        )
    elif passed_ceilings:
        text = (
            f"the latest level, {measured}, is above the ceiling of {min(passed_ceilings):g}. The doses take it to "
            "have fallen by their start, so measure it again before then."
        )
    elif sample.value > lowest_limit:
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
    return [located(Note(text, Kind.ADVICE), plan.data.source, sample.line, plan.subject.id)]


def ceilings_passed_by(sample: Observation, level: float, plan: DosePlan, aim: DoseAim) -> list[float]:
    """The limits of the ceilings that this level passes, which was found in a sample of the last occasion."""
    is_a_trough = _is_a_trough(sample, plan)
    # No level may pass a ceiling on the peak, but one on the trough holds only for a trough.
    ceilings = [ceiling for ceiling in aim.ceilings if is_a_trough or ceiling.measure == "peak"]
    return [ceiling.low for ceiling in ceilings if passes(level, ceiling)]


def alarming_level(plan: DosePlan, aim: DoseAim) -> float:
    """The level before a dose above which the patient has far too much of the drug for the aim."""
    if plan.measure.is_auc:
        return _ALARMING_FOR_AN_AUC * plan.as_a_level(aim.centre)
    if plan.measure.is_trough:
        return _ALARMING_FOR_A_TROUGH * aim.centre
    # A level before a dose that is as high as the peak should be is alarming enough.
    return aim.centre


def was_just_measured_above(plan: DosePlan, ceiling: Condition) -> bool:
    """Whether the latest level passes the ceiling, and was drawn shortly before the first future dose."""
    sample = _latest_level(plan)
    if sample is None or sample.value is None:
        return False
    is_recent = plan.start - sample.time <= _JUST_BEFORE * plan.interval
    return is_recent and bool(passes(sample.value, ceiling))


def _latest_level(plan: DosePlan) -> Observation | None:
    """The last level of the aim's output in the last occasion. None if there is none, or if it is censored below."""
    for sample in reversed(plan.last_occasion.observations):
        if sample.output == plan.outeq - 1 and sample.value is not None:
            return None if sample.censoring == Censoring.BELOW else sample
    return None


def _is_a_trough(sample: Observation, plan: DosePlan) -> bool:
    """Whether the sample was drawn late in the time from the end of one dose to when the next was given or due.

    Doses of every input count. A sample before any dose, or during an infusion, is no trough.
    """
    earlier_starts = set()
    earlier_ends = []
    later_starts = []
    for start, end, _ in single_doses(plan.last_occasion, since=sample.time):
        if start < sample.time:
            earlier_starts.add(start)
            earlier_ends.append(end)
        else:
            later_starts.append(start)
    if not earlier_ends or max(earlier_ends) >= sample.time:
        return False

    next_dose = min([plan.start, *later_starts])
    if len(earlier_starts) > 2:
        # The next dose may have been held because of this very level, so it counts from when it was due.
        usual_interval = float(np.median(np.diff(sorted(earlier_starts))))
        next_dose = min(next_dose, max(earlier_starts) + usual_interval)
    return next_dose - sample.time <= _JUST_BEFORE * (next_dose - max(earlier_ends))
