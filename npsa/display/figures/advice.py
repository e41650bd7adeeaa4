"""The figure of one patient's dose advice."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from npsa.analyses.patient.dosing import Advice
from npsa.display.figures.common import COLOURS, axis_title, draw_course, literal
from npsa.inputs.timeline import Timeline

_MOST_TICKS = 9


def draw_advice(page: Figure, advice: Advice, small: bool = False) -> None:
    """`small` is for the patient's page, which has a title of its own."""
    plan, goal, course = advice.plan, advice.goal, advice.course()
    times, low, high = course.window.times, course.curves["low"], course.curves["high"]
    page.set_size_inches((10, 3.1) if small else (9, 5))
    axes = page.subplots()
    axes.fill_between(times, low, high, color=COLOURS[0], alpha=0.2, linewidth=0, label="5th to 95th percentile")
    draw_course(axes, times, course.curves["mean"], course.samples, course.doses)
    axes.axvline(plan.start, color="0.35", linestyle=":", label="NOT advised" if advice.stops else "Future doses begin")
    if plan.measure == "concentration" and goal.target is not None:
        axes.plot(plan.ends, [goal.target] * plan.doses, "x", color=COLOURS[1], markersize=9, label="Target")
    if plan.measure == "concentration" and goal.window is not None:
        axes.vlines(plan.ends, goal.window[0], goal.window[1], color=COLOURS[2], linewidth=4, alpha=0.6, label="Window")
    for name, ceiling in goal.ceilings.items():
        style = "--" if name == "trough" else "-."
        axes.plot([plan.start, plan.horizon], [ceiling] * 2, style, color=COLOURS[3], label=f"{name.title()} ceiling")
    if plan.timeline.origin is not None:
        _mark_dates(axes, plan.timeline, times[0], times[-1])
    title = "" if small else f"Patient {literal(course.window.subject.id)}"
    xlabel = axis_title(advice.labels, "time") if plan.timeline.origin is None else ""
    axes.set(title=title, xlabel=xlabel, ylabel=axis_title(advice.labels, plan.outeq))
    page.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=7 if small else 6,
        frameon=False,
        fontsize=9,
    )


def _mark_dates(axes: Axes, timeline: Timeline, first: float, last: float) -> None:
    """Put the ticks at round clock times, and name them by day and time."""
    assert timeline.origin is not None
    least_step = (last - first) / _MOST_TICKS
    step = next((hours for hours in (1, 2, 3, 6, 12) if hours >= least_step), 24 * math.ceil(least_step / 24))
    midnight = -(timeline.origin.hour + timeline.origin.minute / 60 + timeline.origin.second / 3600)
    ticks = np.arange(midnight + step * math.ceil((first - midnight) / step), last, step)
    names = ["\n".join(timeline.cell(tick).rsplit(" ", 1)) for tick in ticks.tolist()]
    axes.set_xticks(ticks, names)
