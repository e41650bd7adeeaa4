"""The tables and the warnings that describe a smooth population."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from npsa.populations.candidates import weights_of
from npsa.populations.estimation import LEAST_EFFECTIVE, SmoothEstimate
from npsa.populations.normals import Normals
from npsa.populations.subjects import Subjects
from npsa.results.error_unknowns import scales_by_output
from npsa.results.run import Run
from npsa.results.smooth import Smooth
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note

_DRAWS = 40_000
_VALLEY = 0.6  # two peaks are two groups if the density between them falls below this share of the lower one's
_LEAST_GROUP = 0.03
_FEW_SUBJECTS = 10
_LOOSE = 0.3  # the standard error of the logarithm of a typical value
_PILED_UP = 0.1  # the share at an edge of a range


def described(found: SmoothEstimate, subjects: Subjects, run: Run) -> Smooth:
    population, model, rng = found.population, subjects.model, np.random.default_rng(run.seed)
    transformed = population.draw_evenly(_DRAWS, rng)
    points = subjects.scale.points(transformed)
    table = pd.DataFrame({"parameter": model.names, "mean": points.mean(axis=0), "sd": points.std(axis=0)})
    table["cv"] = table["sd"] / table["mean"].abs()
    table[["median", "p05", "p95"]] = np.percentile(points, [50, 5, 95], axis=0).T
    table["shrinkage"] = _shrinkage(found, subjects)
    correlations = pd.DataFrame(np.atleast_2d(np.corrcoef(points.T)), columns=model.names)
    correlations.insert(0, "parameter", model.names, allow_duplicates=True)
    left_out = np.array([each.left_out.sum() for each in found.candidates])
    candidates = {
        "components": [each.components for each in found.candidates],
        "left_out_gain": left_out - left_out[0],
        "weight": weights_of(found.candidates),
    }
    by_subject = {
        "id": [subject.id for subject in subjects.data.subjects],
        "log_likelihood": [each.log_likelihood for each in found.posteriors],
        "monte_carlo_error": [math.sqrt(each.variance) for each in found.posteriors],
        "effective_size": [each.effective for each in found.posteriors],
    }
    scales = scales_by_output(model.error, found.error_unknowns)
    return Smooth(
        shares=population.shares,
        means=population.means,
        covariances=population.covariances,
        gamma=scales.gamma,
        lambda_=scales.lambda_,
        fixed={effect.name: float(value) for effect, value in zip(model.fixed_effects, found.beta, strict=False)},
        log_likelihood=sum(each.log_likelihood for each in found.posteriors),
        monte_carlo_error=math.sqrt(sum(each.variance for each in found.posteriors)),
        parameters=table,
        correlations=correlations,
        groups=_groups(population, subjects, rng),
        candidates=pd.DataFrame(candidates),
        subjects=pd.DataFrame(by_subject),
        warnings=list(_warnings(found, subjects, transformed, run)),
    )


def _posterior_moments(found: SmoothEstimate, subjects: Subjects) -> tuple[Floats, Floats]:
    """Each subject's mean and covariance, on the log scale."""
    means, covariances = [], []
    for posterior in found.posteriors:
        positions = subjects.scale.inside(posterior.transformed)
        means.append(posterior.weights @ positions)
        covariances.append(((positions - means[-1]).T * posterior.weights) @ (positions - means[-1]))
    return np.array(means), np.array(covariances)


def _shrinkage(found: SmoothEstimate, subjects: Subjects) -> Floats:
    """The share of each parameter's variance that is left within the subjects' posteriors."""
    means, covariances = _posterior_moments(found, subjects)
    within = np.diag(covariances.mean(axis=0))
    return within / (within + np.var(means, axis=0))


