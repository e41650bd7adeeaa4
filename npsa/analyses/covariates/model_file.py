"""Writes covariate relations into a model file."""

import re
from collections.abc import Mapping
from itertools import chain, count

from io_pmetrics.models.editing import with_lines, words_of
from io_pmetrics.models.writer import model_text
from npsa.analyses.covariates.relations import Term
from pkmodels.model import Model


def with_relations(model: Model, coefficients: Mapping[Term, float], estimated: bool) -> str:
    """The coefficients come after the model's other parameters: as fixed effects if `estimated`, or as constants.

    The relations come first in #Sec and give the parameters new values, so the rest of the file stays as it is.
    """
    text = model_text(model)
    if not coefficients:
        return text
    used = dict.fromkeys(term.relation.column.covariate for term in coefficients)
    taken, primary, secondary = words_of(text) | {each.name for each in used}, [], []
    for term, value in coefficients.items():
        stem = "_".join(word[:25] for word in term.relation.pair)
        if term.relation.form == "categorical":
            stem += "_" + re.sub(r"\W", "_", f"{term.level:.6g}")[:8]
        name = next(each for each in chain([stem], (f"{stem}_{k}" for k in count(2))) if each not in taken)
        taken.add(name)
        primary.append(f"{name.upper()}, {value:.5g}{'' if estimated else '!'}")
        secondary.append(_statement(term, name.upper()))
    declared = {each.name for each in model.covariates}
    covariates = [each.name + "!" * each.carry_forward for each in used if each.name not in declared]
    return with_lines(text, last={"pri": primary, "cov": covariates}, first={"sec": secondary})


def _statement(term: Term, coefficient: str) -> str:
    relation = term.relation
    parameter, covariate = (name.upper() for name in relation.pair)
    reference = float(relation.column.reference)
    regressor = {
        "power": f"*LOG({covariate}/{reference!r})",
        "exponential": f"*({covariate} {'-' if reference >= 0 else '+'} {abs(reference)!r})",
        "categorical": "",
    }[relation.form]
    if relation.adds:
        value = f"{parameter} + {coefficient}{regressor}"
    elif relation.form == "power":
        value = f"{parameter}*({covariate}/{reference!r})**{coefficient}"
    else:
        value = f"{parameter}*EXP({coefficient}{regressor})"
    if relation.form == "categorical":
        return f"&IF ({covariate} == {term.level!r}) {parameter} = {value}"
    return f"{' ' * (parameter == 'C')}{parameter} = {value}"  # a line that starts with C and a space is a comment
