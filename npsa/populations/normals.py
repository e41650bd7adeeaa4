"""Mixtures of multivariate normals with heavy tails: their densities, draws from them, and a rough way to fit them.

In docs/smooth-population.md, both the smooth population and the proposals of importance sampling (step 1) are such
mixtures.

- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. The mixtures are of those.
  An array called `transformed` is draws x parameters.
- A *component* is one bell of a mixture, with a weight, a mean and a covariance. It is a blend of three normals, whose
  SDs are the multiples `WIDTHS` of those of the covariance. The wider two are its *tails*.
- A *whitener* is the inverse of a covariance's Cholesky factor. It turns deviations from the mean into independent
  standard normal values.
- A *height* is a normal's density at its own mean, times its share of the mixture.

The functions of `normal_loops` are compiled. They take the sizes first, and write their results into their last arrays.
"""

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

NO_TAILS = (0.0, 0.0)
"""The shares of the two wider normals in a component that is one plain normal."""

_EM_STEPS = 3  # The steps of expectation-maximisation in `fit_normals`.
_LEAST_COMPONENT_SHARE = 1e-4  # `fit_normals` drops a component that holds less of the weight.
_MEAN_SHIFT_STEPS = 300  # The steps uphill in the search for a mixture's modes.


@dataclass(frozen=True)
class Normals:
    """A mixture of multivariate normals with heavy tails.

    `shares` is components x WIDTHS, and sums to 1. `means` is components x parameters, and `covariances` is
    components x parameters x parameters.
    """

    shares: Floats
    means: Floats
    covariances: Floats

    @classmethod
    def of(cls, weights: Floats, means: Floats, covariances: Floats, tails: Sequence[float]) -> "Normals":
        """A mixture whose components all have the same `tails`, which are the shares of the two wider normals.

        The components' `weights` need not sum to 1.
        """
        shares_of_the_widths = [1 - sum(tails), *tails]
        shares = np.outer(weights / weights.sum(), shares_of_the_widths)
        return cls(shares, means, covariances)

    @classmethod
    def blend(cls, parts: Sequence["Normals"], weights: Sequence[float]) -> "Normals":
        """One mixture with all the components of several, which count in proportion to their `weights`."""
        shares = [part.shares * weight / sum(weights) for part, weight in zip(parts, weights, strict=True)]
        return cls(
            shares=np.vstack(shares),
            means=np.vstack([part.means for part in parts]),
            covariances=np.concatenate([part.covariances for part in parts]),
        )

    @property
    def weights(self) -> Floats:
        """The weight of each component, with its tails."""
        return self.shares.sum(axis=1)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.means.shape[1]

    @property
    def has_correlations(self) -> bool:
        _, covariance = self.moments()
        return bool(np.tril(covariance, -1).any())

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of the whole mixture, as if it had no tails."""
        mean = self.weights @ self.means
        deviations = self.means - mean
        between_components = (deviations.T * self.weights) @ deviations
        return mean, np.tensordot(self.weights, self.covariances, 1) + between_components

    def widened(self, factor: float, tails: Sequence[float]) -> "Normals":
        """The mixture with its SDs multiplied by `factor`, and with these shares for the two wider normals."""
        return Normals.of(self.weights, self.means, self.covariances * factor**2, tails)

    def shifted(self, by: Floats | float) -> "Normals":
        """The mixture with `by` added to every component's mean."""
        return replace(self, means=self.means + by)

    def reduced(self, most: int) -> "Normals":
        """The mixture with no more than `most` components. The two that differ least are merged, again and again."""
        mixture = self
        while len(mixture.means) > most:
            mixture = mixture._with_closest_pair_merged()
        return mixture

    def _with_closest_pair_merged(self) -> "Normals":
        """Replace two components by one with their mean and covariance, where that loses least (Runnalls, 2007)."""
        pairs = np.transpose(np.triu_indices(len(self.means), 1))
        # The first axis of these arrays (p) runs over the pairs, and the second (k) over the two members of a pair.
        weights = self.weights[pairs]
        means = self.means[pairs]
        covariances = self.covariances[pairs]

        shares_of_the_pair = weights / weights.sum(axis=1, keepdims=True)
        merged_means = np.einsum("pk,pki->pi", shares_of_the_pair, means)
        deviations = means - merged_means[:, None]
        second_moments = covariances + deviations[..., None] * deviations[:, :, None]
        merged_covariances = np.einsum("pk,pkij->pij", shares_of_the_pair, second_moments)

        # What a merger loses is measured by how much it raises the log determinants.
        _, log_determinants = np.linalg.slogdet(covariances)
        _, merged_log_determinants = np.linalg.slogdet(merged_covariances)
        losses = weights * (merged_log_determinants[:, None] - log_determinants)
        best = losses.sum(axis=1).argmin()
        others = np.delete(np.arange(len(self.means)), pairs[best])
        return Normals(
            shares=np.vstack([self.shares[others], self.shares[pairs[best]].sum(axis=0)]),
            means=np.vstack([self.means[others], merged_means[best]]),
            covariances=np.concatenate([self.covariances[others], merged_covariances[best][None]]),
        )

    @cached_property
    def _cholesky(self) -> "_CholeskyFactors":
        return _cholesky_factors(self.covariances)

    @cached_property
    def _heights(self) -> Floats:
        """The density of each normal at its own mean, times its share, as components x WIDTHS."""
        return self.shares * self._cholesky.determinants[:, None] / (WIDTHS * math.sqrt(2 * math.pi)) ** self.size

    def density(self, transformed: Floats) -> Floats:
        """The mixture's density at each row of transformed values. It is never 0, so it always has a logarithm."""
        return densities(transformed, self.means, self._cholesky.whiteners, self._heights)

    def _whitened(self, transformed: Floats) -> Floats:
        """Each draw's whitened deviation from each component's mean, as components x draws x parameters."""
        return (transformed - self.means[:, None]) @ self._cholesky.whiteners.transpose(0, 2, 1)

    def _density_terms(self, whitened: Floats) -> Floats:
        """What each normal adds to the density at these whitened deviations, as components x draws x WIDTHS."""
        squared_distances = np.einsum("kji,kji->kj", whitened, whitened)
        return self._heights[:, None] * np.exp(-0.5 * squared_distances[:, :, None] / WIDTHS**2) + 1e-300

    def log_slopes(self, transformed: Floats) -> Floats:
        """The gradient of the log density at each row of transformed values, as draws x parameters."""
        whitened = self._whitened(transformed)
        terms = self._density_terms(whitened)
        # A component pulls a draw towards its mean by its share of the density there, and less so through its tails.
        pulls = (terms @ WIDTHS**-2) / terms.sum(axis=(0, 2))
        deviations_times_precision = whitened @ self._cholesky.whiteners
        return -np.einsum("kj,kji->ji", pulls, deviations_times_precision)

    def summits(self) -> Floats:
        """For each component, the mode of the whole density that lies uphill from its mean, as components x parameters.

        Each step of this mean shift goes to the average of the means, weighted by their precisions and their pulls.
        """
        precisions = np.linalg.inv(self.covariances)
        modes = self.means
        for _ in range(_MEAN_SHIFT_STEPS):
            pulls = self._density_terms(self._whitened(modes)) @ WIDTHS**-2
            weighted_means = np.einsum("kj,kab,kb->ja", pulls, precisions, self.means)
            total_precisions = np.einsum("kj,kab->jab", pulls, precisions)
            modes = np.linalg.solve(total_precisions, weighted_means[:, :, None])[:, :, 0]
        return modes

    def draw_evenly(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws that cover the mixture more evenly than chance would, as count x parameters, sorted by component.

        They come from Richtmyer's sequence with a random shift, so averages over them have no bias. SciPy's Sobol
        points would do as well, but importing them takes longer than finding a patient's posterior.
        """
        shifts = rng.random(self.size)
        normal_of_each_draw = systematic_resample(self.shares.ravel(), count, rng)
        steps = _square_roots_of_primes(self.size)
        means = self.means.copy()  # Compiled code needs a contiguous array.
        draws = np.empty((count, self.size))
        normal_loops.quasi_random_draws(
            count, self.size, normal_of_each_draw, steps, shifts, means, self._cholesky.factors, draws
        )
        return draws


class _CholeskyFactors(NamedTuple):
    """For each of some covariances: its Cholesky factor, that factor's inverse, and the inverse's determinant."""

    factors: Floats
    whiteners: Floats
    determinants: Floats


def _cholesky_factors(covariances: Floats) -> _CholeskyFactors:
    """Factorise a stack of covariances, or raise LinAlgError if one is singular."""
    components, size, _ = covariances.shape
    factors = np.empty(covariances.shape)
    whiteners = np.empty(covariances.shape)
    determinants = np.empty(components)
    singular = normal_loops.whiten(
        components, size, np.ascontiguousarray(covariances), factors, whiteners, determinants
    )
    if singular:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return _CholeskyFactors(factors, whiteners, determinants)


def densities(transformed: Floats, means: Floats, whiteners: Floats, heights: Floats) -> Floats:
    """The density at each row of transformed values, of a mixture that is given by its whiteners and heights.

    `means` is components x parameters, `whiteners` is components x parameters x parameters, and `heights` is
    components x WIDTHS.
    """
    count, size = transformed.shape
    inputs = [np.ascontiguousarray(array) for array in (transformed, means, whiteners, heights)]
    work = np.empty((size + 2, normal_loops.BLOCK))
    values = np.empty(count)
    normal_loops.densities(count, size, len(means), *inputs, work, values)
    return values


def systematic_resample(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Systematic resampling: `count` indices in rising order, each nearly as often as its weight says.

    The weights need not sum to 1. They are laid end to end, and read at even steps from a random start.
    """
    cumulative = np.cumsum(weights)
    step = cumulative[-1] / (count + 1e-9)  # The slightly shorter step keeps the last reading within the weights.
    readings = (np.arange(count) + 1 - rng.random()) * step
    return np.searchsorted(cumulative, readings)


@cache
def _square_roots_of_primes(count: int) -> Floats:
    """The square roots of the first `count` primes, which are the steps of Richtmyer's sequence."""
    primes = [number for number in range(2, 12 * count + 2) if _is_prime(number)]
    return np.sqrt(primes[:count])


def _is_prime(number: int) -> bool:
    return all(number % divisor != 0 for divisor in range(2, math.isqrt(number) + 1))


class FittedComponents(NamedTuple):
    """Plain normals that were fitted to some draws. The first axis of each array runs over them."""

    weights: Floats
    means: Floats
    covariances: Floats


def fit_normals(transformed: Floats, weights: Floats, components: int, rng: np.random.Generator) -> FittedComponents:
    """Fit at most this many normals to weighted draws, roughly, by a few steps of expectation-maximisation (EM)."""
    count, size = transformed.shape
    weights = weights / weights.sum()
    overall_mean = weights @ transformed
    centred = np.ascontiguousarray(transformed - overall_mean)
    overall_covariance = (centred.T * weights) @ centred
    overall_covariance += np.diag(1e-8 * np.diag(overall_covariance) + 1e-18)  # This keeps it positive definite.
    if components == 1:
        return FittedComponents(np.ones(1), overall_mean[None], overall_covariance[None])

    # A component that rests on few draws borrows its shape from the others, with the weight of `size + 2` draws.
    effective_sample_size = 1 / (weights @ weights)
    borrowed_weight = (size + 2) / effective_sample_size

    by_parameter = centred.T.copy()
    work = np.empty(2 * normal_loops.BLOCK)
    [whitener] = _cholesky_factors(overall_covariance[None]).whiteners
    # The chance that each draw belongs to each component is kept as components x draws.
    memberships = _first_memberships(whitener @ by_parameter, weights, components, rng)
    for step in range(_EM_STEPS + 1):
        # The M step fits each component to its members.
        is_kept = memberships @ weights > _LEAST_COMPONENT_SHARE
        member_weights = memberships[is_kept] * weights
        components = len(member_weights)
        shares = np.empty(components)
        means = np.empty((components, size))
        scatters = np.empty((components, size, size))
        normal_loops.moments(count, size, components, centred, member_weights, shares, means, scatters)
        pooled_covariance = scatters.sum(axis=0) + 1e-6 * overall_covariance
        covariances = (scatters + borrowed_weight * pooled_covariance) / (shares + borrowed_weight)[:, None, None]
        if step < _EM_STEPS:
            # The E step shares the draws out among the components again.
            _, whiteners, determinants = _cholesky_factors(covariances)
            heights = shares * determinants
            memberships = member_weights  # That array has served, and is written over.
            normal_loops.memberships(
                count, size, components, by_parameter, means, whiteners, heights, work, memberships
            )
    return FittedComponents(shares, means + overall_mean, covariances)


def _first_memberships(whitened: Floats, weights: Floats, components: int, rng: np.random.Generator) -> Floats:
    """Choose a draw for each component, far from the others (k-means++), and let every draw join the nearest of them.

    `whitened` is parameters x draws. The result is components x draws, with one 1 in each column and 0 elsewhere.
    """
    squared_distances = np.empty((components, len(weights)))
    chances = weights
    for k in range(components):
        chosen = whitened[:, systematic_resample(chances, 1, rng)]
        squared_distances[k] = ((whitened - chosen) ** 2).sum(axis=0)
        chances = weights * squared_distances[: k + 1].min(axis=0)
    nearest = squared_distances.argmin(axis=0)
    return (nearest == np.arange(components)[:, None]).astype(float)
