"""A finished run as a model to compute with: its data, its model at the fitted values, and its distribution."""

import copy
import os
from collections.abc import Iterable
from dataclasses import fields, replace
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Self

import numpy as np

from io_pmetrics.data.reader import parse_saved_data
from io_pmetrics.models.reader import parse_model
from io_pmetrics.models.writer import model_text
from io_pmetrics.units import seconds_in
from npsa.inputs.known_units import unit_conflicts, with_units_of
from npsa.inputs.labels import Labels
from npsa.inputs.later_data import read_like
from npsa.inputs.odd_doses import odd_doses
from npsa.inputs.sources import PathLike, TableSource
from npsa.inputs.studied import Studied
from npsa.inputs.timeline import Timeline
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.predictions import with_fixed_effects
from npsa.likelihood.residual_error import standard_deviations
from npsa.likelihood.samples import sample_table
from npsa.results.destination import holds_run
from npsa.results.folder import read_run
from npsa.results.run import Run
from npsa.results.smooth import Smooth
from pkmodels.arrays import Floats
from pkmodels.conventions import Conventions
from pkmodels.covariates import courses
from pkmodels.errors import Faults, InputError
from pkmodels.model import Model
from pkmodels.notes import Kind, Level, Note, at_level, kind_of, level_of, noted, stops_and_warnings
from pkmodels.subjects import Data

_parsed_data = lru_cache(maxsize=1)(parse_saved_data)  # One run often serves many patients in turn.


