"""The figures of the analyses."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from npsa.analyses.curves import Course
from npsa.display.figures.common import COLOURS, draw_errors, heading, literal, opacity, panels, styles

_AXES = {"time": "Time", "after_dose": "Time after dose"}


def draw_vpc(page: Figure, rows: pd.DataFrame, bands: pd.DataFrame, axis: str) -> None:
    outputs = sorted(set(rows["outeq"]))
    page.set_size_inches(11, 4.4 * len(outputs) + 0.5)
    for outeq, pair in zip(outputs, page.subplots(len(outputs), 2, squeeze=False), strict=True):
        own = rows[rows["outeq"] == outeq]
        for axes, kind, column in zip(pair, ("plain", "corrected"), ("obs", "corrected"), strict=True):
            axes.scatter(
                own[axis], own[column], 8, "0.35", alpha=opacity(len(own)) / 2, linewidths=0, label="Observations"
            )
            for percentile, band in bands[(bands["outeq"] == outeq) & (bands["kind"] == kind)].groupby("percentile"):
                colour, name = (COLOURS[1], "median") if percentile == 50 else (COLOURS[0], "2.5th, 97.5th")
                labels = [None] * 2 if percentile > 50 else [f"Simulated {name}, 95% interval", f"Observed {name}"]
                axes.fill_between(band[axis], band["low"], band["high"], color=colour, alpha=0.22, label=labels[0])
                axes.plot(band[axis], band["observed"], "o-", color=colour, markersize=3, label=labels[1])
            title = "Visual predictive check" if kind == "plain" else "Prediction-corrected"
            axes.set(title=f"{title}, output {outeq}", xlabel=_AXES[axis], ylabel=f"Output {outeq}")
    page.legend(*page.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def draw_npde(page: Figure, rows: pd.DataFrame, axis: str) -> None:
    outputs = sorted(set(rows["outeq"]))
    page.set_size_inches(11, 3.6 * len(outputs))
    for outeq, (first, *others) in zip(outputs, page.subplots(len(outputs), 3, squeeze=False), strict=True):
        own = rows[rows["outeq"] == outeq]
        first.plot(ndtri((np.arange(len(own)) + 0.5) / len(own)), np.sort(own["npde"]), ".", color=COLOURS[0])
        first.axline((0, 0), slope=1, color="0.35", linestyle="--", linewidth=1)
        first.set(xlabel="Normal quantile", ylabel=f"NPDE, output {outeq}")
        for axes, column, label in zip(others, (axis, "pop_mean"), (_AXES[axis], "Population prediction"), strict=True):
            draw_errors(axes, own[column], own["npde"])
            axes.set(xlabel=label, ylabel=f"NPDE, output {outeq}")


def draw_bands(page: Figure, bands: Sequence[Course], outeq: int) -> None:
    shown = bands[:24]
    for axes, course in zip(panels(page, len(shown), 4, head=0.7), shown, strict=True):
        window, curves = course.window, course.curves
        axes.fill_between(window.times, curves["low"], curves["high"], color=COLOURS[0], alpha=0.25, linewidth=0)
        axes.plot(window.times, curves["median"], color=COLOURS[0])
        block = f", occasion {window.block + 1}" if len(window.subject.occasions) > 1 else ""
        axes.set_title(f"{literal(window.subject.id, 18)}{block}", fontsize=10, y=1, pad=3)
        axes.set(xlabel="Time", ylabel=f"Output {outeq}")
    which = f" (the first {len(shown)})" if len(shown) < len(bands) else ""
    heading(page, f"Median, and 5th to 95th percentile{which}")


def draw_attainment(page: Figure, table: pd.DataFrame, goal: str) -> None:
    page.set_size_inches(8.5, 5)
    axes, regimens, lines = page.subplots(), table.groupby("regimen", sort=False), []
    for (_, own), (colour, marker) in zip(regimens, styles(), strict=False):
        own = own.sort_values("mic")
        lines += axes.plot(own["mic"], 100 * own["pta"], color=colour, marker=marker, fillstyle="none")
    mics = sorted(set(table["mic"]))
    ticks = mics[:: len(mics) // 12 + 1]
    axes.set(xscale="log", xlabel="MIC", ylabel="Probability of target attainment, %", ylim=(-3, 103), title=goal)
    axes.set_xticks(ticks, [f"{mic:g}" for mic in ticks])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25)
    names = [literal(str(id)) for id, _ in regimens]
    page.legend(lines, names, title="Regimen", loc="outside right upper", ncols=len(names) // 20 + 1)
