"""The tables and the warnings that describe a smooth population, once it has been estimated.

This is "Groups and shrinkage" in docs/smooth-population.md, and the warnings under "Where it is weak".

- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. The population is a
  mixture of normals of those, and each subject's posterior is a set of weighted draws of them.
- A *component* is one bell of the mixture. A *group* is a peak of its density, which several components may make.
- A *candidate* is the estimate with one number of components. The population is a weighted average of the candidates.
- A candidate's `score` is the sum of the subjects' log-likelihoods, each under a fit that left that subject out.
- `scale.points` turns transformed values into parameters. One beyond an edge of its range is *held* at that edge.
- The *effective sample size* is the number of draws of equal weight that a posterior's weighted draws are worth.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from npsa.inputs.smooth_request import SmoothRequest
from npsa.likelihood.predictions import observation_rows
from npsa.populations.candidates import CandidateMixture, weights_of
from npsa.populations.estimation import SmoothEstimate
from npsa.populations.normals import Normals
from npsa.populations.rounds import LEAST_EFFECTIVE
from npsa.populations.subjects import Subjects
from npsa.populations.uncertainty.intervals import uncertainty_record
from npsa.populations.within.choice import TermEstimate
from npsa.populations.within.design import unseen_term_warnings
from npsa.populations.within.search import sought
from npsa.results.error_unknowns import scales_by_output
from npsa.results.range_advice import MUCH_WEIGHT, NEARLY_ALL_WEIGHT, Edge, edge_warning, estimated_effect_warnings
from npsa.results.smooth import VARIATION_COLUMNS, EstimateInterval, Smooth
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note
from pkmodels.variation import cv_of

_DRAWS = 40_000  # The draws from the population on which its statistics rest.
_DRAWS_PER_GROUP = 4000  # The draws on which a group's medians rest.
_DEEP_VALLEY = 0.6  # Two peaks are two groups if the density between them falls below this share of the lower one's.
_STEPS_BETWEEN_PEAKS = 30  # The points on the line between two peaks at which the density is looked at.
_LEAST_GROUP_SHARE = 0.03  # A peak that holds less of the population is not listed as a group.
_FEW_SUBJECTS = 10  # With fewer subjects, the prior decides much of the between-subject variability.
_LARGE_STANDARD_ERROR = 0.3  # Of the logarithm of a typical value.


def described(estimate: SmoothEstimate, subjects: Subjects, request: SmoothRequest, day: float, seed: int) -> Smooth:
    """The record that a run keeps of its smooth population: the estimate itself, with its tables and its warnings.

    `request` is what was asked of it, and `day` is the length of one in the data's unit of time.
    """
    population = estimate.population
    model = estimate.model
    rng = np.random.default_rng(seed)
    transformed = population.draw_evenly(_DRAWS, rng)
    points = subjects.scale.points(transformed)
    scales = scales_by_output(model.error, model.error.unknowns)
    parameters = _parameter_table(model.names, points, _shrinkage(estimate, subjects))
    correlations = _correlation_table(model.names, points, population.has_correlations)
    uncertainty = None
    if estimate.uncertainty is not None:
        uncertainty = uncertainty_record(
            estimate.uncertainty, model, population, parameters, correlations, len(subjects)
        )
    return Smooth(
        shares=population.shares,
        means=population.means,
        covariances=population.covariances,
        gamma=scales.gamma,
        lambda_=scales.lambda_,
        fixed={effect.name: effect.start for effect in model.fixed_effects},
        request=request,
        sought=sought(subjects.model, subjects.data, day, request.for_study_of(len(subjects)).residual_error),
        day=day,
        error=model.error,
        variation=_variation_table(estimate.terms),
        visit_column=estimate.variation.visit_column,
        held_out_gain=estimate.held_out_gain,
        samples=_sample_table(estimate, subjects),
        log_likelihood=sum(posterior.log_likelihood for posterior in estimate.posteriors),
        monte_carlo_error=math.sqrt(sum(posterior.variance for posterior in estimate.posteriors)),
        parameters=parameters,
        correlations=correlations,
        uncertainty=uncertainty,
        groups=_group_table(population, subjects, rng),
        candidates=_candidate_table(estimate.candidates),
        subjects=_subject_table(estimate, subjects),
        warnings=[
            *unseen_term_warnings(subjects.data, model.variation, day),
            *_warnings(estimate, subjects, transformed),
        ],
    )


def _parameter_table(names: list[str], points: Floats, shrinkage: Floats) -> pd.DataFrame:
    """A row of statistics for each parameter. `points` are draws from the population, as draws x parameters."""
    table = pd.DataFrame({"parameter": names, "mean": points.mean(axis=0), "sd": points.std(axis=0)})
    table["cv"] = table["sd"] / table["mean"].abs()
    table[["median", "p05", "p95"]] = np.percentile(points, [50, 5, 95], axis=0).T
    table["shrinkage"] = shrinkage
    return table


def _variation_table(terms: list[TermEstimate]) -> pd.DataFrame:
    """A row for each term of variation within subjects. What was stated and not estimated has no interval."""
    rows = []
    for estimate in terms:
        term = estimate.term
        assert term.sd is not None
        row = {"parameter": term.quantity, "kind": term.kind, "cv": cv_of(term.sd), "sd": term.sd}
        if estimate.sd_interval is not None:
            row["low"], row["high"] = (cv_of(sd) for sd in estimate.sd_interval)
        if term.memory is not None:
            row["memory"] = term.memory
        if estimate.memory_interval is not None:
            row["memory_low"], row["memory_high"] = estimate.memory_interval
        rows.append(row)
    return pd.DataFrame(rows, columns=VARIATION_COLUMNS).astype(dict.fromkeys(VARIATION_COLUMNS[2:], float))


def _sample_table(estimate: SmoothEstimate, subjects: Subjects) -> pd.DataFrame:
    """A row for each measured sample, with its posterior mean prediction and its chance of being a blunder."""
    predictions = [posterior.weights @ np.nan_to_num(posterior.predictions) for posterior in estimate.posteriors]
    table = observation_rows(subjects.data)
    table["pred"] = np.concatenate(predictions)
    table["blunder_chance"] = np.concatenate(estimate.blunder_chances)
    return table[table["obs"].notna()].reset_index(drop=True)


def _correlation_table(names: list[str], points: Floats, has_correlations: bool) -> pd.DataFrame:
    """The correlations of the parameters between subjects, in their own units, after a column of their names."""
    correlations = np.corrcoef(points.T) if has_correlations else np.eye(len(names))
    table = pd.DataFrame(correlations, columns=names)
    table.insert(0, "parameter", names, allow_duplicates=True)
    return table


def _candidate_table(candidates: list[CandidateMixture]) -> pd.DataFrame:
    """For each candidate: its gain in left-out log-likelihood over one normal, and its weight in the population."""
    if not candidates:  # The fit was stopped while it still had one normal.
        return pd.DataFrame({"components": [1], "left_out_gain": [0.0], "weight": [1.0]})
    scores = np.array([candidate.score for candidate in candidates])
    return pd.DataFrame(
        {
            "components": [candidate.components for candidate in candidates],
            "left_out_gain": scores - scores[0],
            "weight": weights_of(candidates),
        }
    )


def _subject_table(estimate: SmoothEstimate, subjects: Subjects) -> pd.DataFrame:
    """Each subject's log-likelihood, with its Monte Carlo error and the effective sample size behind it.

    `left_out` is that log-likelihood under the population of the other subjects.
    """
    posteriors = estimate.posteriors
    return pd.DataFrame(
        {
            "id": [subject.id for subject in subjects.data.subjects],
            "log_likelihood": [posterior.log_likelihood for posterior in posteriors],
            "monte_carlo_error": [math.sqrt(posterior.variance) for posterior in posteriors],
            "effective_size": [posterior.effective for posterior in posteriors],
            "left_out": estimate.left_out,
        }
    )


def _posterior_moments(estimate: SmoothEstimate, subjects: Subjects) -> tuple[Floats, Floats]:
    """The means and the covariances of the subjects' posteriors, of transformed values held inside their ranges.

    They are subjects x parameters, and subjects x parameters x parameters.
    """
    means = []
    covariances = []
    for posterior in estimate.posteriors:
        inside = subjects.scale.inside(posterior.transformed)
        mean = posterior.weights @ inside
        deviations = inside - mean
        means.append(mean)
        covariances.append((deviations.T * posterior.weights) @ deviations)
    return np.array(means), np.array(covariances)


def _shrinkage(estimate: SmoothEstimate, subjects: Subjects) -> Floats:
    """The share of each parameter's variance that is left within the subjects' posteriors."""
    means, covariances = _posterior_moments(estimate, subjects)
    within_subjects = np.diag(covariances.mean(axis=0))
    between_subjects = np.var(means, axis=0)
    return within_subjects / (within_subjects + between_subjects)


def _poorly_determined(estimate: SmoothEstimate, subjects: Subjects) -> list[str]:
    """The parameters and the positive fixed effects whose typical value has a standard error of over 30%."""
    if estimate.uncertainty is None:
        return []
    plausible = estimate.uncertainty.plausible
    _, covariance = estimate.population.moments()
    standard_errors = [EstimateInterval.of(own).standard_error for own in subjects.scale.inside(plausible.medians).T]
    # A parameter that varies very much between subjects is described well enough by a rough typical value.
    is_poor = np.array(standard_errors) > np.maximum(_LARGE_STANDARD_ERROR, np.sqrt(np.diag(covariance)) / 2)
    names = [name for name, poor in zip(subjects.model.names, is_poor, strict=True) if poor]
    effects = zip(estimate.uncertainty.information.effects, plausible.effect_changes.std(axis=0), strict=True)
    return names + [effect.name for effect, error in effects if effect.lower >= 0 and error > _LARGE_STANDARD_ERROR]


def _group_table(population: Normals, subjects: Subjects, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each group that is large enough to list, the largest first: its number, its share and its medians."""
    labels = _group_of_each_component(population)
    groups = []
    for label in np.unique(labels):
        is_member = labels == label
        group = Normals(population.shares[is_member], population.means[is_member], population.covariances[is_member])
        points = subjects.scale.points(group.draw_evenly(_DRAWS_PER_GROUP, rng))
        share = group.shares.sum()
        if share >= _LEAST_GROUP_SHARE:
            groups.append([share, *np.median(points, axis=0)])
    groups.sort(reverse=True)
    rows = [[number, *share_and_medians] for number, share_and_medians in enumerate(groups, start=1)]
    return pd.DataFrame(rows, columns=["group", "share", *subjects.model.names])


