"""What follows a fit of the smooth population alone: the run's tables, its warnings, and the check by CVODE.

Such a run has the files of any other. Draws take the place of the support points: `theta` has draws from the
population, and `posterior` has draws from each subject's own posterior.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from npsa.engine.problems import PKProblem
from npsa.engine.smooth_search import SmoothOutcome
from npsa.fitters.method import CUT_SHORT, StopReason
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import for_each_subject, observation_rows, with_fixed_effects
from npsa.populations.description import described
from npsa.populations.distributions import draw_parameters
from npsa.populations.estimation import SmoothEstimate
from npsa.populations.normals import systematic_resample
from npsa.results import tables
from npsa.results.fit_warnings import solver_warnings
from npsa.results.missed_levels import missed_subject_warnings, undosed_level_warnings
from npsa.results.mistyped_rows import ReferencePoints, explained_subjects, floors, log_misses, suspect_rows
from npsa.results.smooth import Smooth
from npsa.results.smooth_misfit import misfit_warnings
from npsa.results.statistics import weighted_mean, weighted_median
from pkmodels.arrays import Floats
from pkmodels.matching import unused_parameters
from pkmodels.notes import Kind, Note

_POPULATION_DRAWS = 256
_POSTERIOR_DRAWS = 100
_DRAWS_CHECKED = 2  # CVODE solves this many of each subject's draws again.
_MOST_DISAGREEMENT = 0.1  # This is below the Monte Carlo error of any but the smallest study's log-likelihood.
_NOTABLE_SHARE_FAILED = 0.01  # Some draws are made far out in the tails on purpose, and may well fail.

_STOPPED = (
    "The fit was stopped early. Its population is one rough normal, with no choice of residual error or of variation "
    "within subjects: draw no conclusion from it."
)
_STOPPED_IN_LAST_STEP = "All that is left of the fit is one step, which begins afresh. Resume with a longer `max_time`."


@dataclass(frozen=True)
class SmoothResult:
    """The `record` of the population, and the `fields` of a `Run` that follow from it, by name."""

    record: Smooth
    fields: dict[str, Any]


def smooth_result(problem: PKProblem, outcome: SmoothOutcome, seed: int, threads: int, day: float) -> SmoothResult:
    estimate = outcome.estimate
    scale = outcome.subjects.scale
    names = problem.model.names
    record = described(estimate, outcome.subjects, outcome.request, day, seed)
    accuracy = Accuracy(problem.data, estimate.model, problem.settings["solver"])
    likelihood = PKLikelihood([accuracy.for_search()])

    rng = np.random.default_rng(seed)
    points = draw_parameters(estimate.population, scale, _POPULATION_DRAWS, rng)
    points_by_subject = []
    for posterior in estimate.posteriors:
        chosen = rng.permutation(systematic_resample(posterior.weights, _POSTERIOR_DRAWS, rng))
        points_by_subject.append(scale.points(posterior.transformed[chosen]))

    rows = with_fixed_effects(estimate.model, points)
    predictions: dict[int, Floats] = {}
    for_each_subject([accuracy.for_search() for _ in range(threads)], rows, predictions.__setitem__)
    pred = _pred_table(problem, estimate, predictions)

    reason = outcome.reason
    was_stopped = reason in CUT_SHORT
    disagreement = None
    if not accuracy.exact and not was_stopped:
        disagreement = _disagreement_with_cvode(accuracy, likelihood, points_by_subject, threads)
    disagrees = disagreement is not None and disagreement > _MOST_DISAGREEMENT
    if disagrees and reason == StopReason.CONVERGED:
        reason = StopReason.SOLVER_DISAGREEMENT

    evaluations, failures = outcome.solve_counts.tolist()
    notable_failures = failures if failures > _NOTABLE_SHARE_FAILED * evaluations else 0
    warnings = [
        *problem.notes,
        *solver_warnings(likelihood, evaluations, notable_failures, disagreement if disagrees else None),
        *unused_parameters(problem.model),
    ]
    if was_stopped:
        record = replace(record, sought=[], warnings=[Note(_STOPPED, Kind.NOT_CONVERGED)])
        if reason == StopReason.MAX_TIME and outcome.was_in_last_step:
            warnings.append(Note(_STOPPED_IN_LAST_STEP, Kind.NOT_CONVERGED))
    else:
        warnings += _warnings_of_the_levels(accuracy, likelihood, rows, predictions, pred)
    warnings += [*record.warnings, *misfit_warnings(record)]

    unknown_count = _count_of_unknowns(record, estimate)
    fields = {
        "log_likelihood": record.log_likelihood,
        "d_bound": math.inf,
        "converged": reason == StopReason.CONVERGED,
        "stop_reason": reason.value,
        "gamma": record.gamma,
        "lambda_": record.lambda_,
        "fixed": record.fixed,
        "aic": -2 * record.log_likelihood + 2 * unknown_count,
        "bic": -2 * record.log_likelihood + math.log(len(likelihood)) * unknown_count,
        "seconds": outcome.cycles[-1].seconds,
        "model_evaluations": evaluations,
        "failed_evaluations": failures,
        "cvode_handovers": 0,
        "solver_disagreement": disagreement,
        "warnings": warnings,
        "theta": pd.DataFrame(points, columns=names).assign(prob=1 / len(points)),
        "posterior": _posterior_table(points_by_subject, names, likelihood.subjects),
        "pred": pred,
        "cycles": tables.cycles_table(outcome.cycles, names, lambda _: {}, reason),
        "covs": tables.covs_table(problem.data, problem.model),
        "agreement": tables.agreement_table(pred, likelihood, likelihood.beta_start),
        "_trace": [{"seconds": cycle.seconds, "d_bound": None} for cycle in outcome.cycles],
        "_literal_covariates": problem.data.literal_covariates,
    }
    return SmoothResult(record, fields)


def _posterior_table(points_by_subject: list[Floats], names: list[str], ids: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(np.vstack(points_by_subject), columns=names)
    table.insert(0, "id", np.repeat(ids, _POSTERIOR_DRAWS).tolist())
    table.insert(1, "point", np.tile(np.arange(_POSTERIOR_DRAWS), len(ids)))
    return table.assign(prob=1 / _POSTERIOR_DRAWS)


def _pred_table(problem: PKProblem, estimate: SmoothEstimate, predictions: dict[int, Floats]) -> pd.DataFrame:
    """The mean and the median prediction of each observation row, in the population and in the subject's posterior.

    `predictions` has those of the population's draws, by subject. A draw that could not be solved is left out.
    """
    parts = []
    for number, posterior in enumerate(estimate.posteriors):
        of_population = predictions[number]
        weights = np.where(np.isfinite(of_population).all(axis=1), 1.0, 0.0)
        if not weights.any():
            weights += 1  # The predictions are then left empty.
        columns = [
            weighted_mean(of_population, weights),
            weighted_median(of_population, weights),
            weighted_mean(posterior.predictions, posterior.weights),
            weighted_median(posterior.predictions, posterior.weights),
        ]
        parts.append(np.column_stack(columns))
    table = observation_rows(problem.data)
    table[tables.PRED_COLUMNS[-4:]] = np.vstack(parts)
    return table


def _disagreement_with_cvode(
    accuracy: Accuracy, likelihood: PKLikelihood, points_by_subject: list[Floats], threads: int
) -> float:
    """By how much the log-likelihood would move, in all or for one subject, if CVODE had solved the draws."""
    accurate = PKLikelihood([accuracy.for_result() for _ in range(threads)])
    numbers = np.repeat(np.arange(len(points_by_subject)), _DRAWS_CHECKED)
    points = np.vstack([own[:_DRAWS_CHECKED] for own in points_by_subject])
    beta = likelihood.beta_start
    with np.errstate(invalid="ignore"):
        changes = accurate.pairs(numbers, points, beta) - likelihood.pairs(numbers, points, beta)
    # A draw that is impossible under both solvers shows no disagreement.
    by_subject = np.where(np.isnan(changes), 0, changes).reshape(-1, _DRAWS_CHECKED).mean(axis=1)
    return max(abs(float(by_subject.sum())), float(np.abs(by_subject).max()))


def _warnings_of_the_levels(
    accuracy: Accuracy, likelihood: PKLikelihood, rows: Floats, predictions: dict[int, Floats], pred: pd.DataFrame
) -> list[str]:
    """Set each subject against its own curve and the population's draws, the `rows` with these `predictions`."""
    data = accuracy.system.data
    observed = pred["obs"].where(pred["cens"] == "none").to_numpy()
    own = pred["post_mean"].to_numpy()
    noise = likelihood.residual_error(likelihood.beta_start).sd_at_zero()
    floor = floors(data, noise, data)
    misses = log_misses(observed, own, floor)
    ends = np.cumsum(accuracy.system.samples)[:-1]
    weights = np.ones((len(data.subjects), len(rows)))
    explained = explained_subjects(np.split(misses, ends), len(likelihood.theta))
    reference = ReferencePoints(rows, weights, predictions, np.split(floor, ends), explained)
    return [
        *undosed_level_warnings(data, observed, own, noise),
        *suspect_rows(accuracy, reference, misses),
        *missed_subject_warnings(data, observed, own, noise),
    ]


def _count_of_unknowns(record: Smooth, estimate: SmoothEstimate) -> int:
    """The numbers that were estimated, for the AIC and the BIC. A mixture counts as its likeliest candidate."""
    size = estimate.population.size
    components = int(record.candidates["components"].to_numpy()[record.candidates["weight"].argmax()])
    of_covariance = size * (size + 1) // 2 if estimate.population.has_correlations else size
    of_population = components * (size + 1) - 1 + of_covariance
    of_variation = int(record.variation[["low", "memory_low"]].count().sum())
    return of_population + len(record.fixed) + len(estimate.model.error.unknowns) + of_variation
