"""Shares work among threads, each with working memory of its own."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

Member = TypeVar("Member", covariant=True)
Piece = TypeVar("Piece")

# To limit the memory, a piece of work has at most this many evaluations.
_MOST_AT_ONCE = 1 << 15
# Work is shared only if it takes more seconds than this. On a virtual machine, waking a thread and being woken by it
# can take a third of that time.
_WORTH_SHARING = 3e-3


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Our matrices are small, so BLAS threads would only compete with ours, and make sums depend on the machine."""
    return threadpool_limits(1, user_api="blas")


class Team(Generic[Member]):
    """The calling thread is the first member. The others end when the team is no longer referenced."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = tuple(members)
        self._pool = ThreadPoolExecutor(len(members))
        self._seconds_each = math.inf

    def lasts(self, evaluations: int, seconds: float) -> bool:
        """Whether this many evaluations are likely to take one thread longer than `seconds`."""
        return evaluations > 0 and evaluations * self._seconds_each > seconds

    def map(self, work: Callable[[Member, slice], Piece], count: int, cost: int = 1, wide: bool = False) -> list[Piece]:
        """Call `work` on slices that cover `count` items of `cost` evaluations each.

        With `wide`, a member gets one slice only: for work that is fastest in wide batches.
        """
        evaluations = count * cost
        if not evaluations:
            return [work(self.members[0], slice(0, 0))]
        members = self.members if self.lasts(evaluations, _WORTH_SHARING) else self.members[:1]
        # Pieces of a fraction of a second keep the threads even and Ctrl-C prompt.
        pieces = max(evaluations / _MOST_AT_ONCE, min(evaluations * self._seconds_each / 0.02, evaluations / 256), 1)
        size = math.ceil(count / (len(members) * (1 if wide else math.ceil(pieces / len(members)))))
        starts = itertools.count(0, size)
        abandoned = False
        busy = []
        done: dict[int, Piece] = {}

        def drain(member: Member) -> None:  # type: ignore[misc]
            nonlocal abandoned
            began = time.perf_counter()
            try:
                while not abandoned and (start := next(starts)) < count:
                    done[start] = work(member, slice(start, min(start + size, count)))
            except BaseException:
                abandoned = True
                raise
            busy.append(time.perf_counter() - began)

        helpers = [self._pool.submit(drain, member) for member in members[1:]]
        try:
            drain(members[0])
        finally:
            if helpers := [helper for helper in helpers if not helper.cancel()]:
                wait(helpers)
        for helper in helpers:
            helper.result()
        # Wide work is not timed, because its number of evaluations is only a guess.
        if evaluations >= 64 and not wide:
            self._seconds_each = sum(busy) / evaluations
        return [done[start] for start in sorted(done)]
