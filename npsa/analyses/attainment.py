"""The probability of target attainment."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np
import pandas as pd

from npsa.analyses.choice import under_sampling
from npsa.analyses.regimens import Profiles, Spans, template_notes
from npsa.inputs.options import require_between, require_count
from npsa.populations.fitted import Fitted
from npsa.populations.sampling import draw, source_of_draws
from npsa.populations.smooth import Smoothed
from npsa.results.statistics import weighted_mean, weighted_median
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, noted
from pkmodels.subjects import Data

_MEASURES = ("time", "auc", "peak", "trough", "minimum")


@dataclass(frozen=True)
class Target:
    """`npsa.pta` explains the fields."""

    measure: str
    mics: list[float]
    success: float
    below: bool
    free_fraction: float

    @classmethod
    def of(cls, measure: str, mics: Sequence[float], success: float, below: bool, free_fraction: float) -> "Target":
        """The target that a caller's arguments describe, once they are checked."""
        listed = np.atleast_1d(mics).tolist()
        _check(measure, listed, success, free_fraction)
        return cls(measure, listed, success, below, free_fraction)

    def index(self, profiles: Profiles, mic: float) -> Floats:
        """What is compared with `success`, for each profile."""
        level = mic / self.free_fraction  # the concentration of total drug at which the free drug is at the MIC
        if self.measure == "time":
            return profiles.window.share_above(profiles.curves, level)
        return profiles.measures[self.measure] / level

    def is_met(self, index: Floats) -> Booleans:
        """A value that misses only by rounding counts."""
        return index <= self.success * (1 + 1e-9) if self.below else index >= self.success * (1 - 1e-9)


@dataclass(frozen=True)
class Attainment:
    """`late_troughs` has the time of the trough for each regimen in which that comes after the span."""

    target: Target
    table: pd.DataFrame
    warnings: list[str]
    late_troughs: dict[str, float]
    population: str


def attainment(
    fitted: Fitted,
    design: Data,
    target: Target,
    outeq: int,
    start: float | None,
    end: float | None,
    sampling: str | None,
    subjects: int,
    seed: int,
    progress: bool,
) -> Attainment:
    """`design` is the template, and `npsa.pta` explains the other arguments."""
    require_count("subjects", subjects)
    require_count("seed", seed, least=0)
    warnings, fitted = template_notes(fitted, design), under_sampling(fitted, sampling, progress)
    points, weights = fitted.points[fitted.weights > 0], fitted.weights[fitted.weights > 0]
    population = source_of_draws(fitted, sampling == "split")
    if sampling == "split" or isinstance(fitted, Smoothed):
        population = f"{subjects} draws from {population}"
        points, notes = draw(fitted, subjects, sampling == "split", np.random.default_rng(seed))
        weights, warnings = np.ones(subjects), warnings + notes
    spans = Spans(fitted, design, [(each, len(each.occasions) - 1) for each in design.subjects], outeq, start, end)
    rows, late_troughs = [], {}
    for found in spans.profiles(repeat(points)):
        window, steady = found.window, found.steady
        if target.measure == "trough" and found.span.trough_time != window.end:
            late_troughs[window.subject.id] = found.span.trough_time
        for mic in target.mics:
            index = target.index(found, mic)
            mean, median = (
                summary(index[:, None], weights * steady)[0] if steady.any() else np.nan
                for summary in (weighted_mean, weighted_median)
            )
            share, unsteady = (float(np.average(who, weights=weights)) for who in (target.is_met(index), ~steady))
            rows.append((window.subject.id, window.start, window.end, mic, share, mean, median, unsteady))
    table = pd.DataFrame(rows, columns=["regimen", "start", "end", "mic", "pta", "mean", "median", "no_steady_state"])
    warnings += spans.notes()
    if target.measure == "auc":
        warnings += spans.length_notes()
    warnings += noted(Kind.NO_STEADY_STATE, _unsteady_notes(table))
    return Attainment(target, table, fitted.warnings(warnings), late_troughs, population)


def _unsteady_notes(table: pd.DataFrame) -> list[str]:
    shares = table[table["no_steady_state"] > 0].groupby("regimen", sort=False)["no_steady_state"].first()
    if shares.empty:
        return []
    return [
        "In part of the population the drug accumulates without limit, and reaches no steady state: "
        f"{listing(f'{100 * share:.3g}% on {id}' for id, share in shares.items())}. "
        "They count as not attaining, and are left out of the mean and the median."
    ]


def _check(measure: str, mics: list[float], success: float, free_fraction: float) -> None:
    if measure not in _MEASURES:
        raise InputError(f"measure is {measure!r}, but must be one of: {', '.join(_MEASURES)}.")
    for mic in mics or [0.0]:
        require_between("an MIC", mic, 0)
    require_between("success", success, 0)
    require_between("free_fraction", free_fraction, 0)
    for name, value in (("success", success if measure == "time" else 0), ("free_fraction", free_fraction)):
        if value > 1:
            raise InputError(
                f"{name} is {value:g}, but here it is a fraction, of at most 1. For {value:g}% write {value / 100:g}."
            )
