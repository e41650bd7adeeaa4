"""What is to be run: a problem and a fitter, from a caller's data, model and points."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from io_pmetrics.models.writer import model_text
from npsa.engine.problems import PKProblem, Problem, custom_problem
from npsa.engine.ranges import lacks_ranges, model_for
from npsa.engine.smooth_methods import LogNormalMethod, SmoothMethod, with_sd_from_prediction_if_possible
from npsa.fitters.given import Given
from npsa.fitters.method import FitMethod
from npsa.inputs.models import as_model, effects_as_written, error_as_written
from npsa.inputs.points import read_points
from npsa.inputs.smooth_request import SmoothRequest, given_options
from npsa.inputs.sources import PathLike, TableSource, as_data, table_content
from npsa.inputs.subset import as_only_output
from npsa.inputs.variation import require_visit_column
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.custom import FunctionModel
from npsa.populations.run_origin import population_of_points, values_used_notes
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.library import COMPARTMENT_MODELS
from pkmodels.model import Model
from pkmodels.notes import Kind, Note, reworded
from pkmodels.subjects import Data

AnyModel = PathLike | Model | FunctionModel


@dataclass(frozen=True)
class Plan:
    problem: Problem
    fitter: FitMethod
    prior: Floats | None = None

    def settings(self) -> dict[str, Any]:
        """All that decides the result, besides the inputs and the seed."""
        likelihood = self.problem.likelihood
        ranges = likelihood.theta.ranges + likelihood.beta.ranges[: likelihood.fixed_effects]
        return {
            **self.problem.settings,
            "ranges": {item.name: [item.lower, item.upper] for item in ranges},
            "beta_start": likelihood.beta_start.tolist(),
            "prior": None if self.prior is None else f"sha256:{hashlib.sha256(self.prior.tobytes()).hexdigest()}",
            **self.fitter.options,
        }


def make_problem(data: TableSource | Data, model: AnyModel, solver: str, sd_from: str | None, threads: int) -> Problem:
    if not isinstance(model, FunctionModel):
        read = as_model(model).with_sd_from(sd_from)
        if sd_from == "observation" and read.error.needs_sd_from_prediction:
            raise InputError(
                f"`sd_from` is 'observation', which is only for normal error with no blunders. The residual error of "
                f"{read.source} takes its SD from the prediction. Leave `sd_from` out."
            )
        data = as_data(data)
        require_visit_column(data, read)
        return PKProblem(data, read, solver, threads)
    if solver != "auto" or sd_from is not None or isinstance(data, Data):
        raise InputError("solver, sd_from and read_data are for PK models. A CustomLikelihood takes a plain table.")
    return custom_problem(*table_content(data, headers=()), data if isinstance(data, pd.DataFrame) else None, model)


def fitting_plan(
    data: TableSource | Data,
    model: AnyModel,
    fitter: FitMethod,
    prior: TableSource | None,
    solver: str,
    sd_from: str | None,
    threads: int,
    smooth_options: Mapping[str, str | None],
) -> Plan:
    """The `smooth_options` are those that only the smooth population follows."""
    if isinstance(fitter, SmoothMethod):
        _require_smooth_method_can_fit(fitter, model, prior)
    if lacks_ranges(model, None):
        model = model_for(data := as_data(data), str(model))
    if isinstance(model, Model) and model.source in COMPARTMENT_MODELS:
        data = as_only_output(as_data(data))
    given = given_options(smooth_options)
    if isinstance(fitter, SmoothMethod) and not isinstance(model, FunctionModel):
        model = as_model(model)
        data = as_data(data)
        if sd_from is None and given.get("residual_error") != "model":
            model = with_sd_from_prediction_if_possible(Accuracy(data, model, solver))
        if isinstance(fitter, LogNormalMethod):
            given = _with_no_search(given, model)
    problem = make_problem(data, model, solver, sd_from, threads)
    problem.settings |= _smooth_settings(problem, given, sd_from)
    if prior is None:
        return Plan(problem, fitter)
    box = problem.likelihood.theta
    points, _, outside = read_points(prior, box.ranges, weighted=False)
    problem.notes += [Note(reworded(note, f"{note} They were moved to its edge."), Kind.POINTS) for note in outside]
    return Plan(problem, fitter, points.clip(box.lower, box.upper))


def _require_smooth_method_can_fit(method: SmoothMethod, model: AnyModel, prior: TableSource | None) -> None:
    if isinstance(model, FunctionModel):
        raise InputError(f"the method {method.name} is for PK models. Fit a CustomLikelihood with `method='hybrid'`.")
    if prior is not None:
        raise InputError(f"`prior` gives support points to start from, and the method {method.name} has none.")


def _with_no_search(given: dict[str, str], model: Model) -> dict[str, str]:
    """The options, with the residual error and the variation as the model states them unless more is asked for.

    That is how other tools fit one log-normal population.
    """
    defaults = {"residual_error": "model"}
    if not model.variation.terms and model.variation.visit_column is None and "visits" not in given:
        defaults["variation"] = "none"
    return defaults | given


def _smooth_settings(problem: Problem, given: dict[str, str], sd_from: str | None) -> dict[str, str]:
    """The options for the smooth population as a run records them. They are checked now, and not after the fit."""
    if not isinstance(problem, PKProblem):
        if given:
            raise InputError(f"`{next(iter(given))}` is for PK models. A CustomLikelihood has no smooth population.")
        return {}
    model = problem.model
    request = SmoothRequest(model.variation).with_options(given, model)
    require_visit_column(problem.data, replace(model, variation=request.variation))
    # The setting "sd_from" cannot tell a choice from the default, which the smooth population would leave behind.
    if sd_from == "observation" and not model.error.states_sd_from:
        return {"residual_error": "model"} | given
    return given


def evaluation_plan(
    data: TableSource | Data, model: AnyModel, points: TableSource, solver: str, sd_from: str | None, threads: int
) -> Plan:
    """Score points with nothing estimated: at the values of the run that they belong to, or else as written."""
    if isinstance(model, FunctionModel):
        problem = make_problem(data, model, solver, sd_from, threads)
        problem.notes += effects_as_written(model.fixed_effects)
    elif population := population_of_points(points, written := as_model(model)):
        chosen = population.origin.solver if solver == "auto" else solver
        problem = make_problem(population.read(data), _with_error_held(population.model), chosen, sd_from, threads)
        problem.notes = population.warnings([*problem.notes, *values_used_notes(points, population.model)])
    else:
        problem = make_problem(data, _with_error_held(written), solver, sd_from, threads)
        problem.notes += [*effects_as_written(written.fixed_effects), *error_as_written(written)]
    return scoring_plan(problem, points)


def scoring_plan(problem: Problem, points: TableSource) -> Plan:
    """Score points as they are. A gamma or lambda that the problem estimates is fitted to them."""
    values, weights, notes = read_points(points, problem.likelihood.theta.ranges)
    problem.notes += notes
    return Plan(problem, Given(values, weights))


def _with_error_held(model: Model) -> Model:
    """The model with its gamma or lambda fixed. The run still keeps its text as it was written."""
    return replace(model.with_error_fixed(), text=model_text(model))
