"""Gives a model in pharmsol's DSL its meaning. The text holds no ranges and no error model, so those are given."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count

from io_pmetrics.models.blocks import Line
from io_pmetrics.models.code_block import bolus_marker
from io_pmetrics.models.formulae import call_function
from io_pmetrics.models.r.code import Code, Key, take_boluses, unknown_name
from io_pmetrics.models.r.dsl_text import DslText, applied, state_number
from io_pmetrics.models.r.syntax import Node
from io_pmetrics.models.r.values import label_number
from io_pmetrics.models.reader import parse_model_text
from io_pmetrics.models.writer import as_model_file
from pkmodels.compartments import Compartments
from pkmodels.error_model import NO_ERROR_MODEL, ErrorModel
from pkmodels.errors import InputError, listing, located, shortened
from pkmodels.expressions import ONE, ZERO, Expr, indices
from pkmodels.library import STRUCTURES
from pkmodels.model import (
    MAX_INDEX,
    NOWHERE,
    TIME,
    Covariate,
    Model,
    Parameter,
    amount,
    checked_name,
    covariate,
    parameter,
    rate,
)
from pkmodels.notes import Kind, Note

_PROPERTIES = {"dx": "dx", "ddt": "dx", "out": "out", "init": "init", "lag": "lag", "fa": "fa"}
_BUILT_IN: dict[Key, Expr] = {"t": TIME, "time": TIME, "true": ONE, "false": ZERO}
_STRUCTURES = {
    "one_compartment": STRUCTURES["one_comp_iv"],
    "one_compartment_cl": STRUCTURES["one_comp_iv_cl"],
    "two_compartments": replace(STRUCTURES["two_comp_iv"], exchange=(("kcp", "kpc"),)),
    "two_compartments_cl": replace(STRUCTURES["two_comp_iv_cl"], exchange=(("q", "vp"),), volume="vc"),
    "three_compartments": replace(STRUCTURES["three_comp_iv"], elimination="k10"),
    "three_compartments_cl": replace(STRUCTURES["three_comp_iv_cl"], volume="vc"),
}
_MOST_PASSES = 10


def input_numbers(text: DslText, chosen: Mapping[str, int] | None = None) -> dict[str, int]:
    """The input, counted from 0, of each route's label.

    It is the one that was `chosen`, or the number in a label such as input_2. Other labels take the free numbers, in
    the order of their routes.
    """
    numbers = dict(chosen or {})
    for route in text.routes:
        number = label_number("input", route.label)
        if number is not None:
            numbers.setdefault(route.label, number - 1)
    free = (number for number in count() if number not in numbers.values())
    for route in text.routes:
        if route.label not in numbers:
            numbers[route.label] = next(free)
        if numbers[route.label] >= MAX_INDEX:
            raise route.node.error(f"the route '{shortened(route.label)}' is beyond the limit of {MAX_INDEX} inputs.")
    return numbers


def dsl_model(text: DslText, parameters: Sequence[Parameter], error: ErrorModel, inputs: Mapping[str, int]) -> Model:
    """The model, with its outputs in the order in which the text declares them. `inputs` numbers its routes."""
    values = dict(_BUILT_IN)
    _declare_parameters(text, parameters, values)
    covariates = _declare_covariates(text, values)
    for index, name in enumerate(text.states):
        values[name] = amount(index)
    code = _followed(text, values, inputs)

    boluses: dict[int, int] = {}
    fractions = code.of_boluses("fa")
    system = None
    if "structure" in text.declarations:
        system = _system(text.declarations["structure"], code)
        derivatives = system.derivatives(_amounts(system), ZERO)
    else:
        derivatives = _equations(code, boluses, fractions)
    for route in text.routes:
        input = inputs[route.label]
        if route.kind == "bolus":
            boluses[input] = route.state
        elif route.is_declared:
            derivatives[route.state] += rate(input)
            if system and (input, route.state) != (0, system.central):  # the closed form has no other infusion
                system = None
    for input in sorted(indices(derivatives, "rate")):
        boluses.setdefault(input, NOWHERE)

    model = Model(
        parameters=tuple(parameters),
        derivatives=tuple(system.derivatives(_amounts(system), rate(0)) if system else derivatives),
        outputs=tuple(code.required("out", name) for name in text.outputs),
        error=_for_all_outputs(error, text),
        covariates=tuple(covariates),
        compartments=system,
        initial={state_number(name, text.states, node): value for name, value, node in code.given("init")},
        lag=code.of_boluses("lag"),
        bioavailability=fractions,
        bolus_compartments=boluses,
        source=text.source,
    )
    # The model is read back from its model file, so that a run's folder holds exactly what was scored.
    written = as_model_file(model, {formula: name.lower() for formula, name in code.labels.items()})
    model = parse_model_text(written, text.source, [text.statements[0].line] * (written.count("\n") + 1))
    return replace(model, notes=(*model.notes, *_doubled_infusions(code)))


class _NotYetKnown(Exception):
    """Its argument is the node of a name that a later line may define."""


def _not_yet_known(name: Node) -> Expr:
    raise _NotYetKnown(name)


class _DslCode(Code):
    """What the text has assigned so far. `properties` has the formula of each `dx(gut)` and the like."""

    def __init__(self, text: DslText, values: dict[Key, Expr], inputs: Mapping[str, int]) -> None:
        super().__init__(values, _not_yet_known, {})
        self.text = text
        self.inputs = inputs
        self.properties: dict[tuple[str, str], tuple[Expr, Node]] = {}

    def variable(self, node: Node) -> Expr:
        return self.values[node.text] if node.text in self.values else self.elsewhere(node)

    def element(self, node: Node) -> Expr:
        raise node.error("an index must be a plain whole number, after the name of an array of states.")

    def call(self, node: Node) -> Expr:
        name = node.parts[0].plain_name
        if name == "bolus":
            return bolus_marker(self._input("bolus", applied(node)[1], node))
        if name in ("infusion", "rate"):
            return rate(self._input("infusion", applied(node)[1], node))
        arguments = node.parts[1:]
        if name == "pow" and len(arguments) == 2:
            return self.formula(arguments[0]) ** self.formula(arguments[1])
        if name == "ceil" and len(arguments) == 1:
            return call_function("ceiling", [self.formula(arguments[0])])
        if name == "round" and len(arguments) == 1:  # it takes halves away from 0, where R's takes them to even
            return call_function("nint", [self.formula(arguments[0])])
        return super().call(node)

    def assign(self, target: Node, value: Expr) -> None:
        if target.kind == "name":
            self.values[target.text] = value
            self.labels.setdefault(value, target.text)
            return
        if target.kind != "call":
            raise target.error("only a plain name, or one such as dx(gut), can be assigned.")
        kind, name = applied(target)
        if kind not in _PROPERTIES:
            raise target.error(f"{shortened(kind)}() cannot be read.")
        self.properties[_PROPERTIES[kind], name] = value, target

    def given(self, kind: str) -> Iterator[tuple[str, Expr, Node]]:
        """The name, the formula and the place of each property of this kind."""
        for (own_kind, name), (value, node) in self.properties.items():
            if own_kind == kind:
                yield name, value, node

    def of_boluses(self, kind: str) -> dict[int, Expr]:
        """The lags or the bioavailabilities, by input."""
        return {self._input("bolus", label, node): value for label, value, node in self.given(kind)}

    def required(self, kind: str, name: str) -> Expr:
        if (kind, name) in self.properties:
            return self.properties[kind, name][0]
        if kind == "out" and name in self.values:  # a declared output may be assigned by its bare name
            return self.values[name]
        raise InputError(located(f"the model has no line for {kind}({shortened(name)}). Add it.", self.text.source))

    def _input(self, kind: str, label: str, node: Node) -> int:
        if not any((route.kind, route.label) == (kind, label) for route in self.text.routes):
            raise node.error(f"the model has no route {kind}({shortened(label)}). Correct the label.")
        return self.inputs[label]


def _declare_parameters(text: DslText, parameters: Sequence[Parameter], values: dict[Key, Expr]) -> None:
    names = [item.name for item in parameters]
    if sorted(name.lower() for name in text.parameters) != sorted(names):
        message = (
            f"the model declares the parameters ({listing(text.parameters, 20)}), but there are ranges for "
            f"{listing(names, 20)}. They must be the same."
        )
        raise InputError(located(message, text.source))
    for name in text.parameters:
        values[name] = parameter(names.index(name.lower()))


def _declare_covariates(text: DslText, values: dict[Key, Expr]) -> list[Covariate]:
    covariates = []
    for index, written in enumerate(text.covariates):
        name, _, rule = (part.strip() for part in written.partition("@"))
        try:
            if rule not in ("", "linear", "locf", "carry_forward") or name in values:
                raise InputError(f"the covariate '{shortened(written)}' cannot be read, or is declared twice.")
            covariates.append(Covariate(checked_name(name), rule in ("locf", "carry_forward")))
        except InputError as error:
            raise text.declarations["covariates"].error(str(error)) from None
        values[name] = covariate(index)
    return covariates


def _followed(text: DslText, values: dict[Key, Expr], inputs: Mapping[str, int]) -> _DslCode:
    """Follow the statements. The equations and the outputs see the variables' last values, wherever they stand."""

    def assigns_property(statement: Node) -> bool:
        return statement.kind == "<-" and statement.parts[0].kind == "call"

    code = _DslCode(text, values, inputs)
    waiting = sorted(text.statements, key=assigns_property)
    # A statement that uses a name before the line that defines it waits for the next pass.
    for _ in range(_MOST_PASSES):
        statements = waiting
        waiting = []
        unknown = []
        for statement in statements:
            before = dict(code.values)
            try:
                code.run(statement)
            except _NotYetKnown as signal:
                code.values = before
                waiting.append(statement)
                unknown.append(signal.args[0])
        if not waiting:
            return code
    raise unknown_name(unknown[0], code.variables)


