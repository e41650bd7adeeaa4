"""A run's figures by name, and those of them that show the parameters."""

import re
from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.analyses.checks.marginals import MarginalDensity
from npsa.display.figures.checks import check_figures
from npsa.display.figures.common import (
    COLOURS,
    Draw,
    axis_title,
    draw_correlations,
    heading,
    label_logarithmic,
    opacity,
    panels,
)
from npsa.display.figures.comparison import draw_support
from npsa.display.figures.predictions import draw_obs_vs_pred, draw_residuals, subject_sheets
from npsa.results.checks import kept_checks
from npsa.results.run import Run

_FINE_BINS = 3  # of the smooth population in each bar


def run_figures(diagnostics: Diagnostics) -> dict[str, Draw]:
    """Every figure of the report by name. Nothing is worked out until one is drawn."""
    result = diagnostics.run
    figures: dict[str, Draw] = {}
    if not result.agreement.empty:
        outputs = result.agreement["outeq"].unique().tolist()
        for outeq in outputs:
            suffix = "" if outeq == outputs[0] else f"_{outeq}"
            against = partial(draw_obs_vs_pred, run=result, outputs=[outeq])
            figures |= {f"obs_vs_pred{suffix}": against, f"obs_vs_pred_log{suffix}": partial(against, log=True)}
            figures[f"residuals{suffix}"] = partial(draw_residuals, diagnostics=diagnostics, outeq=outeq)
            figures |= subject_sheets(diagnostics, outeq, f"subjects{suffix}")
    if checks := kept_checks(result):
        figures |= check_figures(checks, result._labels)
    figures["marginals"] = lambda page: draw_marginals(page, result, diagnostics.marginals)
    if result.theta.shape[1] > 2:
        figures["correlations"] = partial(
            draw_correlations, correlations=result.correlations, title="Correlations of the support points"
        )
        figures["support_points"] = partial(draw_support, thetas={result.method: result.theta}, labels=result._labels)
    for name in diagnostics.varying_covariates:
        key = f"covariate_{re.sub(r'[^a-z0-9]', '_', name)[:40]}"  # It becomes a file's name.
        if key in figures:
            key += f"_{len(figures)}"
        figures[key] = partial(_draw_covariate, diagnostics=diagnostics, covariate=name)
    if result.stop_reason != "not_fitted":
        figures["trace"] = partial(_draw_trace, result=result)
    return figures


def draw_marginals(page: Figure, result: Run, marginals: Mapping[str, MarginalDensity]) -> None:
    """`marginals` are the smooth population's, if there is one. Its curves give the share within a bar's width."""
    parameters = result.parameters
    for axes, (name, row) in zip(panels(page, len(parameters), 4), parameters.iterrows(), strict=True):
        values = result.theta[name]
        weights = result.theta["prob"]
        bins = np.linspace(min(row["lower"], values.min()), max(row["upper"], values.max()), 51)
        if smooth := marginals.get(str(name)):
            bins = smooth.edges[::_FINE_BINS]
            middles = (smooth.edges[1:] + smooth.edges[:-1]) / 2
            axes.plot(middles, np.convolve(smooth.shares, np.ones(_FINE_BINS), "same"), color=COLOURS[1], linewidth=1.8)
            if smooth.logged:
                axes.set_xscale("log")
                label_logarithmic(axes.xaxis, bins[0], bins[-1], sparse=len(parameters) > 2)
        axes.hist(
            values.clip(bins[0], bins[-1]), list(bins), weights=weights, color=COLOURS[0], alpha=0.7 if smooth else 1
        )
        span = axes.get_xlim()
        for edge in (row["lower"], row["upper"]):
            axes.axvline(edge, color="0.5", linestyle=":", linewidth=1)
        axes.set(xlabel=axis_title(result._labels, str(name)), ylabel="Probability", xlim=span)
    shown = "Support points (bars) and smooth population (curve)" if marginals else "Marginal distributions"
    heading(page, f"{shown}; dotted lines are the ranges")


def _draw_covariate(page: Figure, diagnostics: Diagnostics, covariate: str) -> None:
    trend = diagnostics.covariate_trend(covariate)
    grid = panels(page, len(trend.rank_correlations), 4, head=0.3)
    for axes, (name, ranks) in zip(grid, trend.rank_correlations.items(), strict=True):
        axes.scatter(trend.values, trend.means[name], 16, COLOURS[0], alpha=opacity(len(trend.values)), linewidths=0)
        axes.set(
            xlabel=axis_title(diagnostics.run._labels, covariate), ylabel=axis_title(diagnostics.run._labels, name)
        )
        axes.set_title(f"Rank correlation {ranks:.2f}" if np.isfinite(ranks) else "", fontsize=9, y=1, pad=3)


def _draw_trace(page: Figure, result: Run) -> None:
    page.set_size_inches(8, 3.2)
    axes = page.subplots()
    values = -result.cycles["neg2ll"] / 2
    axes.plot(result.cycles["cycle"], values, "o-", color=COLOURS[0], markersize=4 if len(values) < 60 else 0)
    axes.set(xlabel="Cycle", ylabel="Log-likelihood")
    if np.ptp(values) < 0.02:
        axes.set_ylim(values.max() - 0.02, values.max() + 0.005)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.25)
