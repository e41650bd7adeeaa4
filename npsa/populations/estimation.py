"""Estimates the smooth population of some subjects, in the rounds that docs/smooth-population.md describes.

Each round has three steps. It draws from every subject's posterior, samples populations that would explain those
draws, and then moves gamma, lambda and the fixed effects. The first rounds use one normal and few draws.

- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. A population is a mixture
  of normals of those. A *component* is one bell of it, and *tails* are the shares with twice and four times its SDs.
- *Beta* is the vector of the unknowns that all subjects share: the fixed effects, and then each gamma or lambda that is
  estimated. *Unit coordinates* run from 0 to 1 across the range of each.
- Each subject has a `PosteriorSampler`, which samples its posterior by importance sampling. Its `refine` adds draws up
  to an *effective sample size*, which is the number of draws of equal weight that the weighted draws are worth. Its
  `fresh` makes a separate set of draws, and its `restart` forgets the draws but remembers where they lay.
- The *reference* is a population a little wider than the current one. A subject's *pool* is a set of equally weighted
  draws from its posterior under the reference, and is all that the Gibbs sampler of populations sees of the subject.
- A *candidate* is the estimate with one number of components. The population is a weighted average of the candidates.
- A likelihood's `fixed_effects` is the number of those, and its `beta` converts to and from unit coordinates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from npsa.likelihood.pk import PKLikelihood
from npsa.populations.candidates import CandidateFitter, CandidateMixture, averaged, sampled_population, weights_of
from npsa.populations.gibbs import Pools
from npsa.populations.normals import NO_TAILS, Normals, systematic_resample
from npsa.populations.posterior_sampler import PosteriorSampler, RowFunction, WeightedDraws, generator_for
from npsa.populations.scale import Scale
from npsa.populations.shared_unknowns import EffectStep, effect_step, error_step, first_beta
from npsa.populations.subjects import Subjects
from npsa.results.statistics import weighted_quantile
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located


@dataclass(frozen=True)
class _RoundSettings:
    """How much work one round does."""

    effective_size: int
    """The effective sample size of each subject's posterior, and the number of draws in its pool."""
    thinning: int
    """The Gibbs sampler's sweeps for each population that it keeps."""
    components: int
    """The number of components up to which candidates are always tried."""


# Rounds with one normal find where the population lies.
_ONE_NORMAL = _RoundSettings(effective_size=100, thinning=3, components=1)
# Mixtures then have one round to find any groups.
_FIRST_MIXTURES = _RoundSettings(effective_size=150, thinning=2, components=3)
# The last rounds have draws that suit those groups.
_LAST_MIXTURES = _RoundSettings(effective_size=400, thinning=5, components=5)
# The Gibbs sampler can go only where there are draws, and for intervals it must reach the ends of the posterior.
_FOR_INTERVALS = _RoundSettings(effective_size=1500, thinning=20, components=3)

_MOST_ROUNDS_OF_ONE_NORMAL = 25
_MOST_LAST_ROUNDS = 5
_LAG = 3  # The normal is compared with that of this many rounds before, since it can drift slowly.
_SMALL_MOVE = 0.5  # A normal that has moved less than this, in its own SDs, has settled.
_SHORT_STEP = 1.0  # Beta has settled if its step is shorter than this, in standard errors.
_REFERENCE_WIDENING = 1.1  # The factor from a population's SDs to those of the reference.
_REFERENCE_WIDENING_FOR_INTERVALS = 1.7  # The same when populations are drawn for intervals.
_REFERENCE_TAILS = (0.06, 0.002)  # The shares of the reference with twice and four times its SDs.
_FRESH_DRAWS = 1000  # The draws on which a subject's reported likelihood rests.
_IQR_IN_SDS = 1.35  # The interquartile range of a normal distribution.

LEAST_EFFECTIVE = 100
"""A posterior counts as hard to sample if its fresh draws have a smaller effective sample size."""


@dataclass(frozen=True)
class SmoothEstimate:
    """The smooth population of some subjects, with the shared unknowns that go with it."""

    population: Normals
    beta: Floats
    error_unknowns: dict[str, float]
    """The unknowns of the residual error, such as gamma, by name."""
    candidates: list[CandidateMixture]
    """Those of the last round, of which the population is the weighted average."""
    posteriors: list[WeightedDraws]
    """Each subject's posterior and log-likelihood, from draws to which nothing has been fitted. It may be empty."""
    settled: bool
    """Whether beta and the population had stopped moving when the rounds ended."""


