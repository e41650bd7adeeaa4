"""Shares work among threads, each with working memory of its own."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

Member = TypeVar("Member", covariant=True)

_MOST_AT_ONCE = 1 << 15  # evaluations; it bounds the memory
_WORTH_SHARING = 4e-4  # seconds; waking another thread costs about this much


class Team(Generic[Member]):
    """The calling thread is the first member. The others end when the team is no longer referenced."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = tuple(members)
        self._pool = ThreadPoolExecutor(len(members))
        self._seconds_each = math.inf

    def spread(self, work: Callable[[Member, slice], None], count: int, cost: int = 1) -> None:
        """Call `work` on slices that cover `count` items of `cost` evaluations each."""
        evaluations = count * cost
        if evaluations == 0:
            return
        seconds = evaluations * self._seconds_each
        members = self.members if seconds > _WORTH_SHARING else self.members[:1]
        # Pieces of a fraction of a second keep the threads even and Ctrl-C prompt.
        pieces = max(evaluations / _MOST_AT_ONCE, min(seconds / 0.02, evaluations / 256), 1)
        began = time.perf_counter()
        self._run(work, count, members, math.ceil(pieces / len(members)))
        if evaluations >= 64:
            self._seconds_each = (time.perf_counter() - began) * len(members) / evaluations

    def share(self, work: Callable[[Member, slice], None], count: int) -> None:
        """As `spread`, but one slice for each member: for work that is fastest in wide batches."""
        self._run(work, count, self.members, 1)

    def _run(self, work: Callable[[Member, slice], None], count: int, members: Sequence[Member], each: int) -> None:
        size = math.ceil(count / (each * len(members)))
        starts, abandoned = itertools.count(0, size), False

        def drain(member: Member) -> None:  # type: ignore[misc]
            while not abandoned and (start := next(starts)) < count:
                work(member, slice(start, min(start + size, count)))

        helpers = [self._pool.submit(drain, member) for member in members[1:]]
        try:
            drain(members[0])
        except BaseException:
            abandoned = True
            raise
        finally:
            for helper in helpers:
                helper.result()
