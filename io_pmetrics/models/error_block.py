"""The block #Err of a model file, which describes the residual error.

Pmetrics' own lines are a G= or an L=, and the coefficients of each output's assay. Beside those there may be a gamma
and a lambda on one line, and the options SD_FROM=, FAMILY=, DF= and BLUNDERS=, which may stand anywhere in the block.
"""

import re
from dataclasses import replace

from io_pmetrics.models.blocks import Line
from io_pmetrics.models.declarations import fields_of
from io_pmetrics.models.formulae import number
from pkmodels.error_model import SD_SOURCES, ErrorModel, ErrorScale, OutputAssay
from pkmodels.errors import Faults, InputError

# The start of each option. They are read in this order, since each may have to agree with those before it.
_OPTIONS = {
    "FAMILY": re.compile(r"family\s*=", re.IGNORECASE),
    "DF": re.compile(r"df\s*=", re.IGNORECASE),
    "BLUNDERS": re.compile(r"blunders?\s*=", re.IGNORECASE),
    "SD_FROM": re.compile(r"sd[ _-]?from\s*=?", re.IGNORECASE),
}
# A comma is a separator only if a name and an equals sign follow it, so a decimal comma is never one.
_BEFORE_A_NAME = re.compile(r"(?<![\s,;])[\s,;]+(?=[a-z_]+\s*=)", re.IGNORECASE)


def read_error_model(lines: list[Line], outputs: int, faults: Faults) -> ErrorModel:
    """Read #Err. Either one G= or L= line serves all outputs, as in Pmetrics, or each output has its own."""
    options = []
    others = []
    for line in lines:
        if _option_of(line):
            options += _each_option_on(line)
        else:
            others.append(line)
    if not others:
        faults.add(lines[0].error("#Err needs a G= or L= line, and a line 'C0, C1, C2, C3' for each output."))
        return ErrorModel((), ())

    error = _scales_and_assays(others, outputs, faults)
    for option, start in _OPTIONS.items():
        for count, line in enumerate(line for line in options if _option_of(line) == option):
            with line.locating_errors(faults):
                if count:
                    raise InputError(f"{option} is given twice. One line serves all outputs.")
                value = start.sub("", line.text, count=1).strip().lower()
                error = _with_option(error, option, value, line, outputs or len(error.assays))
    return error


def _option_of(line: Line) -> str | None:
    return next((option for option, start in _OPTIONS.items() if start.match(line.text)), None)


def _each_option_on(line: Line) -> list[Line]:
    """A line such as 'FAMILY=student, DF=4' has two. One that has anything else stays whole."""
    parts = [replace(line, text=text) for text in _BEFORE_A_NAME.split(line.text)]
    return parts if all(map(_option_of, parts)) else [line]


def _with_option(error: ErrorModel, option: str, value: str, line: Line, outputs: int) -> ErrorModel:
    if option == "FAMILY":
        return _with_families(error, value, line, outputs)
    if option == "DF":
        return _with_degrees_of_freedom(error, value, line)
    if option == "BLUNDERS":
        return _with_blunders(error, value, line)
    return _with_sd_source(error, value, line)


def _with_families(error: ErrorModel, value: str, line: Line, outputs: int) -> ErrorModel:
    """The likelihood knows which families there are, and refuses any other name."""
    names = re.findall(r"[^\s,;]+", value)
    if len(names) not in (1, outputs):
        raise InputError(f"{line.shown} must have one name, as in FAMILY=normal, or a name for each output.")
    return replace(error, families=tuple(names))


def _with_degrees_of_freedom(error: ErrorModel, value: str, line: Line) -> ErrorModel:
    if "student" not in error.families:
        raise InputError(f"{line.shown} is only for Student's t. Add the line FAMILY=student, or remove it.")
    numbers = _numbers(value)
    if len(numbers) != 1 or not numbers[0].is_integer():
        raise InputError(f"{line.shown} must have one whole number, as in DF=4.")
    return replace(error, degrees_of_freedom=int(numbers[0]))


