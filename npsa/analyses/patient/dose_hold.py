"""How long to hold the drug when the patient has too much of it already."""

from dataclasses import dataclass

import numpy as np

from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_goal import AROUND_A_TARGET, Goal
from npsa.analyses.patient.dose_plan import LONGEST_HOLD, DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.analyses.patient.high_levels import CHECK_A_HIGH_LEVEL, alarming_level, was_just_measured_above
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note
from pkmodels.regimen import dose_times, tidy

_HOURS = np.concatenate([np.arange(240), np.arange(240, LONGEST_HOLD + 1, 6)])  # of holding that are tried
_POINTS = 64  # tell whether earlier doses have yet to peak
_NOTABLY = 0.01  # of the range of the output


@dataclass(frozen=True)
class Hold:
    """No dose is to be given before `until`. That is None if the drug does not wear off enough in any useful time."""

    until: float | None
    message: Note


@dataclass(frozen=True)
class _Undosed:
    """The output from the plan's start on, if no more is given. `now` is the place among `times` that is judged."""

    times: Floats
    levels: Floats
    medians: Floats
    now: int

    @property
    def present(self) -> float:
        return float(self.medians[self.now])


def hold_for(patient: PatientModel, first: DoseTrial, goal: Goal, trough: float, direction: Direction) -> Hold | None:
    """The hold that is needed if the output is past a ceiling or the aim at the start, or is on its way there.

    `first` begins with the dose that would be given then, and `trough` is the one that the doses lead to.
    """
    if direction == Direction.NONE:
        return None
    plan = first.plan
    bottom, top = goal.around
    limit = top if direction == Direction.RAISE else bottom
    [response] = patient.responses([DoseTrial.repeating(plan.first_dose_only(), first.amounts[0])], with_peak=False)
    is_past_the_aim = bool(patient.weights @ (direction * (response[0, 0] - limit) > 0) > 0.5)
    is_past_the_aim = is_past_the_aim or _goes_past_later(patient, plan, plan.as_a_level(limit), direction)

    if direction == Direction.RAISE and (goal.ceilings or is_past_the_aim):
        return _until_it_has_fallen(patient, plan, goal, trough, is_past_the_aim)
    if direction == Direction.LOWER and is_past_the_aim:
        return _until_it_has_risen(patient, plan, goal, trough)
    return None


def _goes_past_later(patient: PatientModel, plan: DosePlan, limit: float, direction: Direction) -> bool:
    """Whether the doses that were given already take the output past the limit, after the first interval."""
    if not plan.data.subjects[0].occasions[-1].doses:
        return False
    undosed = _undosed(patient.thinned(_POINTS), plan, direction)
    is_later = undosed.times[undosed.now] > plan.start + plan.interval
    return bool(is_later and direction * (undosed.present - limit) > 0)


def _until_it_has_fallen(
    patient: PatientModel, plan: DosePlan, goal: Goal, trough: float, is_over_the_aim: bool
) -> Hold | None:
    """The order begins with the hold, so its message is only a note, unless a ceiling is passed or the level alarms."""
    undosed = _undosed(patient, plan, Direction.RAISE)
    ceiling = min(goal.ceilings.values(), default=np.inf)
    risks = patient.weights @ (undosed.levels > ceiling)
    risk = risks[undosed.now]
    # The estimate must not talk down a level that was measured above the ceiling.
    if risk > 0.5 or (not goal.accepts(risk) and was_just_measured_above(plan, ceiling)):
        reason = f"and the chance that it is above the ceiling of {ceiling:g} is {risk:.0%}"
        outcome = f"that chance has fallen to {100 * goal.risk:g}%"
        return _held(plan, undosed, goal.accepts(risks), reason, outcome, Level.WARNING)

    top = goal.around[1]
    # An aim for the peak says nothing of the level at which a dose can be given, but the regimen's own trough does.
    highest = plan.as_a_level(top) if plan.after is None else min(top, AROUND_A_TARGET * trough)
    if not is_over_the_aim or undosed.present <= highest:
        return None
    outcome = f"it has fallen to about {highest:.3g}"
    level = Level.WARNING if undosed.present > alarming_level(plan, goal) else Level.NOTE
    return _held(plan, undosed, undosed.medians <= highest, "which is too high for the aim", outcome, level)


