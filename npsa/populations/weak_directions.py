"""The directions in which a study hardly determines the population's mean, and where the mean lies along them.

Troughs alone, for instance, say little of clearance and volume rising together. Along such a *weak direction* the Gibbs
sampler would follow the Monte Carlo noise of its pools, and the typical values would change with the seed. So it holds
the mean still there, and the mean takes a step of generalised least squares instead. That step weighs what the
study's design can tell against the prior that the ranges imply.

The model is made linear for this, as `within/linearisation.py` describes. Vectors are *whitened*: they are in the
coordinates of the root of the population's covariance, in which the population is standard normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.likelihood.residual_error import ResidualError
from npsa.populations.normals import Normals
from npsa.populations.posterior_sampler import WeightedDraws
from npsa.populations.subjects import Subjects
from npsa.populations.within.linearisation import LinearStudy
from npsa.populations.within.paths import periods_for_posterior
from npsa.populations.within.sites import sds_at
from pkmodels.arrays import Floats
from pkmodels.model import Model
from pkmodels.variation import NO_VARIATION

# A direction is weak if a subject's samples remove, on average, less than this share of the population's variance.
_WEAK_SHARE = 0.15
_LONGEST_STEP = 0.7  # In transformed values.
_LARGEST_RESIDUAL = 3.0  # A blunder counts as no more than this many SDs.
_NEGLIGIBLE_WEIGHT = 1e-6


@dataclass(frozen=True)
class WeakDirections:
    """The weak directions about a population's `mean`, of which there may be none.

    `axes` is parameters x directions. `coordinates` is directions x parameters, and measures a change along each.
    """

    mean: Floats
    axes: Floats
    coordinates: Floats

    @property
    def count(self) -> int:
        return len(self.coordinates)

    def part_of(self, changes: Floats) -> Floats:
        """The part of each change of the mean that lies along the weak directions. The last axis has the parameters."""
        return changes @ self.coordinates.T @ self.axes.T


class WeakDirectionFinder:
    """Finds the weak directions of some subjects that have no variation, and the steps along them."""

    def __init__(self, subjects: Subjects) -> None:
        self._subjects = subjects
        periods = [periods_for_posterior(subject, NO_VARIATION) for subject in subjects.data.subjects]
        self._study = LinearStudy(subjects.accuracy, quantities=(), periods=periods, threads=subjects.threads)

    def directions(self, model: Model, population: Normals, subject_means: Floats) -> WeakDirections:
        """Each subject is made linear about its own posterior mean, so that no information is overlooked."""
        mean, covariance = population.moments()
        root = np.linalg.cholesky(covariance)
        shares = np.zeros(covariance.shape)
        for slopes in self._weighted_slopes(model, subject_means):
            shares += _shares_of_variance(slopes @ root).sum(axis=0)
        mean_shares, axes = np.linalg.eigh(shares / len(subject_means))
        weak_axes = axes[:, mean_shares < _WEAK_SHARE]
        return WeakDirections(mean, root @ weak_axes, weak_axes.T @ np.linalg.inv(root))

    def step(
        self, weak: WeakDirections, model: Model, population: Normals, posteriors: Sequence[WeightedDraws]
    ) -> Floats:
        """The change of the mean along the weak directions. `posteriors` are under a population about `weak.mean`.

        A subject's deviation from the mean and its residuals both average 0 over its posterior and all that it might
        have shown. Here every subject is made linear about the mean, so their weights do not depend on the levels, and
        the step has no bias. In a linear model the Monte Carlo errors of the two cancel.
        """
        _, covariance = population.moments()
        root = np.linalg.cholesky(covariance)
        size = len(root)
        subject_means = np.array([posterior.weights @ posterior.transformed for posterior in posteriors])
        deviations = np.linalg.solve(root, (subject_means - weak.mean).T).T
        residuals = self._mean_residuals(model, posteriors)

        scale = self._subjects.scale
        information = root.T @ np.diag(scale.expected_sds**-2) @ root
        score = root.T @ ((scale.expected_means - weak.mean) / scale.expected_sds**2)
        at_the_mean = np.tile(weak.mean, (len(posteriors), 1))
        for batch, slopes in zip(self._study.batches, self._weighted_slopes(model, at_the_mean), strict=True):
            whitened = slopes @ root
            shares = _shares_of_variance(whitened)
            pulls = np.einsum("snp,sn->sp", whitened, batch.gathered(residuals))
            score += np.einsum("spq,sq->p", shares, deviations[batch.subjects])
            score += np.einsum("spq,sq->p", np.eye(size) - shares, pulls)
            information += shares.sum(axis=0)

        step = weak.part_of(root @ np.linalg.solve(information, score))
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        return np.clip(weak.mean + step, scale.first, scale.last) - weak.mean

    def _weighted_slopes(self, model: Model, centres: Floats) -> list[Floats]:
        """For each batch, its predictions' slopes over their SDs, as subjects x samples x parameters.

        `centres` has a row for each subject. A censored sample is taken to say nothing.
        """
        study = self._study
        effects = np.array([effect.start for effect in model.fixed_effects])
        predictions = np.zeros(np.count_nonzero(study.measured))
        slopes_by_batch = []
        for batch, centre in zip(study.batches, study.centres_at(centres), strict=True):
            linear = study.linearised(batch, centre, effects, quantities=())
            batch.scatter(np.nan_to_num(linear.predictions), predictions)
            slopes_by_batch.append(linear.parameter_slopes)

        error = study.residual_error(model.error)
        levels = study.level_scale.levels(predictions)
        weights = study.level_scale.variances(levels, sds_at(error, levels)) ** -0.5
        weights[error.samples["censoring"] != 0] = 0
        pairs = zip(study.batches, slopes_by_batch, strict=True)
        return [slopes * batch.gathered(weights)[:, :, None] for batch, slopes in pairs]

    def _mean_residuals(self, model: Model, posteriors: Sequence[WeightedDraws]) -> Floats:
        """Each measured sample's residual in SDs, averaged over its subject's posterior."""
        error = ResidualError.of(self._subjects.data, model)
        ends = np.cumsum([len(samples) for samples in self._subjects.samples])
        means = []
        for samples, posterior in zip(np.split(error.samples, ends[:-1]), posteriors, strict=True):
            has_weight = posterior.weights > _NEGLIGIBLE_WEIGHT
            predictions = posterior.predictions[has_weight]
            with np.errstate(divide="ignore", invalid="ignore"):
                residuals = (samples["value"] - predictions) / replace(error, samples=samples).sd(predictions)
            residuals = np.nan_to_num(residuals.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL))
            means.append(posterior.weights[has_weight] @ residuals)
        return np.concatenate(means)[self._study.measured]


def _shares_of_variance(whitened_slopes: Floats) -> Floats:
    """For each subject, the matrix by which its samples reduce the identity, which is the population's covariance."""
    identity = np.eye(whitened_slopes.shape[2])
    information = whitened_slopes.transpose(0, 2, 1) @ whitened_slopes
    return identity - np.linalg.inv(identity + information)
