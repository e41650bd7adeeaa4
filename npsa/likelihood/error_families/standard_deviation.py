"""The SD of a sample's residual error: the assay's polynomial, enlarged by a gamma, a lambda or both."""

import math

import numpy as np

from npsa.likelihood.box import Range
from npsa.likelihood.error_families.sample import SAMPLE
from pkmodels.arrays import Floats, Records
from pkmodels.error_model import ErrorScale
from pkmodels.native.jit import Entry, Pointer, Record, compiled, floats, records

sample_at = records(SAMPLE)


@compiled
def sample_sd(sample: Record, prediction: float, row: Pointer) -> float:
    """The SD of one sample. `row` holds the unknowns: a point, and then those that all subjects share."""
    level = prediction if sample.from_prediction else sample.value
    assay_sd = sample.c0 + level * (sample.c1 + level * (sample.c2 + level * sample.c3))
    factor = row[sample.column] if sample.column >= 0 else sample.factor
    if sample.additive:
        return math.sqrt(assay_sd * assay_sd + factor * factor)
    sd = assay_sd * factor
    if sample.lambda_column < 0 and sample.lambda_beside == 0:
        return sd
    lambda_ = row[sample.lambda_column] if sample.lambda_column >= 0 else sample.lambda_beside
    return math.sqrt(sd * sd + lambda_ * lambda_)


def standard_deviations(samples: Records, predictions: Floats, row: Floats) -> Floats:
    """The SD for each of the predictions, whose last axis runs over the samples."""
    values = np.array(predictions, float, order="C").reshape(-1, len(samples))
    replace_with_sds(samples, len(samples), values.size, values, row)
    return values.reshape(np.shape(predictions))


@Entry
def replace_with_sds(samples: int, length: int, count: int, values: int, row: int) -> int:
    """Replace each of `count` predictions with its SD. They go through the `length` samples again and again."""
    for k in range(count):
        floats(values, 0)[k] = sample_sd(sample_at(samples, k % length), floats(values, 0)[k], floats(row, 0))
    return 0


def scale_range(name: str, scale: ErrorScale, observed: Floats) -> Range:
    """The range in which a gamma or a lambda is estimated. Gamma has no unit, and lambda has the observations'."""
    if scale.kind == "gamma":
        lower = 1e-4 * min(scale.value, 1)
        upper = 1e4 * max(scale.value, 1)
    else:
        sizes = np.abs(observed[np.abs(observed) > 0])
        if not len(sizes):
            sizes = np.ones(1)
        lower = 1e-6 * float(np.median(sizes))
        upper = max(10 * float(sizes.max()), scale.value)
    return Range(name, lower, upper, offset=lower)


def scale_for_cv(samples: Records, cv: float) -> float:
    """About the gamma or lambda that gives a typical one of these samples this CV. None of them may be 0."""
    levels = np.abs(samples["value"])
    if samples["additive"][0]:
        return float(np.median(cv * levels))
    assay_sds = np.abs(samples["c0"] + levels * (samples["c1"] + levels * (samples["c2"] + levels * samples["c3"])))
    return float(np.median(cv * levels / np.maximum(assay_sds, 1e-300)))
