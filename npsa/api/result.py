"""The class `Result`: a run, with the methods that show and save it."""

from __future__ import annotations

import os
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from io_pmetrics.files_read import add_inputs, recording_reads
from npsa.display.files import failure_is_a_warning, figure_bytes, write_beside_run
from npsa.display.run_summary import summarise
from npsa.display.wording import worded
from npsa.engine.stopping import interruptible
from npsa.likelihood.ranks import is_root
from npsa.populations.smooth import smooth_for_report
from npsa.results.destination import FIGURE, PAGE
from npsa.results.folder import check_run_folder, write_run
from npsa.results.locks import claimed
from npsa.results.run import Run, has_support_points
from npsa.results.smooth import kept_smooth
from pkmodels.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Result(Run):
    """A distribution with its likelihood, posteriors and predictions. Get one from `fit`, `evaluate` or `load`.

    Its attributes have the names that they have in result.json and the run folder. It shows itself in a notebook.

    Attributes
    ----------
    theta : DataFrame
        The support points, with their weights in `prob`. The methods smooth and lognormal have none: `theta` then has
        draws from their population, and `posterior` has draws from each subject's posterior.
    log_likelihood, aic, bic : float
        The log-likelihood includes the 2 pi constant, and the other two are those of Pmetrics 3.
    d_bound : float
        An estimate of the log-likelihood left to gain, at the fitted gamma, lambda and fixed effects. It is infinite
        if the run was stopped before there was any estimate.
    converged : bool
        Whether the method ended by its own rule.
    stop_reason : str
        Why it ended, such as "converged", "max_cycles" or "max_time".
    gamma, lambda_ : list
        The error model's scale for each output, or None where it uses the other one.
    fixed : dict
        The estimated fixed effects by name.
    warnings : list of str
        What a reader should know. Each has a `kind`, which a program can test in place of its words.
    posterior, pred, cycles, covs, agreement : DataFrame
        Each subject's weights, the predictions, the search's cycles, the covariates, and the bias and imprecision.
    method, seed, settings, versions
        How the run was made.
    seconds, model_evaluations, failed_evaluations, cvode_handovers, solver_disagreement
        What it cost, and how far the solvers agreed.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> result = npsa.fit(*infusion())
    >>> list(result.parameters.index)
    ['cl', 'v']
    >>> population, individual = result.plot_obs_vs_pred()
    >>> result.save("run", report=False)
    """

    @classmethod
    def _of(cls, run: Run) -> Result:
        return cls(**{item.name: getattr(run, item.name) for item in fields(run)})

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter's mean, SD, CV, median and shrinkage, and its range. Ratios are fractions.

        They are those of the support points, if the run has any. On sparse data their shrinkage is far too low, and
        `npsa.population` gives one that is not.
        """
        table = super().parameters
        smooth = None if has_support_points(self) else kept_smooth(self)
        if smooth is None:
            return table
        columns = ["mean", "sd", "cv", "median", "shrinkage"]
        table[columns] = smooth.parameters[columns].to_numpy()
        return table

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the parameters, in the population."""
        table = super().correlations
        smooth = None if has_support_points(self) else kept_smooth(self)
        if smooth is not None:
            table.iloc[:, :] = smooth.correlations.iloc[:, 1:].to_numpy(float)
        return table

    @property
    def figures(self) -> list[str]:
        """The names of the report's figures.

        They are of the population that the method fitted. If the run has support points, the names of its smooth
        population's figures start with smooth_.
        """
        from npsa.analyses.checks.diagnostics import Diagnostics
        from npsa.display.figures.run import run_figures

        return list(run_figures(Diagnostics(self, may_estimate=True)))

    def plot(self, name: str | None = None) -> Figure:
        """Draw one of the report's figures, in a new pyplot figure.

        Parameters
        ----------
        name : str, optional
            One of `figures`; by default the first.
        """
        from npsa.analyses.checks.diagnostics import Diagnostics
        from npsa.display.figures.common import shown
        from npsa.display.figures.run import run_figures

        return shown(run_figures(Diagnostics(self, may_estimate=True)), name)

    def summary(self) -> str:
        """The text that the command line prints at the end. It shows the smooth population once that is estimated."""
        return worded(summarise(self))

    def plot_obs_vs_pred(self, outeq: int = 1) -> tuple[Axes, Axes]:
        """Draw observed against predicted in a new pyplot figure, and give the population's and the individuals' axes.

        Parameters
        ----------
        outeq : int, default 1
            Which output, counted from 1.
        """
        from npsa.display.figures.common import pyplot_figure
        from npsa.display.figures.predictions import draw_obs_vs_pred

        if outeq not in set(self.agreement.get("outeq", ())):
            raise InputError(f"`outeq` is {outeq!r}, but no observation of that output was measured.")
        population, individual = draw_obs_vs_pred(pyplot_figure(), self, [outeq])
        return population, individual

    def save(self, out: str | os.PathLike[str], *, force: bool = False, report: bool = True) -> None:
        """Write the run folder.

        Parameters
        ----------
        out : path
            The folder to write.
        force : bool, default False
            Replace a run that is there. If that fails, an OSError says where the new run was kept.
        report : bool, default True
            Whether to write report.html and obs_vs_pred.png beside the numbers.
        """
        if not is_root():
            return
        folder = Path(out)
        with recording_reads():
            add_inputs(self._kept.sources)
            check_run_folder(folder, self._inputs, force)
            with claimed(folder):
                write_run(folder, self, force)
                if report:
                    with interruptible():
                        smooth_for_report(self)
                    write_report(self, folder)

    def _repr_html_(self) -> str:
        from npsa.display.pages.run import run_fragment

        return run_fragment(self)

    def __repr__(self) -> str:
        if not has_support_points(self):
            return f"<Result {self.method}: log-likelihood {self.log_likelihood:.2f}, {self.stop_reason}>"
        return (
            f"<Result {self.method}: log-likelihood {self.log_likelihood:.4f}, bound {self.d_bound:.4f}, "
            f"{len(self.theta)} support points, {self.stop_reason}>"
        )


def write_report(run: Run, folder: Path) -> None:
    """Add the figure and the page to a saved run. matplotlib is loaded only if there is time to draw."""
    write_first_figure(run, folder)
    write_page(run, folder, run.settings.get("threads", 1))


def write_first_figure(run: Run, folder: Path) -> None:
    def draw(page: Figure) -> None:
        from npsa.display.figures.predictions import draw_obs_vs_pred

        draw_obs_vs_pred(page, run, run.agreement["outeq"].unique())

    if not run.agreement.empty:
        with failure_is_a_warning(FIGURE):
            write_beside_run(run, folder, FIGURE, figure_bytes(draw, "png"))


def write_page(run: Run, folder: Path, threads: int | None) -> None:
    with failure_is_a_warning(PAGE):
        from npsa.analyses.checks.diagnostics import Diagnostics
        from npsa.display.pages.run import run_page

        write_beside_run(run, folder, PAGE, run_page(Diagnostics(run, threads=threads)).encode())
