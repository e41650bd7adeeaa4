"""What every likelihood offers: batches, threads, MPI ranks and counts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from npsa.likelihood.box import Box
from npsa.likelihood.ranks import Ranks
from npsa.likelihood.team import Team
from pkmodels.arrays import Floats, Integers
from pkmodels.solvers.halt import Halt

Arrays = tuple[NDArray[Any], ...]
Task = Callable[..., Arrays]
"""A function of a worker, a slice of each item array, and shared values, which gives a row per item.

It must be defined at the top level of a module, so that it can be sent to other MPI ranks.
"""

_MATRIX_BLOCK = 1 << 20
# Work goes to other ranks only if it takes more seconds than this, which is about what an exchange of messages takes.
_WORTH_SENDING = 5e-4


class Scores(NamedTuple):
    """Log-likelihoods with their gradients and information matrices, in unit coordinates."""

    value: Floats
    gradient: Floats
    information: Floats


class Worker(ABC):
    """A likelihood for one thread. A row is a point followed by beta. A pair that fails gets minus infinity.

    Compiled code gets scores from `scores_entry(context, count, size, subjects, rows, steps, values, gradients,
    informations)`, whose last six arguments are addresses. Derivatives are along the first `size` columns, and each
    of `steps` is one unit coordinate long and points inwards. The caller does best to pass `batch` pairs at once,
    and should call `check` after every `between_checks` pairs.
    """

    scores_entry: int
    context: int
    batch: int
    between_checks: int
    halt: Halt

    @property
    @abstractmethod
    def counts(self) -> tuple[int, int, int]:
        """Pairs evaluated, failed, and handed over to CVODE."""

    @abstractmethod
    def log_likelihoods(self, subjects: Integers, rows: Floats, floors: Floats | None = None) -> Floats:
        """A value that is well below its floor may be given as the floor."""

    @abstractmethod
    def scores(self, subjects: Integers, rows: Floats, steps: Floats) -> Scores: ...

    @abstractmethod
    def stream(self, subjects: Integers, rows: Floats, values: Floats, callback: int, context: int) -> None:
        """Put each pair's log-likelihood in `values` and call the compiled `callback(context, pair)`. While that
        gives 1, it has changed the pair's row, which is then evaluated again. Pairs do not wait for each other.
        """

    def roughly(self) -> AbstractContextManager[None]:
        """Within this block, accuracy may be traded for speed."""
        return nullcontext()

    def check(self) -> None:
        """Raise any pending error or request to stop, since compiled code cannot raise one itself."""
        self.halt.check()


class Likelihood:
    """Log-likelihoods of `subjects` at points in the box `theta`, given the shared unknowns in `beta`.

    Beta starts with the model's `fixed_effects`; the rest of it only scales the error. There is a thread
    for each of `workers`, on each of `ranks`, and results never depend on how many there are.
    """

    can_be_rough = False
    """Whether a worker is any quicker when it may work `roughly`."""
    is_sparse = False
    """Whether many subjects are known to have fewer samples than there are parameters."""

    def __init__(
        self,
        subjects: Sequence[str],
        theta: Box,
        beta: Box,
        beta_start: Floats,
        fixed_effects: int,
        workers: Sequence[Worker],
    ) -> None:
        self.subjects = list(subjects)
        self.theta = theta
        self.beta = beta
        self.beta_start = beta_start
        self.fixed_effects = fixed_effects
        self.ranks = Ranks()
        self._team = Team(workers)
        self._box = Box(theta.ranges + beta.ranges)
        self._counts_elsewhere = np.zeros(3, np.int64)
        # The order in which a column of the matrix is quickest to compute.
        self._column_order: Integers = np.arange(len(subjects))

    def __len__(self) -> int:
        return len(self.subjects)

    @property
    def counts(self) -> Integers:
        """Pairs evaluated, failed, and handed over to CVODE, on all ranks."""
        return self._own_counts() + self._counts_elsewhere

    def _own_counts(self) -> Integers:
        return np.sum([worker.counts for worker in self._team.members], axis=0)

    def perfect_fits(self, beta: Floats) -> Floats:
        """Each subject's log-likelihood if its samples were predicted exactly, or infinity if that is not known."""
        return np.full(len(self), np.inf)

    def why_failures(self) -> str:
        """The likely cause of evaluations that gave zero likelihood."""
        return (
            "Somewhere in the ranges a formula is undefined, a lag is negative, an SD is not positive, or the doses "
            "reach no steady state."
        )

    def why_impossible(self, subject: int, points: Floats, beta: Floats) -> str:
        """The message for a subject whose likelihood is zero at all of `points`."""
        return (
            f"no point explains subject {self.subjects[subject]}: its likelihood is zero or not a number at "
            "every point tried. Check its data and the ranges."
        )

    @staticmethod
    def rows(points: Floats, beta: Floats) -> Floats:
        rows = np.empty((len(points), points.shape[1] + len(beta)))
        rows[:, : points.shape[1]] = points
        rows[:, points.shape[1] :] = beta
        return rows

    def pairs(self, subjects: Integers, points: Floats, beta: Floats) -> Floats:
        """The log-likelihood of each subject at the point beside it."""
        return self.map(_pairs, (np.asarray(subjects, np.int64), self.rows(points, beta)))[0]

    def matrix(self, points: Floats, beta: Floats, floors: Floats | None = None) -> Floats:
        """Log-likelihoods with a row per subject and a column per point.

        With `floors`, one for each subject, an entry that is well below its floor may be given as the floor.
        """
        rows = self.rows(points, beta)
        n = len(self)
        order = self._column_order
        values = np.empty((n, len(rows)))
        width = max(_MATRIX_BLOCK // n, 1)
        shared = (order, None if floors is None else floors[order])
        for start in range(0, len(rows), width):
            block = slice(start, start + width)
            values[order, block] = self.map(_columns, (rows[block],), shared, cost=n)[0].T
        return values

    def scores(self, subjects: Integers, points: Floats, beta: Floats, *, with_beta: bool = False) -> Scores:
        """As `pairs`, with derivatives along theta, and then along beta if asked."""
        rows = self.rows(points, beta)
        size = len(self._box if with_beta else self.theta)
        inward = np.where(2 * rows > self._box.lower + self._box.upper, -1.0, 1.0)
        steps = (inward * self._box.jacobian(rows))[:, :size]
        return Scores(*self.map(_scores, (np.asarray(subjects, np.int64), rows, steps), cost=size + 1))

    def map(self, task: Task, items: Arrays, shared: tuple[Any, ...] = (), cost: int = 1, wide: bool = False) -> Arrays:
        """Run `task` over all threads and ranks, on items of `cost` evaluations each. See `Team.map` for `wide`."""
        count = len(items[0])
        size = self.ranks.size
        if size == 1 or not self._team.lasts(count * cost, _WORTH_SENDING):
            return self._map_here(task, items, shared, cost, wide)
        # The ranks take the items in turn. That evens out their work, because neighbouring items cost about the same.
        requests = [(task, tuple(item[rank::size] for item in items), shared, cost, wide) for rank in range(size)]
        replies = self.ranks.ask(self.serve, requests)
        self._counts_elsewhere = np.sum([counts for _, counts in replies[1:]], axis=0)
        results = tuple(np.empty((count, *array.shape[1:]), array.dtype) for array in replies[0][0])
        for rank, (arrays, _) in enumerate(replies):
            for result, array in zip(results, arrays, strict=True):
                result[rank::size] = array
        return results

    def serve(self, *request: Any) -> tuple[Arrays, Integers]:
        """One rank's share of a `map`."""
        return self._map_here(*request), self._own_counts()

    def _map_here(self, task: Task, items: Arrays, shared: tuple[Any, ...], cost: int, wide: bool) -> Arrays:
        def work(worker: Worker, part: slice) -> Arrays:
            result = task(worker, *(np.ascontiguousarray(item[part]) for item in items), *shared)
            worker.check()
            return result

        pieces = self._team.map(work, len(items[0]), cost, wide)
        return pieces[0] if len(pieces) == 1 else tuple(map(np.concatenate, zip(*pieces, strict=True)))


def _pairs(worker: Worker, subjects: Integers, rows: Floats) -> Arrays:
    return (worker.log_likelihoods(subjects, rows),)


def _columns(worker: Worker, rows: Floats, subjects: Integers, floors: Floats | None) -> Arrays:
    each = None if floors is None else np.tile(floors, len(rows))
    values = worker.log_likelihoods(np.tile(subjects, len(rows)), np.repeat(rows, len(subjects), axis=0), each)
    return (values.reshape(len(rows), len(subjects)),)


def _scores(worker: Worker, subjects: Integers, rows: Floats, steps: Floats) -> Arrays:
    return worker.scores(subjects, rows, steps)
