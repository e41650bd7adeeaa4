"""Simulated studies whose true population is known, and the best that Bayes' rule can do under it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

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
_DESIGNS = 40  # which the new patients share, so that Bayes' rule needs few solves


@dataclass(frozen=True)
class NewPatients:
    """The last row of each has an OUT of -99. The arrays are by patient, and are of that row's level."""

    data: pd.DataFrame
    true: Floats
    best: Floats  # the posterior median under the true population
    log_likelihoods: Floats  # of the measured samples, under the true population


@dataclass(frozen=True)
class Study:
    """The noise is the model's linear assay polynomial of the true level, so the true gamma is 1.

    `design` gives a fitted subject's rows. `doses` are a new patient's, with the span in which it is sampled.
    """

    text: str
    population: Callable[[int, Generator], pd.DataFrame]
    subjects: int
    design: Callable[[Generator], pd.DataFrame]
    doses: Callable[[Generator], tuple[pd.DataFrame, float]]

    @cached_property
    def model(self) -> Model:
        return parse_model(self.text.encode(), "model.txt")

    def draw(self, count: int, rng: Generator) -> pd.DataFrame:
        """The population, cut at the model's ranges."""
        points = self.population(2 * count + 20, rng)
        inside = np.all([points[p.name].between(p.lower, p.upper) for p in self.model.parameters], axis=0)
        return points[inside][:count].reset_index(drop=True)

    def _sd(self, true: Floats) -> Floats:
        constant, proportional, *_ = self.model.error.assays[0].coefficients
        return constant + proportional * true

    def _levels(self, rows: pd.DataFrame, points: pd.DataFrame) -> Floats:
        """A row per point."""
        solver = Accuracy(npsa.read_data(rows.assign(id=1)), self.model, "auto").for_search()
        return solver.solve(np.zeros(len(points), int), points[self.model.names].to_numpy()).predictions

    def data(self, rng: Generator, points: pd.DataFrame | None = None) -> pd.DataFrame:
        """With each subject at one of these `points`, or else at a draw."""
        points = self.draw(self.subjects, rng) if points is None else points
        tables = [self.design(rng).assign(id=k) for k in range(self.subjects)]
        found = npsa.predict(data := pd.concat(tables, ignore_index=True), self.model, points)
        true = found["pred"][found["id"].astype(int) == found["point"]].to_numpy()
        data.loc[data["out"].notna(), "out"] = rng.normal(true, self._sd(true))
        return data

    def new_patients(self, count: int, rng: Generator, draws: int = 50_000) -> NewPatients:
        """Each has two to five samples, and then a later level. Bayes' rule is a plain average over `draws`."""
        tables, found, prior = list[pd.DataFrame](), [], self.draw(draws, rng)
        for number, size in enumerate(np.bincount(np.arange(count) % _DESIGNS)):
            doses, span = self.doses(rng)
            times = np.sort(rng.uniform(0.02, 0.75, 2 + number % 4)) * span
            rows = _with_samples(doses, np.append(times, rng.uniform(0.8, 1) * span))
            possible = self._levels(rows, prior)
            possible = possible[np.argsort(possible[:, -1])]
            sd = self._sd(possible[:, :-1])
            constant = np.log(sd * np.sqrt(2 * np.pi)).sum(axis=1) + np.log(len(prior))
            for true in self._levels(rows, self.draw(size, rng)):
                observed = rng.normal(true[:-1], self._sd(true[:-1]))
                logs = -0.5 * (((observed - possible[:, :-1]) / sd) ** 2).sum(axis=1) - constant
                reached = np.cumsum(np.exp(logs - logs.max()))
                found.append((true[-1], possible[np.searchsorted(reached, reached[-1] / 2), -1], logsumexp(logs)))
                tables.append(own := rows.assign(id=f"new{len(tables)}"))
                own.loc[own["out"].notna(), "out"] = [*observed, -99]
        return NewPatients(pd.concat(tables, ignore_index=True), *np.transpose(found))


def _with_samples(doses: pd.DataFrame, times: Floats) -> pd.DataFrame:
    samples = pd.DataFrame({"time": np.round(times, 3), "out": -99.0})
    return pd.concat([doses, samples]).sort_values("time", kind="stable", ignore_index=True)


def _log_normal(count: int, rng: Generator, **median_and_sd: tuple[float, float]) -> pd.DataFrame:
    return pd.DataFrame({name: m * np.exp(sd * rng.normal(size=count)) for name, (m, sd) in median_and_sd.items()})


