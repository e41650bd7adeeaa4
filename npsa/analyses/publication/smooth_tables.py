"""A smooth population's tables, draws from it, and the curves of its density."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.checks.marginals import MarginalDensity, marginals
from npsa.engine.progress import Progress
from npsa.populations.population import Population
from npsa.populations.smooth import smooth_fit
from npsa.results.run import Run
from npsa.results.smooth import Smooth


@dataclass(frozen=True)
class SmoothTables:
    run: Run
    smooth: Smooth
    marginals: dict[str, MarginalDensity]
    tables: dict[str, pd.DataFrame]
    warnings: list[str]


def description(
    fitted: Population, draws: int | None, seed: int, threads: int | None, progress: Progress
) -> SmoothTables:
    fit = smooth_fit(fitted, progress.stage, threads)
    smooth, tables = fit.record, {}
    if draws:
        points = fit.mixture.draw(draws, np.random.default_rng(seed))
        tables["draws"] = pd.DataFrame(points, columns=fitted.model.names).assign(prob=1 / draws)
    estimates = {"log_likelihood": smooth.log_likelihood, "monte_carlo_error": smooth.monte_carlo_error}
    for kind, values in (("gamma", smooth.gamma), ("lambda", smooth.lambda_)):
        names = [kind] if len(values) == 1 else [f"{kind}_{k + 1}" for k in range(len(values))]
        estimates |= {name: value for name, value in zip(names, values, strict=True) if value is not None}
    tables |= {
        "parameters": smooth.parameters,
        "estimates": pd.DataFrame([*estimates.items(), *smooth.fixed.items()], columns=["name", "value"]),
        **{name: getattr(smooth, name) for name in ("groups", "correlations", "candidates", "subjects")},
    }
    return SmoothTables(fitted.run, smooth, marginals(fit.population), tables, fit.population.warnings([]))
