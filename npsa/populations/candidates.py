"""Mixtures of one, two or more components, and how much weight the data give to each."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from npsa.populations.gibbs import WIDEST_SHARE, GibbsChain, Pools, Samples
from npsa.populations.normals import WIDTHS, Normals, densities
from npsa.populations.scale import Scale
from pkmodels.arrays import Floats, Integers

_COMPONENTS = (1, 2, 3, 5, 8)
_SUBJECTS_FOR_EACH = 4  # component, at least
_WORTH_MORE = 1.0  # the gain in left-out log-likelihood that earns the largest candidate a successor
_LEAST_WEIGHT = 0.05
_KEPT, _SCORED = 400, 100  # how many sampled populations are averaged, and how many of those are scored
_SCORED_DRAWS = 200  # of each pool


@dataclass(frozen=True)
class Candidate:
    """`population` is the average of the sampled ones, so it includes the doubt about them.

    `left_out` has each subject's log-likelihood under a fit that left it out, apart from a constant of that subject.
    """

    population: Normals
    left_out: Floats
    samples: Samples

    @property
    def components(self) -> int:
        return len(self.population.means)

    @property
    def score(self) -> float:
        return float(self.left_out.sum())


class Candidates:
    """Fits to one set of pools. `check` is called between pieces of work, and may raise to stop it."""

    def __init__(
        self, pools: Pools, scale: Scale, rng: np.random.Generator, threads: int, check: Callable[[], None]
    ) -> None:
        self._pools, self._scale, self._rng, self._threads, self._check = pools, scale, rng, threads, check
        self._centres = pools.transformed.mean(axis=1)
        self._scored = Pools(pools.transformed[:, :_SCORED_DRAWS].copy(), pools.references[:, :_SCORED_DRAWS])

    def single(self, every: int) -> Normals:
        """One normal, from a chain that keeps one sweep in `every`."""
        chain = self._chain(np.zeros(len(self._centres), np.int64), 1)
        with ThreadPoolExecutor(self._threads) as threads:
            return _average(_sampled(chain, every, self._seed(), threads))

    def several(self, every: int, least: int) -> list[Candidate]:
        """Those with up to `least` components, and then larger ones for as long as the largest is clearly the best.

        Spare components cost little, since the prior draws their means together, and they can follow a skewed shape.
        """
        subjects = len(self._centres)
        with ThreadPoolExecutor(self._threads) as threads:
            found = [self._candidate(self._chain(np.zeros(subjects, np.int64), 1), every, threads)]
            for count in _COMPONENTS[1:]:
                scores = [each.score for each in found]
                is_gaining = scores[-1] > max(scores[:-1], default=-math.inf) + _WORTH_MORE
                if count * _SUBJECTS_FOR_EACH > subjects or not (count <= least or is_gaining):
                    break
                found.append(self._candidate(self._best_start(found[-1], count, threads), every, threads))
        return found

    def _seed(self) -> int:
        return int(self._rng.integers(1 << 31))

    def _chain(self, labels: Integers, components: int) -> GibbsChain:
        return GibbsChain(self._pools, labels, components, self._scale)

    def _candidate(self, chain: GibbsChain, every: int, threads: ThreadPoolExecutor) -> Candidate:
        """Leaving a subject out is done by importance sampling: its likelihood's harmonic mean over the populations."""
        self._check()
        samples = _sampled(chain, every, self._seed(), threads)
        self._check()
        inverse = 1 / np.array(list(threads.map(lambda k: self._ratios(samples, k), range(0, _KEPT, _KEPT // _SCORED))))
        # Ionides' truncation keeps one population from deciding a subject's score.
        weights = np.minimum(inverse, inverse.mean(axis=0) * math.sqrt(len(inverse)))
        return Candidate(_average(samples), np.log((weights / inverse).sum(axis=0) / weights.sum(axis=0)), samples)

    def _ratios(self, samples: Samples, k: int) -> Floats:
        """Each subject's likelihood under one sampled population, over that under the reference."""
        size, whitener = self._centres.shape[1], samples.whiteners[k]
        heights = np.outer(samples.weights[k], [1 - samples.tails[k], *_tails(samples.tails[k])])
        heights *= np.diag(whitener).prod() / (WIDTHS * math.sqrt(2 * math.pi)) ** size
        whiteners = np.repeat(whitener[None], len(heights), axis=0)
        return self._against_reference(lambda transformed: densities(transformed, samples.means[k], whiteners, heights))

    def _against_reference(self, density: Callable[[Floats], Floats]) -> Floats:
        transformed, references = self._scored.transformed, self._scored.references
        return (density(transformed.reshape(-1, transformed.shape[2])).reshape(references.shape) / references).mean(
            axis=1
        )

    def _best_start(self, smaller: Candidate, components: int, threads: ThreadPoolExecutor) -> GibbsChain:
        """A chain seldom finds a group by itself, so short ones are begun from several divisions of the subjects."""

        def tried(labels: Integers, seed: int) -> tuple[float, GibbsChain]:
            chain = self._chain(labels, components)
            chain.run(1, 60, seed)
            population = _average(chain.run(30, 2, seed + 1))
            return np.log(self._against_reference(population.density)).sum(), chain

        divisions = list(self._divisions(smaller))
        return max(threads.map(tried, divisions, [self._seed() for _ in divisions]), key=lambda pair: pair[0])[1]

    def _divisions(self, smaller: Candidate) -> Iterator[Integers]:
        """The smaller mixture's groups, with one of them cut in two, or with a new one for those it suits least."""
        centres, population, new = self._centres, smaller.population, smaller.components
        whitener = np.linalg.inv(np.linalg.cholesky(np.tensordot(population.weights, population.covariances, 1)))
        distances = (((centres[:, None] - population.means) @ whitener.T) ** 2).sum(axis=2)
        labels = (distances - 2 * np.log(population.weights)).argmin(axis=1)
        apart = centres - population.means[labels]
        main_axis = np.linalg.svd(apart, full_matrices=False)[2][0]
        for values in (*apart.T, apart @ main_axis):
            cuts = [(*best_cut(values[labels == k]), k) for k in np.unique(labels)]
            _, cut, k = max(cuts)
            yield np.where((labels == k) & (values > cut), new, labels)
        farthest = centres[distances.min(axis=1).argmax()]
        yield np.where((((centres - farthest) @ whitener.T) ** 2).sum(axis=1) < distances.min(axis=1), new, labels)


def best_cut(values: Floats) -> tuple[float, float]:
    """The sum of squares that the best cut in two explains, and where that is."""
    ranked, count = np.sort(values), len(values)
    if count < 2:
        return 0.0, 0.0
    below = np.arange(1, count)
    explained = np.cumsum(ranked - ranked.mean())[:-1] ** 2 * count / (below * (count - below))
    return float(explained.max()), float(ranked[explained.argmax()])


def _sampled(chain: GibbsChain, every: int, seed: int, threads: ThreadPoolExecutor) -> Samples:
    """The chain goes on as two, which can run side by side."""

    def half(own: GibbsChain, own_seed: int) -> Samples:
        own.run(1, every * _KEPT // 5, own_seed)  # to forget where it began
        return own.run(_KEPT // 2, every, own_seed + 1)

    other = threads.submit(half, chain.twin(), seed + 2)
    halves = threads.submit(half, chain, seed).result(), other.result()
    return Samples(*map(np.concatenate, zip(*halves, strict=True)))


def sampled_population(samples: Samples, k: int) -> Normals:
    covariances = np.linalg.inv(samples.whiteners[k].T @ samples.whiteners[k])[None].repeat(samples.means.shape[1], 0)
    return Normals.of(samples.weights[k], samples.means[k], covariances, _tails(samples.tails[k]))


def _tails(share: float) -> tuple[float, float]:
    return share * (1 - WIDEST_SHARE), share * WIDEST_SHARE


def _average(samples: Samples) -> Normals:
    """As many normals as each sample has, with the moments of the samples' average.

    A component's number can change from sample to sample, so the sampled components are sorted by k-means first.
    """
    count, components, size = samples.means.shape
    factors = np.linalg.inv(samples.whiteners)
    covariances = np.repeat(factors @ factors.transpose(0, 2, 1), components, axis=0)
    means, weights = samples.means.reshape(-1, size), samples.weights.ravel()
    whitened = means @ samples.whiteners.mean(axis=0).T
    centres = whitened[-components:]
    for _ in range(10 if components > 1 else 1):
        nearest = ((centres**2).sum(axis=1) - 2 * whitened @ centres.T).argmin(axis=1)
        shares = (nearest == np.arange(components)[:, None]) * weights + 1e-9 / count
        totals = shares.sum(axis=1)
        shares /= totals[:, None]
        centres = shares @ whitened
    apart = means - (shares @ means)[:, None]
    between = (apart.transpose(0, 2, 1) * shares[:, None]) @ apart
    within = np.tensordot(shares, covariances, 1)
    return Normals.of(totals, shares @ means, within + between, _tails(samples.tails.mean()))


def weights_of(candidates: list[Candidate]) -> Floats:
    """In proportion to how well each predicts subjects that were left out. Small weights are dropped."""
    scores = np.array([each.score for each in candidates])
    weights = np.exp(scores - scores.max())
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return weights / weights.sum()


def averaged(candidates: list[Candidate]) -> Normals:
    weights = weights_of(candidates)
    kept = np.flatnonzero(weights)
    blend = Normals.blend([candidates[k].population for k in kept], weights[kept].tolist())
    return blend.reduced(candidates[kept[-1]].components + 1)
