"""Normal residual error, as Pmetrics has it."""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from npsa.likelihood.error_families.family import CompiledFamily, ErrorFamily, terms_at
from npsa.likelihood.error_families.standard_deviation import sample_at, sample_sd
from pkmodels.arrays import Floats, Integers, Records
from pkmodels.native.jit import Entry, Instance, Pointer, Record, Struct, compiled, floats, inner, integers, records

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

_MEMORY = Struct(
    "plain",  # for each subject, 1 if nothing is censored and no SD depends on the prediction
    # A cache of each sample's value and 1 / SD, each subject's log-likelihood under a perfect prediction, and the
    # gammas or lambdas for which those were computed.
    "targets weights constants known_scales",
    "slopes",  # room for two doubles per column of a row
)
_memory_at = records(_MEMORY.dtype)


@inner
def log_likelihood(terms: Record, subject: int, predictions: Pointer, row: Pointer) -> float:
    """A subject's log-likelihood. Where its SDs do not depend on the predictions, that is a weighted sum of squares."""
    memory = _memory_at(terms.memory, 0)
    first = integers(terms.first_samples, subject)
    count = first[1] - first[0]
    if not integers(memory.plain, 0)[subject]:
        return _sum_over_samples(terms.samples, first[0], count, predictions, row)

    constant = perfect_fit(terms, subject, row)
    targets = floats(memory.targets, first[0])
    weights = floats(memory.weights, first[0])
    squares = 0.0
    for k in range(count):
        z = weights[k] * (targets[k] - predictions[k])
        squares += z * z
    total = constant - 0.5 * squares
    return total if math.isfinite(total) else -math.inf


@compiled
def _sum_over_samples(samples: int, first: int, count: int, predictions: Pointer, row: Pointer) -> float:
    """The log-likelihood of `count` samples, which may be censored and may take their SD from the prediction."""
    total = 0.0
    product_of_sds = 1.0
    for k in range(count):
        sample = sample_at(samples, first + k)
        if math.isnan(sample.value):
            continue
        sd = sample_sd(sample, predictions[k], row)
        if not sd > 0:
            return -math.inf
        z = (sample.value - predictions[k]) / sd
        if sample.censoring:
            total += log_normal_cdf(sample.censoring * z)
            continue
        total -= 0.5 * z * z + HALF_LOG_2PI
        # Logarithms are slow, so one is taken of the product of many SDs.
        product_of_sds *= sd
        if not 1e-100 < product_of_sds < 1e100:
            total -= math.log(product_of_sds)
            product_of_sds = 1.0
    total -= math.log(product_of_sds)
    return total if math.isfinite(total) else -math.inf


@compiled
def log_normal_cdf(z: float) -> float:
    if z > -30:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    # Here erfc is about to underflow, and the asymptotic series is exact.
    r = 1 / (z * z)
    return -0.5 * z * z - math.log(-z) - HALF_LOG_2PI + math.log1p(r * (-1 + r * (3 + r * (-15 + r * 105))))


@compiled
def perfect_fit(terms: Record, subject: int, row: Pointer) -> float:
    """The log-likelihood of a perfect prediction. It and the samples' weights are cached until a scale changes."""
    memory = _memory_at(terms.memory, 0)
    known_scales = floats(memory.known_scales, subject * terms.scales)
    constant = floats(memory.constants, subject)
    is_stale = math.isnan(constant[0])
    for k in range(terms.scales):
        is_stale |= known_scales[k] != row[terms.first_scale + k]
        known_scales[k] = row[terms.first_scale + k]
    if is_stale:
        constant[0] = 0.0
        first = integers(terms.first_samples, subject)
        for k in range(first[0], first[1]):
            sample = sample_at(terms.samples, k)
            if not (math.isnan(sample.value) or sample.censoring):
                sd = sample_sd(sample, sample.value, row)
                floats(memory.targets, 0)[k] = sample.value
                floats(memory.weights, 0)[k] = 1 / sd
                constant[0] -= math.log(sd) + HALF_LOG_2PI if sd > 0 else -math.inf
    return constant[0]


@compiled
def shortfall(terms: Record, subject: int, k: int, prediction: float, row: Pointer) -> float:
    """How far the log-likelihood of a subject's k-th sample is, at least, below that of a perfect prediction."""
    sample = sample_at(terms.samples, integers(terms.first_samples, 0)[subject] + k)
    if math.isnan(sample.value) or sample.censoring:
        return 0.0
    sd = sample_sd(sample, prediction, row)
    sd_if_perfect = sample_sd(sample, sample.value, row)
    # The ratio of the SDs needs no logarithm, since ln x >= 1 - 1/x.
    return 0.5 * ((sample.value - prediction) / sd) ** 2 + 1 - sd_if_perfect / sd


@Entry
def _log_likelihood(address: int, subject: int, predictions: int, row: int) -> int:
    terms = terms_at(address, 0)
    terms.result = log_likelihood(terms, subject, floats(predictions, 0), floats(row, 0))
    return 0


@Entry
def _perfect_fit(address: int, subject: int, row: int) -> int:
    terms = terms_at(address, 0)
    terms.result = perfect_fit(terms, subject, floats(row, 0))
    return 0


