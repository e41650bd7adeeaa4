"""Fits again to some of the subjects: cross-validation, and the bootstrap."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from npsa.engine.progress import Progress
from npsa.engine.search import fit_mixture
from npsa.fitters.method import Fitter
from npsa.fitters.numerics.mixture import Mixture
from npsa.fitters.registry import FITTERS
from npsa.likelihood.pk import PKLikelihood
from npsa.populations.fitted import Fitted
from npsa.results.statistics import MOMENTS, moments
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError


class Refitter:
    """Fits subsets with a run's own method and options. `unfinished` counts those that ended at their cycle limit."""

    def __init__(self, fitted: Fitted, threads: int, rng: np.random.Generator, progress: Progress) -> None:
        result = fitted.result
        if result.method not in FITTERS:
            raise InputError(
                "this run scored given points, so there is no fit to repeat. Give --folds 0, and no --bootstrap."
            )
        kind = FITTERS[result.method]
        self._fitter: Fitter[Any] = kind(**{item.name: result.settings[item.name] for item in fields(kind)})
        self._fitted, self._threads, self._rng, self._progress, self.unfinished = fitted, threads, rng, progress, 0

    def _likelihood(self, subjects: Integers) -> PKLikelihood:
        data = self._fitted.data
        accuracy = self._fitted.bound_to(replace(data, subjects=tuple(data.subjects[k] for k in subjects)))
        return PKLikelihood([accuracy.for_search() for _ in range(self._threads)])

    def _fit(self, subjects: Integers, stage: str) -> Mixture:
        """It starts from no prior, because the run's own points were fitted to the subjects that are left out."""
        self._progress.stage(stage)
        mixture, converged = fit_mixture(self._likelihood(subjects), self._fitter, self._rng)
        if not converged:
            self.unfinished += 1
        return mixture

    def cross_validation(self, folds: int) -> pd.DataFrame:
        """Each subject's log-likelihood under the run, and under a fit that left it out."""
        fitted, ids = self._fitted, [subject.id for subject in self._fitted.data.subjects]
        if not 2 <= folds <= len(ids):
            raise InputError(
                f"folds is {folds}, but must be from 2 to the number of subjects, {len(ids)}; or 0 for none."
            )
        # Dealt by ID, so that runs on the same subjects in another order have the same folds.
        fold = (self._rng.permutation(len(ids)) % folds)[np.argsort(np.argsort(ids))]
        everyone, held_out = self._likelihood(np.arange(len(ids))), np.empty(len(ids))

        def scored(points: Floats, weights: Floats, beta: Floats) -> Floats:
            return Mixture(points, weights, beta, everyone.matrix(points, beta)).log_marginals

        for k in range(folds):
            mixture = self._fit(np.flatnonzero(fold != k), f"Cross-validation, fold {k + 1} of {folds}")
            held_out[fold == k] = scored(mixture.points, mixture.weights, mixture.beta)[fold == k]
        own = scored(fitted.points, fitted.weights, everyone.beta_start)
        return pd.DataFrame({"id": ids, "fold": fold + 1, "fitted": own, "held_out": held_out})

    def bootstrap(self, count: int) -> pd.DataFrame:
        """95% percentile intervals of the population's summaries, and of the shared unknowns."""
        fitted, n = self._fitted, len(self._fitted.data.subjects)
        everyone = self._likelihood(np.arange(n))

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
