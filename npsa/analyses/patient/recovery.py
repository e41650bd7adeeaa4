"""Says so when the doses rest on a recovery that has not been seen yet.

Drift returns to the patient's own value. So when recent levels show a fall in clearance, the posterior expects part of
it to pass, and the doses rise to match. A patient whose kidneys are failing does not oblige. The doses are therefore
worked out again for a patient who stays as at the latest level.

A path has the deviation, on the log scale, of each varying quantity in each of the population's periods.
"""

import numpy as np

from npsa.analyses.patient.dose_choice import ChosenDoses
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.patient.dose_tables import rounded_amount
from npsa.analyses.patient.measured_levels import measured_levels
from npsa.analyses.patient.reading_doses import ReadingDoser
from npsa.analyses.patient.what_if import staying_as_at
from pkmodels.errors import located
from pkmodels.notes import Kind, Level, Note

_RECENT_DAYS = 3  # After a longer time without a level, the patient may well have changed back.
_NOTABLE_RETURN = 0.08  # A deviation whose mean changes by less than this cannot move a dose enough to speak of.
_WARNING_FACTOR = 1.2
_STOP_FACTOR = 1.5
_POINTS = 400


def recovery_messages(patient: PatientModel, plan: DosePlan, advised: ChosenDoses, doser: ReadingDoser) -> list[str]:
    """A warning or a stop if the advised doses are well above those for a patient who stays as at the latest level."""
    levels = measured_levels(plan.subject)
    if not (levels and patient.population.variation.of_kind("drift")):
        return []
    latest = max(levels, key=lambda level: level.moment)
    long_ago = (len(plan.subject.occasions) - 1, plan.start - _RECENT_DAYS * plan.timeline.day)
    if latest.moment < long_ago:
        return []
    staying_points = staying_as_at(latest, patient.population, patient.points)
    if np.abs(patient.weights @ (staying_points - patient.points)).max() < _NOTABLE_RETURN:
        return []
    staying = PatientModel(patient.population, staying_points, patient.weights, patient.threads)
    doses = doser.doses_for(staying.thinned(_POINTS))
    if doses is None or not doser.is_materially_higher(advised, doses, _WARNING_FACTOR):
        return []

    text = (
        "the levels show that the patient has changed, and the doses take part of that change to pass, as it does in "
        f"the population. If the patient stays as at {plan.timeline.at(latest.sample.time)}, they are too high: it "
        f"would then be {_in_words(doses, plan, doser)}. Look for a cause, such as a rising creatinine."
    )
    level = Level.WARNING
    if doser.has_higher_lasting_rate(advised, doses, _STOP_FACTOR):
        text += " REPEAT THE LEVEL before the next dose."
        level = Level.STOP
    return [located(Note(text, Kind.ADVICE, level), plan.data.source, latest.sample.line, plan.subject.id)]


def _in_words(doses: ChosenDoses, plan: DosePlan, doser: ReadingDoser) -> str:
    """The doses as in "a hold until time 90, and then 500 every 12 h"."""
    request = doser.request

    def amount(dose: float) -> str:
        return f"{rounded_amount(dose, request.rules, bool(request.aim.ceilings)):g}"

    first = amount(float(doses.trial.amounts[0]))
    lasting = amount(float(doses.judged["dose"]))
    words = lasting
    if doses.goes_on:
        words += f" every {plan.timeline.length(doses.trial.plan.interval)}"
    if doses.hold is not None:
        if doses.hold.until is None:
            return "no dose at all"
        return f"a hold until {plan.timeline.at(doses.hold.until)}, and then {words}"
    if first != lasting:
        return f"{first} at first, and then {words}"
    return words
