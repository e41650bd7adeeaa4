"""Simulated studies whose true population is known, and the best that Bayes' rule can do under it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

import npsa
from datasets.simulate import EXAMPLES
from io_pmetrics.models.reader import parse_model
from npsa.likelihood.accuracy import Accuracy
from pkmodels.arrays import Floats
from pkmodels.model import Model

Generator = np.random.Generator
_DESIGNS = 40  # The new patients share so many sets of doses and times, so that Bayes' rule needs few solves.


class PatientDoses(NamedTuple):
    """A patient's dose rows, and the hours from the first dose within which it is sampled."""

    rows: pd.DataFrame
    hours: float


@dataclass(frozen=True)
class NewPatients:
    """Patients who were not fitted, each with some measured levels and then a later one that is to be forecast.

    In `data`, that last row has an OUT of -99. The arrays have a value for each patient: the `true` last level, its
    `best` forecast, which is the posterior median under the true population, and the `log_likelihoods` of the measured
    levels under that population.
    """

    data: pd.DataFrame
    true: Floats
    best: Floats
    log_likelihoods: Floats


@dataclass(frozen=True)
class Study:
    """A recipe for simulating a study and its later patients.

    The SD of the residual error is the model's linear assay polynomial of the true level, so the true gamma is 1.

    Attributes
    ----------
    text
        The model file.
    population
        Draws the parameters of so many subjects from the true population.
    subjects
        How many subjects the study has.
    design
        Draws the doses and the sampling times of one fitted subject.
    doses
        Draws the doses of a new patient.
    """

    text: str
    population: Callable[[int, Generator], pd.DataFrame]
    subjects: int
    design: Callable[[Generator], pd.DataFrame]
    doses: Callable[[Generator], PatientDoses]

    @cached_property
    def model(self) -> Model:
        return parse_model(self.text.encode(), "model.txt")

    def draw(self, count: int, rng: Generator) -> pd.DataFrame:
        """The parameters of so many subjects, from the true population cut at the model's ranges."""
        # Spare subjects are drawn, to take the places of those outside the ranges.
        points = self.population(2 * count + 20, rng)
        by_parameter = [points[each.name].between(each.lower, each.upper) for each in self.model.parameters]
        is_inside = np.all(by_parameter, axis=0)
        return points[is_inside][:count].reset_index(drop=True)

    def data(self, rng: Generator, points: pd.DataFrame | None = None) -> pd.DataFrame:
        """The study's data table. Each subject has its own row of `points` as its parameters, or else a draw."""
        if points is None:
            points = self.draw(self.subjects, rng)
        tables = [self.design(rng).assign(id=number) for number in range(self.subjects)]
        data = pd.concat(tables, ignore_index=True)
        predictions = npsa.predict(data, self.model, points)
        is_own_point = predictions["id"].astype(int) == predictions["point"]
        true = predictions["pred"][is_own_point].to_numpy()
        data.loc[data["out"].notna(), "out"] = rng.normal(true, self._residual_sd(true))
        return data

    def new_patients(self, count: int, rng: Generator, draws: int = 50_000) -> NewPatients:
        """Simulate patients who each have two to five samples, and then a later level.

        Bayes' rule is a plain weighted average over so many `draws` from the true population.
        """
        prior = self.draw(draws, rng)
        tables: list[pd.DataFrame] = []
        true_levels = []
        best_forecasts = []
        log_likelihoods = []
        patients_by_design = np.bincount(np.arange(count) % _DESIGNS)
        for number, patient_count in enumerate(patients_by_design):
            rows = self._new_design(rng, samples=2 + number % 4)
            prior_levels = self._levels(rows, prior)
            # With the draws in the order of their last level, a weighted median is where half the weight is reached.
            prior_levels = prior_levels[np.argsort(prior_levels[:, -1])]
            predictions = prior_levels[:, :-1]
            sd = self._residual_sd(predictions)
            log_divisors = np.log(sd * np.sqrt(2 * np.pi)).sum(axis=1) + np.log(len(prior))

            for true in self._levels(rows, self.draw(patient_count, rng)):
                observed = rng.normal(true[:-1], self._residual_sd(true[:-1]))
                log_weights = -0.5 * (((observed - predictions) / sd) ** 2).sum(axis=1) - log_divisors
                cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
                median_draw = np.searchsorted(cumulative, cumulative[-1] / 2)
                true_levels.append(true[-1])
                best_forecasts.append(prior_levels[median_draw, -1])
                log_likelihoods.append(logsumexp(log_weights))

                table = rows.assign(id=f"new{len(tables)}")
                table.loc[table["out"].notna(), "out"] = [*observed, -99]
                tables.append(table)
        return NewPatients(
            data=pd.concat(tables, ignore_index=True),
            true=np.array(true_levels),
            best=np.array(best_forecasts),
            log_likelihoods=np.array(log_likelihoods),
        )

    def _new_design(self, rng: Generator, samples: int) -> pd.DataFrame:
        """A new patient's doses, with so many sampling times in the first 75% of its hours and one in the last 20%."""
        doses = self.doses(rng)
        times = np.sort(rng.uniform(0.02, 0.75, samples)) * doses.hours
        later_time = rng.uniform(0.8, 1) * doses.hours
        return with_samples(doses.rows, np.append(times, later_time))

    def _residual_sd(self, true: Floats) -> Floats:
        constant, proportional, *_ = self.model.error.assays[0].coefficients
        return constant + proportional * true

    def _levels(self, rows: pd.DataFrame, points: pd.DataFrame) -> Floats:
        """The true levels for one subject's rows, with a row for each point and a column for each sample."""
        solver = Accuracy(npsa.read_data(rows.assign(id=1)), self.model, "auto").for_search()
        subject_numbers = np.zeros(len(points), int)
        return solver.solve(subject_numbers, points[self.model.names].to_numpy()).predictions


