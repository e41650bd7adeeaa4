"""Predictions as curves in time: the grid of times on which a curve is solved, and the solving.

A point is one set of values of the model's parameters. Occasions and outputs are counted from 0.

An occasion is a subject's rows from one reset of the system to the next. A stretch is the time from one start or end of
a dose to the next. A solver is a model joined to a data set, and predicts that data's samples. A `Team` shares work
among threads, each with a solver of its own.
"""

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
from npsa.populations.within.solving import share_paths
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.solvers.solver import Solver
from pkmodels.subjects import Data, Observation, Occasion, Subject

# How long after a dose its first level is taken. A sample at the dose's own time would come before it.
_JUST_AFTER = 1e-8
# A dose that is this near to an end of the window is at that end.
_TIE = 1e-6
# The steps of a grid that is fine enough to find a sharp peak after each of several doses.
_FINE_GRID = 800
# However short it is, a stretch gets at least 1 in so many of the steps that were asked for.
_STRETCHES_IN_A_GRID = 16
_MOST_TIMES = 400_000


@dataclass(frozen=True)
class Window:
    """The grid of `times` on which a curve is solved, from `start` to `end` of the occasion `block` of a subject.

    The levels at those times, multiplied by the `weights` and summed, are the AUC.
    """

    subject: Subject
    block: int
    times: Floats
    weights: Floats
    start: float
    end: float

    @classmethod
    def of(cls, subject: Subject, block: int, start: float, end: float, intervals: int = _FINE_GRID) -> "Window":
        """A grid of at least `intervals` steps, with the weights of Simpson's rule.

        A curve has a corner where a dose begins or ends, so each stretch between two corners has a grid of its own.
        """
        edges = [start, *_corners(subject.occasions[block], start, end), end]
        least_share = 1 / _STRETCHES_IN_A_GRID
        has_several_doses = len(edges) > 3
        if has_several_doses:
            # Each dose needs enough steps to find a sharp peak.
            intervals = max(intervals, _FINE_GRID)
            least_share = max(min(6 / len(edges), 1 / 4), least_share)
        if len(edges) * intervals // _STRETCHES_IN_A_GRID > _MOST_TIMES:
            raise InputError(
                f"subject {subject.id} has {len(edges):,} doses from {start:g} to {end:g}. Shorten that span."
            )

        times = []
        weights = []
        for left, right in pairwise(edges):
            share = max((right - left) / (end - start), least_share)
            even_steps = 2 * math.ceil(intervals * share / 2)
            stretch_times, stretch_weights = _simpson_grid(left, right, even_steps)
            times.append(stretch_times)
            weights.append(stretch_weights)
        return cls(subject, block, np.concatenate(times), np.concatenate(weights), start, end)


def _corners(occasion: Occasion, start: float, end: float) -> list[float]:
    """The times between `start` and `end` at which a dose begins or an infusion ends, in order."""
    corners: set[float] = set()
    # Repeats are written out, and so are a steady state's earlier doses back to `start`.
    for dose_start, dose_end, _ in single_doses(occasion, start):
        corners.update((dose_start, dose_end))
    return sorted(time for time in corners if start + _TIE < time < end - _TIE)


def _simpson_grid(left: float, right: float, steps: int) -> tuple[Floats, Floats]:
    """The times from `left` to `right`, and their weights in Simpson's rule, for an even number of steps.

    A level changes fastest just after a dose. So the steps are even in the square root of the time since `left`, and
    the weights allow for that change of variable.
    """
    roots = np.linspace(0, 1, steps + 1)
    earlier_times = np.maximum(left + (right - left) * roots[:-1] ** 2, left + _JUST_AFTER)
    times = np.append(earlier_times, right)

    coefficients = np.tile([2.0, 4.0], steps)[: steps + 1]
    coefficients[[0, -1]] = 1
    weights = coefficients / (3 * steps) * 2 * (right - left) * roots
    return times, weights


