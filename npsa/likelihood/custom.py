"""A likelihood given as a Python function, which need not be a PK model at all."""

import ctypes
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from npsa.likelihood.base import Likelihood, Scores, Worker
from npsa.likelihood.box import Box, Range
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError, listing
from pkmodels.model import FixedEffect, Parameter
from pkmodels.native.jit import foreign_address
from pkmodels.solvers.halt import CURRENT

_STEP = 1e-5  # the finite-difference step, in the unit cube
_Scores, _Callback = (ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + arguments)) for arguments in (9, 2))


@dataclass(frozen=True)
class FunctionModel:
    """A model that is given by its log-likelihood. The public `CustomLikelihood` explains the fields."""

    function: Callable[[Mapping[str, Any], Mapping[str, Floats]], Any]
    _: KW_ONLY
    ranges: Mapping[str, tuple[float, float]]
    fixed: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    subject: str | None = None

    def __post_init__(self) -> None:
        names = [item.name for item in self.parameters + self.fixed_effects]
        if not self.ranges or len(set(names)) < len(names):
            raise InputError("give at least one random parameter in ranges, and each name only once.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The random parameters, with their ranges."""
        return tuple(Parameter(name.lower(), *map(float, bounds)) for name, bounds in self.ranges.items())

    @property
    def fixed_effects(self) -> tuple[FixedEffect, ...]:
        """The unknowns that all subjects share, with their ranges and starts."""
        return tuple(
            FixedEffect(name.lower(), float(low), float(high), float(start))
            for name, (start, low, high) in self.fixed.items()
        )


def custom_likelihood(table: pd.DataFrame, model: FunctionModel) -> Likelihood:
    """The likelihood of `model` for the rows of `table`.

    It has one thread, since a Python function would gain nothing from more.
    """
    if table.empty:
        raise InputError("the data have no rows.")
    if model.subject is not None and (model.subject not in table or table[model.subject].isna().any()):
        raise InputError(f"subject='{model.subject}' must be a column with no gaps; there are {listing(table, 20)}.")
    owners, ids = pd.factorize(np.arange(1, len(table) + 1) if model.subject is None else table[model.subject])
    theta, beta = (Box([Range.natural(item) for item in items]) for items in (model.parameters, model.fixed_effects))
    start = np.array([item.start for item in model.fixed_effects])
    return Likelihood([str(id) for id in ids], theta, beta, start, len(beta), [_Worker(table, owners, model)])


class _Worker(Worker):
    context = 0
    batch = 4096
    between_checks = 1

    def __init__(self, table: pd.DataFrame, owners: Integers, model: FunctionModel) -> None:
        order = np.argsort(owners, kind="stable")
        self._columns = {name: table[name].to_numpy()[order] for name in table}
        self._sizes = np.bincount(owners)
        self._firsts = np.cumsum(self._sizes) - self._sizes
        self._function = model.function
        self._names = [*model.ranges, *model.fixed]
        self._evaluations = self._failures = 0
        self.halt = CURRENT.get()
        self._error: BaseException | None = None
        self._callback = _Scores(self._from_compiled)
        self.scores_entry = foreign_address(self._callback)

    @property
    def counts(self) -> tuple[int, int, int]:
        return self._evaluations, self._failures, 0

    def log_likelihoods(self, subjects: Integers, rows: Floats, floors: Floats | None = None) -> Floats:
        if not len(subjects):
            return np.empty(0)
        sizes = self._sizes[subjects]
        starts = np.cumsum(sizes) - sizes
        lines = np.repeat(self._firsts[subjects] - starts, sizes) + np.arange(sizes.sum())
        data = {name: column[lines] for name, column in self._columns.items()}
        with np.errstate(all="ignore"):
            values = self._function(data, dict(zip(self._names, np.repeat(rows.T, sizes, axis=1), strict=True)))
            if np.shape(values) != lines.shape:
                raise InputError(
                    f"the likelihood function gave shape {np.shape(values)} for {len(lines)} entries. "
                    "It must give one log-likelihood for each, and not their sum."
                )
            totals = np.add.reduceat(np.asarray(values, float), starts)
        failed = ~(totals < np.inf)
        self._evaluations += len(totals)
        self._failures += int(failed.sum())
        return np.where(failed, -np.inf, totals)

    def scores(self, subjects: Integers, rows: Floats, steps: Floats) -> Scores:
        """One-sided differences of second order, so that the function is never asked outside its ranges."""
        (count, size) = steps.shape
        axes = np.eye(steps.shape[1])
        first, second = np.triu_indices(size)
        stencil = np.vstack([np.zeros(size), axes, axes[first] + axes[second]])
        perturbed = np.repeat(rows[:, None], len(stencil), axis=1)
        perturbed[:, :, :size] += _STEP * steps[:, None] * stencil
        values = self.log_likelihoods(np.repeat(subjects, len(stencil)), perturbed.reshape(-1, rows.shape[1]))
        values = values.reshape(count, len(stencil))
        rises = np.zeros_like(values)
        usable = np.isfinite(values).all(axis=1)
        rises[usable] = values[usable] - values[usable, :1]
        single = rises[:, 1 : size + 1]
        second_differences = np.empty((count, size, size))
        signs = np.sign(steps)
        second_differences[:, first, second] = second_differences[:, second, first] = (
            rises[:, size + 1 :] - single[:, first] - single[:, second]
        )
        gradient = signs * (single - 0.5 * np.diagonal(second_differences, axis1=1, axis2=2)) / _STEP
        sizes, directions = np.linalg.eigh(second_differences * signs[:, :, None] * signs[:, None, :] / _STEP**2)
        return Scores(values[:, 0], gradient, (directions * np.abs(sizes)[:, None, :]) @ directions.mT)

    def stream(self, subjects: Integers, rows: Floats, values: Floats, callback: int, context: int) -> None:
        pending = list(range(len(subjects)))
        again = _Callback(callback)
        while pending:
            self.check()
            values[pending] = self.log_likelihoods(subjects[pending], rows[pending])
            pending = [pair for pair in pending if again(context, pair)]

    def _from_compiled(
        self, context: int, count: int, size: int, subjects: int, rows: int, steps: int, *out: int
    ) -> int:
        def array(address: int, *shape: int, kind: Any = ctypes.c_double) -> Any:
            return np.frombuffer((kind * math.prod(shape)).from_address(address), kind).reshape(shape)

        results = [array(address, count, *[size] * rank) for rank, address in enumerate(out)]
        try:
            given = array(subjects, count, kind=ctypes.c_int64), array(rows, count, len(self._names))
            for result, part in zip(results, self.scores(*given, array(steps, count, size)), strict=True):
                result[:] = part
        except BaseException as error:  # it cannot pass through compiled code, so `check` raises it later
            self._error = error
        return 0

    def check(self) -> None:
        error = self._error
        self._error = None
        if error is not None:
            raise error
        super().check()
