"""An output's linear disposition: its half-life, and the area and the mean residence time that a dose gives.

These follow from the response to a dose, so they do not depend on whether the equations are in amounts or in
concentrations, or on where a factor is written.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import shortest_path

from npsa.analyses.formulae import Formulae
from pkmodels.arrays import Floats
from pkmodels.expressions import ONE, ZERO, Expr, constant, indices, substitute, symbols
from pkmodels.model import Model, amount, rate
from pkmodels.solvers.calculus import differentiated, jacobian, linear_form
from pkmodels.solvers.matrices import Matrix

_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True, order=True)
class DispositionRoute:
    """How doses enter the model. Inputs count from 0."""

    input: int
    is_bolus: bool


@dataclass(frozen=True)
class Disposition:
    """The compartments that exchange with an output's own, which comes first, and the matrix of their equations.

    `scale` is the output for each unit in that first compartment.
    """

    output: int
    compartments: list[int]
    matrix: Matrix
    scale: Expr

    @property
    def entries(self) -> list[Expr]:
        return [entry for row in self.matrix for entry in row]


@dataclass(frozen=True)
class Delivery:
    """How a dose reaches a disposition: directly, or through `depots` such as a gut and transit compartments.

    `entry` is what one unit adds to each compartment, and `flows` is how fast each gains from each depot. Both have
    the disposition's compartments first and then the depots. `bioavailability` multiplies the dose.
    """

    route: DispositionRoute
    depots: list[int]
    bioavailability: Expr
    entry: list[Expr]
    flows: Matrix


@dataclass(frozen=True)
class Response:
    """What one unit of dose leads to, with a value for each row of parameters."""

    bioavailability: Floats
    arriving: Floats  # in the disposition's compartments, for each unit that is bioavailable
    scale: Floats
    area: Floats
    residence_time: Floats  # from its arrival, so that absorption does not count


def disposition_of(formulae: Formulae, output: int) -> Disposition | None:
    """None unless it is linear. Only compartments that give back count, so a slow depot does not set the half-life."""
    model = formulae.model
    seen = indices([model.outputs[output]], "amount")
    if len(seen) != 1:
        return None
    first = seen.pop()
    feeds = _feeds(model)
    own = [first, *(k for k in range(len(feeds)) if k != first and feeds[k][first] and feeds[first][k])]
    forms = linear_form([*(model.derivatives[k] for k in own), model.outputs[output]], [amount(k) for k in own])
    if forms is None or forms[-1][-1] is not ZERO:
        return None
    found = Disposition(output, own, [row[:-1] for row in forms[:-1]], forms[-1][0])
    return found if formulae.are_steady([found.scale, *found.entries]) else None


def _feeds(model: Model) -> list[list[bool]]:
    """For each compartment, whether what is in it comes to affect each compartment, itself included."""
    used = [indices([derivative], "amount") for derivative in model.derivatives]
    links = np.array([[source in own for own in used] for source in range(len(used))], float)
    return np.isfinite(shortest_path(links)).tolist()


def half_lives(formulae: Formulae, disposition: Disposition, rows: Floats) -> Floats | None:
    """The terminal half-life at each row, or None unless the output always falls to 0."""
    slowest = []
    for block in _in_blocks(formulae.values(disposition.entries, rows)):
        size = len(disposition.compartments)
        if not np.isfinite(block).all():
            return None
        slowest.append(np.linalg.eigvals(-block.reshape(-1, size, size)).real.min(axis=1))
    rates = np.concatenate(slowest)
    return np.log(2) / rates if rates.min() > 0 else None


def _in_blocks(columns: Sequence[Floats]) -> Iterable[Floats]:
    """A few rows at a time, since a matrix for every row of a large model might not fit in memory."""
    for first in range(0, len(columns[0]), _ROWS_AT_ONCE):
        yield np.column_stack([column[first : first + _ROWS_AT_ONCE] for column in columns])


def most_direct_delivery(
    formulae: Formulae, disposition: Disposition, routes: Iterable[DispositionRoute]
) -> Delivery | None:
    """That of a dose into a vein if the study has one, since it needs no bioavailability.

    There is none if no dose arrives, or if the output is not the drug that was given.
    """
    deliveries = [_delivery(formulae.model, disposition, route) for route in routes]
    arriving = [each for each in deliveries if each]
    if not arriving:
        return None
    found = min(arriving, key=lambda each: (bool(each.depots), each.bioavailability is not ONE, each.route))
    if not formulae.are_steady([found.bioavailability]) or _is_downstream_of_the_drug(formulae, disposition, found):
        return None
    return found


def _delivery(model: Model, disposition: Disposition, route: DispositionRoute) -> Delivery | None:
    size = len(model.derivatives)
    if route.is_bolus:
        entry = [ONE if k == model.bolus_compartment(route.input) else ZERO for k in range(size)]
        bioavailability = model.bioavailability.get(route.input, ONE)
    else:
        entry = differentiated(model.derivatives, rate(route.input))
        bioavailability = ONE

    feeds = _feeds(model)
    own = disposition.compartments
    entered = [k for k in range(size) if entry[k] is not ZERO]
    on_the_way = [k for k in range(size) if feeds[k][own[0]] and any(feeds[start][k] for start in entered)]
    if not on_the_way:
        return None
    depots = [k for k in on_the_way if k not in own]
    flows = jacobian([model.derivatives[k] for k in [*own, *depots]], [amount(k) for k in depots])
    return Delivery(route, depots, bioavailability, [entry[k] for k in [*own, *depots]], flows)


def _is_downstream_of_the_drug(formulae: Formulae, disposition: Disposition, delivery: Delivery) -> bool:
    """Whether the output is a metabolite or an effect.

    It is if a depot is itself measured or exchanges with another, or if the output is also made with no drug.
    """
    model = formulae.model
    depots = delivery.depots
    if not depots:
        return False
    feeds = _feeds(model)
    is_measured = bool(indices(model.outputs, "amount") & set(depots))
    exchanges = any(feeds[one][other] and feeds[other][one] for one in depots for other in depots if one != other)
    changes = [model.derivatives[k] for k in disposition.compartments]
    empty = {each: ZERO for each in symbols(changes) if each.op in ("amount", "rate")}
    with_no_drug = at_state(substitute(changes, empty), 1.0)
    middle = np.array([[(each.lower + 2 * each.upper) / 3 for each in model.unknowns]])
    is_made = any(values[0] != 0 for values in formulae.values(with_no_drug, middle))
    return is_measured or exchanges or is_made


def at_state(roots: Sequence[Expr], value: float) -> list[Expr]:
    """The expressions with the time, every amount and every rate at this value."""
    varying = [each for each in symbols(roots) if each.op in ("time", "amount", "rate")]
    return substitute(roots, dict.fromkeys(varying, constant(value)))


def response(formulae: Formulae, disposition: Disposition, delivery: Delivery, rows: Floats) -> Response | None:
    """None if the share of a dose that arrives depends on the time or on the amounts.

    Absorption may still be saturable or change with time, as long as nothing is lost by it.
    """
    size = len(disposition.compartments)
    arrivals = _arrivals(formulae, delivery, size, rows, state=1.0)
    at_another_state = _arrivals(formulae, delivery, size, rows, state=30.0)
    if not np.allclose(arrivals, at_another_state, rtol=1e-6, atol=0):
        return None
    bioavailability, scale = formulae.values([delivery.bioavailability, disposition.scale], rows)

    # For dx/dt = -K x from x0, the area under x is K^-1 x0, and that under its first moment is K^-2 x0.
    areas = []
    moments = []
    for block in _in_blocks([*arrivals.T, *formulae.values(disposition.entries, rows)]):
        matrices = -block[:, size:].reshape(-1, size, size)
        under_amounts = np.linalg.solve(matrices, block[:, :size, None])
        areas.append(under_amounts[:, 0, 0])
        moments.append(np.linalg.solve(matrices, under_amounts)[:, 0, 0])
    area = np.concatenate(areas)
    if not (bioavailability * scale * area > 0).all():
        return None
    residence_time = np.concatenate(moments) / area
    return Response(bioavailability, arrivals.sum(axis=1), scale, bioavailability * scale * area, residence_time)


def _arrivals(formulae: Formulae, delivery: Delivery, size: int, rows: Floats, state: float) -> Floats:
    """For each row, what one unit of dose brings in all to each of the disposition's `size` compartments."""
    count = len(delivery.entry)
    roots = at_state([*delivery.entry, *(flow for row in delivery.flows for flow in row)], state)
    found = []
    for block in _in_blocks(formulae.values(roots, rows)):
        entry = block[:, :count, None]
        arriving = entry[:, :size]
        if delivery.depots:
            flows = block[:, count:].reshape(len(block), count, -1)
            try:
                arriving = arriving + flows[:, :size] @ np.linalg.solve(-flows[:, size:], entry[:, size:])
            except np.linalg.LinAlgError:
                # A depot does not empty at this state, so what it delivers cannot be told.
                arriving = np.full_like(arriving, np.nan)
        found.append(arriving[:, :, 0])
    return np.vstack(found)