def _loosely_placed(found: SmoothEstimate, subjects: Subjects) -> list[str]:
    """The parameters whose centre the data leave in so much doubt that the population cannot show it all.

    The information about the centre is the sum of the subjects' squared scores. For a normal population those follow
    from the posterior means.
    """
    scale, count = subjects.scale, len(subjects)
    if count < 2 * len(scale.low):  # too few scores to span all directions
        return []
    means, covariances = _posterior_moments(found, subjects)
    between = np.atleast_2d(np.cov(means.T, bias=True))
    precision = np.linalg.inv(between + covariances.mean(axis=0))
    information = count * precision @ between @ precision + np.diag(12 / (scale.high - scale.low) ** 2)
    doubts = np.sqrt(np.diag(np.linalg.inv(information)))
    spreads = np.sqrt(np.diag(between + covariances.mean(axis=0)))
    is_loose = doubts > np.maximum(_LOOSE, spreads / 2)
    return [name for name, loose in zip(subjects.model.names, is_loose, strict=True) if loose]


def _groups(population: Normals, subjects: Subjects, rng: np.random.Generator) -> pd.DataFrame:
    """The share and the medians of each group, the largest first. Several components may make one group."""
    labels, found = _group_of_each_component(population), []
    for own in (labels == label for label in np.unique(labels)):
        part = Normals(population.shares[own], population.means[own], population.covariances[own])
        medians = np.median(subjects.scale.points(part.draw_evenly(_DRAWS // 10, rng)), axis=0)
        found.append([part.shares.sum(), *medians])
    kept = sorted((row for row in found if row[0] >= _LEAST_GROUP), reverse=True)
    rows = [[number, *row] for number, row in enumerate(kept, start=1)]
    return pd.DataFrame(rows, columns=["group", "share", *subjects.model.names])


def _group_of_each_component(population: Normals) -> Integers:
    """Summits are joined across the highest valley first, and a valley is judged by its groups' highest summits.

    So a small bump between two groups joins one of them, and does not make a bridge.
    """
    summits = population.summits()
    labels, heights = np.arange(len(summits)), population.density(summits)
    valleys = [
        (population.density(np.linspace(summits[first], summits[second], 30)).min(), first, second)
        for first, second in combinations(range(len(summits)), 2)
    ]
    for valley, *ends in sorted(valleys, reverse=True):
        first, second = (labels == labels[end] for end in ends)
        if valley > _VALLEY * min(heights[first].max(), heights[second].max()):
            labels[second] = labels[ends[0]]
    return labels


def _warnings(found: SmoothEstimate, subjects: Subjects, transformed: Floats, run: Run) -> Iterator[str]:
    count = len(subjects)
    if run.method == "evaluate":
        text = (
            f"The smooth population was estimated from this run's {count} subject(s). The given points were only "
            "its start."
        )
        yield Note(text, Kind.POINTS)
    if count < _FEW_SUBJECTS:
        text = (
            f"The smooth population rests on only {count} subject(s), so much of its spread comes from a prior "
            "belief in about 30%."
        )
        yield Note(text, Kind.SAMPLING)
    elif loose := _loosely_placed(found, subjects):
        text = (
            f"The study's samples hardly determine the typical value of {listing(loose)}. Levels like those sampled "
            "can still be forecast. Whatever else depends on it, such as an AUC or a peak when only troughs were "
            "sampled, may be far off, and changes with the seed and the ranges. Narrow those, or add other samples."
        )
        yield Note(text, Kind.SAMPLING)
    if not found.settled:
        text = "The smooth population was still moving when its rounds ended, so the data may not determine it well."
        yield Note(text, Kind.NOT_CONVERGED)
    pairs = zip(subjects.data.subjects, found.posteriors, strict=True)
    if hard := [subject.id for subject, posterior in pairs if posterior.effective < LEAST_EFFECTIVE / 2]:
        text = (
            f"The posterior of subject {listing(hard)} was hard to sample, so the smooth population's log-likelihood "
            "may be further off than its Monte Carlo error says."
        )
        yield Note(text, Kind.SAMPLING)
    for side, held in zip(("lower", "upper"), subjects.scale.at_edges(transformed), strict=True):
        shares = held.mean(axis=0)
        piled = [
            f"{name} ({share:.0%})"
            for name, share in zip(subjects.model.names, shares, strict=True)
            if share > _PILED_UP
        ]
        if piled:
            text = (
                f"Part of the smooth population is held at the {side} end of the range of {listing(piled)}. "
                "Unless that is a true limit, widen it: no patient can be followed beyond it."
            )
            yield Note(text, Kind.RANGE)
