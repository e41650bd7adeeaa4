"""The population for forecasts, doses and simulations: the estimate, widened by what is uncertain of it.

The estimate is already an average over the Gibbs sampler's populations. Here the rest is added: the uncertainty along
weak directions, that of the fixed effects, and that of the residual error. A fixed effect becomes a parameter whose
variability is its uncertainty, so that every analysis carries it along, and a patient's own levels can narrow it.
"""

import math
from dataclasses import replace

import numpy as np

from npsa.populations.distributions import NormalMixture, draw_parameters
from npsa.populations.normals import Normals
from npsa.populations.population import Population
from npsa.populations.scale import Scale
from npsa.results.smooth import Uncertainty
from pkmodels.error_model import ErrorModel
from pkmodels.model import Model, Parameter

_LEAST_VARIANCE = 1e-10  # Of a fixed effect. This keeps the covariance positive definite.
# An error that is known worse than this is too small to matter beside its other part, and must not be blown up.
_LARGEST_RELATIVE_ERROR = 0.4


def with_uncertainty(population: Population, mixture: NormalMixture, uncertainty: Uncertainty) -> Population:
    """A run's smooth `population`, whose distribution is this `mixture`, as it is for a patient who was not fitted."""
    model = population.model
    effects = effect_ranges(model, uncertainty)
    scale = Scale([*model.parameters, *effects])
    size = len(model.parameters)

    normals = mixture.normals
    estimates = np.array([effect.start for effect in model.fixed_effects])
    effect_means = scale.transformed(np.append(scale.upper[:size], estimates))[size:]
    means = np.hstack([normals.means, np.tile(effect_means, (len(normals.means), 1))])
    covariances = np.tile(_LEAST_VARIANCE * np.eye(len(scale.upper)), (len(means), 1, 1))
    covariances[:, :size, :size] = normals.covariances
    added = uncertainty.added
    parts = [
        Normals(normals.shares, means + added_mean, covariances + added_covariance)
        for added_mean, added_covariance in zip(added.means, added.covariances, strict=True)
    ]
    widened = Normals.blend(parts, added.weights.tolist())

    points = draw_parameters(widened, scale, len(mixture.points), np.random.default_rng(population.origin.seed))
    return replace(
        population,
        model=replace(
            model,
            parameters=(*model.parameters, *effects),
            fixed_effects=(),
            error=_averaged_error(model.error, uncertainty),
        ),
        distribution=replace(mixture, normals=widened, scale=scale, points=points),
    )


def effect_ranges(model: Model, uncertainty: Uncertainty) -> list[Parameter]:
    """The ranges whose `Scale` gives the transformed values of the fixed effects in the record."""
    ranges = []
    for effect in model.fixed_effects:
        lower = max(effect.lower, 0.0) if effect.name in uncertainty.positive_effects else effect.lower
        ranges.append(Parameter(effect.name, lower, effect.upper))
    return ranges


def _averaged_error(error: ErrorModel, uncertainty: Uncertainty) -> ErrorModel:
    """The residual error with each gamma or lambda at its root mean square over what is plausible."""
    values = {}
    for name, value in error.unknowns.items():
        relative_error = min(uncertainty.of("error", name).standard_error / value, _LARGEST_RELATIVE_ERROR)
        values[name] = value * math.exp(relative_error**2)
    return error.with_unknowns(values)
