"""Checks the variation within subjects that a model states against the data, or against its use for a paper."""

from io_pmetrics.models.within_block import line_of_term, line_of_visit_column
from pkmodels.errors import Faults, InputError, listing, located, shortened, suggestion
from pkmodels.model import Model
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data
from pkmodels.variation import Variation


def require_visit_column(data: Data, model: Model) -> None:
    """Raise InputError if the model names a column of visits that the data do not have."""
    column = model.variation.visit_column
    if column is None or column in data.covariates:
        return
    problem = (
        f"the visits are to be marked by the column {shortened(column).upper()}, but {data.source} has no such column "
        f"(its covariates: {listing(data.covariates) or 'none'}).{suggestion(column, data.covariates)}"
    )
    line = line_of_visit_column(model)
    if line is None:
        raise InputError(problem)
    raise InputError(located(problem, model.source, line))


def require_every_value(model: Model) -> None:
    """Raise InputError if a term of the model leaves a value to be estimated, where there are no data to do that."""
    faults = Faults()
    for term in model.variation.terms:
        lacks_memory = term.kind == "drift" and term.memory is None
        if term.sd is None or lacks_memory:
            example = "30% memory 144" if term.kind == "drift" else "30%"
            problem = (
                "a population from the literature has no data from which to estimate a value. Give them all, as in "
                f"'{term.quantity} {term.kind} {example}'."
            )
            faults.add(InputError(located(problem, model.source, line_of_term(model, term))))
    faults.raise_any()


def unused_variation_notes(model: Model) -> list[str]:
    """A note that support points have no variation within subjects, if the model states some."""
    if not model.variation.terms and model.variation.visit_column is None:
        return []
    text = "#Within is for the smooth population. Under support points, a subject's parameters never change."
    return [Note(located(text, model.source), Kind.INPUT)]


def unmarked_visit_warnings(data: Data, variation: Variation) -> list[str]:
    """A warning if later data lack the column that marks visits, and have levels that may be of several."""
    column = variation.visit_column
    if column is None or column in data.covariates or not variation.of_kind("visits"):
        return []
    occasions = [occasion for subject in data.subjects for occasion in subject.occasions]
    times = [{sample.time for sample in each.observations if sample.value is not None} for each in occasions]
    if all(len(own) < 2 for own in times):
        return []
    text = (
        f"there is no column {column.upper()} to mark the visits, so all levels between two resets were taken to be "
        "of one visit. If they are of several, add that column."
    )
    return [Note(located(text, data.source), Kind.SUSPECT_INPUT)]
