"""Chooses the steppers that suit a model's equations, and writes their kernels."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from pkmodels.expressions import (
    NAN,
    ONE,
    ZERO,
    Expr,
    apply,
    indices,
    rewrite,
    smaller,
    substitute,
    symbol,
    symbols,
    walk,
    where,
)
from pkmodels.model import TIME, amount, covariate
from pkmodels.native.lowering import ELSEWHERE, Kernel
from pkmodels.solvers.calculus import linear_form
from pkmodels.solvers.drift import with_polynomials
from pkmodels.solvers.exponential import exact_step, is_affordable, propagator
from pkmodels.solvers.matrices import Matrix, times
from pkmodels.solvers.rosenbrock import stiff_step
from pkmodels.solvers.runge_kutta import explicit_step
from pkmodels.solvers.state import CONTROL
from pkmodels.solvers.step_control import Equations

STIFF = "advance_stiff"
"""The name of the kernel that takes the pairs that `advance` finds stiff."""
_LARGEST_STIFF_STEP = 12_000  # operations. A larger one takes too long to compile, so CVODE serves in its place.


class Steppers(NamedTuple):
    """`prepared` has the control rows that are to be set whenever the covariates change.

    `leap` is for equations that are solved exactly. It has the new amounts as a `linear_form` of the old.
    """

    kernels: list[Kernel]
    prepared: dict[Expr, Expr]
    leap: Matrix | None


def steppers_for(
    derivatives: Sequence[Expr],
    measured: Collection[int],
    multiplying: Collection[int],
    drifting: Mapping[int, Expr],
    gentle: Collection[int],
) -> Steppers:
    """`measured` are the compartments that an output reads, and `drifting` the covariates' values in time."""
    x = [amount(k) for k in range(len(derivatives))]
    slopes = {k: symbol("covariate_slope", k) for k in drifting if k in indices(derivatives, "covariate_slope")}
    kernels, prepared, leap = [], {}, None

    held = substitute(derivatives, {value: covariate(k) for k, value in drifting.items()})
    # The matrix exponential's error is relative to the amounts before a step, which is too much after a deep kill.
    form = None if multiplying or TIME in symbols(held) else linear_form(held, x)
    if form is not None and is_affordable(form):
        change, safe = propagator(form, CONTROL["target"] - TIME)
        kernels.append(Kernel("propagate", exact_step(change, safe, x), CONTROL["exact"] > 0))
        leap = [
            [where(safe, 1 + entry, NAN) if i == j else entry for j, entry in enumerate(row)]
            for i, row in enumerate(change)
        ]
        prepared[CONTROL["exact"]] = ONE
        for slope in slopes.values():
            prepared[CONTROL["exact"]] &= apply("eq", slope, 0)

    lines = {drifting[k]: (covariate(k), slope) for k, slope in slopes.items() if k in gentle}
    quick, expiry = with_polynomials(_with_reciprocals(derivatives), lines)
    if expiry is not None:
        prepared[CONTROL["expiry"]] = expiry
    floors = [ZERO if k in measured or k in multiplying else _depot_floor(quick, k) for k in range(len(x))]
    equations = Equations(x, quick, floors, multiplying)
    steps, stiff = {}, stiff_step(equations)
    if len(walk(stiff.values())) <= _LARGEST_STIFF_STEP:
        # On linear equations Rosenbrock's steps cost little more than Runge-Kutta's, so it takes every pair.
        steps["advance" if leap else STIFF] = stiff
    if "advance" not in steps:
        steps["advance"] = explicit_step(equations, [symbol("derivative", k) for k in range(len(x))])
    for name, step in steps.items():
        if leap:
            step = {row: where(CONTROL["exact"], row, value) for row, value in step.items()}
        kernels.append(Kernel(name, step, ~(step[TIME] < CONTROL["target"])))
    return Steppers(kernels, prepared, leap)


def closed_form_steppers(after: Sequence[Expr]) -> Steppers:
    """`after` has the amounts at the target."""
    x = [amount(k) for k in range(len(after))]
    advance = Kernel("advance", {TIME: CONTROL["target"], **dict(zip(x, after, strict=True))}, ONE)
    return Steppers([advance], {}, linear_form(after, x))


def leap_kernels(leap: Matrix) -> list[Kernel]:
    """For `lockstep`: one kernel stores the matrix for an interval, and one applies a matrix that is stored."""
    x, width = [amount(k) for k in range(len(leap))], len(leap[0])
    rows = [
        [ZERO if entry is ZERO else symbol(ELSEWHERE, i * width + j) for j, entry in enumerate(row)]
        for i, row in enumerate(leap)
    ]
    stores = {row: entry for row, entry in zip(chain(*rows), chain(*leap), strict=True) if row is not ZERO}
    moves = {TIME: CONTROL["target"], **dict(zip(x, times(rows, [*x, ONE]), strict=True))}
    return [Kernel("store_leap", stores, ONE), Kernel("leap", moves, ONE)]


def _with_reciprocals(derivatives: Sequence[Expr]) -> list[Expr]:
    """Dividing is slow, so a volume's reciprocal, say, is worked out once and then multiplies."""
    changing: set[Expr] = set()

    def rule(node: Expr) -> Expr:
        if node.op == "div" and node.args[0] in changing and node.args[1] not in changing:
            node = node.args[0] * (1 / node.args[1])
        if node.op == "amount" or not changing.isdisjoint(node.args):
            changing.add(node)
        return node

    return rewrite(derivatives, rule)


def _depot_floor(derivatives: Sequence[Expr], k: int) -> Expr:
    """If compartment k only empties into others, the amount in it that would double the least of those; or else 0.

    Its error ends up in them, so it is measured against that. Otherwise most steps after a dose would go to following
    the last traces in the depot. The share that each gets must be constant, or an error could lie in wait for it.
    """
    own = linear_form([derivatives[k]], [amount(k)])
    if own is None or own[0][1] is not ZERO or own[0][0] is ZERO or indices(own[0], "amount"):
        return ZERO
    floor = None
    for j, derivative in enumerate(derivatives):
        if j != k and k in indices([derivative], "amount"):
            gain = linear_form([derivative], [amount(k)])
            if gain is None or indices(gain[0][:1], "amount"):
                return ZERO
            if not _keep_their_ratio(own[0][0], gain[0][0]):
                return ZERO
            size = abs(amount(j)) * abs(own[0][0] / gain[0][0])
            floor = size if floor is None else smaller(size, floor)
    return ZERO if floor is None else where(own[0][0] < 0, floor, 0)


def _keep_their_ratio(loss: Expr, gain: Expr) -> bool:
    return loss is -gain or all(name.op == "parameter" for name in symbols([loss, gain]))
