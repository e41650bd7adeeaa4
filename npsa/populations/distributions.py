"""The distribution of the parameters between subjects: on support points, or as a mixture of normals.

The mixture is of *transformed values*: parameters on an unbounded scale, which is mostly their logarithm.

A subject's *learner* gives its posterior as weighted draws, for any choice of its samples that are *known*, which means
taken into account. A `Sampler` makes such draws by adaptive importance sampling, and keeps them for reuse.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from npsa.populations.normals import Normals
from npsa.populations.posterior_sampler import RowFunction, Sampler, Scorer, WeightedDraws
from npsa.populations.rounds import fresh_posterior
from npsa.populations.scale import Scale
from pkmodels.arrays import Booleans, Floats

Scoring = Callable[[Booleans | bool], Scorer]
"""Given which of a subject's samples are known, the function from rows of predictions to their log-likelihoods.

Its argument has a flag for each of the subject's observation rows, or one flag for all of them.
"""


class Learner(Protocol):
    """One subject's posteriors, for any choice of the samples that are known.

    Their draws are the support points themselves, or under a mixture of normals the transformed values.
    """

    def posterior(self, known: Booleans, effective: int) -> WeightedDraws:
        """The posterior given the `known` observation rows.

        If it has to be sampled, that goes on until it has this `effective` sample size, if it can be reached.
        """

    def likelihood(self) -> WeightedDraws:
        """The posterior given every sample, whose `log_likelihood` is the subject's marginal one, with no bias."""


class Distribution(Protocol):
    """How the parameters vary between subjects. Arrays of points have a row for each, and a column per parameter."""

    @property
    def points(self) -> Floats:
        """The support points, or draws that stand for a distribution that has none."""

    @property
    def weights(self) -> Floats:
        """The weight of each of the `points`."""

    @property
    def is_discrete(self) -> bool:
        """Whether the `points` are the whole distribution, so that a sum over them has no Monte Carlo error."""

    @property
    def allows_for_blunders(self) -> bool:
        """Whether it was estimated under an error with heavy tails, so that a mistyped level has not distorted it."""

    @property
    def words(self) -> str:
        """What a summary calls it."""

    @property
    def warnings(self) -> Sequence[str]:
        """What the reader of any analysis should know of it."""

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """The parameters of this many new subjects."""

    def learner(self, solve: RowFunction, scoring: Scoring, sampler: Sampler) -> Learner:
        """One subject's posteriors. `solve` takes points, and gives its predictions as points x observation rows.

        Support points make no use of the `sampler`.
        """

    def points_of(self, draws: WeightedDraws) -> Floats:
        """The parameter values of draws that one of its learners gave."""


@dataclass(frozen=True, eq=False)
class SupportPoints:
    """The `Distribution` that a nonparametric fit finds."""

    points: Floats
    weights: Floats
    is_discrete = True
    allows_for_blunders = False
    warnings = ()

    @property
    def words(self) -> str:
        return f"the run's {len(self.points)} support point(s)"

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.points[rng.choice(len(self.points), count, p=self.weights / self.weights.sum())]

    def learner(self, solve: RowFunction, scoring: Scoring, sampler: Sampler) -> Learner:
        possible = self.weights > 0
        return _ExactLearner(self.points[possible], self.weights[possible], solve, scoring)

    def points_of(self, draws: WeightedDraws) -> Floats:
        return draws.transformed


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """A continuous `Distribution`: a mixture of `normals` of the parameters' transformed values.

    `scale` turns those values into parameters. `points` are draws of equal weight.
    """

    normals: Normals
    scale: Scale
    points: Floats
    words: str
    warnings: Sequence[str] = ()
    allows_for_blunders: bool = False
    is_discrete = False

    @property
    def weights(self) -> Floats:
        return np.full(len(self.points), 1 / len(self.points))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return draw_parameters(self.normals, self.scale, count, rng)

    def learner(self, solve: RowFunction, scoring: Scoring, sampler: Sampler) -> Learner:
        return _SamplingLearner(self.normals, sampler, self.scale.taking_transformed(solve), scoring)

    def points_of(self, draws: WeightedDraws) -> Floats:
        return self.scale.points(draws.transformed)


def draw_parameters(normals: Normals, scale: Scale, count: int, rng: np.random.Generator) -> Floats:
    """Draws that cover a mixture of normals evenly, in a random order, and turned into parameters."""
    return scale.points(rng.permutation(normals.draw_evenly(count, rng)))


@dataclass
class _ExactLearner:
    """The `Learner` on support points, where Bayes' rule needs no sampling. Its posteriors' draws are those points."""

    points: Floats
    weights: Floats
    solve: RowFunction
    scoring: Scoring

    @cached_property
    def _predictions(self) -> Floats:
        return self.solve(self.points)

    def posterior(self, known: Booleans | bool, effective: int = 0) -> WeightedDraws:
        log_priors = np.log(self.weights / self.weights.sum())
        log_likelihoods = self.scoring(known)(self._predictions)
        return WeightedDraws.of(self.points, self._predictions, log_likelihoods + log_priors)

    def likelihood(self) -> WeightedDraws:
        return self.posterior(known=True)


@dataclass
class _SamplingLearner:
    """The `Learner` under a mixture of normals, by importance sampling. `solve` takes transformed values here."""

    prior: Normals
    sampler: Sampler
    solve: RowFunction
    scoring: Scoring

    def posterior(self, known: Booleans, effective: int) -> WeightedDraws:
        return self.sampler.refine(self.prior, self.solve, self.scoring(known), effective)

    def likelihood(self) -> WeightedDraws:
        score_of_all_samples = self.scoring(True)
        return fresh_posterior(self.sampler, self.prior, self.solve, score_of_all_samples)
