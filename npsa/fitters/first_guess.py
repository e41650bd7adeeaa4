"""A rough distribution, for a fit that is stopped before its method has one of its own."""

import numpy as np

from npsa.fitters.numerics.mixture import Mixture, require_explained, reweighted
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats

_DRAWS_PER_DIMENSION = 200


class FirstGuess:
    """Scores the prior's points, the middle of the ranges and then random draws.

    It takes one point at a time, so that an interruption loses the work of only one.
    """

    def __init__(self, likelihood: Likelihood, prior: Floats | None, seed: int) -> None:
        box = likelihood.theta
        middle = [box.from_unit(np.full(len(box), 0.5)), 0.5 * (box.lower + box.upper)]
        draws = box.draw(np.random.default_rng(seed), _DRAWS_PER_DIMENSION * len(box))
        self._points = np.vstack([*middle, draws])
        if prior is not None:
            self._points = np.vstack([prior, self._points])
        self._likelihood, self._columns = likelihood, list[Floats]()

    def cover(self) -> Mixture:
        """Go on until every subject has a likelihood above zero."""
        best = np.full(len(self._likelihood), -np.inf)
        while np.isinf(best).any() and self._scored_another():
            best = np.maximum(best, self._columns[-1])
        require_explained(self._likelihood, best, self._points, self._likelihood.beta_start)
        return self.mixture()

    def improve(self) -> None:
        while self._scored_another():
            pass

    def mixture(self) -> Mixture:
        log_matrix = np.column_stack(self._columns)
        best = np.unique(log_matrix.argmax(axis=1))
        return reweighted(self._points[best], self._likelihood.beta_start, log_matrix[:, best])

    def _scored_another(self) -> bool:
        point = self._points[len(self._columns) :][:1]
        self._columns.extend(self._likelihood.matrix(point, self._likelihood.beta_start).T)
        return len(point) > 0
