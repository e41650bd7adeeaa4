"""A Gibbs sampler of populations, each a mixture of normals with one common covariance.

This is step 2 of a round in docs/smooth-population.md, which also states the model and its priors.

- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. All values here are those.
- A subject's *pool* is a set of equally weighted draws from its posterior under a wide *reference* population. The
  subject is always at one draw of its pool. A move to another is a Metropolis-Hastings step, whose ratio needs only the
  densities of the sampled population and of the reference, so the sampler solves nothing.
- A *component* is one bell of the mixture. It is a blend of three normals with 1, 2 and 4 times the SDs of the
  covariance, which are its *widths* 0, 1 and 2. The wider two are its *tails*.
- The *whitener* is the inverse of the covariance's Cholesky factor, and so a lower triangle.
- A *sweep* draws every unknown once, given all the others.

The sweeps are compiled. Their state is one record, `chain`, which holds each array as an address. Arrays are flat, row
after row, and `floats(address, offset)` or `integers(address, offset)` is the part of one that starts at that offset.
`@Entry` marks a function that Python calls, with an address for each array, and `@compiled` and `@inner` mark those
that compiled code calls. `copy(count, source, target)` and `fill(count, value, target)` write to their last argument.
`factorise(size, matrix, least)` overwrites a matrix's lower triangle with its Cholesky factor, raising each pivot to at
least `least`. `solve_factorised(size, factor, vector)` overwrites a vector with that matrix's inverse times it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npsa.populations.normal_loops import relative_densities, squared_distance
from npsa.populations.scale import Scale
from npsa.populations.shapes import Shape
from pkmodels.arrays import Floats, Integers
from pkmodels.native.jit import Entry, Pointer, Record, Struct, compiled, floats, inner, integers, records
from pkmodels.native.small_matrices import copy, factorise, fill, solve_factorised

# The covariance has an inverse Wishart prior, which expects certain SDs and no correlation. Each of those SDs has a
# log-normal prior in turn, with this median and this SD of its logarithm.
_PRIOR_SD_MEDIAN = 0.3
_PRIOR_SD_LOG_SD = 0.5
# So has the number of subjects that the inverse Wishart prior is worth.
_PRIOR_SUBJECTS_MEDIAN = 6.0
_PRIOR_SUBJECTS_LOG_SD = 1.0
# And so has each parameter's SD between the components' means.
_BETWEEN_SD_MEDIAN = 0.15
_BETWEEN_SD_LOG_SD = 0.8
# The share of the population that is in the tails has the prior Beta(1, this).
_TAIL_PRIOR = 30.0

WIDEST_SHARE = 0.005
"""The share of the tails that has four times the SDs. The rest has twice the SDs."""

_WIDTH_COUNT = 3  # The number of normals in a component.
_MOVES = 2  # The moves within its pool that each subject tries in a sweep.

_CHAIN = Struct(
    # The sizes:
    "subjects",
    "pool_size",  # The number of draws in each pool.
    "size",  # The number of parameters.
    "components",
    "has_tails",  # This is 0 if the population is one plain normal.
    "is_diagonal",  # This is 1 if it has no correlations. Each variance then has an inverse gamma prior of its own.
    # The pools, which never change:
    "transformed",  # The draws, as subjects x pool_size x size.
    "reference_densities",  # The reference's density at each draw, as subjects x pool_size.
    # An integer for each subject:
    "chosen_draws",  # The draw of its pool that it is at.
    "labels",  # The component that it belongs to.
    "widths",  # The normal of that component that it belongs to: 0, 1 or 2.
    # The population:
    "weights",  # One for each component.
    "means",  # As components x size.
    "whitener",  # As size x size.
    # The unknowns of the priors, with a number for each parameter:
    "centre",  # The mean of the components' means.
    "between_sds",  # The SD of the components' means about the centre.
    "prior_sds",  # The SD that the covariance's prior expects.
    # The constants of the priors, with a number for each parameter:
    "centre_prior_means",
    "centre_prior_sds",
    "prior_sd_medians",  # The median of the prior of each of the `prior_sds`.
    "lower_edges",  # The edges of the parameters' ranges.
    "upper_edges",
    # Room to work in:
    "density_terms",  # Two sets of what each normal adds to a density, as 2 x components x 3 widths.
    "sums",  # As components x (size + 2). `_sum_by_component` says what a row holds.
    "scatter",  # The sum of the outer products of the subjects' deviations from their means, as size x size.
    "factor",  # A Cholesky factor, as size x size.
    "precision",  # The inverse of the covariance, as size x size.
    "held_at",  # For each parameter, the edge at which a mean is held, or NaN if it is free.
    # The share of the population that is in the tails, and how many subjects the covariance's prior is worth:
    floats="tail_share prior_subjects",
)
_chain_at = records(_CHAIN.dtype)


@dataclass(frozen=True)
class Pools:
    """For each subject, equally weighted draws from its posterior under a reference population.

    `transformed` is subjects x draws x parameters. `reference_densities` is subjects x draws, and has the reference's
    density at each draw.
    """

    transformed: Floats
    reference_densities: Floats


class SampledPopulations(NamedTuple):
    """Populations that were drawn from their posterior. The first axis of each array runs over them."""

    weights: Floats
    """The components' weights, as populations x components."""
    means: Floats
    """The components' means, as populations x components x parameters."""
    whiteners: Floats
    """The inverse of the common covariance's Cholesky factor, as populations x parameters x parameters."""
    tail_shares: Floats
    """The share of each population that is in the tails."""


