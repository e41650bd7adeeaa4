"""`hybrid`, the default method: a vertex-direction method with EM steps and a profile likelihood.

It seeks the nonparametric maximum-likelihood estimate of the population distribution, together with beta, the
unknowns that all subjects share (fixed effects, gamma or lambda). Let N_i be the likelihood of subject i under the
current distribution. The directional derivative of the log-likelihood towards a point mass at theta, also called
the gradient function, is

    D(theta) = sum_i p(Y_i | theta) / N_i - n.

The distribution is the maximum exactly when D is nowhere above 0. Otherwise the peaks (local maxima) of D show
where support is missing, and Lindsay's bound n ln(1 + max D / n) limits what can still be gained at this beta.

The method starts from the subjects' own modes, with the best weights. Each cycle then takes these steps, which have
a function each below and the same names in docs/methods.md:

1. Add support points: the peaks of D above 0 (a vertex-direction step), weighted by Wang's constrained Newton method.
2. Move the support points, by one EM step.
3. Estimate the shared unknowns, by maximising their profile likelihood.
4. Search for the peaks of D, by multistart Levenberg-Marquardt. The highest gives the bound.
5. Confirm the bound by a wider search, if the fit seems to have converged or this is the last cycle allowed.
6. Look for another maximum in the shared unknowns, if the fit still seems to have converged.

Far from the maximum, steps 2 to 4 have looser tolerances.
The search for max D is local and can miss a peak, so a small bound is an estimate and never a proof.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from npsa.fitters.method import Fitter, State, stop_reason
from npsa.fitters.numerics.beta import other_maximum, with_best_beta
from npsa.fitters.numerics.d_function import BOUND, UNSETTLED, quick_peaks, wide_peaks
from npsa.fitters.numerics.mixture import Mixture, best_mixture
from npsa.fitters.numerics.modes import Modes, first_modes, more_modes
from npsa.fitters.numerics.peaks import Peaks, highest_points
from npsa.fitters.numerics.refinement import em_step, merged
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats

# The bound holds for one value of beta only, so convergence also needs step 3 to gain less log-likelihood than this.
_BETA_TOLERANCE = 1e-3
# Far from the maximum, steps 2 to 4 multiply their tolerances by _LAXITY times the bound, up to _MOST_LAXITY.
_LAXITY, _MOST_LAXITY = 5.0, 1000.0
_NEAR = 2.0  # a bound under which the tolerances are the final ones
# A second maximum in beta earns a warning if it is within this much log-likelihood of the fit.
_CLOSE_MAXIMUM = 2.0


@dataclass(frozen=True, kw_only=True)
class _HybridState(State):
    """What one cycle hands to the next.

    `peaks` are the peaks of D for `mixture`; there are none before the first cycle. `misses` counts the times that
    the wider search of step 5 failed to confirm the bound.
    """

    mixture: Mixture
    modes: Modes
    peaks: Peaks | None = None
    misses: int = 0


@dataclass(frozen=True, kw_only=True)
class HybridFitter(Fitter[_HybridState]):
    """It stops when the bound is under 0.01 and a wider search confirms that. `npsa.Hybrid` explains the options."""

    name: ClassVar[str] = "hybrid"
    state_type = _HybridState
    max_cycles: int

    def start(self, likelihood: Likelihood, rng: np.random.Generator, prior: Floats | None) -> _HybridState:
        """The best distribution on the subjects' own modes and the points of the prior."""
        modes = first_modes(likelihood, likelihood.beta_start, rng)
        points = modes.points if prior is None else np.vstack([prior, modes.points])
        return _HybridState(mixture=best_mixture(likelihood, points, modes.beta), modes=modes)

    def step(self, state: _HybridState, likelihood: Likelihood, rng: np.random.Generator) -> _HybridState:
        """One cycle: steps 1 to 6 of the module's docstring."""
        cycle, misses = state.cycle + 1, state.misses
        notes: list[str] = []

        mixture, modes = _add_support_points(likelihood, state, rng)
        laxity = 1.0 if cycle == self.max_cycles else _laxity(likelihood, state)
        mixture = _move_support_points(likelihood, mixture, laxity)
        mixture, beta_settled = _estimate_shared_unknowns(likelihood, mixture, laxity)
        peaks = _search_for_peaks(likelihood, mixture, modes, state.peaks, rng, laxity)
        converged = peaks.bound < BOUND and beta_settled and laxity == 1

        if converged or cycle == self.max_cycles:
            peaks, modes = _confirm_bound(likelihood, mixture, modes, peaks, misses, rng)
            converged = converged and peaks.bound < BOUND
            if peaks.bound >= BOUND:
                misses += 1
            if not peaks.settled:
                notes.append(UNSETTLED)

        if converged:
            higher, warnings = _look_for_another_maximum(likelihood, mixture, peaks, rng)
            notes += warnings
            if higher is not None:
                mixture, converged = higher, False
                peaks = _search_for_peaks(likelihood, mixture, modes, None, rng, _MOST_LAXITY)

        return replace(
            state,
            cycle=cycle,
            stop_reason=stop_reason(converged, cycle, self.max_cycles),
            bound=peaks.bound,
            notes=tuple(notes),
            mixture=mixture,
            modes=modes,
            peaks=peaks,
            misses=misses,
        )

    def current(self, state: _HybridState, likelihood: Likelihood) -> Mixture:
        return state.mixture

    def at_hand(self, state: _HybridState) -> Mixture:
        return state.mixture

    def final(self, state: _HybridState, likelihood: Likelihood) -> Mixture:
        return _with_last_peaks(state)


