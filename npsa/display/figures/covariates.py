"""The forest plot of a covariate search.

It is drawn from the search's table `effects`, which has the selected relations first and then the strongest. Each row
is the `effect` of a `covariate` at one `value` on a `parameter`, with its 95% interval from `low` to `high`. Its
`measure` says whether that is a "ratio" to the parameter at the covariate's `reference`, or a "change" from it.
"""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from npsa.display.figures.common import COLOURS, label_logarithmic, literal

_RUNNERS_UP = 6  # So many of the relations that were not selected are drawn.
_RATIO_TICKS = (0.2, 0.33, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3, 5)
_NEGLIGIBLE_RATIOS = (0.8, 1.25)  # Within these, an effect is usually held not to matter.


def draw_forest(page: Figure, effects: pd.DataFrame) -> None:
    """Draw the selected relations, and the strongest of the others. Ratios and changes each have their own panel."""
    shown = _rows_to_show(effects)
    panels = [rows for _, rows in shown.groupby("measure", sort=False)]
    page.set_size_inches(9, 0.5 + 0.7 * len(panels) + 0.27 * len(shown))
    grid = page.subplots(len(panels), 1, squeeze=False, height_ratios=[len(rows) for rows in panels])
    for axes, rows in zip(grid.flat, panels, strict=True):
        _draw_intervals(axes, rows)
        _draw_effect_axis(axes, is_ratio=rows["measure"].iloc[0] == "ratio")
    page.suptitle("Covariate effects with 95% intervals: selected (blue) and not selected (grey)")


def _rows_to_show(effects: pd.DataFrame) -> pd.DataFrame:
    """The rows of the selected relations and of the runners-up, with one form for each parameter and covariate."""
    relations = effects.drop_duplicates(["parameter", "covariate"])
    count = relations["selected"].sum() + _RUNNERS_UP
    return effects.merge(relations.head(count)[["parameter", "covariate", "form"]])


def _draw_intervals(axes: Axes, rows: pd.DataFrame) -> None:
    """Draw a line and a dot for each row, from the top down, with its name on the left and its numbers on the right."""
    names = []
    numbers = []
    for position, row in enumerate(rows.itertuples()):
        colour = COLOURS[0] if row.selected else "0.55"
        axes.plot([row.low, row.high], [position, position], color=colour, linewidth=2)
        axes.plot(row.effect, position, "o", color=colour)
        names.append(f"{literal(row.parameter)}: {literal(row.covariate)} {row.value:.3g} against {row.reference:g}")
        numbers.append(f"{row.effect:.2f} ({row.low:.2f} to {row.high:.2f})")
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.secondary_yaxis("right").set_yticks(range(len(rows)), numbers)


def _draw_effect_axis(axes: Axes, is_ratio: bool) -> None:
    """Label the horizontal axis and mark where there is no effect. Ratios get a log scale and a grey band."""
    if is_ratio:
        axes.axvspan(*_NEGLIGIBLE_RATIOS, color="0.92", zorder=0)
        _use_log_scale(axes)
        no_effect = 1
        comparison = "Ratio to"
    else:
        no_effect = 0
        comparison = "Change from"
    axes.axvline(no_effect, color="0.35", linestyle="--", linewidth=1)
    axes.set_xlabel(f"{comparison} the reference, at each category or at the 5th and 95th percentiles")


def _use_log_scale(axes: Axes) -> None:
    """Make the horizontal axis logarithmic, with ticks at round ratios if it spans no more than a factor of 10."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if high > 10 * low:
        label_logarithmic(axes.xaxis, low, high)
    else:
        ticks = [tick for tick in _RATIO_TICKS if low <= tick <= high]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
