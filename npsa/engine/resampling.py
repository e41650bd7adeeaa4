"""Fits again to some of the subjects: cross-validation, and the bootstrap."""

from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from npsa.engine.progress import Progress
from npsa.engine.search import fit_mixture
from npsa.fitters.method import Fitter
from npsa.fitters.numerics.mixture import Mixture
from npsa.fitters.registry import REFITTERS
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.team import one_blas_thread
from npsa.populations.cloud import Weighted
from npsa.populations.estimation import estimate, first_guess, fresh_posteriors, new_clouds
from npsa.populations.fitted import Fitted
from npsa.populations.subjects import Subjects
from npsa.results.statistics import MOMENTS, moments
from pkmodels.arrays import Booleans, Floats, Integers
from pkmodels.errors import InputError


def require_folds(folds: int, fitted: Fitted) -> None:
    if folds and not 2 <= folds <= (count := len(fitted.data.subjects)):
        raise InputError(f"folds is {folds}, but must be from 2 to the number of subjects, {count}; or 0 for none.")


class Refitter:
    """Fits subsets with a run's own method and options. `unfinished` counts those that ended at their cycle limit."""

    def __init__(self, fitted: Fitted, threads: int, rng: np.random.Generator, progress: Progress) -> None:
        self._fitted, self._threads, self._rng, self._progress, self.unfinished = fitted, threads, rng, progress, 0

    @property
    def _fitter(self) -> Fitter[Any]:
        result = self._fitted.result
        if result.method not in REFITTERS:
            raise InputError(
                "this run scored given points, so there is no fit to repeat. Give --folds 0, and no --bootstrap."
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
    def _everyone(self) -> PKLikelihood:
        return self._likelihood(np.arange(len(self._fitted.data.subjects)))

    def _fit(self, subjects: Integers, stage: str) -> Mixture:
        """It starts from no prior, because the run's own points were fitted to the subjects that are left out."""
        fitter = self._fitter
        self._progress.stage(stage)
        mixture, converged = fit_mixture(self._likelihood(subjects), fitter, self._rng)
        if not converged:
            self.unfinished += 1
        return mixture

    def _scored(self, points: Floats, weights: Floats, beta: Floats) -> Floats:
        return Mixture(points, weights, beta, self._everyone.matrix(points, beta)).log_marginals

    def as_fitted(self) -> Floats:
        """Each subject's log-likelihood under the run's support points."""
        return self._scored(self._fitted.points, self._fitted.weights, self._everyone.beta_start)

    def cross_validation(self, folds: int, smooth: bool) -> pd.DataFrame:
        """Each subject's log-likelihood under a population that was estimated without it."""
        require_folds(folds, self._fitted)
        ids = [subject.id for subject in self._fitted.data.subjects]
        # Dealt by ID, so that runs on the same subjects in another order have the same folds.
        fold = (self._rng.permutation(len(ids)) % folds)[np.argsort(np.argsort(ids))]
        held_out, errors = np.empty(len(ids)), np.zeros(len(ids))
        for k in range(folds):
            stage, left_out = f"Cross-validation, fold {k + 1} of {folds}", fold == k
            if smooth:
                posteriors = self._held_out_posteriors(left_out, stage)
                held_out[left_out] = [each.log_likelihood for each in posteriors]
                errors[left_out] = np.sqrt([each.variance for each in posteriors])
            else:
                mixture = self._fit(np.flatnonzero(~left_out), stage)
                held_out[left_out] = self._scored(mixture.points, mixture.weights, mixture.beta)[left_out]
        return pd.DataFrame({"id": ids, "fold": fold + 1, "held_out": held_out, "monte_carlo_error": errors})

    def _held_out_posteriors(self, left_out: Booleans, stage: str) -> list[Weighted]:
        """Under the smooth population of the others. The run's points give no more than a rough start for it."""
        self._progress.stage(stage)
        seed = int(self._rng.integers(1 << 31))
        others, own = (Subjects(self._bound_to(np.flatnonzero(who)), self._threads) for who in (~left_out, left_out))
        with one_blas_thread():
            start = first_guess(others.scale, self._fitted.points, self._fitted.weights)
            found = estimate(others, start, seed, self._threads, lambda _: None, scored=False)
            self.unfinished += not found.settled
            return fresh_posteriors(own, new_clouds(own, seed), found.population, found.beta)

    def bootstrap(self, count: int) -> pd.DataFrame:
        """95% percentile intervals of the population's summaries, and of the shared unknowns."""
        fitted, n, everyone = self._fitted, len(self._fitted.data.subjects), self._everyone

        def summaries(points: Floats, weights: Floats, beta: Floats) -> Floats:
            return np.append(moments(points, weights), beta)

        fits = (
            self._fit(np.sort(self._rng.integers(n, size=n)), f"Bootstrap, fit {k + 1} of {count}")
            for k in range(count)
        )
        low, high = np.percentile([summaries(fit.points, fit.weights, fit.beta) for fit in fits], [2.5, 97.5], axis=0)
        names = [(name, moment) for name in everyone.theta.names for moment in MOMENTS]
        table = pd.DataFrame(
            [*names, *((name, "value") for name in everyone.beta.names)], columns=["parameter", "statistic"]
        )
        return table.assign(estimate=summaries(fitted.points, fitted.weights, everyone.beta_start), low=low, high=high)
