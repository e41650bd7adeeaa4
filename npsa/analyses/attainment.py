"""The entry point `pta`: the probability of target attainment."""

from collections.abc import Sequence
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd

from npsa.analyses.regimens import Spans, template_notes
from npsa.api.analysis import Analysis, Destination, opened
from npsa.api.result import Result
from npsa.display.figures.analyses import draw_attainment
from npsa.display.text import figure, text_table
from npsa.engine.stopping import interruptible
from npsa.inputs.options import DEFAULT_SEED, require_between, require_count
from npsa.inputs.sources import PathLike, TableSource
from npsa.populations.sampling import draw, require_sampling
from npsa.results.statistics import weighted_mean, weighted_median
from pkmodels.errors import InputError, listing
from pkmodels.subjects import Data

_INDICES = {
    "time": "fraction of time above MIC",
    "auc": "AUC / MIC",
    "peak": "peak / MIC",
    "trough": "trough / MIC",
    "minimum": "minimum / MIC",
}


@interruptible()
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
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """The share of the population that attains a target, for each regimen of a template and each MIC.

    measure: "time", the fraction of the span above the MIC; or, over the MIC, "auc", "peak", "trough" (the value just
        before the next dose) or "minimum" (the span's lowest value).
    success: the least value of that measure that counts; with `below`, the greatest.
    free_fraction: multiplies the concentrations first.
    start, end: the span, in each regimen's last occasion; by default its last whole cycle of doses.
    sampling: "support" weighs the support points exactly; "split" draws `subjects` around them, as `simulate` does.
    out, force, figures: also save the result in that folder, as by `Analysis.save`.

    The table `pta` has a row per regimen and MIC, in their given order, with the measure's mean and median. The share
    `no_steady_state` counts as not attaining, and is left out of the mean and the median.
    """
    mics = np.atleast_1d(mics).tolist()
    _check(measure, mics, success, free_fraction)
    require_sampling(sampling)
    require_count("subjects", subjects)
    require_count("seed", seed, least=0)
    destination, fitted = Destination(out, force, figures), opened(run)
    design, points, weights = fitted.read(template, sheet, date_order), fitted.points, fitted.weights
    warnings = [*fitted.bound_to(design).notes, *fitted.odd_doses(design), *template_notes(design)]
    points, weights = points[weights > 0], weights[weights > 0]
    if sampling == "split":
        points, notes = draw(fitted, subjects, sampling, np.random.default_rng(seed))
        weights, warnings = np.ones(subjects), warnings + notes
    spans = Spans(fitted, design, [(each, len(each.occasions) - 1) for each in design.subjects], outeq, start, end)
    rows, late_troughs = [], []
    for found in spans.profiles(repeat(points)):
        window, steady = found.window, found.steady
        if measure == "trough" and found.span.trough_time != window.end:
            late_troughs.append(f"{found.span.trough_time:g} for {window.subject.id}")
        for mic in mics:
            level = mic / free_fraction  # of total drug
            index = window.share_above(found.curves, level) if measure == "time" else found.measures[measure] / level
            attained = index <= success * (1 + 1e-9) if below else index >= success * (1 - 1e-9)  # rounding is no miss
            mean, median = (
                summary(index[:, None], weights * steady)[0] if steady.any() else np.nan
                for summary in (weighted_mean, weighted_median)
            )
            share, unsteady = (float(np.average(who, weights=weights)) for who in (attained, ~steady))
            rows.append((window.subject.id, window.start, window.end, mic, share, mean, median, unsteady))
    table = pd.DataFrame(rows, columns=["regimen", "start", "end", "mic", "pta", "mean", "median", "no_steady_state"])
    warnings += [*spans.notes(), *(spans.length_notes() if measure == "auc" else ()), *_unsteady_notes(table)]
    goal = f"{'Free' if free_fraction < 1 else 'Total'} drug: {_INDICES[measure]} {'<=' if below else '>='} {success:g}"
    lines = [
        [id, f"{own['start'].iloc[0]:g} to {own['end'].iloc[0]:g}", *(figure(100 * p, ".1f", "%") for p in own["pta"])]
        for id, own in table.groupby("regimen", sort=False)
    ]
    text = f"{goal}\n\n" + text_table(["Regimen", "Span", *(f"MIC {mic:g}" for mic in mics)], lines)
    if late_troughs:
        text += f"\n\nThe trough is just before the next dose after the span: at {listing(late_troughs, 100)}."
    drawn = {"pta": partial(draw_attainment, table=table, goal=goal)}
    return destination.saved(Analysis({"pta": table}, fitted.warnings(warnings), text, drawn))


def _unsteady_notes(table: pd.DataFrame) -> list[str]:
    shares = table[table["no_steady_state"] > 0].groupby("regimen", sort=False)["no_steady_state"].first()
    if shares.empty:
        return []
    return [
        "In part of the population the drug accumulates without limit, and reaches no steady state: "
        f"{listing(f'{100 * share:.3g}% on {id}' for id, share in shares.items())}. "
        "They count as not attaining, and are left out of the mean and the median."
    ]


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
