"""A run's smooth population as plain data, and population.json, in which a run folder keeps it."""

import math
from dataclasses import asdict, dataclass, fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from npsa.inputs.smooth_request import AS_FITTED, SmoothRequest
from npsa.results.destination import POPULATION
from npsa.results.kept import Record, are_finite, keep, kept, record_of, table_of
from npsa.results.run import Run
from npsa.results.statistics import Z_95
from pkmodels.arrays import Floats
from pkmodels.error_model import ErrorModel, ErrorScale, OutputAssay
from pkmodels.variation import Term, Variation

_WIDTHS = 3  # Each normal has a share for its own SDs, one for twice them and one for four times them.
_ARRAYS = ("shares", "means", "covariances")
_TABLES = ("parameters", "correlations", "groups", "candidates", "subjects", "variation", "samples")

LIKELY_A_BLUNDER = 0.5
"""The chance above which a level is called a likely blunder."""

SMOOTH_FORMAT = 3
INTERVAL_COLUMNS = ["kind", "name", "standard_error", "low", "high"]
VARIATION_COLUMNS = ["parameter", "kind", "cv", "low", "high", "sd", "memory", "memory_low", "memory_high"]
# Format 1 had the run's own residual error, no variation within subjects, and no chances of blunders.
_LACKING_IN_FORMAT_1: Record = {
    "request": asdict(AS_FITTED),
    "sought": [],
    "day": None,
    "error": None,
    "variation": {"columns": VARIATION_COLUMNS, "data": []},
    "visit_column": None,
    "held_out_gain": None,
    "samples": {"columns": ["id", "time", "outeq", "block", "obs", "cens", "pred", "blunder_chance"], "data": []},
}


_LACKING_IN_FORMAT_2: Record = {"uncertainty": None}


class EstimateInterval(NamedTuple):
    """The standard error and the 95% interval of one estimate."""

    standard_error: float
    low: float
    high: float

    @classmethod
    def between(cls, low: float, high: float) -> "EstimateInterval":
        """The interval with the standard error that its width implies."""
        return cls((high - low) / (2 * Z_95), low, high)

    @classmethod
    def of(cls, draws: Floats) -> "EstimateInterval":
        """That of some plausible values. Their own SD would follow the few that lie far out on a plateau."""
        low, high = np.percentile(draws, [2.5, 97.5])
        return cls.between(low, high)


class AddedUncertainty(NamedTuple):
    """A mixture of normals of the changes of the mean and the fixed effects. The first axis runs over the normals."""

    weights: Floats
    means: Floats
    covariances: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """That of a smooth population's estimates. docs/reference/run-folder.md explains the fields."""

    intervals: pd.DataFrame
    changes: Floats
    added: AddedUncertainty
    positive_effects: list[str]

    def of(self, kind: str, name: str) -> EstimateInterval:
        """That of a "median", a "cv", a "correlation", a "fixed effect" or a number of the residual "error".

        It is NaN for a number that was not estimated.
        """
        table = self.intervals
        rows = table.loc[(table["kind"] == kind) & (table["name"] == name), list(EstimateInterval._fields)]
        if rows.empty:
            return EstimateInterval(math.nan, math.nan, math.nan)
        return EstimateInterval(*rows.iloc[0].tolist())


@dataclass(frozen=True, kw_only=True, eq=False)
class Smooth:
    """The first three fields are those of `Normals`. docs/reference/run-folder.md explains the others."""

    shares: Floats
    means: Floats
    covariances: Floats
    gamma: list[float | None]
    lambda_: list[float | None]
    fixed: dict[str, float]
    request: SmoothRequest
    sought: list[str]
    day: float | None
    error: ErrorModel | None
    variation: pd.DataFrame
    visit_column: str | None
    held_out_gain: float | None
    samples: pd.DataFrame
    log_likelihood: float
    monte_carlo_error: float
    parameters: pd.DataFrame
    correlations: pd.DataFrame
    uncertainty: Uncertainty | None
    groups: pd.DataFrame
    candidates: pd.DataFrame
    subjects: pd.DataFrame
    warnings: list[str]

    @property
    def is_of_format_1(self) -> bool:
        """Whether it was estimated by a release that kept the model's residual error, and looked for no variation."""
        return self.error is None

    @property
    def within_subjects(self) -> Variation:
        """The variation within subjects that the table `variation` describes."""
        terms = []
        for row in self.variation.to_dict("records"):
            memory = row["memory"] if row["kind"] == "drift" else None
            terms.append(Term(row["parameter"], row["kind"], row["sd"], memory))
        return Variation(tuple(terms), self.visit_column)


def kept_smooth(run: Run) -> Smooth | None:
    """The run's smooth population, if it has been estimated already."""

    def read(record: Record) -> Smooth:
        record = _LACKING_IN_FORMAT_1 | _LACKING_IN_FORMAT_2 | record
        if record["uncertainty"] is not None:
            record["uncertainty"] = _uncertainty(record["uncertainty"])
        record["request"] = _request(record["request"])
        if record["error"] is not None:
            record["error"] = _error_model(record["error"])
        record |= {name: np.array(record[name], float) for name in _ARRAYS}
        record |= {name: table_of(**record[name]) for name in _TABLES}
        return Smooth(**{item.name: record[item.name.strip("_")] for item in fields(Smooth)})

    def is_whole(smooth: Smooth) -> bool:
        return _has_whole_normals(smooth, run) and _has_whole_estimates(smooth, run) and _has_whole_tables(smooth, run)

    return kept(run, POPULATION, read, is_whole, SMOOTH_FORMAT)