@Entry
def _shortfall(address: int, subject: int, k: int, prediction: float, row: int) -> int:
    terms = terms_at(address, 0)
    terms.result = shortfall(terms, subject, k, prediction, floats(row, 0))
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
    gradient_address: int,
    information_address: int,
) -> int:
    """Differencing the predictions, and not the likelihood, keeps the gradient exact where the residuals vanish."""
    terms = terms_at(address, 0)
    memory = _memory_at(terms.memory, 0)
    gradient = floats(gradient_address, 0)
    information = floats(information_address, 0)
    mean_slope = floats(memory.slopes, 0)
    sd_slope = floats(memory.slopes, stride)
    predicted = floats(predictions, 0)
    first = integers(terms.first_samples, subject)
    for k in range(first[1] - first[0]):
        sample = sample_at(terms.samples, first[0] + k)
        if math.isnan(sample.value):
            continue
        sd = sample_sd(sample, predicted[k], floats(rows, 0))
        z = (sample.value - predicted[k]) / sd
        sd_moves = sample.from_prediction or size > terms.first_scale
        score = z
        mean_weight = 1.0
        sd_weight = 2.0
        if sample.censoring:
            inside = sample.censoring * z
            hazard = math.exp(-0.5 * z * z - HALF_LOG_2PI - log_normal_cdf(inside))
            score = -sample.censoring * hazard
            mean_weight = min(abs(hazard * (hazard + inside)), 1.0)
            sd_weight = 0.0
        for j in range(size):
            perturbed = predicted[(j + 1) * width + k]
            per_step = 1 / (sd * floats(steps, 0)[j])
            mean_slope[j] = (perturbed - predicted[k]) * per_step
            sd_slope[j] = 0.0
            if sd_moves:
                sd_slope[j] = (sample_sd(sample, perturbed, floats(rows, (j + 1) * stride)) - sd) * per_step
            if not math.isfinite(mean_slope[j]):  # The perturbed solve failed, so no step goes that way.
                mean_slope[j] = 0.0
                sd_slope[j] = 0.0
            if sample.censoring:
                mean_slope[j] += z * sd_slope[j]
                gradient[j] += score * mean_slope[j]
            else:
                gradient[j] += score * mean_slope[j] + (z * z - 1) * sd_slope[j]
        for i in range(size):
            by_mean = mean_weight * mean_slope[i]
            by_sd = sd_weight * sd_slope[i]
            for j in range(i + 1):
                information[i * size + j] += by_mean * mean_slope[j] + by_sd * sd_slope[j]
    for i in range(size):
        for j in range(i):
            information[j * size + i] = information[i * size + j]
    return 0


@Entry
def _log_likelihood_of_each_row(samples: int, width: int, count: int, predictions: int, row: int, values: int) -> int:
    for k in range(count):
        predicted = floats(predictions, k * width)
        if math.isnan(predicted[0]):
            floats(values, 0)[k] = -math.inf
        else:
            floats(values, 0)[k] = _sum_over_samples(samples, 0, width, predicted, floats(row, 0))
    return 0


class NormalError(ErrorFamily):
    """A measurement is its prediction plus a normal error."""

    compiled = CompiledFamily(_log_likelihood, _perfect_fit, _shortfall, _add_scores)

    def log_density(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        z = (values - predictions) / sd
        return -0.5 * z * z - np.log(sd * np.sqrt(2 * np.pi))

    def cdf(self, values: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return ndtr((values - predictions) / sd)

    def log_tail(self, limits: Floats, censoring: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return log_ndtr(censoring * (limits - predictions) / sd)

    def quantile(self, share: Floats | float, predictions: Floats, sd: Floats) -> Floats:
        return predictions + ndtri(share) * sd

    def draw(self, predictions: Floats, sd: Floats, rng: np.random.Generator) -> Floats:
        return predictions + sd * rng.normal(size=predictions.shape)

    def weighted_residuals(self, values: Floats, predictions: Floats, sd: Floats) -> Floats:
        return (values - predictions) / sd

    def draw_censored(
        self, limits: Floats, censoring: Floats, predictions: Floats, sd: Floats, rng: np.random.Generator
    ) -> Floats:
        """SciPy's truncated normal stays accurate where a limit lies many SDs from its prediction."""
        from scipy.stats import truncnorm  # It is slow to load, and a fit does not need it.

        limits_in_sds = censoring * (limits - predictions) / sd
        return predictions + censoring * sd * truncnorm.rvs(-np.inf, limits_in_sds, random_state=rng)

    def log_weights(self, values: Floats, predictions: Floats, sd: Floats, sd_from: str) -> Floats:
        exponents = -0.5 * np.square((values - predictions) / sd)
        if sd_from == "observation":  # All the predictions of a value then share its SD.
            return exponents
        return exponents - np.log(sd)

    def log_likelihoods(self, samples: Records, predictions: Floats, row: Floats) -> Floats:
        """This is the inner loop of every posterior that is sampled, so it is compiled."""
        values = np.empty(len(predictions))
        _log_likelihood_of_each_row(samples, len(samples), len(values), np.ascontiguousarray(predictions), row, values)
        return values

    def new_memory(self, samples: Records, first_samples: Integers, scales: int, stride: int) -> Instance:
        subjects = len(first_samples) - 1
        is_special = np.abs(samples["censoring"]) + samples["from_prediction"]
        is_plain = np.add.reduceat(is_special, first_samples[:-1]) == 0
        return _MEMORY.new(
            plain=is_plain.astype(np.int64),
            targets=np.zeros(len(samples)),
            weights=np.zeros(len(samples)),
            constants=np.full(subjects, np.nan),
            known_scales=np.zeros(subjects * scales),
            slopes=np.zeros(2 * stride),
        )


def bhattacharyya_distance(
    first_mean: Floats, first_variance: Floats, second_mean: Floats, second_variance: Floats
) -> Floats:
    """How well one measurement tells two normal distributions apart."""
    both = first_variance + second_variance
    by_means = (first_mean - second_mean) ** 2 / (4 * both)
    return by_means + np.log(both / 2) / 2 - (np.log(first_variance) + np.log(second_variance)) / 4
