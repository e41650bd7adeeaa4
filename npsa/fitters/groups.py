"""Climbs in which each point answers to its own small group of subjects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from npsa.fitters.climbing import climb
from npsa.likelihood.base import Likelihood, Scores
from pkmodels.arrays import Booleans, Floats, Integers

# Pairs climbed at once, times the size of an information matrix. It bounds the memory.
_BATCH = 1 << 22


@dataclass(frozen=True)
class Groups:
    """(point, subject) pairs sorted by point, with a number for each. Every point has at least one."""

    owners: Integers
    subjects: Integers
    numbers: Floats

    @classmethod
    def where(cls, members: Booleans, numbers: Floats) -> "Groups":
        """From matrices with a row per subject and a column per point."""
        owners, subjects = np.nonzero(members.T)
        return cls(owners, subjects, np.broadcast_to(numbers, members.shape)[subjects, owners])

    def of(self, points: Integers) -> "Groups":
        """The groups of some points, given in rising order, numbered afresh."""
        kept = np.isin(self.owners, points)
        return Groups(np.searchsorted(points, self.owners[kept]), self.subjects[kept], self.numbers[kept])

    @cached_property
    def firsts(self) -> Integers:
        return np.searchsorted(self.owners, np.arange(self.owners.max(initial=-1) + 1))

    def weighted_sum(self, scores: Scores) -> Scores:
        """For each point, the sum of number x log-likelihood."""
        return Scores(*(np.add.reduceat((part.T * self.numbers).T, self.firsts) for part in scores))

    def log_sum(self, scores: Scores) -> Scores:
        """For each point, the log of the sum of exp(log-likelihood + number)."""
        terms = scores.value + self.numbers
        value = np.logaddexp.reduceat(terms, self.firsts)
        shares = np.exp(terms - np.nan_to_num(value, neginf=0.0)[self.owners])
        shared = Groups(self.owners, self.subjects, shares)
        counted = Scores(*(np.where(shares > 0, part.T, 0).T for part in scores))
        _, gradient, information = shared.weighted_sum(counted)
        # Subjects that pull apart flatten the surface. Where they bend it upwards, go as if it bent down.
        pull = (counted.gradient - gradient[self.owners]) * np.sqrt(shares)[:, None]
        spread = np.add.reduceat(pull[:, :, None] * pull[:, None, :], self.firsts)
        flatter = np.isfinite(spread + information).all(axis=(1, 2)) & (spread.max(axis=(1, 2)) > 1e-3)
        sizes, axes = np.linalg.eigh((information - spread)[flatter])
        information[flatter] = (axes * np.abs(sizes)[:, None, :]) @ axes.transpose(0, 2, 1)
        return Scores(value, gradient, information)


def climb_groups(
    likelihood: Likelihood,
    starts: Floats,
    beta: Floats,
    groups: Groups,
    tolerance: float,
    *,
    log_sum: bool = False,
) -> tuple[Floats, Floats]:
    """Move each start to a maximum of its group's weighted sum, or log sum. Returns points and values."""
    box = likelihood.theta
    points, values = np.empty_like(starts), np.empty(len(starts))
    batches = groups.firsts * len(box) ** 2 // _BATCH
    for number in np.unique(batches):
        batch = np.flatnonzero(batches == number)

        def objective(climbers: Integers, unit: Floats, among: Groups = groups.of(batch)) -> Scores:  # noqa: B008
            chosen = among.of(climbers)
            scores = likelihood.scores(chosen.subjects, box.from_unit(unit)[chosen.owners], beta)
            with np.errstate(over="ignore", invalid="ignore"):  # the climb discards what is not finite
                return chosen.log_sum(scores) if log_sum else chosen.weighted_sum(scores)

        unit, values[batch] = climb(objective, box.to_unit(starts[batch]), tolerance)
        points[batch] = box.from_unit(unit)
    return points, values
