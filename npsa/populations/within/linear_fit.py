"""Fits one hypothesis about residual error and variation within subjects, to the model made linear.

Every iteration renews the sites, takes a step of the population and of the hypothesis' unknowns, and moves each
subject's *centre*, about which its model is made linear, towards its posterior mean. `linear_likelihood.py` has the
model and its terms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.populations.normals import NO_TAILS, Normals
from npsa.populations.within.anchor import Anchor
from npsa.populations.within.guide import Centre
from npsa.populations.within.hypotheses import Estimand, Hypothesis, key_of
from npsa.populations.within.linear_likelihood import LONGEST_STEP, LinearLikelihood, LinearState, TermTest
from npsa.populations.within.linearisation import Batch, BatchCentre, LinearBatch, LinearStudy
from npsa.populations.within.sampler import PosteriorGuess
from npsa.populations.within.sites import Normal, plain_sites
from pkmodels.arrays import Floats
from pkmodels.periods import Periods
from pkmodels.variation import Term

_MOST_ITERATIONS = 20
_LEAST_ITERATIONS = 3
_SETTLED_GAIN = 0.1  # The fit has settled when its next step would gain less log-likelihood than this,
_SETTLED_CHANGE = 0.3  # and the last one changed it by less than this.
_LONGEST_MOVE = 0.5  # Of a centre's transformed values and deviations.
_SMALL_MOVE = 0.02  # A batch is not made linear again until its centres have this root mean square distance to go.
_FAINT_EXCESS = 0.5  # Up to this r, the trapezoid is at most a third more than the true gain, m (r - log(1 + r)) / 2.
_FIRST_SITE_VARIANCE = 0.05  # This is added to the first sites, so that no blunder is believed from the start.


@dataclass(frozen=True)
class LinearFit:
    """A fitted hypothesis.

    `log_evidence` is the log-likelihood of the study, averaged over the priors of the unknowns by Laplace's method.
    `log_covariance` is that of the logarithms of the unknowns. `variance_information` is about the entries of the
    population's covariance and then those logarithms, with no prior for the entries.
    """

    state: LinearState
    log_evidence: float
    log_covariance: Floats
    variance_information: Floats

    @property
    def log_errors(self) -> dict[Estimand, float]:
        """The standard error of the logarithm of each unknown."""
        return dict(zip(self.state.hypothesis.priors, np.sqrt(np.diag(self.log_covariance)).tolist(), strict=True))

    def covariance_of(self, unknowns: Sequence[Estimand]) -> Floats:
        """The covariance of the logarithms of these unknowns, if the hypothesis' others are held where they are."""
        places = [list(self.state.hypothesis.priors).index(unknown) for unknown in unknowns]
        return np.linalg.inv(np.linalg.inv(self.log_covariance)[np.ix_(places, places)]).astype(float)

    def evidence_from_slopes(self, term: Term, test_without_it: TermTest, degrees_of_freedom: int) -> float | None:
        """The log evidence that a term between visits adds, from the likelihood's slopes along its variance.

        The slope at 0 is that of the score test. The slope at the estimate just balances the prior's. The trapezoid
        rule between the two gives the gain in log-likelihood, which Laplace's method averages over the prior.

        It is None unless the term is faint, since the slope is otherwise too far from a straight line.
        """
        hypothesis = self.state.hypothesis
        unknown = Estimand("sd", key_of(term))
        prior = hypothesis.priors[unknown]
        variance = hypothesis.value(unknown) ** 2
        distance = math.log(hypothesis.value(unknown) / prior.median) / prior.log_sd
        slope_at_estimate = distance / prior.log_sd / (2 * variance)
        gain = variance * (test_without_it.slope + slope_at_estimate) / 2
        # If the term makes a mean square with m degrees of freedom 1 + r times as large, the trapezoid is m r^2 / 4.
        if gain > degrees_of_freedom * _FAINT_EXCESS**2 / 4:
            return None
        return gain - distance**2 / 2 + math.log(self.log_errors[unknown] / prior.log_sd)


