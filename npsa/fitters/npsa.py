"""NPSA (Chen et al., 2023): anneal the whole distribution, and beta with it."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from npsa.fitters.annealer import Annealer, AnnealingState
from npsa.fitters.method import stop_reason
from npsa.fitters.numerics.annealing import adjusted, frozen, propose
from npsa.fitters.numerics.metropolis import Chain
from npsa.fitters.numerics.mixture import Mixture, best_mixture, require_explained, reweighted
from npsa.fitters.numerics.refinement import without_duplicates
from npsa.likelihood.base import Likelihood
from pkmodels.arrays import Floats, Integers

_NEGLIGIBLE = 25.0  # a term this many log units below a sum changes it far less than the solver's own error does
_WANDERING = 3.0  # times 1 + 4 temperatures, how far a subject's log-likelihood may be expected to fall in one step
_HOTTEST_WITH_FLOORS = 10.0  # in units of the whole log-likelihood


@dataclass(frozen=True, kw_only=True)
class _NPSAState(AnnealingState):
    """`phi`, `best` and `steps` each hold the points' coordinates, then the weights, then beta."""

    phi: Floats
    best: Floats
    best_value: float
    steps: Floats


class _Layout:
    """Where the points, the weights and beta lie in the state vector phi, and the range of each element."""

    def __init__(self, likelihood: Likelihood, count: int) -> None:
        theta, beta = likelihood.theta, likelihood.beta
        self.likelihood, self.count, self.size = likelihood, count, len(theta)
        self.first_beta = count * (self.size + 1)
        self.lower = np.concatenate([np.tile(theta.lower, count), np.zeros(count), beta.lower])
        self.upper = np.concatenate([np.tile(theta.upper, count), np.ones(count), beta.upper])

    def mixture(self, phi: Floats, floors: Floats | None = None) -> Mixture:
        end = self.count * self.size
        points, beta = phi[:end].reshape(self.count, self.size), phi[self.first_beta :]
        return Mixture(points, phi[end : self.first_beta], beta, self.likelihood.matrix(points, beta, floors))


