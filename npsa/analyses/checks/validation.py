"""Checks of a fit: predictive checks, NPDE, cross-validation and the bootstrap."""

import numpy as np
import pandas as pd

from npsa.analyses.checks import predictive
from npsa.analyses.checks.strata import strata
from npsa.engine.progress import Progress
from npsa.engine.resampling import Refitter, require_folds
from npsa.inputs.options import require_between, require_count
from npsa.likelihood.ranks import Ranks
from npsa.populations.choice import chosen_population
from npsa.populations.population import Population
from npsa.results.checks import Checks, keep_checks
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note, noted

_LEVEL = 0.01  # the chance that a right model is flagged, shared among the tests
_MOST_VALUES = 2e8


def validation(
    fitted: Population,
    simulations: int,
    bins: int,
    after_dose: bool,
    stratify: str | None,
    folds: int,
    bootstrap: int,
    distribution: str | None,
    seed: int,
    threads: int | None,
    progress: Progress,
    ranks: Ranks,
) -> Checks:
    """`npsa.validate` explains the arguments. The run keeps what is found."""
    for name, value, least in (
        ("simulations", simulations, 20),
        ("bins", bins, 1),
        ("folds", folds, 0),
        ("bootstrap", bootstrap, 0),
        ("seed", seed, 0),
    ):
        require_count(name, value, least)
    rng, axis = np.random.default_rng(seed), "after_dose" if after_dose else "time"
    require_between("simulations times observations", simulations * len(fitted.run.pred), 0, _MOST_VALUES)
    require_folds(folds, fitted)
    by_row, order = (["all"] * len(fitted.run.pred), ["all"]) if stratify is None else strata(fitted.data, stratify)
    fitted = chosen_population(fitted, distribution, progress.stage, threads)
    replicates = predictive.replicate(fitted, simulations, by_row, rng)
    bands, corrected = predictive.vpc(replicates, order, axis, bins)
    rows = replicates.rows.assign(corrected=corrected, npde=predictive.npde(replicates, rng))
    rows["stratum"] = rows.pop("stratum")  # the released columns come first
    tests = predictive.npde_tests(rows, axis, bins)
    tables = {"npde_tests": tests, "npde": rows, "vpc": bands}
    warnings = noted(Kind.MISFIT, _flags(tests))
    if replicates.unsteady:
        text = (
            f"The doses of subject {listing(replicates.unsteady)} reach no steady state in part of the population. "
            "Their replicates are drawn from the rest."
        )
        warnings.append(Note(text, Kind.NO_STEADY_STATE))
    if censored := (rows["cens"] != "none").sum():
        text = f"{censored} censored sample(s) were given a value from the fit, which flatters it."
        tables["censored"] = predictive.censored_shares(replicates, order, axis, bins)
        warnings.append(Note(text, Kind.MISFIT))

    if folds or bootstrap:
        refitter = Refitter(fitted.unsmoothed, threads, seed, progress, ranks)
        if folds:
            is_smooth = not fitted.distribution.is_discrete
            scores = refitter.cross_validation(folds, is_smooth)
            scores.insert(2, "fitted", refitter.as_fitted(is_smooth))
            tables["cross_validation"] = scores
        if bootstrap:
            tables["bootstrap"] = refitter.bootstrap(bootstrap)
        if refitter.unfinished:
            text = f"{refitter.unfinished} of the repeated fits ended at their cycle limit, not converged."
            warnings.append(Note(text, Kind.NOT_CONVERGED))
    counts = {"simulations": simulations, "folds": folds, "bootstrap": bootstrap}
    found = Checks(
        tables=tables, warnings=fitted.warnings(warnings), axis=axis, population=fitted.distribution.words, **counts
    )
    keep_checks(fitted.run, found)
    return found


def _flags(tests: pd.DataFrame) -> list[str]:
    level = _LEVEL / (len(tests) * len(predictive.TESTS))
    return [
        f"The model does not describe output {row['outeq']}: its NPDE have {', and '.join(found)}. "
        "Look at the figures, and reconsider the structure or the error model."
        for row in tests.to_dict("records")
        if (found := [words for name, words in predictive.TESTS.items() if row[name] < level])
    ]
