"""Writes a model as a Pmetrics model file, so that a run folder can stand alone."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain, count

from io_pmetrics.models.within_block import variation_statements
from pkmodels.error_model import ErrorModel, ErrorScale
from pkmodels.expressions import NAN, Expr, walk
from pkmodels.library import COMPARTMENT_MODELS, STRUCTURES
from pkmodels.model import NOWHERE, Model
from pkmodels.variation import LEFT_TO_THE_DATA

# operation: (its sign, how tightly it binds)
_OPERATORS = {
    "or": (" .OR. ", 1),
    "and": (" .AND. ", 2),
    **{op: (f" {sign} ", 4) for op, sign in (("lt", "<"), ("le", "<="), ("eq", "=="), ("ne", "/="))},
    **{"add": (" + ", 5), "sub": (" - ", 5), "mul": ("*", 6), "div": ("/", 6), "pow": ("**", 8)},
}
_NOT, _RELATION, _NEGATION, _ATOM = 3, 4, 5, 9
_KEYWORDS = ("t", "if", "then", "else", "elseif", "endif")
_FORTRAN_NAMES = {"tgamma": "gamma", "lgamma": "log_gamma"}
# A formula gets a name in #Sec if its text is longer than _LONG, or longer than _SHORT and used more than once.
_SHORT, _LONG = 20, 100


def model_text(model: Model) -> str:
    """The file that the model was read from, or one that reads back as the same model."""
    return as_model_file(model, {}) if model.text is None else model.text


def as_model_file(model: Model, labels: Mapping[Expr, str]) -> str:
    """Each formula that has a label is written as a variable of that name, or of one like it."""
    structure, constants = _structure(model)
    formulae = _Formulae(model, labels, constants)

    def assignments(array: str, values: Mapping[int, Expr]) -> list[str]:
        return [f"{array}({index + 1}) = {formulae[value]}" for index, value in values.items()]

    routes = {input: 0 if place == NOWHERE else place + 1 for input, place in model.bolus_compartments.items()}
    blocks = {
        "Pri": [
            *(f"{item.name}, {item.lower!r}, {item.upper!r}" for item in model.parameters),
            *(f"{item.name}, {item.start!r}" for item in model.fixed_effects),
        ],
        "Cov": [f"{item.name}!" if item.carry_forward else item.name for item in model.covariates],
        "Sec": formulae.statements,
        "Bol": [f"NBCOMP({input + 1}) = {number}" for input, number in routes.items()],
        "Ini": assignments("X", model.initial),
        "F": assignments("FA", model.bioavailability),
        "Lag": assignments("TLAG", model.lag),
        "Dur": assignments("DUR", model.duration),
        "Eqn": [structure] if structure else [],
        "Dif": [] if model.compartments else assignments("XP", dict(enumerate(model.derivatives))),
        "Out": assignments("Y", dict(enumerate(model.outputs))),
        "Err": list(_error_lines(model.error)),
        "Within": [] if model.variation == LEFT_TO_THE_DATA else variation_statements(model.variation),
    }
    legend = "".join(f"C X({k}) is {name}\n" for k, name in enumerate(model.compartment_names, start=1))
    return legend + "\n".join(f"#{name}\n" + "\n".join(lines) + "\n" for name, lines in blocks.items() if lines)


def _structure(model: Model) -> tuple[str, dict[str, Expr]]:
    """The library model that has the model's compartments, if any, and the rate constants that must be named for it."""
    if (system := model.compartments) is None:
        return "", {}
    if model.source in COMPARTMENT_MODELS:  # its parameters have the right names already
        return COMPARTMENT_MODELS[model.source].base, {}
    shape = ("ke", system.ka is not None, len(system.exchange))
    name, found = next(
        (name, each) for name, each in STRUCTURES.items() if (each.elimination, each.depot, len(each.exchange)) == shape
    )
    names = ["ke", *(["ka"] if found.depot else []), *(each for pair in found.exchange for each in pair)]
    return name, dict(zip(names, system.rate_constants, strict=True))


