"""The observed-versus-predicted figure."""

import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from npsa.summary import figure

PANEL_PAIR = (10.0, 5.4)
"""Inches for one output."""
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE, _VERMILION, _GREEN = "#0072B2", "#D55E00", "#009E73"


def obs_vs_pred_png(pred: pd.DataFrame, agreement: pd.DataFrame) -> bytes:
    """A pair of panels for each output. It needs no display and leaves pyplot alone."""
    outputs = agreement["outeq"].unique()
    page = Figure(figsize=(PANEL_PAIR[0], PANEL_PAIR[1] * len(outputs)), layout="constrained")
    for part, outeq in zip(page.subfigures(len(outputs), squeeze=False).flat, outputs, strict=True):
        draw_obs_vs_pred(part, pred, agreement, outeq)
    content = io.BytesIO()
    page.savefig(content, format="png", dpi=130)
    return content.getvalue()


def draw_obs_vs_pred(
    page: Figure | SubFigure, pred: pd.DataFrame, agreement: pd.DataFrame, outeq: int
) -> tuple[Axes, Axes]:
    rows = pred[(pred["outeq"] == outeq) & pred["obs"].notna()]
    values = rows[["obs", "pop_median", "post_median"]].to_numpy()
    low, high = min(np.nanmin(values), 0), np.nanmax(values)
    margin = 0.04 * (high - low) or 1.0
    limits = (low - margin, high + margin)
    population, individual = page.subplots(1, 2)
    measures = agreement[agreement["outeq"] == outeq].set_index("kind")
    for axes, kind, column in (
        (population, "population", "pop_median"),
        (individual, "individual", "post_median"),
    ):
        _panel(axes, rows, column, measures.loc[kind], limits)
        axes.set(title=f"{kind.title()}, output {outeq}", xlabel=f"Predicted ({kind} median)", ylabel="Observed")
    return population, individual


def _panel(axes: Axes, rows: pd.DataFrame, column: str, measures: Any, limits: tuple[float, float]) -> None:
    opacity = float(np.clip(15 / np.sqrt(len(rows)), 0.15, 0.75))
    for censoring, marker, label in (
        ("none", "o", None),
        ("bloq", "v", "Below limit"),
        ("aloq", "^", "Above limit"),
    ):
        if len(shown := rows[rows["cens"] == censoring]):
            colour, alpha = (_GREEN, 0.8) if label else (_BLUE, opacity)
            axes.scatter(shown[column], shown["obs"], 20, colour, marker=marker, alpha=alpha, linewidths=0, label=label)
    axes.plot(limits, limits, "--", color="0.35", linewidth=1, label="Identity")
    if np.isfinite(measures.slope):
        line = measures.intercept + measures.slope * np.array(limits)
        axes.plot(limits, line, color=_VERMILION, linewidth=1.5, label="Regression")

    def with_interval(value: float, margin: float) -> str:
        return f"{figure(value, '.3g')} ({figure(value - margin, '.3g')} to {figure(value + margin, '.3g')})"

    lines = [
        f"R² {figure(measures.r2, '.3f')}",
        f"Slope {with_interval(measures.slope, measures.slope_margin)}",
        f"Intercept {with_interval(measures.intercept, measures.intercept_margin)}",
        f"Bias {figure(measures.bias, '.2f', '%')}",
        f"Imprecision {figure(measures.imprecision, '.2f', '%')}",
    ]
    # The figures are the legend's title, so that they too go where they hide the fewest points.
    axes.legend(title="\n".join(lines), loc="best", fontsize=9, title_fontsize=9, alignment="left", framealpha=0.7)
    axes.set(xlim=limits, ylim=limits, aspect="equal")
    axes.grid(alpha=0.25)
