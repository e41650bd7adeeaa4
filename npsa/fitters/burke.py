"""The weights of given support points by Burke's primal-dual interior-point method, as NPAG finds them."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lstsq

from npsa.fitters.weights import row_scaled
from pkmodels.arrays import Floats

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 1000  # it needs a few dozen


def interior_point_weights(log_matrix: Floats) -> Floats:
    """Maximise sum_i ln sum_k w_k psi_ik. Every weight stays positive. Each row needs a finite entry."""
    psi = row_scaled(log_matrix)
    dual = 1 / psi.sum(axis=1)
    scale = 2 * (dual @ psi).max()
    primal, dual = np.full(psi.shape[1], scale), dual / scale
    slack, centring = 1 - dual @ psi, 0.0
    marginals, mu = psi @ primal, primal @ slack / len(primal)
    for _ in range(_MAX_ITERATIONS):
        ratio, target = primal / slack, centring * mu / slack
        system = (psi * ratio) @ psi.T + np.diag(marginals / dual)
        dual_step = _solve(system, 1 / dual - psi @ target)
        slack_step = -dual_step @ psi
        primal_step = target - primal - ratio * slack_step
        primal_length = _length(primal_step / primal)
        dual_length = min(_length(slack_step / slack), _length(dual_step / dual))
        primal += primal_length * primal_step
        dual += dual_length * dual_step
        slack += dual_length * slack_step

        marginals, mu = psi @ primal, primal @ slack / len(primal)
        residual, objective = np.abs(1 - dual * marginals).max(), np.log(marginals).sum()
        if max(mu, residual, abs(np.log(dual).sum() + objective) / (1 + abs(objective))) <= _TOLERANCE:
            break
        shortfall = max((1 - primal_length) ** 2, (1 - dual_length) ** 2, (residual - mu) / (residual + 100 * mu))
        centring = 1.0 if mu < _TOLERANCE < residual else min(0.3, shortfall)
    return primal / primal.sum()


def _length(relative_step: Floats) -> float:
    """The longest step, up to the whole, that keeps every value positive."""
    return min(1.0, 0.99995 / max(0.5, -relative_step.min()))


def _solve(system: Floats, right: Floats) -> Floats:
    try:
        return cho_solve(cho_factor(system, check_finite=False), right, check_finite=False)
    except LinAlgError:  # positive definite in theory, but not always after rounding
        return lstsq(system, right)[0]
