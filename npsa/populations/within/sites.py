"""What each sample says of its true level, under any residual error: one step of expectation propagation (Minka, 2001).

All is on the *level scale* of `level_scale.py`. A sample's *forecast* is the normal distribution of its true level,
given all the subject's other samples. Its *site* is the normal measurement that would move that forecast just as the
sample does. A site can so stand for a censored level, a log-normal one or a likely blunder, in a linear normal model.
Arrays have an entry for each measured sample of the study.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npsa.likelihood.error_families.blunders import blunder_log_terms
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.within.level_scale import LevelScale
from pkmodels.arrays import Floats

# A sound level is integrated over by the trapezoid rule, on a grid that is fine at its middle and coarse far out.
_GRID = np.linspace(-1, 1, 21)[:, None]
_LEAST_REACH = 6.0  # The grid reaches at least this many of its own SDs to each side,
_MOST_REACH = 60.0  # and at most this many.
# A blunder's density is wide and smooth, so a few Gauss-Hermite nodes of the forecast serve.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_LEAST_LOG_DENSITY = -600.0
_LOG_STEP = 1e-4  # The step in the logarithm of an SD by which a density is differentiated.
_LEAST_PRECISION = 0.02  # A site has at least this share of the precision with which its level was forecast,
_MOST_PRECISION = 4.0  # and at most this many times that of a sound level.


class Normal(NamedTuple):
    means: Floats
    variances: Floats


@dataclass(frozen=True)
class Weighed:
    """The samples, each weighed against its forecast.

    - `log_likelihoods` are of each sample, given its forecast. `posterior` is of its true level.
    - `blunder_chances` are the chances that each is a blunder.
    - `sd_scores` and `blunder_sd_scores` are the slopes of the log-likelihoods along the logarithms of a sound level's
      SD, and of a blunder's.
    """

    log_likelihoods: Floats
    posterior: Normal
    blunder_chances: Floats
    sd_scores: Floats
    blunder_sd_scores: Floats


def sds_at(error: ResidualError, levels: Floats) -> Floats:
    """The SDs at these true levels. The linear model can stray below 0, where an assay's polynomial must not vanish."""
    sds = error.sd(levels)
    if (levels >= 0).all():
        return sds
    at_zero = error.sd(np.zeros(levels.shape[-1]))
    return np.where(levels < 0, np.maximum(sds, at_zero), sds)


def plain_sites(error: ResidualError, scale: LevelScale) -> Normal:
    """The levels themselves, with the variances of sound levels of their size."""
    values = error.samples["value"]
    return Normal(scale.of_levels(values), scale.variances(values, sds_at(error, values)))


def weighed(error: ResidualError, scale: LevelScale, forecasts: Normal) -> Weighed:
    """Weigh each of the error's samples against its forecast."""
    values = error.samples["value"]
    censoring = error.samples["censoring"]
    nodes, log_weights = _grid(error, scale, forecasts)
    levels = scale.levels(nodes)
    sds = sds_at(error, levels)
    log_terms = np.empty(nodes.shape)
    if_wider = np.empty(nodes.shape)
    for family, own in error.by_family():
        columns = slice(None) if own.all() else own
        arguments = (values[columns], censoring[columns], levels[:, columns])
        log_terms[:, columns] = family.without_blunders.log_terms(*arguments, sds[:, columns])
        if_wider[:, columns] = family.without_blunders.log_terms(*arguments, sds[:, columns] * np.exp(_LOG_STEP))
    log_weights, slopes = _with_terms(log_weights, log_terms, if_wider)

    share = error.families[0].blunder_share
    if share:
        blunder_nodes = forecasts.means + np.sqrt(forecasts.variances) * _NODES[:, None]
        blunder_weights, blunder_slopes = _as_blunders(error, scale.levels(blunder_nodes))
        nodes = np.vstack([nodes, blunder_nodes])
        log_weights = np.vstack([log_weights + np.log1p(-share), blunder_weights + np.log(share)])
        slopes = np.vstack([slopes, blunder_slopes])

    largest = log_weights.max(axis=0)
    weights = np.exp(log_weights - largest)
    totals = weights.sum(axis=0)
    weights /= totals
    means = (weights * nodes).sum(axis=0)
    scores = weights * slopes
    return Weighed(
        log_likelihoods=largest + np.log(totals),
        posterior=Normal(means, (weights * (nodes - means) ** 2).sum(axis=0)),
        blunder_chances=weights[len(_GRID) :].sum(axis=0),
        sd_scores=scores[: len(_GRID)].sum(axis=0),
        blunder_sd_scores=scores[len(_GRID) :].sum(axis=0),
    )