def _with_last_peaks(state: _HybridState) -> Mixture:
    """The distribution with the peaks of the last cycle added, which can only improve it.

    A fit that has ended by its own rule is left as it is, because its bound was estimated for that distribution.
    """
    if state.peaks is None or state.stop_reason:
        return state.mixture
    return state.peaks.added_to(state.mixture)


def _laxity(likelihood: Likelihood, state: _HybridState) -> float:
    """How many times looser than at the end steps 2 to 4 may be, given how far the fit still is from the maximum."""
    if state.bound is None:  # richly sampled subjects are all but fitted by their own modes
        return _MOST_LAXITY if likelihood.is_sparse else 1.0
    return 1.0 if state.bound < _NEAR else min(_LAXITY * state.bound, _MOST_LAXITY)


def _add_support_points(likelihood: Likelihood, state: _HybridState, rng: np.random.Generator) -> tuple[Mixture, Modes]:
    """Step 1. Add every peak of D above 0, solve for the weights, and drop the points that get none.

    The first cycle has no peaks yet, and adds the results of a thorough search for the subjects' modes instead.
    Those depend on beta, whose starting value may be far off, so beta is estimated once before that search.
    Sparse subjects share their support points, so their own modes matter little, and that search waits for step 5.
    """
    if state.cycle > 0 or likelihood.is_sparse:
        return _with_last_peaks(state), state.modes
    mixture = with_best_beta(likelihood, state.mixture, _laxity(likelihood, state))
    modes = more_modes(likelihood, state.modes, mixture.beta, rng)
    return best_mixture(likelihood, np.vstack([mixture.points, modes.points]), mixture.beta), modes


def _move_support_points(likelihood: Likelihood, mixture: Mixture, laxity: float) -> Mixture:
    """Step 2. Merge the pairs of points that one point can replace, and then take one EM step."""
    return em_step(likelihood, merged(likelihood, mixture), laxity)


def _estimate_shared_unknowns(likelihood: Likelihood, mixture: Mixture, laxity: float) -> tuple[Mixture, bool]:
    """Step 3. Maximise the profile likelihood of beta, and merge again. Also says whether beta has settled."""
    estimated = merged(likelihood, with_best_beta(likelihood, mixture, laxity))
    return estimated, estimated.log_likelihood < mixture.log_likelihood + _BETA_TOLERANCE


def _search_for_peaks(
    likelihood: Likelihood,
    mixture: Mixture,
    modes: Modes,
    earlier: Peaks | None,
    rng: np.random.Generator,
    laxity: float,
) -> Peaks:
    """Step 4. The quick search of D, with the subjects' modes and the highest `earlier` peaks among its starts."""
    known = modes.points[:0] if earlier is None else highest_points(earlier)
    return quick_peaks(likelihood, mixture, known, modes.points, rng, laxity)


def _confirm_bound(
    likelihood: Likelihood, mixture: Mixture, modes: Modes, peaks: Peaks, misses: int, rng: np.random.Generator
) -> tuple[Peaks, Modes]:
    """Step 5. Search again for the subjects' modes, and then search D from many more starts."""
    updated = more_modes(likelihood, modes, mixture.beta, rng)
    # Step 4 has already started from the modes that have not changed.
    changed = ~np.isin(updated.values, modes.values)
    return wide_peaks(likelihood, mixture, peaks, updated.points[changed], rng, misses), updated


def _look_for_another_maximum(
    likelihood: Likelihood, mixture: Mixture, peaks: Peaks, rng: np.random.Generator
) -> tuple[Mixture | None, list[str]]:
    """Step 6. Scan the profile likelihood of beta. Gives a higher maximum to go on from, or warns of a close one."""
    other = other_maximum(likelihood, mixture, highest_points(peaks), rng)
    if other is None:
        return None, []
    if other.log_likelihood > mixture.log_likelihood + BOUND:
        return other, []
    lower = mixture.log_likelihood - other.log_likelihood
    if lower >= _CLOSE_MAXIMUM:
        return None, []
    where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(likelihood.beta.names, other.beta, strict=True))
    gap = f"only {lower:.2g} lower" if lower > 0 else f"as high to within {BOUND:g}"
    note = f"There is a second maximum at {where}, {gap}. The data hardly tell the two apart."
    return None, [note]
