"""The compiled functions of every family but the plain normal: Student's t, log-normal, and any with blunders.

They are one implementation, which reads a family's constants from a `CONSTANTS` record. So they are compiled once, and
only when such a family is used. The formulae are explained in student.py, lognormal.py and blunders.py.
"""

import math

from npsa.likelihood.error_families.family import CompiledFamily, terms_at
from npsa.likelihood.error_families.normal import HALF_LOG_2PI, log_normal_cdf
from npsa.likelihood.error_families.standard_deviation import sample_at, sample_sd
from pkmodels.native.jit import Entry, Pointer, Record, Struct, compiled, floats, inner, integers, records

NORMAL = 0
STUDENT = 1
LOGNORMAL = 2

CONSTANTS = Struct(
    "shape",  # NORMAL, STUDENT or LOGNORMAL, for the measurements that are no blunders
    "degrees_of_freedom",
    "slopes",  # room for two doubles per column of a row
    # The peak is the density of Student's t at 0. The shares are those of sound measurements and of blunders.
    floats="peak log_peak blunder_share log_sound_share log_blunder_share blunder_sd",
)
_constants_at = records(CONSTANTS.dtype)

# The step, in SDs, by which a sample's log-likelihood is differentiated.
_STEP = 1e-5


@compiled
def _log_student_density(constants: Record, t: float) -> float:
    degrees = constants.degrees_of_freedom
    return constants.log_peak - 0.5 * (degrees + 1) * math.log1p(t * t / degrees)


@inner
def _log_student_cdf(constants: Record, t: float) -> float:
    degrees = constants.degrees_of_freedom
    if t * t <= degrees:
        return math.log(_central_student_cdf(degrees, t))
    # The closed form loses a small tail to cancellation. This series of the incomplete beta function does not, and
    # each of its terms is less than half of the one before.
    cosine_squared = degrees / (degrees + t * t)
    term = 1.0
    total = 1.0
    k = 0
    while term > 1e-17:
        term *= cosine_squared * (degrees + 1 + 2 * k) / (degrees + 2 + 2 * k)
        total += term
        k += 1
    log_tail = _log_student_density(constants, t) + math.log(abs(t) * total / degrees)
    return log_tail if t < 0 else math.log1p(-math.exp(log_tail))


@compiled
def _central_student_cdf(degrees: int, t: float) -> float:
    """For whole degrees of freedom, the distribution function is a finite sum in the angle atan(t / sqrt(degrees))."""
    angle = math.atan(t / math.sqrt(degrees))
    cosine = math.cos(angle)
    is_odd = degrees % 2
    term = 1.0
    total = 0.0
    for k in range(1 + is_odd, degrees, 2):
        total += term
        term *= cosine * cosine * k / (k + 1)
    if is_odd:
        return 0.5 + (angle + math.sin(angle) * cosine * total) / math.pi
    return 0.5 + 0.5 * math.sin(angle) * total


@compiled
def _log_sound_term(constants: Record, sample: Record, prediction: float, sd: float) -> float:
    """A sample's log-likelihood if it is no blunder."""
    z = (sample.value - prediction) / sd
    if constants.shape == STUDENT:
        if sample.censoring:
            return _log_student_cdf(constants, sample.censoring * z)
        return _log_student_density(constants, z) - math.log(sd)

    width = sd  # the change of the measurement for a unit change of z
    if constants.shape == LOGNORMAL:
        median = max(prediction, sd)
        ratio = (sample.value - (prediction - median)) / median
        if ratio <= 0:
            return 0.0 if sample.censoring < 0 else -math.inf
        z = math.log(ratio) * median / sd
        width = sd * ratio
    if sample.censoring:
        return log_normal_cdf(sample.censoring * z)
    return -0.5 * z * z - HALF_LOG_2PI - math.log(width)


@compiled
def _log_blunder_term(constants: Record, sample: Record, prediction: float, sd: float) -> float:
    z = (math.asinh(sample.value / sd) - math.asinh(prediction / sd)) / constants.blunder_sd
    if sample.censoring:
        return log_normal_cdf(sample.censoring * z)
    return -0.5 * z * z - HALF_LOG_2PI - math.log(constants.blunder_sd * math.hypot(sample.value, sd))


