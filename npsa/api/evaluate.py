"""The function `evaluate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.api.long_work import reporting
from npsa.inputs.options import DEFAULT_SEED

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.custom_likelihood import CustomLikelihood
    from npsa.api.result import Result
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@guards_inputs
def evaluate(
    data: TableSource | Data,
    model: PathLike | Model | CustomLikelihood,
    points: TableSource,
    *,
    out: PathLike | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    solver: str = "auto",
    sd_from: str | None = None,
    max_time: float | None = None,
    report: bool = True,
    force: bool = False,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
) -> Result:
    """Score given support points and weights, with nothing fitted.

    The result has their likelihood, bound, posteriors and predictions.

    Gamma, lambda and fixed effects are taken as the model has them. But if the points are the theta.csv in a run's
    folder, and the model is that run's, then its fitted values and its reading of the data apply.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook.
    model : path, name or model object
        A Pmetrics model file, an R script (script.R:name chooses among its models), or a library model's name.
        It may also be what `read_model` or `ModelBuilder.build` gave, or a `CustomLikelihood`.
    points : path or DataFrame
        Points, with a column for each parameter and optionally one named prob. Without that the weights are equal.
    out : path, optional
        The run folder to write.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores, or under MPI this rank's share of them.
    solver : {"auto", "cvode", "scikits-odes"}, default "auto"
        The last two send every solve through CVODE, which is far slower.
    sd_from : {"observation", "prediction"}, optional
        The value that is put into the assay's polynomial; by default the model's own choice.
    max_time : float, optional
        The seconds after which to stop and keep what there is, as also happens at Ctrl-C.
    report : bool, default True
        Whether to write report.html and the figures beside the numbers.
    force : bool, default False
        Replace what was written there before.
    cancel : threading.Event, optional
        Set it from another thread to stop as at Ctrl-C. Where there is nothing to keep, the call raises
        `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.

    Returns
    -------
    Result
        As from `fit`, with the `stop_reason` "not_fitted".

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> points = pd.DataFrame({"cl": [3, 7], "v": 30, "prob": [0.7, 0.3]})
    >>> npsa.evaluate(data, model, points).stop_reason
    'not_fitted'
    """
    from npsa.api.result import Result, write_report
    from npsa.engine.driver import Options, run
    from npsa.engine.plans import evaluation_plan

    with reporting(progress) as reporter:
        options = Options(
            out=None if out is None else Path(out),
            seed=seed,
            threads=threads,
            write_report=write_report if report else None,
            force=force,
            progress=reporter,
            cancel=cancel,
            max_time=max_time,
        )
        return Result._of(run(lambda count: evaluation_plan(data, model, points, solver, sd_from, count), options))
