"""The function `simulate`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.inputs.options import DEFAULT_SEED

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.subjects import Data


def simulate(
    run: Result | PathLike,
    template: TableSource | Data,
    *,
    subjects: int = 1000,
    sampling: str | None = None,
    noise: bool = False,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    seed: int = DEFAULT_SEED,
    progress: bool = False,
    sheet: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Draw subjects from a fit, and give each of them every regimen of a template.

    The template's OUT is ignored, except that -99 stays unmeasured and a censored row keeps its limit.

    Parameters
    ----------
    run : Result or path
        A finished run.
    template : path, DataFrame or the result of `read_data`
        A data file with an ID for each regimen. Its observation rows say when to sample, and a steady state in it
        goes on through every sample and span.
    subjects : int, default 1000
        How many subjects to draw. The same ones take each regimen.
    sampling : {"smooth", "support", "split"}, optional
        Whether subjects come from the smooth population, are the support points themselves, or are spread around them
        as in Pmetrics. The default is smooth, or for a run of `evaluate` the given points.
    noise : bool, default False
        Add the fitted error model's noise to the samples. Exposures never have it.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time at which the span begins; by default the span is the last whole cycle of doses that was sampled.
    end : float, optional
        The time at which the span ends.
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
        Its tables are `data`, which can be fitted again; `exposure`, with a row for each profile and occasion; and
        `parameters`.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> regimen = pd.DataFrame(
    ...     {"id": "q12h", "time": [0, 12], "dose": [500, None], "dur": 1, "addl": [-1, 0], "ii": 12, "out": [None, -1]}
    ... )
    >>> exposures = npsa.simulate(run, regimen, subjects=100).tables["exposure"]
    >>> len(exposures), float(exposures.end[0])
    (100, 12.0)
    """
    from npsa.analyses.simulation import simulation
    from npsa.api.analysis import carry_out
    from npsa.display.analyses import show_simulation

    return carry_out(
        lambda fitted: show_simulation(
            simulation(
                fitted,
                fitted.read(template, sheet, date_order),
                subjects,
                sampling,
                noise,
                outeq,
                start,
                end,
                seed,
                progress,
            ),
            fitted.result._labels,
        ),
        run,
        out,
        force,
        figures,
    )
