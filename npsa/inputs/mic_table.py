"""Reads an MIC distribution: a table of MICs, with the number or the percentage of isolates at each."""

import re
from dataclasses import replace
from itertools import accumulate, pairwise

from io_pmetrics.number_forms import THOUSANDS_OR_DECIMAL
from io_pmetrics.table import Row, Table
from io_pmetrics.units import is_logarithm, is_percent, is_unit, usual_spelling
from npsa.inputs.small_table import read_small_table, without_incomplete_rows
from npsa.inputs.sources import TableSource
from pkmodels.errors import InputError, listing, located
from pkmodels.notes import Kind, noted

MAX_MICS = 200
_CUMULATIVE = re.compile(r"(?<![a-z])(cum|kum|acum|accum|running)")
_SHARE = re.compile(r"%|percent|pct|prozent|share|fraction|proportion|freq|prob")
_AGREEMENT = 0.011  # Two columns of shares agree within this, since percentages are often rounded to whole numbers.
_FEWEST_RISING = 4  # MICs, since fewer counts often rise by chance

Counts = dict[float, float]
"""A number for each MIC, from the lowest MIC to the highest."""


def read_mic_distribution(source: TableSource) -> tuple[dict[float, float], list[str]]:
    """Each MIC's share of the isolates, from the lowest MIC to the highest, and the messages."""
    table = read_small_table(source, ["mic"], key="mic", most_rows=MAX_MICS, rows_are="MICs", counts=True)
    columns = [name for name in table.columns if name != "mic" and _holds_numbers(table, name)]
    if "mic" not in table.columns or not columns:
        raise table.header_error("one column must be named mic, and one other must count the isolates.")
    # Counts are more exact than percentages, and both are plainer than running totals.
    columns.sort(key=lambda name: (_is_named_cumulative(table, name), _is_named_share(table, name)))
    table = without_incomplete_rows(table, ["mic", columns[0]])
    rows, messages = _rows_by_mic(table)

    counts, marks = _column(table, rows, columns[0])
    if not sum(counts.values()):
        raise InputError(located("has no isolates.", table.source))
    if len(columns) == 1:
        isolates, count_warnings = _isolates(table, columns[0], counts)
    else:
        isolates = _agreed_isolates(table, {name: _column(table, rows, name)[0] for name in columns})
        count_warnings = []
    return _shares(isolates), noted(
        Kind.INPUT, [*table.notes, *_unit_warnings(table), *messages, *marks, *count_warnings]
    )


def _holds_numbers(table: Table, column: str) -> bool:
    cells = (row.cells.get(column, "") for row in table.rows)
    return any(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)? ?%?", cell, re.IGNORECASE) for cell in cells)


def _heading(table: Table, column: str) -> str:
    return f"{column} {table.units.get(column, '')}".lower()


def _is_named_cumulative(table: Table, column: str) -> bool:
    return bool(_CUMULATIVE.search(_heading(table, column)))


def _is_named_share(table: Table, column: str) -> bool:
    return bool(_SHARE.search(_heading(table, column)))


def _unit_warnings(table: Table) -> list[str]:
    unit = table.units.get("mic", "")
    if is_logarithm(unit):
        raise table.header_error(f"MIC is given as {unit}. Give the MICs themselves, such as 0.5, 1 and 2.")
    if is_unit(unit) and usual_spelling(unit) != "mg/l":
        return [table.warning(f"MIC is in {unit}, and was not converted. The model's levels must be in {unit} too.")]
    return []


def _rows_by_mic(table: Table) -> tuple[dict[float, Row], list[str]]:
    rows: dict[float, Row] = {}
    messages = []
    for row in table.rows:
        if row.cells["mic"].startswith(("<", ">", "≤", "≥")):
            raise row.error(
                f"{row.shown('mic')}. To be cautious, write 0.5 for <=0.5, and the next dilution, 16, for >8."
            )
        # The marks in the counts say nothing about the MICs, so an MIC's own mark is taken as it stands.
        mic = replace(row, decimal_point_columns=frozenset(["mic"])).required("mic")
        if mic <= 0:
            raise row.error(f"{row.shown('mic')}, but must be above 0.")
        if mic in rows:
            raise row.error(f"{row.shown('mic')} here and at line {rows[mic].line}. Give each MIC one row.")
        if THOUSANDS_OR_DECIMAL.fullmatch(row.cells["mic"]) and mic % 1:
            messages.append(row.warning(f"{row.shown('mic')}, which was read as a decimal, and not as thousands."))
        rows[mic] = row
    return dict(sorted(rows.items())), messages


def _column(table: Table, rows: dict[float, Row], column: str) -> tuple[Counts, list[str]]:
    """The column's numbers as they stand, with 0 for an empty cell, and a message if it has thousands marks."""
    given = {mic: row for mic, row in rows.items() if column in row.cells}
    marked = _with_thousands_marks(table, list(given.values()), column)
    counts = dict.fromkeys(rows, 0.0)
    for mic, row in given.items():
        cell = row.cells[column].removesuffix("%").strip()
        if row in marked:
            cell = re.sub("[.,]", "", cell)
        counts[mic] = replace(row, cells={column: cell}).required(column)
        if counts[mic] < 0:
            raise row.error(f"{row.shown(column)}, but must be 0 or more.")
    if not marked:
        return counts, []
    read = re.sub("[.,]", "", marked[0].cells[column])
    return counts, [marked[0].warning(f"{marked[0].shown(column)}, which was read as {read} isolates.")]


