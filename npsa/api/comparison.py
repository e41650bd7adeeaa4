"""Runs side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from npsa.api.result import Result
from npsa.display.text import Table, figure, text_table, wrapped
from npsa.inputs.sources import PathLike
from npsa.likelihood.ranks import is_root
from npsa.results import folder as run_folder
from npsa.results.csv_tables import to_csv
from npsa.results.saving import replace_files, require_writable
from pkmodels.errors import InputError, located

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TABLE = "comparison.csv"
_EXTRAS = (run_folder.PAGE, "likelihood_vs_time.png", "support_points.png", "obs_vs_pred.png")
_AGREEMENT = ("bias", "imprecision", "r2")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Runs on the same data, by name in `results`. Get one from `compare`."""

    results: Mapping[str, Result]
    _cross_validated: Mapping[str, float] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """A row per run, lowest AIC first.

        `bias`, `imprecision` and `r2` are of individual predictions, and with `pop_` of the population's.
        Outputs after the first add their number, as in `bias_2`.
        """
        rows = [{"run": name, **_figures(result)} for name, result in self.results.items()]
        if self._cross_validated:
            rows = [row | {"cv_log_likelihood": self._cross_validated.get(row["run"], math.nan)} for row in rows]
        return pd.DataFrame(rows).sort_values("aic", kind="stable", ignore_index=True)

    def summary(self) -> str:
        """The text that the command line prints."""
        notes, warnings = self._remarks()
        return "\n\n".join([text_table(*self._shown()), *notes, *map(wrapped, warnings)])

    def _shown(self) -> Table:
        table = self.table
        columns = {
            "log_likelihood": ("Log-lik.", ".4f"),
            **({"cv_log_likelihood": ("Cross-val.", ".2f")} if self._cross_validated else {}),
            "d_bound": ("Bound", ".4f"),
            "aic": ("AIC", ".2f"),
            "bic": ("BIC", ".2f"),
            "support_points": ("Points", "d"),
            "seconds": ("Seconds", ".1f"),
            "model_evaluations": ("Evaluations", ",d"),
            **(
                {"bias": ("Bias %", ".2f"), "imprecision": ("Impr. %", ".2f"), "r2": ("R2", ".3f")}
                if "r2" in table
                else {}
            ),
        }
        rows = [
            [
                row["run"],
                row["stop_reason"].replace("_", " "),
                *(figure(row[key], form) for key, (_, form) in columns.items()),
            ]
            for row in table.to_dict("records")
        ]
        return ["Run", "Stop", *(title for title, _ in columns.values())], rows

    def _remarks(self) -> tuple[list[str], list[str]]:
        notes = ["Bias, imprecision and R2 are of the first output's individual median predictions."] * (
            "r2" in self.table
        )
        unequal = len({len(result.fixed) for result in self.results.values()}) > 1
        warnings = ["AIC and BIC do not count fixed effects, so they favour the runs with more."] * unequal
        said: dict[str, list[str]] = {}
        for name, result in self.results.items():
            for warning in result.warnings:
                said.setdefault(warning, []).append(name)
        return notes, warnings + [f"({', '.join(names)}) {text}" for text, names in said.items()]

    def _page(self) -> bytes:
        from npsa.display.pages.comparison import comparison_page

        return comparison_page(self).encode()

    def _repr_html_(self) -> str:
        from npsa.display.pages.comparison import comparison_fragment

        return comparison_fragment(self)

    def plot_likelihood(self) -> Axes:
        """Draw each run's distance below the best log-likelihood against time, in a new pyplot figure."""
        from npsa.display.figures import common as plots
        from npsa.display.figures import comparison as comparison_figures

        return comparison_figures.draw_likelihood(plots.pyplot_figure(), self.results)

    def plot_support(self) -> list[Axes]:
        """Draw the runs' support points over each other, for each pair of the parameters that they share."""
        from npsa.display.figures import common as plots
        from npsa.display.figures import comparison as comparison_figures

        return comparison_figures.draw_support(plots.pyplot_figure(), {k: r.theta for k, r in self.results.items()})

    def plot_obs_vs_pred(self) -> list[Axes]:
        """Draw observed against predicted, with a column for each run."""
        from npsa.display.figures import common as plots
        from npsa.display.figures import comparison as comparison_figures

        return comparison_figures.draw_agreement(plots.pyplot_figure(), self.results)

    def save(self, out: PathLike, *, force: bool = False, report: bool = True) -> None:
        """Write comparison.csv and, with `report`, the three figures and report.html."""
        if not is_root():
            return
        folder = Path(out)
        check_destination(folder, force)
        replace_files(folder, {TABLE: to_csv(self.table).encode()}, outdated=_EXTRAS)
        if report:
            from npsa.display.figures.comparison import comparison_figures

            for name, draw in comparison_figures(self.results).items():
                run_folder.write_figure(folder / f"{name}.png", draw)
            run_folder.write_extra(folder / run_folder.PAGE, self._page)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.results)}>"


def check_destination(folder: Path, force: bool) -> None:
    require_writable(folder)
    if run_folder.holds_run(folder):
        raise InputError(located("is a run's own folder. Give the comparison another.", str(folder)))
    if not force and (clashes := [name for name in (TABLE, *_EXTRAS) if (folder / name).exists()]):
        raise InputError(located(f"already holds {clashes[0]}. Choose another folder, or use --force.", str(folder)))


def _figures(result: Result) -> dict[str, Any]:
    row = {
        name: getattr(result, name)
        for name in ("method", "converged", "stop_reason", "log_likelihood", "d_bound", "aic", "bic")
    }
    row |= {
        "support_points": len(result.theta),
        "seconds": result.seconds,
        "model_evaluations": result.model_evaluations,
    }
    for measures in result.agreement.to_dict("records"):
        prefix = "pop_" if measures["kind"] == "population" else ""
        suffix = "" if measures["outeq"] == result.agreement["outeq"].min() else f"_{measures['outeq']}"
        row |= {f"{prefix}{name}{suffix}": measures[name] for name in _AGREEMENT}
    return row
