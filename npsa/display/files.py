"""Makes figures and pages for saving. A failure in one of them never costs the numbers."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from npsa.results.folder import FIGURE_FORMATS
from npsa.results.kept import beside
from npsa.results.run import Run
from npsa.results.saving import write_file
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Note
from pkmodels.solvers.halt import CURRENT, Halted


def require_format(kind: str) -> str:
    if kind not in FIGURE_FORMATS:
        raise InputError(f"`figures` is {kind!r}, but must be png, pdf or svg.")
    return kind


def figure_bytes(draw: Callable[[Any], object], kind: str) -> bytes:
    """`draw` takes a matplotlib Figure, and `kind` is the format."""
    CURRENT.get().check()
    from npsa.display.figures.common import rendered

    return rendered(draw, kind)


def write_beside_run(run: Run, folder: Path, name: str, content: bytes) -> None:
    """Add a file to a run's folder, unless another run has taken its place."""
    with beside(run, folder):
        write_file(folder / name, content)


@contextlib.contextmanager
def failure_is_a_warning(name: str) -> Iterator[None]:
    """For making the figure or the page of this name, which the numbers can do without."""
    try:
        yield
    except Halted:
        pass  # Whoever asked for the stop says what is missing.
    except Exception as error:
        text = f"The numbers are saved, but {name} could not be drawn: {error!r}"
        warnings.warn(Note(text, Kind.SAVING), stacklevel=4)
