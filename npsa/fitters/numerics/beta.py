"""Estimates beta, the unknowns that all subjects share, by maximising its profile likelihood.

The profile likelihood at a value of beta is the highest likelihood that any distribution reaches there. It is
approximated by adapting the current distribution to each value that is tried.
"""

import numpy as np

from npsa.fitters.numerics.climbing import climb
from npsa.fitters.numerics.d_function import BOUND, quick_peaks
from npsa.fitters.numerics.mixture import Mixture
from npsa.fitters.numerics.refinement import better, em_step, em_step_at, merged, posterior_groups, reweighted_at
from npsa.likelihood.base import Likelihood, Scores
from pkmodels.arrays import Floats, Integers

_TOLERANCE = 1e-5
# The distances from the estimate, in the unit cube, at which the profile is scanned on each side.
_PROBES = 2.0 ** np.arange(-7, 1)
_SCAN_LAXITY = 10.0  # the scan only picks the candidates, which are then maximised with the usual tolerances
# The scan of a gamma or lambda ends once the profile is this much log-likelihood below the fit.
_DROP = 5.0
# After a drop this large, new support points are not expected to make up the difference.
_LARGE_DROP = 4 * _DROP


def with_best_beta(
    likelihood: Likelihood, mixture: Mixture, laxity: float = 1.0, *, among: Floats | None = None
) -> Mixture:
    """Maximise the profile likelihood locally. At each trial beta, the points take an EM step and are weighted anew.

    If `among` is given, the support is chosen from those points, which do not move, and the fixed effects are held.
    Only gamma or lambda and the weights then change.
    """
    box, size, best = likelihood.beta, len(likelihood.theta), mixture
    held = 0 if among is None else likelihood.fixed_effects
    free = len(box) - held
    if not free:
        return mixture
    start = box.to_unit(_with_scanned_error(likelihood, mixture, laxity))

    def profile(climbers: Integers, unit: Floats) -> Scores:
        nonlocal best
        beta = np.append(mixture.beta[:held], box.from_unit(np.append(start[:held], unit))[held:])
        trial = (
            em_step_at(likelihood, best, beta, laxity)
            if among is None
            else reweighted_at(likelihood, among, None, beta)
        )
        if trial is None:
            return Scores(np.array([-np.inf]), np.zeros((1, free)), np.zeros((1, free, free)))
        best, groups = better(best, trial), posterior_groups(trial, laxity)
        scores = likelihood.scores(groups.subjects, trial.points[groups.owners], beta, with_beta=True)
        _, gradient, information = groups.weighted_sum(scores)
        curvature = information[:, -free:, -free:]
        if among is None:
            # The points can make up for part of a change in beta, so the profile is flatter than the likelihood at
            # fixed points. Its information matrix is the Schur complement of the points' block.
            coupling = information[:, :size, -free:]
            curvature = curvature - coupling.mT @ np.linalg.solve(information[:, :size, :size] + np.eye(size), coupling)
        totals = (gradient[:, -free:].sum(axis=0), curvature.sum(axis=0))
        return Scores(np.array([trial.log_likelihood]), *(total[None] for total in totals))

    climb(profile, start[None, held:], laxity * _TOLERANCE)
    return best


def _with_scanned_error(likelihood: Likelihood, mixture: Mixture, laxity: float) -> Floats:
    """Beta with each gamma or lambda at its best on a coarse grid.

    The likelihood can be nearly flat far from the best value, so a local search could not start from there.
    """
    box, groups = likelihood.beta, posterior_groups(mixture, laxity)
    points, best = mixture.points[groups.owners], mixture.beta

    def expected(beta: Floats) -> float:
        return float(groups.coefficients @ np.maximum(likelihood.pairs(groups.subjects, points, beta), -1e200))

    for column in range(likelihood.fixed_effects, len(box)):
        best = max([best, *(box.with_coordinate(best, column, unit) for unit in np.linspace(0, 1, 17))], key=expected)
    return best


def other_maximum(likelihood: Likelihood, mixture: Mixture, known: Floats, rng: np.random.Generator) -> Mixture | None:
    """The best other maximum in beta, if the profile along any of its coordinates shows one.

    Another beta may need other support points, and the `known` points are starts in the search for those.
    """

    def with_new_support(trial: Mixture, laxity: float = 1.0) -> Mixture:
        added = quick_peaks(likelihood, trial, known, known[:0], rng, laxity).added_to(trial)
        return em_step(likelihood, merged(likelihood, added), laxity)

    here, candidates = likelihood.beta.to_unit(mixture.beta), []
    for column in range(len(here)):
        is_error_scale = column >= likelihood.fixed_effects
        for side in (-1, 1):
            profile = [mixture]
            for unit in dict.fromkeys(np.clip(here[column] + side * _PROBES, 0, 1)):
                beta = likelihood.beta.with_coordinate(mixture.beta, column, unit)
                # A rate or a volume fits ever worse towards 0 and has no meaning beyond it. So the scan leaves the
                # sign of the starting value only if the profile is still near its top.
                fallen = profile[-1].log_likelihood < mixture.log_likelihood - _LARGE_DROP
                estimate = mixture.beta[column]
                if fallen and beta[column] * estimate <= 0 < likelihood.beta_start[column] * estimate:
                    break
                trial = em_step_at(likelihood, profile[-1], beta, _SCAN_LAXITY)
                if trial is None or unit == here[column]:
                    continue
                if is_error_scale and trial.log_likelihood < mixture.log_likelihood - _LARGE_DROP:
                    break
                profile.append(with_new_support(trial, _SCAN_LAXITY))
                if is_error_scale and profile[-1].log_likelihood < mixture.log_likelihood - _DROP:
                    break
            candidates += _local_maxima(profile)
    # The three highest are maximised locally. One that returns to the estimate is not another maximum.
    found = []
    for candidate in sorted(candidates, key=lambda each: -each.log_likelihood)[:3]:
        for _ in range(4):
            candidate = with_new_support(with_best_beta(likelihood, candidate))
        elsewhere = np.abs(likelihood.beta.to_unit(candidate.beta) - here).max() > _PROBES[0]
        if elsewhere or candidate.log_likelihood > mixture.log_likelihood + BOUND:
            found.append(candidate)
    return max(found, key=lambda each: each.log_likelihood, default=None)


def _local_maxima(profile: list[Mixture]) -> list[Mixture]:
    """The scanned values at which a profile, going outwards from the estimate, has risen and then rises no further."""
    heights = [each.log_likelihood for each in profile] + [-np.inf]
    return [
        profile[k]
        for k in range(1, len(profile))
        if heights[k] > min(heights[:k]) + BOUND and heights[k - 1] < heights[k] >= heights[k + 1]
    ]
