"""The entry point `dose`: one patient's posterior, and the future doses that best meet a target."""

import math
from functools import partial

import numpy as np
import pandas as pd

from npsa.analyses.dose_plan import DosePlan, Goal, best_amounts
from npsa.analyses.history import completed
from npsa.api.analysis import Analysis, Destination, opened
from npsa.api.result import Result
from npsa.display.figures.analyses import draw_advice
from npsa.display.text import frame_text
from npsa.engine.stopping import interruptible
from npsa.inputs.sources import PathLike, TableSource
from npsa.populations.fitted import Fitted
from npsa.populations.patient import posterior_of
from npsa.results.statistics import weighted_mean, weighted_quantile, weighted_sd
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located
from pkmodels.subjects import Data

_NEGLIGIBLE = 1e-10
_NOTICE = "This is a research tool, not a medical device. A clinician must judge any dose."


@interruptible()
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
    """The future doses that bring one patient closest to a target. A research tool, not a medical device.

    patient: a data file with one ID: past doses, which stay as given, covariates, and samples, if only one of -99.
        A steady state goes on up to `start`. Doses of other inputs may run past it.
    start, interval, doses: when the first future dose is given, in the last occasion's time; their spacing and number.
    measure: "concentration", `after` each dose (by default a whole interval, the trough); or "auc" over each interval.
    same_dose: one amount for all, aimed at the last interval. Otherwise each dose has its own amount and target.
    duration, input: how the doses are given; a duration of 0 is a bolus.
    bias_weight: doses minimise (target - mean)^2 + (1 - bias_weight) x variance, over the posterior. With 0 that is the
        expected squared miss; with 1 the mean is put on the target.
    out, force, figures: also save the result in that folder, as by `Analysis.save`.

    Tables: `doses`, with each one's predicted mean, SD and 5th, 50th and 95th percentile; `posterior`.
    """
    destination, fitted = Destination(out, force, figures), opened(run)
    data = fitted.read(patient, sheet, date_order)
    plan = DosePlan(data, start, interval, doses, measure, after, duration, input, outeq)
    goal = Goal(target, same_dose, min_dose, max_dose, bias_weight)
    fitted.output(outeq)
    fitted.bound_to(data)  # what the model cannot take is refused before any dose is added to it
    plan, assumed = completed(plan, fitted.model)
    posterior, notes = posterior_of(fitted, plan.data)
    posterior, unsteady = _given_a_steady_state(fitted, plan, posterior)
    numbering = [*fitted.numbering_notes("input"), *fitted.numbering_notes("outeq")]
    likely = posterior > _NEGLIGIBLE
    points, weights = fitted.points[likely], posterior[likely] / posterior[likely].sum()
    amounts, cautions = best_amounts(fitted, plan, goal, points, weights)
    outcomes = plan.outcomes(fitted, amounts[None], points)[0].T
    spread = {
        name: weighted_quantile(outcomes, weights, q) for name, q in (("p05", 0.05), ("median", 0.5), ("p95", 0.95))
    }
    moments = {"mean": weighted_mean(outcomes, weights), "sd": weighted_sd(outcomes, weights)}
    table = pd.DataFrame(
        {"time": plan.times, "dose": amounts, "duration": duration, "until": plan.ends, **moments, **spread}
    )
    course = partial(
        draw_advice, fitted=fitted, plan=plan, amounts=amounts, points=points, weights=weights, target=target
    )
    what = "AUC from each dose" if measure == "auc" else "concentration"
    aim = f"Target {target:g}: the {what} of output {outeq} at the time 'until'" + ", in the last row" * same_dose
    analysis = Analysis(
        {"doses": table, "posterior": fitted.result.theta.assign(prob=posterior)},
        fitted.warnings([*assumed, *notes, *unsteady, *numbering, *cautions]),
        f"Patient {data.subjects[0].id}. {aim}.\n\n{frame_text(table)}\n\n{_NOTICE}",
        {"course": course},
    )
    return destination.saved(analysis)


def _given_a_steady_state(fitted: Fitted, plan: DosePlan, posterior: Floats) -> tuple[Floats, list[str]]:
    """Without the points at which the patient's history reaches none, where no level has ruled those out."""
    likely, lost = np.flatnonzero(posterior > _NEGLIGIBLE), np.zeros(len(posterior), bool)
    if any(dose.steady_state for dose in plan.data.subjects[0].doses):
        lost[likely] = np.isnan(plan.outcomes(fitted, np.zeros((1, plan.doses)), fitted.points[likely])[0, 0])
    if not lost.any():
        return posterior, []
    problem = "the patient's doses accumulate without limit, and reach no steady state"
    if lost[likely].all():
        raise InputError(located(f"at every support point, {problem}. Write them out with ADDL n.", plan.data.source))
    note = (
        f"In {100 * posterior[lost].sum():.3g}% of the population {problem}. The advice leaves that share out, and "
        "would be far too high for it. Measure a level."
    )
    return np.where(lost, 0, posterior) / posterior[~lost].sum(), [note]
