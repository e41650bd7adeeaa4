"""A finished run as a population: its data, its model at the fitted values, and its support points.

A run's `_inputs` are the contents of the data and model files that it keeps, and its `theta` has the support points
with their weights in the column "prob". The *smooth population* is a mixture of normals that is estimated from the same
subjects. The *shared unknowns* are the fixed effects, and the gamma or lambda of the residual error. A fixed effect's
`start` is the value that a model is solved with.
"""

import os
from collections.abc import Collection, Sequence
from dataclasses import fields, replace
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from io_pmetrics.data.reader import parse_saved_data
from io_pmetrics.models.reader import parse_model
from io_pmetrics.models.writer import model_text
from npsa.inputs.known_units import with_units_of
from npsa.inputs.sources import PathLike, TableSource
from npsa.inputs.studied import Studied
from npsa.inputs.timeline import Timeline
from npsa.likelihood.error_families.registry import families_of
from npsa.populations.distributions import Distribution, NormalMixture, SupportPoints, draw_parameters
from npsa.populations.normals import Normals
from npsa.populations.population import Population
from npsa.populations.scale import Scale
from npsa.results.destination import holds_run
from npsa.results.error_unknowns import unknowns_by_name
from npsa.results.folder import read_run
from npsa.results.run import Run, has_support_points, is_rough_start
from npsa.results.smooth import Smooth, kept_smooth
from npsa.results.smooth_misfit import misfit_warnings
from pkmodels.conventions import Conventions
from pkmodels.covariates import courses
from pkmodels.errors import InputError
from pkmodels.model import Covariate, Model
from pkmodels.notes import Kind, Level, Note, at_level, kind_of, level_of, reworded, stops_and_warnings
from pkmodels.subjects import Data

_parsed_data = lru_cache(maxsize=1)(parse_saved_data)  # One run often serves many patients in turn.

_DRAWS_THAT_STAND_FOR_IT = 2000  # They serve where an analysis needs the smooth population as points.

# These are about the support points, the search for them, and the dosing of single subjects of the study.
# The smooth population has warnings of its own for its ranges and for subjects that it cannot solve.
_ABOUT_THE_SUPPORT_POINTS = (Kind.RANGE, Kind.SEARCH, Kind.SOLVER, Kind.REGIMEN)


def population_of(run: Run) -> Population:
    """The run under its support points, or under its smooth population if it has none."""
    if run.pred.empty:
        raise InputError("this needs a run of a PK model. A CustomLikelihood has no predictions.")
    if not has_support_points(run):
        record = kept_smooth(run)
        assert record is not None  # Such a run does not open without it.
        model = fitted_model(run, record)
        mixture = smooth_mixture(record, model, run.seed)
        return Population(model, mixture, RunOrigin(run, model), variation=record.within_subjects)
    model = fitted_model(run, run)
    support = SupportPoints(run.theta.drop(columns="prob").to_numpy(float), run.theta["prob"].to_numpy())
    return Population(model, support, RunOrigin(run, model))


def smooth_mixture(record: Smooth, model: Model, seed: int) -> NormalMixture:
    """The distribution that a run's `record` of its smooth population describes, for the model that goes with it."""
    normals = Normals(record.shares, record.means, record.covariances)
    scale = Scale(model.parameters)
    points = draw_parameters(normals, scale, _DRAWS_THAT_STAND_FOR_IT, np.random.default_rng(seed))
    words = f"the smooth population of {len(record.subjects)} subjects"
    has_heavy_tails = all(family.has_heavy_tails for family in families_of(model))
    messages = [*record.warnings, *misfit_warnings(record)]
    return NormalMixture(normals, scale, points, words, messages, allows_for_blunders=has_heavy_tails)


def model_as_stated(run: Run) -> Model:
    """The model of a run that has no support points, with the residual error and the starts that its fit began with."""
    model = _with_effects_at(_written_model(run), run.settings["beta_start"], run)
    return model.with_sd_from(run.settings["sd_from"])


