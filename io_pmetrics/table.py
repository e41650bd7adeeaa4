"""Delimited text as rows of named cells that know their line."""

import csv
import io
import math
import re
from collections import Counter
from dataclasses import dataclass

from io_pmetrics.text import decode
from pkmodels.errors import InputError, located

_MISSING = frozenset({"", ".", "na"})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.ASCII)


@dataclass(frozen=True)
class Row:
    """The cells that are not missing, by lower-case column name."""

    source: str
    line: int
    cells: dict[str, str]
    decimal_comma: bool

    def error(self, message: str) -> InputError:
        return InputError(located(message, self.source, self.line, self.cells.get("id")))

    def number_or_text(self, column: str) -> float | str:
        text = self.cells[column]
        if self.decimal_comma and "." in text:
            return text
        plain = text.replace(",", ".") if self.decimal_comma else text
        return float(plain) if _NUMBER.fullmatch(plain) and math.isfinite(float(plain)) else text

    def number(self, column: str) -> float | None:
        """The cell's value, or None if it is missing."""
        if column not in self.cells:
            return None
        value = self.number_or_text(column)
        if isinstance(value, str):
            mark = "comma, as elsewhere in this file" if self.decimal_comma else "point"
            raise self.error(
                f"{column.upper()} is '{value}', which is not a number. Write a plain number with a decimal "
                f"{mark}, or '.' if it is missing."
            )
        return value

    def required(self, column: str) -> float:
        value = self.number(column)
        if value is None:
            raise self.error(f"{column.upper()} is missing. Give it a value on this row.")
        return value

    def whole_number(self, column: str) -> int | None:
        value = self.number(column)
        if value is not None and value % 1:
            raise self.error(f"{column.upper()} is {self.cells[column]}, but must be a whole number.")
        return None if value is None else int(value)


@dataclass(frozen=True)
class Table:
    """`marked` holds the columns whose name ended in `!`."""

    source: str
    header_line: int
    columns: list[str]
    marked: frozenset[str]
    rows: list[Row]
    notes: list[str]

    def header_error(self, message: str) -> InputError:
        return InputError(located(message, self.source, self.header_line))


def read_table(content: bytes, source: str) -> Table:
    """Skip a POPDATA line, comments and empty rows; take the separator from the header."""
    text, notes = decode(content, source)
    lines = text.split("\n")
    skipped = next((k for k, line in enumerate(lines) if _is_header(line)), None)
    if skipped is None:
        raise InputError(located("is empty. It needs a header and rows.", source))
    separator = max(",;\t", key=lines[skipped].count)
    (header_line, header), *body = _split("\n".join(lines[skipped:]), separator, skipped, source)
    header = [header[0].removeprefix("#").strip(), *header[1:]]
    names = [name.lower().removesuffix("!").strip() for name in header]
    for name, count in Counter(names).items():
        if name and count > 1:
            message = f"the column {name.upper()} appears {count} times. Keep one."
            raise InputError(located(message, source, header_line))
    named = max((k + 1 for k, name in enumerate(names) if name), default=0)
    body = [(line, cells) for line, cells in body if any(cells) and not cells[0].startswith("#")]
    decimal_comma = separator != "," and _has_decimal_commas([cells for _, cells in body], separator)

    rows = []
    for line, cells in body:
        given = {name: cell for name, cell in zip(names, cells, strict=False) if not _is_missing(name, cell)}
        row = Row(source, line, given, decimal_comma)
        if len(cells) < named or any(cells[len(names) :]):
            raise row.error(
                f"the row has {len(cells)} cells and the header {named}. Give each column one cell, "
                "with '.' for a missing value."
            )
        if "" in given:
            raise row.error(f"'{given['']}' stands in a column with no name. Name the column or delete it.")
        rows.append(row)
    marked = frozenset(name for name, written in zip(names, header, strict=True) if written.endswith("!"))
    return Table(source, header_line, [name for name in names if name], marked, rows, notes)


def _is_missing(column: str, cell: str) -> bool:
    # NA may be somebody's initials.
    return cell in ("", ".") if column == "id" else cell.lower() in _MISSING


def _is_header(line: str) -> bool:
    cells = [cell.strip(' "').lower() for cell in re.split(r"[,;\t]", line.strip())]
    if cells[0].startswith("#"):
        return {"id", "time"} <= {cell.removeprefix("#").strip() for cell in cells}
    return any(cells) and not cells[0].startswith("popdata")


def _has_decimal_commas(rows: list[list[str]], separator: str) -> bool:
    """With tabs, 1,000 alone is no evidence: it is then refused as text, not read as 1."""
    found = (cell for cells in rows for cell in cells if _DECIMAL_COMMA.fullmatch(cell))
    return any(separator == ";" or not _THOUSANDS.fullmatch(cell) for cell in found)


def _split(text: str, separator: str, lines_before: int, source: str) -> list[tuple[int, list[str]]]:
    # A comment may hold a lone quote, so it must not reach the CSV parser.
    header, _, rest = text.partition("\n")
    rest = re.sub(r"(?m)^ *#.*$", "", rest)
    reader = csv.reader(io.StringIO(f"{header}\n{rest}"), delimiter=separator, skipinitialspace=True)
    rows, line = [], lines_before + 1
    try:
        for cells in reader:
            if any("\n" in cell.strip() and separator in cell for cell in cells):
                raise csv.Error("a quote is opened and not closed on this line")
            rows.append((line, [cell.strip() for cell in cells] or [""]))
            line = lines_before + reader.line_num + 1
    except csv.Error as error:
        raise InputError(located(f"this is not valid CSV ({error}). Mend the row.", source, line)) from None
    return rows
