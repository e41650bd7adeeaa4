"""The posteriors of a run's own subjects under its smooth population, for their exposures and their diagnostics.

A *point* is one set of parameter values. If a subject's parameters vary in time, each point is followed by a *path*:
its deviations in each of that subject's periods. The *effective sample size* is the number of draws of equal weight
that a posterior's weighted draws are worth.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.team import one_blas_thread
from npsa.populations.normals import systematic_resample
from npsa.populations.population import Population
from npsa.populations.posterior_sampler import CAREFUL, RowFunction, Scorer, WeightedDraws, generator_for
from npsa.populations.subjects import Subjects
from npsa.populations.within.paths import drift_step, periods_for_posterior, simulated_paths
from npsa.populations.within.solving import bind
from npsa.results.statistics import weighted_mean, weighted_quantile, weighted_sd
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.notes import Kind, Note
from pkmodels.periods import Periods, before_each_sample
from pkmodels.subjects import Data, Occasion, Subject
from pkmodels.variation import Variation

PARAMETER_STATISTICS = ["median", "mean", "sd", "p05", "p95"]
"""What is given of each parameter's posterior."""

TimeSpan = tuple[int, float, float]
"""The number of an occasion, counted from 0, with a start and an end in it."""

_EFFECTIVE_SIZE_PER_DRAW = 2  # The weighted draws are to be worth this many times as many as are kept of them.
_LEAST_EFFECTIVE_SIZE = 50  # A posterior that is worth fewer draws has an SD that cannot be trusted.
_MOST_PERIODS_IN_A_SPAN = 24


@dataclass(frozen=True)
class SubjectPosterior:
    """One fitted subject's posterior."""

    points: Floats
    """Draws of equal weight, each followed by its path if it has one."""
    parameters: Floats
    """A row for each parameter, with a column for each of the PARAMETER_STATISTICS."""
    median_predictions: Floats
    """The median prediction of each of the subject's observation rows."""
    drawn_predictions: Floats
    """The prediction of each of those rows at one random draw."""
    effective_size: float


@dataclass(frozen=True)
class PathPredictor:
    """Solves the fitted subjects of a `population` along their own paths, which go with the `periods` of each ID."""

    population: Population
    periods: Mapping[str, Periods]

    @classmethod
    def of(cls, population: Population, spans: Mapping[str, Sequence[TimeSpan]] | None = None) -> "PathPredictor":
        """With periods that follow any drift closely before each sample, and also through the `spans` of each ID."""
        periods = {}
        if population.variation.terms:
            for subject in population.data.subjects:
                own_spans = (spans or {}).get(subject.id, ())
                periods[subject.id] = _periods(subject, population.variation, own_spans)
        return cls(population, periods)

    def bound_to(self, data: Data) -> Accuracy:
        """The model joined to data whose subjects are the fitted ones, or versions of them with other samples."""
        population = self.population
        return bind(data, population.model, population.origin.solver, population.variation, self.periods)

    def with_random_paths(self, points: Floats, subject_id: str) -> Floats:
        """Points of the population, each followed by a random path through this subject's periods if it has any."""
        if not self.periods:
            return points
        return np.hstack([points, simulated_paths(points, self.periods[subject_id], self.population.variation)])

    def rows(self, points: Floats) -> Floats:
        """The points as a solver takes them."""
        return self.population.rows(points)


def _periods(subject: Subject, variation: Variation, spans: Sequence[TimeSpan]) -> Periods:
    """A subject's periods. One long period would average the drift away, so a span far from any sample gets several."""
    step = drift_step(variation)
    if step is None or not spans:
        return periods_for_posterior(subject, variation)

    def breaks(occasion: Occasion, first: float, last: float) -> list[float]:
        times = list(before_each_sample(step)(occasion, first, last))
        for block, start, end in spans:
            if occasion is subject.occasions[block]:
                count = min(math.ceil((end - start) / step), _MOST_PERIODS_IN_A_SPAN)
                times += np.linspace(start, end, count + 1).tolist()
                # The level at the span's start depends on the drift before it, as a sample's does.
                steps_back = 2.0 ** np.arange(math.log2(max((start - first) / step, 1)))
                times += (start - step * steps_back).tolist()
        return times

    return Periods.of(subject, variation.visit_column, breaks)


def sample_posteriors(predictor: PathPredictor, draws: int, seed: int, threads: int) -> dict[str, SubjectPosterior]:
    """Each fitted subject's posterior given all its samples, by its ID, with this many `draws` kept as points."""
    population = predictor.population
    subjects = Subjects(predictor.bound_to(population.data), threads)
    ids = [subject.id for subject in population.data.subjects]

    def sample(number: int, solve: RowFunction) -> SubjectPosterior:
        error = subjects.residual_error(subjects.samples[number], subjects.beta)
        rng = generator_for(seed, ids[number])
        sampler = subjects.new_sampler(number, rng, CAREFUL)
        learner = population.distribution.learner(solve, lambda known: Scorer(error.given_only(known)), sampler)
        every_sample = np.ones(len(subjects.samples[number]), bool)
        weighted = learner.posterior(every_sample, _EFFECTIVE_SIZE_PER_DRAW * draws)
        if not weighted.effective:
            problem = "nobody in the smooth population could have had these levels. Check them, and the doses."
            raise InputError(located(problem, population.data.source, subject=ids[number]))
        return _summarised(weighted, population.distribution.points_of(weighted), draws, rng)

    with one_blas_thread():
        posteriors = subjects.each(sample, subjects.beta)
    return dict(zip(ids, posteriors, strict=True))


def _summarised(weighted: WeightedDraws, points: Floats, draws: int, rng: np.random.Generator) -> SubjectPosterior:
    """What is kept of a subject's weighted draws, which for a whole study would take too much memory."""
    weights = weighted.weights
    statistics = {
        "median": weighted_quantile(points, weights, 0.5),
        "mean": weighted_mean(points, weights),
        "sd": weighted_sd(points, weights),
        "p05": weighted_quantile(points, weights, 0.05),
        "p95": weighted_quantile(points, weights, 0.95),
    }
    # Thinning in the order of the predicted levels keeps their distribution nearly as it was.
    order = np.argsort(weighted.predictions.sum(axis=1))
    kept = order[systematic_resample(weights[order], draws, rng)]
    with_paths = points if weighted.paths is None else np.hstack([points, weighted.paths])
    return SubjectPosterior(
        points=with_paths[kept],
        parameters=np.column_stack([statistics[name] for name in PARAMETER_STATISTICS]),
        median_predictions=weighted_quantile(weighted.predictions, weights, 0.5),
        drawn_predictions=weighted.predictions[rng.choice(kept)].copy(),
        effective_size=weighted.effective,
    )


def sampling_warnings(posteriors: Mapping[str, SubjectPosterior]) -> list[str]:
    """A warning that names the subjects whose posteriors are worth too few draws, if there are any."""
    ids = [id for id, posterior in posteriors.items() if posterior.effective_size < _LEAST_EFFECTIVE_SIZE]
    if not ids:
        return []
    text = (
        f"The posterior of subject {listing(ids)} was hard to sample, so its SDs and intervals may be too narrow. "
        "Check its doses and levels against the model."
    )
    return [Note(text, Kind.SAMPLING)]