def _infusions(rng: Generator) -> tuple[pd.DataFrame, float]:
    return pd.DataFrame({"time": np.arange(8) * 12.0, "dose": rng.choice([750, 1000, 1250]), "dur": 1}), 96


def _monitored(rng: Generator) -> pd.DataFrame:
    """One to four samples, of which most are troughs."""
    doses = rng.choice(np.arange(1, 8), rng.integers(1, 5), replace=False)
    after = np.where(
        rng.random(len(doses)) < 0.65, rng.uniform(10.5, 11.9, len(doses)), rng.uniform(1.5, 4, len(doses))
    )
    return _with_samples(_infusions(rng)[0], 12 * doses + after)


def _tablets(rng: Generator) -> tuple[pd.DataFrame, float]:
    return pd.DataFrame({"time": np.arange(4) * 12.0, "dose": rng.choice([200, 300, 400])}), 48


def _profile(rng: Generator) -> pd.DataFrame:
    return _with_samples(_tablets(rng)[0], rng.uniform([0.3, 2, 8, 38], [1.5, 6, 11.9, 47.9]))


def _sparse(count: int, rng: Generator) -> pd.DataFrame:
    return _log_normal(count, rng, cl=(4, 0.4), v1=(35, 0.3), q=(7, 0.3), v2=(45, 0.3))


def _in_groups(slow_share: float, ratio: float) -> Callable[[int, Generator], pd.DataFrame]:
    def population(count: int, rng: Generator) -> pd.DataFrame:
        points = _log_normal(count, rng, ka=(1.2, 0.4), cl=(8, 0.2), v=(50, 0.25))
        return points.assign(cl=points["cl"] / np.where(rng.random(count) < slow_share, ratio, 1))

    return population


def _skewed(count: int, rng: Generator) -> pd.DataFrame:
    """On the log scale, clearance has a long tail to the left and volume one to the right. They go together."""
    shares = stats.norm.cdf(rng.multivariate_normal([0, 0, 0], [[1, 0, -0.3], [0, 1, 0.7], [-0.3, 0.7, 1]], count)).T
    ka, cl, v = (
        0.4 + 2.1 * shares[0],
        stats.gamma.ppf(shares[1], 3, scale=2),
        30 + stats.gamma.ppf(shares[2], 1.5, scale=18),
    )
    return pd.DataFrame({"ka": ka, "cl": cl, "v": v})


def _child(rng: Generator) -> tuple[pd.DataFrame, float]:
    weight = round(rng.uniform(10, 45), 1)
    return pd.DataFrame(
        {"time": [0.0, 24], "dur": [2, 0], "dose": round(weight * rng.uniform(7, 11)), "wt": weight}
    ), 48


def _rich(rng: Generator) -> pd.DataFrame:
    return _with_samples(_child(rng)[0], np.arange(2, 49, 2) + rng.uniform(-0.4, 0.4, 24))


_TWO_COMPARTMENTS = (
    "#Pri\nCL, 0.3, 25\nV1, 8, 150\nQ, 1, 25\nV2, 10, 150\n#Sec\nKe = CL/V1\nKcp = Q/V1\nKpc = Q/V2\n"
    "#Out\nY(1) = X(1)/V1\n#Err\nG=2\n0.5, 0.08, 0, 0\n"
)
_ORAL = "#Pri\nKa, 0.1, 8\nCL, 0.2, 40\nV, 10, 300\n#Sec\nKe = CL/V\n#Out\nY(1) = X(2)/V\n#Err\nG=2\n0.05, 0.1, 0, 0\n"
_VORICONAZOLE = EXAMPLES["voriconazole"]
STUDIES = {
    "log-normal, sparse": Study(_TWO_COMPARTMENTS, _sparse, 150, _monitored, _infusions),
    "two groups": Study(_ORAL, _in_groups(0.35, 4), 150, _profile, _tablets),
    "skewed, correlated": Study(_ORAL, _skewed, 150, _profile, _tablets),
    "voriconazole": Study(_VORICONAZOLE.model.read_text(), _VORICONAZOLE.draw_points, 50, _rich, _child),
    "a rare slow group": Study(_ORAL, _in_groups(0.06, 5), 80, _profile, _tablets),
    "two groups, few subjects": Study(_ORAL, _in_groups(0.35, 4), 20, _profile, _tablets),
}
