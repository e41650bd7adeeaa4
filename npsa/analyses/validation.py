"""The entry point `validate`, and its figures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from npsa.analyses import predictive
from npsa.analyses.analysis import Analysis, opened
from npsa.analyses.resampling import Refitter
from npsa.inputs import PathLike
from npsa.options import DEFAULT_SEED, require_between, require_count, thread_count
from npsa.progress import Progress
from npsa.result import Result
from npsa.wording import frame_text

_LEVEL = 0.01  # the chance that a right model is flagged, shared among the tests
_MOST_VALUES = 2e8
_AXES = {"time": "Time", "after_dose": "Time after dose"}


def validate(
    run: Result | PathLike,
    *,
    simulations: int = 1000,
    bins: int = 8,
    after_dose: bool = False,
    folds: int = 5,
    bootstrap: int = 0,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    progress: bool = False,
) -> Analysis:
    """Check a fit: visual predictive checks, NPDE, cross-validation and, if asked, bootstrap intervals.

    simulations: replicates of the whole study.
    bins, after_dose: the most bins of time, and whether that is counted from the last dose.
    folds: the fit is repeated this often, each time without a share of the subjects; 0 for none.
    bootstrap: the fit is repeated this often on resampled subjects. 200 or more give steady intervals.

    Tables: `npde_tests`, `npde`, `vpc`, and if asked `cross_validation` and `bootstrap`. `warnings` flags a misfit.
    """
    for name, value, least in (
        ("simulations", simulations, 20),
        ("bins", bins, 1),
        ("folds", folds, 0),
        ("bootstrap", bootstrap, 0),
        ("seed", seed, 0),
    ):
        require_count(name, value, least)
    (fitted, warnings), rng, axis = opened(run), np.random.default_rng(seed), "after_dose" if after_dose else "time"
    require_between("simulations times observations", simulations * len(fitted.result.pred), 0, _MOST_VALUES)
    replicates = predictive.replicate(fitted, simulations, rng)
    bands, corrected = predictive.vpc(replicates, axis, bins)
    rows = replicates.rows.assign(corrected=corrected, npde=predictive.npde(replicates, rng))
    tests = predictive.npde_tests(rows, axis, bins)
    tables = {"npde_tests": tests, "npde": rows, "vpc": bands}
    warnings += _flags(tests)
    if censored := (rows["cens"] != "none").sum():
        warnings.append(f"{censored} censored sample(s) were given a value from the fit, which flatters it.")
    text = [f"NPDE, from {simulations} simulations. A right model gives mean 0 and variance 1.", frame_text(tests)]

    if folds or bootstrap:
        with Progress(progress) as shown:
            refitter = Refitter(fitted, thread_count(threads), np.random.default_rng(seed), shown)
            if folds:
                tables["cross_validation"] = scores = refitter.cross_validation(folds)
                text.append(
                    f"Log-likelihood {scores['fitted'].sum():.2f} as fitted, and {scores['held_out'].sum():.2f} "
                    f"cross-validated in {folds} folds.\nThe second is how well the fit predicts new subjects."
                )
            if bootstrap:
                tables["bootstrap"] = refitter.bootstrap(bootstrap)
                text += [f"95% intervals from {bootstrap} bootstrap fits:", frame_text(tables["bootstrap"])]
        if refitter.unfinished:
            warnings.append(f"{refitter.unfinished} of the repeated fits ended at their cycle limit, not converged.")
    figures: dict[str, Callable[[Any], object]] = {
        "vpc": partial(_draw_vpc, rows=rows, bands=bands, axis=axis),
        "npde": partial(_draw_npde, rows=rows, axis=axis),
    }
    return Analysis(tables, warnings, "\n\n".join(text), figures)


def _flags(tests: pd.DataFrame) -> list[str]:
    level = _LEVEL / (len(tests) * len(predictive.TESTS))
    return [
        f"The model does not describe output {row['outeq']}: its NPDE have {', and '.join(found)}. "
        "Look at the figures, and reconsider the structure or the error model."
        for row in tests.to_dict("records")
        if (found := [words for name, words in predictive.TESTS.items() if row[name] < level])
    ]


def _draw_vpc(page: Any, rows: pd.DataFrame, bands: pd.DataFrame, axis: str) -> None:
    from npsa.plots import COLOURS, opacity

    outputs = sorted(set(rows["outeq"]))
    page.set_size_inches(11, 4.4 * len(outputs) + 0.5)
    for outeq, pair in zip(outputs, page.subplots(len(outputs), 2, squeeze=False), strict=True):
        own = rows[rows["outeq"] == outeq]
        for axes, kind, column in zip(pair, ("plain", "corrected"), ("obs", "corrected"), strict=True):
            axes.scatter(
                own[axis], own[column], 8, "0.35", alpha=opacity(len(own)) / 2, linewidths=0, label="Observations"
            )
            for percentile, band in bands[(bands["outeq"] == outeq) & (bands["kind"] == kind)].groupby("percentile"):
                colour, name = (COLOURS[1], "median") if percentile == 50 else (COLOURS[0], "2.5th, 97.5th")
                labels = [None] * 2 if percentile > 50 else [f"Simulated {name}, 95% interval", f"Observed {name}"]
                axes.fill_between(band[axis], band["low"], band["high"], color=colour, alpha=0.22, label=labels[0])
                axes.plot(band[axis], band["observed"], "o-", color=colour, markersize=3, label=labels[1])
            title = "Visual predictive check" if kind == "plain" else "Prediction-corrected"
            axes.set(title=f"{title}, output {outeq}", xlabel=_AXES[axis], ylabel=f"Output {outeq}")
    page.legend(*page.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def _draw_npde(page: Any, rows: pd.DataFrame, axis: str) -> None:
    from npsa.plots import COLOURS, draw_errors

    outputs = sorted(set(rows["outeq"]))
    page.set_size_inches(11, 3.6 * len(outputs))
    for outeq, (first, *others) in zip(outputs, page.subplots(len(outputs), 3, squeeze=False), strict=True):
        own = rows[rows["outeq"] == outeq]
        first.plot(ndtri((np.arange(len(own)) + 0.5) / len(own)), np.sort(own["npde"]), ".", color=COLOURS[0])
        first.axline((0, 0), slope=1, color="0.35", linestyle="--", linewidth=1)
        first.set(xlabel="Normal quantile", ylabel=f"NPDE, output {outeq}")
        for axes, column, label in zip(others, (axis, "pop_mean"), (_AXES[axis], "Population prediction"), strict=True):
            draw_errors(axes, own[column], own["npde"])
            axes.set(xlabel=label, ylabel=f"NPDE, output {outeq}")
