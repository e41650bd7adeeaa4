"""The values of a model's formulas, found with NumPy, for where a compilation would cost more than it saves.

A formula is a tree of `Expr` nodes, each with an operation `op` and its `args`.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from pkmodels.arrays import Floats
from pkmodels.expressions import Expr, walk

# The function for each operation of a formula. Any other operation has the same name in NumPy.
_OPERATIONS: dict[str, Callable[..., Floats]] = {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "tgamma": special.gamma,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
}


def formula_values(formulas: Sequence[Expr], leaf_values: Mapping[Expr, Floats], count: int) -> Floats:
    """The values of the formulas, with a row for each of `count` subjects and a column for each formula.

    `leaf_values` has the subjects' parameters and covariates. The time, the amounts and the rates of infusion are 0.
    """
    values: dict[Expr, Floats] = {}
    with np.errstate(all="ignore"):
        for node in walk(formulas):  # A node comes after its arguments.
            if node.args:
                operation = _OPERATIONS.get(node.op) or getattr(np, node.op)
                arguments = [values[argument] for argument in node.args]
                values[node] = np.asarray(operation(*arguments), float)
            elif node in leaf_values:
                values[node] = leaf_values[node]
            elif node.op == "constant":
                values[node] = np.asarray(node.value)
            else:
                values[node] = np.asarray(0.0)
    table = np.full((count, len(formulas)), math.nan)
    for column, formula in enumerate(formulas):
        table[:, column] = values[formula]
    return table
