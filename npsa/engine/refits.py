"""Repeats a run's fit on some of its subjects, for cross-validation and for the bootstrap.

Subjects go by their numbers in the run's data. Beta is the vector of the unknowns that all subjects share: the fixed
effects, and then each gamma or lambda that is estimated. A rank is one of the processes of an MPI job.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from npsa.engine.progress import Progress
from npsa.engine.search import fit_mixture
from npsa.engine.smooth_methods import shape_of
from npsa.engine.smooth_summaries import Summaries, name_of_error, summaries_of
from npsa.fitters.method import Fitter
from npsa.fitters.numerics.mixture import Mixture
from npsa.fitters.registry import REFITTERS
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.team import one_blas_thread
from npsa.populations.choice import require_support_points
from npsa.populations.estimation import EstimationOptions, SmoothEstimate, estimate
from npsa.populations.population import Population
from npsa.populations.rounds import fresh_posteriors, new_samplers
from npsa.populations.run_origin import model_as_stated
from npsa.populations.smooth import SmoothFit, request_in_force, smooth_fit
from npsa.populations.starts import first_guess
from npsa.populations.subjects import Subjects
from npsa.results.run import has_support_points
from npsa.results.statistics import MOMENTS, moments
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError
from pkmodels.model import Model
from pkmodels.subjects import Data
from pkmodels.variation import Term, Variation


@dataclass(frozen=True)
class RefitJob:
    """One fit that is to be made, to the `subjects` with these numbers. In a bootstrap a number may be repeated.

    `stage` names it in the progress. It has its own `seed`, so that its result is the same on whichever rank it runs.
    It estimates the smooth population if `smooth`, and otherwise support points.
    """

    stage: str
    subjects: Integers
    seed: int
    smooth: bool = False
    is_bootstrap: bool = False


@dataclass(frozen=True)
class Refit:
    """What one repeated fit gives.

    A bootstrap's has `summaries`. A fold's has `held_out`, the log-likelihood of each subject that was left out, and
    `monte_carlo_error`, the standard error of that.
    """

    converged: bool
    summaries: Summaries = field(default_factory=dict)
    held_out: Floats = field(default_factory=lambda: np.empty(0))
    monte_carlo_error: Floats = field(default_factory=lambda: np.empty(0))


class RefitWorker:
    """Makes one rank's share of the repeated fits, with the run's own method and options."""

    def __init__(self, population: Population, threads: int, progress: Progress) -> None:
        self._population = population
        self._threads = threads
        self._progress = progress
        self._all_subjects = np.arange(len(population.data.subjects))

    def refit_each(self, jobs: Sequence[RefitJob]) -> list[Refit]:
        refits = []
        for job in jobs:
            self._progress.stage(job.stage)
            if job.smooth and job.is_bootstrap:
                refits.append(self._bootstrap_smooth_population(job))
            elif job.smooth:
                refits.append(self._refit_smooth_population(job))
            else:
                refits.append(self._refit_support_points(job))
        return refits

    @cached_property
    def likelihood_of_all(self) -> PKLikelihood:
        """The likelihood of all the run's subjects. Its `beta_start` has the run's estimates."""
        return self._likelihood_of(self._all_subjects)

    @cached_property
    def smooth_fit(self) -> SmoothFit:
        """The run's own smooth population."""
        return smooth_fit(self._population, _report_nothing)

    @cached_property
    def _stated_model(self) -> Model:
        """The model before the smooth population chose anything."""
        population = self._population
        return population.model if has_support_points(population.run) else model_as_stated(population.run)

    @property
    def estimates_blunders(self) -> bool:
        """Whether the smooth population has a share of blunders that the model does not state."""
        return bool(self.smooth_fit.population.model.error.blunder_share) and not self._stated_model.error.blunder_share

    def subject_log_likelihoods(self, points: Floats, weights: Floats, beta: Floats) -> Floats:
        """The log-likelihood of each of the run's subjects, under these support points and their weights."""
        log_matrix = self.likelihood_of_all.matrix(points, beta)
        return Mixture(points, weights, beta, log_matrix).log_marginals

    def _fitter_of_the_run(self) -> Fitter[Any]:
        """The run's fitting method, with the options that it had. It raises InputError if the run was no fit."""
        run = self._population.run
        require_support_points(self._population)
        if run.method not in REFITTERS:
            raise InputError(
                "this run scored given points, so there is no fit to repeat. Give `folds=0`, and no `bootstrap`."
            )
        fitter_class = REFITTERS[run.method]
        options = {option.name: run.settings[option.name] for option in fields(fitter_class)}
        return fitter_class(**options)

    def _data_of(self, subjects: Integers) -> Data:
        data = self._population.data
        return replace(data, subjects=tuple(data.subjects[number] for number in subjects))

    def _bound_to(self, subjects: Integers) -> Accuracy:
        """The model joined to the data of just these subjects, from which solvers are made."""
        return self._population.bound_to(self._data_of(subjects))

    def _likelihood_of(self, subjects: Integers) -> PKLikelihood:
        accuracy = self._bound_to(subjects)
        solver_by_thread = [accuracy.for_search() for _ in range(self._threads)]
        return PKLikelihood(solver_by_thread)

    def _refit_support_points(self, job: RefitJob) -> Refit:
        """Fit support points to the job's subjects, and score the other subjects under them.

        The fit starts afresh, because the run's own points were fitted to the subjects that are left out too.
        """
        fitter = self._fitter_of_the_run()
        fit, converged = fit_mixture(self._likelihood_of(job.subjects), fitter, np.random.default_rng(job.seed))
        log_likelihoods = self.subject_log_likelihoods(fit.points, fit.weights, fit.beta)
        held_out = np.delete(log_likelihoods, job.subjects)
        return Refit(
            converged=converged,
            summaries=summaries_of_points(self.likelihood_of_all, fit.points, fit.weights, fit.beta),
            held_out=held_out,
            monte_carlo_error=np.zeros(len(held_out)),
        )

    def _refit_smooth_population(self, job: RefitJob) -> Refit:
        """Estimate the smooth population from the job's subjects, and score the other subjects under it.

        The run's points, which were fitted to all subjects, give no more than a rough start. The residual error and
        the variation within subjects are estimated afresh too, and are chosen afresh unless the user fixed them.
        """
        population = self._population
        request = request_in_force(population).for_study_of(len(self._all_subjects))
        model = replace(self._stated_model, variation=request.variation)
        smooth = self._estimated(job, model, request.residual_error)
        estimated = replace(population, model=smooth.model, variation=smooth.variation)
        others = self._data_of(np.delete(self._all_subjects, job.subjects))
        left_out = Subjects(estimated.bound_to(others), self._threads)
        with one_blas_thread():
            posteriors = fresh_posteriors(left_out, new_samplers(left_out, job.seed), smooth.population, left_out.beta)
        return Refit(
            converged=smooth.settled,
            held_out=np.array([posterior.log_likelihood for posterior in posteriors]),
            monte_carlo_error=np.sqrt([posterior.variance for posterior in posteriors]),
        )

    def _bootstrap_smooth_population(self, job: RefitJob) -> Refit:
        """Estimate the run's smooth population again, with the residual error and the terms that it has."""
        fit = self.smooth_fit
        stated = {(term.quantity, term.kind): term for term in fit.record.request.variation.terms}
        terms = []
        for term in fit.population.variation.terms:
            terms.append(stated.get((term.quantity, term.kind), Term(term.quantity, term.kind)))
        variation = Variation(tuple(terms), fit.record.visit_column, left_to_choose=False)
        residual_error = "model"
        if self.estimates_blunders:  # The model's own share would be held, so the shape is asked for by its name.
            residual_error = "lognormal" if "lognormal" in fit.population.model.error.families else "blunders"
        smooth = self._estimated(job, replace(fit.population.model, variation=variation), residual_error)
        summaries = summaries_of(smooth.population, smooth.model, smooth.variation, self.estimates_blunders)
        return Refit(smooth.settled, summaries)

    def _estimated(self, job: RefitJob, model: Model, residual_error: str) -> SmoothEstimate:
        """The smooth population of the job's subjects under this model, in the shape that the run's has."""
        population = self._population
        options = EstimationOptions(
            seed=job.seed,
            threads=self._threads,
            day=population.studied.day,
            residual_error=residual_error,
            shape=shape_of(population.run),
        )
        subjects = Subjects(Accuracy(self._data_of(job.subjects), model, population.origin.solver), self._threads)
        start = first_guess(subjects.scale, population.distribution.points, population.distribution.weights)
        with one_blas_thread():
            return estimate(subjects, start, options, _report_nothing, scored=False)


def _report_nothing(stage: str) -> None:
    """Stands in for a function that shows the progress, where a stage is too small a part of the work to show."""


def summaries_of_points(likelihood: PKLikelihood, points: Floats, weights: Floats, beta: Floats) -> Summaries:
    """The mean, the median and the SD of each parameter, and then the value of each unknown in beta."""
    summaries: Summaries = {}
    for name, of_parameter in zip(likelihood.theta.names, moments(points, weights), strict=True):
        for statistic, value in zip(MOMENTS, of_parameter, strict=True):
            summaries[name, statistic] = value
    effects = likelihood.beta.names[: likelihood.fixed_effects]
    in_the_model = [*likelihood.theta.names, *effects]
    errors = [name_of_error(name, in_the_model) for name in likelihood.beta.names[len(effects) :]]
    for name, value in zip([*effects, *errors], beta, strict=True):
        summaries[name, "value"] = value
    return summaries
