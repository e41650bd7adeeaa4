"""The multistart search for the peaks (local maxima) of D(theta) = sum_i p(Y_i | theta) / N_i - n.

D is the directional derivative of the log-likelihood towards a point mass at theta, also called the gradient function.
A peak above 0 is a place where support is missing. The search works with ln(1 + D / n), which it calls the height:
n times the greatest height is Lindsay's bound on the log-likelihood still to be gained.
"""

from dataclasses import replace

import numpy as np

from npsa.fitters.numerics import starts
from npsa.fitters.numerics.groups import Groups, climb_groups
from npsa.fitters.numerics.mixture import Mixture
from npsa.fitters.numerics.modes import first_modes, more_modes
from npsa.fitters.numerics.peaks import (
    HIGH,
    Peaks,
    distinct_peaks,
    heights_of,
    highest_points,
    new_columns,
    roots_of_shares,
)
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Booleans, Floats, Integers

BOUND = 0.01
"""The estimated gap in log-likelihood under which a fit counts as converged."""
UNSETTLED = (
    "The search kept finding new places for support, so it may have missed more and the bound may be too small. "
    "That happens with few samples per subject and a small error. Fit again with this run's theta.csv as `prior` "
    "and another `seed`, and consider fixing gamma or lambda."
)

# A climb stops when it expects to add less than this to the bound.
_BOUND_TOLERANCE = 1e-4
# To save solves, a climb uses only the subjects whose terms of D are within this many log units of the largest.
_REACH = 12.0
# Other subjects may matter where a climb ends, so they are chosen afresh and it goes on, for up to this many rounds.
_REGROUPINGS = 3
# The first climb from each start has this smaller reach and this tolerance.
_ROUGH_REACH, _ROUGH_TOLERANCE = 4.0, 1e-4
# Where more subjects than this share D, the quick search and the wide one climb from only some of their starts.
_CROWD, _WIDE_CROWD = 3.0, 8.0
# A solve is abandoned once it puts a subject this many log units below its likelihood under the mixture.
_NEGLIGIBLE = 20.0
# Points count as one if they share a cell of this width in the unit cube.
_CELL = 1e-3
# These are heights. A joint mode above _PROMISING is climbed from, as it may lead to a high peak. A start above
# _NEAR_ZERO is itself a candidate.
_PROMISING, _NEAR_ZERO = -1.5, -0.1
# The wide search has at most _MOST_BATCHES, and is exhausted when at most _NEW_SHARE of a batch finds a new peak.
_MOST_BATCHES, _NEW_SHARE = 5, 0.002
# To limit the memory, a batch grows no further than this many subject-point pairs.
_MOST_PAIRS = 4_000_000
# Once this many wide searches have found what a quick one missed, even a search that finds nothing is not trusted.
_MOST_MISSES = 3


def estimate_bound(likelihood: Likelihood, mixture: Mixture, rng: np.random.Generator, *, thorough: bool) -> Peaks:
    """Search D for a distribution whose method does not do so itself."""
    modes = first_modes(likelihood, mixture.beta, rng)
    if not thorough:
        return quick_peaks(likelihood, mixture, modes.points[:0], modes.points, rng)
    known = more_modes(likelihood, modes, mixture.beta, rng).points
    return wide_peaks(
        likelihood, mixture, _refined(likelihood, mixture, mixture.points, mixture.log_matrix), known, rng
    )


def quick_peaks(
    likelihood: Likelihood,
    mixture: Mixture,
    earlier: Floats,
    modes: Floats,
    rng: np.random.Generator,
    laxity: float = 1.0,
) -> Peaks:
    """Follow the support points and the `earlier` peaks uphill, and then look for other peaks from a few starts.

    Those are the peaks themselves, the subjects' `modes`, points between neighbours, and random draws.
    """
    box, (points, log_matrix) = likelihood.theta, _scored(likelihood, mixture, earlier)
    points, log_matrix = np.vstack([mixture.points, points]), np.hstack([mixture.log_matrix, log_matrix])
    # A peak that is well below 0 has hardly moved, so it gets only the rough climb below.
    peaks = _refined(likelihood, mixture, points, log_matrix, laxity, lowest=_NEAR_ZERO)
    others = np.vstack([modes, starts.between(box, mixture, 2, rng), box.draw(rng, 4 * len(box))])
    points, log_matrix = _scored(likelihood, mixture, others)
    # A rough climb counts fewer subjects, so from a known peak it can lead to another close beside that.
    count = len(highest_points(peaks))
    points, log_matrix = np.vstack([peaks.points[:count], points]), np.hstack([peaks.log_matrix[:, :count], log_matrix])
    chosen = _thinned(mixture, log_matrix, _CROWD, rng)
    return _explored(likelihood, mixture, peaks, points[chosen], log_matrix[:, chosen])


