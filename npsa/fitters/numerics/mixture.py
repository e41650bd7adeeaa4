"""A discrete distribution together with its likelihood matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from npsa.fitters.numerics.weights import optimal_weights
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing


def log_sum_exp(values: Floats, axis: int) -> Floats:
    """The log of the sum of exponentials. It is minus infinity where all the values are minus infinity."""
    top = values.max(axis=axis, keepdims=True)
    below = values - np.maximum(top, -1e300)
    # Very low terms are raised to a value that is still negligible, because an exponential that underflows is slow.
    np.maximum(below, -200, out=below)
    return np.log(np.exp(below, out=below).sum(axis=axis)) + top.squeeze(axis)


@dataclass(frozen=True)
class Mixture:
    """`log_matrix` has a row per subject and a column per point, computed at `beta`."""

    points: Floats
    weights: Floats
    beta: Floats
    log_matrix: Floats

    @cached_property
    def _log_joint(self) -> Floats:
        with np.errstate(divide="ignore"):
            return self.log_matrix + np.log(self.weights)

    @cached_property
    def log_marginals(self) -> Floats:
        """Each subject's log-likelihood: the paper's ln N_i."""
        return log_sum_exp(self._log_joint, axis=1)

    @property
    def log_likelihood(self) -> float:
        return float(self.log_marginals.sum())

    @cached_property
    def posterior(self) -> Floats:
        return np.exp(self._log_joint - self.log_marginals[:, None])


def reweighted(points: Floats, beta: Floats, log_matrix: Floats, start: Floats | None = None) -> Mixture:
    """The best distribution on `points`, without those that get no weight."""
    weights = optimal_weights(log_matrix, start)
    kept = weights > 0
    return Mixture(points[kept], weights[kept], beta, log_matrix[:, kept])


def require_explained(likelihood: Likelihood, best: Floats, points: Floats, beta: Floats) -> None:
    """Raise InputError naming the subjects whose `best` log-likelihood over `points` is minus infinity."""
    impossible = np.flatnonzero(np.isinf(best))
    if len(impossible):
        others = listing(likelihood.subjects[k] for k in impossible[1:])
        also = f" The same holds for subject {others}." if others else ""
        raise InputError(likelihood.why_impossible(int(impossible[0]), points, beta) + also)


def best_mixture(likelihood: Likelihood, points: Floats, beta: Floats) -> Mixture:
    log_matrix = likelihood.matrix(points, beta)
    require_explained(likelihood, log_matrix.max(axis=1), points, beta)
    return reweighted(points, beta, log_matrix)
