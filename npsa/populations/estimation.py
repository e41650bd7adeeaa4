"""Estimates the smooth population of some subjects, with its residual error and the variation within subjects.

The work is a series of the rounds of `rounds.py`, which also defines the terms. The first rounds use one normal and few
draws, and take the model as it is stated. `within/search.py` then says whether the data ask for another residual error,
or for variation within subjects. If they do, the rounds begin again with those. The last rounds try mixtures.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from npsa.inputs.options import MOST_FIRST_ROUNDS
from npsa.inputs.smooth_request import ERROR_SHAPES
from npsa.likelihood.ranks import Ranks
from npsa.populations.blunders import allowing_blunders, blunder_chances
from npsa.populations.candidates import CandidateMixture
from npsa.populations.chosen_rounds import ChosenRounds
from npsa.populations.normals import Normals
from npsa.populations.posterior_sampler import RowFunction, Scorer, WeightedDraws
from npsa.populations.rounds import (
    FIRST_MIXTURES,
    FRESH_DRAWS,
    LAST_MIXTURES,
    LEAST_EFFECTIVE,
    ONE_NORMAL,
    Rounds,
    RoundsState,
    fresh_posteriors,
)
from npsa.populations.shapes import Shape
from npsa.populations.shared_unknowns import first_beta
from npsa.populations.subjects import Subjects
from npsa.populations.uncertainty.intervals import JointUncertainty
from npsa.populations.uncertainty.joint import joint_uncertainty
from npsa.populations.within.choice import Choice, TermEstimate
from npsa.populations.within.search import choose, sought, with_first_error
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.model import Model
from pkmodels.variation import NO_VARIATION, Variation

Tell = Callable[[str], None]
"""A function that is told the name of each stage of some long work, as it begins."""

_MOST_LAST_ROUNDS = 5
_LAG = 3  # The normal is compared with that of this many rounds before, since it can drift slowly.
_SMALL_MOVE = 0.5  # A normal that has moved less than this, in its own SDs, has settled.
_SHORT_STEP = 1.0  # Beta has settled if its step is shorter than this, in standard errors.
_FRESH_DRAWS_WITH_PATHS = 400  # Each takes two solves. They serve the reported likelihood, and no estimate.


@dataclass(frozen=True, kw_only=True)
class EstimationOptions:
    """How a smooth population is to be estimated.

    `day` is the length of one in the data's unit of time, and `residual_error` is that of a `SmoothRequest`.
    """

    seed: int
    threads: int
    day: float
    residual_error: str = "auto"
    shape: Shape = Shape.MIXTURE
    most_first_rounds: int = MOST_FIRST_ROUNDS


@dataclass(frozen=True)
class SmoothEstimate:
    """The smooth population of some subjects, with all that goes with it."""

    population: Normals
    model: Model
    """It has the residual error that was chosen, and the estimates of that and of the fixed effects."""
    variation: Variation
    """That within subjects."""
    terms: list[TermEstimate]
    """The terms of that variation, with their intervals."""
    held_out_gain: float | None
    """What the error and the variation add to the log-likelihood of new subjects, or None if nothing was changed."""
    candidates: list[CandidateMixture]
    """Those of the last round, of which the population is the weighted average."""
    left_out: Floats
    """Each subject's log-likelihood under the population that the other subjects would give, at the same beta."""
    posteriors: list[WeightedDraws]
    """Each subject's posterior and log-likelihood, from draws to which nothing has been fitted. It may be empty."""
    blunder_chances: list[Floats]
    """For each subject that has a posterior, the chance that each of its observation rows is a blunder."""
    uncertainty: JointUncertainty | None
    """That of all these estimates. It is None if it was not asked for, or could not be worked out."""
    settled: bool
    """Whether beta and the population had stopped moving when the rounds ended."""
    search_failure: str | None
    """What went wrong, if the search for variation and for a residual error had to be given up."""


@dataclass(frozen=True)
class EstimationState:
    """An `Estimation` between two of its first rounds, as a checkpoint can hold it."""

    rounds: RoundsState
    normals_so_far: tuple[Normals, ...]
    is_located: bool


