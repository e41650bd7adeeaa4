"""Writes a library model as a Pmetrics model file, so that a run folder can stand alone."""

from collections.abc import Mapping

from pkmodels.expressions import Expr, walk
from pkmodels.model import Model

_OPERATORS = {"add": (" + ", 1), "sub": (" - ", 1), "mul": ("*", 2), "div": ("/", 2), "pow": ("**", 4)}
_NEGATION, _ATOM = 1, 5


def model_text(model: Model) -> str:
    """The file that the model was read from, or one that reads back as the same model."""
    if model.text is not None:
        return model.text

    def assignments(array: str, values: Mapping[int, Expr]) -> list[str]:
        return [f"{array}({index + 1}) = {_formula(value, model)}" for index, value in values.items()]

    constants = model.compartments.rate_constants if model.compartments else {}
    error = model.error
    blocks = {
        "Pri": [f"{item.name}, {item.lower!r}, {item.upper!r}" for item in model.parameters],
        "Cov": [item.name + "!" * item.carry_forward for item in model.covariates],
        "Sec": [f"{name} = {_formula(value, model)}" for name, value in constants.items() if name not in model.names],
        "F": assignments("FA", model.bioavailability),
        "Dif": [] if constants else assignments("XP", dict(enumerate(model.derivatives))),
        "Out": assignments("Y", dict(enumerate(model.outputs))),
        "Err": [
            f"{error.kind[0].upper()}={error.value!r}{'!' * error.fixed}",
            *(", ".join(map(repr, assay.coefficients)) + "!" * assay.overrides for assay in error.assays),
        ],
    }
    return "\n".join(f"#{name}\n" + "\n".join(lines) + "\n" for name, lines in blocks.items() if lines)


def _formula(expression: Expr, model: Model) -> str:
    written: dict[Expr, tuple[str, int]] = {}

    def operand(node: Expr, needed: int) -> str:
        text, binding = written[node]
        return text if binding >= needed else f"({text})"

    for node in walk([expression]):
        if node.op in _OPERATORS:
            sign, binding = _OPERATORS[node.op]
            left = operand(node.args[0], binding + (node.op == "pow"))
            written[node] = left + sign + operand(node.args[1], binding + 1), binding
        elif node.op == "neg":
            written[node] = "-" + operand(node.args[0], _ATOM), _NEGATION
        elif node.op == "constant":
            written[node] = repr(node.value), _ATOM if node.value >= 0 else _NEGATION
        elif node.op in ("parameter", "covariate"):
            written[node] = (
                (model.parameters if node.op == "parameter" else model.covariates)[node.index].name,
                _ATOM,
            )
        else:
            array = {"amount": "X", "rate": "RATEIV"}[node.op]
            written[node] = f"{array}({node.index + 1})", _ATOM
    return written[expression][0]
