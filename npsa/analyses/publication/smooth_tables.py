"""The work behind `npsa.population`: the tables of a run's smooth population, draws from it, and its densities.

The smooth population is a continuous distribution, a mixture of normals, that is estimated from the run's subjects.

Gamma multiplies the assay's SD, and lambda is added to it in quadrature.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.checks.marginals import MarginalDensity, marginals
from npsa.engine.progress import Progress
from npsa.populations.population import Population
from npsa.populations.smooth import smooth_fit
from npsa.results.error_words import error_description
from npsa.results.run import Run
from npsa.results.smooth import Smooth
from pkmodels.error_model import ErrorModel


@dataclass(frozen=True)
class SmoothTables:
    """A run's smooth population as it is shown: the run's record of it, each parameter's density, and its tables.

    Among the `tables`, "parameters" has each parameter's typical value, between-subject variability and shrinkage, and
    "groups" each subpopulation's share and medians. "candidates" has each number of normal components that was tried,
    with its weight in the average, and "subjects" each fitted subject's log-likelihood.
    """

    run: Run
    smooth: Smooth
    marginals: dict[str, MarginalDensity]
    tables: dict[str, pd.DataFrame]
    warnings: list[str]


def smooth_tables(
    support: Population, draws: int | None, seed: int, threads: int | None, progress: Progress
) -> SmoothTables:
    """Describe a run's smooth population, which is estimated if need be. `support` is the run with its support points.

    With `draws`, a first table of that name has that many random subjects, as points of equal weight. The warnings
    are those of the run and of its smooth population.
    """
    fit = smooth_fit(support, progress.stage, threads)
    smooth = fit.record
    tables = {}
    if draws:
        points = fit.mixture.draw(draws, np.random.default_rng(seed))
        tables["draws"] = pd.DataFrame(points, columns=support.model.names).assign(prob=1 / draws)
    tables |= {
        "parameters": smooth.parameters,
        "estimates": _estimates_table(smooth, fit.population.model.error),
        "groups": smooth.groups,
        "correlations": smooth.correlations,
        "candidates": smooth.candidates,
        "subjects": smooth.subjects,
        "variation": smooth.variation,
        "samples": smooth.samples,
    }
    return SmoothTables(
        run=support.run,
        smooth=smooth,
        marginals=marginals(fit.population),
        tables=tables,
        warnings=fit.population.warnings([]),
    )


def _estimates_table(smooth: Smooth, error: ErrorModel) -> pd.DataFrame:
    """The name and value of the log-likelihood, of each number of the residual error, and of each fixed effect.

    The rows of the residual error have all of it in words, in the column `residual_error`.
    """
    words = error_description(error)
    rows = [("log_likelihood", smooth.log_likelihood, ""), ("monte_carlo_error", smooth.monte_carlo_error, "")]
    # Each list has a value for each output, which is None if its error is of the other kind.
    for kind, value_by_output in (("gamma", smooth.gamma), ("lambda", smooth.lambda_)):
        for outeq, value in enumerate(value_by_output, start=1):
            if value is not None:
                name = kind if len(value_by_output) == 1 else f"{kind}_{outeq}"
                rows.append((name, value, words))
    rows += [(name, value, "") for name, value in smooth.fixed.items()]
    if "student" in error.families:
        rows.append(("degrees_of_freedom", error.degrees_of_freedom, words))
    if error.blunder_share:
        rows.append(("blunder_share", error.blunder_share, words))
        rows.append(("blunder_sd", error.blunder_sd, words))
    if smooth.held_out_gain is not None:
        rows.append(("held_out_gain", smooth.held_out_gain, ""))
    return pd.DataFrame(rows, columns=["name", "value", "residual_error"])
