"""Turns a sheet of an Excel workbook into CSV, with a line for each row, so that it is read like any other file."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any
from xml.parsers import expat

from io_pmetrics.data.reader import KEY_COLUMNS
from io_pmetrics.headings import name_and_unit
from io_pmetrics.table_reader import HIDDEN_ROWS, MAX_CELLS, MAX_LINES, names_columns
from io_pmetrics.text import MAX_BYTES
from io_pmetrics.units import is_percent
from pkmodels.errors import InputError, listing, located

Headers = Sequence[Collection[str]]
"""The ways to know a table's header: it names all the columns of one of these."""
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_HEADER_WITHIN = 100  # rows
_SHEET_OF_NOTES = re.compile(r"(?i)note|read ?me|info|comment|legend|dictionary|codebook|about|instruction")


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


def as_csv(content: bytes, source: str, sheet: str | None = None, headers: Headers = (KEY_COLUMNS,)) -> bytes:
    """A workbook's sheet as CSV. Content that is not a workbook is returned unchanged.

    If no `sheet` is named, it is the one that has one of the `headers`. A last line of comment lists its hidden rows.
    With no `headers`, the table is not for npsa's own readers, and the CSV has nothing but the cells' values.
    """
    if content.startswith(_OLD_EXCEL):
        raise InputError(located("is an old (.xls) or locked workbook. Save it as .xlsx or CSV.", source))
    if not content.startswith(_ZIP):
        if sheet is not None:
            raise InputError(located(f"is not a workbook, so it has no sheet '{sheet}'. Leave out `sheet`.", source))
        return content
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns only about styles and extensions
            return _converted(content, source, sheet, headers)
    except InputError:
        raise
    except Exception as error:  # zip, XML and openpyxl each fail in many ways of their own
        message = f"cannot be read as an .xlsx workbook ({type(error).__name__}). Save it again, as .xlsx or CSV."
        raise InputError(located(message, source)) from None


def _converted(content: bytes, source: str, sheet: str | None, headers: Headers) -> bytes:
    import openpyxl

    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
        raise InputError(located(f"unpacks to more than the limit of {MAX_BYTES // 10**6} MB.", source))
    values, formulae = (openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=k) for k in (True, False))
    name = _chosen(values, source, sheet, headers)
    rows = []
    cells = 0
    in_percent: set[int] = set()
    for line, (row, written) in enumerate(zip(_rows(values[name]), _rows(formulae[name]), strict=True), start=1):
        if (cells := cells + len(row)) > MAX_CELLS or line > MAX_LINES:
            raise InputError(located(f"is over the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells.", source))
        for cell, formula in zip(row, written, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                message = f"the formula in {formula.coordinate} has no stored value. Open the workbook and save it."
                raise InputError(located(message, source, line))
        rows.append([_text(cell, place in in_percent) for place, cell in enumerate(row)])
        if headers:
            in_percent.update(place for place, text in enumerate(rows[-1]) if _announces_percent(text))
        while rows[-1] and not rows[-1][-1]:
            rows[-1].pop()
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    if width * len(rows) > MAX_CELLS:
        raise InputError(located(f"is over the limit of {MAX_CELLS:,} cells.", source))
    csv.writer(text, lineterminator="\n").writerows(row and row + [""] * (width - len(row)) for row in rows)
    hidden = [line for line in _hidden_rows(values[name]) if 0 < line <= len(rows) and rows[line - 1]]
    if hidden and headers:
        text.write(f"{HIDDEN_ROWS}{' '.join(map(str, hidden[:10_000]))}\n")
    return text.getvalue().encode()


def _announces_percent(text: str) -> bool:
    """Whether a cell is a heading such as "CV (%)", or a percent sign in a row of units."""
    return "%" in text and not text[0].isdigit() and (text.strip("()[]") == "%" or is_percent(name_and_unit(text)[1]))


def _hidden_rows(sheet: Any) -> list[int]:
    """The numbers of the rows that are hidden or filtered out. openpyxl does not tell them when it streams a sheet."""
    hidden = []
    number = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal number
        if tag.rpartition(":")[2] == "row":
            number = int(float(attributes.get("r", number + 1)))
            if attributes.get("hidden") in ("1", "true"):
                hidden.append(number)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with sheet._get_source() as xml:
        parser.ParseFile(xml)
    return hidden


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs record a size smaller than the data
    return iter(sheet.iter_rows())


def _chosen(book: Any, source: str, sheet: str | None, headers: Headers) -> str:
    names = [each.title for each in book.worksheets]
    if sheet is not None:
        if sheet not in names:
            raise InputError(located(f"has no sheet '{sheet}'. Its sheets are {listing(names)}.", source))
        return sheet
    starts = {name: list(islice(_rows(book[name]), _HEADER_WITHIN)) for name in names}
    matches = {name: _headers_in(starts[name], headers or [KEY_COLUMNS]) for name in names}
    with_header = [name for name in names if matches[name]]
    # Each test narrows the choice, unless no sheet passes it. A sheet of notes may list the columns' names too.
    candidates = with_header or names
    candidates = [name for name in candidates if _has_numbers(starts[name])] or candidates
    candidates = [name for name in candidates if not _SHEET_OF_NOTES.match(name)] or candidates
    candidates = [name for name in candidates if book[name].sheet_state == "visible"] or candidates
    most = max(matches[name] for name in candidates)
    candidates = [name for name in candidates if matches[name] == most]
    if len(candidates) > 1:
        is_data = KEY_COLUMNS in headers
        remedy = "Choose one with `sheet`." if is_data else "Save the one that is meant as a file of its own."
        raise InputError(located(f"has the sheets {listing(candidates)}. {remedy}", source))
    return str(candidates[0])


def _headers_in(rows: list[Any], headers: Headers) -> int:
    """The most of the `headers` that one row has."""
    lines = [",".join(map(_text, row)) for row in rows]
    return max((sum(names_columns(line, expected) for expected in headers) for line in lines), default=0)


def _has_numbers(rows: list[Any]) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]+", _text(cell)) for row in rows for cell in row)


def _text(cell: Any, in_percent: bool = False) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A cell that shows 25% holds 0.25. Under a heading in percent, what it shows is meant.
        if in_percent and re.search(r"[0#] ?%", cell.number_format or ""):
            value = round(100 * value, 10)
        text = repr(value).removesuffix(".0")
        # The number format 000 shows 7 as 007, and the user knows the ID in that form.
        return (
            text.zfill(len(cell.number_format))
            if re.fullmatch("0+", cell.number_format or "") and text.isdigit()
            else text
        )
    return re.sub(r"\s*[\r\n]\s*", " ", str(value))
