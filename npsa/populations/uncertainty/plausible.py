"""Populations and fixed effects that are plausible together: draws from their joint posterior.

The Gibbs sampler's populations follow the exact likelihood, but at one beta and with the weak directions held. Each is
therefore moved and stretched by noise that supplies what it lacks. `information.py` defines the *location* and
the *variances*, and gives their covariances.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from npsa.populations.candidates import CandidateMixture, sampled_population, weights_of
from npsa.populations.normals import WIDTHS, Normals, systematic_resample
from npsa.populations.shapes import Shape
from npsa.populations.uncertainty.information import StudyInformation
from npsa.populations.weak_directions import WeakDirections
from npsa.results.smooth import AddedUncertainty
from npsa.results.statistics import Z_95
from pkmodels.arrays import Floats

_COUNT = 400
_LONGEST_STRAIGHT_AXIS = 0.15  # A standard error of transformed values, over which the model is taken to be linear.
_STRETCHES_OF_A_RIDGE = 8
# A mixture follows a skew only if the subjects show it clearly, and until then its median is nearly its mean. A median
# that assumes no shape has pi / 2 times the variance of a mean. Half of that excess is allowed for such a skew.
_VARIANCE_FROM_SKEW = (np.pi / 2 - 1) / 2
_BISECTIONS = 14
_LEAST_DEGREES_OF_FREEDOM = 4


@dataclass(frozen=True)
class PlausibleValues:
    """The first axis of the first three runs over the draws. All are of transformed values.

    `medians` and `covariances` are those of each population. `effect_changes` are the changes from the estimates of
    the fixed effects. `added` is the distribution of the noise in the location, which the estimated population does not
    include.
    """

    medians: Floats
    covariances: Floats
    effect_changes: Floats
    added: AddedUncertainty


def plausible_values(
    population: Normals,
    candidates: list[CandidateMixture],
    weak: WeakDirections,
    information: StudyInformation,
    shape: Shape,
    rng: np.random.Generator,
) -> PlausibleValues:
    """`population` is the estimate: the average of the `candidates`, moved by any step that followed them."""
    size = population.size
    sampled = _chosen_from(candidates, rng)
    means = np.array([each.moments()[0] for each in sampled])
    covariances = np.array([whole_covariance(each) for each in sampled])
    medians = np.array([_medians(each) for each in sampled])

    subject_count = len(candidates[0].left_out)
    location_noise, added = _location_noise(information, weak, subject_count, rng)
    shifts = population.moments()[0] - means.mean(axis=0) + location_noise[:, :size]

    root = np.linalg.cholesky(covariances.mean(axis=0))
    missing = _missing_covariance(information.variance_covariance, _entries_of(covariances, root))
    entry_count = size * (size + 1) // 2
    entry_noise = _balanced_noise(missing[:entry_count, :entry_count], rng)
    stretches = root @ _half_exponentials(entry_noise, size) @ np.linalg.inv(root)
    if shape is Shape.MIXTURE:
        shifts += _balanced_noise(_VARIANCE_FROM_SKEW * covariances.mean(axis=0) / subject_count, rng)
    return PlausibleValues(
        medians=medians + shifts,
        covariances=stretches @ covariances @ stretches.transpose(0, 2, 1),
        effect_changes=location_noise[:, size:],
        added=added,
    )


def whole_covariance(population: Normals) -> Floats:
    """The covariance of a mixture, with its tails."""
    _, without_tails = population.moments()
    excess_of_tails = population.shares @ WIDTHS**2 - population.weights
    return without_tails + np.tensordot(excess_of_tails, population.covariances, 1)


def _chosen_from(candidates: list[CandidateMixture], rng: np.random.Generator) -> list[Normals]:
    """Populations that were sampled for the candidates, from each in proportion to its weight."""
    candidate_numbers = systematic_resample(weights_of(candidates), _COUNT, rng)
    populations = []
    for candidate_number, index in zip(candidate_numbers, rng.permutation(_COUNT), strict=True):
        sampled = candidates[candidate_number].sampled
        populations.append(sampled_population(sampled, index % len(sampled.means)))
    return populations


def _medians(population: Normals) -> Floats:
    """The median of each transformed value. It lies between the components' means, and is found by bisection."""
    low = population.means.min(axis=0)
    high = population.means.max(axis=0)
    if len(population.means) == 1:
        return low
    sds = np.sqrt(np.diagonal(population.covariances, axis1=1, axis2=2))[:, None] * WIDTHS[:, None]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        shares_below = np.tensordot(population.shares, ndtr((middle - population.means[:, None]) / sds), 2)
        low = np.where(shares_below < 0.5, middle, low)
        high = np.where(shares_below < 0.5, high, middle)
    return (low + high) / 2


