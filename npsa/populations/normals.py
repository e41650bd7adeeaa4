"""Mixtures of multivariate normals with heavy tails: the smooth population, and the proposals that sample it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from npsa.populations import normal_loops
from pkmodels.arrays import Floats, Integers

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
    def _roots(self) -> "_Roots":
        return _roots_of(self.covariances)

    @cached_property
    def _heights(self) -> Floats:
        """The density of each normal at its own mean, times its share."""
        return self.shares * self._roots.determinants[:, None] / (WIDTHS * math.sqrt(2 * math.pi)) ** self.size

    def density(self, transformed: Floats) -> Floats:
        return densities(transformed, self.means, self._roots.whiteners, self._heights)

    def _terms(self, transformed: Floats) -> tuple[Floats, Floats]:
        """By component and place: the density of each width, and the whitened distance from the mean."""
        whitened = (transformed - self.means[:, None]) @ self._roots.whiteners.transpose(0, 2, 1)
        squares = np.einsum("kji,kji->kj", whitened, whitened)
        return self._heights[:, None] * np.exp(-0.5 * squares[:, :, None] / WIDTHS**2) + 1e-300, whitened

    def log_slopes(self, transformed: Floats) -> Floats:
        """The gradient of the log density."""
        terms, whitened = self._terms(transformed)
        pulls = (terms @ WIDTHS**-2) / terms.sum(axis=(0, 2))
        return -np.einsum("kj,kji->ji", pulls, whitened @ self._roots.whiteners)

    def summits(self) -> Floats:
        """For each component, the mode of the whole density that lies uphill from its mean (mean shift)."""
        transformed, precisions = self.means, np.linalg.inv(self.covariances)
        for _ in range(300):
            pulls = self._terms(transformed)[0] @ WIDTHS**-2
            pulled = np.einsum("kj,kab,kb->ja", pulls, precisions, self.means)
            transformed = np.linalg.solve(np.einsum("kj,kab->jab", pulls, precisions), pulled[:, :, None])[:, :, 0]
        return transformed

    def draw_evenly(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws that cover the distribution more evenly than chance would, in the order of their components.

        They come from Richtmyer's sequence with a random shift, so averages over them have no bias. SciPy's Sobol
        points would do as well, but importing them takes longer than finding a patient's posterior.
        """
        shifts, transformed = rng.random(self.size), np.empty((count, self.size))
        which, steps = systematic(self.shares.ravel(), count, rng), _roots_of_primes(self.size)
        normal_loops.draw(*transformed.shape, which, steps, shifts, self.means.copy(), self._roots.factors, transformed)
        return transformed


class _Roots(NamedTuple):
    """For each covariance: its Cholesky factor, that factor's inverse, and the inverse's determinant."""

    factors: Floats
    whiteners: Floats
    determinants: Floats


def _roots_of(covariances: Floats) -> _Roots:
    roots = _Roots(np.empty(covariances.shape), np.empty(covariances.shape), np.empty(len(covariances)))
    if normal_loops.whiten(*covariances.shape[:2], np.ascontiguousarray(covariances), *roots):
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return roots


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Systematic resampling: `count` indices in rising order, each nearly as often as its weight says."""
    reached = np.cumsum(weights)
    return np.searchsorted(reached, (np.arange(count) + 1 - rng.random()) * (reached[-1] / (count + 1e-9)))


@cache
def _roots_of_primes(count: int) -> Floats:
    primes = [n for n in range(2, 12 * count + 2) if all(n % k for k in range(2, math.isqrt(n) + 1))]
    return np.sqrt(primes[:count])


def fit_normals(
    transformed: Floats, weights: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The weights, means and covariances of up to `count` normals, roughly fitted to weighted transformed by EM."""
    size, weights = transformed.shape[1], weights / weights.sum()
    centre, effective = weights @ transformed, 1 / (weights @ weights)
    centred = np.ascontiguousarray(transformed - centre)
    whole = (centred.T * weights) @ centred
    whole += np.diag(1e-8 * np.diag(whole) + 1e-18)
    if count == 1:
        return np.ones(1), centre[None], whole[None]
    rows, work = centred.T.copy(), np.empty(2 * normal_loops.BLOCK)
    memberships = _first_memberships(_roots_of(whole[None]).whiteners[0] @ rows, weights, count, rng)
    for step in range(_EM_STEPS + 1):
        memberships = memberships[memberships @ weights > 1e-4] * weights
        count, sizes = len(memberships), (len(transformed), size, len(memberships))
        shares, means, scatters = np.empty(count), np.empty((count, size)), np.empty((count, size, size))
        normal_loops.moments(*sizes, centred, memberships, shares, means, scatters)
        # A component that rests on few draws borrows its shape from the others.
        borrowed = (size + 2) / effective
        covariances = (scatters + borrowed * (scatters.sum(axis=0) + 1e-6 * whole)) / (shares + borrowed)[:, None, None]
        if step < _EM_STEPS:
            _, whiteners, determinants = _roots_of(covariances)
            normal_loops.memberships(*sizes, rows, means, whiteners, shares * determinants, work, memberships)
    return shares, means + centre, covariances


def _first_memberships(whitened: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Each place, which is a column here, joins the nearest of `count` that are chosen far apart (k-means++)."""
    distances, chances = np.empty((count, len(weights))), weights
    for k in range(count):
        distances[k] = ((whitened - whitened[:, systematic(chances, 1, rng)]) ** 2).sum(axis=0)
        chances = weights * distances[: k + 1].min(axis=0)
    return (distances.argmin(axis=0) == np.arange(count)[:, None]).astype(float)


def densities(transformed: Floats, means: Floats, whiteners: Floats, heights: Floats) -> Floats:
    """A whitener is the inverse of a covariance's Cholesky factor. `heights` are the normals' values at their means."""
    values, arrays = (
        np.empty(len(transformed)),
        [np.ascontiguousarray(each) for each in (transformed, means, whiteners, heights)],
    )
    work = np.empty((transformed.shape[1] + 2, normal_loops.BLOCK))
    normal_loops.densities(*transformed.shape, len(means), *arrays, work, values)
    return values
