"""A patient's clearance, and the parameter that governs it, as far as the model's equations show them.

Both are of the first output, since another may be no concentration. `rows` each have the model's random parameters and
then its fixed effects. `covariates` have a value for each that the model uses, by its index in the model.
"""

from collections.abc import Mapping

import numpy as np

from npsa.analyses.formula_values import formula_values
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.publication.disposition import (
    DispositionRoute,
    disposition_of,
    exchanging_compartments,
    half_lives,
    most_direct_delivery,
    unit_dose_response,
)
from npsa.analyses.publication.formulae import FormulaEvaluator
from pkmodels.arrays import Floats
from pkmodels.covariates import courses
from pkmodels.expressions import Expr, indices
from pkmodels.model import Model, amount, covariate, parameter
from pkmodels.multipliers import quantities_that_can_vary

# A parameter governs the clearance if doubling it raises the rate of elimination by at least this factor.
_NOTABLY_FASTER = 1.3


class _UncompiledEvaluator(FormulaEvaluator):
    """An evaluator that needs no compilation, of which each new value of a covariate would otherwise cost one."""

    def _evaluate(self, expressions: tuple[Expr, ...], rows: Floats) -> Floats:
        return formula_values(expressions, _parameter_leaves(rows), len(rows))


def _parameter_leaves(rows: Floats) -> dict[Expr, Floats]:
    return {parameter(index): column for index, column in enumerate(rows.T)}


def covariates_at(model: Model, plan: DosePlan, times: list[float]) -> list[dict[int, float]]:
    """The patient's covariates at each of these times of the last occasion."""
    by_index = {index: courses(plan.data, plan.subject, used)[-1] for index, used in model.used_covariates.items()}
    # A covariate's course gives its value and its slope.
    return [{index: course.at(time)[0] for index, course in by_index.items()} for time in times]


def clearances(model: Model, plan: DosePlan, covariates: Mapping[int, float], rows: Floats) -> Floats | None:
    """A dose by the plan's route over the AUC that it gives, at each row. That is over any bioavailability.

    It is None if the drug's disposition is not linear, or if the model has no volume.
    """
    evaluator = _UncompiledEvaluator(model, covariates)
    disposition = disposition_of(evaluator, output=0)
    if disposition is None or half_lives(evaluator, disposition, rows[:1]) is None:
        return None
    route = DispositionRoute(plan.input - 1, is_bolus=not plan.duration)
    delivery = most_direct_delivery(evaluator, disposition, [route])
    if delivery is None:
        return None
    from_dose_to_level = [disposition.scale, delivery.bioavailability, *delivery.entry]
    if all(formula.op == "constant" for formula in from_dose_to_level):
        return None
    try:
        response = unit_dose_response(evaluator, disposition, delivery, rows)
    except np.linalg.LinAlgError:  # At some row nothing is eliminated.
        return None
    if response is None:
        return None
    return 1 / response.auc


def parameter_of_elimination(model: Model, covariates: Mapping[int, float], row: Floats) -> str | None:
    """The name of the parameter that does most to speed up the drug's elimination, such as CL, Ke or Vmax.

    Each is doubled in turn, with one unit of drug in the measured compartment. It is None if none does much.
    """
    measured = indices([model.outputs[0]], "amount")
    if model.explicit or len(measured) != 1:
        return None
    compartments = exchanging_compartments(model, measured.pop())
    rows = np.vstack([row, row * (1 + np.eye(len(row)))])
    leaves = _parameter_leaves(rows)
    leaves[amount(compartments[0])] = np.ones(len(rows))
    for index, value in covariates.items():
        leaves[covariate(index)] = np.full(len(rows), value)
    # What passes between the compartments cancels in the sum, and only what is eliminated remains.
    changes = formula_values([model.derivatives[number] for number in compartments], leaves, len(rows))
    usual_loss, *losses = -changes.sum(axis=1)
    if not usual_loss > 0:
        return None

    able_to_vary = quantities_that_can_vary(model)
    loss_by_name = {}
    for unknown, loss in zip(model.unknowns, losses, strict=True):
        if unknown.name in able_to_vary and loss > _NOTABLY_FASTER * usual_loss:
            loss_by_name[unknown.name] = loss
    return max(loss_by_name, key=loss_by_name.__getitem__, default=None)
