"""Runs side by side, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from npsa.results.run import Run, has_support_points, is_implausible
from npsa.results.statistics import weighted_correlation
from pkmodels.notes import Kind, Note, kind_of, reworded

WITH_COVARIATES = " with covariates"
"""What a search for a structure adds to the name of a library model, once it has covariates."""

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


class Decision(NamedTuple):
    """One step of a search for a structure. On some `topic` it set the runs that were `tried` against the `start`."""

    topic: str
    start: str
    tried: tuple[str, ...]
    taken: str


@dataclass(frozen=True)
class SearchRecord:
    """How a search for a structure went. `failed_in_full` names the runs whose full fit failed the check of sense."""

    decisions: tuple[Decision, ...]
    failed_in_full: frozenset[str]
    warnings: tuple[str, ...]
    have_covariates_failed: bool = False


class Difference(NamedTuple):
    """One run's held-out log-likelihood minus another's, with its standard error."""

    total: float
    error: float

    @property
    def is_clear(self) -> bool:
        return abs(self.total) > max(_LEAST_CLEAR, _CLEAR * np.nan_to_num(self.error))

    @property
    def is_clear_loss(self) -> bool:
        return self.total < 0 and self.is_clear


@dataclass(frozen=True)
class ComparedRuns:
    """Runs on the same data by name. `features` is empty unless their models differ.

    `held_out` has the log-likelihood of each subject, by ID, for the runs that were cross-validated. `population` says
    which population was: "smooth" or "support". Only the candidates of `npsa.structures` have a `search`.
    """

    runs: Mapping[str, Run]
    held_out: Mapping[str, pd.Series]
    population: str
    features: Mapping[str, ModelFeatures]
    search: SearchRecord | None = None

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

    def makes_sense(self, name: str) -> bool:
        """Whether a run passes the check of sense."""
        has_failed_in_full = self.search is not None and name in self.search.failed_in_full
        return not (has_failed_in_full or is_implausible(self.runs[name]))

    @cached_property
    def contenders(self) -> list[str]:
        """The scored runs that pass the check of sense, or all that were scored if none does. The best comes first."""
        ranked = sorted(self.held_out, key=lambda name: -self.held_out[name].sum())
        return [name for name in ranked if self.makes_sense(name)] or ranked

    @property
    def leader(self) -> str:
        """The simplest of the contenders that no other clearly beats.

        To ask only whether the best beats it would not do, since the best may be too erratic to beat any clearly. Of
        several that are as simple it is the best, or in a search the first, since that tries the most usual first.
        """
        preferred = self.contenders if self.search is None else self.runs
        unbeaten = [name for name in preferred if name in self.contenders and self.beaten_by(name) is None]
        return min(unbeaten, key=lambda name: self.features[name].size)

    @property
    def chosen(self) -> str | None:
        """The leader among different models, provided that it passes the check of sense."""
        if self.ranks_models and self.makes_sense(self.leader):
            return self.leader
        return None

    def beaten_by(self, name: str) -> str | None:
        """The best of the contenders that are clearly better than this run, if any is."""
        return next((other for other in self.contenders if self.difference(name, other).is_clear_loss), None)

    def difference(self, name: str, reference: str) -> Difference:
        """The subjects are paired, so what makes a subject hard for every model adds nothing to the error."""
        differences = self.held_out[name] - self.held_out[reference]
        with np.errstate(invalid="ignore"):  # a subject that a model cannot explain at all has minus infinity
            return Difference(differences.sum(), differences.std() * math.sqrt(len(differences)))

    def _against_best(self, name: str) -> dict[str, Any]:
        if name not in self.held_out:
            return {"cv_log_likelihood": math.nan} if self.held_out else {}
        best = self.contenders[0]
        difference = self.difference(name, best)
        if self.ranks_models and not self.makes_sense(name):
            verdict = "implausible"
        elif name == best:
            verdict = "best"
        else:
            verdict = "worse" if difference.is_clear_loss else "no clear difference"
        columns = {"cv_difference": difference.total, "cv_se": difference.error, "cv_verdict": verdict}
        return {"cv_log_likelihood": self.held_out[name].sum(), **columns}

    @property
    def warnings(self) -> list[str]:
        """Each run's warnings, once, after the names of the runs that have it."""
        warnings = [] if self.search is None else list(self.search.warnings)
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
