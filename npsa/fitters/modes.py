"""Each subject's own optima.

A richly sampled subject often has several, within a log unit of each other and on the walls of the box.
Missing the best is the main way to stop short while the bound reads zero, so this search is thorough.
"""

import numpy as np

from npsa.fitters.groups import Groups, climb_groups
from npsa.fitters.mixture import require_explained
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats, Integers

_DRAWS_PER_DIMENSION = 24
_TOLERANCE = 5e-5
# A secondary mode is kept if it is this close to the subject's best in log-likelihood, and not the same one.
_WITHIN, _SAME, _MOST = 6.0, 0.005, 6
_EACH_KIND = 2  # starts of each of the three kinds, per subject and batch
_FEWEST_STARTS, _MOST_STARTS = 18, 72
_UNSEEN = 0.003  # a subject is done when basins not yet seen are expected to fill less of the box than this


class ModeSearch:
    """`points` are the modes known so far at `beta`, and `subjects` says whose they are."""

    def __init__(self, likelihood: Likelihood, beta: Floats, rng: np.random.Generator) -> None:
        self.likelihood, self.rng = likelihood, rng
        self.beta = self._counted_at = beta
        self.subjects: Integers = np.empty(0, np.int64)
        self.points, self._values = np.empty((0, len(likelihood.theta))), np.empty(0)
        self._starts = np.zeros(len(likelihood), np.int64)
        for per_dimension in (_DRAWS_PER_DIMENSION, 32 * _DRAWS_PER_DIMENSION):
            draws = likelihood.theta.draw(rng, per_dimension * len(likelihood.theta))
            screen = likelihood.matrix(draws, beta)
            if np.isfinite(screen.max(axis=1)).all():
                break
        require_explained(likelihood, screen.max(axis=1), draws, beta)
        best = np.argsort(-screen, axis=1)[:, :3]
        self._climb(np.repeat(np.arange(len(likelihood)), best.shape[1]), draws[best.ravel()])

    def widen(self, beta: Floats) -> None:
        """Try a batch of new starts for every subject, and more for those that seem to need them."""
        if not np.array_equal(beta, self.beta):
            self.beta, self._values = beta, np.full(len(self._values), -np.inf)
            self._climb(self.subjects, self.points)
        if not np.allclose(beta, self._counted_at, rtol=0.2, atol=0):  # another landscape by now
            self._counted_at, self._starts[:] = beta, 0
        subjects = np.arange(len(self.likelihood))
        while len(subjects):
            owners = np.repeat(subjects, _EACH_KIND)
            unit = np.vstack([self._near_walls(owners), self._kicked(owners), self._borrowed(owners)])
            self._climb(np.tile(owners, 3), self.likelihood.theta.from_unit(unit))
            self._starts[subjects] += 3 * _EACH_KIND
            # Boender and Rinnooy Kan's estimate of the share of unseen basins.
            found, starts = np.bincount(self.subjects), self._starts
            unsure = (found > 1) & (found * (found + 1) > _UNSEEN * starts * (starts - 1))
            subjects = np.flatnonzero(starts < np.where(unsure, _MOST_STARTS, _FEWEST_STARTS))

    def _near_walls(self, owners: Integers) -> Floats:
        return self.rng.uniform(-0.3, 1.3, (len(owners), self.points.shape[1])).clip(0, 1)

    def _kicked(self, owners: Integers) -> Floats:
        """One of the subject's modes, with about a third of its coordinates sent to a wall."""
        own = self.rng.integers(*np.searchsorted(self.subjects, [owners, owners + 1]))
        unit = self.likelihood.theta.to_unit(self.points[own])
        order = self.rng.random(unit.shape)
        kicked = (order < 0.3) | (order == order.min(axis=1, keepdims=True))
        return np.where(kicked, self.rng.integers(2, size=unit.shape), unit)

    def _borrowed(self, owners: Integers) -> Floats:
        """The most unlike of all subjects' modes: one subject's odd basin is often another's too."""
        unit = self.likelihood.theta.to_unit(self.points)
        chosen, distance = [self.rng.integers(len(unit))], np.full(len(unit), np.inf)
        for _ in range(3 * unit.shape[1]):
            distance = np.minimum(distance, ((unit - unit[chosen[-1]]) ** 2).sum(axis=1))
            chosen.append(distance.argmax())
        return unit[self.rng.choice(chosen, len(owners))]

    def _climb(self, owners: Integers, starts: Floats) -> None:
        alone = Groups(np.arange(len(owners)), owners, np.ones(len(owners)))
        points, values = climb_groups(self.likelihood, starts, self.beta, alone, _TOLERANCE)
        subjects, values = np.append(self.subjects, owners), np.append(self._values, values)
        kept: list[int] = []
        for k in np.lexsort((-values, subjects)):
            if not kept or subjects[k] != subjects[kept[-1]]:
                first, best = len(kept), values[k]
                kept.append(k)
            elif best - _WITHIN < values[k] < values[kept[-1]] - _SAME and len(kept) - first < _MOST:
                kept.append(k)
        self.subjects, self.points, self._values = (
            subjects[kept],
            np.vstack([self.points, points])[kept],
            values[kept],
        )
