"""One patient's dose advice from start to end: the posterior, the doses that best meet the aim, and every message.

The aim is a target value, a window (a therapeutic range) or both, for one measure: the trough, the level at a set time
after a dose, or an AUC. It may have ceilings, which are toxic limits on the trough or the peak. A plan is one patient's
data with the times and the route of the future doses, but not their amounts. The request has a plan for each interval
that may be chosen. A trial is a plan with amounts.

The whole history is the patient's data with the doses that its steady-state rows imply written out. A hold is the
advice to give no dose before its `until`, which is None if the drug does not wear off. A message is a stop, which
withholds the advice, a warning, or a note of an assumption. A proposal is the advice with the patient's own doses and
levels beside it, which the guards search for signs of a typing error or a wrong unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from npsa.analyses.exposure.curves import TimeCourse
from npsa.analyses.patient.both_readings import BothReadings, judge_levels
from npsa.analyses.patient.clearance_course import VaryingCourse, varying_courses
from npsa.analyses.patient.dose_aim import DoseAim
from npsa.analyses.patient.dose_choice import ChosenDoses
from npsa.analyses.patient.dose_course import course_of
from npsa.analyses.patient.dose_effect import Direction, effect_of_a_dose
from npsa.analyses.patient.dose_guards import guard_messages
from npsa.analyses.patient.dose_hold import Hold
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_request import DoseRequest, answered
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.analyses.patient.dose_rules import DoseRules
from npsa.analyses.patient.dose_tables import rounded_amount
from npsa.analyses.patient.excluded_levels import excluded_level_warnings
from npsa.analyses.patient.high_levels import high_level_warnings
from npsa.analyses.patient.history import replaces_infusion, whole_history, with_whole_history
from npsa.analyses.patient.level_checks import LevelChecks, level_checks
from npsa.analyses.patient.next_level import DAYS_TO_A_ROUTINE_LEVEL, LevelReason, NextLevel, next_level
from npsa.analyses.patient.outcome_messages import no_option_stops
from npsa.analyses.patient.patient_checks import impossible_stops, patient_warnings, stray_dose_warnings
from npsa.analyses.patient.proposal import proposal_of
from npsa.analyses.patient.variation_notes import variation_notes
from npsa.inputs.labels import Labels
from npsa.populations.choice import chosen_population
from npsa.populations.patient import Posterior, posterior_of
from npsa.populations.population import Population
from npsa.populations.within.paths import periods_for_advice
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Level, Note, at_level, kind_of, level_of, reworded
from pkmodels.subjects import Data, Subject

# A point of the posterior with no more weight than this is not solved.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, kw_only=True)
class Advice:
    """One patient's doses, with all that their summary and their page show.

    - `plan` is the chosen one, with the patient's whole history, and `recorded` is the patient as the file has them.
    - `aim` has the conditions to meet, and `rules` the limits on the amounts.
    - `tables` are "doses", "posterior" and "options", and "maintenance" if one dose is followed by a regimen.
      "levels" and "next_level" follow, then "readings" if there are `readings`, and "clearance" if anything varies.
    - `readings` are the two of a level that may be wrong or right, and `next_level` says when to measure again.
    - `varying` has the course of the clearance, or of what else varies within the patient.
    - `judged` is the row of figures of the dose that goes on, or else of the last.
    - `hold` says until when no dose is to be given, if the patient has too much of the drug.
    - Calling `course` solves the curves "low", "mean" and "high".
    - `basis` says which population and which residual error were used.
    - `covariates` names those that the model uses.
    - `could_load` says that a loading dose would bring a low level up to the aim, as far as is known.
    """

    plan: DosePlan
    aim: DoseAim
    rules: DoseRules
    tables: dict[str, pd.DataFrame]
    judged: pd.Series
    messages: list[str]
    hold: Hold | None
    course: Callable[[], TimeCourse]
    basis: str
    recorded: Subject
    covariates: list[str]
    could_load: bool
    readings: BothReadings | None
    next_level: NextLevel
    varying: list[VaryingCourse]
    labels: Labels

    @property
    def stops(self) -> list[str]:
        """The messages that withhold the advice."""
        return at_level(Level.STOP, self.messages)

    @property
    def is_at_steady_state(self) -> bool:
        """Whether the options are judged at steady state, and not at a horizon."""
        return bool(self.tables["options"]["steady_state"].all())


@dataclass(frozen=True, kw_only=True)
class _PatientEstimate:
    """What has been learnt of the patient, before any dose is chosen.

    - `history` is the patient's data with the doses that its steady states imply.
    - `posterior` rests on that, and was drawn with the `seed`.
    - `weights` are the posterior's, but 0 where the patient's own doses reach no steady state. `warnings` say so.
    - `patient` is the model at the points that have any weight to speak of.
    """

    history: Data
    seed: int
    posterior: Posterior
    weights: Floats
    warnings: list[str]
    patient: PatientModel


def advice(population: Population, request: DoseRequest) -> Advice:
    """Estimate the patient, choose the doses, and gather the stops, warnings and notes."""
    # `output` and `bound_to` are called for their errors: they refuse an output or a file that the model cannot take,
    # before any dose is added to the file.
    population.output(request.plan.outeq)
    asked = request.plans()
    population.with_sd_from(request.sd_from).bound_to(request.plan.data)
    plans = with_whole_history(asked, population.model)

    # This takes the smooth population or the support points, and may take a while to smooth them.
    random_parameter_count = len(population.model.parameters)
    population = chosen_population(population, request.population, request.progress.stage, request.threads)
    population = population.with_sd_from(request.sd_from)
    population = _for_this_patient(population, plans)
    # The plans differ only after the last sample, so they share a posterior.
    estimate = _estimate(population, plans[0], request)
    patient = estimate.patient

    effect = effect_of_a_dose(patient, plans[0])
    as_asked = request
    # Where a load would overshoot, the request that is answered is for a regimen alone.
    request, chosen = answered(patient, as_asked, effect.direction)
    whole_plan = plans[chosen.plan_number]

    checks = level_checks(population, estimate.history, whole_plan.outeq - 1, whole_plan.timeline, estimate.seed)
    levels = judge_levels(patient, plans[0], as_asked, chosen, effect.direction, checks.misfits, estimate.seed)
    checks = replace(checks, stops=[*checks.stops, *levels.stops], notes=[*levels.remarks, *checks.notes])
    of_excluded_levels = list(excluded_level_warnings(patient, whole_plan, request.aim, effect.direction))
    # The population adds its own messages to those of the advice.
    messages = population.warnings(
        _messages(estimate, request, whole_plan, chosen, effect.direction, checks, levels.readings, of_excluded_levels)
    )

    names = population.model.names
    posterior_table = pd.DataFrame(estimate.posterior.points[:, : len(names)], columns=names)
    # Fixed effects that are uncertain come after `prob`, for programs that take the columns by their positions.
    posterior_table.insert(random_parameter_count, "prob", estimate.weights)
    is_stopped = bool(at_level(Level.STOP, messages))
    due = next_level(patient, chosen, request.aim, effect.direction, whole_plan.start, is_stopped)
    if of_excluded_levels and not is_stopped:
        due = NextLevel(whole_plan.start, LevelReason.EXCLUDED)
    varying = varying_courses(patient, chosen.trial.plan, request.labels)

    basis = [estimate.posterior.source, population.variation_words, population.error_words]
    tables = _tables(chosen, request, posterior_table, is_stopped)
    tables["levels"] = levels.table
    tables["next_level"] = due.table(whole_plan.timeline)
    if levels.readings is not None:
        tables["readings"] = levels.readings.table
    if varying:
        tables["clearance"] = pd.concat([course.table for course in varying], ignore_index=True)
    return Advice(
        plan=chosen.trial.plan,
        aim=request.aim,
        rules=request.rules,
        tables=tables,
        judged=chosen.judged,
        messages=messages,
        hold=chosen.hold,
        course=cache(partial(course_of, patient, chosen.trial)),
        basis=" ".join(sentence for sentence in basis if sentence),
        recorded=request.plan.subject,
        covariates=[covariate.name for covariate in population.model.used_covariates.values()],
        could_load=effect.direction == Direction.RAISE and not effect.lags,
        readings=levels.readings,
        next_level=due,
        varying=varying,
        labels=request.labels,
    )


def _for_this_patient(population: Population, plans: list[DosePlan]) -> Population:
    """The population with the periods of the patient's history and future, if its parameters vary in time."""
    if not population.variation.terms:
        return population
    plan = plans[0]
    routine_level = plan.start + DAYS_TO_A_ROUTINE_LEVEL * plan.timeline.day
    horizon = max(routine_level, *(each.horizon for each in plans))
    periods = periods_for_advice(plan.subject, population.variation, plan.start, horizon, plan.timeline.day)
    return replace(population, periods=periods)


