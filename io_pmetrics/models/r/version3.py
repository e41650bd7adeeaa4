"""Reads a model of Pmetrics 3, whose blocks are functions of R."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from io_pmetrics.models.algebraic import algebraic_system
from io_pmetrics.models.blocks import MAX_STATEMENTS, Line
from io_pmetrics.models.r.code import RESERVED, SYMBOLS, Code, Key, take_boluses, unknown_name
from io_pmetrics.models.r.syntax import Node
from io_pmetrics.models.r.values import (
    Creator,
    Value,
    Vector,
    as_coefficients,
    as_number,
    as_range,
    as_text,
    as_truth,
    elements,
    is_node,
    known,
    label_number,
)
from pkmodels.compartments import Compartments
from pkmodels.error_model import NO_ERROR_MODEL, ErrorModel, ErrorScale, OutputAssay
from pkmodels.errors import InputError, listing, shortened
from pkmodels.expressions import NAN, ONE, ZERO, Expr, constant, indices, substitute, symbol, walk
from pkmodels.model import MAX_OPERATIONS, Covariate, Model, Parameter, amount, checked_name, covariate, parameter, rate
from pkmodels.notes import Kind, Note

# block: (the array that it assigns, under each of its names; an unassigned element's value)
# A block that uses a name which it has not assigned takes it from the first of these that has.
_BLOCKS: dict[str, tuple[tuple[str, ...], Expr]] = {
    "sec": ((), NAN),
    "eqn": (("dx",), NAN),
    "out": (("y",), NAN),
    "ini": (("x",), ZERO),
    "lag": (("lag", "tlag"), ZERO),
    "fa": (("fa",), ONE),
}


def read_blocks(blocks: Vector, notes: list[str]) -> tuple[Model, dict[Expr, str]]:
    """The model, and the names that its formulae have in the script."""
    node, names = blocks.node, [name for name, _ in blocks.items]
    for name in names:
        if name not in ("pri", "cov", "err", "sol", "com", "qui", *_BLOCKS) or names.count(name) > 1:
            raise node.error(f"'{name}' is not a block of a model, or is given twice. Correct its name, or remove it.")
    for name in ("pri", "eqn", "out", "err"):
        if not elements(blocks.get(name)):
            raise node.error(f"this model has no '{name}'. Add it.")
    declared: dict[Key, Expr] = {}
    parameters = list(_parameters(blocks, declared, notes))
    covariates = list(_covariates(blocks, declared))
    statements = {name: _statements(blocks, name) for name in _BLOCKS}
    if sum(each.kind == "<-" for block in statements.values() for top in block for each in top.walk()) > MAX_STATEMENTS:
        raise node.error(f"this model is over the limit of {MAX_STATEMENTS:,} statements. Simplify it.")
    structure = _structure(statements["eqn"])
    code = _followed(statements, declared, node)

    routes: dict[int, int] = {}
    compartments, fractions = None, code["fa"].elements
    if structure:
        compartments = _library_system(structure, code, notes)
        derivatives = compartments.derivatives([amount(k) for k in range(compartments.size)], rate(0))
    else:
        take_boluses(code["eqn"], routes, fractions)
        derivatives = _numbered(code["eqn"], node)
    outputs = _numbered(code["out"], node)
    _check_symbols(code, len(derivatives))
    notes += [Note(node.locate(text), Kind.SUSPECT_INPUT) for text in _unshared_changes(code, declared)]
    notes += _rounding_notes(statements)
    model = Model(
        parameters=tuple(parameters),
        derivatives=tuple(derivatives),
        outputs=tuple(outputs),
        error=read_error_models(blocks, [f"outeq_{number}" for number in range(1, len(outputs) + 1)]),
        covariates=tuple(covariates),
        compartments=compartments,
        initial=code["ini"].elements,
        lag=code["lag"].elements,
        bioavailability=fractions,
        bolus_compartments=routes,
        source=node.source,
    )
    return model, code["sec"].labels


def _unshared_changes(code: dict[str, Code], declared: dict[Key, Expr]) -> Iterator[str]:
    """A parameter that is changed outside `sec` is changed for that block alone, which its author may not expect."""
    for name, plain in declared.items():
        changed = [block for block, own in code.items() if own.values.get(name, plain) is not plain]
        blind = [block for block, own in code.items() if block not in changed and plain in walk(own.elements.values())]
        if changed and blind:
            yield f"{name} is changed in '{changed[0]}', but '{blind[0]}' uses it unchanged. 'sec' changes it for all."


def _rounding_notes(statements: dict[str, list[Node]]) -> list[str]:
    """A note at the first call of round(), since Pmetrics' versions differ on it."""
    for block in statements.values():
        for statement in block:
            for node in statement.walk():
                if node.kind == "call" and node.parts[0].plain_name.lower() == "round":
                    text = "round() takes a half to the even number, as R does. Pmetrics 3.0 to 3.2.2 take 2.5 to 3."
                    return [node.locate(text)]
    return []


