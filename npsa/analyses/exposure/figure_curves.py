"""Curves for figures, in a bounded amount of memory however long the history of doses is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from npsa.analyses.exposure.curves import Predictor, TimeCourse, Window, curves
from npsa.inputs.sampling_times import single_doses
from pkmodels.arrays import Floats
from pkmodels.subjects import Data, Subject

# A stretch is the time from one start or end of a dose to the next.
_FEW_STRETCHES = 100
_MOST_STRETCHES = 4000
_FINE_STEPS = 48
_COARSE_STEPS = 8
_JUST_AFTER = 1e-8  # A sample at a dose's own time would come before it.
_TIMES_IN_A_SOLVE = 6000
_TIMES_IN_A_SOLVER = 50_000


def figure_window(subject: Subject, block: int, start: float, end: float) -> Window:
    """A span of one occasion, with as fine a grid as a figure can show.

    Among many doses each is narrower than a line, so a few times in it are enough for its peak and its trough. Of
    thousands of doses, only the last are kept.
    """
    occasion = subject.occasions[block]
    corners = {time for dose in single_doses(occasion, start) for time in dose[:2]}
    edges = [start, *sorted(time for time in corners if start + 1e-6 < time < end - 1e-6), end]
    if len(edges) <= _FEW_STRETCHES:
        return Window.of(subject, block, start, end, 100)

    edges = edges[-_MOST_STRETCHES:]
    sampled = set(np.searchsorted(edges, [sample.time for sample in occasion.observations]).tolist())
    stretches = []
    for number, (left, right) in enumerate(pairwise(edges), start=1):
        steps = _FINE_STEPS if number in sampled and len(sampled) <= _FEW_STRETCHES else _COARSE_STEPS
        # The level changes fastest just after a dose, so the times are densest there.
        inner = left + (right - left) * np.linspace(0, 1, steps, endpoint=False) ** 2
        stretches.append(np.append(np.maximum(inner, left + _JUST_AFTER), right))
    times = np.concatenate(stretches)
    half_steps = np.diff(times) / 2
    trapezoid_weights = np.append(half_steps, 0) + np.append(0, half_steps)
    return Window(subject, block, times, trapezoid_weights, edges[0], end)


def summarised_courses(
    predictor: Predictor,
    data: Data,
    windows: Sequence[Window],
    output: int,
    points: Floats,
    summary: Callable[[Window, Floats], dict[str, Floats]],
) -> list[TimeCourse]:
    """For each window, the named curves that `summary` makes of the predictions at all the points.

    `summary` is given a row for each point and a column for each time. It sees only some of a window's times at once,
    so it must treat each column by itself.
    """
    parts: list[list[dict[str, Floats]]] = [[] for _ in windows]
    for batch in _batches(windows):
        pieces = [piece for _, piece in batch]
        solved = curves(predictor, data, pieces, output, [points] * len(pieces), strict=False)
        for (number, piece), predictions in zip(batch, solved, strict=True):
            parts[number].append(summary(piece, predictions))

    courses = []
    for window, own in zip(windows, parts, strict=True):
        named = {name: np.concatenate([part[name] for part in own], axis=-1) for name in own[0]}
        courses.append(TimeCourse(window, output, named))
    return courses


def _batches(windows: Sequence[Window]) -> Iterator[list[tuple[int, Window]]]:
    """The windows cut into pieces, each with its window's number, and as many pieces together as a solver may hold."""
    batch: list[tuple[int, Window]] = []
    count = 0
    for number, window in enumerate(windows):
        for first in range(0, len(window.times), _TIMES_IN_A_SOLVE):
            part = slice(first, first + _TIMES_IN_A_SOLVE)
            piece = replace(window, times=window.times[part], weights=window.weights[part])
            if count + len(piece.times) > _TIMES_IN_A_SOLVER:
                yield batch
                batch = []
                count = 0
            batch.append((number, piece))
            count += len(piece.times)
    if batch:
        yield batch