def _estimate(population: Population, plan: DosePlan, request: DoseRequest) -> _PatientEstimate:
    """Learn the patient's posterior from the plan's data, which are the whole history."""
    seed = population.origin.seed if request.seed is None else request.seed
    posterior = _posterior(population, plan.data, seed)
    weights, warnings = _weights_given_a_steady_state(population, plan, posterior, request.threads)
    is_likely = weights > _NEGLIGIBLE
    likely_weights = weights[is_likely] / weights[is_likely].sum()
    patient = PatientModel(population, posterior.points[is_likely], likely_weights, request.threads)
    return _PatientEstimate(
        history=plan.data, seed=seed, posterior=posterior, weights=weights, warnings=warnings, patient=patient
    )


def _posterior(population: Population, history: Data, seed: int) -> Posterior:
    """The patient's posterior. If it cannot be found and the file has drawn a stop, that stop is the error."""
    try:
        return posterior_of(population, history, seed)
    except InputError:
        # A covariate in another unit can leave the model unsolvable. Its stop names the cause, and the solver cannot.
        stops = at_level(Level.STOP, history.notes)
        if stops:
            raise InputError(stops[0]) from None
        raise


def _weights_given_a_steady_state(
    population: Population, plan: DosePlan, posterior: Posterior, threads: int
) -> tuple[Floats, list[str]]:
    """The posterior's weights without the points at which the patient's doses reach no steady state; and warnings.

    Those are the file's own doses at steady state. The remaining weights sum to 1. It raises InputError if no likely
    point remains.
    """
    weights = posterior.weights
    if not any(dose.steady_state for dose in plan.subject.doses):
        return weights, []
    likely = np.flatnonzero(weights > _NEGLIGIBLE)
    patient = PatientModel(population, posterior.points[likely], weights[likely], threads)
    undosed = patient.response(DoseTrial.repeating(plan.first_dose_only(), 0.0), with_peak=False)
    accumulates = np.zeros(len(weights), bool)
    # The prediction is NaN at a point where the history reaches no steady state.
    accumulates[likely] = np.isnan(undosed.measure[0])
    if not accumulates.any():
        return weights, []

    problem = "the patient's doses accumulate without limit, and reach no steady state"
    if accumulates[likely].all():
        raise InputError(located(f"in all of the population, {problem}. Write them out with ADDL n.", plan.data.source))
    text = (
        f"In {100 * weights[accumulates].sum():.3g}% of the population {problem}. The advice leaves that share out, "
        "and would be far too high for it. Measure a level."
    )
    remaining_weights = np.where(accumulates, 0, weights) / weights[~accumulates].sum()
    return remaining_weights, [Note(text, Kind.NO_STEADY_STATE)]