def wide_peaks(
    likelihood: Likelihood, mixture: Mixture, peaks: Peaks, modes: Floats, rng: np.random.Generator, misses: int = 0
) -> Peaks:
    """Add to `peaks` from many more starts, and then from ever larger batches of the joint modes of a few subjects.

    It ends when the bound exceeds `BOUND`, or when a batch brings hardly any new peak. `misses` counts the earlier
    wide searches that found what a quick one had not, and each of them adds two to the fewest batches. Sparse
    subjects get at least three.
    """
    box, count = likelihood.theta, int(np.clip(6 * len(likelihood), 200, 1000))
    nearby = (starts.between(box, mixture, 6, rng), starts.scattered(box, mixture, 2, rng))
    points, log_matrix = _scored(
        likelihood, mixture, np.vstack([modes, highest_points(peaks), *nearby, box.draw(rng, 16 * len(box))])
    )
    points, log_matrix = np.vstack([mixture.points, points]), np.hstack([mixture.log_matrix, log_matrix])
    peaks = _explored(likelihood, mixture, peaks, points, log_matrix)
    fewest = min(1 + 2 * max(misses, likelihood.is_sparse), _MOST_BATCHES)
    for batch in range(_MOST_BATCHES):
        seen, size = len(peaks.points), min(count << batch, max(count, _MOST_PAIRS // len(likelihood)))
        peaks = _with_crossings(likelihood, mixture, peaks, rng, size)
        exhausted = len(peaks.points) - seen <= _NEW_SHARE * size
        if peaks.bound > BOUND or (exhausted and batch + 1 >= fewest):
            return replace(peaks, settled=misses < _MOST_MISSES)
    return replace(peaks, settled=False)


def _with_crossings(
    likelihood: Likelihood, mixture: Mixture, peaks: Peaks, rng: np.random.Generator, count: int
) -> Peaks:
    """Add to `peaks` from one batch of the joint modes of a few subjects."""
    joint = starts.joint_modes(likelihood, mixture, count, rng)
    log_matrix = _columns(likelihood, mixture, joint)
    chosen = (heights_of(mixture, log_matrix) > _PROMISING) & _thinned(mixture, log_matrix, _WIDE_CROWD, rng)
    return _explored(likelihood, mixture, peaks, joint[chosen], log_matrix[:, chosen])


def _thinned(mixture: Mixture, log_matrix: Floats, most: float, rng: np.random.Generator) -> Booleans:
    """Choose every start at which up to `most` subjects share D, and the others in inverse proportion to their number.

    The more subjects share a peak, the more starts lead to it, and the more each of those climbs costs.
    """
    shares = roots_of_shares(mixture, log_matrix) ** 2
    crowds = 1 / (shares**2).sum(axis=1)  # the effective number of subjects
    return rng.random(len(crowds)) * crowds < most


def _columns(likelihood: Likelihood, mixture: Mixture, points: Floats) -> Floats:
    """The points' log-likelihoods, or minus infinity where a solve showed early that it adds nothing to D."""
    floors = mixture.log_marginals - _NEGLIGIBLE
    log_matrix = likelihood.matrix(points, mixture.beta, floors)
    log_matrix[log_matrix == floors[:, None]] = -np.inf
    return log_matrix


def _one_per_cell(likelihood: Likelihood, points: Floats) -> Integers:
    """The first of each cluster of points that all but coincide."""
    cells = np.floor(likelihood.theta.to_unit(points) / _CELL + 0.5)
    return np.sort(np.unique(cells, axis=0, return_index=True)[1])


def _scored(likelihood: Likelihood, mixture: Mixture, others: Floats) -> tuple[Floats, Floats]:
    """The starts that coincide with neither a support point nor each other, and their columns."""
    count = len(mixture.points)
    kept = _one_per_cell(likelihood, np.vstack([mixture.points, others]))
    others = others[kept[kept >= count] - count]
    log_matrix = _columns(likelihood, mixture, others)
    # A start that explains no subject is solved in full, because its climb must know which subjects are nearest.
    unexplained = np.isinf(log_matrix.max(axis=0))
    log_matrix[:, unexplained] = likelihood.matrix(others[unexplained], mixture.beta)
    return others, log_matrix


def _explored(likelihood: Likelihood, mixture: Mixture, known: Peaks, points: Floats, log_matrix: Floats) -> Peaks:
    """Add to the `known` peaks. Climb roughly, with a few subjects; then finely, from the ends that are new."""
    heights = heights_of(mixture, log_matrix)
    ends, partial = _climbed(likelihood, mixture, points, log_matrix, _ROUGH_REACH, _ROUGH_TOLERANCE, rough=True)
    high = (heights > _NEAR_ZERO) & (partial < heights)
    kept = _one_per_cell(likelihood, np.vstack([known.points, ends])) - len(known.points)
    kept = kept[kept >= 0]
    ends, columns = ends[kept], _columns(likelihood, mixture, ends[kept])
    underrated = np.flatnonzero(heights_of(mixture, columns) > partial[kept] + 0.1)
    # The rough climb counts only some subjects, so it may end lower on D than it began. High starts are therefore
    # kept beside the ends. So are low ends at which other subjects add much to D, since they may rise further.
    points, log_matrix = np.vstack([ends, points[high]]), np.hstack([columns, log_matrix[:, high]])
    low = underrated[heights_of(mixture, columns[:, underrated]) <= HIGH]
    chosen = np.append(new_columns(mixture, known, log_matrix), low)
    if not len(chosen):
        return known
    more = _refined(likelihood, mixture, points[chosen], log_matrix[:, chosen], known.laxity)
    return distinct_peaks(
        mixture, np.vstack([known.points, more.points]), np.hstack([known.log_matrix, more.log_matrix]), known.laxity
    )


def _refined(
    likelihood: Likelihood,
    mixture: Mixture,
    points: Floats,
    log_matrix: Floats,
    laxity: float = 1.0,
    lowest: float = -np.inf,
) -> Peaks:
    """The peaks that fine climbs reach from the points. Points below the `lowest` height stay where they are."""
    reach, tolerance = _REACH - 0.7 * np.log(laxity), laxity * _BOUND_TOLERANCE / len(likelihood)
    points, log_matrix, todo = (
        points.copy(),
        log_matrix.copy(),
        np.flatnonzero(heights_of(mixture, log_matrix) >= lowest),
    )
    for _ in range(_REGROUPINGS):
        if not len(todo):
            break
        points[todo], partial = _climbed(likelihood, mixture, points[todo], log_matrix[:, todo], reach, tolerance)
        log_matrix[:, todo] = _columns(likelihood, mixture, points[todo])
        # Where subjects outside a group have come to matter, climb on with them.
        todo = todo[heights_of(mixture, log_matrix[:, todo]) > partial + max(1e-4, 10 * tolerance)]
    return distinct_peaks(mixture, points, log_matrix, laxity)


def _climbed(
    likelihood: Likelihood,
    mixture: Mixture,
    points: Floats,
    log_matrix: Floats,
    reach: float,
    tolerance: float,
    *,
    rough: bool = False,
) -> tuple[Floats, Floats]:
    """Each climb's end and its height, counting only the subjects within `reach` of the start's largest term."""
    offsets, zero = -mixture.log_marginals[:, None], np.log(len(likelihood))
    groups = Groups.where(log_matrix + offsets >= (log_matrix + offsets).max(axis=0) - reach, offsets)
    ends, values = climb_groups(likelihood, points, mixture.beta, groups, tolerance, log_sum=True, rough=rough)
    return ends, values - zero
