"""The density of each parameter in a run's smooth population, for the figures.

The smooth population is a continuous distribution, a mixture of normals, that is estimated from the run's subjects. The
run's table `theta` has its support points, with a column for each parameter.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.populations.population import Population
from npsa.results.run import has_support_points
from pkmodels.arrays import Floats

_DRAWS = 60_000  # The histograms are of this many subjects.
_BINS = 120
_QUANTILES_SPANNED = (0.001, 0.999)
# A parameter is shown on the log scale if its highest value is between these multiples of its lowest.
_LEAST_RATIO_FOR_LOG = 8
_MOST_RATIO_FOR_LOG = 1e4


@dataclass(frozen=True)
class MarginalDensity:
    """One parameter's distribution as a histogram: the `shares` of the population in the bins between the `edges`.

    The bins are equally wide on the log scale if `logged`, and otherwise on the parameter's own scale.

    The shares may sum to a little under 1, since the farthest tails are left out.
    """

    edges: Floats
    shares: Floats
    logged: bool


def marginals(population: Population) -> dict[str, MarginalDensity]:
    """A histogram of each parameter, by name, from draws of a population that has a run behind it."""
    draws = population.distribution.draw(_DRAWS, np.random.default_rng(0))
    densities = {}
    for parameter, values in zip(population.model.parameters, draws.T, strict=True):
        support_values = population.run.theta[parameter.name] if has_support_points(population.run) else None
        densities[parameter.name] = _histogram(values, support_values)
    return densities


def _histogram(values: Floats, support_values: pd.Series | None) -> MarginalDensity:
    """The histogram of one parameter's drawn values. It spans any support points too, so that both can be drawn."""
    low, high = np.quantile(values, _QUANTILES_SPANNED)
    if support_values is not None:
        low = min(low, support_values.min())
        high = max(high, support_values.max())
    logged = bool(low > 0 and _LEAST_RATIO_FOR_LOG * low < high < _MOST_RATIO_FOR_LOG * low)
    edges = np.geomspace(low, high, _BINS + 1) if logged else np.linspace(low, high, _BINS + 1)
    counts, _ = np.histogram(values, edges)
    return MarginalDensity(edges, counts / len(values), logged)
