"""The function `dosing_table`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs
from npsa.api.released import under_either_name
from npsa.inputs.options import DEFAULT_SEED, require_between, thread_count
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.display.analyses import Shown
    from npsa.engine.progress import Progress, ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from npsa.populations.population import Population
    from pkmodels.model import Model

_DEFAULT_DRAWS = 2000


@guards_inputs
def dosing_table(
    run: Result | Population | PathLike,
    *,
    targets: Sequence[str],
    toxic: Sequence[str] = (),
    risk: float = 0.1,
    enough: float = 0.9,
    sizes: Sequence[float] | None = None,
    intervals: Sequence[float] | None = None,
    duration: float = 0.0,
    regimens: Sequence[str] = (),
    model: PathLike | Model | None = None,
    covariates: Mapping[str, object] | None = None,
    covariates_from: TableSource | None = None,
    weight: str = "wt",
    mic: float | None = None,
    mic_distribution: TableSource | None = None,
    free_fraction: float = 1.0,
    outeq: int = 1,
    start: float | None = None,
    end: float | None = None,
    draws: int = _DEFAULT_DRAWS,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
    subjects: int | None = None,
) -> Analysis:
    """Choose a regimen for each band of a covariate, by attainment and risk.

    It is the one that best meets the target without harming too many subjects.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run, or with `model` the file of a population from the literature.
    targets : list of str
        Conditions that must all hold, such as "auc24/mic >= 400", "trough 10 to 20" or "time above 4 mic >= 50%".
    toxic : list of str, optional
        Conditions of which any one is a harm, such as "trough > 20".
    risk : float, default 0.1
        The largest share of subjects that a regimen may harm.
    enough : float, default 0.9
        Of the regimens that attain this share, the one with the least drug is chosen. If none does, the best is.
    sizes : list of float, optional
        Amounts to try, each at each of the intervals.
    intervals : list of float, optional
        The hours between doses to try.
    duration : float, default 0.0
        The hours over which those amounts are infused, or 0 for boluses.
    regimens : list of str, optional
        Further regimens, such as "1000 q12h over 1h" or "25/kg max 3000 then 15/kg q8h round 250".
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
    mic : float, optional
        The MIC, if a target has one.
    mic_distribution : path or DataFrame, optional
        In its place, a table of MICs and their numbers of isolates.
    free_fraction : float, default 1.0
        The unbound fraction, which multiplies the concentrations in each condition that has an MIC.
    outeq : int, default 1
        Which output, counted from 1.
    start : float, optional
        The time after the first dose at which the span begins.
    end : float, optional
        The time after the first dose at which it ends; by default the span is one interval at steady state.
    draws : int, default 2000
        How many subjects to draw. The same ones take each regimen.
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
    subjects : int, optional
        Another name for `draws`.

    Returns
    -------
    Analysis
        Its table `dosing_table` has each stratum's regimen, with its `attainment` and its `risk`, the shares `under`,
        `within` and `over` the target, and the `median` of the first condition's measure. At steady state, `first_day`
        and `first_day_risk` are those of the first 24 hours. Where `keeps_risk` is false, the regimen is not advised,
        and there is a stop. `options` has every regimen in every stratum.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> npsa.dosing_table(run, targets="auc24 > 100", sizes=[100, 1000], intervals=[12], duration=1).table.regimen[0]
    '1000 q12h over 1h'
    """
    from npsa.analyses.exposure.targets import Target, parsed_conditions
    from npsa.analyses.limits import require_short
    from npsa.analyses.studies.building import build_study
    from npsa.analyses.studies.dosing_table import choose_regimens, require_no_mic
    from npsa.analyses.studies.regimen_choice import ChoiceRule
    from npsa.analyses.studies.request import StudyRequest
    from npsa.api.analysis import carry_out
    from npsa.display.studies import show_dosing_table
    from npsa.likelihood.team import one_blas_thread

    draws = under_either_name("draws", draws, _DEFAULT_DRAWS, "subjects", subjects)
    require_between("risk", risk, 0, 1)
    require_between("enough", enough, 0, 1)
    rule = ChoiceRule(max_risk=risk, enough=enough)
    require_short("sizes", sizes)
    require_short("intervals", intervals)
    require_short("regimens", regimens)
    to_try = [regimens] if isinstance(regimens, str) else list(regimens or ())
    has_sizes = sizes is not None and intervals is not None
    has_only_regimens = bool(to_try) and sizes is None and intervals is None and not duration
    if not (has_sizes or has_only_regimens):
        raise InputError("give `sizes` with `intervals` and any `duration`, or `regimens`, or both.")
    if mic is not None and mic_distribution is not None:
        raise InputError("give `mic` or `mic_distribution`, and not both.")
    if has_sizes:
        to_try += _regimens_of_sizes(sizes, intervals, duration, other_regimens=len(to_try))
    harms = parsed_conditions(toxic)
    require_no_mic(harms)
    mics = None if mic is None else [mic]
    target = Target.of(parsed_conditions(targets), mics, mic_distribution, free_fraction, mics_keyword="mic")

    def analyse(opened: Population, reporter: Progress) -> Shown:
        request = StudyRequest(
            regimens=to_try,
            covariates=covariates,
            covariates_from=covariates_from,
            weight=weight,
            outeq=outeq,
            start=start,
            end=end,
            judgements=len(target.mics) * (len(target.conditions) + len(harms)),
            draws=draws,
            seed=seed,
            threads=thread_count(threads),
            progress=reporter,
        )
        study = build_study(opened, request)
        return show_dosing_table(choose_regimens(study, target, harms, rule))

    with one_blas_thread():
        return carry_out(
            analyse, run, out, force, figures, progress=progress, cancel=cancel, max_time=max_time, model=model
        )


def _regimens_of_sizes(sizes: object, intervals: object, duration: float, other_regimens: int) -> list[str]:
    """The text of a regimen for each size at each interval, the longest interval first.

    With the number of `other_regimens`, they must be within the limit.
    """
    from npsa.analyses.limits import require_at_most
    from npsa.inputs.number_lists import numbers_of

    infusion = f" over {duration:g}h" if duration else ""
    amounts = numbers_of("sizes", sizes, "[250, 500, 750]")
    hours = numbers_of("intervals", intervals, "[8, 12, 24]")
    require_at_most("regimens", other_regimens + len(amounts) * len(hours), "Give fewer `sizes` or `intervals`.")
    regimens = []
    for interval in sorted(hours, reverse=True):
        regimens += [f"{amount:.10g} q{interval:g}h{infusion}" for amount in amounts]
    return regimens