def _with_blunders(error: ErrorModel, value: str, line: Line) -> ErrorModel:
    numbers = [] if "%" in value else _numbers(value)
    if len(numbers) not in (1, 2):
        raise InputError(f"{line.shown} must have a share, as in BLUNDERS=0.03, and may have an SD after it.")
    blunder_sd = numbers[1] if len(numbers) == 2 else error.blunder_sd
    # A file that speaks of blunders has stated its distribution, even if it names no family.
    return replace(error, families=error.families or ("normal",), blunder_share=numbers[0], blunder_sd=blunder_sd)


def _numbers(value: str) -> list[float]:
    """An option's numbers. Where none has a decimal point, a comma between two digits is a decimal mark.

    They are constants, so a ! after them changes nothing.
    """
    if "." not in value:
        value = re.sub(r"(?<=\d),(?=\d)", ".", value)
    return [number(word) for word in re.findall(r"[^\s,;!]+", value)]


def _with_sd_source(error: ErrorModel, source: str, line: Line) -> ErrorModel:
    if source not in SD_SOURCES:
        raise InputError(f"{line.shown} must be SD_FROM=prediction or SD_FROM=observation.")
    if source == "observation" and error.needs_sd_from_prediction:
        raise InputError(
            f"{line.shown} is only for normal error with no blunders. Any other takes its SD from the prediction. "
            "Remove the line."
        )
    return replace(error, sd_from=source, states_sd_from=True)


def _scales_and_assays(lines: list[Line], outputs: int, faults: Faults) -> ErrorModel:
    scaling = [bool(re.match(r"(?i)[gl]\w*\s*=", line.text)) for line in lines]
    scales = []
    assays = []
    for line, is_scale in zip(lines, scaling, strict=True):
        with line.locating_errors(faults):
            if is_scale or line is lines[0]:
                scales.append(_scales_on(line))
            else:
                assays.append(_assay(line))
    if any(scaling[1:]) and scaling != [True, False] * (len(lines) // 2):
        message = (
            "#Err takes one G= or L= line for all outputs, or one before each output's coefficients. "
            "To have both a gamma and a lambda, write them on one line, as in 'G=1, L=0.5'."
        )
        faults.add(lines[-1].error(message))
    elif outputs and (count := scaling[1:].count(False)) != outputs:
        remedy = "Give one line 'C0, C1, C2, C3' for each output."
        faults.add(lines[-1].error(f"#Err has {count} line(s) of coefficients for {outputs} output(s). {remedy}"))
    return ErrorModel((), tuple(assays)).with_scales(scales)


def _scales_on(line: Line) -> tuple[ErrorScale, ErrorScale | None]:
    """The line's gamma or lambda, and the lambda beside a gamma if it has both."""
    scales = [_scale(text, line) for text in _BEFORE_A_NAME.split(line.text)]
    if len(scales) == 1:
        return scales[0], None
    by_kind = {scale.kind: scale for scale in scales}
    if len(by_kind) != len(scales):
        raise InputError(f"{line.shown} may have one gamma and one lambda, as in 'G=1, L=0.5', and no more.")
    return by_kind["gamma"], by_kind["lambda"]


def _scale(text: str, line: Line) -> ErrorScale:
    match = re.fullmatch(r"(\w+)\s*=\s*([^!\s]+)\s*(!?)", text.lower())
    kind = next((name for name in ("gamma", "lambda", "lamda") if match and name.startswith(match[1])), None)
    if not (match and kind):
        raise InputError(f"#Err starts with G=number or L=number (and ! to fix it), not {line.shown}.")
    return ErrorScale("gamma" if kind == "gamma" else "lambda", number(match[2].replace(",", ".")), bool(match[3]))


def _assay(line: Line) -> OutputAssay:
    fields = fields_of(line.text.replace("!", ""))
    while len(fields) > 4 and number(fields[-1]) == 0:  # early model files have six coefficients
        fields.pop()
    if len(fields) != 4:
        raise InputError(f"{line.shown} has {len(fields)} coefficient(s). Give four: C0, C1, C2, C3.")
    return replace(OutputAssay.of([number(field) for field in fields]), overrides="!" in line.text)