def first_guess(scale: Scale, points: Floats, weights: Floats) -> Normals:
    """One normal around the bulk of some weighted points, from which the rounds can start.

    It rests on their quartiles, because sparse data put points on the edges of the ranges.
    """
    positions = scale.position(points)  # These are the points' transformed values, but for a bend near the edges.
    lower_quartiles = weighted_quantile(positions, weights, 0.25)
    medians = weighted_quantile(positions, weights, 0.5)
    upper_quartiles = weighted_quantile(positions, weights, 0.75)
    sds = np.clip((upper_quartiles - lower_quartiles) / _IQR_IN_SDS, 0.3, 0.8)
    # A population is expected between the transformed values `low` and `high`.
    sds = np.minimum(sds, (scale.high - scale.low) / 3)
    mean = np.clip(medians, scale.low, scale.high)
    return Normals.of(np.ones(1), mean[None], np.diag(sds**2)[None], NO_TAILS)


def estimate(
    subjects: Subjects, start: Normals, seed: int, threads: int, tell: Callable[[str], None], scored: bool = True
) -> SmoothEstimate:
    """Estimate the subjects' smooth population and its beta, from one normal as the `start`.

    `tell` is given the name of each round as it begins. If `scored` is false, the estimate has no posteriors.
    """
    rounds = _Rounds(subjects, start, seed, threads, tell)

    normals_so_far = [start]
    for _ in range(_MOST_ROUNDS_OF_ONE_NORMAL):
        step_length = rounds.take(_ONE_NORMAL)
        normals_so_far.append(rounds.one_normal)
        if _has_stopped_moving(normals_so_far) and step_length < _SHORT_STEP:
            break

    rounds.take(_FIRST_MIXTURES)
    settled = False
    for _ in range(_MOST_LAST_ROUNDS):
        step_length = rounds.take(_LAST_MIXTURES)
        if step_length < _SHORT_STEP:
            settled = _distance_moved(normals_so_far[-1], rounds.one_normal) < 3 * _SMALL_MOVE
            break

    tell("its likelihood")
    posteriors = []
    if scored:
        posteriors = fresh_posteriors(subjects, rounds.samplers, rounds.population, rounds.beta)
    return SmoothEstimate(
        population=rounds.population,
        beta=rounds.beta,
        error_unknowns=rounds.likelihood.error_unknowns(rounds.beta),
        candidates=rounds.candidates,
        posteriors=posteriors,
        settled=settled,
    )


def _has_stopped_moving(normals_so_far: list[Normals]) -> bool:
    """Whether the latest round's normal is close to that of `_LAG` rounds before."""
    if len(normals_so_far) <= _LAG:
        return False
    return _distance_moved(normals_so_far[-1 - _LAG], normals_so_far[-1]) < _SMALL_MOVE


def _distance_moved(before: Normals, after: Normals) -> float:
    """How far one normal is from another: the most that a mean has moved, in SDs, or that a log SD has changed."""
    sds_before = np.sqrt(np.diag(before.covariances[0]))
    sds_after = np.sqrt(np.diag(after.covariances[0]))
    mean_changes = np.abs(after.means[0] - before.means[0]) / np.maximum(sds_before, sds_after)
    log_sd_changes = np.abs(np.log(sds_after / sds_before))
    return float(max(mean_changes.max(), log_sd_changes.max()))


def posterior_populations(
    subjects: Subjects, population: Normals, count: int, seed: int, threads: int
) -> list[tuple[Normals, Floats]]:
    """Draw `count` populations from their posterior, each with its fixed effects, to show an estimate's uncertainty.

    `population` is that estimate, and the subjects' model must have the beta that goes with it. The fixed effects are
    in their own units, and are an empty array if the model has none.
    """
    rng = np.random.default_rng(seed)
    rounds = _Rounds(subjects, population, seed, threads, tell=lambda _: None)
    rounds.beta = subjects.beta
    reference = population.widened(_REFERENCE_WIDENING_FOR_INTERVALS, _REFERENCE_TAILS)
    fitter = rounds.fitter_on_new_pools(reference, _FOR_INTERVALS.effective_size)
    candidates = fitter.candidates(_FOR_INTERVALS.thinning, always_up_to=_FOR_INTERVALS.components)
    populations = _chosen_from_candidates(candidates, count, rng)

    likelihood = rounds.likelihood
    effect_count = likelihood.fixed_effects
    if not effect_count:
        return [(drawn, np.empty(0)) for drawn in populations]

    # The Gibbs sampler holds the fixed effects still. So they are drawn from the normal distribution that their
    # information implies, and each population's mean follows them.
    posteriors = rounds.posteriors(population, _LAST_MIXTURES.effective_size)
    step = effect_step(subjects, likelihood, posteriors, population, rounds.beta, rng)
    estimated_unit_beta = likelihood.beta.to_unit(rounds.beta)
    unit_effects = rng.multivariate_normal(estimated_unit_beta[:effect_count], np.linalg.inv(step.information), count)
    unit_betas = np.tile(estimated_unit_beta, (count, 1))
    unit_betas[:, :effect_count] = unit_effects.clip(0, 1)

    with_effects = []
    for drawn, unit_beta in zip(populations, unit_betas, strict=True):
        shift = step.mean_slopes @ (unit_beta - estimated_unit_beta)[:effect_count]
        fixed_effects = likelihood.beta.from_unit(unit_beta)[:effect_count]
        with_effects.append((drawn.shifted(shift), fixed_effects))
    return with_effects


