"""How large a dosing study may be. A larger one is refused before any work is done."""

from collections.abc import Sized

from npsa.inputs.mic_table import MAX_MICS
from pkmodels.errors import InputError

MOST_SUBJECTS = 3_000_000
LIMITS = {
    "sizes": 100,
    "intervals": 20,
    "regimens": 500,
    "MICs": MAX_MICS,
    "conditions": 20,
    "sampling windows": 30,
    "values of one covariate": 100,
    "strata": 500,
    "arms (regimens times strata)": 10_000,
    "different courses of doses": 5_000,
    "profiles (subjects times arms)": 20_000_000,
    "judgements (profiles times MICs times conditions)": 400_000_000,
    "rows of simulated data": 2_000_000,  # as many as can be read again
    # These two are held in memory at once.
    "judgements in one arm (subjects times MICs times conditions)": 40_000_000,
    "values (subjects times strata times parameters and covariates)": 30_000_000,
}


def require_at_most(what: str, count: int, remedy: str = "Ask for fewer, or divide the study.") -> None:
    """`what` is one of the LIMITS."""
    if count > LIMITS[what]:
        raise InputError(f"there are {count:,} {what}, over the limit of {LIMITS[what]:,}. {remedy}")


def require_short(what: str, given: object) -> None:
    """Check the length of a caller's list before any of it is read."""
    if isinstance(given, Sized) and not isinstance(given, str) and getattr(given, "ndim", None) != 0:
        require_at_most(what, len(given))
