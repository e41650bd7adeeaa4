"""Figures of a run's predictions: against the observations, and as residuals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from npsa.analyses.checks.smooth_diagnostics import SmoothDiagnostics
from npsa.analyses.checks.subject_diagnostics import SubjectDiagnostics
from npsa.display.figures.common import (
    COLOURS,
    axis_title,
    draw_errors,
    label_logarithmic,
    literal,
    opacity,
    panel_rows,
    spread_if_crowded,
)
from npsa.display.text import figure
from npsa.results.run import Run

_BLUE, _VERMILION, _GREEN = COLOURS[:3]
_PREDICTIONS = {"population": "pop_median", "individual": "post_median"}


def draw_obs_vs_pred(page: Figure, run: Run, outputs: Sequence[int], log: bool = False) -> list[Axes]:
    """A population and an individual panel for each output."""
    under = 0.75 if log else 1.35  # The linear panels have their statistics below them.
    grid = panel_rows(page, len(outputs), 2, width=10, height=4.3 + under, under=under)
    for pair, outeq in zip(grid, outputs, strict=True):
        for axes, kind in zip(pair, _PREDICTIONS, strict=True):
            if log:
                _draw_log_panel(axes, run, outeq, kind)
            else:
                draw_panel(axes, run, outeq, kind, axis_limits(run.pred, outeq))
            axes.set_title(f"{kind.title()}, {literal(run._labels.name(outeq))}" + (", log scale" if log else ""))
    return [axes for pair in grid for axes in pair]


def _measured(pred: pd.DataFrame, outeq: int) -> pd.DataFrame:
    return pred[(pred["outeq"] == outeq) & pred["obs"].notna()]


def axis_limits(pred: pd.DataFrame, outeq: int) -> tuple[float, float]:
    values = _measured(pred, outeq)[["obs", *_PREDICTIONS.values()]].to_numpy()
    low = min(np.nanmin(values), 0)
    high = np.nanmax(values)
    margin = 0.04 * (high - low) or 1.0
    return low - margin, high + margin


def _draw_points(axes: Axes, rows: pd.DataFrame, kind: str, limits: tuple[float, float]) -> None:
    for censoring, marker, label in (("none", "o", None), ("bloq", "v", "Below limit"), ("aloq", "^", "Above limit")):
        if len(shown := rows[rows["cens"] == censoring]):
            colour, alpha = (_GREEN, 0.8) if label else (_BLUE, opacity(len(rows)))
            x = shown[_PREDICTIONS[kind]]
            y = shown["obs"]
            axes.scatter(x, y, 20, colour, marker=marker, alpha=alpha, linewidths=0, label=label)
    axes.plot(limits, limits, "--", color="0.35", linewidth=1, label="Identity")
    axes.grid(alpha=0.25)


def draw_panel(axes: Axes, run: Run, outeq: int, kind: str, limits: tuple[float, float]) -> None:
    measures = run.agreement.set_index(["outeq", "kind"]).loc[outeq, kind]
    _draw_points(axes, _measured(run.pred, outeq), kind, limits)
    if np.isfinite(measures.slope):
        line = measures.intercept + measures.slope * np.array(limits)
        axes.plot(limits, line, color=_VERMILION, linewidth=1.5, label="Regression")

    def with_interval(value: float, margin: float) -> str:
        return f"{figure(value, '#.3g')} (95% CI {figure(value - margin, '#.3g')} to {figure(value + margin, '#.3g')})"

    bias, imprecision = (figure(value, ".2f", "%") for value in (measures.bias, measures.imprecision))
    # Under the axis, where they hide no point.
    lines = [
        axis_title(run._labels, outeq, f"{kind.title()} median prediction") + "\n",
        f"R² {figure(measures.r2, '.3f')}    Bias {bias}    Imprecision {imprecision}",
        f"Slope {with_interval(measures.slope, measures.slope_margin)}",
        f"Intercept {with_interval(measures.intercept, measures.intercept_margin)}",
    ]
    axes.legend(loc="best", fontsize=9)
    axes.set(xlim=limits, ylim=limits, xlabel="\n".join(lines), ylabel=axis_title(run._labels, outeq, "Observed"))


def _draw_log_panel(axes: Axes, run: Run, outeq: int, kind: str) -> None:
    rows = _measured(run.pred, outeq)
    values = rows[["obs", *_PREDICTIONS.values()]].to_numpy()
    high = max(np.nanmax(values), 1e-300)
    low = values[values > 0.1 * values[:, 0][values[:, 0] > 0].min(initial=high)].min(initial=high)
    limits = (low / 1.5, high * 1.5)
    shown = rows[(rows[["obs", _PREDICTIONS[kind]]] >= low).all(axis=1)]
    _draw_points(axes, shown, kind, limits)
    left_out = f"\n{len(rows) - len(shown)} point(s) at or near 0 are not shown" if len(shown) < len(rows) else ""
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    axes.set_xlabel(axis_title(run._labels, outeq, f"{kind.title()} median prediction") + left_out)
    axes.set_ylabel(axis_title(run._labels, outeq, "Observed"))
    for axis in (axes.xaxis, axes.yaxis):
        label_logarithmic(axis, *limits)
        axis.set_minor_locator(NullLocator())  # These ticks would take longer to draw than all the rest.
    axes.legend(loc="upper left", fontsize=9)


def draw_residuals(page: Figure, subjects: SubjectDiagnostics, outeq: int) -> None:
    """One output's individual weighted residuals, by time and by prediction."""
    rows = subjects.residuals(outeq)
    labels = subjects.run._labels
    meaning = "Observed minus predicted" if subjects.residual_sign > 0 else "Predicted minus observed"
    [grid] = panel_rows(page, 1, 2, width=10, height=3.6, under=0.55)
    columns = {"time": axis_title(labels, "time"), "post_median": axis_title(labels, outeq, "Individual prediction")}
    for axes, (column, label) in zip(grid, columns.items(), strict=True):
        draw_errors(axes, rows[column], rows["residual"])
        axes.set(xlabel=label, ylabel=f"Weighted residual, {literal(labels.name(outeq))}")
        axes.set_title(meaning, fontsize=9)


