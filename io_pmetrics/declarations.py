"""The blocks of a model file that hold lists rather than code: #Pri, #Cov and #Err."""

import re
from dataclasses import dataclass, field

from io_pmetrics.blocks import Line
from io_pmetrics.formulae import number
from pkmodels.errors import InputError
from pkmodels.expressions import NAN, Expr, constant
from pkmodels.model import TIME, Covariate, ErrorModel, FixedEffect, OutputAssay, Parameter, covariate, parameter


@dataclass
class Declarations:
    """The parameters and covariates, and what each declared name stands for."""

    parameters: list[Parameter] = field(default_factory=list)
    fixed_effects: list[FixedEffect] = field(default_factory=list)
    covariates: list[Covariate] = field(default_factory=list)
    variables: dict[str, Expr] = field(default_factory=lambda: {"t": TIME})

    def declare(self, written: str, meaning: Expr) -> str:
        name = written.lower()
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
            raise InputError(f"'{written}' is not a name. Use a letter, then letters, digits or underscores.")
        if name in self.variables:
            raise InputError(f"'{written}' is {'the time' if name == 't' else 'declared twice'}. Rename it.")
        self.variables[name] = meaning
        return name


def read_declarations(primary: list[Line], covariates: list[Line]) -> Declarations:
    declared = Declarations()
    for line in primary:
        with line.blamed():
            _declare_parameter(declared, line.text)
    if not declared.parameters:
        raise primary[0].error("#Pri has no random parameter. Give at least one as 'name, low, high'.")
    for index, effect in enumerate(declared.fixed_effects, start=len(declared.parameters)):
        declared.variables[effect.name] = parameter(index)
    for line in covariates:
        with line.blamed():
            name = declared.declare(line.text.removesuffix("!").strip(), covariate(len(declared.covariates)))
            declared.covariates.append(Covariate(name, line.text.endswith("!")))
    return declared


def _fields(text: str) -> list[str]:
    """With semicolons between the fields, a comma is a decimal mark."""
    fields = text.replace(",", ".").split(";") if ";" in text else text.split(",")
    while len(fields) > 1 and not fields[-1].strip():
        fields.pop()
    return [field.strip() for field in fields]


def _declare_parameter(declared: Declarations, text: str) -> None:
    # A plus that is not an exponent's sign means "keep positive", which only IT2B needs.
    name, *values = _fields(re.sub(r"(?<![0-9.][eEdD])\+|!", "", text))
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
            f"'{text}' should be 'name, low, high' for a random parameter, 'name, start' for one that all "
            "subjects share, or 'name, value!' for a constant."
        )


def read_error_model(lines: list[Line], outputs: int) -> ErrorModel:
    first, *rest = lines
    match = re.fullmatch(r"([gl])\s*=\s*([^!\s]+)\s*(!?)", first.text.lower())
    if not match:
        raise first.error(f"#Err starts with G=number or L=number (and ! to fix it), not '{first.text}'.")
    if len(rest) != outputs:
        raise lines[-1].error(
            f"#Err has {len(rest)} line(s) of coefficients for {outputs} output(s). "
            "Give one line 'C0, C1, C2, C3' for each output."
        )
    assays = tuple(map(_assay, rest))
    with first.blamed():
        value = number(match[2].replace(",", "."))
        return ErrorModel("gamma" if match[1] == "g" else "lambda", value, bool(match[3]), assays)


def _assay(line: Line) -> OutputAssay:
    with line.blamed():
        fields = _fields(line.text.replace("!", ""))
        if len(fields) != 4:
            raise InputError(f"'{line.text}' has {len(fields)} coefficient(s). Give four: C0, C1, C2, C3.")
        c0, c1, c2, c3 = map(number, fields)
    return OutputAssay((c0, c1, c2, c3), overrides="!" in line.text)
