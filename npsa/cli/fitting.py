"""The commands that fit, score and predict."""

import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import npsa
from npsa.cli.flags import (
    DataFile,
    DataFlags,
    Force,
    LikelihoodFlags,
    MethodFlags,
    ModelFlags,
    ModelName,
    Out,
    Points,
    RunFlags,
    SearchFlags,
    Solver,
    Threads,
    refuse_given,
)
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, kind_of


def demo(out: Out = "npsa-demo", force: Force = False) -> None:
    """Fit the bundled voriconazole example: 50 simulated subjects, 7 parameters."""
    from npsa.display.catalogue import EXAMPLES

    data, model = EXAMPLES / "voriconazole.csv", EXAMPLES / "voriconazole.txt"
    _close(npsa.fit(data, model, out=out, sd_from="prediction", force=force, progress=True), out)


def fit(
    data: DataFile,
    model: ModelName,
    out: Out,
    run: RunFlags,
    search: SearchFlags,
    reading: DataFlags,
    library: ModelFlags,
    tuning: MethodFlags,
    method: Annotated[str, Option(metavar="hybrid|osat|npsa|npag", help="The fitting method.")] = "hybrid",
) -> None:
    """Fit a model to data, and write a run folder."""
    [chosen] = tuning.methods([method])
    read = library.read(model)
    _close(npsa.fit(reading.read(data), read, out=out, method=chosen, **run.keywords, **asdict(search)), out)


def compare(
    sources: Annotated[list[str], Argument(metavar="DATA MODEL | RUN...", help="A RUN may be a theta.csv.")],
    out: Annotated[str, Option(metavar="DIR", help="For the table, the figures and each method's run.")],
    run: RunFlags,
    search: SearchFlags,
    reading: DataFlags,
    library: ModelFlags,
    tuning: MethodFlags,
    methods: Annotated[str | None, Option(metavar="A,B", help="By default hybrid,osat,npsa,npag.")] = None,
    points: Annotated[list[str] | None, Option(metavar="CSV", help="Also rescore these points.")] = None,
    folds: Annotated[int, Option(help="Also cross-validate each fit, in this many folds.")] = 0,
) -> None:
    """Fit with several methods, or take finished runs, and set them side by side."""
    from npsa.api.methods import METHODS

    inputs: list[Any] = list(sources)
    options: dict[str, Any] = {}
    if len(sources) == 2 and not any(Path(source).is_dir() for source in sources):
        inputs = [reading.read(sources[0]), library.read(sources[1])]
        options = {**asdict(search), "methods": tuning.methods(METHODS if methods is None else methods.split(","))}
    else:
        reason = "is for DATA and MODEL. Finished runs are compared as they are."
        if methods is not None:
            raise InputError(f"--methods {reason}")
        refuse_given(reason, search, reading, library, tuning)
    _close(npsa.compare(*inputs, out=out, points=points or (), folds=folds, **run.keywords, **options), out)


def evaluate(
    data: DataFile,
    model: ModelName,
    points: Points,
    out: Out,
    run: RunFlags,
    likelihood: LikelihoodFlags,
    reading: DataFlags,
    library: ModelFlags,
) -> None:
    """Score given points and weights, with gamma or lambda as written. Nothing is fitted."""
    read = library.read(model)
    _close(npsa.evaluate(reading.read(data), read, points, out=out, **run.keywords, **asdict(likelihood)), out)


def predict(
    data: DataFile,
    model: ModelName,
    points: Points,
    reading: DataFlags,
    threads: Threads = None,
    solver: Solver = "auto",
) -> None:
    """Print the prediction for each observation row at each point, as CSV."""
    from npsa.results.csv_tables import to_csv

    with warnings.catch_warnings(record=True) as said:
        table = npsa.predict(reading.read(data), model, points, threads=threads, solver=solver)
    sys.stderr.writelines(f"Warning: {warning.message}\n" for warning in said)
    sys.stdout.write(to_csv(table))
    predicted = table.groupby("id", sort=False)["pred"].count()
    unsteady = any(kind_of(getattr(each.message, "args", [""])[0]) == Kind.NO_STEADY_STATE for each in said)
    if unsteady and len(failed := predicted.index[predicted == 0]):
        raise InputError(
            f"subject {listing(failed)} has no prediction at any point. Check the dose, II and the points."
        )


def _close(outcome: "npsa.Result | npsa.Comparison", out: str) -> None:
    print(f"\n{outcome.summary()}\n\nSaved in {out}")
    results = [outcome] if isinstance(outcome, npsa.Result) else outcome.results.values()
    if any(result.stop_reason == "interrupted" for result in results):
        raise Exit(1)


COMMANDS = (demo, fit, compare, evaluate, predict)
