"""The entry points: fit, evaluate and predict."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from io_pmetrics.models.writer import model_text
from npsa.api.methods import Method, as_method
from npsa.api.result import Result, load
from npsa.engine.driver import Options, Plan, run
from npsa.engine.problems import PKProblem, Problem, custom_problem
from npsa.engine.stopping import interruptible
from npsa.fitters.given import Given
from npsa.inputs.options import DEFAULT_SEED, thread_count
from npsa.inputs.sources import (
    PathLike,
    TableSource,
    read_data,
    read_model,
    read_points,
    read_structure,
    table_content,
)
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.custom import CustomLikelihood
from npsa.likelihood.predictions import point_predictions
from npsa.populations.fitted import Fitted
from npsa.results.folder import RECORD
from pkmodels.errors import InputError
from pkmodels.model import FixedEffect, Model
from pkmodels.subjects import Data


def fit(
    data: TableSource | Data,
    model: PathLike | Model | CustomLikelihood,
    *,
    out: PathLike | None = None,
    method: str | Method = "hybrid",
    prior: TableSource | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    solver: str = "auto",
    sd_from: str | None = None,
    max_time: float | None = None,
    resume: bool = False,
    report: bool = True,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Find the distribution of the model's parameters under which the data are most likely.

    data: a Pmetrics CSV or workbook, a DataFrame with its columns, or what `read_data` gave.
    model: a Pmetrics model file, a library model's name, what `read_model` or a `ModelBuilder` gave, or a
        `CustomLikelihood`.
    out: the run folder to write, and to keep checkpoints in; by default there is none.
    method: "hybrid", "osat", "npsa" or "npag"; or `Hybrid`, `OSAT`, `NPSA` or `NPAG` made with options.
    prior: points to start from, such as an earlier theta.csv. Their weights are estimated anew.
    seed: the same seed gives the same result, on any number of threads or MPI ranks.
    threads: by default, all cores; under MPI, this rank's share of them.
    solver: "auto"; or "cvode" or "scikits-odes" for every solve through CVODE, which is far slower.
    sd_from: "observation" or "prediction", the value put into the assay polynomial; by default the model's own.
    max_time: seconds after which the search stops with its best so far, as it also does at Ctrl-C.
    resume: go on from the checkpoint in `out`, if there is one.
    report: also write report.html and obs_vs_pred.png in `out`.
    force: replace a run in `out`.
    progress: show the cycles on standard error.

    Raises InputError for anything that the caller must mend. Read `converged` and `warnings` on the result.
    """

    def prepare(count: int) -> Plan:
        chosen, problem = as_method(method)._fitter(), make_problem(data, model, solver, sd_from, count)
        if prior is None:
            return Plan(problem, chosen)
        box = problem.likelihood.theta
        points, _, outside = read_points(prior, box.ranges, weighted=False)
        problem.notes += [f"{note} They were moved to its edge." for note in outside]
        return Plan(problem, chosen, points.clip(box.lower, box.upper))

    options = Options(out=_folder(out), seed=seed, threads=threads, report=report, force=force, progress=progress)
    return run(prepare, replace(options, max_time=max_time, resume=resume))


