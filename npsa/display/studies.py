"""Target attainment, a dosing table and sampling times, as their reader gets them."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from npsa.analyses.studies.attainment import Attainment
from npsa.analyses.studies.dosing_table import DosingTable
from npsa.analyses.studies.sampling_design import SamplingDesign
from npsa.display.analyses import Shown
from npsa.display.figures.common import Draw, axis_title
from npsa.display.figures.studies import draw_attainment, draw_heat_maps, draw_sampling_design
from npsa.display.text import figure, paragraph, text_table
from npsa.inputs.labels import Labels
from pkmodels.errors import listing

_NOTICE = "This is a research tool, not a medical device. A clinician must judge any dose."


def _percent(share: float) -> str:
    return figure(100 * share, ".1f", "%")


def show_attainment(found: Attainment, labels: Labels, outeq: int) -> Shown:
    target, table, responses = found.target, found.tables["pta"], found.tables.get("cfr")
    has_mics, has_strata, goal = table["mic"].notna().any(), (table["stratum"] != "").any(), ", and ".join(target.words)
    header = ["Regimen", *["Stratum"] * int(has_strata), "Span"]
    header += [f"MIC {mic:g}" for mic in target.mics] if has_mics else ["Attainment", "95% interval"]
    lines = []
    for number, ((id, stratum), own) in enumerate(table.groupby(["regimen", "stratum"], sort=False)):
        first = own.iloc[0]
        span = "their own" if pd.isna(first["start"]) else f"{first['start']:g} to {first['end']:g}"
        lines.append([id, *[stratum] * int(has_strata), span, *map(_percent, own["pta"])])
        lines[-1] += [] if has_mics else [f"{_percent(first['low'])} to {_percent(first['high'])}"]
        lines[-1] += [] if responses is None else [_percent(responses["cfr"][number])]
    text = [
        "\n".join([*target.words, f"In {found.population}."]),
        text_table(header + ["CFR"] * (responses is not None), lines),
    ]
    if late := [f"{time:g} for {id}" for id, time in found.late_troughs.items()]:
        text.append(f"The trough is just before the next dose after the span: at {listing(late, 100)}.")
    figures: dict[str, Draw] = {}
    if has_mics:
        figures["pta"] = partial(draw_attainment, table=table, goal=goal, mic=axis_title(labels, outeq, "MIC"))
    if has_strata or not has_mics:
        maps = [(f"MIC {mic:g}, %" if has_mics else "%", own, "pta") for mic, own in table.groupby("mic", dropna=False)]
        overall = [] if responses is None else [("Cumulative fraction of response, %", responses, "cfr")]
        figures["heat_map"] = partial(draw_heat_maps, maps=overall or maps, goal=goal)
    return Shown(found.tables, found.warnings, "\n\n".join(text), figures)


def show_dosing_table(found: DosingTable, risk: float, enough: float) -> Shown:
    table, options = found.tables["dosing_table"], found.tables["options"]
    goal = ", and ".join(found.goal) + (f", against {found.against}" if found.against else "")
    harm = ", or ".join(found.toxic) or "no steady state"
    lines = [
        [
            *(
                row.stratum or "All",
                row.regimen + ("" if row.keeps_risk else "  NOT ADVISED"),
                f"{row.start:g} to {row.end:g}",
            ),
            *(_percent(row.attainment), f"{_percent(row.low)} to {_percent(row.high)}", _percent(row.risk)),
        ]
        for row in table.itertuples()
    ]
    rule = (
        f"Of the regimens that harm at most {risk:.0%}, it is the one with the least drug that attains {enough:.0%}, "
        f"or else about the most. In {found.population}."
    )
    text = [
        f"Target: {goal}\nHarm: {harm}",
        text_table(["Stratum", "Regimen", "Span", "Attainment", "95% interval", "Risk"], lines),
        *map(paragraph, (rule, _NOTICE)),
    ]
    maps = [("Attainment, %", options, "attainment"), *[("Risk, %", options, "risk")] * bool(options["risk"].any())]
    title = f"{goal}. Harm: {harm}. The chosen regimens are framed."
    return Shown(
        found.tables, found.warnings, "\n\n".join(text), {"heat_map": partial(draw_heat_maps, maps=maps, goal=title)}
    )


def show_sampling_design(found: SamplingDesign, patient: Mapping[str, float], labels: Labels, outeq: int) -> Shown:
    errors = [name for name in found.table if name.startswith("error_")]
    is_risk = found.aim == "risk"
    header = ["Design", "Times", *["Risk"] * is_risk, "Loss", *(name.removeprefix("error_") for name in errors)]
    lines = [
        [
            *(row["design"], row["times"], *[figure(row["criterion"], ".3g")] * is_risk),
            *(figure(100 * row["loss"], "+.0f", "%"), *(_percent(row[name]) for name in errors)),
        ]
        for row in found.table.to_dict("records")
    ]
    values = f", with {listing(f'{name} {value:.4g}' for name, value in patient.items())}" if patient else ""
    aim = {"auc": "the AUC", "parameters": "the parameters", "risk": "the multiple-model risk"}[found.aim]
    text = [
        paragraph(f"For {aim} on {found.regimen}{values}, sample at {listing(f'{time:.4g}' for time in found.best)}."),
        text_table(header, lines),
        paragraph(
            f"The last columns are the errors to expect of a patient's estimates, in {found.population}. Loss is how "
            "much worse a design meets the aim than the best. Times are taken to be kept exactly."
        ),
    ]
    figures = {"sampling_times": partial(draw_sampling_design, found=found, labels=labels, outeq=outeq)}
    return Shown({"sampling_times": found.table}, found.warnings, "\n\n".join(text), figures)
