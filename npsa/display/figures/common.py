"""What all figures share."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from npsa.inputs.labels import Labels
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, shortened
from pkmodels.subjects import Observation

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""From Okabe and Ito's palette, which colour-blind readers can tell apart."""
DPI = 130
Draw = Callable[[Figure], object]


def styles() -> Iterator[tuple[str, str]]:
    """Pairs of a colour and a marker, of which the first 56 all differ."""
    return zip(cycle(COLOURS), cycle("osD^vP<>"))


def literal(text: str, most: int = 30) -> str:
    """Users' text, kept from being read as mathematics, and from outgrowing its place."""
    return shortened(" ".join(text.split()), most).replace("$", r"\$")


def axis_title(labels: Labels, key: str | int, name: str | None = None) -> str:
    return literal(labels.axis(key, name), 50)


def opacity(count: int) -> float:
    """The opacity for that many points: the more there are, the fainter each is."""
    return float(np.clip(15 / np.sqrt(count + 1), 0.15, 0.75))


def rendered(draw: Draw, kind: str = "png") -> bytes:
    """The content of a figure's file. This needs no display, and leaves pyplot alone."""
    page = Figure(layout="constrained")
    content = io.BytesIO()
    draw(page)
    page.savefig(content, format=kind, dpi=DPI)
    return content.getvalue()


def pyplot_figure() -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def shown(figures: Mapping[str, Draw], name: str | None) -> Figure:
    """One of the figures, by default the first, in a new pyplot figure."""
    if name is not None and name not in figures:
        raise InputError(f"there is no figure {name!r}. There are {listing(figures, 30)}.")
    figures[name or next(iter(figures))](page := pyplot_figure())
    return page


def panels(
    page: Figure,
    count: int,
    across: int,
    *,
    width: float = 11,
    head: float = 0.6,
    foot: float = 0.0,
    bare: bool = False,
) -> list[Axes]:
    """A grid, with `head` and `foot` inches free. Panels that are `bare` leave no room for labels of their own.

    Its places are fixed, because working them out takes longer than the drawing.
    """
    beside, under = (0.5, 0.55) if bare else (0.85, 0.8)
    columns = across if bare else min(count, across)
    rows = -(-count // columns)
    cell = min(width / columns, 9)
    tall = 5.5 if columns == 1 else min(0.85 * cell, 3.4)
    size = (cell * columns, head + rows * tall + foot - 0.25)
    page.set_layout_engine("none")
    page.set_size_inches(size)
    left = 0.35 if bare else 0.0
    made = []
    cell = (size[0] - left - 0.15) / columns
    for number in range(count):
        x = left + number % columns * cell + beside
        y = size[1] - head - (number // columns + 1) * tall + under
        made.append(
            axes := page.add_axes((x / size[0], y / size[1], (cell - beside) / size[0], (tall - under) / size[1]))
        )
        axes.set_title("", y=1)
        axes.xaxis.set_label_coords(0.5, -0.26 / (tall - under))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4 if columns > 2 else 8, steps=[1, 2, 2.5, 5, 10]))
            axis.set_tick_params(labelsize=8)
        axes.ticklabel_format(scilimits=(-3, 5))
    return made


def panel_rows(page: Figure, rows: int, columns: int, width: float, height: float, under: float) -> list[list[Axes]]:
    """Rows of large panels, each row `height` inches tall with `under` inches free below its panels.

    As in `panels`, the places are fixed to save time.
    """
    beside = 0.85
    above = 0.35
    page.set_layout_engine("none")
    page.set_size_inches(width, height * rows)
    cell = (width - 0.2) / columns
    grid = []
    for row in range(rows):
        bottom = (rows - 1 - row + under / height) / rows
        size = ((cell - beside) / width, (height - under - above) / height / rows)
        grid.append([page.add_axes(((column * cell + beside) / width, bottom, *size)) for column in range(columns)])
    for axes in page.axes:
        axes.ticklabel_format(scilimits=(-3, 5))  # Longer numbers would not fit beside a panel.
    return grid


