"""The likelihood ratio test between two sets of covariate relations. This is "The tests" in docs/covariates.md.

A term is the part of a relation that has one coefficient. The population is a mixture of normals, or components.
A model is a set of relations with its fits for several numbers of components, of which `best` has the largest
`schwarz_criterion`. That is the log-likelihood plus the log of weak priors, less a penalty for the components alone.
"""

import math
from dataclasses import dataclass

from scipy import stats

from npsa.analyses.covariates.mixtures import CovariateModel
from npsa.analyses.covariates.relations import Relation, terms_of

_LARGEST_EXPONENT = 500  # A larger one could overflow, and the p is all but 0 already.


@dataclass(frozen=True)
class RelationTest:
    """A test of the relations that the `larger` model has and the `smaller` one lacks."""

    smaller: CovariateModel
    larger: CovariateModel

    @property
    def added(self) -> list[Relation]:
        """The relations that are tested."""
        return [relation for relation in self.larger.relations if relation not in self.smaller.relations]

    @property
    def gain(self) -> float:
        """Twice the rise in the criterion, or 0 if it falls. Each side has its best number of components."""
        larger = self.larger.schwarz_criterion(self.larger.best)
        smaller = self.smaller.schwarz_criterion(self.smaller.best)
        return max(2 * (larger - smaller), 0.0)

    @property
    def degrees_of_freedom(self) -> int:
        """Those that a regression of one parameter would have left, with the other parameters among its regressors.

        They are the subjects, less one for each of the model's random parameters, each normal beyond the first, and
        each coefficient on the tested parameter. They are never fewer than 2.
        """
        fit = self.larger.best
        tested_parameters = {relation.parameter for relation in self.added}
        coefficient_count = sum(term.relation.parameter in tested_parameters for term in fit.coefficients)
        further_components = fit.component_count - 1
        estimated = fit.parameter_count + further_components + coefficient_count
        return max(self.larger.subject_count - estimated, 2)

    @property
    def p(self) -> float:
        """The p-value, from the F ratio that a linear regression with the same gain would have.

        Chi-squared would be too generous in a small study.
        """
        term_count = len(terms_of(self.added))
        degrees_of_freedom = self.degrees_of_freedom
        explained_over_residual = math.expm1(min(self.gain / self.larger.subject_count, _LARGEST_EXPONENT))
        f_ratio = explained_over_residual * degrees_of_freedom / term_count
        return float(stats.f.sf(f_ratio, term_count, degrees_of_freedom))


def weakness(test: RelationTest) -> tuple[float, float]:
    """A key that sorts the strongest test first: the least p, and among equal ones the largest gain."""
    return test.p, -test.gain
