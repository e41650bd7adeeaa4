"""One subject's posterior as weighted draws, by adaptive multiple importance sampling (Cornuet and others, 2012).

This is step 1 of a round in docs/smooth-population.md, and also how a patient's posterior is found.

- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. Draws are of those, and an
  array called `transformed` is draws x parameters.
- A *proposal* is a mixture of normals from which one *batch* of draws is made. Each is fitted to the weighted draws so
  far, so the proposals close in on the posterior. A *component* is one bell of a mixture, and *tails* are the shares of
  it that have twice and four times its SDs.
- A draw's *weight* is its likelihood, times the population's density there, over the density of the draws themselves.
- The *effective sample size* is the number of draws of equal weight that the weighted draws are worth.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from npsa.likelihood.residual_error import ResidualError
from npsa.populations.normals import FittedComponents, Normals, fit_normals, systematic_resample
from pkmodels.arrays import Floats

RowFunction = Callable[[Floats], Floats]
"""A function of an array with a row for each draw, which gives a row or a number for each."""

# The share of each batch that is drawn from the population, so that no weight can be enormous.
_DEFENSIVE_SHARE = 0.08
# The tails that the population is given for that purpose.
_DEFENSIVE_TAILS = (0.2, 0.05)
# The tails that the population is given when it is the first proposal.
_FIRST_TAILS = (0.05, 0.01)
# The factor on the SDs of a fitted proposal, since one that is too narrow does more harm than one that is too wide.
_PROPOSAL_WIDENING = 1.08
# The most batches that one call of `refine` adds after the first.
_MOST_BATCHES = 40
# When a sampler has this many batches, it drops the older half.
_BATCHES_KEPT = 10
# A draw whose log weight is this far below the largest one counts for nothing.
_NEGLIGIBLE_LOG_WEIGHT = 300


class Scorer:
    """Gives the log-likelihood of one subject's samples under this residual `error`, for each row of predictions."""

    def __init__(self, error: ResidualError) -> None:
        self.error = error
        self._score = error.scorer()

    def __call__(self, predictions: Floats) -> Floats:
        return self._score(predictions)


@dataclass(frozen=True)
class Effort:
    """How much work goes into sampling a posterior. A hasty sampler can lose a minor mode, or the ends of a ridge."""

    batch_multiple: int
    """How many times larger its batches are than the smallest that are ever used."""
    first_components: int
    """The components that the first fitted proposal may have. Each attempt that falls short allows one more."""
    most_components: int
    """The components that no proposal may exceed."""
    most_draws_fitted: int
    """The most draws that a proposal is fitted to."""
    tails: tuple[float, float]
    """The tails of the fitted proposals."""


BRISK = Effort(batch_multiple=1, first_components=2, most_components=8, most_draws_fitted=600, tails=(0.08, 0.005))
"""For the subjects of a study, whose Monte Carlo errors average out."""

CAREFUL = Effort(batch_multiple=2, first_components=4, most_components=8, most_draws_fitted=600, tails=(0.12, 0.03))
"""For a patient, when the model has differential equations."""

THOROUGH = Effort(batch_multiple=10, first_components=8, most_components=16, most_draws_fitted=1500, tails=(0.2, 0.05))
"""For a patient, when the model has a closed form, whose draws cost little."""


@dataclass(frozen=True)
class WeightedDraws:
    """One subject's posterior as weighted draws, with the subject's marginal log-likelihood.

    `transformed` is draws x parameters, and `predictions` is draws x the subject's observation rows. The `weights` sum
    to 1, unless no draw explains the subject, and then all are 0. A posterior on support points has those points as its
    draws, and `transformed` then has them in the parameters' own units. If the subject's parameters vary in time,
    `paths` has each draw's deviations from them, as `within/paths.py` describes.
    """

    transformed: Floats
    predictions: Floats
    weights: Floats
    log_likelihood: float
    paths: Floats | None = None

    @classmethod
    def of(cls, transformed: Floats, predictions: Floats, logs: Floats) -> "WeightedDraws":
        """Weigh draws by `logs`, which are the logarithms of weights whose sum is the marginal likelihood."""
        largest = logs.max()
        if largest == -math.inf:
            return cls(transformed, predictions, np.zeros(len(logs)), -math.inf)
        counts_at_all = logs > largest - _NEGLIGIBLE_LOG_WEIGHT
        weights = np.exp(np.maximum(logs - largest, -_NEGLIGIBLE_LOG_WEIGHT)) * counts_at_all
        total = weights.sum()
        return cls(transformed, predictions, weights / total, float(largest + math.log(total)))

    @cached_property
    def effective(self) -> float:
        """The effective sample size: how many draws of equal weight these are worth."""
        return effective_size(self.weights)

    @property
    def variance(self) -> float:
        """The Monte Carlo variance of the log-likelihood. It holds only for draws from `PosteriorSampler.fresh`."""
        if not self.effective:
            return math.inf
        return max(1 / self.effective - 1 / len(self.weights), 0.0)


