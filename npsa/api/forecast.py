"""The function `forecast`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, require_count, thread_count

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.engine.progress import Progress, ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from npsa.populations.population import Population
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@guards_inputs
def forecast(
    run: Result | Population | PathLike,
    data: TableSource | Data,
    *,
    given: str = "earlier",
    model: PathLike | Model | None = None,
    population: str | None = None,
    sd_from: str | None = None,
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
) -> Analysis:
    """Predict each level of new subjects from their earlier ones, and score that.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run, or with `model` the file of a population from the literature.
    data : path, DataFrame or the result of `read_data`
        The new subjects. A row with an OUT of -99, or with a CENS of exclude, is predicted and tells nothing.
    given : {"earlier", "before-dose", "none", "all"}, default "earlier"
        Which of a subject's own samples each prediction may use. Samples at the same time are not earlier.
        With before-dose it uses the samples and covariates from before the latest dose, as a clinic would.
        Only with all of them does it use a covariate that was measured later.
    model : path, name or model object, optional
        The model, if a population from the literature stands in place of the run.
    population : {"smooth", "support"}, optional
        The population to use; by default the smooth one, or for a run of `evaluate` the given points.
    sd_from : {"observation", "prediction"}, optional
        Which value the residual error's SD is taken from; by default as in the fit, or for a population from the
        literature the prediction.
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

    Returns
    -------
    Analysis
        Its table `forecast` has a row for each observation row, with the true value's `mean`, `median`, `p05` and
        `p95`, and with residual error `obs_p05` and `obs_p95`. `blunder_chance` is the chance that the level is a
        blunder. `subjects` has each one's log-likelihood, and `performance` the bias, imprecision and coverage by the
        number of samples known. `overall` has those for each output. Both give 95% confidence intervals.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> patient = pd.DataFrame(
    ...     {"id": "P", "time": [0, 4, 12], "dose": [500, None, None], "dur": 1, "out": [None, 11, -99]}
    ... )
    >>> npsa.forecast(run, patient).table.known.tolist()
    [0, 1]
    """
    from npsa.analyses.patient import forecasting
    from npsa.api.analysis import carry_out
    from npsa.display.analyses import Shown
    from npsa.display.forecast import show_forecast
    from npsa.populations.choice import chosen_population

    forecasting.require_given(given)
    require_count("seed", seed, least=0)
    threads_to_use = thread_count(threads)

    def analyse(opened: Population, reporter: Progress) -> Shown:
        opened = opened.with_residual_error()
        new_subjects = opened.read(data, sheet, date_order)
        # Joining the model to the data finds any fault in them, which should not wait for the smoothing.
        opened.with_sd_from(sd_from).bound_to(new_subjects)
        chosen = chosen_population(opened, population, reporter.stage, threads_to_use).with_sd_from(sd_from)
        forecasts = forecasting.forecast(chosen, new_subjects, given, seed, threads_to_use, reporter.stage)
        return show_forecast(forecasts, chosen.origin.labels)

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
