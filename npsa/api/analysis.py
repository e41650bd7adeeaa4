"""What `simulate`, `validate`, `pta` and `dose` give."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from npsa.api.result import Result, load
from npsa.display.text import wrapped
from npsa.inputs.sources import PathLike
from npsa.likelihood.ranks import is_root
from npsa.populations.fitted import Fitted
from npsa.results.csv_tables import to_csv
from npsa.results.folder import holds_run, require_format, write_figure
from npsa.results.saving import replace_files, require_free
from pkmodels.errors import InputError, located

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """DataFrames by name in `tables`, figures by name through `plot`, and `warnings`."""

    tables: Mapping[str, pd.DataFrame]
    warnings: list[str]
    _text: str
    _figures: Mapping[str, Callable[[Any], object]]
    _files: Mapping[str, str] = field(default_factory=dict)  # tables that have a format of their own

    @property
    def table(self) -> pd.DataFrame:
        """The first of the tables, and the main one."""
        return next(iter(self.tables.values()))

    @property
    def figures(self) -> list[str]:
        return list(self._figures)

    def summary(self) -> str:
        """The text that the command line prints."""
        return "\n\n".join([self._text, *map(wrapped, self.warnings)])

    def plot(self, name: str | None = None) -> Figure:
        """Draw one of the `figures`, by default the first, in a new pyplot figure."""
        from npsa.display.figures.common import shown

        return shown(self._figures, name)

    def save(self, out: PathLike, *, force: bool = False, figures: str = "png") -> None:
        """Write each table as CSV, summary.txt, and each figure as "png", "pdf" or "svg"."""
        folder, kind = Path(out), require_format(figures)
        files = {f"{name}.csv": self._files.get(name) or to_csv(table) for name, table in self.tables.items()}
        files["summary.txt"] = f"{self.summary()}\n"
        if is_root():
            check_destination(folder, force, *files, *(f"{name}.{kind}" for name in self._figures))
            replace_files(folder, {name: text.encode() for name, text in files.items()})
            for name, draw in self._figures.items():
                write_figure(folder / f"{name}.{kind}", draw)

    def _repr_html_(self) -> str:
        from npsa.display.pages.page import Picture, Section, fragment

        pictures = [Picture.of(name, draw) for name, draw in list(self._figures.items())[:1]]
        return fragment([Section("", text=self._text, warnings=self.warnings, pictures=pictures)])

    def __repr__(self) -> str:
        return f"<Analysis: tables {', '.join(self.tables)}; figures {', '.join(self._figures) or 'none'}>"


def check_destination(folder: Path, force: bool, *names: str) -> None:
    if holds_run(folder):
        raise InputError(located("is a run's own folder. Give this another, such as a folder inside it.", str(folder)))
    for name in ("summary.txt", *names):
        require_free(folder / name, force)


@dataclass(frozen=True)
class Destination:
    """Where an analysis is to be saved, if anywhere. What is wrong with it is found at once, and not after the work."""

    out: PathLike | None
    force: bool
    figures: str

    def __post_init__(self) -> None:
        require_format(self.figures)
        if self.out is not None and is_root():
            check_destination(Path(self.out), self.force)

    def saved(self, analysis: Analysis) -> Analysis:
        if self.out is not None:
            analysis.save(self.out, force=self.force, figures=self.figures)
        return analysis


def opened(run: Result | PathLike) -> Fitted:
    if not isinstance(run, Result | str | os.PathLike):
        raise InputError(f"a {type(run).__name__} was given for the run. Give a Result or a run's folder first.")
    return Fitted(run if isinstance(run, Result) else load(run))
