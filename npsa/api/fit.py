"""The function `fit`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.api.long_work import reporting
from npsa.api.methods import Method, as_method
from npsa.inputs.options import DEFAULT_SEED

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.custom_likelihood import CustomLikelihood
    from npsa.api.result import Result
    from npsa.engine.plans import Plan
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@guards_inputs
def fit(
    data: TableSource | Data,
    model: PathLike | Model | CustomLikelihood,
    *,
    out: PathLike | None = None,
    method: str | Method = "hybrid",
    prior: TableSource | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    solver: str = "auto",
    sd_from: str | None = None,
    variation: str | None = None,
    visits: str | None = None,
    residual_error: str | None = None,
    max_time: float | None = None,
    resume: bool = False,
    labels: Mapping[str | int, str] | None = None,
    report: bool = True,
    force: bool = False,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
) -> Result:
    """Fit a population model to data.

    By default it finds the nonparametric maximum: the support points under which the data are most likely.

    Parameters
    ----------
    data : path, DataFrame or the result of `read_data`
        A Pmetrics data file, or a workbook.
    model : path, name or model object
        A Pmetrics model file, an R script (script.R:name chooses among its models), or a library model's name.
        That gets its ranges from the data. It may also be what `read_model` or `ModelBuilder.build` gave, or a
        `CustomLikelihood`.
    out : path, optional
        The run folder to write, which also holds the checkpoints.
    method : {"hybrid", "osat", "npsa", "npag", "smooth", "lognormal"} or a method object, default "hybrid"
        The fitting method. The last two estimate the smooth population alone, as a mixture or as one log-normal. To
        change a method's options, give a `Hybrid`, `OSAT`, `NPSA`, `NPAG`, `SmoothMixture` or `LogNormal`.
    prior : path or DataFrame, optional
        Points to start from, such as a theta.csv of ours or of Pmetrics. Their weights are estimated anew.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores, or under MPI this rank's share of them.
    solver : {"auto", "cvode", "scikits-odes"}, default "auto"
        The last two send every solve through CVODE, which is far slower.
    sd_from : {"observation", "prediction"}, optional
        The value that is put into the assay's polynomial; by default the model's own choice. Where it makes
        none, that is the observation for support points, and the prediction for the smooth population.
    variation : str, optional
        The variation within subjects that the smooth population has, as in "CL drift; F visits 25%". A value that is
        left out is estimated. With "auto" the data choose, and "none" rules it out. By default it is the
        model's #Within, or else "auto".
    visits : str, optional
        The data's column that marks the visits, for inter-occasion variability; or "resets", for EVID 4.
    residual_error : {"auto", "model", "combined", "lognormal", "student", "blunders"}, optional
        That of the smooth population. With "auto" the data choose, unless the model states it. "model" is the
        model's own, as it was fitted. The default is "auto", or "model" if `sd_from` is "observation".
    max_time : float, optional
        The seconds after which to stop and keep what there is, as also happens at Ctrl-C.
    resume : bool, default False
        Go on from the checkpoint in the run folder, if there is one.
    labels : dict of str, optional
        Names and units for the figures, as in 1=Vancomycin (mg/L), time=h, dose=mg or cl=L/h.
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
        The fitted distribution. Nothing is printed, so read its `converged` and `warnings`.

    Raises
    ------
    InputError
        For anything that the caller must mend. The message names the file, the line and the remedy.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> result = npsa.fit(data, model)
    >>> result.converged, list(result.theta)
    (True, ['cl', 'v', 'prob'])
    """
    from npsa.analyses.checks.sense import sense_warnings
    from npsa.api.result import Result, write_report
    from npsa.engine.driver import Options, run
    from npsa.engine.plans import fitting_plan

    fitter = as_method(method)._fitter()
    smooth_options = {"variation": variation, "visits": visits, "residual_error": residual_error}

    def plan(thread_count: int) -> Plan:
        return fitting_plan(data, model, fitter, prior, solver, sd_from, thread_count, smooth_options)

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
            resume=resume,
            labels=labels,
            closing_checks=sense_warnings,
        )
        return Result._of(run(plan, options))
