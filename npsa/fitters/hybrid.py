"""The default method: subjects' own optima, then support added at the maxima of the D function."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from npsa.fitters.method import Fitter, State, stop_reason
from npsa.fitters.numerics.beta import rival_maximum, with_best_beta
from npsa.fitters.numerics.d_function import BOUND, UNSETTLED, Peaks, quick_peaks, wide_peaks, worth_keeping
from npsa.fitters.numerics.mixture import Mixture, best_mixture
from npsa.fitters.numerics.modes import Modes, first_modes, more_modes
from npsa.fitters.numerics.refinement import merged, moved
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats

# The bound says nothing of beta, so that must have stopped gaining too.
_BETA_SETTLED = 1e-3
_CLOSE_RIVAL = 2.0


@dataclass(frozen=True, kw_only=True)
class _Round(State):
    """`peaks` are those of `mixture`; there are none before the first cycle."""

    mixture: Mixture
    modes: Modes
    peaks: Peaks | None = None
    misses: int = 0


@dataclass(frozen=True, kw_only=True)
class HybridFitter(Fitter[_Round]):
    """It stops when the bound is under 0.01 and a wider search confirms that. `npsa.Hybrid` explains the options."""

    name: ClassVar[str] = "hybrid"
    state_type = _Round
    max_cycles: int

    def start(self, likelihood: Likelihood, rng: np.random.Generator, prior: Floats | None) -> _Round:
        modes = first_modes(likelihood, likelihood.beta_start, rng)
        points = modes.points if prior is None else np.vstack([prior, modes.points])
        return _Round(mixture=best_mixture(likelihood, points, modes.beta), modes=modes)

    def step(self, state: _Round, likelihood: Likelihood, rng: np.random.Generator) -> _Round:
        mixture, modes, cycle = self.final(state, likelihood), state.modes, state.cycle + 1
        notes: tuple[str, ...] = ()
        misses = state.misses
        if cycle == 1:  # the thorough search for modes waits for a plausible beta
            mixture = with_best_beta(likelihood, mixture)
            modes = more_modes(likelihood, modes, mixture.beta, rng)
            mixture = best_mixture(likelihood, np.vstack([mixture.points, modes.points]), mixture.beta)
        before = moved(likelihood, merged(likelihood, mixture))
        mixture = merged(likelihood, with_best_beta(likelihood, before))
        remembered = modes.points[:0] if state.peaks is None else worth_keeping(state.peaks)
        peaks = quick_peaks(likelihood, mixture, np.vstack([modes.points, remembered]), rng)
        converged = peaks.bound < BOUND and mixture.log_likelihood < before.log_likelihood + _BETA_SETTLED
        if converged or cycle == self.max_cycles:
            known, modes = modes, more_modes(likelihood, modes, mixture.beta, rng)
            changed = ~np.isin(modes.values, known.values)
            peaks = wide_peaks(
                likelihood, mixture, np.vstack([modes.points[changed], worth_keeping(peaks)]), rng, misses
            )
            misses += peaks.bound >= BOUND
            converged, notes = converged and peaks.bound < BOUND, () if peaks.settled else (UNSETTLED,)
        if converged and (rival := rival_maximum(likelihood, mixture, worth_keeping(peaks), rng)) is not None:
            if rival.log_likelihood > mixture.log_likelihood + BOUND:
                mixture, converged = rival, False
                peaks = quick_peaks(likelihood, mixture, modes.points, rng)
            else:
                notes += _rival_note(likelihood, mixture, rival)
        reason = stop_reason(converged, cycle, self.max_cycles)
        return replace(
            state,
            cycle=cycle,
            stop_reason=reason,
            bound=peaks.bound,
            notes=notes,
            mixture=mixture,
            modes=modes,
            peaks=peaks,
            misses=misses,
        )

    def current(self, state: _Round, likelihood: Likelihood) -> Mixture:
        return state.mixture

    def final(self, state: _Round, likelihood: Likelihood) -> Mixture:
        return state.mixture if state.peaks is None or state.stop_reason else state.peaks.added_to(state.mixture)


def _rival_note(likelihood: Likelihood, mixture: Mixture, rival: Mixture) -> tuple[str, ...]:
    lower = mixture.log_likelihood - rival.log_likelihood
    where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(likelihood.beta.names, rival.beta, strict=True))
    note = f"There is a second maximum at {where}, only {abs(lower):.2g} lower. The data hardly tell the two apart."
    return (note,) if lower < _CLOSE_RIVAL else ()
