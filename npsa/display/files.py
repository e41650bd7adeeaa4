"""Writes figures and pages beside numbers that are safe already."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from npsa.results.folder import FIGURE_FORMATS
from npsa.results.saving import write_file
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Note
from pkmodels.solvers.halt import CURRENT, Halted


def require_format(kind: str) -> str:
    if kind not in FIGURE_FORMATS:
        raise InputError(f"the figures' format is {kind!r}, but must be png, pdf or svg.")
    return kind


def write_figure(path: Path, draw: Callable[[Any], object]) -> None:
    """`draw` takes a matplotlib Figure. The path's suffix is the format."""

    def content() -> bytes:
        CURRENT.get().check()
        from npsa.display.figures.common import rendered

        return rendered(draw, path.suffix[1:])

    write_extra(path, content)


def write_extra(path: Path, make: Callable[[], bytes]) -> None:
    """Write what `make` gives. The numbers are saved by now, so a failure here is only a warning."""
    try:
        write_file(path, make())
    except Halted:
        pass  # Whoever asked for the stop says what is missing.
    except Exception as error:
        text = f"The numbers are saved, but {path.name} could not be drawn: {error!r}"
        warnings.warn(Note(text, Kind.SAVING), stacklevel=3)
