"""The subjects of a study at their individual estimates, to be solved at other times and doses than the data's.

Subjects, occasions, inputs and outputs are counted from 0.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from npsa.inputs.administrations import Administration, administrations, inputs_by_output, measured_samples
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.predictions import with_fixed_effects
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats
from pkmodels.error_model import NO_ERROR_MODEL, ErrorModel
from pkmodels.expressions import Expr
from pkmodels.model import Model
from pkmodels.subjects import Data, Dose, Observation, Subject

_GRID_RATIO = 1.5  # Each time after a corner of a curve is this multiple of the last, which finds a peak to about 2%.
_MOST_SCREENED = 20

Item = TypeVar("Item")


class Curve(NamedTuple):
    """A request for one output's levels at these `times` of a subject's occasion.

    Any `doses` are given in place of the occasion's own.
    """

    subject: int
    occasion: int
    output: int
    times: Floats
    doses: tuple[Dose, ...] | None = None


@dataclass(frozen=True)
class DoseWithSamples:
    """An administration of a drug, with the measured samples of one output from then to the drug's next one."""

    subject: int
    occasion: int
    given: Administration
    samples: list[Observation]
    regimen: list[Administration]  # all of the drug's in this occasion

    @property
    def output(self) -> int:
        return self.samples[0].output


@dataclass(frozen=True, eq=False)
class Individuals:
    """A model and its data, with a row of `points` for each subject. `time_unit` is empty if it is not known."""

    data: Data
    model: Model
    solver: str
    points: Floats
    time_unit: str = ""

    def id_of(self, subject: int) -> str:
        return self.data.subjects[subject].id

    def only(self, subjects: Sequence[int]) -> "Individuals":
        """These subjects as a study of their own, in which they are numbered anew."""
        data = replace(self.data, subjects=tuple(self.data.subjects[subject] for subject in subjects))
        return replace(self, data=data, points=self.points[list(subjects)])

    def time_text(self, time: float) -> str:
        return f"{number_text(time)} {self.time_unit}".strip()

    @cached_property
    def sampled_doses(self) -> dict[int, list[DoseWithSamples]]:
        """For each output, every administration that one of its samples follows, in the order of the data."""
        found = {}
        for output, inputs in inputs_by_output(self.data).items():
            if sampled := list(_sampled_doses(self.data, output, inputs)):
                found[output] = sampled
        return found

    @cached_property
    def lags(self) -> dict[int, Floats]:
        """For each input that has a lag, its value for each subject at the subject's first dose."""
        return {input: self._values_at_first_dose(formula) for input, formula in self.model.lag.items()}

    @cached_property
    def _durations(self) -> dict[int, Floats]:
        """The same for the duration of zero-order absorption."""
        return {input: self._values_at_first_dose(formula) for input, formula in self.model.duration.items()}

    def _start_and_end(self, subject: int, dose: Dose) -> tuple[float, float]:
        """When one of a subject's doses sets in, and when all of it has been given. An infusion has no lag."""
        if dose.duration > 0:
            return dose.time, dose.time + dose.duration
        start = dose.time
        if dose.input in self.lags:
            start += self.lags[dose.input][subject]
        if dose.input in self._durations:
            return start, start + self._durations[dose.input][subject]
        return start, start

    def grid(self, subject: int, doses: Iterable[Dose], first_step: float, start: float, end: float) -> Floats:
        """Times from `start` to `end`, which crowd after each moment at which one of these doses sets in or ends.

        A curve changes fastest there, so no peak that lasts as long as the `first_step` lies between two of them.
        """
        corners = {start}
        for dose in doses:
            corners.update(self._start_and_end(subject, dose))
        corners_inside = [corner for corner in corners if start <= corner < end]
        step_count = math.ceil(math.log((end - start) / first_step, _GRID_RATIO))
        offsets = np.append(0, first_step * _GRID_RATIO ** np.arange(step_count))
        times = np.unique(np.add.outer(corners_inside, offsets))
        return np.append(times[(times > start) & (times < end)], end)

    def levels(self, curves: Sequence[Curve]) -> list[Floats]:
        """The predictions for each curve, which are NaN where its solve failed."""
        return self._solved(self.model, curves)

    def _solved(self, model: Model, curves: Sequence[Curve]) -> list[Floats]:
        if not curves:
            return []
        subjects = tuple(_resampled(self.data.subjects[curve.subject], curve) for curve in curves)
        solver = Accuracy(replace(self.data, subjects=subjects), model, self.solver).for_search()
        rows = with_fixed_effects(model, self.points[[curve.subject for curve in curves]])
        predictions = solver.solve(np.arange(len(curves)), rows).predictions
        return [row[: len(curve.times)] for row, curve in zip(predictions, curves, strict=True)]

    def _values_at_first_dose(self, formula: Expr) -> Floats:
        """A formula's value for each subject. Unless it is just a parameter, it is solved as a model's one output."""
        if formula.op == "parameter":
            return with_fixed_effects(self.model, self.points)[:, formula.index]
        curves = []
        for number, subject in enumerate(self.data.subjects):
            dosed = [index for index, occasion in enumerate(subject.occasions) if occasion.doses]
            occasion_number = min(dosed, default=0)
            occasion = subject.occasions[occasion_number]
            time = min((dose.time for dose in occasion.doses), default=occasion.start)
            curves.append(Curve(number, occasion_number, output=0, times=np.array([time])))
        model = replace(self.model, outputs=(formula,), error=ErrorModel.of([NO_ERROR_MODEL]))
        return np.concatenate(self._solved(model, curves))


