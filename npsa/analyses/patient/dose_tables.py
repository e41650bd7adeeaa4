"""The tables of dose advice, and the messages that follow from their figures."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_goal import Goal, ceiling_risk
from npsa.analyses.patient.dose_response import DoseTrial
from npsa.inputs.studied import readable
from npsa.inputs.timeline import Timeline
from npsa.results.statistics import weighted_mean, weighted_quantile, weighted_sd
from pkmodels.arrays import Floats
from pkmodels.notes import Kind, Level, Note, noted, reworded

FIRST_DAY = ("mean", "p05", "p95", "under", "within", "over", "trough", "peak")
"""The figures that the table of options also has for the first day."""
_STILL_CHANGING = 0.1  # of the mean
_MOST_ROUNDING = 0.025  # of an amount
_NOTABLE_SHARE = 0.01  # of the posterior
_NOTABLY_SHORT = 0.9  # of the target
_FAR_OVER = 1.5  # times the most that the aim accepts
_CHECK_THE_AIM = "Check the aim, the limits and the patient's file, with their units and decimal points."
_PERCENTILES = {"p05": 0.05, "median": 0.5, "p95": 0.95}


def doses_table(trial: DoseTrial, response: Floats, goal: Goal, weights: Floats) -> pd.DataFrame:
    """A row for each dose of the response.

    Where the drug accumulates without limit, it counts as over the window and every ceiling. It is left out of the
    means and the SD, which it would make infinite.
    """
    plan = trial.plan
    rows = slice(trial.first, None)
    outcomes, trough, peak = response.transpose(0, 2, 1)
    chances = goal.chances(response, weights)
    is_steady = np.isfinite(outcomes).all(axis=1)
    counted = weights * is_steady if is_steady.any() else weights
    since = [plan.times[plan.first_in_auc(k)] for k in range(trial.first, plan.doses)]
    table = pd.DataFrame(
        {
            "time": plan.times[rows],
            "dose": trial.amounts[rows],
            "duration": plan.duration,
            "until": plan.ends[rows],
            "mean": weighted_mean(outcomes, counted),
            "sd": weighted_sd(np.where(is_steady[:, None], outcomes, 0), counted) if is_steady.any() else np.nan,
            **{name: weighted_quantile(outcomes, weights, share) for name, share in _PERCENTILES.items()},
            **{name: chances[name] for name in ("under", "within", "over")},
            "trough": weighted_mean(trough, counted),
            "peak": weighted_mean(peak, counted),
            **{name: chances[name] for name in ("trough_risk", "peak_risk")},
            "auc_from": since if plan.measure == "auc" else np.nan,
        }
    )
    if plan.steady_state:
        table["until"] = math.inf
        table["auc_from"] = np.nan
    return table


def options_table(
    options: Sequence[tuple[DoseTrial, Floats]], first_days: pd.DataFrame, chosen: int, goal: Goal, weights: Floats
) -> pd.DataFrame:
    """A row for each regimen, with the figures of its last dose. `first_days` has a row for each too."""
    table = pd.concat([doses_table(*option, goal, weights) for option in options], ignore_index=True)
    table.insert(0, "interval", [float(trial.plan.interval) for trial, _ in options])
    table.insert(1, "doses", [trial.plan.doses for trial, _ in options])
    table["keeps_ceilings"] = goal.accepts(ceiling_risk(table))
    table["chosen"] = table.index == chosen
    table["steady_state"] = [trial.plan.steady_state for trial, _ in options]
    table["no_steady_state"] = [float(weights @ np.isinf(response[0, -1])) for _, response in options]
    for name in FIRST_DAY:
        table[f"first_day_{name}"] = first_days[name].to_numpy()
    return table.drop(columns="time")


def rounded_amount(amount: float, goal: Goal) -> float:
    """The roundest number that is within 2.5% of the amount, and within the limits of a dose.

    A size stays as it is. Under a ceiling an amount is never rounded up, since it may be the most that keeps that.
    """
    if amount <= 0 or goal.sizes:
        return amount
    highest = amount if goal.ceilings else goal.max_dose
    first_figure = math.floor(math.log10(amount))
    for power in range(first_figure, first_figure - 6, -1):
        for step in (10.0**power, 10.0**power / 2):
            rounded = float(f"{round(amount / step) * step:.12g}")
            if abs(rounded - amount) <= _MOST_ROUNDING * amount and goal.min_dose <= rounded <= highest:
                return rounded
    return amount


def ceiling_stops(judged: pd.Series, goal: Goal, direction: Direction) -> list[str]:
    """The stop if the row by which the regimen was chosen is too likely to pass a ceiling."""
    passed = _passed(judged, goal)
    if not passed:
        return []
    remedy = "Try a later start, a longer interval or a smaller size."
    if direction == Direction.LOWER:
        remedy = "Doses lower this output, so try a shorter interval or a larger size."
    text = (
        f"NO OPTION KEEPS THE CEILINGS. The doses shown come nearest, and are NOT advised: {passed}, where "
        f"{100 * goal.risk:g}% is accepted. {remedy}"
    )
    return [Note(text, Kind.ADVICE, Level.STOP)]


def early_ceiling_messages(doses: pd.DataFrame, goal: Goal, timeline: Timeline, direction: Direction) -> list[str]:
    """Say where a regimen that keeps the ceilings in the end may pass one before. It is a warning if that is likely."""
    early = [row for _, row in doses.iterrows() if _passed(row, goal)]
    if not early:
        return []
    worst = max(early, key=_risk)
    is_likely = _risk(worst) > 0.5
    remedy = "The doses have not yet lowered it enough." if direction == Direction.LOWER else "Consider a later start."
    text = (
        f"{'A CEILING IS PASSED ON THE WAY' if is_likely else 'A ceiling may be passed on the way'}, in {len(early)} "
        f"of the first {len(doses)} intervals. After the dose at {timeline.at(worst['time'])}, "
        f"{_passed(worst, goal)}. {remedy}"
    )
    return [Note(text, Kind.ADVICE, Level.WARNING if is_likely else Level.NOTE)]


def aim_messages(aimed: pd.DataFrame, limits: list[str], goal: Goal) -> list[str]:
    """Say what held the doses back, and how likely a window is to be met. `aimed` has the rows that the aim is for.

    These are warnings if the typical outcome misses the aim. Otherwise they are notes.
    """
    messages = list(limits)
    within = aimed["within"].iloc[-1]
    if within < 0.5:
        messages.append(f"The window is more likely missed than met: the chance of being in it is {within:.0%}.")
    is_missed = any(goal.is_missed_by(median) for median in aimed["median"])
    if is_missed and not limits:
        median = next(median for median in aimed["median"] if goal.is_missed_by(median))
        messages.insert(0, f"The best that could be found misses the aim: the median is {readable(median)}.")
    if is_missed:
        messages[0] = reworded(messages[0], f"{messages[0]} {_CHECK_THE_AIM}")
    messages = noted(Kind.ADVICE, messages, Level.WARNING if is_missed else Level.NOTE)

    mean = aimed["mean"].iloc[-1]
    if goal.target is not None and not (limits or goal.sizes) and mean < _NOTABLY_SHORT * goal.target:
        text = (
            "The mean falls short of the target, because with this much uncertainty the expected miss is then least. "
            "`bias_weight=1` puts the mean on the target."
        )
        messages.append(Note(text, Kind.ADVICE, Level.NOTE))
    return messages


def no_option_stops(judged: pd.Series, goal: Goal, direction: Direction) -> list[str]:
    """The best of the regimens is no advice if it is far too much, or is no dose because all the others are."""
    low, high = goal.accepted
    median = judged["median"]
    if direction == Direction.LOWER:
        falls_short = median > high
        goes_far_past = median < low / _FAR_OVER
    else:
        falls_short = median < low
        goes_far_past = median > high * _FAR_OVER

    if judged["dose"] == 0 and falls_short:
        text = f"NO DOSE THAT IS ALLOWED COMES NEARER TO THE AIM THAN NONE. {_CHECK_THE_AIM} Allow a smaller size."
        return [Note(text, Kind.ADVICE, Level.STOP)]
    if judged["dose"] == 0 or not goes_far_past:
        return []
    text = (
        f"EVERY OPTION IS FAR {'UNDER' if direction == Direction.LOWER else 'OVER'} THE AIM: the nearest leads to "
        f"about {readable(median)}. Check each covariate and its unit. {_CHECK_THE_AIM} If all are right, allow a "
        "smaller size or a longer interval."
    )
    return [Note(text, Kind.ADVICE, Level.STOP)]


def accumulation_warnings(chosen: pd.Series) -> list[str]:
    if chosen["no_steady_state"] < _NOTABLE_SHARE:
        return []
    text = (
        f"There is a chance of {chosen['no_steady_state']:.0%} that these doses outrun the patient's elimination, so "
        "that the drug accumulates without limit. That counts as over, and is left out of the means. Measure a level."
    )
    return [Note(text, Kind.NO_STEADY_STATE)]


def later_messages(last: pd.Series, later: pd.Series, goal: Goal, timeline: Timeline) -> list[str]:
    """Say so if a regimen that was judged at a horizon would lead somewhere else if it were kept up."""
    passed = "" if _passed(last, goal) else _passed(later, goal)
    if not passed and abs(later["mean"] - last["mean"]) <= _STILL_CHANGING * abs(last["mean"]):
        return []
    text = (
        f"The patient is not at a steady state by {timeline.at(last['until'])}. If these doses are kept up until "
        f"{timeline.at(later['until'])}, the mean goes from {last['mean']:.4g} to {later['mean']:.4g}"
        f"{', and ' if passed else ''}{passed}. For a regimen to stay on, leave out `doses`."
    )
    leaves_the_aim = goal.is_missed_by(later["median"]) or _risk(later) > 0.5
    return [Note(text, Kind.ADVICE, Level.WARNING if leaves_the_aim else Level.NOTE)]


def _risk(row: pd.Series) -> float:
    """The greater of the chances of passing a ceiling, or 0 if there is no ceiling."""
    return float(np.nan_to_num(ceiling_risk(row)))


def _passed(row: pd.Series, goal: Goal) -> str:
    """Words for the ceilings that this row is too likely to pass, if any."""
    return " and ".join(
        f"the chance of a {name} above {ceiling:g} is {100 * row[f'{name}_risk']:.3g}%"
        for name, ceiling in goal.ceilings.items()
        if not goal.accepts(np.asarray(row[f"{name}_risk"]))
    )
