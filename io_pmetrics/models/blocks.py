"""Splits a model file into its blocks of numbered lines."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from io_pmetrics.text import DASHES
from pkmodels.errors import Faults, InputError, listing, located, shortened, suggestion

MAX_CHARACTERS, MAX_STATEMENTS = 500_000, 3000
_PREFIXES = ("pri", "cov", "sec", "bol", "ini", "lag", "dur", "dif", "eqn", "out", "err", "wit", "ext", "tem")
_HEADERS = "#Pri, #Cov, #Sec, #Bol, #Ini, #F, #Lag, #Dur, #Dif, #Out, #Err and #Within"
_TERM_OF_C = re.compile(r"c\s+(drift|visits)(\s+(memory\s+)?[\d.].*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Line:
    source: str
    number: int
    text: str

    @property
    def shown(self) -> str:
        return f"'{shortened(self.text)}'"

    def locate(self, message: str) -> str:
        return located(message, self.source, self.number)

    def error(self, message: str) -> InputError:
        return InputError(self.locate(message))

    @contextlib.contextmanager
    def locating_errors(self, faults: Faults) -> Iterator[None]:
        """Add an InputError from the `with` block to `faults`, with this line's file and number in front."""
        try:
            yield
        except InputError as error:
            faults.add(self.error(str(error)))


def split_blocks(text: str, source: str, numbers: Sequence[int] = ()) -> tuple[dict[str, list[Line]], list[str]]:
    """Return each block's lines, without blanks and comments, under its prefix (such as "pri"), and a list of notes."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(located(f"is over a model file's limit of {MAX_CHARACTERS:,} characters.", source))
    blocks: dict[str, list[Line]] = {}
    above: list[Line] = []
    name = ""
    current = above  # where lines go until the first header
    notes = []
    faults = Faults()
    for number, written in enumerate(text.split("\n"), start=1):
        line = Line(source, numbers[number - 1] if numbers else number, _cleaned(written))
        is_term_of_c = name == "wit" and written.startswith("C") and _TERM_OF_C.fullmatch(line.text)
        if is_term_of_c or re.match(r"C\s+(=\s*[\w(.+-]|[,;]\s*[\d.+-])", written):
            notes.append(line.locate("a line that starts with 'C ' is a comment. Indent it to assign C."))
        if not line.text or re.match(r"C(\s|$)", written) or _is_comment(line.text, name):
            continue
        if not line.text.startswith("#"):
            current.append(line)
            continue
        current = []
        with faults.noted():
            if (name := _block_name(line)) in blocks:
                raise line.error(f"this is a second {shortened(line.text)} block. Join the two.")
            blocks[name] = current
    _check_blocks(blocks, above, source, faults)
    faults.raise_any()
    if above:
        notes.append(
            located(f"the title above the first block was skipped (line {listing(t.number for t in above)}).", source)
        )
    return blocks, notes


def header_lines(text: str) -> dict[str, int]:
    """The number of each block's header line, in a file that `split_blocks` accepts."""
    lines = (Line("model", number, _cleaned(written)) for number, written in enumerate(text.split("\n"), start=1))
    return {_block_name(line): line.number for line in lines if line.text.startswith("#")}


def _cleaned(written: str) -> str:
    """The line without a spreadsheet's padding, empty cells and quotes, and with minus signs for typographic dashes."""
    text = re.sub(f"[{DASHES}]", "-", written).strip().rstrip(",; \t")
    text = re.sub(r"(?i)\[/?format\]", "", text).strip()  # these only tell Pmetrics to keep the spacing
    return text.replace('"', "").strip() if text.startswith('"') and text.count('"') % 2 == 0 else text


def _is_comment(text: str, block: str) -> bool:
    """Whether a line is a comment.

    Besides `!`, an indented or lower-case C starts one, unless the line could be about a variable named C.
    """
    if block != "cov" and text.lower() == "c":
        return True
    if block == "pri" and re.fullmatch(r"(?i)c(\s+[\d.,+\-ed]+){1,2}\s*!?", text):
        return False
    if block == "wit" and _TERM_OF_C.fullmatch(text):
        return False
    return text.startswith("!") or bool(re.match(r"(?i)c\s+([^=,;!\s]|=[=-]{2})", text))


def _check_blocks(blocks: dict[str, list[Line]], above: list[Line], source: str, faults: Faults) -> None:
    if not blocks and not above and not faults:
        raise InputError(located("is empty. `npsa models` prints files to start from.", source))
    for line in above:
        if "pri" not in blocks or re.search(r"^\w+(\s*[(\[]\d+[)\]])?\s*=|^\w+\s*[,;]\s*[\d.]", line.text):
            raise line.error(
                f"{line.shown} stands before any block. A model file starts with a header such as #Pri, "
                "and a comment with 'C '."
            )
    if sum(map(len, blocks.values())) > MAX_STATEMENTS:
        raise InputError(located(f"is over a model file's limit of {MAX_STATEMENTS:,} statements.", source))
    if blocks.get("ext"):
        faults.add(blocks["ext"][0].error("#Ext holds Fortran subroutines, which cannot be run. Use #Sec instead."))
    for name in ("pri", "out", "err"):
        if not blocks.get(name):
            faults.add(InputError(located(f"the #{name.title()} block is missing or empty. Add it.", source)))


def _block_name(line: Line) -> str:
    word = line.text[1:].strip().lower()
    if re.fullmatch(r"f|fa|fa?\s.*|fraction.*", word):
        return "f"
    if not word.startswith(_PREFIXES):
        raise line.error(
            f"{line.shown} is not one of {_HEADERS}. A comment starts with 'C ', not '#'.{suggestion(word, _PREFIXES)}"
        )
    return "dif" if word.startswith("eqn") else word[:3]
