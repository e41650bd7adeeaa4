"""The function `pta`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from npsa.inputs.options import DEFAULT_SEED

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.subjects import Data


def pta(
    run: Result | PathLike,
    template: TableSource | Data,
    *,
    measure: str,
    mics: Sequence[float],
    success: float,
    below: bool = False,
    free_fraction: float = 1.0,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    sampling: str | None = None,
    subjects: int = 1000,
    seed: int = DEFAULT_SEED,
    progress: bool = False,
    sheet: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Give the probability of target attainment, for each regimen of a template and each MIC.

    The measure is taken in each regimen's last occasion.

    Parameters
    ----------
    run : Result or path
        A finished run.
    template : path, DataFrame or the result of `read_data`
        A data file with an ID for each regimen. Its observation rows say when to sample, and a steady state in it
        goes on through every sample and span.
    measure : {"time", "auc", "peak", "trough", "minimum"}
        The fraction of the span that is spent above the MIC, or else that value divided by the MIC. The trough is the
        value just before the next dose, and the minimum the span's lowest.
    mics : list of float
        The MICs or other targets, in the units of the output.
    success : float
        The least fraction of time, or ratio to the MIC, that counts as success.
    below : bool, default False
        Count staying at or under that value as success.
    free_fraction : float, default 1.0
        The unbound fraction, which multiplies the concentrations first.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time at which the span begins; by default the span is the last whole cycle of doses that was sampled.
    end : float, optional
        The time at which the span ends.
    sampling : {"smooth", "support", "split"}, optional
        Whether subjects come from the smooth population, are the support points themselves, or are spread around them
        as in Pmetrics. The default is smooth, or for a run of `evaluate` the given points.
    subjects : int, default 1000
        How many subjects to draw. Support points are not drawn, but weighed exactly.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    progress : bool, default False
        Show the progress on standard error.
    sheet : str, optional
        The sheet of a workbook; by default the only one that has ID and TIME columns.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates that could be read in two ways.
    out : path, optional
        The folder to write.
    force : bool, default False
        Replace what was written there before.
    figures : {"png", "pdf", "svg"}, default "png"
        The format in which figures are saved.

    Returns
    -------
    Analysis
        Its table `pta` has a row for each regimen and MIC, with the measure's mean and median. The share
        `no_steady_state` counts as not attaining, and is left out of those two.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> regimen = pd.DataFrame(
    ...     {"id": "q12h", "time": [0, 12], "dose": [500, None], "dur": 1, "addl": [-1, 0], "ii": 12, "out": [None, -1]}
    ... )
    >>> npsa.pta(run, regimen, measure="time", mics=[0.01, 64], success=0.5).table.pta.round(2).tolist()
    [1.0, 0.0]
    """
    from npsa.analyses.attainment import Target, attainment
    from npsa.api.analysis import carry_out
    from npsa.display.analyses import show_attainment

    target = Target.of(measure, mics, success, below, free_fraction)
    return carry_out(
        lambda fitted: show_attainment(
            attainment(
                fitted,
                fitted.read(template, sheet, date_order),
                target,
                outeq,
                start,
                end,
                sampling,
                subjects,
                seed,
                progress,
            ),
            fitted.result._labels,
            outeq,
        ),
        run,
        out,
        force,
        figures,
    )
