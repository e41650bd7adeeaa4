"""The rule by which a dosing table chooses each stratum's regimen, and the cautions that go with its choice.

Both work on a table with a row for each regimen in a stratum. Its `attainment` is the share of subjects who meet the
target, its `risk` the share who are harmed, and `keeps_risk` says whether that risk is allowed. Regimens at steady
state also have those two shares for their first 24 hours, as `first_day` and `first_day_risk`.

A stratum is a combination of values or bands of the covariates. `daily_dose` is the mean maintenance dose in 24 hours.
`total_dose` is the mean of all that is given until the time that is judged ends, and is NaN at steady state.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from pkmodels.errors import listing
from pkmodels.notes import Kind, Level, Note

_AS_GOOD = 0.01  # An attainment that is this near the best counts as equal to it.
LEAST_ATTAINMENT = 0.02
"""Below this, all regimens are about as good as none, and which of them is chosen means nothing."""


@dataclass(frozen=True, kw_only=True)
class ChoiceRule:
    """A regimen may harm at most the share `max_risk` of the subjects, and need attain no more than `enough`."""

    max_risk: float
    enough: float


def chosen_row(options: pd.DataFrame, rule: ChoiceRule, intervals: Mapping[str, float]) -> int:
    """The index of the row to advise among one stratum's options. If none keeps the risk, it is the least risky.

    Of the safe regimens that attain enough, or else about the most, it has the least drug, and of equals the longest
    interval. `intervals` has each regimen's hours between doses. Regimens that differ only in their loads are alike at
    steady state, so the first day decides among them.
    """
    safe = options[options["keeps_risk"]]
    if safe.empty:
        return options["risk"].idxmin()

    best_attainment = safe["attainment"].max()
    needed = rule.enough if best_attainment >= rule.enough else best_attainment - _AS_GOOD
    remaining = safe[safe["attainment"] >= needed]

    # A regimen at steady state has no total, and then all are compared by the day.
    drug_column = "total_dose" if options["total_dose"].notna().all() else "daily_dose"
    drug = remaining[drug_column].round(6)
    remaining = remaining[drug == drug.min()]

    hours = remaining["regimen"].map(intervals)
    remaining = remaining[hours == hours.max()]

    if "first_day" not in remaining:
        return remaining.index[0]
    safe_at_first = remaining[remaining["first_day_risk"] <= rule.max_risk]
    if safe_at_first.empty:
        return remaining["first_day_risk"].idxmin()
    return safe_at_first["first_day"].idxmax()


def cautions(chosen: pd.DataFrame, rule: ChoiceRule) -> list[str]:
    """The stops and warnings about the `chosen` rows, one row for each stratum. A stop says that nothing is advised.

    A stratum gets a stop if its regimen is too risky or attains next to nothing. It gets a warning if the regimen
    attains less than enough, or is too risky on its first day.
    """
    max_risk = f"{100 * rule.max_risk:g}%"
    messages: list[str] = []

    unsafe = chosen[~chosen["keeps_risk"]]
    if len(unsafe):
        text = (
            f"For {_strata_of(unsafe)}, NO regimen keeps the risk within {max_risk}, so none is advised. "
            "Try smaller doses or longer intervals."
        )
        messages.append(Note(text, Kind.ADVICE, Level.STOP))

    safe = chosen[chosen["keeps_risk"]]
    useless = safe[safe["attainment"] < LEAST_ATTAINMENT]
    if len(useless):
        text = (
            f"For {_strata_of(useless)}, NO regimen within the risk comes near the target, so none is advised. "
            "Check the target and its unit, or allow other doses."
        )
        messages.append(Note(text, Kind.ADVICE, Level.STOP))

    advised = safe.drop(useless.index)
    falling_short = advised[advised["attainment"] < rule.enough]
    if len(falling_short):
        text = (
            f"For {_strata_of(falling_short)}, no regimen within the risk attains {100 * rule.enough:g}%. "
            "Measure levels, and adjust."
        )
        messages.append(Note(text, Kind.ADVICE))

    if "first_day_risk" in advised:
        harmful = advised[advised["first_day_risk"] > rule.max_risk]
        if len(harmful):
            text = f"For {_strata_of(harmful)}, the regimen harms over {max_risk} on its first day. Try a smaller load."
            messages.append(Note(text, Kind.ADVICE))
    return messages


def _strata_of(rows: pd.DataFrame) -> str:
    """The names of the rows' strata. A study's only stratum has no name, and is called the population."""
    return listing(rows["stratum"].replace("", "the population"), most=20)
