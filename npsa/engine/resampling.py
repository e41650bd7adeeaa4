"""Repeats a run's fit on some of its subjects, for cross-validation and for the bootstrap.

Subjects go by their numbers in the run's data. Beta is the vector of the unknowns that all subjects share: the fixed
effects, and then each gamma or lambda that is estimated. A rank is one of the processes of an MPI job.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from threading import Event
from typing import Any

import numpy as np
import pandas as pd

from npsa.engine.progress import Progress
from npsa.engine.search import fit_mixture
from npsa.engine.smooth_methods import SMOOTH_METHODS_BY_NAME
from npsa.engine.smooth_summaries import Summaries, summaries_of
from npsa.engine.stopping import interruptible
from npsa.fitters.method import Fitter
from npsa.fitters.numerics.mixture import Mixture
from npsa.fitters.registry import REFITTERS
from npsa.inputs.options import thread_count
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.ranks import Ranks, Value
from npsa.likelihood.team import one_blas_thread
from npsa.populations.choice import require_support_points
from npsa.populations.estimation import EstimationOptions, SmoothEstimate, estimate, first_guess
from npsa.populations.population import Population
from npsa.populations.rounds import fresh_posteriors, new_samplers
from npsa.populations.run_origin import model_as_stated, population_of
from npsa.populations.smooth import request_in_force, smooth_fit
from npsa.populations.subjects import Subjects
from npsa.results.run import Run, has_support_points
from npsa.results.smooth import Smooth
from npsa.results.statistics import MOMENTS, moments
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError
from pkmodels.model import Model
from pkmodels.subjects import Data
from pkmodels.variation import Term, Variation


def require_folds(folds: int, population: Population) -> None:
    """Raise InputError unless the population's subjects can be dealt into this many folds, or it is 0 for none."""
    if not folds:
        return
    subject_count = len(population.data.subjects)
    if not 2 <= folds <= subject_count:
        raise InputError(
            f"`folds` is {folds}, but must be from 2 to the number of subjects, {subject_count}; or 0 for none."
        )


@dataclass(frozen=True)
class _RefitJob:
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
class _Refit:
    """What one repeated fit gives.

    A bootstrap's has `summaries`. A fold's has `held_out`, the log-likelihood of each subject that was left out, and
    `monte_carlo_error`, the standard error of that.
    """

    converged: bool
    summaries: Summaries = field(default_factory=dict)
    held_out: Floats = field(default_factory=lambda: np.empty(0))
    monte_carlo_error: Floats = field(default_factory=lambda: np.empty(0))


class _RefitWorker:
    """Makes one rank's share of the repeated fits, with the run's own method and options."""

    def __init__(self, population: Population, threads: int, progress: Progress) -> None:
        self._population = population
        self._threads = threads
        self._progress = progress
        self._all_subjects = np.arange(len(population.data.subjects))

    def refit_each(self, jobs: Sequence[_RefitJob]) -> list[_Refit]:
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

    def _refit_support_points(self, job: _RefitJob) -> _Refit:
        """Fit support points to the job's subjects, and score the other subjects under them.

        The fit starts afresh, because the run's own points were fitted to the subjects that are left out too.
        """
        fitter = self._fitter_of_the_run()
        fit, converged = fit_mixture(self._likelihood_of(job.subjects), fitter, np.random.default_rng(job.seed))
        log_likelihoods = self.subject_log_likelihoods(fit.points, fit.weights, fit.beta)
        held_out = np.delete(log_likelihoods, job.subjects)
        return _Refit(
            converged=converged,
            summaries=_summaries_of_points(self.likelihood_of_all, fit.points, fit.weights, fit.beta),
            held_out=held_out,
            monte_carlo_error=np.zeros(len(held_out)),
        )

    def _refit_smooth_population(self, job: _RefitJob) -> _Refit:
        """Estimate the smooth population from the job's subjects, and score the other subjects under it.

        The run's points, which were fitted to all subjects, give no more than a rough start. The residual error and
        the variation within subjects are estimated afresh too, and are chosen afresh unless the user fixed them.
        """
        population = self._population
        request = request_in_force(population).for_study_of(len(self._all_subjects))
        model = population.model if has_support_points(population.run) else model_as_stated(population.run)
        smooth = self._estimated(job, replace(model, variation=request.variation), request.residual_error)
        estimated = replace(population, model=smooth.model, variation=smooth.variation)
        others = self._data_of(np.delete(self._all_subjects, job.subjects))
        left_out = Subjects(estimated.bound_to(others), self._threads)
        with one_blas_thread():
            posteriors = fresh_posteriors(left_out, new_samplers(left_out, job.seed), smooth.population, left_out.beta)
        return _Refit(
            converged=smooth.settled,
            held_out=np.array([posterior.log_likelihood for posterior in posteriors]),
            monte_carlo_error=np.sqrt([posterior.variance for posterior in posteriors]),
        )

    def _bootstrap_smooth_population(self, job: _RefitJob) -> _Refit:
        """Estimate the run's smooth population again, with the residual error and the terms that it has."""
        fit = smooth_fit(self._population, _report_nothing)
        stated = {(term.quantity, term.kind): term for term in fit.record.request.variation.terms}
        terms = []
        for term in fit.population.variation.terms:
            terms.append(stated.get((term.quantity, term.kind), Term(term.quantity, term.kind)))
        variation = Variation(tuple(terms), fit.record.visit_column, left_to_choose=False)
        smooth = self._estimated(job, replace(fit.population.model, variation=variation), residual_error="model")
        return _Refit(smooth.settled, summaries=summaries_of(smooth.population, smooth.model, smooth.variation))

    def _estimated(self, job: _RefitJob, model: Model, residual_error: str) -> SmoothEstimate:
        """The smooth population of the job's subjects under this model, in the shape that the run's has."""
        population = self._population
        method = SMOOTH_METHODS_BY_NAME.get(population.run.method)
        options = EstimationOptions(
            seed=job.seed,
            threads=self._threads,
            day=population.studied.day,
            residual_error=residual_error,
            is_lognormal=method is not None and method.is_lognormal,
        )
        subjects = Subjects(Accuracy(self._data_of(job.subjects), model, population.origin.solver), self._threads)
        start = first_guess(subjects.scale, population.distribution.points, population.distribution.weights)
        with one_blas_thread():
            return estimate(subjects, start, options, _report_nothing, scored=False)