def _grid(error: ResidualError, scale: LevelScale, forecasts: Normal) -> tuple[Floats, Floats]:
    """The nodes for a sound level, as nodes x samples, with the logarithm of the forecast's chance around each.

    The grid is centred where a normal site would put the true level, and reaches out over the whole forecast.
    """
    levels, variances = plain_sites(error, scale)
    gaps = levels - forecasts.means
    for family, own in error.by_family():
        if family.without_blunders.has_heavy_tails:
            # Such an error yields to a level that is far off, so the true level stays near its forecast.
            variances[own] *= np.maximum(1, gaps**2 / (4 * (variances + forecasts.variances)))[own]
    pulls = forecasts.variances / (forecasts.variances + variances)
    pulls[gaps * error.samples["censoring"] > 0] = 0  # The forecast lies beyond the limit already.
    middles = forecasts.means + pulls * gaps
    sds = np.sqrt(forecasts.variances * np.maximum(1 - pulls, 1e-8))

    to_far_side = np.abs(pulls * gaps) + 5 * np.sqrt(forecasts.variances)
    reaches = np.arcsinh(np.clip(to_far_side / sds, _LEAST_REACH, _MOST_REACH))
    stretched = np.sinh(_GRID * reaches)
    nodes = middles + sds * stretched
    widths = sds * np.sqrt(1 + stretched**2) * reaches * (_GRID[1] - _GRID[0])
    squares = (nodes - forecasts.means) ** 2 / forecasts.variances
    return nodes, np.log(widths / np.sqrt(2 * np.pi * forecasts.variances)) - 0.5 * squares


def _as_blunders(error: ResidualError, levels: Floats) -> tuple[Floats, Floats]:
    """The log weights of the blunder's nodes, which are at these true levels, and their slopes along its log SD."""
    arguments = (error.samples["value"], error.samples["censoring"], levels, sds_at(error, levels))
    blunder_sd = error.families[0].blunder_sd
    log_terms = blunder_log_terms(*arguments, blunder_sd)
    if_wider = blunder_log_terms(*arguments, blunder_sd * np.exp(_LOG_STEP))
    return _with_terms(np.log(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())[:, None], log_terms, if_wider)


def _with_terms(log_weights: Floats, log_terms: Floats, if_wider: Floats) -> tuple[Floats, Floats]:
    """The nodes' log weights once the samples' terms are added, and the slopes of those. All of them are finite."""
    log_terms = np.maximum(log_terms, _LEAST_LOG_DENSITY)
    slopes = (np.maximum(if_wider, _LEAST_LOG_DENSITY) - log_terms) / _LOG_STEP
    return log_weights + log_terms, slopes


def sites_for(forecasts: Normal, posterior: Normal, plain: Normal) -> Normal:
    """The sites that turn these forecasts into these posteriors.

    A level that may or may not be a blunder can leave its true level less certain than before, which no normal site
    can do. Its site then has the least precision, and gives the right mean. Nor is a site far more precise than the
    `plain` one, which rounding would make it where the forecast is all but certain.
    """
    least_variances = 1e-8 * forecasts.variances
    precisions = 1 / np.maximum(posterior.variances, least_variances) - 1 / forecasts.variances
    least_precisions = _LEAST_PRECISION / (forecasts.variances + plain.variances)
    variances = 1 / np.clip(precisions, least_precisions, _MOST_PRECISION / plain.variances)
    pulls = forecasts.variances / (forecasts.variances + variances)
    return Normal(forecasts.means + (posterior.means - forecasts.means) / pulls, variances)


def between(before: Normal, after: Normal, share: float) -> Normal:
    """Sites that lie this share of the way from some to others. A whole step can swing to and fro for ever."""
    old_precisions = (1 - share) / before.variances
    new_precisions = share / after.variances
    precisions = old_precisions + new_precisions
    return Normal((old_precisions * before.means + new_precisions * after.means) / precisions, 1 / precisions)
