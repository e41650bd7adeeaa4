"""Target attainment, a dosing table and sampling times, as the text and the figures that their reader gets."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from npsa.analyses.studies.attainment import Attainment
from npsa.analyses.studies.dosing_table import DosingTable
from npsa.analyses.studies.regimen_choice import LEAST_ATTAINMENT
from npsa.analyses.studies.sampling_design import SamplingDesign
from npsa.display.analyses import Shown
from npsa.display.figures.common import Draw, axis_title
from npsa.display.figures.studies import HeatMap, draw_attainment, draw_heat_maps, draw_sampling_design
from npsa.display.text import figure, paragraph, sentences, significant, text_table
from npsa.inputs.labels import Labels
from pkmodels.errors import listing

_NOTICE = "This is a research tool, not a medical device. A clinician must judge any dose."
_AIMS_IN_WORDS = {
    "auc": "the AUC",
    "auc24": "the AUC per 24 hours",
    "parameters": "the parameters",
    "risk": "the multiple-model risk",
}


def _percent(share: float) -> str:
    return figure(100 * share, ".1f", "%")


def _span_words(start: float, end: float) -> str:
    """A span of time in words. A row that pools the fitted subjects has none, since each has its own."""
    if pd.isna(start):
        return "their own"
    return f"{start:g} to {end:g}"


def _judged_over(row: pd.Series, at_steady_state: list[str]) -> str:
    """The span of a row's regimen, or "steady state", where a span of 0 to 12 would read as the first 12 hours."""
    if row["regimen"] in at_steady_state:
        return "steady state"
    return _span_words(row["start"], row["end"])


def _interval_words(row: pd.Series) -> str:
    return f"{_percent(row['low'])} to {_percent(row['high'])}"


def _table_of(lines: list[dict[str, str]]) -> str:
    """A table as text, from lines that each have their cells under the same headings."""
    return text_table(list(lines[0]), [list(line.values()) for line in lines])


def show_attainment(attainment: Attainment, labels: Labels, outeq: int) -> Shown:
    """The summary and the figures of `npsa.pta`."""
    heading = "\n".join([*attainment.target.words, f"In {attainment.subjects_in_words}."])
    if attainment.variation_words:
        heading += f"\n{paragraph(attainment.variation_words)}"
    paragraphs = [heading, _attainment_table(attainment)]
    if attainment.first_day_words:
        paragraphs.append(paragraph(f"In brackets is the attainment on the first day. {attainment.first_day_words}"))
    if attainment.late_troughs:
        times = [f"{time:g} for {regimen}" for regimen, time in attainment.late_troughs.items()]
        paragraphs.append(f"The trough is just before the next dose after the span: at {listing(times, 100)}.")
    figures = _attainment_figures(attainment, labels, outeq)
    return Shown(attainment.tables, attainment.warnings, "\n\n".join(paragraphs), figures)


def _attainment_table(attainment: Attainment) -> str:
    """A line for each regimen in each stratum, with its attainment at each MIC, or else with its 95% interval."""
    table = attainment.tables["pta"]
    responses = attainment.tables.get("cfr")
    has_mics = table["mic"].notna().any()
    has_strata = (table["stratum"] != "").any()

    def with_first_day(row: pd.Series, column: str) -> str:
        if attainment.first_day_words:
            return f"{_percent(row[column])} ({_percent(row['first_day'])})"
        return _percent(row[column])

    lines = []
    for number, (_, rows) in enumerate(table.groupby(["regimen", "stratum"], sort=False)):
        first_row = rows.iloc[0]
        line = {"Regimen": first_row["regimen"]}
        if has_strata:
            line["Stratum"] = first_row["stratum"]
        line["Span"] = _judged_over(first_row, attainment.at_steady_state)
        if has_mics:
            for _, row in rows.iterrows():
                line[f"MIC {row['mic']:.10g}"] = with_first_day(row, "pta")
        else:
            line["Attainment"] = with_first_day(first_row, "pta")
            line["95% interval"] = _interval_words(first_row)
        if responses is not None:
            line["CFR"] = with_first_day(responses.iloc[number], "cfr")
        lines.append(line)
    return _table_of(lines)


def _attainment_figures(attainment: Attainment, labels: Labels, outeq: int) -> dict[str, Draw]:
    """Curves of the attainment against the MIC, if there are MICs; and heat maps, unless those curves show it all."""
    table = attainment.tables["pta"]
    title = ", and ".join(attainment.target.words)
    has_mics = table["mic"].notna().any()
    has_strata = (table["stratum"] != "").any()
    figures: dict[str, Draw] = {}
    if has_mics:
        figures["pta"] = partial(draw_attainment, table=table, title=title, mic_label=axis_title(labels, outeq, "MIC"))
    if has_mics and not has_strata:
        return figures

    if "cfr" in attainment.tables:
        maps = [HeatMap("Cumulative fraction of response, %", attainment.tables["cfr"], "cfr")]
    elif has_mics:
        maps = [HeatMap(f"MIC {mic:g}, %", rows, "pta") for mic, rows in table.groupby("mic")]
    else:
        maps = [HeatMap("%", table, "pta")]
    figures["heat_map"] = partial(draw_heat_maps, maps=maps, title=title)
    return figures


