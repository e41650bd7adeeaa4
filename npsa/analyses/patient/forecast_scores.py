"""How well forecasts did against the uncensored levels, with 95% confidence intervals.

An error is the forecast's median less the level. `bias` is the median relative error, and `imprecision` the median of
its size. `coverage` is the share of the levels that lie in their 90% intervals with residual error.

One subject's levels are not independent, so the confidence intervals come from resampling whole subjects. A resample is
held as weights: the number of times that each level's subject was drawn.
"""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from pkmodels.arrays import Floats, Integers

FEWEST_SUBJECTS = 10
"""Resampling fewer subjects than this gives intervals that are far too narrow, so none is given."""

_SCORES = ["bias", "imprecision", "mean_error", "rmse", "coverage"]
_LIMITS = [f"{score}_{side}" for score in _SCORES for side in ("low", "high")]
_TAIL = 0.025
_RESAMPLES = 2000
_WEIGHTS_AT_ONCE = 1_000_000  # This bounds the memory that a large study takes.


def score_table(forecast_table: pd.DataFrame, by: list[str], seed: int) -> pd.DataFrame:
    """A row of scores for each group of the levels that agree in the columns `by`."""
    has_both = forecast_table["obs"].notna() & forecast_table["median"].notna()
    scored = forecast_table[has_both & (forecast_table["cens"] == "none")]
    table_rows = []
    for group, levels in scored.groupby(by):
        subject_count = levels["id"].nunique()
        row = dict(zip(by, group, strict=True))
        row["n"] = len(levels)
        row["subjects"] = subject_count
        each_once = np.ones((1, len(levels)), int)
        row.update(_scores(levels, each_once).iloc[0])
        if subject_count >= FEWEST_SUBJECTS:
            row.update(_confidence_limits(levels, seed))
        table_rows.append(row)
    return pd.DataFrame(table_rows, columns=[*by, "n", *_SCORES, "subjects", *_LIMITS])


def _scores(levels: pd.DataFrame, weights: Integers) -> pd.DataFrame:
    """A row of scores for each row of `weights`, which has a column for each level."""
    observed = levels["obs"].to_numpy()
    errors = levels["median"].to_numpy() - observed
    is_positive = observed > 0
    relative_errors = errors[is_positive] / observed[is_positive]
    is_covered = levels["obs"].between(levels["obs_p05"], levels["obs_p95"]).to_numpy()
    counts = weights.sum(axis=1)
    return pd.DataFrame(
        {
            "bias": _medians(relative_errors, weights[:, is_positive]),
            "imprecision": _medians(np.abs(relative_errors), weights[:, is_positive]),
            "mean_error": (weights * errors).sum(axis=1) / counts,
            "rmse": np.sqrt((weights * errors**2).sum(axis=1) / counts),
            "coverage": (weights * is_covered).sum(axis=1) / counts,
        }
    )


def _medians(values: Floats, weights: Integers) -> Floats:
    """For each row of `weights`, the median of the values when each is repeated that often. It is NaN if none is."""
    if not len(values):
        return np.full(len(weights), np.nan)
    order = np.argsort(values)
    counts_so_far = weights[:, order].cumsum(axis=1)
    halves = counts_so_far[:, -1:] / 2
    lower_middle = values[order][(counts_so_far >= halves).argmax(axis=1)]
    upper_middle = values[order][(counts_so_far > halves).argmax(axis=1)]
    return np.where(halves[:, 0] > 0, (lower_middle + upper_middle) / 2, np.nan)


def _confidence_limits(levels: pd.DataFrame, seed: int) -> dict[str, float]:
    """The low and the high limit of each score, by the percentile method."""
    rng = np.random.default_rng(seed)
    subject_numbers, ids = pd.factorize(levels["id"])
    equal_chances = np.full(len(ids), 1 / len(ids))
    batch_size = math.ceil(_WEIGHTS_AT_ONCE / len(levels))
    batches = []
    for done in range(0, _RESAMPLES, batch_size):
        times_drawn = rng.multinomial(len(ids), equal_chances, size=min(batch_size, _RESAMPLES - done))
        batches.append(_scores(levels, times_drawn[:, subject_numbers]))
    resampled = pd.concat(batches)

    limits = {}
    for score in _SCORES:
        limits[f"{score}_low"] = resampled[score].quantile(_TAIL)
        limits[f"{score}_high"] = resampled[score].quantile(1 - _TAIL)

    # Where few levels or none were missed, the resamples hardly differ, and would claim a certainty that is not there.
    # So the interval is never narrower than it would be if the levels were independent.
    coverage = levels["obs"].between(levels["obs_p05"], levels["obs_p95"]).mean()
    low, high = _wilson_interval(coverage, len(levels))
    limits["coverage_low"] = min(limits["coverage_low"], low)
    limits["coverage_high"] = max(limits["coverage_high"], high)
    return limits


def _wilson_interval(share: float, count: int) -> tuple[float, float]:
    """Wilson's score interval for a share of independent trials."""
    z = NormalDist().inv_cdf(1 - _TAIL)
    centre = (count * share + z**2 / 2) / (count + z**2)
    half_width = z * math.sqrt(count * share * (1 - share) + z**2 / 4) / (count + z**2)
    return max(centre - half_width, 0.0), min(centre + half_width, 1.0)
