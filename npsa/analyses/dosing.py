"""The future doses that best meet a goal in one patient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from npsa.analyses.choice import under
from npsa.analyses.curves import Course, Window, curves
from npsa.analyses.dose_amounts import best_amounts, beyond_the_data
from npsa.analyses.dose_goal import Goal
from npsa.analyses.dose_options import best_regimen
from npsa.analyses.dose_plan import DosePlan
from npsa.analyses.dose_response import Trial, responses
from npsa.analyses.dose_tables import ceiling_notes, doses_table, later_notes, options_table
from npsa.analyses.history import completed
from npsa.inputs.labels import Labels
from npsa.populations.fitted import Fitted
from npsa.populations.patient import posterior_of
from npsa.results.statistics import weighted_mean, weighted_quantile
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Subject

_NEGLIGIBLE = 1e-10
_FURTHER_DOSES = 20  # to see where a regimen leads if it is kept up


@dataclass(frozen=True)
class Advice:
    """`plan` is the chosen one, with the patient's whole history, and `recorded` is the patient as the file has them.

    - Calling `course` solves the curves "low", "mean" and "high".
    - `population` is a sentence that says which population was used.
    - `alarm` is empty, or else the first warning, which says that no option keeps the ceilings.
    - `covariates` names those that the model uses.
    """

    plan: DosePlan
    goal: Goal
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    course: Callable[[], Course]
    population: str
    alarm: str
    recorded: Subject
    covariates: list[str]
    labels: Labels


def advice(fitted: Fitted, asked: Sequence[DosePlan], goal: Goal, population: str | None, progress: bool) -> Advice:
    """`asked` has a plan for each interval that may be chosen."""
    fitted.output(asked[0].outeq)
    fitted.bound_to(asked[0].data)  # What the model cannot take is refused before any dose is added to it.
    plans, assumptions = zip(*(completed(plan, fitted.model) for plan in asked), strict=True)

    # The plans differ only after the last sample, so they share a posterior. All else rests on its points and weights.
    fitted = under(fitted, population, progress)
    posterior = posterior_of(fitted, plans[0].data)
    weights, unsteady = _given_a_steady_state(fitted, plans[0], posterior.points, posterior.weights)
    posterior_table = pd.DataFrame(posterior.points, columns=fitted.model.names).assign(prob=weights)
    likely = weights > _NEGLIGIBLE
    points, weights = posterior.points[likely], weights[likely] / weights[likely].sum()

    if goal.compares_regimens:
        choice = best_regimen(fitted, plans, goal, points, weights)
        number, limits = choice.plan_number, choice.warnings
        plan, amounts = plans[number], np.full(plans[number].doses, choice.amount)
        longer, _ = completed(replace(asked[number], doses=plan.doses + _FURTHER_DOSES), fitted.model)
        kept_up = Trial.repeating(longer, choice.amount)
        response, later = responses(fitted, [Trial(plan, amounts), kept_up], points)
        doses = doses_table(Trial(plan, amounts), response, goal, weights)
        options = options_table(choice.options, choice.chosen, goal, weights)
        limits += later_notes(doses, doses_table(kept_up, later, goal, weights), goal)
    else:
        number, plan = 0, plans[0]
        amounts, limits = best_amounts(fitted, plan, goal, points, weights)
        [response] = responses(fitted, [Trial(plan, amounts)], points)
        doses = doses_table(Trial(plan, amounts), response, goal, weights)
        options = options_table([(Trial(plan, amounts, plan.doses - 1), response[:, -1:])], 0, goal, weights)

    alarm, early = ceiling_notes(doses, goal)
    numbering = [*fitted.numbering_notes("input"), *fitted.numbering_notes("outeq")]
    own = [*assumptions[number], *posterior.warnings, *unsteady, *numbering, *early, *limits]
    warnings = fitted.warnings([*own, *beyond_the_data(fitted, plan, amounts)])
    return Advice(
        plan,
        goal,
        {"doses": doses, "posterior": posterior_table, "options": options},
        [alarm, *warnings] if alarm else warnings,
        cache(partial(_course, fitted, plan, amounts, points, weights)),
        posterior.source,
        alarm,
        asked[0].data.subjects[0],
        [covariate.name for covariate in fitted.model.used_covariates.values()],
        fitted.labels,
    )


def _course(fitted: Fitted, plan: DosePlan, amounts: Floats, points: Floats, weights: Floats) -> Course:
    patient, output = plan.patient(amounts), plan.outeq - 1
    window = Window.of(patient, len(patient.occasions) - 1, patient.occasions[-1].start, plan.horizon, 400)
    [profiles] = curves(fitted, plan.data, [window], output, [points])
    low, high = (weighted_quantile(profiles, weights, share) for share in (0.05, 0.95))
    return Course(window, output, {"low": low, "mean": weighted_mean(profiles, weights), "high": high})


def _given_a_steady_state(
    fitted: Fitted, plan: DosePlan, points: Floats, posterior: Floats
) -> tuple[Floats, list[str]]:
    """The posterior without the points at which the patient's doses reach no steady state; and warnings."""
    likely, lost = np.flatnonzero(posterior > _NEGLIGIBLE), np.zeros(len(posterior), bool)
    if any(dose.steady_state for dose in plan.data.subjects[0].doses):
        [response] = responses(fitted, [Trial(plan, np.zeros(plan.doses))], points[likely], with_peak=False)
        lost[likely] = np.isnan(response[0, 0])
    if not lost.any():
        return posterior, []
    problem = "the patient's doses accumulate without limit, and reach no steady state"
    if lost[likely].all():
        raise InputError(located(f"in all of the population, {problem}. Write them out with ADDL n.", plan.data.source))
    note = (
        f"In {100 * posterior[lost].sum():.3g}% of the population {problem}. The advice leaves that share out, and "
        "would be far too high for it. Measure a level."
    )
    return np.where(lost, 0, posterior) / posterior[~lost].sum(), [Note(note, Kind.NO_STEADY_STATE)]
