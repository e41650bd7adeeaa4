"""The figures of data that have not been fitted."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial

from npsa.analyses.data.assay import COEFFICIENTS, AssayFit
from npsa.analyses.data.exploration import Exploration
from npsa.analyses.exposure.curves import TimeCourse
from npsa.display.figures.common import (
    COLOURS,
    Draw,
    axis_title,
    draw_correlations,
    heading,
    label_logarithmic,
    literal,
    opacity,
    panels,
)
from npsa.inputs.labels import Labels

_MOST_COVARIATES = 20
_MOST_DOSES_WITH_CURVES = 50  # Over more doses, single curves merge into a block of ink that hides the band.


def exploration_figures(found: Exploration) -> dict[str, Draw]:
    figures: dict[str, Draw] = {}
    labels = found.labels
    covariates = found.covariates.iloc[:, :_MOST_COVARIATES]
    for outeq, rows in found.samples.dropna(subset="obs").groupby("outeq"):
        figures[f"profiles_{outeq}"] = partial(_draw_profiles, rows=rows, outeq=outeq, labels=labels)
        if len(dosed := rows[rows["dose"] > 0]):
            figures[f"by_dose_{outeq}"] = partial(_draw_by_dose, rows=dosed, outeq=outeq, labels=labels)
        if courses := [each for each in found.courses if each.output + 1 == outeq]:
            figures[f"ranges_{outeq}"] = partial(_draw_ranges, courses=courses, labels=labels)
    if len(covariates.columns):
        figures["covariates"] = partial(_draw_covariates, covariates=covariates, labels=labels)
    if len((varying := covariates.loc[:, covariates.nunique() > 1]).columns) > 1:
        ranks = varying.corr("spearman")
        figures["correlations"] = partial(draw_correlations, correlations=ranks, title="Rank correlations")
    return figures


def _logarithmic(axes: Axes, levels: pd.Series) -> None:
    if len(positive := levels[levels > 0]):
        limits = positive.min() / 1.5, positive.max() * 1.5
        axes.set(yscale="log", ylim=limits)
        label_logarithmic(axes.yaxis, *limits)


def _draw_profiles(page: Figure, rows: pd.DataFrame, outeq: int, labels: Labels) -> None:
    page.set_size_inches(11, 4.2)
    for axes, is_log in zip(page.subplots(1, 2), (False, True), strict=True):
        shown = rows[rows["obs"] > 0] if is_log else rows
        lines = [own[["time", "obs"]].to_numpy() for _, own in shown.groupby(["id", "block"])]
        axes.add_collection(LineCollection(lines, color=COLOURS[0], linewidth=0.8, alpha=opacity(20 * len(lines))))
        for censoring, marker, colour in (
            ("none", "o", COLOURS[0]),
            ("bloq", "v", COLOURS[2]),
            ("aloq", "^", COLOURS[2]),
        ):
            own = shown[shown["cens"] == censoring]
            axes.scatter(own["time"], own["obs"], 12, colour, marker=marker, alpha=opacity(len(own)), linewidths=0)
        if is_log:
            _logarithmic(axes, rows["obs"])
        axes.set(xlabel=axis_title(labels, "time"), ylabel=axis_title(labels, outeq))
        axes.set_title("Log scale" if is_log else "Linear scale", fontsize=11)


def _draw_by_dose(page: Figure, rows: pd.DataFrame, outeq: int, labels: Labels) -> None:
    page.set_size_inches(11, 7.6)
    grid = page.subplots(2, 2)
    doses = rows["dose"]
    norm = LogNorm(doses.min() / 1.05, doses.max() * 1.05)
    titles = axis_title(labels, outeq), f"{literal(labels.name(outeq))} per unit of the last dose"
    for pair, levels, title in zip(grid, (rows["obs"], rows["obs"] / doses), titles, strict=True):
        for axes in pair:
            dots = axes.scatter(rows["after_dose"], levels, 14, doses, norm=norm, alpha=0.75, linewidths=0)
            axes.set(xlabel=axis_title(labels, "time", "Time after dose"), ylabel=title)
        _logarithmic(pair[1], levels)
    bar = page.colorbar(dots, ax=grid, label=axis_title(labels, "dose", "Last dose"), shrink=0.6)
    ticks = np.unique(doses) if doses.nunique() <= 6 else np.geomspace(doses.min(), doses.max(), 5)
    bar.set_ticks(ticks.tolist(), labels=[f"{float(f'{tick:.3g}'):g}" for tick in ticks])
    bar.minorticks_off()


def _draw_ranges(page: Figure, courses: Sequence[TimeCourse], labels: Labels) -> None:
    for axes, course in zip(panels(page, len(courses), 4, head=0.7), courses, strict=True):
        times = course.window.times
        curves = course.curves
        axes.fill_between(times, curves["least"], curves["most"], color=COLOURS[0], alpha=0.15, linewidth=0)
        dose_count = sum(start <= times[-1] for start, _, _ in course.doses)
        if dose_count <= _MOST_DOSES_WITH_CURVES:
            axes.plot(times, curves["some"].T, color=COLOURS[0], linewidth=0.4, alpha=0.5)
        measured = np.reshape([(each.time, each.value) for each in course.samples if each.value is not None], (-1, 2))
        axes.plot(*measured.T, "o", color=COLOURS[6], markersize=3.5)
        if len(positive := measured[measured[:, 1] > 0, 1]):
            axes.set(yscale="log", ylim=(positive.min() / 20, positive.max() * 20))
            label_logarithmic(axes.yaxis, *axes.get_ylim())
        axes.set_title(literal(course.window.subject.id, 18), fontsize=10, y=1, pad=3)
        axes.set(xlabel=axis_title(labels, "time"), ylabel=axis_title(labels, course.output + 1))
    heading(page, "Samples, and curves from across the model's ranges")


def _draw_covariates(page: Figure, covariates: pd.DataFrame, labels: Labels) -> None:
    grid = panels(page, len(covariates.columns), 4, head=0.3, width=min(11, 4 * len(covariates.columns)))
    for axes, (name, values) in zip(grid, covariates.items(), strict=True):
        if len(counts := values.value_counts().sort_index()) <= 6:
            axes.bar(range(len(counts)), counts, color=COLOURS[0], tick_label=[f"{code:g}" for code in counts.index])
        else:
            axes.hist(values.dropna(), int(np.clip(np.sqrt(len(values)) + 3, 6, 25)), color=COLOURS[0])
        axes.set(xlabel=axis_title(labels, name), ylabel="Subjects")


def draw_assay(page: Figure, found: AssayFit) -> None:
    page.set_size_inches(7, 4.5)
    axes = page.subplots()
    grid = np.linspace(0, found.pairs["concentration"].max(), 200)
    for row, colour in zip(found.polynomials.to_dict("records"), COLOURS, strict=False):
        curve = Polynomial([row[each] for each in COEFFICIENTS])(grid)
        name = f"Degree {row['degree']}"
        axes.plot(grid, curve, "-" if row["chosen"] else ":", color=colour, label=name + ", chosen" * row["chosen"])
    axes.plot(found.pairs["concentration"], found.pairs["sd"], "o", color=COLOURS[6], markersize=4)
    axes.set(xlabel="Concentration", ylabel="SD")
    axes.legend(frameon=False)
