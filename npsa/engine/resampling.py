"""Cross-validation and the bootstrap: which subjects each repeated fit gets, and what the fits show together.

Subjects go by their numbers in the run's data. A rank is one of the processes of an MPI job.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from threading import Event

import numpy as np
import pandas as pd

from npsa.engine.progress import Progress
from npsa.engine.refits import Refit, RefitJob, RefitWorker, summaries_of_points
from npsa.engine.smooth_summaries import Summaries, summaries_of
from npsa.engine.stopping import interruptible
from npsa.inputs.options import thread_count
from npsa.likelihood.ranks import Ranks, Value
from npsa.populations.population import Population
from npsa.populations.run_origin import population_of
from npsa.results.run import Run
from npsa.results.smooth import Smooth
from npsa.results.statistics import MOMENTS
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError


def require_folds(folds: int, population: Population) -> None:
    """Raise InputError unless the population's subjects can be dealt into this many folds, or it is 0 for none."""
    if not folds:
        return
    subject_count = len(population.data.subjects)
    if not 2 <= folds <= subject_count:
        raise InputError(
            f"`folds` is {folds}, but must be from 2 to the number of subjects, {subject_count}; or 0 for none."
        )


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

    def make_share_of_fits(run: Run, jobs: Sequence[RefitJob]) -> list[Refit]:
        # The time counts from here, since this rank may have been waiting long before rank 0 began.
        with interruptible(cancel, max_time):
            worker = RefitWorker(population_of(run), thread_count(threads, ranks.neighbours), Progress())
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
        self._worker = RefitWorker(population, thread_count(threads, ranks.neighbours), progress)

    def fitted_log_likelihoods(self, smooth: bool) -> Floats:
        """Each subject's log-likelihood in the fit to all: under the `smooth` population, or the support points."""
        if smooth:
            return self._worker.smooth_fit.record.subjects["log_likelihood"].to_numpy()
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
            fit = self._worker.smooth_fit
            estimates = summaries_of(
                fit.mixture.normals, fit.population.model, fit.population.variation, self._worker.estimates_blunders
            )
            estimates |= _reported_statistics(fit.record)
        else:
            likelihood = self._worker.likelihood_of_all
            support = self._population.distribution
            estimates = summaries_of_points(likelihood, support.points, support.weights, likelihood.beta_start)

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

    def _new_job(self, stage: str, subjects: Integers, smooth: bool) -> RefitJob:
        """A job whose seed is the next that this refitter draws."""
        seed = int(self._rng.integers(1 << 31))
        return RefitJob(stage, subjects, seed, smooth)

    def _refit_each(self, jobs: list[RefitJob]) -> list[Refit]:
        """Have the jobs done, and count those that did not converge. The results are in the order of the jobs."""
        refits = self._worker.refit_each(jobs) if self._ranks.size == 1 else self._refit_on_all_ranks(jobs)
        self.unconverged_count += sum(not refit.converged for refit in refits)
        return refits

    def _refit_on_all_ranks(self, jobs: list[RefitJob]) -> list[Refit]:
        """Deal the jobs round the ranks as cards are dealt, and gather the results in the order of the jobs."""
        rank_count = self._ranks.size
        requests = [(self._population.run, jobs[rank::rank_count]) for rank in range(rank_count)]

        def make_this_ranks_share(run: Run, share: Sequence[RefitJob]) -> list[Refit]:
            return self._worker.refit_each(share)

        refits_by_rank = self._ranks.ask(make_this_ranks_share, requests)
        refits = []
        for number in range(len(jobs)):
            position, rank = divmod(number, rank_count)
            refits.append(refits_by_rank[rank][position])
        return refits
