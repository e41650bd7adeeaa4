"""One patient's posterior, on which a dose is worked out, with the warnings that go with it.

This is "A patient's posterior" in docs/smooth-population.md. On support points the posterior is exact. Under a mixture
of normals it is found by importance sampling, whose *effective sample size* is the number of draws of equal weight that
its weighted draws are worth.

- *Points* are parameters in their own units. `scale.points` makes them from the *transformed values* that are sampled.
- An `accuracy` is the model joined to the patient's data. Its `for_search`, `for_prediction` and `for_result` make
  solvers of rising precision, and it is `exact` if the model is solved in closed form.
- *Beta* has the unknowns that all subjects share: the fixed effects, and any gamma or lambda. `patient.beta` and
  `likelihood.beta_start` both have the population's values.
"""

from dataclasses import dataclass, replace

import numpy as np

from npsa.fitters.numerics.mixture import require_explained
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import subject_predictions
from npsa.likelihood.team import one_blas_thread
from npsa.populations.distributions import Learner, NormalMixture
from npsa.populations.learning import for_each_subject
from npsa.populations.normals import systematic_resample
from npsa.populations.patient_warnings import (
    few_points_warnings,
    hard_to_sample_warnings,
    mistyped_row_warnings,
    out_of_reach_warnings,
    unexplained_warnings,
    unusual_patient_warnings,
)
from npsa.populations.population import Population
from npsa.populations.posterior_sampler import WeightedDraws
from npsa.populations.subjects import Subjects
from npsa.populations.within.paths import path_factor
from pkmodels.arrays import Floats, Integers, Records
from pkmodels.notes import Kind, Level, Note, noted
from pkmodels.subjects import Data

_DRAWS_KEPT = 1000  # The draws to which a sampled posterior is thinned.
_EFFECTIVE_SIZE = 2000  # The effective sample size that is sought before thinning.
_EFFECTIVE_SIZE_IF_CLOSED_FORM = 6000  # The same for a model with a closed form, whose draws cost little.


@dataclass(frozen=True)
class Posterior:
    """The distribution of one patient's parameters, given the patient's levels."""

    points: Floats
    """The parameters, as points x parameters. If they vary in time, each row goes on with its path."""
    weights: Floats
    """The probability of each point."""
    source: str
    """A sentence that says what population the advice rests on."""
    warnings: list[str]
    """The reasons not to trust the posterior."""


def posterior_of(population: Population, data: Data, seed: int) -> Posterior:
    """The posterior of the one subject in `data`. If that patient has no measured level, it is the population itself.

    If the parameters vary in time, the population must have the patient's `periods`. It raises InputError if no one in
    the population could have had the patient's levels.
    """
    accuracy = population.bound_to(data)
    if all(sample.value is None for sample in data.subjects[0].observations):
        return _prior(population, data, seed)
    if isinstance(population.distribution, NormalMixture):
        posterior = _sampled_posterior(population, population.distribution, accuracy, seed)
    else:
        posterior = _exact_posterior(population, accuracy)
    # The search for mistyped rows is given a run's support points, whose variability it widens by itself.
    mistyped = mistyped_row_warnings(population.unsmoothed, data)
    return replace(posterior, warnings=noted(Kind.ADVICE, [*posterior.warnings, *mistyped]))


def _source(population: Population, remark: str = "") -> str:
    """The sentence that says what the advice rests on, with any remark before its full stop."""
    return f"The advice rests on {population.distribution.words}{remark}."


def _prior(population: Population, data: Data, seed: int) -> Posterior:
    """What is known of a patient with no measured level: the support points, or draws from the population.

    Its warnings say so, and name any of the patient's doses that look mistyped.
    """
    distribution = population.distribution
    if distribution.is_discrete:
        points = distribution.points
        weights = distribution.weights
    else:
        points = distribution.draw(_DRAWS_KEPT, np.random.default_rng(seed))
        weights = np.full(_DRAWS_KEPT, 1 / _DRAWS_KEPT)
    if population.periods is not None:
        factor = path_factor(population.periods, population.variation)
        paths = np.random.default_rng([seed, 1]).standard_normal((len(points), factor.shape[1])) @ factor.T
        points = np.hstack([points, paths])
    note = Note("The patient has no measured sample, so the doses suit the population.", Kind.ADVICE, Level.NOTE)
    return Posterior(points, weights, _source(population), [*population.odd_doses(data), note])


