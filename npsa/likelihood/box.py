"""Parameter ranges, and the unit cube in which they are searched."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pkmodels.arrays import Floats
from pkmodels.model import Parameter


@dataclass(frozen=True)
class Range:
    """A searched quantity. Its unit coordinate is linear in log(value - lower + `offset`)."""

    name: str
    lower: float
    upper: float
    offset: float

    @classmethod
    def natural(cls, item: Parameter) -> "Range":
        """A scale that is logarithmic, over at most three decades, for a positive quantity, and else nearly linear."""
        width = item.upper - item.lower
        return cls(item.name, item.lower, item.upper, max(item.lower, 1e-3 * width) if item.lower >= 0 else 1e6 * width)


class Box:
    """The ranges of several quantities, and their map to the unit cube. Arrays have a column per range."""

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.ranges = tuple(ranges)
        self.names = [item.name for item in ranges]
        self.lower = np.array([item.lower for item in ranges], float)
        self.upper = np.array([item.upper for item in ranges], float)
        self.offset = np.array([item.offset for item in ranges], float)
        self.span = np.log1p((self.upper - self.lower) / self.offset)

    def __len__(self) -> int:
        return len(self.ranges)

    def to_unit(self, values: Floats) -> Floats:
        """Values outside the box come to lie on its edge."""
        return np.log1p((np.clip(values, self.lower, self.upper) - self.lower) / self.offset) / self.span

    def from_unit(self, unit: Floats) -> Floats:
        values = np.minimum(self.lower + self.offset * np.expm1(unit * self.span), self.upper)
        return np.where(unit >= 1, self.upper, values)

    def with_coordinate(self, values: Floats, column: int, unit: float) -> Floats:
        """A copy of the point `values`, in which `column` has the value whose unit coordinate is `unit`."""
        return np.where(np.arange(len(self)) == column, self.from_unit(np.full(len(self), unit)), values)

    def jacobian(self, values: Floats) -> Floats:
        """The derivative of a value with respect to its unit coordinate."""
        return (np.maximum(values - self.lower, 0) + self.offset) * self.span

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Latin hypercube points. Half are uniform in the values and half in the unit cube, as either may suit."""
        strata = rng.permuted(np.tile(np.arange(count), (len(self), 1)), axis=1).T
        shares = (strata + rng.random(strata.shape)) / count
        points = self.from_unit(shares)
        points[::2] = self.lower + shares[::2] * (self.upper - self.lower)
        return points
