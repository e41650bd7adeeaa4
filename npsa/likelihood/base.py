"""What every likelihood offers: batches, threads and counts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npsa.likelihood.box import Box
from npsa.likelihood.team import Team
from pkmodels.arrays import Floats, Integers


class Scores(NamedTuple):
    """Log-likelihoods with their gradients and information matrices, in unit coordinates."""

    value: Floats
    gradient: Floats
    information: Floats


class Worker(ABC):
    """A likelihood for one thread. A row is a point followed by beta.

    Compiled code calls `entry(context, count, subjects, rows, out)`, whose last three arguments are
    addresses. A pair that cannot be computed gets minus infinity, and is counted in `failures`.
    """

    entry: int
    context: int

    @property
    @abstractmethod
    def evaluations(self) -> int: ...

    @property
    @abstractmethod
    def failures(self) -> int: ...

    @abstractmethod
    def log_likelihoods(self, subjects: Integers, rows: Floats) -> Floats: ...

    @abstractmethod
    def scores(self, subjects: Integers, rows: Floats, columns: Integers, steps: Floats) -> Scores:
        """Derivatives along `columns`. Each of `steps` is one unit coordinate long, and points into the box."""


class Likelihood:
    """Log-likelihoods of `subjects` at points in the box `theta`, given the shared unknowns in `beta`.

    There is a thread for each of `workers`. Results never depend on their number.
    """

    def __init__(
        self, subjects: Sequence[str], theta: Box, beta: Box, beta_start: Floats, workers: Sequence[Worker]
    ) -> None:
        self.subjects, self.theta, self.beta, self.beta_start = list(subjects), theta, beta, beta_start
        self.team = Team(workers)
        self._box = Box(theta.ranges + beta.ranges)

    def __len__(self) -> int:
        return len(self.subjects)

    @property
    def evaluations(self) -> int:
        return sum(worker.evaluations for worker in self.team.members)

    @property
    def failures(self) -> int:
        return sum(worker.failures for worker in self.team.members)

    def why_impossible(self, subject: int, points: Floats, beta: Floats) -> str:
        """The message for a subject whose likelihood is zero at all of `points`."""
        return f"subject {self.subjects[subject]} has zero likelihood at every point tried. Check its data."

    def pairs(self, subjects: Integers, points: Floats, beta: Floats) -> Floats:
        """The log-likelihood of each subject at the point beside it."""
        rows, values = self.rows(points, beta), np.empty(len(subjects))

        def work(worker: Worker, part: slice) -> None:
            values[part] = worker.log_likelihoods(subjects[part], rows[part])

        self.team.spread(work, len(subjects))
        return values

    def matrix(self, points: Floats, beta: Floats) -> Floats:
        """Log-likelihoods with a row per subject and a column per point."""
        rows, values = self.rows(points, beta), np.empty(len(self) * len(points))

        def work(worker: Worker, part: slice) -> None:
            subjects, columns = np.divmod(np.arange(part.start, part.stop), len(points))
            values[part] = worker.log_likelihoods(subjects, rows[columns])

        self.team.spread(work, len(values))
        return values.reshape(len(self), len(points))

    def scores(self, subjects: Integers, points: Floats, beta: Floats, *, with_beta: bool = False) -> Scores:
        """As `pairs`, with derivatives along theta, and then along beta if asked."""
        rows, count = self.rows(points, beta), len(subjects)
        columns = np.arange(len(self._box if with_beta else self.theta))
        inward = np.where(2 * rows > self._box.lower + self._box.upper, -1.0, 1.0)
        steps, size = (inward * self._box.stretch(rows))[:, columns], len(columns)
        result = Scores(np.empty(count), np.empty((count, size)), np.empty((count, size, size)))

        def work(worker: Worker, part: slice) -> None:
            for whole, piece in zip(
                result, worker.scores(subjects[part], rows[part], columns, steps[part]), strict=True
            ):
                whole[part] = piece

        self.team.spread(work, count, cost=size + 1)
        return result

    @staticmethod
    def rows(points: Floats, beta: Floats) -> Floats:
        return np.hstack([points, np.broadcast_to(beta, (len(points), len(beta)))])
