"""Fits again to some of the subjects: cross-validation, and the bootstrap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from npsa.engine.progress import Progress
from npsa.engine.search import fit_mixture
from npsa.engine.stopping import interruptible
from npsa.fitters.method import Fitter
from npsa.fitters.numerics.mixture import Mixture
from npsa.fitters.registry import REFITTERS
from npsa.inputs.options import thread_count
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.ranks import Ranks, Value
from npsa.likelihood.team import one_blas_thread
from npsa.populations.estimation import estimate, first_guess, fresh_posteriors, new_clouds
from npsa.populations.population import Population
from npsa.populations.run_origin import population_of
from npsa.populations.smooth import smooth_fit
from npsa.populations.subjects import Subjects
from npsa.results.run import Run
from npsa.results.statistics import MOMENTS, moments
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError


def require_folds(folds: int, fitted: Population) -> None:
    if folds and not 2 <= folds <= (count := len(fitted.data.subjects)):
        raise InputError(f"`folds` is {folds}, but must be from 2 to the number of subjects, {count}; or 0 for none.")


@dataclass(frozen=True)
class _RefitJob:
    """A fit to these `subjects`. Each has its own seed, so that its result is the same on whichever rank it runs."""

    stage: str
    subjects: Integers
    seed: int
    smooth: bool = False


class _Refit(NamedTuple):
    """`summaries` are the support points' moments, then the shared unknowns. The rest is for the subjects left out."""

    converged: bool
    summaries: Floats
    held_out: Floats
    monte_carlo_error: Floats


class _RefitWorker:
    """Does one rank's jobs, with a run's own method and options."""

    def __init__(self, fitted: Population, threads: int, progress: Progress) -> None:
        self._fitted, self._threads, self._progress = fitted, threads, progress
        self.everyone = np.arange(len(fitted.data.subjects))

    def results(self, jobs: Sequence[_RefitJob]) -> list[_Refit]:
        found = []
        for job in jobs:
            self._progress.stage(job.stage)
            found.append(self._smooth(job) if job.smooth else self._support(job))
        return found

    @property
    def _fitter(self) -> Fitter[Any]:
        result = self._fitted.run
        if result.method not in REFITTERS:
            raise InputError(
                "this run scored given points, so there is no fit to repeat. Give `folds=0`, and no `bootstrap`."
            )
        kind = REFITTERS[result.method]
        return kind(**{item.name: result.settings[item.name] for item in fields(kind)})

    def _bound_to(self, subjects: Integers) -> Accuracy:
        data = self._fitted.data
        return self._fitted.bound_to(replace(data, subjects=tuple(data.subjects[k] for k in subjects)))

    def _likelihood(self, subjects: Integers) -> PKLikelihood:
        accuracy = self._bound_to(subjects)
        return PKLikelihood([accuracy.for_search() for _ in range(self._threads)])

    @cached_property
    def of_everyone(self) -> PKLikelihood:
        return self._likelihood(self.everyone)

    def scored(self, points: Floats, weights: Floats, beta: Floats) -> Floats:
        return Mixture(points, weights, beta, self.of_everyone.matrix(points, beta)).log_marginals

    def _support(self, job: _RefitJob) -> _Refit:
        """It starts from no prior, because the run's own points were fitted to the subjects that are left out."""
        fitter = self._fitter
        fit, converged = fit_mixture(self._likelihood(job.subjects), fitter, np.random.default_rng(job.seed))
        held_out = np.delete(self.scored(fit.points, fit.weights, fit.beta), job.subjects)
        return _Refit(converged, _summaries(fit.points, fit.weights, fit.beta), held_out, np.zeros(len(held_out)))

    def _smooth(self, job: _RefitJob) -> _Refit:
        """The run's points give no more than a rough start for the smooth population."""
        left_out = np.delete(self.everyone, job.subjects)
        others, own = (Subjects(self._bound_to(who), self._threads) for who in (job.subjects, left_out))
        with one_blas_thread():
            start = first_guess(others.scale, self._fitted.distribution.points, self._fitted.distribution.weights)
            found = estimate(others, start, job.seed, self._threads, lambda _: None, scored=False)
            posteriors = fresh_posteriors(own, new_clouds(own, job.seed), found.population, found.beta)
        held_out, variances = np.transpose([(each.log_likelihood, each.variance) for each in posteriors])
        return _Refit(found.settled, np.empty(0), held_out, np.sqrt(variances))


