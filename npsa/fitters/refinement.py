"""Local improvements of a mixture: moving its points, merging them, and estimating beta."""

import numpy as np

from npsa.fitters.climbing import climb
from npsa.fitters.groups import Groups, climb_groups
from npsa.fitters.mixture import Mixture, reweighted
from npsa.likelihood.base import Likelihood, Scores
from pkmodels.arrays import Floats, Integers

_TOLERANCE = 1e-6
# A subject with less posterior weight than this on a point has no say in where it goes.
_NEGLIGIBLE = 1e-7


def _posterior_groups(mixture: Mixture) -> Groups:
    posterior = mixture.posterior
    return Groups.where(posterior >= np.minimum(_NEGLIGIBLE, posterior.max(axis=0)), posterior)


def _rebuilt(likelihood: Likelihood, points: Floats, weights: Floats, beta: Floats) -> Mixture | None:
    """The best mixture on `points` at `beta`, or None if they leave a subject impossible."""
    log_matrix = likelihood.matrix(points, beta)
    return reweighted(points, beta, log_matrix, weights) if np.isfinite(log_matrix.max(axis=1)).all() else None


def _better(mixture: Mixture, other: Mixture | None) -> Mixture:
    return other if other is not None and other.log_likelihood > mixture.log_likelihood else mixture


def _followed(likelihood: Likelihood, mixture: Mixture, beta: Floats) -> Mixture | None:
    points, _ = climb_groups(likelihood, mixture.points, beta, _posterior_groups(mixture), _TOLERANCE)
    return _rebuilt(likelihood, points, mixture.weights, beta)


def moved(likelihood: Likelihood, mixture: Mixture) -> Mixture:
    """One EM step: each point goes to the optimum of the subjects that it explains."""
    return _better(mixture, _followed(likelihood, mixture, mixture.beta))


def merged(likelihood: Likelihood, mixture: Mixture) -> Mixture:
    """Join points that explain the same subjects, wherever their weighted mean does as well."""
    while True:
        first, second = _look_alikes(mixture)
        unit, weights = likelihood.theta.to_unit(mixture.points), mixture.weights.copy()
        shares = (weights[second] / (weights[first] + weights[second]))[:, None]
        means = likelihood.theta.from_unit(unit[first] + shares * (unit[second] - unit[first]))
        columns = likelihood.matrix(means, mixture.beta)
        points, log_matrix = mixture.points.copy(), mixture.log_matrix.copy()
        posterior, marginals = mixture.posterior, np.ones(len(likelihood))
        for a, b, mean, column in zip(first, second, means, columns.T, strict=True):
            joined = (weights[a] + weights[b]) * np.exp(np.minimum(column - mixture.log_marginals, 500))
            after = np.maximum(marginals - posterior[:, a] - posterior[:, b] + joined, 1e-300)
            if np.log(after / marginals).sum() > -_TOLERANCE:
                points[a], log_matrix[:, a], marginals = mean, column, after
                weights[a], weights[b] = weights[a] + weights[b], 0
        kept = weights > 0
        if kept.all():
            return mixture
        mixture = reweighted(points[kept], mixture.beta, log_matrix[:, kept], weights[kept])


def _look_alikes(mixture: Mixture) -> Integers:
    """Pairs of points, each the other's nearest, whose posterior weights are nearly proportional."""
    columns = mixture.posterior / np.maximum(np.linalg.norm(mixture.posterior, axis=0), 1e-300)
    likeness = columns.T @ columns
    np.fill_diagonal(likeness, 0)
    own, nearest = np.arange(len(likeness)), likeness.argmax(axis=1)
    chosen = (nearest[nearest] == own) & (own < nearest) & (likeness[own, nearest] > 0.9)
    return np.array([own[chosen], nearest[chosen]])


def with_best_beta(likelihood: Likelihood, mixture: Mixture, *, move_points: bool) -> Mixture:
    """Climb in beta, solving the weights anew at each trial and, if asked, letting the points follow."""
    box, size, best = likelihood.beta, len(likelihood.theta), mixture
    if not len(box):
        return mixture

    def profile(_: Integers, unit: Floats) -> Scores:
        nonlocal best
        beta = box.from_unit(unit[0])
        trial = (
            _followed(likelihood, best, beta) if move_points else _rebuilt(likelihood, best.points, best.weights, beta)
        )
        if trial is None:
            return Scores(np.array([-np.inf]), np.zeros((1, len(box))), np.zeros((1, len(box), len(box))))
        best = _better(best, trial)
        groups = _posterior_groups(trial)
        _value, gradient, information = groups.weighted_sum(
            likelihood.scores(groups.subjects, trial.points[groups.owners], beta, with_beta=True)
        )
        curvature = information[:, size:, size:]
        if move_points:  # what the points can absorb is no information about beta
            coupling = information[:, :size, size:]
            own = information[:, :size, :size] + np.eye(size)
            curvature = curvature - coupling.transpose(0, 2, 1) @ np.linalg.solve(own, coupling)
        return Scores(
            np.array([trial.log_likelihood]),
            gradient[:, size:].sum(axis=0)[None],
            curvature.sum(axis=0)[None],
        )

    climb(profile, box.to_unit(_scanned(likelihood, mixture))[None], 10 * _TOLERANCE)
    return best


def _scanned(likelihood: Likelihood, mixture: Mixture) -> Floats:
    """The best beta on a coarse line through each of its coordinates, since far out the slope vanishes."""
    box, groups = likelihood.beta, _posterior_groups(mixture)
    points, best = mixture.points[groups.owners], mixture.beta

    def expected(beta: Floats) -> float:
        return float(groups.numbers @ np.maximum(likelihood.pairs(groups.subjects, points, beta), -1e200))

    for column in range(len(box)):
        line = np.tile(box.to_unit(best), (17, 1))
        line[:, column] = np.linspace(0, 1, len(line))
        best = max([best, *box.from_unit(line)], key=expected)
    return best
