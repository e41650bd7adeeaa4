"""Sheets of the fitted subjects' curves, with a panel for each occasion."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from npsa.analyses.checks.subject_diagnostics import SubjectDiagnostics
from npsa.analyses.exposure.curves import TimeCourse
from npsa.display.figures.common import COLOURS, Draw, axis_title, draw_course, label_logarithmic, literal, panels

_ACROSS = 5
_ON_A_SHEET = 25
_ROOM_BELOW = 3  # A logarithmic axis ends this many times below the lowest level, since a curve may start from 0.
_ROOM_ABOVE = 1.5


def subject_sheets(subjects: SubjectDiagnostics, outeq: int, name: str, shared_axes: bool) -> dict[str, Draw]:
    """The figures that show one output's curves, with a panel for each occasion in which it was sampled."""
    sheets: dict[str, Draw] = {}
    for number, first in enumerate(range(0, len(subjects.sampled_occasions(outeq)), _ON_A_SHEET), start=1):
        part = slice(first, first + _ON_A_SHEET)
        draw = partial(_draw_sheet, subjects=subjects, outeq=outeq, part=part, shared_axes=shared_axes)
        sheets[f"{name}_sheet{number}"] = draw
    return sheets


def _draw_sheet(page: Figure, subjects: SubjectDiagnostics, outeq: int, part: slice, shared_axes: bool) -> None:
    shown = subjects.courses(outeq, part)
    grid = panels(page, len(shown), _ACROSS, head=0.3, foot=0.55, bare=True)
    legend: dict[str, Artist] = {}
    for axes, course in zip(grid, shown, strict=True):
        _draw_occasion(axes, course)
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    if shared_axes:
        extent = subjects.extent(outeq)
        for axes in grid:
            axes.update_datalim(extent)
            axes.autoscale_view()
    if subjects.suits_log_scale(outeq):
        for axes, course in zip(grid, shown, strict=True):
            _make_logarithmic(axes, subjects.courses(outeq) if shared_axes else [course])
    page.supxlabel(axis_title(subjects.run._labels, "time"), y=0.38 / page.get_figheight(), fontsize=10)
    page.supylabel(axis_title(subjects.run._labels, outeq), x=0.005, fontsize=10)
    page.legend(legend.values(), legend, loc="lower center", ncols=7, frameon=False, fontsize=9)


def _draw_occasion(axes: Axes, course: TimeCourse) -> None:
    window = course.window
    curves = course.curves
    axes.plot(window.times, curves["population"], "--", color="0.5", linewidth=1, label="Population")
    if "p05" in curves:
        band = (curves["p05"], curves["p95"])
        axes.fill_between(window.times, *band, color=COLOURS[0], alpha=0.25, linewidth=0, label="90% interval")
    draw_course(axes, window.times, curves["individual"], course.samples, course.doses)
    # A scale that began at the lowest level would make every small miss look large.
    axes.update_datalim([(window.times[0], 0)])
    axes.ticklabel_format(axis="x", useOffset=False)
    block = f" ({window.block + 1})" if len(window.subject.occasions) > 1 else ""
    axes.set_title(literal(window.subject.id, 18) + block, fontsize=9, y=1, pad=3)


def _make_logarithmic(axes: Axes, courses: Sequence[TimeCourse]) -> None:
    """Give a panel a logarithmic scale that holds the levels of these courses, if they have any, and their peaks."""
    levels = [sample.value for course in courses for sample in course.samples if sample.value is not None]
    if not levels:
        return
    low = min(levels) / _ROOM_BELOW
    high = _ROOM_ABOVE * np.nanmax([*levels, axes.dataLim.ymax])
    axes.set(yscale="log", ylim=(low, high))
    label_logarithmic(axes.yaxis, low, high, sparse=True)
    axes.yaxis.set_minor_locator(NullLocator())  # These ticks would take longer to draw than all the rest.
