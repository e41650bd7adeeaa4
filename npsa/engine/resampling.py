"""Repeats a run's fit on some of its subjects, for cross-validation and for the bootstrap.

Subjects go by their numbers in the run's data. Beta is the vector of the unknowns that all subjects share: the fixed
effects, and then each gamma or lambda that is estimated. A rank is one of the processes of an MPI job.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from threading import Event
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from npsa.engine.progress import Progress
from npsa.engine.search import fit_mixture
from npsa.engine.smooth_methods import SMOOTH_METHODS_BY_NAME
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
from npsa.populations.estimation import EstimationOptions, estimate, first_guess
from npsa.populations.population import Population
from npsa.populations.rounds import fresh_posteriors, new_samplers
from npsa.populations.run_origin import model_as_stated, population_of
from npsa.populations.smooth import request_in_force, smooth_fit, with_request
from npsa.populations.subjects import Subjects
from npsa.results.run import Run, has_support_points
from npsa.results.statistics import MOMENTS, moments
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError
from pkmodels.subjects import Data
from pkmodels.variation import NO_VARIATION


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


class _Refit(NamedTuple):
    """What one repeated fit gives.

    `summaries` has the mean, median and SD of each parameter, and then beta. It is empty for a smooth population.
    `held_out` has the log-likelihood of each subject that was left out, and `monte_carlo_error` its standard error.
    """

    converged: bool
    summaries: Floats
    held_out: Floats
    monte_carlo_error: Floats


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
            if job.smooth:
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
            summaries=_summaries(fit.points, fit.weights, fit.beta),
            held_out=held_out,
            monte_carlo_error=np.zeros(len(held_out)),
        )

    def _refit_smooth_population(self, job: _RefitJob) -> _Refit:
        """Estimate the smooth population from the job's subjects, and score the other subjects under it.

        The run's points, which were fitted to all subjects, give no more than a rough start. The residual error and
        the variation within subjects are estimated afresh too, and are chosen afresh unless the user fixed them.
        """
        population = self._population
        run = population.run
        request = request_in_force(population).for_study_of(len(self._all_subjects))
        options = EstimationOptions(
            seed=job.seed, threads=self._threads, day=population.studied.day, residual_error=request.residual_error
        )
        if not has_support_points(run):
            population = replace(population, model=model_as_stated(run), variation=NO_VARIATION)
            options = replace(options, is_lognormal=SMOOTH_METHODS_BY_NAME[run.method].is_lognormal)
        included = Subjects(with_request(population, request).bound_to(self._data_of(job.subjects)), self._threads)
        with one_blas_thread():
            start = first_guess(included.scale, population.distribution.points, population.distribution.weights)
            smooth = estimate(included, start, options, _report_nothing, scored=False)
            estimated = replace(self._population, model=smooth.model, variation=smooth.variation)
            others = self._data_of(np.delete(self._all_subjects, job.subjects))
            left_out = Subjects(estimated.bound_to(others), self._threads)
            posteriors = fresh_posteriors(left_out, new_samplers(left_out, job.seed), smooth.population, left_out.beta)
        return _Refit(
            converged=smooth.settled,
            summaries=np.empty(0),
            held_out=np.array([posterior.log_likelihood for posterior in posteriors]),
            monte_carlo_error=np.sqrt([posterior.variance for posterior in posteriors]),
        )


def _report_nothing(stage: str) -> None:
    """Stands in for a function that shows the progress, where a stage is too small a part of the work to show."""


def _summaries(points: Floats, weights: Floats, beta: Floats) -> Floats:
    """One vector with the mean, median and SD of the first parameter, then those of each other, and then beta."""
    return np.append(moments(points, weights), beta)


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

    def bootstrap(self, count: int) -> pd.DataFrame:
        """95% percentile intervals, from `count` fits of support points to subjects resampled with replacement.

        There is a row for the mean, the median and the SD of each parameter, and for each unknown in beta. It has the
        run's own `estimate`, and the interval from `low` to `high`.
        """
        subject_count = len(self._population.data.subjects)
        likelihood = self._worker.likelihood_of_all
        jobs = []
        for number in range(1, count + 1):
            resampled = np.sort(self._rng.integers(subject_count, size=subject_count))
            jobs.append(self._new_job(f"Bootstrap, fit {number} of {count}", resampled, smooth=False))
        summaries_by_fit = [refit.summaries for refit in self._refit_each(jobs)]
        low, high = np.percentile(summaries_by_fit, [2.5, 97.5], axis=0)

        row_names = [(name, statistic) for name in likelihood.theta.names for statistic in MOMENTS]
        row_names += [(name, "value") for name in likelihood.beta.names]
        support = self._population.distribution
        estimates = _summaries(support.points, support.weights, likelihood.beta_start)
        table = pd.DataFrame(row_names, columns=["parameter", "statistic"])
        return table.assign(estimate=estimates, low=low, high=high)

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
