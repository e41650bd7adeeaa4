"""Checks on the options that a caller passes."""

import math
import numbers
from collections.abc import Iterable, Sequence

from npsa.inputs.cores import Cores, own_cores, share
from pkmodels.errors import InputError

DEFAULT_SEED = 23
MOST_FIRST_ROUNDS = 25
"""The default of the most rounds in which a smooth population is located."""


def named(name: str) -> str:
    """What a message calls the thing that is checked. A single word is an option's keyword, and is marked as one."""
    if name.isidentifier():
        return f"`{name}`"
    return name


def require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{named(name)} is {value!r}, but must be a whole number, {least} or more.")


def require_between(name: str, value: object, lower: float, upper: float = math.inf) -> None:
    if not isinstance(value, numbers.Real) or not lower < float(value) < upper:
        below = f" and below {upper:g}" if upper < math.inf else ""
        raise InputError(f"{named(name)} is {value!r}, but must be above {lower:g}{below}.")


def require_bolus(bolus: str | None) -> None:
    if bolus not in (None, "oral", "iv"):
        raise InputError(f"`bolus` is {bolus!r}, but must be 'oral' or 'iv'.")


def as_words(given: object) -> list[str]:
    """From one word or number, words with commas between them, or a list."""
    items = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    texts = (f"{item:.15g}" if isinstance(item, float) else str(item).strip() for item in items if item is not None)
    return [text for text in texts if text]


def as_names(given: object) -> list[str]:
    """The same in lower case, since names ignore case."""
    return [word.lower() for word in as_words(given)]


def require_seed_and_threads(seed: int, threads: int | None) -> None:
    """Check these two options of every command that computes, in one that has no use for them."""
    require_count("seed", seed, least=0)
    thread_count(threads)


def thread_count(threads: int | None, neighbours: Sequence[Cores] | None = None) -> int:
    """This process's share of the cores, unless told otherwise. `neighbours` are the ranks on its machine."""
    if threads is None:
        return share(own_cores(), neighbours)
    require_count("threads", threads)
    require_between("threads", threads, 0, 4097)
    return int(threads)
