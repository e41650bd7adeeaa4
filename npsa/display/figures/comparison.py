"""Figures that set runs against each other."""

from collections.abc import Mapping
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from npsa.display.figures.common import Draw, axis_title, heading, label_logarithmic, literal, panels, styles
from npsa.display.figures.predictions import axis_limits, draw_panel
from npsa.display.figures.ranking import draw_ranking
from npsa.inputs.labels import Labels
from npsa.results.comparison import ComparedRuns, by_correlation
from npsa.results.run import Run, has_support_points

_MOST_PANELS, _MOST_MODELS = 21, 3


def comparison_figures(compared: ComparedRuns) -> dict[str, Draw]:
    """Of many models, only the chosen one and the best are drawn. A search has only its ranking drawn."""
    if compared.search is not None:  # The chosen model's own folder has the figures of its fit.
        return {"held_out": partial(draw_ranking, table=compared.table)}
    results = compared.runs
    if compared.ranks_models and len(results) > _MOST_MODELS:
        names = dict.fromkeys(filter(None, [compared.chosen, *compared.table["run"]]))
        results = {name: results[name] for name in list(names)[:_MOST_MODELS]}
    thetas = {name: each.theta for name, each in results.items() if has_support_points(each)}
    labels = next(iter(results.values()))._labels
    figures: dict[str, Draw] = {"likelihood_vs_time": partial(draw_likelihood, results=results)}
    if thetas:
        figures["support_points"] = partial(draw_support, thetas=thetas, labels=labels)
    if not any(result.agreement.empty for result in results.values()):
        figures["obs_vs_pred"] = partial(draw_agreement, results=results)
    if compared.ranks_models:
        figures["held_out"] = partial(draw_ranking, table=compared.table)
    return figures


def _styles(names: list[str]) -> dict[str, tuple[str, str]]:
    return dict(zip(names, styles(), strict=False))


def _legend(page: Figure, looks: Mapping[str, tuple[str, str]], extra: tuple[Line2D, ...] = ()) -> None:
    handles = [
        Line2D([], [], color=c, marker=m, linestyle="", fillstyle="none", markersize=8) for c, m in looks.values()
    ]
    labels = [*map(literal, looks), *(str(handle.get_label()) for handle in extra)]
    columns = _legend_columns(labels, page.get_figwidth())
    page.legend([*handles, *extra], labels, loc="outside lower center", ncols=columns, frameon=False)


def _legend_columns(labels: list[str], inches: float) -> int:
    return int(np.clip(inches // (0.65 + 0.075 * max(map(len, labels))), 1, len(labels)))


def draw_likelihood(page: Figure, results: Mapping[str, Run]) -> Axes:
    page.set_size_inches(7.5, 5)
    axes = page.subplots()
    looks = _styles(list(results))
    best = max(result.log_likelihood for result in results.values())
    for name, result in results.items():
        colour, marker = looks[name]
        seconds = [step["seconds"] for step in result._trace]
        gaps = best + result.cycles["neg2ll"].to_numpy() / 2
        if result.stop_reason == "not_fitted":  # its time is that of scoring, not of whatever found it
            axes.axhline(gaps[-1], color=colour, linestyle=":")
            continue
        axes.step(seconds, gaps.clip(0), where="post", color=colour)
        axes.plot(seconds[-1:], gaps[-1:], color=colour, marker=marker, fillstyle="none", markersize=8, clip_on=False)
    axes.set_xscale("log")
    label_logarithmic(axes.xaxis, *axes.get_xlim())
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
    axes.set_ylim(max(2 * axes.dataLim.ymax, 0.1), -0.004)
    axes.set(xlabel="Seconds", ylabel=f"Log-likelihood below the best, {best:.3f}")
    axes.grid(alpha=0.25)
    _legend(page, looks)
    return axes


def draw_support(
    page: Figure, thetas: Mapping[str, pd.DataFrame], truth: pd.DataFrame | None = None, labels: Labels | None = None
) -> list[Axes]:
    """A marker's area is its weight. A run is left out of a panel whose parameters it lacks."""
    names = list(dict.fromkeys(name for theta in thetas.values() for name in theta if name != "prob"))
    pairs = [pair for pair in combinations(names, 2) if any(set(pair) <= set(theta) for theta in thetas.values())]
    which = ""
    if len(pairs) > _MOST_PANELS:
        pairs = by_correlation(thetas, pairs)[:16]
        which = " (the most correlated pairs)"
    pairs = pairs or [(name, "prob") for name in names]
    foot = 0.25 * (len(thetas) // _legend_columns(list(map(literal, thetas)), 9) + 1) if len(thetas) > 1 else 0
    looks = _styles(list(thetas))
    grid = panels(page, len(pairs), 3 if len(pairs) <= 9 else 4, foot=foot)
    for axes, (x, y) in zip(grid, pairs, strict=True):
        if truth is not None:
            axes.scatter(truth[x], truth[y], 14, "0.55", marker="*", linewidths=0)
        for name, theta in thetas.items():
            if x in theta and y in theta:
                colour, marker = looks[name]
                axes.scatter(
                    theta[x],
                    theta[y],
                    2 + (2000 if len(pairs) == 1 else 900) * theta["prob"],
                    "none",
                    marker=marker,
                    edgecolors=colour,
                )
        axes.set(xlabel=axis_title(labels or Labels(), x), ylabel=axis_title(labels or Labels(), y))
    true = Line2D([], [], color="0.55", marker="*", linestyle="", label="true values")
    if len(thetas) > 1:
        _legend(page, looks, () if truth is None else (true,))
    heading(page, f"Support points{which}; a marker's area is its weight")
    return grid


def draw_agreement(page: Figure, results: Mapping[str, Run]) -> list[Axes]:
    """A column per run, and for each output a population row and an individual row."""
    outputs = next(iter(results.values())).agreement["outeq"].unique()
    page.set_size_inches(4.4 * len(results), 10.2 * len(outputs))
    grid = page.subplots(2 * len(outputs), len(results), squeeze=False)
    for number, outeq in enumerate(outputs):
        limits = axis_limits(pd.concat([result.pred for result in results.values()]), outeq)
        for column, (name, result) in enumerate(results.items()):
            for axes, kind in zip(grid[2 * number :, column], ("population", "individual"), strict=False):
                draw_panel(axes, result, outeq, kind, limits)
                axes.set_title(f"{literal(name)}\n{kind}, {literal(result._labels.name(outeq), 20)}")
    return list(grid.flat)