class Estimation:
    """The estimation of the smooth population of `subjects` that are bound with no variation, from a normal `start`.

    Call `take_first_round` while it `needs_first_round`, and then `finish`. `tell` is given the name of each stage
    as it begins.
    """

    def __init__(self, subjects: Subjects, start: Normals, options: EstimationOptions, tell: Tell) -> None:
        self._options = options
        self._tell = tell
        self._was_from_observation = subjects.model.error.sd_from == "observation"
        model = with_first_error(subjects.accuracy, options.residual_error)
        if model.error != subjects.model.error:
            subjects = subjects.under(model, NO_VARIATION, options.threads)
        self._subjects = subjects
        self.rounds = Rounds(subjects, start, options.seed, options.threads, tell, options.shape)
        self.rounds.beta = first_beta(subjects, self.rounds.likelihood)
        self._normals_so_far = [start]
        self.is_located = False

    @property
    def needs_first_round(self) -> bool:
        return not self.is_located and self.rounds.round_number < self._options.most_first_rounds

    def take_first_round(self) -> None:
        """Take one of the rounds of one normal, which find where the population lies."""
        step_length = self.rounds.take(ONE_NORMAL)
        self._normals_so_far.append(self.rounds.one_normal)
        self.is_located = _has_stopped_moving(self._normals_so_far) and bool(step_length < _SHORT_STEP)

    def paused(self) -> EstimationState:
        """The state after one of the first rounds, from which `resume` goes on just as this estimation does."""
        return EstimationState(self.rounds.paused(), tuple(self._normals_so_far), self.is_located)

    def resume(self, state: EstimationState) -> None:
        self.rounds.resume(state.rounds)
        self._normals_so_far = list(state.normals_so_far)
        self.is_located = state.is_located

    def finish(self, scored: bool = True) -> SmoothEstimate:
        """Choose the residual error and the variation, and take the last rounds. `scored` asks for the posteriors."""
        rounds = self.rounds
        normal_before = rounds.one_normal
        chosen = None
        search_failure = None
        if self._needs_round_before_last():
            rounds.take(FIRST_MIXTURES)
            chosen, search_failure = self._choose()
        if chosen is not None:
            rounds = chosen
            normal_before = rounds.one_normal

        settled = False
        for _ in range(_MOST_LAST_ROUNDS):
            step_length = rounds.take(LAST_MIXTURES)
            if step_length < _SHORT_STEP:
                settled = self.is_located and _distance_moved(normal_before, rounds.one_normal) < 3 * _SMALL_MOVE
                break

        terms = [] if chosen is None else chosen.conclude()
        self._tell("its likelihood")
        posteriors = []
        chances = []
        uncertainty = None
        if scored:
            count = _FRESH_DRAWS_WITH_PATHS if rounds.subjects.variation.terms else FRESH_DRAWS
            posteriors = fresh_posteriors(rounds.subjects, rounds.samplers, rounds.population, rounds.beta, count)
            chances = _blunder_chances(rounds, posteriors)
            self._tell("its uncertainty")
            with contextlib.suppress(np.linalg.LinAlgError):  # The estimate stands, and its record has a warning.
                uncertainty = joint_uncertainty(rounds, None if chosen is None else chosen.choice, self._options.seed)
        return SmoothEstimate(
            population=rounds.population,
            model=rounds.model,
            variation=replace(rounds.subjects.variation, visit_column=self._subjects.model.variation.visit_column),
            terms=terms,
            held_out_gain=None if chosen is None else chosen.held_out_gain,
            candidates=rounds.candidates,
            left_out=rounds.left_out_log_likelihoods,
            posteriors=posteriors,
            blunder_chances=chances,
            uncertainty=uncertainty,
            settled=settled,
            search_failure=search_failure,
        )

    def as_it_stands(self, state: EstimationState) -> SmoothEstimate:
        """A rough estimate for a fit that was stopped: the one normal of a state, with one batch of draws a subject."""
        options = self._options
        self._subjects.ranks = Ranks()  # Any others have halted too.
        rounds = Rounds(
            self._subjects, state.rounds.one_normal, options.seed, options.threads, self._tell, options.shape
        )
        rounds.resume(state.rounds)
        posteriors = rounds.posteriors(rounds.population, effective_size=1)
        return SmoothEstimate(
            population=rounds.population,
            model=rounds.model,
            variation=NO_VARIATION,
            terms=[],
            held_out_gain=None,
            candidates=[],
            left_out=np.full(len(posteriors), np.nan),
            posteriors=posteriors,
            blunder_chances=[np.zeros(len(samples)) for samples in self._subjects.samples],
            uncertainty=None,
            settled=False,
            search_failure=None,
        )

    def _needs_round_before_last(self) -> bool:
        """Whether a round must come before the last ones: to find any groups, or for a search to be judged against."""
        options = self._options
        model = self._subjects.model
        if options.shape is Shape.MIXTURE or model.variation.terms or options.residual_error in ERROR_SHAPES:
            return True
        return bool(sought(model, self._subjects.data, options.day, options.residual_error))

    def _choose(self) -> tuple[ChosenRounds | None, str | None]:
        """The rounds under the residual error and the variation that the data ask for, and why a search failed."""
        options = self._options
        rounds = self.rounds
        self._tell("its residual error and the variation within subjects")
        try:
            choice = choose(
                self._subjects.accuracy,
                rounds.one_normal,
                rounds.subject_means,
                rounds.model,
                options.day,
                self._was_from_observation,
                options.residual_error,
                self._subjects.threads,
            )
            if choice is None:
                return None, None
            return _rounds_if_it_stands(choice, rounds, options.seed, options.threads, self._tell), None
        except (np.linalg.LinAlgError, InputError) as failure:
            if self._subjects.model.variation.terms or options.residual_error in ERROR_SHAPES:
                raise  # What the user has asked for must not be left out.
            return None, str(failure)


