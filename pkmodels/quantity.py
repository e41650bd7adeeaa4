"""The values that a model written in Python computes with. Operators and NumPy's functions build formulae."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pkmodels.errors import InputError
from pkmodels.expressions import Expr, apply, constant, maximum, minimum, where

_SAME_NAME = ("exp", "log", "sqrt", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_OPERATIONS: dict[str, Callable[..., Expr]] = {
    **{name: partial(apply, name) for name in _SAME_NAME},
    **{f"arc{name}": partial(apply, f"a{name}") for name in _SAME_NAME[4:]},
    **{name: partial(apply, name) for name in ("erf", "erfc")},  # these two and the next two are SciPy's
    "gamma": partial(apply, "tgamma"),
    "gammaln": partial(apply, "lgamma"),
    "log10": lambda x: apply("log", x) / math.log(10),
    "log2": lambda x: apply("log", x) / math.log(2),
    "ceil": lambda x: -apply("floor", -x),
    "remainder": lambda a, b: a - b * apply("floor", a / b),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": lambda x: x,
    "absolute": abs,
    "maximum": maximum,
    "minimum": minimum,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": partial(apply, "eq"),
    "not_equal": partial(apply, "ne"),
    **dict.fromkeys(("bitwise_and", "logical_and"), partial(apply, "and")),
    **dict.fromkeys(("bitwise_or", "logical_or"), partial(apply, "or")),
    **dict.fromkeys(("invert", "logical_not"), partial(apply, "not")),
}


class Quantity(NDArrayOperatorsMixin):
    """A formula that belongs to the model builder `owner`.

    Unlike that of a bare `Expr`, its `==` compares values, as a modeller would expect.
    """

    def __init__(self, expression: Expr, owner: object) -> None:
        self._expression, self._owner = expression, owner

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Quantity:
        options.pop("out", None)  # `+=` gives a new formula, and leaves other uses of the old one alone
        if method != "__call__" or options or ufunc.__name__ not in _OPERATIONS:
            raise InputError(f"{ufunc.__name__} cannot be used in a model. Write it with exp, log, where and the like.")
        return self._of(_OPERATIONS[ufunc.__name__], inputs)

    def __array_function__(self, function: Any, types: Any, args: tuple[Any, ...], options: Any) -> Quantity:
        if function is not np.where or len(args) != 3:
            raise InputError(
                f"np.{function.__name__} cannot be used in a model. Use np.where, np.maximum or np.minimum."
            )
        return self._of(where, args)

    def _of(self, operation: Callable[..., Expr], operands: tuple[Any, ...]) -> Quantity:
        return Quantity(operation(*(expression_of(operand, self._owner) for operand in operands)), self._owner)

    def __bool__(self) -> NoReturn:
        raise InputError(
            "a formula is not yet true or false. Use np.where for if, np.maximum for max, and & | ~ for and, or, not."
        )

    def __float__(self) -> NoReturn:
        raise InputError("a model's quantity is not yet a number. Use NumPy's functions, such as np.exp for math.exp.")


def expression_of(value: object, owner: object) -> Expr:
    if isinstance(value, Quantity):
        if value._owner is not owner:
            raise InputError("this quantity belongs to another ModelBuilder. Declare it again in this one.")
        return value._expression
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{value!r} cannot be used in a formula. Use a finite number, or what the ModelBuilder gave.")
    return constant(float(value))
