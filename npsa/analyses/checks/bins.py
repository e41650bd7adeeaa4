"""Divides sampling times into the bins of a visual predictive check.

An edge is a position in the sorted times at which a bin may start or end. Edge position k lies just before sample k.
A session is a part of a study's time from one washout to the next.
"""

from collections.abc import Sequence

import numpy as np

from pkmodels.arrays import Floats, Integers

_ENOUGH_SAMPLES = 10  # A bin should have this many samples.
_FEWEST_SAMPLES = 5  # A bin may have as few as this, in a study that is too small to give each enough.
_BINS_ALWAYS_ALLOWED = 3  # However few samples a study has, that alone does not limit it to fewer bins.
_MOST_EDGES = 400  # The time and the memory that the search takes grow with the square of the number of edges.
_SHORTEST_WASHOUT = 1 / 8  # A washout takes at least this share of the time from the first sample to the last.


def session_starts(times: Floats, after_dose: Floats) -> list[float]:
    """The time of the first sample after each washout, in order. `after_dose` is each sample's time since its dose.

    A washout is a long time with no sample, at about the end of which a new dose is given and sampled. The widening
    gaps in the tail of one profile are therefore not washouts.
    """
    sorted_times = np.sort(times)
    gaps = np.diff(sorted_times)
    starts = []
    for place in np.flatnonzero(gaps > _SHORTEST_WASHOUT * np.ptp(times)):
        start = sorted_times[place + 1]
        half_gap = gaps[place] / 2
        follows_soon = (start <= times) & (times < start + half_gap)
        if (after_dose[follows_soon] < half_gap).any():
            starts.append(float(start))
    return starts


def binned(times: Floats, most_bins: int, later_sessions: Sequence[float] = ()) -> Integers:
    """The number of each time's bin, counted from 0. Equal times share a bin, and no bin is too small for percentiles.

    The bins are those with the least sum of squares about their means, as in k-means. They are found exactly, by
    dynamic programming, because iterating lets a few late samples draw every bin away from the rest. The squares are of
    the square root of time, since levels change fastest, and are sampled most closely, early on. That time
    counts anew from the start of each of the `later_sessions`.
    """
    sample_count = len(times)
    least_samples = _least_samples_in_a_bin(sample_count, most_bins)
    sorted_times = np.sort(times)
    root_times = _root_times(sorted_times, later_sessions)
    edges = _possible_edges(root_times)
    costs = _bin_costs(root_times, edges, least_samples)

    possible_bins = len(edges) - 1
    if possible_bins > most_bins:
        # Unless each time can have a bin of its own, many small bins would show only noise.
        well_filled_bins = max(sample_count // _ENOUGH_SAMPLES, _BINS_ALWAYS_ALLOWED)
        most_bins = min(most_bins, well_filled_bins)
    most_bins = min(most_bins, possible_bins, sample_count // least_samples)

    first_times = [sorted_times[edges[edge]] for edge in _cheapest_cuts(costs, most_bins)]
    return np.searchsorted(sorted(first_times), times, side="right")


def _root_times(sorted_times: Floats, later_sessions: Sequence[float]) -> Floats:
    """The square root of the time within each sample's session, with the sessions set too far apart to share a bin."""
    origin = min(sorted_times[0], 0)  # A negative time has no square root.
    starts = np.array([origin, *later_sessions])
    sessions = np.searchsorted(later_sessions, sorted_times, side="right")
    within_session = np.sqrt(sorted_times - starts[sessions])
    spacing = np.sqrt(len(sorted_times)) * (within_session.max() + 1)
    return within_session + spacing * sessions


def _least_samples_in_a_bin(sample_count: int, most_bins: int) -> int:
    """How many samples a bin must have: fewer in a small study, and never so many that two bins are impossible."""
    half_an_even_share = sample_count // (2 * most_bins)
    half_of_all = max(sample_count // 2, 1)
    return min(_ENOUGH_SAMPLES, max(half_an_even_share, _FEWEST_SAMPLES), half_of_all)


def _possible_edges(sorted_values: Floats) -> Integers:
    """The positions in the values at which a bin may start or end: the two ends, and wherever the value rises.

    In a large study they are thinned to the widest gaps, and to positions that are evenly spaced among the samples.
    """
    gaps = np.diff(sorted_values)
    inner_edges = np.flatnonzero(gaps > 0) + 1
    if len(inner_edges) > _MOST_EDGES:
        of_each_kind = _MOST_EDGES // 2
        at_widest_gaps = np.argsort(gaps)[-of_each_kind:] + 1
        evenly_spaced = np.linspace(0, len(inner_edges) - 1, of_each_kind).astype(int)
        inner_edges = np.union1d(at_widest_gaps, inner_edges[evenly_spaced])
    return np.concatenate([[0], inner_edges, [len(sorted_values)]])


def _bin_costs(sorted_values: Floats, edges: Integers, least_samples: int) -> Floats:
    """A matrix of the sum of squares of each possible bin, from the edge of its row to the edge of its column.

    The cost of a bin with fewer than `least_samples` is infinite.
    """

    def sums_between_edges(values: Floats) -> Floats:
        running_sums = np.concatenate([[0], np.cumsum(values)])
        at_edges = running_sums[edges]
        return at_edges[None, :] - at_edges[:, None]

    centred = sorted_values - sorted_values.mean()
    counts = sums_between_edges(np.ones(len(sorted_values)))
    sums = sums_between_edges(centred)
    sums_of_squares = sums_between_edges(centred**2) - sums**2 / np.maximum(counts, 1)
    return np.where(counts >= least_samples, sums_of_squares, np.inf)


def _cheapest_cuts(costs: Floats, most_bins: int) -> list[int]:
    """The numbers of the edges between the bins, last first, for the division with the least total cost.

    `costs[i, j]` is the cost of a bin from edge i to edge j.
    """
    # Each round allows one more bin. `least_costs[j]` is the least cost of dividing the samples before edge j into
    # that many bins, and the round's entry in `last_bin_starts` says, for each j, where the last of them starts.
    least_costs = costs[0]
    total_by_round = [least_costs[-1]]
    last_bin_starts = []
    for _ in range(most_bins - 1):
        with_another_bin = least_costs[:, None] + costs
        last_bin_starts.append(with_another_bin.argmin(axis=0))
        least_costs = with_another_bin.min(axis=0)
        total_by_round.append(least_costs[-1])

    # More bins can cost more, when filling each of them would cut through the samples of one nominal time.
    cut_count = int(np.argmin(total_by_round))
    cuts = []
    edge = len(costs) - 1
    for starts in reversed(last_bin_starts[:cut_count]):
        edge = starts[edge]
        cuts.append(edge)
    return cuts
