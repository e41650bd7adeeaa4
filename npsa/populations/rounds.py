"""One round of the estimation of a smooth population, as docs/smooth-population.md describes it.

A round has three steps. It draws from every subject's posterior, samples populations that would explain those draws,
and then moves gamma, lambda and the fixed effects.

- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. A population is a mixture
  of normals of those. A *component* is one bell of it, and *tails* are the shares with twice and four times its SDs.
- *Beta* is the vector of the unknowns that all subjects share: the fixed effects, and then each gamma or lambda that is
  estimated. *Unit coordinates* run from 0 to 1 across the range of each.
- Each subject has a `Sampler`, which samples its posterior by importance sampling. Its `refine` adds draws up
  to an *effective sample size*, which is the number of draws of equal weight that the weighted draws are worth. Its
  `fresh` makes a separate set of draws, and its `restart` forgets the draws but remembers where they lay.
- The *reference* is a population a little wider than the current one. A subject's *pool* is a set of equally weighted
  draws from its posterior under the reference, and is all that the Gibbs sampler of populations sees of the subject.
- A *candidate* is the estimate with one number of components. The population is a weighted average of the candidates.
- A likelihood's `fixed_effects` is the number of those, and its `beta` converts to and from unit coordinates.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from npsa.likelihood.pk import PKLikelihood
from npsa.populations.candidates import CandidateFitter, CandidateMixture, averaged, weights_of
from npsa.populations.gibbs import Pools
from npsa.populations.normals import Normals, systematic_resample
from npsa.populations.posterior_sampler import (
    BRISK,
    PosteriorSampler,
    RowFunction,
    Sampler,
    SamplerState,
    Scorer,
    WeightedDraws,
    generator_for,
)
from npsa.populations.shapes import Shape
from npsa.populations.shared_sampling import sample_each
from npsa.populations.shared_unknowns import EffectStep, effect_step, error_step
from npsa.populations.subjects import Subjects
from npsa.populations.weak_directions import WeakDirectionFinder, WeakDirections
from npsa.populations.within.sampler import PosteriorGuess
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.model import Model


@dataclass(frozen=True)
class RoundSettings:
    """How much work one round does."""

    effective_size: int
    """The effective sample size of each subject's posterior under the reference."""
    effective_size_for_error: int
    """The same under the new population, for a step of gamma or lambda alone."""
    thinning: int
    """The Gibbs sampler's sweeps for each population that it keeps."""
    components: int
    """The number of components up to which candidates are always tried."""


# Rounds with one normal find where the population lies. While it still moves far, a rough step of the error will do.
ONE_NORMAL = RoundSettings(effective_size=100, effective_size_for_error=10, thinning=3, components=1)
# Mixtures then have one round to find any groups.
FIRST_MIXTURES = RoundSettings(effective_size=150, effective_size_for_error=75, thinning=2, components=3)
# The last rounds have draws that suit those groups.
LAST_MIXTURES = RoundSettings(effective_size=400, effective_size_for_error=200, thinning=5, components=5)

# A pool may hold a draw several times. A smaller one would add noise of its own, which weak directions would follow.
_POOL_SIZE = 400
_REFERENCE_WIDENING = 1.1  # The factor from a population's SDs to those of the reference.

FRESH_DRAWS = 1000
"""The draws on which a subject's reported likelihood rests."""

REFERENCE_TAILS = (0.06, 0.002)
"""The shares of the reference with twice and four times its SDs."""

LEAST_EFFECTIVE = 100
"""A posterior counts as hard to sample if its fresh draws have a smaller effective sample size."""


def new_samplers(subjects: Subjects, seed: int, guesses: Mapping[int, PosteriorGuess] | None = None) -> list[Sampler]:
    """An importance sampler for each subject, with no draws yet and with random numbers of its own.

    There may be `guesses` at the posteriors of subjects that vary in time, by their numbers.
    """
    samplers = []
    for number, subject in enumerate(subjects.data.subjects):
        guess = guesses.get(number) if guesses else None
        samplers.append(subjects.new_sampler(number, generator_for(seed, subject.id), BRISK, guess))
    return samplers


