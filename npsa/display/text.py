"""Numbers, tables and warnings as plain text for people."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from npsa.display.wording import worded
from pkmodels.notes import Level, at_level, level_of, stops_and_warnings

Table = tuple[list[str], list[list[str]]]
"""A header and rows."""

_HEADINGS = {Level.STOP: "STOP", Level.WARNING: "Warning", Level.NOTE: "Note"}


def figure(value: float, form: str = ".4g", unit: str = "") -> str:
    """A number, or a dash where it is undefined."""
    return f"{value:{form}}{unit}" if math.isfinite(value) else "-"


def significant(value: float) -> str:
    """To three figures, with their zeros, and with an exponent only if it is very large or small."""
    if not math.isfinite(value) or not 1e-4 <= abs(rounded := float(f"{value:.3g}")) < 1e7:
        return figure(value, ".3g")
    return f"{rounded:.{max(2 - math.floor(math.log10(abs(rounded))), 0)}f}"


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(worded(text), 100, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def sd_sentence(settings: Mapping[str, Any]) -> str:
    """Says how a run with these settings weighed its levels. A likelihood that is a Python function has no such SD."""
    if "sd_from" not in settings:
        return ""
    return f"The SD of the residual error is taken from the {settings['sd_from']}, as in the fit."


def sentences(*several: str) -> str:
    """Those of the sentences that are not empty, each beginning on a line of its own."""
    return "\n".join(paragraph(sentence) for sentence in several if sentence)


def headed(message: str) -> str:
    """The message after the name of its level."""
    return f"{_HEADINGS[level_of(message)]}: {worded(message)}"


def wrapped(message: str) -> str:
    return paragraph(headed(message), "  ")


def with_messages(parts: Sequence[str], messages: Sequence[str]) -> str:
    """The parts of a text, after the stops and the warnings and before the notes."""
    first = [wrapped(message) for message in stops_and_warnings(messages)]
    last = [wrapped(message) for message in at_level(Level.NOTE, messages)]
    return worded("\n\n".join(part for part in [*first, *parts, *last] if part))


def fact_list(facts: list[tuple[str, str]]) -> str:
    return "\n".join(f"{name:<15} {text}" for name, text in facts)


def frame_text(frame: Any) -> str:
    return text_table(*frame_table(frame, ".5g"))


def frame_table(frame: Any, form: str = ".3g") -> Table:
    """A DataFrame, with its numbers in that format."""
    rows = [
        [figure(cell, form) if isinstance(cell, float) else str(cell) for cell in row]
        for row in frame.itertuples(index=False)
    ]
    return list(frame.columns), rows


def text_table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in [header, *rows]
    )


def check_text(facts: list[tuple[str, str]], messages: list[str], errors: list[str]) -> str:
    warnings = stops_and_warnings(messages)
    notes = at_level(Level.NOTE, messages)
    counts = f"{len(errors)} error(s), {len(warnings)} warning(s)"
    if notes:
        counts += f", {len(notes)} note(s)"
    parts = [
        fact_list(facts),
        "\n".join(f"Error: {worded(text)}" for text in errors),
        "\n".join(map(headed, warnings)),
        "\n".join(map(headed, notes)),
        f"{counts}.",
    ]
    return "\n\n".join(filter(None, parts))
