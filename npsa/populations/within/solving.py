"""Solves a model for subjects whose parameters vary in time.

A *path* is a row with the deviation, on the log scale, of each varying quantity in each of a subject's periods.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from npsa.likelihood.accuracy import PREDICTION, RESULT, Accuracy
from npsa.populations.within.paths import periods_for_posterior, periods_for_simulation, simulated_paths
from pkmodels.arrays import Floats, Integers
from pkmodels.model import Model
from pkmodels.multipliers import with_multipliers
from pkmodels.periods import Periods
from pkmodels.solvers.solver import Solution, Solver
from pkmodels.subjects import Data, Subject
from pkmodels.variation import Variation

_VALUES_AT_ONCE = 1 << 22  # This bounds the memory that the rows with their paths take.

GivenPeriods = Periods | Mapping[str, Periods] | None
"""The periods of one patient, or those of several subjects by their IDs, or None if they are yet to be chosen."""


def bind(data: Data, model: Model, solver: str, variation: Variation, periods: GivenPeriods = None) -> Accuracy:
    """The model joined to these data, with this variation within subjects if it has any terms.

    `periods` are given if all the data's subjects are versions of one patient, whose paths go with those periods.
    Versions of several subjects have theirs by ID.
    """
    if not variation.terms:
        return Accuracy(data, model, solver)
    return VaryingAccuracy(data, model, solver, variation, periods)


def share_paths(accuracy: Accuracy, subjects: Sequence[Subject]) -> None:
    """Give each subject of the data any random paths of one of these, of which it is a version with other samples.

    A path depends on when each occasion begins and ends. Call this before any solver is made.
    """
    if isinstance(accuracy, VaryingAccuracy):
        accuracy.timed_like = subjects


def bind_in_periods(accuracy: Accuracy, quantities: Sequence[str], periods: Sequence[Periods]) -> Accuracy:
    """The same model and data, with a multiplier for each of these quantities in each period of each subject."""
    system = accuracy.system
    subjects = [own.marked_in(subject) for own, subject in zip(periods, system.data.subjects, strict=True)]
    data = replace(system.data, subjects=tuple(subjects))
    return Accuracy(data, with_multipliers(system.model, quantities), accuracy.solver)


def rows_with_multipliers(solver: Solver, subject: int, unknowns: Floats, paths: Floats) -> Floats:
    """One subject's rows for a model with multipliers, from the values of its own `unknowns` and a path for each.

    If the paths have no columns, nothing deviates.
    """
    if not paths.shape[1]:
        paths = np.zeros((len(unknowns), solver.system.row_lengths[subject] - unknowns.shape[1]))
    return np.hstack([unknowns, np.exp(paths)])


class VaryingAccuracy(Accuracy):
    """A model joined to data, whose predictions include this `variation` within subjects.

    Its `system`, and the solvers for a search and for a result, are those of the model with no variation.
    """

    def __init__(self, data: Data, model: Model, solver: str, variation: Variation, periods: GivenPeriods) -> None:
        super().__init__(data, model, solver)
        self.variation = variation
        self._given_periods = periods
        self.timed_like: Sequence[Subject] = data.subjects

    def periods_for_posteriors(self) -> list[Periods]:
        """The periods in which each subject's path is to be estimated."""
        subjects = self.system.data.subjects
        if isinstance(self._given_periods, Periods):
            return [self._given_periods] * len(subjects)
        if self._given_periods is not None:
            return [self._given_periods[subject.id] for subject in subjects]
        return [periods_for_posterior(subject, self.variation) for subject in subjects]

    @cached_property
    def _periods_for_predictions(self) -> list[Periods]:
        if self._given_periods is not None:
            return self.periods_for_posteriors()
        return [periods_for_simulation(subject, self.variation) for subject in self.timed_like]

    @cached_property
    def _in_periods(self) -> Accuracy:
        return bind_in_periods(self, self.variation.quantities, self._periods_for_predictions)

    def for_prediction(self) -> Solver:
        return _PathSolver(self._in_periods, self._periods_for_predictions, self.variation)


class _PathSolver(Solver):
    """Takes rows of the model's own unknowns. A row that has no path after those is given a random one."""

    def __init__(self, in_periods: Accuracy, periods: list[Periods], variation: Variation) -> None:
        super().__init__(in_periods.system, *in_periods.tolerances(PREDICTION, RESULT))
        self._periods = periods
        self._variation = variation

    def solve(self, subjects: Integers, points: Floats) -> Solution:
        solution = Solution(np.empty((len(subjects), self.width)), np.empty(len(subjects), np.int64))
        for subject in np.unique(subjects).tolist():
            own = np.flatnonzero(subjects == subject)
            at_once = _VALUES_AT_ONCE // self.system.row_lengths[subject] + 1
            for first in range(0, len(own), at_once):
                part = own[first : first + at_once]
                solved = super().solve(subjects[part], self._rows(subject, points[part]))
                solution.predictions[part] = solved.predictions
                solution.outcomes[part] = solved.outcomes
        return solution

    def _rows(self, subject: int, points: Floats) -> Floats:
        model = self.system.model
        unknown_count = len(model.unknowns) - model.multipliers
        paths = points[:, unknown_count:]
        if not paths.shape[1]:
            paths = simulated_paths(points[:, : len(model.parameters)], self._periods[subject], self._variation)
        return rows_with_multipliers(self, subject, points[:, :unknown_count], paths)
