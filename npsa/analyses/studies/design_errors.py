"""How well a sampling design lets a patient be estimated, found by trying it on simulated patients.

A design is a tuple with the indices of some candidate times. One set of draws from the population serves twice. Some
draws play the patients, whose levels are measured with residual error. Others are the prior: weighted by the likelihood
of a patient's measurements, they are that patient's posterior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from npsa.analyses.studies.design_search import DesignLoss, TimeNumbers
from npsa.likelihood.error_families.family import ErrorFamily
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError
from pkmodels.solvers.halt import CURRENT

DRAWS = 24_000
"""How many draws from the population a `DesignErrors` needs."""

_SEARCH_PATIENTS = 500  # The last draws are the patients on whom designs are compared.
_SEARCH_PRIOR = 2500  # The first draws are their prior.
_REPORT_PATIENTS = 3000  # So many draws before the search's patients are the patients of the reported errors.
_PATIENTS_AT_ONCE = 100  # This bounds the memory that the reported errors take.
_SHARE_EXPECTED = 0.75  # The weight of the posterior's own variance in the search, against that of the real error.
_LEAST_SD = 1e-12  # The least share that one SD may be of another, so that no square overflows.
_LEAST_LOG_WEIGHT = -60  # A draw's log weight is kept within this of the largest, to stay within single precision.
_POOLED_WITHIN = 0.04  # Levels that are within this share of an SD of each other may share one likelihood.


class _PosteriorMoments(NamedTuple):
    """The posterior means and variances, with a row for each patient and a column for each quantity."""

    means: Floats
    variances: Floats


class DesignErrors:
    """The errors of patients' posterior means, under any design.

    Parameters
    ----------
    levels
        The true levels, with a row for each candidate time and a column for each draw.
    quantities
        What is estimated, with a row for each draw. The first column is the log AUC, and the rest are parameters.
    family
        The distribution of the residual error.
    sd_at
        The function from levels to the SDs of their residual errors.
    sd_from
        Whether a patient is estimated with the SD of the "observation" or of the "prediction", as in `forecast` and
        `dose`. The simulated error always has the SD of the true level.
    """

    def __init__(
        self,
        *,
        levels: Floats,
        quantities: Floats,
        family: ErrorFamily,
        sd_at: Callable[[Floats], Floats],
        sd_from: str,
        rng: np.random.Generator,
    ) -> None:
        sds = sd_at(levels)
        if not (sds > 0).all():
            raise InputError("the assay's SD is 0 or less at some of the levels. Raise its C0.")
        # Each measurement is its true level with a random residual error.
        measurements = family.draw(levels, sds, rng)
        measurement_sds = sd_at(measurements)

        self._family = family
        self._sd_from = sd_from
        self._levels = _single_precision(levels)
        self._level_sds = _single_precision(np.maximum(sds, _LEAST_SD * sds.max()))
        self._measurements = _single_precision(measurements)
        # Residual error can take a level so far below 0 that its SD is not positive. No laboratory would report that.
        has_usable_sd = measurement_sds > self._level_sds * _LEAST_SD
        self._measurement_sds = _single_precision(np.where(has_usable_sd, measurement_sds, self._level_sds))
        self._quantities = _single_precision(quantities - quantities.mean(axis=0))
        self._prior_variances = self._quantities.var(axis=0)

    def search_loss(self, aim: str, time_count: int) -> DesignLoss:
        """A function that quickly estimates the `criterion` of any design among the first `time_count` times.

        It uses few draws. A posterior's variance is then too small, and the real error of its mean too large, so it
        takes a weighted mean of the two.
        """
        patients = slice(-_SEARCH_PATIENTS, None)
        prior = slice(_SEARCH_PRIOR)
        log_likelihoods = {}
        for sd_from in {"prediction", self._sd_from}:
            by_time = [self._log_likelihoods(time, patients, prior, sd_from) for time in range(time_count)]
            log_likelihoods[sd_from] = by_time

        def posterior(design: TimeNumbers, sd_from: str) -> _PosteriorMoments:
            first, *others = [log_likelihoods[sd_from][time] for time in design]
            return self._posterior_moments(sum(others, start=first), prior)

        def loss(design: TimeNumbers) -> float:
            # Only the posterior with the SD of the prediction is the true one. Another's mean is off by its bias too.
            true_posterior = posterior(design, "prediction")
            if self._sd_from == "prediction":
                estimates = true_posterior.means
            else:
                estimates = posterior(design, self._sd_from).means
            expected = true_posterior.variances + (estimates - true_posterior.means) ** 2
            real = (estimates - self._quantities[patients]) ** 2
            squared_errors = _SHARE_EXPECTED * expected + (1 - _SHARE_EXPECTED) * real
            return self.criterion(squared_errors.mean(axis=0), aim)

        return loss

    def mean_squared_errors(self, design: TimeNumbers) -> Floats:
        """The mean squared error of each quantity, among other patients than the search used.

        Their prior is all the draws that come before them. With no sample, the error is the population's variance.
        """
        if not design:
            return self._prior_variances
        end_of_patients = len(self._quantities) - _SEARCH_PATIENTS
        first_patient = end_of_patients - _REPORT_PATIENTS
        prior = slice(first_patient)
        squared_errors = []
        for first in range(first_patient, end_of_patients, _PATIENTS_AT_ONCE):
            patients = slice(first, first + _PATIENTS_AT_ONCE)
            by_time = [self._log_likelihoods(time, patients, prior, self._sd_from) for time in design]
            estimates = self._posterior_moments(np.sum(by_time, axis=0), prior).means
            squared_errors.append((estimates - self._quantities[patients]) ** 2)
        return np.vstack(squared_errors).mean(axis=0)

    def criterion(self, mean_squared_errors: Floats, aim: str) -> float:
        """The root mean square error that the aim makes least, given the mean squared error of each quantity.

        For the aim "parameters" it is that of the parameters, each as a share of its between-subject SD. Otherwise it
        is that of the log AUC, which is the same for the AUC and for the AUC per 24 hours.
        """
        if aim == "parameters":
            return float(np.sqrt(np.mean(mean_squared_errors[1:] / self._prior_variances[1:])))
        return float(np.sqrt(mean_squared_errors[0]))

    def _log_likelihoods(self, time: int, patients: slice, prior: slice, sd_from: str) -> Floats:
        """The log-likelihood of one time's measurement, with a row per patient and a column per prior draw.

        `time` is an index among the candidate times, and the slices pick draws. Terms that are the same along a row may
        be left out.
        """
        sds = self._level_sds[time, prior]
        if sd_from == "observation":
            sds = self._measurement_sds[time, patients, None]
        measurements = self._measurements[time, patients, None]
        levels = self._levels[time, prior]
        if not self._family.has_heavy_tails:
            return self._family.log_weights(measurements, levels, sds, sd_from)

        # Heavy tails take many times as long, so they are found once for each pool of nearly equal levels.
        pools = _pools_of(levels, sds)
        sizes = np.bincount(pools)
        pooled_levels = _single_precision(np.bincount(pools, levels) / sizes)
        pooled_sds = _single_precision(np.bincount(pools, sds) / sizes)
        by_pool = self._family.log_weights(measurements, pooled_levels, pooled_sds, sd_from)
        return np.take(_single_precision(by_pool), pools, axis=1)

    def _posterior_moments(self, log_likelihoods: Floats, prior: slice) -> _PosteriorMoments:
        """Weigh the prior's draws by `log_likelihoods`, which has a row for each patient and a column for each draw."""
        CURRENT.get().check()  # This raises if the work has been asked to stop.
        largest = log_likelihoods.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(log_likelihoods - largest, _LEAST_LOG_WEIGHT))

        # One product gives each patient's total weight, and the weighted sums of the quantities and of their squares.
        quantities = self._quantities[prior]
        ones = np.ones((len(quantities), 1), np.float32)
        sums = weights @ np.hstack([ones, quantities, quantities**2])
        total_weights = sums[:, :1]
        means, mean_squares = np.split(sums[:, 1:] / total_weights, 2, axis=1)
        return _PosteriorMoments(means, variances=mean_squares - means**2)


def _pools_of(levels: Floats, sds: Floats) -> Integers:
    """The number of each level's pool, from 0. A pool's levels are too close for any measurement to tell them apart."""
    order = np.argsort(levels)
    steps_in_sds = np.diff(levels[order], prepend=levels.min()) / sds[order]
    positions = np.empty(len(levels))
    positions[order] = np.cumsum(steps_in_sds, dtype=float)
    _, pools = np.unique(np.floor(positions / _POOLED_WITHIN), return_inverse=True)
    return pools


def _single_precision(values: Floats) -> Any:
    """The values as 32-bit floats, which are enough here, and twice as fast."""
    return values.astype(np.float32)
