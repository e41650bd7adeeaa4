"""The forest plot of a covariate search."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from npsa.display.figures.common import COLOURS, label_logarithmic, literal

_RUNNERS_UP = 6
_RATIOS = (0.2, 0.33, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3, 5)
_USUAL_LIMITS = (0.8, 1.25)  # within which an effect is usually held not to matter


def draw_forest(page: Figure, effects: pd.DataFrame) -> None:
    """The selected relations, and the strongest of the others. Those that add to a parameter have their own panel."""
    pairs = effects.drop_duplicates(["parameter", "covariate"])
    shown = effects.merge(pairs[: pairs["selected"].sum() + _RUNNERS_UP][["parameter", "covariate", "form"]])
    groups = [rows for _, rows in shown.groupby("measure", sort=False)]
    page.set_size_inches(9, 0.5 + 0.7 * len(groups) + 0.27 * len(shown))
    grid = page.subplots(len(groups), 1, squeeze=False, height_ratios=[len(rows) for rows in groups])
    for axes, rows in zip(grid.flat, groups, strict=True):
        _draw_rows(axes, rows)
    page.suptitle("Covariate effects with 95% intervals: selected (blue) and not selected (grey)")


def _draw_rows(axes: Axes, rows: pd.DataFrame) -> None:
    names = []
    for place, row in enumerate(rows.itertuples()):
        colour = COLOURS[0] if row.selected else "0.55"
        axes.plot([row.low, row.high], [place] * 2, color=colour, linewidth=2)
        axes.plot(row.effect, place, "o", color=colour)
        names.append(f"{literal(row.parameter)}: {literal(row.covariate)} {row.value:.3g} against {row.reference:g}")
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    numbers = [f"{row.effect:.2f} ({row.low:.2f} to {row.high:.2f})" for row in rows.itertuples()]
    axes.secondary_yaxis("right").set_yticks(range(len(rows)), numbers)
    if is_ratio := rows["measure"].iloc[0] == "ratio":
        axes.axvspan(*_USUAL_LIMITS, color="0.92", zorder=0)
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        if high > 10 * low:
            label_logarithmic(axes.xaxis, low, high)
        else:
            ticks = [tick for tick in _RATIOS if low <= tick <= high]
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)
    axes.axvline(1 if is_ratio else 0, color="0.35", linestyle="--", linewidth=1)
    kind = "Ratio to" if is_ratio else "Change from"
    axes.set_xlabel(f"{kind} the reference, at each category or at the 5th and 95th percentiles")
