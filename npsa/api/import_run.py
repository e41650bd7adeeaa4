"""The function `import_run`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.api.long_work import reporting
from npsa.api.methods import Hybrid
from npsa.api.released import under_either_name
from npsa.inputs.options import DEFAULT_SEED
from pkmodels.conventions import Conventions

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.result import Result
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike
    from pkmodels.model import Model


@guards_inputs
def import_run(
    pmetrics_run: PathLike,
    *,
    out: PathLike | None = None,
    model: PathLike | Model | None = None,
    to_maximum: bool = False,
    addl_minus_one: str = Conventions.addl_minus_one,
    interpolation: str = Conventions.covariates,
    initial: str = Conventions.initial,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    resume: bool = False,
    report: bool = True,
    force: bool = False,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    covariates: str | None = None,
) -> Result:
    """Make a run from a finished run of Pmetrics 2 or 3.

    Its likelihood is checked, and its folder is only read.

    Parameters
    ----------
    pmetrics_run : path
        The numbered folder that has inputs and outputs in it.
    out : path, optional
        The run folder to write.
    model : path or model object, optional
        The R script of the model that was fitted, which Pmetrics 3.0 and 3.1 do not keep. For other versions it takes
        the place of the folder's own model.
    to_maximum : bool, default False
        Carry the fit on from Pmetrics' points to the maximum likelihood.
    addl_minus_one : {"steady-state", "one-dose"}, default "steady-state"
        What ADDL -1 means; Pmetrics 3 takes it for one earlier dose.
    interpolation : {"interpolate", "step-at-doses"}, default "interpolate"
        How covariates change between rows; Pmetrics 2 steps at doses.
    initial : {"every-occasion", "first-occasion"}, default "every-occasion"
        When initial amounts apply; Pmetrics 3 has the first occasion only.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores, or under MPI this rank's share of them.
    max_time : float, optional
        The seconds after which to stop and keep what there is, as also happens at Ctrl-C.
    resume : bool, default False
        Go on from the checkpoint in the run folder, if there is one.
    report : bool, default True
        Whether to write report.html and the figures beside the numbers.
    force : bool, default False
        Replace what was written there before.
    cancel : threading.Event, optional
        Set it from another thread to stop as at Ctrl-C. Where there is nothing to keep, the call raises
        `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.

    Other Parameters
    ----------------
    covariates : {"interpolate", "step-at-doses"}, optional
        The released name of `interpolation`.

    Returns
    -------
    Result
        Its `method` is "import", or "hybrid" if the fit was carried on. `settings["pmetrics"]` has the
        `stored_log_likelihood`, and the `log_likelihood` that Pmetrics' points have here.

    Raises
    ------
    InputError
        If the folder is damaged or partial. The message names the missing piece.

    Examples
    --------
    >>> try:
    ...     npsa.import_run("Runs/1", out="imported", to_maximum=True)
    ... except npsa.InputError as error:
    ...     print(str(error).partition(": ")[2][:15])
    is not a folder
    """
    from npsa.api.result import Result, write_report
    from npsa.engine.driver import Options, run
    from npsa.engine.importing import import_plan
    from npsa.engine.plans import Plan
    from npsa.fitters.registry import FITTERS
    from npsa.inputs.models import as_model

    interpolation = under_either_name("interpolation", interpolation, Conventions.covariates, "covariates", covariates)
    conventions = Conventions(None, addl_minus_one, interpolation, initial)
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
        )

        def prepare(count: int) -> Plan:
            given = None if model is None else as_model(model)
            fitter = FITTERS[Hybrid.name](**asdict(Hybrid()))
            return import_plan(Path(pmetrics_run), given, conventions, fitter, to_maximum, count)

        return Result._of(run(prepare, options))