def heading(page: Figure, text: str) -> None:
    page.suptitle(text, y=1 - 0.08 / page.get_figheight())


def label_logarithmic(axis: Axis, low: float, high: float, sparse: bool = False) -> None:
    """Label a logarithmic axis with plain numbers, and with enough of them for its range; `sparse` if narrow."""
    steps = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0) if high > 4 * low else tuple(np.arange(1.0, 10))
    if sparse and len(steps) == 3 and high > 25 * low:
        steps = (1.0,) if high > 100 * low else (1.0, 3.0)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def spread_if_crowded(axes: Axes, values: pd.Series) -> None:
    """Make the x axis logarithmic if a few large values would press most of the others against the left edge."""
    positive = values[values > 0]
    if len(positive) and values.min() >= 0 and positive.quantile(0.75) < values.max() / 10:
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.quantile(0.1))), linscale=0.3)
        axes.xaxis.set_major_formatter("{x:g}")


def draw_correlations(page: Figure, correlations: pd.DataFrame, title: str) -> None:
    size = len(correlations)
    names = [literal(name) for name in correlations]
    page.set_size_inches(1.6 + 0.5 * max(size, 4), 1.2 + 0.4 * max(size, 4))
    axes = page.subplots()
    axes.imshow(correlations, cmap="PuOr", vmin=-2.2, vmax=2.2, aspect="auto")
    for (row, column), value in np.ndenumerate(correlations.to_numpy()):
        axes.text(column, row, f"{value:.2f}" if np.isfinite(value) else "-", ha="center", va="center", fontsize=8)
    axes.set_xticks(range(size), names, rotation=45, ha="right")
    axes.set_yticks(range(size), names)
    axes.set_title(title)


def draw_errors(axes: Axes, x: ArrayLike, errors: ArrayLike) -> None:
    """Plot errors that should be standard normal, with the lines between which 95% of those lie."""
    axes.scatter(x, errors, 14, COLOURS[0], alpha=opacity(np.size(errors)), linewidths=0)
    for level in (-1.96, 0, 1.96):
        axes.axhline(level, color="0.35", linestyle=":" if level else "--", linewidth=1)


def draw_excluded(axes: Axes, times: ArrayLike, levels: ArrayLike) -> None:
    """Plot levels that were left out, as hollow diamonds."""
    axes.plot(times, levels, "D", color=COLOURS[6], markerfacecolor="none", markersize=5.5, label="Left out")


def draw_course(
    axes: Axes,
    times: Floats,
    curve: Floats,
    samples: Sequence[Observation],
    doses: Sequence[tuple[float, float, float]],
) -> None:
    """One subject's curve and samples, with its doses along the foot. A dose is a start, an end and an amount."""
    axes.plot(times, curve, color=COLOURS[0], linewidth=1.3, label="Individual")
    for censoring, marker, label in ((0, "o", "Sample"), (1, "v", "Below limit"), (-1, "^", "Above limit")):
        if own := [(s.time, s.value) for s in samples if s.censoring == censoring and s.value is not None]:
            axes.plot(*np.transpose(own), marker, color=COLOURS[2 if censoring else 6], markersize=3.5, label=label)
    if excluded := [(s.time, s.excluded_value) for s in samples if s.excluded_value is not None]:
        draw_excluded(axes, *np.transpose(excluded))
    within = [
        (max(start, times[0]), min(end, times[-1]), np.nan)
        for start, end, _ in doses
        if times[0] - 1e-6 <= end and start <= times[-1]
    ]
    if within:
        foot = np.full(3 * len(within), 0.02)
        place = axes.get_xaxis_transform()
        axes.plot(
            np.ravel(within),
            foot,
            "|-",
            color=COLOURS[1],
            markersize=8,
            markeredgewidth=1.5,
            transform=place,
            label="Dose",
        )
