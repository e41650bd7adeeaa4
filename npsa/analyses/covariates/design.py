"""How far covariate relations move each subject's population, as a regression's design matrix says.

This is "a relation moves each subject's mixture" under "The likelihood" in docs/covariates.md. The move is in
transformed values: the logarithm of a positive parameter, and a linear rescaling of one whose range goes below 0. A
term is the part of a relation that has one coefficient, and its regressor is what that coefficient is multiplied by.
`Coefficients` map terms to their values. A scale's `lower` and `upper` are the edges of the parameters' ranges, and its
`first` and `last` are those edges as transformed values.
"""

from collections.abc import Sequence

import numpy as np

from npsa.analyses.covariates.relations import Coefficients, CovariateTerm
from npsa.populations.scale import Scale
from pkmodels.arrays import Floats


class CovariateDesign:
    """Turns the coefficients of relations into shifts of each subject's transformed parameters.

    `scale` is the transformation of the model's random parameters, whose names are `parameter_names`.
    """

    def __init__(self, parameter_names: Sequence[str], scale: Scale, subject_count: int) -> None:
        self.parameter_names = list(parameter_names)
        self.scale = scale
        self.subject_count = subject_count
        # For each parameter, the effect that moves its transformed value by 1. On the log scale that is 1.
        range_over_transformed_range = (scale.upper - scale.lower) / (scale.last - scale.first)
        self._units = np.where(scale.lower < 0, range_over_transformed_range, 1.0)

    def parameter_index(self, term: CovariateTerm) -> int:
        """The position, among the model's random parameters, of the one that the term acts on."""
        return self.parameter_names.index(term.relation.parameter.name)

    def shifts_per_coefficient(self, term: CovariateTerm) -> Floats:
        """For each subject, how far a coefficient of 1 moves the transformed value of the term's parameter."""
        return term.mean_regressors / self._units[self.parameter_index(term)]

    def natural_size(self, term: CovariateTerm) -> float:
        """The coefficient at which one SD of the regressor moves the transformed value by 1, or the parameter e-fold.

        It is the SD of the coefficient's prior.
        """
        return self._units[self.parameter_index(term)] / term.regressor_sd

    def in_natural_sizes(self, coefficients: Coefficients) -> Floats:
        """Each coefficient divided by its natural size, in their order."""
        return np.array([value / self.natural_size(term) for term, value in coefficients.items()])

    def shifts(self, coefficients: Coefficients) -> Floats:
        """How far these coefficients together move the transformed values, as subjects x parameters."""
        shifts = np.zeros((self.subject_count, len(self.parameter_names)))
        for term, value in coefficients.items():
            shifts[:, self.parameter_index(term)] += value * self.shifts_per_coefficient(term)
        return shifts
