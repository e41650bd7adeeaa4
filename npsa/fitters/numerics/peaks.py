"""The peaks of D that a search has found, and when two count as one. `d_function` explains D and its heights."""

from dataclasses import dataclass

import numpy as np

from npsa.fitters.numerics.mixture import Mixture, log_sum_exp, reweighted
from pkmodels.arrays import Floats, Integers

HIGH = -0.4
"""A peak above this height is kept, as it may rise above 0 when the weights change."""
# Two peaks count as one if the similarity of their shares is this high.
_ALIKE = 0.995
# The most near duplicates among the peaks that are kept, beyond one for each support point.
_NEAR_DUPLICATES = 100
# This many peaks for each subject are remembered as starts for the next search.
_KEPT_EACH = 8


@dataclass(frozen=True)
class Peaks:
    """Distinct high maxima, highest first, with their columns of the likelihood matrix and their ln(1 + D / n).

    `settled` is false if there is reason to think that the search missed some. The climbs to them had tolerances
    `laxity` times the usual.
    """

    points: Floats
    log_matrix: Floats
    heights: Floats
    settled: bool = True
    laxity: float = 1.0

    @property
    def bound(self) -> float:
        """Lindsay's bound, n ln(1 + max D / n). It is an estimate, since the search may have missed a peak."""
        return len(self.log_matrix) * float(self.heights.max(initial=0))

    def added_to(self, mixture: Mixture) -> Mixture:
        """The vertex-direction step: add the peaks where D is above 0, and solve for all the weights again."""
        rising = self.heights > 0
        points = np.vstack([mixture.points, self.points[rising]])
        log_matrix = np.hstack([mixture.log_matrix, self.log_matrix[:, rising]])
        return reweighted(points, mixture.beta, log_matrix, np.append(mixture.weights, np.zeros(rising.sum())))


def highest_points(peaks: Peaks) -> Floats:
    """The highest peaks, which are worth starting from in the next search."""
    return peaks.points[: _KEPT_EACH * len(peaks.log_matrix)]


def heights_of(mixture: Mixture, log_matrix: Floats) -> Floats:
    return log_sum_exp(log_matrix - mixture.log_marginals[:, None], axis=0) - np.log(len(log_matrix))


def new_columns(mixture: Mixture, known: Peaks, log_matrix: Floats) -> Integers:
    """The distinct high columns that no known peak stands for."""
    distinct = _distinct_columns(mixture, np.hstack([known.log_matrix, log_matrix])) - len(known.points)
    return distinct[distinct >= 0]


def roots_of_shares(mixture: Mixture, log_matrix: Floats) -> Floats:
    """For each point, the square roots of the subjects' shares of D there.

    These are unit vectors, so the product of two measures their similarity.
    """
    ratios = np.maximum(log_matrix.T - mixture.log_marginals, -1e300)
    ratios -= ratios.max(axis=1, keepdims=True)
    roots = np.exp(0.5 * np.maximum(ratios, -200), order="C")  # products of denormal numbers would be slow
    return roots / np.sqrt(np.einsum("ij,ij->i", roots, roots))[:, None]


def distinct_peaks(mixture: Mixture, points: Floats, log_matrix: Floats, laxity: float) -> Peaks:
    kept = _distinct_columns(mixture, log_matrix)
    return Peaks(points[kept], log_matrix[:, kept], heights_of(mixture, log_matrix[:, kept]), laxity=laxity)


def _distinct_columns(mixture: Mixture, log_matrix: Floats) -> Integers:
    """The distinct high peaks, highest first.

    Two peaks count as one if the subjects have nearly the same shares of D at both, as they do all along a ridge.
    """
    heights = heights_of(mixture, log_matrix)
    order = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > HIGH)]
    roots = roots_of_shares(mixture, log_matrix[:, order])
    kept, spare = np.zeros(len(order), bool), _NEAR_DUPLICATES + len(mixture.points)
    for first in range(0, len(order), 256):
        block = roots[first : first + 256]
        similarity = (block @ roots[kept].T).max(axis=1, initial=0)
        # Where D is above 0, a limited number of near duplicates are kept, because the maximum may need both.
        is_rising = heights[order[first : first + 256]] > 0
        for k in np.flatnonzero((similarity < _ALIKE) | is_rising).tolist():
            duplicate = similarity[k] >= _ALIKE
            if not duplicate or (spare and is_rising[k] and similarity[k] < 1 - 1e-5):
                kept[first + k] = True
                np.maximum(similarity[k:], block[k:] @ block[k], out=similarity[k:])
                spare -= int(duplicate)
    return order[kept]
