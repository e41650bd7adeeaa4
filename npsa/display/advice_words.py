"""The sentences and tables that the summary of dose advice and the patient's page share."""

import pandas as pd

from npsa.analyses.dosing import Advice
from npsa.display.text import Table, figure

NOTICE = "This is a research tool, not a medical device. A clinician must judge any dose."


def number(value: float) -> str:
    """A time or an amount that was given, in full and with no exponent at any usual size."""
    return f"{value:.10g}"


def percent(chance: float) -> str:
    """No chance is shown as 0% or 100%, since it comes from a limited number of points."""
    return "<1%" if chance < 0.01 else ">99%" if chance > 0.99 else figure(100 * chance, ".0f", "%")


def measure_name(found: Advice) -> str:
    plan = found.plan
    if plan.measure == "auc":
        return f"AUC per {plan.auc_per or plan.interval:g}"
    return "trough" if plan.after is None else f"concentration {plan.after:g} after the dose"


def regimen(found: Advice) -> str:
    plan, amounts = found.plan, found.tables["doses"]["dose"]
    how = f"{f'infused over {plan.duration:g}' if plan.duration else 'as a bolus'} (input {plan.input})"
    what = f"{amounts[0]:.6g}" if amounts.nunique() == 1 else "The amounts in the table,"
    if plan.doses == 1:
        return f"{what} at time {number(plan.start)}, {how}, for an interval of {plan.interval:g}."
    return f"{what} every {plan.interval:g}, {how}: {plan.doses} doses from time {number(plan.start)}."


def aim(found: Advice) -> str:
    goal, aims = found.goal, []
    if goal.target is not None:
        aims.append(f"a target of {goal.target:g}")
    if goal.window is not None:
        aims.append(f"a window of {goal.window[0]:g} to {goal.window[1]:g}")
    output = found.labels.texts.get(str(found.plan.outeq), f"output {found.plan.outeq}")
    text = f"Aim: {' in '.join(aims)} for the {measure_name(found)}, of {output}."
    if ceilings := [f"a {name} above {ceiling:g}" for name, ceiling in goal.ceilings.items()]:
        text += f" The chance of {', and that of '.join(ceilings)} must be {100 * goal.risk:g}% or less."
    return text


def when(found: Advice) -> str:
    """Say at what time the figures of the options hold."""
    plan, options = found.plan, found.tables["options"]
    end = number(plan.times[-1] + plan.interval)
    text = f"The figures and chances are for the last interval, which ends at time {end}."
    if found.goal.one_amount and plan.doses > 1:
        text = f"Each option repeats one amount. {text}"
    if plan.measure == "auc" and options["auc_from"].nunique() == 1:
        text += f" The AUC is taken from {number(options['auc_from'][0])} to {end}, and given per "
        text += f"{plan.auc_per or plan.interval:g} units of time."
    elif plan.measure == "auc":
        text += f" The AUC is taken over the whole intervals that cover the last {plan.auc_per:g}, and scaled to that."
    return text


def figures_table(found: Advice, rows: pd.DataFrame) -> Table:
    """What each row of `doses` or `options` leads to, with only the chances that were asked for."""
    columns = {"Mean": [_rounded(mean) for mean in rows["mean"]]}
    columns["5% to 95%"] = [f"{_rounded(a)} to {_rounded(b)}" for a, b in zip(rows["p05"], rows["p95"], strict=True)]
    if found.goal.window is not None:
        columns |= {name.title(): list(map(percent, rows[name])) for name in ("under", "within", "over")}
    for name in ("trough", "peak"):
        columns[name.title()] = list(map(_rounded, rows[name]))
        if name in found.goal.ceilings:
            columns[f"{name.title()}>{found.goal.ceilings[name]:g}"] = list(map(percent, rows[f"{name}_risk"]))
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def doses_table(found: Advice) -> Table:
    doses = found.tables["doses"]
    header, rows = figures_table(found, doses)
    own = [[number(row.time), f"{row.dose:.6g}", number(row.until)] for row in doses.itertuples()]
    return [found.labels.axis("time"), found.labels.axis("dose"), "Until", *header], [
        left + right for left, right in zip(own, rows, strict=True)
    ]


def options_table(found: Advice) -> Table:
    options = found.tables["options"]
    header, rows = figures_table(found, options)
    lines = []
    for option, row in zip(options.itertuples(), rows, strict=True):
        verdict = "" if option.keeps_ceilings else "over ceiling"
        if option.chosen:
            verdict = "chosen" if option.keeps_ceilings else "over ceiling, nearest"
        lines.append([f"{option.dose:.6g} every {option.interval:g}", *row, verdict])
    return ["Option", *header, ""], lines


def _rounded(value: float) -> str:
    return figure(value, ".0f" if 100 <= abs(value) < 1e7 else ".3g")
