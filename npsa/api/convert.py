"""The entry point `convert`: any data that we can read, written as a plain Pmetrics file."""

from pathlib import Path

from io_pmetrics.data.nonmem import convert_nonmem, is_nonmem
from io_pmetrics.data.reader import KEY_COLUMNS, parse_data
from io_pmetrics.data.writer import data_text
from io_pmetrics.table import read_table
from npsa.inputs.sources import PathLike, TableSource, table_content
from npsa.results.saving import write_file
from pkmodels.subjects import Conventions, Data


def convert(
    data: TableSource | Data,
    out: PathLike,
    *,
    sheet: str | None = None,
    date_order: str | None = None,
    addl_minus_one: str = "steady-state",
    force: bool = False,
) -> list[str]:
    """Write a Pmetrics CSV from any form that `read_data` takes, or from a NONMEM-style table with AMT and DV.

    Returns what became of each of NONMEM's columns, and all that was assumed. A file at `out` is replaced only
    with `force`. The other keywords are those of `read_data`.
    """
    meanings: dict[str, str] = {}
    if not isinstance(data, Data):
        conventions, (content, source) = Conventions(date_order, addl_minus_one), table_content(data, sheet)
        if is_nonmem(table := read_table(content, source, KEY_COLUMNS)):
            data, meanings = convert_nonmem(table, conventions)
        else:
            data = parse_data(content, source, conventions)
    write_file(Path(out), data_text(data).encode(), force)
    return [*(f"{name.upper()} became {meaning}." for name, meaning in meanings.items()), *data.notes]
