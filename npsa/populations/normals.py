"""Mixtures of multivariate normals with heavy tails: the smooth population, and the proposals that sample it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtri

from pkmodels.arrays import Floats, Integers
from pkmodels.native.jit import Entry, Pointer, compiled, floats

WIDTHS = np.array([1.0, 2.0, 4.0])
"""Each component is a blend of three normals, with these multiples of its SDs. The wider two are its tails."""
_EM_STEPS = 3


@dataclass(frozen=True)
class Normals:
    """`shares` has a row for each component and a column for each of WIDTHS, and sums to 1."""

    shares: Floats
    means: Floats
    covariances: Floats

    @classmethod
    def of(cls, weights: Floats, means: Floats, covariances: Floats, tails: Sequence[float]) -> "Normals":
        """`tails` are the shares of the two wider normals in every component."""
        return cls(np.outer(weights / weights.sum(), [1 - sum(tails), *tails]), means, covariances)

    @classmethod
    def blend(cls, parts: Sequence["Normals"], weights: Sequence[float]) -> "Normals":
        return cls(
            np.vstack([part.shares * weight / sum(weights) for part, weight in zip(parts, weights, strict=True)]),
            np.vstack([part.means for part in parts]),
            np.concatenate([part.covariances for part in parts]),
        )

    @property
    def weights(self) -> Floats:
        return self.shares.sum(axis=1)

    @property
    def size(self) -> int:
        return self.means.shape[1]

    def widened(self, factor: float, tails: Sequence[float]) -> "Normals":
        """With its SDs multiplied by `factor`, and with other tails."""
        return Normals.of(self.weights, self.means, self.covariances * factor**2, tails)

    def shifted(self, by: Floats | float) -> "Normals":
        return replace(self, means=self.means + by)

    def reduced(self, most: int) -> "Normals":
        """With no more than `most` components: the pair that differ least are merged in turn (Runnalls, 2007)."""
        if len(self.means) <= most:
            return self
        pairs = np.transpose(np.triu_indices(len(self.means), 1))
        weights, means, covariances = self.weights[pairs], self.means[pairs], self.covariances[pairs]
        parts = weights / weights.sum(axis=1, keepdims=True)
        centres = np.einsum("pk,pki->pi", parts, means)
        apart = means - centres[:, None]
        merged = np.einsum("pk,pkij->pij", parts, covariances + apart[..., None] * apart[:, :, None])
        losses = weights * (np.linalg.slogdet(merged)[1][:, None] - np.linalg.slogdet(covariances)[1])
        best = losses.sum(axis=1).argmin()
        others = np.delete(np.arange(len(self.means)), pairs[best])
        return Normals(
            np.vstack([self.shares[others], self.shares[pairs[best]].sum(axis=0)]),
            np.vstack([self.means[others], centres[best]]),
            np.concatenate([self.covariances[others], merged[best][None]]),
        ).reduced(most)

    @cached_property
    def _factors(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self.covariances), float)

    @cached_property
    def _whiteners(self) -> Floats:
        return np.ascontiguousarray(np.linalg.inv(self._factors))

    @cached_property
    def _heights(self) -> Floats:
        """The density of each normal at its own mean, times its share."""
        determinants = np.einsum("kii->ki", self._whiteners).prod(axis=1)
        return self.shares * determinants[:, None] / (WIDTHS * math.sqrt(2 * math.pi)) ** self.size

    def density(self, places: Floats) -> Floats:
        return densities(places, self.means, self._whiteners, self._heights)

    def _terms(self, places: Floats) -> tuple[Floats, Floats]:
        """By component and place: the density of each width, and the whitened distance from the mean."""
        whitened = (places - self.means[:, None]) @ self._whiteners.transpose(0, 2, 1)
        squares = np.einsum("kji,kji->kj", whitened, whitened)
        return self._heights[:, None] * np.exp(-0.5 * squares[:, :, None] / WIDTHS**2) + 1e-300, whitened

    def log_slopes(self, places: Floats) -> Floats:
        """The gradient of the log density."""
        terms, whitened = self._terms(places)
        pulls = (terms @ WIDTHS**-2) / terms.sum(axis=(0, 2))
        return -np.einsum("kj,kji->ji", pulls, whitened @ self._whiteners)

    def summits(self) -> Floats:
        """For each component, the mode of the whole density that lies uphill from its mean (mean shift)."""
        places, precisions = self.means, np.linalg.inv(self.covariances)
        for _ in range(300):
            pulls = self._terms(places)[0] @ WIDTHS**-2
            pulled = np.einsum("kj,kab,kb->ja", pulls, precisions, self.means)
            places = np.linalg.solve(np.einsum("kj,kab->jab", pulls, precisions), pulled[:, :, None])[:, :, 0]
        return places

    def draw_evenly(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws that cover the distribution more evenly than chance would, in the order of their components.

        They come from Richtmyer's sequence with a random shift, so averages over them have no bias. SciPy's Sobol
        points would do as well, but importing them takes longer than finding a patient's posterior.
        """
        steps = np.arange(count)[:, None] * _roots_of_primes(self.size) + rng.random(self.size)
        steps -= np.floor(steps)
        return self._placed(systematic(self.shares.ravel(), count, rng), ndtri(np.maximum(steps, 1e-16, out=steps)))

    def _placed(self, which: Integers, standard: Floats) -> Floats:
        components, widths = np.divmod(which, len(WIDTHS))
        places = np.empty_like(standard)
        standard *= WIDTHS[widths, None]
        for k, (mean, factor) in enumerate(zip(self.means, self._factors, strict=True)):
            own = components == k
            places[own] = standard[own] @ factor.T + mean
        return places


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Systematic resampling: `count` indices in rising order, each nearly as often as its weight says."""
    reached = np.cumsum(weights)
    return np.searchsorted(reached, (np.arange(count) + 1 - rng.random()) * (reached[-1] / (count + 1e-9)))


@cache
def _roots_of_primes(count: int) -> Floats:
    primes = [n for n in range(2, 12 * count + 2) if all(n % k for k in range(2, math.isqrt(n) + 1))]
    return np.sqrt(primes[:count])


def fit_normals(places: Floats, weights: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """The weights, means and covariances of up to `count` normals, roughly fitted to weighted places by EM."""
    size, weights = places.shape[1], weights / weights.sum()
    centre, effective = weights @ places, 1 / (weights @ weights)
    centred = places - centre
    whole = (centred.T * weights) @ centred
    whole += np.diag(1e-8 * np.diag(whole) + 1e-18)
    if count == 1:
        return np.ones(1), centre[None], whole[None]
    memberships = _first_memberships(centred @ np.linalg.inv(np.linalg.cholesky(whole)).T, weights, count, rng)
    for step in range(_EM_STEPS + 1):
        memberships = memberships[memberships @ weights > 1e-4] * weights
        shares = memberships.sum(axis=1)
        means = memberships @ centred / shares[:, None]
        apart = centred - means[:, None]
        scatters = (apart.transpose(0, 2, 1) * memberships[:, None]) @ apart
        # A component that rests on few draws borrows its shape from the others.
        borrowed = (size + 2) / effective
        covariances = (scatters + borrowed * (scatters.sum(axis=0) + 1e-6 * whole)) / (shares + borrowed)[:, None, None]
        if step < _EM_STEPS:
            whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
            whitened = apart @ whiteners.transpose(0, 2, 1)
            logs = np.log(shares * np.einsum("kii->ki", whiteners).prod(axis=1))[:, None]
            logs = logs - 0.5 * np.einsum("kji,kji->kj", whitened, whitened)
            memberships = np.exp(logs - logs.max(axis=0))
            memberships /= memberships.sum(axis=0)
    return shares, means + centre, covariances


def _first_memberships(whitened: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Each place joins the nearest of `count` that are chosen far apart (k-means++)."""
    distances, chances = np.empty((count, len(whitened))), weights
    for k in range(count):
        apart = whitened - whitened[systematic(chances, 1, rng)[0]]
        distances[k] = np.einsum("ji,ji->j", apart, apart)
        chances = weights * distances[: k + 1].min(axis=0)
    return (distances.argmin(axis=0) == np.arange(count)[:, None]).astype(float)


