"""The messages that follow from what the chosen doses lead to: a missed aim, a passed ceiling, or accumulation.

They read rows of the table of doses. Such a row has a `dose`; the posterior `mean` and `median` of the measure that is
aimed at; the chance of being `within` the window; and the `trough_risk` and `peak_risk` of passing each ceiling.

Each row has the dose's `time`, and the time `until` at which its measure is taken. The `judged` row is that of the
regimen that goes on, or else of the last dose. A horizon is a set number of doses, after which a regimen is judged in
place of at steady state.

The aim is a target value, a window (a therapeutic range) or both, for one measure: the trough, the level at a set time
after a dose, or an AUC. Its `accepted` range is the window, or else that within a factor of 1.5 of the target, and it
`is_missed_by` a value outside that. A ceiling is a toxic limit on the trough or the peak, and is kept if the chance of
passing it is at most `aim.risk`. `direction` is the way in which doses move the output, and `rules.sizes` are the only
amounts that can be given, if there are any. A `Note` is a string that is a warning unless it names another level. A
stop withholds the advice.
"""

import numpy as np
import pandas as pd

from npsa.analyses.patient.dose_aim import DoseAim, ceiling_risk, ceiling_words
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_rules import DoseRules
from npsa.inputs.studied import readable
from npsa.inputs.timeline import Timeline
from pkmodels.notes import Kind, Level, Note, noted, reworded

# A mean that goes on to change by more than this share was not at steady state.
_STILL_CHANGING = 0.1
# Accumulation in a smaller share of the posterior than this is not warned of.
_NOTABLE_SHARE = 0.01
# A mean below this share of the target needs explaining.
_NOTABLY_SHORT = 0.9
# An outcome that is this many times past what the aim accepts is no advice.
_FAR_PAST = 1.5
_CHECK_THE_AIM = "Check the aim, the limits and the patient's file, with their units and decimal points."


def ceiling_messages(
    judged: pd.Series, doses: pd.DataFrame, aim: DoseAim, timeline: Timeline, direction: Direction
) -> list[str]:
    """A stop if the `judged` row is too likely to pass a ceiling, or else a message if one of the early `doses` is."""
    passed = _passed_ceilings(judged, aim)
    if not passed:
        return _early_ceiling_messages(doses, aim, timeline, direction)
    if direction == Direction.LOWER:
        remedy = "Doses lower this output, so try a shorter interval or a larger size."
    else:
        remedy = "Try a later start, a longer interval or a smaller size."
    text = (
        f"NO OPTION KEEPS THE CEILINGS. The doses shown come nearest, and are NOT advised: {passed}, where "
        f"{100 * aim.risk:g}% is accepted. {remedy}"
    )
    return [Note(text, Kind.ADVICE, Level.STOP)]


def _early_ceiling_messages(doses: pd.DataFrame, aim: DoseAim, timeline: Timeline, direction: Direction) -> list[str]:
    """Say where a regimen that keeps the ceilings in the end may pass one before. It is a warning if that is likely."""
    risky_rows = [row for _, row in doses.iterrows() if _passed_ceilings(row, aim)]
    if not risky_rows:
        return []
    worst = max(risky_rows, key=_risk)
    if _risk(worst) > 0.5:
        opening = "A CEILING IS PASSED ON THE WAY"
        level = Level.WARNING
    else:
        opening = "A ceiling may be passed on the way"
        level = Level.NOTE
    remedy = "The doses have not yet lowered it enough." if direction == Direction.LOWER else "Consider a later start."
    text = (
        f"{opening}, in {len(risky_rows)} of the first {len(doses)} intervals. After the dose at "
        f"{timeline.at(worst['time'])}, {_passed_ceilings(worst, aim)}. {remedy}"
    )
    return [Note(text, Kind.ADVICE, level)]


