"""The function `dose`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from npsa.api.analysis import Analysis
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike, TableSource
    from pkmodels.subjects import Data


def dose(
    run: Result | PathLike,
    patient: TableSource | Data,
    *,
    target: float,
    start: float,
    interval: float,
    doses: int = 1,
    measure: str = "concentration",
    after: float | None = None,
    same_dose: bool = False,
    duration: float = 0.0,
    input: int = 1,
    outeq: int = 1,
    min_dose: float = 0.0,
    max_dose: float = math.inf,
    bias_weight: float = 0.0,
    sheet: str | None = None,
    date_order: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    figures: str = "png",
) -> Analysis:
    """Find the doses that best meet a target in one patient. It is a research tool, not a medical device.

    The amounts minimise the sum of (target - mean)^2 + (1 - bias_weight) x variance, over the patient's posterior.
    Times are those of the patient's last occasion, and amounts are in the units of the data's DOSE.

    Parameters
    ----------
    run : Result or path
        A finished run.
    patient : path, DataFrame or the result of `read_data`
        A data file with one patient's doses, covariates and samples. A new patient needs one row with an OUT of -99.
        A steady state goes on up to the first future dose, and doses of other inputs may run past that.
    target : float
        The concentration or the AUC to reach.
    start : float
        The time of the first future dose.
    interval : float
        The time between future doses.
    doses : int, default 1
        How many future doses to find, up to 100.
    measure : {"concentration", "auc"}, default "concentration"
        What the target is; an AUC is taken over each interval.
    after : float, optional
        How long after each dose the concentration is meant; by default a whole interval, which is the trough.
    same_dose : bool, default False
        Find one amount for all the doses, aimed at the last interval. Otherwise each has its own, and the first may
        load.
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
    bias_weight : float, default 0.0
        With 0 the expected squared miss is least, and with 1 the mean is put on the target.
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
        Its table `doses` has each amount, with the predicted mean, SD and 5th, 50th and 95th percentile. `posterior`
        has the patient's weights on the support points.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> run = npsa.fit(*infusion())
    >>> patient = pd.DataFrame({"id": "P", "time": [0, 6], "dose": [500, None], "dur": 1, "out": [None, 9.5]})
    >>> advice = npsa.dose(run, patient, target=8, start=12, interval=12, duration=1, bias_weight=1)
    >>> advice.table["mean"].round(3).tolist()
    [8.0]
    """
    from npsa.analyses.dose_plan import DosePlan, Goal
    from npsa.analyses.dosing import advice
    from npsa.api.analysis import carry_out
    from npsa.display.advice import show_advice
    from npsa.display.analyses import Shown
    from npsa.populations.fitted import Fitted

    def advise(fitted: Fitted) -> Shown:
        plan = DosePlan(
            fitted.read(patient, sheet, date_order), start, interval, doses, measure, after, duration, input, outeq
        )
        return show_advice(advice(fitted, plan, Goal(target, same_dose, min_dose, max_dose, bias_weight)))

    return carry_out(advise, run, out, force, figures)
