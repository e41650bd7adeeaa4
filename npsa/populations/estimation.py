"""Estimates the smooth population of some subjects. docs/methods.md describes the method.

Each round draws from every subject's posterior, samples populations that would explain those draws, and then moves
gamma, lambda and the fixed effects. The first rounds use one normal and few draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from npsa.likelihood.pk import PKLikelihood
from npsa.populations.candidates import Candidate, Candidates, averaged, sampled_population, weights_of
from npsa.populations.cloud import Cloud, Function, Weighted, generator_for
from npsa.populations.gibbs import Pools
from npsa.populations.normals import Normals, systematic
from npsa.populations.scale import Scale
from npsa.populations.shared_unknowns import effect_step, error_step, first_beta
from npsa.populations.subjects import Subjects
from npsa.results.statistics import weighted_quantile
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located


@dataclass(frozen=True)
class _Stage:
    effective: int  # the effective sample size of each subject's posterior
    every: int  # the sampler's sweeps for each population that it keeps
    components: int  # up to which candidates are always tried


# One normal finds the place. Mixtures then have one round to find any groups, and the last with draws that suit those.
_ONE_NORMAL, _FIRST_MIXTURES, _MIXTURES = _Stage(100, 3, 1), _Stage(150, 2, 3), _Stage(400, 5, 5)
# A chain can go only where there are draws, and for intervals it must reach the ends of the posterior.
_FOR_INTERVALS, _INTERVALS_WIDENING = _Stage(1500, 20, 3), 1.7
_MOST_ROUNDS, _MOST_LAST_ROUNDS = 25, 5
_LAG = 3  # The normal is compared with that of this many rounds before, since it can drift slowly.
_STILL, _SHORT_STEP = 0.5, 1.0  # in SDs of the population, and in standard errors of beta
_REFERENCE_WIDENING, _REFERENCE_TAILS = 1.1, (0.06, 0.002)
_FRESH = 1000  # draws for each subject's reported likelihood
LEAST_EFFECTIVE = 100


@dataclass(frozen=True)
class SmoothEstimate:
    """`posteriors` come from fresh draws. It is `settled` if beta had stopped moving when the rounds ended."""

    population: Normals
    beta: Floats
    error_unknowns: dict[str, float]
    candidates: list[Candidate]
    posteriors: list[Weighted]
    settled: bool


def first_guess(scale: Scale, points: Floats, weights: Floats) -> Normals:
    """One normal around the bulk of some points. Quartiles are used, as sparse data put points on the ranges' edges."""
    low, middle, high = (weighted_quantile(scale.position(points), weights, share) for share in (0.25, 0.5, 0.75))
    spread = np.minimum(np.clip((high - low) / 1.35, 0.3, 0.8), (scale.high - scale.low) / 3)
    return Normals.of(np.ones(1), np.clip(middle, scale.low, scale.high)[None], np.diag(spread**2)[None], (0.0, 0.0))


def estimate(
    subjects: Subjects, start: Normals, seed: int, threads: int, tell: Callable[[str], None], scored: bool = True
) -> SmoothEstimate:
    """`tell` is given the name of each round as it begins. Unless it is to be `scored`, it has no posteriors."""
    rounds = _Rounds(subjects, start, seed, threads, tell)
    path = [start]
    for _ in range(_MOST_ROUNDS):
        step = rounds.take(_ONE_NORMAL)
        path.append(rounds.single)
        if len(path) > _LAG and _distance(path[-1 - _LAG], path[-1]) < _STILL and step < _SHORT_STEP:
            break
    rounds.take(_FIRST_MIXTURES)
    steps = (rounds.take(_MIXTURES) for _ in range(_MOST_LAST_ROUNDS))
    settled = any(step < _SHORT_STEP for step in steps) and _distance(path[-1], rounds.single) < 3 * _STILL
    tell("its likelihood")
    posteriors = fresh_posteriors(subjects, rounds.clouds, rounds.population, rounds.beta) if scored else []
    errors = rounds.likelihood.error_unknowns(rounds.beta)
    return SmoothEstimate(rounds.population, rounds.beta, errors, rounds.candidates, posteriors, settled)


def plausible(
    subjects: Subjects, population: Normals, count: int, seed: int, threads: int
) -> list[tuple[Normals, Floats]]:
    """Populations, each with its fixed effects, drawn from their posterior around an estimate that has been made."""
    rounds = _Rounds(subjects, population, seed, threads, lambda _: None)
    rounds.beta, rng, likelihood = subjects.beta, np.random.default_rng(seed), rounds.likelihood
    fits = rounds.fits(population.widened(_INTERVALS_WIDENING, _REFERENCE_TAILS), _FOR_INTERVALS)
    candidates = fits.several(_FOR_INTERVALS.every, _FOR_INTERVALS.components)
    chosen = [candidates[k].samples for k in systematic(weights_of(candidates), count, rng)]
    found = [
        sampled_population(each, k % len(each.means)) for each, k in zip(chosen, rng.permutation(count), strict=True)
    ]
    if not (effects := likelihood.fixed_effects):
        return [(each, np.empty(0)) for each in found]
    # The chain holds the fixed effects, so they get a normal doubt from their information, and the mean follows them.
    step = effect_step(
        subjects, likelihood, rounds.posteriors(population, _MIXTURES.effective), population, rounds.beta, rng
    )
    middle = likelihood.beta.to_unit(rounds.beta)
    units = np.tile(middle, (count, 1))
    units[:, :effects] = rng.multivariate_normal(middle[:effects], np.linalg.inv(step.information), count).clip(0, 1)
    return [
        (each.shifted(step.drift @ (unit - middle)[:effects]), likelihood.beta.from_unit(unit)[:effects])
        for each, unit in zip(found, units, strict=True)
    ]


