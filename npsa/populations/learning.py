"""What is known of a subject once some of its samples are in, under either population."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from npsa.populations.cloud import CAREFUL, THOROUGH, Cloud, Function, Weighted, generator_for
from npsa.populations.estimation import fresh_posterior
from npsa.populations.fitted import Fitted
from npsa.populations.smooth import Smoothed
from npsa.populations.subjects import Found, Subjects
from pkmodels.arrays import Booleans, Floats


class Learner(Protocol):
    """One subject's posteriors. `known` marks the observation rows that count."""

    def posterior(self, known: Booleans, effective: int) -> Weighted:
        """If it has to be sampled, that goes on until its effective sample size is reached, if it can be."""

    def likelihood(self) -> Weighted:
        """The posterior given every sample, made such that its log-likelihood can be reported."""


def for_each_subject(
    fitted: Fitted,
    subjects: Subjects,
    work: Callable[[int, Learner], Found],
    seed: int,
    numbers: range | None = None,
    by_id: bool = True,
) -> list[Found]:
    """Call `work` with the number and the learner of each of the subjects, whose model must be that of `fitted`.

    With `by_id`, each subject has random numbers of its own, so that Monte Carlo errors cancel in a sum.
    """

    def with_learner(number: int, solve: Function) -> Found:
        def scoring(known: Booleans | bool) -> Function:
            samples = subjects.samples[number].copy()
            samples["value"] = np.where(known, samples["value"], np.nan)
            return subjects.scoring(samples, subjects.beta)

        if not isinstance(fitted, Smoothed):
            return work(number, _OnPoints(fitted, solve, scoring))
        rng = generator_for(seed, subjects.data.subjects[number].id if by_id else "")
        cloud = Cloud(rng, THOROUGH if subjects.accuracy.exact else CAREFUL)
        return work(number, _OnDraws(fitted, cloud, subjects.of_places(solve), scoring))

    return subjects.each(with_learner, subjects.beta, numbers)


Scoring = Callable[[Booleans | bool], Function]


class _OnPoints:
    """The posterior on support points is exact. Its `places` are the points themselves."""

    def __init__(self, fitted: Fitted, solve: Function, scoring: Scoring) -> None:
        possible = fitted.weights > 0
        self._points, self._weights = fitted.points[possible], fitted.weights[possible]
        self._solve, self._scoring = solve, scoring

    @cached_property
    def _predictions(self) -> Floats:
        return self._solve(self._points)

    def posterior(self, known: Booleans | bool, effective: int = 0) -> Weighted:
        logs = self._scoring(known)(self._predictions) + np.log(self._weights / self._weights.sum())
        return Weighted.of(self._points, self._predictions, logs)

    def likelihood(self) -> Weighted:
        return self.posterior(True)


class _OnDraws:
    def __init__(self, fitted: Smoothed, cloud: Cloud, solve: Function, scoring: Scoring) -> None:
        self._normals, self._cloud, self._solve, self._scoring = fitted.normals, cloud, solve, scoring

    def posterior(self, known: Booleans, effective: int) -> Weighted:
        return self._cloud.refine(self._normals, self._solve, self._scoring(known), effective)

    def likelihood(self) -> Weighted:
        return fresh_posterior(self._cloud, self._normals, self._solve, self._scoring(True))
