"""Finds the times at which an equation switches, as in IF (T > TLAG .AND. T < TLAG + D) or MOD(T, 24).

An adaptive solver can step over a short window without noticing, so the event loop stops at each switch.
That is possible wherever the quantity tested is linear in time; other jumps are left to error control.
"""

import math

from pkmodels.expressions import ZERO, Expr, apply, constant, rewrite, smaller, substitute, where
from pkmodels.model import TIME
from pkmodels.solvers.state import CONTROL

_CONSTANT, _LINEAR, _OTHER = 0, 1, 2


def freeze_switches(expressions: list[Expr]) -> tuple[list[Expr], Expr | None]:
    """Rewrite the expressions so that conditions on time are tested at the fixed time `probe`.

    Also return an expression for the time of the first switch after `probe`, or None if there are no such conditions.
    """
    probe = CONTROL["probe"]
    degrees: dict[Expr, int] = {}
    waits: list[Expr] = []

    def rule(node: Expr) -> Expr:
        inner = [degrees[arg] for arg in node.args]
        if node.op == "abs" and inner == [_LINEAR]:
            [x] = node.args
            node = where(rule(apply("lt", x, rule(ZERO))), -x, x)
            inner = [_CONSTANT, _LINEAR, _LINEAR]
        if node.op in ("lt", "le", "floor") and max(inner) == _LINEAR:
            tested = node.args[0] if node.op == "floor" else node.args[0] - node.args[1]
            [now], [later] = (substitute([tested], {TIME: time}) for time in (probe, probe + 1))
            slope = later - now
            level = apply("floor", now) + (slope > 0) if node.op == "floor" else 0
            waits.append((level - now) / slope)
            node = substitute([node], {TIME: probe})[0]
            inner = [_CONSTANT]
        degrees[node] = _degree(node, inner)
        return node

    frozen = rewrite(expressions, rule)
    wait = constant(math.inf)
    for each in waits:
        wait = where(each >= 0, smaller(each, wait), wait)
    return frozen, probe + wait if waits else None


def _degree(node: Expr, inner: list[int]) -> int:
    """How `node` depends on time between events, given how its arguments do."""
    if not node.args:
        return _LINEAR if node is TIME else _OTHER if node.op == "amount" else _CONSTANT
    if node.op == "mul":
        return min(sum(inner), _OTHER)
    linear = (
        node.op in ("add", "sub", "neg")
        or (node.op == "div" and inner[1] == _CONSTANT)
        or (node.op == "where" and inner[0] == _CONSTANT)
    )
    return max(inner) if linear or max(inner) == _CONSTANT else _OTHER