class GibbsChain:
    """One Markov chain of populations with this many components, which keeps its state from one `run` to the next.

    `labels` give the component in which each subject starts. The priors follow the parameters' ranges in the `scale`:
    its `first` and `last` are their edges, and a population is expected between its `low` and `high`.
    Only a `shape` that is a mixture has tails.
    """

    def __init__(
        self, pools: Pools, labels: Integers, components: int, scale: Scale, shape: Shape = Shape.MIXTURE
    ) -> None:
        subjects, pool_size, size = pools.transformed.shape
        first_draws = pools.transformed[:, 0]
        range_widths = scale.high - scale.low
        prior_sd_medians = np.minimum(_PRIOR_SD_MEDIAN, range_widths / 4)  # A narrow range implies a narrow population.
        first_sds = np.clip(first_draws.std(axis=0), prior_sd_medians / 6, 1.0)
        self._components = components
        self._size = size
        self._record = _CHAIN.new(
            subjects=subjects,
            pool_size=pool_size,
            size=size,
            components=components,
            has_tails=int(shape is Shape.MIXTURE),
            is_diagonal=int(shape is Shape.DIAGONAL),
            transformed=pools.transformed,
            reference_densities=pools.reference_densities,
            chosen_draws=np.zeros(subjects, np.int64),
            labels=labels.astype(np.int64),
            widths=np.zeros(subjects, np.int64),
            weights=np.zeros(components),
            means=np.zeros((components, size)),
            whitener=np.diag(2 / first_sds),
            centre=first_draws.mean(axis=0),
            between_sds=2 * first_sds,
            prior_sds=np.minimum(first_sds, prior_sd_medians),
            centre_prior_means=(scale.low + scale.high) / 2,
            centre_prior_sds=range_widths / 3.5,
            prior_sd_medians=prior_sd_medians,
            lower_edges=scale.first,
            upper_edges=scale.last,
            density_terms=np.zeros((2, components, _WIDTH_COUNT)),
            sums=np.zeros((components, size + 2)),
            scatter=np.zeros((size, size)),
            factor=np.zeros((size, size)),
            precision=np.zeros((size, size)),
            held_at=np.zeros(size),
            prior_subjects=_PRIOR_SUBJECTS_MEDIAN,
        )

    def twin(self) -> "GibbsChain":
        """Another chain in the same state, which shares only the pools with this one."""
        twin = object.__new__(GibbsChain)
        twin._components = self._components
        twin._size = self._size
        twin._record = self._record.copy(shared=("transformed", "reference_densities"))
        return twin

    def run(self, count: int, thinning: int, seed: int) -> SampledPopulations:
        """Go on until `count` populations have been kept, one after every `thinning` sweeps."""
        sampled = SampledPopulations(
            weights=np.empty((count, self._components)),
            means=np.empty((count, self._components, self._size)),
            whiteners=np.empty((count, self._size, self._size)),
            tail_shares=np.empty(count),
        )
        _run(self._record.address, count, thinning, seed, *sampled)
        return sampled


