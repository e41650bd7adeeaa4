"""Reads the model text that Pmetrics 3.2 generates, pharmsol's DSL. It holds no ranges and no error model.

Apart from its declarations it is written as R is, so R's parser and `Code` serve for it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from io_pmetrics.models.blocks import MAX_CHARACTERS, MAX_STATEMENTS, Line
from io_pmetrics.models.r.code import Code, Key, unknown_name
from io_pmetrics.models.r.syntax import Node, parse
from io_pmetrics.models.reader import parse_model_text
from io_pmetrics.models.writer import as_model_file
from io_pmetrics.text import decode
from pkmodels.compartments import Compartments
from pkmodels.errors import InputError, listing, located, shortened
from pkmodels.expressions import ZERO, Expr, indices
from pkmodels.library import STRUCTURES, Structure
from pkmodels.model import (
    MAX_INDEX,
    NO_ERROR_MODEL,
    NOWHERE,
    TIME,
    Covariate,
    ErrorModel,
    Model,
    Parameter,
    amount,
    checked_name,
    covariate,
    parameter,
    rate,
)

_DECLARATION = re.compile(r"\s*(name|kind|params|parameters|covariates|states|outputs|derived|structure)\s*=(?!=)(.*)")
_PROPERTIES = {"dx": "dx", "ddt": "dx", "out": "out", "init": "init", "lag": "lag", "fa": "fa"}
_STRUCTURES = {
    "one_compartment": STRUCTURES["one_comp_iv"],
    "one_compartment_cl": STRUCTURES["one_comp_iv_cl"],
    "two_compartments": replace(STRUCTURES["two_comp_iv"], exchange=(("kcp", "kpc"),)),
    "two_compartments_cl": replace(STRUCTURES["two_comp_iv_cl"], exchange=(("q", "vp"),), volume="vc"),
    "three_compartments": replace(STRUCTURES["three_comp_iv"], elimination="k10"),
    "three_compartments_cl": replace(STRUCTURES["three_comp_iv_cl"], volume="vc"),
}
_GIVE_SCRIPT = "Give the R script that built the model, with --model."


class _NotYetKnown(Exception):
    """Its argument is the node of a name that a later line may define."""


class _DslCode(Code):
    """`properties` has the formulae of statements such as `dx(x1) = ...`, by their two names."""

    properties: dict[tuple[str, str], tuple[Expr, Node]]

    def call(self, node: Node, arguments: list[Expr]) -> Expr:
        name = node.parts[0].plain_name
        if name == "pow" and len(arguments) == 2:
            return arguments[0] ** arguments[1]
        renamed = replace(node.parts[0], text="ceiling") if name == "ceil" else node.parts[0]
        return super().call(replace(node, parts=(renamed, *node.parts[1:])), arguments)

    def assign(self, target: Node, value: Expr) -> None:
        if target.kind != "call":
            return super().assign(target, value)
        kind, name = _applied(target)
        if kind not in _PROPERTIES:
            raise target.error(f"{shortened(kind)}() cannot be read. {_GIVE_SCRIPT}")
        self.properties[_PROPERTIES[kind], name] = value, target
        return None


def parse_dsl(content: bytes, source: str, parameters: Sequence[Parameter], error: ErrorModel) -> Model:
    declared, statements = _split(decode(content, source)[0], source)
    values: dict[Key, Expr] = {"time": TIME}
    covariates = _declare(declared, parameters, values, source)
    routes = [each for each in statements if _route(each)]
    statements = [each for each in statements if each not in routes]
    targets = [_applied(each.parts[0]) for each in statements if each.kind == "<-" and each.parts[0].kind == "call"]
    states = _names(declared.get("states")) or [name for kind, name in targets if kind in ("dx", "ddt")]
    outputs = _names(declared.get("outputs")) or [name for kind, name in targets if kind == "out"]
    code = _followed(statements, values | {name: amount(k) for k, name in enumerate(states)})

    def required(kind: str, name: str) -> Expr:
        if (kind, name) not in code.properties:
            raise InputError(located(f"has no line for {kind}({shortened(name)}). {_GIVE_SCRIPT}", source))
        return code.properties[kind, name][0]

    def state(name: str, node: Node) -> int:
        if name not in states:
            raise node.error(f"'{shortened(name)}' is not one of the states ({listing(states)}).")
        return states.index(name)

    def given(kind: str) -> list[tuple[str, Expr, Node]]:
        return [(name, *found) for (each, name), found in code.properties.items() if each == kind]

    system = _system(declared["structure"], code, len(states)) if "structure" in declared else None
    amounts = [amount(k) for k in range(len(states))]
    derivatives = system.derivatives(amounts, ZERO) if system else [required("dx", name) for name in states]
    boluses = {}
    for route in routes:
        kind, name = _applied(route.parts[1])
        input, compartment = _number("input", name, route), state(route.parts[0].text, route)
        if kind == "bolus":
            boluses[input] = compartment
            continue
        derivatives[compartment] += rate(input)
        if system and (input, compartment) != (0, system.central):  # the closed form has only that infusion
            system = None
    infused = indices(derivatives, "rate")
    renumbered = sorted(input + 1 for input in infused if input > max(boluses, default=MAX_INDEX))
    boluses |= dict.fromkeys(infused - set(boluses), NOWHERE)
    by_number = {_number("outeq", name, declared.get("outputs", Line(source, 1, ""))): name for name in outputs}
    if not derivatives or sorted(by_number) != list(range(len(outputs) or 1)):
        raise InputError(located(f"needs states, and outputs from outeq_1 on. {_GIVE_SCRIPT}", source))
    if len(error.assays) > len(outputs):
        raise InputError(located(f"has {len(outputs)} output(s), but settings.json has more error models.", source))
    unobserved = [NO_ERROR_MODEL] * (len(outputs) - len(error.assays))
    model = Model(
        parameters=tuple(parameters),
        derivatives=tuple(system.derivatives(amounts, rate(0)) if system else derivatives),
        outputs=tuple(required("out", by_number[k]) for k in range(len(outputs))),
        error=ErrorModel.of([*zip(error.scales, error.assays, strict=True), *unobserved]),
        covariates=tuple(covariates),
        compartments=system,
        initial={state(name, node): value for name, value, node in given("init")},
        lag={_number("input", name, node): value for name, value, node in given("lag")},
        bioavailability={_number("input", name, node): value for name, value, node in given("fa")},
        bolus_compartments=boluses,
        source=source,
    )
    if indices(model.expressions, "bolus"):
        raise InputError(located(f"uses b[i], which this format lacks. {_GIVE_SCRIPT}", source))
    text = as_model_file(model, code.labels)
    model = parse_model_text(text, source, [1] * (text.count("\n") + 1))
    note = (
        f"infusions are INPUT {listing(renumbered)} here, because Pmetrics 3.2 gives them numbers of their own. Later "
        "files must do so too. To keep the script's numbers, import with --model."
    )
    return replace(model, notes=(*model.notes, located(note, source))) if renumbered else model


def _split(text: str, source: str) -> tuple[dict[str, Line], list[Node]]:
    """The declarations by their first word, and the other statements."""
    declared, code = {}, []
    for number, line in enumerate(text.split("\n"), start=1):
        if found := _DECLARATION.match(line := line.partition("#")[0]):
            declared[found[1].replace("parameters", "params")] = Line(source, number, found[2].strip())
        code.append("" if found else re.sub(r"^\s*const\s+|~\s*continuous\s*\(\s*\)\s*$", "", line))
    if len(text) > MAX_CHARACTERS or sum(map(bool, code)) > MAX_STATEMENTS:
        raise InputError(located(f"is over a model's limit of {MAX_STATEMENTS:,} statements.", source))
    if "kind" in declared and declared["kind"].text not in ("ode", "analytical"):
        raise declared["kind"].error(f"a model of the kind {declared['kind'].shown} cannot be read.")
    statements = list(parse("\n".join(code), source))
    for node in (each for statement in statements for each in statement.walk()):
        # A sign or a ! binds more tightly here than in R. Pmetrics puts in brackets wherever that would matter.
        inner = node.parts[0] if node.kind in ("-", "!") and len(node.parts) == 1 else None
        if inner and (inner.kind == "^" or (node.kind == "!" and inner.kind != "call" and len(inner.parts) == 2)):
            raise node.error(f"it is unclear how far this {node.kind} reaches. Add brackets.")
        if node.kind == "if" and any(each.kind == "<-" and each.parts[0].kind == "call" for each in node.walk()):
            raise node.error(f"only plain names can be assigned inside 'if'. {_GIVE_SCRIPT}")
    return declared, statements


def _names(line: Line | None) -> list[str]:
    return [name.strip().lower() for name in line.text.split(",") if name.strip()] if line else []


def _declare(
    declared: dict[str, Line], parameters: Sequence[Parameter], values: dict[Key, Expr], source: str
) -> list[Covariate]:
    if sorted(names := _names(declared.get("params"))) != sorted(item.name for item in parameters):
        fitted = listing((item.name for item in parameters), 20)
        message = f"has the parameters ({listing(names, 20)}), but the run fitted {fitted}. {_GIVE_SCRIPT}"
        raise InputError(located(message, source))
    values |= {item.name: parameter(k) for k, item in enumerate(parameters)}
    covariates = []
    for k, written in enumerate(_names(declared.get("covariates"))):
        name, _, kind = (part.strip() for part in written.partition("@"))
        try:
            if kind not in ("", "linear", "locf", "carry_forward") or name in values:
                raise InputError(f"the covariate '{shortened(written)}' cannot be read, or is declared twice.")
            covariates.append(Covariate(checked_name(name), kind in ("locf", "carry_forward")))
        except InputError as error:
            raise declared["covariates"].error(str(error)) from None
        values[name] = covariate(k)
    return covariates


def _followed(statements: list[Node], values: dict[Key, Expr]) -> _DslCode:
    """A statement that uses a name before the line that defines it waits until the others are done."""

    def not_yet_known(node: Node) -> Expr:
        raise _NotYetKnown(node)

    code = _DslCode(values, not_yet_known, {})
    code.properties = {}
    for _ in range(10):
        waiting = []
        for statement in statements:
            before = dict(code.values)
            try:
                code.run(statement)
            except _NotYetKnown as name:
                code.values = before
                waiting.append((statement, name.args[0]))
        if not waiting:
            return code
        statements = [statement for statement, _ in waiting]
    raise unknown_name(waiting[0][1], code.variables)


def _route(statement: Node) -> bool:
    """Whether it is one such as `bolus(input_1) -> x1`."""
    if statement.kind != "<-" or statement.parts[1].kind != "call":
        return False
    return statement.parts[1].parts[0].plain_name in ("bolus", "infusion")


def _applied(call: Node) -> tuple[str, str]:
    if len(call.parts) != 2 or call.parts[1].kind != "name":
        raise call.error(f"this should have one name in its brackets. {_GIVE_SCRIPT}")
    return call.parts[0].plain_name, call.parts[1].text.lower()


def _number(prefix: str, name: str, place: Node | Line) -> int:
    """The index, from 0, that a name such as input_1 stands for."""
    found = re.fullmatch(rf"{prefix}_([1-9][0-9]{{0,2}})", name)
    if not found or int(found[1]) > MAX_INDEX:
        raise place.error(f"'{shortened(name)}' should be {prefix}_1, {prefix}_2 and so on, as the data number them.")
    return int(found[1]) - 1


def _system(line: Line, code: _DslCode, states: int) -> Compartments:
    name = line.text.removesuffix("_with_absorption")
    if name not in _STRUCTURES or any(kind == "dx" for kind, _ in code.properties):
        raise line.error(f"{line.shown} is not a known structure, or stands beside equations. {_GIVE_SCRIPT}")
    structure: Structure = replace(_STRUCTURES[name], depot=name != line.text)
    if missing := [each for each in structure.needed if each not in code.variables]:
        raise line.error(f"{line.text} needs {listing(missing)}. {_GIVE_SCRIPT}")
    system = structure.compartments(code.variables)
    if system.size != states:
        raise line.error(f"{line.text} has {system.size} compartment(s), but there are {states} states.")
    return system