def _report_nothing(stage: str) -> None:
    """Stands in for a function that shows the progress, where a stage is too small a part of the work to show."""


def _summaries_of_points(likelihood: PKLikelihood, points: Floats, weights: Floats, beta: Floats) -> Summaries:
    """The mean, the median and the SD of each parameter, and then the value of each unknown in beta."""
    summaries: Summaries = {}
    for name, of_parameter in zip(likelihood.theta.names, moments(points, weights), strict=True):
        for statistic, value in zip(MOMENTS, of_parameter, strict=True):
            summaries[name, statistic] = value
    for name, value in zip(likelihood.beta.names, beta, strict=True):
        summaries[name, "value"] = value
    return summaries


def _reported_statistics(record: Smooth) -> Summaries:
    """The parameters' statistics as the run reports them, which other draws would give only nearly."""
    summaries: Summaries = {}
    for row in record.parameters.to_dict("records"):
        for statistic in (*MOMENTS, "cv"):
            summaries[row["parameter"], statistic] = row[statistic]
    return summaries


def with_refits(
    ranks: Ranks,
    threads: int | None,
    work: Callable[[], Value],
    cancel: Event | None = None,
    max_time: float | None = None,
) -> Value:
    """Do `work` on rank 0, while the other ranks make their share of the fits of any `Refitter` that it uses.

    Every rank must call this, and each gets what `work` returns. `cancel` and `max_time` stop only the other ranks'
    fits, so that rank 0 is not kept waiting long: `work` must heed both itself.
    """

    def make_share_of_fits(run: Run, jobs: Sequence[_RefitJob]) -> list[_Refit]:
        # The time counts from here, since this rank may have been waiting long before rank 0 began.
        with interruptible(cancel, max_time):
            worker = _RefitWorker(population_of(run), thread_count(threads, ranks.neighbours), Progress())
            return worker.refit_each(jobs)

    return ranks.lead(work, make_share_of_fits)