def effective_size(weights: Floats) -> float:
    """The effective sample size of draws with these weights, which need not sum to 1. It is 0 if all of them are."""
    sum_of_squares = weights @ weights
    if not sum_of_squares:
        return 0.0
    return float(weights.sum() ** 2 / sum_of_squares)


def generator_for(seed: int, subject_id: str) -> np.random.Generator:
    """Random numbers for one subject alone, so that its result depends on neither threads nor the other subjects."""
    return np.random.default_rng([seed, zlib.crc32(subject_id.encode())])


class Sampler(Protocol):
    """What samples one subject's posterior: a `PosteriorSampler`, which explains the methods, or a `PathSampler`."""

    def refine(self, population: Normals, solve: RowFunction, score: Scorer, wanted: int) -> WeightedDraws: ...

    def fresh(self, population: Normals, solve: RowFunction, score: Scorer, count: int) -> WeightedDraws: ...

    def restart(self, population: Normals, shift: Floats | float = 0.0) -> None: ...


class _ProposalBatch(NamedTuple):
    """A proposal, and the number of draws that were made from it."""

    proposal: Normals
    draws: int


@dataclass(frozen=True)
class SamplerState:
    """All that a `PosteriorSampler` carries on once it has been restarted, as a checkpoint can hold it."""

    proposal: Normals | None
    gain_per_draw: float
    generator: Any


