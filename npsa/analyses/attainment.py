"""The entry point `pta`: the probability of target attainment."""

from collections.abc import Sequence
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd

from npsa.analyses.analysis import Analysis, opened
from npsa.analyses.figures import draw_attainment
from npsa.analyses.sampling import draw, require_sampling
from npsa.inputs import PathLike, TableSource
from npsa.options import DEFAULT_SEED, require_between, require_count
from npsa.profiles import curves, last_interval
from npsa.result import Result
from npsa.statistics import weighted_mean, weighted_median
from npsa.wording import figure, text_table
from pkmodels.errors import InputError
from pkmodels.subjects import Data

_INDICES = {"time": "fraction of time above MIC", "auc": "AUC / MIC", "peak": "peak / MIC", "trough": "trough / MIC"}


def pta(
    run: Result | PathLike,
    template: TableSource | Data,
    *,
    measure: str,
    mics: Sequence[float],
    success: float,
    below: bool = False,
    free_fraction: float = 1.0,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    sampling: str = "support",
    subjects: int = 1000,
    seed: int = DEFAULT_SEED,
    sheet: str | None = None,
    date_order: str | None = None,
) -> Analysis:
    """The share of the population that attains a target, for each regimen of a template and each MIC.

    measure: "time", the fraction of the span above the MIC; or "auc", "peak" or "trough", over the MIC.
    success: the least value of that measure that counts; with `below`, the greatest.
    free_fraction: multiplies the concentrations first.
    start, end: the span, in each regimen's last occasion; by default its last dosing interval.
    sampling: "support" weighs the support points exactly; "split" draws `subjects` around them, as `simulate` does.

    The table `pta` has a row per regimen and MIC, in their given order, with the measure's mean and median.
    """
    mics = np.atleast_1d(mics).tolist()
    _check(measure, mics, success, free_fraction)
    require_sampling(sampling)
    require_count("subjects", subjects)
    require_count("seed", seed, least=0)
    fitted, warnings = opened(run)
    design, points, weights = fitted.read(template, sheet, date_order), fitted.points, fitted.weights
    warnings += fitted.bound_to(design).notes
    if sampling == "split":
        points, notes = draw(fitted, subjects, sampling, np.random.default_rng(seed))
        weights, warnings = np.ones(subjects), warnings + notes
    windows = [last_interval(design, each, len(each.occasions) - 1, start, end) for each in design.subjects]
    rows = []
    for window, total in zip(windows, curves(fitted, design, windows, outeq - 1, repeat(points)), strict=True):
        free = free_fraction * total
        exposure = window.exposure(free)
        for mic in mics:
            index = window.share_above(free, mic) if measure == "time" else exposure[measure] / mic
            attained = index <= success * (1 + 1e-9) if below else index >= success * (1 - 1e-9)  # rounding is no miss
            mean, median = (summary(index[:, None], weights)[0] for summary in (weighted_mean, weighted_median))
            share = float(np.average(attained, weights=weights))
            rows.append((window.subject.id, window.start, window.end, mic, share, mean, median))
    table = pd.DataFrame(rows, columns=["regimen", "start", "end", "mic", "pta", "mean", "median"])
    if measure == "auc" and np.ptp([window.end - window.start for window in windows]) > 1e-9:
        warnings.append(
            "The regimens' AUCs are over spans of different lengths. To compare them, give --start and --end."
        )
    goal = f"{'Free' if free_fraction < 1 else 'Total'} drug: {_INDICES[measure]} {'<=' if below else '>='} {success:g}"
    lines = [
        [id, f"{own['start'].iloc[0]:g} to {own['end'].iloc[0]:g}", *(figure(100 * p, ".1f", "%") for p in own["pta"])]
        for id, own in table.groupby("regimen", sort=False)
    ]
    text = text_table(["Regimen", "Span", *(f"MIC {mic:g}" for mic in mics)], lines)
    return Analysis(
        {"pta": table}, warnings, f"{goal}\n\n{text}", {"pta": partial(draw_attainment, table=table, goal=goal)}
    )


def _check(measure: str, mics: list[float], success: float, free_fraction: float) -> None:
    if measure not in _INDICES:
        raise InputError(f"measure is {measure!r}, but must be one of: {', '.join(_INDICES)}.")
    for mic in mics or [0.0]:
        require_between("an MIC", mic, 0)
    require_between("success", success, 0)
    require_between("free_fraction", free_fraction, 0)
    for name, value in (("success", success if measure == "time" else 0), ("free_fraction", free_fraction)):
        if value > 1:
            raise InputError(
                f"{name} is {value:g}, but here it is a fraction, of at most 1. For {value:g}% write {value / 100:g}."
            )
