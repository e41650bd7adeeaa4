"""Whether each of a patient's levels is one that the model could have forecast.

A posterior follows the levels, right or wrong, so a fitted curve that passes through a level says little. Here each
level is set against its forecast from the other levels. The noise always has the SD of the prediction here:
an SD that is taken from a level that is far too high would excuse that level.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from npsa.inputs.sampling_times import single_doses
from npsa.inputs.timeline import Timeline
from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.team import one_blas_thread
from npsa.populations.distributions import Learner
from npsa.populations.learning import for_each_subject
from npsa.populations.population import Population
from npsa.populations.subjects import Subjects
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import located
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import Censoring, Data, Observation, Occasion

# These are chances of a level as far from its forecast, on either side. A level that does not fit stops the advice.
_DOES_NOT_FIT = 0.002
# A level that was drawn during an infusion is easily drawn from the line, or at another time than was charted.
_FAR_OFF_IN_AN_INFUSION = 0.05
_FAR_OFF_IN_A_CONTINUOUS_INFUSION = 0.006  # There every level is drawn so, and the time hardly matters.
_CONTINUOUS = 6.0  # hours
_UNUSUAL = 0.02  # A level must be this unusual before it is taken for a slip.
_HALFWAY_TO_TENFOLD = 3.0
_SLIPS = (10.0, 0.1, 1000.0, 0.001)
_LIKELIER_AS_A_SLIP = 20.0  # times
_MOST_RECENT = 3  # levels of the last day, which count as the latest
_MOST_TRIED_AS_SLIPS = 6
_EFFECTIVE = 400  # the effective sample size of each forecast


@dataclass(frozen=True)
class LevelsToPopulation:
    """How many times the population's median the patient's levels are, on the same doses.

    They `are_unusual` if few of the population would have one of them.
    """

    ratio: float
    are_unusual: bool

    @property
    def are_far(self) -> bool:
        """Whether they are nearer to being tenfold off than to being right."""
        return max(self.ratio, 1 / self.ratio) > _HALFWAY_TO_TENFOLD


@dataclass(frozen=True)
class LevelChecks:
    """The stops on the latest levels, the warnings of levels that look mistyped, and notes on when they were drawn.

    `to_population` is None if the output that the doses aim at has no level above 0.
    """

    stops: list[str]
    slips: list[str]
    notes: list[str]
    to_population: LevelsToPopulation | None


@dataclass(frozen=True)
class _Level:
    """A measured level. `row` is its place among the patient's observation rows."""

    row: int
    block: int
    sample: Observation
    value: float

    @property
    def moment(self) -> tuple[int, float]:
        return self.block, self.sample.time


@dataclass(frozen=True)
class _Forecast:
    """The distribution of a measurement: the residual error around each of the weighted predictions."""

    family: ErrorFamily
    predictions: Floats
    sds: Floats
    weights: Floats

    @property
    def median(self) -> float:
        return float(weighted_median(self.predictions[:, None], self.weights)[0])

    def chance_as_far(self, value: float, censoring: Censoring) -> float:
        """The chance of a level as far out, on either side. A censored level can be far out on one side only."""
        lower = float(self.weights @ self.family.cdf(value, self.predictions, self.sds))
        if censoring == Censoring.BELOW:
            return lower
        if censoring == Censoring.ABOVE:
            return 1 - lower
        return 2 * min(lower, 1 - lower)

    def density(self, value: float) -> float:
        """The density of a measurement at this value. It is never quite 0, so that it can be divided by."""
        log_densities = self.family.log_density(value, self.predictions, self.sds)
        return float(self.weights @ np.exp(log_densities.clip(-600)))