@Entry
def _run(
    address: int, count: int, thinning: int, seed: int, weights: int, means: int, whiteners: int, tail_shares: int
) -> int:
    """Sweep the chain at `address`, and write every `thinning`-th population to the last four arrays."""
    chain = _chain_at(address, 0)
    size = chain.size
    components = chain.components
    np.random.seed(seed)  # This seeds Numba's generator, of which each thread has its own.
    for kept in range(count):
        for _ in range(thinning):
            subjects_in_tails = _sum_by_component(chain)
            _draw_weights(chain)
            if chain.has_tails:
                _draw_tail_share(chain, subjects_in_tails)
            _draw_means(chain)
            _draw_centre_and_between_sds(chain)
            _draw_covariance(chain)
            _draw_subjects(chain)
        copy(components, floats(chain.weights, 0), floats(weights, kept * components))
        copy(components * size, floats(chain.means, 0), floats(means, kept * components * size))
        copy(size * size, floats(chain.whitener, 0), floats(whiteners, kept * size * size))
        floats(tail_shares, kept)[0] = chain.tail_share
    return 0


@inner
def _random_normal() -> float:
    return np.random.standard_normal()


@inner
def _random_gamma(shape: float) -> float:
    return np.random.standard_gamma(shape)


@inner
def _is_accepted(log_ratio: float) -> bool:
    """Decide at random whether a Metropolis step is taken, given the logarithm of its acceptance ratio."""
    return math.log(np.random.random() + 1e-300) < log_ratio


@compiled
def _log_prior(value: float, median: float, log_sd: float) -> float:
    """The log density of the logarithm of a log-normal value, apart from a constant."""
    return -0.5 * (math.log(value / median) / log_sd) ** 2


@compiled
def _current_draw(chain: Record, subject: int) -> Pointer:
    """The transformed values of the draw that a subject is at."""
    chosen = integers(chain.chosen_draws, 0)[subject]
    return floats(chain.transformed, (subject * chain.pool_size + chosen) * chain.size)


@compiled
def _influence(chain: Record, subject: int) -> float:
    """How much a subject counts towards the means and the covariance: 1, or 1/4 or 1/16 if it is in the tails."""
    width = integers(chain.widths, 0)[subject]
    variance_multiple = 1 << (2 * width)
    return 1.0 / variance_multiple


@inner
def _sum_by_component(chain: Record) -> int:
    """Fill in `chain.sums`, and return the number of subjects that are in the tails.

    A component's row has the sum of its subjects' draws, each times its influence. After that come the sum of those
    influences, and the number of those subjects.
    """
    size = chain.size
    subjects_in_tails = 0
    fill(chain.components * (size + 2), 0.0, floats(chain.sums, 0))
    for subject in range(chain.subjects):
        component = integers(chain.labels, 0)[subject]
        sums = floats(chain.sums, component * (size + 2))
        draw = _current_draw(chain, subject)
        influence = _influence(chain, subject)
        for j in range(size):
            sums[j] += influence * draw[j]
        sums[size] += influence
        sums[size + 1] += 1
        if influence < 1:
            subjects_in_tails += 1
    return subjects_in_tails


@inner
def _draw_weights(chain: Record) -> None:
    """Draw the components' weights from their Dirichlet posterior, given how many subjects each has."""
    size = chain.size
    weights = floats(chain.weights, 0)
    total = 0.0
    for k in range(chain.components):
        members = floats(chain.sums, k * (size + 2))[size + 1]
        weights[k] = _random_gamma(1 + members)
        total += weights[k]
    for k in range(chain.components):
        weights[k] /= total


@inner
def _draw_tail_share(chain: Record, subjects_in_tails: int) -> None:
    """Draw the share of the population that is in the tails from its beta posterior."""
    tails = _random_gamma(1.0 + subjects_in_tails)
    rest = _random_gamma(_TAIL_PRIOR + chain.subjects - subjects_in_tails)
    chain.tail_share = tails / (tails + rest)


