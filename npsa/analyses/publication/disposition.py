"""An output's linear disposition: its half-life, and the AUC and the mean residence time that a dose gives.

These follow from the response to a dose, so they do not depend on whether the equations are in amounts or in
concentrations, or on where a factor is written.

Compartments, inputs and outputs count from 0. A `Matrix` is a list of rows of formulae. `evaluator` evaluates those at
`rows`, each of which has the model's random parameters and then its fixed effects, with the covariates held constant.

A formula is an `Expr`, and equal formulae are one object, so `is ZERO` tests for the constant 0. `amount(k)` is the
symbol for what is in compartment k, and `rate(k)` for the infusion rate of input k. `indices(formulae, "amount")` is
the set of the compartments whose amounts they use. A model's `derivatives` has the formula of each compartment's rate
of change, and its `unknowns` are its random parameters and then its fixed effects.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import shortest_path

from npsa.analyses.publication.formulae import FormulaEvaluator
from pkmodels.arrays import Floats
from pkmodels.expressions import ONE, ZERO, Expr, constant, indices, substitute, symbols
from pkmodels.model import Model, amount, rate
from pkmodels.solvers.calculus import differentiated, jacobian, linear_form
from pkmodels.solvers.matrices import Matrix

_ROWS_AT_ONCE = 20_000  # A matrix for every row of a large model might not fit in memory.


@dataclass(frozen=True, order=True)
class DispositionRoute:
    """How some doses enter the model: by which input, and whether as boluses or as infusions."""

    input: int
    is_bolus: bool


@dataclass(frozen=True)
class Disposition:
    """The compartment that an output measures and those that exchange with it, with their linear equations.

    `compartments` has the measured one first. `matrix[i][j]` is how fast the i-th of them gains for each unit in the
    j-th. `scale` is the output for each unit in the measured compartment, such as 1/V.
    """

    output: int
    compartments: list[int]
    matrix: Matrix
    scale: Expr

    @property
    def matrix_entries(self) -> list[Expr]:
        """The formulae of the matrix, row after row."""
        return _flattened(self.matrix)


@dataclass(frozen=True)
class Delivery:
    """How a dose reaches a disposition: directly, or through `depots` such as a gut and transit compartments.

    `bioavailability` multiplies the dose. `entry` is what one unit of that adds to each compartment, and `flows[i][j]`
    is how fast the i-th compartment gains for each unit in the j-th depot. In both, the disposition's compartments
    come first and then the depots.
    """

    route: DispositionRoute
    depots: list[int]
    bioavailability: Expr
    entry: list[Expr]
    flows: Matrix

    @property
    def entry_and_flows(self) -> list[Expr]:
        """The formulae of `entry`, and then those of `flows`, row after row."""
        return [*self.entry, *_flattened(self.flows)]


@dataclass(frozen=True)
class UnitDoseResponse:
    """What one unit of dose leads to. Each field has a value for each row of parameters.

    - `bioavailability` is the factor on the dose.
    - `arriving` is what reaches the disposition's compartments in all, for each unit that is bioavailable.
    - `scale` is the output for each unit in the measured compartment.
    - `auc` is the area under the output's curve, to infinity.
    - `residence_time` is the mean residence time. It counts from the drug's arrival, so absorption is no part of it.
    """

    bioavailability: Floats
    arriving: Floats
    scale: Floats
    auc: Floats
    residence_time: Floats


def disposition_of(evaluator: FormulaEvaluator, output: int) -> Disposition | None:
    """The disposition of an output. It is None unless that is linear, with rates that do not change in time.

    The output must be in proportion to one compartment. Only compartments that both take from that one and give back
    to it count, so that a slow depot does not set the half-life.
    """
    model = evaluator.model
    measured_compartments = indices([model.outputs[output]], "amount")
    if len(measured_compartments) != 1:
        return None
    compartments = exchanging_compartments(model, measured_compartments.pop())

    derivatives = [model.derivatives[compartment] for compartment in compartments]
    amounts = [amount(compartment) for compartment in compartments]
    # Each form has the coefficient of each of the amounts, and then a constant term.
    forms = linear_form([*derivatives, model.outputs[output]], amounts)
    if forms is None:
        return None
    *derivative_forms, output_form = forms
    has_baseline = output_form[-1] is not ZERO
    if has_baseline:
        return None
    matrix = [form[:-1] for form in derivative_forms]
    disposition = Disposition(output, compartments, matrix, scale=output_form[0])
    if not evaluator.are_time_invariant([disposition.scale, *disposition.matrix_entries]):
        return None
    return disposition


def exchanging_compartments(model: Model, measured: int) -> list[int]:
    """The measured compartment, and then those that both take from it and give back to it."""
    reaches = _reachability(model)
    compartments = [measured]
    for other in range(len(model.derivatives)):
        if other != measured and reaches[other][measured] and reaches[measured][other]:
            compartments.append(other)
    return compartments


def _reachability(model: Model) -> list[list[bool]]:
    """A table whose entry [i][j] says whether what is in compartment i comes to affect compartment j, by any path.

    Each compartment reaches itself.
    """
    count = len(model.derivatives)
    direct_links = np.zeros((count, count))
    for target, derivative in enumerate(model.derivatives):
        sources = indices([derivative], "amount")
        direct_links[:, target] = [compartment in sources for compartment in range(count)]
    return np.isfinite(shortest_path(direct_links)).tolist()


def half_lives(evaluator: FormulaEvaluator, disposition: Disposition, rows: Floats) -> Floats | None:
    """The terminal half-life at each row, from the slowest eigenvalue. None unless the output always decays."""
    size = len(disposition.compartments)
    slowest_by_block = []
    for block in _in_blocks(evaluator.values(disposition.matrix_entries, rows)):
        if not np.isfinite(block).all():
            return None
        rate_matrices = -block.reshape(-1, size, size)
        slowest_by_block.append(np.linalg.eigvals(rate_matrices).real.min(axis=1))
    terminal_rates = np.concatenate(slowest_by_block)
    if terminal_rates.min() > 0:
        return np.log(2) / terminal_rates
    return None


def _in_blocks(columns: Sequence[Floats]) -> Iterator[Floats]:
    """The columns side by side, as arrays of a limited number of rows each."""
    for first in range(0, len(columns[0]), _ROWS_AT_ONCE):
        yield np.column_stack([column[first : first + _ROWS_AT_ONCE] for column in columns])


def _flattened(matrix: Matrix) -> list[Expr]:
    return [entry for row in matrix for entry in row]


def most_direct_delivery(
    evaluator: FormulaEvaluator, disposition: Disposition, routes: Iterable[DispositionRoute]
) -> Delivery | None:
    """The delivery by the most direct of the routes: one into a vein if there is one, as it needs no bioavailability.

    It is None if no dose arrives, if the bioavailability changes in time, or if the output is not the drug given.
    """
    deliveries = []
    for route in routes:
        delivery = _delivery_by(evaluator.model, disposition, route)
        if delivery is not None:
            deliveries.append(delivery)
    if not deliveries:
        return None
    most_direct = min(deliveries, key=_indirectness)
    if not evaluator.are_time_invariant([most_direct.bioavailability]):
        return None
    if _is_metabolite_or_effect(evaluator, disposition, most_direct):
        return None
    return most_direct


def _indirectness(delivery: Delivery) -> tuple[bool, bool, DispositionRoute]:
    """A key that sorts first the deliveries with no depot, and among equals those with no bioavailability."""
    has_depots = bool(delivery.depots)
    has_bioavailability = delivery.bioavailability is not ONE
    return has_depots, has_bioavailability, delivery.route


def _delivery_by(model: Model, disposition: Disposition, route: DispositionRoute) -> Delivery | None:
    """How doses by this route reach the disposition, or None if they never do."""
    all_compartments = range(len(model.derivatives))
    if route.is_bolus:
        dosed = model.bolus_compartment(route.input)
        entry = [ONE if compartment == dosed else ZERO for compartment in all_compartments]
        bioavailability = model.bioavailability.get(route.input, ONE)
    else:
        # The coefficient of the infusion rate in each derivative is what that compartment gets of an infused unit.
        entry = differentiated(model.derivatives, rate(route.input))
        bioavailability = ONE

    reaches = _reachability(model)
    measured = disposition.compartments[0]
    entered = [compartment for compartment in all_compartments if entry[compartment] is not ZERO]
    on_the_way = []
    for compartment in all_compartments:
        gets_the_dose = any(reaches[start][compartment] for start in entered)
        if gets_the_dose and reaches[compartment][measured]:
            on_the_way.append(compartment)
    if not on_the_way:
        return None

    depots = [compartment for compartment in on_the_way if compartment not in disposition.compartments]
    in_order = [*disposition.compartments, *depots]
    derivatives = [model.derivatives[compartment] for compartment in in_order]
    return Delivery(
        route=route,
        depots=depots,
        bioavailability=bioavailability,
        entry=[entry[compartment] for compartment in in_order],
        flows=jacobian(derivatives, [amount(depot) for depot in depots]),
    )


def _is_metabolite_or_effect(evaluator: FormulaEvaluator, disposition: Disposition, delivery: Delivery) -> bool:
    """Whether the output is a metabolite or an effect, and not the drug that was given.

    A dose that reaches the output's compartments through no depot is the drug itself, so the answer is then no.
    Otherwise it is yes if a depot is itself measured or exchanges with another, or if the output is also made with no
    drug.
    """
    model = evaluator.model
    depots = delivery.depots
    if not depots:
        return False
    a_depot_is_measured = bool(indices(model.outputs, "amount") & set(depots))
    reaches = _reachability(model)
    depots_exchange = any(reaches[one][other] and reaches[other][one] for one, other in combinations(depots, 2))
    is_made_with_no_drug = _is_made_with_no_drug(evaluator, disposition)
    return a_depot_is_measured or depots_exchange or is_made_with_no_drug


def _is_made_with_no_drug(evaluator: FormulaEvaluator, disposition: Disposition) -> bool:
    """Whether any of the disposition's compartments changes while all amounts and infusion rates are 0.

    This is tried at time 1, and at one point inside the ranges of the parameters.
    """
    model = evaluator.model
    derivatives = [model.derivatives[compartment] for compartment in disposition.compartments]
    no_drug = {symbol: ZERO for symbol in symbols(derivatives) if symbol.op in ("amount", "rate")}
    changes = at_state(substitute(derivatives, no_drug), value=1.0)
    # The point is off the centre of each range, since that may be 0 and would then hide a term.
    inner_point = [(unknown.lower + 2 * unknown.upper) / 3 for unknown in model.unknowns]
    return any(values[0] != 0 for values in evaluator.values(changes, np.array([inner_point])))


def at_state(expressions: Sequence[Expr], value: float) -> list[Expr]:
    """The expressions with the time, every amount and every infusion rate set to this one value."""
    varying = [symbol for symbol in symbols(expressions) if symbol.op in ("time", "amount", "rate")]
    return substitute(expressions, dict.fromkeys(varying, constant(value)))


def unit_dose_response(
    evaluator: FormulaEvaluator, disposition: Disposition, delivery: Delivery, rows: Floats
) -> UnitDoseResponse | None:
    """What one unit of dose by this delivery leads to, at each row.

    It is None if an AUC is not above 0, or if the share of a dose that arrives depends on the time or on the amounts.
    Absorption may still be saturable or change with time, as long as nothing is lost by it.
    """
    size = len(disposition.compartments)
    arrivals = _arrivals(evaluator, delivery, size, rows, state=1.0)
    arrivals_at_another_state = _arrivals(evaluator, delivery, size, rows, state=30.0)
    if not np.allclose(arrivals, arrivals_at_another_state, rtol=1e-6, atol=0):
        return None
    bioavailability, scale = evaluator.values([delivery.bioavailability, disposition.scale], rows)

    # For dx/dt = -K x from x0, the area under x is K^-1 x0, and that under its first moment is K^-2 x0.
    areas_by_block = []
    moments_by_block = []
    for block in _in_blocks([*arrivals.T, *evaluator.values(disposition.matrix_entries, rows)]):
        initial_amounts = block[:, :size, None]
        rate_matrices = -block[:, size:].reshape(-1, size, size)
        areas = np.linalg.solve(rate_matrices, initial_amounts)
        first_moments = np.linalg.solve(rate_matrices, areas)
        # Only the first compartment is measured.
        areas_by_block.append(areas[:, 0, 0])
        moments_by_block.append(first_moments[:, 0, 0])
    area_of_amount = np.concatenate(areas_by_block)
    auc = bioavailability * scale * area_of_amount
    if not (auc > 0).all():
        return None
    return UnitDoseResponse(
        bioavailability=bioavailability,
        arriving=arrivals.sum(axis=1),
        scale=scale,
        auc=auc,
        residence_time=np.concatenate(moments_by_block) / area_of_amount,
    )


def _arrivals(evaluator: FormulaEvaluator, delivery: Delivery, size: int, rows: Floats, state: float) -> Floats:
    """What one bioavailable unit brings in all to each of the disposition's `size` compartments, in a column for each.

    There is a row for each of the `rows`. The flows are taken with the time and every amount held at the value `state`.
    """
    compartment_count = len(delivery.entry)
    arrivals_by_block = []
    for block in _in_blocks(evaluator.values(at_state(delivery.entry_and_flows, state), rows)):
        entry = block[:, :compartment_count, None]
        arriving = entry[:, :size]
        if delivery.depots:
            flows = block[:, compartment_count:].reshape(len(block), compartment_count, -1)
            flows_into_disposition = flows[:, :size]
            flows_among_depots = flows[:, size:]
            try:
                areas_in_depots = np.linalg.solve(-flows_among_depots, entry[:, size:])
                arriving = arriving + flows_into_disposition @ areas_in_depots
            except np.linalg.LinAlgError:
                # A depot does not empty at this state, so what it delivers cannot be told.
                arriving = np.full_like(arriving, np.nan)
        arrivals_by_block.append(arriving[:, :, 0])
    return np.vstack(arrivals_by_block)
