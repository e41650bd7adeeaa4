"""How long work reports its progress: as updates to a callback, which decides what to show."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, Self

from npsa.likelihood.ranks import is_root
from npsa.results.tables import Cycle
from pkmodels.notes import Kind, Note
from pkmodels.solvers.halt import CURRENT

Event = Literal["stage", "remark", "heartbeat", "cycle", "last_cycle"]


class ProgressUpdate(str):
    """A line of progress, with its facts. Those that do not belong to its `event` are None.

    - A "stage" names the work that now begins, and a "remark" is a line for the log.
    - A "heartbeat" shows that a long cycle goes on. It has the `cycle`, the `seconds` and the `evaluations` so far.
    - A "cycle" has ended, and so has the fit with the "last_cycle". They have the `cycle`, the `seconds`, the
      `log_likelihood`, the number of `support_points`, and the `bound` if one was estimated.
    """

    event: Event
    cycle: int | None = None
    seconds: float | None = None
    evaluations: int | None = None
    log_likelihood: float | None = None
    support_points: int | None = None
    bound: float | None = None

    def __new__(cls, text: str, event: Event = "remark", **facts: Any) -> Self:
        update = super().__new__(cls, text)
        update.event = event
        vars(update).update(facts)
        return update


ProgressCallback = Callable[[ProgressUpdate], object]


class Progress:
    """Sends updates to a callback, if there is one. Under MPI only the first rank reports."""

    def __init__(self, callback: ProgressCallback | None = None) -> None:
        self._callback = callback if is_root() else None

    @property
    def is_watched(self) -> bool:
        return self._callback is not None

    def stage(self, name: str) -> None:
        """Say that a stage begins. Work that has been asked to stop does not begin it."""
        CURRENT.get().check()
        self._send(ProgressUpdate(name, "stage"))

    def say(self, text: str) -> None:
        if text:
            self._send(ProgressUpdate(text, "remark"))

    def beat(self, cycle: int | None, seconds: float, evaluations: int) -> None:
        """Show that a long step is going on. Before the first cycle, `cycle` is None."""
        step = f"cycle {cycle}" if cycle else "the start"
        text = f"{step} under way, {seconds:.0f} s, {evaluations:,} evaluations"
        self._send(ProgressUpdate(text, "heartbeat", cycle=cycle, seconds=seconds, evaluations=evaluations))

    def cycle(self, cycle: Cycle, is_last: bool = False) -> None:
        """Report a cycle that has ended."""
        text = (
            f"cycle {cycle.number:4d} {cycle.seconds:7.1f} s   log-likelihood {cycle.log_likelihood:12.4f}   "
            f"support points {cycle.points:4d}"
        )
        if cycle.bound is not None:
            text += f"   bound {cycle.bound:.4f}"
        update = ProgressUpdate(
            text,
            "last_cycle" if is_last else "cycle",
            cycle=cycle.number,
            seconds=cycle.seconds,
            log_likelihood=cycle.log_likelihood,
            support_points=cycle.points,
            bound=cycle.bound,
        )
        self._send(update)

    def _send(self, update: ProgressUpdate) -> None:
        """A callback that fails is not called again. It must not cost the work, or the saving of it."""
        callback = self._callback
        if callback is None:
            return
        try:
            callback(update)
        except Exception as error:
            self._callback = None
            text = f"The function for `progress` raised {error!r}. The work goes on without it."
            warnings.warn(Note(text, Kind.SAVING), stacklevel=2)
