"""The numbers of a smooth population that a bootstrap gives intervals for."""

from collections.abc import Collection
from itertools import combinations

import numpy as np

from npsa.populations.distributions import draw_parameters
from npsa.populations.normals import Normals
from npsa.populations.scale import Scale
from pkmodels.model import Model
from pkmodels.variation import Variation, cv_of

Summaries = dict[tuple[str, str], float]
"""Numbers by what they are of, such as a parameter, and by their statistic, such as "median"."""

_DRAWS = 20_000


def name_of_error(name: str, names_in_the_model: Collection[str]) -> str:
    """What a bootstrap calls a gamma or lambda of the residual error. A Hill exponent may well be called gamma too."""
    return f"{name} of the residual error" if name in names_in_the_model else name


def summaries_of(population: Normals, model: Model, variation: Variation, with_blunders: bool) -> Summaries:
    """Each parameter's statistics, and the value of each other thing that goes with the population."""
    points = draw_parameters(population, Scale(model.parameters), _DRAWS, np.random.default_rng(0))
    summaries: Summaries = {}
    for name, values in zip(model.names, points.T, strict=True):
        summaries[name, "mean"] = values.mean()
        summaries[name, "median"] = np.median(values)
        summaries[name, "sd"] = values.std()
        summaries[name, "cv"] = values.std() / abs(values.mean())
    for effect in model.fixed_effects:
        summaries[effect.name, "value"] = effect.start
    for name, value in model.error.unknowns.items():
        summaries[name_of_error(name, [each.name for each in model.unknowns]), "value"] = value
    if with_blunders:
        summaries["blunder_share", "value"] = model.error.blunder_share
        summaries["blunder_sd", "value"] = model.error.blunder_sd
    for term in variation.terms:
        summaries[f"{term.kind} of {term.quantity}", "value"] = cv_of(term.sd or 0)
        if term.memory is not None:
            summaries[f"memory of {term.quantity}", "value"] = term.memory
    if not population.has_correlations:
        return summaries
    for first, second in combinations(range(len(model.names)), 2):
        name = f"correlation of {model.names[first]} and {model.names[second]}"
        summaries[name, "value"] = np.corrcoef(points[:, first], points[:, second])[0, 1]
    return summaries
