"""The exact weights of given support points, by the constrained Newton method (Wang, 2007).

Each iteration maximises a quadratic approximation of the log-likelihood over an active set of points, which is a
non-negative least-squares problem, and then backtracks along the way to that solution.
"""

import numpy as np

from pkmodels.arrays import Floats, Integers
from pkmodels.solvers.halt import CURRENT

_GRADIENT_TOLERANCE = 1e-8
_MAX_ITERATIONS = 500
# At most this many points join the active set at once, because a step's cost grows as the cube of that set's size.
_MOST_ENTERING = 100


def row_scaled(log_matrix: Floats) -> Floats:
    """The likelihoods, with 1 as each row's largest."""
    psi = np.exp(log_matrix - log_matrix.max(axis=1, keepdims=True))
    psi[psi < 1e-100] = 0  # denormal numbers would slow every product
    return psi


def optimal_weights(log_matrix: Floats, start: Floats | None = None) -> Floats:
    """Maximise sum_i ln sum_k w_k psi_ik. Unneeded points get exactly 0. Each row needs a finite entry."""
    psi = row_scaled(log_matrix)
    subjects = len(psi)
    weights = _feasible_start(psi, np.zeros(psi.shape[1]) if start is None else start)
    for iteration in range(_MAX_ITERATIONS):
        CURRENT.get().check()
        marginals = psi @ weights
        gradient = (1 / marginals) @ psi - subjects
        # At least one Newton step is always taken, because that is what removes duplicate points.
        if gradient.max() < _GRADIENT_TOLERANCE and iteration:
            break
        working = np.union1d(np.flatnonzero(weights), _entering(psi, marginals, np.where(weights > 0, 0, gradient)))
        ratios = psi[:, working] / marginals[:, None]
        target = _newton_target(ratios)
        change = ratios @ target - 1
        length = _step_length(change)
        weights[working] += length * (target - weights[working])
        if length * np.abs(change).max() < 1e-12:  # any further change would be rounding error
            break
    return weights / weights.sum()


def _entering(psi: Floats, marginals: Floats, gradient: Floats) -> Integers:
    """The points that join the active set: those with a positive gradient, steepest first.

    If there are too many, they are grouped by the subject that each helps most, and the steepest of a group is taken.
    """
    rising = np.argsort(-gradient)[: np.count_nonzero(gradient > 0)]
    if len(rising) <= _MOST_ENTERING:
        return rising
    served = (psi[:, rising] / marginals[:, None]).argmax(axis=0)
    return rising[np.sort(np.unique(served, return_index=True)[1])[:_MOST_ENTERING]]


def _feasible_start(psi: Floats, start: Floats) -> Floats:
    """Give weight to the best point of each subject that `start` explains poorly.

    Newton's method would need many steps to raise such a subject's likelihood.
    """
    weights, share = start.copy(), 1 / len(psi)
    marginals = psi @ weights
    for subject in np.flatnonzero(marginals < 0.1 * share):
        if marginals[subject] < 0.1 * share:
            best = psi[subject].argmax()
            weights[best] += share
            marginals += share * psi[:, best]
    return weights / weights.sum()


def _newton_target(ratios: Floats) -> Floats:
    """Minimise |ratios w - 2| over the simplex. The problem is homogeneous, so one more row fixes the sum."""
    from scipy.optimize import nnls  # It is slow to import, and a smooth fit never needs it.

    subjects, count = ratios.shape
    right = np.zeros(subjects + 1)
    right[-1] = 1
    system = np.vstack([ratios - 2, np.full(count, np.sqrt(subjects))])
    if subjects > 2 * count > 100:  # a QR factorisation gives the same problem in fewer rows
        triangle = np.asarray(np.linalg.qr(np.column_stack([system, right]), mode="r"))
        system, right = triangle[:, :-1], triangle[:, -1]
    target = nnls(system, right, maxiter=30 * (count + subjects))[0]
    return target / target.sum()


def _step_length(change: Floats) -> float:
    """Backtrack from the full step. `change` is each subject's relative change in likelihood over it."""
    length = 1.0 if change.min() > -0.9 else 0.9 / -change.min()
    rounding = 1e-15 * len(change)
    while np.log1p(length * change).sum() < 0.1 * length * change.sum() - rounding:
        length /= 2
        if length < 1e-8:
            return 0.0
    return length