def fresh_posterior(
    sampler: Sampler, population: Normals, solve: RowFunction, score: Scorer, count: int = FRESH_DRAWS
) -> WeightedDraws:
    """One subject's posterior from draws to which nothing has been fitted, so that its likelihood can be reported.

    `solve` predicts the subject's samples from transformed values, and `score` gives the log-likelihoods of such
    predictions. A posterior that is hard to sample is tried once more, with more draws.
    """
    sampler.refine(population, solve, score, LAST_MIXTURES.effective_size // 2)
    posterior = sampler.fresh(population, solve, score, count)
    if 0 < posterior.effective < LEAST_EFFECTIVE:
        sampler.refine(population, solve, score, 2 * LAST_MIXTURES.effective_size)
        posterior = sampler.fresh(population, solve, score, 5 * count)
    return posterior


def fresh_posteriors(
    subjects: Subjects, samplers: list[Sampler], population: Normals, beta: Floats, count: int = FRESH_DRAWS
) -> list[WeightedDraws]:
    """The `fresh_posterior` of every subject, under this population and beta."""
    return sample_each(subjects, partial(_fresh, population, count), samplers, beta)


def _fresh(population: Normals, count: int, sampler: Sampler, solve: RowFunction, score: Scorer) -> WeightedDraws:
    return fresh_posterior(sampler, population, solve, score, count)


def _refined(population: Normals, wanted: int, sampler: Sampler, solve: RowFunction, score: Scorer) -> WeightedDraws:
    return sampler.refine(population, solve, score, wanted)


@dataclass(frozen=True)
class RoundsState:
    """All that `Rounds` with one normal and no variation carry from one to the next, as a checkpoint can hold it."""

    round_number: int
    one_normal: Normals
    beta: Floats
    damping: float
    last_effect_step: Floats
    last_weak_step: Floats
    samplers: tuple[SamplerState, ...]
    generator: Any


class Rounds:
    """An estimate in the making, which each call of `take` improves by one round.

    `population` and `beta` are the current estimates. `one_normal` is the estimate with a single component, and is the
    population until mixtures are tried. From then on, `candidates` are those of the latest round.
    `subject_means` has each subject's posterior mean under the latest reference. Beta starts at the model's values.
    `weak` has the directions that the latest round held. Under variation within subjects they stay as they were given,
    and the mean takes no step along them.
    """

    def __init__(
        self,
        subjects: Subjects,
        start: Normals,
        seed: int,
        threads: int,
        tell: Callable[[str], None],
        shape: Shape,
        samplers: list[Sampler] | None = None,
    ) -> None:
        self.subjects = subjects
        self.shape = shape
        self._threads = threads
        self._tell = tell
        self._rng = np.random.default_rng(seed)
        self.likelihood = PKLikelihood([subjects.accuracy.for_search() for _ in range(threads)])
        self.population = start
        self.one_normal = start
        self.beta = subjects.beta
        self.samplers = samplers or new_samplers(subjects, seed)
        self.subject_means = np.empty(0)
        self.log_likelihoods_of_reference = np.empty(0)
        self.candidates: list[CandidateMixture] = []
        self.round_number = 0
        # The share of each step of the fixed effects that is taken, and the last such step in full.
        self._damping = 1.0
        self._last_effect_step = np.zeros(self.likelihood.fixed_effects)
        self.weak = WeakDirections(start.moments()[0], np.empty((start.size, 0)), np.empty((0, start.size)))
        self._last_weak_step = np.zeros(start.size)

    @property
    def model(self) -> Model:
        """The subjects' model, with its fixed effects and its residual error at the current beta."""
        model = self.subjects.model
        values = self.beta.tolist()
        effects = [replace(effect, start=value) for effect, value in zip(model.fixed_effects, values, strict=False)]
        error = model.error.with_unknowns(self.likelihood.error_unknowns(self.beta))
        return replace(model, fixed_effects=tuple(effects), error=error)

    @property
    def left_out_log_likelihoods(self) -> Floats:
        """Each subject's log-likelihood, under candidates that were fitted without that subject."""
        by_candidate = np.array([candidate.left_out for candidate in self.candidates])
        return self.log_likelihoods_of_reference + weights_of(self.candidates) @ by_candidate

    def paused(self) -> RoundsState:
        """The state between two rounds of one normal. The samplers drop their draws, as the next round would."""
        sampler_states = []
        for sampler in self.samplers:
            assert isinstance(sampler, PosteriorSampler)
            sampler.restart(self._reference())
            sampler_states.append(sampler.state)
        return RoundsState(
            round_number=self.round_number,
            one_normal=self.one_normal,
            beta=self.beta.copy(),
            damping=self._damping,
            last_effect_step=self._last_effect_step,
            last_weak_step=self._last_weak_step,
            samplers=tuple(sampler_states),
            generator=self._rng.bit_generator.state,
        )

    def resume(self, state: RoundsState) -> None:
        """Put rounds that have not begun into a state that `paused` gave."""
        self.round_number = state.round_number
        self.one_normal = state.one_normal
        self.population = state.one_normal
        self.beta = state.beta.copy()
        self._damping = state.damping
        self._last_effect_step = state.last_effect_step
        self._last_weak_step = state.last_weak_step
        self._rng.bit_generator.state = state.generator
        for sampler, sampler_state in zip(self.samplers, state.samplers, strict=True):
            assert isinstance(sampler, PosteriorSampler)
            sampler.state = sampler_state

    def take(self, settings: RoundSettings) -> float:
        """Take one round, and return the length of beta's longest step in standard errors."""
        self.move_population(settings)
        if self.likelihood.fixed_effects or self.subjects.variation.terms:
            return self.move_beta(settings.effective_size // 2)
        return self.move_beta(settings.effective_size_for_error)

    def move_population(self, settings: RoundSettings) -> None:
        """Take the first two steps of a round."""
        self.round_number += 1
        self._tell(f"round {self.round_number}")
        reference = self._reference()
        # The draws of an earlier round would hold the population where they had put it.
        for sampler in self.samplers:
            sampler.restart(reference)
        posteriors = self.posteriors(reference, settings.effective_size)
        self.log_likelihoods_of_reference = np.array([posterior.log_likelihood for posterior in posteriors])
        pools = self._pools_from(posteriors, reference)
        self.subject_means = pools.transformed.mean(axis=1)
        self.weak = self._weak_directions()
        step = self._weak_step(posteriors)

        check_for_stop = self.subjects.accuracy.system.halt.check
        fitter = CandidateFitter(
            pools, self.subjects.scale, self._rng, self._threads, check_for_stop, self.shape, self.weak
        )
        if settings is ONE_NORMAL:
            self.one_normal = fitter.one_normal(settings.thinning)
            self.population = self.one_normal
        else:
            self.candidates = fitter.candidates(settings.thinning, always_up_to=settings.components)
            self.one_normal = self.candidates[0].population
            self.population = averaged(self.candidates)
        self.population = self.population.shifted(step)
        self.one_normal = self.one_normal.shifted(step)

    @cached_property
    def _weak_direction_finder(self) -> WeakDirectionFinder:
        return WeakDirectionFinder(self.subjects)

    def _weak_directions(self) -> WeakDirections:
        if self.subjects.variation.terms:
            return replace(self.weak, mean=self.population.moments()[0])
        return self._weak_direction_finder.directions(self.model, self.population, self.subject_means)

    def _weak_step(self, posteriors: Sequence[WeightedDraws]) -> Floats:
        """The step of the mean along the weak directions. One that turns back has overshot, and is halved."""
        if self.subjects.variation.terms or not self.weak.count:
            return np.zeros(self.population.size)
        step = self._weak_direction_finder.step(self.weak, self.model, self.population, posteriors)
        if step @ self._last_weak_step < 0:
            step /= 2
        self._last_weak_step = step
        return step

    def _reference(self) -> Normals:
        """A population that covers every one that the Gibbs sampler may visit, with one component or with several."""
        covered = self.one_normal
        if self.candidates:
            covered = Normals.blend([self.population, self.one_normal], [0.7, 0.3])
        return covered.widened(_REFERENCE_WIDENING, REFERENCE_TAILS)

    def _pools_from(self, posteriors: Sequence[WeightedDraws], reference: Normals) -> Pools:
        """A pool for each subject, from its posterior under the reference."""
        draws_by_subject = []
        for posterior in posteriors:
            chosen = self._rng.permutation(systematic_resample(posterior.weights, _POOL_SIZE, self._rng))
            draws_by_subject.append(posterior.transformed[chosen])
        transformed = np.array(draws_by_subject)
        reference_densities = reference.density(transformed.reshape(-1, reference.size))
        return Pools(transformed, reference_densities.reshape(len(transformed), _POOL_SIZE))

    def posteriors(self, population: Normals, effective_size: int) -> list[WeightedDraws]:
        """Each subject's posterior under this population and the current beta, sampled to an effective sample size.

        It raises InputError if no draw explains some subject.
        """
        data = self.subjects.data
        posteriors = sample_each(self.subjects, partial(_refined, population, effective_size), self.samplers, self.beta)
        for subject, posterior in zip(data.subjects, posteriors, strict=True):
            if not posterior.effective:
                problem = "no draw from the smooth population explains this subject. Check its rows, and the ranges."
                raise InputError(located(problem, data.source, subject=subject.id))
        return posteriors

    def move_beta(self, effective_size: int) -> float:
        """Move gamma, lambda and the fixed effects, and return the length of the longest step in standard errors."""
        if not len(self.beta):
            return 0.0
        posteriors = self.posteriors(self.population, effective_size)
        before = self.beta
        self.beta, error_step_length = error_step(self.subjects, self.likelihood, posteriors, before, self._rng)
        if not self.likelihood.fixed_effects:
            return error_step_length
        whole_step = effect_step(self.subjects, self.likelihood, posteriors, self.population, before, self._rng)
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
