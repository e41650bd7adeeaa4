"""The entry point `dose`: one patient's posterior, and the future doses that best meet a target."""

import math
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from npsa.analyses.analysis import Analysis, opened
from npsa.analyses.dose_plan import DosePlan, Goal, best_amounts
from npsa.analyses.figures import draw_advice
from npsa.fitted import Fitted
from npsa.fitters.mixture import require_explained
from npsa.inputs import PathLike, TableSource
from npsa.likelihood.pk import PKLikelihood
from npsa.predictions import subject_predictions
from npsa.result import Result
from npsa.statistics import misfits, weighted_mean, weighted_quantile, weighted_sd
from npsa.wording import frame_text
from pkmodels.arrays import Floats
from pkmodels.subjects import Data

_IMPLAUSIBLE = 1e-3  # the chance of the patient's residuals at the point that fits them best
_FEW_POINTS = 3.0  # the posterior's effective number
_NEGLIGIBLE = 1e-10
_NOTICE = "This is a research tool, not a medical device. A clinician must judge any dose."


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
) -> Analysis:
    """The future doses that bring one patient closest to a target. A research tool, not a medical device.

    patient: a data file with one ID: past doses, which stay as given, covariates, and samples, if only one of -99.
    start, interval, doses: when the first future dose is given, in the last occasion's time; their spacing and number.
    measure: "concentration", `after` each dose (by default a whole interval, the trough); or "auc" over each interval.
    same_dose: one amount for all, aimed at the last interval. Otherwise each dose has its own amount and target.
    duration, input: how the doses are given; a duration of 0 is a bolus.
    bias_weight: doses minimise (target - mean)^2 + (1 - bias_weight) x variance, over the posterior. With 0 that is the
        expected squared miss; with 1 the mean is put on the target.

    Tables: `doses`, with each one's predicted mean, SD and 5th, 50th and 95th percentile; `posterior`.
    """
    fitted, warnings = opened(run)
    data = fitted.read(patient, sheet, date_order)
    plan = DosePlan(data, start, interval, doses, measure, after, duration, input, outeq)
    goal = Goal(target, same_dose, min_dose, max_dose, bias_weight)
    posterior, notes = _posterior(fitted, data)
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
    return Analysis(
        {"doses": table, "posterior": fitted.result.theta.assign(prob=posterior)},
        [*warnings, *notes, *cautions],
        f"Patient {data.subjects[0].id}. {aim}.\n\n{frame_text(table)}\n\n{_NOTICE}",
        {"course": course},
    )


def _posterior(fitted: Fitted, data: Data) -> tuple[Floats, list[str]]:
    accuracy, samples = fitted.bound_to(data), data.subjects[0].observations
    observed = np.array([sample.value for sample in samples], float)
    if np.isnan(observed).all():
        return fitted.weights, [
            *accuracy.notes,
            "The patient has no measured sample, so the doses suit the population.",
        ]
    likelihood = PKLikelihood([accuracy.for_record()])
    [values] = likelihood.matrix(fitted.points, likelihood.beta_start)
    values[fitted.weights == 0] = -np.inf
    require_explained(likelihood, values.max(keepdims=True), fitted.points[fitted.weights > 0], likelihood.beta_start)
    posterior = fitted.weights * np.exp(values - values.max())
    posterior /= posterior.sum()

    [predicted] = subject_predictions(accuracy.for_prediction(), 0, fitted.rows(fitted.points[[values.argmax()]]))
    censoring = np.array([sample.censoring for sample in samples], float)
    errors = misfits(observed, predicted, fitted.sd(data, predicted), censoring)[~np.isnan(observed)]
    notes = list(accuracy.notes)
    if chdtrc(len(errors), errors @ errors) < _IMPLAUSIBLE:
        notes.append(
            f"No support point explains this patient: at the best one, a sample is {np.abs(errors).max():.3g} SDs off. "
            "The doses and their spread are not to be trusted. Check the history, or fit again with this patient."
        )
    if 1 / (posterior @ posterior) < _FEW_POINTS:
        notes.append(
            f"The posterior puts {posterior.max():.0%} on one support point. The patient probably lies between points, "
            "so the predicted spread is too narrow."
        )
    return posterior, notes
