"""Reads a Pmetrics model file into the symbolic description."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from io_pmetrics.models.algebraic import algebraic_system, structure_line
from io_pmetrics.models.blocks import Line, split_blocks
from io_pmetrics.models.code_block import CodeBlock, bolus_marker, run_block
from io_pmetrics.models.declarations import read_declarations
from io_pmetrics.models.error_block import read_error_model
from io_pmetrics.models.within_block import read_variation
from io_pmetrics.table_reader import ORDER_OF_FILES, is_model_text, names_columns
from io_pmetrics.text import decode
from io_pmetrics.workbook import is_workbook
from pkmodels.errors import Faults, InputError, located
from pkmodels.expressions import NAN, ZERO, Expr, indices, substitute, walk, where
from pkmodels.model import MAX_INDEX, MAX_OPERATIONS, NOWHERE, TIME, Model, amount, rate

_KINDS = {"amount": "an amount X(i)", "rate": "an infusion rate", "bolus": "a bolus marker B(i)"}


def parse_model(content: bytes, source: str) -> Model:
    """Read a model file.

    Raises InputError with every faulty line. Only if each line can be read are the lines checked against each other.
    """
    text, notes = ("", []) if is_workbook(content) else decode(content, source)
    if is_workbook(content) or _is_data_text(text):
        raise InputError(located(f"looks like a data file, and not a model. {ORDER_OF_FILES}", source, 1))
    model = parse_model_text(text, source)
    return replace(model, notes=(*notes, *model.notes))


def parse_model_text(text: str, source: str, numbers: Sequence[int] = ()) -> Model:
    """If the text was made from another file, `numbers` has that file's line for each of its own."""
    blocks, block_notes = split_blocks(text, source, numbers)
    notes: list[str] = []
    named = structure_line(blocks, block_notes)
    faults = Faults()
    declared = read_declarations(blocks["pri"], blocks.get("cov", []), faults)
    secondary = run_block("sec", blocks.get("sec", []), CodeBlock(declared.variables, set()), faults)
    code = {
        name: run_block(name, blocks.get(name, []), secondary, faults)
        for name in ("bol", "ini", "f", "lag", "dur", "dif", "out")
    }
    error = read_error_model(blocks["err"], 0 if faults else max(code["out"].elements) + 1, faults)
    faults.raise_any()
    if len(walk(value for block in code.values() for value in block.elements.values())) > MAX_OPERATIONS:
        raise InputError(located(f"the model is over the limit of {MAX_OPERATIONS:,} operations. Simplify it.", source))
    for name in ("ini", "f", "lag", "dur"):
        _refuse(code[name], *_KINDS)

    routes = _routes(code["bol"])
    outputs = _numbered(code["out"], blocks["out"])
    compartments = None
    explicit = not blocks.get("dif") and not named and "ke" not in secondary.variables
    if explicit:
        derivatives, outputs = _explicit(code, outputs)
    elif blocks.get("dif"):
        _take_markers(code["dif"], routes)
        derivatives = _numbered(code["dif"], blocks["dif"])
    else:
        compartments, structure_notes = algebraic_system(secondary.variables, named, source)
        notes += structure_notes
        derivatives = compartments.derivatives([amount(k) for k in range(compartments.size)], rate(0))
    if not explicit:
        _refuse(code["out"], "bolus")
    _check_compartments(code, routes, len(derivatives))
    for block in (secondary, *code.values()):
        checkable = max(indices([block.undefined], "amount"), default=0) < len(derivatives)
        if block.undefined is not ZERO and checkable and not indices([block.undefined], "bolus"):
            outputs = [where(block.undefined, NAN, output) for output in outputs]
    notes += block_notes + [note for block in (secondary, *code.values()) for note in block.notes]
    model = Model(
        parameters=tuple(declared.parameters),
        derivatives=tuple(derivatives),
        outputs=tuple(outputs),
        error=error,
        fixed_effects=tuple(declared.fixed_effects),
        covariates=tuple(declared.covariates),
        compartments=compartments,
        initial=code["ini"].elements,
        lag=code["lag"].elements,
        duration=code["dur"].elements,
        bioavailability=code["f"].elements,
        bolus_compartments=routes,
        explicit=explicit,
        source=source,
        notes=tuple(notes),
        text=text,
    )
    if "wit" not in blocks:
        return model
    return replace(model, variation=read_variation(blocks["wit"], model))


