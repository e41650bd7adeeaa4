"""A run's tables, with Pmetrics 3's columns."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from npsa.fitters.method import StopReason
from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import observation_rows
from npsa.results.statistics import MOMENTS, agreement, moments, weighted_mean, weighted_median
from pkmodels.arrays import Floats
from pkmodels.covariates import courses
from pkmodels.errors import InputError
from pkmodels.model import Covariate, Model
from pkmodels.subjects import Data, Subject

PRED_COLUMNS = ["id", "time", "outeq", "block", "obs", "cens", "pop_mean", "pop_median", "post_mean", "post_median"]
_STATUS = {
    StopReason.CONVERGED: "Stopped (converged)",
    StopReason.MAX_CYCLES: "Stopped (maximum cycles reached)",
}


@dataclass(frozen=True)
class Cycle:
    """A fit after one of its cycles. `moments` has a row per parameter."""

    number: int
    seconds: float
    log_likelihood: float
    bound: float | None
    points: int
    moments: Floats
    beta: Floats

    @classmethod
    def of(cls, number: int, seconds: float, mixture: Mixture, bound: float | None) -> "Cycle":
        summary = moments(mixture.points, mixture.weights)
        return cls(number, seconds, mixture.log_likelihood, bound, len(mixture.points), summary, mixture.beta)


def theta_table(mixture: Mixture, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(mixture.points, columns=names).assign(prob=mixture.weights)


def posterior_table(mixture: Mixture, names: list[str], ids: list[str]) -> pd.DataFrame:
    count = len(mixture.points)
    table = pd.DataFrame(np.tile(mixture.points, (len(ids), 1)), columns=names)
    table.insert(0, "id", [id for id in ids for _ in range(count)])
    table.insert(1, "point", np.tile(np.arange(count), len(ids)))
    return table.assign(prob=mixture.posterior.ravel())


def pred_table(data: Data, mixture: Mixture, predictions: Mapping[int, Floats]) -> pd.DataFrame:
    """Means and medians of the support points' predictions, not predictions at mean parameters.

    `predictions` has points x samples by subject. The rows of a subject that it lacks are left empty.
    """
    parts = []
    for number, subject in enumerate(data.subjects):
        own = predictions.get(number, np.full((len(mixture.points), len(subject.observations)), np.nan))
        by_kind = (mixture.weights, mixture.posterior[number])
        parts.append(np.column_stack([f(own, w) for w in by_kind for f in (weighted_mean, weighted_median)]))
    table = observation_rows(data)
    table[PRED_COLUMNS[-4:]] = np.vstack(parts)
    return table


def agreement_table(pred: pd.DataFrame, likelihood: PKLikelihood, beta: Floats) -> pd.DataFrame:
    """Bias, imprecision and regression of the median predictions, without censored samples."""
    observed = pred["obs"].where(pred["cens"] == "none").to_numpy()
    rows = []
    for kind, column in (("population", "pop_median"), ("individual", "post_median")):
        predicted = pred[column].to_numpy()
        sd = likelihood.residual_error(beta).sd(predicted)
        for outeq in sorted(set(pred["outeq"][pred["obs"].notna()])):
            own = (pred["outeq"] == outeq).to_numpy()
            rows.append({"outeq": int(outeq), "kind": kind, **agreement(observed[own], predicted[own], sd[own])})
    return pd.DataFrame(rows).sort_values("outeq", kind="stable", ignore_index=True)


def cycles_table(
    cycles: Sequence[Cycle], names: list[str], errors: Callable[[Floats], dict[str, float]], stop_reason: StopReason
) -> pd.DataFrame:
    columns = [f"{name}.{kind}" for name in names for kind in MOMENTS]
    ending = _STATUS.get(stop_reason, f"Stopped ({stop_reason.replace('_', ' ')})")
    return pd.DataFrame(
        {
            "cycle": cycle.number,
            "converged": cycle is cycles[-1] and stop_reason == StopReason.CONVERGED,
            "status": ending if cycle is cycles[-1] else "Continue",
            "neg2ll": -2 * cycle.log_likelihood,
            "nspp": cycle.points,
            **errors(cycle.beta),
            **dict(zip(columns, cycle.moments.ravel(), strict=True)),
        }
        for cycle in cycles
    )


def covs_table(data: Data, model: Model) -> pd.DataFrame:
    """A row per dose or observation row, with each covariate as a model would see it then."""
    declared = {item.name: item for item in (*model.covariates, *model.used_covariates.values())}
    names = sorted(data.covariates)
    columns: list[list[Any]] = [[] for _ in range(3 + len(names))]
    for subject in data.subjects:
        times = [sorted(event.time for event in o.events) for o in subject.occasions]
        columns[0] += [subject.id] * sum(map(len, times))
        columns[1] += [time for block in times for time in block]
        columns[2] += [number for number, block in enumerate(times, start=1) for _ in block]
        for column, name in zip(columns[3:], names, strict=True):
            column += _covariate_values(data, subject, declared.get(name, Covariate(name)), times)
    headers = ["id", "time", "block", *("block_covariate" if name == "block" else name for name in names)]
    # A column with any text is all text, as it will be when read back.
    columns = [[v if v is None else str(v) for v in c] if str in set(map(type, c)) else c for c in columns]
    return pd.DataFrame({h: [np.nan if v is None else v for v in c] for h, c in zip(headers, columns, strict=True)})


def _covariate_values(
    data: Data, subject: Subject, covariate: Covariate, times: list[list[float]]
) -> list[float | str | None]:
    try:
        by_occasion = zip(courses(data, subject, covariate), times, strict=True)
        return [course.at(time)[0] for course, block in by_occasion for time in block]
    except InputError:  # no model could use this column, so show its last cell as it was written
        values: list[float | str | None] = []
        for occasion, block in zip(subject.occasions, times, strict=True):
            cells = occasion.covariates.get(covariate.name, ())
            known = [values[-1] if values else None, *(cell.value for cell in cells)]
            values += [known[bisect_right(cells, time, key=lambda cell: cell.time)] for time in block]
        return values
