"""The weighted draws from each subject's likelihood, with which a population is scored without solving the model.

They are the outcome of steps 1 and 2 of the likelihood in docs/covariates.md. A term is the part of a covariate
relation that has one coefficient. If its covariate is time-varying, a draw's likelihood depends on that coefficient,
and its logarithm is taken to be a quadratic in it.

Transformed values are parameters on an unbounded scale, which is mostly their logarithm.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from npsa.analyses.covariates.relations import Coefficients, CovariateTerm
from pkmodels.arrays import Floats

_LEAST_LOG_WEIGHT = -80  # A weight is held at this, beside its subject's largest, so that none underflows.


class AdjustedWeights(NamedTuple):
    """Some subjects' weights at other coefficients than those that their draws were solved at."""

    weights: Floats  # subjects x draws, with a factor taken out of each subject's so that none overflows
    log_factor: float  # the sum of the logarithms of those factors
    slopes: dict[CovariateTerm, Floats]  # subjects x draws: the derivative of the log weight by each coefficient


@dataclass(frozen=True)
class LikelihoodDraws:
    """Draws of each subject's parameters, whose weighted mean of a population's density is the subject's likelihood.

    - `transformed` has the draws' transformed values, as subjects x parameters x draws.
    - `weights` is subjects x draws. Each is the draw's likelihood over the density that it was drawn from, times a
      constant of its subject.
    - `solved_at` has the coefficients of time-varying terms at which the draws were solved. Any other such term had 0.
    - `slopes` and `curvatures` are the first and second derivatives of each draw's log-likelihood there, by the
      coefficients of time-varying terms. Each is subjects x draws. A pair that has no curvature counts as having 0.
    - `reaches` say how far from `solved_at` each of those quadratics is trusted. Further out it stays level, since it
      might otherwise rise for ever.
    """

    transformed: Floats
    weights: Floats
    solved_at: Coefficients = field(default_factory=dict)
    slopes: Mapping[CovariateTerm, Floats] = field(default_factory=dict)
    curvatures: Mapping[tuple[CovariateTerm, CovariateTerm], Floats] = field(default_factory=dict)
    reaches: Coefficients = field(default_factory=dict)

    def weights_at(self, coefficients: Coefficients, subjects: slice) -> AdjustedWeights:
        """These subjects' weights at these coefficients, by the quadratic in those of the time-varying terms."""
        all_terms = dict.fromkeys([*self.solved_at, *coefficients])
        terms = [term for term in all_terms if term.is_time_varying]
        if not terms:
            return AdjustedWeights(self.weights[subjects], log_factor=0.0, slopes={})

        steps = {}
        for term in terms:
            step = coefficients.get(term, 0.0) - self.solved_at.get(term, 0.0)
            steps[term] = min(max(step, -self.reaches[term]), self.reaches[term])
        new_slopes = {}
        log_changes = []
        for term in terms:
            old_slope = self.slopes[term][subjects]
            new_slope = old_slope.astype(float)
            for other in terms:
                if (term, other) in self.curvatures:
                    new_slope += steps[other] * self.curvatures[term, other][subjects].astype(float)
            is_within_reach = abs(steps[term]) < self.reaches[term]
            new_slopes[term] = new_slope * is_within_reach
            # A quadratic changes by the step times the mean of its slopes at the two ends.
            log_changes.append(0.5 * steps[term] * (old_slope + new_slope))

        log_weights = np.sum(log_changes, axis=0) + np.log(np.maximum(self.weights[subjects], 1e-300))
        log_factor = float(log_weights.max(axis=1).sum())
        return AdjustedWeights(relative_weights(log_weights), log_factor, new_slopes)


def relative_weights(log_weights: Floats) -> Floats:
    """Weights from their logarithms, which are subjects x draws, scaled so that each subject's largest is 1."""
    largest = log_weights.max(axis=1, keepdims=True)
    return np.exp(np.maximum(log_weights - largest, _LEAST_LOG_WEIGHT))
