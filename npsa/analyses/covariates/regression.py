"""Fits a mixture of normals whose centre follows covariates, by weighing the subjects' draws again.

A subject's likelihood is the weighted mean of the population's density at its draws. That is maximised, with weak
priors. A narrow population could gain by passing through a few lucky draws, so the Monte Carlo variance is a penalty.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from npsa.analyses.covariates.relations import Term
from npsa.populations.normals import WIDTHS, Normals
from npsa.populations.scale import Scale
from pkmodels.arrays import Floats

_TAILS = (0.03, 0.001)
_USUAL_SD, _DOUBT_OF_SD = 0.3, 0.6  # a log-normal prior of each SD
_UNCORRELATED = 4.0  # how many subjects the belief in no correlation is worth
_PENALTY = 2.0  # times the Monte Carlo variance
_AT_ONCE = 20_000  # draws, so that the arrays stay in the processor's cache
_LEAST_SLOPE = 0.03  # at which a fit ends, in log-likelihood for each standard error
_STEP = 1e-5


@dataclass(frozen=True)
class Draws:
    """`places` is subjects x parameters x draws. `weights` are the draws' likelihoods over their proposal's density.

    A term that drifts was solved at the coefficient in `solved_at`, or else at 0. `slopes` and `curvatures` are the
    derivatives of each draw's log-likelihood with respect to such coefficients.
    """

    transformed: Floats
    weights: Floats
    solved_at: Mapping[Term, float] = field(default_factory=dict)
    slopes: Mapping[Term, Floats] = field(default_factory=dict)
    curvatures: Mapping[tuple[Term, Term], Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Fit:
    """`whitener` is the inverse of the covariance's Cholesky factor. `value` is the log-likelihood with the priors."""

    weights: Floats
    means: Floats
    whitener: Floats
    coefficients: Mapping[Term, float]
    value: float = -math.inf

    @classmethod
    def like(cls, population: Normals) -> "Fit":
        """One normal with the population's moments."""
        centre = population.weights @ population.means
        return cls(np.ones(1), centre[None], np.linalg.inv(np.linalg.cholesky(overall_covariance(population))), {})

    @property
    def population(self) -> Normals:
        """That of a subject whose covariates have their reference values."""
        covariance = np.linalg.inv(self.whitener.T @ self.whitener)
        return Normals.of(self.weights, self.means, np.repeat(covariance[None], len(self.means), axis=0), _TAILS)


def overall_covariance(population: Normals) -> Floats:
    apart = population.means - population.weights @ population.means
    return np.tensordot(population.weights, population.covariances, 1) + (apart.T * population.weights) @ apart


class Design:
    """How coefficients move each subject's population, on the unbounded scale."""

    def __init__(self, names: Sequence[str], scale: Scale, subjects: int) -> None:
        self.names, self.scale, self.subjects = list(names), scale, subjects
        self._units = np.where(scale.lower < 0, (scale.upper - scale.lower) / (scale.last - scale.first), 1.0)

    def place_of(self, term: Term) -> int:
        return self.names.index(term.relation.parameter.name)

    def regressor(self, term: Term) -> Floats:
        return term.by_subject / self._units[self.place_of(term)]

    def natural_size(self, term: Term) -> float:
        """The coefficient at which one SD of the covariate moves the parameter e-fold. It is the SD of its prior."""
        return self._units[self.place_of(term)] / term.spread

    def shifts(self, coefficients: Mapping[Term, float]) -> Floats:
        shifts = np.zeros((self.subjects, len(self.names)))
        for term, value in coefficients.items():
            shifts[:, self.place_of(term)] += value * self.regressor(term)
        return shifts


