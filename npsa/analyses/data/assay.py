"""Fits an assay's error polynomial, SD = C0 + C1 x + C2 x² + C3 x³, to pairs of a concentration x and its SD.

Ordinary least squares comes first, as it is what other tools give. It heeds mostly the largest SDs, though, and can
miss the smallest many times over. The polynomials are then fitted by their relative error, and kept above 0.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval, polyvander
from scipy import optimize, stats

from npsa.inputs.assay_pairs import read_assay_pairs
from npsa.inputs.sources import TableSource
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.notes import Kind, Note

COEFFICIENTS = ["c0", "c1", "c2", "c3"]
_POSITIVE_UP_TO = 3  # Levels may reach this multiple of the largest concentration, so the SD must stay above 0.
_SIGNIFICANCE = 0.05  # A higher degree is clearly better if the p of its F test is below this.
_FLOOR_SHARE = 0.1  # A relative fit may not go below this share of the SD of the nearest pairs.

# A polynomial is judged by the factor by which it misses its worst pair.
_MOST_ORDINARY_MISS = 1.5  # Beyond this, ordinary least squares is given up.
_MISS_TO_WARN = 2.0
_MISS_TO_REFUSE = 4.0


@dataclass(frozen=True)
class AssayFit:
    """The polynomials that were fitted to an assay's `pairs`, which have the columns `concentration` and `sd`.

    `polynomials` has a row for each degree, one of which is `chosen`. `warnings` holds the notes too.
    """

    pairs: pd.DataFrame
    polynomials: pd.DataFrame
    warnings: list[str]


@dataclass(frozen=True)
class _FittedPolynomial:
    """A polynomial of one degree, and how well it fits the pairs."""

    coefficients: Floats  # from C0 up
    sum_of_squares: float  # that which the fit minimised
    is_positive: bool  # whether the SD is above 0 wherever a level may go
    misses: Floats  # for each pair, the factor between the fitted and the given SD, which is 1 or more

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def worst_miss(self) -> float:
        return float(self.misses.max())


def assay_fit(source: TableSource) -> AssayFit:
    """Read a table of pairs, fit a polynomial of each degree that they determine, and choose among those.

    It raises InputError if even the chosen polynomial is far from one of the pairs.
    """
    # The index of the pairs is their line in the table.
    pairs, source_name, messages = read_assay_pairs(source)
    concentrations = pairs["concentration"].to_numpy()
    sds = pairs["sd"].to_numpy()
    most_coefficients = min(len(np.unique(concentrations)), len(COEFFICIENTS))
    degrees = range(most_coefficients)

    method = "ordinary"
    polynomials = [_ordinary_fit(concentrations, sds, degree) for degree in degrees]
    chosen = _chosen_by_f_test(polynomials, len(pairs))
    if chosen.worst_miss > _MOST_ORDINARY_MISS:
        text = (
            f"Ordinary least squares misses a pair by a factor of {chosen.worst_miss:.3g}, so the polynomials were "
            "fitted by their relative error, and kept above 0."
        )
        messages.append(Note(text, Kind.INPUT))
        method = "relative"
        polynomials = [_relative_fit(concentrations, sds, degree) for degree in degrees]
        chosen = _chosen_by_f_test(polynomials, len(pairs))
        chosen = _simplest_near_every_pair(polynomials, chosen)
        _require_near_every_pair(chosen, pairs, source_name)
        messages += _relative_fit_messages(chosen, pairs, source_name)

    table = _polynomial_table(polynomials, chosen, method)
    return AssayFit(pairs.reset_index(drop=True), table, messages)


def _polynomial_table(polynomials: list[_FittedPolynomial], chosen: _FittedPolynomial, method: str) -> pd.DataFrame:
    """A row for each polynomial. Its R² is measured against the first of them, which is a constant."""
    constant = polynomials[0]
    rows = []
    for polynomial in polynomials:
        absent = len(COEFFICIENTS) - len(polynomial.coefficients)
        all_coefficients = np.pad(polynomial.coefficients, (0, absent))
        rows.append(
            {
                "degree": polynomial.degree,
                **dict(zip(COEFFICIENTS, all_coefficients, strict=True)),
                "positive": polynomial.is_positive,
                "r2": 1 - polynomial.sum_of_squares / constant.sum_of_squares,
                "chosen": polynomial is chosen,
                "worst_ratio": polynomial.worst_miss,
                "fit": method,
            }
        )
    return pd.DataFrame(rows)


def _concentration_grid(concentrations: Floats, count: int) -> Floats:
    """The `count` concentrations at which the SD must be above 0. They lie closer together near 0."""
    return _POSITIVE_UP_TO * concentrations.max() * np.linspace(0, 1, count) ** 2


def _assessed(coefficients: Floats, sum_of_squares: float, concentrations: Floats, sds: Floats) -> _FittedPolynomial:
    """The polynomial with these coefficients, with how far it misses each pair and whether it stays above 0."""
    ratios = polyval(concentrations, coefficients) / sds
    misses = np.full(len(ratios), np.inf)
    is_above_zero = ratios > 0
    misses[is_above_zero] = np.maximum(ratios[is_above_zero], 1 / ratios[is_above_zero])
    lowest_sd = polyval(_concentration_grid(concentrations, 3001), coefficients).min()
    is_positive = bool(lowest_sd > 1e-9 * sds.max())
    return _FittedPolynomial(coefficients, sum_of_squares, is_positive, misses)


def _ordinary_fit(concentrations: Floats, sds: Floats, degree: int) -> _FittedPolynomial:
    """The polynomial of this degree by ordinary least squares."""
    polynomial = Polynomial.fit(concentrations, sds, degree, domain=[0, concentrations.max()], window=[0, 1])
    # NumPy leaves out the highest coefficients if they are 0.
    coefficients = np.append(polynomial.convert().coef, np.zeros(degree))[: degree + 1].astype(float)
    residuals = sds - polynomial(concentrations)
    rounding = 1e-20 * (sds @ sds)  # This is added so that rounding errors earn no higher degree.
    sum_of_squares = float((residuals**2).sum() + rounding)
    return _assessed(coefficients, sum_of_squares, concentrations, sds)


def _relative_fit(concentrations: Floats, sds: Floats, degree: int) -> _FittedPolynomial:
    """The polynomial of this degree by least squares of log(fitted SD / given SD), held above a floor.

    The floor is a share of the given SDs, interpolated. If the search ends worse than it began, its start is returned.
    """
    grid = _concentration_grid(concentrations, 300)
    order = np.argsort(concentrations)
    floors = _FLOOR_SHARE * np.interp(grid, concentrations[order], sds[order])

    # The unknowns are the coefficients times `scales`, so that they are all of one size. Multiplied by the unknowns,
    # `over_given` gives the fitted SD over the given one at each pair, and `over_floor` over the floor on the grid.
    unscaled = polyvander(concentrations, degree) / sds[:, None]
    scales = unscaled.max(axis=0)
    over_given = unscaled / scales
    over_floor = polyvander(grid, degree) / scales / floors[:, None]

    def sum_of_squares(unknowns: Floats) -> float:
        ratios = (over_given @ unknowns).clip(1e-9)
        return float((np.log(ratios) ** 2).sum())

    # With no negative coefficient, the polynomial is surely above 0. That gives a safe start.
    at_the_floor = np.zeros(degree + 1)
    at_the_floor[0] = floors[0] * scales[0]
    increments, _ = optimize.nnls(over_given, 1 - over_given @ at_the_floor)
    start = at_the_floor + increments

    # The constraint is `over_floor @ unknowns >= 1`, with each row divided by its largest entry.
    row_sizes = over_floor.max(axis=1)
    stays_above = optimize.LinearConstraint(over_floor / row_sizes[:, None], 1 / row_sizes)
    search = optimize.minimize(sum_of_squares, start, method="SLSQP", constraints=stays_above, options={"ftol": 1e-10})

    tolerance = 1e-8  # This is added so that the search's tolerance earns no higher degree.
    start_and_end = [
        _assessed(unknowns / scales, sum_of_squares(unknowns) + tolerance, concentrations, sds)
        for unknowns in (start, search.x)
    ]
    return min(start_and_end, key=lambda polynomial: (not polynomial.is_positive, polynomial.sum_of_squares))


def _chosen_by_f_test(polynomials: list[_FittedPolynomial], pair_count: int) -> _FittedPolynomial:
    """The lowest degree that keeps the SD above 0, and that no higher such one clearly beats by the F test.

    A degree that passes through every pair cannot be tested. It is chosen only if it is the line through two pairs.
    """
    chosen = polynomials[0]
    for higher in polynomials[1:]:
        if not higher.is_positive:
            continue
        added_coefficients = higher.degree - chosen.degree
        degrees_of_freedom = pair_count - higher.degree - 1
        if degrees_of_freedom:
            f_ratio = (chosen.sum_of_squares / higher.sum_of_squares - 1) * degrees_of_freedom / added_coefficients
            if stats.f.sf(f_ratio, added_coefficients, degrees_of_freedom) < _SIGNIFICANCE:
                chosen = higher
        elif higher.degree == 1:  # Two pairs leave nothing to test, and a line through them is the plain reading.
            chosen = higher
    return chosen


def _simplest_near_every_pair(polynomials: list[_FittedPolynomial], chosen: _FittedPolynomial) -> _FittedPolynomial:
    """The lowest degree, from the `chosen` one up, that comes near all pairs. If none does, it is the chosen one.

    A few pairs give the F test little power, so a higher degree is taken if only that comes near them all.

    Near means within `_MISS_TO_WARN`, or failing that within `_MISS_TO_REFUSE`.
    """
    usable = [polynomial for polynomial in polynomials[chosen.degree :] if polynomial.is_positive]
    for allowed_miss in (_MISS_TO_WARN, _MISS_TO_REFUSE):
        for polynomial in usable:
            if polynomial.worst_miss <= allowed_miss:
                return polynomial
    return chosen


def _require_near_every_pair(chosen: _FittedPolynomial, pairs: pd.DataFrame, source: str) -> None:
    """Raise InputError if the polynomial is so far from a pair that it is of no use."""
    if chosen.worst_miss > _MISS_TO_REFUSE:
        missed = _missed_pairs_sentence(chosen, pairs, _MISS_TO_REFUSE)
        raise InputError(located(f"{missed} Correct a mistyped pair, or delete it.", source))


def _relative_fit_messages(chosen: _FittedPolynomial, pairs: pd.DataFrame, source: str) -> list[str]:
    """A warning if the polynomial is not near every pair, and a note if its C0 was held at the floor."""
    messages: list[str] = []
    if chosen.worst_miss > _MISS_TO_WARN:
        missed = _missed_pairs_sentence(chosen, pairs, _MISS_TO_WARN)
        messages.append(located(Note(f"{missed} Check the pairs.", Kind.MISFIT), source))
    sd_of_lowest_pair = pairs.sort_values("concentration")["sd"].iloc[0]
    if chosen.coefficients[0] < 1.01 * _FLOOR_SHARE * sd_of_lowest_pair:
        text = (
            "The pairs point to an SD of 0 or less in a blank sample, so C0 was held at a tenth of the lowest pair's. "
            "If levels can be lower than these, add a pair for a blank."
        )
        messages.append(Note(text, Kind.INPUT))
    return messages


def _missed_pairs_sentence(chosen: _FittedPolynomial, pairs: pd.DataFrame, factor: float) -> str:
    """A sentence that names the pairs which the polynomial misses by more than `factor`. Their index is their line."""
    missed = pairs[chosen.misses > factor]
    shown = listing(f"{sd:g} at {concentration:g} (line {line})" for line, concentration, sd in missed.itertuples())
    return f"the best polynomial is over {factor:g} times off the SD of {shown}."
