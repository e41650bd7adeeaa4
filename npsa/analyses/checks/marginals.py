"""The density of each parameter in the smooth population, for the figures."""

from dataclasses import dataclass

import numpy as np

from npsa.populations.population import Population
from pkmodels.arrays import Floats


@dataclass(frozen=True)
class MarginalDensity:
    """One parameter's density on the log scale if `logged`: the share of the population in each of equal bins."""

    edges: Floats
    shares: Floats
    logged: bool


def marginals(population: Population) -> dict[str, MarginalDensity]:
    """The bins span the support points as well, so that both can be drawn together."""
    points, found = population.distribution.draw(60_000, np.random.default_rng(0)), {}
    for parameter, values in zip(population.model.parameters, points.T, strict=True):
        support = population.run.theta[parameter.name]
        low, high = np.quantile(values, [0.001, 0.999])
        low, high = min(low, support.min()), max(high, support.max())
        logged = bool(low > 0 and 8 * low < high < 1e4 * low)
        edges = (np.geomspace if logged else np.linspace)(low, high, 121)
        found[parameter.name] = MarginalDensity(edges, np.histogram(values, edges)[0] / len(values), logged)
    return found
