"""The commands that start from a finished run."""

from typing import Annotated

import npsa
from npsa.cli.flags import COVARIATES, From, Keywords, Spelling
from npsa.cli.messages import show_message

_OF_STUDIES = {"covariates": COVARIATES}


def report(given: Annotated[Keywords, From(npsa.report)]) -> None:
    print(f"Saved as {npsa.report(**given, progress=True)}")


def population(given: Annotated[Keywords, From(npsa.population, spellings={"out": Spelling("CSV")})]) -> None:
    from npsa.results.csv_tables import to_csv

    found = npsa.population(**given, progress=True)
    if given["out"] is not None:
        print(f"{found.summary()}\n\nSaved as {given['out']}")
    elif given["draws"]:
        for message in [*found.warnings, *found.notes]:
            show_message(message)
        print(to_csv(found.table), end="")
    else:
        print(found.summary())


def forecast(given: Annotated[Keywords, From(npsa.forecast, required=["out"])]) -> None:
    show(npsa.forecast(**given, progress=True), given["out"])


def validate(given: Annotated[Keywords, From(npsa.validate, without=["all_ranks"], required=["out"])]) -> None:
    show(npsa.validate(**given, all_ranks=True, progress=True), given["out"])


def covariates(given: Annotated[Keywords, From(npsa.covariates, required=["out"])]) -> None:
    show(npsa.covariates(**given, progress=True), given["out"])


def tables(given: Annotated[Keywords, From(npsa.tables, required=["out"])]) -> None:
    show(npsa.tables(**given, progress=True), given["out"])


def simulate(given: Annotated[Keywords, From(npsa.simulate, required=["out"], spellings=_OF_STUDIES)]) -> None:
    show(npsa.simulate(**given, progress=True), given["out"])


def exposure(given: Annotated[Keywords, From(npsa.exposure)]) -> None:
    from npsa.results.csv_tables import to_csv

    print(to_csv(npsa.exposure(**given)), end="")


def pta(given: Annotated[Keywords, From(npsa.pta, required=["out"], spellings=_OF_STUDIES)]) -> None:
    show(npsa.pta(**given, progress=True), given["out"])


def dosing_table(given: Annotated[Keywords, From(npsa.dosing_table, required=["out"], spellings=_OF_STUDIES)]) -> None:
    show(npsa.dosing_table(**given, progress=True), given["out"])


def sampling_times(given: Annotated[Keywords, From(npsa.sampling_times, spellings=_OF_STUDIES)]) -> None:
    show(npsa.sampling_times(**given, progress=True), given["out"])


def dose(given: Annotated[Keywords, From(npsa.dose, without=["target"], required=["out"])]) -> None:
    show(npsa.dose(**given, progress=True), given["out"])


def show(analysis: "npsa.Analysis", out: str | None) -> None:
    print(analysis.summary() + ("" if out is None else f"\n\nSaved in {out}"))


COMMANDS = (
    report,
    population,
    covariates,
    forecast,
    validate,
    tables,
    simulate,
    exposure,
    pta,
    dosing_table,
    sampling_times,
    dose,
)