class _Valley(NamedTuple):
    """The lowest density on the straight line between the peaks of two components, and the numbers of those."""

    density: float
    first: int
    second: int


def _group_of_each_component(population: Normals) -> Integers:
    """A label for each component, which is the same for those whose peaks no deep valley of the density divides.

    Peaks are joined across the highest valley first, and a valley is judged by its groups' highest peaks. So a small
    bump between two groups joins one of them, and does not make a bridge.
    """
    peaks = population.summits()
    heights = population.density(peaks)
    valleys = []
    for first, second in combinations(range(len(peaks)), 2):
        line = np.linspace(peaks[first], peaks[second], _STEPS_BETWEEN_PEAKS)
        valleys.append(_Valley(population.density(line).min(), first, second))

    labels = np.arange(len(peaks))
    for valley in sorted(valleys, reverse=True):
        in_first_group = labels == labels[valley.first]
        in_second_group = labels == labels[valley.second]
        lower_peak = min(heights[in_first_group].max(), heights[in_second_group].max())
        if valley.density > _DEEP_VALLEY * lower_peak:
            labels[in_second_group] = labels[valley.first]
    return labels


def _warnings(estimate: SmoothEstimate, subjects: Subjects, transformed: Floats) -> list[str]:
    """All that the reader of an analysis should know of this population. `transformed` are draws from it."""
    undetermined = _poorly_determined(estimate, subjects)
    warnings = _too_little_data_warnings(subjects, undetermined)
    if not estimate.settled:
        text = "The smooth population was still moving when its rounds ended, so the data may not determine it well."
        warnings.append(Note(text, Kind.NOT_CONVERGED))
    if estimate.search_failure is not None:
        text = (
            "The search for variation within subjects failed, so the smooth population has none, and its intervals "
            f"may be too narrow. To have some, state it with `variation`. The cause was: {estimate.search_failure}"
        )
        warnings.append(Note(text, Kind.SAMPLING))
    if estimate.uncertainty is None:
        text = (
            "The uncertainty of the estimates could not be worked out, so forecasts and doses have intervals that may "
            "be too narrow. Narrow the ranges, or hold a parameter at a known value."
        )
        warnings.append(Note(text, Kind.SAMPLING))
    warnings += _hard_to_sample_warnings(estimate, subjects)
    warnings += _edge_warnings(subjects, transformed, undetermined)
    warnings += estimated_effect_warnings(estimate.model.fixed_effects, subjects.model)
    return warnings


