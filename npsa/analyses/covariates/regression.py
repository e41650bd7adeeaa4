"""Fits a mixture of normals whose centre follows covariates, by weighing the subjects' draws again.

This is step 3 of the likelihood in docs/covariates.md, and the observed information that gives the intervals. The
objective is the penalised log-likelihood plus the log of weak priors. The optimiser sees a fit as a vector of unknowns:
its means, its covariance, its components' weights, and last its coefficients in units of their natural sizes.

The penalty is for the Monte Carlo variance of each subject's log-likelihood. A term is the part of a covariate relation
that has one coefficient, and its natural size is the SD of that coefficient's prior. A fit's whitener is the inverse of
its covariance's Cholesky factor. Transformed values are parameters on an unbounded scale, mostly their logarithm.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from npsa.analyses.covariates.design import CovariateDesign
from npsa.analyses.covariates.draws import LikelihoodDraws
from npsa.analyses.covariates.marginal_likelihood import subject_scores
from npsa.analyses.covariates.mixture_fit import MixtureFit, fit_from_unknowns, unknowns_of
from npsa.analyses.covariates.priors import log_prior, prior_curvatures
from npsa.analyses.covariates.relations import CovariateTerm
from pkmodels.arrays import Floats

_DRAWS_AT_ONCE = 20_000  # With no more than these, the arrays stay in the processor's cache.
_GRADIENT_TOLERANCE = 0.03  # A fit ends at this slope, in log-likelihood for each standard error.
_MOST_ITERATIONS = 150
_DIFFERENCE_STEP = 1e-5  # An unknown is moved by this much to find the change in the gradient.


class RegressionObjective(NamedTuple):
    """The objective at one fit, with its derivatives by the unknowns."""

    value: float
    gradient: Floats
    scores: Floats  # subjects x unknowns: each subject's part of the gradient


class CovariateRegression:
    """Fits mixtures and coefficients to one set of draws.

    `design` turns coefficients into shifts of each subject's population. `check_for_stop` is called between pieces of
    work, and raises if the user has stopped it.
    """

    def __init__(self, draws: LikelihoodDraws, design: CovariateDesign, check_for_stop: Callable[[], None]) -> None:
        self.design = design
        self._draws = draws
        self._check_for_stop = check_for_stop

    def objective(self, fit: MixtureFit) -> RegressionObjective:
        """The penalised log-likelihood plus the log prior, which a fit maximises."""
        self._check_for_stop()
        subject_count, _, draw_count = self._draws.transformed.shape
        cholesky: Floats = np.linalg.inv(fit.whitener).astype(float)
        shifts = self.design.shifts(fit.coefficients)

        subjects_at_once = _DRAWS_AT_ONCE // draw_count + 1
        parts = []
        for first in range(0, subject_count, subjects_at_once):
            subjects = slice(first, first + subjects_at_once)
            parts.append(subject_scores(fit, self._draws, self.design, subjects, shifts, cholesky))
        log_likelihood = sum(part.log_likelihood for part in parts)
        scores = np.vstack([part.scores for part in parts])

        prior, prior_gradient = log_prior(fit, cholesky, self.design)
        return RegressionObjective(log_likelihood + prior, scores.sum(axis=0) + prior_gradient, scores)

    def fitted(self, start: MixtureFit, known: Floats | None = None) -> MixtureFit:
        """The maximum that BFGS reaches from `start`, with as many components and the same terms.

        `known` is the information of the start without its last coefficients. With it, BFGS needs far fewer steps.
        """
        start_unknowns = unknowns_of(start, self.design)
        at_start = self.objective(start)
        if known is None:  # The subjects' scores estimate it.
            information = at_start.scores.T @ at_start.scores + np.diag(prior_curvatures(start, self.design))
        else:
            information = self._made_definite(start, self._information(start, at_start.gradient, known))
        # BFGS takes its steps along the rows of `basis`, in which every standard error is about 1.
        basis = np.linalg.inv(np.linalg.cholesky(information))

        def fit_after(step: Floats) -> MixtureFit:
            return fit_from_unknowns(start_unknowns + step @ basis, start, self.design)

        def loss_and_gradient(step: Floats) -> tuple[float, Floats]:
            objective = self.objective(fit_after(step)) if step.any() else at_start
            return -objective.value, -basis @ objective.gradient

        no_step = np.zeros(len(start_unknowns))
        options = {"gtol": _GRADIENT_TOLERANCE, "norm": 2, "maxiter": _MOST_ITERATIONS}
        with np.errstate(all="ignore"):  # A line search may try a step that overflows, and then takes a shorter one.
            best = minimize(loss_and_gradient, no_step, jac=True, method="BFGS", options=options)
        return replace(fit_after(best.x), objective=-float(best.fun))

    def score_statistics(self, fit: MixtureFit, terms: Sequence[CovariateTerm]) -> dict[CovariateTerm, float]:
        """Roughly what each of these terms would gain if it alone were added to a fit. It needs no further fit."""
        with_terms = replace(fit, coefficients={**fit.coefficients, **dict.fromkeys(terms, 0.0)})
        scores = self.objective(with_terms).scores
        of_terms = scores[:, -len(terms) :]
        # What the means and the fit's own coefficients can take up is no information about a new term.
        first_coefficient = scores.shape[1] - len(with_terms.coefficients)
        of_fit = np.hstack([scores[:, : fit.means.size], scores[:, first_coefficient : -len(terms)]])
        residuals = of_terms - of_fit @ np.linalg.lstsq(of_fit, of_terms, rcond=None)[0]
        statistics = of_terms.sum(axis=0) ** 2 / ((residuals**2).sum(axis=0) + 1)  # The 1 is the prior's information.
        return dict(zip(terms, statistics.tolist(), strict=True))

    def information(self, fit: MixtureFit, known: Floats | None = None) -> Floats:
        """Minus the objective's Hessian, as unknowns x unknowns, by differences of the gradient.

        `known` is the information of a like fit with fewer coefficients. It stands in for the first rows and columns.
        """
        return self._information(fit, self.objective(fit).gradient, known)

    def _information(self, fit: MixtureFit, gradient: Floats, known: Floats | None) -> Floats:
        unknowns = unknowns_of(fit, self.design)
        information = np.empty((len(unknowns), len(unknowns)))
        known_count = 0
        if known is not None:
            known_count = len(known)
            information[:known_count, :known_count] = known
        for index in range(known_count, len(unknowns)):
            moved = unknowns.copy()
            moved[index] += _DIFFERENCE_STEP
            moved_gradient = self.objective(fit_from_unknowns(moved, fit, self.design)).gradient
            curvatures = (gradient - moved_gradient) / _DIFFERENCE_STEP
            information[index] = curvatures
            information[:, index] = curvatures
        return information

    def standard_errors(self, fit: MixtureFit, information: Floats) -> dict[CovariateTerm, float]:
        """The standard error of each of the fit's coefficients, from the inverse of its `information`."""
        of_unknowns = np.sqrt(np.diag(np.linalg.inv(self._made_definite(fit, information))))
        of_coefficients = of_unknowns[len(of_unknowns) - len(fit.coefficients) :]
        errors = {}
        for term, error in zip(fit.coefficients, of_coefficients, strict=True):
            errors[term] = error * self.design.natural_size(term)
        return errors

    def _made_definite(self, fit: MixtureFit, information: Floats) -> Floats:
        """The information, with the priors' curvature in any direction in which noise has left it less than that."""
        prior_sds = prior_curvatures(fit, self.design) ** -0.5
        units = np.outer(prior_sds, prior_sds)
        # In units of the priors' SDs, their own curvature is 1 in every direction.
        curvatures, directions = np.linalg.eigh(information * units)
        return (directions * np.maximum(np.abs(curvatures), 1)) @ directions.T / units

    def unshifted_posterior_means(self, fit: MixtureFit) -> Floats:
        """Each subject's posterior mean, in transformed values, less its covariates' shift: subjects x parameters."""
        shifts = self.design.shifts(fit.coefficients)
        unshifted = (self._draws.transformed - shifts[:, :, None]).transpose(0, 2, 1)  # subjects x draws x parameters
        densities = fit.normals.density(unshifted.reshape(-1, fit.parameter_count))
        weights = self._draws.weights * densities.reshape(len(unshifted), -1)  # subjects x draws
        total_weights = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return np.einsum("sd,sdp->sp", weights, unshifted) / total_weights
