"""The figures of target attainment, of a dosing table and of sampling times. Each is drawn on a given `page`."""

import math
import textwrap
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from npsa.analyses.studies.sampling_design import SamplingDesign
from npsa.display.figures.common import COLOURS, axis_title, literal, styles
from npsa.inputs.labels import Labels

# A figure with more than these would be slow to draw, and could not be read.
_MOST_PANELS = 12
_MOST_REGIMENS = 60
_MOST_STRATA = 24

_TITLE_CHARACTERS_PER_INCH = 11
_LEGEND_LINES_IN_A_COLUMN = 20
_DARKEST_SHARE = 1.7  # The colour scale ends beyond 100%, so that black numbers can be read on every cell.


class HeatMap(NamedTuple):
    """One panel of shares, by regimen and stratum. `table` has a row for each pair, with its share in the `column`."""

    title: str
    table: pd.DataFrame
    column: str


def _panels(page: Figure, count: int, *, across: int, width: float, height: float) -> list[Axes]:
    """Size the page for so many panels, at most `across` in a row, and add them. Their size is in inches."""
    columns = min(count, across)
    rows = math.ceil(count / columns)
    page.set_size_inches(width * columns + 1.5, height * rows + 0.5)
    return [page.add_subplot(rows, columns, number) for number in range(1, count + 1)]


def _add_title(page: Figure, text: str) -> None:
    """Put the text above the panels, wrapped to the page's width."""
    characters_in_a_line = int(_TITLE_CHARACTERS_PER_INCH * page.get_figwidth())
    page.suptitle(textwrap.fill(text, characters_in_a_line), fontsize=11)


def draw_attainment(page: Figure, table: pd.DataFrame, title: str, mic_label: str) -> None:
    """Draw the attainment against the MIC, with a panel for each stratum and a line for each regimen."""
    strata = list(table.groupby("stratum", sort=False))[:_MOST_PANELS]
    if len(strata) == 1:
        panels = _panels(page, 1, across=1, width=7, height=4.5)
        most_ticks = 12
    else:
        panels = _panels(page, len(strata), across=3, width=4, height=3)
        most_ticks = 6
    mics = sorted(set(table["mic"]))
    mics_per_tick = len(mics) // most_ticks + 1
    ticks = mics[::mics_per_tick]

    for axes, (stratum, rows) in zip(panels, strata, strict=True):
        lines = _draw_regimen_lines(axes, rows)
        axes.set(xscale="log", xlabel=mic_label, ylabel="Attainment, %", ylim=(-3, 103), title=literal(stratum, 40))
        axes.set_xticks(ticks, [f"{mic:g}" for mic in ticks])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.25)

    # Every panel has the same regimens, so the last one's lines serve for the legend.
    names = [literal(regimen, 45) for regimen in lines]
    columns = len(names) // _LEGEND_LINES_IN_A_COLUMN + 1
    page.legend(list(lines.values()), names, title="Regimen", loc="outside right center", ncols=columns, fontsize=9)
    _add_title(page, title)


def _draw_regimen_lines(axes: Axes, rows: pd.DataFrame) -> dict[str, Line2D]:
    """Draw one stratum's attainment against the MIC, and return each regimen's line."""
    lines = {}
    regimens = rows.groupby("regimen", sort=False)
    for (regimen, of_regimen), (colour, marker) in zip(regimens, styles(), strict=False):
        by_mic = of_regimen.sort_values("mic")
        [line] = axes.plot(by_mic["mic"], 100 * by_mic["pta"], color=colour, marker=marker, fillstyle="none")
        lines[str(regimen)] = line
    return lines


