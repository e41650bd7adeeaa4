"""A rough picture of a study: one compartment that all subjects share, and the times and levels that were sampled."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.inputs.administrations import last_doses_of_drug
from npsa.inputs.models import as_model
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.predictions import observation_rows
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.library import parameter_names
from pkmodels.subjects import Data

_NOT_YET_RISEN = 0.1  # of the peak that follows
_LEAST_LEVEL = 1e-3  # Levels far below this share of the highest all count as 0.
_OF_ONE_DOSE = ["id", "block", "dose_time"]


@dataclass(frozen=True)
class PooledFit:
    """The parameters of one compartment, with what the study's samples span.

    `soonest` and `longest` are the shortest and the longest times after a dose that the samples can tell of, and
    `peak_time` is when the level of a single absorbed dose is highest. `late_onset` is how long a slow subject's level
    is seen to stay near 0 after a dose, and is 0 if none is. `low_level` is near the least that was measured.
    `subject_factors` are the least and the most by which a subject's levels, taken together, exceed the fit's.
    """

    ke: float
    v: float
    ka: float
    soonest: float
    longest: float
    peak_time: float
    late_onset: float
    low_level: float
    highest_level: float
    subject_factors: tuple[float, float]

    @property
    def cl(self) -> float:
        return self.ke * self.v


def pooled_fit(data: Data, is_absorbed: bool) -> PooledFit:
    """Least squares on a nearly logarithmic scale. Absorption is held to be faster than elimination.

    Where levels wait before they rise, the usual wait is taken as a lag, and the levels during any wait are left out.
    No one curve could fit those together with other subjects' peaks at the same times.
    """
    from scipy.optimize import least_squares  # slow to load, and few fits need it

    rows = observation_rows(data)
    observed = rows["obs"].to_numpy()
    after_dose, amounts = last_doses_of_drug(data)
    usable = (observed > 0) & (amounts > 0)
    if not usable.any():
        raise InputError(located("has no OUT above 0 after a dose, so it suggests no ranges.", data.source))
    rows = rows.assign(after_dose=after_dose, dose_time=(rows["time"] - after_dose).round(6))
    dosed_rows = rows[np.isfinite(observed) & (amounts > 0)]
    latest = float(after_dose[usable].max())
    soonest = min(float(dosed_rows.groupby("id")["after_dose"].min().quantile(0.1)), latest)
    highest_level = float(observed[usable].max())
    low_level = max(float(np.quantile(observed[usable], 0.1)), _LEAST_LEVEL * highest_level)

    waiting = _waiting_rows(dosed_rows) if is_absorbed else dosed_rows.iloc[:0]
    waits = waiting.groupby(_OF_ONE_DOSE)["after_dose"].max().tolist() or [0.0]
    lag = min(float(np.median(waits)), float(np.median(after_dose[usable])) / 2)  # A stray low level may be late.
    is_fitted = np.isfinite(observed) & ~rows.index.isin(waiting.index)

    name = "one_comp_bolus" if is_absorbed else "one_comp_iv"
    unused_ranges = dict.fromkeys(parameter_names(name, ["tlag"]), (0, 1))
    accuracy = Accuracy(data, as_model(name, unused_ranges, (1, 0, 0, 0)), "auto")
    solver = accuracy.for_search()
    everyone = np.arange(len(data.subjects))
    is_sample = np.arange(solver.width) < np.array(accuracy.system.samples)[:, None]

    def log_ratios(logs: Floats) -> Floats:
        """Those of the levels to the predictions, given the logarithms of ke, v and ka - ke."""
        ke, v, faster = np.exp(logs)
        point = [ke + faster, ke, v, lag] if is_absorbed else [ke, v, lag]
        predicted = solver.solve(everyone, np.tile(point, (len(everyone), 1))).predictions[is_sample]
        return np.nan_to_num(np.log((observed.clip(0) + low_level) / (predicted + low_level)))[is_fitted]

    volume = np.median(amounts[usable] / observed[usable])
    low = np.log([1e-3 / latest, volume / 1e3, 0.5 / latest])
    high = np.log([5 / soonest, volume * 1e3, 3 / soonest])
    starts = [np.log([rate / latest, volume, 1 / soonest]).clip(low, high) for rate in (0.1, 1, 4)]
    fits = [least_squares(log_ratios, start, bounds=(low, high), diff_step=1e-4, ftol=1e-5) for start in starts]
    best = min(fits, key=lambda fit: fit.cost)
    ke, v, faster = np.exp(best.x).tolist()

    by_subject = rows[is_fitted].assign(log_ratio=best.fun).groupby("id")["log_ratio"].mean()
    return PooledFit(
        ke=ke,
        v=v,
        ka=ke + faster,
        soonest=soonest,
        longest=max(latest, 1 / ke, 4 * soonest),
        peak_time=min(lag + math.log1p(faster / ke) / faster, latest),
        late_onset=float(np.quantile(waits, 0.9)),
        low_level=low_level,
        highest_level=highest_level,
        subject_factors=(math.exp(by_subject.min()), math.exp(by_subject.max())),
    )


def _waiting_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows at which absorption has not begun, since the level is far below a later one after the same dose."""
    latest_first = rows.iloc[::-1]
    levels_by_dose = latest_first.groupby(_OF_ONE_DOSE)["obs"]
    peak = levels_by_dose.transform("max")
    is_before_the_peak = (levels_by_dose.cummax() == peak) & (peak > 0)
    return latest_first[is_before_the_peak & (latest_first["obs"] < _NOT_YET_RISEN * peak)]