def new_clouds(subjects: Subjects, seed: int) -> list[Cloud]:
    return [Cloud(generator_for(seed, subject.id)) for subject in subjects.data.subjects]


def fresh_posterior(cloud: Cloud, population: Normals, solve: Function, score: Function) -> Weighted:
    """A posterior whose likelihood can be reported. A posterior that is hard to sample gets more draws."""
    cloud.refine(population, solve, score, _MIXTURES.effective // 2)
    found = cloud.fresh(population, solve, score, _FRESH)
    if 0 < found.effective < LEAST_EFFECTIVE:
        cloud.refine(population, solve, score, 2 * _MIXTURES.effective)
        found = cloud.fresh(population, solve, score, 5 * _FRESH)
    return found


def fresh_posteriors(subjects: Subjects, clouds: Sequence[Cloud], population: Normals, beta: Floats) -> list[Weighted]:
    def fresh(k: int, solve: Function) -> Weighted:
        score = subjects.scoring(subjects.samples[k], beta)
        return fresh_posterior(clouds[k], population, subjects.of_transformed(solve), score)

    return subjects.each(fresh, beta)


class _Rounds:
    def __init__(
        self, subjects: Subjects, start: Normals, seed: int, threads: int, tell: Callable[[str], None]
    ) -> None:
        self._tell = tell
        self._subjects, self._threads, self._rng = subjects, threads, np.random.default_rng(seed)
        self.likelihood = PKLikelihood([subjects.accuracy.for_search() for _ in range(threads)])
        self.population = self.single = start
        self.beta, self.clouds = first_beta(subjects, self.likelihood), new_clouds(subjects, seed)
        self.candidates: list[Candidate] = []
        self._done, self._pace, self._last_step = 0, 1.0, np.zeros(self.likelihood.fixed_effects)

    def take(self, stage: _Stage) -> float:
        """One round. It gives the length of beta's longest step, in standard errors."""
        self._done += 1
        self._tell(f"round {self._done}")
        # The reference must cover every population that the sampler may visit, with one component or with several.
        reference = Normals.blend([self.population, self.single], [0.7, 0.3]) if self.candidates else self.single
        fits = self.fits(reference.widened(_REFERENCE_WIDENING, _REFERENCE_TAILS), stage)
        if stage is _ONE_NORMAL:
            self.population = self.single = fits.single(stage.every)
        else:
            self.candidates = fits.several(stage.every, stage.components)
            self.population, self.single = averaged(self.candidates), self.candidates[0].population
        return self._move_beta(stage)

    def fits(self, reference: Normals, stage: _Stage) -> Candidates:
        """The sampler of populations, on new draws. Those of an earlier round would hold it where they had put it."""
        for cloud in self.clouds:
            cloud.restart(reference)
        transformed = np.array(
            [
                each.transformed[self._rng.permutation(systematic(each.weights, stage.effective, self._rng))]
                for each in self.posteriors(reference, stage.effective)
            ]
        )
        pools = Pools(
            transformed, reference.density(transformed.reshape(-1, reference.size)).reshape(transformed.shape[:2])
        )
        subjects = self._subjects
        return Candidates(pools, subjects.scale, self._rng, self._threads, subjects.accuracy.system.halt.check)

    def posteriors(self, population: Normals, effective: int) -> list[Weighted]:
        subjects, beta = self._subjects, self.beta

        def refined(k: int, solve: Function) -> Weighted:
            score = subjects.scoring(subjects.samples[k], beta)
            found = self.clouds[k].refine(population, subjects.of_transformed(solve), score, effective)
            if not found.effective:
                problem = "no draw from the smooth population explains this subject. Use the support points instead."
                raise InputError(located(problem, subjects.data.source, subject=subjects.data.subjects[k].id))
            return found

        return subjects.each(refined, beta)

    def _move_beta(self, stage: _Stage) -> float:
        if not len(self.beta):
            return 0.0
        subjects, likelihood, effects = self._subjects, self.likelihood, self.likelihood.fixed_effects
        posteriors, before = self.posteriors(self.population, stage.effective // 2), self.beta
        self.beta, length = error_step(subjects, likelihood, posteriors, before, self._rng)
        if not effects:
            return length
        step = effect_step(subjects, likelihood, posteriors, self.population, before, self._rng)
        # A step that turns back has overshot, or is mostly noise. Shorter steps then average such steps.
        self._pace = self._pace / 2 if step.effects @ self._last_step < 0 else min(1.0, 1.5 * self._pace)
        step, self._last_step = step.times(self._pace), step.effects
        unit = likelihood.beta.to_unit(before)
        unit[:effects] += step.effects
        self.beta[:effects] = likelihood.beta.from_unit(unit.clip(0, 1))[:effects]
        for cloud, shift in zip(self.clouds, step.posteriors, strict=True):
            cloud.restart(self.population, shift)
        self.population, self.single = self.population.shifted(step.population), self.single.shifted(step.population)
        return max(length, step.length)


def _distance(before: Normals, after: Normals) -> float:
    """The most that a mean has moved, in SDs, or that the logarithm of an SD has changed."""
    first, second = (np.sqrt(np.diag(each.covariances[0])) for each in (before, after))
    shift = np.abs(after.means[0] - before.means[0]) / np.maximum(first, second)
    return float(max(shift.max(), np.abs(np.log(second / first)).max()))
