"""What future doses lead to at each point of a patient's posterior.

A point is one set of values of the model's parameters. The AUC, the trough and the peak of each interval are those of
`Profiles`, as in every other command.

The trough is the level at the end of a dose's interval, and the peak is the highest within it. A plan is one patient's
data with the times and the route of the future doses, but not their amounts. Its `measure` is what is aimed at: the
trough, the level at a set time after a dose, or an AUC. Its `times` are those of the doses, and its `ends` those at
which each is judged. With `steady_state`, its doses are one cycle at steady state.

A `Window` is a grid of `times` in the occasion `block` of a subject, with the weights that integrate levels to an AUC.
An occasion is a subject's rows from one reset to the next. `curves` solves the model in each window, and gives NaN at a
point where steady-state doses reach no steady state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from npsa.analyses.exposure.conditions import Condition
from npsa.analyses.exposure.curves import Predictor, Window, curves
from npsa.analyses.exposure.profiles import Profiles
from npsa.analyses.exposure.shared_model import SharedModel
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.likelihood.predictions import subject_predictions
from npsa.populations.normals import systematic_resample
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.periods import Periods
from pkmodels.regimen import tidy
from pkmodels.subjects import Data

# The most values of one trial's curves that are solved at a time, which bounds the memory.
_MOST_VALUES = 4_000_000
# The steps in the grid of one interval, where its AUC or its peak is wanted.
_STEPS_FOR_A_CURVE = 200
# The steps where only single levels are wanted. A grid cannot have fewer.
_STEPS_FOR_LEVELS = 2


@dataclass(frozen=True)
class DoseTrial:
    """A plan with an amount for each dose. Its response is wanted from the dose `first` on, counted from 0."""

    plan: DosePlan
    amounts: Floats
    first: int = 0

    @classmethod
    def repeating(cls, plan: DosePlan, amount: float) -> "DoseTrial":
        """One amount for all the doses, judged by the last."""
        return cls(plan, np.full(plan.doses, amount), first=plan.doses - 1)


@dataclass(frozen=True)
class DoseResponse:
    """What doses lead to: the `measure` that is aimed at, the `trough` and the `peak`.

    Each has a column for each point of the posterior, and a row for each dose that is judged, or for each regimen that
    is compared. `values` stacks the three in that order. They are infinite where the drug accumulates without limit.
    """

    values: Floats

    @classmethod
    def joined(cls, responses: Sequence["DoseResponse"]) -> "DoseResponse":
        """One response with the rows of all these, in order."""
        return cls(np.hstack([response.values for response in responses]))

    @property
    def measure(self) -> Floats:
        return self.values[0]

    @property
    def trough(self) -> Floats:
        return self.values[1]

    @property
    def peak(self) -> Floats:
        return self.values[2]

    def rows(self, which: slice | list[int]) -> "DoseResponse":
        """The response with only these rows."""
        return DoseResponse(self.values[:, which])

    def limited_by(self, ceiling: Condition) -> Floats:
        """The troughs or the peaks, whichever the ceiling is on."""
        return self.trough if ceiling.measure == "trough" else self.peak


@dataclass(frozen=True)
class PatientModel:
    """The population's model at the weighted points of one patient's posterior. `points` has a row for each.

    If the parameters vary in time, each row goes on with its path through the population's `periods`.
    """

    population: Population
    points: Floats
    weights: Floats
    threads: int

    def thinned(self, count: int) -> "PatientModel":
        """The same patient with at most this many points, for a rough answer. The choice is the same every time.

        If there are more, they are resampled by weight, and then weigh equally.
        """
        if len(self.points) <= count:
            return self
        kept = systematic_resample(self.weights, count, np.random.default_rng(0))
        return replace(self, points=self.points[kept], weights=np.full(count, 1 / count))

    def response(self, trial: DoseTrial, with_peak: bool = True) -> DoseResponse:
        """What one trial leads to. Without `with_peak` the peak is NaN, which saves solving many times."""
        [response] = self.responses([trial], with_peak)
        return response

    def responses(self, trials: Sequence[DoseTrial], with_peak: bool = True) -> list[DoseResponse]:
        """What each trial leads to. They share one solver, which is slow to set up.

        The peak needs many times, and is NaN unless it is wanted. Where a regimen that is judged at steady state
        reaches none, the drug accumulates, and its response is infinite.

        A response has a row for each dose from the trial's `first` on, or at steady state one row for the whole cycle.
        All the trials must share the first one's output, and be at steady state if it is.
        """
        grids = _grids_of(trials, with_peak)
        windows = []
        for trial, grid in zip(trials, grids, strict=True):
            windows.append(replace(grid.window, subject=trial.plan.dosed_with(trial.amounts)))

        plan = trials[0].plan
        output = plan.outeq - 1
        predictor: Predictor = self.population
        all_points = self.points
        if plan.steady_state:
            steady = self._at_steady_state(plan)
            all_points = steady.points
            # Only this output is solved, since another that is a running total must not forbid a steady state.
            predictor = SharedModel(steady.population, covariates=[], outputs=[output])

        value_count = len(self.points) * max(len(window.times) for window in windows)
        batch_count = min(math.ceil(value_count / _MOST_VALUES), len(self.points))
        batches_by_trial: list[list[Floats]] = [[] for _ in trials]
        for points in np.array_split(all_points, batch_count):
            solved = curves(predictor, plan.data, windows, output, repeat(points), threads=self.threads)
            for batches, grid, levels in zip(batches_by_trial, grids, solved, strict=True):
                batches.append(grid.response_values(levels))

        responses = []
        for trial, batches in zip(trials, batches_by_trial, strict=True):
            values = np.concatenate(batches, axis=2)
            if trial.plan.steady_state:
                values[np.isnan(values)] = np.inf
            responses.append(DoseResponse(values))
        return responses

    def _at_steady_state(self, plan: DosePlan) -> "PatientModel":
        """The patient for a plan at steady state, in which only the last period of each path holds, and for ever."""
        if self.population.periods is None:
            return self
        size = len(self.population.model.parameters)
        last_period = self.points[:, size:][:, -len(self.population.variation.quantities) :]
        population = replace(self.population, periods=Periods.of(plan.subject, visit_column=None))
        return replace(self, population=population, points=np.hstack([self.points[:, :size], last_period]))

    def predictions(self, data: Data) -> Floats:
        """A row for each point, and a column for each of the patient's observation rows. A failed solve has NaN."""
        solver = self.population.bound_to(data).for_prediction()
        return subject_predictions(solver, subject=0, points=self.population.rows(self.points), strict=False)

    def levels_without_doses(self, plan: DosePlan, times: Floats) -> Floats:
        """The levels if none of the plan's doses is given: a row for each point, and a column for each time."""
        last_block = len(plan.subject.occasions) - 1
        no_weights = np.zeros(len(times))
        window = Window(plan.subject, last_block, times, no_weights, start=times[0], end=times[-1])
        [levels] = curves(self.population, plan.data, [window], plan.outeq - 1, [self.points])
        return levels


