"""Gives the data of a run of Pmetrics 3.2 the INPUT and OUTEQ numbers of the model that is to score them.

That version rewrites both columns to suit its model.txt. It puts in the names of routes and outputs, where the model
has names, and up to 3.2.2 it gives infusions new numbers.
"""

import csv
import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from io_pmetrics.data.reader import KEY_COLUMNS, parse_data
from io_pmetrics.data.writer import data_text
from io_pmetrics.models.r.dsl_text import DslText, Route
from io_pmetrics.models.r.values import label_number
from io_pmetrics.table import guarded
from io_pmetrics.table_reader import read_table
from pkmodels.errors import listing, located, shortened
from pkmodels.expressions import indices
from pkmodels.model import NOWHERE, Model
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Occasion


def with_numbers(content: bytes, path: Path, inputs: Mapping[str, int], outputs: list[str]) -> bytes:
    """The data with numbers in place of labels. `inputs` counts from 0, and `outputs` has the labels in their order."""
    numbers = {
        "input": {label: str(index + 1) for label, index in inputs.items()},
        "outeq": {label: str(number) for number, label in enumerate(outputs, start=1)},
    }
    table = read_table(content, str(path), KEY_COLUMNS)
    table.faults.raise_any()
    rows = [dict(row.cells) for row in table.rows]
    for cells in rows:
        for column, by_label in numbers.items():
            if column in cells:
                # A plain 2 stands for the label input_2 or outeq_2.
                label = f"{column}_{cells[column]}" if cells[column].isdigit() else cells[column]
                cells[column] = by_label.get(label, cells[column])
    if rows == [row.cells for row in table.rows]:
        return content
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";" if table.rows[0].decimal_comma else ",", lineterminator="\n")
    writer.writerow(guarded(name.upper() + ("!" if name in table.marked else "")) for name in table.columns)
    for cells in rows:
        writer.writerow(_cell(cells, name) for name in table.columns)
    return text.getvalue().encode()


def _cell(cells: dict[str, str], column: str) -> str:
    text = cells.get(column, ".")
    return guarded(text) if column == "id" else text


def numbering_notes(text: DslText, inputs: Mapping[str, int]) -> list[str]:
    """What the user must know to number the INPUT and OUTEQ of later files."""
    notes: list[str] = []
    named = [label for label in inputs if label_number("input", label) is None]
    if named:
        numbers = listing(f"'{shortened(label)}' is INPUT {inputs[label] + 1}" for label in named)
        message = f"the route {numbers}. Later files must use those numbers."
        if len(inputs) > 1:
            message += " The script's input_map may have others. To keep those, import with `model`."
        notes.append(Note(located(message, text.source), Kind.SUSPECT_INPUT if len(inputs) > 1 else Kind.INPUT))
    if text.outputs != [f"outeq_{number}" for number in range(1, len(text.outputs) + 1)]:
        numbers = listing(f"'{shortened(label)}' is OUTEQ {k}" for k, label in enumerate(text.outputs, start=1))
        notes.append(located(f"the output {numbers}.", text.source))
    renumbered = [] if named else _perhaps_renumbered(text, inputs)
    if renumbered:
        message = (
            f"infusions are INPUT {listing(renumbered)} here, and later files must number them so. If the script has "
            "another number, Pmetrics changed it. To keep the script's numbers, import with `model`."
        )
        notes.append(located(message, text.source))
    return notes


def _perhaps_renumbered(text: DslText, inputs: Mapping[str, int]) -> list[int]:
    """The INPUT of each declared infusion that has a number above those of all boluses."""
    boluses = [inputs[route.label] for route in text.routes if route.kind == "bolus"]
    infusions = [inputs[route.label] for route in text.routes if route.kind == "infusion" and route.is_declared]
    if not boluses or set(boluses) & set(infusions):
        return []
    return sorted(index + 1 for index in infusions if index > max(boluses))


def inputs_in(model: Model, text: DslText) -> dict[str, int]:
    """For each route of the text that has a name, the input of another model that enters the same compartment."""
    inputs = {}
    for route in text.routes:
        number = label_number("input", route.label)
        if number is not None:
            inputs[route.label] = number - 1
            continue
        alike = _inputs_like(route, model)
        if len(alike) != 1:
            raise route.node.error(
                f"it is unclear which input of {model.source} the route '{shortened(route.label)}' is. "
                "Import the run without `model`."
            )
        inputs[route.label] = alike[0]
    return inputs


def _inputs_like(route: Route, model: Model) -> list[int]:
    if route.kind == "infusion":
        return sorted(indices(model.derivatives[route.state : route.state + 1], "rate"))
    routed = [input for input, place in model.bolus_compartments.items() if place == route.state]
    if routed or route.state in model.bolus_compartments:
        return routed
    # An input that the model does not route enters the compartment of its own number.
    return [route.state]


def with_infusions_of(model: Model, content: bytes, path: Path) -> bytes:
    """The data, with the script's own INPUT on each infusion.

    Where one input has both boluses and infusions, Pmetrics 3.2.0 to 3.2.2 give its infusions the next free number.
    """
    data = parse_data(content, str(path))
    doses = [dose for subject in data.subjects for dose in subject.doses if dose.amount]
    infused = indices(model.derivatives, "rate")
    bolused = {input for input, place in model.bolus_compartments.items() if place != NOWHERE}
    bolused |= {dose.input for dose in doses if not dose.duration}
    former = dict(enumerate(sorted(infused & bolused), start=max(infused | bolused, default=0) + 1))
    if not any(dose.duration and dose.input in former for dose in doses):
        return content

    def undone(occasion: Occasion) -> Occasion:
        own = (replace(dose, input=former.get(dose.input, dose.input)) for dose in occasion.doses)
        return replace(occasion, doses=tuple(own))

    subjects = tuple(replace(each, occasions=tuple(map(undone, each.occasions))) for each in data.subjects)
    return data_text(replace(data, subjects=subjects)).encode()
