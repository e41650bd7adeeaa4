"""Weighted summaries of support points, and measures of how well predictions match observations."""

import math

import numpy as np
from scipy.special import stdtrit

from pkmodels.arrays import Floats


def weighted_median(values: Floats, weights: Floats) -> Floats:
    return weighted_quantile(values, weights, 0.5)


def weighted_quantile(values: Floats, weights: Floats, share: float) -> Floats:
    """The quantile of each column: the first sorted value past that share of the weight.

    If the cumulative weight equals the share exactly, it is the mean of that value and the next.
    """
    values = values[weights > 0]
    weights = weights[weights > 0]
    order = np.argsort(values, axis=0)
    ranked = np.take_along_axis(values, order, axis=0)
    reached = np.cumsum(weights[order], axis=0) / weights.sum()
    last = len(values) - 1  # at a share of 1 there is no next value
    lower = np.minimum((reached < share - 1e-12).sum(axis=0), last)
    upper = np.minimum((reached <= share + 1e-12).sum(axis=0), last)
    columns = np.arange(values.shape[1])
    medians = 0.5 * (ranked[lower, columns] + ranked[upper, columns])
    return np.where(np.isnan(values).any(axis=0), np.nan, medians)


def weighted_mean(values: Floats, weights: Floats) -> Floats:
    """The mean of each column. A row without weight may hold NaN."""
    return weights[weights > 0] @ values[weights > 0] / weights.sum()


def weighted_sd(values: Floats, weights: Floats) -> Floats:
    """The SD of the distribution itself, with no correction for sample size."""
    return np.sqrt(weighted_mean((values - weighted_mean(values, weights)) ** 2, weights))


Z_95 = 1.959964
"""The normal quantile for a two-sided 95% interval."""
MOMENTS = {"mean": weighted_mean, "median": weighted_median, "sd": weighted_sd}


def moments(values: Floats, weights: Floats) -> Floats:
    """A row for each column, and a column for each of MOMENTS."""
    return np.column_stack([moment(values, weights) for moment in MOMENTS.values()])


def weighted_covariance(values: Floats, weights: Floats) -> Floats:
    centred = values - weighted_mean(values, weights)
    centred[:, np.ptp(values[weights > 0], axis=0) == 0] = 0  # a constant has no variance, not even by rounding
    return (centred.T * weights) @ centred / weights.sum()


def weighted_correlation(values: Floats, weights: Floats) -> Floats:
    """NaN for a column that does not vary."""
    covariance = weighted_covariance(values, weights)
    sd = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    return covariance / np.outer(sd, sd)


def shrinkage(points: Floats, weights: Floats, posterior: Floats) -> Floats:
    """The shrinkage of each column: the subjects' mean posterior variance over the population's variance."""
    centred = points - weighted_mean(points, weights)
    variance = np.diag(weighted_covariance(points, weights))
    own = (posterior @ centred**2 - (posterior @ centred) ** 2).clip(0)
    return own.mean(axis=0) / np.where(variance > 0, variance, np.nan)


def agreement(observed: Floats, predicted: Floats, sd: Floats) -> dict[str, float]:
    """Bias and imprecision as Pmetrics 3 and 2 define them, and the regression of observed on predicted.

    What too few or constant values leave undefined is NaN.
    """
    usable = np.isfinite(observed) & np.isfinite(predicted) & (sd > 0)
    observed = observed[usable]
    predicted = predicted[usable]
    sd = sd[usable]
    n = np.float64(len(observed))
    with np.errstate(all="ignore"):
        errors = (predicted - observed) / sd
        mean_error = errors.sum() / n
        scale = (observed / sd).sum() / n
        variance = ((errors - mean_error) ** 2).sum() / n
        centre = predicted.sum() / n
        x = predicted - centre
        y = observed - observed.sum() / n
        spread = x @ x if n and np.ptp(predicted) > 1e-12 * abs(centre) else np.float64("nan")
        slope = x @ y / spread
        margin = stdtrit(n - 2, 0.975) * np.sqrt(((y - slope * x) ** 2).sum() / (n - 2))
        measures = {
            "bias": 100 * mean_error / scale,
            "imprecision": 100 * np.sqrt(variance) / scale,
            "mwpe": mean_error,
            "bamwspe": variance,
            "r2": slope * (x @ y) / (y @ y),
            "slope": slope,
            "slope_margin": margin / np.sqrt(spread),
            "intercept": observed.sum() / n - slope * centre,
            "intercept_margin": margin * np.sqrt(1 / n + centre**2 / spread),
        }
    return {"n": int(n)} | {name: float(v) if math.isfinite(v) else math.nan for name, v in measures.items()}
