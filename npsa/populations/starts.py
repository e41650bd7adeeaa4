"""The normals of transformed values from which the estimation of a smooth population starts."""

import numpy as np

from npsa.populations.normals import NO_TAILS, Normals
from npsa.populations.scale import Scale
from npsa.results.statistics import weighted_quantile
from pkmodels.arrays import Floats

# A start that rests on the ranges alone has four SDs in each range, and no SD of transformed values above the widest.
_SHARE_OF_PRIOR_SD = 0.875
_WIDEST_START = 1.2
_IQR_IN_SDS = 1.35  # The interquartile range of a normal distribution.


def first_guess(scale: Scale, points: Floats, weights: Floats) -> Normals:
    """One normal around the bulk of some weighted points, from which the rounds can start.

    It rests on their quartiles, because sparse data put points on the edges of the ranges.
    """
    positions = scale.position(points)  # These are the points' transformed values, but for a bend near the edges.
    lower_quartiles = weighted_quantile(positions, weights, 0.25)
    medians = weighted_quantile(positions, weights, 0.5)
    upper_quartiles = weighted_quantile(positions, weights, 0.75)
    sds = np.clip((upper_quartiles - lower_quartiles) / _IQR_IN_SDS, 0.3, 0.8)
    # A population is expected between the transformed values `low` and `high`.
    sds = np.minimum(sds, (scale.high - scale.low) / 3)
    mean = np.clip(medians, scale.low, scale.high)
    return Normals.of(np.ones(1), mean[None], np.diag(sds**2)[None], NO_TAILS)


def guess_from_ranges(scale: Scale) -> Normals:
    """One normal that covers the parameters' ranges, from which the rounds can start when nothing else is known."""
    sds = np.minimum(_SHARE_OF_PRIOR_SD * scale.expected_sds, _WIDEST_START)
    return Normals.of(np.ones(1), scale.expected_means[None], np.diag(sds**2)[None], NO_TAILS)
