"""The commands that check, convert and start data and model files."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Exit, Option

import npsa
from npsa.cli.flags import DataFile, DataFlags, FileFlags, Force, ModelFlags, SdFrom, refuse_given


def check(
    data: DataFile,
    reading: DataFlags,
    library: ModelFlags,
    model: Annotated[str | None, Argument(metavar="[MODEL]", help="A model file, or a library model's name.")] = None,
    sd_from: SdFrom = None,
) -> None:
    """List every problem of a data file and a model, and summarise the data."""
    if model is None:
        refuse_given("needs a MODEL.", library)
    flagged = model is not None and library not in (ModelFlags(), ModelFlags(ranges=[]))
    found = npsa.check(data, library.read(str(model)) if flagged else model, sd_from=sd_from, **asdict(reading))
    print(found.summary())
    raise Exit(2 if found.errors else 0)


def convert(
    data: Annotated[str, Argument(metavar="DATA", help="A NONMEM-style table, or any form of Pmetrics data.")],
    out: Annotated[str, Option(metavar="CSV", help="The file to write.")],
    reading: FileFlags,
    force: Force = False,
) -> None:
    """Write data as a plain Pmetrics CSV, and say how each column was mapped."""
    print(*npsa.convert(data, out, force=force, **asdict(reading)), f"Saved as {out}", sep="\n")


def models(name: Annotated[str | None, Argument(metavar="[NAME]", help="The model to print.")] = None) -> None:
    """List the model library, or print a model as a file to start from."""
    from npsa.display.catalogue import catalogue, starting_file

    print(catalogue() if name is None else starting_file(name).rstrip())


COMMANDS = (check, convert, models)
