"""The figure of a comparison of models."""

import pandas as pd
from matplotlib.figure import Figure

from npsa.display.figures.common import COLOURS, literal


def draw_ranking(page: Figure, table: pd.DataFrame) -> None:
    rows = table[table["cv_difference"].notna()]
    page.set_size_inches(8, 1.3 + 0.3 * len(rows))
    axes = page.subplots()
    for place, row in enumerate(rows.itertuples()):
        colour = "0.55" if row.cv_verdict in ("worse", "implausible") else COLOURS[0]
        axes.errorbar(row.cv_difference, place, xerr=2 * row.cv_se, fmt="o", color=colour, linewidth=2)
    axes.axvline(0, color="0.35", linestyle="--", linewidth=1)
    axes.set_yticks(range(len(rows)), [literal(name) for name in rows["run"]])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Held-out log-likelihood minus the best's, with two standard errors")
    axes.set_title("Grey is clearly worse than the best, or fails the check of sense", fontsize=11)
