"""Chooses the compartments of a model file that has no equations of its own."""

import re
from collections.abc import Iterator, Mapping

from io_pmetrics.blocks import Line
from pkmodels.compartments import Compartments
from pkmodels.errors import InputError, located, suggestion
from pkmodels.expressions import ZERO, Expr, indices
from pkmodels.library import STRUCTURES, library_name


def structure_line(blocks: dict[str, list[Line]]) -> Line | None:
    """Take out an equation block that only stands for a structure. Gives its line, if that names a library model."""
    lines = blocks.get("dif", [])
    if lines and lines[0].text.lower().startswith("{algebraic"):
        del blocks["dif"]
    elif len(lines) == 1 and re.fullmatch(r"\w+", lines[0].text):
        return blocks.pop("dif")[0]
    return None


def algebraic_system(variables: Mapping[str, Expr], named: Line | None, source: str) -> Compartments:
    """The library's structure that is `named`; otherwise, the names that are defined choose one."""
    if named:
        system = _from_library(variables, named)
    else:
        exchange = [(variables.get("kcp", ZERO), variables.get("kpc", ZERO))] * (
            "kcp" in variables or "kpc" in variables
        )
        system = Compartments(variables["ke"], variables.get("ka"), tuple(exchange))
    constants = system.rate_constants
    if indices(constants, "bolus") or max(indices(constants, "amount"), default=0) >= system.size:
        raise InputError(located("a rate constant uses B(i), or an X(i) that the model lacks.", source))
    return system


def _from_library(variables: Mapping[str, Expr], line: Line) -> Compartments:
    structure = STRUCTURES.get(library_name(line.text) or "")
    if structure is None:
        hint = suggestion(line.text.lower(), STRUCTURES)
        raise line.error(f"{line.shown} is neither an equation nor a compartment model of `npsa models`.{hint}")
    needed = [name for name in structure.names if name != structure.volume or structure.elimination == "cl"]
    if missing := [name.upper() for name in needed if name not in variables]:
        raise line.error(f"{line.text} needs {', '.join(missing)}. Define each in #Pri or #Sec.")
    return structure.compartments(variables)


def algebraic_notes(variables: Mapping[str, Expr]) -> Iterator[str]:
    if variables.get("ka") is ZERO:
        yield "Ka is 0, so X(1) is a depot that never empties. Pmetrics 2 would drop the depot: remove Ka for that."
    exchange = [name for name in variables if re.fullmatch(r"k(12|21|23|32)|q", name)]
    if exchange and not {"kcp", "kpc"} & set(variables):
        yield f"{exchange[0].upper()} gives an algebraic model no peripheral compartment. Only Kcp and Kpc do."
