"""The shapes that a smooth population may be given."""

from enum import Enum, auto


class Shape(Enum):
    """Each is a distribution of the transformed values, which are mostly the parameters' logarithms."""

    MIXTURE = auto()
    """As many normals as the data ask for, with tails."""
    LOGNORMAL = auto()
    """One normal with no tails."""
    DIAGONAL = auto()
    """One normal with no tails and no correlations."""
