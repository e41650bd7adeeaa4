"""The prior that holds the population of the linear model near the one that the exact likelihood has given.

Along a curved ridge that the data hardly determine, as Vmax and Km make, the linear model's slopes are biased. They
would lead its mean far away, and blow up its covariance. Slopes are in the coordinates of the covariance's *root*, in
which the population is standard normal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pkmodels.arrays import Floats

# The anchor is worth these shares of the study's subjects, as if their parameters were known.
_SHARE_FOR_MEAN = 0.5
_SHARE_AGAINST_GROWTH = 0.3
# Its covariance includes the variation within subjects that is yet to be found, so that must be free to shrink.
_SUBJECTS_AGAINST_SHRINKING = 3.0


class PriorTerms(NamedTuple):
    """What a prior adds to the log-likelihood, to its slopes and to its curvature."""

    log_density: float
    score: Floats
    information: Floats


@dataclass(frozen=True)
class Anchor:
    """The population of so many subjects, as it was estimated with the exact likelihood and no variation."""

    mean: Floats
    covariance: Floats
    subjects: int

    def prior_of_mean(self, mean: Floats, root: Floats) -> PriorTerms:
        precision = _SHARE_FOR_MEAN * self.subjects * np.linalg.inv(self.covariance)
        pull = precision @ (self.mean - mean)
        return PriorTerms(-0.5 * float((self.mean - mean) @ pull), root.T @ pull, root.T @ precision @ root)

    def prior_of_covariance(self, root: Floats) -> PriorTerms:
        """A Wishart prior, which is firm in the directions in which the covariance has grown, and weak in the others.

        The score and the information have a number for each entry of the covariance.
        """
        ratios, axes = np.linalg.eigh(root.T @ np.linalg.solve(self.covariance, root))
        against_growth = max(_SHARE_AGAINST_GROWTH * self.subjects, _SUBJECTS_AGAINST_SHRINKING)
        subjects = np.where(ratios > 1, against_growth, _SUBJECTS_AGAINST_SHRINKING)
        firmness = axes**2 @ (subjects * np.maximum(ratios, 1))
        return PriorTerms(
            log_density=0.5 * float(subjects @ (np.log(ratios) - ratios + 1)),
            score=(axes * subjects * (1 - ratios)) @ axes.T,
            information=(firmness[:, None] + firmness) / 2 + np.diag(firmness),
        )