class _ResponseGrid:
    """The times at which a plan is solved, which are those of `window`, and the way from levels there to a response."""

    def __init__(self, plan: DosePlan, first: int, with_peak: bool) -> None:
        """The doses from `first` on are judged. At steady state all of them are, since they are one cycle."""
        if plan.steady_state:
            first = 0
        self._plan = plan
        self._with_peak = with_peak
        self._judged_doses = range(first, plan.doses)
        self._judged_times = plan.ends[first:]

        # A grid depends on when the doses are given, and not on their amounts.
        patient = plan.dosed_with(np.ones(plan.doses))
        last_block = len(patient.occasions) - 1
        steps = _STEPS_FOR_A_CURVE if plan.measure.is_auc or with_peak else _STEPS_FOR_LEVELS
        starts = plan.times
        self._intervals: dict[int, Window] = {}
        for dose in range(plan.first_in_auc(first), plan.doses):
            end = tidy(starts[dose] + plan.interval)
            self._intervals[dose] = Window.of(patient, last_block, starts[dose], end, steps)

        interval_times = [interval.times for interval in self._intervals.values()]
        all_times = np.unique(np.concatenate([*interval_times, self._judged_times]))
        self.window = replace(self._intervals[first], times=all_times)

    def response_values(self, levels: Floats) -> Floats:
        """The stacked measure, trough and peak, from levels with a row for each point and a column for each time.

        Each has a row for each judged dose, and a column for each point. At steady state there is one row, with the
        cycle's mean measure and its highest trough and peak.
        """
        aucs = {}
        troughs = []
        peaks = []
        for dose, interval in self._intervals.items():
            profiles = Profiles.of_one_interval(interval, self._at(interval.times, levels))
            aucs[dose] = profiles.measure("auc")
            if dose in self._judged_doses:
                troughs.append(profiles.measure("trough"))
                peaks.append(profiles.measure("peak") if self._with_peak else np.full(len(levels), np.nan))

        if self._plan.measure.is_auc:
            measure = self._reported_aucs(aucs)
        else:
            measure = self._at(np.array(self._judged_times), levels).T
        if not self._plan.steady_state:
            return np.array([measure, troughs, peaks])
        # Beside another input with a longer interval, the intervals of a cycle differ. Ceilings hold for the worst.
        whole_cycle = np.array([np.mean(measure, axis=0), np.max(troughs, axis=0), np.max(peaks, axis=0)])
        return whole_cycle[:, None]

    def _at(self, times: Floats, levels: Floats) -> Floats:
        """The columns of `levels` for some of the window's times."""
        return levels[:, np.searchsorted(self.window.times, times)]

    def _reported_aucs(self, aucs: dict[int, Floats]) -> Floats:
        """Each judged dose's AUC, scaled to the span that it is per. `aucs` has that of each dose's own interval.

        The span is the length of time that the AUC is reported for, such as a day. The mean level is taken over the
        intervals from `plan.first_in_auc` on, which reach back over the span only if all the doses have one amount. At
        steady state it is over the dose's own interval.
        """
        plan = self._plan
        mean_aucs = []
        for dose in self._judged_doses:
            since = dose if plan.steady_state else plan.first_in_auc(dose)
            counted = [aucs[earlier] for earlier in range(since, dose + 1)]
            mean_aucs.append(np.mean(counted, axis=0))
        mean_levels = np.array(mean_aucs) / plan.interval
        return mean_levels * plan.auc_to_mean_level


def _grids_of(trials: Sequence[DoseTrial], with_peak: bool) -> list[_ResponseGrid]:
    """A grid for each trial. Trials that differ only in their amounts share one."""
    known: dict[tuple[int, int], _ResponseGrid] = {}
    grids = []
    for trial in trials:
        key = (id(trial.plan), trial.first)
        if key not in known:
            known[key] = _ResponseGrid(trial.plan, trial.first, with_peak)
        grids.append(known[key])
    return grids
