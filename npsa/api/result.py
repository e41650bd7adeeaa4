"""What a fit or an evaluation gives."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from npsa.display.run_summary import summarise
from npsa.likelihood.ranks import is_root
from npsa.results import folder as run_folder
from npsa.results.statistics import shrinkage, weighted_correlation, weighted_mean, weighted_median, weighted_sd
from pkmodels.errors import InputError, located

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """A distribution with its likelihood, posteriors and predictions. Get one from `fit`, `evaluate` or `load`.

    The attributes are the keys of result.json (`lambda_` for "lambda") and the run folder's tables.
    `d_bound` estimates how much log-likelihood is left to gain at the fitted gamma, lambda and fixed effects. It
    is infinite if the run was stopped before there was any estimate.
    """

    method: str
    log_likelihood: float
    d_bound: float
    converged: bool
    stop_reason: str
    gamma: list[float | None]
    lambda_: list[float | None]
    fixed: dict[str, float]
    aic: float
    bic: float
    seconds: float
    model_evaluations: int
    failed_evaluations: int
    cvode_handovers: int
    solver_disagreement: float | None
    seed: int
    warnings: list[str]
    settings: dict[str, Any]
    versions: dict[str, str]
    agreement: pd.DataFrame
    theta: pd.DataFrame
    posterior: pd.DataFrame
    pred: pd.DataFrame
    cycles: pd.DataFrame
    covs: pd.DataFrame
    _trace: list[dict[str, Any]]
    _inputs: dict[str, bytes]
    _literal_covariates: bool

    @property
    def parameters(self) -> pd.DataFrame:
        """The population's mean, SD, CV and median, the range searched, and shrinkage. Ratios are fractions."""
        values, weights = self.theta.drop(columns="prob"), self.theta["prob"].to_numpy()
        points = values.to_numpy()
        table = pd.DataFrame(
            {"mean": weighted_mean(points, weights), "sd": weighted_sd(points, weights)}, index=values.columns
        )
        table["cv"], table["median"] = table["sd"] / table["mean"].abs(), weighted_median(points, weights)
        table[["lower", "upper"]] = [self.settings["ranges"][name] for name in table.index]
        table["shrinkage"] = shrinkage(points, weights, self.posterior["prob"].to_numpy().reshape(-1, len(points)))
        return table

    @property
    def correlations(self) -> pd.DataFrame:
        """Between the parameters, in the population."""
        values = self.theta.drop(columns="prob")
        return pd.DataFrame(
            weighted_correlation(values.to_numpy(), self.theta["prob"].to_numpy()), values.columns, values.columns
        )

    @property
    def figures(self) -> list[str]:
        """The names of the report's figures."""
        from npsa.display.figures.run import run_figures

        return list(run_figures(self))

    def plot(self, name: str | None = None) -> Figure:
        """Draw one of the `figures`, by default the first, in a new pyplot figure."""
        from npsa.display.figures.common import shown
        from npsa.display.figures.run import run_figures

        return shown(run_figures(self), name)

    def summary(self) -> str:
        """The text that the command line prints at the end."""
        return summarise(self)

    def plot_obs_vs_pred(self, outeq: int = 1) -> tuple[Axes, Axes]:
        """Draw observed against predicted in a new pyplot figure: the population and individual panels."""
        from npsa.display.figures.common import pyplot_figure
        from npsa.display.figures.predictions import draw_obs_vs_pred

        if outeq not in set(self.agreement.get("outeq", ())):
            raise InputError(f"outeq is {outeq!r}, but no observation of that output was measured.")
        population, individual = draw_obs_vs_pred(pyplot_figure(), self.pred, self.agreement, [outeq])
        return population, individual

    def save(self, out: str | os.PathLike[str], *, force: bool = False, report: bool = True) -> None:
        """Write the run folder. A finished run there is replaced only with `force`; `report` adds the page."""
        if not is_root():
            return
        run_folder.write(Path(out), {item.name: getattr(self, item.name) for item in fields(self)}, force)
        if report:
            self._save_report(Path(out))

    def _save_report(self, folder: Path) -> None:
        if not self.agreement.empty:
            run_folder.write_figure(folder / run_folder.FIGURE, self._draw_all_outputs)
        run_folder.write_extra(folder / run_folder.PAGE, self._page)

    def _page(self) -> bytes:
        from npsa.display.pages.run import run_page

        return run_page(self).encode()

    def _repr_html_(self) -> str:
        from npsa.display.pages.run import run_fragment

        return run_fragment(self)

    def _draw_all_outputs(self, page: Figure) -> None:
        from npsa.display.figures.predictions import draw_obs_vs_pred

        draw_obs_vs_pred(page, self.pred, self.agreement, self.agreement["outeq"].unique())

    def __repr__(self) -> str:
        return (
            f"<Result {self.method}: log-likelihood {self.log_likelihood:.4f}, bound {self.d_bound:.4f}, "
            f"{len(self.theta)} support points, {self.stop_reason}>"
        )


def load(run: str | os.PathLike[str]) -> Result:
    """Open a run folder."""
    try:
        return Result(**run_folder.read(Path(run)))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(located(f"is damaged, or is not a run of npsa ({error!r}).", str(run))) from None
