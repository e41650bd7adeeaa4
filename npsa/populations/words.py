"""A population's variation within subjects and its residual error, in a few words for the summary of an analysis."""

from npsa.results.error_words import distribution_words
from pkmodels.error_model import ErrorModel
from pkmodels.variation import BIOAVAILABILITY, Term, Variation, cv_of


def variation_sentence(variation: Variation, time_unit: str) -> str:
    """What varies within a subject, and by what CV. It is empty if nothing does."""
    if not variation.terms:
        return ""
    terms = [_term_words(term, time_unit) for term in variation.terms]
    return f"Within a subject, {', and '.join(terms)}."


def _term_words(term: Term, time_unit: str) -> str:
    assert term.sd is not None
    name = term.quantity if term.quantity == BIOAVAILABILITY else term.quantity.upper()
    if term.memory is None:
        return f"{name} varies by {cv_of(term.sd):.0%} between visits"
    memory = f"{float(f'{term.memory:.3g}'):g} {time_unit}".strip()
    return f"{name} drifts by {cv_of(term.sd):.0%} with a memory of {memory}"


def family_sentence(error: ErrorModel) -> str:
    """The distribution of the residual error. It is empty if that is plainly normal."""
    distribution = distribution_words(error)
    if distribution == "normal":
        return ""
    return f"The residual error is {distribution}."


def error_sentences(error: ErrorModel) -> str:
    """The distribution of the residual error, unless it is plainly normal, and what its SD is taken from."""
    family = family_sentence(error)
    if not family:
        return f"The SD of the residual error is taken from the {error.sd_from}."
    return f"{family} Its SD is taken from the {error.sd_from}."