def with_samples(doses: pd.DataFrame, times: Floats) -> pd.DataFrame:
    """The dose rows, with an unmeasured sample at each time, in the order of time."""
    samples = pd.DataFrame({"time": np.round(times, 3), "out": -99.0})
    return pd.concat([doses, samples]).sort_values("time", kind="stable", ignore_index=True)


def _infusions(rng: Generator) -> PatientDoses:
    """Eight infusions of one hour, 12 hours apart."""
    rows = pd.DataFrame({"time": np.arange(8) * 12.0, "dose": rng.choice([750, 1000, 1250]), "dur": 1})
    return PatientDoses(rows, hours=96)


def _monitored_infusions(rng: Generator) -> pd.DataFrame:
    """The infusions with one to four samples, each after another dose. Most are troughs, and the rest are peaks."""
    count = rng.integers(1, 5)
    sampled_doses = rng.choice(np.arange(1, 8), count, replace=False)
    is_trough = rng.random(count) < 0.65
    trough_hours = rng.uniform(10.5, 11.9, count)
    peak_hours = rng.uniform(1.5, 4, count)
    hours_after_dose = np.where(is_trough, trough_hours, peak_hours)
    return with_samples(_infusions(rng).rows, 12 * sampled_doses + hours_after_dose)


def _tablets(rng: Generator) -> PatientDoses:
    """Four oral doses, 12 hours apart."""
    rows = pd.DataFrame({"time": np.arange(4) * 12.0, "dose": rng.choice([200, 300, 400])})
    return PatientDoses(rows, hours=48)


def _sampled_tablets(rng: Generator) -> pd.DataFrame:
    """The tablets, with three samples after the first and one after the last."""
    doses = _tablets(rng)
    times = rng.uniform(low=[0.3, 2, 8, 38], high=[1.5, 6, 11.9, 47.9])
    return with_samples(doses.rows, times)


def _child_doses(rng: Generator) -> PatientDoses:
    """A child's infusion and, a day later, its oral dose, both by weight."""
    weight = round(rng.uniform(10, 45), 1)
    amount = round(weight * rng.uniform(7, 11))
    rows = pd.DataFrame({"time": [0.0, 24], "dur": [2, 0], "dose": amount, "wt": weight})
    return PatientDoses(rows, hours=48)


