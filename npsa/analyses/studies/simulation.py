"""Simulated subjects on regimens: their samples and their exposures."""

import io
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from io_pmetrics.data.writer import data_text
from io_pmetrics.table import unguarded
from npsa.analyses.exposure.curves import TimeCourse
from npsa.analyses.exposure.regimens import MEASURES, Profiles, kept_up
from npsa.analyses.limits import require_at_most
from npsa.analyses.studies.arms import Arm, Study
from npsa.analyses.studies.judging import NO_STEADY_STATE
from npsa.likelihood.predictions import subject_predictions
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Censoring, CovariateValue, Subject

_IN_BANDS = 2000  # profiles


@dataclass(frozen=True)
class Simulation:
    """`data_file` is the table `data` as Pmetrics' CSV. `bands` has each span's curves "low", "median" and "high"."""

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    data_file: str
    medians: pd.DataFrame
    bands: list[TimeCourse]
    regimens: int
    outeq: int
    population: str


def simulation(study: Study, noise: bool, outeq: int) -> Simulation:
    points = study.arms[0].points
    by_regimen = {subject.id: subject for subject in study.design.subjects}
    rows = sum(len(occasion.events) for subject in by_regimen.values() for occasion in subject.occasions)
    require_at_most("rows of simulated data", len(points) * len(study.strata) * rows, "Ask for fewer subjects.")
    simulated = tuple(_sampled(study, noise))
    covariates = tuple(dict.fromkeys([*study.design.covariates, *study.strata[0].values]))
    text = data_text(replace(study.design, subjects=simulated, covariates=covariates))
    data = pd.read_csv(io.StringIO(text), na_values=".", keep_default_na=False, dtype={"ID": str})
    data["ID"] = data["ID"].map(unguarded)

    by_arm = [_exposures(study, arm) for arm in study.arms]
    exposures = pd.concat(by_arm, ignore_index=True)
    parameters = pd.DataFrame(points, columns=study.fitted.model.names)
    parameters.insert(0, "id", np.arange(1, len(points) + 1))
    return Simulation(
        tables={"data": data, "exposure": exposures, "parameters": parameters},
        warnings=study.fitted.warnings([*study.messages(), *_unsteady(study, by_arm), *_unlike_spans(study)]),
        data_file=text,
        medians=_medians(study, exposures),
        bands=[_band(study, arm, outeq) for arm in study.arms],
        regimens=len({arm.regimen for arm in study.arms}),
        outeq=outeq,
        population=study.source,
    )


def _medians(study: Study, exposures: pd.DataFrame) -> pd.DataFrame:
    cells = pd.DataFrame([arm.stratum.cell for arm in study.arms])
    for_each_subject = cells.loc[cells.index.repeat(len(study.arms[0].points))].reset_index(drop=True)
    keys = ["regimen", *cells.columns, "block", "start", "end"]
    shown = [*MEASURES, "trough_time", "auc24"]
    return exposures.assign(**for_each_subject).groupby(keys, sort=False)[shown].median().reset_index()


def _unsteady(study: Study, by_arm: list[pd.DataFrame]) -> list[str]:
    places = []
    for arm, exposures in zip(study.arms, by_arm, strict=True):
        lost = (exposures["trough"].isna() & ~arm.impossible).sum()
        if lost:
            places.append(f"{lost} of {len(arm.points)} on {arm.name}")
    if not places:
        return []
    text = (
        f"{NO_STEADY_STATE}: {listing(places)}. "
        "Their samples are -99 and their exposures empty, and the medians and the figure leave them out."
    )
    return [Note(text, Kind.NO_STEADY_STATE)]


def _unlike_spans(study: Study) -> list[str]:
    if study.regimens or not study.spans.differ_in_length:
        return []
    remedy = "use auc24, or give `start` and `end`"
    return [Note(f"The regimens' AUCs are over spans of different lengths. To compare them, {remedy}.", Kind.REGIMEN)]


