"""Draws a subject's path near its posterior, given the subject's own parameters. It is a proposal, and so is weighed.

A *path* is a row with the deviation of each varying quantity in each period. It is a `factor` times standard normal
*innovations*. Only a few directions of the innovations, no more than there are samples, move the predictions much:
those are *informed*. A draw is made in three steps.

1. The other directions are drawn from their prior.
2. The model is solved with a first guess at the informed ones, which shows how far each level still is from its
   prediction. So most of what is not linear in the model is allowed for.
3. The informed directions are drawn from their posterior under a linear model of that rest.

Levels and predictions are compared on the *level scale* of `level_scale.py`. A *reading* of the samples says which of
them are taken loosely, as a blunder or a censored level may have to be. The proposal is a mixture over likely readings.
"""

import heapq
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npsa.likelihood.residual_error import ResidualError
from npsa.populations.normals import Normals
from npsa.populations.posterior_sampler import RowFunction
from npsa.populations.within.level_scale import LevelScale
from pkmodels.arrays import Floats, Integers

DIFFERENCE_STEP = 2e-3
"""The step in a transformed value or a deviation by which the predictions are differentiated."""

_INFLATION = 1.25  # The factor on the samples' variances, since a proposal that is too narrow does the most harm.
_LEAST_INFORMED = 0.15  # A direction counts as informed if one SD of it moves the levels by this many of their SDs.
_MOST_READINGS = 8
_UNLIKELY_READING = 5.0  # A reading is left out if its log chance is this far below the best one's.
# These shares of the draws take every sample with six times its variance, and ignore the samples altogether.
_DEFENSIVE_SHARES = (0.05, 0.01)
_DEFENSIVE_INFLATIONS = (6.0, 1e12)
# A Student error is stood for by a normal one, of which this share has this many times the variance.
_STUDENT_SHARE = 0.1
_STUDENT_INFLATION = 9.0
_IGNORED = 100.0  # A censored level that is taken loosely has this variance, on the level scale.


class Centre(NamedTuple):
    """The transformed values of a subject's parameters, and the path, about which the model is taken to be linear."""

    transformed: Floats
    path: Floats


class GuidedPaths(NamedTuple):
    """A path for each draw, with the logarithm of its prior density over the density that it was drawn with."""

    paths: Floats
    log_ratios: Floats


class _Looseness(NamedTuple):
    """For each sample: its variance, that when it is taken loosely, and the log odds that it must be taken so."""

    variances: Floats
    loose_variances: Floats
    log_odds: Floats


@dataclass(frozen=True)
class _Readings:
    """The linear model's posterior of the informed directions under each reading, which is the first axis.

    `gains` turn residuals into the posterior's mean. `whiteners` turn deviations from that mean into standard normal
    values, and `roots` do the opposite. All three multiply from the right.
    """

    precisions_of_samples: Floats
    gains: Floats
    whiteners: Floats
    roots: Floats
    log_determinants: Floats
    log_constants: Floats


