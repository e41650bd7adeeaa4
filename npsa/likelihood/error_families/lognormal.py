"""Log-normal residual error, which NONMEM's users fit by taking the logarithm of both sides."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from npsa.likelihood.error_families.general import GeneralError
from npsa.likelihood.error_families.general_loops import LOGNORMAL
from npsa.likelihood.error_families.normal import HALF_LOG_2PI
from pkmodels.arrays import Floats


class LognormalError(GeneralError):
    """A measurement is its prediction times exp(s z), where z is standard normal and s is SD / prediction.

    Near a prediction of 0, an SD with an additive part would make s grow without limit. So where the prediction is
    below its SD, s stays at 1 and the distribution is shifted: a measurement is prediction + SD (exp(z) - 1).
    """

    def __init__(self) -> None:
        super().__init__(shape=LOGNORMAL)

    def log_density(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        log_ratios, log_sds = _on_the_log_scale(values, predictions, sd)
        z = log_ratios / log_sds
        with np.errstate(invalid="ignore"):
            densities = -0.5 * z * z - log_ratios - np.log(sd) - HALF_LOG_2PI
        return np.where(log_ratios == -np.inf, -np.inf, densities)

    def cdf(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return ndtr(self.weighted_residuals(values, predictions, sd))

    def log_tail(self, limits: Floats, censoring: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return log_ndtr(censoring * self.weighted_residuals(limits, predictions, sd))

    def tail_quantile(self, log_chances: Floats, censoring: Floats, predictions: Floats, sd: Floats) -> Floats:
        return _measurements(censoring * ndtri_exp(log_chances), predictions, sd)

    def draw(self, predictions: Floats, sd: Floats, rng: np.random.Generator) -> Floats:
        return _measurements(rng.normal(size=predictions.shape), predictions, sd)

    def weighted_residuals(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        log_ratios, log_sds = _on_the_log_scale(values, predictions, sd)
        return log_ratios / log_sds


def _on_the_log_scale(values: Floats | float, predictions: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Each measurement's s z, which is -inf if it is too low to be possible, and its s."""
    medians = np.maximum(predictions, sd)
    shifts = predictions - medians
    with np.errstate(divide="ignore"):
        return np.log(np.maximum((values - shifts) / medians, 0)), sd / medians


def _measurements(z: Floats, predictions: Floats, sd: Floats) -> Floats:
    """The measurements that these standard normal numbers stand for. With an SD of 0, they are the predictions."""
    medians = np.maximum(predictions, sd)
    shifts = predictions - medians
    log_sds = sd / np.where(medians > 0, medians, 1)
    return shifts + medians * np.exp(log_sds * z)
