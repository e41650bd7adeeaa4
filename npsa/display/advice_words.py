"""The sentences that the summary of dose advice and the patient's page share."""

import math

import pandas as pd

from npsa.analyses.patient.dose_aim import ceiling_words
from npsa.analyses.patient.dosing import Advice
from npsa.display.text import figure
from pkmodels.notes import Kind, kind_of

NOTICE = "This is a research tool, not a medical device. A clinician must judge any dose."
# The most differing amounts that the order lists in its one line.
_MOST_SPELT_OUT = 4


def number(value: float) -> str:
    """A time or an amount that was given, in full and with no exponent at any usual size."""
    return f"{value:.10g}"


def estimate(value: float) -> str:
    """A predicted level or AUC, to three figures or to a whole number. One that grows for ever has "no limit"."""
    if value == math.inf:
        return "no limit"
    if 100 <= abs(value) < 1e7:
        return figure(value, ".0f")
    return figure(value, ".3g")


def with_unit(text: str, unit: str) -> str:
    """The text with its unit, which may be empty."""
    return f"{text} {unit}".strip()


def percent(chance: float) -> str:
    """A chance as a percentage. None is shown as 0% or 100%, since it comes from a limited number of points."""
    if chance < 0.01:
        return "<1%"
    if chance > 0.99:
        return ">99%"
    return figure(100 * chance, ".0f", "%")


def measure_name(advice: Advice) -> str:
    """What is aimed at, such as "trough" or "AUC per 24 h"."""
    plan = advice.plan
    if plan.measure.is_auc:
        return plan.auc_name
    if plan.measure.after is None:
        return "trough"
    return f"concentration {plan.timeline.length(plan.measure.after)} after the dose"


def aim(advice: Advice) -> str:
    """The sentences that state the target, the window and the ceilings, as they were understood."""
    target = advice.aim.target
    window = advice.aim.window
    aims = []
    if target is not None:
        aims.append(f"a target of {target:g}")
    if window is not None:
        aims.append(f"a window of {window.low:g} to {window.high:g}")
    outeq = advice.plan.outeq
    output = advice.labels.texts.get(str(outeq), f"output {outeq}")
    text = f"Aim: {' in '.join(aims)} for the {measure_name(advice)}, of {output}."

    if advice.aim.ceilings:
        harms = ", and that of ".join(ceiling_words(ceiling) for ceiling in advice.aim.ceilings)
        text += f" The chance of {harms} must be {100 * advice.aim.risk:g}% or less."
    return text


def verdict(advice: Advice) -> str:
    """What stands in place of the order while there is a stop."""
    return f"NO DOSE IS ADVISED. {_stop_in_brief(advice)}. The figures below take the file and the aim as they stand."


def _stop_in_brief(advice: Advice) -> str:
    """What the stops come to, in a few words."""
    if any(kind_of(stop) == Kind.MISFIT for stop in advice.stops):
        return "Check and repeat the level"
    if len(advice.stops) == 1 and not advice.tables["options"]["keeps_ceilings"].any():
        return "No option keeps the ceilings"
    return "Settle each stop first"


def order(advice: Advice) -> str:
    """The advice in one line, as in "750 mg over 2 h every 24 h from Thu 5 Mar 08:00"."""
    if advice.hold is not None and advice.hold.until is not None:
        return _order_with_a_hold(advice, advice.hold.until)
    doses = advice.tables["doses"]
    if advice.is_at_steady_state:
        return f"{_regimen(advice, doses)}."

    amounts = doses["rounded_dose"].tolist()
    if len(amounts) == 1:
        return _order_of_one_dose(advice, amounts[0])
    if len(set(amounts)) == 1:
        return f"{_regimen(advice, doses)}, for {len(amounts)} doses."
    if len(amounts) <= _MOST_SPELT_OUT:
        what = ", then ".join(_amount(advice, amount) for amount in amounts)
    else:
        what = f"The {len(amounts)} amounts in the table"
    plan = advice.plan
    return f"{what}{_route(advice)}, every {plan.timeline.length(plan.interval)} from {plan.timeline.at(plan.start)}."


def _order_with_a_hold(advice: Advice, until: float) -> str:
    """The hold, and then the regimen. Doses for a horizon depend on their start, so they must be asked for again."""
    plan = advice.plan
    hold = f"HOLD until {plan.timeline.at(until)}, and measure a level."
    if "maintenance" in advice.tables:
        return f"{hold} Then {_regimen(advice, advice.tables['maintenance'])}."
    if advice.is_at_steady_state:
        return f"{hold} Then {_regimen(advice, advice.tables['doses'])}."

    start = plan.timeline.typed(until)
    if any(dose.steady_state or dose.time + dose.duration > plan.start for dose in advice.recorded.doses):
        # The file would otherwise be read as if the doses had gone on through the hold.
        return f"{hold} Then write in the file that the doses stopped, and ask again with `start={start}`."
    return f"{hold} Then ask again, with `start={start}`."


