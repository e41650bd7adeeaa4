"""The entry points: fit, evaluate, predict and load."""

import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

from io_pmetrics.model_writer import model_text
from npsa import run_folder
from npsa.fitters.given import Given
from npsa.fitters.hybrid import Hybrid
from npsa.fitters.method import Method
from npsa.fitters.osat import OSAT
from npsa.inputs import PathLike, TableSource, read_data, read_model, read_points, read_structure
from npsa.likelihood.accuracy import Accuracy
from npsa.options import DEFAULT_SEED, require_count, thread_count
from npsa.predictions import point_predictions
from npsa.progress import Progress
from npsa.result import Result
from npsa.run import Run
from pkmodels.errors import InputError, located
from pkmodels.model import Model
from pkmodels.subjects import Data

_METHODS: dict[str, type[Method]] = {method.name: method for method in (Hybrid, OSAT)}


def method_named(name: str) -> type[Method]:
    if name not in _METHODS:
        raise InputError(f"the method is '{name}', but must be one of: {', '.join(_METHODS)}.")
    return _METHODS[name]


def fit(
    data: TableSource | Data,
    model: PathLike | Model,
    *,
    out: PathLike | None = None,
    method: str | Method = "hybrid",
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    solver: str = "auto",
    sd_from: str | None = None,
    report: bool = True,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Find the distribution of the model's parameters under which the data are most likely.

    data: a Pmetrics CSV, a DataFrame with its columns, or what `read_data` gave.
    model: a Pmetrics model file, a library model's name, or what `read_model` gave.
    out: the run folder to write; by default none is.
    method: "hybrid" or "osat", or `Hybrid(...)` or `OSAT(...)` with options.
    seed: the same seed gives the same result, on any number of threads.
    threads: by default, all cores.
    solver: "auto", or "cvode" for every solve through CVODE, which is far slower.
    sd_from: "observation" or "prediction", the value put into the assay polynomial; by default the model's own.
    report: also draw obs_vs_pred.png in `out`.
    force: replace a finished run in `out`.
    progress: show each cycle on standard error.

    Raises InputError for anything that the caller must mend. Read `warnings` on the result.
    """
    chosen = method if isinstance(method, Method) else method_named(method)()
    prepared = _with_sd_from(read_model(model), sd_from)
    return _run(read_data(data), prepared, chosen, [], out, seed, threads, solver, report, force, progress)


def evaluate(
    data: TableSource | Data,
    model: PathLike | Model,
    points: TableSource,
    *,
    out: PathLike | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    solver: str = "auto",
    sd_from: str | None = None,
    report: bool = True,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """The likelihood, bound, posteriors and predictions of given points and weights. Nothing is fitted.

    points: a CSV or DataFrame with a column per parameter and optionally `prob`; without it, equal weights.
    Gamma or lambda is the model's, as written. The other arguments are those of `fit`.
    """
    prepared = _with_sd_from(read_model(model), sd_from)
    prepared = replace(prepared, error=replace(prepared.error, fixed=True), text=model_text(prepared))
    values, weights, notes = read_points(points, prepared)
    given = Given(values, weights)
    return _run(read_data(data), prepared, given, notes, out, seed, threads, solver, report, force, progress)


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
    """
    prepared = read_structure(model)
    accuracy = Accuracy(read_data(data), prepared, solver)
    table, failures = point_predictions(accuracy, read_points(points, prepared)[0], thread_count(threads))
    for message in accuracy.notes + failures:
        warnings.warn(message, stacklevel=2)
    return table


def load(run: PathLike) -> Result:
    """Open a run folder."""
    try:
        return Result(**run_folder.read(Path(run)))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(located(f"is damaged, or is not a run of npsa ({error!r}).", str(run))) from None


def _with_sd_from(model: Model, sd_from: str | None) -> Model:
    return model if sd_from is None else replace(model, error=replace(model.error, sd_from=sd_from))


def _run(
    data: Data,
    model: Model,
    method: Method,
    notes: list[str],
    out: PathLike | None,
    seed: int,
    threads: int | None,
    solver: str,
    report: bool,
    force: bool,
    shown: bool,
) -> Result:
    require_count("seed", seed, least=0)
    count, inputs = thread_count(threads), {"data.csv": data.content, "model.txt": model_text(model).encode()}
    if out is not None:
        run_folder.check_destination(Path(out), inputs, force)
    with Progress(shown) as progress:
        progress.stage("Compiling")
        accuracy = Accuracy(data, model, solver)
        result = Run(accuracy, method, seed, count, progress).result(accuracy.notes + notes, inputs)
        if out is not None:
            progress.stage("Writing")
            result.save(out, force=force, report=report)
    return result
