"""The chance that a level is a blunder: one that says next to nothing of the patient, such as one drawn from the line.

A study in which none was found does not show that there never will be one. So each level has such a chance under any
residual error, although only an error that has blunders of its own lets that chance change a posterior.
"""

from dataclasses import replace

import numpy as np

from npsa.likelihood.error_families.blunders import blunder_log_terms
from npsa.likelihood.error_families.registry import with_blunders
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.posterior_sampler import WeightedDraws
from pkmodels.arrays import Floats

USUAL_BLUNDER_SHARE = 0.01
"""The share of levels that are taken to be blunders, where the residual error has none of its own."""

_NEGLIGIBLE_WEIGHT = 1e-12


def allowing_blunders(error: ResidualError) -> ResidualError:
    """The error itself if it has blunders, and otherwise the same with the usual share of them."""
    if error.families[0].blunder_share:
        return error
    families = [with_blunders(family, USUAL_BLUNDER_SHARE) for family in error.families]
    return replace(error.of_true_values(), families=families)


def blunder_chances(error: ResidualError, posterior: WeightedDraws) -> Floats:
    """The chance that each observation row is a blunder, or NaN for one that is not measured in `error`.

    The `posterior` must be that under this same error, which must have blunders.
    """
    values = error.samples["value"]
    chances = np.full(len(values), np.nan)
    counts = posterior.weights > _NEGLIGIBLE_WEIGHT
    if not counts.any():
        return chances
    predictions = posterior.predictions[counts]
    sds = error.sd(predictions)
    for family, own in error.by_family():
        rows = own & ~np.isnan(values)
        if not family.blunder_share:
            chances[rows] = 0.0
            continue
        arguments = (values[rows], error.samples["censoring"][rows], predictions[:, rows], sds[:, rows])
        as_a_blunder = np.log(family.blunder_share) + blunder_log_terms(*arguments, family.blunder_sd)
        chances[rows] = posterior.weights[counts] @ np.exp(as_a_blunder - family.log_terms(*arguments))
    return chances.clip(0, 1)
