"""The search for maxima of D(theta) = sum_i p(Y_i | theta) / N_i - n.

They are where support is missing, and the highest bounds the log-likelihood still to be gained.
"""

from dataclasses import dataclass, replace

import numpy as np

from npsa.fitters.numerics import starts
from npsa.fitters.numerics.groups import Groups, climb_groups
from npsa.fitters.numerics.mixture import Mixture, log_sum_exp, reweighted
from npsa.fitters.numerics.modes import first_modes, more_modes
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats, Integers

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
_ROUGH = (4.0, 1e-4)  # the reach and the tolerance of a first climb
_NEGLIGIBLE = 20.0  # in log units below a subject's likelihood
_TWINS = 100  # near twins kept, beyond one for each support point
_CELL = 1e-3  # of the unit cube
# In ln(1 + D / n): peaks that may rise above 0 when the weights change, and starts that may lead to one.
_HIGH, _PROMISING = -0.4, -1.5
_NEAR_ZERO = -0.1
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
    points = np.vstack([known, starts.between(box, mixture, 2, rng), box.draw(rng, 4 * len(box))])
    return _from_support_and(likelihood, mixture, points)


def wide_peaks(
    likelihood: Likelihood, mixture: Mixture, known: Floats, rng: np.random.Generator, misses: int = 0
) -> Peaks:
    """Many more starts; then ever larger batches of alliances, until one brings hardly any new peak.

    `misses` counts the wide searches that found what a quick one had not. Each makes this one more patient.
    """
    box, count = likelihood.theta, int(np.clip(6 * len(likelihood), 200, 1000))
    nearby = (starts.between(box, mixture, 6, rng), starts.scattered(box, mixture, 2, rng))
    peaks = _from_support_and(likelihood, mixture, np.vstack([known, *nearby, box.draw(rng, 16 * len(box))]))
    for batch in range(_MOST_BATCHES):
        allied = starts.alliances(
            likelihood, mixture, min(count << batch, max(count, _MOST_PAIRS // len(likelihood))), rng
        )
        more, seen = (
            _peaks(likelihood, mixture, allied, _columns(likelihood, mixture, allied), _PROMISING),
            len(peaks.points),
        )
        peaks = _distinct(
            mixture, np.vstack([peaks.points, more.points]), np.hstack([peaks.log_matrix, more.log_matrix])
        )
        exhausted = len(peaks.points) - seen <= _NEW_SHARE * len(allied)
        if peaks.bound > BOUND or (exhausted and batch >= min(2 * misses, _MOST_BATCHES - 1)):
            return replace(peaks, settled=misses < _RUGGED)
    return replace(peaks, settled=False)


def worth_keeping(peaks: Peaks) -> Floats:
    """The peaks to start from next time."""
    return peaks.points[: _KEPT_EACH * len(peaks.log_matrix)]


def _heights(mixture: Mixture, log_matrix: Floats) -> Floats:
    return log_sum_exp(log_matrix - mixture.log_marginals[:, None], axis=0) - np.log(len(log_matrix))


def _columns(likelihood: Likelihood, mixture: Mixture, points: Floats) -> Floats:
    """The points' log-likelihoods, or minus infinity where a solve showed early that it is nothing to D."""
    floors = mixture.log_marginals - _NEGLIGIBLE
    log_matrix = likelihood.matrix(points, mixture.beta, floors)
    log_matrix[log_matrix == floors[:, None]] = -np.inf
    return log_matrix


def _apart(likelihood: Likelihood, points: Floats) -> Integers:
    """The first of each cluster of points that all but coincide."""
    cells = np.floor(likelihood.theta.to_unit(points) / _CELL + 0.5)
    return np.sort(np.unique(cells, axis=0, return_index=True)[1])


def _from_support_and(likelihood: Likelihood, mixture: Mixture, others: Floats) -> Peaks:
    count = len(mixture.points)
    kept = _apart(likelihood, np.vstack([mixture.points, others]))
    others = others[kept[kept >= count] - count]
    log_matrix = _columns(likelihood, mixture, others)
    lost = np.isinf(log_matrix.max(axis=0))  # even these need to know which subjects are nearest
    log_matrix[:, lost] = likelihood.matrix(others[lost], mixture.beta)
    return _peaks(likelihood, mixture, np.vstack([mixture.points, others]), np.hstack([mixture.log_matrix, log_matrix]))


def _peaks(
    likelihood: Likelihood, mixture: Mixture, points: Floats, log_matrix: Floats, least: float = -np.inf
) -> Peaks:
    """Climb from the points higher than `least`: roughly, with a few subjects; then finely, from the distinct ends."""
    n, heights = len(likelihood), _heights(mixture, log_matrix)
    chosen, high = heights > least, heights > _NEAR_ZERO
    ends, partial = _climbed(likelihood, mixture, points[chosen], log_matrix[:, chosen], *_ROUGH)
    kept = _apart(likelihood, ends)
    ends, columns = ends[kept], _columns(likelihood, mixture, ends[kept])
    overtaken = np.flatnonzero(_heights(mixture, columns) > partial[kept] + 0.1)
    # Where a group's own top is not D's, the start may be the higher. So high starts stay in the running.
    points, log_matrix = np.vstack([ends, points[high]]), np.hstack([columns, log_matrix[:, high]])
    low = overtaken[_heights(mixture, columns[:, overtaken]) <= _HIGH]
    chosen = np.append(_distinct_columns(mixture, log_matrix), low)
    points, log_matrix, todo = points[chosen], log_matrix[:, chosen], np.arange(len(chosen))
    for _ in range(_REGROUPINGS):
        points[todo], partial = _climbed(
            likelihood, mixture, points[todo], log_matrix[:, todo], _REACH, _BOUND_TOLERANCE / n
        )
        log_matrix[:, todo] = _columns(likelihood, mixture, points[todo])
        # Where subjects outside a group have come to matter, climb on with them.
        todo = todo[_heights(mixture, log_matrix[:, todo]) > partial + 1e-4]
    return _distinct(mixture, points, log_matrix)


def _climbed(
    likelihood: Likelihood, mixture: Mixture, points: Floats, log_matrix: Floats, reach: float, tolerance: float
) -> tuple[Floats, Floats]:
    """Each point's top and its height, counting the subjects within `reach` of its largest term."""
    offsets = -mixture.log_marginals[:, None]
    groups = Groups.where(log_matrix + offsets >= (log_matrix + offsets).max(axis=0) - reach, offsets)
    ends, values = climb_groups(likelihood, points, mixture.beta, groups, tolerance, log_sum=True)
    return ends, values - np.log(len(likelihood))


def _distinct(mixture: Mixture, points: Floats, log_matrix: Floats) -> Peaks:
    kept = _distinct_columns(mixture, log_matrix)
    return Peaks(points[kept], log_matrix[:, kept], _heights(mixture, log_matrix[:, kept]))


def _distinct_columns(mixture: Mixture, log_matrix: Floats) -> Integers:
    """Highest first. Peaks are the same if they serve the same subjects alike, as all along a ridge they do."""
    heights = _heights(mixture, log_matrix)
    order = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > _HIGH)]
    ratios = log_matrix[:, order] - mixture.log_marginals[:, None] - heights[order]
    # Unit vectors, with no entry so small that a product would be denormal and slow.
    roots = np.exp(0.5 * np.maximum(ratios - np.log(len(log_matrix)), -200)).T.copy()
    kept, twins = np.zeros(len(order), bool), _TWINS + len(mixture.points)
    for first in range(0, len(order), 256):
        block = roots[first : first + 256]
        likeness = (block @ roots[kept].T).max(axis=1, initial=0)
        for k in range(len(block)):
            # Above 0 even near twins are kept, because the optimum may need both.
            twin = likeness[k] >= 0.995
            if not twin or (twins and heights[order[first + k]] > 0 and likeness[k] < 1 - 1e-5):
                kept[first + k], likeness, twins = True, np.maximum(likeness, block @ block[k]), twins - twin
    return order[kept]