def densities(places: Floats, means: Floats, whiteners: Floats, heights: Floats) -> Floats:
    """A whitener is the inverse of a covariance's Cholesky factor. `heights` are the normals' values at their means."""
    values, arrays = np.empty(len(places)), [np.ascontiguousarray(each) for each in (places, means, whiteners, heights)]
    _densities(len(places), places.shape[1], len(means), *arrays, values)
    return values


@compiled
def squared_distance(size: int, place: Pointer, mean: Pointer, whitener: Pointer) -> float:
    """Mahalanobis' distance, squared."""
    total = 0.0
    for i in range(size):
        whitened = 0.0
        for j in range(i + 1):
            whitened += whitener[i * size + j] * (place[j] - mean[j])
        total += whitened * whitened
    return total


@compiled
def falls(square: float) -> tuple[float, float, float]:
    """How far the density of each of WIDTHS has fallen at a squared distance. One exponential gives all three."""
    widest = math.exp(-square / 32)
    middle = (widest * widest) ** 2 if square < 4000 else 0.0  # numbers close to underflow are very slow
    return (middle * middle) ** 2 if square < 1000 else 0.0, middle, widest


@Entry
def _densities(
    count: int, size: int, components: int, places: int, means: int, whiteners: int, heights: int, values: int
) -> int:
    for j in range(count):
        total, place = 1e-300, floats(places, j * size)
        for k in range(components):
            square = squared_distance(size, place, floats(means, k * size), floats(whiteners, k * size * size))
            (narrow, middle, widest), height = falls(square), floats(heights, 3 * k)
            total += height[0] * narrow + height[1] * middle + height[2] * widest
        floats(values, 0)[j] = total
    return 0
