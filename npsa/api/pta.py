"""The function `pta`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.api.released import under_either_name
from npsa.inputs.options import DEFAULT_SEED, thread_count
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from threading import Event

    from npsa.analyses.exposure.conditions import Condition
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
def pta(
    run: Result | Population | PathLike,
    template: TableSource | Data | None = None,
    *,
    regimens: Sequence[str] = (),
    model: PathLike | Model | None = None,
    covariates: Mapping[str, object] | None = None,
    covariates_from: TableSource | None = None,
    weight: str = "wt",
    targets: Sequence[str] = (),
    mics: Sequence[float] | None = None,
    mic_distribution: TableSource | None = None,
    free_fraction: float = 1.0,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    population: str | None = None,
    draws: int = _DEFAULT_DRAWS,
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
    measure: str | None = None,
    success: float | None = None,
    below: bool = False,
) -> Analysis:
    """Give the probability of target attainment, by regimen, stratum and MIC.

    A template's regimens are judged in their last occasions.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run, or with `model` the file of a population from the literature.
    template : path, DataFrame or the result of `read_data`, optional
        A data file with an ID for each regimen. Its observation rows say when to sample, and a steady state in it
        goes on through every sample and span.
    regimens : list of str, optional
        In place of a template: regimens such as "1000 q12h over 1h" or "25/kg max 3000 then 15/kg q8h round 250".
        They are judged at steady state, with the first day beside it, unless `end` is given or they end, as with x6.
        Time is in hours.
    model : path, name or model object, optional
        The model, if a population from the literature stands in place of the run.
    covariates : dict, optional
        Values or bands of a covariate, as in crcl=30,60,90 or crcl=15:30,30:60. Each combination is a stratum.
    covariates_from : path or DataFrame, optional
        A table of patients from whom to draw the other covariates. Typed regimens take the study's by default.
    weight : str, default "wt"
        The covariate that a dose by /kg is multiplied by.
    targets : list of str, optional
        Conditions that must all hold, such as "auc24/mic >= 400", "trough 10 to 20" or "time above 4 mic >= 50%".
        The trough is the value just before the next dose, the minimum the span's lowest, and auc24 the AUC per
        24 hours.
    mics : list of float, optional
        The MICs, in the units of the output.
    mic_distribution : path or DataFrame, optional
        A table of MICs and their numbers of isolates, for the cumulative fraction of response.
    free_fraction : float, default 1.0
        The unbound fraction, which multiplies the concentrations in each condition that has an MIC.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time at which the span begins; by default the span is the last whole cycle of doses that was sampled.
    end : float, optional
        The time at which the span ends.
    population : {"smooth", "support", "split", "posterior"}, optional
        Whether subjects come from the smooth population (the default), from the support points, from normals around
        those as in Pmetrics, or from the fitted subjects' posteriors. For a run of `evaluate`, the default is the given
        points.
    draws : int, default 1000
        How many subjects to draw. Support points are not drawn, but weighed exactly.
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
    measure : {"time", "auc", "auc24", "peak", "trough", "minimum"}, optional
        With `success`, another way to write the first of the `targets`. It is the fraction of the span that is spent
        above the MIC, as in "time above mic >= 0.5", or else that measure divided by the MIC, as in "auc24/mic >= 400".
    success : float, optional
        The least value of `measure` that counts as success.
    below : bool, default False
        Make `success` the greatest such value, as in "trough/mic <= 1".

    Returns
    -------
    Analysis
        Its table `pta` has a row for each regimen and MIC, with the measure's mean and median. The shares
        `no_steady_state` and `impossible`, whose clearance or volume is negative, count as not attaining, and are left
        out of those two. `low` and `high` are a share's 95% interval, and `first_day` is the attainment in the first 24
        hours of typed regimens at steady state. With a distribution of MICs, there is also the table `cfr`.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> regimen = pd.DataFrame(
    ...     {"id": "q12h", "time": [0, 12], "dose": [500, None], "dur": 1, "addl": [-1, 0], "ii": 12, "out": [None, -1]}
    ... )
    >>> npsa.pta(run, regimen, targets="time above mic >= 50%", mics=[0.01, 64]).table.pta.round(2).tolist()
    [1.0, 0.0]
    """
    from npsa.analyses.exposure.targets import Target, parsed_conditions
    from npsa.analyses.studies.attainment import attainment
    from npsa.analyses.studies.building import build_study
    from npsa.analyses.studies.request import StudyRequest
    from npsa.api.analysis import carry_out
    from npsa.display.studies import show_attainment
    from npsa.likelihood.team import one_blas_thread

    draws = under_either_name("draws", draws, _DEFAULT_DRAWS, "subjects", subjects)
    population = under_either_name("population", population, None, "sampling", sampling)
    written = parsed_conditions(targets)
    conditions = [*_condition_of_released_keywords(measure, success, below), *written]
    target = Target.of(conditions, mics, mic_distribution, free_fraction)

    def analyse(opened: Population, reporter: Progress) -> Shown:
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
            judgements=len(target.mics) * len(target.conditions),
            draws=draws,
            seed=seed,
            threads=thread_count(threads),
            progress=reporter,
        )
        study = build_study(opened, request)
        return show_attainment(attainment(study, target), opened.origin.labels, outeq)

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


def _condition_of_released_keywords(measure: str | None, success: float | None, below: bool) -> list[Condition]:
    """The one condition that these keywords state, or none if they were not given."""
    from npsa.analyses.exposure.conditions import Condition

    if measure is None and success is None and not below:
        return []
    if measure is None or success is None:
        raise InputError("`measure` and `success` go together, and `below` is for them.")
    return [Condition.of(measure, success, below)]