class Fitted:
    """`points` and `weights` are the run's support points, and `result` is the run itself.

    `shared` has the gamma, lambda and fixed effects that go with those points.
    """

    def __init__(self, result: Run) -> None:
        if result.pred.empty:
            raise InputError("this needs a run of a PK model. A CustomLikelihood has no predictions.")
        self.result, settings = result, result.settings
        self.shared: Run | Smooth = result
        self.seed, self.labels = result.seed, result._labels
        self.points, self.weights = result.theta.drop(columns="prob").to_numpy(float), result.theta["prob"].to_numpy()
        self.conventions = Conventions(**{f.name: settings.get(f.name, f.default) for f in fields(Conventions)})

    @cached_property
    def data(self) -> Data:
        read = _parsed_data(self.result._inputs["data.csv"], self.result.settings["data"], self.conventions)
        return replace(read, literal_covariates=self.result._literal_covariates)

    @property
    def solver(self) -> str:
        """The run's own. Where scikits.odes is not installed, the same method comes from the compiled CVODE."""
        solver = self.result.settings["solver"]
        return "cvode" if solver == "scikits-odes" and not find_spec("scikits_odes_sundials") else solver

    @cached_property
    def model(self) -> Model:
        """Its fixed effects, and its gamma or lambda, start at the fitted values."""
        result, shared, ranges = self.result, self.shared, self.result.settings["ranges"]
        model = parse_model(result._inputs["model.txt"], result.settings["model"])
        effects = tuple(
            replace(effect, lower=ranges[effect.name][0], upper=ranges[effect.name][1], start=shared.fixed[effect.name])
            for effect in model.fixed_effects
        )
        fitted = [gamma or lambda_ or 0.0 for gamma, lambda_ in zip(shared.gamma, shared.lambda_, strict=True)]
        scales = tuple(replace(scale, value=value) for scale, value in zip(model.error.scales, fitted, strict=False))
        error = replace(model.error, scales=scales, sd_from=result.settings["sd_from"])
        return replace(model, fixed_effects=effects, error=error)

    @property
    def population(self) -> str:
        """Words for the reader of an analysis."""
        return f"the run's {len(self.points)} support point(s)"

    @property
    def error_words(self) -> str:
        """A sentence that says how levels are weighed."""
        return f"The SD of the residual error is taken from the {self.model.error.sd_from}."

    def with_sd_from(self, source: str | None) -> Self:
        """The same population, with new levels weighed by an SD of the "observation" or of the "prediction".

        Call it after the population is chosen, since the smooth one is always estimated as the run was fitted.
        """
        changed = copy.copy(self)
        changed.model = self.model.with_sd_from(source)
        return changed

    def require_assay(self) -> None:
        """Raise InputError if the model has no error model. That of a run always has."""

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.points[rng.choice(len(self.points), count, p=self.weights / self.weights.sum())]

    @property
    def posterior(self) -> Floats:
        """A row per subject."""
        return self.result.posterior["prob"].to_numpy().reshape(-1, len(self.points))

    @cached_property
    def studied(self) -> Studied:
        """What is known of the patients and the doses that the population came from."""
        return Studied.of_data(self.data, self.model, Timeline.of(self.data, self.known_units).day)

    @property
    def known_units(self) -> Labels:
        """The labels, with the units that the fitted data's own header gives."""
        return with_units_of(self.data, self.labels)

    def read(
        self,
        source: TableSource | Data,
        sheet: str | None = None,
        date_order: str | None = None,
        grave: Level = Level.WARNING,
    ) -> Data:
        """Other data, read as the run's own were. Their notes also name units and covariates unlike the study's.

        `grave` is the level of the message for what could put a dose severalfold off: a column in another unit, a
        covariate far beyond any that was studied, or a dose that is written twice.
        """
        data = read_like(self.data, self.model, source, sheet, date_order)
        beyond = self.studied.covariate_warnings(data, self.model, grave)
        conflicts = noted(Kind.SUSPECT_INPUT, unit_conflicts(data, self.known_units), grave)
        notes: list[str] = []
        for message in data.notes:
            if kind_of(message) == Kind.REPEATED_DOSE:
                notes.append(Note(message, Kind.REPEATED_DOSE, grave))
            # Where the population's own unit of time is known, the file's either agrees with it or is a conflict.
            elif kind_of(message) != Kind.TIME_UNIT or not seconds_in(self.known_units.unit("time")):
                notes.append(message)
        return replace(data, notes=(*notes, *conflicts, *beyond))

    def odd_doses(self, data: Data) -> list[str]:
        return [odd.note(data) for odd in odd_doses(data, self.data) if odd.clearly_odd]

    def output(self, outeq: int) -> int:
        """An output's number, counted from 0."""
        if outeq not in range(1, len(self.model.outputs) + 1):
            raise InputError(f"`outeq` is {outeq}, but the model has {len(self.model.outputs)} output(s).")
        return int(outeq) - 1

    def numbering_notes(self, option: str) -> list[str]:
        """For the option "input" or "outeq", where the data's numbers would choose another than the option's."""
        inputs = {dose.input for subject in self.data.subjects for dose in subject.doses}
        if option not in self.data.from_zero or (len(inputs) if option == "input" else len(self.model.outputs)) < 2:
            return []
        text = f"`{option}` counts from 1, but the fitted data count from 0: `{option}=1` is their {option.upper()} 0."
        return [Note(text, Kind.SUSPECT_INPUT)]

    def warnings(self, own: Iterable[str]) -> list[str]:
        """An analysis' own messages, with the warnings of the run that it rests on. Its notes are not repeated."""
        result = self.result
        notes_of_the_fit = at_level(Level.NOTE, result.warnings)
        own = [message for message in dict.fromkeys(own) if message not in notes_of_the_fit]
        first: list[str] = []
        if not result.converged and result.stop_reason != "not_fitted":
            bound = f"bound {result.d_bound:.3g}" if result.d_bound < np.inf else "bound not known"
            text = f"This rests on a fit that did not converge ({result.stop_reason}; {bound})."
            first.append(Note(text, Kind.NOT_CONVERGED))
        if self._covariates_were_misread():
            first.append(
                "This run was fitted by npsa 0.1, which took a covariate of -99 for a value and let ADDL repeats set "
                "a changed covariate back. That matters for these data: fit them again."
            )
        of_the_run = [warning for warning in stops_and_warnings(result.warnings) if warning not in own]
        repeated = [_passed_on(warning) for warning in of_the_run if self._rests_on(kind_of(warning))]
        others = len(of_the_run) - len(repeated)
        if others:
            text = f"The run's summary has {others} warning(s) about its own subjects or support points."
            repeated.append(Note(text, Kind.SEARCH, Level.NOTE))
        return [*noted(Kind.SUSPECT_INPUT, first), *own, *repeated]

    def _rests_on(self, kind: Kind) -> bool:
        """Whether a warning of this kind about the run bears on what is computed from this population."""
        return kind != Kind.TIME_UNIT  # The fit has found the rates in that unit.

    def values_used(self, points: TableSource) -> list[str]:
        """The note that tells a caller who gave this run's theta.csv which fitted values came with it."""
        values = [f"{scale.kind} = {scale.value:.5g}" for scale in self.model.error.scales if not scale.fixed]
        values += [f"{effect.name} = {effect.start:.5g}" for effect in self.model.fixed_effects]
        text = f"{points} belongs to a run of this model, so that run's values were used: {', '.join(values)}."
        return [Note(text, Kind.POINTS)] if values else []

    def _covariates_were_misread(self) -> bool:
        if not self.data.literal_covariates:
            return False
        today = replace(self.data, literal_covariates=False)
        try:
            return any(
                courses(self.data, subject, covariate) != courses(today, subject, covariate)
                for covariate in self.model.used_covariates.values()
                for subject in today.subjects
            )
        except InputError:
            return True

    def bound_to(self, data: Data) -> Accuracy:
        return Accuracy(data, self.model, self.solver)

    def rows(self, points: Floats) -> Floats:
        return with_fixed_effects(self.model, points)

    def sd(self, data: Data, predictions: Floats, sd_from: str | None = None) -> Floats:
        """The error model's SD for predictions that have a column for each of the data's observation rows."""
        model, faults = self.model.with_error_fixed(), Faults()
        samples = sample_table(data, model.with_sd_from(sd_from), faults)
        faults.raise_any()
        return standard_deviations(samples, predictions, np.zeros(1))

    def with_noise(self, data: Data, predictions: Floats, rng: np.random.Generator) -> Floats:
        """The predictions with noise. Its SD comes from the prediction, the true value, whatever `sd_from` is."""
        return predictions + self.sd(data, predictions, "prediction").clip(0) * rng.normal(size=predictions.shape)


def opened(run: Run | PathLike) -> Fitted:
    if not isinstance(run, Run | str | os.PathLike):
        raise InputError(f"a {type(run).__name__} was given for the run. Give a Result or a run's folder first.")
    return Fitted(run if isinstance(run, Run) else read_run(Path(run)))


def run_of_points(points: TableSource, model: Model) -> Fitted | None:
    """The run whose own theta.csv and model these are, if there is one."""
    path = Path(points) if isinstance(points, str | os.PathLike) else None
    if path is None or path.name != "theta.csv" or not holds_run(path.parent):
        return None
    try:
        run = read_run(path.parent)
    except InputError:  # Pmetrics writes a result.json too.
        return None
    return Fitted(run) if run._inputs["model.txt"] == model_text(model).encode() else None


def _passed_on(warning: str) -> Note:
    kind = kind_of(warning)
    if kind == Kind.UNEXPLAINED_SUBJECT:  # Beside a dose, its own words would seem to be about the patient.
        warning = "the model fits some of its own subjects poorly. The run's summary names them."
    source = "the run's support points" if kind == Kind.RANGE else "the run"
    return Note(f"From {source}: {warning}", kind, level_of(warning))