class Refitter:
    """Cross-validates and bootstraps a run, which is given as the population under its support points.

    It deals the fits among the `ranks`, so it must be used inside `with_refits`. `unconverged_count` is the number of
    its fits so far that did not converge.
    """

    def __init__(
        self, population: Population, threads: int | None, seed: int, progress: Progress, ranks: Ranks
    ) -> None:
        self.unconverged_count = 0
        self._population = population
        self._rng = np.random.default_rng(seed)
        self._ranks = ranks
        self._worker = _RefitWorker(population, thread_count(threads, ranks.neighbours), progress)

    def fitted_log_likelihoods(self, smooth: bool) -> Floats:
        """Each subject's log-likelihood in the fit to all: under the `smooth` population, or the support points."""
        if smooth:
            record = smooth_fit(self._population, _report_nothing).record
            return record.subjects["log_likelihood"].to_numpy()
        support = self._population.distribution
        beta = self._worker.likelihood_of_all.beta_start
        return self._worker.subject_log_likelihoods(support.points, support.weights, beta)

    def cross_validation(self, folds: int, smooth: bool) -> pd.DataFrame:
        """A row for each subject, with its log-likelihood `held_out` under a population estimated without its fold.

        That population is the smooth one if `smooth`, and otherwise support points, which have no Monte Carlo error.
        """
        require_folds(folds, self._population)
        ids = [subject.id for subject in self._population.data.subjects]
        # The folds are dealt in the order of the IDs, so that runs on the same subjects in another order share them.
        fold_in_id_order = self._rng.permutation(len(ids)) % folds
        positions_in_id_order = np.argsort(np.argsort(ids))
        fold_by_subject = fold_in_id_order[positions_in_id_order]

        jobs = []
        for fold in range(folds):
            included = np.flatnonzero(fold_by_subject != fold)
            jobs.append(self._new_job(f"Cross-validation, fold {fold + 1} of {folds}", included, smooth))

        held_out = np.empty(len(ids))
        monte_carlo_errors = np.empty(len(ids))
        for fold, refit in enumerate(self._refit_each(jobs)):
            is_left_out = fold_by_subject == fold
            held_out[is_left_out] = refit.held_out
            monte_carlo_errors[is_left_out] = refit.monte_carlo_error
        return pd.DataFrame(
            {"id": ids, "fold": fold_by_subject + 1, "held_out": held_out, "monte_carlo_error": monte_carlo_errors}
        )

    def bootstrap(self, count: int, smooth: bool) -> pd.DataFrame:
        """95% percentile intervals, from `count` fits to subjects that are resampled with replacement.

        The fits are of the smooth population if `smooth`, and otherwise of support points. There is a row for each
        statistic of each parameter, and for each other thing that is estimated. It has the run's own `estimate`, and
        the interval from `low` to `high`.
        """
        if smooth:
            fit = smooth_fit(self._population, _report_nothing)
            estimates = summaries_of(fit.mixture.normals, fit.population.model, fit.population.variation)
            estimates |= _reported_statistics(fit.record)
        else:
            likelihood = self._worker.likelihood_of_all
            support = self._population.distribution
            estimates = _summaries_of_points(likelihood, support.points, support.weights, likelihood.beta_start)

        subject_count = len(self._population.data.subjects)
        jobs = []
        for number in range(1, count + 1):
            resampled = np.sort(self._rng.integers(subject_count, size=subject_count))
            job = self._new_job(f"Bootstrap, fit {number} of {count}", resampled, smooth)
            jobs.append(replace(job, is_bootstrap=True))
        values_by_fit = [[refit.summaries[key] for key in estimates] for refit in self._refit_each(jobs)]
        low, high = np.percentile(values_by_fit, [2.5, 97.5], axis=0)
        table = pd.DataFrame(list(estimates), columns=["parameter", "statistic"])
        return table.assign(estimate=list(estimates.values()), low=low, high=high)

    def _new_job(self, stage: str, subjects: Integers, smooth: bool) -> _RefitJob:
        """A job whose seed is the next that this refitter draws."""
        seed = int(self._rng.integers(1 << 31))
        return _RefitJob(stage, subjects, seed, smooth)

    def _refit_each(self, jobs: list[_RefitJob]) -> list[_Refit]:
        """Have the jobs done, and count those that did not converge. The results are in the order of the jobs."""
        refits = self._worker.refit_each(jobs) if self._ranks.size == 1 else self._refit_on_all_ranks(jobs)
        self.unconverged_count += sum(not refit.converged for refit in refits)
        return refits

    def _refit_on_all_ranks(self, jobs: list[_RefitJob]) -> list[_Refit]:
        """Deal the jobs round the ranks as cards are dealt, and gather the results in the order of the jobs."""
        rank_count = self._ranks.size
        requests = [(self._population.run, jobs[rank::rank_count]) for rank in range(rank_count)]

        def make_this_ranks_share(run: Run, share: Sequence[_RefitJob]) -> list[_Refit]:
            return self._worker.refit_each(share)

        refits_by_rank = self._ranks.ask(make_this_ranks_share, requests)
        refits = []
        for number in range(len(jobs)):
            position, rank = divmod(number, rank_count)
            refits.append(refits_by_rank[rank][position])
        return refits
