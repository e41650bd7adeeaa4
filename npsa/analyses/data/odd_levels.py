"""Levels that are far from other subjects' at a like time after a dose. No model is needed for this."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pkmodels.arrays import Floats
from pkmodels.errors import located
from pkmodels.notes import Kind, Level, Note

_NEIGHBOURS = 15
_FEWEST_NEIGHBOURS = 5
_LIKE_TIMES = 1.5  # Times after a dose are alike if they are within this factor.
_ODD_RATIO = 6.0
_ODD_SDS = 4.0  # on the log scale
_CLEAR_SDS = 3.0  # on the linear scale
_REBOUND = 3.0  # After a dip, the next level is back within this factor of the usual one.


def odd_levels(samples: pd.DataFrame, source: str) -> Iterator[str]:
    """A message for each level that is odd, with or without allowing for the dose.

    Fast elimination and noise near 0 make low levels too, so a low one is only a note unless it looks like a slip.
    """
    usable = samples[(samples["cens"] == "none") & (samples["obs"] > 0) & (samples["dose"] > 0)]
    for _, rows in usable.groupby("outeq"):
        for _, own in _compared(rows).groupby("id", sort=False):
            is_low = own["is_odd"] & (own["obs"] < own["usual"])
            # A whole subject may be in another unit.
            are_all_low = len(own) > 1 and is_low.all()
            for row in own[own["is_odd"]].itertuples():
                is_a_dip = row.next_level > row.usual / _REBOUND
                stands_alone = is_low.sum() == 1 and (row.sds < -_CLEAR_SDS or is_a_dip)
                is_slip = row.obs > row.usual or are_all_low or stands_alone
                text = f"OUT of {row.obs:g} is unlike other subjects' at that time, about {row.usual:.3g}."
                if is_slip:
                    note = Note(f"{text} Check its value and its time.", Kind.SUSPECT_ROW)
                else:
                    note = Note(f"{text} Fast elimination or noise may explain it.", Kind.SUSPECT_ROW, Level.NOTE)
                yield located(note, source, row.line, row.id)


def _compared(rows: pd.DataFrame) -> pd.DataFrame:
    """One output's rows that have neighbours, with the `usual` level among those, and its distance in their `sds`.

    `next_level` is the subject's next level after the same dose.
    """
    log_times = np.log(rows["after_dose"].to_numpy())
    subjects = pd.factorize(rows["id"])[0]
    levels = rows["obs"].to_numpy()
    logs = np.log(np.column_stack([levels, levels / rows["dose"].to_numpy()]))
    usual = np.full(len(rows), np.nan)
    spread = np.full(len(rows), np.nan)
    is_odd = np.zeros(len(rows), bool)
    for k in range(len(rows)):
        apart = np.where(subjects == subjects[k], np.inf, np.abs(log_times - log_times[k]))
        nearest = np.argsort(apart, kind="stable")[:_NEIGHBOURS]
        near = nearest[apart[nearest] < np.log(_LIKE_TIMES)]
        if len(near) >= _FEWEST_NEIGHBOURS:
            limits = np.maximum(np.log(_ODD_RATIO), _ODD_SDS * _robust_sd(logs[near]))
            is_odd[k] = (np.abs(logs[k] - np.median(logs[near], axis=0)) > limits).all()
            usual[k] = np.median(levels[near])
            spread[k] = _robust_sd(levels[near])

    dose_times = (rows["time"] - rows["after_dose"]).round(6)
    next_levels = rows.groupby(["id", "block", dose_times])["obs"].shift(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        sds = (levels - usual) / spread
    return rows.assign(usual=usual, sds=sds, is_odd=is_odd, next_level=next_levels).dropna(subset="usual")


def _robust_sd(values: Floats) -> Floats:
    """From the median absolute deviation, of each column."""
    return 1.48 * np.median(np.abs(values - np.median(values, axis=0)), axis=0)
