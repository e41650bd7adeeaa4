"""The error families, by the names that a model file may give them."""

from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.error_families.normal import NormalError
from pkmodels.errors import InputError, listing, located, shortened
from pkmodels.model import Model

FAMILIES: dict[str, ErrorFamily] = {"normal": NormalError()}


def families_of(model: Model) -> list[ErrorFamily]:
    """The error family of each of the model's outputs."""
    families = []
    for output in range(len(model.error.assays)):
        name = model.error.family_name(output)
        if name not in FAMILIES:
            problem = f"FAMILY in #Err is '{shortened(name)}', but must be one of: {listing(FAMILIES)}."
            raise InputError(located(problem, model.source))
        families.append(FAMILIES[name])
    return families
