"""The function `pta`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.inputs.options import DEFAULT_SEED, thread_count
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@guards_inputs
def pta(
    run: Result | PathLike,
    template: TableSource | Data | None = None,
    *,
    regimens: Sequence[str] = (),
    model: PathLike | Model | None = None,
    covariates: Mapping[str, object] | None = None,
    covariates_from: TableSource | None = None,
    weight: str = "wt",
    targets: Sequence[str] = (),
    measure: str | None = None,
    mics: Sequence[float] | None = None,
    mic_distribution: TableSource | None = None,
    success: float | None = None,
    below: bool = False,
    free_fraction: float = 1.0,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    sampling: str | None = None,
    subjects: int = 1000,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    progress: bool = False,
    sheet: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Give the probability of target attainment, for each regimen, stratum and MIC.

    The measure is taken in each regimen's last occasion.

    Parameters
    ----------
    run : Result or path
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
    measure : {"time", "auc", "auc24", "peak", "trough", "minimum"}, optional
        The fraction of the span that is spent above the MIC, or else that value divided by the MIC. The trough is the
        value just before the next dose, the minimum the span's lowest, and auc24 the AUC per 24 hours.
    mics : list of float, optional
        The MICs or other targets, in the units of the output.
    mic_distribution : path or DataFrame, optional
        A table of MICs and their numbers of isolates, for the cumulative fraction of response.
    success : float, optional
        The least fraction of time, or ratio to the MIC, that counts as success.
    below : bool, default False
        Count staying at or under that value as success.
    free_fraction : float, default 1.0
        The unbound fraction, which multiplies the concentrations in each condition that has an MIC.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time at which the span begins; by default the span is the last whole cycle of doses that was sampled.
    end : float, optional
        The time at which the span ends.
    sampling : {"smooth", "support", "split", "posterior"}, optional
        Whether subjects come from the smooth population, are the support points themselves, or are spread around them
        as in Pmetrics, or are the fitted subjects themselves. The default is smooth, or for a run of `evaluate` the
        given points.
    subjects : int, default 1000
        How many subjects to draw. Support points are not drawn, but weighed exactly.
    seed : int, default 23
        The same seed gives the same result, on any number of threads or MPI ranks.
    threads : int, optional
        How many threads to use; by default all cores.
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
    >>> npsa.pta(run, regimen, measure="time", mics=[0.01, 64], success=0.5).table.pta.round(2).tolist()
    [1.0, 0.0]
    """
    from npsa.analyses.exposure.conditions import Condition
    from npsa.analyses.exposure.targets import Target, parsed_conditions
    from npsa.analyses.studies.arms import Study
    from npsa.analyses.studies.attainment import attainment
    from npsa.analyses.studies.request import StudyRequest
    from npsa.api.analysis import carry_out
    from npsa.display.analyses import Shown
    from npsa.display.studies import show_attainment
    from npsa.engine.progress import Progress
    from npsa.likelihood.team import one_blas_thread
    from npsa.populations.population import Population

    conditions = parsed_conditions(targets)
    if measure is not None and success is not None:
        conditions.insert(0, Condition.of(measure, success, below))
    elif measure is not None or success is not None or below:
        raise InputError("`measure` and `success` go together, and `below` is for them.")
    target = Target.of(conditions, mics, mic_distribution, free_fraction)

    def attained(fitted: Population, reporter: Progress) -> Shown:
        request = StudyRequest(
            template=None if template is None else fitted.read(template, sheet, date_order),
            regimens=regimens,
            covariates=covariates,
            covariates_from=covariates_from,
            weight=weight,
            outeq=outeq,
            start=start,
            end=end,
            sampling=sampling,
            judgements=len(target.mics) * len(target.conditions),
            subjects=subjects,
            seed=seed,
            threads=thread_count(threads),
            progress=reporter,
        )
        study = Study(fitted, request)
        found = attainment(study, target, template is None and not study.regimens, reporter.stage)
        return show_attainment(found, fitted.origin.labels, outeq)

    with one_blas_thread():
        return carry_out(attained, run, out, force, figures, progress=progress, model=model)