@inner
def _log_term(constants: Record, sample: Record, prediction: float, sd: float) -> float:
    """A measured sample's log-likelihood."""
    sound = _log_sound_term(constants, sample, prediction, sd)
    if constants.log_blunder_share == -math.inf:
        return sound
    sound += constants.log_sound_share
    blunder = constants.log_blunder_share + _log_blunder_term(constants, sample, prediction, sd)
    return max(sound, blunder) + math.log1p(math.exp(-abs(sound - blunder)))


@compiled
def _exp_of_asinh(value: float) -> float:
    root = math.sqrt(1 + value * value)
    return root + value if value >= 0 else 1 / (root - value)


@compiled
def _likelihood(constants: Record, value: float, prediction: float, sd: float) -> float:
    """The likelihood of an uncensored sample, which is the exponential of `_log_term`, in a third of the time."""
    z = (value - prediction) / sd
    if constants.shape == STUDENT:
        degrees = constants.degrees_of_freedom
        sound = constants.peak / (math.sqrt(1 + z * z / degrees) ** (degrees + 1) * sd)
    elif constants.shape == LOGNORMAL:
        median = max(prediction, sd)
        ratio = (value - (prediction - median)) / median
        sound = 0.0
        if ratio > 0:
            z = math.log(ratio) * median / sd
            sound = math.exp(-0.5 * z * z - HALF_LOG_2PI) / (sd * ratio)
    else:
        sound = math.exp(-0.5 * z * z - HALF_LOG_2PI) / sd
    if not constants.blunder_share:
        return sound
    z = math.log(_exp_of_asinh(value / sd) / _exp_of_asinh(prediction / sd)) / constants.blunder_sd
    blunder = math.exp(-0.5 * z * z - HALF_LOG_2PI) / (constants.blunder_sd * math.sqrt(value * value + sd * sd))
    return sound + constants.blunder_share * (blunder - sound)


@compiled
def _sum_over_samples(
    constants: Record, samples: int, first: int, count: int, predictions: Pointer, row: Pointer
) -> float:
    total = 0.0
    product = 1.0  # Logarithms are slow, so one is taken of the product of many likelihoods.
    for k in range(count):
        sample = sample_at(samples, first + k)
        if math.isnan(sample.value):
            continue
        sd = sample_sd(sample, predictions[k], row)
        if not sd > 0:
            return -math.inf
        likelihood = 0.0 if sample.censoring else _likelihood(constants, sample.value, predictions[k], sd)
        if not 1e-100 < likelihood < 1e100:
            total += _log_term(constants, sample, predictions[k], sd)
            continue
        product *= likelihood
        if not 1e-100 < product < 1e100:
            total += math.log(product)
            product = 1.0
    total += math.log(product)
    return total if math.isfinite(total) else -math.inf


@Entry
def log_likelihood_of_each_row(
    address: int, samples: int, width: int, count: int, predictions: int, row: int, values: int
) -> int:
    """The log-likelihood of `width` samples, for each of `count` rows of predictions."""
    constants = _constants_at(address, 0)
    for k in range(count):
        predicted = floats(predictions, k * width)
        if math.isnan(predicted[0]):
            floats(values, 0)[k] = -math.inf
        else:
            floats(values, 0)[k] = _sum_over_samples(constants, samples, 0, width, predicted, floats(row, 0))
    return 0


@Entry
def _log_likelihood(address: int, subject: int, predictions: int, row: int) -> int:
    terms = terms_at(address, 0)
    constants = _constants_at(terms.memory, 0)
    first = integers(terms.first_samples, subject)
    count = first[1] - first[0]
    terms.result = _sum_over_samples(constants, terms.samples, first[0], count, floats(predictions, 0), floats(row, 0))
    return 0


@Entry
def _perfect_fit(address: int, subject: int, row: int) -> int:
    """No solve stops early. Here an exact prediction is not the likeliest one, so it bounds nothing."""
    terms_at(address, 0).result = math.inf
    return 0


@Entry
def _shortfall(address: int, subject: int, k: int, prediction: float, row: int) -> int:
    terms_at(address, 0).result = 0.0
    return 0


