"""A regimen as it would be at steady state, with the patient as last recorded."""

import math
from dataclasses import replace

from npsa.analyses.patient.dose_amounts import typical_amount
from npsa.analyses.patient.dose_plan import MOST_DOSES, DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from pkmodels.continuation import continuing_doses, is_kept_up
from pkmodels.covariates import courses
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, Note
from pkmodels.regimen import common_period, dose_times, tidy
from pkmodels.subjects import CovariateValue, Dose, Occasion, Subject
from pkmodels.supply import influencing_inputs

_TRACE = 1e-3  # of a typical dose: so little that it saturates no elimination


def steady_plans(patient: PatientModel, plans: list[DosePlan]) -> list[DosePlan] | None:
    """Each plan at steady state, or None if there is no steady state to judge by.

    There is none if the equations depend on time, if the doses of other inputs share no cycle with the plan's, or if
    the output grows for ever whatever the dose, as a running total does.
    """
    steady = []
    for plan in plans:
        found = _at_steady_state(plan, patient.fitted.model)
        if found is None:
            return None
        steady.append(found)
    trace = DoseTrial.repeating(steady[0], _TRACE * typical_amount(patient.fitted, plans[0]))
    try:
        [response] = patient.responses([trace], with_peak=False)
    except InputError:  # The model refuses doses at steady state.
        return None
    if patient.weights @ (response[0, 0] == math.inf) > 0.5:
        return None
    return steady


def _at_steady_state(plan: DosePlan, model: Model) -> DosePlan | None:
    """One cycle of the plan's doses from time 0, after endlessly many. The history no longer matters."""
    if (plan.after or 0) > plan.interval:  # The level is meant with no further dose, which is no steady state.
        return None
    [recorded] = plan.data.subjects
    others = [_last_due(dose, plan.start) for dose in _kept_up_by_other_inputs(plan)]
    cycle = common_period([plan.interval, *(dose.interval for dose in others)])
    if cycle is None or cycle > MOST_DOSES * plan.interval:
        return None
    steady = replace(plan, doses=round(cycle / plan.interval), steady_state=True)

    covariates = {}
    for covariate in model.used_covariates.values():
        last_value = courses(plan.data, recorded, covariate)[-1].values[-1]
        covariates[covariate.name] = (CovariateValue(0.0, last_value),)
    occasion = Occasion(tuple(others), (), covariates)
    later = continuing_doses(occasion, steady.horizon - steady.start)
    patient = Subject(recorded.id, (replace(occasion, doses=(*others, *later)),))
    return replace(steady, data=replace(plan.data, subjects=(patient,)), start=0.0)


def _kept_up_by_other_inputs(plan: DosePlan) -> list[Dose]:
    """The steady states of other inputs that no later row of the file ends."""
    occasion = plan.data.subjects[0].occasions[-1]
    # Doses with no line were added to continue a steady state, and must not be taken to end it.
    written = replace(occasion, doses=tuple(dose for dose in occasion.doses if dose.line is not None))
    others = [dose for dose in written.doses if dose.amount and dose.input != plan.input - 1]
    return [dose for dose in others if dose.steady_state and is_kept_up(dose, written)]


def _last_due(steady: Dose, start: float) -> Dose:
    """The steady state's last dose at or before `start`, with its time counted from there."""
    return replace(steady, time=tidy(-((start - steady.time) % steady.interval)), line=None)


def ending_input_warnings(plan: DosePlan, model: Model) -> list[str]:
    """Warn of another input whose written doses go on after the start. They end, so the steady state is without it."""
    occasion = plan.data.subjects[0].occasions[-1]
    ending = set()
    for dose in occasion.doses:
        is_written = dose.line is not None and not dose.steady_state
        if is_written and dose.amount and dose.input != plan.input - 1 and dose_times(dose)[-1] >= plan.start:
            ending.add(dose.input)
    influencing = sorted(influencing_inputs(model, plan.outeq - 1, ending))
    if not influencing:
        return []
    text = (
        f"the doses of input {listing(input + 1 for input in influencing)} come to an end, so the regimen is judged at "
        "a steady state WITHOUT them. If they go on, write them with ADDL -1, or name a horizon with `doses`."
    )
    return [located(Note(text, Kind.REGIMEN), plan.data.source, subject=plan.data.subjects[0].id)]
