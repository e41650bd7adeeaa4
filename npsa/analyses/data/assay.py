"""An assay's polynomial, from pairs of a concentration and its SD.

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
_REACH = 3  # times the largest concentration, up to which the SD must stay above 0, since levels may go there
_CLEARLY_BETTER = 0.05  # the p of a further coefficient
_LEAST_SD = 0.1  # of the SD of the nearest pairs, under which a relative fit may not go

# These are the factors by which a polynomial may miss its worst pair.
_ORDINARY_SERVES = 1.5
_NEAR = 2.0
_USELESS = 4.0


@dataclass(frozen=True)
class AssayFit:
    pairs: pd.DataFrame
    polynomials: pd.DataFrame
    warnings: list[str]


@dataclass(frozen=True)
class _Candidate:
    """One polynomial. `misfit` is the sum of squares that was minimised, and `misses` the factor at each pair."""

    coefficients: Floats
    misfit: float
    positive: bool
    misses: Floats

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def worst_miss(self) -> float:
        return float(self.misses.max())


def assay_fit(source: TableSource) -> AssayFit:
    """A polynomial of each degree that the pairs determine, and the choice among them."""
    pairs, name, messages = read_assay_pairs(source)
    levels = pairs["concentration"].to_numpy()
    sds = pairs["sd"].to_numpy()
    degrees = range(min(len(np.unique(levels)), len(COEFFICIENTS)))

    method = "ordinary"
    candidates = [_ordinary_fit(levels, sds, degree) for degree in degrees]
    chosen = _simplest_that_serves(candidates, len(levels))
    if chosen.worst_miss > _ORDINARY_SERVES:
        method = "relative"
        text = (
            f"Ordinary least squares misses a pair by a factor of {chosen.worst_miss:.3g}, so the polynomials were "
            "fitted by their relative error, and kept above 0."
        )
        messages.append(Note(text, Kind.INPUT))
        candidates = [_relative_fit(levels, sds, degree) for degree in degrees]
        chosen = _near_every_pair(candidates, _simplest_that_serves(candidates, len(levels)))
        messages += _doubts(chosen, pairs, name)

    rows = [
        {
            "degree": each.degree,
            **dict(zip(COEFFICIENTS, np.pad(each.coefficients, (0, 3 - each.degree)), strict=True)),
            "positive": each.positive,
            "r2": 1 - each.misfit / candidates[0].misfit,
            "chosen": each is chosen,
            "worst_ratio": each.worst_miss,
            "fit": method,
        }
        for each in candidates
    ]
    return AssayFit(pairs.reset_index(drop=True), pd.DataFrame(rows), messages)


def _reach(levels: Floats, count: int) -> Floats:
    """The concentrations at which the SD must be above 0. They lie closer together near 0."""
    return _REACH * levels.max() * np.linspace(0, 1, count) ** 2


def _candidate(coefficients: Floats, misfit: float, levels: Floats, sds: Floats) -> _Candidate:
    ratios = polyval(levels, coefficients) / sds
    misses = np.full(len(ratios), np.inf)
    above = ratios > 0
    misses[above] = np.maximum(ratios[above], 1 / ratios[above])
    positive = bool(polyval(_reach(levels, 3001), coefficients).min() > 1e-9 * sds.max())
    return _Candidate(coefficients, misfit, positive, misses)


def _ordinary_fit(levels: Floats, sds: Floats, degree: int) -> _Candidate:
    fitted = Polynomial.fit(levels, sds, degree, domain=[0, levels.max()], window=[0, 1])
    coefficients = np.append(fitted.convert().coef, np.zeros(degree))[: degree + 1].astype(float)
    rounding = 1e-20 * (sds @ sds)  # so that rounding earns no higher degree
    return _candidate(coefficients, float(((sds - fitted(levels)) ** 2).sum() + rounding), levels, sds)


def _relative_fit(levels: Floats, sds: Floats, degree: int) -> _Candidate:
    """Least squares of the logarithm of fitted over given SD, with the polynomial held above a floor."""
    grid = _reach(levels, 300)
    order = np.argsort(levels)
    floors = _LEAST_SD * np.interp(grid, levels[order], sds[order])
    # The unknowns are the coefficients times `scales`, so that they are all of one size.
    terms = polyvander(levels, degree) / sds[:, None]
    scales = terms.max(axis=0)
    terms = terms / scales
    over_floor = polyvander(grid, degree) / scales / floors[:, None]

    def misfit(unknowns: Floats) -> float:
        return float((np.log((terms @ unknowns).clip(1e-9)) ** 2).sum())

    # With no negative coefficient, the polynomial is surely above 0. That gives a safe start.
    least = np.zeros(degree + 1)
    least[0] = floors[0] * scales[0]
    start = least + optimize.nnls(terms, 1 - terms @ least)[0]
    stays_above = optimize.LinearConstraint(over_floor / over_floor.max(axis=1)[:, None], 1 / over_floor.max(axis=1))
    best = optimize.minimize(misfit, start, method="SLSQP", constraints=stays_above, options={"ftol": 1e-10}).x
    rounding = 1e-8  # so that the search's tolerance earns no higher degree
    found = [_candidate(each / scales, misfit(each) + rounding, levels, sds) for each in (start, best)]
    return min(found, key=lambda each: (not each.positive, each.misfit))


def _simplest_that_serves(candidates: list[_Candidate], pairs: int) -> _Candidate:
    """The lowest degree that keeps the SD above 0, and that no higher such one clearly beats by the F test."""
    chosen = candidates[0]
    for candidate in candidates[1:]:
        if not candidate.positive:
            continue
        added = candidate.degree - chosen.degree
        freedom = pairs - candidate.degree - 1
        if freedom:
            ratio = (chosen.misfit / candidate.misfit - 1) * freedom / added
            if stats.f.sf(ratio, added, freedom) < _CLEARLY_BETTER:
                chosen = candidate
        elif candidate.degree == 1:  # Two pairs leave nothing to test, and a line through them is the plain reading.
            chosen = candidate
    return chosen


def _near_every_pair(candidates: list[_Candidate], chosen: _Candidate) -> _Candidate:
    """A few pairs give the F test little power, so a higher degree is taken if only that comes near them all."""
    usable = [each for each in candidates[chosen.degree :] if each.positive]
    for factor in (_NEAR, _USELESS):
        for candidate in usable:
            if candidate.worst_miss <= factor:
                return candidate
    return chosen


def _doubts(chosen: _Candidate, pairs: pd.DataFrame, source: str) -> list[str]:
    """Warnings about a relative fit. Raises InputError if it is far from a pair."""
    if chosen.worst_miss > _USELESS:
        raise InputError(located(f"{_missed(chosen, pairs, _USELESS)} Correct a mistyped pair, or delete it.", source))
    doubts: list[str] = []
    if chosen.worst_miss > _NEAR:
        doubts.append(located(Note(f"{_missed(chosen, pairs, _NEAR)} Check the pairs.", Kind.MISFIT), source))
    lowest_sd = pairs.sort_values("concentration")["sd"].iloc[0]
    if chosen.coefficients[0] < 1.01 * _LEAST_SD * lowest_sd:
        text = (
            "The pairs point to an SD of 0 or less in a blank sample, so C0 was held at a tenth of the lowest pair's. "
            "If levels can be lower than these, add a pair for a blank."
        )
        doubts.append(Note(text, Kind.INPUT))
    return doubts


def _missed(chosen: _Candidate, pairs: pd.DataFrame, factor: float) -> str:
    missed = pairs[chosen.misses > factor]
    shown = listing(f"{sd:g} at {level:g} (line {line})" for line, level, sd in missed.itertuples())
    return f"the best polynomial is over {factor:g} times off the SD of {shown}."
