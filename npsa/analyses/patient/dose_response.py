"""What future doses lead to at each point of a posterior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from npsa.analyses.exposure.curves import Window, curves
from npsa.analyses.exposure.shared_model import WithCovariates
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.populations.normals import systematic
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.regimen import tidy

_MOST_VALUES = 4_000_000  # of one trial's curves at a time, which bounds the memory


@dataclass(frozen=True)
class DoseTrial:
    """A plan with an amount for each dose. Its response is wanted from the dose `first` on, counted from 0."""

    plan: DosePlan
    amounts: Floats
    first: int = 0

    @classmethod
    def repeating(cls, plan: DosePlan, amount: float) -> "DoseTrial":
        """One amount for all the doses, judged by the last."""
        return cls(plan, np.full(plan.doses, amount), plan.doses - 1)


@dataclass(frozen=True)
class PatientModel:
    """The population's model at the weighted points of one patient's posterior."""

    fitted: Population
    points: Floats
    weights: Floats
    threads: int

    def thinned(self, count: int) -> "PatientModel":
        """With at most this many points, for a rough answer."""
        if len(self.points) <= count:
            return self
        few = systematic(self.weights, count, np.random.default_rng(0))
        return replace(self, points=self.points[few], weights=np.full(count, 1 / count))

    def responses(self, trials: Sequence[DoseTrial], with_peak: bool = True) -> list[Floats]:
        """Each trial's response: its measure, trough and peak, each with a row per dose and a column per point.

        The trials share one solver, which is slow to set up. The peak needs many times, and is NaN unless it is wanted.
        Where a regimen that is judged at steady state reaches none, the drug accumulates, and its response is infinite.
        """
        distinct = {(id(trial.plan), trial.first): trial for trial in trials}
        known = {key: _sampling(trial.plan, trial.first, with_peak) for key, trial in distinct.items()}
        windows = []
        readers = []
        for trial in trials:
            grid, read = known[id(trial.plan), trial.first]
            windows.append(replace(grid, subject=trial.plan.patient(trial.amounts)))
            readers.append(read)

        plan = trials[0].plan
        # Another output that is a running total, such as an AUC, must not forbid a steady state.
        predictor = WithCovariates(self.fitted, [], [plan.outeq - 1]) if plan.steady_state else self.fitted
        values = len(self.points) * max(len(window.times) for window in windows)
        blocks: list[list[Floats]] = []
        for points in np.array_split(self.points, min(math.ceil(values / _MOST_VALUES), len(self.points))):
            solved = curves(predictor, plan.data, windows, plan.outeq - 1, repeat(points), threads=self.threads)
            blocks.append([read(profiles) for read, profiles in zip(readers, solved, strict=True)])

        found = []
        for number, trial in enumerate(trials):
            response = np.concatenate([block[number] for block in blocks], axis=2)
            if trial.plan.steady_state:
                response[np.isnan(response)] = np.inf
            found.append(response)
        return found

    def levels_without_doses(self, plan: DosePlan, times: Floats) -> Floats:
        """The levels if none of the plan's doses is given: a row per point, and a column per time."""
        patient = plan.data.subjects[0]
        window = Window(patient, len(patient.occasions) - 1, times, np.zeros(len(times)), times[0], times[-1])
        [levels] = curves(self.fitted, plan.data, [window], plan.outeq - 1, [self.points])
        return levels


def _sampling(plan: DosePlan, first: int, with_peak: bool) -> tuple[Window, Callable[[Floats], Floats]]:
    """The times at which to solve, and the function that takes the response from curves at those times."""
    given, block = plan.patient(np.ones(plan.doses)), len(plan.data.subjects[0].occasions) - 1
    if plan.steady_state:
        first = 0
    starts, ends, rows, is_auc = plan.times, plan.ends, range(first, plan.doses), plan.measure == "auc"
    parts = {
        k: Window.of(given, block, starts[k], tidy(starts[k] + plan.interval), 200 if is_auc or with_peak else 2)
        for k in range(plan.first_in_auc(first), plan.doses)
    }
    times = np.unique(np.concatenate([*(part.times for part in parts.values()), ends[first:]]))

    def read(profiles: Floats) -> Floats:
        found = {k: part.exposure(profiles[:, np.searchsorted(times, part.times)]) for k, part in parts.items()}
        if is_auc:
            means = []
            for k in rows:
                since = k if plan.steady_state else plan.first_in_auc(k)
                means.append(np.mean([found[j]["auc"] for j in range(since, k + 1)], axis=0))
            measure = np.array(means) / plan.interval * plan.auc_to_mean_level
        else:
            measure = profiles[:, np.searchsorted(times, ends[first:])].T
        peak = [found[k]["peak"] for k in rows] if with_peak else np.full_like(measure, np.nan)
        trough = [found[k]["last"] for k in rows]
        if plan.steady_state:
            # Beside another input with a longer interval, the intervals of a cycle differ. Ceilings hold for the worst.
            return np.array([np.mean(measure, axis=0), np.max(trough, axis=0), np.max(peak, axis=0)])[:, None]
        return np.array([measure, trough, peak])

    return replace(parts[first], times=times), read
