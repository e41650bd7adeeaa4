"""Steps of gamma, lambda and the fixed effects towards their best values under a smooth population."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.fitters.numerics.mixture import log_sum_exp
from npsa.likelihood.error_families.standard_deviation import scale_for_cv
from npsa.likelihood.pk import PKLikelihood
from npsa.populations.cloud import Weighted
from npsa.populations.normals import Normals, systematic
from npsa.populations.subjects import Subjects
from pkmodels.arrays import Floats

_LOG_FACTORS = np.array([-1.2, -0.7, -0.35, -0.12, 0.0, 0.12, 0.35, 0.7])  # by which a gamma or lambda is tried
_FIRST_NOISE = 0.25  # the relative SD at which gamma or lambda starts, at least
_ERROR_DRAWS, _EFFECT_DRAWS = 200, 48  # for each subject
_LONGEST_STEP = 0.15  # of a fixed effect, as a share of its range's unit scale
_LONGEST_SHIFT = 0.7  # of the population


def first_beta(subjects: Subjects, likelihood: PKLikelihood) -> Floats:
    """The model's values, with the noise raised to a generous level.

    Support points can fit sparse data with almost no noise. Draws that were made for too much noise cover the
    posteriors under less, but not the other way round.
    """
    beta, samples, count = likelihood.beta_start.copy(), likelihood.samples, len(subjects.scale.lower)
    for k in range(likelihood.fixed_effects, len(beta)):
        own = samples[(samples["column"] == count + k) & (np.abs(samples["value"]) > 0)]
        if len(own):
            beta[k] = max(beta[k], scale_for_cv(own, _FIRST_NOISE))
    return np.clip(beta, likelihood.beta.lower, likelihood.beta.upper)


def error_step(
    subjects: Subjects, likelihood: PKLikelihood, posteriors: Sequence[Weighted], beta: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Beta with a better gamma or lambda, and the longest step in standard errors. It needs no solve."""
    beta, longest = beta.copy(), 0.0
    if len(beta) == likelihood.fixed_effects:
        return beta, longest
    pools = [each.predictions[systematic(each.weights, _ERROR_DRAWS, rng)] for each in posteriors]

    def log_likelihoods(tried: Floats) -> Floats:
        pairs = zip(subjects.samples, pools, strict=True)
        return np.array([subjects.scoring(samples, tried)(pool) for samples, pool in pairs])

    drawn_at = log_likelihoods(beta)
    for k in range(likelihood.fixed_effects, len(beta)):
        tried = (beta * np.where(np.arange(len(beta)) == k, np.exp(factor), 1) for factor in _LOG_FACTORS)
        totals = np.array([log_sum_exp(log_likelihoods(each) - drawn_at, axis=1).sum() for each in tried])
        # The last term keeps the estimate off 0, where sparse data can leave the maximum (Chung and others, 2013).
        step, curvature = _peak(_LOG_FACTORS, totals + _LOG_FACTORS)
        moved = np.clip(beta[k] * np.exp(step), likelihood.beta.lower[k], likelihood.beta.upper[k])
        longest, beta[k] = max(longest, abs(np.log(moved / beta[k])) * np.sqrt(curvature)), moved
    return beta, longest


def _peak(transformed: Floats, values: Floats) -> tuple[float, float]:
    """Where the parabola through the best three values peaks, and its curvature."""
    best = int(values.argmax())
    if best in (0, len(transformed) - 1):
        return float(transformed[best]), 4.0 + abs(values[best] - values[transformed == 0][0])
    square, slope, _ = np.polyfit(transformed[best - 1 : best + 2], values[best - 1 : best + 2], 2)
    return float(-slope / (2 * square)), float(-2 * square)


@dataclass(frozen=True)
class EffectStep:
    """A step of the fixed effects in unit coordinates, with the shifts of the population and of each posterior.

    `length` is in standard errors. `information` is about the fixed effects, when the population's mean is free to
    follow them, and `drift` is how it follows.
    """

    effects: Floats
    population: Floats
    posteriors: Floats
    length: float
    information: Floats
    drift: Floats

    def times(self, factor: float) -> "EffectStep":
        moved = {name: factor * getattr(self, name) for name in ("effects", "population", "posteriors", "length")}
        return replace(self, **moved)


