"""How long to hold the drug when the patient has too much of it already.

A `direction` is 1 if doses raise the output, and -1 if they lower it. An output is past a limit if it lies beyond it in
that direction.

To hold the drug is to give no dose for a time. A plan is one patient's data with the times and the route of the future
doses, but not their amounts. The `patient` is the model at the weighted points (sets of parameter values) of the
patient's posterior. A trial is a plan with amounts.

The aim is a target value, a window (a therapeutic range) or both, for one measure: the trough, the level at a set time
after a dose, or an AUC. `aim.without_waiting` is the window, or else the range within a factor of AROUND_A_TARGET
(1.25) of the target. `plan.as_a_level` turns an AUC into the mean level that gives it, and leaves a level as it is.
`plan.measure.after` is None unless the aim is for a level at a set time, which is taken for a peak.

A ceiling is a toxic limit on the trough or the peak, and its `low` is that limit. `aim.accepts` says whether a chance
of passing one is at most `aim.risk`. A stop is a message that withholds the advice.
"""

from dataclasses import dataclass

import numpy as np

from npsa.analyses.patient.dose_aim import AROUND_A_TARGET, DoseAim, passes
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_plan import LONGEST_HOLD, DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.analyses.patient.high_levels import CHECK_A_HIGH_LEVEL, alarming_level, was_just_measured_above
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note
from pkmodels.regimen import dose_times, tidy

# The lengths of a hold that are tried, in hours: each hour for ten days, and then every sixth.
_HOURS = np.concatenate([np.arange(240), np.arange(240, LONGEST_HOLD + 1, 6)])
# This many of the posterior's points are enough to tell whether earlier doses have yet to peak.
_POINTS = 64
# A value is notably below the highest if it is lower by this share of the output's range.
_NOTABLY = 0.01


@dataclass(frozen=True)
class Hold:
    """The advice to give no dose before `until`. That is None if the drug does not wear off in any useful time."""

    until: float | None
    message: Note


@dataclass(frozen=True)
class _UndosedCourse:
    """The output from the plan's start on, if no more is given.

    `levels` has a row for each point and a column for each of the `times`, and `medians` is over the points. `judged`
    is the index of the time at which the earlier doses have their full effect, which decides whether to hold.
    """

    times: Floats
    levels: Floats
    medians: Floats
    judged: int

    @property
    def judged_time(self) -> float:
        return float(self.times[self.judged])

    @property
    def judged_level(self) -> float:
        return float(self.medians[self.judged])


def hold_for(patient: PatientModel, trial: DoseTrial, aim: DoseAim, trough: float, direction: Direction) -> Hold | None:
    """The hold that is needed if the output is past a ceiling or the aim at the start, or is on its way there.

    `trial` begins with the dose that would be given then, and `trough` is the mean level at the end of an interval
    under the advised doses. A direction of NONE means that doses do not move the output, so no hold could help.

    The aim counts as passed if that dose more likely than not takes the measure past it, or if earlier doses will do so
    later. Even then there is a hold only if the level with no further dose is itself too far out. Ceilings count
    only where doses raise the output, and come first. None means that no hold is needed.
    """
    if direction == Direction.NONE:
        return None
    plan = trial.plan
    limit = aim.without_waiting.high if direction == Direction.RAISE else aim.without_waiting.low
    first_dose = DoseTrial.repeating(plan.first_dose_only(), trial.amounts[0])
    # This is the measure after that one dose, at each of the posterior's points.
    [outcomes] = patient.response(first_dose, with_peak=False).measure
    chance_past_the_aim = patient.weights @ (direction * (outcomes - limit) > 0)
    is_past_the_aim = bool(chance_past_the_aim > 0.5)
    if not is_past_the_aim:
        is_past_the_aim = _goes_past_later(patient, plan, plan.as_a_level(limit), direction)

    if direction == Direction.RAISE and (aim.ceilings or is_past_the_aim):
        course = _undosed_course(patient, plan, direction)
        hold = _hold_for_a_ceiling(course, patient.weights, plan, aim)
        if hold is None and is_past_the_aim:
            hold = _hold_until_fallen(course, plan, aim, trough)
        return hold
    if direction == Direction.LOWER and is_past_the_aim:
        return _hold_until_risen(_undosed_course(patient, plan, direction), plan, aim, trough)
    return None


