"""The figures of a forecast."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from npsa.display.figures.common import COLOURS, axis_title, draw_excluded, heading, literal, opacity, panels
from npsa.inputs.labels import Labels
from npsa.results.smooth import LIKELY_A_BLUNDER

_MOST_KNOWN = 3  # the last panel has this many samples known, or more
_MOST_SUBJECTS = 12


def draw_forecasts(page: Figure, rows: pd.DataFrame, labels: Labels) -> None:
    rows = rows[rows["obs"].notna() & rows["median"].notna() & (rows["cens"] == "none")]
    groups = rows.groupby([rows["outeq"], rows["known"].clip(upper=_MOST_KNOWN)])
    for axes, ((outeq, known), own) in zip(panels(page, len(groups), 4, head=0.8), groups, strict=True):
        inside = own["obs"].between(own["obs_p05"], own["obs_p95"])
        colours = np.where(inside, COLOURS[0], COLOURS[1])
        axes.scatter(own["median"], own["obs"], 12, colours, alpha=opacity(len(own)), linewidths=0)
        values = rows.loc[rows["outeq"] == outeq, ["obs", "median"]].to_numpy()
        span = (min(values.min(), 0), 1.05 * values.max() + 1e-9)
        axes.plot(span, span, color="0.35", linestyle="--", linewidth=1)
        axes.set(xlim=span, ylim=span, xlabel=axis_title(labels, outeq, "Forecast"), ylabel=axis_title(labels, outeq))
        axes.set_title(f"{known}{' or more' if own['known'].max() > known else ''} known", fontsize=10, y=1, pad=3)
    heading(page, "Observed and forecast; orange is outside the 90% prediction interval")


def draw_performance(page: Figure, scores: pd.DataFrame, labels: Labels) -> None:
    page.set_size_inches(11, 3.8)
    titles = {"bias": "Bias, %", "imprecision": "Imprecision, %", "coverage": "In the 90% interval, %"}
    for axes, (column, title), ideal in zip(page.subplots(1, 3), titles.items(), (0, 0, 90), strict=True):
        axes.axhline(ideal, color="0.35", linestyle="--", linewidth=1)
        for k, (outeq, own) in enumerate(scores.groupby("outeq")):
            colour = COLOURS[k % len(COLOURS)]
            sizes = 8 + 60 * own["n"] / scores["n"].max()
            axes.plot(own["known"], 100 * own[column], color=colour, label=literal(labels.name(outeq)))
            axes.scatter(own["known"], 100 * own[column], sizes, colour)
            axes.vlines(own["known"], 100 * own[f"{column}_low"], 100 * own[f"{column}_high"], colour, linewidth=1)
        axes.set(xlabel="Samples known", ylabel=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    # Fixed least spans keep a small departure from looking large.
    reach = max(20, *np.abs(page.axes[0].get_ylim()))
    page.axes[0].set_ylim(-reach, reach)
    page.axes[2].set_ylim(min(50, page.axes[2].get_ylim()[0]), 102)
    if scores["outeq"].nunique() > 1:
        page.axes[0].legend(frameon=False)
    page.suptitle(
        "Forecasts by the number of samples known, with 95% confidence intervals; larger points rest on more levels"
    )


def draw_subjects(page: Figure, rows: pd.DataFrame, labels: Labels) -> None:
    groups = list(rows.groupby(["id", "block", "outeq"], sort=False))
    shown = groups[:_MOST_SUBJECTS]
    for axes, ((id, block, outeq), own) in zip(panels(page, len(shown), 4, head=0.8), shown, strict=True):
        axes.vlines(own["time"], own["obs_p05"], own["obs_p95"], color=COLOURS[0], linewidth=1)
        axes.vlines(own["time"], own["p05"], own["p95"], color=COLOURS[0], linewidth=5, alpha=0.4)
        axes.plot(own["time"], own["median"], "_", color=COLOURS[0], markersize=9, markeredgewidth=2)
        for censoring, marker in (("none", "o"), ("bloq", "v"), ("aloq", "^")):
            samples = own[own["cens"] == censoring]
            axes.plot(samples["time"], samples["obs"], marker, color=COLOURS[6], markersize=3.5)
        if own["excluded_obs"].notna().any():
            draw_excluded(axes, own["time"], own["excluded_obs"])
        blunders = own[own["blunder_chance"] > LIKELY_A_BLUNDER]
        if len(blunders):
            axes.scatter(blunders["time"], blunders["obs"], 90, "none", edgecolors=COLOURS[1], label="Likely blunder")
        if len(blunders) or own["excluded_obs"].notna().any():
            axes.legend(fontsize=8)
        axes.set_title(literal(str(id), 18) + (f", occasion {block}" if block != 1 else ""), fontsize=10, y=1, pad=3)
        axes.set(xlabel=axis_title(labels, "time"), ylabel=axis_title(labels, outeq))
    which = f" (the first {len(shown)})" if len(shown) < len(groups) else ""
    heading(page, f"Samples, and 90% intervals: thick for the true level, thin with residual error{which}")
