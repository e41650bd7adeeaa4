"""NPAG, the nonparametric adaptive grid, as Pmetrics runs it."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import qr
from scipy.spatial import KDTree

from npsa.fitters.method import Fitter, State, held_effects, stop_reason
from npsa.fitters.numerics import burke
from npsa.fitters.numerics.burke import interior_point_weights
from npsa.fitters.numerics.mixture import Mixture, require_explained
from npsa.fitters.numerics.refinement import better
from npsa.fitters.numerics.weights import row_scaled
from npsa.likelihood.base import Likelihood
from npsa.likelihood.box import Box
from pkmodels.arrays import Floats

_BLOCK = 1 << 23
"""The most entries of the starting matrix held at once."""
# The limits of eps, which is the distance from a point to its candidates as a share of each range.
_WIDEST, _NARROWEST = 0.2, 1e-4
# Eps is halved when a cycle changes the log-likelihood by at most _STALLED. The fit has converged when a whole pass
# from the widest eps to the narrowest changes it by at most _CONVERGED.
_STALLED, _CONVERGED = 1e-4, 1e-2
_FIRST_DELTA, _LEAST_DELTA = 0.1, 0.01  # relative steps of gamma or lambda


@dataclass(frozen=True, kw_only=True)
class _NPAGState(State):
    """`unseen` counts the points of the starting grid that are still to be scored.

    `previous` is the log-likelihood after the last cycle, and `at_narrowest` that when eps last reached its least.
    """

    mixture: Mixture
    sobol_seed: int
    unseen: int
    deltas: Floats
    eps: float = _WIDEST
    previous: float = -np.inf
    at_narrowest: float = -np.inf


@dataclass(frozen=True, kw_only=True)
class NPAGFitter(Fitter[_NPAGState]):
    """Pmetrics' algorithm, with no polish. `npsa.NPAG` explains the options."""

    name: ClassVar[str] = "npag"
    state_type = _NPAGState
    grid_points: int | None
    max_cycles: int

    def compile(self) -> None:
        import scipy.stats.qmc  # noqa: F401

        burke.iterate.compile()

    def _grid_size(self, box: Box) -> int:
        return self.grid_points or {1: 2129, 2: 2129, 3: 10007, 4: 20011}.get(
            len(box), 80021 * min(max(len(box) - 5, 1), 8)
        )

    def start(self, likelihood: Likelihood, rng: np.random.Generator, prior: Floats | None) -> _NPAGState:
        beta, size = likelihood.beta_start, len(likelihood.theta)
        empty = Mixture(np.empty((0, size)), np.empty(0), beta, np.empty((len(likelihood), 0)))
        state = _NPAGState(
            mixture=empty,
            sobol_seed=int(rng.integers(2**32)),
            unseen=self._grid_size(likelihood.theta),
            deltas=np.full(len(beta), _FIRST_DELTA),
            notes=held_effects(likelihood, self.name),
        )
        if prior is None:
            return self._with_next_block(state, likelihood)
        return replace(state, mixture=_condensed(likelihood, empty, prior), unseen=0)

    def _with_next_block(self, state: _NPAGState, likelihood: Likelihood) -> _NPAGState:
        """A grid too large for memory is taken in blocks, each condensed with the survivors of those before."""
        from scipy.stats import qmc

        box, count = likelihood.theta, min(state.unseen, max(_BLOCK // len(likelihood), 1))
        sobol = qmc.Sobol(len(box), rng=state.sobol_seed)
        if seen := self._grid_size(box) - state.unseen:
            sobol.fast_forward(seen)
        # SciPy warns unless the first draw is of 2**k points. A filter for that warning would be shared by all
        # threads, and could hide those that are meant for the user.
        unit_points = np.vstack([sobol.random(1), sobol.random(count - 1)])
        points = box.lower + unit_points * (box.upper - box.lower)
        return replace(state, mixture=_condensed(likelihood, state.mixture, points), unseen=state.unseen - count)

    def step(self, state: _NPAGState, likelihood: Likelihood, rng: np.random.Generator) -> _NPAGState:
        if state.unseen:
            return self._with_next_block(state, likelihood)
        mixture, cycle = state.mixture, state.cycle + 1
        if cycle > 1:
            mixture = _condensed(likelihood, mixture, _candidates(likelihood.theta, mixture.points, state.eps))
        mixture, deltas = _with_better_error(likelihood, mixture, state.deltas)
        value, eps, at_narrowest, converged = mixture.log_likelihood, state.eps, state.at_narrowest, False
        if abs(value - state.previous) <= _STALLED:
            eps /= 2
        if eps <= _NARROWEST:
            converged, at_narrowest, eps = abs(value - at_narrowest) <= _CONVERGED, value, _WIDEST
        reason = stop_reason(converged, cycle, self.max_cycles)
        return replace(
            state,
            mixture=mixture,
            deltas=deltas,
            eps=eps,
            previous=value,
            at_narrowest=at_narrowest,
            cycle=cycle,
            stop_reason=reason,
        )

    def current(self, state: _NPAGState, likelihood: Likelihood) -> Mixture:
        return state.mixture

    final = current


def _candidates(box: Box, points: Floats, eps: float) -> Floats:
    """Each point's neighbours along the axes, if strictly inside the box and not on top of a point."""
    widths = box.upper - box.lower
    moves = eps * np.vstack([np.diag(widths), -np.diag(widths)])
    candidates = (points[:, None] + moves).reshape(-1, len(box))
    candidates = candidates[((box.lower < candidates) & (candidates < box.upper)).all(axis=1)]
    return candidates[KDTree(points / widths).query(candidates / widths)[0] > _NARROWEST]


def _condensed(likelihood: Likelihood, mixture: Mixture, added: Floats) -> Mixture:
    """Weigh the old and added points, drop those of low weight and the linearly dependent, and weigh again."""
    points, beta = np.vstack([mixture.points, added]), mixture.beta
    log_matrix = np.hstack([mixture.log_matrix, likelihood.matrix(added, beta)])
    require_explained(likelihood, log_matrix.max(axis=1), points, beta)
    weights = interior_point_weights(log_matrix)
    kept = np.flatnonzero(weights > 1e-3 * weights.max())
    require_explained(likelihood, log_matrix[:, kept].max(axis=1), points[kept], beta)
    psi = row_scaled(log_matrix[:, kept])
    triangle, pivots = qr(psi / psi.sum(axis=1, keepdims=True), mode="r", pivoting=True)
    rank = min(psi.shape)
    independent = np.abs(np.diagonal(triangle)) >= 1e-8 * np.linalg.norm(triangle[:, :rank], axis=0)
    kept = kept[pivots[:rank][independent]]
    return _weighed(points[kept], beta, log_matrix[:, kept])


def _weighed(points: Floats, beta: Floats, log_matrix: Floats) -> Mixture:
    return Mixture(points, interior_point_weights(log_matrix), beta, log_matrix)


def _with_better_error(likelihood: Likelihood, mixture: Mixture, deltas: Floats) -> tuple[Mixture, Floats]:
    """Try gamma or lambda one step up and one down, and adapt that step."""
    box, deltas = likelihood.beta, deltas.copy()
    for column in range(likelihood.fixed_effects, len(box)):
        best = mixture
        for factor in (1 + deltas[column], 1 / (1 + deltas[column])):
            beta = mixture.beta.copy()
            beta[column] = np.clip(beta[column] * factor, box.lower[column], box.upper[column])
            log_matrix = likelihood.matrix(mixture.points, beta)
            if np.isfinite(log_matrix.max(axis=1)).all():
                best = better(best, _weighed(mixture.points, beta, log_matrix))
        deltas[column] *= 0.5 if best is mixture else 2
        mixture, deltas[column] = best, deltas[column] if deltas[column] > _LEAST_DELTA else _FIRST_DELTA
    return mixture, deltas
