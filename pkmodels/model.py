"""The symbolic description of a model, whatever it was written in."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from pkmodels.compartments import Compartments
from pkmodels.errors import InputError, listing, located, shortened
from pkmodels.expressions import ONE, Expr, indices, substitute, symbol, walk
from pkmodels.subjects import NOT_MEASURED, Assay
from pkmodels.variation import LEFT_TO_THE_DATA, Variation

TIME = symbol("time")
SD_SOURCES = ("observation", "prediction")
DEGREES_OF_FREEDOM = range(2, 31)
"""Those that Student's t may have. They are whole, so that its distribution function has a closed form."""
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


def require_sd_source(source: str) -> None:
    if source not in SD_SOURCES:
        raise InputError(f"`sd_from` is '{source}', but must be 'observation' or 'prediction'.")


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
    """A random parameter and its hard bounds."""

    name: str
    lower: float
    upper: float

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


@dataclass(frozen=True)
class OutputAssay:
    """An output's assay polynomial, used for rows that have none, or for all if it `overrides`."""

    coefficients: Assay
    overrides: bool = False

    @classmethod
    def of(cls, numbers: Sequence[float]) -> "OutputAssay":
        if len(numbers) != 4 or not all(map(math.isfinite, numbers)):
            raise InputError(f"the assay polynomial is ({listing(numbers)}), but must be four numbers, C0 to C3.")
        c0, c1, c2, c3 = map(float, numbers)
        return cls((c0, c1, c2, c3))


@dataclass(frozen=True)
class ErrorScale:
    """SD = gamma * assay SD, or sqrt(assay SD^2 + lambda^2). Unless `fixed`, the value is only a start."""

    kind: Literal["gamma", "lambda"]
    value: float
    fixed: bool

    def __post_init__(self) -> None:
        if not 0 <= self.value < 1e100 or (self.value < 1e-100 and self.kind == "gamma"):
            needed = "above 0" if self.kind == "gamma" else "0 or more"
            raise InputError(f"{self.kind} is {self.value:g}, but must be {needed}, and below 1e100.")

    @classmethod
    def chosen(cls, gamma: float | None, lambda_: float | None, fixed: bool) -> "tuple[ErrorScale, ErrorScale | None]":
        """The scale that a caller's keywords ask for, and the lambda beside it if both are given.

        If neither is given, it is a gamma that starts at 1.
        """
        as_gamma = cls("gamma", 1.0 if gamma is None else float(gamma), fixed)
        if lambda_ is None:
            return as_gamma, None
        as_lambda = cls("lambda", float(lambda_), fixed)
        if gamma is None:
            return as_lambda, None
        return as_gamma, as_lambda


NO_ERROR_MODEL = (ErrorScale("gamma", 1.0, True), OutputAssay((0.0, 0.0, 0.0, 0.0), overrides=True))
"""The scale and the assay of an output that can be predicted but not fitted, such as an AUC."""


