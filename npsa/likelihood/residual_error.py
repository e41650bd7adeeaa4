"""The error model, compiled: from predictions to log-likelihoods and their derivatives."""

import math

import numpy as np

from npsa.likelihood.samples import SAMPLE
from pkmodels.arrays import Floats, Records
from pkmodels.native.jit import Entry, Pointer, Record, Struct, compiled, floats, inner, integers, records

ERRORS = Struct(
    "samples first_samples",  # the sample table, and where each subject starts in it
    "plain",  # for each subject, 1 if nothing is censored and no SD depends on the prediction
    "scales first_scale",  # how many columns of a row hold a gamma or lambda, and the first
    # A cache of each sample's value and 1 / SD, each subject's log-likelihood under a perfect prediction, and the
    # gammas or lambdas for which those were computed.
    "targets weights constants known_scales",
    "slopes",  # room for two doubles per column of a row
)
errors_at, _sample_at = records(ERRORS.dtype), records(SAMPLE)
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@compiled
def _sd(sample: Record, prediction: float, row: Pointer) -> float:
    y = prediction if sample.from_prediction else sample.value
    alpha = sample.c0 + y * (sample.c1 + y * (sample.c2 + y * sample.c3))
    factor = row[sample.column] if sample.column >= 0 else sample.factor
    return math.sqrt(alpha * alpha + factor * factor) if sample.additive else alpha * factor


@compiled
def _log_normal_cdf(z: float) -> float:
    if z > -30:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    r = 1 / (z * z)  # erfc is about to underflow, and the asymptotic series is by now exact
    return -0.5 * z * z - math.log(-z) - _HALF_LOG_2PI + math.log1p(r * (-1 + r * (3 + r * (-15 + r * 105))))


@inner
def log_likelihood(errors: Record, subject: int, predictions: Pointer, row: Pointer) -> float:
    first = integers(errors.first_samples, subject)
    if not integers(errors.plain, 0)[subject]:
        return _in_general(errors.samples, first[0], first[1] - first[0], predictions, row)
    constant = perfect_fit(errors, subject, row)
    targets, weights, total = floats(errors.targets, first[0]), floats(errors.weights, first[0]), 0.0
    for k in range(first[1] - first[0]):
        z = weights[k] * (targets[k] - predictions[k])
        total += z * z
    total = constant - 0.5 * total
    return total if math.isfinite(total) else -math.inf


@compiled
def perfect_fit(errors: Record, subject: int, row: Pointer) -> float:
    """The log-likelihood of a perfect prediction. It and the samples' weights are cached until a scale changes."""
    known, constant = floats(errors.known_scales, subject * errors.scales), floats(errors.constants, subject)
    stale = math.isnan(constant[0])
    for k in range(errors.scales):
        stale |= known[k] != row[errors.first_scale + k]
        known[k] = row[errors.first_scale + k]
    if stale:
        constant[0], first = 0.0, integers(errors.first_samples, subject)
        for k in range(first[0], first[1]):
            sample = _sample_at(errors.samples, k)
            if not (math.isnan(sample.value) or sample.censoring):
                sd = _sd(sample, sample.value, row)
                floats(errors.targets, 0)[k], floats(errors.weights, 0)[k] = sample.value, 1 / sd
                constant[0] -= math.log(sd) + _HALF_LOG_2PI if sd > 0 else -math.inf
    return constant[0]


@compiled
def misfit(errors: Record, subject: int, k: int, prediction: float, row: Pointer) -> float:
    """How far one sample's log-likelihood is, at least, below that of a perfect prediction."""
    sample = _sample_at(errors.samples, integers(errors.first_samples, 0)[subject] + k)
    if math.isnan(sample.value) or sample.censoring:
        return 0.0
    sd, ideal = _sd(sample, prediction, row), _sd(sample, sample.value, row)
    return 0.5 * ((sample.value - prediction) / sd) ** 2 + 1 - ideal / sd  # since ln x >= 1 - 1/x


