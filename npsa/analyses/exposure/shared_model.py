"""A model for subjects who differ in their covariates, and can yet be solved side by side.

A solver takes one subject's doses and covariates, and many rows of parameters. So simulated subjects can share a solve
if the covariates in which they differ are turned into parameters.

A point is one subject's values of the random parameters. A fixed effect is a parameter that has one value for the whole
population, but a solver reads it from each row, after the random ones. In a formula, `parameter(i)` is the leaf for
column i of that row, and `covariate(i)` that for the model's i-th covariate.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from npsa.likelihood.accuracy import Accuracy
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.expressions import ZERO, indices
from pkmodels.model import FixedEffect, Model, covariate, parameter
from pkmodels.subjects import Data


class SharedModel:
    """A population's model in which the named `covariates` are parameters. It stands in for the population in a solve.

    A point has the values of those covariates after its own parameters. Only the `outputs`, counted from 0, are sure
    to be computed.
    """

    def __init__(self, population: Population, covariates: list[str], outputs: Collection[int]) -> None:
        self._population = population
        self.covariates = covariates
        # An output that is not among the `outputs` is set to 0 if it would forbid a steady state.
        self.model = _without_running_totals(_with_covariates_as_effects(population.model, covariates), outputs)
        # These methods do not depend on the changes to the model, so the population's own serve.
        self.output = population.output
        self.numbering_notes = population.numbering_notes
        self.odd_doses = population.odd_doses

    def bound_to(self, data: Data) -> Accuracy:
        """The changed model joined to these data, from which solvers are made."""
        return replace(self._population, model=self.model).bound_to(data)

    def rows(self, points: Floats) -> Floats:
        """The points as a solver takes them: the parameters, the population's fixed effects, and the covariates."""
        parameter_count = len(self.model.parameters)
        with_fixed_effects = self._population.rows(points[:, :parameter_count])
        return np.hstack([with_fixed_effects, points[:, parameter_count:]])


def _without_running_totals(model: Model, wanted: Collection[int]) -> Model:
    """The model with each output that reads a running total set to 0, unless that output is `wanted`.

    A running total, such as a cumulative AUC or the amount in urine, is a compartment that is fed by others and never
    emptied. It grows for ever, and would forbid a steady state.
    """
    running_totals = set()
    for compartment, derivative in enumerate(model.derivatives):
        # These are the compartments whose amounts are in this one's rate of change.
        depends_on = indices([derivative], "amount")
        if depends_on and compartment not in depends_on:
            running_totals.add(compartment)
    outputs = list(model.outputs)
    for output, formula in enumerate(model.outputs):
        reads_a_total = bool(indices([formula], "amount") & running_totals)
        if reads_a_total and output not in wanted:
            outputs[output] = ZERO
    return replace(model, outputs=tuple(outputs))


def _with_covariates_as_effects(model: Model, names: list[str]) -> Model:
    """The model with a new fixed effect in place of each named covariate. They come after its own, in that order."""
    declared = [each.name for each in model.covariates]
    replacements = {}
    # The unknowns are the random parameters and the model's own fixed effects.
    for column, name in enumerate(names, start=len(model.unknowns)):
        replacements[covariate(declared.index(name))] = parameter(column)
    # The effects' own values are never used, since each row that is solved has the subject's.
    new_effects = [FixedEffect.around(f"covariate {name}", 0) for name in names]
    return replace(model.with_replaced(replacements), fixed_effects=(*model.fixed_effects, *new_effects))
