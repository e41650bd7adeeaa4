"""A flag that makes compiled loops return at once, so that a long solve or optimisation can be stopped."""

from contextvars import ContextVar

import numpy as np


class Halted(Exception):
    """The work under way was given up, and has no result."""


class Halt:
    """A request to stop, which another thread makes by setting `flag`.

    Compiled code then returns with nothing usable, so call `check` after each call of such code.
    """

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.int64)

    def check(self) -> None:
        if self.flag[0]:
            raise Halted


_NEVER = Halt()
CURRENT: ContextVar[Halt] = ContextVar("halt", default=_NEVER)
"""Each solver and likelihood obeys the Halt that was current when it was made."""
