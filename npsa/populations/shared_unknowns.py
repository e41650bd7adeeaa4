"""Steps of gamma, lambda and the fixed effects towards their best values under a smooth population.

This is step 3 of a round in docs/smooth-population.md.

- *Beta* is the vector of these unknowns, which all subjects share: the fixed effects, and then each gamma or lambda
  that is estimated. A likelihood's `fixed_effects` is the number of the former, and its `beta` has the ranges of all.
- *Gamma* multiplies the assay's SD, and *lambda* is an additive term of the residual error.
- *Unit coordinates* run from 0 to 1 across the range of a fixed effect. A likelihood's `theta` has the ranges of the
  parameters, and its `jacobian` is the derivative of each by its own unit coordinate.
- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. The population is a
  mixture of normals of those, and each subject's posterior is a set of weighted draws of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.fitters.numerics.mixture import log_sum_exp
from npsa.likelihood.error_families.standard_deviation import scale_for_cv
from npsa.likelihood.pk import PKLikelihood
from npsa.populations.normals import Normals, systematic_resample
from npsa.populations.posterior_sampler import WeightedDraws
from npsa.populations.subjects import Subjects
from pkmodels.arrays import Floats

# The logarithms of the factors by which a gamma or lambda is multiplied, in search of its peak.
_LOG_FACTORS = np.array([-1.2, -0.7, -0.35, -0.12, 0.0, 0.12, 0.35, 0.7])
# Gamma or lambda starts where it gives a typical sample at least this CV.
_FIRST_CV = 0.25
# The draws from each subject's posterior on which a step of gamma or lambda rests.
_ERROR_DRAWS = 200
# The same for a step of the fixed effects, for which each draw has to be solved again.
_EFFECT_DRAWS = 48
# The longest step of a fixed effect, in unit coordinates.
_LONGEST_STEP = 0.15
# The longest shift of the population's mean, in transformed values.
_LONGEST_SHIFT = 0.7
# A fixed effect is on an edge of its range if it is this close to it, in unit coordinates.
_ON_AN_EDGE = 1e-9


def first_beta(subjects: Subjects, likelihood: PKLikelihood) -> Floats:
    """The beta to start from: the model's own, with each gamma or lambda raised to give a generous residual error.

    Support points can fit sparse data with almost no residual error. Draws that were made for too much of it cover the
    posteriors under less, but not the other way round.
    """
    beta = likelihood.beta_start.copy()
    samples = likelihood.samples
    parameter_count = len(subjects.scale.lower)
    for k in range(likelihood.fixed_effects, len(beta)):
        # A sample names its gamma or lambda by its column in a row of the parameters and then beta.
        uses_this_unknown = samples["column"] == parameter_count + k
        nonzero_samples = samples[uses_this_unknown & (np.abs(samples["value"]) > 0)]
        if len(nonzero_samples):
            beta[k] = max(beta[k], scale_for_cv(nonzero_samples, _FIRST_CV))
    return np.clip(beta, likelihood.beta.lower, likelihood.beta.upper)


def error_step(
    subjects: Subjects,
    likelihood: PKLikelihood,
    posteriors: Sequence[WeightedDraws],
    beta: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Move each gamma or lambda in turn to the peak of the marginal likelihood.

    It returns the new beta, and the length of the longest step in standard errors. The `posteriors` must be those at
    `beta`. Their draws are only weighed again, so nothing is solved.
    """
    beta = beta.copy()
    longest_step = 0.0
    if len(beta) == likelihood.fixed_effects:
        return beta, longest_step
    predictions_by_subject = [
        posterior.predictions[systematic_resample(posterior.weights, _ERROR_DRAWS, rng)] for posterior in posteriors
    ]

    def log_likelihoods_at(tried_beta: Floats) -> Floats:
        """The log-likelihood of each draw, as subjects x draws."""
        pairs = zip(subjects.samples, predictions_by_subject, strict=True)
        return np.array([subjects.scoring(samples, tried_beta)(predictions) for samples, predictions in pairs])

    as_drawn = log_likelihoods_at(beta)

    def marginal_log_likelihood(k: int, log_factor: float) -> float:
        """That of all subjects, apart from a constant, if beta[k] is multiplied by a factor."""
        tried_beta = beta.copy()
        tried_beta[k] *= np.exp(log_factor)
        return log_sum_exp(log_likelihoods_at(tried_beta) - as_drawn, axis=1).sum()

    for k in range(likelihood.fixed_effects, len(beta)):
        log_likelihoods = np.array([marginal_log_likelihood(k, log_factor) for log_factor in _LOG_FACTORS])
        # This penalty keeps the estimate off 0, where sparse data can leave the maximum (Chung and others, 2013).
        penalised = log_likelihoods + _LOG_FACTORS
        best_log_factor, curvature = _peak(_LOG_FACTORS, penalised)
        moved = np.clip(beta[k] * np.exp(best_log_factor), likelihood.beta.lower[k], likelihood.beta.upper[k])
        step_in_standard_errors = abs(np.log(moved / beta[k])) * np.sqrt(curvature)
        longest_step = max(longest_step, step_in_standard_errors)
        beta[k] = moved
    return beta, longest_step


