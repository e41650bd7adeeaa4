"""The entry point `validate`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from npsa.analyses import predictive
from npsa.api.analysis import Analysis, Destination, opened
from npsa.api.result import Result
from npsa.display.figures.analyses import draw_npde, draw_vpc
from npsa.display.text import frame_text
from npsa.engine.progress import Progress
from npsa.engine.resampling import Refitter
from npsa.engine.stopping import interruptible
from npsa.inputs.options import DEFAULT_SEED, require_between, require_count, thread_count
from npsa.inputs.sources import PathLike
from pkmodels.errors import listing

_LEVEL = 0.01  # the chance that a right model is flagged, shared among the tests
_MOST_VALUES = 2e8


@interruptible()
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
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Check a fit: visual predictive checks, NPDE, cross-validation and, if asked, bootstrap intervals.

    simulations: replicates of the whole study.
    bins, after_dose: the most bins of time, and whether that is counted from the last dose.
    folds: the fit is repeated this often, each time without a share of the subjects; 0 for none.
    bootstrap: the fit is repeated this often on resampled subjects. 200 or more give steady intervals.
    out, force, figures: also save the result in that folder, as by `Analysis.save`.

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
    destination, fitted = Destination(out, force, figures), opened(run)
    rng, axis = np.random.default_rng(seed), "after_dose" if after_dose else "time"
    require_between("simulations times observations", simulations * len(fitted.result.pred), 0, _MOST_VALUES)
    replicates = predictive.replicate(fitted, simulations, rng)
    bands, corrected = predictive.vpc(replicates, axis, bins)
    rows = replicates.rows.assign(corrected=corrected, npde=predictive.npde(replicates, rng))
    tests = predictive.npde_tests(rows, axis, bins)
    tables = {"npde_tests": tests, "npde": rows, "vpc": bands}
    warnings = _flags(tests)
    if replicates.unsteady:
        warnings.append(
            f"The doses of subject {listing(replicates.unsteady)} reach no steady state in part of the population. "
            "Their replicates are drawn from the rest."
        )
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
    drawn: dict[str, Callable[[Any], object]] = {
        "vpc": partial(draw_vpc, rows=rows, bands=bands, axis=axis),
        "npde": partial(draw_npde, rows=rows, axis=axis),
    }
    return destination.saved(Analysis(tables, fitted.warnings(warnings), "\n\n".join(text), drawn))


def _flags(tests: pd.DataFrame) -> list[str]:
    level = _LEVEL / (len(tests) * len(predictive.TESTS))
    return [
        f"The model does not describe output {row['outeq']}: its NPDE have {', and '.join(found)}. "
        "Look at the figures, and reconsider the structure or the error model."
        for row in tests.to_dict("records")
        if (found := [words for name, words in predictive.TESTS.items() if row[name] < level])
    ]
