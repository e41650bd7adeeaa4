"""Works out from a model's equations which inputs give the drug that an output measures."""

from collections.abc import Collection

from pkmodels.expressions import ZERO, Expr, indices, walk
from pkmodels.model import Model

_ZERO_AT_ZERO = frozenset({"neg", "abs", "sqrt", "pow", "div"})  # these give 0 if their first argument is 0


def influencing_inputs(model: Model, output: int, inputs: Collection[int]) -> set[int]:
    """The `inputs` whose doses can change the output at all, even if only through an interaction."""
    formula = model.outputs[output]
    seen = indices([formula], "amount")
    while more := indices([model.derivatives[k] for k in seen], "amount") - seen:
        seen |= more
    infused = indices([formula, *(model.derivatives[k] for k in seen)], "rate")
    return {input for input in inputs if input in infused or model.bolus_compartment(input) in seen}


def supplying_inputs(model: Model, output: int, inputs: Collection[int]) -> set[int]:
    """The `inputs` that by themselves can move the output from 0. A drug that only slows another's clearance cannot."""
    return {input for input in influencing_inputs(model, output, inputs) if _supplies(model, output, input)}


def _supplies(model: Model, output: int, input: int) -> bool:
    filled = {model.bolus_compartment(input)}
    while True:
        zeros = _zeros([*model.derivatives, model.outputs[output]], filled, input)
        if not (more := {k for k, change in enumerate(model.derivatives) if change not in zeros} - filled):
            return model.outputs[output] not in zeros
        filled |= more


def _zeros(roots: list[Expr], filled: Collection[int], infused: int) -> set[Expr]:
    """The subexpressions that are certainly 0 while only the `filled` compartments and input `infused` have drug."""
    zeros = {ZERO}
    for node in walk(roots):
        inner = [arg in zeros for arg in node.args]
        if (
            (node.op == "amount" and node.index not in filled)
            or (node.op == "rate" and node.index != infused)
            or (node.op == "mul" and any(inner))
            or (node.op in ("add", "sub") and all(inner))
            or (node.op == "where" and all(inner[1:]))
            or (node.op in _ZERO_AT_ZERO and inner[0])
        ):
            zeros.add(node)
    return zeros