def _peak(log_factors: Floats, log_likelihoods: Floats) -> tuple[float, float]:
    """The log factor at which the log-likelihood peaks, and its curvature there, as a positive number.

    Both come from the parabola through the best value and its two neighbours. If the best is the first or the last, it
    is taken as it is, with a rough curvature that grows with its gain over the log factor 0.
    """
    best = int(log_likelihoods.argmax())
    if best in (0, len(log_factors) - 1):
        [unmoved] = log_likelihoods[log_factors == 0]
        return float(log_factors[best]), 4.0 + abs(log_likelihoods[best] - unmoved)
    around_best = slice(best - 1, best + 2)
    quadratic, linear, _ = np.polyfit(log_factors[around_best], log_likelihoods[around_best], 2)
    return float(-linear / (2 * quadratic)), float(-2 * quadratic)


@dataclass(frozen=True)
class EffectStep:
    """A step of the fixed effects, with the shifts of the population and of the posteriors that go with it."""

    effects: Floats
    """The change of each fixed effect, in unit coordinates."""
    population_shift: Floats
    """The change of the population's mean, as a transformed value for each parameter."""
    posterior_shifts: Floats
    """The change that is expected of each subject's posterior, as subjects x parameters."""
    length: float
    """The length of the step, in standard errors."""

    def times(self, factor: float) -> "EffectStep":
        """The same step, made shorter or longer by a factor."""
        return replace(
            self,
            effects=factor * self.effects,
            population_shift=factor * self.population_shift,
            posterior_shifts=factor * self.posterior_shifts,
            length=factor * self.length,
        )


def effect_step(
    subjects: Subjects,
    likelihood: PKLikelihood,
    posteriors: Sequence[WeightedDraws],
    population: Normals,
    beta: Floats,
    rng: np.random.Generator,
) -> EffectStep:
    """One step of Fisher scoring for the fixed effects, on the marginal likelihood, and cut short if it is too long.

    The population's mean moves with the fixed effects, because one can often stand in for the other, and moving them
    in turn would crawl.
    """
    draws_by_subject = [
        posterior.transformed[systematic_resample(posterior.weights, _EFFECT_DRAWS, rng)] for posterior in posteriors
    ]
    joint = _joint_derivatives(subjects, likelihood, population, np.vstack(draws_by_subject), beta)
    mean = slice(None, population.size)
    effects = slice(population.size, None)

    # The Gibbs sampler has put the mean where it belongs, so the mean moves only to follow the fixed effects.
    # It is eliminated from the equations, which leaves the score and the information of the fixed effects alone.
    mean_on_effects = np.linalg.solve(joint.information[mean, mean], joint.information[mean, effects])
    information = joint.information[effects, effects] - joint.information[effects, mean] @ mean_on_effects
    score = joint.score[effects] - joint.score[mean] @ mean_on_effects

    current = likelihood.beta.to_unit(beta)[: likelihood.fixed_effects]
    change = _bounded_newton_step(information, score, current)
    population_shift = np.negative(mean_on_effects) @ change
    whole_step = EffectStep(
        effects=change,
        population_shift=population_shift,
        posterior_shifts=joint.posterior_slopes @ np.append(population_shift, change),
        length=float(np.sqrt(change @ information @ change)),
    )
    times_too_long = max(1, np.abs(change).max() / _LONGEST_STEP, np.abs(population_shift).max() / _LONGEST_SHIFT)
    return whole_step.times(1 / times_too_long)


@dataclass(frozen=True)
class _JointDerivatives:
    """Derivatives of the marginal log-likelihood. The unknowns are the population's mean and then the fixed effects."""

    score: Floats
    """Its gradient, with a number for each unknown."""
    information: Floats
    """The Fisher information, as unknowns x unknowns."""
    posterior_slopes: Floats
    """How each subject's posterior moves with the unknowns, as subjects x parameters x unknowns."""


