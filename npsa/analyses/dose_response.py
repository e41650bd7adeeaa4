"""What future doses lead to at each point of a posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from npsa.analyses.curves import Window, curves
from npsa.analyses.dose_plan import DosePlan
from npsa.inputs.options import thread_count
from npsa.populations.fitted import Fitted
from pkmodels.arrays import Floats
from pkmodels.regimen import tidy


@dataclass(frozen=True)
class Trial:
    """A plan with an amount for each dose. Its response is wanted from the dose `first` on, counted from 0."""

    plan: DosePlan
    amounts: Floats
    first: int = 0

    @classmethod
    def repeating(cls, plan: DosePlan, amount: float) -> "Trial":
        """One amount for all the doses, judged by the last."""
        return cls(plan, np.full(plan.doses, amount), plan.doses - 1)


def responses(fitted: Fitted, trials: Sequence[Trial], points: Floats, with_peak: bool = True) -> list[Floats]:
    """Each trial's response: its measure, trough and peak, each with a row per dose and a column per point.

    The trials share one solver, which is slow to set up. The peak needs many times, and is NaN unless it is wanted.
    """
    distinct = {(id(trial.plan), trial.first): trial for trial in trials}
    known = {key: _sampling(trial.plan, trial.first, with_peak) for key, trial in distinct.items()}
    grids, readers = zip(*(known[id(trial.plan), trial.first] for trial in trials), strict=True)
    windows = [replace(grid, subject=t.plan.patient(t.amounts)) for grid, t in zip(grids, trials, strict=True)]
    solved = curves(
        fitted, trials[0].plan.data, windows, trials[0].plan.outeq - 1, repeat(points), threads=thread_count(None)
    )
    return [read(profiles) for read, profiles in zip(readers, solved, strict=True)]


def _sampling(plan: DosePlan, first: int, with_peak: bool) -> tuple[Window, Callable[[Floats], Floats]]:
    """The times at which to solve, and the function that takes the response from curves at those times."""
    given, block = plan.patient(np.ones(plan.doses)), len(plan.data.subjects[0].occasions) - 1
    starts, ends, rows, is_auc = plan.times, plan.ends, range(first, plan.doses), plan.measure == "auc"
    parts = {
        k: Window.of(given, block, starts[k], tidy(starts[k] + plan.interval), 200 if is_auc or with_peak else 2)
        for k in range(plan.first_in_auc(first), plan.doses)
    }
    times = np.unique(np.concatenate([*(part.times for part in parts.values()), ends[first:]]))

    def read(profiles: Floats) -> Floats:
        found = {k: part.exposure(profiles[:, np.searchsorted(times, part.times)]) for k, part in parts.items()}
        if is_auc:
            means = [np.mean([found[j]["auc"] for j in range(plan.first_in_auc(k), k + 1)], axis=0) for k in rows]
            measure = np.array(means) * (plan.auc_per or plan.interval) / plan.interval
        else:
            measure = profiles[:, np.searchsorted(times, ends[first:])].T
        peak = [found[k]["peak"] for k in rows] if with_peak else np.full_like(measure, np.nan)
        return np.array([measure, [found[k]["last"] for k in rows], peak])

    return replace(parts[first], times=times), read
