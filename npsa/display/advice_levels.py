"""What the summary of dose advice and the patient's page say of the levels: both readings of one, and the next."""

import math

import pandas as pd

from npsa.analyses.patient.dosing import Advice
from npsa.analyses.patient.next_level import LevelReason
from npsa.display.advice_words import estimate, measure_name, number, percent, with_unit
from npsa.display.text import Table


def readings_heading(advice: Advice) -> str:
    """The sentence above the table of both readings, which names the levels in doubt. It is empty if there are none."""
    if advice.readings is None:
        return ""
    last_block = len(advice.recorded.occasions) - 1
    names = []
    for level in advice.readings.levels:
        when = "in an earlier occasion"
        if level.block == last_block:
            when = f"at {advice.plan.timeline.at(level.sample.time)}"
        names.append(f"{level.written} {when}")
    return f"The OUT of {', with that of '.join(names)} can be read in two ways. NEITHER IS ADVISED."


def readings_table(advice: Advice) -> Table:
    """A row for each reading, with its chance, the level at the start, and the doses that would follow."""
    assert advice.readings is not None
    rows = []
    for _, reading in advice.tables["readings"].iterrows():
        chance = "not known" if math.isnan(reading["chance"]) else percent(reading["chance"])
        cells = ["not known", "not known"]
        if not math.isnan(reading["dose"]):
            level = f"{estimate(reading['level_now'])} ({estimate(reading['p05'])} to {estimate(reading['p95'])})"
            cells = [level, _doses(advice, reading)]
        rows.append([f"It is {reading['reading']}", chance, *cells])
    level_heading = f"Level at {advice.plan.timeline.at(advice.readings.start)}"
    return ["Reading", "Chance", level_heading, "The doses would be"], rows


def _doses(advice: Advice, reading: pd.Series) -> str:
    """One reading's doses, as in "hold until time 90, then 500 mg every 12 h"."""
    timeline = advice.plan.timeline
    unit = advice.labels.unit("dose")
    if reading["hold_until"] == math.inf:
        return "none"
    amount = with_unit(number(reading["dose"]), unit)
    regimen = f"{amount} every {timeline.length(reading['interval'])}"
    if not math.isnan(reading["hold_until"]):
        return f"hold until {timeline.at(reading['hold_until'])}, then {regimen}"
    first = with_unit(number(reading["first_dose"]), unit)
    if advice.plan.doses == 1 and not advice.is_at_steady_state and "maintenance" not in advice.tables:
        return f"{first} once"
    if reading["first_dose"] == reading["dose"]:
        return regimen
    if "maintenance" in advice.tables:
        once = f"{first} once" if reading["first_dose"] else "no dose at first"
        return f"{once}, then {regimen}"
    return f"{first} at first, and {amount} at last"


def readings_remark(advice: Advice) -> str:
    """The sentences below the table of both readings, on what it takes for the level to be right."""
    if advice.readings is None:
        return ""
    right = advice.tables["readings"].iloc[-1]
    if math.isnan(right["dose"]):
        return (
            "THE MODEL CANNOT FOLLOW THIS LEVEL. That does not make it wrong: a dose or its time may be recorded "
            "wrongly, or the model may not describe this patient. If the level is right, no figure here holds."
        )
    text = "The level is the median, with its 5% to 95% range."
    if not math.isnan(right["clearance_factor"]):
        text += (
            f" If the OUT is right, the clearance has suddenly become about {right['clearance_factor']:.2g} times what "
            "was expected, and the doses take it to stay so."
        )
    if right["other_blunders"]:
        text += f" For the OUT to be right, {right['other_blunders']} other level(s) must be wrong."
    return f"{text} The chances know nothing of how the patient is, or of how the sample was drawn."


def next_level(advice: Advice) -> str:
    """The sentences that say when the next level is best taken, and why."""
    due = advice.next_level
    when = advice.plan.timeline.at(due.time)
    if due.reason in (LevelReason.STOP, LevelReason.EXCLUDED):
        return "Next level: now, before any further dose."
    if due.reason == LevelReason.HOLD:
        return f"Next level: at {when}, and before any further dose."

    opening = f"Next level: just before {when}"
    aim = advice.aim.without_waiting
    limits = f"{estimate(aim.low)} to {estimate(aim.high)}"
    if due.reason == LevelReason.ROUTINE:
        return f"{opening}, as a routine, or sooner if the patient changes."
    chance = f"the chance that the {measure_name(advice)} is outside {limits}"
    if due.reason == LevelReason.TOO_MUCH:
        return f"{opening}. By then {chance}, from too much drug, is {percent(due.chance)}."
    return f"{opening}. By then the level has settled on these doses, and {chance} is {percent(due.chance)}."
