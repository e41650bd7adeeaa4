"""The figures of a simulation."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from npsa.analyses.exposure.curves import TimeCourse
from npsa.display.figures.common import COLOURS, axis_title, heading, literal, panels
from npsa.inputs.labels import Labels


def draw_bands(page: Figure, bands: Sequence[TimeCourse], outeq: int, labels: Labels) -> None:
    shown = bands[:24]
    for axes, course in zip(panels(page, len(shown), 4, head=0.7), shown, strict=True):
        window = course.window
        curves = course.curves
        axes.fill_between(window.times, curves["low"], curves["high"], color=COLOURS[0], alpha=0.25, linewidth=0)
        axes.plot(window.times, curves["median"], color=COLOURS[0])
        block = f", occasion {window.block + 1}" if len(window.subject.occasions) > 1 else ""
        axes.set_title(f"{literal(window.subject.id, 34)}{block}", fontsize=9, y=1, pad=3)
        axes.set(xlabel=axis_title(labels, "time"), ylabel=axis_title(labels, outeq))
    which = f" (the first {len(shown)})" if len(shown) < len(bands) else ""
    heading(page, f"Median, and 5th to 95th percentile{which}")
