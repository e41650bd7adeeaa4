"""Gives parsed formulae their meaning, as expressions. All arithmetic is real."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, cast

from lark import Token, Tree

from io_pmetrics.models.syntax import Syntax
from pkmodels.errors import InputError, shortened, suggestion
from pkmodels.expressions import FUNCTIONS, Expr, apply, constant, maximum, minimum, where
from pkmodels.model import MAX_INDEX


def _truncated(x: Expr) -> Expr:
    return where(x < 0, -apply("floor", -x), apply("floor", x))


def _rounded(x: Expr) -> Expr:
    return _truncated(x + where(x < 0, -0.5, 0.5))


def _angle(y: Expr, x: Expr) -> Expr:
    return apply("atan", y / x) + where(x < 0, where(y < 0, -math.pi, math.pi), 0)


# name: (number of arguments, or None for two or more; meaning)
_GENERIC: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    **{name: (1, functools.partial(apply, name)) for name in FUNCTIONS},
    "ln": (1, lambda x: apply("log", x)),
    "log10": (1, lambda x: apply("log", x) / math.log(10)),
    "log2": (1, lambda x: apply("log", x) / math.log(2)),
    "ceiling": (1, lambda x: -apply("floor", -x)),
    **dict.fromkeys(("int", "aint", "idint", "ifix"), (1, _truncated)),
    **dict.fromkeys(("nint", "anint", "idnint"), (1, _rounded)),
    **dict.fromkeys(("dble", "real", "float", "sngl"), (1, lambda x: x)),
    "gamma": (1, functools.partial(apply, "tgamma")),
    **dict.fromkeys(("log_gamma", "lgama"), (1, functools.partial(apply, "lgamma"))),
    "mod": (2, lambda a, b: a - b * _truncated(a / b)),
    "modulo": (2, lambda a, b: a - b * apply("floor", a / b)),
    "sign": (2, lambda a, b: where(b < 0, -abs(a), abs(a))),
    "dim": (2, lambda a, b: maximum(a - b, constant(0))),
    "atan2": (2, _angle),
    "hypot": (2, lambda a, b: apply("sqrt", a * a + b * b)),
    "merge": (3, lambda a, b, condition: where(condition, a, b)),
    **dict.fromkeys(("max", "max0", "max1"), (None, maximum)),
    **dict.fromkeys(("min", "min0", "min1"), (None, minimum)),
}
_FUNCTIONS = {f"d{name}": meaning for name, meaning in _GENERIC.items()} | _GENERIC
_FUNCTIONS |= {f"a{name}": _GENERIC[name] for name in ("log", "log10", "lgama", "mod", "max0", "min0", "max1", "min1")}
_FUNCTIONS |= {f"i{name}": _GENERIC[name] for name in ("abs", "sign", "dim")}
del _FUNCTIONS["max1"], _FUNCTIONS["min1"]  # in Fortran these two return integers, so they are not offered

_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negate": operator.neg,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "same": lambda a, b: apply("eq", ~a, ~b),
    "differ": lambda a, b: apply("ne", ~a, ~b),
    "truth": lambda word: constant(word == ".true."),
}
_ARITHMETIC = ("add", "subtract", "multiply", "divide", "power", "negate")
_RELATIONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    **dict.fromkeys((".lt.", "<"), operator.lt),
    **dict.fromkeys((".le.", "<="), operator.le),
    **dict.fromkeys((".gt.", ">"), operator.gt),
    **dict.fromkeys((".ge.", ">="), operator.ge),
    **dict.fromkeys((".eq.", "=="), functools.partial(apply, "eq")),
    **dict.fromkeys((".ne.", "/=", "!="), functools.partial(apply, "ne")),
}


def evaluate(formula: Syntax, variables: Mapping[str, Expr], element: Callable[[str, int], Expr | None]) -> Expr:
    """The expression that a parsed formula stands for.

    `element(name, index)` gives an array's element, or None if there is no such array.
    """
    values: dict[int, Expr] = {}
    for node in formula.iter_subtrees():
        args: list[Any] = [values[id(child)] if isinstance(child, Tree) else str(child) for child in node.children]
        if node.data == "number":
            value = constant(number(args[0]))
        elif node.data == "variable":
            value = _variable(args[0], variables)
        elif node.data == "element":
            value = call_function(args[0], args[1:]) if args[0] in _FUNCTIONS else _element(node, element)
        elif node.data == "compare":
            value = _RELATIONS[args[1]](args[0], args[2])
        else:
            value = _OPERATIONS[str(node.data)](*args)
        values[id(node)] = value
    return values[id(formula)]


def number(text: str) -> float:
    """A Fortran literal's value."""
    try:
        value = float(text.lower().replace("d", "e"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise InputError(f"'{shortened(text)}' is not a number. Write it like 0.5, 2 or 1E-3.")
    return value


def subscript(node: Syntax) -> tuple[str, int]:
    """The name in `X(2)`, and its index counted from 0."""
    name, *indices = node.children
    digits = _digits(indices[0]) if len(indices) == 1 else ""
    if not (0 < len(digits) < 10 and 1 <= int(digits) <= MAX_INDEX):
        raise InputError(
            f"{shortened(str(name)).upper()} is not a known function, and an index must be a plain whole number "
            f"from 1 to {MAX_INDEX}.{suggestion(str(name), _FUNCTIONS)}"
        )
    return str(name), int(digits) - 1


def divides_integers(statement: Syntax) -> bool:
    """Whether Fortran would have truncated a result here, as it does 3/4, -1/4 and 2**(-1) to 0."""
    whole: dict[int, float] = {}  # the values of the parts that are made of whole numbers alone
    for node in statement.iter_subtrees():
        if digits := _digits(node):
            whole[id(node)] = float(digits)
        elif node.data in _ARITHMETIC and all(id(child) in whole for child in node.children):
            with contextlib.suppress(ArithmeticError):
                value = _OPERATIONS[str(node.data)](*(whole[id(child)] for child in node.children))
                whole[id(node)] = float(cast(float, value))
                if whole[id(node)] % 1 > 0:
                    return True
    return False


def _digits(node: Syntax | Token) -> str:
    text = str(node.children[0]) if isinstance(node, Tree) and node.data == "number" else ""
    return text if text.isdigit() else ""


def _variable(name: str, variables: Mapping[str, Expr]) -> Expr:
    if name in variables:
        return variables[name]
    hint = " A line that starts with 'C ' is a comment: indent it to assign C." if name == "c" else ""
    raise InputError(
        f"'{shortened(name)}' is not a parameter, a covariate listed in #Cov, or a variable assigned before this line."
        f"{hint or suggestion(name, variables)}"
    )


def _element(node: Syntax, element: Callable[[str, int], Expr | None]) -> Expr:
    name, index = subscript(node)
    value = element(name, index)
    if value is None:
        raise InputError(
            f"{name.upper()}({index + 1}) is not a function or an array that can be read here."
            f"{suggestion(name, [*_FUNCTIONS, 'rateiv'])}"
        )
    return value


def call_function(name: str, args: list[Expr], shown: str = "") -> Expr:
    count, meaning = _FUNCTIONS[name]
    if len(args) != count and (count is not None or len(args) < 2):
        raise InputError(f"{shown or name.upper()} takes {count or 'two or more'} argument(s), not {len(args)}.")
    return meaning(*args)
