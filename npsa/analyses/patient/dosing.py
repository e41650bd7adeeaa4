"""The future doses that best meet a goal in one patient, with every reason to doubt them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from npsa.analyses.exposure.curves import TimeCourse
from npsa.analyses.patient.amount_guards import Proposal, aim_to_typical, recent_peak
from npsa.analyses.patient.dose_choice import Chosen
from npsa.analyses.patient.dose_course import course_of
from npsa.analyses.patient.dose_effect import Direction, effect_of_a_dose
from npsa.analyses.patient.dose_goal import Goal
from npsa.analyses.patient.dose_guards import guard_messages
from npsa.analyses.patient.dose_hold import Hold
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_request import DoseRequest, answered
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.analyses.patient.dose_tables import no_option_stops, rounded_amount
from npsa.analyses.patient.high_levels import high_level_warnings
from npsa.analyses.patient.history import completed, replaces_infusion, with_whole_history
from npsa.analyses.patient.level_checks import LevelChecks, level_checks
from npsa.analyses.patient.own_doses import own_doses
from npsa.analyses.patient.patient_checks import impossible_stops, patient_warnings, stray_dose_warnings
from npsa.inputs.labels import Labels
from npsa.populations.choice import chosen_population
from npsa.populations.patient import Posterior, posterior_of
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Level, Note, at_level, kind_of, level_of, reworded
from pkmodels.subjects import Data, Subject

_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, kw_only=True)
class Advice:
    """One patient's doses, with all that their summary and their page show.

    - `plan` is the chosen one, with the patient's whole history, and `recorded` is the patient as the file has them.
    - Calling `course` solves the curves "low", "mean" and "high".
    - `judged` is the row of figures of the dose that goes on, or else of the last.
    - `basis` says which population and which residual error were used.
    - `covariates` names those that the model uses.
    - `could_load` says that a loading dose would bring a low level up to the aim, as far as is known.
    """

    plan: DosePlan
    goal: Goal
    tables: dict[str, pd.DataFrame]
    judged: pd.Series
    messages: list[str]
    hold: Hold | None
    course: Callable[[], TimeCourse]
    basis: str
    recorded: Subject
    covariates: list[str]
    could_load: bool
    labels: Labels

    @property
    def stops(self) -> list[str]:
        return at_level(Level.STOP, self.messages)

    @property
    def is_at_steady_state(self) -> bool:
        """Whether the options are judged at steady state, and not at a horizon."""
        return bool(self.tables["options"]["steady_state"].all())


def advice(fitted: Population, request: DoseRequest) -> Advice:
    plan = request.plan
    fitted.output(plan.outeq)
    asked = request.plans()
    # What the model cannot take is refused before any dose is added to it.
    fitted.with_sd_from(request.sd_from).bound_to(plan.data)
    with_history = with_whole_history(asked, fitted.model)
    history = with_history[0].data

    # The plans differ only after the last sample, so they share a posterior. All else rests on its points and weights.
    fitted = chosen_population(fitted, request.population, request.progress.stage, request.threads)
    fitted = fitted.with_sd_from(request.sd_from)
    seed = fitted.origin.seed if request.seed is None else request.seed
    posterior = _posterior(fitted, history, seed)
    weights, unsteady = _given_a_steady_state(fitted, with_history[0], posterior, request.threads)
    likely = weights > _NEGLIGIBLE
    patient = PatientModel(fitted, posterior.points[likely], weights[likely] / weights[likely].sum(), request.threads)

    effect = effect_of_a_dose(patient, with_history[0])
    direction = effect.direction
    # Where a load would overshoot, the request that is answered is for a regimen alone.
    request, chosen = answered(patient, request, direction)
    asked = request.plans()

    recorded = replace(asked[chosen.plan_number], doses=chosen.trial.plan.doses)
    levels = level_checks(fitted, history, plan.outeq - 1, plan.timeline, seed)
    proposal = _proposal(patient, recorded, chosen, request.goal, levels, direction)
    studied = replace(fitted.studied, day=plan.timeline.day)
    names_a_row = Kind.SUSPECT_ROW in map(kind_of, posterior.warnings)
    too_much_drug = _too_much_drug_messages(
        patient, with_history[chosen.plan_number], chosen, request.goal, direction, is_in_doubt=bool(levels.stops)
    )
    own = [
        *levels.stops,
        *too_much_drug,
        *_reading_messages(fitted, recorded, chosen.trial),
        *completed(recorded, fitted.model, replaces_infusion(asked))[1],
        *([] if names_a_row else [*levels.slips, *stray_dose_warnings(recorded)]),
        *levels.notes,
        *posterior.warnings,
        *impossible_stops(patient, recorded),
        *patient_warnings(recorded, fitted.model),
        *studied.dose_warnings(plan.data),
        *guard_messages(proposal, studied),
        *_bare_auc_warnings(recorded, request),
        *unsteady,
        *fitted.numbering_notes("input"),
        *fitted.numbering_notes("outeq"),
        *chosen.messages,
    ]
    messages = fitted.warnings(own)

    posterior_table = pd.DataFrame(posterior.points, columns=fitted.model.names).assign(prob=weights)
    return Advice(
        plan=chosen.trial.plan,
        goal=request.goal,
        tables=_tables(chosen, request.goal, posterior_table, is_stopped=bool(at_level(Level.STOP, messages))),
        judged=chosen.judged,
        messages=messages,
        hold=chosen.hold,
        course=cache(partial(course_of, patient, chosen.trial)),
        basis=f"{posterior.source} {fitted.error_words}",
        recorded=plan.data.subjects[0],
        covariates=[covariate.name for covariate in fitted.model.used_covariates.values()],
        could_load=direction == Direction.RAISE and not effect.lags,
        labels=request.labels,
    )


def _posterior(fitted: Population, history: Data, seed: int) -> Posterior:
    try:
        return posterior_of(fitted, history, seed)
    except InputError:
        # A covariate in another unit can leave the model unsolvable. Its stop names the cause, and the solver cannot.
        stops = at_level(Level.STOP, history.notes)
        if stops:
            raise InputError(stops[0]) from None
        raise


def _proposal(
    patient: PatientModel, recorded: DosePlan, chosen: Chosen, goal: Goal, levels: LevelChecks, direction: Direction
) -> Proposal:
    own = own_doses(recorded)
    is_regimen = chosen.maintenance is not None or goal.one_amount or recorded.doses > 1
    last_amount = float(chosen.judged["dose"])
    return Proposal(
        plan=recorded,
        begins=chosen.trial.plan.start,
        largest=max(float(chosen.trial.amounts.max()), last_amount),
        repeated=last_amount if is_regimen else 0.0,
        judged=chosen.judged,
        own=own,
        levels=levels.to_population,
        aim_to_typical=aim_to_typical(patient, recorded, own, goal),
        recent_peak=recent_peak(patient, recorded, own) if direction == Direction.RAISE else None,
    )


def _too_much_drug_messages(
    patient: PatientModel,
    plan: DosePlan,
    chosen: Chosen,
    goal: Goal,
    direction: Direction,
    is_in_doubt: bool,
) -> list[str]:
    """What is to be said of too much drug, now or under the advice. `is_in_doubt` if the latest level does not fit."""
    messages = no_option_stops(chosen.judged, goal, direction) if goal.one_amount else []
    if chosen.hold is not None:
        hold = chosen.hold.message
        messages.append(reworded(hold, f"As the file stands: {hold}") if is_in_doubt else hold)
    is_said = is_in_doubt or any(level_of(message) != Level.NOTE for message in messages)
    if direction == Direction.RAISE and not is_said:
        messages += high_level_warnings(patient, plan, goal)
    return messages


def _reading_messages(fitted: Population, recorded: DosePlan, trial: DoseTrial) -> list[str]:
    """What was assumed of the patient's file, or is odd in it."""
    [patient] = recorded.data.subjects
    if not patient.doses and all(sample.value is None for sample in patient.observations):
        # A new patient has had no dose, which must not be taken for missing rows.
        patient = recorded.patient(np.ones(len(trial.amounts)))
    return fitted.bound_to(replace(recorded.data, subjects=(patient,))).notes