@inner
def _draw_means(chain: Record) -> None:
    """Draw each component's mean. A parameter that falls beyond an edge is held there, and the rest are drawn again.

    Beyond an edge all transformed values are the same point, so a mean that strayed there would find nothing to bring
    it back.
    """
    size = chain.size
    lower_edges = floats(chain.lower_edges, 0)
    upper_edges = floats(chain.upper_edges, 0)
    held_at = floats(chain.held_at, 0)
    _fill_precision(chain)
    for k in range(chain.components):
        mean = floats(chain.means, k * size)
        sums = floats(chain.sums, k * (size + 2))
        fill(size, math.nan, held_at)
        must_draw = True
        while must_draw:
            _draw_one_mean(chain, sums, mean)
            must_draw = False
            for j in range(size):
                is_free = math.isnan(held_at[j])
                if is_free and (mean[j] < lower_edges[j] or mean[j] > upper_edges[j]):
                    held_at[j] = min(max(mean[j], lower_edges[j]), upper_edges[j])
                    must_draw = True


@compiled
def _fill_precision(chain: Record) -> None:
    """Set `chain.precision` to the inverse of the covariance, which is whitener.T @ whitener."""
    size = chain.size
    whitener = floats(chain.whitener, 0)
    precision = floats(chain.precision, 0)
    fill(size * size, 0.0, precision)
    for i in range(size):
        for j in range(size):
            for row in range(max(i, j), size):
                precision[i * size + j] += whitener[row * size + i] * whitener[row * size + j]


@inner
def _draw_one_mean(chain: Record, sums: Pointer, mean: Pointer) -> None:
    """Draw one component's `mean` from its normal posterior, given its row of `sums`.

    A parameter that is held at an edge gets a very narrow prior there, in place of the one about the centre.
    """
    size = chain.size
    precision = floats(chain.precision, 0)
    held_at = floats(chain.held_at, 0)
    factor = floats(chain.factor, 0)
    total_influence = sums[size]
    # `factor` first gets the posterior's precision, and `mean` that precision times the posterior's mean.
    for i in range(size):
        if math.isnan(held_at[i]):
            prior_mean = floats(chain.centre, 0)[i]
            prior_sd = floats(chain.between_sds, 0)[i]
        else:
            prior_mean = held_at[i]
            prior_sd = 1e-4 * floats(chain.prior_sd_medians, 0)[i]
        mean[i] = prior_mean / prior_sd**2
        for j in range(size):
            mean[i] += precision[i * size + j] * sums[j]
            factor[i * size + j] = precision[i * size + j] * total_influence
        factor[i * size + i] += 1 / prior_sd**2
    factorise(size, factor, 1e-300)
    # Noise whose covariance is the posterior's precision has, once it is solved for, the posterior's covariance.
    for j in range(size):
        noise = _random_normal()
        for i in range(j, size):
            mean[i] += factor[i * size + j] * noise
    solve_factorised(size, factor, mean)


@inner
def _draw_centre_and_between_sds(chain: Record) -> None:
    """For each parameter, draw the mean of the components' means, and then try a Metropolis step of their SD."""
    components = chain.components
    centre = floats(chain.centre, 0)
    between_sds = floats(chain.between_sds, 0)
    for j in range(chain.size):
        sd = between_sds[j]

        sum_of_means = 0.0
        for k in range(components):
            sum_of_means += floats(chain.means, k * chain.size)[j]
        prior_mean = floats(chain.centre_prior_means, 0)[j]
        prior_precision = 1 / floats(chain.centre_prior_sds, 0)[j] ** 2
        precision = components / sd**2 + prior_precision
        centre[j] = (sum_of_means / sd**2 + prior_precision * prior_mean) / precision
        centre[j] += _random_normal() / math.sqrt(precision)

        sum_of_squares = 0.0
        for k in range(components):
            sum_of_squares += (floats(chain.means, k * chain.size)[j] - centre[j]) ** 2
        tried_sd = sd * math.exp(0.7 * _random_normal())
        gain = components * math.log(sd / tried_sd) + 0.5 * sum_of_squares * (1 / sd**2 - 1 / tried_sd**2)
        tried_log_prior = _log_prior(tried_sd, _BETWEEN_SD_MEDIAN, _BETWEEN_SD_LOG_SD)
        log_prior = _log_prior(sd, _BETWEEN_SD_MEDIAN, _BETWEEN_SD_LOG_SD)
        if _is_accepted(gain + tried_log_prior - log_prior):
            between_sds[j] = tried_sd


@inner
def _draw_covariance(chain: Record) -> None:
    """Draw the unknowns of the covariance's prior, with the covariance integrated out, and then the covariance."""
    _fill_scatter(chain)
    log_evidence = _draw_prior_sds(chain)
    _draw_prior_subjects(chain, log_evidence)
    _factorise_posterior_scatter(chain)
    _draw_whitener(chain)


