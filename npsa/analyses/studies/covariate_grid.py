"""Reads the option `covariates`: a grid with some values or bands for each covariate.

Each combination of them, with one for each covariate, is a stratum of a dosing study.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from npsa.analyses.limits import require_at_most, require_short
from npsa.inputs.options import as_words
from npsa.populations.population import Population
from pkmodels.errors import InputError, listing, shortened


class CovariateBand(NamedTuple):
    """The range of a covariate in one stratum. A single value is a band whose ends are equal."""

    low: float
    high: float

    @property
    def is_one_value(self) -> bool:
        return self.low == self.high

    @property
    def words(self) -> str:
        if self.is_one_value:
            return f"{self.low:g}"
        return f"{self.low:g} to {self.high:g}"


CovariateGrid = Mapping[str, list[CovariateBand]]
"""Each covariate's bands, by its name in lower case."""


def parse_grid(given: Mapping[str, object] | None) -> CovariateGrid:
    """Read the grid. Each covariate is given a number, a list of numbers and pairs, or text such as 15:30,30:60."""
    grid = {}
    for name, values in (given or {}).items():
        grid[str(name).lower()] = _parse_bands(name, values)
    require_at_most("strata", stratum_count(grid), "Give fewer values of the covariates.")
    return grid


def _parse_bands(name: str, values: object) -> list[CovariateBand]:
    """One covariate's bands, each only once."""
    # Too long a list is refused before it is read.
    require_short("values of one covariate", values)
    try:
        # `as_words` gives one text for each item of a list, or for each part of a text between commas.
        bands = [_parse_band(word) for word in as_words(_with_pairs_as_text(values))]
    except ValueError:
        bands = []
    if not bands:
        shown = shortened(str(values))
        raise InputError(f"the covariate {name} is '{shown}', but must look like 30,60,90 or 15:30,30:60.")
    require_at_most("values of one covariate", len(bands))
    return list(dict.fromkeys(bands))


def _with_pairs_as_text(values: object) -> object:
    """If the values are a list, write each pair in it as it would be typed: (15, 30) becomes "15:30"."""
    if not isinstance(values, list | tuple):
        return values
    items = []
    for item in values:
        if isinstance(item, list | tuple):
            item = ":".join(map(str, item))
        items.append(item)
    return items


def _parse_band(word: str) -> CovariateBand:
    """Read "30" or "15:30". Anything else raises ValueError."""
    ends = [float(part) for part in word.split(":")]
    band = CovariateBand(ends[0], ends[-1])
    if len(ends) > 2 or band.low > band.high or not math.isfinite(sum(ends)):
        raise ValueError(word)
    return band


def stratum_count(grid: CovariateGrid) -> int:
    return math.prod(len(bands) for bands in grid.values())


def one_patient(population: Population, given: Mapping[str, object] | None, also_needed: list[str]) -> dict[str, float]:
    """The covariates of a single patient: those that are given, and the population's median for the others.

    The others are those that the model uses, and those `also_needed`, such as the weight for a dose by /kg.
    One of which the population has no values is left out.
    """
    grid = parse_grid(given)
    with_several = [name for name, bands in grid.items() if len(bands) > 1 or not bands[0].is_one_value]
    if with_several:
        raise InputError(f"this is for one patient, so give {listing(with_several)} one value.")

    used = [covariate.name for covariate in population.model.used_covariates.values()]
    not_given = [name for name in dict.fromkeys([*used, *also_needed]) if name not in grid]
    covariates = {}
    # These are the fitted subjects, or patients drawn as a paper describes them. An unknown covariate has no column.
    for name, column in population.origin.patients(not_given).items():
        # The lower median is some patient's value, so a category stays one.
        covariates[name] = float(column.quantile(0.5, interpolation="lower"))
    for name, bands in grid.items():
        covariates[name] = bands[0].low
    return covariates
