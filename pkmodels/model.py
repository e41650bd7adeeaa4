"""The symbolic description of a model, whatever it was written in."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from pkmodels.compartments import Compartments
from pkmodels.error_model import ErrorModel
from pkmodels.errors import InputError, located, shortened
from pkmodels.expressions import ONE, Expr, indices, substitute, symbol, walk
from pkmodels.subjects import NOT_MEASURED
from pkmodels.variation import LEFT_TO_THE_DATA, Variation

TIME = symbol("time")
# Result tables put these columns beside the parameters.
_COLUMN_NAMES = ("id", "point", "prob")
MAX_INDEX = 100
"""The most compartments, inputs or outputs; also the most parameters, and covariates."""
MAX_OPERATIONS = 10_000
NOWHERE = 1_000_000
"""The compartment of an input that takes no boluses."""


def checked_name(written: str) -> str:
    """The name in lower case, since names ignore case. Raises InputError if it cannot be used as a name."""
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,62}", name := written.lower()):
        raise InputError(
            f"'{shortened(written)}' is not a name. Use a letter, then up to 62 letters, digits or underscores."
        )
    if name == "t":
        raise InputError(f"'{written}' is the time. Rename it.")
    return name


def parameter(index: int) -> Expr:
    """The symbol of a parameter. The random parameters are numbered first, and then the fixed effects."""
    return symbol("parameter", index)


def covariate(index: int) -> Expr:
    return symbol("covariate", index)


def amount(compartment: int) -> Expr:
    return symbol("amount", compartment)


def rate(input: int) -> Expr:
    """The summed rate of the running infusions of one input."""
    return symbol("rate", input)


@dataclass(frozen=True)
class Parameter:
    """A random parameter and its hard bounds. One that `is_fraction` is known to end at 1, though its bounds do not."""

    name: str
    lower: float
    upper: float
    is_fraction: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not (self.lower < self.upper and math.isfinite(self.upper - self.lower)):
            raise InputError(
                f"the range of {self.name}, {self.lower:g} to {self.upper:g}, must be finite and have its "
                "lower bound below its upper bound."
            )
        if self.name in _COLUMN_NAMES:
            raise InputError(f"'{self.name}' names a column of the results. Give the parameter another name.")


@dataclass(frozen=True)
class FixedEffect(Parameter):
    """An unknown that all subjects share, searched between its bounds from `start`."""

    start: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.lower <= self.start <= self.upper:
            raise InputError(
                f"{self.name} starts at {self.start:g}, outside its range of {self.lower:g} to {self.upper:g}. "
                "Change one or the other."
            )

    @classmethod
    def around(cls, name: str, start: float) -> "FixedEffect":
        """A fixed effect with the default range: ten times the start on each side of 0, or -10 to 10 if that is 0."""
        reach = 10 * abs(start) or 10.0
        return cls(name, -reach, reach, start)


@dataclass(frozen=True)
class Covariate:
    """A covariate, interpolated linearly unless it is carried forward.

    A value of -99 counts as not measured, unless the model `tests_for_missing` itself, as by IF (WT < 0).
    """

    name: str
    carry_forward: bool = False
    tests_for_missing: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A structural model with its parameter ranges and error model.

    Every model has differential equations. `compartments`, if given, is the same system in a form
    that has an exact solution. `initial` is keyed by compartment; `lag`, `duration`, `bioavailability` and
    `bolus_compartments` by input. A bolus with a `duration` enters its compartment at a constant rate for that long,
    which is zero-order absorption. An `explicit` model's amounts never change: they only hold the doses for
    its formulae.

    `text` is the model as a Pmetrics file, if it was read from one. `variation` is what the model asks of the smooth
    population about variation within a subject. It changes no prediction by itself.

    The last so many fixed effects are `multipliers`, which take new values in each of a subject's periods.
    `dose_multiplier` scales every dose, infused or not. `multipliers.py` makes such models.
    """

    parameters: tuple[Parameter, ...]
    derivatives: tuple[Expr, ...]
    outputs: tuple[Expr, ...]
    error: ErrorModel
    fixed_effects: tuple[FixedEffect, ...] = ()
    covariates: tuple[Covariate, ...] = ()
    compartments: Compartments | None = None
    initial: Mapping[int, Expr] = field(default_factory=dict)
    lag: Mapping[int, Expr] = field(default_factory=dict)
    duration: Mapping[int, Expr] = field(default_factory=dict)
    bioavailability: Mapping[int, Expr] = field(default_factory=dict)
    bolus_compartments: Mapping[int, int] = field(default_factory=dict)
    compartment_names: tuple[str, ...] = ()
    explicit: bool = False
    variation: Variation = LEFT_TO_THE_DATA
    multipliers: int = 0
    dose_multiplier: Expr = ONE
    source: str = "model"
    notes: tuple[str, ...] = ()
    text: str | None = None

    def __post_init__(self) -> None:
        sizes = {
            "parameters": (len(self.unknowns), MAX_INDEX),
            "covariates": (len(self.covariates), MAX_INDEX),
            "compartments": (len(self.derivatives), MAX_INDEX),
            "outputs": (len(self.outputs), MAX_INDEX),
            "operations": (len(walk(self.expressions)), MAX_OPERATIONS),
        }
        for what, (size, most) in sizes.items():
            if size > most:
                message = f"the model has {size:,} {what}, over the limit of {most:,}. Simplify it."
                raise InputError(located(message, self.source))

    @property
    def names(self) -> list[str]:
        return [item.name for item in self.parameters]

    @property
    def unknowns(self) -> tuple[Parameter, ...]:
        """The random parameters and then the fixed effects, in the order of the `parameter` symbols."""
        return self.parameters + self.fixed_effects

    @property
    def expressions(self) -> list[Expr]:
        """Everything that the model computes."""
        by_index = (self.initial, self.lag, self.duration, self.bioavailability)
        return [*self.derivatives, *self.outputs, *(e for block in by_index for e in block.values())]

    @property
    def observable(self) -> set[int]:
        """The compartments that some output depends on."""
        seen = indices(self.outputs, "amount")
        while more := indices([self.derivatives[k] for k in seen], "amount") - seen:
            seen |= more
        return seen

    @cached_property
    def used_covariates(self) -> dict[int, Covariate]:
        """The covariates that some formula uses, by their index."""
        tested = {index for node in walk(self.expressions) if (index := _tested_for_missing(node)) is not None}
        return {
            k: replace(self.covariates[k], tests_for_missing=k in tested)
            for k in sorted(indices(self.expressions, "covariate"))
        }

    @property
    def categories(self) -> list[str]:
        """The covariates that a formula tests for being equal to a number, other than for being missing."""
        tests = [
            node
            for node in walk(self.expressions)
            if node.op in ("eq", "ne") and {arg.op for arg in node.args} == {"covariate", "constant"}
        ]
        tested = indices([node for node in tests if _tested_for_missing(node) is None], "covariate")
        return [self.covariates[k].name for k in sorted(tested)]

    def with_replaced(self, replacements: Mapping[Expr, Expr]) -> "Model":
        """The model with these symbols replaced in all of its formulae."""

        def changed(formula: Expr) -> Expr:
            return substitute([formula], replacements)[0]

        def each_changed(formulae: Mapping[int, Expr]) -> dict[int, Expr]:
            return {number: changed(formula) for number, formula in formulae.items()}

        compartments = self.compartments
        if compartments:
            ka = None if compartments.ka is None else changed(compartments.ka)
            exchange = tuple((changed(outward), changed(back)) for outward, back in compartments.exchange)
            compartments = Compartments(changed(compartments.ke), ka, exchange)
        return replace(
            self,
            derivatives=tuple(map(changed, self.derivatives)),
            outputs=tuple(map(changed, self.outputs)),
            compartments=compartments,
            initial=each_changed(self.initial),
            lag=each_changed(self.lag),
            duration=each_changed(self.duration),
            bioavailability=each_changed(self.bioavailability),
        )

    def with_sd_from(self, source: str | None) -> "Model":
        return self if source is None else replace(self, error=replace(self.error, sd_from=source))

    def with_error_fixed(self) -> "Model":
        return replace(self, error=self.error.with_scales_fixed())

    def bolus_compartment(self, input: int) -> int:
        return self.bolus_compartments.get(input, input)

    def is_absorbed(self, input: int) -> bool:
        """Whether an input's boluses have a bioavailability or a duration, or enter where no output measures."""
        is_measured = self.bolus_compartment(input) in indices(self.outputs, "amount")
        return input in self.bioavailability or input in self.duration or not is_measured

    def __repr__(self) -> str:
        return f"<Model {self.source}: {', '.join(self.names)}>"


def _tested_for_missing(node: Expr) -> int | None:
    """The index of the covariate that `node` tests for being missing, or None if it is no such test.

    Such a test compares the covariate with a number that separates -99 from every real value, 0 included.
    """
    if node.op not in ("lt", "le", "eq", "ne") or {arg.op for arg in node.args} != {"covariate", "constant"}:
        return None
    tested, limit = sorted(node.args, key=lambda arg: arg.op == "constant")
    below_zero = limit.value == 0 and (node.op, node.args[0] is tested) in (("lt", True), ("le", False))
    return tested.index if below_zero or NOT_MEASURED <= limit.value < 0 else None
