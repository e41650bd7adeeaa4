"""What a command prints: a summary or a table on standard output, and beside a table, messages on standard error."""

import sys
from typing import TYPE_CHECKING

from npsa.display.text import headed

if TYPE_CHECKING:
    import pandas as pd

    import npsa


def show_summary(outcome: "npsa.Analysis | npsa.Check", out: str | None) -> None:
    print(outcome.summary())
    if out is not None:
        print(f"\nSaved in {out}")


def show_table(table: "pd.DataFrame", out: str | None) -> None:
    """Print a table as CSV, unless it was saved in the folder `out`."""
    from npsa.results.csv_tables import to_csv

    if out is None:
        sys.stdout.write(to_csv(table))
    else:
        print(f"Saved in {out}")


def show_message(message: Warning | str) -> None:
    """Print a message after the name of its level. One that came as a Python warning keeps its level too."""
    if isinstance(message, Warning) and message.args and isinstance(message.args[0], str):
        message = message.args[0]
    print(headed(message if isinstance(message, str) else str(message)), file=sys.stderr)
