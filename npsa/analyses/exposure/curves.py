"""Predictions as curves in time, and the exposures taken from them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import Protocol

import numpy as np

from npsa.inputs.sampling_times import single_doses
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.predictions import subject_predictions
from npsa.likelihood.team import Team
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.solvers.solver import Solver
from pkmodels.subjects import Data, Observation, Subject

_JUST_AFTER = 1e-8  # a sample at a dose's own time would come before it
_MOST_TIMES = 400_000


@dataclass(frozen=True)
class Window:
    """A span of one occasion, with a grid that has a corner at each dose, and is densest just after one."""

    subject: Subject
    block: int
    times: Floats
    weights: Floats  # of Simpson's rule
    start: float
    end: float

    @classmethod
    def of(cls, subject: Subject, block: int, start: float, end: float, intervals: int = 800) -> "Window":
        corners = {time for pair in single_doses(subject.occasions[block], start) for time in pair[:2]}
        edges = [start, *sorted(time for time in corners if start + 1e-6 < time < end - 1e-6), end]
        least = 1 / 16  # of the intervals, for each stretch between two edges
        if len(edges) > 3:  # each of several doses needs enough of them to find a sharp peak
            intervals, least = max(intervals, 800), max(min(6 / len(edges), 1 / 4), least)
        if len(edges) * intervals // 16 > _MOST_TIMES:
            raise InputError(
                f"subject {subject.id} has {len(edges):,} doses from {start:g} to {end:g}. Shorten that span."
            )
        times, weights = [], []
        for left, right in pairwise(edges):
            count = 2 * math.ceil(intervals * max((right - left) / (end - start), least) / 2)
            share, rule = np.linspace(0, 1, count + 1), np.tile([2.0, 4.0], count)[: count + 1]
            rule[[0, -1]] = 1
            times.append(np.append(np.maximum(left + (right - left) * share[:-1] ** 2, left + _JUST_AFTER), right))
            weights.append(rule / (3 * count) * 2 * (right - left) * share)
        return cls(subject, block, np.concatenate(times), np.concatenate(weights), start, end)

    def exposure(self, curves: Floats) -> dict[str, Floats]:
        """The measures of each row of `curves`."""
        return {
            "auc": curves @ self.weights,
            "peak": curves.max(axis=1),
            "minimum": curves.min(axis=1),
            "last": curves[:, -1],
        }

    def shares_above(self, curves: Floats, levels: Floats) -> Floats:
        """For each level, the fraction of the time that each row spends above it, with crossings interpolated."""
        top, inverse = np.maximum(curves[:, :-1], curves[:, 1:]), 1 / np.maximum(np.abs(np.diff(curves)), 1e-100)
        widths = np.diff(self.times) / np.ptp(self.times)
        return np.array([((top - level) * inverse).clip(0, 1) @ widths for level in levels])


@dataclass(frozen=True)
class TimeCourse:
    """Named curves of one output at the times of a window, with all that a figure of them shows."""

    window: Window
    output: int
    curves: dict[str, Floats]

    @property
    def samples(self) -> list[Observation]:
        occasion = self.window.subject.occasions[self.window.block]
        return [sample for sample in occasion.observations if sample.output == self.output]

    @property
    def doses(self) -> list[tuple[float, float, float]]:
        return single_doses(self.window.subject.occasions[self.window.block], self.window.start)


class Predictor(Protocol):
    """A model with values for its fixed effects, as a `Population` is."""

    def bound_to(self, data: Data) -> Accuracy: ...

    def rows(self, points: Floats) -> Floats: ...


def curve_solvers(fitted: Predictor, data: Data, windows: Sequence[Window], output: int, threads: int) -> Team[Solver]:
    """Their subjects are the windows, with a sample at each time."""

    def sampled(window: Window) -> Subject:
        samples = tuple(Observation(time, None, output) for time in window.times.tolist())
        occasions = enumerate(window.subject.occasions)
        return replace(
            window.subject,
            occasions=tuple(replace(each, observations=samples if k == window.block else ()) for k, each in occasions),
        )

    accuracy = fitted.bound_to(replace(data, subjects=tuple(map(sampled, windows))))
    return Team([accuracy.for_prediction() for _ in range(threads)])


def curves(
    fitted: Predictor,
    data: Data,
    windows: Sequence[Window],
    output: int,
    points: Iterable[Floats],
    strict: bool = True,
    threads: int = 1,
) -> Iterator[Floats]:
    """For each window and its own points, one output's predictions: a row per point, and a column per time."""
    team = curve_solvers(fitted, data, windows, output, min(threads, len(windows)))

    def solved(work: list[tuple[int, Floats]], solver: Solver, part: slice) -> list[Floats]:
        return [subject_predictions(solver, number, fitted.rows(own), strict) for number, own in work[part]]

    # One window for each thread at a time, since all their curves together might not fit in memory.
    waiting = zip(range(len(windows)), points, strict=False)
    while work := list(islice(waiting, threads)):
        for piece in team.map(partial(solved, work), len(work), cost=len(work[0][1])):
            yield from piece