class PathGuide:
    """The proposal of one subject's paths, for the samples that are measured in `error`.

    `solve` predicts the subject's observation rows from rows of transformed values that are followed by a path.
    """

    def __init__(
        self, factor: Floats, solve: RowFunction, error: ResidualError, population: Normals, centre: Centre
    ) -> None:
        self._factor = factor
        self._centre = centre
        self._known = np.flatnonzero(~np.isnan(error.samples["value"]))
        self._directions = np.empty((0, factor.shape[1]))
        if not len(self._known):
            return
        self._scale = LevelScale.of(error).only(self._known)
        self._levels = self._scale.of_levels(error.samples["value"][self._known])
        looseness = _looseness(error, self._known, self._scale)

        at_centre, slopes = self._linearised(solve)
        size = len(centre.transformed)
        self._parameter_slopes = slopes[:, :size]
        # This is what the linear model predicts at the centre's parameters, if nothing deviates.
        self._without_path = at_centre - slopes[:, size:] @ centre.path
        innovation_slopes = slopes[:, size:] @ factor
        in_sds = innovation_slopes / np.sqrt(looseness.variances)[:, None]
        _, strengths, directions = np.linalg.svd(in_sds, full_matrices=False)
        self._directions = directions[strengths > _LEAST_INFORMED]
        self._informed_slopes = innovation_slopes @ self._directions.T
        if not len(self._directions):
            return

        mean, covariance = population.moments()
        residuals = self._levels - self._without_path - self._parameter_slopes @ (mean - centre.transformed)
        of_predictions = self._parameter_slopes @ covariance @ self._parameter_slopes.T
        of_predictions += innovation_slopes @ innovation_slopes.T
        variances, log_priors = _likely_readings(residuals, of_predictions, looseness)
        self._readings = _readings(self._informed_slopes, variances, log_priors)

    def _linearised(self, solve: RowFunction) -> tuple[Floats, Floats]:
        """The known rows' predictions at the centre, and their slopes along each parameter and each deviation."""
        centre = np.concatenate(self._centre)
        rows = np.vstack([centre, centre + DIFFERENCE_STEP * np.eye(len(centre))])
        predictions = self._scale.of_levels(solve(rows)[:, self._known])
        slopes = (predictions[1:] - predictions[0]).T / DIFFERENCE_STEP
        # Where a solve fails there is no slope to go by, and the draws fall back on the prior.
        return np.nan_to_num(predictions[0]), np.nan_to_num(slopes)

    def draw(self, transformed: Floats, solve: RowFunction, rng: np.random.Generator) -> GuidedPaths:
        """A path for each row of transformed values."""
        count = len(transformed)
        innovations = rng.standard_normal((count, self._factor.shape[1]))
        if not len(self._directions):
            return GuidedPaths(innovations @ self._factor.T, np.zeros(count))

        # The innovations' own informed part is independent of the rest, so it can serve as the noise of step 3.
        noise = innovations @ self._directions.T
        path_of_informed = self._directions @ self._factor.T
        uninformed_paths = innovations @ self._factor.T - noise @ path_of_informed

        by_parameters = (transformed - self._centre.transformed) @ self._parameter_slopes.T
        linear_residuals = self._levels - self._without_path - by_parameters
        guess = np.clip(linear_residuals @ self._readings.gains[0], -4, 4)
        predictions = solve(np.hstack([transformed, uninformed_paths + guess @ path_of_informed]))
        on_the_scale = self._scale.of_levels(predictions[:, self._known])
        residuals = self._levels - on_the_scale + guess @ self._informed_slopes.T
        residuals = np.where(np.isnan(residuals), linear_residuals, residuals)

        informed, log_ratios = self._draw_informed(residuals, noise, rng)
        return GuidedPaths(uninformed_paths + informed @ path_of_informed, log_ratios)

    def _draw_informed(self, residuals: Floats, noise: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The informed directions that explain each row of residuals, and the log ratio of prior to proposal there."""
        readings = self._readings
        means = residuals @ readings.gains  # As readings x draws x directions.
        whitened_means = means @ readings.whiteners
        unexplained = readings.precisions_of_samples @ (residuals**2).T - _squared_lengths(whitened_means)
        log_chances = (readings.log_constants[:, None] - 0.5 * unexplained)[: -len(_DEFENSIVE_SHARES)]
        chances = np.exp(log_chances - log_chances.max(axis=0))
        chances *= (1 - sum(_DEFENSIVE_SHARES)) / chances.sum(axis=0)
        chances = np.vstack([chances, np.outer(_DEFENSIVE_SHARES, np.ones(len(residuals)))])

        lots = rng.random(len(residuals))
        chosen = (chances.cumsum(axis=0)[:-1] < lots).sum(axis=0)
        informed = (means + noise @ readings.roots)[chosen, np.arange(len(chosen))]

        distances = _squared_lengths(informed @ readings.whiteners - whitened_means)
        densities = chances * np.exp(readings.log_determinants[:, None] - 0.5 * distances)
        return informed, -0.5 * _squared_lengths(informed) - np.log(densities.sum(axis=0) + 1e-300)


def _squared_lengths(vectors: Floats) -> Floats:
    return np.einsum("...i,...i->...", vectors, vectors)


def _looseness(error: ResidualError, known: Integers, scale: LevelScale) -> _Looseness:
    """How closely the prediction of each known sample must meet its level."""
    samples = error.samples
    variances = _INFLATION * scale.variances(samples["value"][known], error.sd(samples["value"])[known])
    loose_variances = variances.copy()
    loose_shares = np.zeros(len(known))
    for family, is_of_family in error.by_family():
        own = is_of_family[known]
        if family.without_blunders.has_heavy_tails:
            loose_variances[own] *= _STUDENT_INFLATION
            loose_shares[own] = _STUDENT_SHARE
        elif family.blunder_share:
            loose_variances[own] += family.blunder_sd**2
            loose_shares[own] = family.blunder_share
    # The true level of a censored sample is either near its limit, or so far beyond that the sample says nothing.
    is_censored = samples["censoring"][known] != 0
    variances[is_censored] *= 4
    loose_variances[is_censored] = _IGNORED
    loose_shares[is_censored] = 0.97
    with np.errstate(divide="ignore"):
        return _Looseness(variances, loose_variances, np.log(loose_shares / (1 - loose_shares)))


def _likely_readings(residuals: Floats, of_predictions: Floats, looseness: _Looseness) -> tuple[Floats, Floats]:
    """The samples' variances under each likely reading, the likeliest first, and each reading's log prior chance.

    The `residuals` are those of the population's mean, and have the covariance `of_predictions` before any residual
    error. The search takes the best reading that it knows of, and tries that with each one sample taken the other way.
    """
    can_be_loose = np.flatnonzero(np.isfinite(looseness.log_odds))
    if not len(can_be_loose):
        return looseness.variances[None], np.zeros(1)

    def variances_under(reading: frozenset[int]) -> Floats:
        variances = looseness.variances.copy()
        variances[list(reading)] = looseness.loose_variances[list(reading)]
        return variances

    first = frozenset(np.flatnonzero(looseness.log_odds > 0).tolist())
    waiting = [(0.0, sorted(first))]  # Each reading that is yet to be tried, after minus its log chance.
    log_chances: dict[frozenset[int], float] = {}
    while waiting and len(log_chances) < 2 * _MOST_READINGS:
        cost, loose = heapq.heappop(waiting)
        reading = frozenset(loose)
        if reading in log_chances:
            continue
        if log_chances and -cost < max(log_chances.values()) - _UNLIKELY_READING:
            break
        log_chances[reading] = -cost

        variances = variances_under(reading)
        precision = np.linalg.inv(of_predictions + np.diag(variances))
        # These are each sample's residual and its variance, when it is forecast from all the others.
        left_out_variances = 1 / np.diag(precision)
        left_out_squares = (precision @ residuals * left_out_variances) ** 2
        is_loose = variances != looseness.variances
        if_turned = left_out_variances - variances + np.where(is_loose, looseness.variances, looseness.loose_variances)
        gains = 0.5 * left_out_squares * (1 / left_out_variances - 1 / if_turned)
        gains += 0.5 * np.log(left_out_variances / if_turned) + np.where(is_loose, -1, 1) * looseness.log_odds
        for sample in can_be_loose[np.argsort(-gains[can_be_loose])[:_MOST_READINGS]].tolist():
            heapq.heappush(waiting, (cost - gains[sample], sorted(reading ^ {sample})))

    least = max(log_chances.values()) - _UNLIKELY_READING
    ranked = sorted(log_chances, key=lambda reading: -log_chances[reading])[:_MOST_READINGS]
    likely = [reading for reading in ranked if log_chances[reading] >= least]
    log_priors = [math.fsum(looseness.log_odds[list(reading)]) for reading in likely]
    return np.array([variances_under(reading) for reading in likely]), np.array(log_priors)


def _readings(slopes: Floats, variances: Floats, log_priors: Floats) -> _Readings:
    """The posteriors under these readings and then under the defensive ones. `slopes` is samples x directions."""
    variances = np.vstack([variances, np.outer(_DEFENSIVE_INFLATIONS, variances[0])])
    weighted_slopes = slopes / variances[:, :, None]
    precisions = np.eye(slopes.shape[1]) + slopes.T @ weighted_slopes
    whiteners = np.linalg.cholesky(precisions).astype(float)
    roots = np.linalg.inv(whiteners)
    log_determinants = np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)
    log_priors = np.append(log_priors, np.zeros(len(_DEFENSIVE_INFLATIONS)))
    return _Readings(
        precisions_of_samples=1 / variances,
        gains=weighted_slopes @ roots.transpose(0, 2, 1) @ roots,
        whiteners=whiteners,
        roots=roots,
        log_determinants=log_determinants,
        log_constants=log_priors - log_determinants - 0.5 * np.log(variances).sum(axis=1),
    )
