"""A first look at the data, before any fit: samples, covariates, suspect rows, and what a model's ranges allow."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.data.data_check import survey
from npsa.analyses.data.nca_table import Nca, nca_table
from npsa.analyses.data.odd_levels import odd_levels
from npsa.analyses.exposure.curves import TimeCourse, Window
from npsa.analyses.exposure.figure_curves import figure_window, summarised_courses
from npsa.inputs.administrations import inputs_by_output, last_doses_of_drug
from npsa.inputs.labels import Labels
from npsa.inputs.subset import Subset
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.box import Box, Range
from npsa.likelihood.predictions import observation_rows, subject_predictions, with_fixed_effects
from pkmodels.arrays import Floats
from pkmodels.conventions import Conventions
from pkmodels.errors import Faults, listing
from pkmodels.model import Model
from pkmodels.notes import Kind, Note, kind_of, stops_and_warnings
from pkmodels.subjects import NOT_MEASURED, Data, Subject

_POINTS, _SUBJECTS_DRAWN, _CURVES = 1000, 12, 30
_NOISE = 1.3  # the factor by which a level may lie beyond every curve, and still be only noise


@dataclass(frozen=True)
class Exploration:
    """`courses` have curves from across the model's ranges, for some subjects. `facts` are as in `survey`."""

    source: str
    labels: Labels
    facts: list[tuple[str, str]]
    warnings: list[str]
    suspects: list[str]
    samples: pd.DataFrame
    covariates: pd.DataFrame
    nca: Nca | None
    courses: list[TimeCourse]


def exploration(
    data: Data, model: Model | None, bolus: str | None, labels: Labels, tell: Callable[[str], None]
) -> Exploration:
    errors, notes, facts = survey(data, model, None, None, Conventions(), Subset.of())
    Faults(errors).raise_any()
    after, amounts = last_doses_of_drug(data)
    lines = [each.line for subject in data.subjects for each in subject.observations]
    samples = observation_rows(data).assign(after_dose=after, dose=amounts, line=lines)
    suspects = [*(each for each in notes if kind_of(each) == Kind.SUSPECT_ROW), *odd_levels(samples, data.source)]
    warnings, courses = [each for each in notes if each not in suspects], []
    if model is not None:
        tell("Solving the model across its ranges")
        points = Box([Range.natural(each) for each in model.parameters]).draw(np.random.default_rng(0), _POINTS)
        samples[["least", "most"]] = _reach(data, _Unfitted(model), points)
        warnings += _out_of_reach(samples)
        courses = list(_courses(data, _Unfitted(model), points))
    measured_inputs = set[int]().union(*inputs_by_output(data).values())
    nca = nca_table(data, min(measured_inputs) + 1, bolus, labels) if measured_inputs else None
    if nca and len(nca.table):
        warnings += [each for each in stops_and_warnings(nca.warnings) if each not in notes]
    return Exploration(data.source, labels, facts, warnings, suspects, samples, _covariates(data), nca, courses)


@dataclass(frozen=True)
class _Unfitted:
    """A model with its fixed effects as they are written."""

    model: Model

    def bound_to(self, data: Data) -> Accuracy:
        return Accuracy(data, self.model, "auto")

    def rows(self, points: Floats) -> Floats:
        return with_fixed_effects(self.model, points)


def _covariates(data: Data) -> pd.DataFrame:
    """Each subject's median of each numeric covariate, by ID."""
    medians = {}
    for subject in data.subjects:
        cells = [
            (name, cell.value) for each in subject.occasions for name, own in each.covariates.items() for cell in own
        ]
        numbers: dict[str, list[float]] = {name: [] for name in data.covariates}
        for name, value in cells:
            if not isinstance(value, str) and value != NOT_MEASURED:
                numbers[name].append(value)
        medians[subject.id] = [np.median(own) if own else np.nan for own in numbers.values()]
    return pd.DataFrame(medians.values(), list(medians), list(data.covariates), float).dropna(axis=1, how="all")


def _reach(data: Data, model: _Unfitted, points: Floats) -> Floats:
    """For each observation row, the least and the greatest prediction."""
    solver, rows = model.bound_to(data).for_search(), model.rows(points)
    each = (subject_predictions(solver, number, rows, strict=False) for number in range(len(data.subjects)))
    return np.vstack([np.column_stack([np.fmin.reduce(own), np.fmax.reduce(own)]) for own in each])


def _out_of_reach(samples: pd.DataFrame) -> Iterator[str]:
    rows = samples[(samples["cens"] == "none") & (samples["dose"] > 0) & (samples["obs"] > 0)]
    for side, beyond in (
        ("above", rows["obs"] > _NOISE * rows["most"]),
        ("below", _NOISE * rows["obs"] < rows["least"]),
    ):
        if beyond.any():
            text = f"{beyond.sum()} level(s) lie well {side} all of {_POINTS:,} curves from across the model's ranges"
            yield Note(f"{text} (line {listing(rows['line'][beyond])}). Widen those, or check the units.", Kind.RANGE)


def _courses(data: Data, model: _Unfitted, points: Floats) -> Iterator[TimeCourse]:
    """For each output, those of the first sampled occasion of subjects from all through the file."""
    for output in range(len(model.model.outputs)):
        found = [_first_sampled_span(subject, output) for subject in data.subjects]
        spans = [span for span in found if span]
        step = max(math.ceil(len(spans) / _SUBJECTS_DRAWN), 1)
        windows = [figure_window(*span) for span in spans[::step]]
        yield from summarised_courses(model, data, windows, output, points[: _POINTS // 4], _band_and_examples)


def _first_sampled_span(subject: Subject, output: int) -> tuple[Subject, int, float, float] | None:
    """The subject, the first of its occasions with a sample of the output, its start, and its last such sample."""
    for block, occasion in enumerate(subject.occasions):
        end = max((sample.time for sample in occasion.observations if sample.output == output), default=-math.inf)
        if end > occasion.start:
            return subject, block, occasion.start, end
    return None


def _band_and_examples(window: Window, predictions: Floats) -> dict[str, Floats]:
    # A slice would keep all the predictions in memory, so the examples are copied.
    examples = predictions[:_CURVES].copy()
    return {"least": np.fmin.reduce(predictions), "most": np.fmax.reduce(predictions), "some": examples}
