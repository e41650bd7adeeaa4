"""Each subject's own modes: the local maxima of its likelihood, found by multistart.

A richly sampled subject often has several, within a log unit of each other and on the bounds of the ranges.
A missed best mode is the main reason for a fit to stop short while its bound reads zero, so this search is thorough.
"""

from dataclasses import dataclass, replace

import numpy as np

from npsa.fitters.numerics.groups import Groups, climb_groups
from npsa.fitters.numerics.mixture import require_explained
from npsa.fitters.numerics.starts import near_bounds
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats, Integers

_DRAWS_PER_DIMENSION = 24
_TOLERANCE, _ROUGH_TOLERANCE = 5e-5, 2e-3
# A secondary mode is kept if its log-likelihood is within _WITHIN of the subject's best. Two modes whose
# log-likelihoods are within _SAME count as one, and a subject keeps at most _MOST.
_WITHIN, _SAME, _MOST = 6.0, 0.005, 6
# A batch gives a subject this many starts of each of three kinds: draws that often lie on the bounds, its own modes
# with some coordinates sent to a bound, and the modes of any subject.
_EACH_KIND = 2
_FEWEST_STARTS, _MOST_STARTS = 18, 72
# A subject needs no more starts when its unseen basins of attraction are expected to fill less of the box than this.
_UNSEEN = 0.003


@dataclass(frozen=True)
class Modes:
    """The modes known at `beta`, best first for each subject, and how many starts each subject has had."""

    subjects: Integers
    points: Floats
    values: Floats
    beta: Floats
    starts: Integers


def first_modes(likelihood: Likelihood, beta: Floats, rng: np.random.Generator) -> Modes:
    """Score every subject at the same random points, and climb from each subject's best three."""
    n, size = len(likelihood), len(likelihood.theta)
    for per_dimension in (_DRAWS_PER_DIMENSION, 32 * _DRAWS_PER_DIMENSION):
        draws = likelihood.theta.draw(rng, per_dimension * size)
        screen = likelihood.matrix(draws, beta)
        if np.isfinite(screen.max(axis=1)).all():
            break
    require_explained(likelihood, screen.max(axis=1), draws, beta)
    best = np.argsort(-screen, axis=1)[:, :3]
    none = Modes(np.empty(0, np.int64), np.empty((0, size)), np.empty(0), beta, np.zeros(n, np.int64))
    return _with_modes_from(likelihood, none, np.repeat(np.arange(n), best.shape[1]), draws[best.ravel()])


def more_modes(likelihood: Likelihood, modes: Modes, beta: Floats, rng: np.random.Generator) -> Modes:
    """Try a batch of new starts for every subject, and more for those that seem to need them."""
    if not np.array_equal(beta, modes.beta):
        # The modes are found again at the new beta. The earlier starts still count if it is within 20% of the old.
        similar_beta = np.allclose(beta, modes.beta, rtol=0.2, atol=0)
        counted = modes.starts if similar_beta else np.zeros_like(modes.starts)
        stale = replace(modes, values=np.full(len(modes.values), -np.inf), beta=beta, starts=counted)
        modes = _with_modes_from(likelihood, stale, modes.subjects, modes.points)
    box, due = likelihood.theta, np.ones(len(likelihood), bool)
    # A subject whose samples are predicted exactly has no better mode, only more of the same ridge.
    enough = likelihood.perfect_fits(beta) - _SAME
    while (due := due & ~(modes.values[np.searchsorted(modes.subjects, np.arange(len(due)))] >= enough)).any():
        owners, known = np.repeat(np.flatnonzero(due), _EACH_KIND), box.to_unit(modes.points)
        drawn = near_bounds(box, len(owners), rng)
        own = known[rng.integers(*np.searchsorted(modes.subjects, [owners, owners + 1]))]
        unit = np.vstack([_sent_to_bounds(own, rng), _far_apart_modes(known, len(owners), rng)])
        points = np.vstack([drawn, box.from_unit(unit)])
        starts = np.where(due, modes.starts + 3 * _EACH_KIND, modes.starts)
        modes = _with_modes_from(likelihood, replace(modes, starts=starts), np.tile(owners, 3), points)
        # By Boender and Rinnooy Kan's estimate, after w modes from s starts the unseen basins fill a share
        # w (w + 1) / (s (s - 1)) of the box.
        found = np.bincount(modes.subjects)
        unsure = (found > 1) & (found * (found + 1) > _UNSEEN * starts * (starts - 1))
        due = starts < np.where(unsure, _MOST_STARTS, _FEWEST_STARTS)
    return modes


def _sent_to_bounds(unit: Floats, rng: np.random.Generator) -> Floats:
    """Send about a third of each point's coordinates, and at least one, to a bound of its range."""
    order = rng.random(unit.shape)
    chosen = (order < 0.3) | (order == order.min(axis=1, keepdims=True))
    return np.where(chosen, rng.integers(2, size=unit.shape), unit)


def _far_apart_modes(unit: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draws from those of all subjects' modes that lie farthest apart.

    They make good starts because an unusual mode of one subject often has a counterpart in another.
    """
    chosen, distance = [rng.integers(len(unit))], np.full(len(unit), np.inf)
    for _ in range(3 * unit.shape[1]):
        distance = np.minimum(distance, ((unit - unit[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(distance.argmax())
    return unit[rng.choice(chosen, count)]


def _with_modes_from(likelihood: Likelihood, modes: Modes, owners: Integers, starts: Floats) -> Modes:
    """Climb the likelihood of subject `owners[k]` from `starts[k]`, and add the distinct high ends to `modes`."""
    alone = Groups(np.arange(len(owners)), owners, np.ones(len(owners)))
    if likelihood.can_be_rough:
        starts, _ = climb_groups(likelihood, starts, modes.beta, alone, _ROUGH_TOLERANCE, rough=True)
    points, values = climb_groups(likelihood, starts, modes.beta, alone, _TOLERANCE)
    subjects, values = np.append(modes.subjects, owners), np.append(modes.values, values)
    kept: list[int] = []
    for k in np.lexsort((-values, subjects)):
        if not kept or subjects[k] != subjects[kept[-1]]:
            first, best = len(kept), values[k]
            kept.append(k)
        elif best - _WITHIN < values[k] < values[kept[-1]] - _SAME and len(kept) - first < _MOST:
            kept.append(k)
    return replace(modes, subjects=subjects[kept], points=np.vstack([modes.points, points])[kept], values=values[kept])