def draw_population_residuals(page: Figure, smooth: SmoothDiagnostics, outeq: int) -> None:
    """One output's NPDE by time, by time after dose and by prediction. The second is left out if it is the first."""
    rows = smooth.population_residuals
    rows = rows[rows["outeq"] == outeq]
    is_censored = rows["cens"] != "none"
    labels = smooth.run._labels
    titles = {"time": axis_title(labels, "time")}
    if not np.allclose(rows["time"], rows["after_dose"]):
        titles["after_dose"] = axis_title(labels, "time", "Time after dose")
    titles["pop_mean"] = axis_title(labels, outeq, "Population prediction")

    [grid] = panel_rows(page, 1, len(titles), width=11, height=3.9, under=0.85)
    for axes, (column, title) in zip(grid, titles.items(), strict=True):
        draw_errors(axes, rows.loc[~is_censored, column], rows.loc[~is_censored, "npde"])
        if is_censored.any():
            censored = rows[is_censored]
            axes.scatter(censored[column], censored["npde"], 16, _GREEN, marker="v", linewidths=0, label="Censored")
        trend = smooth.residual_trend(outeq, column)
        axes.plot(trend[column], trend["npde"], "o-", color=_VERMILION, markersize=3, label="Mean in a bin")
        spread_if_crowded(axes, rows[column])
        axes.set(xlabel=title, ylabel=f"NPDE, {literal(labels.name(outeq))}")
    page.legend(*grid[0].get_legend_handles_labels(), loc="lower center", ncols=2, frameon=False, fontsize=9)