def draw_heat_maps(page: Figure, maps: list[HeatMap], title: str) -> None:
    """Draw each map in a panel, with a row for each regimen and a column for each stratum. Advised cells are framed."""
    maps = maps[:_MOST_PANELS]
    table = maps[0].table
    strata = table["stratum"].unique().tolist()[:_MOST_STRATA]
    regimens = _shown_regimens(table, strata)
    if len(regimens) * len(strata) < len(table):
        title += f" Only {len(regimens)} regimen(s) and {len(strata)} strata are shown."
    width = 2.2 + 0.6 * len(strata)
    height = 1.3 + 0.26 * len(regimens)
    panels = _panels(page, len(maps), across=2, width=width, height=height)
    for axes, heat_map in zip(panels, maps, strict=True):
        _draw_heat_map(axes, heat_map, regimens, strata)
    _add_title(page, title)


def _draw_heat_map(axes: Axes, heat_map: HeatMap, regimens: list[str], strata: list[str]) -> None:
    """Colour and number a cell for each of these regimens in each of these strata, and frame the advised ones."""
    by_regimen_and_stratum = heat_map.table.pivot(index="regimen", columns="stratum", values=heat_map.column)
    shares = by_regimen_and_stratum.loc[regimens, strata].to_numpy()
    more_is_worse = heat_map.column in ("risk", "under")
    axes.imshow(shares, cmap="Oranges" if more_is_worse else "Blues", vmin=0, vmax=_DARKEST_SHARE, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        axes.text(column, row, f"{100 * share:.0f}", ha="center", va="center", fontsize=9)
    for advised in _advised_rows(heat_map.table, strata).itertuples():
        left = strata.index(advised.stratum) - 0.5
        top = regimens.index(advised.regimen) - 0.5
        axes.add_patch(Rectangle((left, top), 1, 1, fill=False, linewidth=2, clip_on=False))
    axes.set_xticks(range(len(strata)), [literal(name, 40) for name in strata], rotation=35, ha="right", fontsize=9)
    axes.set_yticks(range(len(regimens)), [literal(str(name), 40) for name in regimens], fontsize=9)
    axes.set_title(heat_map.title, fontsize=10)


def _advised_rows(table: pd.DataFrame, strata: list[str]) -> pd.DataFrame:
    """The rows of these strata whose regimen was chosen and keeps the risk. Only a dosing table has any."""
    if "chosen" not in table:
        return table[:0]
    return table[table["stratum"].isin(strata) & table["chosen"] & table["keeps_risk"]]


def _shown_regimens(table: pd.DataFrame, strata: list[str]) -> list[str]:
    """As many of the first regimens as fit, and any other that is advised for one of these strata."""
    advised = set(_advised_rows(table, strata)["regimen"])
    regimens = table["regimen"].unique()
    return [name for number, name in enumerate(regimens) if number < _MOST_REGIMENS or name in advised]


def draw_sampling_design(page: Figure, design: SamplingDesign, labels: Labels, outeq: int) -> None:
    """Draw the best times on the population's curve, and beside that each design's error of the AUC."""
    page.set_size_inches(11, 4)
    curve_axes, bar_axes = page.subplots(1, 2)

    low, median, high = design.percentile_curves
    curve_axes.fill_between(design.curve_times, low, high, color=COLOURS[0], alpha=0.2, linewidth=0)
    curve_axes.plot(design.curve_times, median, color=COLOURS[0], label="Median, and 5th to 95th percentile")
    curve_axes.plot(design.best_times, design.medians_at_best_times, "o", color=COLOURS[1], label="Best times")
    curve_axes.set(xlabel=axis_title(labels, "time"), ylabel=axis_title(labels, outeq))
    curve_axes.set_title(literal(design.regimen, 45))
    curve_axes.legend(frameon=False, fontsize=9)

    table = design.table
    grey = "0.6"
    colours = [COLOURS[1] if name.startswith("best") else grey for name in table["design"]]
    bars = bar_axes.barh(table["design"], 100 * table["error_auc"], color=colours)
    bar_axes.bar_label(bars, fmt="%.1f", padding=3)
    # The limits are reversed, so that the first design is at the top.
    bar_axes.set(xlabel="Error of a patient's AUC, %", ylim=(len(table) - 0.5, -0.5), xmargin=0.1)