def _messages(
    estimate: _PatientEstimate,
    request: DoseRequest,
    whole_plan: DosePlan,
    chosen: ChosenDoses,
    direction: Direction,
    levels: LevelChecks,
    readings: BothReadings | None,
    of_excluded_levels: list[str],
) -> list[str]:
    """Every stop, warning and note about the patient and the chosen doses, in the order in which they are shown.

    `whole_plan` has the chosen interval, and the patient's whole history.
    """
    patient = estimate.patient
    population = patient.population
    asked = request.plans()
    # Most checks are of the file, so they must not see the doses that were added to it.
    recorded = replace(asked[chosen.plan_number], doses=chosen.trial.plan.doses)
    proposal = proposal_of(patient, recorded, chosen, request.aim, levels.to_population, direction)
    studied = replace(population.studied, day=recorded.timeline.day)

    # If the posterior has named a mistyped row, other guesses at one would only confuse.
    mistyped_rows = []
    if not any(kind_of(warning) == Kind.SUSPECT_ROW for warning in estimate.posterior.warnings):
        mistyped_rows = [*levels.slips, *stray_dose_warnings(recorded)]

    return [
        *levels.stops,
        *_too_much_drug_messages(patient, whole_plan, chosen, request, direction, bool(levels.stops), readings),
        *of_excluded_levels,
        *_reading_messages(population, recorded),
        *whole_history(recorded, population.model, replaces_infusion(asked)).messages,
        *mistyped_rows,
        *levels.notes,
        *estimate.posterior.warnings,
        *impossible_stops(patient, recorded),
        *patient_warnings(recorded, population.model),
        *studied.dose_warnings(recorded.data),
        *guard_messages(proposal, studied),
        *estimate.warnings,
        *population.numbering_notes("input"),
        *population.numbering_notes("outeq"),
        *chosen.messages,
        *variation_notes(population.variation, recorded, chosen.goes_on),
    ]


