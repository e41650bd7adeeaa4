"""Finds levels that are far from other subjects' at a like time after a dose. No model is needed for this.

A sample's neighbours are the samples of other subjects that are nearest to it in their time after a dose.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pkmodels.arrays import Floats, Integers
from pkmodels.errors import located
from pkmodels.notes import Kind, Level, Note

_MOST_NEIGHBOURS = 15
_FEWEST_NEIGHBOURS = 5  # A sample with fewer is not judged.
_LIKE_TIMES = 1.5  # Times after a dose are alike if they are within this factor.
_ODD_RATIO = 6.0  # An odd level is over this factor from its neighbours' median,
_ODD_LOG_SDS = 4.0  # and also over so many of their SDs on the log scale.
_CLEARLY_LOW_SDS = 3.0  # Noise near 0 does not explain a level so many SDs below the median, on the linear scale.
_REBOUND = 3.0  # After a dip, the next level is back within this factor of the usual one.
_SD_PER_MAD = 1.48  # A normal's SD is this multiple of its median absolute deviation.


def odd_levels(samples: pd.DataFrame, source: str) -> Iterator[str]:
    """A message for each level that is odd both as it stands and per unit of dose.

    `samples` has a row for each observation of the file `source`: its `id`, `block` (the occasion), `outeq`, `time`,
    level `obs`, censoring `cens` and `line`, the amount of the last `dose`, and the time `after_dose`. Only
    levels above 0 that follow a dose, and whose `cens` is "none", are judged.
    """
    usable = samples[(samples["cens"] == "none") & (samples["obs"] > 0) & (samples["dose"] > 0)]
    for _, rows_of_output in usable.groupby("outeq"):
        compared = _compared_with_neighbours(rows_of_output)
        for _, rows_of_subject in compared.groupby("id", sort=False):
            yield from _subject_messages(rows_of_subject, source)


def _subject_messages(rows: pd.DataFrame, source: str) -> Iterator[str]:
    """A message for each odd level among one subject's rows from `_compared_with_neighbours`.

    Fast elimination and noise near 0 make low levels too, so a low one is only a note unless it looks mistyped. It does
    if all the subject's levels are low, or if it is the only low one and is clearly low or followed by a rebound. Those
    and the high ones get warnings.
    """
    is_oddly_low = rows["is_odd"] & (rows["obs"] < rows["usual"])
    # A whole subject may be in another unit.
    are_all_low = len(rows) > 1 and is_oddly_low.all()
    for row in rows[rows["is_odd"]].itertuples():
        is_high = row.obs > row.usual
        is_a_dip = row.next_level > row.usual / _REBOUND
        is_clearly_low = row.z_score < -_CLEARLY_LOW_SDS
        stands_alone = is_oddly_low.sum() == 1 and (is_clearly_low or is_a_dip)
        text = f"OUT of {row.obs:g} is unlike other subjects' at that time, about {row.usual:.3g}."
        if is_high or are_all_low or stands_alone:
            note = Note(f"{text} Check its value and its time.", Kind.SUSPECT_ROW)
        else:
            note = Note(f"{text} Fast elimination or noise may explain it.", Kind.SUSPECT_ROW, Level.NOTE)
        yield located(note, source, row.line, row.id)


def _compared_with_neighbours(rows: pd.DataFrame) -> pd.DataFrame:
    """Those of one output's rows that have enough neighbours, with four more columns.

    `usual` is the neighbours' median level, and `z_score` the row's distance from that in their SDs. `is_odd` says
    whether the level is far from theirs, and `next_level` is the subject's next level after the same dose.
    `z_score` is on the linear scale, and `is_odd` on the log scale. Each subject's rows must be in order of time.
    """
    log_times = np.log(rows["after_dose"].to_numpy())
    subjects, _ = pd.factorize(rows["id"])
    levels = rows["obs"].to_numpy()
    levels_per_dose = levels / rows["dose"].to_numpy()
    logs = np.log(np.column_stack([levels, levels_per_dose]))

    usual = np.full(len(rows), np.nan)
    sds = np.full(len(rows), np.nan)
    is_odd = np.zeros(len(rows), bool)
    for sample in range(len(rows)):
        neighbours = _neighbours(sample, log_times, subjects)
        if len(neighbours) < _FEWEST_NEIGHBOURS:
            continue
        log_distances = np.abs(logs[sample] - np.median(logs[neighbours], axis=0))
        limits = np.maximum(np.log(_ODD_RATIO), _ODD_LOG_SDS * _robust_sd(logs[neighbours]))
        is_odd[sample] = (log_distances > limits).all()
        usual[sample] = np.median(levels[neighbours])
        sds[sample] = _robust_sd(levels[neighbours])

    dose_times = (rows["time"] - rows["after_dose"]).round(6)
    next_levels = rows.groupby(["id", "block", dose_times])["obs"].shift(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        z_scores = (levels - usual) / sds
    compared = rows.assign(usual=usual, z_score=z_scores, is_odd=is_odd, next_level=next_levels)
    return compared.dropna(subset="usual")


def _neighbours(sample: int, log_times: Floats, subjects: Integers) -> Integers:
    """The indices of a sample's neighbours, given each sample's subject and the log of its time after a dose."""
    is_same_subject = subjects == subjects[sample]
    distances = np.where(is_same_subject, np.inf, np.abs(log_times - log_times[sample]))
    nearest = np.argsort(distances, kind="stable")[:_MOST_NEIGHBOURS]
    return nearest[distances[nearest] < np.log(_LIKE_TIMES)]


def _robust_sd(values: Floats) -> Floats:
    """The SD of each column, as estimated from its median absolute deviation."""
    deviations = np.abs(values - np.median(values, axis=0))
    return _SD_PER_MAD * np.median(deviations, axis=0)
