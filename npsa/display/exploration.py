"""What is learnt from data before a fit, as its reader gets it: the first look, NCA and the assay's polynomial."""

from functools import partial
from pathlib import PurePath

import pandas as pd

from npsa.analyses.data.assay import COEFFICIENTS, AssayFit
from npsa.analyses.data.exploration import Exploration
from npsa.analyses.data.nca_table import Nca, nca_summary
from npsa.display.analyses import Shown
from npsa.display.figures.exploration import draw_assay, exploration_figures
from npsa.display.pages.page import Picture, Section, document
from npsa.display.text import Table, fact_list, figure, frame_table, paragraph, significant, text_table
from npsa.inputs.labels import Labels
from pkmodels.notes import Level, at_level, stops_and_warnings

_ABSORBED = "Volumes are in the unit of DOSE over that of OUT. After absorption, cl and vz are apparent: CL/F and Vz/F."
# title: (how its figures' names start, how to read them)
_FIGURES = {
    "Profiles": (("profiles",), "Lines join a subject's samples. Triangles are censored samples, at their limit."),
    "By dose": (
        ("by_dose",),
        "If the drug is linear and has not accumulated, the colours mix once levels are divided by the dose.",
    ),
    "What the ranges allow": (
        ("ranges",),
        "The samples should lie well inside the band. If they lie at its edge, widen the ranges or check the units.",
    ),
    "Covariates": (
        ("covariates", "correlations"),
        "Each subject counts once, with its median. A search can hardly tell two correlated covariates apart.",
    ),
}


def show_exploration(found: Exploration) -> Shown:
    tables = {"samples": found.samples, "covariates": found.covariates.rename_axis("id").reset_index()}
    if found.nca and len(found.nca.table):
        tables["nca"] = found.nca.table
    text = fact_list(found.facts)
    warnings = [*found.suspects, *found.warnings]
    return Shown(tables, warnings, text, exploration_figures(found), pages={"explore": partial(_page, found)})


def _page(found: Exploration) -> str:
    figures = exploration_figures(found)
    count = len(stops_and_warnings(found.suspects))
    verdict = f"{count} row(s) look suspect. Check them before you fit." if count else "No row looks suspect."
    messages = [*found.suspects, *found.warnings]
    assumed = " ".join(at_level(Level.NOTE, messages))
    sections = [Section("The data", verdict, not count, assumed, found.facts, warnings=stops_and_warnings(messages))]
    for title, (starts, note) in _FIGURES.items():
        if pictures := [Picture.of(name, draw) for name, draw in figures.items() if name.startswith(starts)]:
            tables = [_covariate_table(found.covariates, found.labels)] if title == "Covariates" else []
            sections.append(Section(title, note=note, tables=tables, pictures=pictures))
    if found.nca and len(found.nca.table):
        first = found.nca.table[found.nca.table["outeq"] == found.nca.table["outeq"].min()]
        own_notes = [each for each in at_level(Level.NOTE, found.nca.warnings) if each not in found.warnings]
        note = " ".join(
            [f"This is the first output; nca.csv has every profile of every output. {_ABSORBED}", *own_notes]
        )
        table = _nca_table(nca_summary(first), found.labels)
        sections.append(Section("Non-compartmental analysis", note=note, tables=[table]))
    return document(f"npsa: a first look at {PurePath(found.source).name}", sections)


def _covariate_table(covariates: pd.DataFrame, labels: Labels) -> Table:
    return ["Covariate", "Subjects", "Median", "Minimum", "Maximum"], [
        [labels.axis(name), str(values.count()), *map(figure, (values.median(), values.min(), values.max()))]
        for name, values in covariates.items()
    ]


def _nca_table(summary: pd.DataFrame, labels: Labels) -> Table:
    header = ["Profiles", "Measure", "n", "Median", "Minimum", "Maximum", "Geometric mean", "CV"]
    groups = [f"{labels.name(row.outeq)}, {row.route}, {row.state}" for row in summary.itertuples()]
    return header, [
        [
            *("" if group == above else group, row.measure, str(row.n)),
            *map(significant, (row.median, row.least, row.most, row.geometric_mean)),
            figure(100 * row.geometric_cv, ".0f", "%"),
        ]
        for row, group, above in zip(summary.itertuples(), groups, ["", *groups], strict=False)
    ]


def show_nca(found: Nca) -> Shown:
    summary = nca_summary(found.table)
    heading = paragraph(f"{len(found.table)} profile(s), by the linear-up log-down rule. {_ABSORBED}")
    text = f"{heading}\n\n{text_table(*_nca_table(summary, Labels()))}"
    return Shown({"nca": found.table, "nca_summary": summary}, found.warnings, text, {})


def show_assay(found: AssayFit) -> Shown:
    table = found.polynomials
    line = ", ".join(f"{value:.4g}" for value in table.loc[table["chosen"], COEFFICIENTS].iloc[0])
    text = f"{text_table(*frame_table(table, '.4g'))}\n\nThe chosen polynomial, for #Err or `assay`: {line}"
    return Shown({"assay": table}, found.warnings, text, {"assay": partial(draw_assay, found=found)})