def _order_of_one_dose(advice: Advice, amount: float) -> str:
    """A single dose, with the maintenance regimen if one follows it."""
    what = f"{_dose(advice, amount)} once" if amount else "No dose"
    once = f"{what} at {advice.plan.timeline.at(advice.plan.start)}"
    if "maintenance" in advice.tables:
        return f"{once}, then {_regimen(advice, advice.tables['maintenance'])}."
    return f"{once}."


def _regimen(advice: Advice, doses: pd.DataFrame) -> str:
    """The table's first dose, repeated from its time on, as in "750 mg every 12 h from time 24"."""
    timeline = advice.plan.timeline
    first = doses.iloc[0]
    if not first["rounded_dose"]:
        return f"no dose from {timeline.at(first['time'])}"
    every = timeline.length(advice.plan.interval)
    return f"{_dose(advice, first['rounded_dose'])} every {every} from {timeline.at(first['time'])}"


def _dose(advice: Advice, amount: float) -> str:
    return _amount(advice, amount) + _route(advice)


def _amount(advice: Advice, amount: float) -> str:
    return with_unit(number(amount), advice.labels.unit("dose"))


def _route(advice: Advice) -> str:
    """What follows an amount, such as " over 2 h (input 2)". It may be empty.

    A dose with no duration may be a tablet, so it is never called a bolus, which on a ward means an IV push.
    """
    plan = advice.plan
    route = ""
    if plan.duration:
        route += f" over {plan.timeline.length(plan.duration)}"
    # A number that the patient's file has no need of would only puzzle the ward.
    has_other_inputs = any(dose.input > 0 for dose in advice.recorded.doses)
    if plan.input > 1 or has_other_inputs:
        route += f" (input {plan.input})"
    return route


def outcome(advice: Advice) -> str:
    """What the order leads to. A peak that was taken for a trough shows here, even where no guard can tell."""
    judged = advice.judged
    unit = advice.labels.unit(advice.plan.outeq)
    trough = with_unit(estimate(judged["trough"]), unit)
    peak = with_unit(estimate(judged["peak"]), unit)
    moment = "At steady state" if judged["until"] == math.inf else "In the last interval"
    text = f"{moment} the trough is about {trough}, and the peak about {peak}."

    if advice.is_at_steady_state and judged["first_day_under"] > 0.5:
        ending = ", so a loading dose may be needed." if advice.could_load else "."
        text += f" The first day is under the window with a chance of {percent(judged['first_day_under'])}{ending}"
    elif advice.is_at_steady_state and judged["first_day_over"] > 0.5:
        text += f" The first day is over the window with a chance of {percent(judged['first_day_over'])}."
    return text


def has_options(advice: Advice) -> bool:
    """Whether the table of options says anything that the table of doses does not."""
    return advice.rules.compares_regimens or advice.is_at_steady_state


def how_options_are_judged(advice: Advice) -> str:
    """The sentences above the table of options, which say at what time its figures hold."""
    if advice.aim.window is None:
        first_day = "First day is the mean by the end of the first day's doses."
    else:
        first_day = "First day is the mean, and the chance of being within, by the end of the first day's doses."
    if advice.is_at_steady_state:
        return f"Each option repeats one amount, and is judged at steady state. {first_day}"

    plan = advice.plan
    end = plan.times[-1] + plan.interval
    sentences = []
    if plan.doses > 1:
        sentences.append("Each option repeats one amount.")
    sentences.append(f"The figures and chances are for the last interval, which ends at {plan.timeline.at(end)}.")
    if plan.measure.is_auc:
        sentences.append(_span_of_the_auc(advice, end))
    sentences.append(first_day)
    return " ".join(sentences)


def _span_of_the_auc(advice: Advice, end: float) -> str:
    """Say over what time the options' AUCs are taken. They all run to the `end`, but may begin at different times."""
    timeline = advice.plan.timeline
    span = timeline.length(advice.plan.auc_span)
    starts = advice.tables["options"]["auc_from"]
    if starts.nunique() == 1:
        return f"The AUC is taken from {timeline.cell(starts[0])} to {timeline.cell(end)}, and given per {span}."
    return f"The AUC is taken over the whole intervals that cover the last {span}, and scaled to that."


def doses_heading(advice: Advice) -> str:
    heading = "The first day, dose by dose" if advice.is_at_steady_state else "Dose by dose"
    if advice.stops:
        return f"{heading} (NOT ADVISED. {_stop_in_brief(advice)})"
    if not advice.tables["doses"]["advised"].all():
        return f"{heading} (NOT ADVISED, since these are without the hold)"
    return heading


def maintenance_heading(advice: Advice) -> str:
    return "Then, at steady state (NOT ADVISED)" if advice.stops else "Then, at steady state"
