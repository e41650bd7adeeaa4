"""The figure of one patient's dose advice."""

import math
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from npsa.analyses.patient.dosing import Advice
from npsa.display.figures.common import COLOURS, axis_title, draw_course, literal
from npsa.inputs.timeline import Timeline

_MOST_TICKS = 9
_OWN_NAMES = ("clearance", "bioavailability")  # Any other quantity has the name of one of the model's parameters.
_SMALL_TITLE_WIDTH = 15
# The hours between two ticks, where they are less than a day apart.
_ROUND_HOURS = (1, 2, 3, 6, 12)


def draw_advice(page: Figure, advice: Advice, small: bool = False) -> None:
    """Draw the patient's past and future levels with their uncertainty, and mark the aim and the ceilings.

    `small` is for the patient's page, which has a title of its own.
    """
    plan = advice.plan
    course = advice.course()
    times = course.window.times
    page.set_size_inches((10, 3.1) if small else (9, 5))
    axes = page.subplots()
    axes.fill_between(
        times,
        course.curves["low"],
        course.curves["high"],
        color=COLOURS[0],
        alpha=0.2,
        linewidth=0,
        label="5th to 95th percentile",
    )
    draw_course(axes, times, course.curves["mean"], course.samples, course.doses)
    axes.axvline(plan.start, color="0.35", linestyle=":", label="NOT advised" if advice.stops else "Future doses begin")
    _mark_aim(axes, advice)
    _ring_levels_in_doubt(axes, advice)

    if plan.timeline.origin is None:
        axes.set_xlabel(axis_title(advice.labels, "time"))
    else:
        _mark_dates(axes, plan.timeline, times[0], times[-1])
    axes.set_ylabel(axis_title(advice.labels, plan.outeq))
    if not small:
        axes.set_title(f"Patient {literal(course.window.subject.id)}")
    handles, labels = axes.get_legend_handles_labels()
    page.legend(handles, labels, loc="outside lower center", ncols=7 if small else 6, frameon=False, fontsize=9)


def draw_varying(page: Figure, advice: Advice, small: bool = False) -> None:
    """Draw the clearance, or each other quantity that varies within the patient, with its 90% band.

    `small` is for the patient's page, which has a title of its own.
    """
    plan = advice.plan
    count = len(advice.varying)
    page.set_size_inches((10, 0.5 + 1.1 * count) if small else (9, 1.5 + 2.5 * count))
    panels = page.subplots(count, sharex=True, squeeze=False)[:, 0]
    for axes, course in zip(panels, advice.varying, strict=True):
        table = course.table
        edges = [*table["time"], table["until"].iloc[-1]]
        band = {"fill": True, "alpha": 0.2, "linewidth": 0, "label": "5th to 95th percentile"}
        axes.stairs(table["p95"], edges, baseline=table["p05"], color=COLOURS[0], **band)
        axes.stairs(table["median"], edges, baseline=None, color=COLOURS[0], linewidth=1.3, label="Median")
        axes.axvline(plan.start, color="0.35", linestyle=":", label="Future doses begin")
        axes.set_ylim(0, 1.1 * table["p95"].max())
        title = course.quantity.capitalize() if course.quantity.endswith(_OWN_NAMES) else course.quantity.upper()
        if course.unit:
            title += f" ({course.unit})"
        axes.set_ylabel(literal(fill(title, _SMALL_TITLE_WIDTH) if small else title))

    if plan.timeline.origin is None:
        panels[-1].set_xlabel(axis_title(advice.labels, "time"))
    else:
        _mark_dates(panels[-1], plan.timeline, edges[0], edges[-1])
    if advice.readings is not None:
        panels[0].set_title("A level is in doubt. If it is right, this is wrong", loc="right", fontsize=9)
    if not small:
        panels[0].set_title(f"Patient {literal(advice.recorded.id)}", loc="left")
        page.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def _ring_levels_in_doubt(axes: Axes, advice: Advice) -> None:
    """Ring each drawn level that has two readings."""
    if advice.readings is None:
        return
    last_block = len(advice.recorded.occasions) - 1
    places = []
    for level in advice.readings.levels:
        if level.block == last_block and level.sample.output == advice.plan.outeq - 1:
            places.append((level.sample.time, level.value))
    if places:
        axes.plot(*np.transpose(places), "o", color=COLOURS[1], fillstyle="none", markersize=10, label="In doubt")


def _mark_aim(axes: Axes, advice: Advice) -> None:
    """Mark the target and the window where each dose is judged, and draw the ceilings. An AUC has no place here."""
    plan = advice.plan
    aim = advice.aim
    if not plan.measure.is_auc and aim.target is not None:
        axes.plot(plan.ends, [aim.target] * plan.doses, "x", color=COLOURS[1], markersize=9, label="Target")
    if not plan.measure.is_auc and aim.window is not None:
        window = aim.window
        axes.vlines(plan.ends, window.low, window.high, color=COLOURS[2], linewidth=4, alpha=0.6, label="Window")
    for ceiling in aim.ceilings:
        style = "--" if ceiling.measure == "trough" else "-."
        label = f"{ceiling.measure.title()} ceiling"
        axes.plot([plan.start, plan.horizon], [ceiling.low, ceiling.low], style, color=COLOURS[3], label=label)


def _mark_dates(axes: Axes, timeline: Timeline, first: float, last: float) -> None:
    """Put the ticks at round clock times between the hours `first` and `last`, and name them by day and time."""
    origin = timeline.origin
    assert origin is not None
    step = _round_step((last - first) / _MOST_TICKS)
    midnight = -(origin.hour + origin.minute / 60 + origin.second / 3600)
    first_tick = midnight + step * math.ceil((first - midnight) / step)
    ticks = np.arange(first_tick, last, step)
    # The clock time goes on a line of its own, below the day.
    names = ["\n".join(timeline.cell(tick).rsplit(" ", 1)) for tick in ticks.tolist()]
    axes.set_xticks(ticks, names)


def _round_step(least_hours: float) -> int:
    """The least round number of hours, or of whole days in hours, that is at least this long."""
    for hours in _ROUND_HOURS:
        if hours >= least_hours:
            return hours
    return 24 * math.ceil(least_hours / 24)
