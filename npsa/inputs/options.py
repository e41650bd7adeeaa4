"""Checks on the options that a caller passes."""

import math
import numbers
import os

from pkmodels.errors import InputError

DEFAULT_SEED = 23


def require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number, {least} or more.")


def require_between(name: str, value: object, lower: float, upper: float = math.inf) -> None:
    if not isinstance(value, numbers.Real) or not lower < float(value) < upper:
        below = f" and below {upper:g}" if upper < math.inf else ""
        raise InputError(f"{name} is {value!r}, but must be above {lower:g}{below}.")


def thread_count(threads: int | None, ranks_on_this_machine: int = 1) -> int:
    """This process's share of the cores, unless told otherwise."""
    if threads is None:
        cores = os.cpu_count() or 1
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
        return max(min(allowed, cores // ranks_on_this_machine), 1)
    require_count("threads", threads)
    require_between("threads", threads, 0, 4097)
    return int(threads)
