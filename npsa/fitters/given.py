"""A distribution that is given rather than fitted, so that it is scored exactly as a fit is."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from npsa.fitters.method import Method, Observer, Outcome, StopReason
from npsa.fitters.mixture import Mixture, require_explained
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats


@dataclass(frozen=True, eq=False)
class Given(Method):
    name: ClassVar[str] = "evaluate"
    points: Floats
    weights: Floats

    @property
    def options(self) -> dict[str, Any]:
        return {}

    def run(self, likelihood: Likelihood, rng: np.random.Generator, observe: Observer) -> Outcome:
        beta = likelihood.beta_start
        mixture = Mixture(self.points, self.weights, beta, likelihood.matrix(self.points, beta))
        require_explained(likelihood, mixture.log_marginals, self.points[self.weights > 0], beta)
        observe(mixture, None)
        return Outcome(mixture, StopReason.NOT_FITTED)
