"""Writes out a model of Pmetrics 2. Its lists hold the lines of a model file, so the reader of those does the rest."""

import re
from collections.abc import Iterator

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
from pkmodels.errors import InputError, shortened
from pkmodels.model import checked_name

Lines = Iterator[tuple[int, str]]
"""The lines of a model file, each after the number of the script's line that it comes from."""

_HEADERS = {"sec": "Sec", "bol": "Bol", "ini": "Ini", "fa": "F", "lag": "Lag", "eqn": "Dif"}
_ARRAYS = {"ini": "X", "fa": "FA", "lag": "TLAG"}


def file_lines(blocks: Vector, notes: list[str]) -> Lines:
    node = blocks.node
    for name, value in blocks.items:
        if name == "ext" and elements(value):
            raise node.error("'ext' holds Fortran subroutines, which cannot be run. Use 'sec' instead.")
        if name not in ("pri", "cov", "out", "ext", "sol", "com", "qui", *_HEADERS):
            raise node.error(f"'{name}' is not a block of a model of Pmetrics 2. Correct its name, or remove it.")
    if not elements(blocks.get("pri")):
        raise node.error("this model has no 'pri'. Add it.")
    yield node.line, "#Pri"
    for name, value in elements(blocks.get("pri")):
        yield _parameter(name, value, node, notes)
    if covariates := elements(blocks.get("cov")):
        yield node.line, "#Cov"
        yield from (_covariate(value, node) for _, value in covariates)
    for block, header in _HEADERS.items():
        if code := [pair for name, value in blocks.items if name == block for pair in elements(value)]:
            yield node.line, f"#{header}"
            for name, value in code:
                yield from _code(block, name, value, node)
    yield from _outputs(blocks.get("out"))


def _name(written: str, node: Node) -> str:
    try:
        checked_name(written)
    except InputError as error:
        raise node.error(str(error)) from None
    return written


def _parameter(name: str, value: Value, model: Node, notes: list[str]) -> tuple[int, str]:
    node = value.node if isinstance(value, Creator) else model
    name = _name(name, node)
    if (limits := as_range(value, notes)) is not None:
        return node.line, f"{name}, {limits[0]!r}, {limits[1]!r}"
    constant = False
    if isinstance(value, Creator) and value.name == "fixed":
        value, constant, _ = value.arguments("fixed", constant=False, gtz=False)
    start = as_number(value, node, f"'{name}' in 'pri', if it is not ab(), msd() or fixed(),")
    return node.line, f"{name}, {start!r}" + ("!" if as_truth(constant, node, "'constant'") else "")


def _covariate(value: Value, model: Node) -> tuple[int, str]:
    if is_node(value, "string"):
        return value.line, _name(value.text.removesuffix("!"), value) + ("!" if value.text.endswith("!") else "")
    if not (isinstance(value, Creator) and value.name == "covariate"):
        raise model.error("'cov' must be a list of covariate(\"name\") in a model of Pmetrics 2.")
    name, constant = value.arguments("name", constant=False)
    mark = "!" if as_truth(constant, value.node, "'constant'") else ""
    return value.node.line, _name(as_text(name, value.node, "a covariate's name"), value.node) + mark


def _code(block: str, name: str, value: Value, model: Node) -> Lines:
    for _, string in elements(value):
        if not is_node(string, "string"):
            raise model.error(f"'{block}' must hold strings, because 'out' makes this a model of Pmetrics 2.")
        for offset, line in enumerate(string.text.split("\n")):
            text = line.strip()
            if text.startswith("#"):
                raise string.error(f"'{shortened(text)}' is not a statement. Remove it.")
            if text and name and not text.startswith("&") and "=" not in re.sub(r"[<>=/!]=", "", text):
                text = f"{name} = {text}"
            if block in _ARRAYS and (target := re.match(r"[a-zA-Z_]*\s*[(\[]?\s*(\d+)[^=]*=(?!=)", text)):
                text = f"{_ARRAYS[block]}({target[1]}) ={text[target.end() :]}"  # only the first number counts
            # A leading space keeps a variable named C from being taken for a comment.
            yield string.line + offset, f" {text}" if re.match(r"C\s+=", text) else text


def _outputs(outputs: Vector) -> Lines:
    formulae, errors = {}, {}
    for place, (name, output) in enumerate(elements(outputs), start=1):
        numbered = re.fullmatch(r"(?i)y[(\[]?(\d{1,3})[)\]]?", name or f"y{place}")
        if not (numbered and isinstance(output, Vector) and output.items) or int(numbered[1]) in formulae:
            raise outputs.node.error("'out' must hold Y1 = list(val = \"...\", err = list(...)), then Y2 and so on.")
        number, formula = int(numbered[1]), known(output.items[0][1])
        text = " ".join(as_text(formula, output.node, f"the formula of Y{number}").split())
        formulae[number], errors[number] = (formula.line, f"Y({number}) = {text}"), _element(output, "err")
    if not formulae:
        raise outputs.node.error("'out' is empty. Add Y1.")
    yield outputs.node.line, "#Out"
    yield from (formulae[number] for number in sorted(formulae))
    yield outputs.node.line, "#Err"
    yield _scale(_element(errors[min(errors)], "model"), errors[min(errors)].node)
    for number in sorted(errors):
        assay = _element(errors[number], "assay")
        node, constant = assay.node if isinstance(assay, Creator | Vector) else outputs.node, False
        if isinstance(assay, Creator) and assay.name == "errorPoly":
            assay, constant = assay.arguments("coeffs", constant=False)
        mark = "!" if as_truth(constant, node, "'constant'") else ""
        yield node.line, ", ".join(map(repr, as_coefficients(assay, node))) + mark


def _element(whole: Vector, start: str) -> Value:
    found = [known(value) for name, value in whole.items if name.lower().startswith(start)]
    if len(found) != 1 or (start == "err" and not isinstance(found[0], Vector)):
        raise whole.node.error("each output needs err = list(model = ..., assay = errorPoly(c(C0, C1, C2, C3))).")
    return found[0]


def _scale(model: Value, node: Node) -> tuple[int, str]:
    """The first output's error model, which all share."""
    if not isinstance(model, Creator) or model.name not in ("proportional", "additive"):
        raise node.error("the error model must be proportional() or additive(). Pmetrics cannot run combination().")
    is_gamma = model.name == "proportional"
    value, constant, fixed = model.arguments("prop" if is_gamma else "add", constant=False, fixed=False)
    is_held = as_truth(constant, model.node, "'constant'") or as_truth(fixed, model.node, "'fixed'")
    start = as_number(value, model.node, f"the value of {model.name}()")
    return model.node.line, f"{'G' if is_gamma else 'L'}={start!r}" + ("!" if is_held else "")