def _chosen_from_candidates(candidates: list[CandidateMixture], count: int, rng: np.random.Generator) -> list[Normals]:
    """`count` of the populations that were sampled for the candidates, from each in proportion to its weight."""
    candidate_numbers = systematic_resample(weights_of(candidates), count, rng)
    indices = rng.permutation(count)
    populations = []
    for candidate_number, index in zip(candidate_numbers, indices, strict=True):
        sampled = candidates[candidate_number].sampled
        populations.append(sampled_population(sampled, index % len(sampled.means)))
    return populations


def new_samplers(subjects: Subjects, seed: int) -> list[PosteriorSampler]:
    """An importance sampler for each subject, with no draws yet and with random numbers of its own."""
    return [PosteriorSampler(generator_for(seed, subject.id)) for subject in subjects.data.subjects]


def fresh_posterior(
    sampler: PosteriorSampler, population: Normals, solve: RowFunction, score: RowFunction
) -> WeightedDraws:
    """One subject's posterior from draws to which nothing has been fitted, so that its likelihood can be reported.

    `solve` predicts the subject's samples from transformed values, and `score` gives the log-likelihoods of such
    predictions. A posterior that is hard to sample is tried once more, with more draws.
    """
    sampler.refine(population, solve, score, _LAST_MIXTURES.effective_size // 2)
    posterior = sampler.fresh(population, solve, score, _FRESH_DRAWS)
    if 0 < posterior.effective < LEAST_EFFECTIVE:
        sampler.refine(population, solve, score, 2 * _LAST_MIXTURES.effective_size)
        posterior = sampler.fresh(population, solve, score, 5 * _FRESH_DRAWS)
    return posterior


def fresh_posteriors(
    subjects: Subjects, samplers: Sequence[PosteriorSampler], population: Normals, beta: Floats
) -> list[WeightedDraws]:
    """The `fresh_posterior` of every subject, under this population and beta."""

    def posterior_of_subject(number: int, solve: RowFunction) -> WeightedDraws:
        score = subjects.scoring(subjects.samples[number], beta)
        return fresh_posterior(samplers[number], population, subjects.of_transformed(solve), score)

    return subjects.each(posterior_of_subject, beta)


class _Rounds:
    """An estimate in the making, which each call of `take` improves by one round.

    `population` and `beta` are the current estimates. `one_normal` is the estimate with a single component, and is the
    population until mixtures are tried. From then on, `candidates` are those of the latest round.
    """

    def __init__(
        self, subjects: Subjects, start: Normals, seed: int, threads: int, tell: Callable[[str], None]
    ) -> None:
        self._subjects = subjects
        self._threads = threads
        self._tell = tell
        self._rng = np.random.default_rng(seed)
        self.likelihood = PKLikelihood([subjects.accuracy.for_search() for _ in range(threads)])
        self.population = start
        self.one_normal = start
        self.beta = first_beta(subjects, self.likelihood)
        self.samplers = new_samplers(subjects, seed)
        self.candidates: list[CandidateMixture] = []
        self._round_number = 0
        # The share of each step of the fixed effects that is taken, and the last such step in full.
        self._damping = 1.0
        self._last_effect_step = np.zeros(self.likelihood.fixed_effects)

    def take(self, settings: _RoundSettings) -> float:
        """Take one round, and return the length of beta's longest step in standard errors."""
        self._round_number += 1
        self._tell(f"round {self._round_number}")
        fitter = self.fitter_on_new_pools(self._reference(), settings.effective_size)
        if settings is _ONE_NORMAL:
            self.one_normal = fitter.one_normal(settings.thinning)
            self.population = self.one_normal
        else:
            self.candidates = fitter.candidates(settings.thinning, always_up_to=settings.components)
            self.one_normal = self.candidates[0].population
            self.population = averaged(self.candidates)
        return self._move_beta(settings.effective_size // 2)

    def _reference(self) -> Normals:
        """A population that covers every one that the Gibbs sampler may visit, with one component or with several."""
        covered = self.one_normal
        if self.candidates:
            covered = Normals.blend([self.population, self.one_normal], [0.7, 0.3])
        return covered.widened(_REFERENCE_WIDENING, _REFERENCE_TAILS)

    def fitter_on_new_pools(self, reference: Normals, pool_size: int) -> CandidateFitter:
        """Draw a new pool for each subject under the reference, and return the fitter of populations to those pools.

        The draws of an earlier round would hold the population where they had put it.
        """
        for sampler in self.samplers:
            sampler.restart(reference)
        draws_by_subject = []
        for posterior in self.posteriors(reference, pool_size):
            chosen = self._rng.permutation(systematic_resample(posterior.weights, pool_size, self._rng))
            draws_by_subject.append(posterior.transformed[chosen])
        transformed = np.array(draws_by_subject)
        reference_densities = reference.density(transformed.reshape(-1, reference.size))
        pools = Pools(transformed, reference_densities.reshape(len(transformed), pool_size))
        check_for_stop = self._subjects.accuracy.system.halt.check
        return CandidateFitter(pools, self._subjects.scale, self._rng, self._threads, check_for_stop)

    def posteriors(self, population: Normals, effective_size: int) -> list[WeightedDraws]:
        """Each subject's posterior under this population and the current beta, sampled to an effective sample size.

        It raises InputError if no draw explains some subject.
        """
        subjects = self._subjects

        def posterior_of_subject(number: int, solve: RowFunction) -> WeightedDraws:
            score = subjects.scoring(subjects.samples[number], self.beta)
            posterior = self.samplers[number].refine(population, subjects.of_transformed(solve), score, effective_size)
            if not posterior.effective:
                problem = "no draw from the smooth population explains this subject. Use the support points instead."
                raise InputError(located(problem, subjects.data.source, subject=subjects.data.subjects[number].id))
            return posterior

        return subjects.each(posterior_of_subject, self.beta)

    def _move_beta(self, effective_size: int) -> float:
        """Move gamma, lambda and the fixed effects, and return the length of the longest step in standard errors."""
        if not len(self.beta):
            return 0.0
        posteriors = self.posteriors(self.population, effective_size)
        before = self.beta
        self.beta, error_step_length = error_step(self._subjects, self.likelihood, posteriors, before, self._rng)
        if not self.likelihood.fixed_effects:
            return error_step_length
        whole_step = effect_step(self._subjects, self.likelihood, posteriors, self.population, before, self._rng)
        step = self._damped(whole_step)
        self._move_fixed_effects(step, before)
        return max(error_step_length, step.length)

    def _damped(self, step: EffectStep) -> EffectStep:
        """The share of a step that is to be taken. That share halves when a step turns back, and otherwise recovers.

        A step that turns back has overshot, or is mostly noise. Shorter steps then average such steps.
        """
        turns_back = step.effects @ self._last_effect_step < 0
        if turns_back:
            self._damping = self._damping / 2
        else:
            self._damping = min(1.0, 1.5 * self._damping)
        self._last_effect_step = step.effects
        return step.times(self._damping)

    def _move_fixed_effects(self, step: EffectStep, beta_before: Floats) -> None:
        """Take a step of the fixed effects, and shift the population and the subjects' samplers along with them."""
        effect_count = self.likelihood.fixed_effects
        unit_beta = self.likelihood.beta.to_unit(beta_before)
        unit_beta[:effect_count] += step.effects
        self.beta[:effect_count] = self.likelihood.beta.from_unit(unit_beta.clip(0, 1))[:effect_count]
        # The predictions that the samplers have kept are those of the old fixed effects.
        for sampler, shift in zip(self.samplers, step.posterior_shifts, strict=True):
            sampler.restart(self.population, shift)
        self.population = self.population.shifted(step.population_shift)
        self.one_normal = self.one_normal.shifted(step.population_shift)
