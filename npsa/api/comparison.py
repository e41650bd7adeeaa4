"""The class `Comparison`: runs side by side."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING

import pandas as pd

from io_pmetrics.files_read import add_inputs, recording_reads
from npsa.api.result import Result
from npsa.display.comparison_summary import summarise_comparison
from npsa.display.files import failure_is_a_warning, figure_bytes
from npsa.display.wording import worded
from npsa.inputs.sources import PathLike
from npsa.likelihood.ranks import is_root, world
from npsa.results.comparison import ComparedRuns, ModelFeatures, SearchRecord
from npsa.results.comparison_folder import ComparisonFolder, check_comparison_folder
from npsa.results.csv_tables import to_csv
from npsa.results.destination import PAGE
from npsa.results.locks import claimed
from npsa.results.saving import write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from npsa.api.analysis import Analysis
    from npsa.display.analyses import Shown


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Runs on the same data. Get one from `compare` or `structures`.

    Attributes
    ----------
    results : dict of Result
        The runs by name.
    final : Result or None
        From `structures`: the smooth population of the chosen structure, with its covariates if those were sought.
    analyses : dict of Analysis
        From `structures` with `find_covariates`: "covariates" is the search for them, and "tables" is of `final`.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> compared = npsa.compare(npsa.fit(data, model), npsa.fit(data, model, seed=1))
    >>> list(compared.results)
    ['hybrid', 'hybrid-2']
    >>> axes = compared.plot_likelihood()
    """

    results: Mapping[str, Result]
    _held_out: Mapping[str, pd.Series] = field(default_factory=dict)
    _population: str = "smooth"
    _features: Mapping[str, ModelFeatures] = field(default_factory=dict)
    _sources: frozenset[Path] = frozenset()
    _search: SearchRecord | None = None
    final: Result | None = None
    analyses: Mapping[str, Analysis] = field(default_factory=dict)

    @property
    def _compared(self) -> ComparedRuns:
        return ComparedRuns(self.results, self._held_out, self._population, self._features, self._search)

    @property
    def _shown_analyses(self) -> dict[str, Shown]:
        from npsa.display.analyses import Shown

        shown = {}
        for name, each in self.analyses.items():
            shown[name] = Shown(each.tables, [*each.warnings, *each.notes], each._text, each._figures)
        return shown

    @property
    def chosen(self) -> str | None:
        """Where different models were cross-validated, the simplest that is not clearly worse than another.

        One that fails the check of sense is never chosen, so it is None if all do.
        """
        return self._compared.chosen

    @property
    def table(self) -> pd.DataFrame:
        """A row for each run, with the best first: by `cv_log_likelihood` if the models differ, and else by AIC.

        `cv_difference` is from the best, `cv_se` its standard error, and `cv_verdict` says whether it is clear,
        or that the run is implausible.
        `bias`, `imprecision` and `r2` are of the individual predictions, and with `pop_` of the population's.
        Outputs after the first add their number, as in `bias_2`.
        """
        return self._compared.table

    def summary(self) -> str:
        """The text that the command line prints."""
        if self._search is not None:
            from npsa.display.structure_search import summarise_search

            return worded(summarise_search(self._compared, self.final, self._shown_analyses))
        return worded(summarise_comparison(self._compared))

    def plot_likelihood(self) -> Axes:
        """Draw each run's distance below the best log-likelihood against time, in a new pyplot figure."""
        from npsa.display.figures.common import pyplot_figure
        from npsa.display.figures.comparison import draw_likelihood

        return draw_likelihood(pyplot_figure(), self.results)

    def plot_support(self) -> list[Axes]:
        """Draw the runs' support points over each other, for each pair of the parameters that they share."""
        from npsa.display.figures.common import pyplot_figure
        from npsa.display.figures.comparison import draw_support

        return draw_support(pyplot_figure(), {name: result.theta for name, result in self.results.items()})

    def plot_obs_vs_pred(self) -> list[Axes]:
        """Draw observed against predicted, with a column for each run."""
        from npsa.display.figures.common import pyplot_figure
        from npsa.display.figures.comparison import draw_agreement

        return draw_agreement(pyplot_figure(), self.results)

    def save(self, out: PathLike, *, force: bool = False, report: bool = True) -> None:
        """Write comparison.csv, the figures and report.html.

        Parameters
        ----------
        out : path
            The folder to write.
        force : bool, default False
            Replace what was written there before.
        report : bool, default True
            Whether to write the figures and the page beside the table.
        """
        if not is_root():
            return
        folder = Path(out)
        with recording_reads():
            add_inputs(self._sources)
            check_comparison_folder(folder, force)
            with claimed(folder):
                self._write(ComparisonFolder.of(folder, force), {}, report)

    def _write(self, place: ComparisonFolder, fitted: Mapping[str, Result], report: bool) -> None:
        """`fitted` are the runs that were fitted for this comparison, and that its folder holds."""
        place.write(to_csv(self.table).encode(), fitted, list(self.results.values()))
        if report:
            from npsa.display.figures.comparison import comparison_figures

            for name, draw in comparison_figures(self._compared).items():
                with failure_is_a_warning(f"{name}.png"):
                    write_file(place.folder / f"{name}.png", figure_bytes(draw, "png"))
            with failure_is_a_warning(PAGE):
                write_file(place.folder / PAGE, self._page().encode())

    def _page(self) -> str:
        from npsa.display.pages.comparison import comparison_page
        from npsa.display.structure_search import search_page

        if self._search is None:
            return comparison_page(self._compared)
        return search_page(self._compared, self.final, self._shown_analyses)

    def _repr_html_(self) -> str:
        from npsa.display.pages.comparison import comparison_fragment
        from npsa.display.pages.page import fragment
        from npsa.display.structure_search import search_verdict

        if self._search is not None:
            return fragment([search_verdict(self._compared, self.final, self._shown_analyses)])
        return comparison_fragment(self._compared)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.results)}>"


@contextlib.contextmanager
def comparison_folder(out: PathLike | None, force: bool, resume: bool = False) -> Iterator[ComparisonFolder | None]:
    """Check the folder, and claim it until the comparison is saved. Under MPI every rank calls this."""
    if out is None:
        yield None
        return
    folder = Path(out)
    with contextlib.ExitStack() as stack:

        def claim() -> ComparisonFolder:
            check_comparison_folder(folder, force or resume)
            stack.enter_context(claimed(folder))
            return ComparisonFolder.of(folder, force, resume)

        yield world().lead(claim)


def save_comparison(
    compared: Comparison, place: ComparisonFolder, fitted: Mapping[str, Result], report: bool, cancel: Event | None
) -> None:
    """Save it, unless it was interrupted and would replace an earlier one. Under MPI every rank calls this."""
    if place.keeps_earlier and was_interrupted(fitted):
        text = f"{place.folder} was kept as it was. The new fits so far are in {place.workplace}."
        if cancel is not None:
            raise CancelledError(text)
        raise KeyboardInterrupt(text)
    world().lead(lambda: compared._write(place, fitted, report and not was_interrupted(compared.results)))


def was_interrupted(results: Mapping[str, Result]) -> bool:
    return any(result.stop_reason == "interrupted" for result in results.values())