def _too_little_data_warnings(subjects: Subjects, undetermined: list[str]) -> list[str]:
    """A warning if there are few subjects, or else if their samples hardly determine some typical value."""
    if len(subjects) < _FEW_SUBJECTS:
        text = (
            f"The smooth population rests on only {len(subjects)} subject(s), so much of its between-subject "
            "variability comes from a prior belief in a CV of about 30%."
        )
        return [Note(text, Kind.SAMPLING)]
    if not undetermined:
        return []
    text = (
        f"The study's samples hardly determine the typical value of {listing(undetermined)}, which rests largely on "
        "its range. Levels like those sampled can still be forecast. Whatever else depends on it, such as an AUC or a "
        "peak when only troughs were sampled, has a wide interval. Hold it at a known value, or add samples."
    )
    return [Note(text, Kind.SAMPLING)]


def _hard_to_sample_warnings(estimate: SmoothEstimate, subjects: Subjects) -> list[str]:
    """A warning that names the subjects whose posteriors have a very small effective sample size, if there are any."""
    pairs = zip(subjects.data.subjects, estimate.posteriors, strict=True)
    ids = [subject.id for subject, posterior in pairs if posterior.effective < LEAST_EFFECTIVE / 2]
    if not ids:
        return []
    text = (
        f"The posterior of subject {listing(ids)} was hard to sample, so the smooth population's log-likelihood "
        "may be further off than its Monte Carlo error says."
    )
    return [Note(text, Kind.SAMPLING)]


def _edge_warnings(subjects: Subjects, transformed: Floats, undetermined: list[str]) -> list[str]:
    """A warning for each edge of a range that holds back a notable share of these draws.

    A parameter that the samples leave `undetermined` may come to lie by an edge for no reason, so more is asked of it.
    """
    below, above = subjects.scale.at_edges(transformed)
    warnings = []
    for column, parameter in enumerate(subjects.model.parameters):
        notable_share = NEARLY_ALL_WEIGHT if parameter.name in undetermined else MUCH_WEIGHT
        if below[:, column].mean() > notable_share:
            warnings.append(edge_warning(Edge(parameter.name, "lower", parameter.lower)))
        if above[:, column].mean() > notable_share:
            warnings.append(edge_warning(Edge(parameter.name, "upper", parameter.upper)))
    return warnings
