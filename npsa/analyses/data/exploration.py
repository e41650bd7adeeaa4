"""A first look at the data, before any fit: samples, covariates, suspect rows, and what a model's ranges allow.

A range is the lower and upper bound that the model gives a parameter, and a point is one value for each random
parameter. Inputs and outputs count from 0, except in tables. In the table of samples, `obs` is the level, `cens` is
"none" unless that is censored, and `dose` is 0 before the first dose. A `Window` is a span of one occasion with a grid
of times, and a `TimeCourse` has named curves at those times.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from npsa.analyses.data.data_check import Fact, check_data_and_model
from npsa.analyses.data.nca_table import Nca, non_compartmental_analysis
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

_POINTS = 1000  # So many points from across the model's ranges are solved at every sample.
_POINTS_IN_FIGURE = 250  # So many of those make the band in the figure.
_EXAMPLE_CURVES = 30  # So many of those are drawn as lines.
_SUBJECTS_IN_FIGURE = 12  # The figure has at most so many subjects.
_NOISE_FACTOR = 1.3  # A level may lie beyond every curve by this factor, and still be only noise.


@dataclass(frozen=True)
class Exploration:
    """All that the first look at a study shows.

    - `source` names the data file, and `labels` has the user's names and units.
    - `facts` say what the data and the model hold, as pairs of a heading and a text.
    - `suspects` are the messages about rows that look mistyped, and `warnings` all other messages.
    - `samples` has a row for each observation, with its `line`, its last `dose` and its time `after_dose`. With a model
      it also has the `least` and the `most` that the model's ranges allow.
    - `covariates` has a row for each subject, with its median of each numeric covariate.
    - `nca` is the non-compartmental analysis, or None if no dose is of a drug that was measured.
    - `courses` have curves from across the model's ranges, for some subjects.
    """

    source: str
    labels: Labels
    facts: list[Fact]
    warnings: list[str]
    suspects: list[str]
    samples: pd.DataFrame
    covariates: pd.DataFrame
    nca: Nca | None
    courses: list[TimeCourse]


@dataclass(frozen=True)
class _UnfittedModel:
    """A model with its fixed effects as they are written. It stands in for a population where curves are solved."""

    model: Model

    def bound_to(self, data: Data) -> Accuracy:
        """The model joined to these data, from which solvers are made."""
        return Accuracy(data, self.model, "auto")

    def rows(self, points: Floats) -> Floats:
        """The points with the fixed effects after their own columns, as a solver takes them."""
        return with_fixed_effects(self.model, points)


class _SampledSpan(NamedTuple):
    """The time from the start of one of a subject's occasions, counted from 0, to its last sample of an output."""

    subject: Subject
    occasion_number: int
    start: float
    end: float


def exploration(
    data: Data, model: Model | None, bolus: str | None, labels: Labels, tell: Callable[[str], None], seed: int
) -> Exploration:
    """Take the first look at a study. It raises InputError if the data, or the model with them, cannot be used.

    `bolus` is the route of doses with no duration, "iv" or "oral", or None to judge that by the levels. `tell` is
    called with the name of a stage that may take long. The `seed` is for the points at which the model is solved.
    """
    # The data are read already, so these are the defaults for reading, and a subset that keeps everything.
    check = check_data_and_model(data, model, sd_from=None, sheet=None, conventions=Conventions(), subset=Subset.of())
    Faults(check.errors).raise_any()

    samples = _sample_rows(data)
    suspects = [message for message in check.messages if kind_of(message) == Kind.SUSPECT_ROW]
    suspects += odd_levels(samples, data.source)
    warnings = [message for message in check.messages if message not in suspects]

    courses: list[TimeCourse] = []
    if model is not None:
        tell("Solving the model across its ranges")
        unfitted = _UnfittedModel(model)
        # Half of the points are uniform in the ranges. For a positive parameter, the others are about log-uniform.
        ranges = Box([Range.natural(parameter) for parameter in model.parameters])
        points = ranges.draw(np.random.default_rng(seed), _POINTS)
        samples[["least", "most"]] = _prediction_limits(data, unfitted, points)
        warnings += _beyond_the_ranges_warnings(samples)
        courses = list(_curves_across_the_ranges(data, unfitted, points[:_POINTS_IN_FIGURE]))

    nca = _nca_of_first_measured_input(data, bolus, labels)
    if nca and len(nca.table):
        # The analysis's mere notes are left out, and so is what the check has said already.
        warnings += [message for message in stops_and_warnings(nca.warnings) if message not in check.messages]

    return Exploration(
        source=data.source,
        labels=labels,
        facts=check.facts,
        warnings=warnings,
        suspects=suspects,
        samples=samples,
        covariates=_covariate_medians(data),
        nca=nca,
        courses=courses,
    )


