"""Quantities that follow from a model's parameters: its secondary variables, half-life, clearance and volume."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from io_pmetrics.models.reader import secondary_variables
from io_pmetrics.models.writer import model_text
from npsa.analyses.covariates.columns import usual_value
from npsa.analyses.units import Units, written
from npsa.likelihood.accuracy import Accuracy
from npsa.populations.fitted import Fitted
from pkmodels.arrays import Floats
from pkmodels.expressions import ZERO, Expr, constant, indices, substitute, symbols
from pkmodels.model import MAX_INDEX, NO_ERROR_MODEL, ErrorModel, Model, amount, covariate, parameter
from pkmodels.solvers.calculus import linear_form
from pkmodels.subjects import Data, Observation, Occasion, Subject


@dataclass(frozen=True)
class _Disposition:
    """The linear system that holds an output's compartment: its matrix by rows, with that compartment first.

    `scale` is the output for each unit of the amount there.
    """

    outeq: int
    matrix: list[list[Expr]]
    scale: Expr


class Derived:
    """For a subject whose covariates have the study's usual values, which `covariates` has by name."""

    def __init__(self, fitted: Fitted) -> None:
        self._model, self._labels, data = (model := fitted.model), fitted.labels, fitted.data
        usual = {k: usual_value(data, each) for k, each in model.used_covariates.items()}
        self.covariates = {model.covariates[k].name: value for k, value in usual.items()}
        self._fixed = {covariate(k): constant(value) for k, value in usual.items()}
        self._secondary = {
            name + (" with covariates" if name in model.names else ""): value
            for name, value in secondary_variables(model_text(model)).items()
            # The writer of model files numbers the variables that it makes up.
            if indices([value], "parameter") and self._is_steady([value]) and not re.fullmatch(r"z\d+", name)
        }
        self._units = Units(model, self._labels, usual, list(self._secondary.values()))
        self._dispositions = [each for k in range(len(model.outputs)) if (each := self._disposition(k))]

    def unit(self, name: str) -> str:
        """The user's own, or else the one that the formulae imply."""
        labels, names = self._labels, [each.name for each in self._model.unknowns]
        if name in names or name in self._secondary:
            node = parameter(names.index(name)) if name in names else self._secondary[name]
            return labels.unit(name) or self._units.of(node)
        what, _, outeq = name.partition(" of output ")
        volume: dict[str | int, float] = {"dose": 1, outeq or "1": -1}
        return written(
            {"time": 1} if what == "half-life" else volume | ({"time": -1} if what == "clearance" else {}), labels
        )

    def values(self, rows: Floats) -> dict[str, Floats]:
        """For rows of parameters and fixed effects."""
        found = dict(zip(self._secondary, self._evaluated(list(self._secondary.values()), rows), strict=True))
        for each in self._dispositions:
            scale, *entries = self._evaluated([each.scale, *(entry for row in each.matrix for entry in row)], rows)
            matrices = -np.transpose(entries).reshape(len(rows), len(each.matrix), -1)
            if not np.isfinite(matrices).all() or (slowest := np.linalg.eigvals(matrices).real.min(axis=1)).min() <= 0:
                continue
            stays = np.linalg.inv(matrices)[:, :, 0]  # the mean time that a dose into the first spends in each
            suffix = f" of output {each.outeq}" if len(self._model.outputs) > 1 else ""
            found[f"half-life{suffix}"] = np.log(2) / slowest
            if each.outeq == 1:  # another output may be in other amounts than the doses, or be no concentration
                found[f"clearance{suffix}"] = 1 / (scale * stays[:, 0])
                found[f"volume at steady state{suffix}"] = stays.sum(axis=1) / (scale * stays[:, 0])
        return found

    def _is_steady(self, roots: list[Expr]) -> bool:
        return all(each.op == "parameter" or each in self._fixed for each in symbols(roots))

    def _disposition(self, output: int) -> _Disposition | None:
        """Only compartments that give back to the output's own count, so a slow depot does not set the half-life."""
        model, size = self._model, len(self._model.derivatives)
        if len(seen := indices([model.outputs[output]], "amount")) != 1:
            return None
        links = np.array([[k in indices([each], "amount") for k in range(size)] for each in model.derivatives])
        groups, first = connected_components(links, connection="strong")[1], seen.pop()
        own = [first, *(k for k in range(size) if groups[k] == groups[first] and k != first)]
        forms = linear_form([*(model.derivatives[k] for k in own), model.outputs[output]], [amount(k) for k in own])
        if forms is None or forms[-1][-1] is not ZERO:
            return None
        found = _Disposition(output + 1, [row[:-1] for row in forms[:-1]], forms[-1][0])
        return found if self._is_steady([found.scale, *(entry for row in found.matrix for entry in row)]) else None

    def _evaluated(self, roots: list[Expr], rows: Floats) -> list[Floats]:
        """The formulae become the outputs of a model with nothing to solve."""
        found: list[Floats] = []
        for first in range(0, len(roots), MAX_INDEX):
            outputs = tuple(substitute(roots[first : first + MAX_INDEX], self._fixed))
            error, model = ErrorModel.of([NO_ERROR_MODEL] * len(outputs)), self._model
            formulae = Model(model.parameters, (ZERO,), outputs, error, model.fixed_effects, explicit=True)
            samples = tuple(Observation(0.0, None, k) for k in range(len(outputs)))
            solver = Accuracy(Data((Subject("", (Occasion((), samples),)),)), formulae, "auto").for_search()
            found += list(solver.solve(np.zeros(len(rows), int), rows).predictions[:, : len(outputs)].T)
        return found