@dataclass(frozen=True)
class ErrorModel:
    """The residual error: an assay polynomial for each output, and either a scale for each or one that all share.

    `sd_from` says which value the polynomial is of, and `states_sd_from` whether the model file said so itself.
    `families` names the distribution of each output's error, or one for all of them. By default it is normal.

    `lambdas` is empty, or has an entry for each scale: the lambda that stands beside that gamma, or None. With both,
    SD = sqrt((gamma * assay SD)^2 + lambda^2). The `degrees_of_freedom` are those of the family "student". A
    `blunder_share` of all measurements are blunders, which lie about their prediction with `blunder_sd` on a log scale.

    Log-normal error, Student's t and blunders always take the SD from the prediction, and `sd_from` is set to say so.
    Otherwise a level that is five times too high would have five times the SD, and so excuse itself.
    """

    scales: tuple[ErrorScale, ...]
    assays: tuple[OutputAssay, ...]
    sd_from: str = "observation"
    states_sd_from: bool = False
    families: tuple[str, ...] = ()
    lambdas: tuple[ErrorScale | None, ...] = ()
    degrees_of_freedom: int = 4
    blunder_share: float = 0.0
    blunder_sd: float = 1.2

    def __post_init__(self) -> None:
        require_sd_source(self.sd_from)
        self._check_lambdas()
        self._check_tails()
        if self.needs_sd_from_prediction:
            object.__setattr__(self, "sd_from", "prediction")

    def _check_lambdas(self) -> None:
        if not self.lambdas:
            return
        for scale, lambda_ in zip(self.scales, self.lambdas, strict=True):
            if lambda_ is not None and (scale.kind, lambda_.kind) != ("gamma", "lambda"):
                raise ValueError("each of the lambdas must be of that kind, and stand beside a gamma")

    def _check_tails(self) -> None:
        if self.degrees_of_freedom not in DEGREES_OF_FREEDOM:
            raise InputError(
                f"the degrees of freedom are {self.degrees_of_freedom:g}, but must be a whole number from "
                f"{DEGREES_OF_FREEDOM[0]} to {DEGREES_OF_FREEDOM[-1]}."
            )
        if not 0 <= self.blunder_share < 0.5:
            raise InputError(
                f"the share of blunders is {self.blunder_share:g}, but must be at least 0 and below 0.5. "
                "Write 3% as 0.03."
            )
        if not 0.1 <= self.blunder_sd <= 10:
            raise InputError(f"the SD of blunders is {self.blunder_sd:g}, but must be from 0.1 to 10, on a log scale.")

    @property
    def needs_sd_from_prediction(self) -> bool:
        return self.blunder_share > 0 or "lognormal" in self.families or "student" in self.families

    @classmethod
    def of(cls, each: Sequence[tuple[ErrorScale, OutputAssay]]) -> "ErrorModel":
        """From a scale and an assay for each output."""
        return cls(tuple(scale for scale, _ in each), tuple(assay for _, assay in each))

    @property
    def observed(self) -> list[tuple[ErrorScale, OutputAssay]]:
        """The scale and the assay of each output that has an error model."""
        return [pair for pair in zip(self.by_output, self.assays, strict=True) if pair != NO_ERROR_MODEL]

    def family_name(self, output: int) -> str:
        """The name of the distribution of an output's error."""
        if not self.families:
            return "normal"
        return self.families[output if len(self.families) > 1 else 0]

    def scale_number(self, output: int) -> int:
        return output if len(self.scales) > 1 else 0

    @property
    def by_output(self) -> list[ErrorScale]:
        return [self.scales[self.scale_number(output)] for output in range(len(self.assays))]

    def lambda_beside(self, output: int) -> ErrorScale | None:
        """The lambda that an output has beside its gamma, if it has both."""
        return self.lambdas[self.scale_number(output)] if self.lambdas else None

    def names_of(self, output: int) -> list[str]:
        """The name of an output's scale, and then that of any lambda beside it."""
        number = self.scale_number(output)
        names = [self._name(self.scales[number], number)]
        if lambda_ := self.lambda_beside(output):
            names.append(self._name(lambda_, number))
        return names

    def _name(self, scale: ErrorScale, number: int) -> str:
        return scale.kind if len(self.scales) == 1 else f"{scale.kind}_{number + 1}"

    @property
    def named_scales(self) -> dict[str, ErrorScale]:
        """The `scales` and then the `lambdas`, by name.

        That is "gamma" or "lambda", with the output's number if each output has its own.
        """
        numbered = [*enumerate(self.scales), *enumerate(self.lambdas)]
        return {self._name(scale, number): scale for number, scale in numbered if scale is not None}

    @property
    def scale_names(self) -> list[str]:
        return list(self.named_scales)

    @property
    def estimated(self) -> list[int]:
        """The places among the `named_scales` of those that are not fixed."""
        return [k for k, scale in enumerate(self.named_scales.values()) if not scale.fixed]

    @property
    def unknowns(self) -> dict[str, float]:
        """The value of each gamma or lambda that is estimated, by its name."""
        return {name: scale.value for name, scale in self.named_scales.items() if not scale.fixed}

    def with_unknowns(self, values: Mapping[str, float]) -> "ErrorModel":
        """The error model with these values for the gammas and lambdas that they name."""
        return self._with_each_scale(lambda name, scale: replace(scale, value=values.get(name, scale.value)))

    def with_scales(self, pairs: Sequence[tuple[ErrorScale, ErrorScale | None]]) -> "ErrorModel":
        """The error model with these scales, each of which is paired with the lambda beside it or with None."""
        scales = tuple(scale for scale, _ in pairs)
        lambdas = tuple(lambda_ for _, lambda_ in pairs)
        return replace(self, scales=scales, lambdas=lambdas if any(lambdas) else ())

    def with_scales_fixed(self) -> "ErrorModel":
        return self._with_each_scale(lambda _, scale: replace(scale, fixed=True))

    def _with_each_scale(self, change: Callable[[str, ErrorScale], ErrorScale]) -> "ErrorModel":
        """The error model with `change(name, scale)` in place of each gamma and lambda."""
        scales = [change(self._name(scale, number), scale) for number, scale in enumerate(self.scales)]
        lambdas = [scale and change(self._name(scale, number), scale) for number, scale in enumerate(self.lambdas)]
        return replace(self, scales=tuple(scales), lambdas=tuple(lambdas))


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A structural model with its parameter ranges and error model.

    Every model has differential equations. `compartments`, if given, is the same system in a form
    that has an exact solution. `initial` is keyed by compartment; `lag`, `bioavailability` and
    `bolus_compartments` by input. An `explicit` model's amounts never change: they only hold the doses for
    its formulae. `text` is the model as a Pmetrics file, if it was read from one. `variation` is what the model asks
    of the smooth population about variation within a subject. It changes no prediction by itself.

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
        by_index = (self.initial, self.lag, self.bioavailability)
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
            bioavailability=each_changed(self.bioavailability),
        )

    def with_sd_from(self, source: str | None) -> "Model":
        return self if source is None else replace(self, error=replace(self.error, sd_from=source))

    def with_error_fixed(self) -> "Model":
        return replace(self, error=self.error.with_scales_fixed())

    def bolus_compartment(self, input: int) -> int:
        return self.bolus_compartments.get(input, input)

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
