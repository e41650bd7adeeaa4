"""The log-likelihood of a mixture of normals whose centre follows covariates, and each subject's gradient of it.

This is the core of step 3 of the likelihood in docs/covariates.md. A subject's likelihood is the weighted mean of its
population's density at its draws, so it needs no solve. A narrow population could gain by passing through a few lucky
draws, so the Monte Carlo variance of each log-likelihood is taken off as a penalty.

The whitener is the inverse of the Cholesky factor of the components' common covariance. It maps transformed values to
whitened ones, in which each component is a standard normal about its centre. The shapes of arrays are given with S for
subjects, K for components, P for parameters and D for draws.

Transformed values are parameters on an unbounded scale, which is mostly their logarithm. A term is the part of a
covariate relation that has one coefficient. Its natural size is the SD of that coefficient's prior.
"""

from typing import NamedTuple

import numpy as np

from npsa.analyses.covariates.design import CovariateDesign
from npsa.analyses.covariates.draws import LikelihoodDraws
from npsa.analyses.covariates.mixture_fit import TAIL_SHARES, MixtureFit, by_whitener_unknowns
from npsa.populations.normals import WIDTHS
from pkmodels.arrays import Floats

_PENALTY = 2.0  # So many times the Monte Carlo variance is taken off.
_MOST_SQUARED_DISTANCE = 1200  # A draw that is further from a centre counts as this far, so that nothing underflows.


class SubjectScores(NamedTuple):
    """Some subjects' penalised log-likelihood, up to a constant, and each one's gradient of it.

    The gradient is by these unknowns, in this order: the components' means; the logarithms of the whitener's diagonal,
    and its entries below the diagonal; the log odds of each further component's weight against the first's; and the
    coefficients, each in units of its natural size.
    """

    log_likelihood: float
    scores: Floats  # S x unknowns


class _ComponentDensities(NamedTuple):
    """Each component's density at each draw, up to a constant, and how steeply it falls there. Both are S x K x D.

    The gradient of a density by its whitened centre is its `pull` times the draw's whitened distance from that centre.
    """

    densities: Floats
    pulls: Floats


def subject_scores(
    fit: MixtureFit, draws: LikelihoodDraws, design: CovariateDesign, subjects: slice, shifts: Floats, cholesky: Floats
) -> SubjectScores:
    """The log-likelihood and the scores of a slice of the study's subjects.

    `shifts` is how far the fit's coefficients move each subject of the whole study, as subjects x P. `cholesky` is the
    inverse of the fit's whitener. Both are passed in because all slices share them.
    """
    whitened = fit.whitener @ draws.transformed[subjects]  # S x P x D
    centres = (fit.means + shifts[subjects, None]) @ fit.whitener.T  # S x K x P
    subject_count = len(whitened)
    densities, pulls = _component_densities(whitened, centres)
    # A draw's weight is its likelihood over the density that it was drawn from, and changes with the coefficients of
    # time-varying covariates. `slopes` has the log weights' derivatives by those. Each subject's weights have had a
    # factor taken out, and `log_factor` is the sum of the logarithms of those factors.
    adjusted = draws.weights_at(fit.coefficients, subjects)

    mixture_densities = fit.weights @ densities  # S x D
    likelihoods = np.einsum("sd,sd->s", mixture_densities, adjusted.weights)[:, None] + 1e-300  # S x 1
    posteriors = mixture_densities * adjusted.weights / likelihoods  # S x D
    monte_carlo_variances = np.einsum("sd,sd->s", posteriors, posteriors)[:, None]  # S x 1
    penalised = (np.log(likelihoods) - _PENALTY * monte_carlo_variances).sum()
    # The densities lack the whitener's determinant, and the weights a factor for each subject.
    log_determinant = np.log(np.diag(fit.whitener)).sum()
    log_likelihood = penalised + adjusted.log_factor + subject_count * log_determinant

    # Every derivative goes through this one: that of a subject's penalised log-likelihood by the mixture's density at
    # each of its draws. It is S x D.
    by_density = adjusted.weights / likelihoods * (1 - 2 * _PENALTY * (posteriors - monte_carlo_variances))

    memberships = (densities @ by_density[:, :, None])[:, :, 0] * fit.weights  # S x K
    by_log_odds = (memberships - fit.weights)[:, 1:]

    pulls *= by_density[:, None] * fit.weights[:, None]
    by_centres, scatter = _moments_about_centres(whitened, centres, pulls)
    by_means = by_centres @ fit.whitener  # S x K x P
    by_whitener_entries = (np.eye(fit.parameter_count) - scatter) @ cholesky.T  # S x P x P
    # This keeps the lower triangle, and turns the derivatives by the diagonal into those by its logarithms.
    by_whitener = by_whitener_unknowns(by_whitener_entries, fit.whitener)

    by_coefficients = np.empty((subject_count, len(fit.coefficients)))
    for number, term in enumerate(fit.coefficients):
        # A coefficient shifts all of a subject's means. If its covariate is time-varying, it also changes the weights.
        by_shift = by_means[:, :, design.parameter_index(term)].sum(axis=1)
        by_coefficient = by_shift * design.shifts_per_coefficient(term)[subjects]
        if term in adjusted.slopes:
            by_coefficient += np.einsum("sd,sd,sd->s", mixture_densities, by_density, adjusted.slopes[term])
        by_coefficients[:, number] = by_coefficient * design.natural_size(term)

    scores = np.hstack([by_means.reshape(subject_count, -1), by_whitener, by_log_odds, by_coefficients])
    return SubjectScores(log_likelihood, scores)


def _component_densities(whitened: Floats, centres: Floats) -> _ComponentDensities:
    """The densities at the `whitened` draws (S x P x D) of components with these `centres` (S x K x P).

    A component is a blend of three normals, whose SDs are the WIDTHS 1, 2 and 4. The wider two are its heavy tails.
    """
    # The square is multiplied out, so that no array of S x K x P x D is needed.
    squared_distances = np.einsum("spd,spd->sd", whitened, whitened)[:, None] - 2 * centres @ whitened
    squared_distances += (centres**2).sum(axis=2, keepdims=True)

    # Each of the three widths is twice the one before, so their densities are powers of one exponential.
    widest = np.exp(np.minimum(squared_distances, _MOST_SQUARED_DISTANCE) / (-2 * WIDTHS[2] ** 2))
    wider = np.square(np.square(widest))
    narrow = np.square(np.square(wider))

    parameter_count = whitened.shape[1]
    heights = np.array([1 - sum(TAIL_SHARES), *TAIL_SHARES]) / WIDTHS**parameter_count
    narrow *= heights[0]
    wider *= heights[1]
    widest *= heights[2]
    return _ComponentDensities(
        densities=narrow + wider + widest,
        pulls=narrow + wider / WIDTHS[1] ** 2 + widest / WIDTHS[2] ** 2,
    )


def _moments_about_centres(whitened: Floats, centres: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The first and second moments of the `whitened` draws (S x P x D) about the `centres` (S x K x P).

    `weights` is S x K x D. The first moment is the weighted sum of the distances from each centre, and is S x K x P.
    The second is that of their outer products, over all components together, and is S x P x P.
    """
    draws_by_row = whitened.transpose(0, 2, 1)  # S x D x P
    first_about_zero = weights @ draws_by_row
    first = first_about_zero - weights.sum(axis=2, keepdims=True) * centres
    second = (whitened * weights.sum(axis=1, keepdims=True)) @ draws_by_row
    second -= first_about_zero.transpose(0, 2, 1) @ centres + centres.transpose(0, 2, 1) @ first
    return first, second