def central_point(points: Floats, weights: Floats) -> Floats:
    """The point of a posterior that is nearest to its medians, which is the subject's individual estimate.

    The medians themselves would not do: where a posterior has several peaks, they may together fit no sample.
    """
    likely_points = points[weights >= 0.01 * weights.max()]
    deviations = np.abs(likely_points - weighted_median(points, weights))
    scales = deviations.mean(axis=0)
    distances = (deviations / np.where(scales > 0, scales, 1)).sum(axis=1)
    return likely_points[distances.argmin()]


def screened(items: Sequence[Item]) -> Sequence[Item]:
    """A few of the items, evenly spaced. A fault that most subjects share is sought in those first, to save time."""
    return items[:: math.ceil(len(items) / _MOST_SCREENED)]


def given_once(given: Administration) -> tuple[Dose, ...]:
    """An administration's doses, with none before them and no repeats."""
    return tuple(replace(dose, additional=0, interval=0.0, steady_state=False) for dose in given.doses)


def number_text(value: float) -> str:
    """Three significant figures, with no exponent for a large number."""
    return f"{float(f'{value:.3g}'):,g}"


def _sampled_doses(data: Data, output: int, inputs: set[int]) -> Iterator[DoseWithSamples]:
    for subject_number, subject in enumerate(data.subjects):
        for occasion_number, occasion in enumerate(subject.occasions):
            regimen = administrations(occasion, inputs)
            times = [given.time for given in regimen]
            samples = measured_samples(occasion, output)
            # A sample at a dose's time belongs to the dose before.
            places = [bisect_left(times, sample.time) - 1 for sample in samples]
            for place, pairs in groupby(zip(places, samples, strict=True), key=lambda pair: pair[0]):
                if place >= 0:
                    own_samples = [sample for _, sample in pairs]
                    yield DoseWithSamples(subject_number, occasion_number, regimen[place], own_samples, regimen)


def _resampled(subject: Subject, curve: Curve) -> Subject:
    """The subject with the curve's samples and no others. Earlier occasions stay, since covariates carry over."""
    earlier = [replace(occasion, observations=()) for occasion in subject.occasions[: curve.occasion]]
    samples = tuple(Observation(time, value=None, output=curve.output) for time in curve.times.tolist())
    occasion = replace(subject.occasions[curve.occasion], observations=samples)
    if curve.doses is not None:
        occasion = replace(occasion, doses=curve.doses)
    return replace(subject, occasions=(*earlier, occasion))
