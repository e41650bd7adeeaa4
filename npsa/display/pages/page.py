"""A page as sections, written as one HTML file that needs nothing else. All text is escaped."""

import base64
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from npsa.display.text import Table
from npsa.display.wording import worded
from pkmodels.notes import Kind, Level, Note, at_level
from pkmodels.solvers.halt import CURRENT, Halted


@dataclass(frozen=True)
class Picture:
    name: str
    content: str = ""
    width: int = 0
    failure: str = ""

    @classmethod
    def of(cls, name: str, draw: Callable[[Any], object]) -> "Picture":
        """One figure's failure leaves the rest of the page."""
        from npsa.display.figures.common import DPI, rendered

        try:
            CURRENT.get().check()
            png = rendered(draw)
        except Halted:
            return cls(name, failure="the run was stopped first. `npsa report` draws it.")
        except Exception as error:
            warnings.warn(Note(f"The figure {name} could not be drawn: {error!r}", Kind.SAVING), stacklevel=2)
            return cls(name, failure=str(error))
        return cls(name.replace("_", " "), base64.b64encode(png).decode(), int.from_bytes(png[16:20]) * 96 // DPI)


@dataclass(frozen=True)
class Section:
    """A part of a page. Its `warnings` are messages of any level, and each level is shown under its own heading."""

    title: str
    verdict: str = ""
    sound: bool = False
    note: str = ""
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[Table] = ()
    text: str = ""
    warnings: Sequence[str] = ()
    pictures: Sequence[Picture] = ()

    def messages(self, level: str) -> list[str]:
        return at_level(Level(level), self.warnings)


def filled(name: str, **values: object) -> str:
    """The template of that name in this folder, with these values."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined, finalize=_worded
    )
    template = environment.from_string(Path(__file__).with_name(name).read_text(encoding="utf-8"))
    return template.render(**values).strip() + "\n"


def _worded(value: object) -> object:
    """Text gets the front end's spelling of options. What is HTML already has had it, and must not be escaped again."""
    if isinstance(value, str) and not hasattr(value, "__html__"):
        return worded(value)
    return value


def document(title: str, sections: Sequence[Section]) -> str:
    return filled("page.html", title=title, sections=sections)


def fragment(sections: Sequence[Section]) -> str:
    """HTML for a notebook, which leaves the notebook's own styles alone."""
    return document("", sections)