def _location_noise(
    information: StudyInformation, weak: WeakDirections, subject_count: int, rng: np.random.Generator
) -> tuple[Floats, AddedUncertainty]:
    """Plausible changes of what the Gibbs sampler held still, as draws x location, and their distribution.

    They are normal along each principal axis whose standard error is small. Along the others they follow the ridge.
    """
    covariance = _covariance_that_was_held(information.location_covariance, weak)
    variances, unit_axes = np.linalg.eigh(covariance)
    standard_errors = np.sqrt(variances.clip(0))
    axes = (unit_axes * standard_errors).T
    distances = _balanced_noise(np.eye(len(axes)), rng) * _student_factor(subject_count, len(information.effects))
    is_long = standard_errors > _LONGEST_STRAIGHT_AXIS
    noise = distances[:, ~is_long] @ axes[~is_long]
    if not is_long.any():
        return noise, AddedUncertainty(np.ones(1), np.zeros((1, len(axes))), covariance[None])

    finder = information.ridge_finder
    along_ridges = []
    for axis, own_distances in zip(axes[is_long], distances.T[is_long], strict=True):
        # This coordinate is independent of those along the other axes.
        coordinate = np.linalg.solve(information.location_covariance, axis)
        along_ridges.append(finder.ridge(axis, coordinate).at(own_distances))
    along_longest = along_ridges.pop()  # The axes are in rising order.
    along_others = sum(along_ridges, start=noise)
    added = _normals_along(along_longest[np.argsort(distances[:, -1])], along_others)
    return along_longest + along_others, added


def _normals_along(ridge: Floats, others: Floats) -> AddedUncertainty:
    """A normal for each stretch of some draws that are in order along a `ridge`, with independent `others` added."""

    def covariance_of(draws: Floats) -> Floats:
        deviations = draws - draws.mean(axis=0)
        return deviations.T @ deviations / len(draws)

    stretches = np.split(ridge, _STRETCHES_OF_A_RIDGE)
    return AddedUncertainty(
        weights=np.full(len(stretches), 1 / len(stretches)),
        means=np.array([stretch.mean(axis=0) for stretch in stretches]) + others.mean(axis=0),
        covariances=np.array([covariance_of(stretch) for stretch in stretches]) + covariance_of(others),
    )


def _covariance_that_was_held(covariance: Floats, weak: WeakDirections) -> Floats:
    """The part of the location's covariance that comes from the weak directions and the fixed effects.

    The rest of the mean follows those by regression, as a typical value follows a covariate's coefficient.
    """
    size = len(weak.mean)
    effect_count = len(covariance) - size
    held = np.zeros((weak.count + effect_count, len(covariance)))
    held[: weak.count, :size] = weak.coordinates
    held[weak.count :, size:] = np.eye(effect_count)
    with_held = covariance @ held.T
    return with_held @ np.linalg.solve(held @ with_held, with_held.T)


def _student_factor(subject_count: int, effect_count: int) -> float:
    """By how much an interval must be wider since the variances, too, were estimated from so few subjects."""
    return float(stdtrit(degrees_of_freedom(subject_count, effect_count), 0.975)) / Z_95


def degrees_of_freedom(subject_count: int, effect_count: int) -> int:
    return max(subject_count - effect_count - 1, _LEAST_DEGREES_OF_FREEDOM)


def _entries_of(covariances: Floats, root: Floats) -> Floats:
    """Each covariance as the entries of a change from the one that has this root, as draws x entries."""
    whitener = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(whitener @ covariances @ whitener.T)
    logarithms = (axes * np.log(ratios)[:, None]) @ axes.transpose(0, 2, 1)
    rows, columns = np.tril_indices(len(root))
    return logarithms[:, rows, columns] / np.where(rows == columns, 2, 1)


def _half_exponentials(entries: Floats, size: int) -> Floats:
    """For each row of entries, the matrix that stretches a whitened population as those entries say."""
    changes = np.zeros((len(entries), size, size))
    rows, columns = np.tril_indices(size)
    changes[:, rows, columns] = entries
    logarithms, axes = np.linalg.eigh(changes + changes.transpose(0, 2, 1))
    return (axes * np.exp(logarithms / 2)[:, None]) @ axes.transpose(0, 2, 1)


def _missing_covariance(wanted: Floats, sampled_entries: Floats) -> Floats:
    """What must be added to the variances' draws so that they vary as much as is `wanted`, in every direction.

    Where they vary more already, as a mixture's do, the Gibbs sampler knows better.
    """
    entry_count = sampled_entries.shape[1]
    present = np.zeros(wanted.shape)
    present[:entry_count, :entry_count] = np.cov(sampled_entries.T)
    root = np.linalg.cholesky(wanted)
    whitener = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(whitener @ present @ whitener.T)
    missing_root = root @ axes * np.sqrt((1 - shares).clip(0))
    return missing_root @ missing_root.T


def _balanced_noise(covariance: Floats, rng: np.random.Generator) -> Floats:
    """Normal draws in opposite pairs, whose own covariance is just this one if there are enough of them."""
    size = len(covariance)
    half = rng.standard_normal((_COUNT // 2, size))
    if size < len(half):
        half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    variances, axes = np.linalg.eigh(covariance)
    return rng.permutation(np.vstack([half, -half])) @ (axes * np.sqrt(variances.clip(0))).T
