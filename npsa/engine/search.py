"""The one loop that steps a fitter: for a run, a fold, a bootstrap sample or a benchmark."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from npsa.engine.checkpoint import Checkpoint
from npsa.fitters.method import Fitter, State, StopReason
from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.base import Likelihood
from npsa.likelihood.team import one_blas_thread
from npsa.results.tables import Cycle
from pkmodels.arrays import Floats, Integers
from pkmodels.solvers.halt import Halted

CHECKPOINT_SECONDS = 2.0
MOST_SPENT_SAVING = 0.02  # of the time


class Search:
    """`reached` is the last whole step. The time and the counts go on from those of a `resumed` checkpoint."""

    def __init__(
        self,
        likelihood: Likelihood,
        fitter: Fitter[Any],
        rng: np.random.Generator,
        prior: Floats | None = None,
        resumed: Checkpoint | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.fitter = fitter
        self.rng = rng
        self.prior = prior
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
        return self.likelihood.counts + self._counts_before

    @property
    def latest(self) -> Mixture | None:
        """The last distribution that is known without more solves."""
        reached = self.reached
        return reached.shown or (self.fitter.at_hand(reached.state) if reached.state else None)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Leave the work in this block out of `seconds`."""
        began = time.perf_counter()
        yield
        self._began += time.perf_counter() - began

    def cycle(self, number: int, mixture: Mixture, bound: float | None) -> Cycle:
        return Cycle.of(number, self.seconds, mixture, bound)

    def run(
        self, save: Callable[[Checkpoint], None] = lambda _: None, show: Callable[[Cycle], None] | None = None
    ) -> State:
        """Step until the fitter ends. Cycles are traced only if there is a way to `show` them, as that takes solves.

        At a halt the step under way is given up, and the one before it is saved.
        """
        due = self.seconds + CHECKPOINT_SECONDS
        try:
            while self.reached.state is None or self.reached.state.stop_reason is None:
                self.reached = self._stepped(show)
                if (began := self.seconds) > due:
                    save(self.reached)
                    due = self.seconds + max(CHECKPOINT_SECONDS, (self.seconds - began) / MOST_SPENT_SAVING)
        except Halted:
            save(replace(self.reached, seconds=self.seconds))
            raise
        return self.reached.state

    def _stepped(self, show: Callable[[Cycle], None] | None) -> Checkpoint:
        before = self.reached
        if before.state is None:
            return self._checkpoint(self.fitter.start(self.likelihood, self.rng, self.prior), None, ())
        state = self.fitter.step(before.state, self.likelihood, self.rng)
        ended_cycle = state.cycle > before.state.cycle and not state.stop_reason
        if show and ended_cycle and (mixture := self.fitter.current(state, self.likelihood)):
            show(cycle := self.cycle(state.cycle, mixture, state.bound))
            return self._checkpoint(state, mixture, (*before.cycles, cycle))
        return self._checkpoint(state, before.shown, before.cycles)

    def _checkpoint(self, state: State | None, shown: Mixture | None, cycles: tuple[Cycle, ...]) -> Checkpoint:
        return Checkpoint(state, shown, self.rng.bit_generator.state, cycles, self.seconds, self.counts)


def fit_mixture(
    likelihood: Likelihood, fitter: Fitter[Any], rng: np.random.Generator, prior: Floats | None = None
) -> tuple[Mixture, bool]:
    """The distribution alone, with no bound, tables or checkpoints; and whether the fit converged."""
    with one_blas_thread():
        state = Search(likelihood, fitter, rng, prior).run()
        return fitter.final(state, likelihood), state.stop_reason == StopReason.CONVERGED
