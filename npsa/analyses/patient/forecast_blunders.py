"""Which levels of a forecast look like blunders, and which high ones its residual error discounts.

A level is judged by draws that have seen it. A posterior that has not, from which the level is forecast, is first
weighed by that level's likelihood. A posterior's `predictions` have a row for each draw and a column for each
observation row.

An error with blunders, or Student's t, *discounts* a level that is far from its prediction: such a level hardly moves
the posterior. If it is high and right, the forecasts that follow are too low.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from npsa.likelihood.error_families.blunders import blunder_log_terms
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.blunders import allowing_blunders
from npsa.populations.distributions import Scoring
from npsa.populations.population import Population
from npsa.populations.posterior_sampler import CAREFUL, RowFunction, Scorer, WeightedDraws, generator_for
from npsa.populations.subjects import Subjects
from pkmodels.arrays import Booleans, Floats

_EFFECTIVE_SAMPLE_SIZE = 300  # This gives a chance to within 0.03.
_NEGLIGIBLE_WEIGHT = 1e-12
_FAR_IN_THE_TAIL = 4  # So many scales from its prediction, t with 4 degrees of freedom gives a level 1/4 of its weight.


class LevelDoubts(NamedTuple):
    """For each observation row, the chance that it is a `blunder`, and that it is `high_and_discounted`.

    Both are NaN for a row that was not judged.
    """

    blunder: Floats
    high_and_discounted: Floats

    @classmethod
    def unjudged(cls, row_count: int) -> "LevelDoubts":
        return cls(np.full(row_count, np.nan), np.full(row_count, np.nan))

    def add_discounted(self, other: "LevelDoubts") -> None:
        """Keep each row's higher chance of being discounted, since it matters if any of the posteriors does that."""
        np.fmax(self.high_and_discounted, other.high_and_discounted, out=self.high_and_discounted)


def level_doubts(error: ResidualError, posterior: WeightedDraws, rows: Booleans, has_seen_them: bool) -> LevelDoubts:
    """Judge each of these `rows` that is measured, by a posterior that has seen all of them or none.

    An error that has no blunders is given the usual share, for the chance of a blunder alone. That chance is right only
    if a posterior that has seen the rows allowed for that share too.
    """
    doubts = LevelDoubts.unjudged(len(rows))
    has_weight = posterior.weights > _NEGLIGIBLE_WEIGHT
    if not has_weight.any():
        return doubts
    with_blunders = allowing_blunders(error)

    for row in np.flatnonzero(rows & ~np.isnan(error.samples["value"])).tolist():
        sample = error.samples[row : row + 1]
        value = sample["value"]
        predictions = posterior.predictions[has_weight, row]
        sds = replace(with_blunders, samples=with_blunders.samples[row : row + 1]).sd(predictions[:, None])[:, 0]
        family = with_blunders.families[sample["output"][0]]
        if not family.blunder_share:  # This family cannot be given any.
            continue

        arguments = (value, sample["censoring"], predictions, sds)
        log_likelihoods = family.log_terms(*arguments)
        is_possible = log_likelihoods > -np.inf
        if not is_possible.any():
            continue
        log_as_blunder = np.log(family.blunder_share) + blunder_log_terms(*arguments, family.blunder_sd)
        blunder_at_draws = np.exp(log_as_blunder - np.where(is_possible, log_likelihoods, 0)).clip(0, 1)

        weights = posterior.weights[has_weight]
        if not has_seen_them:
            weights = weights * np.exp(log_likelihoods - log_likelihoods.max())
        doubts.blunder[row] = np.average(blunder_at_draws, weights=weights)

        family_in_force = error.families[sample["output"][0]]
        discounted = blunder_at_draws * family_in_force.has_heavy_tails
        if family_in_force.without_blunders.has_heavy_tails:
            discounted = np.maximum(discounted, value - predictions > _FAR_IN_THE_TAIL * sds)
        # A level that is known only to lie below its limit is never a high one.
        is_high = (value > predictions) & (sample["censoring"] <= 0)
        doubts.high_and_discounted[row] = np.average(discounted * is_high, weights=weights)
    return doubts


def doubts_given_all(population: Population, subjects: Subjects, seed: int) -> list[LevelDoubts]:
    """Judge each subject's levels by all of them, where the population's error has no blunders of its own.

    Such an error lets a blunder drag the posterior to itself, so another is sampled that allows for blunders.
    """

    def judge(number: int, solve: RowFunction) -> LevelDoubts:
        error = subjects.residual_error(subjects.samples[number], subjects.beta)
        sampler = subjects.new_sampler(number, generator_for(seed, subjects.data.subjects[number].id), CAREFUL)
        learner = population.distribution.learner(solve, _scoring(allowing_blunders(error)), sampler)
        every_row = np.ones(len(error.samples), bool)
        return level_doubts(error, learner.posterior(every_row, _EFFECTIVE_SAMPLE_SIZE), every_row, has_seen_them=True)

    return subjects.each(judge, subjects.beta)


def _scoring(error: ResidualError) -> Scoring:
    return lambda known: Scorer(error.given_only(known))
