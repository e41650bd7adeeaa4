"""The three keywords of long work, `progress`, `cancel` and `max_time`, as the layers below take them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threading import Event

    from npsa.engine.progress import Progress, ProgressCallback


@contextlib.contextmanager
def reporting(progress: bool | ProgressCallback) -> Iterator[Progress]:
    """Where to report progress: to the caller's function, to standard error if it is True, or else nowhere."""
    from npsa.engine.progress import Progress

    if callable(progress):
        yield Progress(progress)
    elif progress:
        from npsa.api.terminal import TerminalProgress

        with TerminalProgress() as terminal:
            yield Progress(terminal)
    else:
        yield Progress()


@contextlib.contextmanager
def long_work(
    progress: bool | ProgressCallback, cancel: Event | None = None, max_time: float | None = None
) -> Iterator[Progress]:
    """A block that reports its progress, and that has nothing to keep if it is stopped.

    Ctrl-C raises KeyboardInterrupt from it, the handle `cancel` a CancelledError, and `max_time` a TimeoutError.
    """
    from npsa.engine.stopping import interruptible

    with interruptible(cancel, max_time), reporting(progress) as reporter:
        yield reporter