def aim_messages(aimed: pd.DataFrame, hindrances: list[str], aim: DoseAim, rules: DoseRules) -> list[str]:
    """Say what held the doses back, and how likely a window is to be met.

    `aimed` has the rows that the aim is for, and `hindrances` are the search's own messages. All are warnings if a
    row's median misses the aim. Otherwise they are notes. A hindrance that has a level of its own keeps it. A last note
    explains a mean that falls short of the target though nothing held the doses back.
    """
    messages = list(hindrances)
    within = aimed["within"].iloc[-1]
    if within < 0.5:
        messages.append(f"The window is more likely missed than met: the chance of being in it is {within:.0%}.")

    misses = [median for median in aimed["median"] if aim.is_missed_by(median)]
    if misses and not hindrances:
        messages.insert(0, f"The best that could be found misses the aim: the median is {readable(misses[0])}.")
    if misses:
        messages[0] = reworded(messages[0], f"{messages[0]} {_CHECK_THE_AIM}")
    messages = noted(Kind.ADVICE, messages, Level.WARNING if misses else Level.NOTE)

    is_free_choice = not hindrances and not rules.sizes
    if is_free_choice and aim.target is not None and aimed["mean"].iloc[-1] < _NOTABLY_SHORT * aim.target:
        text = (
            "The mean falls short of the target, because with this much uncertainty the expected miss is then least. "
            "`bias_weight=1` puts the mean on the target."
        )
        messages.append(Note(text, Kind.ADVICE, Level.NOTE))
    return messages


def no_option_stops(judged: pd.Series, aim: DoseAim, direction: Direction) -> list[str]:
    """A stop if the best regimen is far too much drug, or is no dose because all the others are."""
    accepted = aim.accepted
    median = judged["median"]
    if direction == Direction.LOWER:
        falls_short = median > accepted.high
        goes_far_past = median < accepted.low / _FAR_PAST
        side = "UNDER"
    else:
        falls_short = median < accepted.low
        goes_far_past = median > accepted.high * _FAR_PAST
        side = "OVER"

    is_no_dose = judged["dose"] == 0
    if is_no_dose and falls_short:
        text = f"NO DOSE THAT IS ALLOWED COMES NEARER TO THE AIM THAN NONE. {_CHECK_THE_AIM} Allow a smaller size."
    elif not is_no_dose and goes_far_past:
        text = (
            f"EVERY OPTION IS FAR {side} THE AIM: the nearest leads to about {readable(median)}. Check each covariate "
            f"and its unit. {_CHECK_THE_AIM} If all are right, allow a smaller size or a longer interval."
        )
    else:
        return []
    return [Note(text, Kind.ADVICE, Level.STOP)]


def accumulation_warnings(regimen: pd.Series) -> list[str]:
    """A warning if the regimen's chance of `no_steady_state` is notable. It counts as over any window or ceiling."""
    if regimen["no_steady_state"] < _NOTABLE_SHARE:
        return []
    text = (
        f"There is a chance of {regimen['no_steady_state']:.0%} that these doses outrun the patient's elimination, so "
        "that the drug accumulates without limit. That counts as over, and is left out of the means. Measure a level."
    )
    return [Note(text, Kind.NO_STEADY_STATE)]


def past_the_horizon_messages(last: pd.Series, later: pd.Series, aim: DoseAim, timeline: Timeline) -> list[str]:
    """Say so if a regimen that was judged at a horizon would lead somewhere else if it were continued.

    `last` is the row of its last dose, and `later` that of a like dose many intervals on.
    """
    newly_passed = ""
    if not _passed_ceilings(last, aim):
        newly_passed = _passed_ceilings(later, aim)
    has_settled = abs(later["mean"] - last["mean"]) <= _STILL_CHANGING * abs(last["mean"])
    if has_settled and not newly_passed:
        return []

    change = f"the mean goes from {last['mean']:.4g} to {later['mean']:.4g}"
    if newly_passed:
        change += f", and {newly_passed}"
    text = (
        f"The patient is not at a steady state by {timeline.at(last['until'])}. If these doses are kept up until "
        f"{timeline.at(later['until'])}, {change}. For a regimen to stay on, leave out `doses`."
    )
    leaves_the_aim = aim.is_missed_by(later["median"]) or _risk(later) > 0.5
    return [Note(text, Kind.ADVICE, Level.WARNING if leaves_the_aim else Level.NOTE)]


def _risk(row: pd.Series) -> float:
    """The greater of the chances of passing a ceiling, or 0 if there is no ceiling."""
    return float(np.nan_to_num(ceiling_risk(row)))


def _passed_ceilings(row: pd.Series, aim: DoseAim) -> str:
    """Words for the ceilings that this row is too likely to pass. They are empty if it keeps them all."""
    clauses = []
    for ceiling in aim.ceilings:
        chance = row[f"{ceiling.measure}_risk"]
        if not aim.accepts(np.asarray(chance)):
            clauses.append(f"the chance of {ceiling_words(ceiling)} is {100 * chance:.3g}%")
    return " and ".join(clauses)