@dataclass(frozen=True)
class TimeCourse:
    """Named curves of one output at the times of a window, with all that a figure of them shows."""

    window: Window
    output: int
    curves: dict[str, Floats]

    @property
    def samples(self) -> list[Observation]:
        """The occasion's samples of this output."""
        occasion = self.window.subject.occasions[self.window.block]
        return [sample for sample in occasion.observations if sample.output == self.output]

    @property
    def doses(self) -> list[tuple[float, float, float]]:
        """The start, end and amount of each dose in the occasion, with a steady state's back to the window's start."""
        occasion = self.window.subject.occasions[self.window.block]
        return single_doses(occasion, self.window.start)


class Predictor(Protocol):
    """A model with values for its fixed effects, as a `Population` is."""

    def bound_to(self, data: Data) -> Accuracy:
        """The model joined to these data, from which solvers are made."""

    def rows(self, points: Floats) -> Floats:
        """The points with the fixed effects after their own columns, as a solver takes them."""


def curve_solvers(
    predictor: Predictor, data: Data, windows: Sequence[Window], output: int, threads: int
) -> Team[Solver]:
    """A solver for each thread. A solver's k-th subject is that of the k-th window, sampled at the window's times."""
    subjects = tuple(_sampled_at_each_time(window, output) for window in windows)
    accuracy = predictor.bound_to(replace(data, subjects=subjects))
    share_paths(accuracy, [_lasting_through(window) for window in windows])
    # Predictions are reported, so they are solved at a tighter tolerance than the search of a fit.
    return Team([accuracy.for_prediction() for _ in range(threads)])


def _lasting_through(window: Window) -> Subject:
    """The window's subject with all its own samples, and one more if the window's times go on after those."""
    occasions = list(window.subject.occasions)
    occasion = occasions[window.block]
    last_time = float(window.times[-1])
    if not occasion.observations or last_time > occasion.observations[-1].time:
        samples = (*occasion.observations, Observation(last_time, value=None))
        occasions[window.block] = replace(occasion, observations=samples)
    return replace(window.subject, occasions=tuple(occasions))


def _sampled_at_each_time(window: Window, output: int) -> Subject:
    """The window's subject, with a sample of the output at each of the window's times, and with no other sample."""
    samples = tuple(Observation(time, value=None, output=output) for time in window.times.tolist())
    occasions = []
    for block, occasion in enumerate(window.subject.occasions):
        observations = samples if block == window.block else ()
        occasions.append(replace(occasion, observations=observations))
    return replace(window.subject, occasions=tuple(occasions))


def curves(
    predictor: Predictor,
    data: Data,
    windows: Sequence[Window],
    output: int,
    points: Iterable[Floats],
    strict: bool = True,
    threads: int = 1,
) -> Iterator[Floats]:
    """One output's predictions in each window: a row for each point, and a column for each time.

    `points` has an array of points for each window. A point that reaches no steady state has a row of NaN. If
    `strict`, any other solve that fails raises InputError, and otherwise it too has NaN. `data` gives all but the
    subjects, which are the windows'.
    """
    team = curve_solvers(predictor, data, windows, output, min(threads, len(windows)))

    def solve(jobs: list[tuple[int, Floats]], solver: Solver, part: slice) -> list[Floats]:
        """The predictions for one thread's `part` of the jobs, each of which is a window's index with its points."""
        predictions = []
        for number, window_points in jobs[part]:
            predictions.append(subject_predictions(solver, number, predictor.rows(window_points), strict))
        return predictions

    # Each thread takes one window at a time, since the curves of all the windows might not fit in memory.
    waiting = zip(range(len(windows)), points, strict=False)
    while jobs := list(islice(waiting, threads)):
        # The cost of one job tells the team whether threads are worth using. It gives a result for each part, in order.
        _, first_points = jobs[0]
        for predictions in team.map(partial(solve, jobs), len(jobs), cost=len(first_points)):
            yield from predictions