class Regression:
    """Fits to one set of draws. `check` is called between pieces of work, and may raise to stop it."""

    def __init__(self, draws: Draws, design: Design, check: Callable[[], None]) -> None:
        self._draws, self._design, self._check = draws, design, check
        self._lower = np.tril_indices(len(design.names), -1)

    def fitted(self, start: Fit) -> Fit:
        """BFGS, in coordinates in which the subjects' scores say that the standard errors are about 1."""
        first = self._packed(start)
        value, slope, scores = self._objective(start)
        basis = np.linalg.inv(np.linalg.cholesky(scores.T @ scores + np.diag(self._ridge(start))))

        def loss(step: Floats) -> tuple[float, Floats]:
            found = self._objective(self._unpacked(first + step @ basis, start)) if step.any() else (value, slope)
            return -found[0], -basis @ found[1]

        options = {"gtol": _LEAST_SLOPE, "norm": 2, "maxiter": 150}
        with np.errstate(all="ignore"):  # a line search may try a step that overflows, and then takes a shorter one
            best = minimize(loss, np.zeros(len(first)), jac=True, method="BFGS", options=options)
        return replace(self._unpacked(first + best.x @ basis, start), value=-float(best.fun))

    def value(self, fit: Fit) -> float:
        return self._objective(fit)[0]

    def information(self, fit: Fit, known: Floats | None = None) -> Floats:
        """Minus the Hessian, with the coefficients last. `known` stands in for its first rows and columns."""
        middle, slope = self._packed(fit), self._objective(fit)[1]
        found, done = np.empty((len(middle), len(middle))), 0 if known is None else len(known)
        for k in range(done, len(middle)):
            moved = self._unpacked(middle + _STEP * (np.arange(len(middle)) == k), fit)
            found[k] = found[:, k] = (slope - self._objective(moved)[1]) / _STEP
        found[:done, :done] = 0 if known is None else known
        return found

    def standard_errors(self, fit: Fit, information: Floats) -> dict[Term, float]:
        """Noise can leave a direction that the data hardly determine with no curvature. The priors' is used there."""
        scale = self._ridge(fit) ** -0.5
        curvatures, directions = np.linalg.eigh(information * np.outer(scale, scale))
        errors = scale * np.sqrt(directions**2 @ (1 / np.maximum(np.abs(curvatures), 1)))
        own = errors[len(errors) - len(fit.coefficients) :]
        return {
            term: error * self._design.natural_size(term) for term, error in zip(fit.coefficients, own, strict=True)
        }

    def residuals(self, fit: Fit) -> Floats:
        """Each subject's posterior mean, less its shift."""
        shifts, population = self._design.shifts(fit.coefficients), fit.population
        places = (self._draws.transformed - shifts[:, :, None]).transpose(0, 2, 1)
        weights = self._draws.weights * population.density(places.reshape(-1, population.size)).reshape(len(places), -1)
        return np.einsum("im,imj->ij", weights, places) / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)

    def _packed(self, fit: Fit) -> Floats:
        sized = [value / self._design.natural_size(term) for term, value in fit.coefficients.items()]
        diagonal, odds = np.diag(fit.whitener), fit.weights[1:] / fit.weights[0]
        return np.concatenate([fit.means.ravel(), np.log(diagonal), fit.whitener[self._lower], np.log(odds), sized])

    def _unpacked(self, values: Floats, like: Fit) -> Fit:
        sizes = np.cumsum([like.means.size, len(like.whitener), len(self._lower[0]), len(like.weights) - 1])
        means, diagonal, lower, odds, sized = np.split(values, sizes)
        whitener = np.diag(np.exp(diagonal.clip(-8, 8)))
        whitener[self._lower] = lower
        pairs = zip(like.coefficients, sized.tolist(), strict=True)
        coefficients = {term: value * self._design.natural_size(term) for term, value in pairs}
        return Fit(softmax(np.append(0, odds.clip(-30, 30))), means.reshape(like.means.shape), whitener, coefficients)

    def _ridge(self, fit: Fit) -> Floats:
        """Roughly the priors' curvature."""
        scale, variances = self._design.scale, np.diag(fit.population.covariances[0])
        parts = [
            np.tile(4 / (scale.high - scale.low) ** 2, len(fit.means)),
            np.full(len(variances), _DOUBT_OF_SD**-2),
            _UNCORRELATED * np.minimum(variances, np.diag(fit.whitener) ** -2.0)[self._lower[1]],
            np.full(len(fit.weights) - 1, 0.3),
            np.ones(len(fit.coefficients)),
        ]
        return np.concatenate(parts)

    def _objective(self, fit: Fit) -> tuple[float, Floats, Floats]:
        """The value, its gradient, and each subject's part of the gradient."""
        self._check()
        count, _, draws = self._draws.transformed.shape
        factor: Floats = np.linalg.inv(fit.whitener).astype(float)
        shifts, size = self._design.shifts(fit.coefficients), _AT_ONCE // draws + 1
        parts = [self._subjects(fit, shifts, factor, slice(first, first + size)) for first in range(0, count, size)]
        scores = np.vstack([own for _, own in parts])
        prior, prior_slope = self._prior(fit, factor)
        return sum(value for value, _ in parts) + prior, scores.sum(axis=0) + prior_slope, scores

    def _subjects(self, fit: Fit, shifts: Floats, factor: Floats, who: slice) -> tuple[float, Floats]:
        """Arrays run over subjects first and draws last, with components or parameters between."""
        whitener, size = fit.whitener, len(factor)
        places = whitener @ self._draws.transformed[who]
        centres = (fit.means + shifts[who, None]) @ whitener.T
        squares = np.einsum("ijm,ijm->im", places, places)[:, None] - 2 * centres @ places
        squares += (centres**2).sum(axis=2, keepdims=True)
        # Each of the three widths is twice the one before, so their densities are powers of one exponential.
        widest = np.exp(np.minimum(squares, 1200) / (-2 * WIDTHS[2] ** 2))
        wider = np.square(np.square(widest))
        heights = np.array([1 - sum(_TAILS), *_TAILS]) / WIDTHS**size
        plain, wider, widest = heights[0] * np.square(np.square(wider)), heights[1] * wider, heights[2] * widest
        densities, pulls = plain + wider + widest, plain + wider / WIDTHS[1] ** 2 + widest / WIDTHS[2] ** 2

        weights, logs, drift_slopes = self._with_drift(fit, who)
        mixed = fit.weights @ densities
        likelihoods = np.einsum("im,im->i", mixed, weights)[:, None] + 1e-300
        posterior = mixed * weights / likelihoods
        variances = np.einsum("im,im->i", posterior, posterior)[:, None]
        # The penalty enters every derivative as this factor on a draw's weight.
        weights = weights / likelihoods * (1 - 2 * _PENALTY * (posterior - variances))
        shares = (densities @ weights[:, :, None])[:, :, 0] * fit.weights
        pulls *= weights[:, None] * fit.weights[:, None]
        moments = pulls @ places.transpose(0, 2, 1)
        apart = moments - pulls.sum(axis=2, keepdims=True) * centres
        scatter = (places * pulls.sum(axis=1, keepdims=True)) @ places.transpose(0, 2, 1)
        scatter -= moments.transpose(0, 2, 1) @ centres + centres.transpose(0, 2, 1) @ apart

        of_means = apart @ whitener
        of_terms = np.empty((len(places), len(fit.coefficients)))
        for k, term in enumerate(fit.coefficients):
            of_terms[:, k] = of_means[:, :, self._design.place_of(term)].sum(axis=1) * self._design.regressor(term)[who]
            if term in drift_slopes:
                of_terms[:, k] += np.einsum("im,im,im->i", mixed, weights, drift_slopes[term])
            of_terms[:, k] *= self._design.natural_size(term)
        of_whitener = self._by_entry((np.eye(size) - scatter) @ factor.T, whitener)
        of_odds = (shares - fit.weights)[:, 1:]
        value = (
            (np.log(likelihoods) - _PENALTY * variances).sum() + logs + len(places) * np.log(np.diag(whitener)).sum()
        )
        return value, np.hstack([of_means.reshape(len(places), -1), of_whitener, of_odds, of_terms])

    def _with_drift(self, fit: Fit, who: slice) -> tuple[Floats, float, dict[Term, Floats]]:
        """The weights at these coefficients, the logarithm of a factor taken out of them, and the slopes there."""
        draws = self._draws
        moving = [term for term in dict.fromkeys([*draws.solved_at, *fit.coefficients]) if term.drifts]
        if not moving:
            return draws.weights[who], 0.0, {}
        steps = {term: fit.coefficients.get(term, 0.0) - draws.solved_at.get(term, 0.0) for term in moving}
        slopes = {term: draws.slopes[term][who].astype(float) for term in moving}
        for first, second in ((a, b) for a in moving for b in moving if (a, b) in draws.curvatures):
            slopes[first] += steps[second] * draws.curvatures[first, second][who].astype(float)
        changes = np.sum([0.5 * steps[term] * (draws.slopes[term][who] + slopes[term]) for term in moving], axis=0)
        logs = changes + np.log(np.maximum(draws.weights[who], 1e-300))
        tops = logs.max(axis=1, keepdims=True)
        return np.exp(np.maximum(logs - tops, -80)), float(tops.sum()), slopes

    def _by_entry(self, of_whitener: Floats, whitener: Floats) -> Floats:
        """Derivatives with respect to the whitener, in the order and on the scale of `_packed`."""
        diagonal = np.diagonal(of_whitener, axis1=-2, axis2=-1) * np.diag(whitener)
        return np.concatenate([diagonal, of_whitener[..., self._lower[0], self._lower[1]]], axis=-1)

    def _prior(self, fit: Fit, factor: Floats) -> tuple[float, Floats]:
        scale, covariance = self._design.scale, factor @ factor.T
        variances, half_range = np.diag(covariance), (scale.high - scale.low) / 2
        off_centre = (fit.means - (scale.low + half_range)) / half_range
        unusual = np.log(np.sqrt(variances) / np.minimum(_USUAL_SD, half_range / 2)) / _DOUBT_OF_SD
        sized = np.array([value / self._design.natural_size(term) for term, value in fit.coefficients.items()])
        log_correlation = -2 * np.log(np.diag(fit.whitener)).sum() - np.log(variances).sum()  # of its determinant
        squares = (off_centre**2).sum() + unusual @ unusual + sized @ sized
        of_covariance = _UNCORRELATED * fit.whitener.T @ fit.whitener
        of_covariance -= np.diag((_UNCORRELATED + unusual / _DOUBT_OF_SD) / variances)
        slopes = [
            -(off_centre / half_range).ravel(),
            self._by_entry(-factor.T @ of_covariance @ covariance, fit.whitener),
            1 - len(fit.weights) * fit.weights[1:],
            -sized,
        ]
        return (_UNCORRELATED * log_correlation - squares) / 2 + np.log(fit.weights).sum(), np.concatenate(slopes)
