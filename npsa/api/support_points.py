"""Support points for the runs of `structures`, which are fitted when an analysis asks for them.

Up to 0.2 those runs were nonparametric, so a program may ask any of them for its support points.
"""

from __future__ import annotations

from concurrent.futures import CancelledError
from dataclasses import replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.result import Result
    from npsa.engine.progress import ProgressCallback
    from npsa.populations.population import Population
    from npsa.results.run import Run

_MARK = "from_structures"
_NAMES_OF_SUPPORT_POINTS = ("support", "split")


def marked_as_from_structures(result: Result) -> Result:
    """The run with a setting that says so. Its record of the smooth population is kept under the new settings."""
    from npsa.results.smooth import keep_smooth, kept_smooth

    record = kept_smooth(result)
    assert record is not None
    marked = replace(result, settings=result.settings | {_MARK: True})
    keep_smooth(marked, record)
    return marked


def needs_support_points(run: Run | None, name: str | None) -> bool:
    """Whether they must be fitted for this run, if an analysis' option `population` is this `name`."""
    from npsa.likelihood.ranks import world

    if name not in _NAMES_OF_SUPPORT_POINTS or run is None or not run.settings.get(_MARK):
        return False
    return world().size == 1  # A fit needs every rank, and an analysis may be made by one alone.


def nonparametric_fit(
    run: Run, progress: bool | ProgressCallback, cancel: Event | None, max_time: float | None
) -> Result:
    """The run's data and model fitted by the method hybrid. It is not saved."""
    from npsa.api.fit import fit
    from npsa.populations.run_origin import model_as_stated, population_of

    data = population_of(run).data
    fitted = fit(data, model_as_stated(run), seed=run.seed, progress=progress, cancel=cancel, max_time=max_time)
    if fitted.stop_reason == "interrupted":
        raise KeyboardInterrupt if cancel is None else CancelledError
    return replace(fitted, _labels=run._labels)


def with_points_if_asked(
    opened: Population,
    name: str | None,
    progress: bool | ProgressCallback,
    cancel: Event | None,
    max_time: float | None,
) -> Population:
    """The `opened` population, or a nonparametric fit of its run if the population that is named needs that."""
    from npsa.populations.run_origin import population_of
    from pkmodels.notes import Kind, Level, Note

    if not needs_support_points(opened.origin.run, name):
        return opened
    population = population_of(nonparametric_fit(opened.run, progress, cancel, max_time))
    text = "The run has no support points, so they were fitted for this analysis, by the method hybrid."
    return replace(population, notes=(Note(text, Kind.POINTS, Level.NOTE),), files=opened.files)
