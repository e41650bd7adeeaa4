"""The map between parameters, which have ranges, and their transformed values, which may be any real numbers.

The smooth population is a mixture of normals of the transformed values. This is "the scale" of the model in
docs/smooth-population.md.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pkmodels.arrays import Booleans, Floats
from pkmodels.model import Parameter

# How far from an edge of its range the map begins to bend, in transformed values. A narrow range has a tighter bend.
_BEND = 0.1
# The width of a range on the linear scale, chosen so that an SD of 0.3 is as ordinary there as on the log scale.
_LINEAR_WIDTH = 3.0
# A range that starts at 0 has no lower edge on the log scale. It is given one at this share of its upper end.
_FLOOR_FOR_ZERO = 1e-13
# In such a range, a population is expected to lie above this share of the upper end.
_EXPECTED_FLOOR_FOR_ZERO = 1e-3
# A typical value of which the data say nothing is expected above this share of it.
_TYPICAL_FLOOR_FOR_ZERO = 0.02
# A range is taken to be this many SDs of the prior of a typical value.
_SDS_IN_A_RANGE = 3.5
_INVERSION_STEPS = 8


class Scale:
    """Turns transformed values, which are unbounded, into points inside the parameters' ranges.

    A positive parameter is on the log scale, and one whose range goes below 0 on a linear one. Only close to an edge
    does the map bend, so as to stay inside. With a logit instead, the shape of a population would depend on its ranges.

    The last axis of every array runs over the parameters. These attributes have one value for each:

    - `lower` and `upper` are the edges of the ranges, in the parameters' own units.
    - `first` and `last` are those edges as transformed values.
    - `low` and `high` are the transformed values between which a population is expected. `high` is `last`, and `low`
      differs from `first` only for a range that starts at 0.
    - `expected_means` and `expected_sds` give the normal prior of a typical value that the data hardly determine.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        ranges = np.array([(parameter.lower, parameter.upper) for parameter in parameters], float)
        self.lower, self.upper = ranges.T
        starts_at_zero = self.lower == 0
        self._is_logged = self.lower >= 0
        self._linear_unit = (self.upper - self.lower) / _LINEAR_WIDTH
        self._least = np.where(starts_at_zero, _FLOOR_FOR_ZERO * self.upper, self.lower)
        self.first = self.position(self._least)
        self.last = self.position(self.upper)
        self._bend = np.minimum(_BEND, (self.last - self.first) / 12)
        self.low = self.position(np.where(starts_at_zero, _EXPECTED_FLOOR_FOR_ZERO * self.upper, self.lower))
        self.high = self.last
        least_typical = self.position(np.where(starts_at_zero, _TYPICAL_FLOOR_FOR_ZERO * self.upper, self.lower))
        self.expected_means = (least_typical + self.last) / 2
        self.expected_sds = (self.last - least_typical) / _SDS_IN_A_RANGE

    def position(self, points: Floats) -> Floats:
        """Each parameter's logarithm, or its value in the linear scale's unit, once it is clipped to its range.

        Away from the edges, these are the transformed values of the points.
        """
        clipped = np.clip(points, self._least, self.upper)
        logarithms = np.log(np.where(self._is_logged, clipped, 1))
        return np.where(self._is_logged, logarithms, clipped / self._linear_unit)

    def transformed(self, points: Floats) -> Floats:
        """The transformed values of points. Those of a point on an edge lie a little beyond it."""
        wanted = self.position(points)
        transformed = wanted
        for _ in range(_INVERSION_STEPS):
            transformed = transformed + wanted - self.inside(transformed)
        return transformed

    def units_at(self, points: Floats) -> Floats:
        """How much each parameter changes for a small change of its `position`."""
        return np.where(self._is_logged, np.maximum(points, self._least), self._linear_unit)

    def inside(self, transformed: Floats) -> Floats:
        """The transformed values, bent smoothly so that they lie between the edges `first` and `last`."""
        from_first, from_last = self._distances_from_edges(transformed)
        return 0.5 * (self.first + self.last + from_first - from_last)

    def points(self, transformed: Floats) -> Floats:
        """The parameters, in their own units, that have these transformed values."""
        inside = self.inside(transformed)
        if self._is_logged.all():
            values = np.exp(inside)
        else:
            values = np.where(self._is_logged, np.exp(inside * self._is_logged), inside * self._linear_unit)
        # Rounding could leave a value just outside its range.
        np.maximum(values, self._least, out=values)
        np.minimum(values, self.upper, out=values)
        return values

    def taking_transformed(self, solve: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """Turn a function of points into one of their transformed values. Any further columns are passed on."""
        size = len(self.lower)

        def solve_transformed(rows: Floats) -> Floats:
            if rows.shape[1] == size:
                return solve(self.points(rows))
            return solve(np.hstack([self.points(rows[:, :size]), rows[:, size:]]))

        return solve_transformed

    def slopes(self, transformed: Floats) -> Floats:
        """The derivative of each parameter with respect to its transformed value."""
        from_first, from_last = self._distances_from_edges(transformed)
        slopes_of_the_bend = 0.5 * ((transformed - self.first) / from_first - (transformed - self.last) / from_last)
        return slopes_of_the_bend * np.where(self._is_logged, self.points(transformed), self._linear_unit)

    def at_edges(self, transformed: Floats) -> tuple[Booleans, Booleans]:
        """Which values lie beyond the lower edge of their range, and so are held at it, and which beyond the upper."""
        return transformed < self.first, transformed > self.last

    def _distances_from_edges(self, transformed: Floats) -> tuple[Floats, Floats]:
        """The absolute distances from the lower and the upper edge, with the corner at the edge itself rounded off."""
        squared_bend = self._bend**2
        from_first = np.sqrt((transformed - self.first) ** 2 + squared_bend)
        from_last = np.sqrt((transformed - self.last) ** 2 + squared_bend)
        return from_first, from_last
