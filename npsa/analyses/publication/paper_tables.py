"""A run's tables for a paper: its parameters with their intervals, and its subjects' curves."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from io_pmetrics.models.reader import constants_of
from io_pmetrics.models.writer import model_text
from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.analyses.publication.derived import Derived
from npsa.engine.progress import Progress
from npsa.likelihood.base import Likelihood
from npsa.likelihood.team import one_blas_thread
from npsa.populations.estimation import plausible
from npsa.populations.population import Population
from npsa.populations.smooth import SmoothFit, smooth_fit
from npsa.populations.subjects import Subjects
from npsa.results.run import Run
from npsa.results.smooth import Smooth
from pkmodels.arrays import Floats
from pkmodels.model import Model
from pkmodels.subjects import Data

_POPULATIONS, _EACH, _DRAWS = 400, 500, 40_000
_COLUMNS = ["name", "kind", "unit", "median", "low", "high", "mean", "sd", "cv", "p05", "p95", "shrinkage"]


@dataclass(frozen=True)
class Publication:
    """`covariates` are the values at which the derived quantities were taken."""

    run: Run
    model: Model
    data: Data
    smooth: Smooth
    parameters: pd.DataFrame
    profiles: pd.DataFrame
    covariates: dict[str, float]
    warnings: list[str]


def publication(fitted: Population, seed: int, threads: int, progress: Progress) -> Publication:
    fit = smooth_fit(fitted, progress.stage, threads)
    progress.stage("Sampling populations, for the intervals")
    derived, run = Derived(fit.population), fitted.run
    table = pd.DataFrame(_rows(fit, derived, seed, threads), columns=_COLUMNS)
    for name in ("median", "mean", "sd"):
        table[f"support_{name}"] = table["name"].map(run.parameters[name])
    progress.stage("Solving the subjects' curves")
    profiles = _profiles(run)
    return Publication(
        run,
        fit.population.model,
        fit.population.data,
        fit.record,
        table,
        profiles,
        derived.covariates,
        fit.population.warnings([]),
    )


def _rows(fit: SmoothFit, derived: Derived, seed: int, threads: int) -> Iterator[dict[str, object]]:
    """An interval is that of the medians of populations which are drawn from their posterior."""
    population = fit.population
    model, smooth, rng = population.model, fit.record, np.random.default_rng(seed)
    with one_blas_thread():
        subjects = Subjects(population.bound_to(population.data), threads)
        drawn = plausible(subjects, fit.mixture.normals, _POPULATIONS, seed, threads)
    points = [Likelihood.rows(fit.mixture.scale.points(each.draw_evenly(_EACH, rng)), beta) for each, beta in drawn]
    rows = np.vstack([population.rows(fit.mixture.draw(_DRAWS, rng)), *points])
    quantities = dict(zip((each.name for each in model.unknowns), rows.T, strict=True))
    for name, values in derived.values(rows).items():
        if np.isfinite(values).all() and not any(_is_like(values, other) for other in quantities.values()):
            quantities[name] = values
    reported = smooth.parameters.set_index("parameter")
    for name, values in quantities.items():
        low, high = np.percentile(np.median(values[_DRAWS:].reshape(len(drawn), -1), axis=1), [2.5, 97.5])
        row = {"name": name, "unit": derived.unit(name), "low": low, "high": high}
        if name in smooth.fixed:
            yield row | {"kind": "fixed effect", "median": smooth.fixed[name]}
        else:
            is_random = name in model.names
            own = reported.loc[name].to_dict() if is_random else _spread(values[:_DRAWS])
            yield row | {"kind": "parameter" if is_random else "derived", **own}
    for name, value in constants_of(model_text(model)).items():
        yield {"name": name, "kind": "constant", "unit": population.origin.labels.unit(name), "median": value}
    for k in model.error.estimated:
        scale, suffix = model.error.scales[k], f" of output {k + 1}" if len(model.error.scales) > 1 else ""
        unit = population.origin.labels.unit(k + 1) if scale.kind == "lambda" else ""
        yield {"name": scale.kind + suffix, "kind": "error", "unit": unit, "median": scale.value}


def _is_like(first: Floats, second: Floats) -> bool:
    """Whether they are one quantity, perhaps in units that are a thousandfold apart."""
    return any(np.allclose(first, factor * second, 1e-9, 0) for factor in (1, 1e3, 1e-3, 1e6, 1e-6))


def _spread(values: Floats) -> dict[str, float]:
    median, low, high = np.percentile(values, [50, 5, 95])
    mean, sd = values.mean(), values.std()
    return {"median": median, "mean": mean, "sd": sd, "cv": sd / abs(mean) if mean else np.nan, "p05": low, "p95": high}


def _profiles(run: Run) -> pd.DataFrame:
    """The curves of the report: medians over the support points."""
    diagnostics = Diagnostics(run)
    tables = [
        pd.DataFrame(
            {
                **{"id": each.window.subject.id, "block": each.window.block + 1, "outeq": outeq},
                **{"time": each.window.times, "pop_median": each.curves["population"]},
                "post_median": each.curves["individual"],
            }
        )
        for outeq in sorted(set(run.pred["outeq"]))
        for each in diagnostics.courses(outeq)
    ]
    return pd.concat(tables, ignore_index=True)
