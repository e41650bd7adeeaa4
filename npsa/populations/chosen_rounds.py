"""The rounds that follow a choice of residual error and of variation within subjects. `rounds.py` defines the terms.

The choice was made in a linear model, whose estimates are a little biased. With variation, step 3 of a round therefore
corrects each term's SD and each gamma or lambda together. It is a step of Newton's method: its slopes are exact, from
the subjects' posteriors (Fisher's identity), and only its curvature is the linear model's. The memory of a drift, the
share of blunders, the fixed effects and the mean along weak directions stay as the linear model has them.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from npsa.populations.normals import NO_TAILS, Normals
from npsa.populations.posterior_sampler import WeightedDraws
from npsa.populations.rounds import Rounds, new_samplers
from npsa.populations.within.choice import Choice, TermEstimate
from npsa.populations.within.guide import Centre
from npsa.populations.within.hypotheses import Estimand, key_of
from npsa.populations.within.paths import factor_blocks
from npsa.populations.within.sampler import PosteriorGuess
from pkmodels.arrays import Floats
from pkmodels.variation import Term, Variation

_LOG_STEP = 1e-4  # The step in the logarithm of a gamma or a lambda by which the likelihood is differentiated.
_LONGEST_STEP = 0.25  # In the logarithm of an unknown.
# The slopes have Monte Carlo noise that is about as large as the bias, and shorter steps average it over the rounds.
_SHARE_OF_STEP = 0.6
_NEGLIGIBLE_WEIGHT = 1e-9


class ChosenRounds(Rounds):
    """Rounds under a `choice`, for the subjects of the rounds `before` it, which may yet go on."""

    def __init__(self, choice: Choice, before: Rounds, seed: int, threads: int, tell: Callable[[str], None]) -> None:
        self.choice = choice
        self._before = before
        self._hypothesis = choice.hypothesis
        variation = Variation(choice.hypothesis.terms, choice.stated.variation.visit_column)
        subjects = before.subjects.under(choice.model, variation, threads)
        if variation.terms:
            self._guesses = choice.fitter.guesses(choice.fit, subjects.periods, variation.quantities)
            samplers = new_samplers(subjects, seed, self._guesses)
        else:
            samplers = copy.deepcopy(before.samplers)  # They know where the posteriors lie.
        super().__init__(subjects, choice.population, seed, threads, tell, before.shape, samplers)
        self.round_number = before.round_number
        self.weak = before.weak

    @property
    def held_out_gain(self) -> float:
        """The gain in the subjects' log-likelihoods, each under a population that was estimated without that subject.

        The further unknowns were estimated from all subjects. Each is expected to flatter the sum by 1 (Akaike, 1974).
        """
        gains = self.left_out_log_likelihoods - self._before.left_out_log_likelihoods
        return float(gains.sum()) - self.choice.further_unknowns

    @property
    def support(self) -> float:
        """That gain with the log odds of the choice before the data were seen. It is above 0 if the choice stands."""
        return self.held_out_gain + self.choice.log_odds

    def conclude(self) -> list[TermEstimate]:
        """Take each term at its average over what is uncertain of it, and return the terms with their intervals."""
        estimates = [self.choice.estimate_of(term) for term in self._hypothesis.terms]
        if estimates:
            self._use_terms(tuple(estimate.term for estimate in estimates))
        return estimates

    def move_beta(self, effective_size: int) -> float:
        hypothesis = self._hypothesis
        if not hypothesis.terms:
            return super().move_beta(effective_size)
        posteriors = self.posteriors(self.population, effective_size)
        self._guesses = {number: _guess_from(posterior, self.population) for number, posterior in enumerate(posteriors)}
        slopes = self._error_slopes(posteriors) | self._term_slopes(posteriors)
        unknowns = [unknown for unknown in hypothesis.priors if unknown in slopes]
        if not unknowns:
            return 0.0

        score = np.empty(len(unknowns))
        for k, unknown in enumerate(unknowns):
            prior = hypothesis.priors[unknown]
            score[k] = slopes[unknown] - math.log(hypothesis.value(unknown) / prior.median) / prior.log_sd**2
        step = _SHARE_OF_STEP * self.choice.fit.covariance_of(unknowns) @ score
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)

        values = {}
        for unknown, log_step in zip(unknowns, step.tolist(), strict=True):
            values[unknown] = hypothesis.priors[unknown].within_limits(hypothesis.value(unknown) * math.exp(log_step))
        self._hypothesis = hypothesis.with_values(values)
        effects = self.beta[: self.likelihood.fixed_effects]
        self.beta = np.append(effects, list(self._hypothesis.error.unknowns.values()))
        self._use_terms(self._hypothesis.terms)
        standard_errors = [self.choice.fit.log_errors[unknown] for unknown in unknowns]
        return float(np.abs(step / standard_errors).max())

    def _use_terms(self, terms: tuple[Term, ...]) -> None:
        """Go on with other SDs for the same terms. The samplers' paths were drawn with the old ones."""
        self.subjects.variation = replace(self.subjects.variation, terms=terms)
        self.samplers = new_samplers(self.subjects, int(self._rng.integers(1 << 31)), self._guesses)

    def _error_slopes(self, posteriors: list[WeightedDraws]) -> dict[Estimand, float]:
        """The slope of the marginal log-likelihood along the logarithm of each gamma or lambda."""
        names = list(self._hypothesis.error.unknowns)
        slopes = np.zeros(len(names))
        for samples, posterior in zip(self.subjects.samples, posteriors, strict=True):
            has_weight = posterior.weights > _NEGLIGIBLE_WEIGHT
            predictions = posterior.predictions[has_weight]
            at_present = self.subjects.scoring(samples, self.beta)(predictions)
            for k in range(len(names)):
                beta = self.beta.copy()
                beta[self.likelihood.fixed_effects + k] *= math.exp(_LOG_STEP)
                changes = self.subjects.scoring(samples, beta)(predictions) - at_present
                slopes[k] += posterior.weights[has_weight] @ np.where(np.isfinite(changes), changes, 0) / _LOG_STEP
        return {Estimand("scale", name): slope for name, slope in zip(names, slopes.tolist(), strict=True)}

    def _term_slopes(self, posteriors: list[WeightedDraws]) -> dict[Estimand, float]:
        """The slope of the marginal log-likelihood along the logarithm of each term's SD.

        That is by how much the squares of the term's standard normal values exceed, in the posterior, what they are
        expected to be in the prior.
        """
        variation = self.subjects.variation
        slopes = np.zeros(len(variation.terms))
        for periods, posterior in zip(self.subjects.periods, posteriors, strict=True):
            assert posterior.paths is not None
            blocks = factor_blocks(periods, variation)
            factor = np.hstack(blocks)
            # Two terms of one quantity cannot be told apart in its path, so this gives the likeliest values of each.
            inverse = np.linalg.pinv(factor)
            excesses = posterior.weights @ (posterior.paths @ inverse.T) ** 2 - np.diag(inverse @ factor)
            ends = np.cumsum([block.shape[1] for block in blocks])
            slopes += [of_term.sum() for of_term in np.split(excesses, ends[:-1])]
        pairs = zip(variation.terms, slopes.tolist(), strict=True)
        return {Estimand("sd", key_of(term)): slope for term, slope in pairs}


def _guess_from(posterior: WeightedDraws, population: Normals) -> PosteriorGuess:
    """One normal that is like a posterior. A trace of the population's covariance keeps it from being singular."""
    assert posterior.paths is not None
    mean = posterior.weights @ posterior.transformed
    deviations = posterior.transformed - mean
    _, of_population = population.moments()
    covariance: Floats = (deviations.T * posterior.weights) @ deviations + 1e-4 * of_population
    of_parameters = Normals.of(np.ones(1), mean[None], covariance[None], NO_TAILS)
    return PosteriorGuess(Centre(mean, posterior.weights @ posterior.paths), of_parameters)