@compiled
def _in_general(samples: int, first: int, count: int, predictions: Pointer, row: Pointer) -> float:
    total, product = 0.0, 1.0
    for k in range(count):
        sample = _sample_at(samples, first + k)
        if math.isnan(sample.value):
            continue
        sd = _sd(sample, predictions[k], row)
        if not sd > 0:
            return -math.inf
        z = (sample.value - predictions[k]) / sd
        if sample.censoring:
            total += _log_normal_cdf(sample.censoring * z)
            continue
        total -= 0.5 * z * z + _HALF_LOG_2PI
        product *= sd  # logarithms are slow, so one is taken of the product of many SDs
        if not 1e-100 < product < 1e100:
            total -= math.log(product)
            product = 1.0
    total -= math.log(product)
    return total if math.isfinite(total) else -math.inf


def log_likelihoods(samples: Records, predictions: Floats, row: Floats) -> Floats:
    """Of one subject's samples, for each row of predictions. A row of NaN, from a failed solve, has minus infinity."""
    values = np.empty(len(predictions))
    _of_each_row(samples, len(samples), len(values), np.ascontiguousarray(predictions), row, values)
    return values


@Entry
def _of_each_row(samples: int, width: int, count: int, predictions: int, row: int, values: int) -> int:
    for k in range(count):
        own = floats(predictions, k * width)
        floats(values, 0)[k] = -math.inf if math.isnan(own[0]) else _in_general(samples, 0, width, own, floats(row, 0))
    return 0


def standard_deviations(samples: Records, predictions: Floats, row: Floats) -> Floats:
    """The last axis of `predictions` runs over the samples."""
    given = np.array(predictions, float, order="C").reshape(-1, len(samples))
    to_deviations(samples, len(samples), given.size, given, row)
    return given.reshape(np.shape(predictions))


@Entry
def to_deviations(samples: int, length: int, count: int, values: int, row: int) -> int:
    for k in range(count):
        floats(values, 0)[k] = _sd(_sample_at(samples, k % length), floats(values, 0)[k], floats(row, 0))
    return 0


@inner
def add_scores(
    errors: Record,
    subject: int,
    size: int,
    rows: int,
    stride: int,
    predictions: int,
    width: int,
    lengths: Pointer,
    gradient: Pointer,
    information: Pointer,
) -> None:
    """Add a subject's terms to the gradient and the information matrix of Fisher scoring.

    The pair has `size + 1` rows: its own, then one for each finite-difference step, whose signed size is in `lengths`.
    Differencing the predictions, not the likelihood, keeps the gradient exact where residuals vanish.
    """
    mean_slope, sd_slope = floats(errors.slopes, 0), floats(errors.slopes, stride)
    predicted, first = floats(predictions, 0), integers(errors.first_samples, subject)
    for k in range(first[1] - first[0]):
        sample = _sample_at(errors.samples, first[0] + k)
        if math.isnan(sample.value):
            continue
        sd = _sd(sample, predicted[k], floats(rows, 0))
        z, sd_moves = (sample.value - predicted[k]) / sd, sample.from_prediction or size > errors.first_scale
        score, weight, sd_weight = z, 1.0, 2.0
        if sample.censoring:
            inside = sample.censoring * z
            hazard = math.exp(-0.5 * z * z - _HALF_LOG_2PI - _log_normal_cdf(inside))
            score, weight, sd_weight = -sample.censoring * hazard, min(abs(hazard * (hazard + inside)), 1.0), 0.0
        for j in range(size):
            perturbed, per_step = predicted[(j + 1) * width + k], 1 / (sd * lengths[j])
            mean_slope[j] = (perturbed - predicted[k]) * per_step
            sd_slope[j] = (_sd(sample, perturbed, floats(rows, (j + 1) * stride)) - sd) * per_step if sd_moves else 0.0
            if not math.isfinite(mean_slope[j]):  # the perturbed solve failed, so no step goes that way
                mean_slope[j] = sd_slope[j] = 0.0
            if sample.censoring:
                mean_slope[j] += z * sd_slope[j]
                gradient[j] += score * mean_slope[j]
            else:
                gradient[j] += score * mean_slope[j] + (z * z - 1) * sd_slope[j]
        for i in range(size):
            by_mean, by_sd = weight * mean_slope[i], sd_weight * sd_slope[i]
            for j in range(i + 1):
                information[i * size + j] += by_mean * mean_slope[j] + by_sd * sd_slope[j]
    for i in range(size):
        for j in range(i):
            information[j * size + i] = information[i * size + j]