@contextlib.contextmanager
def _at(node: Node) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise node.error(str(error)) from None


def _declare(written: str, meaning: Expr, declared: dict[Key, Expr], node: Node) -> None:
    if written.lower() in RESERVED or written.lower() in declared:
        problem = "is declared twice" if written.lower() in declared else "is reserved in Pmetrics' models"
        raise node.error(f"'{shortened(written)}' {problem}. Rename it.")
    declared[written.lower()] = meaning


def read_parameters(blocks: Vector, notes: list[str]) -> list[Parameter]:
    """The parameters in 'pri', for a model whose code is not R and so reserves no names."""
    parameters = []
    for name, value in elements(blocks.get("pri")):
        limits = as_range(value, notes)
        if not name or limits is None:
            raise blocks.node.error("'pri' must hold name = ab(min, max) or name = msd(mean, sd).")
        with _at(value.node):
            parameters.append(Parameter(checked_name(name), *limits))
    return parameters


def _parameters(blocks: Vector, declared: dict[Key, Expr], notes: list[str]) -> Iterator[Parameter]:
    taken = {name.lower() for block in ("pri", "cov") for name, _ in elements(blocks.get(block))}
    for index, (name, value) in enumerate(elements(blocks.get("pri"))):
        node = value.node if isinstance(value, Creator) else blocks.node
        if not name or (limits := as_range(value, notes)) is None:
            raise node.error("'pri' must hold name = ab(min, max) or name = msd(mean, sd). Put a constant in 'sec'.")
        _declare(name, parameter(index), declared, node)
        if "." in name and (plain := name.replace(".", "_")).lower() not in taken:
            notes.append(node.locate(f"the parameter {shortened(name)} is called {shortened(plain)} in the results."))
            taken.add((name := plain).lower())
        with _at(node):
            yield Parameter(checked_name(name), *limits)


def _covariates(blocks: Vector, declared: dict[Key, Expr]) -> Iterator[Covariate]:
    for index, (name, value) in enumerate(elements(blocks.get("cov"))):
        if not (name and isinstance(value, Creator) and value.name == "interp"):
            raise blocks.node.error("'cov' must hold name = interp(), or name = interp(\"none\") to carry it forward.")
        [given] = value.arguments(type=None)
        kind = "lm" if given is None else as_text(given, value.node, "the type of interp()")
        if kind not in ("lm", "linear", "none"):
            raise value.node.error(f'interp() takes "lm", "linear" or "none", and not "{shortened(kind)}".')
        _declare(name, covariate(index), declared, value.node)
        with _at(value.node):
            yield Covariate(checked_name(name), kind == "none")


def _statements(blocks: Vector, name: str) -> list[Node]:
    value = known(blocks.get(name))
    if value is None:
        return []
    if name == "eqn" and is_node(value, "string"):
        return [value]
    if not is_node(value, "function"):
        raise blocks.node.error(f"'{name}' must be a function: {name} = function() {{ ... }}.")
    body = value.parts[0]
    return list(body.parts) if body.kind == "{" else [body]


def _structure(equations: list[Node]) -> Node | None:
    """Take the name of a library model out of the statements of `eqn`, if there is one."""
    named = [each for each in equations if each.kind == "string" or each.plain_name not in ("", "NULL")]
    if len(named) > 1:
        raise named[1].error("this is a second name of a library model in 'eqn'. Keep one.")
    equations[:] = [each for each in equations if each not in named]
    return named[0] if named else None


def _followed(statements: dict[str, list[Node]], declared: dict[Key, Expr], model: Node) -> dict[str, Code]:
    """Follow each block. A name from another block has a symbol in its place until all have been followed."""
    code: dict[str, Code] = {}
    labels: dict[Expr, str] = {}
    borrowed: dict[tuple[str, str], tuple[Expr, Node]] = {}
    for name, block in statements.items():

        def borrow(node: Node, name: str = name) -> Expr:
            return borrowed.setdefault((name, node.text.lower()), (symbol("borrowed", len(borrowed)), node))[0]

        code[name] = Code(dict(code["sec"].values if code else declared), borrow, labels, *_BLOCKS[name])
        for statement in block:
            code[name].run(statement)
        if name in ("ini", "lag", "fa") and code[name].places and not code[name].elements:
            raise block[-1].error(
                f"'{name}' assigns no {code[name].arrays[0]}[i], so it would do nothing. Add the index."
            )
    roots = [*labels, *(value for block in code.values() for value in block.values.values())]
    if len(walk(roots)) > 2 * MAX_OPERATIONS or len(borrowed) > MAX_STATEMENTS // 10:
        raise model.error(f"this model is over the limit of {MAX_OPERATIONS:,} operations. Simplify it.")

    meanings = {}
    for (user, name), (stand_in, node) in borrowed.items():
        owners = [block for key, block in code.items() if key != user and name in block.places]
        if not owners and node.text != "pi":
            raise unknown_name(node, {each for block in code.values() for each in block.variables} - {name})
        meanings[stand_in] = owners[0].values[name] if owners else constant(math.pi)
    for stand_in, node in borrowed.values():
        if stand_in.index in indices([meanings[stand_in]], "borrowed"):
            raise node.error(f"'{shortened(node.text)}' is defined in terms of itself. Define it in 'sec'.")
        if any(stand_in.index in indices([value], "borrowed") for value in meanings.values()):
            meanings = dict(zip(meanings, substitute(meanings.values(), {stand_in: meanings[stand_in]}), strict=True))
    final = dict(zip(roots, substitute(roots, meanings), strict=True))
    named = {final[value]: name for value, name in labels.items()}
    return {
        name: replace(block, values={key: final[value] for key, value in block.values.items()}, labels=named)
        for name, block in code.items()
    }


