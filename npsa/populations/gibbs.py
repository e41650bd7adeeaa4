"""A Gibbs sampler for a mixture of normals with one common covariance. docs/methods.md states the model.

It solves nothing. Each subject comes with a pool: draws from its posterior under a wide reference population. A move
from one of those to another is a Metropolis-Hastings step, whose ratio needs only the two populations' densities.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npsa.populations.normal_loops import falls, squared_distance
from npsa.populations.normals import WIDTHS
from npsa.populations.scale import Scale
from pkmodels.arrays import Floats, Integers
from pkmodels.native.jit import Entry, Pointer, Record, Struct, compiled, floats, inner, integers, records
from pkmodels.native.small_matrices import copy, factorise, fill, solve_factorised

# Log-normal priors, each as its median and the SD of its logarithm.
_SPREAD = (0.3, 0.5)  # a parameter's SD within a component
_WORTH = (6.0, 1.0)  # how many subjects the belief in those SDs, and in no correlation, is worth
_APART = (0.15, 0.8)  # the SD of the components' means, for each parameter
_TAIL_PRIOR = 30.0  # the share in the tails is Beta(1, this)
WIDEST_SHARE = 0.005  # of the tails
_MOVES = 2  # that each subject tries in a sweep

_CHAIN = Struct(
    "subjects pool size components",
    "transformed references",  # the pools, and the reference's density at each draw
    "chosen labels widths",  # for each subject: its draw, its component, and which of WIDTHS
    "weights means whitener centre apart spread",
    "expected vagueness",  # the mean and the SD of the centre's prior
    "first last usual",  # for each parameter: the edges of its range, and the median of the prior of its SD
    "terms sums scatter work precision held",
    floats="tail worth",
)
_chain_at = records(_CHAIN.dtype)


@dataclass(frozen=True)
class Pools:
    """`transformed` is subjects x draws x parameters, and `references` has the reference's density at each draw."""

    transformed: Floats
    references: Floats


class Samples(NamedTuple):
    """Populations drawn from their posterior. The first axis of each array runs over them."""

    weights: Floats
    means: Floats
    whiteners: Floats  # the inverse of the covariance's Cholesky factor
    tails: Floats


class GibbsChain:
    """`labels` give each subject's first component. The priors follow the ranges of the `scale`."""

    def __init__(self, pools: Pools, labels: Integers, components: int, scale: Scale) -> None:
        subjects, pool, size = pools.transformed.shape
        first = pools.transformed[:, 0]
        low, high = scale.low, scale.high
        usual = np.minimum(_SPREAD[0], (high - low) / 4)  # a narrow range speaks of a narrow population
        spread = np.clip(first.std(axis=0), usual / 6, 1.0)
        self._shape = components, size
        self._record = _CHAIN.new(
            **{"subjects": subjects, "pool": pool, "size": size, "components": components},
            **{"transformed": pools.transformed, "references": pools.references},
            chosen=np.zeros(subjects, np.int64),
            labels=labels.astype(np.int64),
            widths=np.zeros(subjects, np.int64),
            weights=np.zeros(components),
            means=np.zeros((components, size)),
            whitener=np.diag(2 / spread),
            centre=first.mean(axis=0),
            apart=2 * spread,
            spread=np.minimum(spread, usual),
            **{"first": scale.first, "last": scale.last, "usual": usual, "held": np.zeros(size)},
            expected=(low + high) / 2,
            vagueness=(high - low) / 3.5,
            terms=np.zeros((2, components, len(WIDTHS))),
            sums=np.zeros((components, size + 2)),
            **{name: np.zeros((size, size)) for name in ("scatter", "work", "precision")},
            worth=_WORTH[0],
        )

    def twin(self) -> "GibbsChain":
        """Another chain in the same state."""
        other = object.__new__(GibbsChain)
        other._shape = self._shape
        other._record = self._record.copy(shared=("transformed", "references"))
        return other

    def run(self, count: int, every: int, seed: int) -> Samples:
        """Go on for `count` times `every` sweeps, and give the last population of each `every`."""
        components, size = self._shape
        shapes = [(components,), (components, size), (size, size), ()]
        arrays = [np.empty((count, *shape)) for shape in shapes]
        _run(self._record.address, count, every, seed, *arrays)
        return Samples(*arrays)


@Entry
def _run(address: int, count: int, every: int, seed: int, weights: int, means: int, whiteners: int, tails: int) -> int:
    chain = _chain_at(address, 0)
    size, components = chain.size, chain.components
    np.random.seed(seed)  # this is Numba's generator, of which each thread has its own
    for kept in range(count):
        for _ in range(every):
            _draw_shares(chain)
            _draw_means(chain)
            _draw_centre(chain)
            _draw_covariance(chain)
            _draw_subjects(chain)
        copy(components, floats(chain.weights, 0), floats(weights, kept * components))
        copy(components * size, floats(chain.means, 0), floats(means, kept * components * size))
        copy(size * size, floats(chain.whitener, 0), floats(whiteners, kept * size * size))
        floats(tails, kept)[0] = chain.tail
    return 0


