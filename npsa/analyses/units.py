"""The units that a model's formulae imply for its parameters, given those of time, doses, outputs and covariates."""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import count

import numpy as np

from npsa.analyses.disposition import DispositionRoute
from npsa.inputs.labels import Labels
from pkmodels.expressions import ONE, Expr, indices, walk
from pkmodels.model import Model, amount, covariate

Powers = dict[str | int, float]
"""A product of powers. A word is a key of `Labels`, and a number is a unit that is still unknown."""

# In powers of ten. Kilograms are left out, since they are of the body and not of the drug.
_MASSES = {"g": 0, "mg": -3, "ug": -6, "µg": -6, "μg": -6, "mcg": -6, "ng": -9, "pg": -12}
_MOLES = {"mol": 0, "mmol": -3, "umol": -6, "µmol": -6, "μmol": -6, "nmol": -9, "pmol": -12}
_VOLUMES = {"L": 0, "l": 0, "dL": -1, "mL": -3, "ml": -3}
_SAME_AS_FIRST = ("neg", "abs")
_NEAR = 3.0  # a covariate is divided by its reference value if that is within this factor of its usual one


class Units:
    """Sums must add like to like, which gives linear equations for the powers.

    A number that multiplies may hide a change of unit, as in 1000*X/V, so it counts as unknown. Whatever the equations
    leave open has no unit. `usual` has each covariate's usual value, by its index. `routes` are those of the study's
    doses, and `fractions` the inputs whose FA has no unit.
    """

    def __init__(
        self,
        model: Model,
        labels: Labels,
        usual: Mapping[int, float],
        more: list[Expr],
        routes: Collection[DispositionRoute],
        fractions: Collection[int],
    ) -> None:
        self._model = model
        self._labels = labels
        self._usual = usual
        # Another input may be another drug, with doses in another unit.
        self._dosed_input = min((route.input for route in routes), default=0)
        self._unknowns: Iterator[int] = count()
        self._of: dict[Expr, Powers] = {}
        self._equations: list[Powers] = []
        for node in walk([*model.expressions, *map(amount, range(len(model.derivatives))), *more]):
            self._of[node] = self._implied(node)
        for k, derivative in enumerate(model.derivatives):
            self._require(self._use(derivative), _product(self._of[amount(k)], {"time": 1}, -1))
        for k, initial in model.initial.items():
            self._require(self._use(initial), self._of[amount(k)])
        for lag in model.lag.values():
            self._require(self._use(lag), {"time": 1})
        factors = {input: self._use(factor) for input, factor in model.bioavailability.items()}
        for input in fractions:
            self._require(factors[input], {})
        for k, output in enumerate(model.outputs):
            self._require(self._use(output), {str(k + 1): 1})
        dosed = model.bolus_compartment(self._dosed_input)
        if DispositionRoute(self._dosed_input, is_bolus=True) in routes and dosed < len(model.derivatives):
            self._require(self._of[amount(dosed)], _product({"dose": 1}, factors.get(self._dosed_input, {}), 1))

    def of(self, node: Expr) -> str:
        """Its unit, or "" if that is not known or it has none."""
        wanted = self._of.get(node, {-1: 1})
        keys = list(dict.fromkeys(key for each in (*self._equations, wanted) for key in each))
        rows = np.array([[each.get(key, 0.0) for key in keys] for each in (*self._equations, wanted)])
        unknown, equations = np.array([isinstance(key, int) for key in keys], bool), rows[:-1]
        if np.linalg.matrix_rank(equations) > np.linalg.matrix_rank(equations[:, unknown]):
            return ""  # the formulae contradict each other, as when an amount is taken for a concentration
        left = rows[-1] - np.linalg.lstsq(equations[:, unknown].T, rows[-1, unknown], rcond=None)[0] @ equations
        return written({key: power for key, power in zip(keys, left.round(6), strict=True) if power}, self._labels)

    def _require(self, first: Powers, second: Powers) -> None:
        self._equations.append(_product(first, second, -1))

    def _use(self, node: Expr) -> Powers:
        """One number can stand in several places, with another unit in each."""
        return {next(self._unknowns): 1} if node.op == "constant" and node is not ONE else self._of[node]

    def _implied(self, node: Expr) -> Powers:
        op, parts = node.op, [self._use(arg) for arg in node.args]
        if op == "covariate":
            return {self._model.covariates[node.index].name: 1}
        if op == "time":
            return {"time": 1}
        if op == "rate":
            return {"dose": 1, "time": -1} if node.index == self._dosed_input else self._open()
        if op in ("add", "sub", "where"):
            self._require(parts[-2], parts[-1])
            return parts[-1]
        if op == "div" and self._is_reference(*node.args):
            return {}
        if op in ("mul", "div"):
            return _product(parts[0], parts[1], 1 if op == "mul" else -1)
        if op == "sqrt" or (op == "pow" and node.args[1].op == "constant"):
            return _product({}, parts[0], 0.5 if op == "sqrt" else node.args[1].value)
        if op in ("pow", "log"):
            return self._open() if parts[0] else {}
        if op == "exp":
            self._require(parts[0], {})
            return {} if indices([node], "covariate") or indices([node], "time") else self._open()  # as for exp(log CL)
        if op in _SAME_AS_FIRST:
            return parts[0]
        return {} if op in ("constant", "lt", "le", "eq", "ne", "and", "or", "not") else self._open()

    def _open(self) -> Powers:
        return {next(self._unknowns): 1}

    def _is_reference(self, top: Expr, bottom: Expr) -> bool:
        usual = next((value for k, value in self._usual.items() if top is covariate(k)), 0.0)
        return bottom.op == "constant" and usual / _NEAR < bottom.value < usual * _NEAR


