"""Finds the simulated subjects to whom the model's formulas give a negative clearance or volume.

A straight line in a covariate does that beyond the range in which it was fitted. The equations can still be solved, and
their huge or negative levels would then meet a target.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from scipy import special

from pkmodels.arrays import Booleans, Floats
from pkmodels.covariates import courses
from pkmodels.expressions import ZERO, Expr, indices, substitute, walk
from pkmodels.model import Model, amount, covariate, parameter
from pkmodels.solvers.calculus import jacobian
from pkmodels.solvers.growth import multiplying
from pkmodels.subjects import Data, Subject

_ROUNDING = 1e-9  # of the largest rate constant

# Any other operation has the same name in NumPy.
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
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


def are_impossible(model: Model, rows: Floats, data: Data, subject: Subject, bolused: Collection[int]) -> Booleans:
    """Whether a volume, a clearance or a bioavailability is negative, for each row of parameters and fixed effects.

    It is enough if that is so at any of the subject's covariates. `bolused` are the inputs that get boluses.
    """
    found = np.zeros(len(rows), bool)
    for covariates in _extreme_covariates(model, data, subject):
        found |= _are_impossible_at(model, rows, covariates, bolused)
    return found


def _are_impossible_at(
    model: Model, rows: Floats, covariates: Mapping[int, float], bolused: Collection[int]
) -> Booleans:
    """`covariates` are by their index in the model."""
    known: dict[Expr, Floats] = {parameter(k): column for k, column in enumerate(rows.T)}
    for index, value in covariates.items():
        known[covariate(index)] = np.full(len(rows), value)

    volumes = _volumes(model)
    never_negative = [volume for _, volume in volumes]
    never_negative += [share for input, share in model.bioavailability.items() if input in bolused]
    if model.compartments:
        never_negative += model.compartments.rate_constants
    impossible = (_values(never_negative, known, len(rows)) < 0).any(axis=1)

    if not model.compartments:
        holding_drug = _holding_drug(model, bolused, {compartment for compartment, _ in volumes})
        impossible |= _makes_drug(model, holding_drug, known, len(rows))
    return np.asarray(impossible)


def _extreme_covariates(model: Model, design: Data, subject: Subject) -> list[dict[int, float]]:
    """The values that a template gives a subject, by index in the model, wherever one is at its lowest or highest."""
    by_index = {index: courses(design, subject, each) for index, each in model.used_covariates.items()}
    if not by_index:
        return [{}]
    moments = []
    for block in range(len(subject.occasions)):
        own = [occasions[block] for occasions in by_index.values()]
        for time in sorted({time for course in own for time in course.times}):
            moments.append([course.at(time)[0] for course in own])
    extremes = {*np.argmin(moments, axis=0), *np.argmax(moments, axis=0)}
    return [dict(zip(by_index, moments[k], strict=True)) for k in extremes]


def _volumes(model: Model) -> list[tuple[int, Expr]]:
    """Each compartment whose amount a formula divides by something, with that divisor."""
    if model.explicit:  # such formulas also divide by differences of rate constants
        return []
    found = []
    for node in walk([*model.outputs, *model.derivatives]):
        if node.op != "div" or indices([node.args[1]], "amount"):
            continue
        dividend, divisor = node.args
        # A change of unit, as in 1000*X(1)/V, makes no difference.
        factors = dividend.args if dividend.op == "mul" else (dividend,)
        others = [factor for factor in factors if factor.op != "constant"]
        if len(others) == 1 and others[0].op == "amount":
            found.append((others[0].index, divisor))
    return found


def _holding_drug(model: Model, bolused: Collection[int], with_volume: Collection[int]) -> list[int]:
    """The compartments that get doses or have a volume, and those that feed them. Cells and baselines may grow."""
    dosed = {model.bolus_compartment(input) for input in bolused}
    infused = {k for k, change in enumerate(model.derivatives) if indices([change], "rate")}
    found = {*dosed, *infused, *with_volume} & model.observable
    while True:
        feeding = indices([model.derivatives[k] for k in found], "amount")
        if feeding <= found:
            break
        found |= feeding
    with_baseline = {k for k, initial in model.initial.items() if initial is not ZERO}
    return sorted(found - multiplying(model, dosed) - with_baseline)


def _makes_drug(model: Model, compartments: list[int], known: Mapping[Expr, Floats], count: int) -> Booleans:
    """Whether a trace of drug would grow by itself, which is what a negative clearance does in any equations."""
    if not compartments:
        return np.zeros(count, bool)
    slopes = jacobian([model.derivatives[k] for k in compartments], [amount(k) for k in compartments])
    before_any_dose = {amount(k): initial for k, initial in model.initial.items()}
    entries = substitute([slope for row in slopes for slope in row], before_any_dose)
    size = len(compartments)
    matrices = _values(entries, known, count).reshape(count, size, size)
    matrices[~np.isfinite(matrices).all(axis=(1, 2))] = 0  # the solver reports a formula that has no value
    growth = np.linalg.eigvals(matrices).real.max(axis=1)
    return np.asarray(growth > _ROUNDING * np.abs(matrices).max(axis=(1, 2)))


def _values(formulas: Sequence[Expr], known: Mapping[Expr, Floats], count: int) -> Floats:
    """A column for each formula. The time, the amounts and the rates of infusion are 0."""
    values: dict[Expr, Floats] = {}
    with np.errstate(all="ignore"):
        for node in walk(formulas):
            if node.args:
                operation = _OPERATIONS.get(node.op) or getattr(np, node.op)
                values[node] = np.asarray(operation(*(values[arg] for arg in node.args)), float)
            else:
                values[node] = known.get(node, np.asarray(node.value if node.op == "constant" else 0.0))
    table = np.full((count, len(formulas)), math.nan)
    for column, formula in enumerate(formulas):
        table[:, column] = values[formula]
    return table
