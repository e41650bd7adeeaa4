"""Takes a fit of the smooth population alone through its rounds, with checkpoints, and stops it when that is asked.

A checkpoint is made between the first rounds, which have one normal. All that follows them is one step.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from npsa.engine import closing
from npsa.engine.checkpoint import Checkpoint
from npsa.engine.problems import PKProblem
from npsa.engine.progress import Progress
from npsa.engine.search import CHECKPOINT_SECONDS
from npsa.engine.smooth_methods import SmoothMethod, SmoothState
from npsa.engine.stopping import Stopper
from npsa.fitters.method import StopReason
from npsa.inputs.smooth_request import SmoothRequest
from npsa.likelihood.accuracy import Accuracy
from npsa.populations.distributions import draw_parameters
from npsa.populations.estimation import Estimation, EstimationOptions, SmoothEstimate
from npsa.populations.normals import Normals
from npsa.populations.shared_sampling import SamplingServer
from npsa.populations.starts import guess_from_ranges
from npsa.populations.subjects import Subjects
from npsa.results.statistics import moments
from npsa.results.tables import Cycle
from pkmodels.arrays import Integers

_DRAWS_FOR_MOMENTS = 2000


@dataclass(frozen=True)
class SmoothOutcome:
    """How such a fit ended: its `estimate` of these `subjects` under the `request`, and the `cycles` on the way."""

    estimate: SmoothEstimate
    subjects: Subjects
    request: SmoothRequest
    reason: StopReason
    cycles: tuple[Cycle, ...]
    solve_counts: Integers
    was_in_last_step: bool


def sampling_server(problem: PKProblem, threads: int) -> SamplingServer:
    """What serves such a fit on the MPI ranks other than the first."""
    return SamplingServer(Subjects(Accuracy(problem.data, problem.model, problem.settings["solver"]), threads), threads)


class SmoothSearch:
    """One fit of a `problem`'s smooth population. `day` is the length of one in the data's unit of time."""

    def __init__(
        self, problem: PKProblem, method: SmoothMethod, seed: int, threads: int, day: float, progress: Progress
    ) -> None:
        self._began = time.perf_counter()
        self._seed = seed
        self._request = SmoothRequest(problem.model.variation).with_options(problem.settings, problem.model)
        in_force = self._request.for_study_of(len(problem.data.subjects))
        model = replace(problem.model, variation=in_force.variation)
        self._subjects = Subjects(Accuracy(problem.data, model, problem.settings["solver"]), threads)
        self._subjects.ranks = problem.likelihood.ranks
        options = EstimationOptions(
            seed=seed,
            threads=threads,
            day=day,
            residual_error=in_force.residual_error,
            shape=method.shape,
            most_first_rounds=method.max_cycles,
        )

        def tell(stage: str) -> None:
            progress.stage(f"Smooth population, {stage}")

        self._estimation = Estimation(self._subjects, guess_from_ranges(self._subjects.scale), options, tell)
        self._counts_before = np.zeros(2, np.int64)
        self._reached = self._checkpoint(cycles=())

    def resume(self, checkpoint: Checkpoint) -> None:
        assert isinstance(checkpoint.state, SmoothState)
        self._estimation.resume(checkpoint.state.estimation)
        self._began -= checkpoint.seconds
        self._counts_before = checkpoint.counts
        self._reached = checkpoint

    def outcome(self, stopper: Stopper, save: Callable[[Checkpoint], None]) -> SmoothOutcome:
        """Go on to the end, or until a stop is asked for. The last whole round then stands."""
        estimate = stopper.attempt(partial(self._run, save))
        if estimate is None:
            save(replace(self._reached, seconds=self._seconds))
            reason = stopper.reason or StopReason.INTERRUPTED
            estimate = self._rough_estimate(stopper)
        elif estimate.settled:
            reason = StopReason.CONVERGED
        else:
            reason = StopReason.MAX_CYCLES
        log_likelihood = sum(posterior.log_likelihood for posterior in estimate.posteriors)
        last = self._cycle(len(self._reached.cycles) + 1, log_likelihood, estimate.population)
        return SmoothOutcome(
            estimate=estimate,
            subjects=self._subjects,
            request=self._request,
            reason=reason,
            cycles=(*self._reached.cycles, last),
            solve_counts=self._solve_counts,
            was_in_last_step=not self._estimation.needs_first_round,
        )

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def _solve_counts(self) -> Integers:
        return self._counts_before + self._subjects.solve_counts.sum(axis=0)

    def _run(self, save: Callable[[Checkpoint], None]) -> SmoothEstimate:
        estimation = self._estimation
        due = self._seconds + CHECKPOINT_SECONDS
        while estimation.needs_first_round:
            estimation.take_first_round()
            rounds = estimation.rounds
            cycle = self._cycle(rounds.round_number, rounds.log_likelihoods_of_reference.sum(), rounds.population)
            self._reached = self._checkpoint((*self._reached.cycles, cycle))
            if self._seconds > due or (self._seconds > CHECKPOINT_SECONDS and not estimation.needs_first_round):
                save(self._reached)
                due = self._seconds + CHECKPOINT_SECONDS
        return estimation.finish()

    def _rough_estimate(self, stopper: Stopper) -> SmoothEstimate:
        assert isinstance(self._reached.state, SmoothState)
        as_it_stands = partial(self._estimation.as_it_stands, self._reached.state.estimation)
        estimate = stopper.attempt(as_it_stands, closing.FIRST_DISTRIBUTION, obeys_limit=False)
        if estimate is None:
            stopper.leave("There was no time to describe the population, so only a checkpoint was saved.")
        return estimate

    def _checkpoint(self, cycles: tuple[Cycle, ...]) -> Checkpoint:
        state = SmoothState(cycle=len(cycles), estimation=self._estimation.paused())
        return Checkpoint(state, None, None, cycles, self._seconds, self._solve_counts)

    def _cycle(self, number: int, log_likelihood: float, population: Normals) -> Cycle:
        rng = np.random.default_rng(self._seed)
        points = draw_parameters(population, self._subjects.scale, _DRAWS_FOR_MOMENTS, rng)
        summary = moments(points, np.ones(len(points)))
        return Cycle(number, self._seconds, float(log_likelihood), None, points=0, moments=summary, beta=np.empty(0))
