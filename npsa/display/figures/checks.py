"""The figures of the predictive checks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from npsa.display.figures.common import (
    COLOURS,
    Draw,
    axis_title,
    draw_errors,
    label_logarithmic,
    literal,
    opacity,
    spread_if_crowded,
)
from npsa.inputs.labels import Labels
from npsa.results.checks import Checks

_TIMES = {"time": None, "after_dose": "Time after dose"}


def check_figures(checks: Checks, labels: Labels) -> dict[str, Draw]:
    figures: dict[str, Draw] = {
        "vpc": partial(_draw_vpc, checks=checks, labels=labels, log=False),
        "npde": partial(_draw_npde, checks=checks, labels=labels),
        "vpc_log": partial(_draw_vpc, checks=checks, labels=labels, log=True),
    }
    if "censored" in checks.tables:
        figures["vpc_censored"] = partial(_draw_censored, checks=checks, labels=labels)
    return figures


def _groups(table: pd.DataFrame, labels: Labels) -> Iterator[tuple[int, str, str, pd.DataFrame]]:
    """Each output and stratum, with words for the two."""
    for (outeq, stratum), own in table.groupby(["outeq", "stratum"], sort=False):
        yield (
            outeq,
            stratum,
            literal(labels.name(outeq)) + ("" if stratum == "all" else f", {literal(stratum, 45)}"),
            own,
        )


def _draw_vpc(page: Figure, checks: Checks, labels: Labels, log: bool) -> None:
    rows = checks.tables["npde"]
    axis = checks.axis
    groups = list(_groups(checks.tables["vpc"], labels))
    page.set_size_inches(11, (4.4 if len(groups) < 3 else 3.2) * len(groups) + 0.5)
    for (outeq, stratum, words, bands), pair in zip(groups, page.subplots(len(groups), 2, squeeze=False), strict=True):
        of_output = rows[rows["outeq"] == outeq]
        own = of_output[of_output["stratum"] == stratum]
        for axes, kind, column in zip(pair, ("plain", "corrected"), ("obs", "corrected"), strict=True):
            measured = own[own["cens"] == "none"]
            alpha = opacity(len(own)) / 2
            axes.scatter(measured[axis], measured[column], 8, "0.35", alpha=alpha, linewidths=0, label="Observations")
            positive = of_output.loc[(of_output[column] > 0) & (of_output["cens"] == "none"), column]
            floor = positive.quantile(0.005) / 2 if log and len(positive) else None
            _draw_bands(axes, bands[bands["kind"] == kind], axis, floor)
            spread_if_crowded(axes, of_output[axis])
            axes.update_datalim(of_output[[axis, column]].dropna().to_numpy())  # so that strata can be compared
            axes.autoscale_view()
            if floor is not None:
                limits = floor, max(1.3 * positive.max(), axes.get_ylim()[1])
                axes.set(yscale="log", ylim=limits)
                label_logarithmic(axes.yaxis, *limits)
            title = f"{'VPC' if kind == 'plain' else 'Prediction-corrected'}: {words}"
            left_out = own[column].isna().sum()
            if left_out:
                title += f"\n(without {left_out} of {len(own)} samples, predicted too low to correct)"
            axes.set_title(title, fontsize=11)
            axes.set(xlabel=axis_title(labels, "time", _TIMES[axis]), ylabel=axis_title(labels, outeq))
    _draw_legend(page, columns=3)


def _draw_bands(axes: Axes, bands: pd.DataFrame, axis: str, floor: float | None) -> None:
    """On a logarithmic scale, a band that reaches 0 is drawn down to the `floor`."""
    outer = " and ".join(f"{percentile:g}" for percentile in sorted(set(bands["percentile"]) - {50}))
    for percentile, whole_band in bands.groupby("percentile"):
        colour, name = (COLOURS[1], "median") if percentile == 50 else (COLOURS[0], f"percentiles {outer}")
        for band in _sessions(whole_band):
            low = band["low"].clip(lower=floor)
            high = band["high"].clip(lower=floor)
            _draw_band(axes, band[axis], low, high, colour, f"Simulated {name} (95% CI)")
            axes.plot(band[axis], band["observed"], "o-", color=colour, markersize=3, label=f"Observed {name}")


def _sessions(bins: pd.DataFrame) -> list[pd.DataFrame]:
    """The bins between each washout and the next, since a line across one would show levels that nobody had."""
    if "session" not in bins:  # The checks that an earlier release kept do not mark the washouts.
        return [bins]
    return [of_session for _, of_session in bins.groupby("session")]


def _draw_band(axes: Axes, times: pd.Series, low: pd.Series, high: pd.Series, colour: str, label: str) -> None:
    if len(times) > 1:
        axes.fill_between(times, low, high, color=colour, alpha=0.22, label=label)
    else:  # A band through one bin would have no width.
        axes.vlines(times, low, high, color=colour, alpha=0.22, linewidth=14, label=label)


def _draw_legend(page: Figure, columns: int) -> None:
    """The legend of the first panel below them all, with each label once."""
    handles, labels = page.axes[0].get_legend_handles_labels()
    by_label = dict(zip(labels, handles, strict=True))
    page.legend(by_label.values(), by_label, loc="outside lower center", ncols=columns, frameon=False)


def _draw_censored(page: Figure, checks: Checks, labels: Labels) -> None:
    groups = list(_groups(checks.tables["censored"], labels))
    axis = checks.axis
    page.set_size_inches(8, 2.8 * len(groups) + 0.4)
    for (*_, words, own), axes in zip(groups, page.subplots(len(groups), squeeze=False).flat, strict=True):
        for bins in _sessions(own):
            _draw_band(axes, bins[axis], 100 * bins["low"], 100 * bins["high"], COLOURS[2], "Simulated, 95% CI")
            axes.plot(bins[axis], 100 * bins["observed"], "o-", color=COLOURS[2], markersize=3, label="Observed")
        axes.set(title=words, xlabel=axis_title(labels, "time", _TIMES[axis]), ylabel="Censored, %", ylim=(-3, 103))
    _draw_legend(page, columns=2)


def _draw_npde(page: Figure, checks: Checks, labels: Labels) -> None:
    groups = checks.tables["npde"].groupby("outeq")
    page.set_size_inches(11, 3.6 * len(groups))
    for (outeq, own), (first, *others) in zip(groups, page.subplots(len(groups), 3, squeeze=False), strict=True):
        errors = f"NPDE, {literal(labels.name(outeq))}"
        first.plot(ndtri((np.arange(len(own)) + 0.5) / len(own)), np.sort(own["npde"]), ".", color=COLOURS[0])
        first.axline((0, 0), slope=1, color="0.35", linestyle="--", linewidth=1)
        first.set(xlabel="Normal quantile", ylabel=errors)
        titles = axis_title(labels, "time", _TIMES[checks.axis]), axis_title(labels, outeq, "Population prediction")
        for axes, column, title in zip(others, (checks.axis, "pop_mean"), titles, strict=True):
            draw_errors(axes, own[column], own["npde"])
            axes.set(xlabel=title, ylabel=errors)
