"""The function `exposure`."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike


def exposure(
    run: Result | PathLike, *, outeq: int = 1, start: float | None = None, end: float | None = None
) -> pd.DataFrame:
    """Give each fitted subject's AUC, peak, trough, last value and minimum in each occasion.

    Parameters
    ----------
    run : Result or path
        A finished run.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time at which the span begins; by default the span is the last whole cycle of doses that was sampled.
    end : float, optional
        The time at which the span ends.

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
    from npsa.api.read_population import read_population
    from npsa.engine.stopping import interruptible
    from pkmodels.notes import stops_and_warnings

    with interruptible():
        table, notes = fitted_exposures(read_population(run), outeq, start, end)
    for note in stops_and_warnings(notes):
        warnings.warn(note, stacklevel=2)
    return table