def _product(first: Powers, second: Powers, power: float) -> Powers:
    total = {key: first.get(key, 0) + power * second.get(key, 0) for key in first | second}
    return {key: each for key, each in total.items() if each}


def written(powers: Powers, labels: Labels) -> str:
    """Such as L/h, with what cancels taken out; or "" if a unit that it needs has not been given."""
    symbols = _symbols(powers, labels)
    decades, others = _volume_among(symbols)
    same = [symbol for symbol, own in _VOLUMES.items() if own == decades]
    return _as_text({same[0]: 1, **others} if same else symbols)


def in_litres(powers: Powers, labels: Labels) -> tuple[float, str]:
    """The factor that puts a clearance or a volume in litres, and its unit then. The factor is 1 if none does."""
    decades, others = _volume_among(_symbols(powers, labels))
    if decades is None:
        return 1.0, written(powers, labels)
    return 10.0**decades, _as_text({"L": 1, **others})


def doses_match_levels(labels: Labels) -> bool:
    """False if the labels show that the model must convert the doses, as from mg to the moles of the first output."""
    symbols = _symbols({"dose": 1, "1": -1}, labels)
    return all(sum(symbols.get(symbol, 0) for symbol in kind) == 0 for kind in (_MASSES, _MOLES))


def _symbols(powers: Powers, labels: Labels) -> dict[str, float]:
    """The power of each symbol in the labels' units. There are none if a unit that is needed has not been given."""
    symbols: dict[str, float] = {}
    for key, power in powers.items():
        if isinstance(key, int) or not labels.unit(key):
            return {}
        for place, symbol in enumerate(re.split(r"\s*/\s*", labels.unit(key))):
            symbols[symbol] = symbols.get(symbol, 0) + (-power if place else power)
    return {symbol: power for symbol, power in symbols.items() if power}


def _volume_among(symbols: dict[str, float]) -> tuple[float | None, dict[str, float]]:
    """The litres, as a power of ten, that the symbols come to if they hold one volume; and the other symbols.

    Doses in ug over levels in ng/mL give ug·mL/ng, which is a litre.
    """
    sizes = _MASSES | _MOLES | _VOLUMES
    others = {symbol: power for symbol, power in symbols.items() if symbol not in sizes}
    totals = [sum(symbols.get(symbol, 0) for symbol in kind) for kind in (_MASSES, _MOLES, _VOLUMES)]
    if totals != [0, 0, 1]:
        return None, others
    return sum(sizes[symbol] * power for symbol, power in symbols.items() if symbol in sizes), others


def _as_text(symbols: Mapping[str, float]) -> str:
    def raised(symbol: str, power: float) -> str:
        return symbol if power == 1 else f"{symbol}^{power:g}"

    top = "·".join(raised(symbol, power) for symbol, power in symbols.items() if power > 0)
    bottom = [raised(symbol, -power) for symbol, power in symbols.items() if power < 0]
    return "/".join([top or "1", *bottom]) if bottom else top
