"""The tables that the summary of dose advice and the patient's page share, each as a header and rows of text."""

import pandas as pd

from npsa.analyses.patient.dosing import Advice
from npsa.display.advice_words import estimate, number, percent, with_unit
from npsa.display.text import Table
from npsa.inputs.labels import Labels
from npsa.inputs.timeline import Timeline

Columns = dict[str, list[str]]
"""The cells of each column, by its heading."""


def time_heading(labels: Labels, timeline: Timeline) -> str:
    """The heading of a column of times, which are dates if the patient's file has those."""
    return labels.axis("time") if timeline.origin is None else "When"


def doses_table(advice: Advice) -> Table:
    """A row for each future dose, with what it leads to."""
    doses = advice.tables["doses"]
    timeline = advice.plan.timeline
    outcome_header, outcome_rows = _table_of(_outcome_columns(advice, doses))
    header = [time_heading(advice.labels, timeline), advice.labels.axis("dose"), "Until", *outcome_header]
    rows = []
    for dose, outcome in zip(doses.itertuples(), outcome_rows, strict=True):
        rows.append([timeline.cell(dose.time), number(dose.rounded_dose), timeline.cell(dose.until), *outcome])
    return header, rows


def maintenance_table(advice: Advice) -> Table | None:
    """The one row of the regimen that follows a single dose, if one does."""
    maintenance = advice.tables.get("maintenance")
    if maintenance is None:
        return None
    return _table_of({"Regimen": _regimens(advice, maintenance), **_outcome_columns(advice, maintenance)})


def options_table(advice: Advice) -> Table:
    """A row for each regimen that is worth comparing, with its first day and a remark on whether it was chosen."""
    options = advice.tables["options"]
    first_days = []
    remarks = []
    for option in options.itertuples():
        first_day = estimate(option.first_day_mean)
        if advice.aim.window is not None:
            first_day += f" ({percent(option.first_day_within)})"
        first_days.append(first_day)

        words = []
        if not option.keeps_ceilings:
            words.append("over ceiling")
        if option.chosen:
            words.append("chosen" if option.advised else "nearest")
        remarks.append(", ".join(words))

    heading = "Option" if options["advised"].any() else "Option (NOT ADVISED)"
    columns = {heading: _regimens(advice, options), **_outcome_columns(advice, options)}
    columns["First day"] = first_days
    columns[""] = remarks
    return _table_of(columns)


def _outcome_columns(advice: Advice, rows: pd.DataFrame) -> Columns:
    """The columns that say what each row leads to, with only the chances that were asked for."""
    columns = {}
    mean_heading = "Mean AUC" if advice.plan.measure.is_auc else "Mean level"
    columns[mean_heading] = [estimate(mean) for mean in rows["mean"]]
    percentiles = zip(rows["p05"], rows["p95"], strict=True)
    columns["5% to 95%"] = [f"{estimate(low)} to {estimate(high)}" for low, high in percentiles]
    if advice.aim.window is not None:
        for side in ("under", "within", "over"):
            columns[side.title()] = [percent(chance) for chance in rows[side]]

    ceilings = {ceiling.measure: ceiling for ceiling in advice.aim.ceilings}
    for measure in ("trough", "peak"):
        columns[measure.title()] = [estimate(level) for level in rows[measure]]
        if measure in ceilings:
            sign = ">" if ceilings[measure].strict else ">="
            heading = f"{measure.title()}{sign}{ceilings[measure].low:g}"
            columns[heading] = [percent(chance) for chance in rows[f"{measure}_risk"]]
    return columns


def _regimens(advice: Advice, rows: pd.DataFrame) -> list[str]:
    """Each row's regimen, as in "750 mg every 12 h"."""
    regimens = []
    for row in rows.itertuples():
        amount = with_unit(number(row.rounded_dose), advice.labels.unit("dose"))
        regimens.append(f"{amount} every {advice.plan.timeline.length(row.interval)}")
    return regimens


def _table_of(columns: Columns) -> Table:
    header = list(columns)
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return header, rows