def _summaries(points: Floats, weights: Floats, beta: Floats) -> Floats:
    return np.append(moments(points, weights), beta)


def with_refits(ranks: Ranks, threads: int | None, work: Callable[[], Value]) -> Value:
    """Every rank calls this. Rank 0 does the `work`, and the others do their share of its Refitters' fits."""

    def serve(run: Run, jobs: Sequence[_RefitJob]) -> list[_Refit]:
        with interruptible():
            return _RefitWorker(population_of(run), thread_count(threads, ranks.neighbours), Progress()).results(jobs)

    return ranks.lead(work, serve)


class Refitter:
    """Deals fits of subsets among the `ranks`, inside `with_refits`. `unfinished` counts the unconverged."""

    def __init__(self, fitted: Population, threads: int | None, seed: int, progress: Progress, ranks: Ranks) -> None:
        self._fitted, self._rng, self._ranks, self.unfinished = fitted, np.random.default_rng(seed), ranks, 0
        self._worker = _RefitWorker(fitted, thread_count(threads, ranks.neighbours), progress)

    def _job(self, stage: str, subjects: Integers, smooth: bool = False) -> _RefitJob:
        return _RefitJob(stage, subjects, int(self._rng.integers(1 << 31)), smooth)

    def _results(self, jobs: list[_RefitJob]) -> list[_Refit]:
        if (size := self._ranks.size) == 1:
            found = self._worker.results(jobs)
        else:
            requests = [(self._fitted.run, jobs[rank::size]) for rank in range(size)]
            shares = self._ranks.ask(lambda _, own: self._worker.results(own), requests)
            found = [shares[k % size][k // size] for k in range(len(jobs))]
        self.unfinished += sum(not each.converged for each in found)
        return found

    def as_fitted(self, smooth: bool) -> Floats:
        """Each subject's log-likelihood under the run's smooth population, or else under its support points."""
        if smooth:
            record = smooth_fit(self._fitted, lambda _: None).record
            return record.subjects["log_likelihood"].to_numpy()
        return self._worker.scored(
            self._fitted.distribution.points, self._fitted.distribution.weights, self._worker.of_everyone.beta_start
        )

    def cross_validation(self, folds: int, smooth: bool) -> pd.DataFrame:
        """Each subject's log-likelihood under a population that was estimated without it."""
        require_folds(folds, self._fitted)
        ids = [subject.id for subject in self._fitted.data.subjects]
        # Dealt by ID, so that runs on the same subjects in another order have the same folds.
        fold = (self._rng.permutation(len(ids)) % folds)[np.argsort(np.argsort(ids))]
        jobs = [
            self._job(f"Cross-validation, fold {k + 1} of {folds}", np.flatnonzero(fold != k), smooth)
            for k in range(folds)
        ]
        held_out, errors = np.empty(len(ids)), np.empty(len(ids))
        for k, found in enumerate(self._results(jobs)):
            held_out[fold == k], errors[fold == k] = found.held_out, found.monte_carlo_error
        return pd.DataFrame({"id": ids, "fold": fold + 1, "held_out": held_out, "monte_carlo_error": errors})

    def bootstrap(self, count: int) -> pd.DataFrame:
        """95% percentile intervals of the population's summaries, and of the shared unknowns."""
        fitted, n, everyone = self._fitted, len(self._fitted.data.subjects), self._worker.of_everyone
        jobs = [
            self._job(f"Bootstrap, fit {k + 1} of {count}", np.sort(self._rng.integers(n, size=n)))
            for k in range(count)
        ]
        low, high = np.percentile([found.summaries for found in self._results(jobs)], [2.5, 97.5], axis=0)
        names = [(name, moment) for name in everyone.theta.names for moment in MOMENTS]
        table = pd.DataFrame(
            [*names, *((name, "value") for name in everyone.beta.names)], columns=["parameter", "statistic"]
        )
        return table.assign(
            estimate=_summaries(fitted.distribution.points, fitted.distribution.weights, everyone.beta_start),
            low=low,
            high=high,
        )
