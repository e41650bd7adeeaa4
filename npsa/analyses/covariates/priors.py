"""The weak priors of the covariate search's population, in step 3 of the likelihood in docs/covariates.md.

The population is a mixture of normals of the parameters' transformed values, with one covariance. Its whitener is the
inverse of that covariance's Cholesky factor. Transformed values are on an unbounded scale, which is mostly the
logarithm. The priors are:

- for each mean, a normal about the middle of the part of the range where a population is expected, from `scale.low`
  to `scale.high`, with half of that width as its SD;
- for each between-subject SD, a log-normal;
- for the correlations, a power of their matrix's determinant, which is largest when there are none;
- for the components' weights, their product, which keeps each away from 0;
- for each coefficient, a normal about 0 whose SD is the coefficient's natural size: the value at which one SD of the
  regressor moves the transformed value by 1.

Vectors here follow a fit's unknowns: the means, the whitener's log diagonal and its entries below the diagonal, the
log odds of the weights, and the coefficients in their natural sizes.
"""

import numpy as np

from npsa.analyses.covariates.design import CovariateDesign
from npsa.analyses.covariates.mixture_fit import MixtureFit, below_diagonal, by_whitener_unknowns
from pkmodels.arrays import Floats

_USUAL_SD = 0.3  # This is the median of the prior of a between-subject SD, unless the range is too narrow for it.
_SD_OF_LOG_SD = 0.6  # This is the SD of that prior, on the log scale.
_UNCORRELATED_SUBJECTS = 4.0  # The belief in no correlation is worth so many subjects.
_CURVATURE_OF_LOG_ODDS = 0.3  # This is roughly that of the weights' prior.


def log_prior(fit: MixtureFit, cholesky: Floats, design: CovariateDesign) -> tuple[float, Floats]:
    """The log prior of a fit, up to a constant, and its gradient. `cholesky` is the inverse of the fit's whitener."""
    scale = design.scale
    covariance = cholesky @ cholesky.T
    variances = np.diag(covariance)
    half_ranges = (scale.high - scale.low) / 2
    usual_sds = np.minimum(_USUAL_SD, half_ranges / 2)

    # Each z is the distance from the centre of a prior, in that prior's SDs.
    z_of_means = (fit.means - (scale.low + half_ranges)) / half_ranges  # components x parameters
    z_of_sds = np.log(np.sqrt(variances) / usual_sds) / _SD_OF_LOG_SD
    z_of_coefficients = design.in_natural_sizes(fit.coefficients)
    sum_of_squares = (z_of_means**2).sum() + z_of_sds @ z_of_sds + z_of_coefficients @ z_of_coefficients
    log_det_of_correlations = -2 * np.log(np.diag(fit.whitener)).sum() - np.log(variances).sum()
    value = (_UNCORRELATED_SUBJECTS * log_det_of_correlations - sum_of_squares) / 2 + np.log(fit.weights).sum()

    # This is twice the derivative by each entry of the covariance, from which the chain rule leads to the whitener.
    by_covariance = _UNCORRELATED_SUBJECTS * fit.whitener.T @ fit.whitener
    by_covariance -= np.diag((_UNCORRELATED_SUBJECTS + z_of_sds / _SD_OF_LOG_SD) / variances)
    by_whitener = by_whitener_unknowns(-cholesky.T @ by_covariance @ covariance, fit.whitener)
    by_means = -(z_of_means / half_ranges).ravel()
    by_log_odds = 1 - fit.component_count * fit.weights[1:]
    by_coefficients = -z_of_coefficients
    return value, np.concatenate([by_means, by_whitener, by_log_odds, by_coefficients])


def prior_curvatures(fit: MixtureFit, design: CovariateDesign) -> Floats:
    """Roughly the curvature of the log prior in each of a fit's unknowns, with a positive sign."""
    scale = design.scale
    # The whitener's diagonal gives each parameter's variance when those before it are known.
    conditional_variances = np.minimum(np.diag(fit.covariance), np.diag(fit.whitener) ** -2.0)
    _, columns = below_diagonal(fit.parameter_count)

    of_means = np.tile(4 / (scale.high - scale.low) ** 2, fit.component_count)
    of_log_diagonal = np.full(fit.parameter_count, _SD_OF_LOG_SD**-2)
    of_off_diagonal = _UNCORRELATED_SUBJECTS * conditional_variances[columns]
    of_log_odds = np.full(fit.component_count - 1, _CURVATURE_OF_LOG_ODDS)
    of_coefficients = np.ones(len(fit.coefficients))
    return np.concatenate([of_means, of_log_diagonal, of_off_diagonal, of_log_odds, of_coefficients])
