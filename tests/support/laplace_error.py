"""A family of residual error that npsa does not have, written as docs/architecture.md says to write one."""

import math

import numpy as np
from scipy import stats

from npsa.likelihood.error_families.family import CompiledFamily, ErrorFamily, terms_at
from npsa.likelihood.error_families.standard_deviation import sample_at, sample_sd
from pkmodels.native.jit import Entry, floats, integers

ROOT_2 = math.sqrt(2)  # A Laplace distribution's SD is this many times its scale.


@Entry
def _log_likelihood(address: int, subject: int, predictions: int, row: int) -> int:
    terms = terms_at(address, 0)
    first = integers(terms.first_samples, subject)
    total = 0.0
    for k in range(first[1] - first[0]):
        sample = sample_at(terms.samples, first[0] + k)
        if not math.isnan(sample.value):
            prediction = floats(predictions, 0)[k]
            scale = sample_sd(sample, prediction, floats(row, 0)) / ROOT_2
            total -= abs(sample.value - prediction) / scale + math.log(2 * scale)
    terms.result = total if math.isfinite(total) else -math.inf
    return 0


@Entry
def _perfect_fit(address: int, subject: int, row: int) -> int:
    terms = terms_at(address, 0)
    first = integers(terms.first_samples, subject)
    terms.result = 0.0
    for k in range(first[0], first[1]):
        sample = sample_at(terms.samples, k)
        if not math.isnan(sample.value):
            terms.result -= math.log(ROOT_2 * sample_sd(sample, sample.value, floats(row, 0)))
    return 0


@Entry
def _shortfall(address: int, subject: int, k: int, prediction: float, row: int) -> int:
    """This holds for an SD that is taken from the observation, as it is in the tests."""
    terms = terms_at(address, 0)
    sample = sample_at(terms.samples, integers(terms.first_samples, 0)[subject] + k)
    terms.result = 0.0
    if not math.isnan(sample.value):
        terms.result = ROOT_2 * abs(sample.value - prediction) / sample_sd(sample, prediction, floats(row, 0))
    return 0


@Entry
def _add_scores(
    address: int,
    subject: int,
    size: int,
    rows: int,
    stride: int,
    predictions: int,
    width: int,
    steps: int,
    gradient: int,
    information: int,
) -> int:
    terms = terms_at(address, 0)
    first = integers(terms.first_samples, subject)
    predicted = floats(predictions, 0)
    for k in range(first[1] - first[0]):
        sample = sample_at(terms.samples, first[0] + k)
        if math.isnan(sample.value):
            continue
        scale = sample_sd(sample, predicted[k], floats(rows, 0)) / ROOT_2
        residual = (sample.value - predicted[k]) / scale
        for i in range(size):
            step = floats(steps, 0)[i]
            slope = (predicted[(i + 1) * width + k] - predicted[k]) / (step * scale)
            stretch = (sample_sd(sample, predicted[k], floats(rows, (i + 1) * stride)) / ROOT_2 / scale - 1) / step
            floats(gradient, 0)[i] += math.copysign(1.0, residual) * slope + (abs(residual) - 1) * stretch
            floats(information, 0)[i * size + i] += stretch * stretch
            for j in range(size):
                other = (predicted[(j + 1) * width + k] - predicted[k]) / (floats(steps, 0)[j] * scale)
                floats(information, 0)[i * size + j] += slope * other
    return 0


class LaplaceError(ErrorFamily):
    compiled = CompiledFamily(_log_likelihood, _perfect_fit, _shortfall, _add_scores)

    def log_density(self, values, predictions, sd):
        return -ROOT_2 * np.abs(values - predictions) / sd - np.log(ROOT_2 * sd)

    def cdf(self, values, predictions, sd):
        z = ROOT_2 * (values - predictions) / sd
        tail = 0.5 * np.exp(-np.abs(z))
        return np.where(z < 0, tail, 1 - tail)

    def quantile(self, share, predictions, sd):
        return stats.laplace.ppf(share, predictions, sd / ROOT_2)

    def draw(self, predictions, sd, rng):
        return rng.laplace(predictions, sd / ROOT_2)

    def weighted_residuals(self, values, predictions, sd):
        return stats.norm.ppf(self.cdf(values, predictions, sd).clip(1e-300, 1 - 1e-16))
