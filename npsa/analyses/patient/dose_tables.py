"""The tables of dose advice: what each dose, and each regimen that was compared, leads to.

The measure is what is aimed at: the trough, the level at a set time after a dose, or an AUC. The window is its
therapeutic range, and a ceiling is a toxic limit on the trough or the peak.

A trial is a `plan` of future doses with their `amounts`, and is judged from the dose `first` on. Its response has the
measure, the trough and the peak, with a row for each judged dose and a column for each point of the patient's
posterior. `weights` are those of the points. An option is a regimen's trial with a response of one row.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from npsa.analyses.patient.dose_aim import DoseAim, ceiling_risk
from npsa.analyses.patient.dose_options import RegimenOption
from npsa.analyses.patient.dose_response import DoseResponse, DoseTrial
from npsa.analyses.patient.dose_rules import DoseRules
from npsa.results.statistics import weighted_mean, weighted_quantile, weighted_sd
from pkmodels.arrays import Floats

# The figures that the table of options also has for the first day.
_FIRST_DAY = ("mean", "p05", "p95", "under", "within", "over", "trough", "peak")
# The share of an amount by which rounding may change it.
_MOST_ROUNDING = 0.025
_MOST_FIGURES = 6


def doses_table(trial: DoseTrial, response: DoseResponse, aim: DoseAim, weights: Floats) -> pd.DataFrame:
    """A row for each dose of the response, with the posterior's summary of its measure and the aim's chances.

    Where the drug accumulates without limit, it counts as over the window and every ceiling. It is left out of the
    means and the SD, which it would make infinite.

    `until` is when the measure is taken, and is infinite at steady state. `auc_from` is when the doses that count in an
    AUC begin, and is NaN for a level or at steady state. `under`, `within` and `over` are chances for the window, and
    `trough_risk` and `peak_risk` those of passing a ceiling. Each is NaN without its condition. `trough` and `peak` are
    posterior means.
    """
    plan = trial.plan
    judged = slice(trial.first, None)
    chances = aim.chances(response, weights)
    # The statistics take a row for each point.
    outcomes = response.measure.T

    is_finite = np.asarray(np.isfinite(outcomes).all(axis=1))
    finite_weights = weights
    sd: Floats | float = np.nan
    if is_finite.any():
        finite_weights = weights * is_finite
        sd = weighted_sd(np.where(is_finite[:, None], outcomes, 0), finite_weights)

    auc_from: list[float] | float = np.nan
    if plan.measure.is_auc and not plan.steady_state:
        auc_from = [plan.times[plan.first_in_auc(dose)] for dose in range(trial.first, plan.doses)]

    return pd.DataFrame(
        {
            "time": plan.times[judged],
            "dose": trial.amounts[judged],
            "duration": plan.duration,
            "until": math.inf if plan.steady_state else plan.ends[judged],
            "mean": weighted_mean(outcomes, finite_weights),
            "sd": sd,
            "p05": weighted_quantile(outcomes, weights, 0.05),
            "median": weighted_quantile(outcomes, weights, 0.5),
            "p95": weighted_quantile(outcomes, weights, 0.95),
            "under": chances["under"],
            "within": chances["within"],
            "over": chances["over"],
            "trough": weighted_mean(response.trough.T, finite_weights),
            "peak": weighted_mean(response.peak.T, finite_weights),
            "trough_risk": chances["trough_risk"],
            "peak_risk": chances["peak_risk"],
            "auc_from": auc_from,
        }
    )


def options_table(
    options: Sequence[RegimenOption], first_days: pd.DataFrame, chosen: int, aim: DoseAim, weights: Floats
) -> pd.DataFrame:
    """A row for each regimen, with the figures by which it was judged, and those of its first day.

    `first_days` has a row for each regimen too, and `chosen` is the index of the best.

    The columns are those of `doses_table` without `time`, and a few more. `doses` is the number of doses,
    `steady_state` says that the regimen was judged there, and `no_steady_state` is the chance that it reaches none.
    """
    rows = [doses_table(option.trial, option.response, aim, weights) for option in options]
    plans = [option.trial.plan for option in options]
    table = pd.concat(rows, ignore_index=True)
    table.insert(0, "interval", [float(plan.interval) for plan in plans])
    table.insert(1, "doses", [plan.doses for plan in plans])
    table["keeps_ceilings"] = aim.accepts(ceiling_risk(table))
    table["chosen"] = table.index == chosen
    table["steady_state"] = [plan.steady_state for plan in plans]
    table["no_steady_state"] = [chance_of_accumulation(option.response, weights) for option in options]
    for name in _FIRST_DAY:
        table[f"first_day_{name}"] = first_days[name].to_numpy()
    return table.drop(columns="time")


def chance_of_accumulation(response: DoseResponse, weights: Floats) -> float:
    """The share of the posterior in which a regimen reaches no steady state."""
    return float(weights @ np.isinf(response.measure[-1]))


def rounded_amount(amount: float, rules: DoseRules, has_ceiling: bool = False) -> float:
    """The roundest number that is within 2.5% of the amount, and within the limits of a dose.

    If the rules list the `sizes` that can be given, the amount is one of them and stays as it is. Under a ceiling an
    amount is never rounded up, since it may be the most that keeps that.
    """
    if amount <= 0 or rules.sizes:
        return amount
    highest = amount if has_ceiling else rules.max_dose
    first_figure = math.floor(math.log10(amount))
    for power in range(first_figure, first_figure - _MOST_FIGURES, -1):
        for step in (10.0**power, 10.0**power / 2):
            # Going through text removes the error of multiplying by a step such as 0.1.
            rounded = float(f"{round(amount / step) * step:.12g}")
            is_near = abs(rounded - amount) <= _MOST_ROUNDING * amount
            if is_near and rules.min_dose <= rounded <= highest:
                return rounded
    return amount
