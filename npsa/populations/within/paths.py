"""Paths: the course of a subject's deviations from its own parameters, through its periods.

A *path* is a flat row with the deviation of each varying quantity in the first period, then in the second, and so on.
Deviations are on the log scale. Every term of the `Variation` must have its SD here, and its memory if it is drift.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pkmodels.arrays import Floats, Integers
from pkmodels.periods import Periods, before_each_sample, evenly
from pkmodels.subjects import Observation, Occasion, Subject
from pkmodels.variation import Term, Variation

# Just before a sample, drift takes a new value this many times within its memory. What it does within a period then
# has under 3% of its variance.
_STEPS_IN_A_MEMORY = 12
# The same for a simulated subject, whose periods are all of one length, and each have the whole variance.
_SIMULATED_STEPS_IN_A_MEMORY = 6
# A patient's future has this many periods of the usual length, and up to as many longer ones if more are needed.
_FUTURE_PERIODS = 24
_JITTER = 1e-6  # This is added to a covariance's diagonal, since two periods of no length can be one moment.

# These are the constants of SplitMix64 (Steele, Lea and Flood, 2014), which turns a counter into a random number.
_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIXING = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))
_LAST_SHIFT = np.uint64(31)


def drift_step(variation: Variation) -> float | None:
    """The length of the periods just before a sample, or None if nothing drifts."""
    memories = [term.memory for term in variation.of_kind("drift") if term.memory is not None]
    if not memories:
        return None
    return min(memories) / _STEPS_IN_A_MEMORY


def periods_for_posterior(subject: Subject, variation: Variation) -> Periods:
    """As few periods as can explain the subject's samples."""
    step = drift_step(variation)
    return Periods.of(subject, variation.visit_column, None if step is None else before_each_sample(step))


def periods_for_advice(patient: Subject, variation: Variation, start: float, horizon: float, day: float) -> Periods:
    """The periods of a patient's history, and of new doses from the `start` to the `horizon` or beyond.

    New doses go on in the present visit if visits begin at resets. If a column marks them, new doses begin a new one.

    The very last period is the patient as a regimen at steady state is to find it: with the drift of a `day` after the
    start, and at a new visit. Later drift would have forgotten what the levels show. A visit's own deviation helps to
    explain its levels, but is left out of the dose for the visits to come (Abrantes and others, 2019).
    """
    step = drift_step(variation)
    day_after = start + day

    def breaks(occasion: Occasion, first: float, last: float) -> list[float]:
        is_last = occasion is patient.occasions[-1]
        if not is_last:
            return [] if step is None else list(before_each_sample(step)(occasion, first, last))
        if step is None:
            return [start, day_after]
        # The start is treated as a sample, since the level then matters as much.
        with_start = replace(occasion, observations=(*occasion.observations, Observation(start, value=None)))
        near = start + step * np.arange(_FUTURE_PERIODS)
        far = np.arange(near[-1], horizon, max(step, (horizon - near[-1]) / _FUTURE_PERIODS))
        return [*before_each_sample(step)(with_start, first, start), *near.tolist(), *far.tolist(), day_after]

    # The new doses belong to the last occasion, which may have no row of its own yet.
    occasion = patient.occasions[-1]
    if not occasion.events:
        patient = replace(patient, occasions=(*patient.occasions[:-1], replace(occasion, start=start)))
    periods = Periods.of(patient, variation.visit_column, breaks)
    if variation.visit_column is not None:
        periods = periods.with_new_visit_from(periods.containing(len(patient.occasions) - 1, start))
    return periods.with_moment_in_new_visit(day_after)


def periods_for_simulation(subject: Subject, variation: Variation) -> Periods:
    """Periods that do not depend on the times of the samples, so that one subject has one path in every table."""
    step = drift_step(variation)
    if step is None:
        return Periods.of(subject, variation.visit_column)
    return Periods.of(subject, variation.visit_column, evenly(step * _STEPS_IN_A_MEMORY / _SIMULATED_STEPS_IN_A_MEMORY))


def path_factor(periods: Periods, variation: Variation) -> Floats:
    """The matrix that turns a column of independent standard normal values into a path."""
    return np.hstack(factor_blocks(periods, variation))


def factor_blocks(periods: Periods, variation: Variation) -> list[Floats]:
    """The columns of the `path_factor` that belong to each term."""
    quantities = variation.quantities
    blocks = []
    for term in variation.terms:
        assert term.sd is not None
        root = term.sd * _root_of_correlation(periods, term)
        block = np.zeros((len(periods), len(quantities), root.shape[1]))
        block[:, quantities.index(term.quantity)] = root
        blocks.append(block.reshape(-1, root.shape[1]))
    return blocks


def _root_of_correlation(periods: Periods, term: Term) -> Floats:
    """A matrix, with a row for each period, whose product with its transpose is the covariance of a term of SD 1."""
    if term.memory is None:
        return (periods.visits[:, None] == np.unique(periods.visits)).astype(float)
    return np.linalg.cholesky(periods.drift_covariance(term.memory) + _JITTER * np.eye(len(periods))).astype(float)


def simulated_paths(points: Floats, periods: Periods, variation: Variation) -> Floats:
    """A random path for each simulated subject, given as a row of `points`.

    A subject's parameters, which are random themselves, seed its path. So it has the same path under every regimen and
    in every solve, as it has the same parameters, and regimens are compared without noise.
    """
    seeds = np.zeros(len(points), np.uint64)
    for column in points.T:
        seeds = _mixed(seeds + np.ascontiguousarray(column).view(np.uint64) + _GOLDEN_STEP)

    quantities = variation.quantities
    paths = np.zeros((len(points), len(periods), len(quantities)))
    for term in variation.terms:
        assert term.sd is not None
        seeds = _mixed(seeds + _GOLDEN_STEP)
        if term.memory is None:
            deviations = _standard_normals(seeds, periods.visits)
        else:
            deviations = _drift(seeds, periods, term.memory)
        paths[:, :, quantities.index(term.quantity)] += term.sd * deviations
    return paths.reshape(len(points), -1)


def _drift(seeds: NDArray[np.uint64], periods: Periods, memory: float) -> Floats:
    """A drift with an SD of 1 at the start of each period, as seeds x periods."""
    # A period is counted within its occasion, so that its random number does not depend on the earlier occasions.
    places = np.arange(len(periods)) - np.searchsorted(periods.occasions, periods.occasions)
    drift = _standard_normals(seeds, (periods.occasions << 32) + places)
    gaps = np.diff(periods.starts + periods.clock_offsets)
    is_same_stay = np.diff(periods.stays) == 0
    correlations = np.exp(-np.abs(gaps) / memory) * is_same_stay
    for period, correlation in enumerate(correlations, start=1):
        drift[:, period] = correlation * drift[:, period - 1] + np.sqrt(1 - correlation**2) * drift[:, period]
    return drift


def _standard_normals(seeds: NDArray[np.uint64], counters: Integers) -> Floats:
    """An independent standard normal value for each pair of a seed and a counter, as seeds x counters."""
    bits = _mixed(seeds[:, None] + (counters + 1).astype(np.uint64) * _GOLDEN_STEP)
    uniform = ((bits >> np.uint64(12)) + 0.5) / 2.0**52
    return ndtri(uniform)


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scramble each number, so that every bit of the result depends on all of its bits."""
    for shift, factor in _MIXING:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> _LAST_SHIFT)