def _bare_auc_warnings(plan: DosePlan, request: DoseRequest) -> list[str]:
    """Guidelines give an AUC per day. One that was meant so, and is taken per 12 hours, doubles the dose."""
    if plan.measure != "auc" or request.plan.auc_per is not None or plan.auc_span == plan.timeline.day:
        return []
    span = plan.timeline.length(plan.auc_span)
    text = (
        f"The AUC is taken per {span}, and NOT per day. For a daily AUC give `measure='auc24'`. "
        f"If it is meant per {span}, say so with `auc_per={plan.auc_span:g}`."
    )
    return [Note(text, Kind.ADVICE)]


def _tables(chosen: Chosen, goal: Goal, posterior: pd.DataFrame, is_stopped: bool) -> dict[str, pd.DataFrame]:
    timeline = chosen.trial.plan.timeline

    def rounded(table: pd.DataFrame) -> list[float]:
        return [rounded_amount(amount, goal) for amount in table["dose"].tolist()]

    def as_ordered(table: pd.DataFrame) -> pd.DataFrame:
        moments = [timeline.moment(time) for time in table["time"]]
        dates = [None if moment is None else f"{moment:%Y-%m-%d %H:%M}" for moment in moments]
        is_held = chosen.hold is not None and chosen.hold.until is not None and table["time"].min() < chosen.hold.until
        return table.assign(rounded_dose=rounded(table), date=dates, advised=not (is_stopped or is_held))

    doses = as_ordered(chosen.doses)
    advised = chosen.options["chosen"] & doses["advised"].all()
    options = chosen.options.assign(rounded_dose=rounded(chosen.options), advised=advised)
    tables = {"doses": doses, "posterior": posterior, "options": options}
    if chosen.maintenance is not None:
        tables["maintenance"] = as_ordered(chosen.maintenance)
    return tables


def _given_a_steady_state(
    fitted: Population, plan: DosePlan, posterior: Posterior, threads: int
) -> tuple[Floats, list[str]]:
    """The posterior's weights without the points at which the patient's doses reach no steady state; and warnings."""
    weights = posterior.weights
    likely = np.flatnonzero(weights > _NEGLIGIBLE)
    lost = np.zeros(len(weights), bool)
    if any(dose.steady_state for dose in plan.data.subjects[0].doses):
        patient = PatientModel(fitted, posterior.points[likely], weights[likely], threads)
        [response] = patient.responses([DoseTrial.repeating(plan.first_dose_only(), 0.0)], with_peak=False)
        lost[likely] = np.isnan(response[0, 0])
    if not lost.any():
        return weights, []
    problem = "the patient's doses accumulate without limit, and reach no steady state"
    if lost[likely].all():
        raise InputError(located(f"in all of the population, {problem}. Write them out with ADDL n.", plan.data.source))
    note = (
        f"In {100 * weights[lost].sum():.3g}% of the population {problem}. The advice leaves that share out, and "
        "would be far too high for it. Measure a level."
    )
    return np.where(lost, 0, weights) / weights[~lost].sum(), [Note(note, Kind.NO_STEADY_STATE)]
