"""The families of residual error: the only place that knows how a measurement is distributed around its prediction.

family.py says what a family must offer, and normal.py is one to copy. Each takes its SD from standard_deviation.py.
terms.py joins them to the compiled loops of a fit. A model file chooses a family by its name in `FAMILIES`.
"""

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
