"""The units that a model's formulae imply for its parameters, given those of time, doses, outputs and covariates.

This is dimensional analysis. A formula is a tree of nodes, each with an operation `op` and its arguments `args`. The
unit of a node is held as `Powers`: the power of each of the user's units, such as "dose" and "time", and of each unit
that is still unknown, which goes by a number. The empty dict is a pure number.

The user's units are in `labels`, under "time", "dose", an output's number such as "1", or a covariate's name. A node's
`index` is the number of its covariate or input, and `amount(k)` is the node for what is in compartment k. The operation
"rate" is an input's infusion rate. A route is an input, with whether its doses are boluses or infusions.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import count

import numpy as np

from npsa.analyses.publication.disposition import DispositionRoute
from npsa.analyses.units import Powers, unit_text
from npsa.inputs.labels import Labels
from pkmodels.expressions import ONE, Expr, indices, walk
from pkmodels.model import Model, amount, covariate

_OPERATIONS_WITHOUT_UNIT = ("constant", "lt", "le", "eq", "ne", "and", "or", "not")
_NEAR_FACTOR = 3.0  # A number that divides a covariate is its reference if within this factor of its usual value.


class ImpliedUnits:
    """Finds the unit of a model's parameter, or of any of its formulae, from the units that the user gave.

    Sums must add like to like, which gives linear equations for the powers. A number that multiplies may hide a change
    of unit, as in 1000*X/V, so its unit counts as unknown. Whatever the equations leave open is given no unit.

    `usual_covariates` has each covariate's usual value, by its index. `other_formulae` are any that will be asked about
    besides the model's own. `routes` are those of the study's doses. `fractional_inputs` are the inputs whose
    bioavailability, FA, is a fraction of the dose and so has no unit.
    """

    def __init__(
        self,
        model: Model,
        labels: Labels,
        *,
        usual_covariates: Mapping[int, float],
        other_formulae: Sequence[Expr],
        routes: Collection[DispositionRoute],
        fractional_inputs: Collection[int],
    ) -> None:
        self._model = model
        self._labels = labels
        self._usual_covariates = usual_covariates
        # Only the lowest dosed input is taken to be in the unit of "dose". Another may be of another drug and unit.
        self._dosed_input = min((route.input for route in routes), default=0)
        self._numbers_for_unknowns = count()
        self._units: dict[Expr, Powers] = {}
        self._equations: list[Powers] = []  # Each is a product of powers that must come to a pure number.

        amounts = [amount(compartment) for compartment in range(len(model.derivatives))]
        for node in walk([*model.expressions, *amounts, *other_formulae]):  # A node comes after its arguments.
            self._units[node] = self._unit_from_arguments(node)
        self._add_equations_of_the_model(routes, fractional_inputs)

    def unit_of(self, node: Expr) -> str:
        """The unit of a parameter or a formula, as text. It is "" if that is not known, or if it has none."""
        wanted = self._units.get(node)
        if wanted is None:  # No formula has it.
            return ""
        products = [*self._equations, wanted]
        keys = list(dict.fromkeys(key for product in products for key in product))
        matrix = np.array([[product.get(key, 0.0) for key in keys] for product in products])
        equations = matrix[:-1]
        wanted_powers = matrix[-1]
        is_unknown = np.array([isinstance(key, int) for key in keys], bool)
        if np.linalg.matrix_rank(equations) > np.linalg.matrix_rank(equations[:, is_unknown]):
            return ""  # The formulae contradict each other, as when an amount is taken for a concentration.

        # Each equation is a pure number, so dividing by its powers changes no unit. These multiples of them cancel the
        # unknown units from the wanted one, as far as that can be done.
        multiples = np.linalg.lstsq(equations[:, is_unknown].T, wanted_powers[is_unknown], rcond=None)[0]
        remaining = (wanted_powers - multiples @ equations).round(6)
        powers = {key: power for key, power in zip(keys, remaining, strict=True) if power}
        return unit_text(powers, self._labels)

    def _add_equations_of_the_model(
        self, routes: Collection[DispositionRoute], fractional_inputs: Collection[int]
    ) -> None:
        """Require the units that the model's derivatives, initial amounts, lags, outputs and boluses must have."""
        model = self._model
        for compartment, derivative in enumerate(model.derivatives):
            amount_per_time = _divided(self._units[amount(compartment)], {"time": 1})
            self._require_same(self._unit_at_one_use(derivative), amount_per_time)
        for compartment, initial_amount in model.initial.items():
            self._require_same(self._unit_at_one_use(initial_amount), self._units[amount(compartment)])
        for span in (*model.lag.values(), *model.duration.values()):
            self._require_same(self._unit_at_one_use(span), {"time": 1})
        unit_of_fa = {input: self._unit_at_one_use(factor) for input, factor in model.bioavailability.items()}
        for input in fractional_inputs:
            self._require_same(unit_of_fa[input], {})
        for outeq, output in enumerate(model.outputs, start=1):
            self._require_same(self._unit_at_one_use(output), {str(outeq): 1})

        dosed_compartment = model.bolus_compartment(self._dosed_input)
        has_boluses = DispositionRoute(self._dosed_input, is_bolus=True) in routes
        if has_boluses and dosed_compartment < len(model.derivatives):
            dose_times_fa = _multiplied({"dose": 1}, unit_of_fa.get(self._dosed_input, {}))
            self._require_same(self._units[amount(dosed_compartment)], dose_times_fa)

    def _require_same(self, first: Powers, second: Powers) -> None:
        """Record the equation that these two units are equal."""
        self._equations.append(_divided(first, second))

    def _new_unknown(self) -> Powers:
        """A unit of which nothing is known yet."""
        return {next(self._numbers_for_unknowns): 1}

    def _unit_at_one_use(self, node: Expr) -> Powers:
        """The unit of a node where it is used. One number can stand in several places, with another unit in each.

        So each use of a number gets a new unknown unit, except that 1 is a pure number.
        """
        if node.op == "constant" and node is not ONE:
            return self._new_unknown()
        return self._units[node]

    def _unit_from_arguments(self, node: Expr) -> Powers:
        """The unit of a node, from its operation and its arguments' units. It records any equation that these imply."""
        operation = node.op
        arguments = [self._unit_at_one_use(argument) for argument in node.args]
        if operation == "covariate":
            return {self._model.covariates[node.index].name: 1}
        if operation == "time":
            return {"time": 1}
        if operation == "rate" and node.index == self._dosed_input:
            return {"dose": 1, "time": -1}
        if operation in ("add", "sub", "where"):  # The last two arguments of "where" are its alternatives.
            self._require_same(arguments[-2], arguments[-1])
            return arguments[-1]
        if operation == "mul":
            return _multiplied(arguments[0], arguments[1])
        if operation == "div":
            if self._is_covariate_over_reference(*node.args):
                return {}
            return _divided(arguments[0], arguments[1])
        if operation == "sqrt":
            return _raised(arguments[0], 0.5)
        if operation == "pow" and node.args[1].op == "constant":
            return _raised(arguments[0], node.args[1].value)
        if operation in ("pow", "log"):
            is_of_a_pure_number = not arguments[0]
            return {} if is_of_a_pure_number else self._new_unknown()
        if operation == "exp":
            self._require_same(arguments[0], {})
            # An effect of a covariate or of time is a pure number. Any other may have a unit, as exp(log CL) has.
            is_an_effect = indices([node], "covariate") or indices([node], "time")
            return {} if is_an_effect else self._new_unknown()
        if operation in ("neg", "abs"):
            return arguments[0]
        if operation in _OPERATIONS_WITHOUT_UNIT:
            return {}
        # What is left includes the parameters, the amounts, and the infusion rates of other inputs.
        return self._new_unknown()

    def _is_covariate_over_reference(self, numerator: Expr, denominator: Expr) -> bool:
        """Whether a quotient is a covariate over a number near its usual value, as wt/70 is, and so has no unit."""
        if denominator.op != "constant":
            return False
        for index, usual in self._usual_covariates.items():
            if numerator is covariate(index):
                return usual / _NEAR_FACTOR < denominator.value < usual * _NEAR_FACTOR
        return False


def _multiplied(first: Powers, second: Powers) -> Powers:
    """The product of two units, without what cancels."""
    powers = {key: first.get(key, 0) + second.get(key, 0) for key in first | second}
    return {key: power for key, power in powers.items() if power}


def _divided(numerator: Powers, denominator: Powers) -> Powers:
    return _multiplied(numerator, _raised(denominator, -1))


def _raised(unit: Powers, exponent: float) -> Powers:
    """A unit to a power. To the power 0 it is a pure number."""
    powers = {key: exponent * power for key, power in unit.items()}
    return {key: power for key, power in powers.items() if power}
