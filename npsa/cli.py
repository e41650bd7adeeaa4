"""The command line. Heavy imports wait until a command needs them."""

import dataclasses
import io
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import npsa
from npsa.likelihood.ranks import is_root, world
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
NoReport = Annotated[bool, typer.Option("--no-report", help="Draw no figures.")]
Force = Annotated[bool, typer.Option("--force", help="Replace a finished run in DIR.")]
Ranges = Annotated[
    list[str] | None,
    typer.Option("--range", metavar="NAME=LOW:HIGH", help="A library model's parameter, or a fixed effect."),
]
Assay = Annotated[str | None, typer.Option(metavar="C0,C1,C2,C3", help="Library models: the assay's SD.")]
Gamma = Annotated[float | None, typer.Option(help="Library models: the starting gamma.")]
Lambda = Annotated[
    float | None, typer.Option("--lambda", help="Library models: the starting lambda, in place of gamma.")
]
FixError = Annotated[bool, typer.Option("--fix-error", help="Library models: do not estimate gamma or lambda.")]
Prior = Annotated[str | None, typer.Option(metavar="CSV", help="Points to start from, such as a theta.csv.")]
MaxTime = Annotated[float | None, typer.Option(metavar="SECONDS", help="Stop a search then, with its best so far.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint in DIR.")]
# These reach the methods by name, through the context.
MaxCycles = Annotated[int | None, typer.Option(help="The most cycles (hybrid 100, others 1000).")]
T0 = Annotated[float | None, typer.Option(help="Annealing: the first temperature (60).")]
Rt = Annotated[float | None, typer.Option(help="Annealing: the factor between temperatures (0.85).")]
Ns = Annotated[int | None, typer.Option(help="Annealing: sweeps between step adjustments (20).")]
Nt = Annotated[int | None, typer.Option(help="Annealing: adjustments per temperature (10).")]
Eps = Annotated[float | None, typer.Option(help="Annealing: the stopping tolerance (1e-4).")]
Choice = Annotated[int | None, typer.Option(metavar="2|3", help="npsa: the paper's choice (3).")]
SupportPoints = Annotated[int | None, typer.Option(help="npsa choice 2: how many points (one per subject).")]
GridPoints = Annotated[int | None, typer.Option(help="npag: the starting grid's size (as in Pmetrics 2).")]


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
    context: typer.Context,
    data: Data,
    model: ModelName,
    out: Out,
    method: Annotated[str, typer.Option(metavar="hybrid|osat|npsa|npag", help="The fitting method.")] = "hybrid",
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
    prior: Prior = None,
    max_time: MaxTime = None,
    resume: Resume = False,
    max_cycles: MaxCycles = None,
    t0: T0 = None,
    rt: Rt = None,
    ns: Ns = None,
    nt: Nt = None,
    eps: Eps = None,
    choice: Choice = None,
    support_points: SupportPoints = None,
    grid_points: GridPoints = None,
) -> None:
    """Fit a model to data, and write a run folder."""
    [chosen] = _methods([method], context.params)
    result = npsa.fit(
        data,
        _model(model, ranges, assay, gamma, lambda_, fix_error),
        out=out,
        method=chosen,
        prior=prior,
        seed=seed,
        threads=threads,
        solver=solver,
        sd_from=sd_from,
        max_time=max_time,
        resume=resume,
        report=not no_report,
        force=force,
        progress=True,
    )
    _close(result, out)


@app.command()
def compare(
    context: typer.Context,
    sources: Annotated[list[str], typer.Argument(metavar="DATA MODEL | RUN...", help="A RUN may be a theta.csv.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="For the table, the figures and each method's run.")],
    methods: Annotated[str | None, typer.Option(metavar="A,B", help="By default hybrid,osat,npsa,npag.")] = None,
    points: Annotated[list[str] | None, typer.Option(metavar="CSV", help="Also rescore these points.")] = None,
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
    prior: Prior = None,
    max_time: MaxTime = None,
    resume: Resume = False,
    max_cycles: MaxCycles = None,
    t0: T0 = None,
    rt: Rt = None,
    ns: Ns = None,
    nt: Nt = None,
    eps: Eps = None,
    choice: Choice = None,
    support_points: SupportPoints = None,
    grid_points: GridPoints = None,
) -> None:
    """Fit with several methods, or take finished runs, and set them side by side."""
    from npsa.api import METHODS

    inputs: list[Any] = list(sources)
    options: dict[str, Any] = {}
    if len(sources) == 2 and not any(Path(source).is_dir() for source in sources):
        inputs[1] = _model(sources[1], ranges, assay, gamma, lambda_, fix_error)
        options = {name: context.params[name] for name in ("prior", "solver", "sd_from", "max_time", "resume")}
        options["methods"] = _methods([*METHODS] if methods is None else methods.split(","), context.params)
    else:
        either_way = ("sources", "out", "points", "seed", "threads", "no_report", "force")
        for option in context.command.params:
            if option.name not in either_way and context.params[str(option.name)] not in (option.default, (), []):
                raise InputError(f"{option.opts[0]} is for DATA and MODEL. Finished runs are compared as they are.")
    comparison = npsa.compare(
        *inputs,
        out=out,
        points=points or (),
        seed=seed,
        threads=threads,
        report=not no_report,
        force=force,
        progress=True,
        **options,
    )
    _close(comparison, out)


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


def _close(outcome: "npsa.Result | npsa.Comparison", out: str) -> None:
    print(f"\n{outcome.summary()}\n\nSaved in {out}")
    results = outcome.results.values() if isinstance(outcome, npsa.Comparison) else [outcome]
    if any(result.stop_reason == "interrupted" for result in results):
        raise typer.Exit(1)


def _methods(names: list[str], flags: dict[str, Any]) -> list[Any]:
    """Each method with those of the flags that are its options. A flag that none takes is an error."""
    from npsa.api import METHODS, as_method

    def options_of(kinds: Iterable[Any]) -> set[str]:
        return {field.name for kind in kinds for field in dataclasses.fields(kind) if flags[field.name] is not None}

    methods = [as_method(name.strip()) for name in names]
    if foreign := sorted(options_of(METHODS.values()) - options_of(methods)):
        raise InputError(f"--{foreign[0].replace('_', '-')} is not an option of --method {' or '.join(names)}.")
    return [dataclasses.replace(method, **{key: flags[key] for key in options_of([method])}) for method in methods]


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
    return world().together(
        lambda: npsa.read_model(name, ranges=bounds, assay=coefficients, gamma=gamma, lambda_=lambda_, fix_error=fixed)
    )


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
    if not is_root():  # what another rank has to say reaches rank 0 as a message
        sys.stdout = sys.stderr = io.StringIO()
    try:
        app(prog_name="npsa")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
