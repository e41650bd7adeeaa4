"""The commands that fit, score and predict."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import npsa
from npsa.api.methods import METHODS, NONPARAMETRIC_METHODS, Method, as_method
from npsa.cli.data import DataFlags, ModelFlags
from npsa.cli.flags import From, FromAny, Keywords
from npsa.cli.messages import show_message, show_table
from npsa.cli.spellings import OF_READING, Spelling, flag_of
from npsa.likelihood.ranks import world
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, kind_of

MethodFlags = Annotated[Keywords, FromAny(METHODS.values())]
_OF_IMPORT = {"model": Spelling("SCRIPT"), "covariates": OF_READING["covariates"]}
_SHARED_BY_METHODS = ["prior", "solver", "sd_from", "variation", "visits", "residual_error", "resume", "labels"]
_SEVERAL_POINTS = {"points": Spelling("CSV", repeatable=True)}


def demo(
    given: Annotated[Keywords, From(npsa.fit, only=["seed", "threads", "max_time", "force"])],
    out: Annotated[str, Option(metavar="DIR", help="The run folder to write.")] = "npsa-demo",
) -> None:
    """Fit the bundled example, a simulated study of voriconazole."""
    from npsa.display.catalogue import EXAMPLES

    data = EXAMPLES / "voriconazole.csv"
    model = EXAMPLES / "voriconazole.txt"
    _show(npsa.fit(data, model, out=out, sd_from="prediction", progress=True, **given), out)


def fit(
    given: Annotated[Keywords, From(npsa.fit, required=["out"])],
    reading: DataFlags,
    library: ModelFlags,
    tuning: MethodFlags,
) -> None:
    [given["method"]] = _with_options([given["method"]], tuning)
    given["data"], given["model"] = _read(given["data"], given["model"], reading, library)
    _show(npsa.fit(**given, progress=True), given["out"])


def compare(
    sources: Annotated[list[str], Argument(metavar="DATA MODEL | RUN...", help="A RUN may be a theta.csv.")],
    given: Annotated[Keywords, From(npsa.compare, required=["out"], spellings=_SEVERAL_POINTS)],
    shared: Annotated[Keywords, From(npsa.fit, only=["seed", "threads", "max_time"])],
    search: Annotated[Keywords, From(npsa.fit, only=_SHARED_BY_METHODS)],
    reading: DataFlags,
    library: ModelFlags,
    tuning: MethodFlags,
) -> None:
    given["points"] = given["points"] or ()
    if len(sources) == 2 and not any(Path(source).is_dir() for source in sources):
        given["methods"] = _with_options(given["methods"] or NONPARAMETRIC_METHODS, tuning)
        data, model = _read(sources[0], sources[1], reading, library)
        compared = npsa.compare(data, model, **given, **shared, **search, progress=True)
    else:
        reason = "is for DATA and MODEL. Finished runs are compared as they are."
        if given["methods"] is not None:
            raise InputError(f"--methods {reason}")
        for flags in (search, reading, library, tuning):
            flags.refuse(reason)
        compared = npsa.compare(*sources, **given, **shared, progress=True)
    _show(compared, given["out"])


def structures(given: Annotated[Keywords, From(npsa.structures, required=["out"])], reading: DataFlags) -> None:
    given["data"] = world().together(lambda: npsa.read_data(given["data"], **reading))
    compared = npsa.structures(**given, progress=True)
    _show(compared, given["out"])
    if compared.chosen:
        print(f"The full fit of {compared.chosen} is in {Path(given['out'], 'chosen')}")
    if "tables" in compared.analyses:
        print(f"The final run is in {Path(given['out'], 'final')}, and its tables in {Path(given['out'], 'tables')}")


def evaluate(
    given: Annotated[Keywords, From(npsa.evaluate, required=["points", "out"])], reading: DataFlags, library: ModelFlags
) -> None:
    given["data"], given["model"] = _read(given["data"], given["model"], reading, library, to_fit=False)
    _show(npsa.evaluate(**given, progress=True), given["out"])


def import_(
    given: Annotated[Keywords, From(npsa.import_run, required=["out"], spellings=_OF_IMPORT)],
) -> None:
    _show(npsa.import_run(**given, progress=True), given["out"])


def predict(given: Annotated[Keywords, From(npsa.predict, required=["points"])], reading: DataFlags) -> None:
    given["data"] = npsa.read_data(given["data"], **reading)
    with warnings.catch_warnings(record=True) as caught:
        # These warnings are the command's own messages and decide its status, so no filter of Python's may hide them.
        warnings.simplefilter("always", UserWarning)
        table = npsa.predict(**given)
    for each in caught:
        show_message(each.message)
    show_table(table, given["out"])
    kinds = [kind_of(each.message.args[0]) for each in caught if isinstance(each.message, Warning)]
    counts = table.groupby("id", sort=False)["pred"].count()
    unpredicted = counts.index[counts == 0]
    if Kind.NO_STEADY_STATE in kinds and len(unpredicted):
        raise InputError(
            f"subject {listing(unpredicted)} has no prediction at any point. Check the dose, II and the points."
        )


def _read(data: str, model: str, reading: Keywords, library: Keywords, to_fit: bool = True) -> tuple[Any, Any]:
    """Under MPI, a fault that one rank finds must end all of them. A model `to_fit` may get ranges from the data."""
    from npsa.engine.ranges import lacks_ranges

    def read_model(data: Any = None) -> Any:
        return world().together(lambda: npsa.read_model(model, **library, data=data, progress=True))

    def read_data() -> Any:
        return world().together(lambda: npsa.read_data(data, **reading))

    if to_fit and lacks_ranges(model, library["ranges"]):
        subjects = read_data()
        return subjects, read_model(subjects)
    # A fault in the model is reported before any in the data.
    as_given = read_model()
    return read_data(), as_given


def _with_options(names: Iterable[str], tuning: Keywords) -> list[Method]:
    """Each method with those of the flags that are its options. A flag that none of them takes is an error."""
    methods = [as_method(name.strip()) for name in names]
    for option in tuning.changed:
        if not any(option in asdict(method) for method in methods):
            chosen = " or ".join(method.name for method in methods)
            raise InputError(f"{flag_of(option)} is not an option of --method {chosen}.")
    return [
        replace(method, **{key: tuning[key] for key in tuning.changed if key in asdict(method)}) for method in methods
    ]


def _show(outcome: "npsa.Result | npsa.Comparison", out: str) -> None:
    print(f"\n{outcome.summary()}\n\nSaved in {out}")
    results = [outcome] if isinstance(outcome, npsa.Result) else [*outcome.results.values(), outcome.final]
    if any(result is not None and result.stop_reason == "interrupted" for result in results):
        raise Exit(1)
