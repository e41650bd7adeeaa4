"""The function `simulate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.api.released import under_either_name
from npsa.inputs.options import DEFAULT_SEED, thread_count

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.display.analyses import Shown
    from npsa.engine.progress import Progress, ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from npsa.populations.population import Population
    from pkmodels.model import Model
    from pkmodels.subjects import Data

_DEFAULT_DRAWS = 1000


@guards_inputs
def simulate(
    run: Result | Population | PathLike,
    template: TableSource | Data | None = None,
    *,
    regimens: Sequence[str] = (),
    model: PathLike | Model | None = None,
    covariates: Mapping[str, object] | None = None,
    covariates_from: TableSource | None = None,
    weight: str = "wt",
    draws: int = _DEFAULT_DRAWS,
    population: str | None = None,
    noise: bool = False,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    sheet: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
    subjects: int | None = None,
    sampling: str | None = None,
) -> Analysis:
    """Draw subjects from a population, and give each of them every regimen.

    The template's OUT is ignored, except that -99 stays unmeasured and a censored row keeps its limit.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run, or with `model` the file of a population from the literature.
    template : path, DataFrame or the result of `read_data`, optional
        A data file with an ID for each regimen. Its observation rows say when to sample, and a steady state in it
        goes on through every sample and span.
    regimens : list of str, optional
        In place of a template: regimens such as "1000 q12h over 1h" or "25/kg max 3000 then 15/kg q8h round 250".
        They are taken at steady state, unless `end` is given or they end, as with x6. Time is in hours.
    model : path, name or model object, optional
        The model, if a population from the literature stands in place of the run.
    covariates : dict, optional
        Values or bands of a covariate, as in crcl=30,60,90 or crcl=15:30,30:60. Each combination is a stratum.
    covariates_from : path or DataFrame, optional
        A table of patients from whom to draw the other covariates. Typed regimens take the study's by default.
    weight : str, default "wt"
        The covariate that a dose by /kg is multiplied by.
    draws : int, default 1000
        How many subjects to draw. The same ones take each regimen.
    population : {"smooth", "support", "split", "posterior"}, optional
        Whether subjects come from the smooth population (the default), from the support points, from normals around
        those as in Pmetrics, or from the fitted subjects' posteriors. For a run of `evaluate`, the default is the given
        points.
    noise : bool, default False
        Add the model's residual error to the samples. Exposures never have it.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time at which the span begins; by default the span is the last whole cycle of doses that was sampled.
    end : float, optional
        The time at which the span ends.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores.
    max_time : float, optional
        The seconds after which to stop. An analysis that is not done by then raises TimeoutError.
    cancel : threading.Event, optional
        Set it from another thread to stop the work, which then raises `concurrent.futures.CancelledError`.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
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

    Other Parameters
    ----------------
    subjects : int, optional
        Another name for `draws`.
    sampling : {"smooth", "support", "split", "posterior"}, optional
        Another name for `population`.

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
    >>> exposures = npsa.simulate(run, regimen, draws=100).tables["exposure"]
    >>> len(exposures), float(exposures.end[0])
    (100, 12.0)
    """
    from npsa.analyses.studies.building import build_study
    from npsa.analyses.studies.request import StudyRequest
    from npsa.analyses.studies.simulation import simulation
    from npsa.api.analysis import carry_out
    from npsa.display.analyses import show_simulation
    from npsa.likelihood.team import one_blas_thread

    draws = under_either_name("draws", draws, _DEFAULT_DRAWS, "subjects", subjects)
    population = under_either_name("population", population, None, "sampling", sampling)

    def analyse(opened: Population, reporter: Progress) -> Shown:
        if noise:
            opened = opened.with_residual_error()
        request = StudyRequest(
            template=None if template is None else opened.read(template, sheet, date_order),
            regimens=regimens,
            covariates=covariates,
            covariates_from=covariates_from,
            weight=weight,
            outeq=outeq,
            start=start,
            end=end,
            population=population,
            is_simulation=True,
            draws=draws,
            seed=seed,
            threads=thread_count(threads),
            progress=reporter,
        )
        study = build_study(opened, request)
        return show_simulation(simulation(study, noise), opened.origin.labels)

    with one_blas_thread():
        return carry_out(
            analyse,
            run,
            out,
            force,
            figures,
            progress=progress,
            cancel=cancel,
            max_time=max_time,
            model=model,
            population=population,
        )
