"""A regimen as it would be at steady state, with the patient as last recorded.

A dose that has no `line` is not in the patient's file. It was added to continue a steady state.

A plan is one patient's data with the times and the route of the future doses, but not their amounts. Its `doses` is
their number. Its `input`, which is the advised one, and its `outeq` count from 1, while a dose's `input` counts from 0.
An occasion is a subject's rows from one reset to the next. A dose row with `steady_state` (ADDL -1) has endlessly many
like doses before it, and is taken to go on until a later row of its input takes over.

The `patient` is the model at the weighted points (sets of parameter values) of the patient's posterior. The `measure`
of a response is the level or AUC that is aimed at, at each point. It is infinite where there is no steady state.
"""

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

# This share of a typical dose is so little that it saturates no elimination.
_TRACE = 1e-3


def steady_plans(patient: PatientModel, plans: list[DosePlan]) -> list[DosePlan] | None:
    """Each plan at steady state, or None if there is no steady state to judge by.

    There is none if the equations depend on time, if the doses of other inputs share no cycle with the plan's, or if
    the output grows for ever whatever the dose, as a running total does. That is tried with a trace of a dose, and must
    hold in over half of the posterior. Nor is there one if the level that is aimed at comes after the next dose.
    """
    steady = []
    for plan in plans:
        steady_plan = _at_steady_state(plan, patient.population.model)
        if steady_plan is None:
            return None
        steady.append(steady_plan)

    trace = DoseTrial.repeating(steady[0], _TRACE * typical_amount(patient.population, plans[0]))
    try:
        response = patient.response(trace, with_peak=False)
    except InputError:  # The model refuses doses at steady state.
        return None
    grows_for_ever = response.measure[0] == math.inf
    if patient.weights @ grows_for_ever > 0.5:
        return None
    return steady


def _at_steady_state(plan: DosePlan, model: Model) -> DosePlan | None:
    """One cycle of the plan's doses from time 0, after endlessly many. None if the plan has no such cycle.

    Of the history there remain only the last covariates, and the steady states of other inputs.
    """
    if plan.aims_past_the_next_dose:  # The level is meant with no further dose, which is no steady state.
        return None
    other_inputs = [_last_due(dose, plan.start) for dose in _steady_states_of_other_inputs(plan)]
    cycle = common_period([plan.interval, *(dose.interval for dose in other_inputs)])
    if cycle is None or cycle > MOST_DOSES * plan.interval:
        return None
    one_cycle = replace(plan, doses=round(cycle / plan.interval), steady_state=True)

    covariates = {}
    for covariate in model.used_covariates.values():
        in_last_occasion = courses(plan.data, plan.subject, covariate)[-1]
        covariates[covariate.name] = (CovariateValue(time=0.0, value=in_last_occasion.values[-1]),)
    occasion = Occasion(doses=tuple(other_inputs), observations=(), covariates=covariates)
    later_doses = continuing_doses(occasion, until=one_cycle.horizon - one_cycle.start)
    occasion = replace(occasion, doses=(*other_inputs, *later_doses))
    patient = Subject(plan.subject.id, (occasion,))
    return replace(one_cycle, data=replace(plan.data, subjects=(patient,)), start=0.0)


def _steady_states_of_other_inputs(plan: DosePlan) -> list[Dose]:
    """The steady states of other inputs that no later row of the file ends."""
    # Doses that were added to continue a steady state must not be taken to end it.
    written_doses = tuple(dose for dose in plan.last_occasion.doses if dose.line is not None)
    as_written = replace(plan.last_occasion, doses=written_doses)
    of_other_inputs = [dose for dose in written_doses if dose.amount and not plan.is_of_advised_input(dose)]
    return [dose for dose in of_other_inputs if dose.steady_state and is_kept_up(dose, as_written)]


def _last_due(steady: Dose, start: float) -> Dose:
    """The steady state's last dose at or before `start`, with its time counted from there."""
    time_since_due = (start - steady.time) % steady.interval
    return replace(steady, time=tidy(-time_since_due), line=None)


def ending_input_warnings(plan: DosePlan, model: Model) -> list[str]:
    """Warn of another input whose written doses go on after the start. They end, so the steady state is without it.

    Only inputs that can change the plan's output count, even if only through an interaction.
    """
    ending_inputs = set()
    for dose in plan.last_occasion.doses:
        is_written_out = dose.line is not None and not dose.steady_state
        is_of_another_input = dose.amount and not plan.is_of_advised_input(dose)
        if is_written_out and is_of_another_input and dose_times(dose)[-1] >= plan.start:
            ending_inputs.add(dose.input)
    influencing = sorted(influencing_inputs(model, plan.outeq - 1, ending_inputs))
    if not influencing:
        return []
    text = (
        f"the doses of input {listing(input + 1 for input in influencing)} come to an end, so the regimen is judged at "
        "a steady state WITHOUT them. If they go on, write them with ADDL -1, or name a horizon with `doses`."
    )
    return [located(Note(text, Kind.REGIMEN), plan.data.source, subject=plan.subject.id)]
