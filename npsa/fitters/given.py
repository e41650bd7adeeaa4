"""A distribution that is given rather than fitted, so that it is scored exactly as a fit is."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from npsa.fitters.method import Fitter, State, StopReason
from npsa.fitters.numerics.mixture import Mixture, require_explained
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class _GivenState(State):
    mixture: Mixture


@dataclass(frozen=True, eq=False)
class Given(Fitter[_GivenState]):
    """If the error model has a gamma or lambda to estimate, that alone is fitted."""

    name: ClassVar[str] = "evaluate"
    state_type = _GivenState
    fits = suits_data = False
    fits_error: ClassVar[bool] = True
    points: Floats
    weights: Floats

    @property
    def options(self) -> dict[str, Any]:
        return {}

    def start(self, likelihood: Likelihood, rng: np.random.Generator, prior: Floats | None) -> _GivenState:
        from scipy.optimize import minimize_scalar  # It is slow to import, and a smooth fit never needs it.

        def at(beta: Floats) -> Mixture:
            return Mixture(self.points, self.weights, beta, likelihood.matrix(self.points, beta))

        def with_error(unit: float, beta: Floats, column: int) -> Mixture:
            return at(likelihood.beta.with_coordinate(beta, column, unit))

        start = likelihood.beta_start
        mixture = at(start)
        require_explained(likelihood, mixture.log_marginals, self.points[self.weights > 0], start)
        scales = range(likelihood.fixed_effects, len(start) if self.fits_error else 0)
        # Each output's gamma or lambda is optimised in turn. They affect each other only through the posterior
        # probabilities, so a few rounds are enough.
        rounds = 1 if len(scales) == 1 else 5
        for column in list(scales) * rounds:
            best = minimize_scalar(
                lambda *args: -with_error(*args).log_likelihood,
                args=(mixture.beta, column),
                bounds=(0, 1),
                options={"xatol": 1e-7},
            )
            mixture = with_error(best.x, mixture.beta, column)
        return _GivenState(mixture=mixture)

    def step(self, state: _GivenState, likelihood: Likelihood, rng: np.random.Generator) -> _GivenState:
        return replace(state, cycle=1, stop_reason=StopReason.NOT_FITTED)

    def current(self, state: _GivenState, likelihood: Likelihood) -> Mixture:
        return state.mixture

    final = current


@dataclass(frozen=True, eq=False)
class Imported(Given):
    """Points that another program fitted, at its own gamma or lambda. `refitter` is to repeat that fit on subsets."""

    name: ClassVar[str] = "import"
    fits_error, suits_data = False, True
    refitter: Fitter[Any]

    @property
    def options(self) -> dict[str, Any]:
        return self.refitter.options