def level_checks(fitted: Population, data: Data, output: int, timeline: Timeline, seed: int) -> LevelChecks:
    """`data` has one patient, and `output` is the one that the doses aim at, counted from 0."""
    levels = list(_measured(data))
    if not levels:
        return LevelChecks([], [], [], None)
    fitted = fitted.with_sd_from("prediction")

    def check(_: int, learner: Learner) -> LevelChecks:
        checker = _Checker(fitted, data, levels, learner, timeline)
        return LevelChecks(checker.stops(), checker.slips(), checker.notes(), checker.to_population(output))

    with one_blas_thread():
        [found] = for_each_subject(fitted, Subjects(fitted.bound_to(data), 1), check, seed, by_id=False)
    return found


def _measured(data: Data) -> Iterator[_Level]:
    row = 0
    for block, occasion in enumerate(data.subjects[0].occasions):
        for sample in occasion.observations:
            if sample.value is not None:
                yield _Level(row, block, sample, sample.value)
            row += 1


class _Checker:
    def __init__(
        self, fitted: Population, data: Data, levels: list[_Level], learner: Learner, timeline: Timeline
    ) -> None:
        self._fitted = fitted
        self._data = data
        self._patient = data.subjects[0]
        self._levels = levels
        self._learner = learner
        self._timeline = timeline
        # The draws that suit all the levels are kept. They make the far tail of each forecast accurate.
        learner.posterior(self._rows(levels), _EFFECTIVE)

    def stops(self) -> list[str]:
        """Each output has its own latest level, so that a later effect does not hide a toxic concentration."""
        found = []
        for output in sorted({level.sample.output for level in self._levels}):
            found += self._stops_of([level for level in self._levels if level.sample.output == output])
        return found

    def _stops_of(self, levels: list[_Level]) -> list[str]:
        """A stop for the first of the last day's levels that does not fit its forecast from the earlier ones.

        The very last is not enough: of a peak and a trough that are both far off, the second fits the first.
        """
        last = levels[-1]
        since = (last.block, last.sample.time - self._timeline.day)
        recent = [level for level in levels if level.moment > since][-_MOST_RECENT:]
        for level in recent:
            earlier = [other for other in self._levels if other.moment < level.moment]
            forecast = self._forecast(level, earlier)
            if forecast is None:
                continue
            chance = forecast.chance_as_far(level.value, level.sample.censoring)
            infusion = _running_infusion(self._patient.occasions[level.block], level.sample.time)
            if infusion is None:
                limit = _DOES_NOT_FIT
            elif infusion > _CONTINUOUS * self._timeline.hour:
                limit = _FAR_OFF_IN_A_CONTINUOUS_INFUSION / len(recent)
            else:
                limit = _FAR_OFF_IN_AN_INFUSION
            if chance < limit:
                return [self._stop(level, forecast, earlier, infusion is not None)]
        return []

    def _stop(self, level: _Level, forecast: _Forecast, earlier: list[_Level], in_infusion: bool) -> str:
        sign = {Censoring.NONE: "", Censoring.BELOW: "below ", Censoring.ABOVE: "above "}[level.sample.censoring]
        basis = "the doses and the earlier levels" if earlier else "the doses"
        text = (
            f"OUT of {sign}{level.value:g}, at {self._timeline.at(level.sample.time)}, does not fit: {basis} lead one "
            f"to expect about {forecast.median:.3g}."
        )
        if in_infusion:
            text += " It was drawn during an infusion, so it may be from the line, or its time may be wrong."
        odder = self._odder_than(level, earlier)
        if odder is not None:
            text += f" The OUT of {odder.value:g} at line {odder.sample.line} is odder, and may be the wrong one."
        text += (
            " CHECK AND REPEAT THE LEVEL. Check the unit, the decimal point and the time of each OUT, DOSE and "
            "covariate too. If all are right, the model does not describe this patient."
        )
        if level.value > forecast.median:
            text += " Until it is repeated, take the level to be as high as was measured."
        return located(Note(text, Kind.MISFIT, Level.STOP), self._data.source, level.sample.line, self._patient.id)

    def _odder_than(self, level: _Level, earlier: list[_Level]) -> _Level | None:
        """A repeat that is right does not fit a level that was wrong. The population can say which is likelier so."""

        def chance(each: _Level) -> float:
            forecast = self._forecast(each, [])
            return 0.0 if forecast is None else forecast.chance_as_far(each.value, each.sample.censoring)

        oddest = min(earlier[-_MOST_RECENT:], key=chance, default=None)
        return oddest if oddest is not None and chance(oddest) < min(chance(level), _UNUSUAL) else None

    def slips(self) -> list[str]:
        """A warning for the level that is likeliest to be ten or a thousand times off, if any is likely to be."""
        best_ratio = _LIKELIER_AS_A_SLIP
        found: list[str] = []
        for level in self._levels[-_MOST_TRIED_AS_SLIPS:]:
            if level.sample.censoring or level.value <= 0:
                continue
            # A row that was pasted twice must not vouch for itself.
            forecast = self._forecast(level, [other for other in self._levels if other.moment != level.moment])
            if forecast is None or forecast.chance_as_far(level.value, Censoring.NONE) > _UNUSUAL:
                continue
            for factor in _SLIPS:
                meant = level.value / factor
                if forecast.chance_as_far(meant, Censoring.NONE) < _UNUSUAL:
                    continue
                ratio = forecast.density(meant) / factor / forecast.density(level.value)
                if ratio > best_ratio:
                    best_ratio = ratio
                    text = (
                        f"OUT of {level.value:g} looks mistyped: the other data lead one to expect about "
                        f"{forecast.median:.3g}. Check its decimal point, its unit and the doses before it."
                    )
                    note = Note(text, Kind.SUSPECT_ROW)
                    found = [located(note, self._data.source, level.sample.line, self._patient.id)]
        return found

    def notes(self) -> list[str]:
        last = self._levels[-1]
        infusion = _running_infusion(self._patient.occasions[last.block], last.sample.time)
        if infusion is None or infusion > _CONTINUOUS * self._timeline.hour:
            return []
        text = "the latest level was drawn during an infusion. It is taken to be from a vein, and exactly timed."
        return [located(Note(text, Kind.INPUT), self._data.source, last.sample.line, self._patient.id)]

    def to_population(self, output: int) -> LevelsToPopulation | None:
        """The median ratio of the output's latest levels to what the population would have on the same doses."""
        own = [level for level in self._levels if level.sample.output == output and not level.sample.censoring]
        ratios = []
        chances = []
        for level in own[-_MOST_TRIED_AS_SLIPS:]:
            forecast = self._forecast(level, [])
            if forecast is not None and forecast.median > 0 and level.value > 0:
                ratios.append(level.value / forecast.median)
                chances.append(forecast.chance_as_far(level.value, Censoring.NONE))
        if not ratios:
            return None
        ratio = float(np.exp(np.median(np.log(ratios))))
        return LevelsToPopulation(ratio, min(chances) < _UNUSUAL)

    def _rows(self, levels: list[_Level]) -> Booleans:
        known = np.zeros(len(self._patient.observations), bool)
        known[[level.row for level in levels]] = True
        return known

    def _forecast(self, level: _Level, given: list[_Level]) -> _Forecast | None:
        """None if no one in the population explains the `given` levels."""
        posterior = self._learner.posterior(self._rows(given), _EFFECTIVE)
        possible = (posterior.weights > 0) & np.isfinite(posterior.predictions[:, level.row])
        if not possible.any():
            return None
        predictions = posterior.predictions[possible]
        sds = self._fitted.residual_error(self._data).sd(predictions)[:, level.row]
        weights = posterior.weights[possible]
        family = self._fitted.error_family(level.sample.output)
        return _Forecast(family, predictions[:, level.row], sds.clip(1e-12), weights / weights.sum())


def _running_infusion(occasion: Occasion, time: float) -> float | None:
    """The duration of the shortest infusion that was running at this time, if one was."""
    durations = [end - start for start, end, _ in single_doses(occasion, time) if start < time < end - 1e-6]
    return min(durations, default=None)
