"""Words the findings of a covariate search, and gathers them with its forest plot and its model file.

The search's table `covariates` has a row for each coefficient, with the selected ones first and then the strongest.
"""

import math
from functools import partial
from typing import Any

import pandas as pd

from npsa.analyses.covariates.findings import CovariateFindings
from npsa.display.analyses import Shown
from npsa.display.figures.covariates import draw_forest
from npsa.display.text import figure, paragraph, text_table
from npsa.results.run import has_support_points, reading_options
from pkmodels.messages import option_text

_RUNNERS_UP = 5  # So many of the coefficients that were not selected are listed.


def show_covariates(findings: CovariateFindings) -> Shown:
    """The search's tables and warnings, with its summary, its forest plot and model.txt."""
    coefficients = findings.tables["covariates"]
    selected = coefficients[coefficients["selected"]]
    opening = (
        f"{findings.tried_count} relation(s) were tried. One entered at p < {findings.forward:.2g}, and stayed at "
        f"p < {findings.backward:.2g}. The SD of the residual error is taken from the {findings.sd_from}."
    )
    parts = [paragraph(opening)]
    if len(selected):
        parts.append("Selected:\n" + _coefficient_table(selected.to_dict("records")))
        parts.append(_variability_table(findings.tables["spread"], selected["parameter"]))
    else:
        parts.append("None was selected. The intervals say how large an effect these data could have missed.")
    runners_up = _runners_up(coefficients)
    if runners_up:
        parts.append("The strongest of the rest:\n" + _coefficient_table(runners_up))
    parts.append(_next_step_paragraph(findings))

    figures = {"forest": partial(draw_forest, effects=findings.tables["effects"])}
    files = {"model.txt": findings.model_text}
    return Shown(findings.tables, findings.warnings, "\n\n".join(parts), figures, files=files)


def _runners_up(coefficients: pd.DataFrame) -> list[dict[str, Any]]:
    """The strongest rows whose parameter and covariate have no selected relation, each in its stronger form."""
    selected = coefficients[coefficients["selected"]]
    selected_pairs = set(zip(selected["parameter"], selected["covariate"], strict=True))
    others = coefficients[~coefficients["selected"]]
    stronger_forms = others.drop_duplicates(["parameter", "covariate", "level"]).to_dict("records")
    rows = [row for row in stronger_forms if (row["parameter"], row["covariate"]) not in selected_pairs]
    return rows[:_RUNNERS_UP]


def _coefficient_table(rows: list[dict[str, Any]]) -> str:
    """Rows of the table `covariates`, as text."""
    cells = []
    for row in rows:
        interval = f"{row['low']:.3g} to {row['high']:.3g}"
        cells.append([_relation_name(row), figure(row["estimate"], ".3g"), interval, f"{row['p']:.2g}"])
    return text_table(["Relation", "Estimate", "95% interval", "p"], cells)


def _relation_name(row: dict[str, Any]) -> str:
    """A row's relation in words, such as "WT on CL (power, reference 70)" or "SEX on V (1 against 0; forced)"."""
    is_continuous = math.isnan(row["level"])
    if is_continuous:
        details = f"{row['form']}, reference {row['reference']:g}"
    else:
        details = f"{row['level']:g} against {row['reference']:g}"
    if row["forced"]:
        details += "; forced"
    return f"{row['covariate'].upper()} on {row['parameter'].upper()} ({details})"


def _variability_table(variability: pd.DataFrame, parameters: pd.Series) -> str:
    """These parameters' between-subject variability without and with the selected relations, as text."""
    cells = []
    for row in variability[variability["parameter"].isin(parameters)].itertuples():
        cells.append([row.parameter, figure(row.sd_before, ".3f"), figure(row.sd_after, ".3f"), f"{row.explained:.0%}"])
    return text_table(["Parameter", "SD of log, before", "after", "Variance explained"], cells)


def _next_step_paragraph(findings: CovariateFindings) -> str:
    """How to read model.txt, and how to fit it so that the data are read as they were for this run."""
    command = "`npsa fit DATA model.txt`"
    options = [*reading_options(findings.run), *findings.smooth_options]
    if not has_support_points(findings.run):
        options.insert(0, option_text("method", findings.run.method))
    if options:
        command += f", adding {', '.join(options)}"
    return paragraph(
        "In model.txt a parameter stands for a subject with the reference values. The coefficients are fixed "
        f"effects that start at these estimates. To estimate them with all the rest, fit it with {command}."
    )
