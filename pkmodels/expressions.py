"""Symbolic expressions: the one representation of every model and generated kernel.

Equal expressions are one object, so common subexpressions are shared by construction. Nothing is
reordered or cancelled: a formula is computed as it was written. Symbols are numbered, never named,
so no text from a model file can reach generated code. Truth values are 1 and 0.
"""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

_TRIGONOMETRIC = [f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")]
FUNCTIONS = frozenset({"exp", "log", "sqrt", "abs", "floor", "erf", "erfc", "lgamma", "tgamma", *_TRIGONOMETRIC})
"""The functions of one argument, under their names in C."""


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    """A node of a formula: either an operation on `args`, or a leaf whose `value` is a constant or a symbol's index."""

    op: str
    args: tuple[Expr, ...] = ()
    value: float = 0

    @property
    def is_symbol(self) -> bool:
        return not self.args and self.op != "constant"

    @property
    def index(self) -> int:
        return int(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _node, (self.op, self.args, self.value)

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value until it is computed; use where()")

    def __add__(self, other: Operand) -> Expr:
        other = as_expr(other)
        return self if other is ZERO else other if self is ZERO else apply("add", self, other)

    def __sub__(self, other: Operand) -> Expr:
        other = as_expr(other)
        return self if other is ZERO else -other if self is ZERO else apply("sub", self, other)

    def __mul__(self, other: Operand) -> Expr:
        other = as_expr(other)
        if self is ZERO or other is ZERO:
            return ZERO
        return self if other is ONE else other if self is ONE else apply("mul", self, other)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __pow__(self, other: Operand) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return constant(-self.value) if self.op == "constant" else apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __radd__(self, other: float) -> Expr:
        return constant(other) + self

    def __rsub__(self, other: float) -> Expr:
        return constant(other) - self

    def __rmul__(self, other: float) -> Expr:
        return constant(other) * self

    def __rtruediv__(self, other: float) -> Expr:
        return constant(other) / self

    def __lt__(self, other: Operand) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Operand) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return apply("le", other, self)

    def __and__(self, other: Expr) -> Expr:
        return other if self is ONE else apply("and", self, other)

    def __or__(self, other: Expr) -> Expr:
        return other if self is ZERO else apply("or", self, other)

    def __invert__(self) -> Expr:
        return ONE if self is ZERO else apply("not", self)


Operand = Expr | float

_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_nodes_lock = threading.Lock()


def _node(op: str, args: tuple[Expr, ...] = (), value: float = 0) -> Expr:
    # A live node keeps its arguments alive, so their ids are a safe key.
    with _nodes_lock:
        return _nodes.setdefault((op, repr(value), *map(id, args)), Expr(op, args, value))


def constant(value: float) -> Expr:
    return _node("constant", value=float(value) + 0.0)


def symbol(kind: str, index: int = 0) -> Expr:
    return _node(kind, value=index)


def as_expr(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else constant(operand)


def apply(op: str, *operands: Operand) -> Expr:
    return _node(op, tuple(map(as_expr, operands)))


ZERO, ONE, NAN = constant(0), constant(1), constant(float("nan"))


def exp(x: Operand) -> Expr:
    return apply("exp", x)


def sqrt(x: Operand) -> Expr:
    return apply("sqrt", x)


def where(condition: Expr, if_true: Operand, if_false: Operand) -> Expr:
    return as_expr(if_true) if condition is ONE else apply("where", condition, if_true, if_false)


def larger(a: Operand, b: Operand) -> Expr:
    """The larger of two values, in one machine instruction. It is `b` if either is NaN."""
    return where(as_expr(a) > b, a, b)


def smaller(a: Operand, b: Operand) -> Expr:
    """The smaller of two values, in one machine instruction. It is `b` if either is NaN."""
    return where(as_expr(a) < b, a, b)


def maximum(*values: Expr) -> Expr:
    """The largest value, or NaN if any is NaN, so that MAX(0, LOG(-1)) fails rather than giving 0."""
    return functools.reduce(lambda a, b: where((a > b) | apply("ne", a, a), a, b), values)


def minimum(*values: Expr) -> Expr:
    return functools.reduce(lambda a, b: where((a < b) | apply("ne", a, a), a, b), values)


def total(terms: Iterable[Operand]) -> Expr:
    return sum(map(as_expr, terms), ZERO)


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every distinct node under `roots`, each after its arguments. It does not recurse, so any depth is safe."""
    order: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        pending = [arg for arg in stack[-1].args if arg not in order]
        if pending:
            stack.extend(reversed(pending))
        else:
            order[stack.pop()] = None
    return list(order)


def symbols(roots: Iterable[Expr]) -> set[Expr]:
    return {node for node in walk(roots) if node.is_symbol}


def indices(roots: Iterable[Expr], kind: str) -> set[int]:
    """The indices of the symbols of one kind that `roots` use."""
    return {node.index for node in symbols(roots) if node.op == kind}


def rewrite(roots: Iterable[Expr], rule: Callable[[Expr], Expr]) -> list[Expr]:
    """Rebuild `roots` from the leaves up, passing each rebuilt node through `rule`."""
    roots = list(roots)
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        new[node] = rule(apply(node.op, *(new[arg] for arg in node.args)) if node.args else node)
    return [new[root] for root in roots]


def substitute(roots: Iterable[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """Replace whole subexpressions, outermost first."""
    roots = list(roots)
    new = dict(replacements)
    for node in walk(roots):
        if node not in new:
            new[node] = apply(node.op, *(new[arg] for arg in node.args)) if node.args else node
    return [new[root] for root in roots]