def _exact_posterior(population: Population, accuracy: Accuracy) -> Posterior:
    """The posterior on the population's support points, by Bayes' rule. `accuracy` has the patient's data."""
    data = accuracy.system.data
    points = population.distribution.points
    prior_weights = population.distribution.weights
    likelihood = PKLikelihood([accuracy.for_result()])
    [log_likelihoods] = likelihood.matrix(points, likelihood.beta_start)
    log_likelihoods[prior_weights == 0] = -np.inf
    require_explained(likelihood, log_likelihoods.max(keepdims=True), points[prior_weights > 0], likelihood.beta_start)
    weights = prior_weights * np.exp(log_likelihoods - log_likelihoods.max())
    weights /= weights.sum()

    rows = population.rows(points)  # Each point is followed by the fixed effects.
    # Without `strict`, a point at which the model cannot be solved raises no error.
    predictions = subject_predictions(accuracy.for_prediction(), subject=0, points=rows, strict=False)
    best_predictions = predictions[log_likelihoods.argmax()]
    possible_predictions = predictions[np.isfinite(log_likelihoods)]
    warnings = [
        *unexplained_warnings(population, data, best_predictions, opening="No support point explains"),
        *out_of_reach_warnings(population, data, possible_predictions),
        *few_points_warnings(weights),
    ]
    return Posterior(points, weights, _source(population), warnings)


def _sampled_posterior(population: Population, mixture: NormalMixture, accuracy: Accuracy, seed: int) -> Posterior:
    """The posterior under the population's `mixture`, sampled and then thinned. `accuracy` has the patient's data."""
    data = accuracy.system.data
    patient = Subjects(accuracy, threads=1)
    [samples] = patient.samples
    draws = _weighted_draws(population, patient, seed)
    kept, times_kept = _thinned(draws, samples, seed)

    kept_predictions = draws.predictions[kept]
    log_likelihoods = patient.scoring(samples, patient.beta)(kept_predictions)
    best_predictions = kept_predictions[log_likelihoods.argmax()]
    was_solved = np.isfinite(draws.predictions).all(axis=1)
    warnings = [
        *unexplained_warnings(population, data, best_predictions, opening="No one in the population explains"),
        *out_of_reach_warnings(population, data, draws.predictions[was_solved]),
        *unusual_patient_warnings(mixture, population.model.names, draws),
        *hard_to_sample_warnings(draws),
    ]
    points = mixture.scale.points(draws.transformed[kept])
    if draws.paths is not None:
        points = np.hstack([points, draws.paths[kept]])
    return Posterior(
        points=points,
        weights=times_kept / _DRAWS_KEPT,
        source=_source(population, remark=f" (the posterior's effective sample size is {draws.effective:.0f})"),
        warnings=warnings,
    )


def _weighted_draws(population: Population, patient: Subjects, seed: int) -> WeightedDraws:
    """Sample the posterior given all of the patient's levels. It raises InputError if no draw explains them."""
    accuracy = patient.accuracy
    [samples] = patient.samples
    every_sample = np.ones(len(samples), bool)
    effective_size = _EFFECTIVE_SIZE_IF_CLOSED_FORM if accuracy.exact else _EFFECTIVE_SIZE

    def sample_posterior(number: int, learner: Learner) -> WeightedDraws:
        return learner.posterior(every_sample, effective_size)

    with one_blas_thread():
        # The patient's ID is left out of the seed, so that it cannot change the dose.
        [draws] = for_each_subject(population, patient, sample_posterior, seed, by_id=False)
    if not draws.effective:
        # Given a log-likelihood of minus infinity, this raises the error that says why the patient is impossible.
        likelihood = PKLikelihood([accuracy.for_search()])
        require_explained(likelihood, np.array([-np.inf]), population.distribution.points, likelihood.beta_start)
    return draws


def _thinned(draws: WeightedDraws, samples: Records, seed: int) -> tuple[Integers, Integers]:
    """Resample `_DRAWS_KEPT` of the weighted draws. It returns the indices of those chosen, and how often each was.

    Thinning in the order of the last level's prediction keeps its distribution, and so that of the next level, nearly
    as it was.
    """
    measured = np.flatnonzero(~np.isnan(samples["value"]))
    order = np.argsort(draws.predictions[:, measured[-1]])
    resampled = systematic_resample(draws.weights[order], _DRAWS_KEPT, np.random.default_rng(seed))
    ranks, times_kept = np.unique(resampled, return_counts=True)
    return order[ranks], times_kept
