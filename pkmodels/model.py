"""The symbolic description of a model, whatever it was written in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from pkmodels.compartments import Compartments
from pkmodels.errors import InputError
from pkmodels.expressions import Expr, symbol
from pkmodels.subjects import Assay

TIME = symbol("time")
SD_SOURCES = ("observation", "prediction")
# Result tables put these columns beside the parameters.
_COLUMN_NAMES = ("id", "point", "prob")


def parameter(index: int) -> Expr:
    """A random parameter or, counting on after those, a fixed effect."""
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
        """With the default range: a tenth of the start to ten times it, or -10 to 10 around 0."""
        lower, upper = sorted((start / 10, start * 10)) if start else (-10.0, 10.0)
        return cls(name, lower, upper, start)


@dataclass(frozen=True)
class Covariate:
    """A covariate, interpolated linearly unless it is carried forward."""

    name: str
    carry_forward: bool = False


@dataclass(frozen=True)
class OutputAssay:
    """An output's assay polynomial, used for rows that have none, or for all if it `overrides`."""

    coefficients: Assay
    overrides: bool = False


@dataclass(frozen=True)
class ErrorModel:
    """SD = gamma * assay SD, or sqrt(assay SD^2 + lambda^2). One value serves all outputs."""

    kind: Literal["gamma", "lambda"]
    value: float
    fixed: bool
    assays: tuple[OutputAssay, ...]
    sd_from: str = "observation"

    def __post_init__(self) -> None:
        if not math.isfinite(self.value) or self.value < 0 or (self.value == 0 and self.kind == "gamma"):
            needed = "above 0" if self.kind == "gamma" else "0 or more"
            raise InputError(f"{self.kind} is {self.value:g}, but must be {needed}.")
        if self.sd_from not in SD_SOURCES:
            raise InputError(f"sd_from is '{self.sd_from}', but must be 'observation' or 'prediction'.")


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A structural model with its parameter ranges and error model.

    Every model has differential equations. `compartments`, if given, is the same system in a form
    that has an exact solution. `initial` is keyed by compartment; `lag`, `bioavailability` and
    `bolus_compartments` by input. `text` is the model as a Pmetrics file, if it was read from one.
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
    source: str = "model"
    notes: tuple[str, ...] = ()
    text: str | None = None

    @property
    def names(self) -> list[str]:
        return [item.name for item in self.parameters]

    @property
    def unknowns(self) -> tuple[Parameter, ...]:
        """What the `parameter` symbols stand for."""
        return self.parameters + self.fixed_effects

    @property
    def expressions(self) -> list[Expr]:
        """Everything that the model computes."""
        by_index = (self.initial, self.lag, self.bioavailability)
        return [*self.derivatives, *self.outputs, *(e for block in by_index for e in block.values())]

    def bolus_compartment(self, input: int) -> int:
        return self.bolus_compartments.get(input, input)

    def __repr__(self) -> str:
        return f"<Model {self.source}: {', '.join(self.names)}>"