def effect_step(
    subjects: Subjects,
    likelihood: PKLikelihood,
    posteriors: Sequence[Weighted],
    population: Normals,
    beta: Floats,
    rng: np.random.Generator,
) -> EffectStep:
    """One step of Fisher scoring on the marginal likelihood.

    The population's mean moves with the fixed effects, because one can often stand in for the other, and moving them
    in turn would crawl.
    """
    size, effects, count = population.size, likelihood.fixed_effects, len(posteriors)
    transformed = np.vstack([each.transformed[systematic(each.weights, _EFFECT_DRAWS, rng)] for each in posteriors])
    gradient, information = _scores(subjects, likelihood, transformed, beta)
    precision = np.linalg.inv(np.tensordot(population.weights, population.covariances, 1))
    pull = population.log_slopes(transformed)

    # The unknowns are the population's shift and then the fixed effects. `coupling` ties them to a subject's own place.
    own = information[:, :size, :size] + precision
    coupling = np.concatenate([np.broadcast_to(-precision, own.shape), information[:, :size, size:]], axis=2)
    total = -(coupling.transpose(0, 2, 1) @ np.linalg.solve(own, coupling)).sum(axis=0) / _EFFECT_DRAWS
    total[:size, :size] += count * precision + np.eye(size)
    total[size:, size:] += information[:, size:, size:].sum(axis=0) / _EFFECT_DRAWS + np.eye(effects)

    def by_subject(values: Floats) -> Floats:
        return values.reshape(count, _EFFECT_DRAWS, *values.shape[1:]).mean(axis=1)

    # A posterior's own gradient has mean 0, so taking a multiple of it away removes noise and adds no bias.
    follows = np.linalg.solve(by_subject(own), by_subject(coupling))
    score = by_subject(np.hstack([-pull, gradient[:, size:]])).sum(axis=0)
    score -= np.einsum("ija,ij->a", follows, by_subject(gradient[:, :size] + pull))
    # The sampler has put the mean where it belongs, so the mean moves only to follow the fixed effects.
    mean_follows = np.linalg.solve(total[:size, :size], total[:size, size:])
    left = total[size:, size:] - total[size:, :size] @ mean_follows
    step = _bounded_step(left, score[size:] - score[:size] @ mean_follows, likelihood.beta.to_unit(beta)[:effects])
    shift = -mean_follows @ step
    length = float(np.sqrt(step @ left @ step))
    found = EffectStep(step, shift, -follows @ np.append(shift, step), length, left, -mean_follows)
    return found.times(1 / max(1, np.abs(step).max() / _LONGEST_STEP, np.abs(shift).max() / _LONGEST_SHIFT))


def _scores(subjects: Subjects, likelihood: PKLikelihood, transformed: Floats, beta: Floats) -> tuple[Floats, Floats]:
    """Each draw's gradient and information: along the unbounded scale, and the fixed effects' unit coordinates."""
    points, kept = subjects.scale.points(transformed), transformed.shape[1] + likelihood.fixed_effects
    owners = np.repeat(np.arange(len(subjects)), _EFFECT_DRAWS)
    _, gradient, information = likelihood.scores(owners, points, beta, with_beta=True)
    slopes = np.ones((len(transformed), kept))
    slopes[:, : transformed.shape[1]] = subjects.scale.slopes(transformed) / likelihood.theta.jacobian(points)
    return gradient[:, :kept] * slopes, information[:, :kept, :kept] * slopes[:, :, None] * slopes[:, None, :]


def _bounded_step(information: Floats, score: Floats, unit: Floats) -> Floats:
    """Newton's step. An effect that presses on an edge of its range stays there."""
    free = ~(((unit <= 1e-9) & (score < 0)) | ((unit >= 1 - 1e-9) & (score > 0)))
    step = np.zeros(len(unit))
    step[free] = np.linalg.solve(information[np.ix_(free, free)], score[free])
    room = np.where(step > 0, 1 - unit, unit)
    blocked = (room > 1e-9) & (np.abs(step) > room)
    step *= np.min(room[blocked] / np.abs(step[blocked]), initial=1.0)
    return np.clip(unit + step, 0, 1) - unit
