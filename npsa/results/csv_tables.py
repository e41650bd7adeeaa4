"""Tables as CSV, such that text is never a spreadsheet formula and reads back as it was."""

import io
import re
from collections.abc import Collection

import pandas as pd

# Text that starts with the guard itself is guarded too, so that removing one always restores it.
_NEEDS_GUARD = re.compile(r"(?!-\d+(\.\d+)?$)[=+\-@'\t\r]")
# Before pandas 3.1 the last digit is right only on request; since then the request is deprecated.
_EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _NEEDS_GUARD.match(cell) else cell


def text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]


def to_csv(table: pd.DataFrame) -> str:
    """Numbers have full precision, and a missing value is an empty cell."""
    safe = table.copy(deep=False)
    for name in text_columns(table):
        safe[name] = table[name].map({cell: _guarded(cell) for cell in table[name].unique()})
    for name in table.select_dtypes(bool):
        safe[name] = table[name].map({True: "true", False: "false"})
    return safe.rename(columns=_guarded).to_csv(index=False, lineterminator="\n")


def from_csv(content: bytes, text: Collection[str]) -> pd.DataFrame:
    """`text` names the columns that hold text, however much of it looks like numbers."""
    table = pd.read_csv(
        io.BytesIO(content),
        dtype={_guarded(name): str for name in text},
        keep_default_na=False,
        na_values=[""],
        **_EXACT_FLOATS,
    ).rename(columns=lambda name: name.removeprefix("'"))
    for name in text:
        table[name] = table[name].str.removeprefix("'")
    return table
