"""Writes covariate relations into the text of a model file.

The search solves such a model for time-varying covariates (step 2 of the likelihood in docs/covariates.md), and gives
the user one with the selected relations. A term is the part of a relation that has one coefficient.

In a model file, #Pri lists the parameters, #Cov lists the covariates, and #Sec has equations for secondary variables. A
relation multiplies its parameter, unless it `is_additive`, as it is where the parameter's range goes below 0.
"""

import math
import re
from collections.abc import Collection

from io_pmetrics.models.editing import with_lines, words_of
from io_pmetrics.models.writer import model_text
from npsa.analyses.covariates.relations import CATEGORICAL, EXPONENTIAL, POWER, Coefficients, CovariateTerm
from pkmodels.model import Model


def with_relations(model: Model, coefficients: Coefficients, reaches: Coefficients | None = None) -> str:
    """The text of the model's file, with these terms added to it.

    The coefficients are fixed effects that start at these values, after the model's other parameters. `reaches` says
    how far the range of each goes on either side. The relations come first in #Sec and give the parameters new values,
    so the rest of the file stays as it is.
    """
    text = model_text(model)
    if not coefficients:
        return text
    covariates = dict.fromkeys(term.relation.column.covariate for term in coefficients)
    taken_names = words_of(text) | {covariate.name for covariate in covariates}

    parameter_lines = []
    statements = []
    for term, value in coefficients.items():
        name = _coefficient_name(term, taken_names)
        taken_names.add(name)
        line = f"{name.upper()}, {value:.5g}"
        if reaches is not None:
            line += _range_text(value, reaches[term])
        parameter_lines.append(line)
        statements.append(_statement(term, name.upper()))

    declared_names = {covariate.name for covariate in model.covariates}
    covariate_lines = []
    for covariate in covariates:
        if covariate.name not in declared_names:
            # In #Cov the same mark means that values are carried forward, and not interpolated.
            covariate_lines.append(f"{covariate.name}!" if covariate.carry_forward else covariate.name)
    return with_lines(text, last={"pri": parameter_lines, "cov": covariate_lines}, first={"sec": statements})


def _range_text(value: float, reach: float) -> str:
    """The range in brackets, with its ends rounded to about a tenth of the reach."""
    decimals = 1 - math.floor(math.log10(reach))
    return f" ({round(value - reach, decimals):g} to {round(value + reach, decimals):g})"


def _coefficient_name(term: CovariateTerm, taken_names: Collection[str]) -> str:
    """A name that is not yet taken, such as cl_wt, or v_site_3 for a category. A number is added if need be."""
    parameter, covariate = term.relation.pair
    stem = f"{parameter[:25]}_{covariate[:25]}"
    if term.relation.form == CATEGORICAL:
        category = re.sub(r"\W", "_", f"{term.category:.6g}")
        stem += f"_{category[:8]}"
    name = stem
    number = 1
    while name in taken_names:
        number += 1
        name = f"{stem}_{number}"
    return name


def _statement(term: CovariateTerm, coefficient: str) -> str:
    """The line of #Sec that applies a term to its parameter, given the name of its coefficient."""
    relation = term.relation
    parameter = relation.parameter.name.upper()
    covariate = relation.column.name.upper()
    reference = float(relation.column.reference)

    if relation.form == POWER:
        effect = f"{coefficient}*LOG({covariate}/{reference!r})"
    elif relation.form == EXPONENTIAL:
        sign = "-" if reference >= 0 else "+"
        effect = f"{coefficient}*({covariate} {sign} {abs(reference)!r})"
    else:
        effect = coefficient

    if relation.is_additive:
        assignment = f"{parameter} = {parameter} + {effect}"
    elif relation.form == POWER:
        assignment = f"{parameter} = {parameter}*({covariate}/{reference!r})**{coefficient}"
    else:
        assignment = f"{parameter} = {parameter}*EXP({effect})"

    if relation.form == CATEGORICAL:
        return f"&IF ({covariate} == {term.category!r}) {assignment}"
    if parameter == "C":
        return f" {assignment}"  # A line that starts with C and a space is a comment.
    return assignment
