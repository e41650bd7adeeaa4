"""The visual predictive check (VPC): in each bin of time, the observations' percentiles beside the replicates'.

A replicate is one simulation of the whole study. `Replicates.simulated` has a row for each, and a column for each row
of the table `Replicates.rows`, which has the observations. That table's index is therefore the column's number.

In that table `obs` is the level, `pop_mean` its mean population prediction, and `outeq` the output's number. `cens` is
"none" unless the sample is censored. A censored sample's `obs` is not its limit, but a value beyond it that was drawn
from the subject's posterior. No simulated value is censored, so all percentiles compare uncensored levels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from npsa.analyses.checks.bins import binned, session_starts
from npsa.analyses.checks.replicates import Replicates
from pkmodels.arrays import Floats

_INTERVAL_AND_MEDIAN = (2.5, 50, 97.5)  # A statistic's values in the replicates are summarised by these percentiles.
_SOLVER_ERROR = 1e-6  # A prediction may be below 0 by this share of the highest one, through the solver's error alone.

# A prediction correction by a larger factor than `_SAFE_FACTOR` must not widen a sample's simulated range too far:
# to at most `_MOST_WIDENING` times the widest uncorrected range in its bin.
_SAFE_FACTOR = 3
_MOST_WIDENING = 1.5


@dataclass(frozen=True)
class VpcBinning:
    """How observations are grouped: by output, then by stratum, and then into at most `most_bins` bins of time.

    `strata` are the names of the strata in order. `axis` is the column that has the time: "time" or "after_dose".
    If there are `edges`, which must rise, they divide the time instead. A sample at an edge is in the earlier bin.
    """

    strata: Sequence[str]
    axis: str
    most_bins: int
    edges: Sequence[float] | None = None

    def bins_of(self, rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """The rows of each bin in turn, with the index that they have in `rows`.

        They gain the column `session`, which counts from 1 and rises at each washout.
        """
        stratum_numbers = rows["stratum"].map(self.strata.index)
        for _, stratum_rows in rows.groupby([rows["outeq"], stratum_numbers]):
            times = stratum_rows[self.axis].to_numpy()
            later_sessions = []
            if self.axis == "time":
                later_sessions = session_starts(times, stratum_rows["after_dose"].to_numpy())
            if self.edges is None:
                bin_numbers = binned(times, self.most_bins, later_sessions)
            else:
                bin_numbers = np.searchsorted(self.edges, times)
            sessions = np.searchsorted(later_sessions, times, side="right") + 1
            for _, bin_rows in stratum_rows.assign(session=sessions).groupby(bin_numbers):
                yield bin_rows


class VisualPredictiveCheck(NamedTuple):
    """The `table` of a VPC, and each observation's prediction-corrected value, which is NaN if it has none.

    The table has a row for each bin, percentile and kind, "plain" or "corrected". It sets the `observed` percentile
    beside its median in the replicates, `simulated`, and their 95% interval from `low` to `high`.
    """

    table: pd.DataFrame
    corrected_observations: Floats


def visual_predictive_check(
    replicates: Replicates, binning: VpcBinning, percentiles: Sequence[float]
) -> VisualPredictiveCheck:
    """The VPC of these percentiles of a study's levels, both plain and prediction-corrected.

    The correction is by ratio, or by difference for an output that is predicted below 0.
    """
    rows = replicates.rows
    # An output that is predicted below 0, such as a logarithm, has no ratios.
    predictions_by_output = rows.groupby("outeq")["pop_mean"]
    goes_below_zero = predictions_by_output.min() < -_SOLVER_ERROR * predictions_by_output.max().abs()

    table_rows = []
    corrected_observations = np.full(len(rows), np.nan)
    for bin_rows in binning.bins_of(rows):
        plain = np.vstack([bin_rows["obs"], replicates.simulated[:, bin_rows.index]])
        predictions = bin_rows["pop_mean"].to_numpy()
        if goes_below_zero[bin_rows["outeq"].iloc[0]]:
            corrected = _corrected_by_difference(plain, predictions)
        else:
            corrected = _corrected_by_ratio(plain, predictions)
        corrected_observations[bin_rows.index] = corrected[0]
        table_rows += _percentile_rows(bin_rows, binning.axis, "plain", plain, percentiles)
        table_rows += _percentile_rows(bin_rows, binning.axis, "corrected", corrected, percentiles)
    return VisualPredictiveCheck(pd.DataFrame(table_rows), corrected_observations)


def _percentile_rows(
    bin_rows: pd.DataFrame, axis: str, kind: str, values: Floats, percentiles: Sequence[float]
) -> list[dict[str, object]]:
    """The rows of the VPC's table for one bin and one kind: one for each percentile, or none if no value is usable.

    `values` has the observations in its first row, and a replicate in each other. A column of NaN is left out.
    """
    is_usable = ~np.isnan(values[0])
    if not is_usable.any():
        return []
    times = bin_rows[axis]
    about_the_bin = {
        "outeq": bin_rows["outeq"].iloc[0],
        "kind": kind,
        axis: times.median(),
        "first": times.min(),
        "last": times.max(),
        "n": is_usable.sum(),
    }
    table_rows = []
    for percentile in percentiles:
        in_each_study = np.percentile(values[:, is_usable], percentile, axis=1)
        low, median, high = np.percentile(in_each_study[1:], _INTERVAL_AND_MEDIAN)
        table_rows.append(
            {
                **about_the_bin,
                "percentile": percentile,
                "observed": in_each_study[0],
                "low": low,
                "simulated": median,
                "high": high,
                "stratum": bin_rows["stratum"].iloc[0],
                "session": _session_of(bin_rows),
            }
        )
    return table_rows


def _session_of(bin_rows: pd.DataFrame) -> int:
    """The session in which most of a bin's samples lie. A user's edges may put those of several into one bin."""
    return int(bin_rows["session"].mode().iloc[0])


def _corrected_by_ratio(values: Floats, predictions: Floats) -> Floats:
    """One bin's values, prediction-corrected as by Bergstrand and colleagues (AAPS J 2011; 13: 143-151).

    `values` has the observations in its first row, and a replicate in each other. `predictions` has each column's
    population prediction. Each column is multiplied by the bin's median prediction, and divided by its own.

    That assumes that a sample's variability is in proportion to its prediction. It is far from so where the prediction
    is small, as around a lag time or near the assay's limit, and the ratio would then only magnify noise. Such a column
    becomes NaN. It is chosen from the replicates alone, so the check stays fair.
    """
    is_positive = predictions > 0
    if not is_positive.any():
        return np.full_like(values, np.nan)
    factors = np.median(predictions[is_positive]) / np.where(is_positive, predictions, np.nan)
    low, high = np.percentile(values[1:], [0.5, 99.5], axis=0)
    simulated_ranges = high - low
    is_too_wide = factors * simulated_ranges > _MOST_WIDENING * simulated_ranges.max()
    is_magnified = (factors > _SAFE_FACTOR) & is_too_wide
    return values * np.where(is_magnified, np.nan, factors)


def _corrected_by_difference(values: Floats, predictions: Floats) -> Floats:
    """One bin's values, prediction-corrected on a logarithmic scale, where a ratio is a difference."""
    return values + np.median(predictions) - predictions


