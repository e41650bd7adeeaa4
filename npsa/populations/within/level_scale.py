"""The scale on which levels and predictions are nearly linear in the logarithms of the parameters.

It is asinh(level / knee). That is the logarithm for a level well above its knee, and yet takes 0 and negative levels.
"""

from dataclasses import dataclass

import numpy as np

from npsa.likelihood.residual_error import ResidualError
from pkmodels.arrays import Floats, Integers

_KNEE_IN_SDS = 2.0  # The knee is this many times the SD at a level of 0, since a smaller level is mostly noise.
_LEAST_KNEE = 1e-3  # Where that SD is 0 or nearly so, the knee is this share of the output's median level.
_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True)
class LevelScale:
    """The scale of some samples, each with its own knee. The last axis of an array runs over them."""

    knees: Floats

    @classmethod
    def of(cls, error: ResidualError) -> "LevelScale":
        """The scale that suits samples with this residual error."""
        samples = error.samples
        knees = _KNEE_IN_SDS * np.abs(error.sd_at_zero())
        for output in np.unique(samples["output"]):
            own = samples["output"] == output
            sizes = np.abs(samples["value"][own])
            typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0
            knees[own] = np.maximum(knees[own], _LEAST_KNEE * typical)
        return cls(knees)

    def only(self, samples: Integers) -> "LevelScale":
        return LevelScale(self.knees[samples])

    def of_levels(self, levels: Floats) -> Floats:
        return np.arcsinh(levels / self.knees)

    def levels(self, on_the_scale: Floats) -> Floats:
        return self.knees * np.sinh(on_the_scale)

    def variances(self, levels: Floats, sds: Floats) -> Floats:
        """The variances on this scale of errors that have these SDs at these levels."""
        return np.maximum(sds**2 / (levels**2 + self.knees**2), _LEAST_VARIANCE)
