"""Reads a model of Pmetrics 3, whose blocks are functions of R."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import replace

from io_pmetrics.models.algebraic import algebraic_system
from io_pmetrics.models.blocks import MAX_STATEMENTS, Line
from io_pmetrics.models.code_block import bolus_marker
from io_pmetrics.models.r.code import RESERVED, Code, Key, unknown_name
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
)
from pkmodels.compartments import Compartments
from pkmodels.errors import InputError, shortened
from pkmodels.expressions import NAN, ONE, ZERO, Expr, constant, indices, substitute, symbol, walk
from pkmodels.model import (
    MAX_OPERATIONS,
    NO_ERROR_MODEL,
    Covariate,
    ErrorModel,
    ErrorScale,
    Model,
    OutputAssay,
    Parameter,
    amount,
    checked_name,
    covariate,
    parameter,
    rate,
)
from pkmodels.solvers.calculus import linear_form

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
_SYMBOLS = {"amount": "an amount x[i]", "rate": "an infusion rate r[i]", "bolus": "a bolus b[i]"}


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
        _take_boluses(code["eqn"], routes, fractions)
        derivatives = _numbered(code["eqn"], node)
    outputs = _numbered(code["out"], node)
    _check_symbols(code, len(derivatives))
    notes += map(node.locate, _unshared_changes(code, declared))
    model = Model(
        parameters=tuple(parameters),
        derivatives=tuple(derivatives),
        outputs=tuple(outputs),
        error=_error_model(blocks, len(outputs)),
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


def _take_boluses(equations: Code, routes: dict[int, int], fractions: dict[int, Expr]) -> None:
    """Remove each b[i] from its equation, send that input's boluses there, and scale them by the term's factor."""
    for compartment, derivative in equations.elements.items():
        for input in sorted(indices([derivative], "bolus")):
            place, marker = equations.places[compartment], bolus_marker(input)
            form = linear_form([derivative], [marker])
            if form is None or any(indices(form[0][:1], kind) for kind in _SYMBOLS):
                raise place.error(f"b[{input + 1}] must be an added term, times parameters or covariates at most.")
            if input in routes:
                raise place.error(
                    f"b[{input + 1}] is in two equations, but a bolus cannot be split. Give the dose on two rows with "
                    "different INPUTs, and scale each in 'fa'."
                )
            (factor, derivative), routes[input] = form[0], compartment
            if factor is not ONE:
                fractions[input] = fractions.get(input, ONE) * factor
        equations.values[compartment] = derivative


def _numbered(block: Code, model: Node) -> list[Expr]:
    found = block.elements
    for index in range(max(found, default=0) + 1):
        if index not in found:
            place = block.places[max(found)] if found else model
            raise place.error(f"{block.arrays[0]}[{index + 1}] is never assigned. Add a line for it.")
    return [found[index] for index in range(len(found))]


def _check_symbols(code: dict[str, Code], size: int) -> None:
    forbidden = {"out": ["bolus"], **{name: list(_SYMBOLS) for name in ("ini", "lag", "fa")}}
    for name, block in code.items():
        for index, value in block.elements.items():
            place = block.places[index]
            for kind in forbidden.get(name, ()):
                if indices([value], kind):
                    raise place.error(f"this depends on {_SYMBOLS[kind]}, which has no value in '{name}'.")
            if (last := max([*indices([value], "amount"), index if name == "ini" else 0])) >= size:
                raise place.error(f"there is no compartment {last + 1}: the model has {size}. Correct the number.")


def _error_model(blocks: Vector, outputs: int) -> ErrorModel:
    given = [_output_error(value, blocks.node) for _, value in elements(blocks.get("err"))]
    by_place = all(outeq is None for outeq, *_ in given)
    found: dict[float, tuple[ErrorScale, OutputAssay]] = {}
    for place, (outeq, node, scale, assay) in enumerate(given, start=1):
        number = place if by_place else 1 if outeq is None else outeq
        if number in found or number not in range(1, outputs + 1):
            problem = "already has one" if number in found else "is never assigned"
            raise node.error(f"this error model is for y[{number:g}], which {problem}. Give each its own 'outeq'.")
        found[number] = scale, assay
    return ErrorModel.of([found.get(number, NO_ERROR_MODEL) for number in range(1, outputs + 1)])


def _output_error(value: Value, model: Node) -> tuple[float | None, Node, ErrorScale, OutputAssay]:
    if not (isinstance(value, Creator) and value.name in ("proportional", "additive")):
        raise model.error("'err' must hold proportional(start, c(C0, C1, C2, C3)) or additive(...) for each output.")
    node, (start, assay, fixed, outeq) = value.node, value.arguments("initial", "coeff", fixed=False, outeq=None)
    start, fixed = as_number(start, node, "'initial'"), as_truth(fixed, node, "'fixed'")
    number, numbers = None if outeq is None else as_number(outeq, node, "'outeq'"), as_coefficients(assay, node)
    with _at(node):
        scale = ErrorScale("gamma" if value.name == "proportional" else "lambda", start, fixed)
    return number, node, scale, OutputAssay.of(numbers)