class _Damping:
    """Shortens steps that turn back, since those have overshot. Each row of the steps is judged by itself."""

    def __init__(self) -> None:
        self._shares: Floats | float = 1.0
        self._last_steps: Floats | float = 0.0

    def shares_of(self, steps: Floats) -> Floats:
        """The share of each row of these steps that is to be taken."""
        turns_back = (steps * self._last_steps).sum(axis=1) < 0
        self._last_steps = steps
        self._shares = np.where(turns_back, 0.4 * self._shares, np.minimum(1.2 * self._shares, 1))
        return self._shares


class LinearFitter:
    """Fits hypotheses to one study. The `population` is the estimate so far, by the exact likelihood."""

    def __init__(self, study: LinearStudy, population: Normals) -> None:
        self.study = study
        self._anchor = Anchor(*population.moments(), len(study.data.subjects))

    def first_state(self, hypothesis: Hypothesis, transformed: Floats) -> LinearState:
        """The state in which each subject is at its row of `transformed`, with no deviation."""
        study = self.study
        effects = np.array([effect.start for effect in study.model.fixed_effects])
        linear = []
        for batch, centre in zip(study.batches, study.centres_at(transformed), strict=True):
            of_batch = study.linearised(batch, centre, effects, quantities=())
            linear.append(replace(of_batch, predictions=np.nan_to_num(of_batch.predictions)))
        levels, variances = plain_sites(study.residual_error(hypothesis.error), study.level_scale)
        sites = Normal(levels, variances + _FIRST_SITE_VARIANCE)
        return LinearState(
            hypothesis,
            self._anchor.mean,
            self._anchor.covariance,
            effects,
            linear,
            sites,
            np.zeros(len(self._anchor.mean)),
        )

    def fit(self, start: LinearState, hypothesis: Hypothesis) -> LinearFit:
        """Fit a hypothesis, from the population and the subjects of another fit."""
        state = self._with_slopes(replace(start, hypothesis=hypothesis), hypothesis.terms)
        of_variances = _Damping()
        of_centres = [_Damping() for _ in self.study.batches]
        last_evidence = -math.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            self.study.check_for_stop()
            likelihood = LinearLikelihood(self.study, state, self._anchor)
            is_steady = abs(likelihood.log_evidence - last_evidence) < _SETTLED_CHANGE
            if iteration >= _LEAST_ITERATIONS and is_steady and likelihood.expected_gain < _SETTLED_GAIN:
                break
            last_evidence = likelihood.log_evidence
            step = likelihood.variance_step
            state = self._stepped(likelihood, of_variances.shares_of(step[:, None]) * step)
            state = replace(state, linear=self._recentred(likelihood, state.effects, of_centres))
        return LinearFit(
            state=likelihood.state,
            log_evidence=likelihood.log_evidence,
            log_covariance=likelihood.unknowns_covariance,
            variance_information=likelihood.variance_information,
        )

    def tests_of(self, fit: LinearFit, terms: Sequence[Term]) -> list[TermTest]:
        """The score test of each of some terms that the fit lacks. Those of drift must have a memory."""
        likelihood = LinearLikelihood(self.study, self._with_slopes(fit.state, terms), self._anchor)
        return [likelihood.test_of(term) for term in terms]

    def guesses(
        self, fit: LinearFit, periods: Sequence[Periods], quantities: Sequence[str]
    ) -> dict[int, PosteriorGuess]:
        """The posterior of each subject that has a sample, with its path in other `periods` and for some quantities."""
        columns = [self.study.quantities.index(quantity) for quantity in quantities]
        guesses = {}
        for part in LinearLikelihood(self.study, fit.state, self._anchor).parts:
            centre = part.linear.centre
            covariances = part.posterior_covariances(fit.state)
            for place, number in enumerate(part.batch.subjects.tolist()):
                own_periods = self.study.periods[number].at_middles_of(periods[number])
                path = centre.paths[place][np.ix_(own_periods, columns)].ravel()
                mean = centre.transformed[place]
                of_parameters = Normals.of(np.ones(1), mean[None], covariances[place][None], NO_TAILS)
                guesses[number] = PosteriorGuess(Centre(mean, path), of_parameters)
        return guesses

    def _with_slopes(self, state: LinearState, terms: Sequence[Term]) -> LinearState:
        """The state with slopes along the paths of these terms too, and with no deviation that no term allows."""
        varying = {term.quantity for term in state.hypothesis.terms}
        is_varying = np.array([quantity in varying for quantity in self.study.quantities])
        wanted = list(dict.fromkeys(term.quantity for term in (*state.hypothesis.terms, *terms)))
        linear = []
        for batch, before in zip(self.study.batches, state.linear, strict=True):
            paths = before.centre.paths * is_varying
            if set(wanted) <= set(before.path_slopes) and np.array_equal(paths, before.centre.paths):
                linear.append(before)
            else:
                centre = replace(before.centre, paths=paths)
                linear.append(self._linearised(batch, before, centre, state.effects, wanted))
        return replace(state, linear=linear)

    def _linearised(
        self, batch: Batch, before: LinearBatch, centre: BatchCentre, effects: Floats, quantities: Sequence[str]
    ) -> LinearBatch:
        """The batch about a new centre. A subject that cannot be solved there stays at its centre of `before`."""
        linear = self.study.linearised(batch, centre, effects, quantities)
        has_failed = np.isnan(linear.predictions.sum(axis=1))
        if not has_failed.any():
            return linear
        transformed = np.where(has_failed[:, None], before.centre.transformed, centre.transformed)
        paths = np.where(has_failed[:, None, None], 0.0, centre.paths)
        linear = self.study.linearised(batch, BatchCentre(transformed, paths), effects, quantities)
        predictions = np.where(np.isnan(linear.predictions), before.predictions, linear.predictions)
        return replace(linear, predictions=predictions)

    def _stepped(self, likelihood: LinearLikelihood, variance_step: Floats) -> LinearState:
        """The state after a step of the means, and this step of the variances."""
        state = likelihood.state
        size = len(state.mean)
        hypothesis = state.hypothesis
        covariance_step, log_steps = np.split(variance_step, [len(variance_step) - len(hypothesis.priors)])
        values = {}
        for (unknown, prior), log_step in zip(hypothesis.priors.items(), log_steps.tolist(), strict=True):
            values[unknown] = prior.within_limits(hypothesis.value(unknown) * math.exp(log_step))

        # The covariance moves by a matrix exponential between its two roots, and so stays positive definite.
        change = np.zeros((size, size))
        change[np.tril_indices(size)] = covariance_step
        logarithms, axes = np.linalg.eigh(change + change.T)
        root = likelihood.root @ axes * np.exp(0.5 * logarithms.clip(-2 * LONGEST_STEP, 2 * LONGEST_STEP))

        scale = self.study.scale
        mean = np.clip(state.mean + likelihood.root @ likelihood.mean_step[:size], scale.first, scale.last)
        ranges = np.array([(effect.lower, effect.upper) for effect in self.study.model.fixed_effects]).reshape(-1, 2)
        effects = np.clip(state.effects + likelihood.mean_step[size:] * self.study.effect_units, *ranges.T)
        by_effects = likelihood.root @ likelihood.mean_slopes @ ((effects - state.effects) / self.study.effect_units)
        return replace(
            state,
            hypothesis=hypothesis.with_values(values),
            mean=mean,
            covariance=root @ root.T,
            effects=effects,
            mean_by_effects=state.mean_by_effects + by_effects,
        )

    def _recentred(
        self, likelihood: LinearLikelihood, effects: Floats, dampings: Sequence[_Damping]
    ) -> list[LinearBatch]:
        """Each batch made linear nearer to its subjects' posterior means, unless they are near enough already."""
        quantities = list(dict.fromkeys(term.quantity for term in likelihood.state.hypothesis.terms))
        linear = []
        for part, damping in zip(likelihood.parts, dampings, strict=True):
            before = part.linear.centre
            wanted = part.posterior_means(likelihood.state, self.study.quantities)
            moves = wanted.transformed - before.transformed
            path_moves = wanted.paths - before.paths
            all_moves = np.hstack([moves, path_moves.reshape(len(moves), -1)])
            distances = np.abs(all_moves).max(axis=1)
            shares = damping.shares_of(all_moves) / np.maximum(1, distances / _LONGEST_MOVE)
            if not len(effects) and np.sqrt(np.mean((shares * distances) ** 2)) < _SMALL_MOVE:
                linear.append(part.linear)
                continue
            centre = BatchCentre(
                transformed=before.transformed + shares[:, None] * moves,
                paths=before.paths + shares[:, None, None] * path_moves,
            )
            linear.append(self._linearised(part.batch, part.linear, centre, effects, quantities))
        return linear
