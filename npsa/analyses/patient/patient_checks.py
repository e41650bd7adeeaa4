"""What in a patient's file makes the future hard to foresee, or suggests that a row is wrong or missing.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. They begin at its
`start`, and `given_in` lists an occasion's dose rows of the advised input. An occasion is a subject's rows from one
reset to the next. A `Course` has a covariate's `values` through one occasion, at their `times`. The `patient` is the
model at the weighted points (sets of parameter values) of the patient's posterior. A `Note` is a string that is a
warning unless it names another level. A stop withholds the advice.
"""

from itertools import pairwise

import numpy as np

from npsa.analyses.exposure.impossible import are_impossible
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import PatientModel
from npsa.inputs.timeline import Timeline
from pkmodels.covariates import Course, courses
from pkmodels.errors import located
from pkmodels.model import Model
from pkmodels.notes import Kind, Level, Note
from pkmodels.regimen import dose_times

# The days before a covariate's last value in which a change is recent.
_RECENT_DAYS = 3
# A covariate that has changed by this factor in those days is moving fast.
_FAST = 1.3
# Neighbouring values that differ by this factor are suspect, however long the time between them.
_LEAP = 3.0
# A gap before the start is long if it is this many intervals, or days if those are longer.
_LONG_GAP = 5
# A dose that is this many times those before it looks mistyped.
_STRAY = 7.0
# Impossible parameter values in a smaller share of the posterior than this are no stop.
_NOTABLE_SHARE = 0.01


def patient_warnings(plan: DosePlan, model: Model) -> list[str]:
    """Warn of covariates that move fast or leap, and of a long gap before the start.

    The plan has the patient as the file does, with no dose added.
    """
    texts = [*_covariate_warnings(plan, model), *_gap_warnings(plan)]
    return [located(Note(text, Kind.ADVICE), plan.data.source, subject=plan.subject.id) for text in texts]


def impossible_stops(patient: PatientModel, plan: DosePlan) -> list[str]:
    """A stop if the model gives this patient a negative clearance, volume or bioavailability.

    A straight line in a covariate turns negative somewhere. The levels can still be solved, but mean nothing.

    That must be so in at least _NOTABLE_SHARE of the posterior, at any of the patient's covariate values.
    """
    dosed = plan.dosed_with(np.ones(plan.doses))
    bolus_inputs = {dose.input for dose in dosed.doses if dose.amount and not dose.duration}
    rows = patient.population.rows(patient.points)  # Each point is followed by the fixed effects.
    is_impossible = are_impossible(patient.population.model, rows, plan.data, dosed, bolus_inputs)
    if patient.weights @ is_impossible < _NOTABLE_SHARE:
        return []
    text = (
        "the model's formulas give this patient a negative clearance, volume or bioavailability. Check each covariate "
        "and its unit. If they are right, the model is not meant for this patient."
    )
    return [located(Note(text, Kind.EXTRAPOLATION, Level.STOP), plan.data.source, subject=dosed.id)]


def stray_dose_warnings(plan: DosePlan) -> list[str]:
    """Warn of a dose that is far above the two like ones before it. It is no load then, whatever the first dose was."""
    rows = plan.given_in(plan.last_occasion)
    for first, second, dose in zip(rows, rows[1:], rows[2:], strict=False):
        continues_them = first.amount == second.amount and second.duration == dose.duration and second.time < dose.time
        if continues_them and dose.amount >= _STRAY * second.amount:
            text = (
                f"DOSE of {dose.amount:g} looks mistyped: those before it are {second.amount:g}. "
                "Check its decimal point and its unit."
            )
            return [located(Note(text, Kind.SUSPECT_ROW), plan.data.source, dose.line, plan.subject.id)]
    return []


def _covariate_warnings(plan: DosePlan, model: Model) -> list[str]:
    """At most one warning for each covariate of the model, about its values in the last occasion."""
    warnings = []
    for covariate in model.used_covariates.values():
        course = courses(plan.data, plan.subject, covariate)[-1]
        # A category, such as dialysis, is switched and does not move. A ratio says nothing of a centred covariate.
        if covariate.name in model.categories or min(course.values) <= 0:
            continue
        name = covariate.name.upper()
        warning = _fast_change_warning(name, course, plan.timeline) or _leap_warning(name, course, plan.timeline)
        if warning is not None:
            warnings.append(warning)
    return warnings


def _fast_change_warning(name: str, course: Course, timeline: Timeline) -> str | None:
    """A warning if the covariate has moved fast in the _RECENT_DAYS before its last value, or else None."""
    since = _start_of_fast_change(course, _RECENT_DAYS * timeline.day)
    if since is None:
        return None
    earlier = course.values[since]
    last = course.values[-1]
    trend = "rising" if last > earlier else "falling"
    return (
        f"{name} is {trend} fast: it was {earlier:g} at {timeline.at(course.times[since])}, and is now {last:g}. The "
        "advice holds it there, and will be wrong if it goes on. Check those values, and measure it and a level "
        "again soon."
    )


def _leap_warning(name: str, course: Course, timeline: Timeline) -> str | None:
    """A warning of the first leap to a value near which the covariate ends, so that the advice rests on it."""
    for (before, after), time in zip(pairwise(course.values), course.times[1:], strict=True):
        if _fold_change(before, after) >= _LEAP and _fold_change(after, course.values[-1]) < _FAST:
            return (
                f"{name} leaps from {before:g} to {after:g} at {timeline.at(time)}. Check the unit and the decimal "
                "point of both."
            )
    return None


def _start_of_fast_change(course: Course, recent_span: float) -> int | None:
    """The index of the value from which the covariate has lately moved fast to its last one. None if it has not.

    A change is fast if it is by the factor _FAST within a time of `recent_span`.
    """
    values = course.values
    times = course.times
    # A value that is written again on later rows was not measured again, so the last change counts.
    changes = [index for index in range(1, len(values)) if values[index] != values[index - 1]]
    if not changes or times[changes[-1]] < times[-1] - recent_span:
        return None
    changed_at = times[changes[-1]]

    recent = [index for index, time in enumerate(times) if changed_at - recent_span <= time < changed_at]
    if recent:
        since = max(recent, key=lambda index: _fold_change(values[index], values[-1]))
        recent_change = _fold_change(values[since], values[-1])
    else:
        # The value before is older, so the change is shared out evenly over the time between them.
        since = changes[-1] - 1
        recent_share = recent_span / (changed_at - times[since])
        recent_change = _fold_change(values[since], values[-1]) ** recent_share
    return since if recent_change >= _FAST else None


def _fold_change(first: float, second: float) -> float:
    """The ratio of the larger of two positive values to the smaller."""
    return max(first / second, second / first)


def _gap_warnings(plan: DosePlan) -> list[str]:
    """Warn of a start that is long after the file's last row. It is often a slip, or the file is not up to date.

    Only doses and measured levels of the last occasion count. Nothing is said if it has no dose, or one at steady
    state.
    """
    occasion = plan.last_occasion
    given = [dose for dose in occasion.doses if dose.amount]
    if not given or any(dose.steady_state for dose in given):
        return []
    dose_ends = [dose_times(dose)[-1] + dose.duration for dose in given]
    level_times = [sample.time for sample in occasion.observations if sample.value is not None]
    last_row = max([*dose_ends, *level_times])
    gap = plan.start - last_row
    if gap <= _LONG_GAP * max(plan.interval, plan.timeline.day):
        return []
    return [
        f"nothing is recorded in the {plan.timeline.length(gap)} from {plan.timeline.at(last_row)} to the start, so "
        "no dose is taken to have been given then. Check `start`, or add the doses that were given."
    ]
