"""Chooses the compartments of a model file that has no equations of its own."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from io_pmetrics.models.blocks import Line
from pkmodels.compartments import Compartments
from pkmodels.errors import InputError, located, suggestion
from pkmodels.expressions import ZERO, Expr, indices
from pkmodels.library import COMPARTMENT_MODELS, STRUCTURES, library_name

# Pmetrics 3.0 counted the depot as a compartment. Each entry has a model's name in 3.0, its name today, and a map from
# today's parameter names to those of 3.0.
_VERSION_3_0: tuple[tuple[str, str, dict[str, str]], ...] = (
    ("two_comp_bolus", "one_comp_bolus", {}),
    ("two_comp_bolus_cl", "one_comp_bolus_cl", {}),
    ("two_comp_iv", "two_comp_iv", {"k12": "kcp", "k21": "kpc"}),
    ("two_comp_iv_cl", "two_comp_iv_cl", {"v1": "vc", "v2": "vp"}),
    ("three_comp_bolus", "two_comp_bolus", {"k23": "kcp", "k32": "kpc"}),
    ("three_comp_bolus_cl", "two_comp_bolus_cl", {"v2": "vc", "v3": "vp"}),
)


def structure_line(blocks: dict[str, list[Line]], notes: list[str]) -> Line | None:
    """Return the line that names a library model, if there is one.

    Blocks that only name a structure, and hold no equations, are removed from `blocks`.
    """
    lines = blocks.get("dif", [])
    template = blocks.pop("tem", [])
    named = None
    if lines and lines[0].text.lower().startswith("{algebraic"):
        del blocks["dif"]
    elif len(lines) == 1 and re.fullmatch(r"\w+", lines[0].text):
        named = blocks.pop("dif")[0]
    if not template:
        return named
    if len(template) > 1 or not re.fullmatch(r"'?[\w.-]+'?", template[0].text):
        raise template[0].error("#Tem takes one name, of a model of `npsa models`. Put assignments in #Sec.")
    line = replace(template[0], text=template[0].text.strip("'"))
    if blocks.get("dif"):
        notes.append(line.locate(f"#Tem ({line.text}) was skipped, because the model has equations of its own."))
        return None
    if named and library_name(named.text) != library_name(line.text):
        raise line.error(f"#Tem names {line.text}, but #Eqn names {named.text}. Keep one.")
    return line


def algebraic_system(variables: Mapping[str, Expr], named: Line | None, source: str) -> tuple[Compartments, list[str]]:
    """The compartments of a model with no equations, and notes on what was assumed.

    They are those of the library model that is `named`. Without one, Ka adds a depot and Kcp or Kpc a peripheral
    compartment.
    """
    if named:
        system, notes = _from_library(variables, named)
    else:
        exchange = []
        if "kcp" in variables or "kpc" in variables:
            exchange.append((variables.get("kcp", ZERO), variables.get("kpc", ZERO)))
        system = Compartments(variables["ke"], variables.get("ka"), tuple(exchange))
        notes = [located(note, source) for note in _algebraic_notes(variables)]
    constants = system.rate_constants
    if indices(constants, "bolus") or max(indices(constants, "amount"), default=0) >= system.size:
        raise InputError(located("a rate constant uses B(i), or an X(i) that the model lacks.", source))
    return system, notes


def _from_library(variables: Mapping[str, Expr], line: Line) -> tuple[Compartments, list[str]]:
    written = line.text.lower()
    name = library_name(written) or ""
    if name in COMPARTMENT_MODELS.keys() - STRUCTURES.keys():
        raise line.error(f"{line.shown} cannot be named in a file. `npsa models {name}` prints its equations.")
    if name not in STRUCTURES:
        hint = suggestion(written, STRUCTURES)
        raise line.error(f"{line.shown} is neither an equation nor a compartment model of `npsa models`.{hint}")
    missing = [each.upper() for each in STRUCTURES[name].needed if each not in variables]
    if not missing:
        return STRUCTURES[name].compartments(variables), []
    for old, new, renamed in _VERSION_3_0:
        # An alias such as advan3 has always meant the same structure, but in 3.0 it had the old parameter names too.
        if old == written or (written != name and new == name):
            then = {renamed.get(each, each) for each in STRUCTURES[new].names}
            of_another = {*STRUCTURES[name].names, "kcp", "kpc"} - then
            values = {each: variables.get(renamed.get(each, each)) for each in STRUCTURES[new].needed}
            if of_another.isdisjoint(variables) and None not in values.values():
                names = "".join(f", with {was.upper()} for {now.upper()}" for now, was in renamed.items())
                note = f"{line.text} was read as in Pmetrics 3.0, which these parameters fit: today's {new}{names}."
                known = {each: value for each, value in values.items() if value is not None}
                return STRUCTURES[new].compartments(known), [line.locate(note)]
    old_names = " Kcp and Kpc are names of Pmetrics 3.0, which counted the depot as a compartment."
    hint = old_names if "kcp" in variables else ""
    raise line.error(f"{line.text} needs {', '.join(missing)}. Define each as a parameter or by a formula.{hint}")


def _algebraic_notes(variables: Mapping[str, Expr]) -> Iterator[str]:
    if variables.get("ka") is ZERO:
        yield "Ka is 0, so X(1) is a depot that never empties. Pmetrics 2 would drop the depot: remove Ka for that."
    exchange = [name for name in variables if re.fullmatch(r"k(12|21|23|32)|q", name)]
    if exchange and not {"kcp", "kpc"} & set(variables):
        yield f"{exchange[0].upper()} gives an algebraic model no peripheral compartment. Only Kcp and Kpc do."
