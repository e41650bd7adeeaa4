"""Splits a model file into its blocks of numbered lines."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass

from pkmodels.errors import InputError, located

_PREFIXES = ("pri", "cov", "sec", "bol", "ini", "lag", "dif", "eqn", "out", "err", "ext")
_HEADERS = "#Pri, #Cov, #Sec, #Bol, #Ini, #F, #Lag, #Dif, #Out and #Err"


@dataclass(frozen=True)
class Line:
    source: str
    number: int
    text: str

    def locate(self, message: str) -> str:
        return located(message, self.source, self.number)

    def error(self, message: str) -> InputError:
        return InputError(self.locate(message))

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Give this line's place to an error raised by code that does not know it."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from None


def split_blocks(text: str, source: str) -> tuple[dict[str, list[Line]], list[str]]:
    """The lines that are not blank or comments, by block prefix; and notes."""
    blocks: dict[str, list[Line]] = {}
    current, notes = None, []
    for number, written in enumerate(text.split("\n"), start=1):
        line = Line(source, number, written.strip())
        if re.match(r"C\s+=\s*[\w(.+-]", written):
            notes.append(line.locate("a line that starts with 'C ' is a comment. Indent it to assign C."))
        if not line.text or line.text.startswith("!") or re.match(r"C(\s|$)", written):
            continue
        if line.text.startswith("#"):
            name = _block_name(line)
            if name in blocks:
                raise line.error(f"this is a second {line.text} block. Join the two.")
            current = blocks[name] = []
        elif current is None:
            raise line.error(
                f"'{line.text[:60]}' stands before any block. A model file starts with a header such as #Pri, "
                "and a comment with 'C '."
            )
        else:
            current.append(line)
    if blocks.get("ext"):
        raise blocks["ext"][0].error("#Ext holds Fortran subroutines, which cannot be run. Use #Sec instead.")
    for name in ("pri", "out", "err"):
        if not blocks.get(name):
            raise InputError(located(f"the #{name.title()} block is missing or empty. Add it.", source))
    return blocks, notes


def _block_name(line: Line) -> str:
    word = line.text[1:].strip().lower()
    if re.fullmatch(r"f|fa|fa?\s.*|fraction.*", word):
        return "f"
    if not word.startswith(_PREFIXES):
        raise line.error(f"'{line.text[:60]}' is not one of {_HEADERS}. A comment starts with 'C ', not '#'.")
    return "dif" if word.startswith("eqn") else word[:3]