def fitted_model(run: Run, estimates: Run | Smooth) -> Model:
    """The run's model, with its shared unknowns at the `estimates` of the run itself or of its smooth population."""
    model = _written_model(run)
    model = _with_effects_at(model, [estimates.fixed[effect.name] for effect in model.fixed_effects], run)
    if isinstance(estimates, Smooth) and estimates.error is not None:
        return replace(model, error=estimates.error)
    error = model.error.with_unknowns(unknowns_by_name(model.error, estimates.gamma, estimates.lambda_))
    return replace(model, error=error).with_sd_from(run.settings["sd_from"])


def _written_model(run: Run) -> Model:
    return parse_model(run._inputs["model.txt"], run.settings["model"])


def _with_effects_at(model: Model, values: Sequence[float], run: Run) -> Model:
    """The model with its fixed effects at the first of these values, and with the ranges that the run gave them."""
    effects = []
    for effect, value in zip(model.fixed_effects, values, strict=False):
        lower, upper = run.settings["ranges"][effect.name]
        effects.append(replace(effect, lower=lower, upper=upper, start=value))
    return replace(model, fixed_effects=tuple(effects))


class RunOrigin:
    """The `Origin` of a population that was fitted. The data are read when they are first needed."""

    def __init__(self, run: Run, model: Model) -> None:
        self.run = run
        self.labels = run._labels
        self.seed = run.seed
        self._model = model

    @cached_property
    def data(self) -> Data:
        """The run's copy of its data, read as it was for the fit."""
        settings = self.run.settings
        conventions = Conventions(**{each.name: settings.get(each.name, each.default) for each in fields(Conventions)})
        data = _parsed_data(self.run._inputs["data.csv"], settings["data"], conventions)
        return replace(data, literal_covariates=self.run._literal_covariates)

    @cached_property
    def studied(self) -> Studied:
        """The ranges of the covariates and the doses in the run's data."""
        timeline = Timeline.of(self.data, with_units_of(self.data, self.labels))
        return Studied.of_data(self.data, self._model, timeline.day)

    @property
    def solver(self) -> str:
        """The run's own. Where scikits.odes is not installed, the same method comes from the compiled CVODE."""
        solver = self.run.settings["solver"]
        if solver == "scikits-odes" and not find_spec("scikits_odes_sundials"):
            return "cvode"
        return solver

    def patients(self, covariates: Collection[str]) -> pd.DataFrame:
        """A row for each subject, with its first value of each of these covariates that the data have.

        The values are of one moment, so they suit each other, and a category stays one.
        """
        columns = {}
        for name in covariates:
            if name in self.data.covariates:
                by_subject = [courses(self.data, subject, Covariate(name)) for subject in self.data.subjects]
                columns[name] = [occasions[0].values[0] for occasions in by_subject]
        return pd.DataFrame(columns)

    def residual_error_notes(self) -> list[str]:
        """There are none, since the fit has settled the residual error."""
        return []

    def messages(self, own: list[str], distribution: Distribution) -> list[str]:
        """An analysis' own messages, between the faults of the whole fit and the run's other warnings.

        The run's notes were shown by the fit, and are not repeated. Warnings that do not bear on this
        `distribution` are only counted.
        """
        notes_of_the_fit = at_level(Level.NOTE, self.run.warnings)
        own = [message for message in dict.fromkeys(own) if message not in notes_of_the_fit]
        of_the_run = [warning for warning in stops_and_warnings(self.run.warnings) if warning not in own]
        passed_on = [_passed_on(each) for each in of_the_run if _bears_on(distribution, kind_of(each), self.run)]
        others = len(of_the_run) - len(passed_on)
        if others:
            text = f"The run's summary has {others} warning(s) about its own subjects or support points."
            passed_on.append(Note(text, Kind.SEARCH, Level.NOTE))
        return [*self._faults_of_the_fit(), *own, *passed_on]

    def _faults_of_the_fit(self) -> list[str]:
        """Warnings that the fit did not converge, or that an earlier release misread its data."""
        run = self.run
        warnings: list[str] = []
        if is_rough_start(run):
            text = "The fit was stopped before it had found its population. Finish it first, with `resume=True`."
            warnings.append(Note(text, Kind.NOT_CONVERGED, Level.STOP))
        elif not run.converged and run.stop_reason != "not_fitted":
            # `d_bound` estimates the log-likelihood that is left to gain, and is infinite if there is no estimate.
            why = run.stop_reason
            if has_support_points(run):
                why += f"; bound {run.d_bound:.3g}" if run.d_bound < np.inf else "; bound not known"
            text = f"This rests on a fit that did not converge ({why})."
            warnings.append(Note(text, Kind.NOT_CONVERGED))
        if self._covariates_were_misread():
            text = (
                "This run was fitted by npsa 0.1, which took a covariate of -99 for a value and let ADDL repeats set "
                "a changed covariate back. That matters for these data: fit them again."
            )
            warnings.append(Note(text, Kind.SUSPECT_INPUT))
        return warnings

    def _covariates_were_misread(self) -> bool:
        """Whether the fit read its covariates as npsa 0.1 did, and today's reading gives some subject other values."""
        if not self.data.literal_covariates:
            return False
        today = replace(self.data, literal_covariates=False)
        try:
            return any(
                courses(self.data, subject, covariate) != courses(today, subject, covariate)
                for covariate in self._model.used_covariates.values()
                for subject in today.subjects
            )
        except InputError:
            return True