def show_dosing_table(dosing: DosingTable) -> Shown:
    """The summary and the figure of `npsa.dosing_table`."""
    target = ", and ".join(dosing.target_words)
    if dosing.mic_words:
        target += f", against {dosing.mic_words}"
    harm = ", or ".join(dosing.toxic_words) or "no steady state"
    lines = [_dosing_line(row, dosing.at_steady_state) for _, row in dosing.tables["dosing_table"].iterrows()]
    legend = (
        f"Of the regimens that harm at most {100 * dosing.rule.max_risk:g}%, it is the one with the least drug that "
        f"attains {100 * dosing.rule.enough:g}%, or else about the most. Under, within and over are the shares against "
        f"the target, and the 95% interval is of the share within. The median is of the {dosing.measure_words}. "
        f"In {dosing.subjects_in_words}. {dosing.variation_words}"
    )
    paragraphs = [f"Target: {target}\nHarm: {harm}", _table_of(lines), paragraph(legend)]
    if dosing.first_day_words:
        meaning = "Day 1 is the share within the target on the first day."
        paragraphs.append(paragraph(f"{meaning} {dosing.first_day_words}"))
    paragraphs.append(_NOTICE)

    title = f"{target}. Harm: {harm}. The chosen regimens are framed."
    figures = {"heat_map": partial(draw_heat_maps, maps=_dosing_maps(dosing), title=title)}
    return Shown(dosing.tables, dosing.warnings, "\n\n".join(paragraphs), figures)


def _dosing_line(row: pd.Series, at_steady_state: list[str]) -> dict[str, str]:
    """A stratum's cells, by their headings. Where no regimen keeps the risk or comes near the target, none is named."""
    stratum = row["stratum"] or "All"
    line = {
        "Stratum": stratum,
        "Regimen": row["regimen"],
        "Span": _judged_over(row, at_steady_state),
        "Under": _percent(row["under"]),
        "Within": _percent(row["within"]),
        "Over": _percent(row["over"]),
        "95% interval": _interval_words(row),
        "Median": significant(row["median"]),
        "Risk": _percent(row["risk"]),
    }
    if "first_day" in row:
        line["Day 1"] = _percent(row["first_day"])

    withheld = dict.fromkeys(line, "-")
    withheld["Stratum"] = stratum
    withheld["Regimen"] = "all NOT ADVISED"
    if not row["keeps_risk"]:
        withheld["Risk"] = f">= {_percent(row['risk'])}"
        return withheld
    if row["attainment"] < LEAST_ATTAINMENT:
        withheld["Within"] = f"< {_percent(LEAST_ATTAINMENT)}"
        return withheld
    return line


def _dosing_maps(dosing: DosingTable) -> list[HeatMap]:
    """The heat maps of all the regimens that were tried. That of the risk is left out if nobody is harmed."""
    options = dosing.tables["options"]
    maps = [HeatMap("Attainment, %", options, "attainment")]
    if options["risk"].any():
        maps.append(HeatMap("Risk, %", options, "risk"))
    maps.append(HeatMap("Under the target, %", options, "under"))
    if dosing.first_day_words:
        maps.append(HeatMap("Attainment on the first day, %", options, "first_day"))
    return maps


def show_sampling_design(design: SamplingDesign, patient: Mapping[str, float], labels: Labels, outeq: int) -> Shown:
    """The summary and the figure of `npsa.sampling_times`. `patient` has the covariates that the design is for."""
    case = design.regimen
    if patient:
        covariates = listing(f"{name} {value:.4g}" for name, value in patient.items())
        case += f", with {covariates}"
    best_times = listing(f"{time:.10g}" for time in design.best_times)
    advice = f"For {_AIMS_IN_WORDS[design.aim]} on {case}, sample at {best_times}."
    legend = (
        f"The last columns are the errors to expect of a patient's estimates, in {design.source}, with each level's "
        f"SD from the {design.sd_from}. Loss is how much worse a design meets the aim than the best. The span is "
        f"{_span_words(design.span.start, design.span.end)}, and a sample at a dose's time is taken just before it. "
        "Times are taken to be kept exactly."
    )
    paragraphs = [paragraph(advice), _design_table(design), paragraph(legend)]
    assumed = [design.variation_words, design.error_words]
    if design.is_judged_later:
        assumed.append("The AUC is that of the doses to come: at steady state a day later, and at a new visit.")
    if any(assumed):
        paragraphs.append(sentences(*assumed))
    figures = {"sampling_times": partial(draw_sampling_design, design=design, labels=labels, outeq=outeq)}
    return Shown({"sampling_times": design.table}, design.warnings, "\n\n".join(paragraphs), figures)


def _design_table(design: SamplingDesign) -> str:
    """A line for each design, with its times, its risk if that is the aim, its loss, and the error of each estimate."""
    error_columns = [name for name in design.table.columns if name.startswith("error_")]
    header = ["Design", "Times"]
    if design.aim == "risk":
        header.append("Risk")
    header.append("Loss")
    header += [name.removeprefix("error_") for name in error_columns]

    lines = []
    for row in design.table.to_dict("records"):
        line = [row["design"], row["times"]]
        if design.aim == "risk":
            line.append(figure(row["criterion"], ".3g"))
        line.append(figure(100 * row["loss"], "+z.0f", "%"))
        line += [_percent(row[name]) for name in error_columns]
        lines.append(line)
    return text_table(header, lines)