def _joint_derivatives(
    subjects: Subjects, likelihood: PKLikelihood, population: Normals, transformed: Floats, beta: Floats
) -> _JointDerivatives:
    """The score and the information of the population's mean and the fixed effects together.

    `transformed` has `_EFFECT_DRAWS` rows for each subject in turn, which are draws from its posterior.
    """
    size = population.size
    subject_count = len(subjects)
    parameters = slice(None, size)
    effects = slice(size, None)

    def mean_by_subject(by_draw: Floats) -> Floats:
        return by_draw.reshape(subject_count, _EFFECT_DRAWS, *by_draw.shape[1:]).mean(axis=1)

    gradients, informations = _derivatives_at_draws(subjects, likelihood, transformed, beta)
    prior_gradients = population.log_slopes(transformed)  # Those of the log density, as draws x parameters.
    pooled_covariance = np.tensordot(population.weights, population.covariances, 1)
    prior_precision = np.linalg.inv(pooled_covariance)

    # For each draw, these are the information about the subject's own parameters, as parameters x parameters,
    # and the information that couples those to the unknowns, as parameters x unknowns.
    posterior_precisions = informations[:, parameters, parameters] + prior_precision
    coupling_to_mean = np.broadcast_to(-prior_precision, posterior_precisions.shape)
    couplings = np.concatenate([coupling_to_mean, informations[:, parameters, effects]], axis=2)

    # The information is what there would be if the subjects' parameters were known, less what is lost as they are not.
    # The identity matrices keep it invertible where the data say nothing.
    lost = couplings.transpose(0, 2, 1) @ np.linalg.solve(posterior_precisions, couplings)
    information = -lost.sum(axis=0) / _EFFECT_DRAWS
    information[parameters, parameters] += subject_count * prior_precision + np.eye(size)
    about_effects = informations[:, effects, effects].sum(axis=0) / _EFFECT_DRAWS
    information[effects, effects] += about_effects + np.eye(likelihood.fixed_effects)

    score = mean_by_subject(np.hstack([-prior_gradients, gradients[:, effects]])).sum(axis=0)
    # The gradient of a log posterior has mean 0, so taking a multiple of it away removes noise and adds no bias.
    multiples = np.linalg.solve(mean_by_subject(posterior_precisions), mean_by_subject(couplings))
    posterior_gradients = mean_by_subject(gradients[:, parameters] + prior_gradients)
    score -= np.einsum("ija,ij->a", multiples, posterior_gradients)
    return _JointDerivatives(score, information, posterior_slopes=np.negative(multiples))


def _derivatives_at_draws(
    subjects: Subjects, likelihood: PKLikelihood, transformed: Floats, beta: Floats
) -> tuple[Floats, Floats]:
    """The gradient and the Fisher information of each draw's log-likelihood for its own subject.

    Their axes are the transformed values and then the fixed effects' unit coordinates, so they are draws x axes, and
    draws x axes x axes. `transformed` has `_EFFECT_DRAWS` rows for each subject in turn.
    """
    draws, size = transformed.shape
    axes = size + likelihood.fixed_effects
    points = subjects.scale.points(transformed)
    subject_of_each_draw = np.repeat(np.arange(len(subjects)), _EFFECT_DRAWS)
    _, gradients, informations = likelihood.scores(subject_of_each_draw, points, beta, with_beta=True)
    # The likelihood differentiates along the parameters' unit coordinates too, so the chain rule applies to those.
    slopes = np.ones((draws, axes))
    slopes[:, :size] = subjects.scale.slopes(transformed) / likelihood.theta.jacobian(points)
    gradients = gradients[:, :axes] * slopes
    informations = informations[:, :axes, :axes] * slopes[:, :, None] * slopes[:, None, :]
    return gradients, informations


def _bounded_newton_step(information: Floats, score: Floats, current: Floats) -> Floats:
    """Newton's step from the `current` unit coordinates of the fixed effects, shortened so as to stay within 0 to 1.

    An effect that presses on an edge of its range stays there.
    """
    presses_on_lower = (current <= _ON_AN_EDGE) & (score < 0)
    presses_on_upper = (current >= 1 - _ON_AN_EDGE) & (score > 0)
    is_free = ~(presses_on_lower | presses_on_upper)
    step = np.zeros(len(current))
    step[is_free] = np.linalg.solve(information[np.ix_(is_free, is_free)], score[is_free])

    room = np.where(step > 0, 1 - current, current)
    would_cross_an_edge = (room > _ON_AN_EDGE) & (np.abs(step) > room)
    step *= np.min(room[would_cross_an_edge] / np.abs(step[would_cross_an_edge]), initial=1.0)
    return np.clip(current + step, 0, 1) - current