def secondary_variables(text: str) -> dict[str, Expr]:
    """Each variable that #Sec assigns, with its last value, in a file that `parse_model_text` accepts."""
    blocks, faults = split_blocks(text, "model")[0], Faults()
    declared = read_declarations(blocks["pri"], blocks.get("cov", []), faults).variables
    secondary = run_block("sec", blocks.get("sec", []), CodeBlock(dict(declared), set()), faults)
    return {name: value for name, value in secondary.variables.items() if value is not declared.get(name)}


def constants_of(text: str) -> dict[str, float]:
    """The constants of #Pri, in a file that `parse_model_text` accepts."""
    declared = read_declarations(split_blocks(text, "model")[0]["pri"], [], Faults()).variables
    return {name: value.value for name, value in declared.items() if value.op == "constant"}


def _is_data_text(text: str) -> bool:
    return not is_model_text(text) and any(names_columns(line, ("id", "time")) for line in text.split("\n", 50)[:50])


def _explicit(code: dict[str, CodeBlock], outputs: list[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The derivatives and outputs of a model that has only formulae in #Out, and no compartments of its own.

    B(i) becomes the amount in a compartment that holds input i's dose and never changes.
    """
    moving = [k for k, output in enumerate(outputs) if indices([output], "amount") or indices([output], "rate")]
    lines = [code["out"].lines[k] for k in moving]
    if lines := lines + [line for name in ("bol", "ini", "lag", "dur") for line in code[name].lines.values()]:
        raise lines[0].error(
            "this needs compartments, but there are no equations in #Dif, and no Ke to choose an algebraic model. "
            "Write the equations, or define Ke in #Pri or #Sec (such as Ke = CL/V)."
        )
    inputs = range(max(indices(outputs, "bolus"), default=0) + 1)
    shares = {input: substitute([share], {TIME: ZERO})[0] for input, share in code["f"].elements.items()}
    code["f"] = replace(code["f"], elements=shares)
    return [ZERO for _ in inputs], substitute(outputs, {bolus_marker(k): amount(k) for k in inputs})


def _refuse(block: CodeBlock, *kinds: str) -> None:
    """Raise InputError if any of the block's elements uses a symbol of one of these kinds."""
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
    """The compartment that #Bol gives each input's boluses, counted from 0."""
    for input, value in block.elements.items():
        if value.op != "constant" or value.value % 1 or not 0 <= value.value <= MAX_INDEX:
            raise block.lines[input].error(f"NBCOMP({input + 1}) must be a compartment's number, or 0 for none.")
    return {input: value.index - 1 if value.index else NOWHERE for input, value in block.elements.items()}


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


def _check_compartments(code: Mapping[str, CodeBlock], routes: Mapping[int, int], size: int) -> None:
    uses = [(code["ini"].lines[k], k) for k in code["ini"].elements]
    uses += [(code["bol"].lines[input], routes[input]) for input in code["bol"].elements]
    for block in (code["dif"], code["out"]):
        uses += [(block.lines[k], c) for k, value in block.elements.items() for c in indices([value], "amount")]
    for line, compartment in uses:
        if size <= compartment != NOWHERE:
            raise line.error(
                f"there is no compartment {compartment + 1}: the model has {size}. Correct the number, or add "
                "the compartment (an algebraic model gets a depot from Ka, and a peripheral one from Kcp and Kpc)."
            )