def censored_shares(replicates: Replicates, binning: VpcBinning) -> pd.DataFrame:
    """The VPC of the share of a bin's samples that are censored, with a row for each bin.

    It sets the `observed` share beside its median in the replicates, `simulated`, and their 95% interval.

    Only samples that have a limit of quantification count, whether they are censored or not. A sample that states none
    is lent one by the censored samples of its output, so these are all the samples of each output that has a censored
    one. A simulated value counts as censored if it is beyond its sample's limit.
    """
    is_below = replicates.simulated < replicates.lower_limits
    is_above = replicates.simulated > replicates.upper_limits
    is_beyond_a_limit = is_below | is_above
    has_a_limit = ~np.isnan(replicates.lower_limits) | ~np.isnan(replicates.upper_limits)

    table_rows = []
    for bin_rows in binning.bins_of(replicates.rows[has_a_limit]):
        share_by_replicate = is_beyond_a_limit[:, bin_rows.index].mean(axis=1)
        low, median, high = np.percentile(share_by_replicate, _INTERVAL_AND_MEDIAN)
        table_rows.append(
            {
                "outeq": bin_rows["outeq"].iloc[0],
                "stratum": bin_rows["stratum"].iloc[0],
                binning.axis: bin_rows[binning.axis].median(),
                "n": len(bin_rows),
                "observed": (bin_rows["cens"] != "none").mean(),
                "low": low,
                "simulated": median,
                "high": high,
                "session": _session_of(bin_rows),
            }
        )
    return pd.DataFrame(table_rows)