def _goes_past_later(patient: PatientModel, plan: DosePlan, limit: float, direction: Direction) -> bool:
    """Whether the doses that were given already take the output past the limit, after the first interval."""
    if not plan.last_occasion.doses:
        return False
    course = _undosed_course(patient.thinned(_POINTS), plan, direction)
    is_later = course.judged_time > plan.start + plan.interval
    return is_later and direction * (course.judged_level - limit) > 0


def _hold_for_a_ceiling(course: _UndosedCourse, weights: Floats, plan: DosePlan, aim: DoseAim) -> Hold | None:
    """If the level is above the lowest ceiling, the hold until the chance of that is acceptable.

    The level counts as above it if that is more likely than not. An unacceptable chance is enough if the latest level
    was measured above it, within a quarter of an interval before the start.
    """
    if not aim.ceilings:
        return None
    ceiling = min(aim.ceilings, key=lambda each: each.low)
    risks = weights @ passes(course.levels, ceiling)
    risk = risks[course.judged]
    # The estimate must not talk down a level that was measured above the ceiling.
    is_measured_above = not aim.accepts(risk) and was_just_measured_above(plan, ceiling)
    if not (risk > 0.5 or is_measured_above):
        return None
    return _hold_until_safe(
        plan,
        course,
        is_safe=aim.accepts(risks),
        reason=f"and the chance that it is above the ceiling of {ceiling.low:g} is {risk:.0%}",
        outcome=f"that chance has fallen to {100 * aim.risk:g}%",
        level=Level.WARNING,
    )


def _hold_until_fallen(course: _UndosedCourse, plan: DosePlan, aim: DoseAim, trough: float) -> Hold | None:
    """If the median level is too high for the aim, the hold until it has fallen.

    The printed dosing instruction begins with the hold, so its message is only a note, unless the level is alarming.
    """
    highest = plan.as_a_level(aim.without_waiting.high)
    if plan.measure.after is not None:
        # An aim for the peak says nothing of the level at which a dose can be given, but the regimen's trough does.
        highest = min(highest, AROUND_A_TARGET * trough)
    if course.judged_level <= highest:
        return None
    # The alarming level is 3 times the trough that is aimed at, twice the mean level of an AUC, or else the peak.
    is_alarming = course.judged_level > alarming_level(plan, aim)
    return _hold_until_safe(
        plan,
        course,
        is_safe=course.medians <= highest,
        reason="which is too high for the aim",
        outcome=f"it has fallen to about {highest:.3g}",
        level=Level.WARNING if is_alarming else Level.NOTE,
    )


def _hold_until_risen(course: _UndosedCourse, plan: DosePlan, aim: DoseAim, trough: float) -> Hold | None:
    """If the median is too low for the aim, the hold until it has risen.

    Where doses lower the output, as warfarin lowers prothrombin activity, it is a low value that means too much drug.
    No level is defined as alarming for such an output, so the message is always a warning. `trough` is the output at
    the end of an interval under the advised doses, which here is its highest value.
    """
    lowest = plan.as_a_level(aim.without_waiting.low)
    if plan.measure.after is not None:
        lowest = max(lowest, trough / AROUND_A_TARGET)
    if course.judged_level >= lowest:
        return None
    return _hold_until_safe(
        plan,
        course,
        is_safe=course.medians >= lowest,
        reason="which is too low for the aim, and doses lower it",
        outcome=f"it has risen to about {lowest:.3g}",
        level=Level.WARNING,
    )


