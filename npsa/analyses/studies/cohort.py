"""The covariates of simulated subjects: a grid of values or bands, and the rest drawn from real patients."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from npsa.analyses.limits import require_at_most, require_short
from npsa.inputs.options import as_words
from npsa.populations.population import Population
from pkmodels.arrays import Integers
from pkmodels.errors import InputError, listing, shortened
from pkmodels.notes import Kind, Note

Band = tuple[float, float]
"""The least and the greatest value. One value is both."""
_FEWEST_NEAR, _SHARE_NEAR, _MOST_NEAR = 10, 0.1, 50
_MOST_CATEGORIES = 5


@dataclass(frozen=True)
class Stratum:
    """`cell` has the words for its place in the grid, by covariate. `values` has a row for each subject.

    `alike` counts the patients of its categories, if its other covariates were drawn from those.
    """

    cell: dict[str, str]
    values: pd.DataFrame
    alike: int | None = None

    @property
    def name(self) -> str:
        return ", ".join(f"{name} {words}" for name, words in self.cell.items())


def parse_grid(given: Mapping[str, object] | None) -> dict[str, list[Band]]:
    """Each covariate has a number, a list of numbers and pairs, or text such as 15:30,30:60."""
    grid = {}
    for name, values in (given or {}).items():
        require_short("values of one covariate", values)
        items = (
            [":".join(map(str, each)) if isinstance(each, tuple | list) else each for each in values]
            if isinstance(values, list | tuple)
            else values
        )
        try:
            ends = [[float(part) for part in word.split(":")] for word in as_words(items)]
        except ValueError:
            ends = []
        if not ends or not all(len(own) < 3 and own[0] <= own[-1] and math.isfinite(sum(own)) for own in ends):
            shown = shortened(str(values))
            raise InputError(f"the covariate {name} is '{shown}', but must look like 30,60,90 or 15:30,30:60.")
        require_at_most("values of one covariate", len(ends))
        grid[str(name).lower()] = list(dict.fromkeys((own[0], own[-1]) for own in ends))
    require_at_most("strata", stratum_count(grid), "Give fewer values of the covariates.")
    return grid


def stratum_count(grid: Mapping[str, list[Band]]) -> int:
    return math.prod(len(bands) for bands in grid.values())


def one_patient(fitted: Population, given: Mapping[str, object] | None, more: list[str]) -> dict[str, float]:
    """The given covariates, and for the model's others and `more` the middle value among the patients."""
    grid, used = parse_grid(given), [each.name for each in fitted.model.used_covariates.values()]
    if several := [name for name, bands in grid.items() if len(bands) > 1 or bands[0][0] != bands[0][1]]:
        raise InputError(f"this is for one patient, so give {listing(several)} one value.")
    pool = fitted.origin.patients([name for name in dict.fromkeys([*used, *more]) if name not in grid])
    middles = {name: float(own.quantile(0.5, interpolation="lower")) for name, own in pool.items()}
    return middles | {name: bands[0][0] for name, bands in grid.items()}


def strata(
    grid: Mapping[str, list[Band]], pool: pd.DataFrame, count: int, rng: np.random.Generator, owners: Integers | None
) -> Iterator[Stratum]:
    """Subjects are spread evenly over a band. Their other covariates are those of patients who are like them in it.

    `owners` names each subject's own row of the `pool`, if it has one. All strata share their random numbers.
    """
    shares = {name: rng.permutation((np.arange(count) + 0.5) / count) for name in grid}
    lots, drawn = (
        rng.permutation((np.arange(count) + rng.random()) / count),
        [name for name in pool if name not in grid],
    )
    shared = [name for name in grid if name in pool and pool[name].nunique() > 1]
    for bands in product(*grid.values()):
        cell = dict(zip(grid, bands, strict=True))
        values = pd.DataFrame({name: a + (b - a) * shares[name] for name, (a, b) in cell.items()}, index=range(count))
        rows = (lots * len(pool)).astype(int) if owners is None else owners
        alike = None
        if drawn and shared and owners is None:
            same = [name for name in shared if _is_category(pool[name], cell[name])]
            kept = np.flatnonzero((pool[same] == [cell[name][0] for name in same]).all(axis=1))
            alike, kept = len(kept) if same else None, kept if len(kept) else np.arange(len(pool))
            near = [name for name in shared if pool[name].iloc[kept].nunique() > 1]
            rows = kept[
                _among_the_nearest(pool[near].iloc[kept], values[near], lots, rng)
                if near
                else (lots * len(kept)).astype(int)
            ]
        values[drawn] = pool[drawn].to_numpy()[rows] if drawn else np.empty((count, 0))
        words = {
            name: f"{a:g}" if a == b else f"{a:g} to {b:g}" for name, (a, b) in cell.items() if len(grid[name]) > 1
        }
        yield Stratum(words, values, alike)


def _is_category(known: pd.Series, band: Band) -> bool:
    return band[0] == band[1] and known.nunique() <= _MOST_CATEGORIES and bool((known == band[0]).any())


def thinly_drawn(found: list[Stratum]) -> Iterator[str]:
    counts = [(each.name or "the stratum", each.alike) for each in found if each.alike is not None]
    if few := [f"{count} for {name}" for name, count in counts if count < _FEWEST_NEAR]:
        text = f"Few patients are in the categories from which the other covariates are drawn: {listing(few)}."
        yield Note(
            f"{text} Where there is none, the nearest serve. `covariates_from` can give more.", Kind.EXTRAPOLATION
        )


def _among_the_nearest(
    pool: pd.DataFrame, wanted: pd.DataFrame, lots: np.ndarray, rng: np.random.Generator
) -> Integers:
    """Patients who tie all get their chance, because each subject looks from a little aside."""
    near, spread = int(min(len(pool), np.clip(_SHARE_NEAR * len(pool), _FEWEST_NEAR, _MOST_NEAR))), pool.std()
    known, asked = (np.column_stack([each / spread, 1e-3 * rng.random(len(each))]) for each in (pool, wanted))
    nearest = KDTree(known).query(asked, list(range(1, near + 1)))[1]
    return nearest[np.arange(len(lots)), (lots * near).astype(int)]
