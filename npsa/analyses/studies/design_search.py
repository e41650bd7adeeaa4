"""Searches for the sampling design with the least loss. A design is a choice among numbered candidate times."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations

import numpy as np

TimeNumbers = tuple[int, ...]
"""A design: the indices of the candidate times at which it samples."""
DesignLoss = Callable[[TimeNumbers], float]
"""How bad a design is."""

_MOST_DESIGNS_TO_TRY_ALL = 350


def best_design(loss: DesignLoss, time_count: int, samples: int, smaller_design: TimeNumbers) -> TimeNumbers:
    """The best design that is found with so many `samples` among `time_count` candidate times.

    If there are few such designs, all are tried. Otherwise one time is exchanged at a time, until that gains nothing.
    The exchanges start twice: from `smaller_design` with the best time added to it, and from evenly spaced times.
    `smaller_design` is the caller's best design with one sample fewer, which is empty for the first sample.
    """
    loss = cache(loss)
    if math.comb(time_count, samples) <= _MOST_DESIGNS_TO_TRY_ALL:
        return min(combinations(range(time_count), samples), key=loss)

    extended = _with_best_added_time(loss, time_count, smaller_design)
    evenly_spaced = tuple(np.linspace(0, time_count - 1, samples).round().astype(int).tolist())
    outcomes = [_improved_by_exchanges(loss, time_count, start) for start in (extended, evenly_spaced)]
    return min(outcomes, key=loss)


def _with_best_added_time(loss: DesignLoss, time_count: int, design: Sequence[int]) -> TimeNumbers:
    """The best design that has these times and one more."""
    unused = [time for time in range(time_count) if time not in design]
    extended = [tuple(sorted([*design, time])) for time in unused]
    return min(extended, key=loss)


def _improved_by_exchanges(loss: DesignLoss, time_count: int, design: TimeNumbers) -> TimeNumbers:
    """Make the best exchange of one time for another, again and again, until none lowers the loss."""
    while True:
        exchanged = []
        for dropped in design:
            kept = [time for time in design if time != dropped]
            exchanged.append(_with_best_added_time(loss, time_count, kept))
        best = min(exchanged, key=loss)
        if not loss(best) < loss(design):
            return design
        design = best
