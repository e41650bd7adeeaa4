"""Local improvements of a mixture: EM steps, which move its points, and the merging of points.

Far from the maximum, exact steps would be wasted. A `laxity` above 1 then multiplies their tolerances.
"""

import numpy as np
from scipy.spatial import KDTree

from npsa.fitters.numerics.groups import Groups, climb_groups
from npsa.fitters.numerics.mixture import Mixture, reweighted
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats, Integers

_TOLERANCE = 1e-6
# A subject with less posterior weight than this on a point is left out when that point is moved.
_NEGLIGIBLE = 1e-7
# Two points nearly coincide if they are this close in every coordinate of the unit cube.
_COINCIDING = 0.01


def posterior_groups(mixture: Mixture, laxity: float = 1.0) -> Groups:
    """The E step: for each point, the subjects that it explains, with their posterior probabilities."""
    posterior = mixture.posterior
    return Groups.where(posterior >= np.minimum(laxity * _NEGLIGIBLE, posterior.max(axis=0)), posterior)


def reweighted_at(likelihood: Likelihood, points: Floats, weights: Floats | None, beta: Floats) -> Mixture | None:
    """The best mixture on `points` at `beta`, or None if some subject has zero likelihood at all of them."""
    log_matrix = likelihood.matrix(points, beta)
    return reweighted(points, beta, log_matrix, weights) if np.isfinite(log_matrix.max(axis=1)).all() else None


def better(mixture: Mixture, other: Mixture | None) -> Mixture:
    return other if other is not None and other.log_likelihood > mixture.log_likelihood else mixture


def em_step_at(likelihood: Likelihood, mixture: Mixture, beta: Floats, laxity: float = 1.0) -> Mixture | None:
    """One EM step at `beta`, which may differ from the mixture's own. None if a subject gets zero likelihood.

    Each point goes to the maximum of the posterior-weighted sum of its subjects' log-likelihoods. The weights are
    then solved exactly, in place of EM's own update.
    """
    points, _ = climb_groups(likelihood, mixture.points, beta, posterior_groups(mixture, laxity), laxity * _TOLERANCE)
    return reweighted_at(likelihood, points, mixture.weights, beta)


def em_step(likelihood: Likelihood, mixture: Mixture, laxity: float = 1.0) -> Mixture:
    """One EM step at the mixture's own beta. It is kept only if it raises the likelihood."""
    return better(mixture, em_step_at(likelihood, mixture, mixture.beta, laxity))


def merged(likelihood: Likelihood, mixture: Mixture) -> Mixture:
    """Join points that explain the same subjects, wherever their weighted mean does as well."""
    while (joined := _merged_pairs(likelihood, mixture, _collinear_pairs(mixture), _TOLERANCE)) is not None:
        mixture = reweighted(joined.points, joined.beta, joined.log_matrix, joined.weights)
    return mixture


def without_duplicates(likelihood: Likelihood, mixture: Mixture) -> Mixture:
    """Join points that all but coincide, where that loses no likelihood. Their weights are added, not estimated."""
    while True:
        unit = likelihood.theta.to_unit(mixture.points)
        pairs = KDTree(unit).query_pairs(_COINCIDING, p=np.inf, output_type="ndarray")
        nearest_first = np.argsort(np.abs(unit[pairs[:, 0]] - unit[pairs[:, 1]]).max(axis=1), kind="stable")
        joined = _merged_pairs(likelihood, mixture, pairs[nearest_first[: 4 * len(unit)]].T, 1e-11)
        if joined is None:
            return mixture
        mixture = joined


def _merged_pairs(likelihood: Likelihood, mixture: Mixture, pairs: Integers, loss: float) -> Mixture | None:
    """Replace each pair by its weighted mean if that loses at most `loss` of log-likelihood. None if no pair is."""
    first, second = pairs
    unit, weights = likelihood.theta.to_unit(mixture.points), mixture.weights.copy()
    shares = (weights[second] / (weights[first] + weights[second]))[:, None]
    means = likelihood.theta.from_unit(unit[first] + shares * (unit[second] - unit[first]))
    columns = likelihood.matrix(means, mixture.beta)
    points, log_matrix = mixture.points.copy(), mixture.log_matrix.copy()
    posterior, marginals = mixture.posterior, np.ones(len(likelihood))
    changed: set[int] = set()
    for a, b, mean, column in zip(first, second, means, columns.T, strict=True):
        joined = (weights[a] + weights[b]) * np.exp(np.minimum(column - mixture.log_marginals, 500))
        after = marginals - posterior[:, a] - posterior[:, b] + joined
        # If the subtraction cancels nearly all of a subject's likelihood, what is left is rounding error, so the
        # pair is not merged.
        if not {a, b} & changed and after.min() > 1e-6 and np.log(after / marginals).sum() > -loss:
            points[a], log_matrix[:, a], marginals = mean, column, after
            weights[a], weights[b] = weights[a] + weights[b], 0
            changed |= {a, b}
    kept = weights > 0
    return Mixture(points[kept], weights[kept], mixture.beta, log_matrix[:, kept]) if changed else None


def _collinear_pairs(mixture: Mixture) -> Integers:
    """Pairs of points, each the other's nearest, whose posterior weights are nearly proportional."""
    columns = mixture.posterior / np.maximum(np.linalg.norm(mixture.posterior, axis=0), 1e-300)
    cosines = columns.T @ columns
    np.fill_diagonal(cosines, 0)
    own, nearest = np.arange(len(cosines)), cosines.argmax(axis=1)
    chosen = (nearest[nearest] == own) & (own < nearest) & (cosines[own, nearest] > 0.9)
    return np.array([own[chosen], nearest[chosen]])
