"""R's operators and plain functions, for values that are known."""

import math
import operator
from collections.abc import Callable

from io_pmetrics.models.r.syntax import Node
from io_pmetrics.models.r.values import Unknown, Value, Vector, is_node
from pkmodels.errors import shortened

_ARITHMETIC: dict[tuple[str, int], Callable[..., float]] = {
    **{("+", 2): operator.add, ("-", 2): operator.sub, ("*", 2): operator.mul, ("/", 2): operator.truediv},
    **{("^", 2): math.pow, ("+", 1): operator.pos, ("-", 1): operator.neg},
    **{(name, 1): getattr(math, name) for name in ("log", "log10", "exp", "sqrt")},
}
_CONDITIONS: dict[tuple[str, int], Callable[..., object]] = {
    **{("==", 2): operator.eq, ("!=", 2): operator.ne, ("<", 2): operator.lt, ("<=", 2): operator.le},
    **{(">", 2): operator.gt, (">=", 2): operator.ge},
    ("!", 1): operator.not_,
    **{(sign, 2): lambda a, b: a and b for sign in ("&", "&&")},
    **{(sign, 2): lambda a, b: a or b for sign in ("|", "||")},
}
_MOST_REPEATS = 10


def is_plain(value: Value) -> bool:
    """Whether it is a number or a truth value, and so can be a condition."""
    return isinstance(value, float | bool) and not math.isnan(value)


def computed(operation: str, values: list[Value], node: Node) -> Value:
    key = operation, len(values)
    if key in _ARITHMETIC:
        if unknown := [value for value in values if isinstance(value, Unknown)]:
            return unknown[0]
        if all(isinstance(value, float) for value in values):
            try:
                return _ARITHMETIC[key](*values)
            except (ArithmeticError, ValueError):
                return math.nan
    if key in _CONDITIONS and all(map(is_plain, values)):
        return bool(_CONDITIONS[key](*values))
    if key in (("==", 2), ("!=", 2)) and all(is_node(value, "string") for value in values):
        return _CONDITIONS[key](*(value.text for value in values))
    if key == ("rep", 2) and not any(node.names) and all(map(is_plain, values)) and 1 <= values[1] <= _MOST_REPEATS:
        return Vector((("", values[0]),) * int(values[1]), node, is_list=False)
    return Unknown.at(node, f"what {shortened(operation)}() gives" if node.kind == "call" else "this value")
