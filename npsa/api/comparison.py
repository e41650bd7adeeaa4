"""The class `Comparison`: runs side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from npsa.api.result import Result
from npsa.display.comparison_summary import summarise_comparison
from npsa.display.files import write_extra, write_figure
from npsa.inputs.sources import PathLike
from npsa.likelihood.ranks import is_root
from npsa.results.comparison import ComparedRuns, ModelFeatures
from npsa.results.csv_tables import to_csv
from npsa.results.destination import check_destination
from npsa.results.folder import PAGE
from npsa.results.saving import replace_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TABLE = "comparison.csv"
_EXTRAS = (PAGE, "likelihood_vs_time.png", "support_points.png", "obs_vs_pred.png", "held_out.png")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Runs on the same data. Get one from `compare` or `structures`.

    Attributes
    ----------
    results : dict of Result
        The runs by name.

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

    @property
    def _compared(self) -> ComparedRuns:
        return ComparedRuns(self.results, self._held_out, self._population, self._features)

    @property
    def chosen(self) -> str | None:
        """Where different models were cross-validated, the simplest that comes near the best."""
        return self._compared.chosen

    @property
    def table(self) -> pd.DataFrame:
        """A row for each run, with the best first: by `cv_log_likelihood` if the models differ, and else by AIC.

        `cv_difference` is from the best, `cv_se` its standard error, and `cv_verdict` says whether it is clear.
        `bias`, `imprecision` and `r2` are of the individual predictions, and with `pop_` of the population's.
        Outputs after the first add their number, as in `bias_2`.
        """
        return self._compared.table

    def summary(self) -> str:
        """The text that the command line prints."""
        return summarise_comparison(self._compared)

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
        check_folder(folder, force)
        replace_files(folder, {_TABLE: to_csv(self.table).encode()}, outdated=_EXTRAS)
        if report:
            from npsa.display.figures.comparison import comparison_figures
            from npsa.display.pages.comparison import comparison_page

            for name, draw in comparison_figures(self._compared).items():
                write_figure(folder / f"{name}.png", draw)
            write_extra(folder / PAGE, lambda: comparison_page(self._compared).encode())

    def _repr_html_(self) -> str:
        from npsa.display.pages.comparison import comparison_fragment

        return comparison_fragment(self._compared)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.results)}>"


def check_folder(folder: Path, force: bool, before_work: bool = False) -> None:
    check_destination(folder, [_TABLE, *_EXTRAS], force, before_work=before_work)
