"""Checks on the options that a caller passes."""

import math
import numbers
from collections.abc import Sequence

from npsa.inputs.cores import Cores, own_cores, share
from pkmodels.errors import InputError

DEFAULT_SEED = 23


def require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number, {least} or more.")


def require_between(name: str, value: object, lower: float, upper: float = math.inf) -> None:
    if not isinstance(value, numbers.Real) or not lower < float(value) < upper:
        below = f" and below {upper:g}" if upper < math.inf else ""
        raise InputError(f"{name} is {value!r}, but must be above {lower:g}{below}.")


def thread_count(threads: int | None, neighbours: Sequence[Cores] | None = None) -> int:
    """This process's share of the cores, unless told otherwise. `neighbours` are the ranks on its machine."""
    if threads is None:
        return share(own_cores(), neighbours)
    require_count("threads", threads)
    require_between("threads", threads, 0, 4097)
    return int(threads)