def _until_it_has_risen(patient: PatientModel, plan: DosePlan, goal: Goal, trough: float) -> Hold | None:
    """Where doses lower the output, as an anticoagulant's do, it is a low value that means too much drug."""
    undosed = _undosed(patient, plan, Direction.LOWER)
    bottom = goal.around[0]
    lowest = plan.as_a_level(bottom) if plan.after is None else max(bottom, trough / AROUND_A_TARGET)
    if undosed.present >= lowest:
        return None
    reason = "which is too low for the aim, and doses lower it"
    return _held(plan, undosed, undosed.medians >= lowest, reason, f"it has risen to about {lowest:.3g}", Level.WARNING)


def _undosed(patient: PatientModel, plan: DosePlan, direction: Direction) -> _Undosed:
    times = np.array([tidy(plan.start + hours * plan.timeline.hour) for hours in _HOURS.tolist()])
    levels = _as_far_as_they_solve(patient, plan, times)
    times = times[: levels.shape[1]]
    medians = weighted_median(levels, patient.weights)
    now = 0 if _other_doses_follow(plan) else _peak(direction * medians, times <= plan.start + plan.interval)
    return _Undosed(times, levels, medians, now)


def _as_far_as_they_solve(patient: PatientModel, plan: DosePlan, times: Floats) -> Floats:
    """The levels without doses. What then grows, as bacteria do, may overflow before the last of the times."""
    try:
        return patient.levels_without_doses(plan, times)
    except InputError:
        if len(times) == 1:
            raise
        return _as_far_as_they_solve(patient, plan, times[: len(times) // 2])


def _peak(values: Floats, is_in_first_interval: Booleans) -> int:
    """Where the doses that were given have their full effect. A hold cannot end before that."""
    soon = int(values[is_in_first_interval].argmax())
    notably_lower = values.max() - _NOTABLY * np.ptp(values)
    # An output that never turns back is a running total, or drifts of itself.
    if not (values[soon] < notably_lower and values[-1] < notably_lower):
        return soon
    # A daily rhythm has many peaks that are all but equal, so the first is taken.
    near_the_top = int((values >= notably_lower).argmax())
    return near_the_top + int((np.diff(values[near_the_top:]) < 0).argmax())


def _held(plan: DosePlan, undosed: _Undosed, is_safe: Booleans, reason: str, outcome: str, level: Level) -> Hold:
    """The hold up to the first of the later times at which a dose `is_safe`."""
    timeline = plan.timeline
    times = undosed.times
    moment = float(times[undosed.now])
    present = f"At {timeline.at(moment)} the level is about {undosed.present:.3g}, {reason}."
    if moment > plan.start + plan.interval:
        present = f"The doses that were given have yet to take full effect. {present}"
    safe_times = times[undosed.now + 1 :][is_safe[undosed.now + 1 :]]
    if not len(safe_times):
        text = (
            f"HOLD THE DOSE. {present} It does not come back far enough in {timeline.length(times[-1] - times[0])}. "
            f"Measure it again before any dose. {CHECK_A_HIGH_LEVEL}"
        )
        return Hold(None, Note(text, Kind.ADVICE, Level.STOP))

    until = float(safe_times[0])
    when = "within a day, and again before dosing" if until - plan.start > timeline.day else "before dosing again"
    text = (
        f"HOLD THE DOSE for about {timeline.length(until - plan.start)}, until {timeline.at(until)}. {present} "
        f"By then {outcome}. Measure a level {when}. {CHECK_A_HIGH_LEVEL}"
    )
    return Hold(until, Note(text, Kind.ADVICE, level))


def _other_doses_follow(plan: DosePlan) -> bool:
    return any(
        dose.amount > 0 and dose_times(dose)[-1] >= plan.start for dose in plan.data.subjects[0].occasions[-1].doses
    )
