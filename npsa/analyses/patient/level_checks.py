"""Whether each of a patient's levels is one that the model could have forecast, before a dose is advised from them.

A posterior follows the levels, right or wrong, so a fitted curve that passes through a level says little. Here each
level is set against its forecast from the other levels. The residual error always has the SD of the prediction here:
an SD that is taken from a level that is far too high would excuse that level. Nor do blunders or heavy
tails excuse one, since it may be true, and toxic.

A stop is a message that withholds the advice. A slip is a level that was typed ten or a thousand times too high or low.

An occasion is a subject's rows from one reset to the next. A censored level's value is the limit, and its `censoring`
is falsy only if it is not censored. A posterior has `weights` for its draws, and `predictions` with a row for each draw
and a column for each observation row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npsa.analyses.patient.measured_levels import MeasuredLevel, mask_of, measured_levels
from npsa.inputs.sampling_times import single_doses
from npsa.inputs.timeline import Timeline
from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.team import one_blas_thread
from npsa.populations.distributions import Learner
from npsa.populations.learning import for_each_subject
from npsa.populations.population import Population
from npsa.populations.posterior_sampler import WeightedDraws
from npsa.populations.subjects import Subjects
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats
from pkmodels.errors import located
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import Censoring, Data

# These four are chances of a level as far from its forecast, on either side.
# A level that does not fit stops the advice.
_DOES_NOT_FIT = 0.002
# A level that was drawn during an infusion is easily drawn from the line, or at another time than was charted.
_DOES_NOT_FIT_IN_AN_INFUSION = 0.05
# In a continuous infusion every level is drawn so, and the time hardly matters. The recent levels share this chance.
_DOES_NOT_FIT_IN_A_CONTINUOUS_INFUSION = 0.006
# A level must be this unusual before it is taken for a slip.
_UNUSUAL = 0.02

_CONTINUOUS_INFUSION_HOURS = 6.0  # A longer infusion counts as continuous.
_HALFWAY_TO_TENFOLD = 3.0  # This ratio is about halfway between 1 and 10 on the log scale.
_SLIP_FACTORS = (10.0, 0.1, 1000.0, 0.001)  # What a misplaced decimal point or a wrong unit multiplies a level by.
_LIKELIER_AS_A_SLIP = 20.0  # A level is warned of if it is this many times likelier as a slip than as it stands.
_MOST_RECENT = 3  # At most this many levels of the last day count as the latest.
_MOST_LOOKED_BACK_ON = 6  # This many of the last levels are tried as slips, or set against the population.
_EFFECTIVE_SAMPLE_SIZE = 400  # The posterior behind each forecast is sampled until it is worth this many draws.
# Paths are drawn anew for each forecast. One that may bring a stop then needs this many, for the sake of its far tail.
_EFFECTIVE_SAMPLE_SIZE_OF_PATHS = 2000
_LEAST_SD = 1e-12  # An SD of 0 could not be divided by.
_LEAST_LOG_DENSITY = -600  # With this floor, a density can be divided by.


@dataclass(frozen=True)
class LevelsToPopulation:
    """The `ratio` of the patient's levels to the median of those that the population would have on the same doses.

    They `are_unusual` if few of the population would have one of them.
    """

    ratio: float
    are_unusual: bool

    @property
    def are_far(self) -> bool:
        """Whether the levels are nearer to being tenfold off, either way, than to being the population's."""
        return max(self.ratio, 1 / self.ratio) > _HALFWAY_TO_TENFOLD


class Misfit(NamedTuple):
    """Recent `levels` of one output that lie on the same side of their forecasts, and the `stop` for the first."""

    levels: list[MeasuredLevel]
    is_high: bool
    stop: str


@dataclass(frozen=True)
class LevelChecks:
    """What the checks of a patient's levels found.

    - `stops` are for recent levels that do not fit their forecasts. `misfits` has those levels.
    - `slips` has a warning of the level that looks most like a typing error, if any does.
    - `notes` says so if the latest level was drawn during a short infusion.
    - `to_population` is None if the output that the doses aim at has no level above 0.
    """

    stops: list[str]
    misfits: list[Misfit]
    slips: list[str]
    notes: list[str]
    to_population: LevelsToPopulation | None


