"""The blocks of a model file that hold lists rather than code: #Pri and #Cov."""

import re
from dataclasses import dataclass, field

from io_pmetrics.models.blocks import Line
from io_pmetrics.models.formulae import number
from pkmodels.errors import Faults, InputError, shortened
from pkmodels.expressions import NAN, Expr, constant
from pkmodels.model import (
    TIME,
    Covariate,
    FixedEffect,
    Parameter,
    checked_name,
    covariate,
    parameter,
)

# With plain commas, a range could not be told from a random parameter's that has a decimal comma in it.
_FIXED_EFFECT_WITH_RANGE = re.compile(r"([^(]*)\(\s*(\S+)\s+to\s+([^\s)]+)\s*\)\s*", re.IGNORECASE)


@dataclass
class Declarations:
    """The parameters and covariates, and what each declared name stands for."""

    parameters: list[Parameter] = field(default_factory=list)
    fixed_effects: list[FixedEffect] = field(default_factory=list)
    covariates: list[Covariate] = field(default_factory=list)
    variables: dict[str, Expr] = field(default_factory=lambda: {"t": TIME})

    def declare(self, written: str, meaning: Expr) -> str:
        if (name := checked_name(written)) in self.variables:
            raise InputError(f"'{written}' is declared twice. Rename it.")
        self.variables[name] = meaning
        return name


def read_declarations(primary: list[Line], covariates: list[Line], faults: Faults) -> Declarations:
    declared = Declarations()
    for line in primary:
        with line.locating_errors(faults):
            _declare_parameter(declared, line.text)
        # A faulty line still declares its name, so that the lines that use it are not reported too.
        declared.variables.setdefault(fields_of(line.text)[0].lower(), NAN)
    if not declared.parameters and not faults:
        faults.add(primary[0].error("#Pri has no random parameter. Give at least one as 'name, low, high'."))
    for index, effect in enumerate(declared.fixed_effects, start=len(declared.parameters)):
        declared.variables[effect.name] = parameter(index)
    for line in covariates:
        with line.locating_errors(faults):
            name = declared.declare(line.text.removesuffix("!").strip(), covariate(len(declared.covariates)))
            declared.covariates.append(Covariate(name, line.text.endswith("!")))
    return declared


def fields_of(text: str) -> list[str]:
    """Split a line into its fields. With semicolons or tabs between them, a comma is a decimal mark."""
    if ";" in text:
        fields = text.replace(",", ".").split(";")
    elif "," not in text or ("\t" in text and not re.search(r"(?<!\d),|,(?!\d)", text)):
        fields = text.replace(",", ".").split() or [""]
    else:
        fields = text.split(",")
    while len(fields) > 1 and not fields[-1].strip():
        fields.pop()
    return [field.strip() for field in fields]


def _declare_parameter(declared: Declarations, text: str) -> None:
    if with_range := _FIXED_EFFECT_WITH_RANGE.fullmatch(text):
        _declare_fixed_effect_with_range(declared, *with_range.groups())
        return
    # A plus that is not an exponent's sign means "keep positive", which only IT2B needs.
    name, *values = fields_of(re.sub(r"(?<![0-9.][eEdD])\+|!", "", text))
    if len(values) == 2 and "!" not in text:
        name = declared.declare(name, parameter(len(declared.parameters)))
        declared.parameters.append(Parameter(name, *map(number, values)))
    elif len(values) == 1 and "!" in text:
        declared.declare(name, constant(number(values[0])))
    elif len(values) == 1:
        # Its symbol comes after those of the random parameters, which are not all known yet.
        declared.fixed_effects.append(FixedEffect.around(declared.declare(name, NAN), number(values[0])))
    else:
        raise InputError(
            f"'{shortened(text)}' should be 'name, low, high' for a random parameter, 'name, start' for one that all "
            "subjects share, or 'name, value!' for a constant."
        )


def _declare_fixed_effect_with_range(declared: Declarations, name_and_start: str, low: str, high: str) -> None:
    name, *values = fields_of(name_and_start.strip())
    if len(values) != 1 or "!" in name_and_start:
        raise InputError("only a fixed effect takes a range in brackets, as in 'name, start (low to high)'.")
    lower, upper = (number(bound.replace(",", ".")) for bound in (low, high))
    declared.fixed_effects.append(FixedEffect(declared.declare(name, NAN), lower, upper, number(values[0])))
