"""Runs the checks of sense on a population's individual estimates."""

from collections.abc import Callable, Iterable

import numpy as np

from npsa.populations.sense.half_lives import half_life_warnings
from npsa.populations.sense.individuals import Individuals
from npsa.populations.sense.lags import lag_warnings
from npsa.populations.sense.peaks import peak_warnings
from pkmodels.notes import Kind, Note, noted
from pkmodels.solvers.halt import Halted

Check = Callable[[Individuals], list[str]]
CURVE_CHECKS: tuple[Check, ...] = (peak_warnings, half_life_warnings, lag_warnings)


def implausibilities(individuals: Individuals, checks: Iterable[Check] = CURVE_CHECKS) -> list[str]:
    """The warnings of these checks. A check that fails is reported, since it must not cost the user a finished fit."""
    warnings: list[str] = []
    for check in checks:
        try:
            with np.errstate(all="ignore"):  # A curve whose solve failed is NaN, which exceeds no limit.
                warnings += noted(Kind.IMPLAUSIBLE, check(individuals))
        except Halted:
            raise
        except Exception as error:
            text = f"Part of the check of sense could not be made, so look at the individual curves. The cause: {error}"
            warnings.append(Note(text, Kind.SEARCH))
    return list(dict.fromkeys(warnings))
