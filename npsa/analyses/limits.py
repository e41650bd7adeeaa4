"""How large a dosing study may be. A larger one is refused before any work is done.

A dosing study simulates subjects, its draws, under several regimens. A stratum is one combination of the covariates'
values, an arm is one regimen in one stratum, and a profile is one draw's curve in one arm. A condition is a bound on a
measure of exposure, and a judgement tests one profile against one condition at one MIC. Sizes and intervals are the
amounts and the spacings of doses that are combined into regimens. A course is a regimen with its amounts worked out,
which differ between subjects if it is dosed by weight.
"""

from collections.abc import Sized

from npsa.inputs.mic_table import MAX_MICS
from pkmodels.errors import InputError

MOST_DRAWS = 3_000_000
"""The most simulated subjects that a study may draw."""

LIMITS = {
    "sizes": 100,
    "intervals": 20,
    "regimens": 500,
    "MICs": MAX_MICS,
    "conditions": 20,
    "ranges of allowed times": 30,
    "values of one covariate": 100,
    "strata": 500,
    "arms (regimens times strata)": 10_000,
    "different courses of doses": 5_000,
    "profiles (draws times arms)": 20_000_000,
    "judgements (profiles times MICs times conditions)": 400_000_000,
    # A data file with more rows could not be read again.
    "rows of simulated data": 2_000_000,
    # These two are held in memory at once.
    "judgements in one arm (draws times MICs times conditions)": 40_000_000,
    "values (draws times strata times parameters and covariates)": 30_000_000,
}
"""The most that there may be of each thing, by the words that a message uses for it."""


def require_at_most(what: str, count: int, remedy: str = "Ask for fewer, or divide the study.") -> None:
    """Raise InputError if the count is over the limit for `what`, which is a key of LIMITS."""
    if count > LIMITS[what]:
        raise InputError(f"there are {count:,} {what}, over the limit of {LIMITS[what]:,}. {remedy}")


def require_short(what: str, given: object) -> None:
    """Raise InputError if a caller's list is longer than the limit for `what`, before any of it is read.

    Anything that is not a list, such as one text or one number, passes.
    """
    # A NumPy array of no dimensions counts as Sized, but has no length.
    is_one_value = isinstance(given, str) or getattr(given, "ndim", None) == 0
    if isinstance(given, Sized) and not is_one_value:
        require_at_most(what, len(given))
