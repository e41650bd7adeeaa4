"""Reads an option that is a list of numbers."""

import math
from itertools import islice
from numbers import Real

import numpy as np

from pkmodels.errors import InputError

_MOST_NUMBERS = 5000


def numbers_of(name: str, values: object, example: str, most: int = _MOST_NUMBERS) -> tuple[float, ...]:
    """The `values` of the option `name`, which must be from one to `most` finite numbers, none of them negative."""
    items = []
    if np.iterable(values) and not isinstance(values, str | bytes):
        # One more than the limit shows that there are too many, without reading a huge range to its end.
        items = list(islice(values, most + 1))
    if len(items) > most:
        raise InputError(f"there are over {most:,} {name}, which is the limit. Give only those that could be used.")
    are_valid = all(isinstance(item, Real) and 0 <= float(item) < math.inf for item in items)
    if not items or not are_valid:
        raise InputError(f"`{name}` is {values!r}, but must be finite numbers, none below 0, such as {example}.")
    return tuple(float(item) for item in items)
