"""The entry points `simulate` and `exposure`."""

import io
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from io_pmetrics.data_writer import data_text
from io_pmetrics.table import unguarded
from npsa.analyses.analysis import Analysis, opened
from npsa.analyses.figures import draw_bands
from npsa.analyses.sampling import draw
from npsa.inputs import PathLike, TableSource
from npsa.options import DEFAULT_SEED, require_between, require_count
from npsa.predictions import subject_predictions
from npsa.profiles import Window, curves, last_interval
from npsa.result import Result
from npsa.statistics import weighted_mean, weighted_sd
from npsa.wording import frame_text
from pkmodels.errors import InputError
from pkmodels.subjects import Censoring, Data, Occasion, Subject

_MEASURES = ["auc", "peak", "trough", "last"]
_MOST_ROWS = 2_000_000  # as many as can be read again


def simulate(
    run: Result | PathLike,
    template: TableSource | Data,
    *,
    subjects: int = 1000,
    sampling: str = "support",
    noise: bool = False,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    seed: int = DEFAULT_SEED,
    sheet: str | None = None,
    date_order: str | None = None,
) -> Analysis:
    """Draw subjects from a fit, and give each of them every regimen of a template.

    template: a data file, each of whose IDs is a regimen. Its observation rows say when to sample; OUT is ignored,
        except that -99 stays unmeasured.
    subjects: how many to draw. The same ones take each regimen.
    sampling: "support" draws the support points; "split" spreads them as Pmetrics does, within the ranges.
    noise: add the fitted error model's noise to the samples. Exposures never have it.
    outeq, start, end: the output and the span of the exposures; by default each occasion's last dosing interval.

    Tables: `data`, which can be fitted; `exposure`, a row per profile and occasion; `parameters`.
    """
    require_count("subjects", subjects)
    require_count("seed", seed, least=0)
    (fitted, warnings), rng = opened(run), np.random.default_rng(seed)
    design = fitted.read(template, sheet, date_order)
    rows = sum(len(occasion.events) for subject in design.subjects for occasion in subject.occasions)
    require_between("subjects times the template's rows", subjects * rows, 0, _MOST_ROWS)
    points, notes = draw(fitted, subjects, sampling, rng)
    accuracy = fitted.bound_to(design)
    solver, simulated = accuracy.for_prediction(), []
    for number, regimen in enumerate(design.subjects):
        values = subject_predictions(solver, number, fitted.rows(points))
        values = fitted.with_noise(replace(design, subjects=(regimen,)), values, rng) if noise else values
        simulated += [_observed(regimen, f"{regimen.id}_{k}", row) for k, row in enumerate(values.tolist(), start=1)]
    text = data_text(replace(design, subjects=tuple(simulated)))
    data = pd.read_csv(io.StringIO(text), na_values=".", keep_default_na=False, dtype={"ID": str})
    data["ID"] = data["ID"].map(unguarded)

    windows, parts, bands = _windows(design, start, end), [], []
    for window, profiles in zip(windows, curves(fitted, design, windows, outeq - 1, repeat(points)), strict=True):
        ids = [f"{window.subject.id}_{k + 1}" for k in range(subjects)]
        parts.append(
            pd.DataFrame({"id": ids, "regimen": window.subject.id, **_place(window), **window.exposure(profiles)})
        )
        bands.append((window, np.percentile(profiles, [5, 50, 95], axis=0)))
    exposures = pd.concat(parts, ignore_index=True)
    medians = exposures.groupby(["regimen", "block", "start", "end"], sort=False)[_MEASURES].median().reset_index()
    parameters = pd.DataFrame(points, columns=fitted.model.names)
    parameters.insert(0, "id", np.arange(1, subjects + 1))
    return Analysis(
        {"data": data, "exposure": exposures, "parameters": parameters},
        [*warnings, *accuracy.notes, *notes],
        f"{subjects} subjects on each of {len(design.subjects)} regimen(s). Medians of output {outeq}:\n\n"
        + frame_text(medians),
        {"profiles": partial(draw_bands, bands=bands, outeq=outeq)},
        {"data": text},
    )


def exposure(
    run: Result | PathLike, *, outeq: int = 1, start: float | None = None, end: float | None = None
) -> pd.DataFrame:
    """Each fitted subject's AUC, peak, trough and last value in each occasion: posterior means, and their SDs.

    start, end: the span; by default the last dosing interval in which the subject was sampled.
    """
    fitted = opened(run)[0]
    windows, rows = _windows(fitted.data, start, end), []
    posterior = dict(zip((subject.id for subject in fitted.data.subjects), fitted.posterior, strict=True))
    weights = [posterior[window.subject.id] for window in windows]
    likely = curves(fitted, fitted.data, windows, outeq - 1, (fitted.points[own > 1e-10] for own in weights))
    for window, own, profiles in zip(windows, weights, likely, strict=True):
        values, shares = np.column_stack(list(window.exposure(profiles).values())), own[own > 1e-10]
        means, sds = weighted_mean(values, shares), weighted_sd(values, shares)
        columns = [*_MEASURES, *(f"{name}_sd" for name in _MEASURES)]
        rows.append({"id": window.subject.id, **_place(window), **dict(zip(columns, [*means, *sds], strict=True))})
    return pd.DataFrame(rows)


def _windows(data: Data, start: float | None, end: float | None) -> list[Window]:
    windows = [
        last_interval(data, subject, block, start, end)
        for subject in data.subjects
        for block, occasion in enumerate(subject.occasions)
        if occasion.observations and (end is not None or _has_span(occasion))
    ]
    if not windows:
        raise InputError(f"no occasion of {data.source} spans any time. Give --start and --end.")
    return windows


def _has_span(occasion: Occasion) -> bool:
    """Not so one that holds only a baseline sample, or one before a lone dose."""
    doses = [dose for dose in occasion.doses if dose.amount]
    first = doses[0].time if doses else occasion.start
    return occasion.observations[-1].time > first or any(dose.additional or dose.steady_state for dose in doses)


def _place(window: Window) -> dict[str, Any]:
    return {"block": window.block + 1, "start": window.start, "end": window.end}


def _observed(regimen: Subject, id: str, values: list[float]) -> Subject:
    """A censored row of the template keeps its limit, and is censored where the value falls beyond that."""
    each, occasions = iter(values), []
    for occasion in regimen.occasions:
        samples = []
        for sample, value in zip(occasion.observations, each, strict=False):
            stays = sample.value is None or (sample.value - value) * sample.censoring > 0
            samples.append(sample if stays else replace(sample, value=value, censoring=Censoring.NONE))
        occasions.append(replace(occasion, observations=tuple(samples)))
    return Subject(id, tuple(occasions))
