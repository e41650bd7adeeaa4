"""The likelihood of a study in the linear model, with its slopes and Newton's steps.

In that model a subject's true levels are jointly normal, on the level scale: their covariance has a part from the
subject's own parameters and a part from each term of variation. Each sample is stood for by a normal *site*
(`sites.py`). The curvature is the average information (Gilmour, Thompson and Cullis, 1995).

The population is one normal here, whatever its true shape. What is the same at all of a subject's samples, such as its
group, then goes into the covariance between subjects, and cannot pass for variation within them.

The *variances* are the unknowns other than the means: first the entries of the population's covariance, and then the
logarithms of the hypothesis' unknowns. In a batch, the first two axes of an array are subjects x samples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from npsa.likelihood.residual_error import ResidualError
from npsa.populations.within.anchor import Anchor
from npsa.populations.within.hypotheses import Estimand, Hypothesis, key_of
from npsa.populations.within.linearisation import Batch, BatchCentre, LinearBatch, LinearStudy
from npsa.populations.within.sites import Normal, Weighed, between, plain_sites, sds_at, sites_for, weighed
from pkmodels.arrays import Floats
from pkmodels.periods import Periods
from pkmodels.variation import Term

LONGEST_STEP = 0.6
"""That of a logarithm, or of a mean in its SDs."""

_LONGEST_EFFECT_STEP = 0.2  # That of a fixed effect, in its unit.
_SHARE_OF_SITE_STEP = 0.7
_LOG_STEP = 1e-3  # The step in a logarithm by which a covariance or an SD is differentiated.


@dataclass(frozen=True)
class LinearState:
    """Where a fit stands: the hypothesis with its values, the population, the fixed effects, and each subject.

    `mean_by_effects` is the part of the mean's moves so far that only followed the fixed effects. The anchor holds the
    rest, since a fixed effect and a typical value can often move only together, as Ka and V do.
    """

    hypothesis: Hypothesis
    mean: Floats
    covariance: Floats
    effects: Floats
    linear: list[LinearBatch]
    sites: Normal
    mean_by_effects: Floats


class TermTest(NamedTuple):
    """What the slope at 0 says of the variance of a term that a hypothesis lacks: its estimate, and its information."""

    variance: float
    information: float

    @property
    def slope(self) -> float:
        """That of the log-likelihood, along the variance."""
        return self.variance * self.information

    @property
    def gain(self) -> float:
        """The log-likelihood that the term would be expected to gain."""
        return 0.5 * max(self.variance, 0) ** 2 * self.information


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def covariance_in_periods(term: Term, periods: Periods) -> Floats:
    """The covariance of a term's deviations in these periods. A term with no SD is given an SD of 1."""
    correlations = periods.same_visit() if term.memory is None else periods.drift_covariance(term.memory)
    return correlations * (term.sd or 1) ** 2


class BatchPart:
    """One batch in the linear model. Its true levels have the `means` and the `covariances`, before any sample.

    `condition` then sets `precisions`, the inverses of those covariances with the sites' variances added, and `pulls`,
    which are those times the sites' residuals.
    """

    def __init__(self, batch: Batch, linear: LinearBatch, state: LinearState, quantities: Sequence[str]) -> None:
        self.batch = batch
        self.linear = linear
        self.means = linear.predictions + _times(linear.parameter_slopes, state.mean - linear.centre.transformed)
        for quantity, slopes in linear.path_slopes.items():
            self.means -= _times(slopes, linear.centre.paths[:, :, quantities.index(quantity)])
        slopes = linear.parameter_slopes
        self.covariances = slopes @ state.covariance @ slopes.transpose(0, 2, 1)
        self._of_periods: dict[tuple[str, str], Floats] = {}
        self.of_terms = {key_of(term): self.covariance_of(term) for term in state.hypothesis.terms}
        for of_term in self.of_terms.values():
            self.covariances += of_term

    def covariance_of(self, term: Term) -> Floats:
        """What a term adds to the covariances. One with no SD is given an SD of 1."""
        of_periods = covariance_in_periods(term, self.batch.periods)
        self._of_periods.setdefault(key_of(term), of_periods)
        slopes = self.linear.path_slopes[term.quantity]
        return slopes @ of_periods @ slopes.transpose(0, 2, 1)

    def condition(self, sites: Normal) -> None:
        self._site_variances = self.batch.gathered(sites.variances, filling=1.0)
        self._with_sites = self.covariances + self._site_variances[:, :, None] * np.eye(self.means.shape[1])
        self._residuals = self.batch.gathered(sites.means) - self.means
        self.precisions: Floats = np.linalg.inv(self._with_sites).astype(float, copy=False)
        self.pulls = _times(self.precisions, self._residuals)

    def forecasts(self) -> Normal:
        """Each true level's distribution, given the subject's other samples."""
        with_site = 1 / _diagonals(self.precisions)
        # Rounding can leave nothing of a variance that is far smaller than the site's.
        variances = np.maximum(with_site - self._site_variances, 1e-7 * self._site_variances + 1e-12)
        return Normal(self.means + self._residuals - self.pulls * with_site, variances)

    def log_likelihood_less_sites(self) -> float:
        """The log-likelihood of the sites together, less that of each one given the others."""
        _, log_determinants = np.linalg.slogdet(self._with_sites)
        together = log_determinants.sum() + (self.pulls * self._residuals).sum()
        own_precisions = _diagonals(self.precisions)
        one_by_one = (self.pulls**2 / own_precisions - np.log(own_precisions)).sum()
        return -0.5 * float(together - one_by_one)

    def posterior_covariances(self, state: LinearState) -> Floats:
        """Those of each subject's own parameters. Rounding must not leave one singular, so each has a little more."""
        with_levels = self.linear.parameter_slopes @ state.covariance
        explained = with_levels.transpose(0, 2, 1) @ self.precisions @ with_levels
        return (1 + 1e-4) * state.covariance - explained

    def posterior_means(self, state: LinearState, quantities: Sequence[str]) -> BatchCentre:
        on_parameters = _times(self.linear.parameter_slopes.transpose(0, 2, 1), self.pulls)
        paths = np.zeros(self.linear.centre.paths.shape)
        for term in state.hypothesis.terms:
            on_periods = _times(self.linear.path_slopes[term.quantity].transpose(0, 2, 1), self.pulls)
            paths[:, :, quantities.index(term.quantity)] += _times(self._of_periods[key_of(term)], on_periods)
        return BatchCentre(state.mean + on_parameters @ state.covariance, paths)


