"""The one place where files are opened and decoded."""

import codecs
import os
import re
from pathlib import Path

from pkmodels.errors import InputError, located

MAX_BYTES = 200_000_000


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(located(f"cannot be read ({error.strerror}). Check the path.", str(path))) from None
    if len(content) > MAX_BYTES:
        raise InputError(located(f"is larger than the limit of {MAX_BYTES // 10**6} MB.", str(path)))
    return content


def decode(content: bytes, source: str) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its encoding had to be assumed."""
    notes = []
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="backslashreplace")
        notes.append(located("is not UTF-8, so it was read as Windows-1252.", source))
    if "\0" in text:
        raise InputError(located("is not a text file. Save it as plain text or CSV, in UTF-8.", source))
    return re.sub(r"\r+\n?", lambda end: "\n" if "\n" in end[0] else "\n" * len(end[0]), text), notes


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"