def _too_much_drug_messages(
    patient: PatientModel,
    plan: DosePlan,
    chosen: ChosenDoses,
    request: DoseRequest,
    direction: Direction,
    has_misfit_level: bool,
    readings: BothReadings | None,
) -> list[str]:
    """What is to be said of too much drug, at present or under the advice.

    `has_misfit_level` says that the latest level does not fit the model, and has drawn a stop of its own. The
    `readings` are of that level.

    The messages are a stop if no allowed regimen comes near the aim, and that of the hold. If nothing so far is more
    than a note, and doses raise the output, a latest level that was measured too high is warned of.
    """
    messages = []
    if request.rules.one_amount:
        messages += no_option_stops(chosen.judged, request.aim, direction)
    hold = chosen.hold
    if hold is not None and not has_misfit_level:
        messages.append(hold.message)
    elif hold is not None:
        # A hold reads as an order, so one that would be too short if the level is right is left to the readings.
        has_heavy_tails = patient.population.error_family(plan.outeq - 1).has_heavy_tails
        is_outlasted = readings is not None and hold.until is not None and readings.holds_beyond(hold.until)
        if not (has_heavy_tails or is_outlasted):
            messages.append(reworded(hold.message, f"As the file stands: {hold.message}"))

    is_warned_of = has_misfit_level or any(level_of(message) != Level.NOTE for message in messages)
    if direction == Direction.RAISE and not is_warned_of:
        messages += high_level_warnings(patient, plan, request.aim)
    return messages


def _reading_messages(population: Population, recorded: DosePlan) -> list[str]:
    """What was assumed of the patient's file, or is odd in it.

    These are the notes that come of joining the model to the file. `recorded` has the patient as the file does.
    """
    subject = recorded.subject
    is_new_patient = not subject.doses and all(sample.value is None for sample in subject.observations)
    if is_new_patient:
        # A new patient has had no dose, which must not be taken for missing rows.
        subject = recorded.dosed_with(np.ones(recorded.doses))
    return population.bound_to(replace(recorded.data, subjects=(subject,))).notes


def _tables(
    chosen: ChosenDoses, request: DoseRequest, posterior: pd.DataFrame, is_stopped: bool
) -> dict[str, pd.DataFrame]:
    """The tables that the user gets, with the rounded amounts, the dates, and whether each row is advised."""
    timeline = chosen.trial.plan.timeline
    held_until = None if chosen.hold is None else chosen.hold.until

    def rounded_amounts(table: pd.DataFrame) -> list[float]:
        has_ceiling = bool(request.aim.ceilings)
        return [rounded_amount(amount, request.rules, has_ceiling) for amount in table["dose"].tolist()]

    def as_an_order(table: pd.DataFrame) -> pd.DataFrame:
        """The table with `rounded_dose`, `date` and `advised`. No row is advised after a stop, or if any is held."""
        dates = [timeline.date(time) for time in table["time"]]
        is_held = held_until is not None and table["time"].min() < held_until
        return table.assign(rounded_dose=rounded_amounts(table), date=dates, advised=not (is_stopped or is_held))

    doses = as_an_order(chosen.doses)
    is_advised = chosen.options["chosen"] & doses["advised"].all()
    options = chosen.options.assign(rounded_dose=rounded_amounts(chosen.options), advised=is_advised)
    tables = {"doses": doses, "posterior": posterior, "options": options}
    if chosen.maintenance is not None:
        tables["maintenance"] = as_an_order(chosen.maintenance)
    return tables