@compiled
def _scores_of(constants: Record, sample: Record, prediction: float, sd: float) -> tuple[float, float]:
    """The derivatives of a sample's log-likelihood by its prediction and by its SD, both in units of that SD."""
    step = _STEP * sd
    by_mean = _log_term(constants, sample, prediction + step, sd) - _log_term(constants, sample, prediction - step, sd)
    by_sd = _log_term(constants, sample, prediction, sd + step) - _log_term(constants, sample, prediction, sd - step)
    if not math.isfinite(by_mean + by_sd):  # The sample is at the very edge of what log-normal error allows.
        return 0.0, 0.0
    return by_mean / (2 * _STEP), by_sd / (2 * _STEP)


@compiled
def _weights_of(constants: Record, sample: Record, prediction: float, sd: float) -> tuple[float, float]:
    """The information that a sample has about its prediction and about its SD. Under normal error that is 1 and 2.

    An outlier has little weight, so that it does not shorten the steps of a climb. On average the weights are about
    Fisher's information, since standard errors rest on them too.
    """
    mean_weight = 1.0
    sd_weight = 2.0
    if constants.shape == STUDENT:
        degrees = constants.degrees_of_freedom
        t = (sample.value - prediction) / sd
        mean_weight = (degrees + 1) / (degrees + 3) * (degrees + 1) / (degrees + t * t)
        sd_weight = 2 * degrees / (degrees + 3)
    log_term = _log_term(constants, sample, prediction, sd)
    if constants.log_blunder_share > -math.inf:
        chance_if_blunder = constants.log_blunder_share + _log_blunder_term(constants, sample, prediction, sd)
        chance_of_blunder = min(math.exp(chance_if_blunder - log_term), 1.0)
        blunder_weight = (sd / (constants.blunder_sd * math.hypot(prediction, sd))) ** 2
        mean_weight += chance_of_blunder * (blunder_weight - mean_weight)
        sd_weight *= 1 - chance_of_blunder
    if sample.censoring:  # It tells as much as a measurement where it is a surprise, and nothing where it is certain.
        surprise = math.sqrt(max(1 - math.exp(log_term), 0.0))
        return surprise * mean_weight, surprise * sd_weight
    return mean_weight, sd_weight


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
    terms = terms_at(address, 0)
    constants = _constants_at(terms.memory, 0)
    gradient = floats(gradient_address, 0)
    information = floats(information_address, 0)
    mean_slope = floats(constants.slopes, 0)
    sd_slope = floats(constants.slopes, stride)
    predicted = floats(predictions, 0)
    first = integers(terms.first_samples, subject)
    for k in range(first[1] - first[0]):
        sample = sample_at(terms.samples, first[0] + k)
        if math.isnan(sample.value):
            continue
        sd = sample_sd(sample, predicted[k], floats(rows, 0))
        by_mean, by_sd = _scores_of(constants, sample, predicted[k], sd)
        for j in range(size):
            perturbed = predicted[(j + 1) * width + k]
            per_step = 1 / (sd * floats(steps, 0)[j])
            mean_slope[j] = (perturbed - predicted[k]) * per_step
            sd_slope[j] = (sample_sd(sample, perturbed, floats(rows, (j + 1) * stride)) - sd) * per_step
            if not math.isfinite(mean_slope[j]):  # The perturbed solve failed, so no step goes that way.
                mean_slope[j] = 0.0
                sd_slope[j] = 0.0
            gradient[j] += by_mean * mean_slope[j] + by_sd * sd_slope[j]
            if constants.shape == LOGNORMAL and predicted[k] > sd:  # What the sample tells of is then SD / prediction.
                sd_slope[j] -= mean_slope[j] * sd / predicted[k]
        mean_weight, sd_weight = _weights_of(constants, sample, predicted[k], sd)
        for i in range(size):
            for j in range(size):
                of_mean = mean_weight * (mean_slope[i] * mean_slope[j])
                information[i * size + j] += of_mean + sd_weight * (sd_slope[i] * sd_slope[j])
    return 0


COMPILED = CompiledFamily(_log_likelihood, _perfect_fit, _shortfall, _add_scores)
