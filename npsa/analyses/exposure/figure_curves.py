"""Curves for figures, in a bounded amount of memory however long the history of doses is.

A `Window` is a span of time in one occasion of a subject, with the grid of times at which its curve is solved. A
stretch is the time from one start or end of a dose to the next.

A window's `weights`, multiplied by the levels at its times, sum to the AUC. A point is one set of values of the model's
parameters, and a `Predictor` is the model that is solved at it. Occasions and outputs are counted from 0.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from npsa.analyses.exposure.curves import Predictor, TimeCourse, Window, curves
from npsa.inputs.sampling_times import single_doses
from pkmodels.arrays import Floats
from pkmodels.subjects import Data, Occasion, Subject

_FEW_STRETCHES = 100  # So many can each be seen in a figure.
_MOST_STRETCHES = 4000  # Of more, only the last are drawn.
_STEPS_IN_A_SPAN = 200  # Few stretches share this many steps by their lengths.
_LEAST_STEPS = 16  # However short it is, each of those has this many.
_FINE_STEPS = 48  # The steps in a stretch that has a sample, unless very many have one.
_COARSE_STEPS = 8  # The steps in any other of many stretches.
_SAME_TIME = 1e-6  # A dose that is this near an end of the span makes no stretch of its own.
_JUST_AFTER = 1e-8  # A stretch's first time is this much after its dose, since a sample at that time would come before.
_TIMES_IN_A_SOLVE = 6000  # A longer window is solved in pieces.
_TIMES_IN_A_SOLVER = 50_000  # One solver is made for pieces that have up to so many times in all.


class _WindowPiece(NamedTuple):
    """A window with only some of its times, and the number of the whole window."""

    window_number: int
    window: Window


def figure_window(subject: Subject, block: int, start: float, end: float) -> Window:
    """The span from `start` to `end` of the occasion numbered `block`, with as fine a grid as a figure can show.

    Among many doses each is narrower than a line, so a few times in it are enough for its peak and its trough. Of
    thousands of doses, only the last are kept, and the window then begins after `start`.
    """
    occasion = subject.occasions[block]
    edges = _edges_of_stretches(occasion, start, end)
    edges = edges[-_MOST_STRETCHES:]
    sample_times = [sample.time for sample in occasion.observations]
    sampled_stretches = set(np.searchsorted(edges, sample_times).tolist())
    has_few_samples = len(sampled_stretches) <= _FEW_STRETCHES
    times_by_stretch = []
    for number, (left, right) in enumerate(pairwise(edges), start=1):
        steps = _COARSE_STEPS
        if len(edges) <= _FEW_STRETCHES:
            steps = max(round(_STEPS_IN_A_SPAN * (right - left) / (end - start)), _LEAST_STEPS)
        if has_few_samples and number in sampled_stretches:
            steps = max(steps, _FINE_STEPS)
        # The level changes fastest just after a dose, so the times are densest there.
        inner = left + (right - left) * np.linspace(0, 1, steps, endpoint=False) ** 2
        times_by_stretch.append(np.append(np.maximum(inner, left + _JUST_AFTER), right))
    times = np.concatenate(times_by_stretch)
    half_steps = np.diff(times) / 2
    trapezoid_weights = np.append(half_steps, 0) + np.append(0, half_steps)
    return Window(subject, block, times, trapezoid_weights, edges[0], end)


def _edges_of_stretches(occasion: Occasion, start: float, end: float) -> list[float]:
    """`start`, each time after it at which a dose starts or ends, and `end`, in rising order."""
    dose_times = set()
    # Repeats are written out, and so are a steady state's earlier doses back to `start`.
    for dose_start, dose_end, _ in single_doses(occasion, start):
        dose_times.update([dose_start, dose_end])
    inside = [time for time in dose_times if start + _SAME_TIME < time < end - _SAME_TIME]
    return [start, *sorted(inside), end]


def summarised_courses(
    predictor: Predictor,
    data: Data,
    windows: Sequence[Window],
    output: int,
    points_of: Callable[[Window], Floats],
    summary: Callable[[Window, Floats], dict[str, Floats]],
    threads: int = 1,
) -> list[TimeCourse]:
    """For each window, the named curves that `summary` makes of one output's predictions at the `points_of` it.

    `summary` is given a row for each point and a column for each time. It sees only some of a window's times at once,
    so it must treat each column by itself. Each curve that it returns has time as its last axis. A solve that fails
    raises no error here.
    """
    summaries_by_window: list[list[dict[str, Floats]]] = [[] for _ in windows]
    for batch in _batches(windows):
        to_solve = [piece.window for piece in batch]
        solved = curves(predictor, data, to_solve, output, map(points_of, to_solve), strict=False, threads=threads)
        for piece, predictions in zip(batch, solved, strict=True):
            summaries_by_window[piece.window_number].append(summary(piece.window, predictions))

    courses = []
    for window, summaries in zip(windows, summaries_by_window, strict=True):
        joined = {}
        for name in summaries[0]:
            joined[name] = np.concatenate([of_piece[name] for of_piece in summaries], axis=-1)
        courses.append(TimeCourse(window, output, joined))
    return courses


def _batches(windows: Sequence[Window]) -> Iterator[list[_WindowPiece]]:
    """The windows cut into pieces, in batches of as many pieces as one solver may hold."""
    batch: list[_WindowPiece] = []
    times_in_batch = 0
    for number, window in enumerate(windows):
        for first in range(0, len(window.times), _TIMES_IN_A_SOLVE):
            part = slice(first, first + _TIMES_IN_A_SOLVE)
            piece = replace(window, times=window.times[part], weights=window.weights[part])
            if times_in_batch + len(piece.times) > _TIMES_IN_A_SOLVER:
                yield batch
                batch = []
                times_in_batch = 0
            batch.append(_WindowPiece(number, piece))
            times_in_batch += len(piece.times)
    if batch:
        yield batch
