"""Finds the compartments that multiply, as bacteria and tumour cells do.

A trace of drug never matters again, so the solvers have an absolute tolerance below which they do not follow an amount.
But a trace of cells can grow back, and its relative error with it. These compartments have next to no such tolerance.
"""

from collections.abc import Collection

from pkmodels.expressions import ZERO, Expr, indices, walk
from pkmodels.model import Model, amount

TRACE = 1e-100
"""Their absolute tolerance, as a multiple of the others'."""


def multiplying(model: Model, dosed: Collection[int]) -> frozenset[int]:
    """Those that start with something, and are fed by none but each other. `dosed` are those that get boluses.

    A dosed compartment is taken to hold drug, unless an output has its logarithm, as it would for an inoculum.
    """
    logged = indices([node for node in walk(model.outputs) if node.op == "log"], "amount")
    closed = {k for k in model.observable if k not in dosed or k in logged}
    while fed := {k for k in closed if not _vanishes(model.derivatives[k], closed)}:
        closed -= fed
    found = {k for k in closed if k in dosed or model.initial.get(k, ZERO) is not ZERO}
    while more := {k for k in closed - found if indices([model.derivatives[k]], "amount") & found}:
        found |= more
    return frozenset(found)


def _vanishes(formula: Expr, empty: Collection[int]) -> bool:
    """Whether the formula is sure to be 0 when those compartments are empty."""
    zero = {ZERO, *map(amount, empty)}
    for node in walk([formula]):
        known = [arg in zero for arg in node.args]
        if (
            (node.op == "mul" and any(known))
            or (node.op in ("add", "sub") and all(known))
            or (node.op in ("neg", "div", "pow", "sqrt", "abs") and known[0])
            or (node.op == "where" and all(known[1:]))
        ):
            zero.add(node)
    return formula in zero