@dataclass(frozen=True, kw_only=True)
class NPSAFitter(Annealer[_NPSAState]):
    """The paper's algorithm, with no polish. The energy is minus the log-likelihood per subject.

    `npsa.NPSA` explains the options.
    """

    name: ClassVar[str] = "npsa"
    state_type = _NPSAState
    choice: int
    support_points: int | None

    def compile(self) -> None:
        Chain.compile()

    def _layout(self, likelihood: Likelihood) -> _Layout:
        return _Layout(likelihood, self.support_points or len(likelihood))

    def start(self, likelihood: Likelihood, rng: np.random.Generator, prior: Floats | None) -> _NPSAState:
        layout, box = self._layout(likelihood), likelihood.theta
        points, weights = rng.uniform(box.lower, box.upper, (layout.count, len(box))), np.ones(layout.count)
        if prior is not None:
            given = best_mixture(likelihood, prior, likelihood.beta_start)
            copies = _apportioned(given.weights, layout.count)
            points = np.repeat(given.points, copies, axis=0)
            if self.choice == 3:
                weights = np.repeat(given.weights / np.maximum(copies, 1), copies)
        phi = np.concatenate([points.ravel(), weights / weights.sum(), likelihood.beta_start])
        return _NPSAState(
            phi=phi, best=phi, best_value=-np.inf, steps=layout.upper - layout.lower, finals=np.empty((0, 1))
        )

    def step(self, state: _NPSAState, likelihood: Likelihood, rng: np.random.Generator) -> _NPSAState:
        layout, n = self._layout(likelihood), len(likelihood)
        chain = self._swept(state, layout, rng)
        value, best_value = chain.values
        steps = adjusted(state.steps, chain.accepted / self.ns, layout.upper - layout.lower)
        state = replace(state, best=chain.best, best_value=best_value, steps=steps)
        if state.adjustments + 1 < self.nt:
            return replace(state, phi=chain.phi, adjustments=state.adjustments + 1)
        finals, cycle = np.vstack([state.finals[-4:], [value / n]]), state.cycle + 1
        reason = stop_reason(frozen(finals, np.array([best_value / n]), self.eps)[0], cycle, self.max_cycles)
        return replace(state, phi=chain.best, finals=finals, adjustments=0, cycle=cycle, stop_reason=reason)

    def _swept(self, state: _NPSAState, layout: _Layout, rng: np.random.Generator) -> Chain:
        """The chain after `ns` sweeps.

        Most entries of a matrix are far too low to change any sum, so their solves stop at a floor. That can only
        flatter a move, so each rejection stands. So does each acceptance, if every subject stays far above its floor.
        Otherwise the sweeps are taken again in full, with the same random numbers.
        """
        mixture, temperature = layout.mixture(state.phi), len(layout.likelihood) * self._temperature(state)

        def attempt(floors: Floats | None) -> Chain:
            chain = Chain(
                state.phi, state.best, state.best_value, state.steps, mixture.log_matrix, layout.size, temperature
            )
            for _ in range(self.ns):
                self._sweep(chain, layout, state.steps, floors, rng)
            return chain

        if temperature < _HOTTEST_WITH_FLOORS and np.isfinite(mixture.log_likelihood):
            before, least = rng.bit_generator.state, mixture.log_marginals - _WANDERING * (1 + 4 * temperature)
            if ((chain := attempt(least - _NEGLIGIBLE)).lowest >= least).all():
                return chain
            rng.bit_generator.state = before
        return attempt(None)

    def _sweep(
        self, chain: Chain, layout: _Layout, steps: Floats, floors: Floats | None, rng: np.random.Generator
    ) -> None:
        """Propose every element once. Each point takes its own coordinates in its own random order."""
        count, size = layout.count, layout.size
        coordinates = iter(rng.permuted(np.arange(count * size).reshape(count, size), axis=1).T.copy())
        needs_matrix = size + len(layout.likelihood.beta)
        # This shuffles the paper's d_eff array, which lists the moves of all points, then each beta, then the free
        # weights. Only the first two kinds need a new likelihood matrix.
        order = rng.permutation(needs_matrix + (count - 1 if self.choice == 3 else 0))
        uniforms, done = rng.random((len(order), 3)), 0
        for place in (*np.flatnonzero(order < needs_matrix), len(order)):
            if place > done:
                chain.move_weights(order[done:place] - needs_matrix, uniforms[done:place])
            if place == len(order):
                break
            of_points, done = order[place] < size, place + 1
            elements = next(coordinates) if of_points else np.array([layout.first_beta + order[place] - size])
            draws, trial = rng.random((3, len(elements))), chain.phi.copy()
            trial[elements] = proposed = propose(
                trial[elements], steps[elements], layout.lower[elements], layout.upper[elements], draws[0], draws[1]
            )
            log_matrix = layout.mixture(trial, floors).log_matrix
            if of_points:
                chain.try_columns(log_matrix, elements, proposed, draws[2])
            else:
                chain.try_matrix(log_matrix, int(elements[0]), proposed[0], draws[2, 0])

    def current(self, state: _NPSAState, likelihood: Likelihood) -> Mixture | None:
        mixture = self._layout(likelihood).mixture(state.best)
        return mixture if np.isfinite(mixture.log_likelihood) else None

    def final(self, state: _NPSAState, likelihood: Likelihood) -> Mixture:
        found = self._layout(likelihood).mixture(state.best)
        require_explained(likelihood, found.log_marginals, found.points, found.beta)
        if self.choice == 2:
            found = reweighted(found.points, found.beta, found.log_matrix)
        return without_duplicates(likelihood, found)


def _apportioned(weights: Floats, count: int) -> Integers:
    """Share `count` copies among points: one each while they last, heaviest first, and then by weight."""
    copies = np.zeros(len(weights), np.int64)
    for _ in range(count):
        copies[np.argmax(weights / np.maximum(copies, 1e-30))] += 1
    return copies
