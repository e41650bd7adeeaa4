"""The figures of simulations and of target attainment."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from npsa.analyses.curves import Course
from npsa.display.figures.common import COLOURS, axis_title, heading, literal, panels, styles
from npsa.inputs.labels import Labels


def draw_bands(page: Figure, bands: Sequence[Course], outeq: int, labels: Labels) -> None:
    shown = bands[:24]
    for axes, course in zip(panels(page, len(shown), 4, head=0.7), shown, strict=True):
        window, curves = course.window, course.curves
        axes.fill_between(window.times, curves["low"], curves["high"], color=COLOURS[0], alpha=0.25, linewidth=0)
        axes.plot(window.times, curves["median"], color=COLOURS[0])
        block = f", occasion {window.block + 1}" if len(window.subject.occasions) > 1 else ""
        axes.set_title(f"{literal(window.subject.id, 18)}{block}", fontsize=10, y=1, pad=3)
        axes.set(xlabel=axis_title(labels, "time"), ylabel=axis_title(labels, outeq))
    which = f" (the first {len(shown)})" if len(shown) < len(bands) else ""
    heading(page, f"Median, and 5th to 95th percentile{which}")


def draw_attainment(page: Figure, table: pd.DataFrame, goal: str, mic: str) -> None:
    page.set_size_inches(8.5, 5)
    axes, regimens, lines = page.subplots(), table.groupby("regimen", sort=False), []
    for (_, own), (colour, marker) in zip(regimens, styles(), strict=False):
        own = own.sort_values("mic")
        lines += axes.plot(own["mic"], 100 * own["pta"], color=colour, marker=marker, fillstyle="none")
    mics = sorted(set(table["mic"]))
    ticks = mics[:: len(mics) // 12 + 1]
    axes.set(xscale="log", xlabel=mic, ylabel="Probability of target attainment, %", ylim=(-3, 103), title=goal)
    axes.set_xticks(ticks, [f"{mic:g}" for mic in ticks])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25)
    names = [literal(str(id)) for id, _ in regimens]
    page.legend(lines, names, title="Regimen", loc="outside right upper", ncols=len(names) // 20 + 1)
