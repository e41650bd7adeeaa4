"""Candidates for the smooth population, with one, two or more components, and the weight that the data give to each.

This drives step 2 of a round in docs/smooth-population.md, and then scores and averages what that step has sampled.

- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. All values here are those.
- A subject's *pool* is a set of equally weighted draws from its posterior under a wide *reference* population.
- A *chain* is a Gibbs sampler that draws whole populations from their posterior, given the pools. It keeps one
  population in every `thinning` of its sweeps.
- A *component* is one bell of a mixture of normals. Its *tails* are the shares of it with twice and four times its SDs.
- A *whitener* is the inverse of a covariance's Cholesky factor. It turns deviations from a mean into independent
  standard normal values.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npsa.populations.gibbs import WIDEST_SHARE, GibbsChain, Pools, SampledPopulations
from npsa.populations.normals import WIDTHS, Normals, densities
from npsa.populations.scale import Scale
from npsa.populations.shapes import Shape
from npsa.populations.weak_directions import WeakDirections
from pkmodels.arrays import Floats, Integers

_MIXTURE_SIZES = (2, 3, 5, 8)  # The numbers of components that are tried after one, in turn.
_SUBJECTS_PER_COMPONENT = 4  # No candidate is tried with fewer subjects than this for each of its components.
_CLEAR_GAIN = 1.0  # The gain in left-out log-likelihood that earns the largest candidate a successor.
_LEAST_WEIGHT = 0.05  # A candidate with less weight is dropped.
_POPULATIONS_KEPT = 400  # How many sampled populations are averaged into a candidate.
_POPULATIONS_SCORED = 100  # How many of those its score rests on.
_DRAWS_SCORED = 200  # How many draws of each pool a score rests on.
_K_MEANS_STEPS = 10  # The steps that sort the sampled components into clusters.


@dataclass(frozen=True)
class CandidateMixture:
    """The estimate of the population with a certain number of components, and how well it predicts the subjects."""

    population: Normals
    """The average of the sampled populations, which therefore includes the uncertainty about them."""
    left_out: Floats
    """Each subject's log-likelihood under a fit that left it out, apart from a constant of that subject."""
    sampled: SampledPopulations
    """The populations that the chain drew."""

    @property
    def components(self) -> int:
        return len(self.population.means)

    @property
    def score(self) -> float:
        """The sum of the subjects' left-out log-likelihoods. Only its differences between candidates have meaning."""
        return float(self.left_out.sum())


