"""What a study tells of the unknowns that the Gibbs sampler holds still or explores poorly.

It comes from the model made linear, as `within/linear_likelihood.py` describes, and has two parts.

- The *location* is the population's mean and then the fixed effects, all as transformed values.
- The *variances* are the entries of the population's covariance, and then the logarithms of the hypothesis' unknowns,
  such as gamma. An entry stands for a change of the covariance by a matrix exponential between its two roots.
"""

from dataclasses import dataclass

import numpy as np

from npsa.likelihood.predictions import for_each_subject, with_fixed_effects
from npsa.populations.normals import Normals
from npsa.populations.scale import Scale
from npsa.populations.subjects import Subjects
from npsa.populations.uncertainty.ridges import RidgeFinder
from npsa.populations.uncertainty.typical_levels import TypicalLevels
from npsa.populations.within.linear_fit import LinearFit, LinearFitter
from pkmodels.arrays import Floats
from pkmodels.model import FixedEffect, Model, Parameter
from pkmodels.variation import Variation

# The prior of the population's covariance is worth about this many subjects, for its SDs and for its correlations.
_PRIOR_SUBJECTS_FOR_SDS = 2.0
_PRIOR_SUBJECTS_FOR_CORRELATIONS = 8.0
# A positive fixed effect is taken to be known beforehand within this SD of its logarithm, or within its range.
_WIDEST_PRIOR_OF_A_POSITIVE_EFFECT = 1.0


@dataclass(frozen=True)
class StudyInformation:
    """The covariances of the estimates of the location and of the variances.

    `effects` has the range of each fixed effect as a `Scale` is to take it. `effect_errors` are their standard errors
    in their own units, if none had to be positive. The `ridge_finder` goes beyond the linear model.
    """

    location_covariance: Floats
    variance_covariance: Floats
    effects: list[Parameter]
    effect_errors: Floats
    ridge_finder: RidgeFinder


def study_information(
    subjects: Subjects, model: Model, variation: Variation, population: Normals, fitter: LinearFitter, fit: LinearFit
) -> StudyInformation:
    """The information at the estimates, which are the `model`, the `variation` and the `population`.

    `fit` is that of the same residual error and terms in the linear model.
    """
    size = population.size
    typical = TypicalLevels(model, variation, population, fitter, fit)
    information = typical.at_estimate.slopes.T @ typical.at_estimate.slopes
    information[:size, :size] += np.diag(subjects.scale.expected_sds**-2)

    widths = np.array([effect.upper - effect.lower for effect in model.fixed_effects])
    of_uniform_priors = np.diag(np.append(np.zeros(size), 12 / widths**2))
    effect_errors = np.sqrt(np.diag(np.linalg.inv(information + of_uniform_priors))[size:])

    effects = [_range_of(effect, subjects, model, population) for effect in model.fixed_effects]
    to_own_units = np.ones(len(information))
    for k, (effect, estimated) in enumerate(zip(effects, model.fixed_effects, strict=True), start=size):
        scale = Scale([effect])
        to_own_units[k] = scale.units_at(np.array([estimated.start]))[0]
    information *= np.outer(to_own_units, to_own_units)
    for k, effect in enumerate(effects, start=size):
        information[k, k] += _prior_sd(effect) ** -2

    return StudyInformation(
        location_covariance=np.linalg.inv(information).astype(float),
        variance_covariance=_variance_covariance(fit, size),
        effects=effects,
        effect_errors=effect_errors,
        ridge_finder=_ridge_finder(typical, model, population, effects),
    )


def _ridge_finder(typical: TypicalLevels, model: Model, population: Normals, effects: list[Parameter]) -> RidgeFinder:
    """The prior of each fixed effect is centred on its estimate, since that was made with no prior."""
    size = population.size
    mean, _ = population.moments()
    scale = Scale([*model.parameters, *effects])
    estimate = scale.transformed(np.append(scale.upper[:size], [effect.start for effect in model.fixed_effects]))
    estimate[:size] = mean
    prior_sds = np.append(scale.expected_sds[:size], [_prior_sd(effect) for effect in effects])
    pull = (scale.expected_means - estimate) / prior_sds**2
    pull[size:] = 0
    return RidgeFinder(typical, scale, size, estimate, prior_sds, pull)


def _variance_covariance(fit: LinearFit, size: int) -> Floats:
    information = fit.variance_information.copy()
    rows, columns = np.tril_indices(size)
    entries = np.arange(len(rows))
    # A subject whose parameters are known gives an information of 2 about a log SD, and of 1 about a correlation.
    of_the_prior = np.where(rows == columns, 2 * _PRIOR_SUBJECTS_FOR_SDS, _PRIOR_SUBJECTS_FOR_CORRELATIONS)
    information[entries, entries] += of_the_prior
    return np.linalg.inv(information).astype(float)


def _range_of(effect: FixedEffect, subjects: Subjects, model: Model, population: Normals) -> Parameter:
    """The effect's range, which is cut off at 0 if the model makes no sense beyond, as for a volume.

    A `Scale` takes the logarithm of a value whose range does not go below 0.
    """
    lower = effect.lower
    if lower < 0 < effect.start and _fails_if_negative(effect, subjects, model, population):
        lower = 0.0
    return Parameter(effect.name, lower, effect.upper)


def _fails_if_negative(effect: FixedEffect, subjects: Subjects, model: Model, population: Normals) -> bool:
    """Whether a typical subject's predictions turn negative or fail, if the effect is given the other sign."""
    typical = subjects.scale.points(population.moments()[0])
    rows = with_fixed_effects(model, np.array([typical, typical]))
    rows[1, model.unknowns.index(effect)] *= -1
    by_subject: dict[int, Floats] = {}
    for_each_subject([subjects.accuracy.for_search()], rows, by_subject.__setitem__)
    as_estimated, with_other_sign = np.hstack(list(by_subject.values()))
    return bool(((as_estimated > 0) & ~(with_other_sign >= 0)).any())


def _prior_sd(effect: Parameter) -> float:
    """The SD of an effect's transformed value before the data are seen: that of a uniform distribution on its range."""
    scale = Scale([effect])
    sd = float(scale.high[0] - scale.low[0]) / 12**0.5
    return min(sd, _WIDEST_PRIOR_OF_A_POSITIVE_EFFECT)