@inner
def _normal() -> float:
    return np.random.standard_normal()


@inner
def _gamma(shape: float) -> float:
    return np.random.standard_gamma(shape)


@inner
def _accepted(gain: float) -> bool:
    return math.log(np.random.random() + 1e-300) < gain


@compiled
def _log_prior(value: float, prior: tuple[float, float]) -> float:
    return -0.5 * (math.log(value / prior[0]) / prior[1]) ** 2


@compiled
def _place(chain: Record, subject: int) -> Pointer:
    return floats(chain.transformed, (subject * chain.pool + integers(chain.chosen, 0)[subject]) * chain.size)


@compiled
def _say(chain: Record, subject: int) -> float:
    """How much a subject counts towards the means and the covariance: less, if it is in the tails."""
    return 1.0 / (1 << 2 * integers(chain.widths, 0)[subject])


@inner
def _draw_shares(chain: Record) -> None:
    """The components' weights and the tails' share. Each row of `sums` gets a weighted sum, its weight and a count."""
    size, weights, in_tails, total = chain.size, floats(chain.weights, 0), 0, 0.0
    fill(chain.components * (size + 2), 0.0, floats(chain.sums, 0))
    for subject in range(chain.subjects):
        sums, place = floats(chain.sums, integers(chain.labels, 0)[subject] * (size + 2)), _place(chain, subject)
        say = _say(chain, subject)
        for j in range(size):
            sums[j] += say * place[j]
        sums[size] += say
        sums[size + 1] += 1
        in_tails += say < 1
    for k in range(chain.components):
        weights[k] = _gamma(1 + floats(chain.sums, k * (size + 2))[size + 1])
        total += weights[k]
    for k in range(chain.components):
        weights[k] /= total
    tail = _gamma(1.0 + in_tails)
    chain.tail = tail / (tail + _gamma(_TAIL_PRIOR + chain.subjects - in_tails))


@inner
def _draw_means(chain: Record) -> None:
    size, whitener, precision = chain.size, floats(chain.whitener, 0), floats(chain.precision, 0)
    fill(size * size, 0.0, precision)
    for i in range(size):
        for j in range(size):
            for row in range(max(i, j), size):
                precision[i * size + j] += whitener[row * size + i] * whitener[row * size + j]
    # Beyond an edge all transformed are the same point, so a mean that strayed there would find nothing to bring it back.
    first, last, held = floats(chain.first, 0), floats(chain.last, 0), floats(chain.held, 0)
    for k in range(chain.components):
        mean, strays = floats(chain.means, k * size), True
        fill(size, math.nan, held)
        while strays:
            _draw_mean(chain, floats(chain.sums, k * (size + 2)), mean)
            strays = False
            for j in range(size):
                if math.isnan(held[j]) and (mean[j] < first[j] or mean[j] > last[j]):
                    held[j], strays = min(max(mean[j], first[j]), last[j]), True


@inner
def _draw_mean(chain: Record, sums: Pointer, mean: Pointer) -> None:
    """One component's mean. Where `held` is a number, the mean is tied to that."""
    size, work, precision = chain.size, floats(chain.work, 0), floats(chain.precision, 0)
    for i in range(size):
        prior, sd = floats(chain.centre, 0)[i], floats(chain.apart, 0)[i]
        if not math.isnan(floats(chain.held, 0)[i]):
            prior, sd = floats(chain.held, 0)[i], 1e-4 * floats(chain.usual, 0)[i]
        mean[i] = prior / sd**2
        for j in range(size):
            mean[i] += precision[i * size + j] * sums[j]
            work[i * size + j] = precision[i * size + j] * sums[size]
        work[i * size + i] += 1 / sd**2
    factorise(size, work, 1e-300)
    for j in range(size):  # noise whose covariance is the precision becomes, once solved, the posterior's
        noise = _normal()
        for i in range(j, size):
            mean[i] += work[i * size + j] * noise
    solve_factorised(size, work, mean)


@inner
def _draw_centre(chain: Record) -> None:
    """For each parameter, the mean and the SD of the components' means."""
    components, centre, apart = chain.components, floats(chain.centre, 0), floats(chain.apart, 0)
    for j in range(chain.size):
        total, squares, vague = 0.0, 0.0, 1 / floats(chain.vagueness, 0)[j] ** 2
        for k in range(components):
            total += floats(chain.means, k * chain.size)[j]
        precision = components / apart[j] ** 2 + vague
        centre[j] = (total / apart[j] ** 2 + vague * floats(chain.expected, 0)[j]) / precision
        centre[j] += _normal() / math.sqrt(precision)
        for k in range(components):
            squares += (floats(chain.means, k * chain.size)[j] - centre[j]) ** 2
        tried = apart[j] * math.exp(0.7 * _normal())
        gain = components * math.log(apart[j] / tried) + 0.5 * squares * (1 / apart[j] ** 2 - 1 / tried**2)
        if _accepted(gain + _log_prior(tried, _APART) - _log_prior(apart[j], _APART)):
            apart[j] = tried


