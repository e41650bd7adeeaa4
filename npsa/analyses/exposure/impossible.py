"""Finds the simulated subjects to whom the model's formulas give a negative clearance, volume or bioavailability.

A straight line in a covariate does that beyond the range in which it was fitted. The equations can still be solved, and
their huge or negative levels would then meet a target.

A formula is a tree of `Expr` nodes, each with an operation `op` and its `args`. Its leaves are constants, parameters,
covariates, the time, the amounts in compartments and the rates of infusion.

`parameter(i)`, `covariate(i)` and `amount(i)` are such leaves. `indices(formulas, kind)` is the set of the indices of
their leaves of one kind, and `walk` gives all their nodes. A model has `compartments` if it is a standard compartmental
one with named rate constants, and otherwise only its differential equations or a solution that is written out.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from npsa.analyses.formula_values import formula_values
from pkmodels.arrays import Booleans, Floats
from pkmodels.covariates import courses
from pkmodels.expressions import ZERO, Expr, indices, substitute, walk
from pkmodels.model import Model, amount, covariate, parameter
from pkmodels.solvers.calculus import jacobian
from pkmodels.solvers.growth import multiplying
from pkmodels.subjects import Data, Subject

_ROUNDING = 1e-9  # A rate of growth below this share of the largest rate constant is only rounding error.


class _CompartmentVolume(NamedTuple):
    """A compartment's number, and the formula that its amount is divided by."""

    compartment: int
    formula: Expr


def are_impossible(model: Model, rows: Floats, data: Data, subject: Subject, bolused: Collection[int]) -> Booleans:
    """Whether a volume, a clearance or a bioavailability is negative, for each row of parameters and fixed effects.

    It is enough if that is so at any of the covariates that this subject of the data has over time. `bolused` are the
    inputs that get boluses, since only their bioavailability matters.
    """
    impossible = np.zeros(len(rows), bool)
    for covariates in _extreme_covariates(model, data, subject):
        impossible |= _are_impossible_at(model, rows, covariates, bolused)
    return impossible


def _extreme_covariates(model: Model, data: Data, subject: Subject) -> list[dict[int, float]]:
    """All the subject's covariates, by their index in the model, at each moment when one is lowest or highest.

    The moments are the times at which any covariate is given, in any occasion. A model that uses no covariate gets one
    empty mapping.
    """
    by_covariate = {index: courses(data, subject, used) for index, used in model.used_covariates.items()}
    if not by_covariate:
        return [{}]
    values_by_moment = []
    for block in range(len(subject.occasions)):
        time_courses = [by_occasion[block] for by_occasion in by_covariate.values()]
        times = {time for course in time_courses for time in course.times}
        for time in sorted(times):
            # A covariate's course gives its value and its slope.
            values_by_moment.append([course.at(time)[0] for course in time_courses])
    extreme_moments = {*np.argmin(values_by_moment, axis=0), *np.argmax(values_by_moment, axis=0)}
    return [dict(zip(by_covariate, values_by_moment[moment], strict=True)) for moment in extreme_moments]


def _are_impossible_at(
    model: Model, rows: Floats, covariates: Mapping[int, float], bolused: Collection[int]
) -> Booleans:
    """Whether each row is impossible at these values of the covariates, which are by their index in the model."""
    leaf_values: dict[Expr, Floats] = {parameter(index): column for index, column in enumerate(rows.T)}
    for index, value in covariates.items():
        leaf_values[covariate(index)] = np.full(len(rows), value)

    volumes = _volumes(model)
    never_negative = [volume.formula for volume in volumes]
    never_negative += [formula for input, formula in model.bioavailability.items() if input in bolused]
    if model.compartments:
        never_negative += model.compartments.rate_constants
    impossible = (formula_values(never_negative, leaf_values, len(rows)) < 0).any(axis=1)

    # Differential equations name no rate constants, so a negative clearance has to be found from what it does.
    if not model.compartments:
        with_volume = {volume.compartment for volume in volumes}
        impossible |= _drug_grows(model, _drug_compartments(model, bolused, with_volume), leaf_values, len(rows))
    return np.asarray(impossible)


def _volumes(model: Model) -> list[_CompartmentVolume]:
    """The volumes in the model's equations. A volume is whatever the amount in one compartment is divided by."""
    if model.explicit:  # A solution that is written out also divides by differences of rate constants.
        return []
    volumes = []
    for node in walk([*model.outputs, *model.derivatives]):
        if node.op != "div":
            continue
        dividend, divisor = node.args
        if indices([divisor], "amount"):
            continue  # A divisor with an amount in it, as in saturable elimination, is no volume.
        # A change of unit, as in 1000*X(1)/V, makes no difference.
        factors = dividend.args if dividend.op == "mul" else (dividend,)
        variables = [factor for factor in factors if factor.op != "constant"]
        if len(variables) == 1 and variables[0].op == "amount":
            volumes.append(_CompartmentVolume(variables[0].index, divisor))
    return volumes


def _drug_compartments(model: Model, bolused: Collection[int], with_volume: Collection[int]) -> list[int]:
    """The compartments that hold drug: those that get doses or have a volume, and those that feed them.

    Those that multiply, as cells do, or that start from a baseline are left out, since they may rightly grow.
    """
    with_bolus = {model.bolus_compartment(input) for input in bolused}
    with_infusion = {number for number, derivative in enumerate(model.derivatives) if indices([derivative], "rate")}
    # The observable compartments are those that some output depends on.
    compartments = {*with_bolus, *with_infusion, *with_volume} & model.observable
    while True:
        feeding = indices([model.derivatives[number] for number in compartments], "amount")
        if feeding <= compartments:
            break
        compartments |= feeding
    with_baseline = {number for number, initial in model.initial.items() if initial is not ZERO}
    return sorted(compartments - multiplying(model, with_bolus) - with_baseline)


def _drug_grows(model: Model, compartments: list[int], leaf_values: Mapping[Expr, Floats], count: int) -> Booleans:
    """For each of `count` subjects, whether a trace of drug in these compartments would grow by itself.

    That is what a negative clearance does in any equations. It shows as an eigenvalue with a positive real part, in the
    Jacobian before any dose. `leaf_values` has the subjects' parameters and covariates.
    """
    if not compartments:
        return np.zeros(count, bool)
    derivatives = [model.derivatives[number] for number in compartments]
    slopes = jacobian(derivatives, [amount(number) for number in compartments])
    before_any_dose = {amount(number): initial for number, initial in model.initial.items()}
    entries = substitute([slope for row in slopes for slope in row], before_any_dose)

    size = len(compartments)
    matrices = formula_values(entries, leaf_values, count).reshape(count, size, size)
    is_finite = np.isfinite(matrices).all(axis=(1, 2))
    matrices[~is_finite] = 0  # It is left to the solver to report a formula that has no value.
    growth_rates = np.linalg.eigvals(matrices).real.max(axis=1)
    largest_rate_constants = np.abs(matrices).max(axis=(1, 2))
    return np.asarray(growth_rates > _ROUNDING * largest_rate_constants)
