"""The commands that start from a finished run, or from a population from the literature."""

import re
from typing import Annotated

import npsa
from npsa.cli.flags import From, Keywords
from npsa.cli.messages import show_message, show_summary, show_table
from npsa.cli.spellings import FILE_OR_FOLDER


def report(given: Annotated[Keywords, From(npsa.report)]) -> None:
    print(f"Saved as {npsa.report(**given, progress=True)}")


def covariates(given: Annotated[Keywords, From(npsa.covariates)]) -> None:
    show_summary(npsa.covariates(**given, progress=True), given["out"])


def validate(given: Annotated[Keywords, From(npsa.validate, without=["all_ranks"])]) -> None:
    show_summary(npsa.validate(**given, all_ranks=True, progress=True), given["out"])


def population(given: Annotated[Keywords, From(npsa.population, spellings=FILE_OR_FOLDER)]) -> None:
    from npsa.api.destinations import saved_words

    found = npsa.population(**given, progress=True)
    if given["out"] is not None:
        print(f"{found.summary()}\n\n{saved_words(given['out'])}")
    elif given["draws"]:
        for message in [*found.warnings, *found.notes]:
            show_message(message)
        show_table(found.table, None)
    else:
        print(found.summary())


def tables(given: Annotated[Keywords, From(npsa.tables)]) -> None:
    show_summary(npsa.tables(**given, progress=True), given["out"])


def exposure(given: Annotated[Keywords, From(npsa.exposure)]) -> None:
    show_table(npsa.exposure(**given, progress=True), given["out"])


def simulate(given: Annotated[Keywords, From(npsa.simulate)]) -> None:
    show_summary(npsa.simulate(**given, progress=True), given["out"])


def pta(given: Annotated[Keywords, From(npsa.pta)]) -> None:
    show_summary(npsa.pta(**given, progress=True), given["out"])


def dosing_table(given: Annotated[Keywords, From(npsa.dosing_table)]) -> None:
    show_summary(npsa.dosing_table(**given, progress=True), given["out"])


def sampling_times(given: Annotated[Keywords, From(npsa.sampling_times)]) -> None:
    show_summary(npsa.sampling_times(**given, progress=True), given["out"])


def forecast(given: Annotated[Keywords, From(npsa.forecast)]) -> None:
    show_summary(npsa.forecast(**given, progress=True), given["out"])


# The flag --target belongs to `targets`, which takes the bare number of the released `target` too.
def dose(given: Annotated[Keywords, From(npsa.dose, without=["target"])]) -> None:
    targets = given["targets"] or []
    if len(set(targets)) > 1 and all(re.fullmatch(r"[\d.]+", target) for target in targets):
        # Programs may rely on the last of several numbers holding, but a person may have meant a window.
        given["targets"] = targets[-1:]
        show_message(
            f'Only the last --target, {targets[-1]}, is aimed at. For a window, write it like "trough 10 to 20".'
        )
    show_summary(npsa.dose(**given, progress=True), given["out"])
