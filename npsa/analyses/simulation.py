"""Simulated subjects on the regimens of a template."""

import io
import math
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
import pandas as pd

from io_pmetrics.data.writer import data_text
from io_pmetrics.table import unguarded
from npsa.analyses.choice import under_sampling
from npsa.analyses.curves import Course
from npsa.analyses.regimens import MEASURES, kept_up, sampled_spans, template_notes
from npsa.inputs.options import require_between, require_count
from npsa.likelihood.predictions import subject_predictions
from npsa.populations.fitted import Fitted
from npsa.populations.sampling import draw, source_of_draws
from pkmodels.arrays import Floats
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Censoring, Data, Subject

_MOST_ROWS = 2_000_000  # as many as can be read again


@dataclass(frozen=True)
class Simulation:
    """`data_file` is the table `data` as Pmetrics' CSV. `bands` has each span's curves "low", "median" and "high"."""

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    data_file: str
    medians: pd.DataFrame
    bands: list[Course]
    regimens: int
    outeq: int
    population: str


def simulation(
    fitted: Fitted,
    design: Data,
    subjects: int,
    sampling: str | None,
    noise: bool,
    outeq: int,
    start: float | None,
    end: float | None,
    seed: int,
    progress: bool,
) -> Simulation:
    """`design` is the template, and `npsa.simulate` explains the other arguments."""
    require_count("subjects", subjects)
    require_count("seed", seed, least=0)
    rng = np.random.default_rng(seed)
    rows = sum(len(occasion.events) for subject in design.subjects for occasion in subject.occasions)
    require_between("subjects times the template's rows", subjects * rows, 0, _MOST_ROWS)
    notes, fitted = template_notes(fitted, design), under_sampling(fitted, sampling, progress)
    points, of_draws = draw(fitted, subjects, sampling == "split", rng)
    notes += of_draws
    text = _sampled(
        fitted, replace(design, subjects=tuple(map(kept_up, design.subjects))), points, rng if noise else None
    )
    data = pd.read_csv(io.StringIO(text), na_values=".", keep_default_na=False, dtype={"ID": str})
    data["ID"] = data["ID"].map(unguarded)

    spans, parts, bands, unsteady = sampled_spans(fitted, design, outeq, start, end), [], [], []
    for found in spans.profiles(repeat(points)):
        regimen = found.window.subject.id
        ids = [f"{regimen}_{k + 1}" for k in range(subjects)]
        columns = {"id": ids, "regimen": regimen, **found.place, **found.measures}
        parts.append(pd.DataFrame({**columns, "trough_time": found.span.trough_time}))
        shown = found.curves[found.steady] if found.steady.any() else found.curves
        percentiles = dict(zip(("low", "median", "high"), np.percentile(shown, [5, 50, 95], axis=0), strict=True))
        bands.append(Course(found.window, outeq - 1, percentiles))
        if not found.steady.all():
            unsteady.append(f"{(~found.steady).sum()} of {subjects} on {regimen}")
    if unsteady:
        notes.append(
            Note(
                f"In some subjects the drug accumulates without limit, and reaches no steady state: "
                f"{listing(unsteady)}. "
                "Their samples are -99 and their exposures empty, and the medians and the figure leave them out.",
                Kind.NO_STEADY_STATE,
            )
        )
    exposures = pd.concat(parts, ignore_index=True)
    by_span = exposures.groupby(["regimen", "block", "start", "end"], sort=False)
    medians = by_span[[*MEASURES, "trough_time"]].median().reset_index()
    parameters = pd.DataFrame(points, columns=fitted.model.names)
    parameters.insert(0, "id", np.arange(1, subjects + 1))
    tables = {"data": data, "exposure": exposures, "parameters": parameters}
    warnings = fitted.warnings([*notes, *spans.notes(), *spans.length_notes()])
    population = source_of_draws(fitted, sampling == "split")
    return Simulation(tables, warnings, text, medians, bands, len(design.subjects), outeq, population)


def _sampled(fitted: Fitted, design: Data, points: Floats, noise: np.random.Generator | None) -> str:
    """A data file in which every point takes every regimen."""
    solver, simulated = fitted.bound_to(design).for_prediction(), []
    for number, regimen in enumerate(design.subjects):
        values = subject_predictions(solver, number, fitted.rows(points))
        values = fitted.with_noise(replace(design, subjects=(regimen,)), values, noise) if noise else values
        simulated += [_observed(regimen, f"{regimen.id}_{k}", row) for k, row in enumerate(values.tolist(), start=1)]
    return data_text(replace(design, subjects=tuple(simulated)))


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