def _exposures(study: Study, arm: Arm) -> pd.DataFrame:
    names, number = (*MEASURES, "auc24"), arm.parts[0][0]
    window, span = study.spans.windows[number], study.spans.spans[number]

    def measures(found: Profiles) -> Floats:
        return np.array([*found.measures.values(), found.measure("auc24")])

    values = dict(zip(names, study.reduced(arm, measures), strict=True))
    table = pd.DataFrame(
        {
            "id": [f"{arm.name}_{k + 1}" for k in range(len(arm.points))],
            "regimen": arm.regimen,
            "block": window.block + 1,
            "start": span.start,
            "end": span.end,
            **{name: values[name] for name in MEASURES},
            "trough_time": span.trough_time,
            "auc24": values["auc24"],
        }
    )
    more = {"daily_dose": arm.daily} if study.regimens else {}
    table = table.assign(**more, **({"stratum": arm.stratum.name} if arm.stratum.cell else {}))
    return table.join(arm.stratum.values.rename(columns={name: f"{name}_covariate" for name in table}))


def _band(study: Study, arm: Arm, outeq: int) -> TimeCourse:
    """All of an arm's windows have the same times, since they differ in their amounts alone."""
    parts = [(number, kept) for number, who in arm.parts if len(kept := who[who < _IN_BANDS])]
    curves = study.reduced(replace(arm, parts=parts), lambda found: found.curves.T).T
    steady, window = np.isfinite(curves[:, -1]), study.spans.windows[arm.parts[0][0]]
    percentiles = np.percentile(curves[steady] if steady.any() else curves, [5, 50, 95], axis=0)
    titled = replace(window, subject=replace(window.subject, id=arm.name))
    return TimeCourse(titled, outeq - 1, dict(zip(("low", "median", "high"), percentiles, strict=True)))


def _sampled(study: Study, noise: bool) -> Iterator[Subject]:
    """The subjects of a data file in which every point takes every regimen."""
    design = replace(study.design, subjects=tuple(map(kept_up, study.design.subjects)))
    solver = study.model.bound_to(design).for_prediction()
    for arm, parts in _by_course(study):
        points, covariates, found = study.points_of(arm), arm.stratum.values.to_dict("index"), {}
        for number, who in parts:
            regimen = design.subjects[number]
            values = subject_predictions(solver, number, study.model.rows(points[who]))
            if noise:
                values = study.fitted.residual_error(replace(design, subjects=(regimen,))).draw(values, study.rng)
            values[arm.impossible[who]] = np.nan
            for k, row in zip(who.tolist(), values.tolist(), strict=True):
                found[k] = _observed(regimen, f"{arm.name}_{k + 1}", row, covariates[k])
        yield from (found[k] for k in sorted(found))


def _by_course(study: Study) -> Iterator[tuple[Arm, list[tuple[int, Integers]]]]:
    """Each regimen and stratum once, with parts that number the design's subjects. A template's windows may not."""
    if study.regimens:
        yield from ((arm, arm.parts) for arm in study.arms)
        return
    first = study.arms[0]
    for number, subject in enumerate(study.design.subjects):
        for stratum in study.strata:
            impossible = study.impossible(first.points, stratum, subject)
            arm = replace(first, regimen=subject.id, stratum=stratum, impossible=impossible)
            yield arm, [(number, np.arange(len(first.points)))]


def _observed(regimen: Subject, id: str, values: list[float], covariates: Mapping[str, float]) -> Subject:
    """A censored row of the template keeps its limit, and is censored where the value falls beyond that."""
    each, occasions = iter(values), []
    for occasion in regimen.occasions:
        samples = []
        for sample, value in zip(occasion.observations, each, strict=False):
            stays = sample.value is None or (sample.value - value) * sample.censoring > 0
            measured = None if math.isnan(value) else value  # there is none without a steady state
            samples.append(sample if stays else replace(sample, value=measured, censoring=Censoring.NONE))
        first = min(occasion.events, key=lambda event: event.time)
        own = {name: (CovariateValue(first.time, value, first.line),) for name, value in covariates.items()}
        occasions.append(replace(occasion, observations=tuple(samples), covariates={**occasion.covariates, **own}))
    return Subject(id, tuple(occasions))