def _undosed_course(patient: PatientModel, plan: DosePlan, direction: Direction) -> _UndosedCourse:
    """Solve the output without the plan's doses, at each of _HOURS after its start, and find the time to judge by."""
    times = np.array([tidy(plan.start + hours * plan.timeline.hour) for hours in _HOURS.tolist()])
    levels = _levels_as_far_as_they_solve(patient, plan, times)
    times = times[: levels.shape[1]]
    medians = weighted_median(levels, patient.weights)
    if _other_doses_follow(plan):
        # A later peak would be that of those doses, which no hold of the advised ones can prevent.
        judged = 0
    else:
        judged = _index_of_full_effect(direction * medians, is_in_first_interval=times <= plan.start + plan.interval)
    return _UndosedCourse(times, levels, medians, judged)


def _levels_as_far_as_they_solve(patient: PatientModel, plan: DosePlan, times: Floats) -> Floats:
    """The levels without the plan's doses, at all of the times or at as many of the earliest as can be solved.

    What grows without doses, as bacteria do, may overflow before the last time. The times are halved until it does not.
    """
    try:
        return patient.levels_without_doses(plan, times)
    except InputError:
        if len(times) == 1:
            raise
        return _levels_as_far_as_they_solve(patient, plan, times[: len(times) // 2])


def _index_of_full_effect(effects: Floats, is_in_first_interval: Booleans) -> int:
    """The index of the time at which the doses that were given have their full effect. No hold can end before it.

    `effects` are signed so that more drug gives more. It is their peak in the first interval, unless one that is
    notably higher comes later.
    """
    early_peak = int(effects[is_in_first_interval].argmax())
    nearly_highest = effects.max() - _NOTABLY * np.ptp(effects)
    peaks_later = effects[early_peak] < nearly_highest
    # An output that never turns back is a running total, or drifts of itself.
    turns_back = effects[-1] < nearly_highest
    if not (peaks_later and turns_back):
        return early_peak
    # A daily rhythm has many peaks that are all but equal, so the first is taken.
    first_near_the_top = int((effects >= nearly_highest).argmax())
    is_falling = np.diff(effects[first_near_the_top:]) < 0
    return first_near_the_top + int(is_falling.argmax())


def _hold_until_safe(
    plan: DosePlan, course: _UndosedCourse, *, is_safe: Booleans, reason: str, outcome: str, level: Level
) -> Hold:
    """The hold up to the first time after the judged one at which a dose `is_safe`. With no such time it is a stop.

    `reason` says what is wrong with the judged level, `outcome` what holds at the end, and `level` how much it matters.
    """
    timeline = plan.timeline
    finding = f"At {timeline.at(course.judged_time)} the level is about {course.judged_level:.3g}, {reason}."
    if course.judged_time > plan.start + plan.interval:
        finding = f"The doses that were given have yet to take full effect. {finding}"

    later = slice(course.judged + 1, None)
    safe_times = course.times[later][is_safe[later]]
    if not len(safe_times):
        time_followed = timeline.length(course.times[-1] - course.times[0])
        text = (
            f"HOLD THE DOSE. {finding} It does not come back far enough in {time_followed}. "
            f"Measure it again before any dose. {CHECK_A_HIGH_LEVEL}"
        )
        return Hold(None, Note(text, Kind.ADVICE, Level.STOP))

    until = float(safe_times[0])
    length = until - plan.start
    when_to_measure = "within a day, and again before dosing" if length > timeline.day else "before dosing again"
    text = (
        f"HOLD THE DOSE for about {timeline.length(length)}, until {timeline.at(until)}. {finding} "
        f"By then {outcome}. Measure a level {when_to_measure}. {CHECK_A_HIGH_LEVEL}"
    )
    return Hold(until, Note(text, Kind.ADVICE, level))


def _other_doses_follow(plan: DosePlan) -> bool:
    """Whether the patient's own data have a dose at or after the plan's start."""
    return any(dose.amount > 0 and dose_times(dose)[-1] >= plan.start for dose in plan.last_occasion.doses)
