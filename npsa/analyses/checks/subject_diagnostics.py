"""How one of a run's populations describes the run's own subjects: their predictions, residuals and curves.

`outeq` is the number of an output, counted from 1. A block is the number of an occasion within its subject: it counts
from 1 in tables, and from 0 in a `Window`, which is a span of one occasion with a grid of times. A `TimeCourse` has
named `curves` at the times of its `window`.

A run's table `pred` has a row for each observation, in which `post_median` is the median prediction under the subject's
posterior, and `cens` is "none" unless the level is censored. Its table `posterior` has a row for each subject and
support point, with the probability `prob`.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd

from npsa.analyses.exposure.curves import TimeCourse, Window
from npsa.analyses.exposure.figure_curves import figure_window, summarised_courses
from npsa.inputs.sampling_times import single_doses
from npsa.populations.population import Population
from npsa.populations.run_origin import population_of
from npsa.results.run import Run
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats
from pkmodels.subjects import Subject

_DOSES_SHOWN = 8  # Of a long history, only the last doses before the first sample could be told apart.
_SHORTEST_SPAN = 1e-5  # A shorter span of time is taken for a single moment.
_WIDE_RANGE = 30  # Levels that differ by more than this factor cannot all be judged on a linear scale.


class SubjectDiagnostics(ABC):
    """The fitted subjects under one population of a `run`. Everything is computed when it is first asked for."""

    residual_sign = 1
    """1 if a residual is the observation less the prediction, as an NPDE is, and -1 if it is the reverse."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._courses: dict[tuple[int, str, int], TimeCourse] = {}

    @property
    @abstractmethod
    def population(self) -> Population:
        """The run's model and data, with this population's distribution and residual error."""

    @property
    @abstractmethod
    def predicted(self) -> Run:
        """The run, with this population's median predictions in its table `pred`, and their `agreement`."""

    @property
    @abstractmethod
    def posterior_means(self) -> pd.DataFrame:
        """A row for each subject, indexed by its ID, with a column for each parameter."""

    @abstractmethod
    def _solve_courses(self, windows: list[Window], output: int) -> list[TimeCourse]:
        """The curves that `courses` gives, in each of these windows. The output counts from 0."""

    def residuals(self, outeq: int) -> pd.DataFrame:
        """The rows of the table `pred` for one output's uncensored levels, with the column `residual` added.

        The residual is from the individual prediction, in SDs of the residual error.
        """
        pred = self.predicted.pred
        residual_error = self.population.residual_error(self.population.data)
        residuals = self.residual_sign * residual_error.weighted_residuals(pred["post_median"].to_numpy())
        is_shown = (pred["outeq"] == outeq) & (pred["cens"] == "none") & np.isfinite(residuals)
        return pred.assign(residual=residuals)[is_shown]

    def sampled_occasions(self, outeq: int) -> list[tuple[str, int]]:
        """The subject's ID and the block, counted from 1, of each occasion in which an output was sampled."""
        samples = self.run.pred[self.run.pred["outeq"] == outeq]
        occasions = samples[["id", "block"]].drop_duplicates()
        return list(occasions.itertuples(index=False))

    def courses(self, outeq: int, part: slice = slice(None)) -> list[TimeCourse]:
        """An output's predicted curves, for this `part` of the `sampled_occasions`.

        The curve "population" is the median in the population, and "individual" that under the subject's posterior.
        Under the smooth population, "p05" and "p95" are that posterior's 5th and 95th percentiles.
        """
        keys = [(outeq, subject_id, block) for subject_id, block in self.sampled_occasions(outeq)[part]]
        unsolved = [key for key in keys if key not in self._courses]
        if unsolved:
            subjects = {subject.id: subject for subject in self.population.data.subjects}
            windows = [_window_to_draw(subjects[id], block - 1, outeq - 1) for _, id, block in unsolved]
            self._courses.update(zip(unsolved, self._solve_courses(windows, outeq - 1), strict=True))
        return [self._courses[key] for key in keys]

    def extent(self, outeq: int) -> list[tuple[float, float]]:
        """The lower left and upper right corners, as (time, level), of a box round an output's curves and samples."""
        courses = self.courses(outeq)
        times = np.concatenate([course.window.times for course in courses])
        observed = self.run.pred.loc[self.run.pred["outeq"] == outeq, "obs"]
        curves = [curve for course in courses for curve in course.curves.values()]
        levels = np.concatenate([observed, *curves])
        return [(times.min(), np.nanmin(levels)), (times.max(), np.nanmax(levels))]

    def suits_log_scale(self, outeq: int) -> bool:
        """Whether an output's levels are all positive, and span a wide range within a typical occasion."""
        pred = self.run.pred
        measured = pred[(pred["outeq"] == outeq) & pred["obs"].notna()]
        if measured.empty or (measured["obs"] <= 0).any():
            return False
        levels = measured.groupby(["id", "block"])["obs"]
        return bool((levels.max() / levels.min()).median() > _WIDE_RANGE)


class SupportDiagnostics(SubjectDiagnostics):
    """The fitted subjects under the run's support points."""

    residual_sign = -1  # This is the sign of the errors in the run's bias, which is defined as in Pmetrics.

    @cached_property
    def population(self) -> Population:
        return population_of(self.run)

    @property
    def predicted(self) -> Run:
        return self.run

    @property
    def posterior_means(self) -> pd.DataFrame:
        posterior = self.run.posterior
        weighted_points = posterior[list(self.run.parameters.index)].mul(posterior["prob"], axis=0)
        return weighted_points.groupby(posterior["id"], sort=False).sum()

    def _solve_courses(self, windows: list[Window], output: int) -> list[TimeCourse]:
        population = self.population
        has_weight = population.distribution.weights > 0
        points = population.distribution.points[has_weight]
        weights = population.distribution.weights[has_weight]
        ids = [subject.id for subject in population.data.subjects]
        posteriors = dict(zip(ids, population.fitted_posteriors(), strict=True))

        def median_curves(window: Window, predictions: Floats) -> dict[str, Floats]:
            """The two medians at each time, of predictions that have a row for each of the `points`."""
            return {
                "population": weighted_median(predictions, weights),
                "individual": weighted_median(predictions, posteriors[window.subject.id][has_weight]),
            }

        return summarised_courses(population, population.data, windows, output, lambda _: points, median_curves)


def _window_to_draw(subject: Subject, block: int, output: int) -> Window:
    """The span of an occasion that a figure shows. The block and the output count from 0.

    It ends at the output's last sample. It starts with the occasion, or, after a long history, a few doses before the
    first sample of any output. If that leaves no span, it is one unit of time long.
    """
    occasion = subject.occasions[block]
    start = occasion.start
    end = max(sample.time for sample in occasion.observations if sample.output == output)
    first_sample_time = occasion.observations[0].time
    # These include a row's repeats, and the doses that a steady state implies back to the start.
    dose_times = [time for time, _end, _amount in single_doses(occasion, since=start)]
    earlier_dose_times = [time for time in dose_times if start < time < first_sample_time]
    if len(earlier_dose_times) > _DOSES_SHOWN:
        start = earlier_dose_times[-_DOSES_SHOWN]
    if end <= start + _SHORTEST_SPAN:
        end = start + 1
    return figure_window(subject, block, start, end)
