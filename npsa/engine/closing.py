"""What follows the search: the distribution, the check by the accurate solver, the predictions and the bound.

A stop may have been asked for, or may come at any moment. So each phase has a time limit from then on, and something
honest to stand in for its result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from npsa.engine.problems import FitDescription, PKProblem, Problem
from npsa.engine.progress import Progress
from npsa.engine.search import Search
from npsa.engine.stopping import Stopper
from npsa.fitters.first_guess import FirstGuess
from npsa.fitters.method import StopReason
from npsa.fitters.numerics.d_function import BOUND, UNSETTLED, estimate_bound
from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.ranks import Ranks
from npsa.results.fit_warnings import solver_warnings
from npsa.results.range_advice import Edge, edge_warning, pressed_edges, shared_unknown_warnings
from pkmodels.errors import InputError
from pkmodels.notes import Kind, noted

# Each phase's deadline, in seconds after a request to stop.
FIRST_DISTRIBUTION = 3.0  # the longest, because without a distribution no run can be saved
_DISTRIBUTION = 0.4
_CHECK = 0.5
_PREDICTIONS = 1.2
_BOUND = 1.5
REPORT = 1.2

_NOT_BEGUN = (
    "The fit was stopped before its method had a distribution. These points are only the best of a few guesses: "
    "draw no conclusion from them."
)
_PROVISIONAL = (
    "This run was saved while its fit was still going on, and CVODE has not checked it. If the fit is no longer "
    "running, go on with `resume=True`."
)
_UNCHECKED = "The run was stopped before CVODE could check its log-likelihood."
_NO_BOUND = "The search for the bound was cut short, so the bound is not known."
_BRIEF_BOUND = "The fit was cut short, so its bound comes from a brief search and may be too small."


@dataclass(frozen=True)
class Outcome:
    """A `bound` that is not known is infinite. `guessed` is true if the method had no distribution yet."""

    mixture: Mixture
    reason: StopReason
    bound: float
    disagreement: float | None
    described: FitDescription
    warnings: list[str]
    guessed: bool


def provisional(problem: Problem, mixture: Mixture, bound: float | None) -> Outcome:
    """The outcome, were the process to be killed now. It uses none of the search's memory."""
    described = problem.describe(mixture, True, True, lambda work: work())
    warnings = [*noted(Kind.NOT_CONVERGED, [*problem.notes, _PROVISIONAL]), *described.warnings]
    return Outcome(
        mixture, StopReason.INTERRUPTED, math.inf if bound is None else bound, None, described, warnings, False
    )


class Closing:
    def __init__(self, problem: Problem, search: Search, seed: int, stopper: Stopper, progress: Progress) -> None:
        self._search = search
        self._stopper = stopper
        self._progress = progress
        self._problem = problem
        self._seed = seed
        self._state = search.reached.state
        self._notes = [*self._problem.notes, *noted(Kind.SEARCH, self._state.notes if self._state else ())]
        self._own_reason = self._state.stop_reason if self._state else None  # None too if a phase is cut short
        self._guessed = False
        self._pressed_edges: list[Edge] = []

    def outcome(self, save_first: Callable[[Outcome, Callable[[], None]], None]) -> Outcome:
        """`save_first(outcome, work)` runs `work`, the search for the bound, and saves `outcome` if that is slow."""
        searched = self._distribution()
        mixture, disagreement = self._checked(searched)
        attempt = partial(self._stopper.attempt, grace=_PREDICTIONS)
        hurried = self._own_reason is None
        with self._search.paused():
            described = self._problem.describe(mixture, self._search.fitter.suits_data, hurried, attempt)
        if not described.whole:
            self._own_reason = None
        if self._own_reason:  # Where the points of an unfinished fit lie says nothing of the ranges.
            pressed = self._stopper.attempt(partial(pressed_edges, self._problem.likelihood, searched), _PREDICTIONS)
            self._pressed_edges = pressed or []
        bound = self._state.bound if self._state else None
        outcome = partial(self._outcome, mixture, disagreement, described)
        if self._own_reason and bound is not None:
            return outcome(bound, [])
        unbounded = replace(outcome(math.inf, [_NO_BOUND]), reason=StopReason.INTERRUPTED)
        found = []
        thorough = self._own_reason is not None

        def estimate() -> None:
            self._progress.stage("Estimating the bound")
            search = partial(estimate_bound, self._problem.likelihood, searched, self._search.rng, thorough=thorough)
            found.append(self._stopper.attempt(search, _BOUND))

        save_first(unbounded, estimate)
        if (peaks := found[0]) is not None:
            notes = [] if peaks.settled else noted(Kind.SEARCH, [UNSETTLED])
            return outcome(peaks.bound, notes if thorough else [*notes, _BRIEF_BOUND])
        self._own_reason = None
        return outcome(math.inf, [_NO_BOUND]) if bound is None else outcome(bound, [_BRIEF_BOUND])

    def _distribution(self) -> Mixture:
        search = self._search
        stopper = self._stopper
        likelihood = self._problem.likelihood
        if stopper.reason:
            likelihood.ranks = Ranks()  # the others have halted too
        try:
            final = self._state and stopper.attempt(
                partial(search.fitter.final, self._state, likelihood), _DISTRIBUTION
            )
        except InputError:
            if self._own_reason:
                raise
            final = None  # an annealer may not yet have found a place for every subject
        if final:
            return final
        self._own_reason = None
        likelihood.ranks = Ranks()
        if search.reached.shown:
            return search.reached.shown
        guess = FirstGuess(likelihood, search.prior, self._seed)
        if stopper.attempt(guess.cover, FIRST_DISTRIBUTION, obeys_limit=False) is None:
            stopper.leave("No distribution had been found yet, so no run was saved.")
        stopper.attempt(guess.improve, _DISTRIBUTION)
        self._notes.append(_NOT_BEGUN)
        self._guessed = True
        return guess.mixture()

    def _checked(self, searched: Mixture) -> tuple[Mixture, float | None]:
        checked = self._stopper.attempt(partial(self._problem.rechecked, searched), _CHECK)
        if checked is None:
            self._own_reason = None
            self._notes.append(_UNCHECKED)
        return checked or (searched, None)

    def _outcome(
        self, mixture: Mixture, disagreement: float | None, described: FitDescription, bound: float, notes: list[str]
    ) -> Outcome:
        likelihood = self._problem.likelihood
        reason = self._own_reason
        if reason is None or self._stopper.received is not None:
            reason = self._stopper.reason or StopReason.INTERRUPTED
        elif reason == StopReason.CONVERGED and (disagreement or 0) > BOUND:
            reason = StopReason.SOLVER_DISAGREEMENT
        unmoved = np.isclose(mixture.beta, likelihood.beta_start, rtol=1e-9, atol=0)
        if self._search.fitter.fits and self._own_reason is None and unmoved.any():
            names = ", ".join(np.array(likelihood.beta.names)[unmoved])
            notes = [*notes, f"The fit was stopped before it had moved {names} from the starting value."]
        evaluations, failures, _ = (self._search.counts + self._problem.check_counts).tolist()
        model = self._problem.model if isinstance(self._problem, PKProblem) else None
        warnings = [
            *noted(Kind.NOT_CONVERGED, [*self._notes, *notes]),
            *solver_warnings(likelihood, evaluations, failures, disagreement),
            *described.warnings,
            *map(edge_warning, self._pressed_edges),
            *shared_unknown_warnings(likelihood, mixture.beta, model),
        ]
        return Outcome(mixture, reason, bound, disagreement, described, warnings, self._guessed)