def _sample_rows(data: Data) -> pd.DataFrame:
    """A row for each observation, with the amount of its drug's last dose, the time since that, and its line."""
    times_after_dose, amounts = last_doses_of_drug(data)
    lines = [sample.line for subject in data.subjects for sample in subject.observations]
    return observation_rows(data).assign(after_dose=times_after_dose, dose=amounts, line=lines)


def _nca_of_first_measured_input(data: Data, bolus: str | None, labels: Labels) -> Nca | None:
    """The non-compartmental analysis of the lowest input whose doses raise an output, if there is such an input."""
    measured_inputs = [input for inputs in inputs_by_output(data).values() for input in inputs]
    if not measured_inputs:
        return None
    # The analysis counts inputs from 1.
    return non_compartmental_analysis(data, min(measured_inputs) + 1, bolus, labels)


def _covariate_medians(data: Data) -> pd.DataFrame:
    """Each subject's median of each numeric covariate, by ID."""
    medians = {}
    for subject in data.subjects:
        medians[subject.id] = [_covariate_median(subject, name) for name in data.covariates]
    table = pd.DataFrame(medians.values(), index=list(medians), columns=list(data.covariates), dtype=float)
    return table.dropna(axis=1, how="all")


def _covariate_median(subject: Subject, name: str) -> float:
    """The median of the numbers that are written for a subject in a covariate's column, or NaN if there are none."""
    values = [cell.value for occasion in subject.occasions for cell in occasion.covariates.get(name, ())]
    numbers = [value for value in values if not isinstance(value, str) and value != NOT_MEASURED]
    if not numbers:
        return math.nan
    return float(np.median(numbers))


def _prediction_limits(data: Data, unfitted: _UnfittedModel, points: Floats) -> Floats:
    """The least and the greatest prediction among the points, as observation rows x 2. Failed solves are ignored."""
    solver = unfitted.bound_to(data).for_search()
    rows = unfitted.rows(points)
    limits = []
    for subject_number in range(len(data.subjects)):
        predictions = subject_predictions(solver, subject_number, rows, strict=False)
        limits.append(np.column_stack([np.fmin.reduce(predictions), np.fmax.reduce(predictions)]))
    return np.vstack(limits)


def _beyond_the_ranges_warnings(samples: pd.DataFrame) -> Iterator[str]:
    """A warning for the levels well above the `most` that the model's ranges allow, and one for those below `least`."""
    rows = samples[(samples["cens"] == "none") & (samples["dose"] > 0) & (samples["obs"] > 0)]
    lines_by_side = {
        "above": rows.loc[rows["obs"] > _NOISE_FACTOR * rows["most"], "line"],
        "below": rows.loc[_NOISE_FACTOR * rows["obs"] < rows["least"], "line"],
    }
    for side, lines in lines_by_side.items():
        if len(lines):
            text = (
                f"{len(lines)} level(s) lie well {side} all of {_POINTS:,} curves from across the model's ranges "
                f"(line {listing(lines)}). Widen those, or check the units."
            )
            yield Note(text, Kind.RANGE)


def _curves_across_the_ranges(data: Data, unfitted: _UnfittedModel, points: Floats) -> Iterator[TimeCourse]:
    """The points' curves of each output, in the first sampled occasion of a few subjects from all through the file."""
    for output in range(len(unfitted.model.outputs)):
        spans = []
        for subject in data.subjects:
            span = _first_sampled_span(subject, output)
            if span:
                spans.append(span)
        step = max(math.ceil(len(spans) / _SUBJECTS_IN_FIGURE), 1)
        windows = [figure_window(span.subject, span.occasion_number, span.start, span.end) for span in spans[::step]]
        yield from summarised_courses(unfitted, data, windows, output, lambda _: points, _band_and_examples)


def _first_sampled_span(subject: Subject, output: int) -> _SampledSpan | None:
    """The span of the subject's first occasion that has a sample of the output after its start, if any has."""
    for number, occasion in enumerate(subject.occasions):
        times = [sample.time for sample in occasion.observations if sample.output == output]
        if times and max(times) > occasion.start:
            return _SampledSpan(subject, number, occasion.start, max(times))
    return None


def _band_and_examples(window: Window, predictions: Floats) -> dict[str, Floats]:
    """From predictions that are points x times: the `least` and the `most` at each time, and `some` whole curves."""
    # A slice would keep all the predictions in memory, so the examples are copied.
    examples = predictions[:_EXAMPLE_CURVES].copy()
    return {"least": np.fmin.reduce(predictions), "most": np.fmax.reduce(predictions), "some": examples}
