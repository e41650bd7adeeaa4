"""Drives a method step by step until it ends or is stopped, keeping a trace and checkpoints."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from npsa.engine.checkpoint import Checkpoint
from npsa.engine.problems import Problem
from npsa.engine.progress import Progress
from npsa.fitters.method import Fitter, State
from npsa.fitters.numerics.mixture import Mixture
from npsa.results.tables import Cycle
from pkmodels.arrays import Floats, Integers
from pkmodels.solvers.halt import Halted

CHECKPOINT_SECONDS = 2.0
_MOST_SPENT_SAVING = 0.02


class Search:
    """`reached` is the last whole step. Time and counts go on from those of a resumed checkpoint."""

    def __init__(
        self, problem: Problem, method: Fitter[Any], seed: int, prior: Floats | None, resumed: Checkpoint | None
    ) -> None:
        self.problem, self.method, self.seed, self.prior = problem, method, seed, prior
        self.rng = np.random.default_rng(seed)
        self._began = time.perf_counter() - (resumed.seconds if resumed else 0)
        self._counts_before = resumed.counts if resumed else 0
        if resumed:
            self.rng.bit_generator.state = resumed.generator
        self.reached = resumed or self._checkpoint(None, None, ())

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def counts(self) -> Integers:
        return self.problem.counts + self._counts_before

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For work that is no part of `seconds`."""
        began = time.perf_counter()
        yield
        self._began += time.perf_counter() - began

    def cycle(self, number: int, mixture: Mixture, bound: float | None) -> Cycle:
        return Cycle.of(number, self.seconds, mixture, bound)

    def _checkpoint(self, state: State | None, shown: Mixture | None, cycles: tuple[Cycle, ...]) -> Checkpoint:
        return Checkpoint(state, shown, self.rng.bit_generator.state, cycles, self.seconds, self.counts)

    def run(self, save: Callable[[Checkpoint], None], progress: Progress) -> None:
        """Step until the method ends. At a halt the step under way is given up, and the one before it is saved."""
        due = self.seconds + CHECKPOINT_SECONDS
        try:
            while self.reached.state is None or self.reached.state.stop_reason is None:
                self.reached = self._stepped(progress)
                if (began := self.seconds) > due:
                    save(self.reached)
                    due = self.seconds + max(CHECKPOINT_SECONDS, (self.seconds - began) / _MOST_SPENT_SAVING)
        except Halted:
            save(replace(self.reached, seconds=self.seconds))
            raise

    def _stepped(self, progress: Progress) -> Checkpoint:
        likelihood, before = self.problem.likelihood, self.reached
        if before.state is None:
            return self._checkpoint(self.method.start(likelihood, self.rng, self.prior), None, ())
        state = self.method.step(before.state, likelihood, self.rng)
        ended_cycle = state.cycle > before.state.cycle and not state.stop_reason
        if ended_cycle and (mixture := self.method.current(state, likelihood)):
            progress.cycle(cycle := self.cycle(state.cycle, mixture, state.bound))
            return self._checkpoint(state, mixture, (*before.cycles, cycle))
        return self._checkpoint(state, before.shown, before.cycles)