@dataclass(frozen=True)
class _LevelForecast:
    """The distribution of one measurement: a residual error around each of the `predictions`, which have `weights`."""

    family: ErrorFamily
    predictions: Floats
    sds: Floats
    weights: Floats

    @property
    def median(self) -> float:
        """The median prediction, without residual error."""
        return float(weighted_median(self.predictions[:, None], self.weights)[0])

    def chance_as_far(self, value: float, censoring: Censoring = Censoring.NONE) -> float:
        """The chance of a measurement as far out as this, on either side. A censored one is so on one side only."""
        chance_of_lower = float(self.weights @ self.family.cdf(value, self.predictions, self.sds))
        if censoring == Censoring.BELOW:
            return chance_of_lower
        if censoring == Censoring.ABOVE:
            return 1 - chance_of_lower
        return 2 * min(chance_of_lower, 1 - chance_of_lower)

    def density(self, value: float) -> float:
        """The density of a measurement at this value. It is never quite 0."""
        log_densities = self.family.log_density(value, self.predictions, self.sds)
        return float(self.weights @ np.exp(log_densities.clip(_LEAST_LOG_DENSITY)))


class _PossibleSlip(NamedTuple):
    """A level that may be mistyped, its forecast, and how many times likelier it is as a slip than as it stands."""

    level: MeasuredLevel
    forecast: _LevelForecast
    likelihood_ratio: float


def level_checks(population: Population, data: Data, output: int, timeline: Timeline, seed: int) -> LevelChecks:
    """Check the measured levels of the one patient in `data`.

    `output` is the one that the doses aim at, counted from 0. `timeline` knows the unit of time, and words a time.
    """
    levels = measured_levels(data.subjects[0])
    if not levels:
        return LevelChecks(stops=[], misfits=[], slips=[], notes=[], to_population=None)
    population = population.with_sd_from("prediction")

    # `for_each_subject` calls this once, for the only subject.
    def check(subject_number: int, learner: Learner) -> LevelChecks:
        checker = _LevelChecker(population, data, levels, learner, timeline)
        misfits = checker.misfits()
        return LevelChecks(
            stops=[misfit.stop for misfit in misfits],
            misfits=misfits,
            slips=checker.slip_warnings(),
            notes=checker.infusion_notes(),
            to_population=checker.ratio_to_population(output),
        )

    with one_blas_thread():
        subjects = Subjects(population.bound_to(data), threads=1)
        [checks] = for_each_subject(
            population, subjects, check, seed, by_id=False
        )  # The draws do not depend on the ID.
    return checks


