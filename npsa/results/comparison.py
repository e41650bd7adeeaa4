"""Runs side by side, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from npsa.results.run import Run
from npsa.results.statistics import weighted_correlation
from pkmodels.notes import Kind, Note, kind_of


@dataclass(frozen=True)
class ComparedRuns:
    """Runs on the same data by name, and the held-out log-likelihood of those that were cross-validated.

    `population` says which was cross-validated: "smooth" or "support".
    """

    runs: Mapping[str, Run]
    cross_validated: Mapping[str, float]
    population: str

    @property
    def table(self) -> pd.DataFrame:
        rows = [{"run": name, **_row(run)} for name, run in self.runs.items()]
        if self.cross_validated:
            rows = [row | {"cv_log_likelihood": self.cross_validated.get(row["run"], math.nan)} for row in rows]
        return pd.DataFrame(rows).sort_values("aic", kind="stable", ignore_index=True)

    @property
    def warnings(self) -> list[str]:
        """Each run's warnings, once, after the names of the runs that have it."""
        warnings: list[str] = []
        if len({len(run.fixed) for run in self.runs.values()}) > 1:
            text = "AIC and BIC do not count fixed effects, so they favour the runs with more."
            warnings.append(Note(text, Kind.COMPARISON))
        names: dict[str, list[str]] = {}
        for name, run in self.runs.items():
            for warning in run.warnings:
                names.setdefault(warning, []).append(name)
        return warnings + [Note(f"({', '.join(who)}) {text}", kind_of(text)) for text, who in names.items()]


def _row(run: Run) -> dict[str, Any]:
    first = ("method", "converged", "stop_reason", "log_likelihood", "d_bound", "aic", "bic")
    row = {name: getattr(run, name) for name in first}
    row |= {"support_points": len(run.theta), "seconds": run.seconds, "model_evaluations": run.model_evaluations}
    for measures in run.agreement.to_dict("records"):
        prefix = "pop_" if measures["kind"] == "population" else ""
        suffix = "" if measures["outeq"] == run.agreement["outeq"].min() else f"_{measures['outeq']}"
        row |= {f"{prefix}{name}{suffix}": measures[name] for name in ("bias", "imprecision", "r2")}
    return row


def by_correlation(thetas: Mapping[str, pd.DataFrame], pairs: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    """Pairs of parameters, with the most correlated first. Each is judged in the first table that has both."""

    def strength(pair: tuple[str, str]) -> float:
        theta = next(theta for theta in thetas.values() if set(pair) <= set(theta))
        correlation = weighted_correlation(theta[list(pair)].to_numpy(), theta["prob"].to_numpy())[0, 1]
        return float(np.nan_to_num(abs(correlation)))

    return sorted(pairs, key=lambda pair: -strength(pair))