def _error_lines(error: ErrorModel) -> Iterator[str]:
    for output, assay in enumerate(error.assays):
        if output < len(error.scales):  # a scale that all outputs share is written only before the first
            scales = [error.scales[output], error.lambda_beside(output)]
            yield ", ".join(_scale_text(scale) for scale in scales if scale is not None)
        yield ", ".join(map(repr, assay.coefficients)) + ("!" if assay.overrides else "")
    if error.states_sd_from:
        yield f"SD_FROM={error.sd_from}"
    if error.families:
        yield f"FAMILY={', '.join(error.families)}"
    if "student" in error.families:
        yield f"DF={error.degrees_of_freedom}"
    if error.blunder_share:
        yield f"BLUNDERS={float(error.blunder_share)!r}, {float(error.blunder_sd)!r}"


def _scale_text(scale: ErrorScale) -> str:
    return f"{scale.kind[0].upper()}={float(scale.value)!r}" + ("!" if scale.fixed else "")


class _Formulae:
    """The text of each of a model's expressions, and the `statements` for #Sec that it relies on."""

    def __init__(self, model: Model, labels: Mapping[Expr, str], constants: Mapping[str, Expr]) -> None:
        """The `constants` must end up as variables of exactly those names."""
        self._model, self._labels = model, labels
        self.statements: list[str] = []
        self._written: dict[Expr, tuple[str, int]] = {}
        declared = {item.name for item in model.unknowns} | {item.name for item in model.covariates}
        self._taken = {*declared, *constants, *_KEYWORDS}
        self._numbered = (f"z{number}" for number in count(1))
        roots = [e for e in model.expressions if not (model.compartments and e in model.derivatives)]
        nodes = walk([*constants.values(), *roots])
        uses = Counter(arg for node in nodes for arg in node.args)
        for node in nodes:
            self._written[node] = self._text(node)
            is_long = len(self[node]) > (_SHORT if uses[node] > 1 else _LONG)
            is_labelled = node in labels and node not in constants.values()
            if (is_long or is_labelled) and node.args and node.op != "where":
                self._written[node] = self._named(self[node], node), _ATOM
        changed = {name: node for name, node in constants.items() if self[node] != name}
        if not declared.isdisjoint(changed):  # a parameter is about to get a new value, so all that use it come first
            for node in dict.fromkeys([*changed.values(), *roots]):
                self._written[node] = self._named(self[node], node), _ATOM
        self.statements += [f"{name} = {self[node]}" for name, node in changed.items()]

    def __getitem__(self, node: Expr) -> str:
        return self._written[node][0]

    def _new_name(self, node: Expr) -> str:
        label = re.sub(r"^[^a-z]+", "", re.sub(r"[^a-z0-9_]", "_", self._labels.get(node, "")))[:50]
        options = chain([label], (f"{label}_{number}" for number in count(2))) if label else self._numbered
        name = next(option for option in options if option not in self._taken)
        self._taken.add(name)
        return name

    def _named(self, text: str, node: Expr) -> str:
        name = self._new_name(node)
        self.statements.append(f"{name} = {text}")
        return name

    def _operand(self, node: Expr, needed: int) -> str:
        text, binding = self._written[node]
        return text if binding >= needed else f"({text})"

    def _text(self, node: Expr) -> tuple[str, int]:
        op, args = node.op, node.args
        if op in _OPERATORS:
            sign, binding = _OPERATORS[op]
            groups_from_left = op != "pow" and binding != _RELATION
            left = self._operand(args[0], binding if groups_from_left else binding + 1)
            return left + sign + self._operand(args[1], binding + 1), binding
        if op in ("neg", "not"):
            sign, binding = ("-", _NEGATION) if op == "neg" else (".NOT. ", _NOT)
            return sign + self._operand(args[0], _ATOM), binding
        if op == "where":
            # A variable that no line has assigned is NaN.
            name = self._new_name(node) if args[2] is NAN else self._named(self[args[2]], node)
            self.statements.append(f"&IF ({self[args[0]]}) {name} = {self[args[1]]}")
            return name, _ATOM
        if op == "constant":
            return repr(node.value), _ATOM if node.value >= 0 else _NEGATION
        if args:
            return f"{_FORTRAN_NAMES.get(op, op).upper()}({self[args[0]]})", _ATOM
        if op in ("parameter", "covariate"):
            return (self._model.unknowns if op == "parameter" else self._model.covariates)[node.index].name, _ATOM
        return {"time": "T", "amount": f"X({node.index + 1})", "rate": f"RATEIV({node.index + 1})"}[op], _ATOM