@inner
def _draw_covariance(chain: Record) -> None:
    """First the settings of its inverse Wishart prior, with the covariance integrated out, and then itself."""
    size, scatter, spread = chain.size, floats(chain.scatter, 0), floats(chain.spread, 0)
    fill(size * size, 0.0, scatter)
    for subject in range(chain.subjects):
        place, mean = _place(chain, subject), floats(chain.means, integers(chain.labels, 0)[subject] * size)
        for i in range(size):
            weighted = _say(chain, subject) * (place[i] - mean[i])
            for j in range(i + 1):
                scatter[i * size + j] += weighted * (place[j] - mean[j])
    current = _evidence(chain)
    for j in range(size):
        before, prior = spread[j], (floats(chain.usual, 0)[j], _SPREAD[1])
        spread[j] *= math.exp(0.35 * _normal())
        tried = _evidence(chain)
        if _accepted(tried - current + _log_prior(spread[j], prior) - _log_prior(before, prior)):
            current = tried
        else:
            spread[j] = before
    before, current = chain.worth, current + _gamma_terms(chain)
    chain.worth *= math.exp(0.6 * _normal())
    gain = _evidence(chain) + _gamma_terms(chain) - current
    if not _accepted(gain + _log_prior(chain.worth, _WORTH) - _log_prior(before, _WORTH)):
        chain.worth = before
    _evidence(chain)
    _draw_whitener(chain)


@inner
def _evidence(chain: Record) -> float:
    """The log-likelihood of the scatter, less `_gamma_terms`. It leaves the posterior scatter's factor in `work`."""
    size, work, freedom = chain.size, floats(chain.work, 0), chain.worth + chain.size + 1
    copy(size * size, floats(chain.scatter, 0), work)
    prior = posterior = 1.0
    for j in range(size):
        work[j * size + j] += chain.worth * floats(chain.spread, 0)[j] ** 2
        prior *= math.sqrt(chain.worth) * floats(chain.spread, 0)[j]
    factorise(size, work, 1e-300)
    for j in range(size):
        posterior *= work[j * size + j]
    return freedom * math.log(prior) - (freedom + chain.subjects) * math.log(posterior)


@inner
def _gamma_terms(chain: Record) -> float:
    total = 0.0
    for j in range(chain.size):
        half = 0.5 * (chain.worth + chain.size + 1 - j)
        total += math.lgamma(half + 0.5 * chain.subjects) - math.lgamma(half)
    return total


@inner
def _draw_whitener(chain: Record) -> None:
    """Bartlett's decomposition: a random triangle, times the inverse of the factor in `work`."""
    size, factor, whitener = chain.size, floats(chain.work, 0), floats(chain.whitener, 0)
    for i in range(size):
        for j in range(i, -1, -1):
            value = math.sqrt(2 * _gamma(0.5 * (chain.worth + chain.subjects + 2 + i))) if j == i else _normal()
            for k in range(j + 1, i + 1):
                value -= whitener[i * size + k] * factor[k * size + j]
            whitener[i * size + j] = value / factor[j * size + j]


@inner
def _draw_subjects(chain: Record) -> None:
    """Each subject moves within its pool, and is then given a component and a width."""
    count, middle = 3 * chain.components, chain.tail * 0.5**chain.size
    heights = (1 - chain.tail, middle * (1 - WIDEST_SHARE), middle * WIDEST_SHARE * 0.5**chain.size)
    for subject in range(chain.subjects):
        chosen, references = integers(chain.chosen, subject), floats(chain.references, subject * chain.pool)
        terms, spare = floats(chain.terms, 0), floats(chain.terms, count)
        current = _density(chain, _place(chain, subject), heights, terms)
        for _ in range(_MOVES):
            before, lot = chosen[0], np.random.random() * chain.pool
            chosen[0] = int(lot)  # and the fraction that is left over decides whether the move is accepted
            tried = _density(chain, _place(chain, subject), heights, spare)
            if (lot - chosen[0]) * current / references[before] < tried / references[chosen[0]]:
                current, terms, spare = tried, spare, terms
            else:
                chosen[0] = before
        lot, which = np.random.random() * current - terms[0], 0
        while lot > 0 and which < count - 1:
            which += 1
            lot -= terms[which]
        integers(chain.labels, 0)[subject], integers(chain.widths, 0)[subject] = which // 3, which % 3


@compiled
def _density(chain: Record, place: Pointer, heights: tuple[float, float, float], terms: Pointer) -> float:
    """The population's density, apart from a constant factor. `terms` gets the part of each component and width."""
    total = 1e-300
    for k in range(chain.components):
        square = squared_distance(chain.size, place, floats(chain.means, k * chain.size), floats(chain.whitener, 0))
        (narrow, middle, widest), weight = falls(square, math.exp(-square / 32)), floats(chain.weights, 0)[k]
        terms[3 * k], terms[3 * k + 1] = weight * heights[0] * narrow, weight * heights[1] * middle
        terms[3 * k + 2] = weight * heights[2] * widest
        total += terms[3 * k] + terms[3 * k + 1] + terms[3 * k + 2]
    return total
