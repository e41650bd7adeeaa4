"""What in a patient's file makes the future hard to foresee, or suggests that a row is wrong or missing."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from npsa.analyses.exposure.impossible import are_impossible
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import PatientModel
from pkmodels.covariates import Course, courses
from pkmodels.errors import located
from pkmodels.model import Model
from pkmodels.notes import Kind, Level, Note
from pkmodels.regimen import dose_times

_LATELY = 3  # days before a covariate's last value
_FAST = 1.3  # the ratio of a covariate's last value to one that it had lately, or the other way round
_LEAP = 3.0  # the ratio of neighbouring values that is too large after any time
_LONG_GAP = 5  # intervals, or days if those are longer
_STRAY = 7.0  # times the dose before
_NOTABLE_SHARE = 0.01  # of the posterior


def patient_warnings(plan: DosePlan, model: Model) -> list[str]:
    """The plan has the patient as the file does, with no dose added."""
    [patient] = plan.data.subjects
    found = [*_moving_covariates(plan, model), *_gap_before_the_start(plan)]
    return [located(Note(text, Kind.ADVICE), plan.data.source, subject=patient.id) for text in found]


def impossible_stops(patient: PatientModel, plan: DosePlan) -> list[str]:
    """A straight line in a covariate turns negative somewhere. The levels can still be solved, but mean nothing."""
    dosed = plan.patient(np.ones(plan.doses))
    bolused = {dose.input for dose in dosed.doses if dose.amount and not dose.duration}
    rows = patient.fitted.rows(patient.points)
    impossible = are_impossible(patient.fitted.model, rows, plan.data, dosed, bolused)
    if patient.weights @ impossible < _NOTABLE_SHARE:
        return []
    text = (
        "the model's formulas give this patient a negative clearance, volume or bioavailability. Check each covariate "
        "and its unit. If they are right, the model is not meant for this patient."
    )
    return [located(Note(text, Kind.EXTRAPOLATION, Level.STOP), plan.data.source, subject=dosed.id)]


def stray_dose_warnings(plan: DosePlan) -> list[str]:
    """Warn of a dose that is far above the two like ones before it. It is no load then, whatever the first dose was."""
    [patient] = plan.data.subjects
    rows = plan.given_in(patient.occasions[-1])
    for first, second, dose in zip(rows, rows[1:], rows[2:], strict=False):
        is_alike = first.amount == second.amount and second.duration == dose.duration and second.time < dose.time
        if is_alike and dose.amount >= _STRAY * second.amount:
            text = f"DOSE of {dose.amount:g} looks mistyped: those before it are {second.amount:g}."
            text += " Check its decimal point and its unit."
            return [located(Note(text, Kind.SUSPECT_ROW), plan.data.source, dose.line, patient.id)]
    return []


def _moving_covariates(plan: DosePlan, model: Model) -> Iterator[str]:
    timeline = plan.timeline
    for covariate in model.used_covariates.values():
        course = courses(plan.data, plan.data.subjects[0], covariate)[-1]
        # A category, such as dialysis, is switched and does not move. A ratio says nothing of a centred covariate.
        if covariate.name in model.categories or min(course.values) <= 0:
            continue
        name = covariate.name.upper()
        last = course.values[-1]
        since = _moving_since(course, _LATELY * timeline.day)
        if since is not None:
            yield (
                f"{name} is {'rising' if last > course.values[since] else 'falling'} fast: it was "
                f"{course.values[since]:g} at {timeline.at(course.times[since])}, and is now {last:g}. The advice "
                "holds it there, and will be wrong if it goes on. Check those values, and measure it and a level "
                "again soon."
            )
            continue
        for (_, before), (time, after) in pairwise(zip(course.times, course.values, strict=True)):
            if _ratio(before, after) >= _LEAP and _ratio(after, last) < _FAST:
                yield (
                    f"{name} leaps from {before:g} to {after:g} at {timeline.at(time)}. Check the unit and the decimal "
                    "point of both."
                )
                break


def _moving_since(course: Course, lately: float) -> int | None:
    """The place of the recent value that is furthest from the last one, if that is far from it."""
    # A value that is written again on later rows was not measured again, so the last change counts.
    changes = [k for k in range(1, len(course.values)) if course.values[k] != course.values[k - 1]]
    if not changes or course.times[changes[-1]] < course.times[-1] - lately:
        return None
    changed_at = course.times[changes[-1]]
    recent = [k for k, time in enumerate(course.times) if changed_at - lately <= time < changed_at]
    last = course.values[-1]
    if recent:
        furthest = max(recent, key=lambda k: _ratio(course.values[k], last))
        return furthest if _ratio(course.values[furthest], last) >= _FAST else None
    # The value before is older, so the change is spread over the time between them.
    before = changes[-1] - 1
    pace = _ratio(course.values[before], last) ** (lately / (changed_at - course.times[before]))
    return before if pace >= _FAST else None


def _ratio(first: float, second: float) -> float:
    return max(first / second, second / first)


def _gap_before_the_start(plan: DosePlan) -> Iterator[str]:
    """A start that is long after the file's last row is often a slip, or means that the file is not up to date."""
    occasion = plan.data.subjects[0].occasions[-1]
    given = [dose for dose in occasion.doses if dose.amount]
    if not given or any(dose.steady_state for dose in given):
        return
    ends = [dose_times(dose)[-1] + dose.duration for dose in given]
    last_row = max([*ends, *(sample.time for sample in occasion.observations if sample.value is not None)])
    if plan.start - last_row > _LONG_GAP * max(plan.interval, plan.timeline.day):
        yield (
            f"nothing is recorded in the {plan.timeline.length(plan.start - last_row)} from "
            f"{plan.timeline.at(last_row)} to the start, so no dose is taken to have been given then. Check `start`, "
            "or add the doses that were given."
        )
