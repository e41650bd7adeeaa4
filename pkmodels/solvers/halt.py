"""A flag that makes compiled loops give up at once, so that a long solve or climb can be stopped."""

from contextvars import ContextVar

import numpy as np


class Halted(Exception):
    """The work under way was given up, and has no result."""


class Halt:
    """Another thread sets `flag`. Compiled code then returns with nothing usable, so call `check` after it."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.int64)

    def check(self) -> None:
        if self.flag[0]:
            raise Halted


_NEVER = Halt()
CURRENT: ContextVar[Halt] = ContextVar("halt", default=_NEVER)
"""The flag that solvers and likelihoods obey, if they are made while it is set here."""
