"""A run as plain data."""

import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import pandas as pd

from npsa.fitters.method import CUT_SHORT
from npsa.fitters.numerics.d_function import BOUND
from npsa.inputs.labels import Labels
from npsa.results.statistics import shrinkage, weighted_correlation, weighted_mean, weighted_median, weighted_sd
from pkmodels.conventions import Conventions, keyword_of
from pkmodels.messages import option_text
from pkmodels.notes import Kind, kind_of

SMOOTH_METHODS = ("smooth", "lognormal")
"""The methods that estimate the smooth population alone."""


@dataclass
class Kept:
    """Where a run came from, and what has been worked out from it since.

    - `folder` is where it was last saved.
    - `files` are the records that were worked out, by name and fingerprint.
    - `superseded` has, by name, the content of each file in the folder that a newer record could not be written over.
    - `sources` are the files that its fit read, which saving it must not replace.
    - `digests` are the hashes that its inputs had at the fit. A run that 0.1 or 0.2 saved has none.
    """

    folder: Path | None = None
    files: dict[tuple[str, str], bytes] = field(default_factory=dict)
    superseded: dict[str, bytes | None] = field(default_factory=dict)
    sources: frozenset[Path] = frozenset()
    digests: dict[str, str] | None = None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run:
    """All that a run folder holds. The public `Result` adds ways to show it, and explains the fields.

    Whatever is added here is public through `Result`, unless its name starts with an underscore.
    """

    method: str
    log_likelihood: float
    d_bound: float
    converged: bool
    stop_reason: str
    gamma: list[float | None]
    lambda_: list[float | None]
    fixed: dict[str, float]
    aic: float
    bic: float
    seconds: float
    model_evaluations: int
    failed_evaluations: int
    cvode_handovers: int
    solver_disagreement: float | None
    seed: int
    warnings: list[str]
    settings: dict[str, Any]
    versions: dict[str, str]
    agreement: pd.DataFrame
    theta: pd.DataFrame
    posterior: pd.DataFrame
    pred: pd.DataFrame
    cycles: pd.DataFrame
    covs: pd.DataFrame
    _trace: list[dict[str, Any]]
    _inputs: dict[str, bytes]
    _literal_covariates: bool
    _labels: Labels = field(default_factory=Labels)
    _kept: Kept = field(default_factory=Kept)

    @property
    def parameters(self) -> pd.DataFrame:
        """The support points' mean, SD, CV, median and shrinkage, and the range searched. Ratios are fractions.

        On sparse data this shrinkage is far too low. `npsa.population` gives one that is not.
        """
        values = self.theta.drop(columns="prob")
        weights = self.theta["prob"].to_numpy()
        points = values.to_numpy()
        table = pd.DataFrame(
            {"mean": weighted_mean(points, weights), "sd": weighted_sd(points, weights)}, index=values.columns
        )
        table["cv"] = table["sd"] / table["mean"].abs()
        table["median"] = weighted_median(points, weights)
        table[["lower", "upper"]] = [self.settings["ranges"][name] for name in table.index]
        if has_support_points(self):
            table["shrinkage"] = shrinkage(points, weights, self.posterior["prob"].to_numpy().reshape(-1, len(points)))
        return table

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the parameters, in the population."""
        values = self.theta.drop(columns="prob")
        return pd.DataFrame(
            weighted_correlation(values.to_numpy(), self.theta["prob"].to_numpy()), values.columns, values.columns
        )


def has_support_points(run: Run) -> bool:
    """Whether `theta` has support points. Otherwise it has draws from the smooth population, which is the result."""
    return run.method not in SMOOTH_METHODS


def was_cut_short(run: Run) -> bool:
    """Whether the fit ran out of time or was interrupted, and so can be resumed."""
    return run.stop_reason in CUT_SHORT


def is_rough_start(run: Run) -> bool:
    """Whether the run is a smooth fit that was cut short. Its population may be little more than the ranges."""
    return was_cut_short(run) and not has_support_points(run)


def reading_options(run: Run) -> list[str]:
    """The options that another fit needs if it is to read the data, and take the SD, as this run did."""
    chosen = {item.name: run.settings[item.name] for item in fields(Conventions) if run.settings.get(item.name)}
    if run.settings.get("sd_from") == "prediction":
        chosen["sd_from"] = "prediction"
    return [option_text(keyword_of(name), value) for name, value in chosen.items()]


def has_suspect_rows(run: Run) -> bool:
    return Kind.SUSPECT_ROW in map(kind_of, run.warnings)


def disagrees_with_pmetrics(run: Run) -> bool:
    return Kind.IMPORT in map(kind_of, run.warnings)


def is_implausible(run: Run) -> bool:
    """Whether the fit failed the check of sense."""
    return Kind.IMPLAUSIBLE in map(kind_of, run.warnings)


def misses_subjects(run: Run) -> bool:
    """Whether a smooth fit's individual curves are far from the levels of some subjects."""
    return not has_support_points(run) and Kind.UNEXPLAINED_SUBJECT in map(kind_of, run.warnings)


def is_sound(run: Run) -> bool:
    """Whether the report's verdict is green, as far as the fit itself decides that."""
    has_faults = has_suspect_rows(run) or disagrees_with_pmetrics(run) or is_implausible(run) or misses_subjects(run)
    return run.converged and is_at_maximum(run) and not has_faults


def is_at_maximum(run: Run) -> bool:
    return run.d_bound <= BOUND or not has_support_points(run)


def is_at_start(run: Run, value: float | None) -> bool:
    """Whether a fit that ended early has left this gamma, lambda or fixed effect at its starting value."""
    if run.converged or run.method in ("evaluate", "import") or value is None:
        return False
    return any(math.isclose(value, start) for start in run.settings["beta_start"])
