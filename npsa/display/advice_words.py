"""The sentences and tables that the summary of dose advice and the patient's page share."""

import math

import pandas as pd

from npsa.analyses.patient.dosing import Advice
from npsa.display.text import Table, figure
from npsa.inputs.labels import Labels
from npsa.inputs.timeline import Timeline
from pkmodels.notes import Kind, kind_of

NOTICE = "This is a research tool, not a medical device. A clinician must judge any dose."
_MOST_SPELT_OUT = 4  # different amounts in the order's line


def number(value: float) -> str:
    """A time or an amount that was given, in full and with no exponent at any usual size."""
    return f"{value:.10g}"


def with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}".strip()


def percent(chance: float) -> str:
    """No chance is shown as 0% or 100%, since it comes from a limited number of points."""
    if chance < 0.01:
        return "<1%"
    if chance > 0.99:
        return ">99%"
    return figure(100 * chance, ".0f", "%")


def time_heading(labels: Labels, timeline: Timeline) -> str:
    return labels.axis("time") if timeline.origin is None else "When"


def measure_name(found: Advice) -> str:
    plan = found.plan
    if plan.measure == "auc":
        return plan.auc_name
    if plan.after is None:
        return "trough"
    return f"concentration {plan.timeline.length(plan.after)} after the dose"


def verdict(found: Advice) -> str:
    """What stands in place of the order while there is a stop."""
    return f"NO DOSE IS ADVISED. {_remedy(found)}. The figures below take the file and the aim as they stand."


def _remedy(found: Advice) -> str:
    if Kind.MISFIT in map(kind_of, found.stops):
        return "Check and repeat the level"
    if len(found.stops) == 1 and not found.tables["options"]["keeps_ceilings"].any():
        return "No option keeps the ceilings"
    return "Settle each stop first"


def order(found: Advice) -> str:
    """The advice in one line, as in "750 mg over 2 h every 24 h from Thu 5 Mar 08:00"."""
    plan = found.plan
    timeline = plan.timeline
    doses = found.tables["doses"]
    maintenance = found.tables.get("maintenance")
    if found.hold is not None and found.hold.until is not None:
        hold = f"HOLD until {timeline.at(found.hold.until)}, and measure a level."
        if maintenance is not None:
            return f"{hold} Then {_regimen(found, maintenance)}."
        if found.is_at_steady_state:
            return f"{hold} Then {_regimen(found, doses)}."
        start = timeline.typed(found.hold.until)
        if any(dose.steady_state or dose.time + dose.duration > plan.start for dose in found.recorded.doses):
            # The file would otherwise be read as if the doses had gone on through the hold.
            return f"{hold} Then write in the file that the doses stopped, and ask again with `start={start}`."
        return f"{hold} Then ask again, with `start={start}`."

    if found.is_at_steady_state:
        return f"{_regimen(found, doses)}."
    amounts = doses["rounded_dose"].tolist()
    if len(amounts) == 1:
        once = f"{_dose(found, amounts[0])} once" if amounts[0] else "No dose"
        once += f" at {timeline.at(plan.start)}"
        return f"{once}." if maintenance is None else f"{once}, then {_regimen(found, maintenance)}."
    if len(set(amounts)) == 1:
        return f"{_regimen(found, doses)}, for {len(amounts)} doses."
    if len(amounts) <= _MOST_SPELT_OUT:
        what = ", then ".join(with_unit(number(amount), found.labels.unit("dose")) for amount in amounts)
    else:
        what = f"The {len(amounts)} amounts in the table"
    return f"{what}{_route(found)}, every {timeline.length(plan.interval)} from {timeline.at(plan.start)}."


def outcome(found: Advice) -> str:
    """What the order leads to. A peak that was taken for a trough shows here, even where no guard can tell."""
    judged = found.judged
    unit = found.labels.unit(found.plan.outeq)
    trough, peak = (with_unit(_rounded(judged[name]), unit) for name in ("trough", "peak"))
    moment = "At steady state" if judged["until"] == math.inf else "In the last interval"
    text = f"{moment} the trough is about {trough}, and the peak about {peak}."
    if found.is_at_steady_state and judged["first_day_under"] > 0.5:
        text += f" The first day is under the window with a chance of {percent(judged['first_day_under'])}"
        text += ", so a loading dose may be needed." if found.could_load else "."
    elif found.is_at_steady_state and judged["first_day_over"] > 0.5:
        text += f" The first day is over the window with a chance of {percent(judged['first_day_over'])}."
    return text


def _regimen(found: Advice, doses: pd.DataFrame) -> str:
    timeline = found.plan.timeline
    first = doses.iloc[0]
    if not first["rounded_dose"]:
        return f"no dose from {timeline.at(first['time'])}"
    every = timeline.length(found.plan.interval)
    return f"{_dose(found, first['rounded_dose'])} every {every} from {timeline.at(first['time'])}"


def _dose(found: Advice, amount: float) -> str:
    return with_unit(number(amount), found.labels.unit("dose")) + _route(found)


def _route(found: Advice) -> str:
    """A dose with no duration may be a tablet, so it is never called a bolus, which on a ward means an IV push."""
    plan = found.plan
    route = f" over {plan.timeline.length(plan.duration)}" if plan.duration else ""
    # A number that the patient's file has no need of would only puzzle the ward.
    if plan.input > 1 or any(dose.input for dose in found.recorded.doses):
        route += f" (input {plan.input})"
    return route


