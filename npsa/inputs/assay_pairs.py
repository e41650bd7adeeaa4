"""Reads an assay's pairs: concentrations, each with the SD of its replicates."""

import pandas as pd

from io_pmetrics.table import Table
from io_pmetrics.units import is_logarithm, is_percent, usual_spelling
from npsa.inputs.small_table import read_small_table, without_incomplete_rows
from npsa.inputs.sources import TableSource
from pkmodels.errors import InputError, located

MAX_PAIRS = 10_000
_CONCENTRATION = ("concentration", "conc", "obs", "out", "mean")


def read_assay_pairs(source: TableSource) -> tuple[pd.DataFrame, str, list[str]]:
    """The columns concentration and sd by line, the table's name, and the messages."""
    table = read_small_table(source, ["sd"], key=None, most_rows=MAX_PAIRS, rows_are="pairs")
    others = [name for name in table.columns if name != "sd"]
    named = others if len(others) == 1 else [name for name in _CONCENTRATION if name in others]
    if "sd" not in table.columns or not named:
        raise table.header_error("the header must name two columns: concentration and sd.")
    column = named[0]
    relative = _sd_is_in_percent(table, column)
    table = without_incomplete_rows(table, [column, "sd"])
    pairs = {}
    for row in table.rows:
        concentration = row.required(column)
        sd = row.required("sd") * concentration / 100 if relative else row.required("sd")
        if concentration < 0 or sd <= 0:
            text = (
                f"{row.shown(column)} and {row.shown('sd')}. The SD must be above 0, and the concentration 0 or more."
            )
            raise row.error(text)
        pairs[row.line] = (concentration, sd)
    if len({concentration for concentration, _ in pairs.values()}) < 2:
        raise InputError(located("needs the SD at two or more concentrations.", table.source))
    messages = list(table.notes)
    if relative:
        messages.append(table.warning("SD is in percent, so it was read as a CV, and turned into an SD."))
    return pd.DataFrame(list(pairs.values()), list(pairs), ["concentration", "sd"]), table.source, messages


def _sd_is_in_percent(table: Table, column: str) -> bool:
    """Whether SD is a percentage of the concentration. Raises InputError if the two have other units that differ."""
    unit = table.units.get(column, "")
    of_sd = table.units.get("sd", "")
    if is_percent(of_sd) and not is_percent(unit):
        return True
    if is_logarithm(unit) or is_logarithm(of_sd):
        raise table.header_error("the pairs are logarithms. Give the concentrations themselves, and their SDs.")
    if unit and of_sd and usual_spelling(unit) != usual_spelling(of_sd):
        raise table.header_error(f"{column.upper()} is in {unit}, and SD in {of_sd}. Give both the unit of OUT.")
    return False