def _bears_on(distribution: Distribution, kind: Kind, run: Run) -> bool:
    """Whether a run's warning of this kind bears on what is computed from this distribution."""
    if kind == Kind.TIME_UNIT:  # The fit has found the rates in that unit.
        return False
    if kind == Kind.IMPLAUSIBLE:  # A smooth population that came after support points has had its own check of sense.
        return distribution.is_discrete or not has_support_points(run)
    if distribution.allows_for_blunders and kind in (Kind.SUSPECT_ROW, Kind.UNEXPLAINED_SUBJECT):
        return False
    return distribution.is_discrete or kind not in _ABOUT_THE_SUPPORT_POINTS


def _passed_on(warning: str) -> Note:
    """A run's warning as an analysis repeats it, with words that say where it is from."""
    kind = kind_of(warning)
    level = level_of(warning)
    if kind == Kind.UNEXPLAINED_SUBJECT:  # Beside a dose, its own words would seem to be about the patient.
        warning = "the model fits some of its own subjects poorly. The run's summary names them."
    source = "the run's support points" if kind == Kind.RANGE else "the run"
    return Note(reworded(warning, f"From {source}: {warning}"), kind, level)


def as_run(run: Run | PathLike) -> Run:
    """The run itself, or the one that a folder holds."""
    if isinstance(run, Run):
        return run
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"a {type(run).__name__} was given for the run. Give a Result or a run's folder first.")
    return read_run(Path(run))


def population_of_points(points: TableSource, model: Model) -> Population | None:
    """The population of the run whose own theta.csv and model these are, if there is such a run."""
    if not isinstance(points, str | os.PathLike):
        return None
    path = Path(points)
    if path.name != "theta.csv" or not holds_run(path.parent):
        return None
    try:
        run = read_run(path.parent)
    except InputError:  # Pmetrics writes a result.json too.
        return None
    if run._inputs["model.txt"] != model_text(model).encode():
        return None
    return population_of(run)


def values_used_notes(points: TableSource, model: Model) -> list[str]:
    """Tell a caller who gave a run's theta.csv as the `points` which of its fitted values the `model` has."""
    values = [f"{scale.kind} = {scale.value:.5g}" for scale in model.error.named_scales.values() if not scale.fixed]
    values += [f"{effect.name} = {effect.start:.5g}" for effect in model.fixed_effects]
    if not values:
        return []
    text = f"{points} belongs to a run of this model, so that run's values were used: {', '.join(values)}."
    return [Note(text, Kind.POINTS)]