def estimate(
    subjects: Subjects, start: Normals, options: EstimationOptions, tell: Tell, scored: bool = True
) -> SmoothEstimate:
    """Take an `Estimation` from its start to its end. If `scored` is false, the estimate has no posteriors."""
    estimation = Estimation(subjects, start, options, tell)
    while estimation.needs_first_round:
        estimation.take_first_round()
    return estimation.finish(scored)


def _rounds_if_it_stands(choice: Choice, before: Rounds, seed: int, threads: int, tell: Tell) -> ChosenRounds | None:
    """The first round under a choice, or None if the exact likelihood does not bear out what the linear model chose."""
    tried = []
    for each in (choice, *choice.rivals):
        rounds = ChosenRounds(each, before, seed, threads, tell)
        rounds.move_population(FIRST_MIXTURES)
        tried.append(rounds)
    best = max(tried, key=lambda rounds: rounds.support)
    if best.support < 0 and not choice.is_asked_for:
        return None
    if best.subjects.variation.terms:
        best.move_beta(FIRST_MIXTURES.effective_size)
    return best


def _blunder_chances(rounds: Rounds, posteriors: list[WeightedDraws]) -> list[Floats]:
    subjects = rounds.subjects

    def chances_of_subject(number: int, solve: RowFunction) -> Floats:
        error = subjects.residual_error(subjects.samples[number], rounds.beta)
        posterior = posteriors[number]
        if not error.families[0].blunder_share:
            score = Scorer(allowing_blunders(error))
            sampler = rounds.samplers[number]
            posterior = sampler.refine(rounds.population, subjects.of_transformed(solve), score, LEAST_EFFECTIVE)
        return blunder_chances(allowing_blunders(error), posterior)

    return subjects.each(chances_of_subject, rounds.beta)


def _has_stopped_moving(normals_so_far: list[Normals]) -> bool:
    """Whether the latest round's normal is close to that of `_LAG` rounds before."""
    if len(normals_so_far) <= _LAG:
        return False
    return _distance_moved(normals_so_far[-1 - _LAG], normals_so_far[-1]) < _SMALL_MOVE


def _distance_moved(before: Normals, after: Normals) -> float:
    """How far one normal is from another: the most that a mean has moved, in SDs, or that a log SD has changed."""
    sds_before = np.sqrt(np.diag(before.covariances[0]))
    sds_after = np.sqrt(np.diag(after.covariances[0]))
    mean_changes = np.abs(after.means[0] - before.means[0]) / np.maximum(sds_before, sds_after)
    log_sd_changes = np.abs(np.log(sds_after / sds_before))
    return float(max(mean_changes.max(), log_sd_changes.max()))
