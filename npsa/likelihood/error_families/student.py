"""Residual error with heavy tails, as Student's t."""

import math

import numpy as np
from scipy.special import stdtr, stdtrit

from npsa.likelihood.error_families.general import GeneralError
from npsa.likelihood.error_families.general_loops import STUDENT
from pkmodels.arrays import Floats


class StudentError(GeneralError):
    """A measurement is its prediction plus `sd` times Student's t. So `sd` is a scale, and the true SD is larger."""

    has_heavy_tails = True

    def __init__(self, degrees_of_freedom: int) -> None:
        self.degrees_of_freedom = degrees_of_freedom
        half = degrees_of_freedom / 2
        self._log_peak = math.lgamma(half + 0.5) - math.lgamma(half) - 0.5 * math.log(math.pi * degrees_of_freedom)
        peak = math.exp(self._log_peak)
        super().__init__(shape=STUDENT, degrees_of_freedom=degrees_of_freedom, peak=peak, log_peak=self._log_peak)

    def log_density(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        t = (values - predictions) / sd
        degrees = self.degrees_of_freedom
        return self._log_peak - 0.5 * (degrees + 1) * np.log(1 + t * t / degrees) - np.log(sd)

    def cdf(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return stdtr(self.degrees_of_freedom, (values - predictions) / sd)

    def log_tail(self, limits: Floats, censoring: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        t = censoring * (limits - predictions) / sd
        degrees = self.degrees_of_freedom
        with np.errstate(all="ignore"):
            # Far out the tail is a power of t, to the last digit, and the distribution function may underflow.
            far_out = self._log_peak + 0.5 * (degrees - 1) * math.log(degrees) - degrees * np.log(-t)
            return np.where(t < -1e8, far_out, np.log(stdtr(degrees, t)))

    def tail_quantile(self, log_chances: Floats, censoring: Floats, predictions: Floats, sd: Floats) -> Floats:
        # Some versions of SciPy give the wrong sign, or NaN, for a chance of 0.
        chances = np.exp(log_chances)
        t = np.where(chances > 0, stdtrit(self.degrees_of_freedom, chances), -np.inf)
        return predictions + censoring * sd * t

    def draw(self, predictions: Floats, sd: Floats, rng: np.random.Generator) -> Floats:
        return predictions + sd * rng.standard_t(self.degrees_of_freedom, predictions.shape)
