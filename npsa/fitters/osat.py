"""NPSA-OSAT (Chen et al., 2023): anneal one subject at a time, then weigh the points found."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from npsa.fitters.annealing import Annealer, accepts, adjusted, frozen, propose
from npsa.fitters.method import Observer, Outcome, StopReason
from npsa.fitters.mixture import best_mixture
from npsa.fitters.refinement import with_best_beta
from npsa.likelihood.base import Likelihood, Worker
from pkmodels.arrays import Integers
from pkmodels.native.jit import Entry, address_of, call, floats, integers, records


@dataclass(frozen=True, kw_only=True)
class OSAT(Annealer):
    """The paper's one-subject-at-a-time annealing, with no polish: points are where the chains left them.

    An estimated gamma or lambda keeps its starting value while annealing, and is then fitted with the weights.

    t0 (60), rt (0.85), ns (20), nt (10): the first temperature, the factor between temperatures, the sweeps
    between step adjustments, and the adjustments per temperature. A larger rt, ns or nt is slower and surer.
    eps (1e-4): a chain stops when its log-likelihood has stayed within this for five temperatures.
    max_cycles (1000): the most temperatures.
    """

    name: ClassVar[str] = "osat"

    def compile(self) -> None:
        _sweep.compile()

    def run(self, likelihood: Likelihood, rng: np.random.Generator, observe: Observer) -> Outcome:
        chains, size = _Chains(likelihood, rng), len(likelihood.theta)
        # The whole matrix is needed only to show progress, so it must not spoil the linear cost.
        shown_every = math.ceil(20 * len(likelihood) / (size * self.ns * self.nt))
        running, finals = np.arange(len(likelihood)), []
        for cycle in range(1, self.max_cycles + 1):
            for _ in range(self.nt):
                chains.sweep(running, self.ns, self.t0 * self.rt ** (cycle - 1))
            finals.append(chains.values.copy())
            running = running[~frozen(finals, chains.best_values, self.eps)[running]]
            chains.rows[:], chains.values[:] = chains.best_rows, chains.best_values
            if not len(running) or cycle == self.max_cycles:
                break
            if cycle % shown_every == 0 and np.isfinite(chains.values).all():
                observe(best_mixture(likelihood, chains.rows[:, :size], likelihood.beta_start), None)
        mixture = best_mixture(likelihood, chains.rows[:, :size], likelihood.beta_start)
        mixture = with_best_beta(likelihood, mixture, move_points=False)
        observe(mixture, None)
        return Outcome(mixture, StopReason.MAX_CYCLES if len(running) else StopReason.CONVERGED)


_SWEEP = np.dtype(
    [
        (name, "i8")
        for name in (
            *("entry", "context", "count", "size", "stride", "moves", "lower", "upper"),
            *("rows", "values", "best_rows", "best_values", "steps", "accepted"),  # by subject
            *("subjects", "order", "uniforms", "trial_rows", "trial_values"),  # by place in this batch
        )
    ]
)
_sweep_at = records(_SWEEP)


class _Chains:
    """One chain per subject. They move in step, so that each move is a batch for the solver."""

    def __init__(self, likelihood: Likelihood, rng: np.random.Generator) -> None:
        self.likelihood, self.rng = likelihood, rng
        box, count = likelihood.theta, len(likelihood)
        points = rng.uniform(box.lower, box.upper, (count, len(box)))
        self.rows = likelihood.rows(points, likelihood.beta_start)
        self.values = likelihood.pairs(np.arange(count), points, likelihood.beta_start)
        self.best_rows, self.best_values = self.rows.copy(), self.values.copy()
        self.steps = np.tile(box.upper - box.lower, (count, 1))

    def sweep(self, subjects: Integers, sweeps: int, temperature: float) -> None:
        """Sweep the chains of `subjects`, each through its coordinates in its own random order; adjust steps."""
        box, stride = self.likelihood.theta, self.rows.shape[1]
        # Drawn here, so that no chain's numbers depend on which thread runs it.
        order = self.rng.permuted(np.tile(np.arange(len(box)), (len(subjects), sweeps, 1)), axis=2)
        uniforms = self.rng.random((*order.shape, 3))
        accepted = np.zeros_like(self.steps)

        def work(worker: Worker, part: slice) -> None:
            count, moves = len(subjects[part]), sweeps * len(box)
            arrays = (
                *(box.lower, box.upper),
                *(self.rows, self.values, self.best_rows, self.best_values, self.steps, accepted),
                *(subjects[part], order[part], uniforms[part], np.empty((count, stride)), np.empty(count)),
            )
            fields = (worker.entry, worker.context, count, len(box), stride, moves, *map(address_of, arrays))
            _sweep(np.array([fields], _SWEEP), temperature)

        self.likelihood.team.share(work, len(subjects))
        self.steps[subjects] = adjusted(self.steps[subjects], accepted[subjects] / sweeps, box.upper - box.lower)


@Entry
def _sweep(address: int, temperature: float) -> int:
    job = _sweep_at(address, 0)
    values, best_values = floats(job.values, 0), floats(job.best_values, 0)
    for move in range(job.moves):
        for k in range(job.count):
            subject, draw = integers(job.subjects, 0)[k], k * job.moves + move
            j, uniform = integers(job.order, 0)[draw], floats(job.uniforms, 3 * draw)
            row, trial = floats(job.rows, subject * job.stride), floats(job.trial_rows, k * job.stride)
            for column in range(job.stride):
                trial[column] = row[column]
            step, lower, upper = (
                floats(job.steps, subject * job.size)[j],
                floats(job.lower, 0)[j],
                floats(job.upper, 0)[j],
            )
            trial[j] = propose(row[j], step, lower, upper, uniform[0], uniform[1])
        call(job.entry, (job.context, job.count, job.subjects, job.trial_rows, job.trial_values))
        for k in range(job.count):
            subject, draw = integers(job.subjects, 0)[k], k * job.moves + move
            j, value = integers(job.order, 0)[draw], floats(job.trial_values, 0)[k]
            if accepts(value - values[subject], temperature, floats(job.uniforms, 3 * draw)[2]):
                row = floats(job.rows, subject * job.stride)
                row[j], values[subject] = floats(job.trial_rows, k * job.stride)[j], value
                floats(job.accepted, subject * job.size)[j] += 1
                if value >= best_values[subject]:
                    best_values[subject] = value
                    for column in range(job.size):
                        floats(job.best_rows, subject * job.stride)[column] = row[column]
    return 0
