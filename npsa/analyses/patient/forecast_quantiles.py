"""The quantiles of a forecast: those of the true level, and those of its measurement, which adds residual error.

The true level is the model's prediction. An `ErrorFamily` is the shape of the residual error. Its `quantile`, `cdf` and
`log_density` take a chance or a measured value, and then the true level and the SD.
"""

from typing import NamedTuple

import numpy as np

from npsa.likelihood.error_families.family import ErrorFamily
from pkmodels.arrays import Floats

CONDENSED_VALUES = 200
"""A true level's distribution is condensed to this many values, before residual error is added to each."""

_NEGLIGIBLE_WEIGHT = 1e-12
_BRACKET_TAIL = 0.02275013194817922  # This must be less than any share that is sought. It is a normal tail of 2 SDs.
_FIRST_GUESS_SD_FACTOR = 0.7  # The true level's own quantile and a whole error's are seldom reached together.
_MOST_NEWTON_STEPS = 60
_SHARE_TOLERANCE = 1e-7  # A quantile is found when the share below it is this near to the one that is wanted,
_BRACKET_TOLERANCE = 1e-9  # or when its bracket is this narrow, relative to itself.
_LEAST_LOG_DENSITY = -450.0  # With this floor, no step of Newton's method divides by 0.


class TrueLevelSummary(NamedTuple):
    """The statistics of one forecast's true level, and its distribution as CONDENSED_VALUES rising `values`.

    Those have the `probabilities`. A value whose probability is 0 only fills its place.
    """

    mean: float
    median: float
    p05: float
    p95: float
    values: Floats
    probabilities: Floats


def true_level_summary(predictions: Floats, weights: Floats) -> TrueLevelSummary:
    """Summarise one observation row's predictions at the draws of a posterior, which have these weights."""
    kept = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT)
    order = kept[np.argsort(predictions[kept])]
    sorted_predictions = predictions[order]
    sorted_weights = weights[order]
    cumulative_weights = np.cumsum(sorted_weights)
    total_weight = cumulative_weights[-1]
    positions = np.searchsorted(cumulative_weights, total_weight * np.array([0.5, 0.05, 0.95]))
    median, p05, p95 = sorted_predictions[positions]

    # Neighbouring predictions are pooled into groups, each of which is then stood for by its mean.
    if len(order) <= CONDENSED_VALUES:
        groups = np.arange(len(order))
    else:
        # The arccosine makes the groups lightest in the tails, where the predictions lie furthest apart.
        weight_below = cumulative_weights - sorted_weights / 2
        angles = np.arccos(1 - 2 * weight_below / total_weight)
        groups = (angles * (CONDENSED_VALUES / np.pi)).astype(int).clip(0, CONDENSED_VALUES - 1)
    group_weights = np.bincount(groups, sorted_weights, minlength=CONDENSED_VALUES)
    group_sums = np.bincount(groups, sorted_weights * sorted_predictions, minlength=CONDENSED_VALUES)
    group_means = np.where(group_weights > 0, group_sums / np.maximum(group_weights, 1e-300), median)
    return TrueLevelSummary(
        mean=group_sums.sum() / total_weight,
        median=median,
        p05=p05,
        p95=p95,
        values=group_means,
        probabilities=group_weights / total_weight,
    )


def measurement_quantile(
    family: ErrorFamily, true_levels: Floats, sd: Floats, probabilities: Floats, share: float
) -> Floats:
    """For each row, the value that its measurement lies below with the chance `share`, from 0.025 to 0.975.

    A row's true level is one of its `true_levels`, with the `probabilities`. The measurement adds a residual error of
    this `family` and `sd`. The three arrays have one shape.

    The quantile is found by Newton's method, within a bracket. A step that would leave the bracket halves it instead.
    """
    lowest, _ = family.quantile_bounds(_BRACKET_TAIL, true_levels, sd)
    _, highest = family.quantile_bounds(1 - _BRACKET_TAIL, true_levels, sd)
    low = lowest.min(axis=1)
    high = highest.max(axis=1)

    # The first guess is the true level's own quantile, moved outwards by part of the residual error.
    moved_levels = family.without_blunders.quantile(share, true_levels, _FIRST_GUESS_SD_FACTOR * sd)
    columns_at_share = (probabilities.cumsum(axis=1) >= share).argmax(axis=1)
    guess = moved_levels[np.arange(len(moved_levels)), columns_at_share]

    for _ in range(_MOST_NEWTON_STEPS):
        share_below = (probabilities * family.cdf(guess[:, None], true_levels, sd)).sum(axis=1)
        excess = share_below - share
        is_found = (np.abs(excess) < _SHARE_TOLERANCE) | (high - low <= _BRACKET_TOLERANCE * np.abs(guess))
        if is_found.all():
            break
        is_too_low = excess < 0
        low = np.where(is_too_low, guess, low)
        high = np.where(is_too_low, high, guess)

        log_densities = family.log_density(guess[:, None], true_levels, sd).clip(_LEAST_LOG_DENSITY)
        density = (probabilities * np.exp(log_densities)).sum(axis=1)
        newton_guess = guess - excess / density
        is_in_bracket = (low < newton_guess) & (newton_guess < high)
        next_guess = np.where(is_in_bracket, newton_guess, (low + high) / 2)
        guess = np.where(is_found, guess, next_guess)
    return guess