class _LevelChecker:
    """Forecasts one patient's `levels` from each other, and words what does not fit.

    The `learner` gives the patient's posterior for any choice of the levels that are known. It keeps its random draws
    from one posterior to the next.
    """

    def __init__(
        self, population: Population, data: Data, levels: list[MeasuredLevel], learner: Learner, timeline: Timeline
    ) -> None:
        self._data = data
        self._patient = data.subjects[0]
        self._levels = levels
        self._learner = learner
        self._timeline = timeline
        self._error = population.residual_error(data).with_light_tails()
        self._has_paths = bool(population.variation.terms)
        self._posteriors_with_paths: dict[tuple[int, ...], WeightedDraws] = {}
        if not self._has_paths:
            # The draws that suit all the levels are made first, and kept. They make each forecast's far tail accurate.
            self._posterior(levels, _EFFECTIVE_SAMPLE_SIZE)

    def misfits(self) -> list[Misfit]:
        """A misfit for each output whose latest levels do not fit.

        Each output has its own latest levels, so that a later effect does not hide a toxic concentration.
        """
        misfits = []
        for output in sorted({level.sample.output for level in self._levels}):
            misfit = self._misfit_of_output(output)
            if misfit is not None:
                misfits.append(misfit)
        return misfits

    def _misfit_of_output(self, output: int) -> Misfit | None:
        """The first of the output's last day's levels that does not fit its forecast from earlier ones, if any.

        The very last is not enough: of a peak and a trough that are both far off, the second fits the first.
        """
        levels = [level for level in self._levels if level.sample.output == output]
        last = levels[-1]
        a_day_before_last = (last.block, last.sample.time - self._timeline.day)
        of_the_last_day = [level for level in levels if level.moment > a_day_before_last]
        recent = of_the_last_day[-_MOST_RECENT:]
        effective_size = _EFFECTIVE_SAMPLE_SIZE_OF_PATHS if self._has_paths else _EFFECTIVE_SAMPLE_SIZE
        for number, level in enumerate(recent):
            earlier = [other for other in self._levels if other.moment < level.moment]
            forecast = self._forecast(level, earlier, effective_size)
            if forecast is None:
                continue
            chance = forecast.chance_as_far(level.value, level.sample.censoring)
            if chance < self._least_chance_that_fits(level, len(recent)):
                is_high = level.value > forecast.median
                stop = self._stop_message(level, forecast, earlier)
                alike = [later for later in recent[number + 1 :] if self._is_unusual(later, earlier, is_high)]
                return Misfit([level, *alike], is_high, stop)
        return None

    def _is_unusual(self, level: MeasuredLevel, given: list[MeasuredLevel], is_high: bool) -> bool:
        """Whether the level is unusually high, or else unusually low, for its forecast from the `given` ones."""
        forecast = self._forecast(level, given)
        if forecast is None or (level.value > forecast.median) != is_high:
            return False
        return forecast.chance_as_far(level.value, level.sample.censoring) < _UNUSUAL

    def _least_chance_that_fits(self, level: MeasuredLevel, recent_count: int) -> float:
        """The chance below which a level does not fit. It depends on whether it was drawn during an infusion."""
        duration = self._running_infusion_duration(level)
        if duration is None:
            return _DOES_NOT_FIT
        if self._is_continuous(duration):
            return _DOES_NOT_FIT_IN_A_CONTINUOUS_INFUSION / recent_count
        return _DOES_NOT_FIT_IN_AN_INFUSION

    def _stop_message(self, level: MeasuredLevel, forecast: _LevelForecast, earlier: list[MeasuredLevel]) -> str:
        """The stop for a level that does not fit its forecast from the `earlier` ones, with what to check."""
        basis = "the doses and the earlier levels" if earlier else "the doses"
        text = (
            f"OUT of {level.written}, at {self._timeline.at(level.sample.time)}, does not fit: {basis} lead one "
            f"to expect about {forecast.median:.3g}."
        )
        if self._running_infusion_duration(level) is not None:
            text += " It was drawn during an infusion, so it may be from the line, or its time may be wrong."
        odder = self._odder_earlier_level(level, earlier)
        if odder is not None:
            text += f" The OUT of {odder.value:g} at line {odder.sample.line} is odder, and may be the wrong one."
        text += (
            " CHECK AND REPEAT THE LEVEL. Check the unit, the decimal point and the time of each OUT, DOSE and "
            "covariate too. If all are right, the model does not describe this patient."
        )
        if level.value > forecast.median:
            text += " Until it is repeated, take the level to be as high as was measured."
        return self._located_at(level, Note(text, Kind.MISFIT, Level.STOP))

    def _odder_earlier_level(self, level: MeasuredLevel, earlier: list[MeasuredLevel]) -> MeasuredLevel | None:
        """The oddest of the last few `earlier` levels, if it is unusual in the population and more so than this one.

        A repeat that is right does not fit a level that was wrong. The population can say which is likelier to be so.
        """
        if not earlier:
            return None
        oddest = min(earlier[-_MOST_RECENT:], key=self._chance_in_population)
        if self._chance_in_population(oddest) < min(self._chance_in_population(level), _UNUSUAL):
            return oddest
        return None

    def _chance_in_population(self, level: MeasuredLevel) -> float:
        """The chance of a level as far out as this one, when it is forecast from the doses and no other level.

        It is 0 if the population gives no prediction.
        """
        forecast = self._forecast(level, given=[])
        if forecast is None:
            return 0.0
        return forecast.chance_as_far(level.value, level.sample.censoring)

    def slip_warnings(self) -> list[str]:
        """A warning for the level that is likeliest to be ten or a thousand times off, if any is likely to be."""
        likely_slips = []
        for level in self._levels[-_MOST_LOOKED_BACK_ON:]:
            for slip in self._possible_slips(level):
                if slip.likelihood_ratio > _LIKELIER_AS_A_SLIP:
                    likely_slips.append(slip)
        if not likely_slips:
            return []
        likeliest = max(likely_slips, key=lambda slip: slip.likelihood_ratio)
        text = (
            f"OUT of {likeliest.level.value:g} looks mistyped: the other data lead one to expect about "
            f"{likeliest.forecast.median:.3g}. Check its decimal point, its unit and the doses before it."
        )
        return [self._located_at(likeliest.level, Note(text, Kind.SUSPECT_ROW))]

    def _possible_slips(self, level: MeasuredLevel) -> list[_PossibleSlip]:
        """Each slip that would turn an ordinary level into this one, if this one is unusual given the others."""
        if level.sample.censoring or level.value <= 0:
            return []
        # A row that was pasted twice must not vouch for itself, so no level of the same moment is given.
        others = [other for other in self._levels if other.moment != level.moment]
        forecast = self._forecast(level, given=others)
        if forecast is None or forecast.chance_as_far(level.value) > _UNUSUAL:
            return []
        slips = []
        for factor in _SLIP_FACTORS:
            meant = level.value / factor
            if forecast.chance_as_far(meant) < _UNUSUAL:
                continue
            # A slip stretches the scale by its factor, which divides the density.
            density_as_a_slip = forecast.density(meant) / factor
            slips.append(_PossibleSlip(level, forecast, density_as_a_slip / forecast.density(level.value)))
        return slips

    def infusion_notes(self) -> list[str]:
        """A note of what is assumed, if the latest level was drawn during an infusion that is not continuous."""
        last = self._levels[-1]
        duration = self._running_infusion_duration(last)
        if duration is None or self._is_continuous(duration):
            return []
        text = "the latest level was drawn during an infusion. It is taken to be from a vein, and exactly timed."
        return [self._located_at(last, Note(text, Kind.INPUT))]

    def ratio_to_population(self, output: int) -> LevelsToPopulation | None:
        """The median ratio of the output's last levels to what the population would have on the same doses.

        Only uncensored levels above 0 count. It is None if there is no such level.
        """
        uncensored = [level for level in self._levels if level.sample.output == output and not level.sample.censoring]
        ratios = []
        chances = []
        for level in uncensored[-_MOST_LOOKED_BACK_ON:]:
            forecast = self._forecast(level, given=[])
            if forecast is not None and forecast.median > 0 and level.value > 0:
                ratios.append(level.value / forecast.median)
                chances.append(forecast.chance_as_far(level.value))
        if not ratios:
            return None
        median_ratio = float(np.exp(np.median(np.log(ratios))))
        return LevelsToPopulation(ratio=median_ratio, are_unusual=min(chances) < _UNUSUAL)

    def _forecast(
        self, level: MeasuredLevel, given: list[MeasuredLevel], effective_size: int = _EFFECTIVE_SAMPLE_SIZE
    ) -> _LevelForecast | None:
        """The forecast of one level from the `given` ones. It is None if no one in the population explains those."""
        posterior = self._posterior(given, effective_size)
        is_usable = (posterior.weights > 0) & np.isfinite(posterior.predictions[:, level.row])
        if not is_usable.any():
            return None
        predictions = posterior.predictions[is_usable]
        weights = posterior.weights[is_usable]
        return _LevelForecast(
            family=self._error.family_of_row(level.row),
            predictions=predictions[:, level.row],
            sds=self._error.sd(predictions)[:, level.row].clip(_LEAST_SD),
            weights=weights / weights.sum(),
        )

    def _posterior(self, given: list[MeasuredLevel], effective_size: int) -> WeightedDraws:
        """The posterior given these levels. One with paths is kept, since the learner would have to begin again."""
        rows = tuple(level.row for level in given)
        if rows in self._posteriors_with_paths:
            return self._posteriors_with_paths[rows]
        posterior = self._learner.posterior(mask_of(given, self._patient), effective_size)
        if self._has_paths:
            self._posteriors_with_paths[rows] = posterior
        return posterior

    def _running_infusion_duration(self, level: MeasuredLevel) -> float | None:
        """The duration of the shortest infusion that was running when the level was drawn, or None if none was."""
        time = level.sample.time
        doses = single_doses(self._patient.occasions[level.block], since=time)
        # A level at the very end of an infusion is not within it, however the sum of start and duration was rounded.
        durations = [end - start for start, end, _amount in doses if start < time < end - 1e-6]
        return min(durations, default=None)

    def _is_continuous(self, duration: float) -> bool:
        """Whether an infusion of this duration, in the data's unit of time, counts as continuous."""
        return duration > _CONTINUOUS_INFUSION_HOURS * self._timeline.hour

    def _located_at(self, level: MeasuredLevel, note: Note) -> str:
        """The message with the file, the level's line and the patient in front."""
        return located(note, self._data.source, level.sample.line, self._patient.id)
