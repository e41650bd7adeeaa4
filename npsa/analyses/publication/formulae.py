"""The values of a model's formulae at many points, for a subject whose covariates are held at given values.

A formula is an `Expr`: a tree whose leaves are constants and symbols. A node's `op` says what it is, such as
"constant", "parameter" or "add". The symbols of the kind "parameter" include the fixed effects.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from npsa.likelihood.accuracy import Accuracy
from pkmodels.arrays import Floats
from pkmodels.error_model import NO_ERROR_MODEL, ErrorModel
from pkmodels.expressions import ZERO, Expr, constant, substitute, symbols
from pkmodels.model import MAX_INDEX, Model, covariate
from pkmodels.subjects import Data, Observation, Occasion, Subject

_MOST_AT_ONCE = MAX_INDEX  # Formulae are evaluated as a model's outputs, and a model can have only so many.


class FormulaEvaluator:
    """Evaluates formulae of a model's parameters and covariates, with each covariate held at its usual value.

    `usual_covariates` has those values, by the covariate's index in the model.
    """

    def __init__(self, model: Model, usual_covariates: Mapping[int, float]) -> None:
        self.model = model
        self.usual_covariates = usual_covariates
        self._constant_for_covariate = {covariate(index): constant(value) for index, value in usual_covariates.items()}

    def are_time_invariant(self, expressions: Sequence[Expr]) -> bool:
        """Whether they depend only on parameters and held covariates, and not on time, amounts or infusion rates."""
        return all(
            symbol.op == "parameter" or symbol in self._constant_for_covariate for symbol in symbols(expressions)
        )

    def values(self, expressions: Sequence[Expr], rows: Floats) -> list[Floats]:
        """For each expression, which must be time-invariant, an array of its value at each of the `rows`.

        A row has the model's random parameters, and then its fixed effects.
        """
        without_covariates = substitute(expressions, self._constant_for_covariate)
        values: dict[Expr, Floats] = {}
        to_evaluate = []
        for expression in dict.fromkeys(without_covariates):
            if expression.op == "constant":
                values[expression] = np.broadcast_to(expression.value, len(rows))
            else:
                to_evaluate.append(expression)
        for first in range(0, len(to_evaluate), _MOST_AT_ONCE):
            batch = tuple(to_evaluate[first : first + _MOST_AT_ONCE])
            columns = self._evaluate(batch, rows).T
            values.update(zip(batch, columns, strict=True))
        return [values[expression] for expression in without_covariates]

    def _evaluate(self, expressions: tuple[Expr, ...], rows: Floats) -> Floats:
        """A column of values for each expression, and a row for each of the `rows`.

        Only models are compiled. So the expressions become the outputs of a model that has nothing to solve, and it
        predicts one sample of each output for a subject who has no doses.
        """
        count = len(expressions)
        no_error = ErrorModel.of([NO_ERROR_MODEL] * count)
        no_change = (ZERO,)
        model = Model(self.model.parameters, no_change, expressions, no_error, self.model.fixed_effects, explicit=True)
        samples = tuple(Observation(time=0.0, value=None, output=output) for output in range(count))
        subject = Subject(id="", occasions=(Occasion(doses=(), observations=samples),))
        # `Accuracy` joins a model to data and makes its solvers. With nothing to integrate, any tolerance will do.
        solver = Accuracy(Data((subject,)), model, "auto").for_search()
        # Every row is solved for the one subject, whose number is 0.
        subject_numbers = np.zeros(len(rows), int)
        return solver.solve(subject_numbers, rows).predictions[:, :count]