def keep_smooth(run: Run, smooth: Smooth) -> None:
    keep(run, POPULATION, smooth_record(smooth), SMOOTH_FORMAT)


def smooth_record(smooth: Smooth) -> Record:
    return {
        **{item.name.strip("_"): getattr(smooth, item.name) for item in fields(smooth)},
        **{name: getattr(smooth, name).tolist() for name in _ARRAYS},
        **{name: record_of(getattr(smooth, name)) for name in _TABLES},
        "request": asdict(smooth.request),
        "error": None if smooth.error is None else asdict(smooth.error),
        "uncertainty": None if smooth.uncertainty is None else _uncertainty_record(smooth.uncertainty),
    }


def _uncertainty_record(uncertainty: Uncertainty) -> Record:
    return {
        "intervals": record_of(uncertainty.intervals),
        "changes": uncertainty.changes.tolist(),
        "added": {name: array.tolist() for name, array in uncertainty.added._asdict().items()},
        "positive_effects": uncertainty.positive_effects,
    }


def _uncertainty(record: Record) -> Uncertainty:
    added = record.get("added")
    if added is None:  # The record has one normal, by its covariance alone.
        covariance = record["added_covariance"]
        added = {"weights": [1], "means": [[0] * len(covariance)], "covariances": [covariance]}
    return Uncertainty(
        intervals=table_of(**record["intervals"]),
        changes=np.array(record["changes"], float),
        added=AddedUncertainty(**{name: np.array(values, float) for name, values in added.items()}),
        positive_effects=record["positive_effects"],
    )


def _request(record: Record) -> SmoothRequest:
    """The request whose fields these are, as JSON gives them back."""
    stated = record["variation"]
    terms = tuple(Term(**term) for term in stated["terms"])
    return SmoothRequest(Variation(terms, stated["visit_column"], stated["left_to_choose"]), record["residual_error"])


def _error_model(record: Record) -> ErrorModel:
    """The error model whose fields these are, as JSON gives them back."""
    of_their_own_types: Record = {
        "scales": tuple(ErrorScale(**scale) for scale in record["scales"]),
        "assays": tuple(OutputAssay(tuple(assay["coefficients"]), assay["overrides"]) for assay in record["assays"]),
        "families": tuple(record["families"]),
        "lambdas": tuple(None if scale is None else ErrorScale(**scale) for scale in record["lambdas"]),
    }
    return ErrorModel(**(record | of_their_own_types))


def _has_whole_normals(smooth: Smooth, run: Run) -> bool:
    normals = len(smooth.shares)
    parameters = run.theta.shape[1] - 1
    shapes = (smooth.shares.shape, smooth.means.shape, smooth.covariances.shape)
    if shapes != ((normals, _WIDTHS), (normals, parameters), (normals, parameters, parameters)):
        return False
    if not all(np.isfinite(getattr(smooth, name)).all() for name in _ARRAYS):
        return False
    if (smooth.shares < 0).any() or not np.isclose(smooth.shares.sum(), 1, rtol=1e-8):
        return False
    is_symmetric = np.allclose(smooth.covariances, smooth.covariances.transpose(0, 2, 1))
    return is_symmetric and bool((np.linalg.eigvalsh(smooth.covariances) > 0).all())


def _has_whole_estimates(smooth: Smooth, run: Run) -> bool:
    """It must have a gamma, a lambda or a fixed effect exactly where the run has one."""
    for own, of_run in ((smooth.gamma, run.gamma), (smooth.lambda_, run.lambda_)):
        if [value is None for value in own] != [value is None for value in of_run]:
            return False
    gammas = [value for value in smooth.gamma if value is not None]
    lambdas = [value for value in smooth.lambda_ if value is not None]
    numbers = [*gammas, *lambdas, *smooth.fixed.values(), smooth.log_likelihood, smooth.monte_carlo_error]
    if smooth.fixed.keys() != run.fixed.keys() or not all(math.isfinite(number) for number in numbers):
        return False
    return all(gamma > 0 for gamma in gammas) and all(lambda_ >= 0 for lambda_ in lambdas)


def _has_whole_tables(smooth: Smooth, run: Run) -> bool:
    names = list(run.theta.drop(columns="prob"))
    subjects = smooth.subjects
    return (
        smooth.parameters["parameter"].tolist() == names
        and are_finite(smooth.parameters, ["mean", "sd", "cv", "median", "p05", "p95", "shrinkage"])
        and list(smooth.correlations) == ["parameter", *names]
        and smooth.correlations.iloc[:, 0].tolist() == names
        and are_finite(smooth.correlations.iloc[:, 1:], names)
        and list(smooth.groups) == ["group", "share", *names]
        and are_finite(smooth.groups, list(smooth.groups))
        and are_finite(smooth.candidates, ["components", "left_out_gain", "weight"])
        and math.isclose(smooth.candidates["weight"].sum(), 1, rel_tol=1e-6)
        and subjects["id"].tolist() == run.posterior["id"].unique().tolist()
        and are_finite(subjects, ["log_likelihood", "monte_carlo_error", "effective_size"])
        and math.isclose(subjects["log_likelihood"].sum(), smooth.log_likelihood, abs_tol=1e-6)
    )
