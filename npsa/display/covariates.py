"""A covariate search as its reader gets it."""

import math
from functools import partial
from typing import Any

from npsa.analyses.covariates.findings import Findings
from npsa.display.analyses import Shown
from npsa.display.figures.covariates import draw_forest
from npsa.display.text import figure, paragraph, sd_sentence, text_table
from npsa.results.run import reading_options

_RUNNERS_UP = 5


def show_covariates(found: Findings) -> Shown:
    table, spread = found.tables["covariates"], found.tables["spread"]
    selected, others = table[table["selected"]], table[~table["selected"]]
    header = ["Relation", "Estimate", "95% interval", "p"]
    parts = [
        paragraph(
            f"{found.tried} relation(s) were tried. One entered at p < {found.forward:.2g}, and stayed at "
            f"p < {found.backward:.2g}. {sd_sentence(found.run.settings)}"
        )
    ]
    if len(selected):
        parts.append("Selected:\n" + text_table(header, [*map(_row, selected.to_dict("records"))]))
        rows = [
            [row.parameter, figure(row.sd_before, ".3f"), figure(row.sd_after, ".3f"), f"{row.explained:.0%}"]
            for row in spread[spread["parameter"].isin(selected["parameter"])].itertuples()
        ]
        parts.append(text_table(["Parameter", "SD of log, before", "after", "Variance explained"], rows))
    else:
        parts.append("None was selected. The intervals say how large an effect these data could have missed.")
    taken = set(zip(selected["parameter"], selected["covariate"], strict=True))
    nearest = [
        row
        for row in others.drop_duplicates(["parameter", "covariate", "level"]).to_dict("records")
        if (row["parameter"], row["covariate"]) not in taken
    ]
    if nearest:
        parts.append("The strongest of the rest:\n" + text_table(header, [*map(_row, nearest[:_RUNNERS_UP])]))
    command = "`npsa fit DATA model.txt`"
    options = reading_options(found.run)
    if options:
        command += f", adding {' and '.join(options)}"
    parts.append(
        paragraph(
            "In model.txt a parameter stands for a subject with the reference values, and the coefficients are "
            f"constants. Fit it with {command}."
        )
    )
    figures = {"forest": partial(draw_forest, effects=found.tables["effects"])}
    return Shown(found.tables, found.warnings, "\n\n".join(parts), figures, files={"model.txt": found.model})


def _row(row: dict[str, Any]) -> list[str]:
    form = f"{row['form']}, reference {row['reference']:g}"
    if not math.isnan(row["level"]):
        form = f"{row['level']:g} against {row['reference']:g}"
    name = f"{row['covariate'].upper()} on {row['parameter'].upper()} ({form}{'; forced' * row['forced']})"
    return [name, figure(row["estimate"], ".3g"), f"{row['low']:.3g} to {row['high']:.3g}", f"{row['p']:.2g}"]
