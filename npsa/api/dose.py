"""The function `dose`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from npsa.api.guard import guards_inputs

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import datetime

    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.model import Model
    from pkmodels.subjects import Data


@guards_inputs
def dose(
    run: Result | PathLike,
    patient: TableSource | Data,
    *,
    targets: Sequence[str | float] = (),
    target: float | None = None,
    window: Sequence[float] | None = None,
    start: float | str | datetime,
    interval: float | None = None,
    intervals: Sequence[float] | None = None,
    doses: int | None = None,
    measure: str = "concentration",
    auc_per: float | None = None,
    after: float | None = None,
    same_dose: bool = False,
    duration: float = 0.0,
    input: int = 1,
    outeq: int = 1,
    min_dose: float = 0.0,
    max_dose: float = math.inf,
    sizes: Sequence[float] | None = None,
    max_trough: float | None = None,
    max_peak: float | None = None,
    risk: float = 0.1,
    bias_weight: float = 0.0,
    model: PathLike | Model | None = None,
    population: str | None = None,
    sd_from: str | None = None,
    labels: Mapping[str | int, str] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    sheet: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Find the doses that best meet a target in one patient. It is a research tool, not a medical device.

    The amounts minimise the sum of (target - mean)^2 + (1 - bias_weight) x variance, over the patient's posterior.
    With a window and no target, they make the chance of being in it greatest. That, `intervals`, `sizes` and a ceiling
    each imply `same_dose`.

    A regimen is judged at steady state, unless `doses` names a horizon. With only a target and no horizon, the advice
    is one dose that reaches the target, and then the regimen that holds it.

    While the result has `stops`, its tables are no advice. Times are those of the patient's last occasion, and
    amounts are in the units of the data's DOSE.

    Parameters
    ----------
    run : Result or path
        A finished run, or with `model` the file of a population from the literature.
    patient : path, DataFrame or the result of `read_data`
        A data file with one patient's doses, covariates and samples. A new patient needs one row with an OUT of -99.
        A steady state goes on up to the first future dose, and doses of other inputs may run past that.
    targets : list of str, optional
        The value to reach.
    target : float, optional
        The concentration or the AUC to reach. Give this, `window` or both.
    window : (low, high), optional
        The range that the concentration or the AUC should lie in. The chances of being under, within and over it are
        reported. Without a target, the doses aim at it.
    start : float, str or datetime
        When the first future dose is due: a time as the file counts it, or a date such as "2026-03-05 08:00".
    interval : float, optional
        The time between future doses. Give either this or `intervals`.
    intervals : list of float, optional
        The intervals to choose among, up to 24. Of two that do equally well, the one listed first is chosen.
    doses : int, optional
        A horizon in place of the steady state: how many future doses to find, up to 100. With `intervals` it counts
        the longest, and each is kept up to the same time.
    measure : {"concentration", "auc24", "auc"}, default "concentration"
        What the target and the window are of. The second is the AUC per 24 hours.
    auc_per : float, optional
        The span of time that a bare AUC is per; by default one interval, but 24 with `intervals`.
    after : float, optional
        How long after each dose the concentration is meant; by default a whole interval, which is the trough.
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
    max_trough : float, optional
        A ceiling on the concentration at the end of the last interval.
    max_peak : float, optional
        A ceiling on the highest concentration in the last interval.
    risk : float, default 0.1
        The largest accepted chance of passing each ceiling. If no option keeps to it, that is a stop.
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
    progress : bool, default False
        Show the progress on standard error.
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

    Returns
    -------
    Analysis
        Its table `doses` has each amount, with the predicted mean, SD and 5th, 50th and 95th percentile, the chances
        `under`, `within` and `over` the window, the mean `trough` and `peak`, and the chances `trough_risk` and
        `peak_risk` of passing their ceilings. `posterior` has the patient's points with their weights. `options`
        has each regimen that is worth comparing, as it was judged and on its first day, and marks the one that was
        `chosen`. Where one dose is followed by a regimen, `maintenance` has that.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> patient = pd.DataFrame({"id": "P", "time": [0, 6], "dose": [500, None], "dur": 1, "out": [None, 9.5]})
    >>> advice = npsa.dose(run, patient, target=8, start=12, interval=12, duration=1, bias_weight=1)
    >>> advice.table["mean"].round(3).tolist()
    [8.0]
    >>> choices = {"intervals": [8, 12, 24], "sizes": range(250, 2001, 250), "duration": 1}
    >>> advice = npsa.dose(run, patient, start=12, measure="auc24", window=(400, 600), max_trough=20, **choices)
    >>> advice.tables["options"].query("chosen")["steady_state"].tolist()
    [True]
    """
    from npsa.analyses.patient.dose_goal import Goal, numbers_of
    from npsa.analyses.patient.dose_plan import MOST_DOSES, MOST_INTERVALS, DosePlan, require_one_patient
    from npsa.analyses.patient.dose_request import DoseRequest
    from npsa.analyses.patient.dosing import advice
    from npsa.api.analysis import carry_out
    from npsa.display.advice import show_advice
    from npsa.display.analyses import Shown
    from npsa.engine.progress import Progress
    from npsa.inputs.known_units import relabelled, with_units_of
    from npsa.inputs.labels import labelled
    from npsa.inputs.options import require_between, require_count, thread_count
    from npsa.inputs.timeline import Timeline
    from npsa.populations.population import Population
    from pkmodels.errors import InputError
    from pkmodels.notes import Level

    for written in targets or ():
        if target is not None:
            raise InputError("there are two values to aim at. Give one.")
        try:
            target = float(written)
        except ValueError:
            raise InputError(f"`targets` has {written!r}, but must have a number.") from None
    if (interval is None) == (intervals is None):
        raise InputError("give either `interval`, the time between doses, or `intervals` to choose among several.")
    if doses is not None:
        require_count("doses", doses)
        require_between("doses", doses, 0, MOST_DOSES + 1)
    if seed is not None:
        require_count("seed", seed, least=0)
    if measure == "auc24" and auc_per is not None:
        raise InputError("auc24 is per 24 hours. For another span, give `auc_per` with `measure='auc'`.")
    count = thread_count(threads)
    choices = numbers_of("intervals", intervals, "[8, 12, 24]", MOST_INTERVALS) if interval is None else (interval,)
    goal = Goal(
        target,
        same_dose,
        min_dose,
        max_dose,
        bias_weight,
        window=None if window is None else numbers_of("window", window, "(400, 600)"),
        max_trough=max_trough,
        max_peak=max_peak,
        risk=risk,
        sizes=None if sizes is None else numbers_of("sizes", sizes, "[250, 500, 750]"),
        among_intervals=intervals is not None,
    )

    def advise(fitted: Population, reporter: Progress) -> Shown:
        fitted = fitted.with_residual_error()
        data = fitted.read(patient, sheet, date_order, grave=Level.STOP)
        require_one_patient(data)
        names = relabelled(with_units_of(data, fitted.units), labels, labelled(data, fitted.model))
        timeline = Timeline.of(data, names)
        if measure == "auc24" and not timeline.unit:
            timeline = replace(timeline, unit="h")
        plan = DosePlan(
            data=data,
            start=timeline.time_of(start, data),
            interval=choices[0],
            doses=1,
            measure="auc" if measure == "auc24" else measure,
            after=after,
            duration=duration,
            input=input,
            outeq=outeq,
            auc_per=timeline.day if measure == "auc24" else auc_per,
            one_amount=goal.one_amount,
            timeline=timeline,
            is_auc24=measure == "auc24",
        )
        request = DoseRequest(
            plan=plan,
            intervals=None if intervals is None else choices,
            horizon=doses,
            goal=goal,
            labels=names,
            population=population,
            sd_from=sd_from,
            seed=seed,
            threads=count,
            progress=reporter,
        )
        return show_advice(advice(fitted, request))

    return carry_out(advise, run, out, force, figures, progress=progress, model=model)
