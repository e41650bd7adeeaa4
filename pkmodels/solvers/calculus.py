"""Derivatives of expressions, and the test of whether equations are linear."""

from collections.abc import Sequence

from pkmodels.expressions import FUNCTIONS, ONE, ZERO, Expr, apply, walk, where
from pkmodels.solvers.matrices import Matrix

_NUDGE = 1e-5  # of the argument's size, for the functions that are differentiated numerically


def differentiated(roots: Sequence[Expr], variable: Expr) -> list[Expr]:
    """The derivative of each root along one symbol. Where a formula jumps, that of the branch in use is taken."""
    slopes: dict[Expr, Expr] = {}
    for node in walk(roots):
        inner = [slopes[arg] for arg in node.args]
        slopes[node] = ONE if node is variable else ZERO if all(s is ZERO for s in inner) else _chain_rule(node, inner)
    return [slopes[root] for root in roots]


def jacobian(roots: Sequence[Expr], variables: Sequence[Expr]) -> Matrix:
    return [list(row) for row in zip(*(differentiated(roots, variable) for variable in variables), strict=True)]


def _chain_rule(node: Expr, inner: list[Expr]) -> Expr:
    op, a, b = node.op, node.args[0], node.args[-1]
    if op in ("add", "sub"):
        return inner[0] + inner[1] if op == "add" else inner[0] - inner[1]
    if op == "neg":
        return -inner[0]
    if op == "mul":
        return inner[0] * b + a * inner[1]
    if op == "div":
        return (inner[0] - node * inner[1]) * (1 / b)
    if op == "where":
        return ZERO if inner[1] is inner[2] is ZERO else where(a, inner[1], inner[2])
    if op == "pow" and b.op == "constant" and b.value >= 1 and b.value % 1 == 0:
        return b * a ** (b.value - 1) * inner[0]
    if op in ("pow", "sqrt"):
        relative = 0.5 * inner[0] * (1 / a) if op == "sqrt" else b * inner[0] * (1 / a) + apply("log", a) * inner[1]
        return where(apply("eq", a, 0), 0, node * relative)  # an empty compartment must not give NaN
    if op == "exp":
        return node * inner[0]
    if op == "log":
        return inner[0] * (1 / a)
    if op == "abs":
        return where(a < 0, -inner[0], inner[0])
    if op in FUNCTIONS and op != "floor":  # these are rare in equations, and not all have a formula
        nudge = _NUDGE * (1 + abs(a))
        return (apply(op, a + nudge) - apply(op, a - nudge)) / (2 * nudge) * inner[0]
    return ZERO


def linear_form(roots: Sequence[Expr], variables: Sequence[Expr]) -> Matrix | None:
    """For each root, the coefficient of every variable and then the constant term. None unless all are linear."""
    count = len(variables)
    forms = {x: [ONE if j == k else ZERO for j in range(count + 1)] for k, x in enumerate(variables)}

    def form(node: Expr) -> list[Expr]:
        return forms.get(node) or [*[ZERO] * count, node]

    for node in walk(roots):
        op, holds = node.op, [arg in forms for arg in node.args]
        if not any(holds):
            continue
        first, last = node.args[0], node.args[-1]
        if op in ("add", "sub"):
            forms[node] = [a + b if op == "add" else a - b for a, b in zip(form(first), form(last), strict=True)]
        elif op == "neg":
            forms[node] = [-a for a in form(first)]
        elif op == "mul" and not all(holds):
            forms[node] = [a * last for a in form(first)] if holds[0] else [first * b for b in form(last)]
        elif op == "div" and not holds[1]:
            forms[node] = [a * (1 / last) for a in form(first)]
        elif op == "where" and not holds[0]:
            forms[node] = [
                a if a is b else where(first, a, b) for a, b in zip(form(node.args[1]), form(last), strict=True)
            ]
        else:
            return None
    return [form(root) for root in roots]