def _with_thousands_marks(table: Table, rows: list[Row], column: str) -> list[Row]:
    """The rows with a cell such as 11.200, if the column counts whole isolates, for then the mark is no decimal."""
    marked = [row for row in rows if THOUSANDS_OR_DECIMAL.fullmatch(row.cells[column])]
    if not marked or is_percent(_heading(table, column)):
        return []
    if not all(row in marked or row.cells[column].isdecimal() for row in rows):
        return []
    as_decimals = [float(row.cells[column].replace(",", ".")) for row in rows]
    are_percentages = abs(sum(as_decimals) - 100) < 0.01
    return [] if are_percentages else marked


def _isolates(table: Table, column: str, counts: Counts) -> tuple[Counts, list[str]]:
    """The isolates at each MIC, from a table's only column of numbers, which may be a running total."""
    values = list(counts.values())
    name = column.upper()
    total = sum(values)
    in_percent = is_percent(_heading(table, column)) or any(row.cells[column].endswith("%") for row in table.rows)
    in_shares = in_percent or _is_named_share(table, column) or any(value % 1 for value in values)
    whole = 1 if max(values) <= 1 else 100
    # Isolates above the highest MIC that was tested keep a running percentage short of 100.
    ends_at_whole = values[-1] == whole or (in_percent and values[-1] < whole)
    is_over_whole = total > 1.05 * whole
    if _is_named_cumulative(table, column):
        if not _never_falls(counts):
            raise table.header_error(
                f"{name} is cumulative, but falls as the MIC rises. Give the isolates at each MIC."
            )
        messages: list[str] = [
            located(f"{name} is cumulative, so each MIC was given the increase over the MIC below.", table.source)
        ]
        if in_percent and values[-1] < whole * (1 - _AGREEMENT):
            messages.append(_missing_isolates_warning(table, name, values[-1]))
        return _steps(counts), messages
    if _never_falls(counts) and in_shares and ends_at_whole and is_over_whole:
        text = f"{name} rises to {values[-1]:g} and adds up to {total:g}, so it was read as cumulative."
        messages = [table.warning(text)]
        if values[-1] < whole * (1 - _AGREEMENT):
            messages.append(_missing_isolates_warning(table, name, values[-1]))
        return _steps(counts), messages
    if in_shares and values[0] == whole and is_over_whole and values == sorted(values, reverse=True):
        text = f"{name} falls from {whole} and adds up to more, but was read as the isolates at each MIC."
        return counts, [table.warning(f"{text} If it counts those at that MIC or above, give each MIC its own.")]
    if _never_falls(counts) and values[0] < values[-1] and (len(values) >= _FEWEST_RISING or values[-1] == 100):
        text = f"{name} never falls as the MIC rises, but was read as the isolates at each MIC."
        return counts, [table.warning(f"{text} If it is a running total, name it 'cumulative'.")]
    if in_percent and min(abs(total - 1), abs(total / 100 - 1)) > 3 * _AGREEMENT:
        return counts, [_missing_isolates_warning(table, name, total)]
    return counts, []


def _agreed_isolates(table: Table, columns: dict[str, Counts]) -> Counts:
    """The isolates at each MIC, from columns that give one distribution as counts, percentages and running totals."""
    for name, counts in columns.items():
        readings = [] if _is_named_cumulative(table, name) else [counts]
        if _never_falls(counts):
            readings.append(_steps(counts))
        others = [other for other in columns.items() if other[0] != name]
        for isolates in readings:
            if all(_restates(table, other, values, isolates) for other, values in others):
                return isolates
    raise table.header_error(f"several columns count isolates, and they differ. Keep one of {listing(columns)}.")


def _restates(table: Table, column: str, values: Counts, isolates: Counts) -> bool:
    """Whether a column has these isolates again, as counts or as shares, MIC by MIC or as a running total."""
    total = sum(isolates.values())
    if not total:
        return False
    shares = list(_shares(isolates).values())
    wholes = [total, 1, 100]
    if _is_named_cumulative(table, column):
        wholes.append(max(values.values()) or 1)
    for whole in wholes:
        own = [value / whole for value in values.values()]
        if _agree(own, shares) or _agree(own, list(accumulate(shares))):
            return True
    return False


def _missing_isolates_warning(table: Table, name: str, total: float) -> str:
    return table.warning(f"{name} comes to {total:g}%, and was scaled to 100%. Check that every MIC has its row.")


def _never_falls(counts: Counts) -> bool:
    return all(lower <= higher for lower, higher in pairwise(counts.values()))


def _steps(running: Counts) -> Counts:
    steps = [higher - lower for lower, higher in pairwise([0.0, *running.values()])]
    return dict(zip(running, steps, strict=True))


def _shares(counts: Counts) -> Counts:
    total = sum(counts.values())
    return {mic: count / total for mic, count in counts.items()}


def _agree(first: list[float], second: list[float]) -> bool:
    return all(abs(one - other) <= _AGREEMENT for one, other in zip(first, second, strict=True))