def _library_system(structure: Node, code: dict[str, Code], notes: list[str]) -> Compartments:
    if equations := code["eqn"].elements:
        raise code["eqn"].places[min(equations)].error("'eqn' has both a library model and dx[i]. Keep one of them.")
    if not re.fullmatch(r"\w+", structure.text):
        raise structure.error(
            f"'{shortened(structure.text)}' is not a model of `npsa models`. Write equations as code."
        )
    line = Line(structure.source, structure.line, structure.text)
    compartments, assumed = algebraic_system(code["out"].variables | code["eqn"].variables, line, structure.source)
    notes += assumed
    return compartments


def _numbered(block: Code, model: Node) -> list[Expr]:
    found = block.elements
    for index in range(max(found, default=0) + 1):
        if index not in found:
            place = block.places[max(found)] if found else model
            raise place.error(f"{block.arrays[0]}[{index + 1}] is never assigned. Add a line for it.")
    return [found[index] for index in range(len(found))]


def _check_symbols(code: dict[str, Code], size: int) -> None:
    forbidden = {"out": ["bolus"], **{name: list(SYMBOLS) for name in ("ini", "lag", "fa")}}
    for name, block in code.items():
        for index, value in block.elements.items():
            place = block.places[index]
            for kind in forbidden.get(name, ()):
                if indices([value], kind):
                    raise place.error(f"this depends on {SYMBOLS[kind]}, which has no value in '{name}'.")
            if (last := max([*indices([value], "amount"), index if name == "ini" else 0])) >= size:
                raise place.error(f"there is no compartment {last + 1}: the model has {size}. Correct the number.")


def read_error_models(blocks: Vector, outputs: Sequence[str], by_name: bool = False) -> ErrorModel:
    """The error models in 'err', for outputs with these labels.

    Each is for the output that its `outeq` gives. If none has that, they are in the outputs' order. With `by_name`,
    an element's own name in the list comes before both.
    """
    given = [(name, *_output_error(value, blocks.node)) for name, value in elements(blocks.get("err"))]
    by_place = all(outeq is None for _, outeq, *_ in given)
    found: dict[float, tuple[ErrorScale, OutputAssay]] = {}
    for place, (name, outeq, node, scale, assay) in enumerate(given, start=1):
        if by_name and name:
            number = _labelled_output(name, outputs, node)
        elif outeq is None:
            number = place if by_place else 1
        elif is_node(outeq, "string"):
            number = _labelled_output(outeq.text, outputs, node)
        else:
            number = as_number(outeq, node, "'outeq'")
        if number in found or number not in range(1, len(outputs) + 1):
            problem = "already has one" if number in found else "is never assigned"
            raise node.error(f"this error model is for y[{number:g}], which {problem}. Give each its own 'outeq'.")
        found[number] = scale, assay
    return ErrorModel.of([found.get(number, NO_ERROR_MODEL) for number in range(1, len(outputs) + 1)])


def _labelled_output(label: str, outputs: Sequence[str], node: Node) -> float:
    """The number of the output that has this label, which may itself be a number."""
    for number, output in enumerate(outputs, start=1):
        if output.lower() == label.lower() or str(label_number("outeq", output)) == label:
            return number
    raise node.error(f"this error model is for '{shortened(label)}', but the outputs are {listing(outputs)}.")


def _output_error(value: Value, model: Node) -> tuple[Value, Node, ErrorScale, OutputAssay]:
    """The `outeq` of one error model as it is written, its place in the script, its scale and its assay."""
    if not (isinstance(value, Creator) and value.name in ("proportional", "additive")):
        raise model.error("'err' must hold proportional(start, c(C0, C1, C2, C3)) or additive(...) for each output.")
    node = value.node
    start, assay, fixed, outeq = value.arguments("initial", "coeff", fixed=False, outeq=None)
    start = as_number(start, node, "'initial'")
    fixed = as_truth(fixed, node, "'fixed'")
    coefficients = as_coefficients(assay, node)
    with _at(node):
        scale = ErrorScale("gamma" if value.name == "proportional" else "lambda", start, fixed)
    return outeq, node, scale, OutputAssay.of(coefficients)
