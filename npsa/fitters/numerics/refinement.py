"""Local improvements of a mixture: moving its points and merging them."""

import numpy as np
from scipy.spatial import KDTree

from npsa.fitters.numerics.groups import Groups, climb_groups
from npsa.fitters.numerics.mixture import Mixture, reweighted
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats, Integers

_TOLERANCE = 1e-6
# A subject with less posterior weight than this on a point has no say in where it goes.
_NEGLIGIBLE = 1e-7
_COINCIDING = 0.01  # of the unit cube, in every coordinate


def posterior_groups(mixture: Mixture) -> Groups:
    posterior = mixture.posterior
    return Groups.where(posterior >= np.minimum(_NEGLIGIBLE, posterior.max(axis=0)), posterior)


def rebuilt(likelihood: Likelihood, points: Floats, weights: Floats | None, beta: Floats) -> Mixture | None:
    """The best mixture on `points` at `beta`, or None if they leave a subject impossible."""
    log_matrix = likelihood.matrix(points, beta)
    return reweighted(points, beta, log_matrix, weights) if np.isfinite(log_matrix.max(axis=1)).all() else None


def better(mixture: Mixture, other: Mixture | None) -> Mixture:
    return other if other is not None and other.log_likelihood > mixture.log_likelihood else mixture


def followed(likelihood: Likelihood, mixture: Mixture, beta: Floats) -> Mixture | None:
    """The mixture at another beta, with each point moved to the optimum of the subjects that it explains."""
    points, _ = climb_groups(likelihood, mixture.points, beta, posterior_groups(mixture), _TOLERANCE)
    return rebuilt(likelihood, points, mixture.weights, beta)


def moved(likelihood: Likelihood, mixture: Mixture) -> Mixture:
    """One EM step."""
    return better(mixture, followed(likelihood, mixture, mixture.beta))


def merged(likelihood: Likelihood, mixture: Mixture) -> Mixture:
    """Join points that explain the same subjects, wherever their weighted mean does as well."""
    while (joined := _joined(likelihood, mixture, _look_alikes(mixture), _TOLERANCE)) is not None:
        mixture = reweighted(joined.points, joined.beta, joined.log_matrix, joined.weights)
    return mixture


def without_duplicates(likelihood: Likelihood, mixture: Mixture) -> Mixture:
    """Join points that all but coincide, where that loses no likelihood. Their weights are added, not estimated."""
    while True:
        unit = likelihood.theta.to_unit(mixture.points)
        pairs = KDTree(unit).query_pairs(_COINCIDING, p=np.inf, output_type="ndarray")
        nearest_first = np.argsort(np.abs(unit[pairs[:, 0]] - unit[pairs[:, 1]]).max(axis=1), kind="stable")
        joined = _joined(likelihood, mixture, pairs[nearest_first[: 4 * len(unit)]].T, 1e-11)
        if joined is None:
            return mixture
        mixture = joined


def _joined(likelihood: Likelihood, mixture: Mixture, pairs: Integers, loss: float) -> Mixture | None:
    """Replace each pair in turn by its weighted mean, if that costs at most `loss`. None if none was."""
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
        # A subject's likelihood that all but cancels is rounding, and no basis for a decision.
        if not {a, b} & changed and after.min() > 1e-6 and np.log(after / marginals).sum() > -loss:
            points[a], log_matrix[:, a], marginals = mean, column, after
            weights[a], weights[b] = weights[a] + weights[b], 0
            changed |= {a, b}
    kept = weights > 0
    return Mixture(points[kept], weights[kept], mixture.beta, log_matrix[:, kept]) if changed else None


def _look_alikes(mixture: Mixture) -> Integers:
    """Pairs of points, each the other's nearest, whose posterior weights are nearly proportional."""
    columns = mixture.posterior / np.maximum(np.linalg.norm(mixture.posterior, axis=0), 1e-300)
    likeness = columns.T @ columns
    np.fill_diagonal(likeness, 0)
    own, nearest = np.arange(len(likeness)), likeness.argmax(axis=1)
    chosen = (nearest[nearest] == own) & (own < nearest) & (likeness[own, nearest] > 0.9)
    return np.array([own[chosen], nearest[chosen]])
