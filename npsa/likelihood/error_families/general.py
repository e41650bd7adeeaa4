"""What every family but the plain normal has in common: its compiled functions, and what follows from its tails."""

import math
from abc import abstractmethod

import numpy as np
from scipy.special import ndtri_exp

from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.error_families.general_loops import COMPILED, CONSTANTS, NORMAL, log_likelihood_of_each_row
from pkmodels.arrays import Floats, Integers, Records
from pkmodels.native.jit import Instance

_LEAST_LOG_WEIGHT = -1e4


class GeneralError(ErrorFamily):
    """A family that the functions of general_loops.py serve. `constants` are its fields of their record."""

    compiled = COMPILED

    def __init__(self, **constants: float) -> None:
        self.constants = {"shape": NORMAL, "log_blunder_share": -math.inf} | constants
        self._record = CONSTANTS.new(**self.constants)

    @abstractmethod
    def tail_quantile(self, log_chances: Floats, censoring: Floats, predictions: Floats, sd: Floats) -> Floats:
        """The inverse of `log_tail`: the limit beyond which a measurement has this chance of lying."""

    def quantile(self, share: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        smaller_tail = np.minimum(share, 1 - share)
        side = np.where(np.less(share, 0.5), 1.0, -1.0)
        with np.errstate(divide="ignore"):
            return self.tail_quantile(np.log(smaller_tail), side, predictions, sd)

    def draw_censored(
        self, limits: Floats, censoring: Floats, predictions: Floats, sd: Floats, rng: np.random.Generator
    ) -> Floats:
        """The logarithm of the tail stays accurate where a limit lies far from its prediction."""
        log_tails = self.log_tail(limits, censoring, predictions, sd)
        drawn = self.tail_quantile(log_tails - rng.exponential(size=len(limits)), censoring, predictions, sd)
        return np.where(np.isfinite(log_tails) & np.isfinite(drawn), drawn, limits)

    def weighted_residuals(self, values: Floats, predictions: Floats, sd: Floats) -> Floats:
        """The normal score of each measurement. Every one of these families has its median at the prediction."""
        side = np.where(values < predictions, 1.0, -1.0)
        return side * ndtri_exp(self.log_tail(values, side, predictions, sd))

    def log_weights(self, values: Floats, predictions: Floats, sd: Floats, sd_from: str) -> Floats:
        """With a floor, so that a measurement that no prediction can explain favours none of them."""
        return np.maximum(self.log_density(values, predictions, sd), _LEAST_LOG_WEIGHT)

    def log_likelihoods(self, samples: Records, predictions: Floats, row: Floats) -> Floats:
        values = np.empty(len(predictions))
        predictions = np.ascontiguousarray(predictions)
        log_likelihood_of_each_row(self._record.address, samples, len(samples), len(values), predictions, row, values)
        return values

    def new_memory(self, samples: Records, first_samples: Integers, scales: int, stride: int) -> Instance:
        return CONSTANTS.new(slopes=np.zeros(2 * stride), **self.constants)
