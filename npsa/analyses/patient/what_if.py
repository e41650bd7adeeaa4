"""A patient's posterior under an assumption of its own: that some levels are wrong, or that they are right.

A level is *believed* if its residual error has no blunders and no heavy tails. That may not be enough to follow it,
since the population may have no patient who changes so fast. A *sudden change* is then allowed: one lasting step in the
clearance. None of this touches the posterior on which the advice rests, or its random numbers.

A point is a set of parameter values. It goes on with its path if the parameters vary in time: the deviation, on the log
scale, of each varying quantity in each of the population's `periods`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from npsa.analyses.patient.clearance import covariates_at, parameter_of_elimination
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.patient.measured_levels import MeasuredLevel, mask_of
from npsa.likelihood.residual_error import ResidualError
from npsa.likelihood.team import one_blas_thread
from npsa.populations.normals import systematic_resample
from npsa.populations.population import Population
from npsa.populations.posterior_sampler import CAREFUL, RowFunction, Scorer, WeightedDraws
from npsa.populations.subjects import Subjects
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats
from pkmodels.periods import Periods
from pkmodels.variation import Term

_STEP_SD = 0.7  # The SD of a sudden change, on the log scale. A halving is one SD.
_STEPS_TRIED = 8000  # Each is tried at one point of the posterior from before the change.
_STEPS_TRIED_WIDER = 1.5  # They are spread this much wider than their SD, so that a large change is found too.
_EFFECTIVE_SIZE = 1000
_POINTS_KEPT = 500


@dataclass(frozen=True)
class Supposition:
    """The patient's posterior under one assumption, as weighted `draws` of points that suit the `population`.

    `change` is the median factor on the clearance, if that was allowed to change suddenly.
    """

    population: Population
    draws: WeightedDraws
    change: float = math.nan

    @property
    def is_possible(self) -> bool:
        return bool(self.draws.effective)

    @cached_property
    def fitted(self) -> Floats:
        """The median prediction of each observation row."""
        return weighted_median(self.draws.predictions, self.draws.weights)

    def patient(self, threads: int) -> PatientModel:
        """The model at a few hundred of the draws. They are taken in the order of their last prediction, so evenly."""
        order = np.argsort(self.draws.predictions[:, -1])
        chosen = order[systematic_resample(self.draws.weights[order], _POINTS_KEPT, np.random.default_rng(0))]
        kept, times_kept = np.unique(chosen, return_counts=True)
        return PatientModel(self.population, self.draws.transformed[kept], times_kept / _POINTS_KEPT, threads)

    def with_no_recovery_after(self, level: MeasuredLevel) -> "Supposition":
        """The same, for a patient whose drift stays as it is at this level, which must be the latest."""
        if not self.population.variation.of_kind("drift"):
            return self
        points = staying_as_at(level, self.population, self.draws.transformed)
        return replace(self, draws=replace(self.draws, transformed=points))


def staying_as_at(level: MeasuredLevel, population: Population, points: Floats) -> Floats:
    """The points with paths that keep, from this level on, the deviations that they have then."""
    periods = population.periods
    assert periods is not None
    size = len(population.model.parameters)
    paths = points[:, size:].reshape(len(points), len(periods), -1).copy()
    period = periods.of_sample(level.block, level.sample.time)
    paths[:, period:] = paths[:, period, None]
    return np.hstack([points[:, :size], paths.reshape(len(points), -1)])


class WhatIf:
    """Gives the posteriors of the patient of a `plan`, whose data must be the whole history."""

    def __init__(self, population: Population, plan: DosePlan, levels: list[MeasuredLevel], seed: int) -> None:
        self._population = population
        self._plan = plan
        self._levels = levels
        self._seed = seed
        self.error = population.residual_error(plan.data)

    @cached_property
    def _subjects(self) -> Subjects:
        return Subjects(self._population.bound_to(self._plan.data), threads=1)

    def under(self, error: ResidualError) -> Supposition:
        """The posterior given the levels that are measured in this residual error."""
        distribution = self._population.distribution
        subjects = self._subjects
        every_row = np.ones(len(error.samples), bool)

        def sample(number: int, solve: RowFunction) -> WeightedDraws:
            sampler = subjects.new_sampler(number, np.random.default_rng([self._seed, 2]), CAREFUL)
            learner = distribution.learner(solve, lambda known: Scorer(error.given_only(known)), sampler)
            return learner.posterior(every_row, _EFFECTIVE_SIZE)

        with one_blas_thread():
            [draws] = subjects.each(sample, subjects.beta)
        points = distribution.points_of(draws)
        if draws.paths is not None:
            points = np.hstack([points, draws.paths])
        return Supposition(self._population, replace(draws, transformed=points, paths=None))

    def with_sudden_change(self, error: ResidualError, after: MeasuredLevel | None, block: int) -> Supposition | None:
        """The posterior if the clearance changed just `after` a level, or else at the start of the occasion `block`.

        It is None if no parameter governs the clearance.
        """
        time = -math.inf
        if after is not None and after.block == block:
            time = after.sample.time
        earlier = mask_of([level for level in self._levels if level.moment <= (block, time)], self._plan.subject)
        before = self.under(error.given_only(earlier))
        if not before.is_possible:
            return None
        model = self._population.model
        [covariates] = covariates_at(model, self._plan, [self._plan.start])
        medians = weighted_median(before.draws.transformed[:, : len(model.parameters)], before.draws.weights)
        quantity = parameter_of_elimination(model, covariates, self._population.rows(medians[None])[0])
        if quantity is None:
            return None

        rng = np.random.default_rng([self._seed, 3])
        points = before.draws.transformed[systematic_resample(before.draws.weights, _STEPS_TRIED, rng)]
        evenly_normal = ndtri((rng.permutation(_STEPS_TRIED) + 0.5) / _STEPS_TRIED)
        steps_in_sds = _STEPS_TRIED_WIDER * evenly_normal
        log_priors = 0.5 * (evenly_normal**2 - steps_in_sds**2) + math.log(_STEPS_TRIED_WIDER / _STEPS_TRIED)
        steps = _STEP_SD * steps_in_sds

        population, points = self._stepped(points, quantity, steps, block, time)
        subjects = Subjects(population.bound_to(self._plan.data), threads=1)
        [predictions] = subjects.each(lambda _, solve: solve(points), subjects.beta)
        log_likelihoods = before.draws.log_likelihood + error.given_only(~earlier).scorer()(predictions)
        draws = WeightedDraws.of(points, predictions, log_priors + log_likelihoods)
        if not draws.effective:
            return None
        [median_step] = weighted_median(steps[:, None], draws.weights)
        return Supposition(population, draws, change=math.exp(median_step))

    def _stepped(
        self, points: Floats, quantity: str, steps: Floats, block: int, time: float
    ) -> tuple[Population, Floats]:
        """The points with these steps added to the quantity's path from this time on, and the population for them."""
        population = self._population
        size = len(population.model.parameters)
        whole_periods = population.periods or Periods.of(self._plan.subject, visit_column=None)
        periods, wholes = whole_periods.cut_at(block, time)
        # A term with no SD gives the quantity a place in the path, and adds nothing of its own.
        variation = replace(population.variation, terms=(*population.variation.terms, Term(quantity, "visits", sd=0.0)))

        paths = np.zeros((len(points), len(periods), len(variation.quantities)))
        varying_count = len(population.variation.quantities)
        whole_paths = points[:, size:].reshape(len(points), len(whole_periods), varying_count)
        paths[:, :, :varying_count] = whole_paths[:, wholes]
        paths[:, periods.containing(block, time) :, variation.quantities.index(quantity)] += steps[:, None]
        stepped_points = np.hstack([points[:, :size], paths.reshape(len(points), -1)])
        return replace(population, variation=variation, periods=periods), stepped_points
