"""The search for maxima of D(theta) = sum_i p(Y_i | theta) / N_i - n.

They are where support is missing, and the highest bounds the log-likelihood still to be gained.
"""

from dataclasses import dataclass

import numpy as np

from npsa.fitters.groups import Groups, climb_groups
from npsa.fitters.mixture import Mixture, log_sum_exp, reweighted
from npsa.fitters.modes import Modes, first_modes, more_modes
from npsa.likelihood.base import Likelihood
from npsa.likelihood.box import Box
from pkmodels.arrays import Floats, Integers

BOUND = 0.01
"""The estimated gap in log-likelihood under which a fit has reached the maximum."""
# A climb expects to gain less than this much of the bound when it stops.
_BOUND_TOLERANCE = 1e-4
# It uses the subjects whose terms are within this many log units of the largest.
_REACH = 12.0
_REGROUPINGS = 3


@dataclass(frozen=True)
class Effort:
    """How many starts of each kind a search makes."""

    neighbours: int  # midpoints for each support point
    draws: int  # from the whole box, for each dimension
    scatters: int  # at random distances around each support point


QUICK = Effort(neighbours=2, draws=4, scatters=0)
WIDE = Effort(neighbours=6, draws=16, scatters=4)


@dataclass(frozen=True)
class Peaks:
    """Maxima with D above 0, their columns of the likelihood matrix, and n ln(1 + max D / n)."""

    points: Floats
    log_matrix: Floats
    bound: float

    def added_to(self, mixture: Mixture) -> Mixture:
        points, log_matrix = np.vstack([mixture.points, self.points]), np.hstack([mixture.log_matrix, self.log_matrix])
        return reweighted(points, mixture.beta, log_matrix, np.append(mixture.weights, np.zeros(len(self.points))))

    def joined(self, other: "Peaks") -> "Peaks":
        points, log_matrix = (
            np.vstack([self.points, other.points]),
            np.hstack([self.log_matrix, other.log_matrix]),
        )
        return Peaks(points, log_matrix, max(self.bound, other.bound))


def estimate_bound(likelihood: Likelihood, mixture: Mixture, rng: np.random.Generator, *, thorough: bool) -> float:
    """The bound of a distribution that came with no search of its own."""
    modes = first_modes(likelihood, mixture.beta, rng)
    if thorough:
        modes = more_modes(likelihood, modes, mixture.beta, rng)
    return find_peaks(likelihood, mixture, modes, WIDE if thorough else QUICK, rng).bound


def find_peaks(
    likelihood: Likelihood, mixture: Mixture, modes: Modes, effort: Effort, rng: np.random.Generator
) -> Peaks:
    n, points = len(likelihood), _starts(likelihood.theta, mixture, modes, effort, rng)
    log_matrix = likelihood.matrix(points, mixture.beta)
    offsets = -mixture.log_marginals[:, None]
    todo = np.flatnonzero(np.isfinite(log_matrix.max(axis=0)))
    for _ in range(_REGROUPINGS):
        terms = log_matrix[:, todo] + offsets
        groups = Groups.where(terms >= terms.max(axis=0) - _REACH, offsets)
        points[todo], partial = climb_groups(
            likelihood, points[todo], mixture.beta, groups, _BOUND_TOLERANCE / n, log_sum=True
        )
        log_matrix[:, todo] = likelihood.matrix(points[todo], mixture.beta)
        # Where subjects outside a group have come to matter, climb on with them.
        todo = todo[log_sum_exp(log_matrix[:, todo] + offsets, axis=0) > partial + 1e-4]
        if not len(todo):
            break
    heights = n * (log_sum_exp(log_matrix + offsets, axis=0) - np.log(n))
    kept = _distinct(heights, likelihood.theta.to_unit(points))
    return Peaks(points[kept], log_matrix[:, kept], max(float(heights.max()), 0.0))


def _starts(box: Box, mixture: Mixture, modes: Modes, effort: Effort, rng: np.random.Generator) -> Floats:
    support = box.to_unit(mixture.points)
    first, second = _neighbours(mixture, effort.neighbours)
    between = support[first] + rng.uniform(0.3, 0.7, (len(first), 1)) * (support[second] - support[first])
    centres = np.repeat(support, effort.scatters, axis=0)
    distances = 10 ** rng.uniform(-2.5, -0.5, (len(centres), 1))
    scattered = np.clip(centres + distances * rng.normal(size=centres.shape), 0, 1)
    near = box.from_unit(np.vstack([support, between, scattered]))
    return np.vstack([near, modes.points, box.draw(rng, effort.draws * len(box))])


def _neighbours(mixture: Mixture, count: int) -> Integers:
    """Pairs of support points, each of which comes nearest to explaining the other's subjects."""
    ratios = np.maximum(mixture.log_matrix - mixture.log_marginals[:, None], -1e12)
    shares = mixture.posterior / np.maximum(mixture.posterior.sum(axis=0), 1e-300)
    affinity = shares.T @ ratios
    np.fill_diagonal(affinity, -np.inf)
    nearest = np.argsort(-affinity, axis=1)[:, : min(count, len(affinity) - 1)]
    pairs = np.column_stack([np.repeat(np.arange(len(nearest)), nearest.shape[1]), nearest.ravel()])
    return np.unique(np.sort(pairs, axis=1), axis=0).T


def _distinct(heights: Floats, unit: Floats) -> Integers:
    """The highest of each cluster of climbs that ended together above 0."""
    order = np.argsort(-heights)[: np.count_nonzero(heights > 0)]
    return order[np.unique(np.round(unit[order] * 1e3), axis=0, return_index=True)[1]]
