"""The blocks of a model file that hold lists rather than code: #Pri, #Cov and #Err."""

import re
from dataclasses import dataclass, field, replace

from io_pmetrics.models.blocks import Line
from io_pmetrics.models.formulae import number
from pkmodels.errors import Faults, InputError, shortened
from pkmodels.expressions import NAN, Expr, constant
from pkmodels.model import (
    SD_SOURCES,
    TIME,
    Covariate,
    ErrorModel,
    ErrorScale,
    FixedEffect,
    OutputAssay,
    Parameter,
    checked_name,
    covariate,
    parameter,
)

_FAMILY = re.compile(r"family\s*=", re.IGNORECASE)
_SD_FROM = re.compile(r"sd[ _-]?from\s*=?", re.IGNORECASE)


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
        declared.variables.setdefault(_fields(line.text)[0].lower(), NAN)
    if not declared.parameters and not faults:
        faults.add(primary[0].error("#Pri has no random parameter. Give at least one as 'name, low, high'."))
    for index, effect in enumerate(declared.fixed_effects, start=len(declared.parameters)):
        declared.variables[effect.name] = parameter(index)
    for line in covariates:
        with line.locating_errors(faults):
            name = declared.declare(line.text.removesuffix("!").strip(), covariate(len(declared.covariates)))
            declared.covariates.append(Covariate(name, line.text.endswith("!")))
    return declared


def _fields(text: str) -> list[str]:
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
            f"'{shortened(text)}' should be 'name, low, high' for a random parameter, 'name, start' for one that all "
            "subjects share, or 'name, value!' for a constant."
        )


def read_error_model(lines: list[Line], outputs: int, faults: Faults) -> ErrorModel:
    """Read #Err. Either one G= or L= line serves all outputs, as in Pmetrics, or each output has its own.

    A line SD_FROM=prediction or SD_FROM=observation may stand anywhere in the block, and so may one of FAMILY=.
    """
    stating = [line for line in lines if _SD_FROM.match(line.text)]
    naming = [line for line in lines if _FAMILY.match(line.text)]
    others = [line for line in lines if line not in (*stating, *naming)]
    if not others:
        faults.add(lines[0].error("#Err needs a G= or L= line, and a line 'C0, C1, C2, C3' for each output."))
        return ErrorModel((), ())
    error = _scales_and_assays(others, outputs, faults)
    for line in stating:
        with line.locating_errors(faults):
            if error.states_sd_from:
                raise InputError("SD_FROM is given twice. One line serves all outputs.")
            error = replace(error, sd_from=_sd_source(line), states_sd_from=True)
    for line in naming:
        with line.locating_errors(faults):
            if error.families:
                raise InputError("FAMILY is given twice. Give one line, with one name or with a name for each output.")
            error = replace(error, families=_family_names(line, outputs or len(error.assays)))
    return error


def _family_names(line: Line, outputs: int) -> tuple[str, ...]:
    """The likelihood knows which families there are, and refuses any other name."""
    names = re.findall(r"[^\s,;]+", _FAMILY.sub("", line.text, count=1).lower())
    if len(names) not in (1, outputs):
        raise InputError(f"{line.shown} must have one name, as in FAMILY=normal, or a name for each output.")
    return tuple(names)


def _sd_source(line: Line) -> str:
    source = _SD_FROM.sub("", line.text, count=1).strip().lower()
    if source not in SD_SOURCES:
        raise InputError(f"{line.shown} must be SD_FROM=prediction or SD_FROM=observation.")
    return source


def _scales_and_assays(lines: list[Line], outputs: int, faults: Faults) -> ErrorModel:
    scaling = [bool(re.match(r"(?i)[gl]\w*\s*=", line.text)) for line in lines]
    scales, assays = [], []
    for line, is_scale in zip(lines, scaling, strict=True):
        with line.locating_errors(faults):
            if is_scale or line is lines[0]:
                scales.append(_scale(line))
            else:
                assays.append(_assay(line))
    if any(scaling[1:]) and scaling != [True, False] * (len(lines) // 2):
        faults.add(
            lines[-1].error("#Err takes one G= or L= line for all outputs, or one before each output's coefficients.")
        )
    elif outputs and (count := scaling[1:].count(False)) != outputs:
        remedy = "Give one line 'C0, C1, C2, C3' for each output."
        faults.add(lines[-1].error(f"#Err has {count} line(s) of coefficients for {outputs} output(s). {remedy}"))
    return ErrorModel(tuple(scales), tuple(assays))


def _scale(line: Line) -> ErrorScale:
    match = re.fullmatch(r"(\w+)\s*=\s*([^!\s]+)\s*(!?)", line.text.lower())
    kind = next((name for name in ("gamma", "lambda", "lamda") if match and name.startswith(match[1])), None)
    if not (match and kind):
        raise InputError(f"#Err starts with G=number or L=number (and ! to fix it), not {line.shown}.")
    return ErrorScale("gamma" if kind == "gamma" else "lambda", number(match[2].replace(",", ".")), bool(match[3]))


def _assay(line: Line) -> OutputAssay:
    fields = _fields(line.text.replace("!", ""))
    while len(fields) > 4 and number(fields[-1]) == 0:  # early model files have six coefficients
        fields.pop()
    if len(fields) != 4:
        raise InputError(f"{line.shown} has {len(fields)} coefficient(s). Give four: C0, C1, C2, C3.")
    return replace(OutputAssay.of([number(field) for field in fields]), overrides="!" in line.text)