def evaluate(
    data: TableSource | Data,
    model: PathLike | Model | CustomLikelihood,
    points: TableSource,
    *,
    out: PathLike | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    solver: str = "auto",
    sd_from: str | None = None,
    max_time: float | None = None,
    report: bool = True,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """The likelihood, bound, posteriors and predictions of given points and weights. Nothing is fitted.

    points: a CSV or DataFrame with a column per parameter and optionally `prob`; without it, equal weights.
    Gamma, lambda and fixed effects are the model's, as written. But where `points` is the theta.csv in a run's folder
    and `model` is that run's, its fitted values and its reading of the data apply. The other arguments are `fit`'s.
    """

    def prepare(count: int) -> Plan:
        if isinstance(model, CustomLikelihood):
            problem = make_problem(data, model, solver, sd_from, count)
            problem.notes += _effects_as_written(model.fixed_effects)
            return scoring_plan(problem, points)
        written = read_model(model)
        if fitted := _run_of(points, written):
            chosen = fitted.solver if solver == "auto" else solver
            problem = make_problem(fitted.read(data), _held(fitted.model), chosen, sd_from, count)
            problem.notes = fitted.warnings([*problem.notes, *_taken_from_run(fitted, points)])
        else:
            problem = make_problem(data, _held(written), solver, sd_from, count)
            problem.notes += [*_effects_as_written(written.fixed_effects), *_error_as_written(written)]
        return scoring_plan(problem, points)

    options = Options(out=_folder(out), seed=seed, threads=threads, report=report, force=force, progress=progress)
    return run(prepare, replace(options, max_time=max_time))


@interruptible()
def predict(
    data: TableSource | Data,
    model: PathLike | Model,
    points: TableSource,
    *,
    threads: int | None = None,
    solver: str = "auto",
) -> pd.DataFrame:
    """The prediction for each observation row at each point: id, block, time, outeq, point, pred.

    `block` and `outeq` count from 1, `point` from 0. Where a solve fails, `pred` is NaN and a warning says why.
    As in `evaluate`, a run's own theta.csv and model bring its fixed effects and its reading of the data.
    """
    prepared = read_structure(model, points)
    if fitted := _run_of(points, prepared):
        accuracy = Accuracy(fitted.read(data), fitted.model, fitted.solver if solver == "auto" else solver)
        notes = fitted.warnings([*accuracy.notes, *_taken_from_run(fitted, points)])
    else:
        accuracy = Accuracy(read_data(data), prepared, solver)
        notes = [*accuracy.notes, *_effects_as_written(prepared.fixed_effects)]
    table, failures = point_predictions(accuracy, read_points(points, prepared.parameters)[0], thread_count(threads))
    for message in [*notes, *failures]:
        warnings.warn(message, stacklevel=3)
    return table


def make_problem(
    data: TableSource | Data, model: PathLike | Model | CustomLikelihood, solver: str, sd_from: str | None, threads: int
) -> Problem:
    if not isinstance(model, CustomLikelihood):
        read = read_model(model).with_sd_from(sd_from)
        return PKProblem(read_data(data), read, solver, threads)
    if solver != "auto" or sd_from is not None or isinstance(data, Data):
        raise InputError("solver, sd_from and read_data are for PK models. A CustomLikelihood takes a plain table.")
    return custom_problem(*table_content(data), data if isinstance(data, pd.DataFrame) else None, model)


def scoring_plan(problem: Problem, points: TableSource) -> Plan:
    values, weights, notes = read_points(points, problem.likelihood.theta.ranges)
    problem.notes += notes
    return Plan(problem, Given(values, weights))


def _run_of(points: TableSource, model: Model) -> Fitted | None:
    """The run whose own theta.csv and model these are, if there is one."""
    path = Path(points) if isinstance(points, str | os.PathLike) else None
    if path is None or path.name != "theta.csv" or not path.with_name(RECORD).is_file():
        return None
    try:
        result = load(path.parent)
    except InputError:  # Pmetrics has a result.json too
        return None
    return Fitted(result) if result._inputs["model.txt"] == model_text(model).encode() else None


def _taken_from_run(fitted: Fitted, points: TableSource) -> list[str]:
    model = fitted.model
    values = [f"{scale.kind} = {scale.value:.5g}" for scale in model.error.scales if not scale.fixed]
    values += [f"{effect.name} = {effect.start:.5g}" for effect in model.fixed_effects]
    note = f"{points} belongs to a run of this model, so that run's values were used: {', '.join(values)}."
    return [note] if values else []


def _effects_as_written(effects: Iterable[FixedEffect]) -> list[str]:
    return [
        f"The fixed effect {effect.name} is taken as written, {effect.start:g}. "
        "To use a fitted value, write it in the model."
        for effect in effects
    ]


def _error_as_written(model: Model) -> list[str]:
    return [
        f"The {scale.kind} is taken as written, {scale.value:g}, although that is only a starting value. "
        "To use a fitted value, write it in the model with ! after it."
        for scale in model.error.scales
        if not scale.fixed
    ]


def _held(model: Model) -> Model:
    """With gamma or lambda fixed; but the run keeps the model as it was written."""
    return replace(model.with_error_fixed(), text=model_text(model))


def _folder(out: PathLike | None) -> Path | None:
    return None if out is None else Path(out)
