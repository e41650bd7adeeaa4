"""What the search chose for a study, and the estimates with their intervals that follow from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from npsa.populations.normals import NO_TAILS, Normals
from npsa.populations.within.hypotheses import Estimand, Hypothesis, key_of
from npsa.populations.within.linear_fit import LinearFit, LinearFitter
from npsa.results.statistics import Z_95
from pkmodels.model import Model
from pkmodels.variation import Term

_CLEAR_GAIN = 3.0  # A term that adds less support may well not be there, so its interval reaches down to 0.
_BENEFIT_OF_THE_DOUBT = 2.5  # It turns the log odds of Student's t from -1.5 to 1.


@dataclass(frozen=True)
class TermEstimate:
    """A term with its values, and the 95% intervals of those. A value that was stated has None for its interval."""

    term: Term
    sd_interval: tuple[float, float] | None
    memory_interval: tuple[float, float] | None


@dataclass(frozen=True)
class Choice:
    """A `fit` of the linear model that is to replace the `stated` model, and the `fitter` that made it.

    `gains` has the support that each chosen term adds, by its quantity and its kind. `later_visits` is the number
    of sampled visits that are not their subject's first.

    Some of it `is_asked_for` if the user has stated a term or named an error. Its `rivals` are nearly as good in the
    linear model.
    """

    stated: Model
    fit: LinearFit
    fitter: LinearFitter
    gains: Mapping[tuple[str, str], float]
    later_visits: int
    is_asked_for: bool
    rivals: tuple["Choice", ...] = ()

    @property
    def hypothesis(self) -> Hypothesis:
        return self.fit.state.hypothesis

    @property
    def model(self) -> Model:
        """The model with the residual error and the fixed effects of the fit."""
        pairs = zip(self.stated.fixed_effects, self.fit.state.effects.tolist(), strict=True)
        effects = tuple(replace(effect, start=value) for effect, value in pairs)
        return replace(self.stated, error=self.hypothesis.error, fixed_effects=effects)

    @property
    def population(self) -> Normals:
        """The one normal that goes with the fit."""
        state = self.fit.state
        return Normals.of(np.ones(1), state.mean[None], state.covariance[None], NO_TAILS)

    @property
    def further_unknowns(self) -> int:
        """How many more numbers are estimated than in the model as it is stated."""
        return len(self.hypothesis.priors) - len(self.stated.error.unknowns)

    @property
    def log_odds(self) -> float:
        """The log odds of the choice against the model as it is stated, before the data are seen.

        Variation hides the shape of the error, so the case for heavy tails then rests on one or two levels. They cost
        little if they are wrong and save much if they are right, and so get the benefit of the doubt.
        """
        odds = self.hypothesis.log_prior_odds(self.stated)
        if self.hypothesis.terms and self.hypothesis.error.families == ("student",):
            return odds + _BENEFIT_OF_THE_DOUBT
        return odds

    def estimate_of(self, term: Term) -> TermEstimate:
        """One of the chosen terms, at its likeliest values, with its intervals.

        Its variance is averaged over its posterior, and over the chance that it is there at all. Where drift and
        residual error are hard to tell apart, that keeps forecasts from resting on either.
        """
        assert term.sd is not None
        log_errors = self.fit.log_errors
        sd_error = log_errors.get(Estimand("sd", key_of(term)))
        memory_error = log_errors.get(Estimand("memory", key_of(term)))
        memory_interval = None
        if term.memory is not None and memory_error is not None:
            memory_interval = _interval(term.memory, memory_error)
        if sd_error is None:
            return TermEstimate(term, None, memory_interval)

        if term.kind == "visits":
            # The exact likelihood has moved the SD since the fit. That changes the variance's error far less than the
            # error of its logarithm.
            fitted_sd = self.hypothesis.value(Estimand("sd", key_of(term)))
            low, high = _interval_between_visits(term.sd, 2 * sd_error * fitted_sd**2, self.later_visits)
        else:
            low, high = _interval(term.sd, sd_error)
        variance = term.sd**2 * math.exp(2 * sd_error**2)
        gain = self.gains.get(key_of(term))
        if gain is not None:
            variance *= expit(gain)
            if gain < _CLEAR_GAIN:
                low = 0.0
        return TermEstimate(replace(term, sd=math.sqrt(variance)), (low, high), memory_interval)


def _interval(value: float, log_error: float) -> tuple[float, float]:
    factor = math.exp(Z_95 * log_error)
    return value / factor, value * factor


def _interval_between_visits(sd: float, variance_error: float, degrees_of_freedom: int) -> tuple[float, float]:
    """The interval of an SD whose variance is a mean square between visits, less what else adds to that.

    It is the mean square whose logarithm is nearly normal. Where the rest is large, an interval of the SD's own
    logarithm would lie too high.
    """
    log_error = min(math.sqrt(2 / max(degrees_of_freedom, 1)), variance_error / sd**2)
    mean_square = variance_error / log_error
    rest = mean_square - sd**2
    low, high = _interval(mean_square, log_error)
    return math.sqrt(max(low - rest, 0)), math.sqrt(high - rest)
