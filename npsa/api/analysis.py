"""The class `Analysis`, and the steps that the functions which give one share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

import pandas as pd

from io_pmetrics.files_read import add_inputs, files_read, recording_reads
from npsa.api.long_work import long_work
from npsa.api.read_population import read_population
from npsa.api.support_points import with_points_if_asked
from npsa.display.files import failure_is_a_warning, figure_bytes, require_format
from npsa.display.text import with_messages
from npsa.engine.progress import Progress, ProgressCallback
from npsa.inputs.sources import PathLike
from npsa.likelihood.ranks import is_root
from npsa.populations.population import Population
from npsa.results.analysis_folder import SUMMARY, check_analysis_folder, write_analysis
from npsa.results.csv_tables import to_csv
from npsa.results.locks import require_unclaimed
from npsa.results.run import Run
from pkmodels.notes import Level, at_level, stops_and_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from npsa.display.analyses import Shown
    from pkmodels.model import Model


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """The tables, warnings and figures that an analysis gives, such as `validate`, `covariates` or `dose`.

    Attributes
    ----------
    tables : dict of DataFrame
        The tables by name.
    warnings : list of str
        What may change what a reader does, the run's own warnings included. Each has a `kind` and a `level`. Any
        whose level is "stop" come first.
    notes : list of str
        What was assumed.
    files : dict of str
        The text of each file that has a format of its own, such as a model file, by its name.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> checks = npsa.validate(npsa.fit(*infusion()), simulations=200, folds=0)
    >>> checks.figures
    ['vpc', 'npde', 'vpc_log']
    >>> figure = checks.plot("npde")
    """

    tables: Mapping[str, pd.DataFrame]
    warnings: list[str]
    _text: str
    _figures: Mapping[str, Callable[[Any], object]]
    files: Mapping[str, str] = field(default_factory=dict)
    _pages: Mapping[str, Callable[[], str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _sources: frozenset[Path] = frozenset()

    @property
    def stops(self) -> list[str]:
        """The warnings that withhold the advice or the verdict. While there is one, do not act on the tables."""
        return at_level(Level.STOP, self.warnings)

    @property
    def table(self) -> pd.DataFrame:
        """The first of the tables, which is the main one."""
        return next(iter(self.tables.values()))

    @property
    def figures(self) -> list[str]:
        """The names of the figures."""
        return list(self._figures)

    def summary(self) -> str:
        """The text that the command line prints."""
        return with_messages([self._text], [*self.warnings, *self.notes])

    def plot(self, name: str | None = None) -> Figure:
        """Draw one of the figures, in a new pyplot figure.

        Parameters
        ----------
        name : str, optional
            One of `figures`; by default the first.
        """
        from npsa.display.figures.common import shown

        return shown(self._figures, name)

    def save(self, out: PathLike, *, force: bool = False, figures: str = "png") -> None:
        """Write each table as CSV, summary.txt, each figure, and any page or other file.

        Parameters
        ----------
        out : path
            The folder to write.
        force : bool, default False
            Replace what was written there before.
        figures : {"png", "pdf", "svg"}, default "png"
            The format in which figures are saved.
        """
        folder = Path(out)
        kind = require_format(figures)
        if not is_root():
            return
        texts = {f"{name}.csv": to_csv(table) for name, table in self.tables.items() if f"{name}.csv" not in self.files}
        texts |= self.files
        pages = {f"{name}.html": page for name, page in self._pages.items()}
        drawings = {f"{name}.{kind}": draw for name, draw in self._figures.items()}
        with recording_reads():
            add_inputs(self._sources)
            check_analysis_folder(folder, [*texts, SUMMARY, *pages, *drawings], force)
            # Everything is made before anything is replaced, so that Ctrl-C leaves the earlier analysis whole.
            files = {name: text.encode() for name, text in texts.items()}
            files |= {name: page().encode() for name, page in pages.items()}
            for name, draw in drawings.items():
                with failure_is_a_warning(name):
                    files[name] = figure_bytes(draw, kind)
            files[SUMMARY] = f"{self.summary()}\n".encode()
            write_analysis(folder, files, force)

    def _repr_html_(self) -> str:
        from npsa.display.pages.page import Picture, Section, fragment

        pictures = [Picture.of(name, draw) for name, draw in list(self._figures.items())[:1]]
        messages = [*self.warnings, *self.notes]
        return fragment([Section("", text=self._text, warnings=messages, pictures=pictures)])

    def __repr__(self) -> str:
        return f"<Analysis: tables {', '.join(self.tables)}; figures {', '.join(self._figures) or 'none'}>"


def carry_out(
    analyse: Callable[[Population, Progress], Shown],
    run: Population | Run | PathLike,
    out: PathLike | None,
    force: bool,
    figures: str,
    *,
    progress: bool | ProgressCallback,
    cancel: Event | None = None,
    max_time: float | None = None,
    files: Sequence[str] = (),
    model: PathLike | Model | None = None,
    population: str | None = None,
) -> Analysis:
    """Analyse a population, and save the outcome if `out` is given. A bad destination is found before the work.

    With a `model`, the run is the table of a population from the literature. `population` is the user's option.
    """
    with recording_reads():
        require_destination(out, force, figures, files)
        with long_work(progress, cancel, max_time) as reporter:
            opened = with_points_if_asked(read_population(run, model), population, progress, cancel, max_time)
            shown = analyse(opened, reporter)
        return delivered(shown, out, force, figures)


def require_destination(out: PathLike | None, force: bool, figures: str, files: Sequence[str] = ()) -> None:
    require_format(figures)
    if out is not None and is_root():
        check_analysis_folder(Path(out), [SUMMARY, *files], force, before_work=True)
        require_unclaimed(Path(out))


def delivered(shown: Shown, out: PathLike | None, force: bool, figures: str) -> Analysis:
    analysis = Analysis(
        shown.tables,
        stops_and_warnings(shown.warnings),
        shown.text,
        shown.figures,
        shown.files,
        shown.pages,
        notes=at_level(Level.NOTE, shown.warnings),
        _sources=files_read(),
    )
    if out is not None:
        analysis.save(out, force=force, figures=figures)
    return analysis