class CandidateFitter:
    """Fits populations with various numbers of components to one set of pools.

    `scale` has the parameters' ranges, which set the priors. `check` is called between pieces of work, and may raise to
    stop it. Unless the `shape` is a mixture, the only candidate has one component. Every population keeps its mean
    along the `weak` directions.
    """

    def __init__(
        self,
        pools: Pools,
        scale: Scale,
        rng: np.random.Generator,
        threads: int,
        check: Callable[[], None],
        shape: Shape,
        weak: WeakDirections,
    ) -> None:
        self._pools = pools
        self._shape = shape
        self._weak = weak
        self._scale = scale
        self._rng = rng
        self._threads = threads
        self._check = check
        self._subject_means = pools.transformed.mean(axis=1)  # Their posterior means, as subjects x parameters.
        self._scored_pools = Pools(
            transformed=pools.transformed[:, :_DRAWS_SCORED].copy(),
            reference_densities=pools.reference_densities[:, :_DRAWS_SCORED],
        )

    def one_normal(self, thinning: int) -> Normals:
        """The estimate of the population with one component. It is not scored."""
        chain = self._chain_of_one_component()
        with ThreadPoolExecutor(self._threads) as executor:
            sampled = _sample_populations(chain, thinning, self._new_seed(), executor)
        return self._average(self._held(sampled))

    def candidates(self, thinning: int, always_up_to: int) -> list[CandidateMixture]:
        """Candidates with ever more components: `always_up_to` this many, and on while the largest is clearly best.

        The first has one component, and no mixture is tried with too few subjects for its components. Spare components
        cost little, since the prior draws their means together, and they can follow a skewed shape.
        """
        subjects = len(self._subject_means)
        with ThreadPoolExecutor(self._threads) as executor:
            candidates = [self._candidate(self._chain_of_one_component(), thinning, executor)]
            for components in _MIXTURE_SIZES:
                if self._shape is not Shape.MIXTURE or components * _SUBJECTS_PER_COMPONENT > subjects:
                    break
                if components > always_up_to and not _last_is_clearly_best(candidates):
                    break
                chain = self._best_started_chain(candidates[-1], components, executor)
                candidates.append(self._candidate(chain, thinning, executor))
        return candidates

    def _held(self, sampled: SampledPopulations) -> SampledPopulations:
        """The populations, each moved back by as much as its mean has strayed along the weak directions."""
        overall_means = np.einsum("nk,nkp->np", sampled.weights, sampled.means)
        strayed = self._weak.part_of(overall_means - self._weak.mean)
        return sampled._replace(means=sampled.means - strayed[:, None])

    def _average(self, sampled: SampledPopulations) -> Normals:
        average = _average_population(sampled)
        if self._shape is Shape.DIAGONAL:  # The uncertainty of the mean would otherwise bring slight correlations.
            return replace(average, covariances=average.covariances * np.eye(average.size))
        return average

    def _new_seed(self) -> int:
        return int(self._rng.integers(1 << 31))

    def _chain_of_one_component(self) -> GibbsChain:
        labels = np.zeros(len(self._subject_means), np.int64)
        return GibbsChain(self._pools, labels, components=1, scale=self._scale, shape=self._shape)

    def _candidate(self, chain: GibbsChain, thinning: int, executor: ThreadPoolExecutor) -> CandidateMixture:
        """Run a chain, and average and score the populations that it draws."""
        self._check()
        sampled = self._held(_sample_populations(chain, thinning, self._new_seed(), executor))
        self._check()
        left_out = self._left_out_log_likelihoods(sampled, executor)
        return CandidateMixture(self._average(sampled), left_out, sampled)

    def _left_out_log_likelihoods(self, sampled: SampledPopulations, executor: ThreadPoolExecutor) -> Floats:
        """Each subject's log-likelihood if it had been left out of the fit, less that under the reference.

        Nothing is fitted again. By importance sampling, it is the harmonic mean of the subject's likelihoods under the
        sampled populations.
        """
        scored = range(0, _POPULATIONS_KEPT, _POPULATIONS_KEPT // _POPULATIONS_SCORED)
        ratios = executor.map(lambda index: self._likelihood_ratios(_density_function(sampled, index)), scored)
        inverse_ratios = 1 / np.array(list(ratios))  # As populations x subjects.
        # Ionides' truncation keeps one population from deciding a subject's score.
        largest_weights = inverse_ratios.mean(axis=0) * math.sqrt(len(inverse_ratios))
        weights = np.minimum(inverse_ratios, largest_weights)
        return np.log((weights / inverse_ratios).sum(axis=0) / weights.sum(axis=0))

    def _likelihood_ratios(self, density: Callable[[Floats], Floats]) -> Floats:
        """Each subject's likelihood under the population that has this density, over that under the reference."""
        pools = self._scored_pools
        subjects, draws, size = pools.transformed.shape
        at_draws = density(pools.transformed.reshape(-1, size)).reshape(subjects, draws)
        return (at_draws / pools.reference_densities).mean(axis=1)

    def _best_started_chain(
        self, smaller: CandidateMixture, components: int, executor: ThreadPoolExecutor
    ) -> GibbsChain:
        """A chain with this many components, which is the most likely of several that have been run briefly.

        A chain seldom finds a group by itself, so each is begun from another division of the subjects, among the
        components of the `smaller` candidate and one new one. Any further components start empty.
        """

        def run_briefly(labels: Integers, seed: int) -> _StartedChain:
            chain = GibbsChain(self._pools, labels, components, self._scale)
            chain.run(count=1, thinning=60, seed=seed)  # This is the burn-in.
            population = _average_population(chain.run(count=30, thinning=2, seed=seed + 1))
            log_likelihood = np.log(self._likelihood_ratios(population.density)).sum()
            return _StartedChain(chain, log_likelihood)

        divisions = _divisions(self._subject_means, smaller.population)
        seeds = [self._new_seed() for _ in divisions]
        started = executor.map(run_briefly, divisions, seeds)
        return max(started, key=lambda start: start.log_likelihood).chain


class _StartedChain(NamedTuple):
    """A chain that has been run briefly, and the subjects' log-likelihood under its populations, less a constant."""

    chain: GibbsChain
    log_likelihood: float


def _last_is_clearly_best(candidates: list[CandidateMixture]) -> bool:
    best_of_the_others = max((candidate.score for candidate in candidates[:-1]), default=-math.inf)
    return candidates[-1].score > best_of_the_others + _CLEAR_GAIN


def _divisions(subject_means: Floats, population: Normals) -> list[Integers]:
    """Several ways to divide the subjects among the population's components and one new one, as a label for each.

    In most of them, the members of one component are cut in two: along each parameter in turn, and then along the
    direction in which the subjects vary most. In the last, the new component forms around the subject that the
    population suits least. `subject_means` is subjects x parameters.
    """
    new_label = len(population.means)
    pooled_covariance = np.tensordot(population.weights, population.covariances, 1)
    whitener = np.linalg.inv(np.linalg.cholesky(pooled_covariance))
    whitened = (subject_means[:, None] - population.means) @ whitener.T
    squared_distances = (whitened**2).sum(axis=2)  # As subjects x components.
    labels = (squared_distances - 2 * np.log(population.weights)).argmin(axis=1)

    deviations = subject_means - population.means[labels]
    _, _, principal_axes = np.linalg.svd(deviations, full_matrices=False)
    along_each_direction = [*deviations.T, deviations @ principal_axes[0]]
    divisions = [_with_one_component_cut(labels, values, new_label) for values in along_each_direction]

    to_nearest_component = squared_distances.min(axis=1)
    outlier = subject_means[to_nearest_component.argmax()]
    to_outlier = (((subject_means - outlier) @ whitener.T) ** 2).sum(axis=1)
    divisions.append(np.where(to_outlier < to_nearest_component, new_label, labels))
    return divisions


def _with_one_component_cut(labels: Integers, values: Floats, new_label: int) -> Integers:
    """The labels, after the component whose members' `values` divide best has lost its upper part to `new_label`."""
    cuts = []
    for label in np.unique(labels):
        explained, threshold = best_cut(values[labels == label])
        cuts.append((explained, threshold, label))
    _, threshold, label = max(cuts)
    return np.where((labels == label) & (values > threshold), new_label, labels)


def best_cut(values: Floats) -> tuple[float, float]:
    """Cut values into a lower and an upper group, where that explains the largest sum of squares.

    It returns that sum of squares, and the highest value of the lower group. Both are 0 for fewer than two values.
    """
    count = len(values)
    if count < 2:
        return 0.0, 0.0
    ranked = np.sort(values)
    counts_below = np.arange(1, count)
    deviations_below = np.cumsum(ranked - ranked.mean())[:-1]
    explained = deviations_below**2 * count / (counts_below * (count - counts_below))
    return float(explained.max()), float(ranked[explained.argmax()])


def _sample_populations(
    chain: GibbsChain, thinning: int, seed: int, executor: ThreadPoolExecutor
) -> SampledPopulations:
    """Draw the populations of one candidate. The chain goes on as two, which run side by side and draw half each."""

    def draw_half(branch: GibbsChain, branch_seed: int) -> SampledPopulations:
        burn_in = thinning * _POPULATIONS_KEPT // 5  # In these sweeps the chain forgets where it began.
        branch.run(count=1, thinning=burn_in, seed=branch_seed)
        return branch.run(count=_POPULATIONS_KEPT // 2, thinning=thinning, seed=branch_seed + 1)

    # The twin is copied before the chain itself starts to move.
    from_twin = executor.submit(draw_half, chain.twin(), seed + 2)
    from_chain = executor.submit(draw_half, chain, seed)
    first = from_chain.result()
    second = from_twin.result()
    return SampledPopulations(
        weights=np.concatenate([first.weights, second.weights]),
        means=np.concatenate([first.means, second.means]),
        whiteners=np.concatenate([first.whiteners, second.whiteners]),
        tail_shares=np.concatenate([first.tail_shares, second.tail_shares]),
    )


def _tails(tail_share: float) -> tuple[float, float]:
    """The shares of a component that have twice and four times its SDs, given the sum of the two."""
    return tail_share * (1 - WIDEST_SHARE), tail_share * WIDEST_SHARE


def sampled_population(sampled: SampledPopulations, index: int) -> Normals:
    """One of the sampled populations, as a mixture of normals."""
    whitener = sampled.whiteners[index]
    covariance = np.linalg.inv(whitener.T @ whitener)
    means = sampled.means[index]
    covariances = covariance[None].repeat(len(means), axis=0)
    return Normals.of(sampled.weights[index], means, covariances, _tails(sampled.tail_shares[index]))


def _density_function(sampled: SampledPopulations, index: int) -> Callable[[Floats], Floats]:
    """The density of one of the sampled populations, straight from its whitener, so that no matrix is inverted."""
    means = sampled.means[index]
    components, size = means.shape
    whitener = sampled.whiteners[index]
    whiteners = np.repeat(whitener[None], components, axis=0)
    tail_share = sampled.tail_shares[index]
    shares = np.outer(sampled.weights[index], [1 - tail_share, *_tails(tail_share)])
    # `WIDTHS` are 1, 2 and 4: the multiples of the SDs that a component's three normals have.
    densities_at_the_mean = np.diag(whitener).prod() / (WIDTHS * math.sqrt(2 * math.pi)) ** size
    heights = shares * densities_at_the_mean
    return lambda transformed: densities(transformed, means, whiteners, heights)


def _average_population(sampled: SampledPopulations) -> Normals:
    """One mixture with the moments of the sampled populations' average, and as many components as each of them has.

    A component's number can change from one population to the next. So the components of all populations are sorted
    into clusters by k-means, and each cluster becomes one component of the result.
    """
    count, components, size = sampled.means.shape
    # The first axis of these four runs over all components of all populations.
    weights = sampled.weights.ravel()
    means = sampled.means.reshape(-1, size)
    factors = np.linalg.inv(sampled.whiteners)
    covariances = np.repeat(factors @ factors.transpose(0, 2, 1), components, axis=0)
    whitened_means = means @ sampled.whiteners.mean(axis=0).T

    cluster_centres = whitened_means[-components:]
    steps = _K_MEANS_STEPS if components > 1 else 1
    for _ in range(steps):
        # These are the squared distances from the centres, less a term that is the same for every centre.
        distances = (cluster_centres**2).sum(axis=1) - 2 * whitened_means @ cluster_centres.T
        is_member = distances.argmin(axis=1) == np.arange(components)[:, None]
        member_shares = is_member * weights + 1e-9 / count  # The small addition gives an empty cluster a centre.
        cluster_weights = member_shares.sum(axis=1)
        member_shares /= cluster_weights[:, None]
        cluster_centres = member_shares @ whitened_means

    cluster_means = member_shares @ means
    deviations = means - cluster_means[:, None]
    between_members = (deviations.transpose(0, 2, 1) * member_shares[:, None]) @ deviations
    within_members = np.tensordot(member_shares, covariances, 1)
    tails = _tails(sampled.tail_shares.mean())
    return Normals.of(cluster_weights, cluster_means, within_members + between_members, tails)


def weights_of(candidates: list[CandidateMixture]) -> Floats:
    """The candidates' weights, in proportion to their likelihoods for subjects that were left out. Small ones are 0."""
    scores = np.array([candidate.score for candidate in candidates])
    weights = np.exp(scores - scores.max())
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return weights / weights.sum()


def averaged(candidates: list[CandidateMixture]) -> Normals:
    """The weighted average of candidates, which come in rising order of size.

    Its components are merged until it has one more than the largest candidate that has any weight.
    """
    weights = weights_of(candidates)
    with_weight = np.flatnonzero(weights)
    populations = [candidates[index].population for index in with_weight]
    blend = Normals.blend(populations, weights[with_weight].tolist())
    largest = candidates[with_weight[-1]]
    return blend.reduced(largest.components + 1)
