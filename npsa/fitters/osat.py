"""NPSA-OSAT (Chen et al., 2023): anneal one subject at a time, then weigh the points found."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from npsa.fitters.annealer import Annealer, AnnealingState
from npsa.fitters.method import held_effects, stop_reason
from npsa.fitters.numerics.annealing import accepts, adjusted, frozen, propose
from npsa.fitters.numerics.beta import with_best_beta
from npsa.fitters.numerics.mixture import Mixture, best_mixture
from npsa.likelihood.base import Arrays, Likelihood, Worker
from pkmodels.arrays import Floats, Integers
from pkmodels.native.jit import Entry, Struct, floats, integers, records


@dataclass(frozen=True, kw_only=True)
class _OSATState(AnnealingState):
    """The arrays have a row for each subject's chain. `running` lists the chains that have not yet stopped."""

    rows: Floats
    values: Floats
    best_rows: Floats
    best_values: Floats
    steps: Floats
    running: Integers


@dataclass(frozen=True, kw_only=True)
class OSATFitter(Annealer[_OSATState]):
    """The paper's one-subject-at-a-time annealing, with no polish: points are where the chains left them.

    `npsa.OSAT` explains the options.
    """

    name: ClassVar[str] = "osat"
    state_type = _OSATState

    def compile(self) -> None:
        _next_move.compile()

    def start(self, likelihood: Likelihood, rng: np.random.Generator, prior: Floats | None) -> _OSATState:
        box, beta, everyone = likelihood.theta, likelihood.beta_start, np.arange(len(likelihood))
        if prior is None:
            points = rng.uniform(box.lower, box.upper, (len(everyone), len(box)))
        else:
            points = prior[likelihood.matrix(prior, beta).argmax(axis=1)]
        rows, values = likelihood.rows(points, beta), likelihood.pairs(everyone, points, beta)
        return _OSATState(
            rows=rows,
            values=values,
            best_rows=rows,
            best_values=values,
            steps=np.tile(box.upper - box.lower, (len(everyone), 1)),
            running=everyone,
            finals=np.empty((0, len(everyone))),
            notes=held_effects(likelihood, self.name),
        )

    def step(self, state: _OSATState, likelihood: Likelihood, rng: np.random.Generator) -> _OSATState:
        box, running = likelihood.theta, state.running
        # The random numbers are drawn here, so that they do not depend on which thread or rank runs a chain.
        order = rng.permuted(np.tile(np.arange(len(box)), (len(running), self.ns, 1)), axis=2)
        uniforms = rng.random((*order.shape, 3))
        chains = [array.copy() for array in (state.rows, state.values, state.best_rows, state.best_values, state.steps)]
        items = (running, order, uniforms, *(array[running] for array in chains))
        shared = (box.lower, box.upper, self._temperature(state))
        for array, swept in zip(
            chains, likelihood.map(_swept, items, shared, self.ns * len(box), wide=True), strict=True
        ):
            array[running] = swept
        rows, values, best_rows, best_values, steps = chains
        state = replace(state, best_rows=best_rows, best_values=best_values, steps=steps)
        if state.adjustments + 1 < self.nt:
            return replace(state, rows=rows, values=values, adjustments=state.adjustments + 1)
        finals, cycle = np.vstack([state.finals[-4:], values]), state.cycle + 1
        running = running[~frozen(finals, best_values, self.eps)[running]]
        reason = stop_reason(not len(running), cycle, self.max_cycles)
        return replace(
            state,
            rows=best_rows,
            values=best_values,
            finals=finals,
            running=running,
            adjustments=0,
            cycle=cycle,
            stop_reason=reason,
        )

    def current(self, state: _OSATState, likelihood: Likelihood) -> Mixture | None:
        # The whole matrix costs n squared solves and only serves to show progress. It is computed so seldom that the
        # method's cost stays linear in the number of subjects.
        every = math.ceil(20 * len(likelihood) / (len(likelihood.theta) * self.ns * self.nt))
        return None if state.cycle % every or np.isinf(state.best_values).any() else _weighed(state, likelihood)

    def final(self, state: _OSATState, likelihood: Likelihood) -> Mixture:
        return with_best_beta(
            likelihood, _weighed(state, likelihood), among=state.best_rows[:, : len(likelihood.theta)]
        )


def _weighed(state: _OSATState, likelihood: Likelihood) -> Mixture:
    return best_mixture(likelihood, state.best_rows[:, : len(likelihood.theta)], likelihood.beta_start)


_SWEEP = Struct(
    "size stride moves lower upper order uniforms",
    "rows values best_rows best_values steps accepted done trial_rows trial_values",  # of each chain
    floats="temperature",
)
_sweep_at = records(_SWEEP.dtype)


def _swept(
    worker: Worker,
    subjects: Integers,
    order: Integers,
    uniforms: Floats,
    rows: Floats,
    values: Floats,
    best_rows: Floats,
    best_values: Floats,
    steps: Floats,
    lower: Floats,
    upper: Floats,
    temperature: float,
) -> Arrays:
    """Sweep some chains, each through its coordinates in its own order, and adjust their steps."""
    (count, sweeps, size), accepted = order.shape, np.zeros_like(steps)
    chains = {"rows": rows, "values": values, "best_rows": best_rows, "best_values": best_values}
    trial_rows, trial_values = rows.copy(), values.copy()
    job = _SWEEP.new(
        size=size,
        stride=rows.shape[1],
        moves=sweeps * size,
        lower=lower,
        upper=upper,
        order=order,
        uniforms=uniforms,
        steps=steps,
        accepted=accepted,
        done=np.full(count, -1),
        trial_rows=trial_rows,
        trial_values=trial_values,
        temperature=temperature,
        **chains,
    )
    for chain in range(count):
        _next_move(job.address, chain)
    worker.stream(subjects, trial_rows, trial_values, _next_move.address, job.address)
    return *chains.values(), adjusted(steps, accepted / sweeps, upper - lower)


@Entry
def _next_move(address: int, k: int) -> int:
    """Accept or reject chain k's trial, if it has one, and propose the next. Gives 0 when its sweeps are over."""
    job = _sweep_at(address, 0)
    order, move = integers(job.order, k * job.moves), integers(job.done, 0)[k]
    row, trial = floats(job.rows, k * job.stride), floats(job.trial_rows, k * job.stride)
    if move >= 0:
        j, uniform = order[move], floats(job.uniforms, 3 * (k * job.moves + move))
        value, values, best_values = floats(job.trial_values, 0)[k], floats(job.values, 0), floats(job.best_values, 0)
        if accepts(value - values[k], job.temperature, uniform[2]):
            row[j], values[k] = trial[j], value
            floats(job.accepted, k * job.size)[j] += 1
            if value >= best_values[k]:
                best_values[k] = value
                for column in range(job.size):
                    floats(job.best_rows, k * job.stride)[column] = row[column]
        trial[j] = row[j]
    integers(job.done, 0)[k] = move = move + 1
    if move == job.moves:
        return 0
    j, uniform = order[move], floats(job.uniforms, 3 * (k * job.moves + move))
    lower, upper, step = floats(job.lower, 0)[j], floats(job.upper, 0)[j], floats(job.steps, k * job.size)[j]
    trial[j] = propose(row[j], step, lower, upper, uniform[0], uniform[1])
    return 1
