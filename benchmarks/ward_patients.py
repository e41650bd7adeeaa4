"""Simulated patients who change, with levels that may be wrong, and the best that Bayes' rule can do under the truth.

Nothing here uses npsa's solvers or samplers, since it is their judge.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from benchmarks.ward_drugs import ONE_COMPARTMENT, DoseEvery, Parameters, WardDrug
from pkmodels.arrays import Floats

Generator = np.random.Generator
Indices = NDArray[np.integer]

DRIFT_STEP = 2.0  # A drifting clearance is constant for so many hours at a time.
_SAMPLED_HOURS = 240.0
_FORECAST_HOURS = (24.0, 72.0)
_VISIT_HOURS = 72.0
_MOST_VISITS = 4
_HALVED_HOURS = 24.0
_BLUNDER_FACTORS = (2.0, 6.0)
_SLOW_GROUP_RATIO = 4.0
_QUANTILES = (0.05, 0.5, 0.95)

# Bayes' rule rounds its draws' levels to this grid, whose steps of 0.4% are far below the residual error.
# A sample's likelihood is then computed once for each level, and not once for each draw.
_LOG_LEVEL_STEP = 0.004
_LEVEL_GRID = np.exp(np.arange(np.log(1e-3), np.log(2e3), _LOG_LEVEL_STEP))
_BATCH = 10_000  # So many draws are simulated together, which keeps them in the processor's cache.


@dataclass(frozen=True)
class Timetable:
    """A regimen, and the times at which a patient on it might be sampled.

    Each visit has the same `dose_times`. The other arrays have a value for each possible sample, in order.
    """

    regimen: DoseEvery
    dose_times: Floats
    visits: Indices
    times: Floats
    is_trough: NDArray[np.bool_]

    def only(self, sample: int) -> "Timetable":
        """The same doses, with only this possible sample."""
        return replace(
            self, visits=self.visits[[sample]], times=self.times[[sample]], is_trough=self.is_trough[[sample]]
        )


class Halving(NamedTuple):
    """The visit, and the time within it, from which clearance is halved."""

    visit: int
    time: float


@dataclass(frozen=True)
class WardPatients:
    """Patients who were not fitted, each with some measured levels and then a later one that is to be forecast.

    In `data`, that last row has an OUT of -99. The arrays have a value for each patient: the `true` last level, and
    under the truth its posterior median, `best`, and its 5th and 95th percentiles, `low` and `high`. Those rest on a
    weighted sample, whose effective size is in `effective_draws`.
    """

    data: pd.DataFrame
    true: Floats
    best: Floats
    low: Floats
    high: Floats
    effective_draws: Floats


@dataclass(frozen=True)
class Ward:
    """A recipe for simulating a ward's study and its later patients. Every SD of a parameter is of its logarithm.

    Attributes
    ----------
    drug
        The structural model, with its between-subject variability.
    drift_sd, drift_memory
        Log clearance is a stationary Ornstein-Uhlenbeck process with this SD. Its correlation falls to 1/e in so many
        hours. Visits are far apart, so it starts anew at each.
    blunder_share
        The chance that a measured level is multiplied or divided by a factor that is log-uniform from 2 to 6.
    has_visits
        Whether a patient has three or four visits of three days, with resets between, or else one stay of ten days.
    visit_clearance_sd, visit_bioavailability_sd
        The inter-occasion variability.
    slow_share
        The share of the patients whose clearance is a quarter of the others'.
    trough_share
        About what share of the samples are troughs. The rest are peaks.
    proportional_sd
        The residual error's SD is the drug's additive part, plus this share of the true level.
    """

    drug: WardDrug = ONE_COMPARTMENT
    drift_sd: float = 0.0
    drift_memory: float = 144.0
    blunder_share: float = 0.0
    has_visits: bool = False
    visit_clearance_sd: float = 0.0
    visit_bioavailability_sd: float = 0.0
    slow_share: float = 0.0
    trough_share: float = 0.65
    proportional_sd: float = 0.1

    @property
    def text(self) -> str:
        """The model file. It has the true assay polynomial, and says nothing of variation within a patient."""
        return f"{self.drug.equations}#Err\nG=1\n{self.drug.additive_sd}, {self.proportional_sd}, 0, 0\n"

    def draw(self, count: int, rng: Generator) -> Parameters:
        """The typical parameters of so many patients, about which each one varies."""
        parameters = {}
        for name, (median, sd) in self.drug.population.items():
            parameters[name] = median * np.exp(sd * rng.normal(size=count))
        is_slow = rng.random(count) < self.slow_share
        parameters[self.drug.elimination][is_slow] /= _SLOW_GROUP_RATIO
        return parameters

    def data(self, rng: Generator, subjects: int = 150) -> pd.DataFrame:
        """The study's data table, with four to six samples for each subject."""
        tables = []
        for number in range(subjects):
            timetable = self.timetable(rng)
            samples = self._choose_samples(timetable, rng)
            true = self.levels(timetable, self.draw(1, rng), rng)[samples, 0]
            tables.append(self.rows(timetable, samples, self.measure(true, rng)).assign(id=number))
        return pd.concat(tables, ignore_index=True)

    def new_patients(self, count: int, rng: Generator, draws: int = 200_000) -> WardPatients:
        """Simulate patients with four to six samples, and a level one to three days later or at a new visit.

        Bayes' rule is a weighted average over so many `draws` of whole paths from the truth. The patients on one
        regimen choose their samples from one timetable, so that they can share those draws.
        """
        tables: list[pd.DataFrame] = []
        true_levels = []
        posteriors = []
        patients_by_regimen = np.bincount(np.arange(count) % len(self.drug.regimens))
        for regimen, patient_count in zip(self.drug.regimens, patients_by_regimen, strict=False):
            timetable = self.timetable(rng, regimen)
            patient_levels = self.levels(timetable, self.draw(patient_count, rng), rng)
            # The draws have a generator of their own, so that their number does not change the patients.
            prior_rng = rng.spawn(1)[0]
            typical = self.draw(draws, prior_rng)
            prior = self._prior_levels(timetable, typical, prior_rng)
            for true in patient_levels.T:
                samples = self._choose_samples(timetable, rng)
                later = self._choose_later(timetable, samples[-1], rng)
                observed = self.measure(true[samples], rng)
                true_levels.append(true[later])

                weights = self._weights(observed, prior[samples])
                if self.has_visits:
                    percentiles = self._new_visit_percentiles(timetable.only(later), typical, weights, prior_rng)
                else:
                    cumulative = np.cumsum(np.bincount(prior[later], weights))
                    percentiles = _LEVEL_GRID[np.searchsorted(cumulative, _QUANTILES)]
                posteriors.append([*percentiles, 1 / np.square(weights).sum()])

                rows = self.rows(timetable, np.append(samples, later), np.append(observed, -99))
                tables.append(rows.assign(id=f"new{len(tables)}"))
        low, best, high, effective_draws = np.transpose(posteriors)
        return WardPatients(
            pd.concat(tables, ignore_index=True), np.array(true_levels), best, low, high, effective_draws
        )

    def halved_patients(self, count: int, rng: Generator) -> list[pd.DataFrame]:
        """Simulate patients whose clearance halves 24 hours before their latest level, which is a trough.

        That level is each table's last row, and the only one after the change. Like any other, it may be a blunder.
        """
        tables: list[pd.DataFrame] = []
        while len(tables) < count:
            timetable = self.timetable(rng)
            samples = self._choose_samples(timetable, rng)
            previous, latest = samples[-2:]
            halving = Halving(timetable.visits[latest], timetable.times[latest] - _HALVED_HOURS)
            is_only_one_after = (timetable.visits[previous], timetable.times[previous]) <= halving
            if not (timetable.is_trough[latest] and is_only_one_after and halving.time >= 0):
                continue
            true = self.levels(timetable, self.draw(1, rng), rng, halving)[samples, 0]
            tables.append(self.rows(timetable, samples, self.measure(true, rng)).assign(id=f"halved{len(tables)}"))
        return tables

    def timetable(self, rng: Generator, regimen: DoseEvery | None = None) -> Timetable:
        """A possible peak and trough after each dose of this regimen, or of a random one.

        It runs on past the time of sampling, by three days or by one visit, for the level that is to be forecast.
        """
        if regimen is None:
            regimen = self.drug.regimens[rng.integers(len(self.drug.regimens))]
        if self.has_visits:
            visit_count = _MOST_VISITS + 1
            hours = _VISIT_HOURS
        else:
            visit_count = 1
            hours = _SAMPLED_HOURS + _FORECAST_HOURS[1]
        dose_times = np.arange(0, hours, regimen.interval)
        shape = (visit_count, len(dose_times))
        peaks = dose_times + rng.uniform(1.5, 4, shape)
        troughs = dose_times + regimen.interval - rng.uniform(0.1, 1.5, shape)
        return Timetable(
            regimen=regimen,
            dose_times=dose_times,
            visits=np.repeat(np.arange(visit_count), 2 * len(dose_times)),
            times=np.stack([peaks, troughs], axis=-1).ravel().round(2),
            is_trough=np.tile([False, True], peaks.size),
        )

    def drift(self, count: int, rng: Generator) -> Iterator[Floats]:
        """How far so many patients' log clearances are from their typical ones, in each `DRIFT_STEP` in turn."""
        correlation = math.exp(-DRIFT_STEP / self.drift_memory)
        innovation_sd = self.drift_sd * math.sqrt(1 - correlation**2)
        deviation = self.drift_sd * rng.standard_normal(count)
        while True:
            yield deviation
            deviation = correlation * deviation + innovation_sd * rng.standard_normal(count)

    def levels(
        self, timetable: Timetable, typical: Parameters, rng: Generator, halving: Halving | None = None
    ) -> Floats:
        """Draw each patient's path. The levels have a row for each possible sample, and a column for each patient."""
        levels: list[Floats] = []
        for visit in np.unique(timetable.visits):
            halved_from = math.inf
            if halving is not None and visit == halving.visit:
                halved_from = halving.time
            levels.extend(self._visit_levels(timetable, visit, typical, halved_from, rng))
        return np.array(levels)

    def measure(self, true: Floats, rng: Generator) -> Floats:
        """What the laboratory reports for these true levels."""
        honest = rng.normal(true, self._residual_sd(true))
        least, most = np.log(_BLUNDER_FACTORS).tolist()
        log_factors = rng.uniform(least, most, len(true)) * rng.choice([-1, 1], len(true))
        is_blunder = rng.random(len(true)) < self.blunder_share
        return np.where(is_blunder, honest * np.exp(log_factors), honest)

    def density(self, observed: float, true: Floats) -> Floats:
        """The probability density with which `measure` reports this value, for each true level."""
        sd = self._residual_sd(true)
        honest = np.exp(-0.5 * ((observed - true) / sd) ** 2) / (sd * math.sqrt(2 * math.pi))
        if not self.blunder_share:
            return honest

        # With a log-uniform factor, a blunder's density is in proportion to the chance that the honest value lay
        # within the factor's reach of the reported one.
        def chance_between(first: float, second: float) -> Floats:
            return np.abs(ndtr((first - true) / sd) - ndtr((second - true) / sd))

        least, most = _BLUNDER_FACTORS
        raised = chance_between(observed / most, observed / least)
        lowered = chance_between(observed * least, observed * most)
        blunder = (raised + lowered) / (2 * abs(observed) * math.log(most / least))
        return (1 - self.blunder_share) * honest + self.blunder_share * blunder

    def rows(self, timetable: Timetable, samples: Indices, values: Floats) -> pd.DataFrame:
        """One patient's rows, with no ID. Each visit has its doses up to its last sample."""
        rows = []
        for visit in np.unique(timetable.visits[samples]):
            is_in_visit = timetable.visits[samples] == visit
            times = timetable.times[samples][is_in_visit]
            visit_rows = []
            for time in timetable.dose_times[timetable.dose_times < times[-1]]:
                evid = 4 if visit > 0 and time == 0 else 1
                visit_rows.append(
                    {"evid": evid, "time": time, "dur": self.drug.duration, "dose": timetable.regimen.amount}
                )
            for time, value in zip(times, values[is_in_visit], strict=True):
                visit_rows.append({"evid": 0, "time": time, "out": value})
            rows.extend(sorted(visit_rows, key=lambda row: row["time"]))
        return pd.DataFrame(rows)

    def _residual_sd(self, true: Floats) -> Floats:
        return self.drug.additive_sd + self.proportional_sd * true

    def _visit_levels(
        self, timetable: Timetable, visit: int, typical: Parameters, halved_from: float, rng: Generator
    ) -> Iterator[Floats]:
        """The true levels at each of one visit's possible samples."""
        drug = self.drug
        count = len(typical["v"])
        clearance = typical[drug.elimination] * np.exp(self.visit_clearance_sd * rng.normal(size=count))
        dose = timetable.regimen.amount * np.exp(self.visit_bioavailability_sd * rng.normal(size=count))
        drift = self.drift(count, rng)

        sample_times = set(timetable.times[timetable.visits == visit])
        dose_times = set(timetable.dose_times)
        last_time = max(sample_times)
        drift_times = set(np.arange(0, last_time, DRIFT_STEP)) if self.drift_sd else set()
        events = sample_times | dose_times | set(timetable.dose_times + drug.duration) | drift_times | {halved_from}

        parameters = dict(typical)
        current_clearance = clearance
        no_infusion = np.zeros(count)
        amounts = [np.zeros(count) for _ in range(drug.compartments)]
        for start, end in itertools.pairwise(sorted(time for time in events if time <= last_time)):
            if start in drift_times:
                current_clearance = clearance * np.exp(next(drift))
            parameters[drug.elimination] = current_clearance / 2 if start >= halved_from else current_clearance
            if start in dose_times and not drug.duration:
                amounts[0] = amounts[0] + dose
            is_infusing = start % timetable.regimen.interval < drug.duration
            rate = dose / drug.duration if is_infusing else no_infusion
            amounts = drug.advance(amounts, parameters, rate, end - start)
            if end in sample_times:
                yield amounts[drug.central] / parameters["v"]

    def _choose(self, timetable: Timetable, is_allowed: NDArray[np.bool_], count: int, rng: Generator) -> Indices:
        """So many of the allowed samples, in order."""
        weights = is_allowed * np.where(timetable.is_trough, self.trough_share, 1 - self.trough_share)
        return np.sort(rng.choice(len(weights), count, replace=False, p=weights / weights.sum()))

    def _choose_samples(self, timetable: Timetable, rng: Generator) -> Indices:
        """The four to six samples that are measured. Every visit has at least one."""
        count = int(rng.integers(4, 7))
        if not self.has_visits:
            return self._choose(timetable, timetable.times < _SAMPLED_HOURS, count, rng)
        visit_count = rng.integers(_MOST_VISITS - 1, _MOST_VISITS + 1)
        extras = rng.multinomial(count - visit_count, np.full(visit_count, 1 / visit_count))
        by_visit = [
            self._choose(timetable, timetable.visits == visit, 1 + extra, rng) for visit, extra in enumerate(extras)
        ]
        return np.concatenate(by_visit)

    def _choose_later(self, timetable: Timetable, last: int, rng: Generator) -> int:
        """The sample that is to be forecast."""
        if self.has_visits:
            is_allowed = timetable.visits == timetable.visits[last] + 1
        else:
            soonest, latest = timetable.times[last] + np.array(_FORECAST_HOURS)
            is_allowed = (soonest <= timetable.times) & (timetable.times <= latest)
        return int(self._choose(timetable, is_allowed, 1, rng)[0])

    def _prior_levels(self, timetable: Timetable, typical: Parameters, rng: Generator) -> Indices:
        """The `levels` of these draws, each as its place in the grid of levels."""
        batches = []
        for first in range(0, len(typical["v"]), _BATCH):
            batch = {name: values[first : first + _BATCH] for name, values in typical.items()}
            levels = self.levels(timetable, batch, rng).clip(_LEVEL_GRID[0], _LEVEL_GRID[-1])
            batches.append(np.rint(np.log(levels / _LEVEL_GRID[0]) / _LOG_LEVEL_STEP).astype(np.int16))
        return np.hstack(batches)

    def _weights(self, observed: Floats, prior_samples: Indices) -> Floats:
        """Each draw's posterior probability."""
        weights = np.ones(prior_samples.shape[1])
        for value, places in zip(observed, prior_samples, strict=True):
            weights *= self.density(value, _LEVEL_GRID).take(places)
        return weights / weights.sum()

    def _new_visit_percentiles(self, sample: Timetable, typical: Parameters, weights: Floats, rng: Generator) -> Floats:
        """The posterior percentiles of the level at a new visit.

        That visit shares only the typical parameters with the earlier ones. So it is simulated anew for each resampled
        draw, and its own variation is well represented even where a few draws have all the weight.
        """
        chosen = rng.choice(len(weights), _BATCH, p=weights)
        resampled = {name: values[chosen] for name, values in typical.items()}
        return np.quantile(self.levels(sample, resampled, rng), _QUANTILES)
