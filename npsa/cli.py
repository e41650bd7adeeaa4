"""The command line. Heavy imports wait until a command needs them."""

import dataclasses
import io
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import npsa
from npsa.options import DEFAULT_SEED
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from pkmodels.model import Model

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Data = Annotated[str, typer.Argument(metavar="DATA", help="A Pmetrics data file.")]
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A Pmetrics model file, or a library model's name.")]
Points = Annotated[str, typer.Option(metavar="CSV", help="A column per parameter, and optionally prob.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The run folder to write.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Threads = Annotated[int | None, typer.Option(help="By default, all cores.")]
Solver = Annotated[str, typer.Option(metavar="auto|cvode", help="cvode sends every solve through CVODE.")]
SdFrom = Annotated[
    str | None,
    typer.Option(
        metavar="observation|prediction",
        help="What the assay SD is computed from; by default the model's own.",
    ),
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not draw obs_vs_pred.png.")]
Force = Annotated[bool, typer.Option("--force", help="Replace a finished run in DIR.")]
Ranges = Annotated[
    list[str] | None,
    typer.Option("--range", metavar="NAME=LOW:HIGH", help="Library models: a range; repeat for each."),
]
Assay = Annotated[str | None, typer.Option(metavar="C0,C1,C2,C3", help="Library models: the assay's SD.")]
Gamma = Annotated[float | None, typer.Option(help="Library models: the starting gamma.")]
Lambda = Annotated[
    float | None, typer.Option("--lambda", help="Library models: the starting lambda, in place of gamma.")
]
FixError = Annotated[bool, typer.Option("--fix-error", help="Library models: do not estimate gamma or lambda.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"npsa {npsa.__version__}")
        raise typer.Exit


@app.callback()
def _npsa(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Nonparametric population PK/PD modelling with Pmetrics' files."""


@app.command()
def demo(out: Out = "npsa-demo", force: Force = False) -> None:
    """Fit the bundled voriconazole example: 50 simulated subjects, 7 parameters."""
    package = Path(__file__).parent
    # The examples are inside the package when installed, and beside it in a checkout.
    examples = package / "datasets" if (package / "datasets").is_dir() else package.parent / "datasets"
    data, model = examples / "voriconazole.csv", examples / "voriconazole.txt"
    _close(npsa.fit(data, model, out=out, sd_from="prediction", force=force, progress=True), out)


@app.command()
def fit(
    data: Data,
    model: ModelName,
    out: Out,
    method: Annotated[str, typer.Option(metavar="hybrid|osat", help="The fitting method.")] = "hybrid",
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    solver: Solver = "auto",
    sd_from: SdFrom = None,
    no_report: NoReport = False,
    force: Force = False,
    ranges: Ranges = None,
    assay: Assay = None,
    gamma: Gamma = None,
    lambda_: Lambda = None,
    fix_error: FixError = False,
    max_cycles: Annotated[int | None, typer.Option(help="The most cycles (hybrid 100, osat 1000).")] = None,
    t0: Annotated[float | None, typer.Option(help="Annealing: the first temperature (60).")] = None,
    rt: Annotated[float | None, typer.Option(help="Annealing: the factor between temperatures (0.85).")] = None,
    ns: Annotated[int | None, typer.Option(help="Annealing: sweeps between step adjustments (20).")] = None,
    nt: Annotated[int | None, typer.Option(help="Annealing: adjustments per temperature (10).")] = None,
    eps: Annotated[float | None, typer.Option(help="Annealing: the stopping tolerance (1e-4).")] = None,
) -> None:
    """Fit a model to data, and write a run folder."""
    result = npsa.fit(
        data,
        _model(model, ranges, assay, gamma, lambda_, fix_error),
        out=out,
        method=_method(method, max_cycles=max_cycles, t0=t0, rt=rt, ns=ns, nt=nt, eps=eps),
        seed=seed,
        threads=threads,
        solver=solver,
        sd_from=sd_from,
        report=not no_report,
        force=force,
        progress=True,
    )
    _close(result, out)


@app.command()
def evaluate(
    data: Data,
    model: ModelName,
    points: Points,
    out: Out,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    solver: Solver = "auto",
    sd_from: SdFrom = None,
    no_report: NoReport = False,
    force: Force = False,
    ranges: Ranges = None,
    assay: Assay = None,
    gamma: Gamma = None,
    lambda_: Lambda = None,
) -> None:
    """Score given points and weights, with gamma or lambda as written. Nothing is fitted."""
    result = npsa.evaluate(
        data,
        _model(model, ranges, assay, gamma, lambda_),
        points,
        out=out,
        seed=seed,
        threads=threads,
        solver=solver,
        sd_from=sd_from,
        report=not no_report,
        force=force,
        progress=True,
    )
    _close(result, out)


@app.command()
def predict(data: Data, model: ModelName, points: Points, threads: Threads = None, solver: Solver = "auto") -> None:
    """Print the prediction for each observation row at each point, as CSV."""
    from npsa.csv_tables import to_csv

    sys.stdout.write(to_csv(npsa.predict(data, model, points, threads=threads, solver=solver)))


def _close(result: "npsa.Result", out: str) -> None:
    print(f"\n{result.summary()}\n\nSaved in {out}")


def _method(name: str, **options: float | None) -> Any:
    from npsa.api import method_named

    method: Any = method_named(name)
    given = {option: value for option, value in options.items() if value is not None}
    if foreign := sorted(given.keys() - {field.name for field in dataclasses.fields(method)}):
        raise InputError(f"--{foreign[0].replace('_', '-')} is not an option of --method {name}.")
    return method(**given)


def _model(
    name: str,
    ranges: list[str] | None,
    assay: str | None,
    gamma: float | None,
    lambda_: float | None,
    fixed: bool = False,
) -> "Model":
    bounds = {}
    for text in ranges or []:
        parameter, _, values = text.partition("=")
        low, high = _numbers(values, ":", 2, f"--range {text} must look like ke=0.01:2.")
        bounds[parameter.strip()] = low, high
    coefficients = None if assay is None else _numbers(assay, ",", 4, f"--assay {assay} must look like 0.1,0.05,0,0.")
    return npsa.read_model(name, ranges=bounds, assay=coefficients, gamma=gamma, lambda_=lambda_, fix_error=fixed)


def _numbers(text: str, separator: str, count: int, complaint: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(separator)]
    except ValueError:
        numbers = []
    if len(numbers) != count:
        raise InputError(complaint)
    return numbers


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console that lacks a character must not lose the summary
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *place, **more: print(f"Warning: {message}", file=sys.stderr)
    try:
        app(prog_name="npsa")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
