"""Runs side by side, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from npsa.results.run import Run, has_support_points
from npsa.results.statistics import weighted_correlation
from pkmodels.notes import Kind, Note, kind_of, reworded

_CLEAR = 2.0  # standard errors
_LEAST_CLEAR = 4.0  # Under this difference its standard error cannot be trusted (Sivula and others, 2020).


@dataclass(frozen=True)
class ModelFeatures:
    """`words` describe a model, by topic. `size` counts its parameters and covariates.

    `keeps_sd_from_observation` says whether the smooth population was told to keep an SD from the observation.
    """

    words: Mapping[str, str]
    size: int
    keeps_sd_from_observation: bool = False


@dataclass(frozen=True)
class ComparedRuns:
    """Runs on the same data by name. `features` is empty unless their models differ.

    `held_out` has the log-likelihood of each subject, by ID, for the runs that were cross-validated. `population` says
    which population was: "smooth" or "support".
    """

    runs: Mapping[str, Run]
    held_out: Mapping[str, pd.Series]
    population: str
    features: Mapping[str, ModelFeatures]

    @property
    def ranks_models(self) -> bool:
        return bool(self.features and self.held_out)

    @cached_property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(
            [{"run": name, **_row(run), **self._against_best(name)} for name, run in self.runs.items()]
        )
        has_points = np.array([has_support_points(run) for run in self.runs.values()])
        if has_points.any() and not has_points.all():
            # Support points always fit their own subjects better, so only held-out subjects can tell.
            table.loc[~has_points, ["log_likelihood", "aic", "bic"]] = math.nan
        table = table.sort_values("aic", kind="stable", ignore_index=True)
        if self.ranks_models:
            return table.sort_values("cv_log_likelihood", ascending=False, kind="stable", ignore_index=True)
        return table

    @property
    def chosen(self) -> str | None:
        """The best of the simplest models that come within one standard error of the best, or within 4.

        Two standard errors would let a small study choose a model that is far behind.
        """
        if not self.ranks_models:
            return None
        table = self.table.assign(size=[self.features[name].size for name in self.table["run"]])
        near = table[-table["cv_difference"] <= table["cv_se"].fillna(0).clip(_LEAST_CLEAR)]
        return table.loc[table["size"] == near["size"].min(), "run"].iloc[0]

    def _against_best(self, name: str) -> dict[str, Any]:
        """The subjects are paired, so what makes a subject hard for every model adds nothing to the error."""
        if name not in self.held_out:
            return {"cv_log_likelihood": math.nan} if self.held_out else {}
        best = max(self.held_out, key=lambda each: self.held_out[each].sum())
        differences = self.held_out[name] - self.held_out[best]
        with np.errstate(invalid="ignore"):  # a subject that a model cannot explain at all has minus infinity
            total = differences.sum()
            error = differences.std() * math.sqrt(len(differences))
        is_clear = -total > max(_LEAST_CLEAR, _CLEAR * np.nan_to_num(error))
        verdict = "best" if name == best else "worse" if is_clear else "no clear difference"
        columns = {"cv_difference": total, "cv_se": error, "cv_verdict": verdict}
        return {"cv_log_likelihood": self.held_out[name].sum(), **columns}

    @property
    def warnings(self) -> list[str]:
        """Each run's warnings, once, after the names of the runs that have it."""
        warnings: list[str] = []
        if self.features and not self.held_out:
            text = "The models differ, and AIC favours the larger. To rank them, cross-validate with `folds=5`."
            warnings.append(Note(text, Kind.COMPARISON))
        if len({len(run.fixed) for run in self.runs.values()}) > 1 and not self.ranks_models:
            text = "AIC and BIC do not count fixed effects, so they favour the runs with more."
            warnings.append(Note(text, Kind.COMPARISON))
        sd_sources = {run.settings.get("sd_from") for run in self.runs.values()}
        smooth_sds_differ = len({each.keeps_sd_from_observation for each in self.features.values()}) > 1
        if len(sd_sources - {None}) > 1 or (smooth_sds_differ and self.ranks_models and self.population != "support"):
            text = (
                "An SD from the observation gives no true density, so it cannot be fairly compared with one from the "
                "prediction."
            )
            warnings.append(Note(text, Kind.COMPARISON))
        names: dict[str, list[str]] = {}
        for name, run in self.runs.items():
            for warning in run.warnings:
                names.setdefault(warning, []).append(name)
        for warning, who in names.items():
            whose = "all runs" if len(who) == len(self.runs) > 2 else ", ".join(who)
            warnings.append(Note(reworded(warning, f"({whose}) {warning}"), kind_of(warning)))
        return warnings


def _row(run: Run) -> dict[str, Any]:
    first = ("method", "converged", "stop_reason", "log_likelihood", "d_bound", "aic", "bic")
    row = {name: getattr(run, name) for name in first}
    row |= {"support_points": len(run.theta) if has_support_points(run) else 0}
    row |= {"seconds": run.seconds, "model_evaluations": run.model_evaluations}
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
