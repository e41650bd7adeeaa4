"""The function `sampling_times`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.api.released import under_either_name
from npsa.inputs.options import DEFAULT_SEED, require_between, require_count, thread_count
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.display.analyses import Shown
    from npsa.engine.progress import Progress, ProgressCallback
    from npsa.inputs.sources import PathLike
    from npsa.populations.population import Population
    from pkmodels.model import Model

_MOST_SAMPLES = 4


@guards_inputs
def sampling_times(
    run: Result | Population | PathLike,
    regimen: str,
    *,
    samples: int = 2,
    aim: str = "auc",
    allowed_times: Sequence[Sequence[float]] | None = None,
    step: float | None = None,
    sd_from: str | None = None,
    model: PathLike | Model | None = None,
    covariates: Mapping[str, object] | None = None,
    weight: str = "wt",
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
    windows: Sequence[Sequence[float]] | None = None,
) -> Analysis:
    """Find the best times to sample a patient, and the precision to expect.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run, or with `model` the file of a population from the literature.
    regimen : str
        The patient's regimen, such as "1000 q12h over 1h".
    samples : int, default 2
        How many samples, from 1 to 4.
    aim : {"auc", "auc24", "parameters", "risk"}, default "auc"
        What the samples are to settle. The risk is Pmetrics' multiple-model one.
    allowed_times : list of (low, high), optional
        The times at which samples may be taken, as in 0:3,10:12; by default the whole span. A sample at a dose's
        time is taken just before it.
    step : float, optional
        The time between those that are tried; by default one that gives up to 24.
    sd_from : {"observation", "prediction"}, optional
        Which value the residual error's SD is taken from when the patient is estimated; by default the population's
        own choice. Give `forecast` and `dose` the same.
    model : path, name or model object, optional
        The model, if a population from the literature stands in place of the run.
    covariates : dict, optional
        The patient's covariates, as in crcl=40; by default the study's usual ones.
    weight : str, default "wt"
        The covariate that a dose by /kg is multiplied by.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time after the first dose at which the span begins.
    end : float, optional
        The time after the first dose at which it ends; by default the span is one interval at steady state.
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
        The folder to write.
    force : bool, default False
        Replace what was written there before.
    figures : {"png", "pdf", "svg"}, default "png"
        The format in which figures are saved.

    Other Parameters
    ----------------
    windows : list of (low, high), optional
        Another name for `allowed_times`.

    Returns
    -------
    Analysis
        Its table has the best design of each size, and the usual ones. `error_auc` is the root mean square error of
        the AUC's logarithm, which is about its CV, and each parameter has the like. `loss` is how much larger a
        design's `criterion` is than that of the best.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> designs = npsa.sampling_times(npsa.fit(*infusion()), "500 q12h over 1h", samples=1, step=2)
    >>> designs.table.design.tolist()
    ['no sample', 'best 1', 'trough', 'peak and trough']
    """
    from npsa.analyses.exposure.conditions import measure_named
    from npsa.analyses.studies.allowed_times import parse_allowed_times
    from npsa.analyses.studies.building import build_study
    from npsa.analyses.studies.covariate_grid import one_patient
    from npsa.analyses.studies.design_errors import DRAWS
    from npsa.analyses.studies.request import StudyRequest
    from npsa.analyses.studies.sampling_design import AIMS, DesignRequest, sampling_design
    from npsa.api.analysis import carry_out
    from npsa.display.studies import show_sampling_design
    from npsa.likelihood.team import one_blas_thread

    allowed_times = under_either_name("allowed_times", allowed_times, None, "windows", windows)
    require_count("samples", samples)
    require_between("samples", samples, 0, _MOST_SAMPLES + 1)
    if step is not None:
        require_between("step", step, 0)
    aim = measure_named(aim)
    if aim not in AIMS:
        raise InputError(f"`aim` is {aim!r}, but must be one of: {', '.join(AIMS)}.")
    allowed = parse_allowed_times(allowed_times)
    design_request = DesignRequest(aim=aim, samples=samples, allowed=allowed, step=step, sd_from=sd_from)

    def analyse(opened: Population, reporter: Progress) -> Shown:
        opened = opened.with_residual_error()
        # This only checks `sd_from`, so that a wrong word does not wait for the smooth population.
        opened.model.with_sd_from(sd_from)
        is_by_weight = "kg" in regimen.lower()
        patient = one_patient(opened, covariates, also_needed=[weight.lower()] if is_by_weight else [])
        request = StudyRequest(
            regimens=[regimen],
            covariates=patient,
            weight=weight,
            outeq=outeq,
            start=start,
            end=end,
            is_simulation=True,
            draws=DRAWS,
            seed=seed,
            threads=thread_count(threads),
            progress=reporter,
        )
        study = build_study(opened, request)
        return show_sampling_design(sampling_design(study, design_request), patient, opened.origin.labels, outeq)

    with one_blas_thread():
        return carry_out(
            analyse, run, out, force, figures, progress=progress, cancel=cancel, max_time=max_time, model=model
        )
