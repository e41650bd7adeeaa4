"""A model for subjects who differ in their covariates, and can yet be solved side by side."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from npsa.likelihood.accuracy import Accuracy
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.compartments import Compartments
from pkmodels.expressions import ZERO, Expr, indices, substitute
from pkmodels.model import FixedEffect, Model, covariate, parameter
from pkmodels.subjects import Data


class WithCovariates:
    """A fit's model in which some covariates are parameters, so that subjects who differ in them can share a solve.

    A point has their values after its own. Only the `outputs`, counted from 0, are sure to be computed.
    """

    def __init__(self, fitted: Population, names: list[str], outputs: Collection[int]) -> None:
        self._fitted = fitted
        self.model = _without_running_totals(_covariates_as_effects(fitted.model, names), outputs)
        self.output = fitted.output
        self.numbering_notes = fitted.numbering_notes
        self.odd_doses = fitted.odd_doses

    def bound_to(self, data: Data) -> Accuracy:
        return Accuracy(data, self.model, self._fitted.origin.solver)

    def rows(self, points: Floats) -> Floats:
        count = len(self.model.parameters)
        return np.hstack([self._fitted.rows(points[:, :count]), points[:, count:]])


def _without_running_totals(model: Model, wanted: Collection[int]) -> Model:
    """An output such as a cumulative AUC, or the amount in urine, grows for ever and would forbid a steady state."""
    totals = set()
    for k, change in enumerate(model.derivatives):
        sources = indices([change], "amount")
        if sources and k not in sources:
            totals.add(k)
    outputs = list(model.outputs)
    for k, formula in enumerate(model.outputs):
        if k not in wanted and indices([formula], "amount") & totals:
            outputs[k] = ZERO
    return replace(model, outputs=tuple(outputs))


def _covariates_as_effects(model: Model, names: list[str]) -> Model:
    """They come after the fixed effects, in that order."""
    declared = [each.name for each in model.covariates]
    symbols = {covariate(declared.index(name)): parameter(k) for k, name in enumerate(names, start=len(model.unknowns))}

    def changed(formula: Expr) -> Expr:
        return substitute([formula], symbols)[0]

    def each_changed(formulae: Mapping[int, Expr]) -> dict[int, Expr]:
        return {k: changed(formula) for k, formula in formulae.items()}

    if system := model.compartments:
        exchange = tuple((changed(outward), changed(back)) for outward, back in system.exchange)
        system = Compartments(changed(system.ke), None if system.ka is None else changed(system.ka), exchange)
    return replace(
        model,
        fixed_effects=(*model.fixed_effects, *(FixedEffect.around(f"covariate {name}", 0) for name in names)),
        derivatives=tuple(map(changed, model.derivatives)),
        outputs=tuple(map(changed, model.outputs)),
        compartments=system,
        initial=each_changed(model.initial),
        lag=each_changed(model.lag),
        bioavailability=each_changed(model.bioavailability),
    )
