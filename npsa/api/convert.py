"""The function `convert`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from npsa.api.destinations import names_a_folder
from npsa.api.guard import guards_inputs
from pkmodels.conventions import Conventions

if TYPE_CHECKING:
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.subjects import Data


@guards_inputs
def convert(
    data: TableSource | Data,
    out: PathLike,
    *,
    sheet: str | None = None,
    date_order: str | None = None,
    addl_minus_one: str = Conventions.addl_minus_one,
    force: bool = False,
) -> list[str]:
    """Turn NONMEM-style data or a workbook into a Pmetrics CSV.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A NONMEM-style table with AMT and DV, or any form of Pmetrics data.
    out : path
        A folder that exists or ends in a slash, which gets converted.csv; or else the file to write.
    sheet : str, optional
        The sheet of a workbook; by default the only one that has ID and TIME columns.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates that could be read in two ways.
    addl_minus_one : {"steady-state", "one-dose"}, default "steady-state"
        What an ADDL of -1 means; Pmetrics 3 reads it as one earlier dose.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    list of str
        What became of each of NONMEM's columns, and all that was assumed. Read it, because some of it can change a fit.

    Examples
    --------
    >>> table = pd.DataFrame({"ID": 1, "TIME": [0, 2], "AMT": [100, 0], "DV": [0, 4.2]})
    >>> npsa.convert(table, "converted.csv")[2]
    'AMT became DOSE.'
    """
    from io_pmetrics.data.writer import data_text
    from npsa.inputs.any_table import any_table_as_data
    from npsa.results.destination import check_destination
    from npsa.results.saving import write_file

    read, notes = any_table_as_data(data, sheet, Conventions(date_order, addl_minus_one))
    path = Path(out, "converted.csv") if names_a_folder(out) else Path(out)
    check_destination(path.parent, [path.name], force, may_hold_run=True)
    write_file(path, data_text(read).encode())
    return notes
