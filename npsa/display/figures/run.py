"""A run's figures by name, and those of them that show the parameters."""

import re
from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.analyses.checks.marginals import MarginalDensity
from npsa.analyses.checks.smooth_diagnostics import SmoothDiagnostics
from npsa.analyses.checks.subject_diagnostics import SubjectDiagnostics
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
from npsa.display.figures.predictions import draw_obs_vs_pred, draw_population_residuals, draw_residuals
from npsa.display.figures.subjects import subject_sheets
from npsa.results.checks import kept_checks
from npsa.results.folder import SMOOTH_PREFIX
from npsa.results.run import Run, has_support_points

_FINE_BINS = 3  # of the smooth population in each bar


def run_figures(diagnostics: Diagnostics) -> dict[str, Draw]:
    """Every figure of the run by name. Nothing is worked out until one is drawn.

    A plain name is of the population that the run's method fitted. If the run has a smooth population besides, the
    names of its figures start with `SMOOTH_PREFIX`.
    """
    result = diagnostics.run
    smooth = diagnostics.smooth
    figures = _figures_of_subjects(diagnostics, diagnostics.own)
    if checks := kept_checks(result):
        figures |= check_figures(checks, result._labels)
    if not has_support_points(result):
        assert smooth is not None
        return figures | _figures_of_smooth_population(diagnostics, smooth)

    figures |= _figures_of_support_points(diagnostics)
    if smooth is not None:
        of_smooth = _figures_of_subjects(diagnostics, smooth) | _figures_of_smooth_population(diagnostics, smooth)
        figures |= {f"{SMOOTH_PREFIX}{name}": draw for name, draw in of_smooth.items()}
    return figures


def _suffixes(result: Run) -> dict[int, str]:
    """Each output that was measured, with what the names of its figures end in. The first has nothing."""
    outputs = [] if result.agreement.empty else result.agreement["outeq"].unique().tolist()
    return {outeq: "" if outeq == outputs[0] else f"_{outeq}" for outeq in outputs}


def _figures_of_subjects(diagnostics: Diagnostics, subjects: SubjectDiagnostics) -> dict[str, Draw]:
    """The figures of the fitted subjects' predictions, residuals and curves, under either population."""
    figures: dict[str, Draw] = {}
    for outeq, suffix in _suffixes(diagnostics.run).items():
        against = partial(_draw_obs_vs_pred, subjects=subjects, outeq=outeq)
        figures[f"obs_vs_pred{suffix}"] = partial(against, log=False)
        figures[f"obs_vs_pred_log{suffix}"] = partial(against, log=True)
        figures[f"residuals{suffix}"] = partial(draw_residuals, subjects=subjects, outeq=outeq)
        figures |= subject_sheets(subjects, outeq, f"subjects{suffix}", diagnostics.shared_axes)
    return figures


def _figures_of_support_points(diagnostics: Diagnostics) -> dict[str, Draw]:
    result = diagnostics.run
    figures: dict[str, Draw] = {"marginals": lambda page: draw_marginals(page, result, diagnostics.marginals)}
    if result.theta.shape[1] > 2:
        figures["correlations"] = partial(
            draw_correlations, correlations=result.correlations, title="Correlations of the support points"
        )
        figures["support_points"] = partial(draw_support, thetas={result.method: result.theta}, labels=result._labels)
    figures |= _covariate_figures(diagnostics, diagnostics.own)
    if result.stop_reason != "not_fitted":
        figures["trace"] = partial(_draw_trace, result=result)
    return figures


def _figures_of_smooth_population(diagnostics: Diagnostics, smooth: SmoothDiagnostics) -> dict[str, Draw]:
    result = diagnostics.run
    figures: dict[str, Draw] = {}
    for outeq, suffix in _suffixes(result).items():
        figures[f"population_residuals{suffix}"] = partial(draw_population_residuals, smooth=smooth, outeq=outeq)
    figures["marginals"] = lambda page: _draw_densities(page, result, diagnostics.marginals)
    if result.theta.shape[1] > 2:
        figures["correlations"] = partial(_draw_smooth_correlations, smooth=smooth)
    return figures | _covariate_figures(diagnostics, smooth)


