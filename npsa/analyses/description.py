"""A smooth population's tables, draws from it, and the curves of its density."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.engine.progress import Progress
from npsa.populations.fitted import Fitted
from npsa.populations.smooth import Smoothed, smoothed
from npsa.results.run import Run
from npsa.results.smooth import Smooth
from pkmodels.arrays import Floats


@dataclass(frozen=True)
class Marginal:
    """One parameter's density on the log scale if `logged`: the share of the population in each of equal bins."""

    edges: Floats
    shares: Floats
    logged: bool


@dataclass(frozen=True)
class Description:
    run: Run
    smooth: Smooth
    marginals: dict[str, Marginal]
    tables: dict[str, pd.DataFrame]
    warnings: list[str]


def description(fitted: Fitted, draws: int | None, seed: int, threads: int | None, progress: bool) -> Description:
    with Progress(progress) as shown:
        population = smoothed(fitted, shown.stage, threads)
    smooth, tables = population.smooth, {}
    if draws:
        points = population.draw(draws, np.random.default_rng(seed))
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
    return Description(fitted.result, smooth, marginals(population), tables, population.warnings([]))


def marginals(population: Smoothed) -> dict[str, Marginal]:
    """The bins span the support points as well, so that both can be drawn together."""
    points, found = population.draw(60_000, np.random.default_rng(0)), {}
    for parameter, values in zip(population.model.parameters, points.T, strict=True):
        support = population.result.theta[parameter.name]
        low, high = np.quantile(values, [0.001, 0.999])
        low, high = min(low, support.min()), max(high, support.max())
        logged = bool(low > 0 and 8 * low < high < 1e4 * low)
        edges = (np.geomspace if logged else np.linspace)(low, high, 121)
        found[parameter.name] = Marginal(edges, np.histogram(values, edges)[0] / len(values), logged)
    return found