def _equations(code: _DslCode, boluses: dict[int, int], fractions: dict[int, Expr]) -> list[Expr]:
    """The derivatives. A bolus that stands in one is moved to `boluses`, and its factor to `fractions`."""
    text = code.text
    equations = Code({}, _not_yet_known, {})
    for name, value, node in code.given("dx"):
        state = state_number(name, text.states, node)
        equations.values[state] = value
        equations.places[state] = node
    take_boluses(equations, boluses, fractions)
    infused = {route.state for route in text.routes if route.kind == "infusion"}
    for state, name in enumerate(text.states):
        if state not in infused:  # a state that only collects an infusion needs no equation
            code.required("dx", name)
    return [equations.values.get(state, ZERO) for state in range(len(text.states))]


def _system(line: Line, code: _DslCode) -> Compartments:
    name = line.text.removesuffix("_with_absorption")
    if name not in _STRUCTURES or any(code.given("dx")):
        raise line.error(f"{line.shown} is not a known structure, or stands beside equations.")
    structure = replace(_STRUCTURES[name], depot=name != line.text)
    missing = [each for each in structure.needed if each not in code.variables]
    if missing:
        raise line.error(f"{line.text} needs {listing(missing)}. Define each.")
    system = structure.compartments(code.variables)
    if system.size != len(code.text.states):
        raise line.error(f"{line.text} has {system.size} compartment(s), but there are {len(code.text.states)} states.")
    return system


def _amounts(system: Compartments) -> list[Expr]:
    return [amount(index) for index in range(system.size)]


def _for_all_outputs(error: ErrorModel, text: DslText) -> ErrorModel:
    unobserved = len(text.outputs) - len(error.assays)
    if unobserved < 0:
        message = f"the model has {len(text.outputs)} output(s), but there are {len(error.assays)} error models."
        raise InputError(located(message, text.source))
    return ErrorModel.of([*zip(error.scales, error.assays, strict=True), *[NO_ERROR_MODEL] * unobserved])


def _doubled_infusions(code: _DslCode) -> Iterator[str]:
    """pharmsol adds a declared infusion to its state's equation, even to one that has the rate in it already."""
    for route in code.text.routes:
        state = code.text.states[route.state]
        if route.kind != "infusion" or not route.is_declared or ("dx", state) not in code.properties:
            continue
        equation, node = code.properties["dx", state]
        if code.inputs[route.label] in indices([equation], "rate"):
            message = (
                f"this equation has rate({shortened(route.label)}), and the route adds that rate as well. So each "
                "infusion counts twice, here as in Pmetrics. If that was not meant, remove the term and fit anew."
            )
            yield Note(node.locate(message), Kind.SUSPECT_INPUT)