def _covariate_figures(diagnostics: Diagnostics, subjects: SubjectDiagnostics) -> dict[str, Draw]:
    figures: dict[str, Draw] = {}
    for name in diagnostics.varying_covariates:
        key = f"covariate_{re.sub(r'[^a-z0-9]', '_', name)[:40]}"  # It becomes a file's name.
        if key in figures:
            key += f"_{len(figures)}"
        figures[key] = partial(_draw_covariate, diagnostics=diagnostics, subjects=subjects, covariate=name)
    return figures


def _draw_obs_vs_pred(page: Figure, subjects: SubjectDiagnostics, outeq: int, log: bool) -> None:
    draw_obs_vs_pred(page, subjects.predicted, [outeq], log)


def _draw_smooth_correlations(page: Figure, smooth: SmoothDiagnostics) -> None:
    correlations = smooth.fit.record.correlations.iloc[:, 1:].astype(float)  # The first column has the names.
    draw_correlations(page, correlations, title="Correlations between subjects")


def draw_marginals(page: Figure, result: Run, marginals: Mapping[str, MarginalDensity]) -> None:
    """`marginals` are the smooth population's, if there is one. Its curves give the share within a bar's width."""
    if not has_support_points(result):
        _draw_densities(page, result, marginals)
        return
    parameters = result.parameters
    for axes, (name, row) in zip(panels(page, len(parameters), 4), parameters.iterrows(), strict=True):
        values = result.theta[name]
        weights = result.theta["prob"]
        bins = np.linspace(min(row["lower"], values.min()), max(row["upper"], values.max()), 51)
        if smooth := marginals.get(str(name)):
            bins = smooth.edges[::_FINE_BINS]
            _draw_density(axes, smooth, is_narrow=len(parameters) > 2)
        axes.hist(
            values.clip(bins[0], bins[-1]), list(bins), weights=weights, color=COLOURS[0], alpha=0.7 if smooth else 1
        )
        _draw_range(axes, result, str(name))
        axes.set_ylabel("Probability")
    shown = "Support points (bars) and smooth population (curve)" if marginals else "Marginal distributions"
    heading(page, f"{shown}; dotted lines are the ranges")


def _draw_densities(page: Figure, result: Run, marginals: Mapping[str, MarginalDensity]) -> None:
    """The smooth population's distribution of each parameter, on its own."""
    for axes, (name, density) in zip(panels(page, len(marginals), 4), marginals.items(), strict=True):
        _draw_density(axes, density, is_narrow=len(marginals) > 2)
        _draw_range(axes, result, name)
        axes.set(ylabel="Density", yticks=[], ylim=(0, None))
    heading(page, "The smooth population; dotted lines are the ranges")


def _draw_density(axes: Axes, density: MarginalDensity, is_narrow: bool) -> None:
    edges = density.edges
    middles = (edges[1:] + edges[:-1]) / 2
    axes.plot(middles, np.convolve(density.shares, np.ones(_FINE_BINS), "same"), color=COLOURS[1], linewidth=1.8)
    if density.logged:
        axes.set_xscale("log")
        label_logarithmic(axes.xaxis, edges[0], edges[-1], sparse=is_narrow)


def _draw_range(axes: Axes, result: Run, name: str) -> None:
    """Name a parameter's axis, and mark those ends of its range that lie within what has been drawn."""
    span = axes.get_xlim()
    for edge in result.settings["ranges"][name]:
        axes.axvline(edge, color="0.5", linestyle=":", linewidth=1)
    axes.set(xlabel=axis_title(result._labels, name), xlim=span)


def _draw_covariate(page: Figure, diagnostics: Diagnostics, subjects: SubjectDiagnostics, covariate: str) -> None:
    trend = diagnostics.covariate_trend(covariate, subjects)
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
