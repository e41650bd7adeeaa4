"""The error model, compiled: from predictions to log-likelihoods and their derivatives."""

import math

import numpy as np

from npsa.likelihood.samples import SAMPLE
from pkmodels.native.jit import Entry, Pointer, Record, call, compiled, floats, integers, records
from pkmodels.solvers.state import HANDED_OVER, SOLVED

CONTEXT = np.dtype(
    [
        (name, "i8")
        for name in (
            *("solve", "job"),  # the solver
            *("samples", "first_samples"),  # the sample table, and where each subject starts in it
            "designs",  # of each subject
            *("subjects", "rows", "ends", "predictions", "outcomes", "capacity", "width"),  # room for solves
            "stride",  # the length of a row
            "scratch",  # two doubles per column of a row
            *("evaluations", "failures"),
        )
    ]
)
_context_at, _sample_at = records(CONTEXT), records(SAMPLE)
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


@compiled
def _log_likelihood(context: Record, subject: int, predictions: Pointer, row: Pointer) -> float:
    first = integers(context.first_samples, subject)
    total, product = 0.0, 1.0
    for k in range(first[1] - first[0]):
        sample = _sample_at(context.samples, first[0] + k)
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
        product *= sd  # one logarithm serves many samples
        if not 1e-100 < product < 1e100:
            total -= math.log(product)
            product = 1.0
    total -= math.log(product)
    return total if math.isfinite(total) else -math.inf


@Entry
def log_likelihoods(address: int, count: int, subjects: int, rows: int, out: int) -> int:
    context = _context_at(address, 0)
    stride, width, pair = context.stride, context.width, 0
    while pair < count:
        solves = _gather(context, pair, count, subjects, rows)
        call(
            context.solve,
            (context.job, solves, context.subjects, context.rows, stride, context.predictions, width, context.outcomes),
        )
        for k in range(solves):
            solved = integers(context.outcomes, 0)[k] % HANDED_OVER == SOLVED
            predictions, row = floats(context.predictions, k * width), floats(context.rows, k * stride)
            while pair < integers(context.ends, 0)[k]:
                value = _log_likelihood(context, integers(subjects, 0)[pair], predictions, row) if solved else -math.inf
                floats(out, 0)[pair] = value
                context.failures += value == -math.inf
                pair += 1
    context.evaluations += count
    return 0


@compiled
def _gather(context: Record, first: int, count: int, subjects: int, rows: int) -> int:
    """List the next solves. Consecutive pairs with one design and one row need only one."""
    solves, stride = 0, context.stride
    for pair in range(first, count):
        design, row = integers(context.designs, 0)[integers(subjects, 0)[pair]], floats(rows, pair * stride)
        same = solves > 0 and design == integers(context.subjects, 0)[solves - 1]
        for column in range(stride if same else 0):
            same &= row[column] == row[column - stride]
        if not same:
            if solves == context.capacity:
                break
            integers(context.subjects, 0)[solves] = design
            for column in range(stride):
                floats(context.rows, solves * stride)[column] = row[column]
            solves += 1
        integers(context.ends, 0)[solves - 1] = pair + 1
    return solves


@Entry
def standard_deviations(samples: int, count: int, predictions: int, row: int, out: int) -> int:
    for k in range(count):
        floats(out, 0)[k] = _sd(_sample_at(samples, k), floats(predictions, 0)[k], floats(row, 0))
    return 0


@Entry
def scores(
    address: int,
    count: int,
    size: int,
    subjects: int,
    rows: int,
    predictions: int,
    steps: int,
    values: int,
    gradients: int,
    informations: int,
) -> int:
    """Add up Fisher scoring's terms. Each pair has `size + 1` rows: its own, then one per signed step.

    Differencing the predictions, not the likelihood, keeps the gradient exact where residuals vanish.
    """
    context = _context_at(address, 0)
    stride, width = context.stride, context.width
    mean_slope, sd_slope = floats(context.scratch, 0), floats(context.scratch, stride)
    for pair in range(count):
        subject, own = integers(subjects, 0)[pair], pair * (size + 1)
        predicted = floats(predictions, own * width)
        value = _log_likelihood(context, subject, predicted, floats(rows, own * stride))
        floats(values, 0)[pair] = value
        if value == -math.inf:
            continue
        gradient, information = floats(gradients, pair * size), floats(informations, pair * size * size)
        first = integers(context.first_samples, subject)
        for k in range(first[1] - first[0]):
            sample = _sample_at(context.samples, first[0] + k)
            if math.isnan(sample.value):
                continue
            sd = _sd(sample, predicted[k], floats(rows, own * stride))
            z = (sample.value - predicted[k]) / sd
            pull, weight, sd_weight = z, 1.0, 2.0
            if sample.censoring:
                inside = sample.censoring * z
                hazard = math.exp(-0.5 * z * z - _HALF_LOG_2PI - _log_normal_cdf(inside))
                pull, weight, sd_weight = (
                    -sample.censoring * hazard,
                    min(abs(hazard * (hazard + inside)), 1.0),
                    0.0,
                )
            for j in range(size):
                moved = predicted[(j + 1) * width + k]
                per_step = 1 / (sd * floats(steps, pair * size)[j])
                mean_slope[j] = (moved - predicted[k]) * per_step
                sd_slope[j] = (_sd(sample, moved, floats(rows, (own + j + 1) * stride)) - sd) * per_step
                if not math.isfinite(mean_slope[j]):  # the neighbour failed: do not move that way
                    mean_slope[j] = sd_slope[j] = 0.0
                if sample.censoring:
                    mean_slope[j] += z * sd_slope[j]
                    gradient[j] += pull * mean_slope[j]
                else:
                    gradient[j] += pull * mean_slope[j] + (z * z - 1) * sd_slope[j]
            for i in range(size):
                for j in range(size):
                    information[i * size + j] += (
                        weight * mean_slope[i] * mean_slope[j] + sd_weight * sd_slope[i] * sd_slope[j]
                    )
    return 0
