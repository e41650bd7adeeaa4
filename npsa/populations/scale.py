"""The unbounded scale on which the smooth population is a mixture of normals."""

from collections.abc import Sequence

import numpy as np

from pkmodels.arrays import Booleans, Floats
from pkmodels.model import Parameter

_BEND = 0.1  # how far from an edge of the range the map begins to bend
_WIDTH = 3.0  # of a range that allows negative values, so that a spread of 0.3 is ordinary on either kind of scale


class Scale:
    """Maps any real vector to a point inside the ranges. Arrays have a column for each parameter.

    A positive parameter is on the log scale, and one whose range goes below 0 on a linear one. Only close to an edge
    does the map bend, so as to stay inside. With a logit instead, the shape of a population would depend on its ranges.
    `first` and `last` are the edges on this scale. `low` and `high` bound the part where a population is expected.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.lower, self.upper = np.array([(item.lower, item.upper) for item in parameters], float).T
        self._logged = self.lower >= 0
        self._unit = (self.upper - self.lower) / _WIDTH
        self._least = np.where(self.lower == 0, 1e-13 * self.upper, self.lower)
        self.first, self.last = self.position(self._least), self.position(self.upper)
        self._bend = np.minimum(_BEND, (self.last - self.first) / 12)
        self.low, self.high = self.position(np.where(self.lower == 0, 1e-3 * self.upper, self.lower)), self.last

    def position(self, points: Floats) -> Floats:
        """The logarithm, or the value in units of its range. Away from the edges, this undoes `points`."""
        inside = np.clip(points, self._least, self.upper)
        return np.where(self._logged, np.log(np.where(self._logged, inside, 1)), inside / self._unit)

    def inside(self, transformed: Floats) -> Floats:
        """The `position` of each of the `points`."""
        below, above = self._distances(transformed)
        return 0.5 * (self.first + self.last + below - above)

    def points(self, transformed: Floats) -> Floats:
        inside = self.inside(transformed)
        values = np.exp(inside) if self._logged.all() else self._mixed(inside)
        return np.minimum(np.maximum(values, self._least, out=values), self.upper, out=values)  # against rounding

    def slopes(self, transformed: Floats) -> Floats:
        """The derivative of each value of `points`."""
        below, above = self._distances(transformed)
        bending = 0.5 * ((transformed - self.first) / below - (transformed - self.last) / above)
        return bending * np.where(self._logged, self.points(transformed), self._unit)

    def at_edges(self, transformed: Floats) -> tuple[Booleans, Booleans]:
        """Which values the lower edge of their range holds back, and which the upper."""
        return transformed < self.first, transformed > self.last

    def _mixed(self, inside: Floats) -> Floats:
        return np.where(self._logged, np.exp(inside * self._logged), inside * self._unit)

    def _distances(self, transformed: Floats) -> tuple[Floats, Floats]:
        """From each edge, with the corner at the edge itself rounded off."""
        square = self._bend**2
        return np.sqrt((transformed - self.first) ** 2 + square), np.sqrt((transformed - self.last) ** 2 + square)
