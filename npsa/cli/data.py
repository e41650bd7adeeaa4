"""The commands that prepare and look at the data, and the one that gives a model to start from."""

from typing import Annotated

from typer import Argument, Exit

import npsa
from npsa.cli.flags import From, Keywords
from npsa.cli.messages import show_summary
from npsa.cli.spellings import FILE_OR_FOLDER, OF_READING
from pkmodels.notes import Level, at_level, stops_and_warnings

DataFlags = Annotated[Keywords, From(npsa.read_data, without=["data"], spellings=OF_READING)]
ModelFlags = Annotated[Keywords, From(npsa.read_model, without=["model", "data", "threads"])]


def convert(given: Annotated[Keywords, From(npsa.convert, required=["out"], spellings=FILE_OR_FOLDER)]) -> None:
    from npsa.api.destinations import saved_words
    from npsa.display.text import headed
    from npsa.display.wording import worded

    messages = npsa.convert(**given)
    for message in stops_and_warnings(messages):
        print(headed(message))
    for message in at_level(Level.NOTE, messages):
        print(worded(message))
    print(saved_words(given["out"]))


def check(given: Annotated[Keywords, From(npsa.check)], reading: DataFlags, library: ModelFlags) -> None:
    if given["model"] is None:
        library.refuse("needs a MODEL.")
    elif library.changed:
        given["model"] = npsa.read_model(given["model"], **library)
    found = npsa.check(**given, **reading)
    show_summary(found, given["out"])
    raise Exit(2 if found.errors else 0)


def explore(given: Annotated[Keywords, From(npsa.explore)], reading: DataFlags, library: ModelFlags) -> None:
    given["data"] = npsa.read_data(given["data"], **reading)
    if given["model"] is None:
        library.refuse("needs a MODEL.")
    elif library.changed:
        given["model"] = npsa.read_model(
            given["model"], **library, data=given["data"], threads=given["threads"], progress=True
        )
    show_summary(npsa.explore(**given, progress=True), given["out"])


def nca(given: Annotated[Keywords, From(npsa.nca)], reading: DataFlags) -> None:
    given["data"] = npsa.read_data(given["data"], **reading)
    show_summary(npsa.nca(**given), given["out"])


def assay(given: Annotated[Keywords, From(npsa.assay)]) -> None:
    show_summary(npsa.assay(**given), given["out"])


def models(name: Annotated[str | None, Argument(metavar="NAME", help="The model to print.")] = None) -> None:
    """List the model library, or print a model to start from."""
    from npsa.display.catalogue import catalogue, starting_file

    print(catalogue() if name is None else starting_file(name).rstrip())
