"""Divides sampling times into the bins of a visual predictive check."""

import numpy as np

from pkmodels.arrays import Floats, Integers

_ENOUGH = 10  # samples in a bin
_FEWEST = 5  # samples in a bin, in a study that is too small to give each enough
_MOST_EDGES = 400


def binned(times: Floats, most: int) -> Integers:
    """Each time's bin, out of at most `most`. Equal times share a bin, and no bin is too small for percentiles.

    The bins are those with the least sum of squares about their means, as in k-means. They are found exactly, by
    dynamic programming, because iterating lets a few late samples draw every bin away from the rest. The squares are of
    the square root of time, since levels change fastest, and are sampled most closely, early on.
    """
    count = len(times)
    fewest = min(_ENOUGH, max(count // (2 * most), _FEWEST), max(count // 2, 1))
    ordered = np.sort(times)
    roots = np.sqrt(ordered - min(ordered[0], 0))
    edges = _possible_edges(roots)
    costs = _costs(roots, edges, fewest)
    if len(edges) - 1 > most:
        # Unless each time can have a bin of its own, many small bins would show only noise.
        most = min(most, max(count // _ENOUGH, 3))

    # `best[j]` is the least cost of dividing the samples before edge j into as many bins as there have been rounds.
    best = costs[0]
    totals = [best[-1]]
    last_bin_starts = []
    for _ in range(min(most, len(edges) - 1, count // fewest) - 1):
        extended = best[:, None] + costs
        last_bin_starts.append(extended.argmin(axis=0))
        best = extended.min(axis=0)
        totals.append(best[-1])

    # More bins can cost more, when filling each of them would cut through the samples of one nominal time.
    cuts = []
    edge = len(edges) - 1
    for starts in reversed(last_bin_starts[: int(np.argmin(totals))]):
        edge = starts[edge]
        cuts.append(ordered[edges[edge]])
    return np.searchsorted(sorted(cuts), times, side="right")


def _possible_edges(ordered: Floats) -> Integers:
    """The places in the ordered values at which a bin may start or end.

    In a large study they are thinned to the widest gaps, and places that are evenly spread over the samples.
    """
    gaps = np.diff(ordered)
    inner = np.flatnonzero(gaps > 0) + 1
    if len(inner) > _MOST_EDGES:
        widest = np.argsort(gaps)[-_MOST_EDGES // 2 :] + 1
        spread = inner[np.linspace(0, len(inner) - 1, _MOST_EDGES // 2).astype(int)]
        inner = np.union1d(widest, spread)
    return np.concatenate([[0], inner, [len(ordered)]])


def _costs(ordered: Floats, edges: Integers, fewest: int) -> Floats:
    """The sum of squares of a bin from each edge to each other. It is infinite if the bin has too few samples."""

    def between_edges(values: Floats) -> Floats:
        running = np.concatenate([[0], np.cumsum(values)])[edges]
        return running[None, :] - running[:, None]

    centred = ordered - ordered.mean()
    counts = between_edges(np.ones(len(ordered)))
    squares = between_edges(centred**2) - between_edges(centred) ** 2 / np.maximum(counts, 1)
    return np.where(counts >= fewest, squares, np.inf)