class PosteriorSampler:
    """The importance sampler of one subject's posterior, which keeps the draws that it has made so far.

    Draws keep their predictions, so they serve again, with new weights, when the population, the residual error or the
    set of known samples changes. More are made only when those weights become too uneven.

    In the methods, `population` is the prior. `solve` gives a row of predictions for each row of transformed values,
    and `score` gives the log-likelihood of the subject's samples for each row of predictions.
    """

    def __init__(self, rng: np.random.Generator, effort: Effort = BRISK) -> None:
        self.rng = rng
        self._effort = effort
        self._batches: list[_ProposalBatch] = []
        # These four have a row or a number for each draw of the batches, with the oldest first.
        self._transformed = np.empty(0)
        self._predictions = np.empty(0)
        self._log_posteriors = np.empty(0)  # The log-likelihood, plus the log of the population's density.
        self._draw_densities = np.empty(0)  # The sum over the batches of their size times their proposal's density.
        # The proposal that `restart` leaves for the next batch.
        self._first_proposal: Normals | None = None
        # The effective sample size that the last batch added, for each of its draws.
        self._gain_per_draw = 0.7

    def refine(
        self,
        population: Normals,
        solve: RowFunction,
        score: RowFunction,
        wanted: int,
        most_batches: int = _MOST_BATCHES,
    ) -> WeightedDraws:
        """Add batches of draws until the effective sample size is `wanted`, and return the posterior.

        It gives up after the `most_batches` beyond its first, so the caller must look at the size that was reached.
        """
        usual_count = self._effort.batch_multiple * (100 + 50 * population.size)
        if self._batches:
            self._log_posteriors = score(self._predictions) + np.log(population.density(self._transformed))
        else:
            proposal = self._first_proposal or population.widened(factor=1.0, tails=_FIRST_TAILS)
            count = max(usual_count, int(1.15 * wanted))
            self._add_batch(proposal, count, population, solve, score)

        posterior = self._posterior()
        for attempt in range(most_batches):
            reached = posterior.effective
            if reached >= wanted:
                break
            count = self._next_batch_size(reached, wanted, usual_count, population.size)
            proposal = self._fitted_proposal(population, extra_components=attempt)
            if len(self._batches) >= _BATCHES_KEPT:
                self._drop_older_half()
            self._add_batch(proposal, count, population, solve, score)
            posterior = self._posterior()
            gain_per_draw = (posterior.effective - reached) / count
            self._gain_per_draw = min(max(gain_per_draw, 0.15), 1.0)
        return posterior

    def fresh(self, population: Normals, solve: RowFunction, score: RowFunction, count: int) -> WeightedDraws:
        """The posterior from `count` new draws alone, which are not kept. Call `refine` first, for a good proposal.

        No estimate has been fitted to these draws, so their likelihood has no bias.
        """
        proposal = self._fitted_proposal(population, extra_components=2)
        new_sampler = PosteriorSampler(self.rng)
        new_sampler._add_batch(proposal, count, population, solve, score)
        return new_sampler._posterior()

    def begin_near(self, guess: Normals, population: Normals) -> None:
        """Make the first batch from a normal `guess` at the posterior, and not from the whole population."""
        self._first_proposal = self._made_safe(guess, population)

    def tempered(self, least_effective: int) -> WeightedDraws | None:
        """The draws so far that are possible, with weights that are evened out until they are worth this many draws.

        It is None if there are too few. Their log-likelihood has no meaning.
        """
        if not self._batches:
            return None
        log_weights = self._log_weights()
        possible = np.flatnonzero(log_weights > -math.inf)
        if len(possible) < 2 * least_effective:
            return None
        weights = _tempered_weights(log_weights[possible], least_effective)
        return WeightedDraws(self._transformed[possible], self._predictions[possible], weights / weights.sum(), 0.0)

    def restart(self, population: Normals, shift: Floats | float = 0.0, refit: bool = False) -> None:
        """Forget the draws, but keep a proposal for where they lay, moved by the `shift` expected of the posterior.

        With `refit`, that is fitted to the draws even if one batch was all that they needed.
        """
        if not self._batches:
            return
        if len(self._batches) == 1 and not refit:
            proposal = self._batches[0].proposal  # It sufficed, so it need not be fitted again.
        else:
            proposal = self._fitted_proposal(population, extra_components=0)
        if np.any(shift):
            proposal = proposal.shifted(shift)
        self._first_proposal = proposal
        self._batches = []

    @property
    def state(self) -> SamplerState:
        """What another sampler needs to go on just as this one would. Call `restart` first, since it has no draws."""
        assert not self._batches
        return SamplerState(self._first_proposal, self._gain_per_draw, self.rng.bit_generator.state)

    @state.setter
    def state(self, state: SamplerState) -> None:
        self._first_proposal = state.proposal
        self._gain_per_draw = state.gain_per_draw
        self.rng.bit_generator.state = state.generator

    def _next_batch_size(self, reached: float, wanted: int, usual_count: int, parameters: int) -> int:
        """How many draws to make next, when the effective sample size has `reached` less than is `wanted`."""
        if reached > 6 * parameters:  # That is enough to fit a proposal that deserves a larger batch.
            needed = 1.1 * (wanted - reached) / self._gain_per_draw
            most = max(usual_count, min(12 * reached, 4 * wanted))
            return int(np.clip(needed, usual_count / 2, most))
        return usual_count

    def _add_batch(
        self, proposal: Normals, count: int, population: Normals, solve: RowFunction, score: RowFunction
    ) -> None:
        """Make `count` draws from a proposal, solve and score them, and keep them after the earlier ones.

        Each draw is weighed against all proposals together, whichever of them made it (the balance heuristic).
        """
        transformed = proposal.draw_evenly(count, self.rng)
        predictions = solve(transformed)
        log_posteriors = score(predictions) + np.log(population.density(transformed))
        draw_densities = count * proposal.density(transformed)
        if self._batches:
            for batch in self._batches:
                draw_densities += batch.draws * batch.proposal.density(transformed)
            at_earlier_draws = self._draw_densities + count * proposal.density(self._transformed)
            draw_densities = np.append(at_earlier_draws, draw_densities)
            transformed = np.vstack([self._transformed, transformed])
            predictions = np.vstack([self._predictions, predictions])
            log_posteriors = np.append(self._log_posteriors, log_posteriors)
        self._transformed = transformed
        self._predictions = predictions
        self._log_posteriors = log_posteriors
        self._draw_densities = draw_densities
        self._batches.append(_ProposalBatch(proposal, count))

    def _drop_older_half(self) -> None:
        """Keep only the newer half of the batches, so that time and memory stay bounded."""
        half = len(self._batches) // 2
        dropped_draws = sum(batch.draws for batch in self._batches[:half])
        self._batches = self._batches[half:]
        self._transformed = self._transformed[dropped_draws:]
        self._predictions = self._predictions[dropped_draws:]
        self._log_posteriors = self._log_posteriors[dropped_draws:]
        by_batch = [batch.draws * batch.proposal.density(self._transformed) for batch in self._batches]
        self._draw_densities = np.sum(by_batch, axis=0)

    def _log_weights(self) -> Floats:
        return self._log_posteriors - np.log(self._draw_densities)

    def _posterior(self) -> WeightedDraws:
        return WeightedDraws.of(self._transformed, self._predictions, self._log_weights())

    def _fitted_proposal(self, population: Normals, extra_components: int) -> Normals:
        """Normals fitted to the weighted draws so far, blended with a little of the population.

        `extra_components` are allowed beyond the effort's first number, to follow a curved posterior. If too few draws
        explain the subject at all, the proposal is a wider copy of the population.
        """
        effort = self._effort
        size = population.size
        log_weights = self._log_weights()
        possible = np.flatnonzero(log_weights > -math.inf)
        enough_to_fit = (7 * size + 10) * (effort.batch_multiple + 1) // 2
        least_effective = max(enough_to_fit, len(possible) // 40)
        if len(possible) < 2 * least_effective:
            return population.widened(factor=1.5, tails=_DEFENSIVE_TAILS)

        weights = _tempered_weights(log_weights[possible], least_effective)
        resampled = systematic_resample(weights, effort.most_draws_fitted, self.rng)
        chosen, times_chosen = np.unique(resampled, return_counts=True)

        allowed_components = min(effort.first_components + extra_components, effort.most_components)
        draws_per_component = 5 * size + 10
        supported_components = min(effective_size(weights), effort.most_draws_fitted) // draws_per_component
        components = int(np.clip(supported_components, 1, allowed_components))

        fit = fit_normals(self._transformed[possible[chosen]], times_chosen.astype(float), components, self.rng)
        return self._made_safe(fit, population)

    def _made_safe(self, guess: Normals | FittedComponents, population: Normals) -> Normals:
        """A proposal from a guess at the posterior: a little wider, with tails, and with some of the population."""
        widened = Normals.of(guess.weights, guess.means, guess.covariances * _PROPOSAL_WIDENING**2, self._effort.tails)
        defensive = population.widened(factor=1.0, tails=_DEFENSIVE_TAILS)
        return Normals.blend([widened, defensive], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])


def _tempered_weights(log_weights: Floats, least_effective: int) -> Floats:
    """The weights, raised to a power below 1 if their effective sample size would be less than `least_effective`.

    A proposal fitted to these lies part of the way to the posterior, where one fitted to a few draws would collapse.
    """
    log_weights = log_weights - log_weights.max()

    def raised_to(power: float) -> Floats:
        return np.exp(np.maximum(power * log_weights, -_NEGLIGIBLE_LOG_WEIGHT))

    weights = raised_to(1.0)
    if effective_size(weights) >= least_effective:
        return weights
    # The first power to be tried brings the best `least_effective` draws within a factor of exp(3) of each other.
    last_of_the_best = np.partition(log_weights, -least_effective)[-least_effective]
    power = min(1.0, 3 / max(-last_of_the_best, 1e-9))
    weights = raised_to(power)
    while effective_size(weights) < least_effective:
        power *= 0.75
        weights = raised_to(power)
    return weights
