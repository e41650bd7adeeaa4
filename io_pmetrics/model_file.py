"""Reads a Pmetrics model file into the symbolic description."""

import re
from collections.abc import Iterator, Mapping

from io_pmetrics.blocks import Line, split_blocks
from io_pmetrics.code_block import CodeBlock, bolus_marker, run_block
from io_pmetrics.declarations import read_declarations, read_error_model
from io_pmetrics.text import decode
from pkmodels.compartments import Compartments
from pkmodels.errors import InputError, located
from pkmodels.expressions import NAN, ZERO, Expr, indices, where
from pkmodels.model import Model, amount, rate

_KINDS = {"amount": "an amount X(i)", "rate": "an infusion rate", "bolus": "a bolus marker B(i)"}


def parse_model(content: bytes, source: str) -> Model:
    text, notes = decode(content, source)
    blocks, block_notes = split_blocks(text, source)
    if blocks.get("dif") and blocks["dif"][0].text.lower().startswith("{algebraic"):
        del blocks["dif"]
    declared = read_declarations(blocks["pri"], blocks.get("cov", []))
    secondary = run_block("sec", blocks.get("sec", []), declared.variables)
    code = {
        name: run_block(name, blocks.get(name, []), secondary.variables)
        for name in ("bol", "ini", "f", "lag", "dif", "out")
    }
    for name in ("ini", "f", "lag"):
        _refuse(code[name], *_KINDS)
    _refuse(code["out"], "bolus")

    routes = _routes(code["bol"])
    compartments = None
    if blocks.get("dif"):
        _take_markers(code["dif"], routes)
        derivatives = _numbered(code["dif"], blocks["dif"])
    else:
        compartments = _algebraic(secondary.variables, source)
        notes += [located(note, source) for note in _algebraic_notes(secondary.variables)]
        derivatives = compartments.derivatives([amount(k) for k in range(compartments.size)], rate(0))
    _check_compartments(code, routes, len(derivatives))
    outputs = _numbered(code["out"], blocks["out"])
    for block in (secondary, *code.values()):
        if block.undefined is not ZERO and not indices([block.undefined], "bolus"):
            outputs = [where(block.undefined, NAN, output) for output in outputs]
    notes += block_notes + [note for block in (secondary, *code.values()) for note in block.notes]
    return Model(
        parameters=tuple(declared.parameters),
        derivatives=tuple(derivatives),
        outputs=tuple(outputs),
        error=read_error_model(blocks["err"], len(outputs)),
        fixed_effects=tuple(declared.fixed_effects),
        covariates=tuple(declared.covariates),
        compartments=compartments,
        initial=code["ini"].elements,
        lag=code["lag"].elements,
        bioavailability=code["f"].elements,
        bolus_compartments=routes,
        source=source,
        notes=tuple(notes),
        text=text,
    )


def _refuse(block: CodeBlock, *kinds: str) -> None:
    for index, value in block.elements.items():
        for kind in kinds:
            if indices([value], kind):
                raise block.lines[index].error(
                    f"{block.arrays[0].upper()}({index + 1}) depends on {_KINDS[kind]}, which has no value here. "
                    "Use parameters and covariates."
                )


def _numbered(block: CodeBlock, lines: list[Line]) -> list[Expr]:
    """The block's elements, which must run from 1 without a gap."""
    for index in range(max(block.elements, default=0) + 1):
        if index not in block.elements:
            raise lines[-1].error(f"{block.arrays[0].upper()}({index + 1}) is never assigned. Add a line for it.")
    return [block.elements[index] for index in range(len(block.elements))]


def _routes(block: CodeBlock) -> dict[int, int]:
    for input, value in block.elements.items():
        if value.op != "constant" or value.value % 1 or value.value < 1:
            raise block.lines[input].error(f"NBCOMP({input + 1}) must be a compartment's number, from 1.")
    return {input: value.index - 1 for input, value in block.elements.items()}


def _take_markers(equations: CodeBlock, routes: dict[int, int]) -> None:
    """Remove each B(i) from its equation, and route that input's boluses there."""
    marked: set[int] = set()
    for compartment, derivative in equations.elements.items():
        for input in sorted(indices([derivative], "bolus")):
            derivative = _without_term(derivative, bolus_marker(input))
            if input in marked or input in indices([derivative], "bolus"):
                raise equations.lines[compartment].error(
                    f"B({input + 1}) must be a plain added term, in one equation only. Scale boluses in #F."
                )
            marked.add(input)
            routes[input] = compartment
        equations.elements[compartment] = derivative


def _without_term(expression: Expr, term: Expr) -> Expr:
    """`expression` less one added `term`; unchanged if it has no such term."""
    rest: list[tuple[str, Expr]] = []
    node = expression
    while node is not term and node.op in ("add", "sub"):
        left, right = node.args
        inside_right = node.op == "add" and term.index in indices([right], term.op)
        rest.append((node.op, left if inside_right else right))
        node = right if inside_right else left
    if node is not term:
        return expression
    result = ZERO
    for op, other in reversed(rest):
        result = result + other if op == "add" else result - other
    return result


def _algebraic(variables: Mapping[str, Expr], source: str) -> Compartments:
    """Without equations, the names that are defined choose the structure."""
    if "ke" not in variables:
        raise InputError(
            located(
                "there are no equations in #Dif, and no Ke to choose an algebraic model. "
                "Write the equations, or define Ke in #Pri or #Sec (such as Ke = CL/V).",
                source,
            )
        )
    exchange = None
    if "kcp" in variables or "kpc" in variables:
        exchange = variables.get("kcp", ZERO), variables.get("kpc", ZERO)
    system = Compartments(variables["ke"], variables.get("ka"), exchange)
    constants = system.rate_constants.values()
    if indices(constants, "bolus") or max(indices(constants, "amount"), default=0) >= system.size:
        raise InputError(located("a rate constant uses B(i), or an X(i) that the model lacks.", source))
    return system


def _algebraic_notes(variables: Mapping[str, Expr]) -> Iterator[str]:
    if variables.get("ka") is ZERO:
        yield "Ka is 0, so X(1) is a depot that never empties. Pmetrics 2 would drop the depot: remove Ka for that."
    exchange = [name for name in variables if re.fullmatch(r"k(12|21|23|32)|q", name)]
    if exchange and not {"kcp", "kpc"} & set(variables):
        yield f"{exchange[0].upper()} gives an algebraic model no peripheral compartment. Only Kcp and Kpc do."


def _check_compartments(code: Mapping[str, CodeBlock], routes: Mapping[int, int], size: int) -> None:
    uses = [(code["ini"].lines[k], k) for k in code["ini"].elements]
    uses += [(code["bol"].lines[input], routes[input]) for input in code["bol"].elements]
    for block in (code["dif"], code["out"]):
        uses += [(block.lines[k], c) for k, value in block.elements.items() for c in indices([value], "amount")]
    for line, compartment in uses:
        if compartment >= size:
            raise line.error(
                f"there is no compartment {compartment + 1}: the model has {size}. Correct the number, or add "
                "the compartment (an algebraic model gets a depot from Ka, and a peripheral one from Kcp and Kpc)."
            )
