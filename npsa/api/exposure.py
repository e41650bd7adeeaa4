"""The function `exposure`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_seed_and_threads, thread_count

if TYPE_CHECKING:
    from threading import Event

    import pandas as pd

    from npsa.api.result import Result
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike
    from npsa.populations.population import Population


@guards_inputs
def exposure(
    run: Result | Population | PathLike,
    *,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    population: str | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Give each fitted subject's AUC, peak and trough.

    They are taken in each occasion, with the last value and the minimum. Under the smooth population, their SDs
    include any variation within the subject.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time at which the span begins; by default the span is the last whole cycle of doses that was sampled.
    end : float, optional
        The time at which the span ends.
    population : {"smooth", "support"}, optional
        The population behind the subjects' posteriors; by default the smooth one, or for a run of `evaluate` the given
        points. On support points the SDs are too small, and often 0.
    seed : int, default 23
        The same seed gives the same result, on any number of threads.
    threads : int, optional
        How many threads to use; by default all cores.
    max_time : float, optional
        The seconds after which to stop. An analysis that is not done by then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop the work, which then raises `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    out : path, optional
        The folder to write, which gets exposure.csv.
    force : bool, default False
        Replace what was written there before.

    Returns
    -------
    DataFrame
        The posterior means and SDs, with the span and the time of the trough. `auc` is over the span, and `auc24` per
        24 hours. What a reader should know, the run's own warnings included, comes as Python warnings.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> exposures = npsa.exposure(run, start=0, end=24)
    >>> len(exposures), bool((exposures.peak > exposures.trough).all())
    (20, True)
    """
    from npsa.analyses.exposure.fitted_subjects import ExposureRequest, fitted_exposures
    from npsa.api.analysis import require_destination
    from npsa.api.destinations import delivered_table
    from npsa.api.long_work import long_work
    from npsa.api.read_population import read_population
    from npsa.api.support_points import with_points_if_asked
    from pkmodels.notes import stops_and_warnings

    require_seed_and_threads(seed, threads)
    require_destination(out, force, "png")
    request = ExposureRequest(
        outeq=outeq, start=start, end=end, distribution=population, seed=seed, threads=thread_count(threads)
    )
    with long_work(progress, cancel, max_time) as reporter:
        opened = with_points_if_asked(read_population(run), population, progress, cancel, max_time)
        table, notes = fitted_exposures(opened, request, reporter)
    return delivered_table("exposure", table, stops_and_warnings(notes), out, force)
