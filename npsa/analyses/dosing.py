"""The future doses that best meet a target in one patient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from npsa.analyses.curves import Course, Window, curves
from npsa.analyses.dose_plan import DosePlan, Goal, best_amounts
from npsa.analyses.history import completed
from npsa.populations.fitted import Fitted
from npsa.populations.patient import posterior_of
from npsa.results.statistics import weighted_mean, weighted_quantile, weighted_sd
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Note

_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Advice:
    """`plan` holds the patient's whole history. Calling `course` solves the curves "low", "mean" and "high"."""

    plan: DosePlan
    goal: Goal
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    course: Callable[[], Course]


def advice(fitted: Fitted, plan: DosePlan, goal: Goal) -> Advice:
    fitted.output(plan.outeq)
    fitted.bound_to(plan.data)  # What the model cannot take is refused before any dose is added to it.
    plan, warnings = completed(plan, fitted.model)
    posterior, doubts = posterior_of(fitted, plan.data)
    posterior, unsteady = _given_a_steady_state(fitted, plan, posterior)
    likely = posterior > _NEGLIGIBLE
    points, weights = fitted.points[likely], posterior[likely] / posterior[likely].sum()
    amounts, limits = best_amounts(fitted, plan, goal, points, weights)
    warnings += [*doubts, *unsteady, *fitted.numbering_notes("input"), *fitted.numbering_notes("outeq"), *limits]

    outcomes = plan.outcomes(fitted, amounts[None], points)[0].T
    table = pd.DataFrame({"time": plan.times, "dose": amounts, "duration": plan.duration, "until": plan.ends})
    table["mean"], table["sd"] = weighted_mean(outcomes, weights), weighted_sd(outcomes, weights)
    for name, share in (("p05", 0.05), ("median", 0.5), ("p95", 0.95)):
        table[name] = weighted_quantile(outcomes, weights, share)
    tables = {"doses": table, "posterior": fitted.result.theta.assign(prob=posterior)}
    return Advice(
        plan, goal, tables, fitted.warnings(warnings), partial(_course, fitted, plan, amounts, points, weights)
    )


def _course(fitted: Fitted, plan: DosePlan, amounts: Floats, points: Floats, weights: Floats) -> Course:
    patient, output = plan.patient(amounts), plan.outeq - 1
    window = Window.of(patient, len(patient.occasions) - 1, patient.occasions[-1].start, plan.horizon, 400)
    [profiles] = curves(fitted, plan.data, [window], output, [points])
    low, high = (weighted_quantile(profiles, weights, share) for share in (0.05, 0.95))
    return Course(window, output, {"low": low, "mean": weighted_mean(profiles, weights), "high": high})


def _given_a_steady_state(fitted: Fitted, plan: DosePlan, posterior: Floats) -> tuple[Floats, list[str]]:
    """The posterior without the points at which the patient's doses reach no steady state; and warnings."""
    likely, lost = np.flatnonzero(posterior > _NEGLIGIBLE), np.zeros(len(posterior), bool)
    if any(dose.steady_state for dose in plan.data.subjects[0].doses):
        lost[likely] = np.isnan(plan.outcomes(fitted, np.zeros((1, plan.doses)), fitted.points[likely])[0, 0])
    if not lost.any():
        return posterior, []
    problem = "the patient's doses accumulate without limit, and reach no steady state"
    if lost[likely].all():
        raise InputError(located(f"at every support point, {problem}. Write them out with ADDL n.", plan.data.source))
    note = (
        f"In {100 * posterior[lost].sum():.3g}% of the population {problem}. The advice leaves that share out, and "
        "would be far too high for it. Measure a level."
    )
    return np.where(lost, 0, posterior) / posterior[~lost].sum(), [Note(note, Kind.NO_STEADY_STATE)]
