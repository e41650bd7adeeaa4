"""The function `dose`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import datetime
    from threading import Event

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from npsa.populations.population import Population
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@guards_inputs
def dose(
    run: Result | Population | PathLike,
    patient: TableSource | Data,
    *,
    targets: Sequence[str | float] = (),
    toxic: Sequence[str] = (),
    risk: float = 0.1,
    start: float | str | datetime,
    interval: float | None = None,
    intervals: Sequence[float] | None = None,
    doses: int | None = None,
    same_dose: bool = False,
    duration: float = 0.0,
    input: int = 1,
    outeq: int = 1,
    min_dose: float = 0.0,
    max_dose: float = math.inf,
    sizes: Sequence[float] | None = None,
    bias_weight: float = 0.0,
    model: PathLike | Model | None = None,
    population: str | None = None,
    sd_from: str | None = None,
    labels: Mapping[str | int, str] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    max_time: float | None = None,
    cancel: Event | None = None,
    progress: bool | ProgressCallback = False,
    sheet: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
    target: float | None = None,
    window: Sequence[float] | None = None,
    measure: str = "concentration",
    auc_per: float | None = None,
    after: float | None = None,
    max_trough: float | None = None,
    max_peak: float | None = None,
) -> Analysis:
    """Find the doses that best meet a target in one patient, for research only.

    It is a research tool, not a medical device.

    For a value to aim at, the amounts minimise the sum of (value - mean)^2 + (1 - bias_weight) x variance, over the
    patient's posterior. For a range alone, they make the chance of being in it greatest. That, `intervals`, `sizes` and
    `toxic` each imply `same_dose`.

    A regimen is judged at steady state, unless `doses` names a horizon. With only a value and no horizon, the advice
    is one dose that reaches the value, and then the regimen that holds it.

    While the result has `stops`, its tables are no advice. Times are those of the patient's last occasion, and
    amounts are in the units of the data's DOSE.

    Parameters
    ----------
    run : Result, path or the result of `read_population`
        A finished run, or with `model` the file of a population from the literature.
    patient : path, DataFrame or the result of `read_data`
        A data file with one patient's doses, covariates and samples. A new patient needs one row with an OUT of -99.
        A steady state goes on up to the first future dose, and doses of other inputs may run past that.
    targets : list of str
        A range, a value to aim at, or both, such as "trough 10 to 20", "auc24 = 500" or "level at 2h = 20". They are
        of one measure: "trough"; "level at" a time after each dose; "auc24", the AUC per 24 hours; "auc per" a span;
        or "auc", which is per interval, but per 24 with `intervals`. A time is in min, h or d, or with no unit in the
        data's. The chances of being under, within and over a range are reported. A bare number is a trough to aim at.
    toxic : list of str, optional
        Ceilings on the trough or the peak, written as the harm, such as "trough > 20" or "peak > 40".
    risk : float, default 0.1
        The largest accepted chance of passing each ceiling. If no option keeps to it, that is a stop.
    start : float, str or datetime
        When the first future dose is due: a time as the file counts it, or a date such as "2026-03-05 08:00".
    interval : float, optional
        The time between future doses. Give either this or `intervals`.
    intervals : list of float, optional
        The intervals to choose among, up to 24. Of two that do equally well, the one listed first is chosen.
    doses : int, optional
        A horizon in place of the steady state: how many future doses to find, up to 100. With `intervals` it counts
        the longest, and each is kept up to the same time.
    same_dose : bool, default False
        Find one amount for all the doses, and aim it at the end. Otherwise each has its own, and the first may load.
    duration : float, default 0.0
        How long each infusion lasts, or 0 for a bolus.
    input : int, default 1
        Which input the doses are, counted from 1.
    outeq : int, default 1
        Which output, counted from 1.
    min_dose : float, default 0.0
        The smallest amount allowed.
    max_dose : float, default inf
        The largest amount allowed.
    sizes : list of float, optional
        The amounts that can be given, up to 5,000. Each is a whole dose, so they are not added together.
    bias_weight : float, default 0.0
        With 0 the expected squared miss is least, and with 1 the mean is put on the target.
    model : path, name or model object, optional
        The model, if a population from the literature stands in place of the run.
    population : {"smooth", "support"}, optional
        The population to use; by default the smooth one, or for a run of `evaluate` the given points.
    sd_from : {"observation", "prediction"}, optional
        Which value the residual error's SD is taken from; by default as in the fit, or for a population from the
        literature the prediction.
    labels : dict of str, optional
        Names and units for the page, as in 1=Vancomycin (mg/L), time=h or dose=mg. They add to the run's.
    seed : int, optional
        The seed of the posterior's draws; by default the run's.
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
        The folder to write, with a page to print in patient.html.
    force : bool, default False
        Replace what was written there before.
    figures : {"png", "pdf", "svg"}, default "png"
        The format in which figures are saved.

    Other Parameters
    ----------------
    target : float, optional
        A value of the `measure` to aim at. It is the same as a bare number among the `targets`.
    window : (low, high), optional
        A range for the `measure`, as "trough 10 to 20" is among the `targets`.
    measure : {"concentration", "auc24", "auc"}, default "concentration"
        What `target`, `window` and a bare number are of. A concentration is the trough, unless `after` is given.
    auc_per : float, optional
        The span of time that the measure "auc" is per, as in "auc per 12 = 250".
    after : float, optional
        How long after each dose the concentration is taken, as in "level at 2 = 20".
    max_trough : float, optional
        A ceiling on the trough, as "trough > 20" is in `toxic`.
    max_peak : float, optional
        A ceiling on the peak, as "peak > 40" is in `toxic`.

    Returns
    -------
    Analysis
        Its table `doses` has each amount, with the predicted mean, SD and 5th, 50th and 95th percentile, the chances
        `under`, `within` and `over` the window, the mean `trough` and `peak`, and the chances `trough_risk` and
        `peak_risk` of passing their ceilings. `posterior` has the patient's points with their weights. `options`
        has each regimen that is worth comparing, as it was judged and on its first day, and marks the one that was
        `chosen`. Where one dose is followed by a regimen, `maintenance` has that. `levels` has each level's fitted
        value and chance of being a blunder, and `next_level` says when to measure again. If a level stops the advice,
        `readings` has the doses if it is wrong and if it is right. If parameters vary within a patient, `clearance`
        has their course in time.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> patient = pd.DataFrame({"id": "P", "time": [0, 6], "dose": [500, None], "dur": 1, "out": [None, 9.5]})
    >>> advice = npsa.dose(run, patient, targets=["trough = 8"], start=12, interval=12, duration=1, bias_weight=1)
    >>> advice.table["mean"].round(3).tolist()
    [8.0]
    >>> choices = {"intervals": [8, 12, 24], "sizes": range(250, 2001, 250), "duration": 1}
    >>> advice = npsa.dose(run, patient, start=12, targets=["auc24 400 to 600"], toxic=["trough > 20"], **choices)
    >>> advice.tables["options"].query("chosen")["steady_state"].tolist()
    [True]
    """
    from npsa.analyses.patient.dose_conditions import AimKeywords, read_aim
    from npsa.analyses.patient.dose_plan import MOST_DOSES, AimedMeasure, DosePlan, require_one_patient
    from npsa.analyses.patient.dose_request import DoseRequest
    from npsa.analyses.patient.dose_rules import DoseRules
    from npsa.analyses.patient.dosing import advice
    from npsa.api.analysis import carry_out
    from npsa.display.advice import show_advice
    from npsa.display.analyses import Shown
    from npsa.engine.progress import Progress
    from npsa.inputs.known_units import relabelled, with_units_of
    from npsa.inputs.labels import labelled
    from npsa.inputs.number_lists import numbers_of
    from npsa.inputs.options import require_between, require_count, thread_count
    from npsa.inputs.timeline import Timeline
    from pkmodels.errors import InputError
    from pkmodels.notes import Level

    offered_intervals = _offered_intervals(interval, intervals)
    if doses is not None:
        require_count("doses", doses)
        require_between("doses", doses, 0, MOST_DOSES + 1)
    if seed is not None:
        require_count("seed", seed, least=0)
    threads_to_use = thread_count(threads)
    offered_sizes = None if sizes is None else numbers_of("sizes", sizes, "[250, 500, 750]")
    aim_keywords = AimKeywords(
        target=target,
        window=window,
        measure=measure,
        auc_per=auc_per,
        after=after,
        max_trough=max_trough,
        max_peak=max_peak,
    )

    def advise(opened: Population, reporter: Progress) -> Shown:
        opened = opened.with_residual_error()
        data = opened.read(patient, sheet, date_order, gravity=Level.STOP)
        require_one_patient(data)
        all_labels = relabelled(with_units_of(data, opened.units), labels, labelled(data, opened.model))
        timeline = Timeline.of(data, all_labels)

        # A time in a condition may have a unit, so the conditions can be read only once the data's is known.
        aim = read_aim(targets, toxic, aim_keywords, risk, timeline)
        if aim.target is None and bias_weight:
            raise InputError(
                "`bias_weight` says how a value is aimed at. Give one, as in `targets=['trough = 15']`, "
                "or leave it out."
            )
        aimed_measure = AimedMeasure.of(aim.conditions[0], timeline.day)
        if aimed_measure.is_auc24 and not timeline.unit:
            timeline = replace(timeline, unit="h")

        has_choices = intervals is not None or sizes is not None
        rules = DoseRules(
            min_dose=min_dose,
            max_dose=max_dose,
            sizes=offered_sizes,
            bias_weight=bias_weight,
            same_dose=same_dose,
            compares_regimens=has_choices or aim.target is None or bool(aim.ceilings),
        )
        plan = DosePlan(
            data=data,
            start=timeline.time_of(start, data),
            interval=offered_intervals[0],
            doses=1,
            measure=aimed_measure,
            duration=duration,
            input=input,
            outeq=outeq,
            one_amount=rules.one_amount,
            timeline=timeline,
        )
        request = DoseRequest(
            plan=plan,
            intervals=None if intervals is None else offered_intervals,
            horizon=doses,
            aim=aim,
            rules=rules,
            labels=all_labels,
            population=population,
            sd_from=sd_from,
            seed=seed,
            threads=threads_to_use,
            progress=reporter,
        )
        return show_advice(advice(opened, request))

    return carry_out(
        advise,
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


def _offered_intervals(interval: float | None, intervals: Sequence[float] | None) -> tuple[float, ...]:
    """The one interval, or those to choose among. Exactly one of the two options must be given."""
    from npsa.analyses.patient.dose_plan import MOST_INTERVALS
    from npsa.inputs.number_lists import numbers_of
    from pkmodels.errors import InputError

    if (interval is None) == (intervals is None):
        raise InputError("give either `interval`, the time between doses, or `intervals` to choose among several.")
    if interval is not None:
        return (interval,)
    return numbers_of("intervals", intervals, "[8, 12, 24]", MOST_INTERVALS)