def aim(found: Advice) -> str:
    goal = found.goal
    aims = []
    if goal.target is not None:
        aims.append(f"a target of {goal.target:g}")
    if goal.window is not None:
        aims.append(f"a window of {goal.window[0]:g} to {goal.window[1]:g}")
    output = found.labels.texts.get(str(found.plan.outeq), f"output {found.plan.outeq}")
    text = f"Aim: {' in '.join(aims)} for the {measure_name(found)}, of {output}."
    if ceilings := [f"a {name} above {ceiling:g}" for name, ceiling in goal.ceilings.items()]:
        text += f" The chance of {', and that of '.join(ceilings)} must be {100 * goal.risk:g}% or less."
    return text


def has_options(found: Advice) -> bool:
    return found.goal.compares_regimens or found.is_at_steady_state


def when(found: Advice) -> str:
    """Say at what time the figures of the options hold."""
    plan = found.plan
    timeline = plan.timeline
    options = found.tables["options"]
    first_day = "First day is the mean, and the chance of being within, by the end of the first day's doses."
    if found.goal.window is None:
        first_day = "First day is the mean by the end of the first day's doses."
    if found.is_at_steady_state:
        return f"Each option repeats one amount, and is judged at steady state. {first_day}"

    end = plan.times[-1] + plan.interval
    text = f"The figures and chances are for the last interval, which ends at {timeline.at(end)}."
    if plan.doses > 1:
        text = f"Each option repeats one amount. {text}"
    span = timeline.length(plan.auc_span)
    if plan.measure == "auc" and options["auc_from"].nunique() == 1:
        text += f" The AUC is taken from {timeline.cell(options['auc_from'][0])} to {timeline.cell(end)},"
        text += f" and given per {span}."
    elif plan.measure == "auc":
        text += f" The AUC is taken over the whole intervals that cover the last {span}, and scaled to that."
    return f"{text} {first_day}"


def doses_heading(found: Advice) -> str:
    heading = "The first day, dose by dose" if found.is_at_steady_state else "Dose by dose"
    if found.stops:
        return f"{heading} (NOT ADVISED. {_remedy(found)})"
    if not found.tables["doses"]["advised"].all():
        return f"{heading} (NOT ADVISED, since these are without the hold)"
    return heading


def maintenance_heading(found: Advice) -> str:
    return "Then, at steady state (NOT ADVISED)" if found.stops else "Then, at steady state"


def _figures(found: Advice, rows: pd.DataFrame) -> dict[str, list[str]]:
    """The columns that say what each row leads to, with only the chances that were asked for."""
    heading = "Mean AUC" if found.plan.measure == "auc" else "Mean level"
    columns = {heading: [_rounded(mean) for mean in rows["mean"]]}
    columns["5% to 95%"] = [f"{_rounded(a)} to {_rounded(b)}" for a, b in zip(rows["p05"], rows["p95"], strict=True)]
    if found.goal.window is not None:
        columns |= {name.title(): list(map(percent, rows[name])) for name in ("under", "within", "over")}
    for name in ("trough", "peak"):
        columns[name.title()] = list(map(_rounded, rows[name]))
        if name in found.goal.ceilings:
            columns[f"{name.title()}>{found.goal.ceilings[name]:g}"] = list(map(percent, rows[f"{name}_risk"]))
    return columns


def _table(columns: dict[str, list[str]]) -> Table:
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def doses_table(found: Advice) -> Table:
    doses = found.tables["doses"]
    timeline = found.plan.timeline
    header, figures = _table(_figures(found, doses))
    rows = []
    for dose, own in zip(doses.itertuples(), figures, strict=True):
        rows.append([timeline.cell(dose.time), number(dose.rounded_dose), timeline.cell(dose.until), *own])
    return [time_heading(found.labels, timeline), found.labels.axis("dose"), "Until", *header], rows


def maintenance_table(found: Advice) -> Table | None:
    maintenance = found.tables.get("maintenance")
    if maintenance is None:
        return None
    return _table({"Regimen": _regimens(found, maintenance), **_figures(found, maintenance)})


def options_table(found: Advice) -> Table:
    options = found.tables["options"]
    first_days = [_rounded(mean) for mean in options["first_day_mean"]]
    if found.goal.window is not None:
        chances = map(percent, options["first_day_within"])
        first_days = [f"{mean} ({chance})" for mean, chance in zip(first_days, chances, strict=True)]
    remarks = []
    for option in options.itertuples():
        words = [] if option.keeps_ceilings else ["over ceiling"]
        if option.chosen:
            words.append("chosen" if option.advised else "nearest")
        remarks.append(", ".join(words))
    heading = "Option" if options["advised"].any() else "Option (NOT ADVISED)"
    return _table(
        {heading: _regimens(found, options), **_figures(found, options), "First day": first_days, "": remarks}
    )


def _regimens(found: Advice, rows: pd.DataFrame) -> list[str]:
    unit = found.labels.unit("dose")
    return [
        f"{with_unit(number(row.rounded_dose), unit)} every {found.plan.timeline.length(row.interval)}"
        for row in rows.itertuples()
    ]


def _rounded(value: float) -> str:
    if value == math.inf:
        return "no limit"
    return figure(value, ".0f" if 100 <= abs(value) < 1e7 else ".3g")
