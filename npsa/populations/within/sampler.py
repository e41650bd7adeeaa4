"""One subject's posterior when its parameters vary in time: its own parameters and its path, by importance sampling.

A *path* is a row with the deviation of each varying quantity in each of the subject's periods. The subject's own
parameters are sampled just as if nothing varied. Each draw of them is then given one path by a `PathGuide`, whose
weight is part of the draw's likelihood. So the adaptive sampler works in no more dimensions than there are parameters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from npsa.populations.normals import Normals
from npsa.populations.posterior_sampler import Effort, PosteriorSampler, RowFunction, Scorer, WeightedDraws
from npsa.populations.within.guide import Centre, PathGuide
from pkmodels.arrays import Booleans, Floats

_MOST_PILOTS = 12  # The most batches that are spent on finding where a posterior lies.
_PILOT_EFFECTIVE_SIZE = 30  # A pilot has found it, once its draws are worth this many.
_BATCHES_WITH_ONE_GUIDE = 4
_MOST_GUIDES = 8
_GOOD_EFFICIENCY = 0.5  # A guide serves well if its draws are worth this share of their number.


class PosteriorGuess(NamedTuple):
    """Where a subject's posterior is thought to lie, and one normal that is like that of its own parameters."""

    centre: Centre
    of_parameters: Normals


class PathSampler:
    """A `Sampler` of a subject's parameters and path. `factor` turns standard normal values into a path.

    In its methods, `solve` takes rows of transformed values that are followed by a path. A `guess` is at the posterior
    given the samples of the first call.
    """

    def __init__(
        self, rng: np.random.Generator, effort: Effort, factor: Floats, guess: PosteriorGuess | None = None
    ) -> None:
        self.rng = rng
        self._effort = effort
        self._factor = factor
        self._guess = guess
        self._centre: Centre | None = None
        self._of_parameters = PosteriorSampler(rng, effort)
        self._guide: PathGuide | None = None
        self._has_good_guide = False
        self._known: Booleans | None = None

    def refine(self, population: Normals, solve: RowFunction, score: Scorer, wanted: int) -> WeightedDraws:
        """Add draws until the effective sample size is `wanted`, or until there seems to be no hope of that."""
        known = ~np.isnan(score.error.samples["value"])
        if self._known is not None and not np.array_equal(known, self._known):
            self._begin_again(population, keeps_place=bool((known >= self._known).all() and self._known.any()))
        elif self._known is None and self._guess is not None:
            self._known = known
            self._centre = self._guess.centre
            self._of_parameters.begin_near(self._guess.of_parameters, population)
        if self._known is None:
            self._known = known
            self._run_pilots(population, solve, score)

        for _ in range(_MOST_GUIDES):
            posterior = self._refined(population, solve, score, wanted, _BATCHES_WITH_ONE_GUIDE)
            self._has_good_guide = posterior.effective > _GOOD_EFFICIENCY * len(posterior.weights)
            if posterior.effective >= wanted:
                break
            self._move_centre()
        return posterior

    def fresh(self, population: Normals, solve: RowFunction, score: Scorer, count: int) -> WeightedDraws:
        """The posterior from `count` new draws alone. Call `refine` first, for the same samples."""
        guided_solve, guided_score = self._guided(population, solve, score)
        return self._unpacked(self._of_parameters.fresh(population, guided_solve, guided_score, count))

    def restart(self, population: Normals, shift: Floats | float = 0.0) -> None:
        """Forget the draws, but remember where they lay. A guide that has served well is kept."""
        if not self._has_good_guide:
            self._move_centre()
        self._of_parameters.restart(population, shift)

    def _begin_again(self, population: Normals, keeps_place: bool) -> None:
        """Forget the draws, whose paths were guided to other samples. With more samples, the posterior lies near."""
        self._known = None
        self._has_good_guide = False
        if keeps_place:
            self.restart(population)
            return
        self._of_parameters = PosteriorSampler(self.rng, self._effort)
        self._centre = None
        self._guide = None

    def _run_pilots(self, population: Normals, solve: RowFunction, score: Scorer) -> None:
        """Move the guide and the proposal towards the posterior. Draws made on the way would only add noise."""
        if np.isnan(score.error.samples["value"]).all():
            return
        for _ in range(_MOST_PILOTS):
            pilot = self._refined(population, solve, score, _PILOT_EFFECTIVE_SIZE, most_batches=0)
            self._move_centre()
            self._of_parameters.restart(population, refit=True)
            if pilot.effective >= _PILOT_EFFECTIVE_SIZE:
                return

    def _refined(
        self, population: Normals, solve: RowFunction, score: Scorer, wanted: int, most_batches: int
    ) -> WeightedDraws:
        guided_solve, guided_score = self._guided(population, solve, score)
        return self._unpacked(self._of_parameters.refine(population, guided_solve, guided_score, wanted, most_batches))

    def _move_centre(self) -> None:
        """Put the centre at the mean of the draws so far. The next draws then get a new guide."""
        self._guide = None
        draws = self._of_parameters.tempered(_PILOT_EFFECTIVE_SIZE // 3)
        if draws is None:
            return
        draws = self._unpacked(draws)
        assert draws.paths is not None
        self._centre = Centre(draws.weights @ draws.transformed, draws.weights @ draws.paths)

    def _guided(self, population: Normals, solve: RowFunction, score: Scorer) -> tuple[RowFunction, RowFunction]:
        """The two functions that the sampler of parameters needs.

        It keeps whatever the first one gives for a draw. So that packs the log ratio of the draw's path, the path and
        the predictions into one row, which the second one and `_unpacked` take apart.
        """
        first_prediction = 1 + len(self._factor)

        def guided_solve(transformed: Floats) -> Floats:
            if self._guide is None:
                centre = self._centre or Centre(population.moments()[0], np.zeros(len(self._factor)))
                self._guide = PathGuide(self._factor, solve, score.error, population, centre)
            guided = self._guide.draw(transformed, solve, self.rng)
            predictions = solve(np.hstack([transformed, guided.paths]))
            return np.hstack([guided.log_ratios[:, None], guided.paths, predictions])

        def guided_score(packed: Floats) -> Floats:
            return packed[:, 0] + score(packed[:, first_prediction:])

        return guided_solve, guided_score

    def _unpacked(self, draws: WeightedDraws) -> WeightedDraws:
        first_prediction = 1 + len(self._factor)
        packed = draws.predictions
        return replace(draws, paths=packed[:, 1:first_prediction], predictions=packed[:, first_prediction:])