@compiled
def _fill_scatter(chain: Record) -> None:
    """Fill in the lower triangle of `chain.scatter`, in which each subject counts by its influence."""
    size = chain.size
    scatter = floats(chain.scatter, 0)
    fill(size * size, 0.0, scatter)
    for subject in range(chain.subjects):
        draw = _current_draw(chain, subject)
        component = integers(chain.labels, 0)[subject]
        mean = floats(chain.means, component * size)
        influence = _influence(chain, subject)
        for i in range(size):
            weighted_deviation = influence * (draw[i] - mean[i])
            first = i if chain.is_diagonal else 0
            for j in range(first, i + 1):
                scatter[i * size + j] += weighted_deviation * (draw[j] - mean[j])


@compiled
def _draw_prior_sds(chain: Record) -> float:
    """Try a Metropolis step of each SD that the covariance's prior expects. Return `_log_evidence` at the result."""
    prior_sds = floats(chain.prior_sds, 0)
    log_evidence = _log_evidence(chain)
    for j in range(chain.size):
        median = floats(chain.prior_sd_medians, 0)[j]
        before = prior_sds[j]
        prior_sds[j] *= math.exp(0.35 * _random_normal())
        tried_log_evidence = _log_evidence(chain)
        tried_log_prior = _log_prior(prior_sds[j], median, _PRIOR_SD_LOG_SD)
        log_prior = _log_prior(before, median, _PRIOR_SD_LOG_SD)
        if _is_accepted(tried_log_evidence - log_evidence + tried_log_prior - log_prior):
            log_evidence = tried_log_evidence
        else:
            prior_sds[j] = before
    return log_evidence


@compiled
def _draw_prior_subjects(chain: Record, log_evidence: float) -> None:
    """Try a Metropolis step of how many subjects the covariance's prior is worth, given the current `log_evidence`."""
    before = chain.prior_subjects
    log_likelihood = log_evidence + _log_gamma_terms(chain)
    chain.prior_subjects *= math.exp(0.6 * _random_normal())
    gain = _log_evidence(chain) + _log_gamma_terms(chain) - log_likelihood
    tried_log_prior = _log_prior(chain.prior_subjects, _PRIOR_SUBJECTS_MEDIAN, _PRIOR_SUBJECTS_LOG_SD)
    log_prior = _log_prior(before, _PRIOR_SUBJECTS_MEDIAN, _PRIOR_SUBJECTS_LOG_SD)
    if not _is_accepted(gain + tried_log_prior - log_prior):
        chain.prior_subjects = before


@compiled
def _factorise_posterior_scatter(chain: Record) -> None:
    """Set `chain.factor` to the Cholesky factor of the subjects' scatter plus that of the covariance's prior."""
    size = chain.size
    factor = floats(chain.factor, 0)
    copy(size * size, floats(chain.scatter, 0), factor)
    for j in range(size):
        factor[j * size + j] += chain.prior_subjects * floats(chain.prior_sds, 0)[j] ** 2
    factorise(size, factor, 1e-300)


@compiled
def _earlier_correlates(chain: Record, parameter: int) -> int:
    """With how many of the parameters before it this one may be correlated. Each adds a degree of freedom."""
    return 0 if chain.is_diagonal else parameter


@inner
def _log_evidence(chain: Record) -> float:
    """The log-likelihood of the scatter with the covariance integrated out, apart from the `_log_gamma_terms`.

    It overwrites `chain.factor`.
    """
    size = chain.size
    _factorise_posterior_scatter(chain)
    factor = floats(chain.factor, 0)
    # These are the square roots of the determinants of the prior's scatter and of the posterior's.
    prior_root = 1.0
    posterior_root = 1.0
    for j in range(size):
        prior_root *= math.sqrt(chain.prior_subjects) * floats(chain.prior_sds, 0)[j]
        posterior_root *= factor[j * size + j]
    degrees_of_freedom = chain.prior_subjects + 2 + _earlier_correlates(chain, size - 1)
    return degrees_of_freedom * math.log(prior_root) - (degrees_of_freedom + chain.subjects) * math.log(posterior_root)


