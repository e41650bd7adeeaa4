"""The probability of target attainment, and the cumulative fraction of response."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.exposure.targets import Target
from npsa.analyses.studies.arms import Study
from npsa.analyses.studies.judging import (
    Judged,
    as_judged,
    each_arm_judged,
    first_day_words,
    span_warnings,
    unsteady_warnings,
    wilson,
)
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats

ALL_SUBJECTS = "all subjects"


@dataclass(frozen=True)
class Attainment:
    """The tables of `npsa.pta`, with what its reader needs to know of them.

    `late_troughs` has the time of the trough for each regimen in which that comes after the span. `first_day` explains
    the columns of that name, and is empty if there are none.
    """

    target: Target
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    late_troughs: dict[str, float]
    population: str
    first_day: str
    at_steady_state: list[str]


def attainment(study: Study, target: Target, own_doses: bool, tell: Callable[[str], None]) -> Attainment:
    """With `own_doses`, each arm is a fitted subject."""
    target = as_judged(study, target)
    rows: list[dict[str, object]] = []
    responses = []
    empty_at_first = []
    for judged in each_arm_judged(study, target, tell):
        rows += _rows(judged)
        if target.isolates:
            responses.append(_response(judged))
        if judged.starts_empty:
            empty_at_first.append(judged.span)
    tables = {"pta": pd.DataFrame(rows)}
    if responses:
        tables["cfr"] = pd.DataFrame(responses)
    first_day = _add_first_day(tables, study, target, tell)

    warnings = [
        *target.messages,
        *study.messages(),
        *unsteady_warnings(tables["pta"]),
        *span_warnings(study, target, empty_at_first),
    ]
    if own_doses:
        tables = {name: _pooled(table, name) for name, table in tables.items()} | {"subjects": tables["pta"]}
    late_troughs = _late_troughs(study, target)
    messages = study.fitted.warnings(warnings)
    return Attainment(target, tables, messages, late_troughs, study.who, first_day, study.at_steady_state)


def _add_first_day(tables: dict[str, pd.DataFrame], study: Study, target: Target, tell: Callable[[str], None]) -> str:
    """Give the tables the column `first_day`, if the study has one, and return the words that explain it."""
    day = study.first_day()
    if day is None:
        return ""
    shares = []
    empty_at_first = []
    for judged in each_arm_judged(day, target, tell, of="the first day of "):
        shares.append([judged.share(at_one_mic) for at_one_mic in np.asarray(judged.met.all(axis=0))])
        if judged.starts_empty:
            empty_at_first.append(judged.span)
    tables["pta"]["first_day"] = np.ravel(shares)
    if target.isolates:
        tables["cfr"]["first_day"] = np.array(shares) @ target.isolates
    return first_day_words(study, day, target, empty_at_first)


def _late_troughs(study: Study, target: Target) -> dict[str, float]:
    if not any(each.measure == "trough" for each in target.conditions):
        return {}
    pairs = zip(study.spans.windows, study.spans.spans, strict=True)
    return {window.subject.id: span.trough_time for window, span in pairs if span.trough_time != span.end}


def _rows(judged: Judged) -> Iterator[dict[str, object]]:
    met = judged.met
    stratum = judged.arm.stratum
    for k, mic in enumerate(judged.target.mics):
        attains = np.asarray(met[:, k].all(axis=0))
        mean, median = _mean_and_median(judged, judged.indices[0, k])
        row = {
            **judged.place,
            "mic": mic,
            "pta": judged.share(attains),
            "mean": mean,
            "median": median,
            "no_steady_state": judged.share(judged.no_steady_state),
            **judged.uncertainty(attains),
        }
        if len(met) > 1:
            for number, own in enumerate(met, start=1):
                row[f"pta_{number}"] = judged.share(own[k])
        yield {**row, "stratum": stratum.name, **stratum.cell, "impossible": judged.share(judged.arm.impossible)}


def _mean_and_median(judged: Judged, index: Floats) -> tuple[float, float]:
    values = index[judged.has_profile]
    weights = judged.arm.weights[judged.has_profile]
    if not len(values):
        return np.nan, np.nan
    mean = float(np.average(values, weights=weights))
    if judged.study.is_drawn:  # with equal weights there is no need to sort
        middle = len(values) // 2
        return mean, np.partition(values, middle)[middle]
    return mean, weighted_median(values[:, None], weights)[0]


def _response(judged: Judged) -> dict[str, object]:
    responding = np.array(judged.target.isolates) @ judged.met.all(axis=0)
    stratum = judged.arm.stratum
    cfr = {"cfr": judged.share(responding), **judged.uncertainty(responding)}
    return {**judged.place, **cfr, "stratum": stratum.name, **stratum.cell}


def _pooled(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The mean of the subjects' own chances."""
    groups = table.groupby(table.get("mic", table["stratum"]), sort=False, dropna=False)
    pooled = groups.mean(numeric_only=True).reset_index(drop="mic" not in table)
    pooled["low"], pooled["high"] = wilson(pooled[name], 1 / table["regimen"].nunique())
    if "median" in table:
        pooled["median"] = groups["median"].median().to_numpy()
    return pooled.assign(regimen=ALL_SUBJECTS, stratum="", start=np.nan, end=np.nan)[table.columns]
