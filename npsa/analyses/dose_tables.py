"""The tables of dose advice, and the warnings that follow from their figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from npsa.analyses.dose_goal import Goal
from npsa.analyses.dose_response import Trial
from npsa.results.statistics import weighted_mean, weighted_quantile, weighted_sd
from pkmodels.arrays import Floats
from pkmodels.notes import Kind, Note, noted

_STILL_CHANGING = 0.1  # of the mean


def doses_table(trial: Trial, response: Floats, goal: Goal, weights: Floats) -> pd.DataFrame:
    """A row for each dose of the response."""
    plan, rows = trial.plan, slice(trial.first, None)
    (outcomes, trough, peak), chances = response.transpose(0, 2, 1), goal.chances(response, weights)
    shares = {"p05": 0.05, "median": 0.5, "p95": 0.95}
    since = [plan.times[plan.first_in_auc(k)] for k in range(trial.first, plan.doses)]
    return pd.DataFrame(
        {
            "time": plan.times[rows],
            "dose": trial.amounts[rows],
            "duration": plan.duration,
            "until": plan.ends[rows],
            "mean": weighted_mean(outcomes, weights),
            "sd": weighted_sd(outcomes, weights),
            **{name: weighted_quantile(outcomes, weights, share) for name, share in shares.items()},
            **{name: chances[name] for name in ("under", "within", "over")},
            "trough": weighted_mean(trough, weights),
            "peak": weighted_mean(peak, weights),
            **{name: chances[name] for name in ("trough_risk", "peak_risk")},
            "auc_from": since if plan.measure == "auc" else np.nan,
        }
    )


def options_table(options: Sequence[tuple[Trial, Floats]], chosen: int, goal: Goal, weights: Floats) -> pd.DataFrame:
    """A row for each regimen, with the figures of its last dose."""
    table = pd.concat([doses_table(*option, goal, weights) for option in options], ignore_index=True)
    table.insert(0, "interval", [float(trial.plan.interval) for trial, _ in options])
    table.insert(1, "doses", [trial.plan.doses for trial, _ in options])
    table["keeps_ceilings"] = goal.accepts(np.fmax(table["trough_risk"], table["peak_risk"]).to_numpy())
    table["chosen"] = table.index == chosen
    return table.drop(columns="time")


def ceiling_notes(doses: pd.DataFrame, goal: Goal) -> tuple[str, list[str]]:
    """The alarm if the last interval passes a ceiling, or else an empty text; and warnings of earlier ones that do."""
    if passed := _passed(doses.iloc[-1], goal):
        alarm = (
            f"NO OPTION KEEPS THE CEILINGS. The doses shown come nearest, and are NOT advised: {passed}, where "
            f"{100 * goal.risk:g}% is accepted. Try a later start, a longer interval or a smaller size."
        )
        return Note(alarm, Kind.ADVICE), []
    early = [row for _, row in doses.iterrows() if _passed(row, goal)]
    if not early:
        return "", []
    worst = max(early, key=lambda row: np.fmax(row["trough_risk"], row["peak_risk"]))
    note = (
        f"A CEILING IS PASSED ON THE WAY, in {len(early)} of the {len(doses)} intervals. After the dose at "
        f"{worst['time']:g}, {_passed(worst, goal)}. Consider a later start."
    )
    return "", [Note(note, Kind.ADVICE)]


def later_notes(doses: pd.DataFrame, kept_up: pd.DataFrame, goal: Goal) -> list[str]:
    """Warn if the regimen misses its window, or would lead somewhere else if it were kept up."""
    last, later, notes = doses.iloc[-1], kept_up.iloc[-1], []
    if last["within"] < 0.5:
        notes.append(f"The window is more likely missed than met: the chance of being in it is {last['within']:.0%}.")
    passed = "" if _passed(last, goal) else _passed(later, goal)
    if passed or abs(later["mean"] - last["mean"]) > _STILL_CHANGING * abs(last["mean"]):
        notes.append(
            f"The patient is not at a steady state by {last['until']:g}. If these doses are kept up until "
            f"{later['until']:g}, the mean goes from {last['mean']:.4g} to {later['mean']:.4g}"
            f"{', and ' if passed else ''}{passed}. For a regimen to stay on, raise --doses."
        )
    return noted(Kind.ADVICE, notes)


def _passed(row: pd.Series, goal: Goal) -> str:
    """Words for the ceilings that this row is too likely to pass, if any."""
    return " and ".join(
        f"the chance of a {name} above {ceiling:g} is {100 * row[f'{name}_risk']:.3g}%"
        for name, ceiling in goal.ceilings.items()
        if not goal.accepts(np.asarray(row[f"{name}_risk"]))
    )
