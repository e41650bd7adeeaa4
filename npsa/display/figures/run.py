"""A run's figures by name, and those of them that show the parameters."""

import re
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from npsa.analyses.diagnostics import Diagnostics
from npsa.display.figures.common import COLOURS, Draw, heading, literal, opacity, panels
from npsa.display.figures.comparison import draw_support
from npsa.display.figures.predictions import draw_obs_vs_pred, draw_residuals, subject_sheets
from npsa.results.run import Run


def run_figures(diagnostics: Diagnostics) -> dict[str, Draw]:
    """Every figure of the report by name. Nothing is worked out until one is drawn."""
    result = diagnostics.run
    figures: dict[str, Draw] = {}
    if not result.agreement.empty:
        outputs = result.agreement["outeq"].unique().tolist()
        for outeq in outputs:
            suffix = "" if outeq == outputs[0] else f"_{outeq}"
            against = partial(draw_obs_vs_pred, pred=result.pred, agreement=result.agreement, outputs=[outeq])
            figures |= {f"obs_vs_pred{suffix}": against, f"obs_vs_pred_log{suffix}": partial(against, log=True)}
            figures[f"residuals{suffix}"] = partial(draw_residuals, diagnostics=diagnostics, outeq=outeq)
            figures |= subject_sheets(diagnostics, outeq, f"subjects{suffix}")
    figures["marginals"] = partial(_draw_marginals, result=result)
    if result.theta.shape[1] > 2:
        figures["correlations"] = partial(_draw_correlations, correlations=result.correlations)
        figures["support_points"] = partial(draw_support, thetas={result.method: result.theta})
    for name in diagnostics.varying_covariates:
        key = f"covariate_{re.sub(r'[^a-z0-9]', '_', name)[:40]}"  # It becomes a file's name.
        if key in figures:
            key += f"_{len(figures)}"
        figures[key] = partial(_draw_covariate, diagnostics=diagnostics, covariate=name)
    if result.stop_reason != "not_fitted":
        figures["trace"] = partial(_draw_trace, result=result)
    return figures


def _draw_marginals(page: Figure, result: Run) -> None:
    parameters = result.parameters
    for axes, (name, row) in zip(panels(page, len(parameters), 4), parameters.iterrows(), strict=True):
        values, weights = result.theta[name], result.theta["prob"]
        span = (min(row["lower"], values.min()), max(row["upper"], values.max()))
        axes.hist(values, 50, range=span, weights=weights, color=COLOURS[0])
        for edge in (row["lower"], row["upper"]):
            axes.axvline(edge, color="0.5", linestyle=":", linewidth=1)
        axes.set(xlabel=literal(str(name)), ylabel="Probability")
    heading(page, "Marginal distributions; dotted lines are the ranges")


def _draw_correlations(page: Figure, correlations: pd.DataFrame) -> None:
    size, names = len(correlations), [literal(name) for name in correlations]
    page.set_size_inches(1.6 + 0.5 * max(size, 4), 1.2 + 0.4 * max(size, 4))
    axes = page.subplots()
    axes.imshow(correlations, cmap="PuOr", vmin=-2.2, vmax=2.2, aspect="auto")
    for (row, column), value in np.ndenumerate(correlations.to_numpy()):
        axes.text(column, row, f"{value:.2f}" if np.isfinite(value) else "-", ha="center", va="center", fontsize=8)
    axes.set_xticks(range(size), names, rotation=45, ha="right")
    axes.set_yticks(range(size), names)
    axes.set_title("Correlations")


def _draw_covariate(page: Figure, diagnostics: Diagnostics, covariate: str) -> None:
    trend = diagnostics.covariate_trend(covariate)
    grid = panels(page, len(trend.rank_correlations), 4, head=0.3)
    for axes, (name, ranks) in zip(grid, trend.rank_correlations.items(), strict=True):
        axes.scatter(trend.values, trend.means[name], 16, COLOURS[0], alpha=opacity(len(trend.values)), linewidths=0)
        axes.set(xlabel=literal(covariate), ylabel=literal(name))
        axes.set_title(f"Rank correlation {ranks:.2f}" if np.isfinite(ranks) else "", fontsize=9, y=1, pad=3)


def _draw_trace(page: Figure, result: Run) -> None:
    page.set_size_inches(8, 3.2)
    axes, values = page.subplots(), -result.cycles["neg2ll"] / 2
    axes.plot(result.cycles["cycle"], values, "o-", color=COLOURS[0], markersize=4 if len(values) < 60 else 0)
    axes.set(xlabel="Cycle", ylabel="Log-likelihood")
    if np.ptp(values) < 0.02:
        axes.set_ylim(values.max() - 0.02, values.max() + 0.005)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.25)
