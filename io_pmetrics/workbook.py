"""Turns a sheet of an Excel workbook into CSV, with a line for each row, so that it is read like any other file."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from io_pmetrics.table import MAX_CELLS, MAX_LINES, names_columns
from io_pmetrics.text import MAX_BYTES
from pkmodels.errors import InputError, listing, located

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


def as_csv(content: bytes, source: str, sheet: str | None = None) -> bytes:
    """A workbook's sheet as CSV. Content that is not a workbook is returned unchanged."""
    if content.startswith(_OLD_EXCEL):
        raise InputError(located("is an old (.xls) or locked workbook. Save it as .xlsx or CSV.", source))
    if not content.startswith(_ZIP):
        if sheet is not None:
            raise InputError(located(f"is not a workbook, so it has no sheet '{sheet}'. Leave out --sheet.", source))
        return content
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns only about styles and extensions
            return _converted(content, source, sheet)
    except InputError:
        raise
    except Exception as error:  # zip, XML and openpyxl each fail in many ways of their own
        message = f"cannot be read as an .xlsx workbook ({type(error).__name__}). Save it again, as .xlsx or CSV."
        raise InputError(located(message, source)) from None


def _converted(content: bytes, source: str, sheet: str | None) -> bytes:
    import openpyxl

    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
        raise InputError(located(f"unpacks to more than the limit of {MAX_BYTES // 10**6} MB.", source))
    values, formulae = (openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=k) for k in (True, False))
    name = _chosen(values, source, sheet)
    rows, cells = [], 0
    for line, (row, written) in enumerate(zip(_rows(values[name]), _rows(formulae[name]), strict=True), start=1):
        if (cells := cells + len(row)) > MAX_CELLS or line > MAX_LINES:
            raise InputError(located(f"is over the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells.", source))
        for cell, formula in zip(row, written, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                message = f"the formula in {formula.coordinate} has no stored value. Open the workbook and save it."
                raise InputError(located(message, source, line))
        rows.append([_text(cell) for cell in row])
        while rows[-1] and not rows[-1][-1]:
            rows[-1].pop()
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    if width * len(rows) > MAX_CELLS:
        raise InputError(located(f"is over the limit of {MAX_CELLS:,} cells.", source))
    csv.writer(text, lineterminator="\n").writerows(row and row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode()


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs record a size smaller than the data
    return iter(sheet.iter_rows())


def _chosen(book: Any, source: str, sheet: str | None) -> str:
    names = [each.title for each in book.worksheets]
    if sheet is not None:
        if sheet not in names:
            raise InputError(located(f"has no sheet '{sheet}'. Its sheets are {listing(names)}.", source))
        return sheet
    with_data = [
        name
        for name in names
        if any(names_columns(",".join(map(_text, row)), ("id", "time")) for row in islice(_rows(book[name]), 100))
    ]
    if len(with_data or names) > 1:
        raise InputError(located(f"has the sheets {listing(with_data or names)}. Choose one with --sheet.", source))
    return str((with_data or names)[0])


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        text = repr(value).removesuffix(".0")
        # The number format 000 shows 7 as 007, and the user knows the ID in that form.
        return (
            text.zfill(len(cell.number_format))
            if re.fullmatch("0+", cell.number_format or "") and text.isdigit()
            else text
        )
    return re.sub(r"\s*[\r\n]\s*", " ", str(value))
