"""The search for maxima of D(theta) = sum_i p(Y_i | theta) / N_i - n.

They are where support is missing, and the highest bounds the log-likelihood still to be gained.
"""

from dataclasses import dataclass, replace

import numpy as np

from npsa.fitters import starts
from npsa.fitters.groups import Groups, climb_groups
from npsa.fitters.mixture import Mixture, log_sum_exp, reweighted
from npsa.fitters.modes import first_modes, more_modes
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats

BOUND = 0.01
"""The estimated gap in log-likelihood under which a fit has reached the maximum."""
UNSETTLED = (
    "The search kept finding new places for support, so it may have missed more and the bound may be too small. "
    "That happens with few samples per subject and a small error. Fit again with this run's theta.csv as --prior "
    "and another --seed, and consider fixing gamma or lambda."
)

_BOUND_TOLERANCE = 1e-4  # a climb stops when it expects to add less than this to the bound
_REACH = 12.0  # a climb uses the subjects whose terms are within this many log units of the largest
_REGROUPINGS = 3
# In ln(1 + D / n): peaks that may rise above 0 when the weights change, and starts that may lead to one.
_HIGH, _PROMISING = -0.4, -1.5
_KEPT_EACH = 8  # high peaks remembered, per subject
_MOST_BATCHES, _NEW_SHARE = 5, 0.002
_MOST_PAIRS = 4_000_000  # in one batch; it bounds the memory
_RUGGED = 3  # misses after which even a clean search is not to be trusted


@dataclass(frozen=True)
class Peaks:
    """Distinct high maxima, highest first, with their columns of the likelihood matrix and their ln(1 + D / n).

    `settled` is false if there is reason to think that the search missed some.
    """

    points: Floats
    log_matrix: Floats
    heights: Floats
    settled: bool = True

    @property
    def bound(self) -> float:
        return len(self.log_matrix) * float(self.heights.max(initial=0))

    def added_to(self, mixture: Mixture) -> Mixture:
        rising = self.heights > 0
        points = np.vstack([mixture.points, self.points[rising]])
        log_matrix = np.hstack([mixture.log_matrix, self.log_matrix[:, rising]])
        return reweighted(points, mixture.beta, log_matrix, np.append(mixture.weights, np.zeros(rising.sum())))


def estimate_bound(likelihood: Likelihood, mixture: Mixture, rng: np.random.Generator, *, thorough: bool) -> Peaks:
    """For a distribution that came with no search of its own."""
    modes = first_modes(likelihood, mixture.beta, rng)
    if not thorough:
        return quick_peaks(likelihood, mixture, modes.points, rng)
    known = more_modes(likelihood, modes, mixture.beta, rng).points
    return wide_peaks(likelihood, mixture, known, rng)


def quick_peaks(likelihood: Likelihood, mixture: Mixture, known: Floats, rng: np.random.Generator) -> Peaks:
    """Climb from the `known` points, the support and between its neighbours, and a few draws."""
    box = likelihood.theta
    points = np.vstack([mixture.points, known, starts.between(box, mixture, 2, rng), box.draw(rng, 4 * len(box))])
    return _distinct(mixture, *_climbed(likelihood, mixture, points, -np.inf))


def wide_peaks(
    likelihood: Likelihood, mixture: Mixture, known: Floats, rng: np.random.Generator, misses: int = 0
) -> Peaks:
    """Many more starts; then ever larger batches of alliances, until one brings hardly any new peak.

    `misses` counts the wide searches that found what a quick one had not. Each makes this one more patient.
    """
    box, count = likelihood.theta, int(np.clip(6 * len(likelihood), 200, 1000))
    nearby = (starts.between(box, mixture, 6, rng), starts.scattered(box, mixture, 2, rng))
    points = np.vstack([mixture.points, known, *nearby, box.draw(rng, 16 * len(box))])
    peaks = _distinct(mixture, *_climbed(likelihood, mixture, points, -np.inf))
    for batch in range(_MOST_BATCHES):
        allied = starts.alliances(
            likelihood, mixture, min(count << batch, max(count, _MOST_PAIRS // len(likelihood))), rng
        )
        points, log_matrix = _climbed(likelihood, mixture, allied, _PROMISING)
        seen = len(peaks.points)
        peaks = _distinct(mixture, np.vstack([peaks.points, points]), np.hstack([peaks.log_matrix, log_matrix]))
        exhausted = len(peaks.points) - seen <= _NEW_SHARE * len(allied)
        if peaks.bound > BOUND or (exhausted and batch >= min(2 * misses, _MOST_BATCHES - 1)):
            return replace(peaks, settled=misses < _RUGGED)
    return replace(peaks, settled=False)


def worth_keeping(peaks: Peaks) -> Floats:
    """The peaks to start from next time."""
    return peaks.points[: _KEPT_EACH * len(peaks.log_matrix)]


def _heights(mixture: Mixture, log_matrix: Floats) -> Floats:
    return log_sum_exp(log_matrix - mixture.log_marginals[:, None], axis=0) - np.log(len(log_matrix))


def _climbed(likelihood: Likelihood, mixture: Mixture, points: Floats, least: float) -> tuple[Floats, Floats]:
    """Move the points that are higher than `least` to maxima. Gives all the points and their columns."""
    n, offsets = len(likelihood), -mixture.log_marginals[:, None]
    log_matrix = likelihood.matrix(points, mixture.beta)
    todo = np.flatnonzero(_heights(mixture, log_matrix) > least)
    for _ in range(_REGROUPINGS):
        if not len(todo):
            break
        terms = log_matrix[:, todo] + offsets
        groups = Groups.where(terms >= terms.max(axis=0) - _REACH, offsets)
        points[todo], partial = climb_groups(
            likelihood, points[todo], mixture.beta, groups, _BOUND_TOLERANCE / n, log_sum=True
        )
        log_matrix[:, todo] = likelihood.matrix(points[todo], mixture.beta)
        # Where subjects outside a group have come to matter, climb on with them.
        todo = todo[_heights(mixture, log_matrix[:, todo]) + np.log(n) > partial + 1e-4]
    return points, log_matrix


def _distinct(mixture: Mixture, points: Floats, log_matrix: Floats) -> Peaks:
    """Peaks are the same if they serve the same subjects alike, as all along a ridge they do."""
    heights = _heights(mixture, log_matrix)
    order = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > _HIGH)]
    ratios = log_matrix[:, order] - mixture.log_marginals[:, None] - heights[order]
    roots = np.exp(0.5 * (ratios - np.log(len(log_matrix)))).T.copy()  # unit vectors
    kept: list[int] = []
    for k, root in enumerate(roots):
        # Above 0 even near twins are kept, because the optimum may need both.
        if not kept or (roots[: len(kept)] @ root).max() < (1 - 1e-5 if heights[order[k]] > 0 else 0.995):
            roots[len(kept)] = root
            kept.append(order[k])
    return Peaks(points[kept], log_matrix[:, kept], heights[kept])