@inner
def _log_gamma_terms(chain: Record) -> float:
    """The rest of the scatter's log-likelihood: its gamma functions, which vary only with `chain.prior_subjects`."""
    total = 0.0
    for j in range(chain.size):
        half_degrees = 0.5 * (chain.prior_subjects + 2 + _earlier_correlates(chain, j))
        total += math.lgamma(half_degrees + 0.5 * chain.subjects) - math.lgamma(half_degrees)
    return total


@inner
def _draw_whitener(chain: Record) -> None:
    """Draw the covariance from its inverse Wishart posterior, as its whitener.

    By Bartlett's decomposition, that is a random triangle times the inverse of the posterior scatter's `chain.factor`.
    """
    size = chain.size
    factor = floats(chain.factor, 0)
    whitener = floats(chain.whitener, 0)
    for i in range(size):
        for j in range(i, -1, -1):
            if j == i:
                degrees_of_freedom = chain.prior_subjects + chain.subjects + 2 + _earlier_correlates(chain, i)
                chi_squared = 2 * _random_gamma(0.5 * degrees_of_freedom)
                value = math.sqrt(chi_squared)
            elif chain.is_diagonal:
                value = 0.0
            else:
                value = _random_normal()
            for k in range(j + 1, i + 1):
                value -= whitener[i * size + k] * factor[k * size + j]
            whitener[i * size + j] = value / factor[j * size + j]


@inner
def _draw_subjects(chain: Record) -> None:
    """Let each subject try moves within its pool, and then draw its component and its width."""
    normal_count = _WIDTH_COUNT * chain.components
    heights = _heights_of_the_widths(chain)
    for subject in range(chain.subjects):
        chosen_draws = integers(chain.chosen_draws, 0)
        reference_densities = floats(chain.reference_densities, subject * chain.pool_size)
        terms = floats(chain.density_terms, 0)
        tried_terms = floats(chain.density_terms, normal_count)
        density = _density(chain, _current_draw(chain, subject), heights, terms)
        for _ in range(_MOVES):
            # One random number serves twice: its whole part picks a draw, and its fraction decides on the move.
            lot = np.random.random() * chain.pool_size
            tried = int(lot)
            uniform = lot - tried
            before = chosen_draws[subject]
            chosen_draws[subject] = tried
            tried_density = _density(chain, _current_draw(chain, subject), heights, tried_terms)
            if uniform * density / reference_densities[before] < tried_density / reference_densities[tried]:
                density = tried_density
                terms, tried_terms = tried_terms, terms
            else:
                chosen_draws[subject] = before
        normal = _random_index(normal_count, terms, density)
        integers(chain.labels, 0)[subject] = normal // _WIDTH_COUNT
        integers(chain.widths, 0)[subject] = normal % _WIDTH_COUNT


@compiled
def _heights_of_the_widths(chain: Record) -> tuple[float, float, float]:
    """The shares of a component's three normals, each times its density at the mean relative to the narrow one's."""
    lowering = 0.5**chain.size  # Doubling the SDs multiplies the density at the mean by this.
    tails = chain.tail_share * lowering
    return 1 - chain.tail_share, tails * (1 - WIDEST_SHARE), tails * WIDEST_SHARE * lowering


@compiled
def _random_index(count: int, terms: Pointer, total: float) -> int:
    """One of `count` indices, with chances in proportion to the `terms`, whose sum is `total`."""
    index = 0
    remainder = np.random.random() * total - terms[0]
    while remainder > 0 and index < count - 1:
        index += 1
        remainder -= terms[index]
    return index


@compiled
def _density(chain: Record, draw: Pointer, heights: tuple[float, float, float], terms: Pointer) -> float:
    """The population's density at a draw, apart from a constant factor.

    `terms` is filled with what each normal adds to it, as components x 3 widths.
    """
    whitener = floats(chain.whitener, 0)
    total = 1e-300
    for k in range(chain.components):
        # The squared Mahalanobis distance gives the three normals' densities, each as a share of that at its mean.
        square = squared_distance(chain.size, draw, floats(chain.means, k * chain.size), whitener)
        narrow, middle, widest = relative_densities(square, math.exp(-square / 32))
        weight = floats(chain.weights, 0)[k]
        first = _WIDTH_COUNT * k
        terms[first] = weight * heights[0] * narrow
        terms[first + 1] = weight * heights[1] * middle
        terms[first + 2] = weight * heights[2] * widest
        total += terms[first] + terms[first + 1] + terms[first + 2]
    return total
