"""The error families, by the names that a model file may give them."""

import math
from functools import lru_cache

from npsa.likelihood.error_families.blunders import ErrorWithBlunders
from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.error_families.general import GeneralError
from npsa.likelihood.error_families.lognormal import LognormalError
from npsa.likelihood.error_families.normal import NormalError
from npsa.likelihood.error_families.student import StudentError
from pkmodels.error_model import DEGREES_OF_FREEDOM, ErrorModel
from pkmodels.errors import InputError, listing, located, shortened
from pkmodels.model import Model

_STUDENT = {degrees: StudentError(degrees) for degrees in DEGREES_OF_FREEDOM}

FAMILIES: dict[str, ErrorFamily] = {
    "normal": NormalError(),
    "lognormal": LognormalError(),
    "student": _STUDENT[ErrorModel.degrees_of_freedom],
}


def family_of(
    name: str,
    degrees_of_freedom: int = ErrorModel.degrees_of_freedom,
    blunder_share: float = ErrorModel.blunder_share,
    blunder_sd: float = ErrorModel.blunder_sd,
) -> ErrorFamily:
    """The family of this name, with the constants of `ErrorModel`. Equal constants give the same object."""
    if name not in FAMILIES:
        raise InputError(f"FAMILY in #Err is '{shortened(name)}', but must be one of: {listing(FAMILIES)}.")
    family = _STUDENT[degrees_of_freedom] if name == "student" else FAMILIES[name]
    if blunder_share == 0:
        return family
    if not isinstance(family, NormalError | GeneralError):
        raise InputError(f"the family '{name}' cannot have blunders. Remove BLUNDERS from #Err.")
    return _with_blunders(family, float(blunder_share), float(blunder_sd))


def with_blunders(sound: ErrorFamily, share: float) -> ErrorFamily:
    """A family with this share of blunders of the usual size. One that cannot have any stays as it is."""
    if not isinstance(sound, NormalError | GeneralError):
        return sound
    return _with_blunders(sound, share, ErrorModel.blunder_sd)


def without_tails(family: ErrorFamily) -> tuple[ErrorFamily, float]:
    """The family with no blunders, and normal in place of Student's t, with the factor that keeps t's variance.

    With two degrees of freedom that variance is infinite, and the factor is that of three.
    """
    sound = family.without_blunders
    if not isinstance(sound, StudentError):
        return sound, 1.0
    degrees = max(sound.degrees_of_freedom, 3)
    return FAMILIES["normal"], math.sqrt(degrees / (degrees - 2))


@lru_cache(maxsize=256)
def _with_blunders(sound: ErrorFamily, share: float, sd: float) -> ErrorFamily:
    return ErrorWithBlunders(sound, share, sd)


def families_of(model: Model) -> list[ErrorFamily]:
    """The error family of each of the model's outputs."""
    error = model.error
    names = [error.family_name(output) for output in range(len(error.assays))]
    try:
        return [family_of(name, error.degrees_of_freedom, error.blunder_share, error.blunder_sd) for name in names]
    except InputError as problem:
        raise InputError(located(str(problem), model.source)) from None
