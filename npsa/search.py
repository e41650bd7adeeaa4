"""Drives a method step by step until it ends or is stopped, keeping a trace and checkpoints."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from npsa.checkpoint import Checkpoint
from npsa.fitters.method import Method, StopReason
from npsa.fitters.mixture import Mixture
from npsa.problems import Problem
from npsa.progress import Progress
from npsa.stopping import Stopped
from npsa.tables import Cycle
from pkmodels.arrays import Floats, Integers

_CHECKPOINT_SECONDS = 2.0
_MOST_SPENT_SAVING = 0.02


class Search:
    """`reached` is the last whole step. Time and counts go on from those of a resumed checkpoint."""

    def __init__(
        self, problem: Problem, method: Method[Any], seed: int, prior: Floats | None, resumed: Checkpoint | None
    ) -> None:
        self.problem, self.method, self.rng = problem, method, np.random.default_rng(seed)
        self._began = time.perf_counter() - (resumed.seconds if resumed else 0)
        self._counts_before = resumed.counts if resumed else 0
        if resumed:
            self.rng.bit_generator.state = resumed.generator
        self.reached = resumed or self._checkpoint(method._start(problem.likelihood, self.rng, prior), ())

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def counts(self) -> Integers:
        return self.problem.counts + self._counts_before

    def cycle(self, number: int, mixture: Mixture, bound: float | None) -> Cycle:
        return Cycle.of(number, self.seconds, mixture, bound)

    def _checkpoint(self, state: Any, cycles: tuple[Cycle, ...]) -> Checkpoint:
        return Checkpoint(state, self.rng.bit_generator.state, cycles, self.seconds, self.counts)

    def run(self, check: Callable[[], None], save: Callable[[Checkpoint], None], progress: Progress) -> StopReason:
        """`check` raises Stopped when it is time; the step under way is then given up."""
        likelihood, due = self.problem.likelihood, self.seconds + _CHECKPOINT_SECONDS
        likelihood.interrupt_by(check)
        try:
            while (before := self.reached.state).stop_reason is None:
                state, cycles = self.method._step(before, likelihood, self.rng), self.reached.cycles
                shown = state.cycle > before.cycle and not state.stop_reason
                if shown and (mixture := self.method._current(state, likelihood)):
                    cycles = (*cycles, self.cycle(state.cycle, mixture, state.bound))
                    progress.cycle(cycles[-1])
                self.reached = self._checkpoint(state, cycles)
                if (began := self.seconds) > due:
                    save(self.reached)
                    due = self.seconds + max(_CHECKPOINT_SECONDS, (self.seconds - began) / _MOST_SPENT_SAVING)
        except Stopped as stopped:
            save(replace(self.reached, seconds=self.seconds))
            return stopped.reason
        finally:
            likelihood.interrupt_by(lambda: None)
        return before.stop_reason