class LinearLikelihood:
    """The likelihood at one state, whose sites it renews.

    The steps of the population are in the coordinates of its covariance's `root`, in which it is standard normal.
    """

    def __init__(self, study: LinearStudy, state: LinearState, anchor: Anchor) -> None:
        self._study = study
        self._error = study.residual_error(state.hypothesis.error)
        self.root = np.linalg.cholesky(state.covariance).astype(float)
        self._prior_of_mean = anchor.prior_of_mean(state.mean - state.mean_by_effects, self.root)
        self._prior_of_covariance = anchor.prior_of_covariance(self.root)
        pairs = zip(self._study.batches, state.linear, strict=True)
        self.parts = [BatchPart(batch, linear, state, self._study.quantities) for batch, linear in pairs]

        forecasts = Normal(np.empty(len(state.sites.means)), np.empty(len(state.sites.means)))
        self._log_likelihood = 0.0
        for part in self.parts:
            part.condition(state.sites)
            self._log_likelihood += part.log_likelihood_less_sites()
            for of_batch, flat in zip(part.forecasts(), forecasts, strict=True):
                part.batch.scatter(of_batch, flat)
        self._weighed: Weighed = weighed(self._error, self._study.level_scale, forecasts)
        self._log_likelihood += float(self._weighed.log_likelihoods.sum()) - _log_total_chance(self._error)

        renewed = sites_for(forecasts, self._weighed.posterior, plain_sites(self._error, self._study.level_scale))
        share = _SHARE_OF_SITE_STEP if any(family.has_heavy_tails for family in self._error.families) else 1.0
        self.state = replace(state, sites=between(state.sites, renewed, share))
        # This is how much more variance each true level has than its site can give it, over its forecast's squared.
        matched = 1 / (1 / forecasts.variances + 1 / renewed.variances)
        self._excess = np.maximum(self._weighed.posterior.variances / matched - 1, 0) * matched / forecasts.variances**2
        self._excess[forecasts.variances < 1e-6] = 0
        for part in self.parts:
            part.condition(self.state.sites)

        self._slopes = [self._slopes_of(part) for part in self.parts]
        self._changes: list[Floats] = []
        self._variance_score, self._variance_information = self._variance_derivatives()
        self._mean_score, self._mean_information = self._mean_derivatives()

    def _slopes_of(self, part: BatchPart) -> Floats:
        """Twice the slope of the log-likelihood along each entry of a batch's covariances."""
        precisions = part.precisions
        corrections = part.batch.gathered(self._excess) / _diagonals(precisions) ** 2
        corrected = (precisions * corrections[:, None]) @ precisions - precisions
        return part.pulls[:, :, None] * part.pulls[:, None] + corrected

    def _variance_derivatives(self) -> tuple[Floats, Floats]:
        """The score and the information of the variances, with their priors."""
        hypothesis = self.state.hypothesis
        size = len(self.root)
        rows, columns = np.tril_indices(size)
        first_unknown = len(rows)
        score = np.zeros(first_unknown + len(hypothesis.priors))
        information = np.zeros((len(score), len(score)))
        of_the_error = self._error_derivatives()

        for part, slopes in zip(self.parts, self._slopes, strict=True):
            # Each variance's change of the covariances, times the pulls, is a column of `changes`.
            whitened = part.linear.parameter_slopes @ self.root
            on_parameters = _times(whitened.transpose(0, 2, 1), part.pulls)[:, None]
            changes = np.zeros((*part.pulls.shape, len(score)))
            changes[:, :, :first_unknown] = whitened[:, :, rows] * on_parameters[:, :, columns]
            changes[:, :, :first_unknown] += whitened[:, :, columns] * on_parameters[:, :, rows]
            score[:first_unknown] += (whitened.transpose(0, 2, 1) @ slopes @ whitened).sum(axis=0)[rows, columns]
            for k, unknown in enumerate(hypothesis.priors, start=first_unknown):
                if unknown.role in ("sd", "memory"):
                    change = self._change_along(unknown, part)
                    score[k] += 0.5 * np.vdot(slopes, change)
                    changes[:, :, k] = _times(change, part.pulls)
                elif unknown.role == "scale":
                    changes[:, :, k] = part.batch.gathered(of_the_error[unknown].variance_changes) * part.pulls
            self._changes.append(changes)
            information += 0.5 * np.tensordot(changes, part.precisions @ changes, axes=([0, 1], [0, 1]))

        for k, (unknown, prior) in enumerate(hypothesis.priors.items(), start=first_unknown):
            if unknown in of_the_error:
                score[k] += of_the_error[unknown].score
                information[k, k] += of_the_error[unknown].information
            score[k] -= math.log(hypothesis.value(unknown) / prior.median) / prior.log_sd**2
            information[k, k] += 1 / prior.log_sd**2
        score[:first_unknown] += self._prior_of_covariance.score[rows, columns]
        diagonal = np.arange(first_unknown)
        information[diagonal, diagonal] += self._prior_of_covariance.information[rows, columns]
        return score, information

    def _change_along(self, unknown: Estimand, part: BatchPart) -> Floats:
        """The slope of a batch's covariances along the logarithm of a term's SD or memory."""
        [term] = [term for term in self.state.hypothesis.terms if key_of(term) == unknown.owner]
        at_present = part.of_terms[key_of(term)]
        if unknown.role == "sd":
            return 2 * at_present
        assert term.memory is not None
        return (part.covariance_of(replace(term, memory=term.memory * math.exp(_LOG_STEP))) - at_present) / _LOG_STEP

    def _error_derivatives(self) -> dict[Estimand, "_ErrorDerivatives"]:
        """Those along the logarithm of each unknown of the residual error."""
        hypothesis = self.state.hypothesis
        chances = self._weighed.blunder_chances
        levels = self._study.level_scale.levels(self._weighed.posterior.means)
        sds = np.maximum(sds_at(self._error, levels), 1e-300)
        variances = self._study.level_scale.variances(levels, sds)
        derivatives = {}
        for unknown in hypothesis.priors:
            if unknown.role == "scale":
                larger = hypothesis.with_values({unknown: hypothesis.value(unknown) * math.exp(_LOG_STEP)})
                elasticities = (sds_at(self._study.residual_error(larger.error), levels) / sds - 1).clip(0) / _LOG_STEP
                score = float(elasticities @ self._weighed.sd_scores)
                derivatives[unknown] = _ErrorDerivatives(score, 0.0, 2 * variances * elasticities)
            elif unknown.role == "blunder_share":
                share = hypothesis.error.blunder_share
                scores = (chances - share) / (1 - share)
                # Where no level looks like a blunder, the curvature is minus the slope, and not the scores' squares.
                information = float(scores @ scores + max(-scores.sum(), 0))
                derivatives[unknown] = _ErrorDerivatives(float(scores.sum()), information, np.empty(0))
            elif unknown.role == "blunder_sd":
                scores = self._weighed.blunder_sd_scores
                information = float(max(scores @ scores, 2 * chances @ chances))
                derivatives[unknown] = _ErrorDerivatives(float(scores.sum()), information, np.empty(0))
        return derivatives

    def _mean_derivatives(self) -> tuple[Floats, Floats]:
        """The score and the information of the mean and the fixed effects. A unit more keeps it invertible."""
        count = len(self.root) + len(self.state.effects)
        score = np.zeros(count)
        information = np.eye(count)
        for part in self.parts:
            slopes = np.concatenate([part.linear.parameter_slopes @ self.root, part.linear.effect_slopes], axis=2)
            score += np.tensordot(part.pulls, slopes, 2)
            information += np.tensordot(slopes, part.precisions @ slopes, axes=([0, 1], [0, 1]))
        return score, information

    @cached_property
    def mean_slopes(self) -> Floats:
        """How the best mean follows each fixed effect, as parameters x effects."""
        size = len(self.root)
        of_mean, shared = np.hsplit(self._mean_information[:size], [size])
        return -np.linalg.solve(of_mean, shared).astype(float)

    @cached_property
    def _to_anchored_part(self) -> Floats:
        """The matrix that takes from a step the part of the mean's that does not just follow the fixed effects."""
        return np.hstack([np.eye(len(self.root)), -self.mean_slopes])

    @cached_property
    def _anchored_score(self) -> Floats:
        return self._mean_score + self._prior_of_mean.score @ self._to_anchored_part

    @cached_property
    def mean_step(self) -> Floats:
        of_anchor = self._to_anchored_part.T @ self._prior_of_mean.information @ self._to_anchored_part
        step = np.linalg.solve(self._mean_information + of_anchor, self._anchored_score)
        limits = np.where(np.arange(len(step)) < len(self.root), LONGEST_STEP, _LONGEST_EFFECT_STEP)
        return step / max(1, np.abs(step / limits).max())

    @property
    def variance_information(self) -> Floats:
        """The information about the variances, without the anchor, which only keeps the linear model in its place."""
        information = self._variance_information.copy()
        rows, columns = np.tril_indices(len(self.root))
        entries = np.arange(len(rows))
        information[entries, entries] -= self._prior_of_covariance.information[rows, columns]
        return information

    @cached_property
    def variance_step(self) -> Floats:
        """Newton's step, in which an unknown that presses on one of its limits stays there."""
        hypothesis = self.state.hypothesis
        score = self._variance_score
        is_free = np.ones(len(score), bool)
        for k, (unknown, prior) in enumerate(hypothesis.priors.items(), start=len(score) - len(hypothesis.priors)):
            limit = prior.upper if score[k] > 0 else prior.lower
            is_free[k] = hypothesis.value(unknown) != limit
        step = np.zeros(len(score))
        step[is_free] = np.linalg.solve(self._variance_information[np.ix_(is_free, is_free)], score[is_free])
        return step / max(1, np.abs(step).max() / LONGEST_STEP)

    @property
    def expected_gain(self) -> float:
        return 0.5 * float(self.variance_step @ self._variance_score + self.mean_step @ self._anchored_score)

    @cached_property
    def unknowns_covariance(self) -> Floats:
        """That of the logarithms of the hypothesis' unknowns."""
        first = len(self._variance_score) - len(self.state.hypothesis.priors)
        return np.linalg.inv(self._variance_information)[first:, first:].astype(float)

    @cached_property
    def log_evidence(self) -> float:
        hypothesis = self.state.hypothesis
        evidence = self._log_likelihood + self._prior_of_mean.log_density + self._prior_of_covariance.log_density
        for unknown, prior in hypothesis.priors.items():
            evidence -= 0.5 * (math.log(hypothesis.value(unknown) / prior.median) / prior.log_sd) ** 2
            evidence -= math.log(prior.log_sd)
        return float(evidence + 0.5 * np.linalg.slogdet(self.unknowns_covariance)[1])

    def test_of(self, term: Term) -> TermTest:
        """The score test of a term that the hypothesis lacks, allowing for all the variances that it has."""
        score = 0.0
        information = 0.0
        shared = np.zeros(len(self._variance_score))
        for part, slopes, changes in zip(self.parts, self._slopes, self._changes, strict=True):
            change = part.covariance_of(term)
            score += 0.5 * float(np.vdot(slopes, change))
            moved_pulls = _times(change, part.pulls)
            weighted = _times(part.precisions, moved_pulls)
            information += 0.5 * float(np.vdot(moved_pulls, weighted))
            shared += 0.5 * np.tensordot(weighted, changes, 2)
        explained = np.linalg.solve(self._variance_information, shared)
        information = max(information - float(explained @ shared), 1e-6)
        return TermTest((score - float(explained @ self._variance_score)) / information, information)


def _log_total_chance(error: ResidualError) -> float:
    """How much an SD that is taken from the observation flatters the log-likelihood, since that is no distribution.

    Over all the values that a sample could have had, its likelihood adds up to about 1 plus the SD's slope squared.
    """
    samples = error.samples
    if samples["from_prediction"].all():
        return 0.0
    values = samples["value"]
    steps = _LOG_STEP * np.abs(values) + 1e-100
    slopes = (error.of_true_values().sd(values + steps) - error.sd(values)) / steps
    return float(np.log1p(slopes**2)[samples["censoring"] == 0].sum())


class _ErrorDerivatives(NamedTuple):
    """The score of an unknown of the residual error, with either its information or its slopes of the variances."""

    score: float
    information: float
    variance_changes: Floats
