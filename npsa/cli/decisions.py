"""The commands that start from a finished run."""

from typing import Annotated

import npsa
from npsa.cli.flags import From, Keywords


def report(given: Annotated[Keywords, From(npsa.report)]) -> None:
    print(f"Saved as {npsa.report(**given)}")


def validate(given: Annotated[Keywords, From(npsa.validate, required=["out"])]) -> None:
    _show(npsa.validate(**given, progress=True), given["out"])


def simulate(given: Annotated[Keywords, From(npsa.simulate, required=["out"])]) -> None:
    _show(npsa.simulate(**given), given["out"])


def exposure(given: Annotated[Keywords, From(npsa.exposure)]) -> None:
    from npsa.results.csv_tables import to_csv

    print(to_csv(npsa.exposure(**given)), end="")


def pta(given: Annotated[Keywords, From(npsa.pta, required=["out"])]) -> None:
    _show(npsa.pta(**given), given["out"])


def dose(given: Annotated[Keywords, From(npsa.dose, required=["out"])]) -> None:
    _show(npsa.dose(**given), given["out"])


def _show(analysis: "npsa.Analysis", out: str) -> None:
    print(f"{analysis.summary()}\n\nSaved in {out}")


COMMANDS = (report, validate, simulate, exposure, pta, dose)
