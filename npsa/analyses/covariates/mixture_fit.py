"""The population that the covariate search fits: a mixture of normals whose centre follows covariates.

It is what step 3 of the likelihood in docs/covariates.md estimates. The normals, or components, are of the parameters'
transformed values, and have heavy tails and one covariance in common. An optimiser sees a fit as one vector of
unknowns, in this order, and every gradient is in the same order:

1. the means, component by component;
2. the logarithms of the whitener's diagonal, and then its entries below the diagonal, row by row;
3. the log odds of each further component's weight against the first's;
4. the coefficients, each in units of its natural size, which is the SD of its prior.

Transformed values are parameters on an unbounded scale, which is mostly their logarithm. A term is the part of a
covariate relation that has one coefficient, and `Coefficients` map terms to their values.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy.special import softmax

from npsa.analyses.covariates.design import CovariateDesign
from npsa.analyses.covariates.relations import Coefficients
from npsa.populations.normals import Normals
from pkmodels.arrays import Floats, Integers

TAIL_SHARES = (0.03, 0.001)
"""A component's tails are two normals with twice and four times its SDs, which have these shares of it."""


@dataclass(frozen=True)
class MixtureFit:
    """A mixture of normals and the coefficients that shift it for each subject: a fit, or the start of one."""

    weights: Floats  # of the components
    means: Floats  # components x parameters, for a subject whose covariates have their reference values
    whitener: Floats  # parameters x parameters: the inverse of the covariance's lower Cholesky factor
    coefficients: Coefficients
    objective: float = -math.inf  # the penalised log-likelihood plus the log prior, once it has been fitted

    @classmethod
    def one_normal_like(cls, normals: Normals) -> Self:
        """One normal with the mean and the covariance of a whole mixture, and with no relation."""
        mean = normals.weights @ normals.means
        whitener = np.linalg.inv(np.linalg.cholesky(overall_covariance(normals)))
        return cls(weights=np.ones(1), means=mean[None], whitener=whitener, coefficients={})

    @property
    def component_count(self) -> int:
        return len(self.means)

    @property
    def parameter_count(self) -> int:
        return len(self.whitener)

    @property
    def covariance(self) -> Floats:
        """The covariance within each component, as parameters x parameters."""
        return np.linalg.inv(self.whitener.T @ self.whitener).astype(float)

    @property
    def normals(self) -> Normals:
        """The distribution of a subject whose covariates have their reference values."""
        covariances = np.repeat(self.covariance[None], self.component_count, axis=0)
        return Normals.of(self.weights, self.means, covariances, TAIL_SHARES)


def overall_covariance(normals: Normals) -> Floats:
    """The covariance of a whole mixture: that within its components, tails aside, plus that between their means."""
    deviations = normals.means - normals.weights @ normals.means
    within = np.tensordot(normals.weights, normals.covariances, 1)
    between = (deviations.T * normals.weights) @ deviations
    return within + between


@cache
def below_diagonal(size: int) -> tuple[Integers, Integers]:
    """The rows and the columns of the entries below a square matrix's diagonal, row by row."""
    rows, columns = np.tril_indices(size, -1)
    return rows, columns


def unknowns_of(fit: MixtureFit, design: CovariateDesign) -> Floats:
    """The fit as a vector of unknowns, none of which has a bound."""
    parts = [
        fit.means.ravel(),
        np.log(np.diag(fit.whitener)),
        fit.whitener[below_diagonal(fit.parameter_count)],
        np.log(fit.weights[1:] / fit.weights[0]),
        design.in_natural_sizes(fit.coefficients),
    ]
    return np.concatenate(parts)


def fit_from_unknowns(unknowns: Floats, like: MixtureFit, design: CovariateDesign) -> MixtureFit:
    """The fit that a vector of unknowns stands for. It has as many components as `like`, and the same terms."""
    rows, columns = below_diagonal(like.parameter_count)
    ends = np.cumsum([like.means.size, like.parameter_count, len(rows), like.component_count - 1])
    means, log_diagonal, off_diagonal, log_odds, sized_coefficients = np.split(unknowns, ends)

    # The logarithms are clipped, so that a wild step of the optimiser still gives a valid mixture.
    whitener = np.diag(np.exp(log_diagonal.clip(-8, 8)))
    whitener[rows, columns] = off_diagonal
    weights = softmax(np.append(0, log_odds.clip(-30, 30)))
    coefficients = {}
    for term, sized in zip(like.coefficients, sized_coefficients.tolist(), strict=True):
        coefficients[term] = sized * design.natural_size(term)
    return MixtureFit(weights, means.reshape(like.means.shape), whitener, coefficients)


def by_whitener_unknowns(by_entries: Floats, whitener: Floats) -> Floats:
    """Turn derivatives by each entry of the whitener into those by its unknowns, which are part 2 of the vector.

    The last two axes of `by_entries` are parameters x parameters, and become one. Any axis before them stays.
    """
    rows, columns = below_diagonal(len(whitener))
    by_log_diagonal = np.diagonal(by_entries, axis1=-2, axis2=-1) * np.diag(whitener)
    return np.concatenate([by_log_diagonal, by_entries[..., rows, columns]], axis=-1)
