"""The function `exposure`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_seed_and_threads

if TYPE_CHECKING:
    import pandas as pd

    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike
    from npsa.populations.population import Population


@guards_inputs
def exposure(
    run: Result | Population | PathLike,
    *,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    out: PathLike | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Give each fitted subject's AUC, peak and trough.

    They are taken in each occasion, with the last value and the minimum.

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
    seed : int, default 23
        It has no effect here, since nothing is drawn at random.
    threads : int, optional
        The most threads to use, though this work needs only one.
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
    from npsa.analyses.exposure.fitted_subjects import fitted_exposures
    from npsa.api.analysis import require_destination
    from npsa.api.destinations import delivered_table
    from npsa.api.read_population import read_population
    from npsa.engine.stopping import interruptible
    from pkmodels.notes import stops_and_warnings

    require_seed_and_threads(seed, threads)
    require_destination(out, force, "png")
    with interruptible():
        table, notes = fitted_exposures(read_population(run), outeq, start, end)
    return delivered_table("exposure", table, stops_and_warnings(notes), out, force)
