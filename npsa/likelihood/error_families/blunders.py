"""Residual error in which a share of the measurements are blunders, such as samples that were drawn from the line.

For a blunder, asinh(measurement / SD) is normal about asinh(prediction / SD), with the SD `blunder_sd`. For ordinary
levels that is log-normal about the prediction, but it also allows a level of 0 or below.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.error_families.general import GeneralError
from npsa.likelihood.error_families.normal import HALF_LOG_2PI
from pkmodels.arrays import Floats

# A quantile of the mixture is found by halving its bracket this often, which leaves only rounding error.
_HALVINGS = 56


class Blunder(ErrorFamily):
    """The distribution of a measurement that is a blunder. It is only ever a part of `ErrorWithBlunders`."""

    def __init__(self, blunder_sd: float) -> None:
        self.blunder_sd = blunder_sd

    def log_density(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        z = self.weighted_residuals(values, predictions, sd)
        log_widths = 0.5 * np.log(np.square(values) + np.square(sd))
        return -0.5 * z * z - log_widths - (HALF_LOG_2PI + math.log(self.blunder_sd))

    def cdf(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return ndtr(self.weighted_residuals(values, predictions, sd))

    def log_tail(self, limits: Floats, censoring: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return log_ndtr(censoring * self.weighted_residuals(limits, predictions, sd))

    def quantile(self, share: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return self.measurements(ndtri(share), predictions, sd)

    def draw(self, predictions: Floats, sd: Floats, rng: np.random.Generator) -> Floats:
        return self.measurements(rng.normal(size=predictions.shape), predictions, sd)

    def weighted_residuals(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return (np.arcsinh(values / sd) - np.arcsinh(predictions / sd)) / self.blunder_sd

    def measurements(self, z: Floats, predictions: Floats, sd: Floats) -> Floats:
        """The blunders that these standard normal numbers stand for.

        This is SD sinh(asinh(prediction / SD) + blunder_sd z), in a form that also serves an SD of 0.
        """
        shifts = self.blunder_sd * z
        return predictions * np.cosh(shifts) + np.hypot(predictions, sd) * np.sinh(shifts)


def blunder_log_terms(values: Floats, censoring: Floats, predictions: Floats, sd: Floats, blunder_sd: float) -> Floats:
    """The log-likelihood of each sample, given that it is a blunder. The rest is as in `ErrorFamily.log_terms`."""
    return Blunder(blunder_sd).log_terms(values, censoring, predictions, sd)


class ErrorWithBlunders(GeneralError):
    """A measurement is a blunder with the chance `blunder_share`, and otherwise follows the family `sound`."""

    has_heavy_tails = True

    def __init__(self, sound: ErrorFamily, blunder_share: float, blunder_sd: float) -> None:
        self.blunder_share = blunder_share
        self.blunder_sd = blunder_sd
        self._sound = sound
        self._blunder = Blunder(blunder_sd)
        self._log_sound_share = math.log1p(-blunder_share)
        self._log_blunder_share = math.log(blunder_share)
        constants = dict(sound.constants) if isinstance(sound, GeneralError) else {}
        constants["blunder_share"] = blunder_share
        constants["log_sound_share"] = self._log_sound_share
        constants["log_blunder_share"] = self._log_blunder_share
        super().__init__(blunder_sd=blunder_sd, **constants)

    @property
    def without_blunders(self) -> ErrorFamily:
        return self._sound

    def _mixed(self, if_sound: Floats, if_blunder: Floats) -> Floats:
        """The logarithm of the mixture of two chances, from theirs. NumPy's `logaddexp` takes several times as long."""
        sound = if_sound + self._log_sound_share
        blunder = if_blunder + self._log_blunder_share
        with np.errstate(invalid="ignore"):
            # The floor keeps the exponential from underflow, which is slow, and replaces the NaN of two -inf.
            differences = np.fmax(-np.abs(sound - blunder), -50)
        return np.maximum(sound, blunder) + np.log(1 + np.exp(differences))

    def log_density(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        if_sound = self._sound.log_density(values, predictions, sd)
        return self._mixed(if_sound, self._blunder.log_density(values, predictions, sd))

    def cdf(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        if_sound = self._sound.cdf(values, predictions, sd)
        return if_sound + self.blunder_share * (self._blunder.cdf(values, predictions, sd) - if_sound)

    def log_tail(self, limits: Floats, censoring: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        if_sound = self._sound.log_tail(limits, censoring, predictions, sd)
        return np.minimum(self._mixed(if_sound, self._blunder.log_tail(limits, censoring, predictions, sd)), 0)

    def quantile_bounds(self, share: float, predictions: Floats, sd: Floats) -> tuple[Floats, Floats]:
        if_sound = self._sound.quantile(share, predictions, sd)
        if_blunder = self._blunder.quantile(share, predictions, sd)
        return np.minimum(if_sound, if_blunder), np.maximum(if_sound, if_blunder)

    def tail_quantile(self, log_chances: Floats, censoring: Floats, predictions: Floats, sd: Floats) -> Floats:
        """It lies between the quantiles of the two parts, and is found by bisection on the scale of the blunders."""
        z = censoring * ndtri_exp(log_chances)
        if isinstance(self._sound, GeneralError):
            if_sound = self._sound.tail_quantile(log_chances, censoring, predictions, sd)
        else:
            if_sound = predictions + sd * z
        with np.errstate(all="ignore"):
            z_if_sound = self._blunder.weighted_residuals(if_sound, predictions, sd)
            low = np.minimum(z, z_if_sound)
            high = np.maximum(z, z_if_sound)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                limits = self._blunder.measurements(middle, predictions, sd)
                is_too_high = censoring * (self.log_tail(limits, censoring, predictions, sd) - log_chances) > 0
                high = np.where(is_too_high, middle, high)
                low = np.where(is_too_high, low, middle)
        # An SD of 0, or a chance of 0, leaves no bracket.
        return np.where(np.isnan(limits), np.where(np.isinf(z), z, if_sound), limits)

    def draw(self, predictions: Floats, sd: Floats, rng: np.random.Generator) -> Floats:
        if_sound = self._sound.draw(predictions, sd, rng)
        is_blunder = rng.random(predictions.shape) < self.blunder_share
        return np.where(is_blunder, self._blunder.draw(predictions, sd, rng), if_sound)