def _richly_sampled_child(rng: Generator) -> pd.DataFrame:
    """A child's doses, with a sample about every two hours."""
    doses = _child_doses(rng)
    times = np.arange(2, 49, 2) + rng.uniform(-0.4, 0.4, 24)
    return with_samples(doses.rows, times)


def log_normal(count: int, rng: Generator, **median_and_sd: tuple[float, float]) -> pd.DataFrame:
    """Independent log-normal parameters. Each keyword has a parameter's median, and the SD of its logarithm."""
    columns = {}
    for name, (median, sd) in median_and_sd.items():
        columns[name] = median * np.exp(sd * rng.normal(size=count))
    return pd.DataFrame(columns)


def _two_compartment_population(count: int, rng: Generator) -> pd.DataFrame:
    return log_normal(count, rng, cl=(4, 0.4), v1=(35, 0.3), q=(7, 0.3), v2=(45, 0.3))


def _two_groups(slow_share: float, ratio: float) -> Callable[[int, Generator], pd.DataFrame]:
    """An oral population in which this share of the subjects has its clearance divided by the ratio."""

    def population(count: int, rng: Generator) -> pd.DataFrame:
        points = log_normal(count, rng, ka=(1.2, 0.4), cl=(8, 0.2), v=(50, 0.25))
        is_slow = rng.random(count) < slow_share
        return points.assign(cl=points["cl"] / np.where(is_slow, ratio, 1))

    return population


def _skewed_population(count: int, rng: Generator) -> pd.DataFrame:
    """An oral population whose log clearance has a long tail to the left, and log volume one to the right.

    The parameters are correlated through a normal copula, and clearance and volume most strongly.
    """
    correlations = [[1, 0, -0.3], [0, 1, 0.7], [-0.3, 0.7, 1]]
    normals = rng.multivariate_normal([0, 0, 0], correlations, count)
    ka_shares, cl_shares, v_shares = stats.norm.cdf(normals).T
    return pd.DataFrame(
        {
            "ka": 0.4 + 2.1 * ka_shares,
            "cl": stats.gamma.ppf(cl_shares, 3, scale=2),
            "v": 30 + stats.gamma.ppf(v_shares, 1.5, scale=18),
        }
    )


_TWO_COMPARTMENTS = (
    "#Pri\nCL, 0.3, 25\nV1, 8, 150\nQ, 1, 25\nV2, 10, 150\n#Sec\nKe = CL/V1\nKcp = Q/V1\nKpc = Q/V2\n"
    "#Out\nY(1) = X(1)/V1\n#Err\nG=2\n0.5, 0.08, 0, 0\n"
)
_ORAL = "#Pri\nKa, 0.1, 8\nCL, 0.2, 40\nV, 10, 300\n#Sec\nKe = CL/V\n#Out\nY(1) = X(2)/V\n#Err\nG=2\n0.05, 0.1, 0, 0\n"
_VORICONAZOLE = EXAMPLES["voriconazole"]


def _oral_study(population: Callable[[int, Generator], pd.DataFrame], subjects: int) -> Study:
    return Study(_ORAL, population, subjects, design=_sampled_tablets, doses=_tablets)


STUDIES = {
    "log-normal, sparse": Study(
        _TWO_COMPARTMENTS, _two_compartment_population, subjects=150, design=_monitored_infusions, doses=_infusions
    ),
    "two groups": _oral_study(_two_groups(slow_share=0.35, ratio=4), subjects=150),
    "skewed, correlated": _oral_study(_skewed_population, subjects=150),
    "voriconazole": Study(
        _VORICONAZOLE.model.read_text(),
        _VORICONAZOLE.draw_points,
        subjects=50,
        design=_richly_sampled_child,
        doses=_child_doses,
    ),
    "a rare slow group": _oral_study(_two_groups(slow_share=0.06, ratio=5), subjects=80),
    "two groups, few subjects": _oral_study(_two_groups(slow_share=0.35, ratio=4), subjects=20),
}
