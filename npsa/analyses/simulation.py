"""The entry points `simulate` and `exposure`."""

import io
import math
import warnings
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from io_pmetrics.data.writer import data_text
from io_pmetrics.table import unguarded
from npsa.analyses.regimens import MEASURES, Profiles, Spans, kept_up, template_notes
from npsa.api.analysis import Analysis, Destination, opened
from npsa.api.result import Result
from npsa.display.figures.analyses import draw_bands
from npsa.display.text import frame_text
from npsa.engine.stopping import interruptible
from npsa.inputs.options import DEFAULT_SEED, require_between, require_count
from npsa.inputs.sources import PathLike, TableSource
from npsa.likelihood.predictions import subject_predictions
from npsa.populations.fitted import Fitted
from npsa.populations.sampling import draw
from npsa.results.statistics import weighted_mean, weighted_sd
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing
from pkmodels.subjects import Censoring, Data, Occasion, Subject

_MOST_ROWS = 2_000_000  # as many as can be read again


@interruptible()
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
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Draw subjects from a fit, and give each of them every regimen of a template.

    template: a data file, each of whose IDs is a regimen. Its observation rows say when to sample; OUT is ignored,
        except that -99 stays unmeasured. A steady state goes on through every sample and span.
    subjects: how many to draw. The same ones take each regimen.
    sampling: "support" draws the support points; "split" spreads them as Pmetrics does, within the ranges.
    noise: add the fitted error model's noise to the samples. Exposures never have it.
    outeq, start, end: the output and the span of the exposures; by default each occasion's last whole cycle of doses.
    out, force, figures: also save the result in that folder, as by `Analysis.save`.

    Tables: `data`, which can be fitted; `exposure`, a row per profile and occasion; `parameters`.
    """
    require_count("subjects", subjects)
    require_count("seed", seed, least=0)
    destination, fitted, rng = Destination(out, force, figures), opened(run), np.random.default_rng(seed)
    design = fitted.read(template, sheet, date_order)
    rows = sum(len(occasion.events) for subject in design.subjects for occasion in subject.occasions)
    require_between("subjects times the template's rows", subjects * rows, 0, _MOST_ROWS)
    points, notes = draw(fitted, subjects, sampling, rng)
    notes = [*fitted.bound_to(design).notes, *fitted.odd_doses(design), *template_notes(design), *notes]
    text = _sampled(
        fitted, replace(design, subjects=tuple(map(kept_up, design.subjects))), points, rng if noise else None
    )
    data = pd.read_csv(io.StringIO(text), na_values=".", keep_default_na=False, dtype={"ID": str})
    data["ID"] = data["ID"].map(unguarded)

    spans, parts, bands, unsteady = _spans(fitted, design, outeq, start, end), [], [], []
    for found in spans.profiles(repeat(points)):
        regimen = found.window.subject.id
        ids = [f"{regimen}_{k + 1}" for k in range(subjects)]
        columns = {"id": ids, "regimen": regimen, **_place(found), **found.measures}
        parts.append(pd.DataFrame({**columns, "trough_time": found.span.trough_time}))
        shown = found.curves[found.steady] if found.steady.any() else found.curves
        bands.append((found.window, np.percentile(shown, [5, 50, 95], axis=0)))
        if not found.steady.all():
            unsteady.append(f"{(~found.steady).sum()} of {subjects} on {regimen}")
    if unsteady:
        notes.append(
            f"In some subjects the drug accumulates without limit, and reaches no steady state: {listing(unsteady)}. "
            "Their samples are -99 and their exposures empty, and the medians and the figure leave them out."
        )
    exposures = pd.concat(parts, ignore_index=True)
    by_span = exposures.groupby(["regimen", "block", "start", "end"], sort=False)
    medians = by_span[[*MEASURES, "trough_time"]].median().reset_index()
    parameters = pd.DataFrame(points, columns=fitted.model.names)
    parameters.insert(0, "id", np.arange(1, subjects + 1))
    analysis = Analysis(
        {"data": data, "exposure": exposures, "parameters": parameters},
        fitted.warnings([*notes, *spans.notes(), *spans.length_notes()]),
        f"{subjects} subjects on each of {len(design.subjects)} regimen(s). Medians of output {outeq}:\n\n"
        + frame_text(medians),
        {"profiles": partial(draw_bands, bands=bands, outeq=outeq)},
        {"data": text},
    )
    return destination.saved(analysis)


def _sampled(fitted: Fitted, design: Data, points: Floats, noise: np.random.Generator | None) -> str:
    """A data file in which every point takes every regimen."""
    solver, simulated = fitted.bound_to(design).for_prediction(), []
    for number, regimen in enumerate(design.subjects):
        values = subject_predictions(solver, number, fitted.rows(points))
        values = fitted.with_noise(replace(design, subjects=(regimen,)), values, noise) if noise else values
        simulated += [_observed(regimen, f"{regimen.id}_{k}", row) for k, row in enumerate(values.tolist(), start=1)]
    return data_text(replace(design, subjects=tuple(simulated)))


@interruptible()
def exposure(
    run: Result | PathLike, *, outeq: int = 1, start: float | None = None, end: float | None = None
) -> pd.DataFrame:
    """Each fitted subject's AUC, peak, trough, last and lowest value in each occasion: posterior means, and their SDs.

    start, end: the span; by default the last whole cycle of doses in which the subject was sampled.

    What a reader should know, the run's own warnings included, is given as Python warnings.
    """
    fitted, rows = opened(run), []
    spans = _spans(fitted, fitted.data, outeq, start, end, measured=True)
    posterior = dict(zip((subject.id for subject in fitted.data.subjects), fitted.posterior, strict=True))
    weights, unsteady = [posterior[window.subject.id] for window in spans.windows], []
    for own, found in zip(weights, spans.profiles(fitted.points[own > 1e-10] for own in weights), strict=True):
        values, shares = np.column_stack(list(found.measures.values())), own[own > 1e-10]
        if not found.steady.all():
            unsteady.append(found.window.subject.id)
        shares = shares * found.steady if found.steady.any() else shares
        means = dict(zip(MEASURES, weighted_mean(values, shares), strict=True))
        sds = {f"{name}_sd": sd for name, sd in zip(MEASURES, weighted_sd(values, shares), strict=True)}
        rows.append(
            {"id": found.window.subject.id, **_place(found), **means, **sds, "trough_time": found.span.trough_time}
        )
    notes = spans.notes()
    if unsteady:
        notes.append(f"Subject {listing(unsteady)} has no steady state at some support points. Those are left out.")
    for message in fitted.warnings(notes):
        warnings.warn(message, stacklevel=3)
    table, newer = pd.DataFrame(rows), ["minimum", "minimum_sd", "trough_time"]
    return table[[*table.columns.drop(newer), *newer]]  # for programs that take the columns by their places


def _spans(
    fitted: Fitted, data: Data, outeq: int, start: float | None, end: float | None, measured: bool = False
) -> Spans:
    occasions = [
        (subject, block)
        for subject in data.subjects
        for block, occasion in enumerate(subject.occasions)
        if occasion.observations and (end is not None or _has_span(occasion))
    ]
    if not occasions:
        raise InputError(f"no occasion of {data.source} spans any time. Give --start and --end.")
    return Spans(fitted, data, occasions, outeq, start, end, measured)


def _has_span(occasion: Occasion) -> bool:
    """Not so one that holds only a baseline sample, or one before a lone dose."""
    doses = [dose for dose in occasion.doses if dose.amount]
    first = doses[0].time if doses else occasion.start
    return occasion.observations[-1].time > first or any(dose.additional or dose.steady_state for dose in doses)


def _place(found: Profiles) -> dict[str, Any]:
    return {"block": found.window.block + 1, "start": found.span.start, "end": found.span.end}


def _observed(regimen: Subject, id: str, values: list[float]) -> Subject:
    """A censored row of the template keeps its limit, and is censored where the value falls beyond that."""
    each, occasions = iter(values), []
    for occasion in regimen.occasions:
        samples = []
        for sample, value in zip(occasion.observations, each, strict=False):
            stays = sample.value is None or (sample.value - value) * sample.censoring > 0
            measured = None if math.isnan(value) else value  # there is none without a steady state
            samples.append(sample if stays else replace(sample, value=measured, censoring=Censoring.NONE))
        occasions.append(replace(occasion, observations=tuple(samples)))
    return Subject(id, tuple(occasions))
