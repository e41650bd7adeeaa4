"""Estimates beta, the unknowns that all subjects share, together with the distribution."""

import numpy as np

from npsa.fitters.numerics.climbing import climb
from npsa.fitters.numerics.d_function import BOUND, quick_peaks
from npsa.fitters.numerics.mixture import Mixture
from npsa.fitters.numerics.refinement import better, followed, merged, moved, posterior_groups, rebuilt
from npsa.likelihood.base import Likelihood, Scores
from pkmodels.arrays import Floats, Integers

_TOLERANCE = 1e-5
# Where the profile is probed on each side of the estimate, in the unit cube.
_PROBES = 2.0 ** np.arange(-7, 1)
# An error scale is probed no further once the profile has fallen this far.
_HOPELESS = 5.0


def with_best_beta(likelihood: Likelihood, mixture: Mixture, *, among: Floats | None = None) -> Mixture:
    """Climb in beta, with the points following and the weights solved anew at each trial.

    Given `among`, only the error scale and the weights change, and those are the points to weigh.
    """
    box, size, best = likelihood.beta, len(likelihood.theta), mixture
    held = 0 if among is None else likelihood.fixed_effects
    free = len(box) - held
    if not free:
        return mixture
    start = box.to_unit(_with_scanned_error(likelihood, mixture))

    def profile(climbers: Integers, unit: Floats) -> Scores:
        nonlocal best
        beta = np.append(mixture.beta[:held], box.from_unit(np.append(start[:held], unit))[held:])
        trial = followed(likelihood, best, beta) if among is None else rebuilt(likelihood, among, None, beta)
        if trial is None:
            return Scores(np.array([-np.inf]), np.zeros((1, free)), np.zeros((1, free, free)))
        best, groups = better(best, trial), posterior_groups(trial)
        scores = likelihood.scores(groups.subjects, trial.points[groups.owners], beta, with_beta=True)
        _, gradient, information = groups.weighted_sum(scores)
        curvature = information[:, -free:, -free:]
        if among is None:  # what the points can absorb is no information about beta
            coupling = information[:, :size, -free:]
            curvature = curvature - coupling.mT @ np.linalg.solve(information[:, :size, :size] + np.eye(size), coupling)
        totals = (gradient[:, -free:].sum(axis=0), curvature.sum(axis=0))
        return Scores(np.array([trial.log_likelihood]), *(total[None] for total in totals))

    climb(profile, start[None, held:], _TOLERANCE)
    return best


def _with_scanned_error(likelihood: Likelihood, mixture: Mixture) -> Floats:
    """Beta with the best error scale on a coarse grid, since far from the best its slope vanishes."""
    box, groups = likelihood.beta, posterior_groups(mixture)
    points, best = mixture.points[groups.owners], mixture.beta

    def expected(beta: Floats) -> float:
        return float(groups.numbers @ np.maximum(likelihood.pairs(groups.subjects, points, beta), -1e200))

    for column in range(likelihood.fixed_effects, len(box)):
        best = max([best, *(box.moved(best, column, unit) for unit in np.linspace(0, 1, 17))], key=expected)
    return best


def rival_maximum(likelihood: Likelihood, mixture: Mixture, known: Floats, rng: np.random.Generator) -> Mixture | None:
    """The best other maximum in beta, if the profile along any of its coordinates shows one.

    `known` points are where to look for the support that another beta needs.
    """

    def supported(trial: Mixture) -> Mixture:
        added = quick_peaks(likelihood, trial, known, rng).added_to(trial)
        return moved(likelihood, merged(likelihood, added))

    here, rivals = likelihood.beta.to_unit(mixture.beta), []
    for column in range(len(here)):
        for side in (-1, 1):
            line = [mixture]
            for unit in dict.fromkeys(np.clip(here[column] + side * _PROBES, 0, 1)):
                beta = likelihood.beta.moved(mixture.beta, column, unit)
                # A rate or a volume fits ever worse towards 0, and means nothing beyond it.
                fallen = line[-1].log_likelihood < mixture.log_likelihood - 4 * _HOPELESS
                if (
                    fallen
                    and beta[column] * mixture.beta[column] <= 0 < likelihood.beta_start[column] * mixture.beta[column]
                ):
                    break
                trial = followed(likelihood, line[-1], beta)
                if trial is None or unit == here[column]:
                    continue
                if column >= likelihood.fixed_effects and trial.log_likelihood < mixture.log_likelihood - 4 * _HOPELESS:
                    break
                line.append(supported(trial))
                if column >= likelihood.fixed_effects and line[-1].log_likelihood < mixture.log_likelihood - _HOPELESS:
                    break
            rivals += _humps(line)
    found = []
    for rival in sorted(rivals, key=lambda each: -each.log_likelihood)[:3]:
        for _ in range(4):
            rival = supported(with_best_beta(likelihood, rival))
        elsewhere = np.abs(likelihood.beta.to_unit(rival.beta) - here).max() > _PROBES[0]
        if elsewhere or rival.log_likelihood > mixture.log_likelihood + BOUND:
            found.append(rival)
    return max(found, key=lambda each: each.log_likelihood, default=None)


def _humps(line: list[Mixture]) -> list[Mixture]:
    """The probes at which a profile, going outwards from the estimate, has risen and then rises no further."""
    heights = [each.log_likelihood for each in line] + [-np.inf]
    return [
        line[k]
        for k in range(1, len(line))
        if heights[k] > min(heights[:k]) + BOUND and heights[k - 1] < heights[k] >= heights[k + 1]
    ]
