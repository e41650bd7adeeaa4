"""The default method: subjects' own optima, then support added at the maxima of the D function."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from npsa.fitters.d_function import QUICK, WIDE, find_peaks
from npsa.fitters.method import Method, Observer, Outcome, StopReason
from npsa.fitters.mixture import best_mixture, reweighted
from npsa.fitters.modes import ModeSearch
from npsa.fitters.refinement import merged, moved, with_best_beta
from npsa.likelihood.base import Likelihood
from npsa.options import require_count

BOUND = 0.01
"""The estimated gap in log-likelihood under which a fit has converged."""


@dataclass(frozen=True)
class Hybrid(Method):
    """The default method. It stops when the bound is under 0.01 and a wider search confirms that.

    max_cycles: the most rounds of adding support (default 100, at least 1). Most fits need under ten.
    """

    name: ClassVar[str] = "hybrid"
    max_cycles: int = 100

    def __post_init__(self) -> None:
        require_count("max_cycles", self.max_cycles)

    def run(self, likelihood: Likelihood, rng: np.random.Generator, observe: Observer) -> Outcome:
        modes = ModeSearch(likelihood, likelihood.beta_start, rng)
        first = with_best_beta(likelihood, best_mixture(likelihood, modes.points, modes.beta), move_points=True)
        modes.widen(first.beta)
        mixture = best_mixture(likelihood, np.vstack([first.points, modes.points]), first.beta)
        for cycle in range(1, self.max_cycles + 1):
            mixture = with_best_beta(likelihood, merged(likelihood, mixture), move_points=True)
            mixture = merged(likelihood, moved(likelihood, mixture))
            peaks = find_peaks(modes, mixture, QUICK)
            if peaks.bound < BOUND or cycle == self.max_cycles:
                peaks = peaks.joined(find_peaks(modes, mixture, WIDE))
            observe(mixture, peaks.bound)
            if peaks.bound < BOUND or cycle == self.max_cycles:
                break
            mixture = reweighted(
                np.vstack([mixture.points, peaks.points]),
                mixture.beta,
                np.hstack([mixture.log_matrix, peaks.log_matrix]),
                np.append(mixture.weights, np.zeros(len(peaks.points))),
            )
        return Outcome(mixture, StopReason.CONVERGED if peaks.bound < BOUND else StopReason.MAX_CYCLES, peaks.bound)
