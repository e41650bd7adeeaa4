"""The observed-versus-predicted figure, and what all figures share."""

import io
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from npsa.wording import figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""From Okabe and Ito's palette, which colour-blind readers can tell apart."""
_BLUE, _VERMILION, _GREEN = COLOURS[:3]
_PREDICTIONS = {"population": "pop_median", "individual": "post_median"}


def literal(text: str) -> str:
    """Users' text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def png(draw: Callable[[Figure], object]) -> bytes:
    """It needs no display, and leaves pyplot alone."""
    page, content = Figure(layout="constrained"), io.BytesIO()
    draw(page)
    page.savefig(content, format="png", dpi=130)
    return content.getvalue()


def pyplot_figure() -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def draw_obs_vs_pred(page: Figure, pred: pd.DataFrame, agreement: pd.DataFrame, outputs: Sequence[int]) -> list[Axes]:
    """A population and an individual panel for each output."""
    page.set_size_inches(10, 5.7 * len(outputs))
    grid = page.subplots(len(outputs), 2, squeeze=False)
    for pair, outeq in zip(grid, outputs, strict=True):
        for axes, kind in zip(pair, _PREDICTIONS, strict=True):
            draw_panel(axes, pred, agreement, outeq, kind, axis_limits(pred, outeq))
            axes.set_title(f"{kind.title()}, output {outeq}")
    return list(grid.flat)


def _measured(pred: pd.DataFrame, outeq: int) -> pd.DataFrame:
    return pred[(pred["outeq"] == outeq) & pred["obs"].notna()]


def axis_limits(pred: pd.DataFrame, outeq: int) -> tuple[float, float]:
    values = _measured(pred, outeq)[["obs", *_PREDICTIONS.values()]].to_numpy()
    low, high = min(np.nanmin(values), 0), np.nanmax(values)
    margin = 0.04 * (high - low) or 1.0
    return low - margin, high + margin


def draw_panel(
    axes: Axes, pred: pd.DataFrame, agreement: pd.DataFrame, outeq: int, kind: str, limits: tuple[float, float]
) -> None:
    rows, column = _measured(pred, outeq), _PREDICTIONS[kind]
    measures = agreement.set_index(["outeq", "kind"]).loc[outeq, kind]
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
        return f"{figure(value, '#.3g')} (95% CI {figure(value - margin, '#.3g')} to {figure(value + margin, '#.3g')})"

    bias, imprecision = (figure(value, ".2f", "%") for value in (measures.bias, measures.imprecision))
    # Under the axis, where they hide no point.
    lines = [
        f"Predicted ({kind} median)\n",
        f"R² {figure(measures.r2, '.3f')}    Bias {bias}    Imprecision {imprecision}",
        f"Slope {with_interval(measures.slope, measures.slope_margin)}",
        f"Intercept {with_interval(measures.intercept, measures.intercept_margin)}",
    ]
    axes.legend(loc="best", fontsize=9)
    axes.set(xlim=limits, ylim=limits, xlabel="\n".join(lines), ylabel="Observed")
    axes.grid(alpha=0.25)
