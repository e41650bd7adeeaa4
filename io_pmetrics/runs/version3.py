"""Reads a folder of Pmetrics 3, whose results are in CSV files beside settings.json."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from io_pmetrics.data.reader import KEY_COLUMNS, parse_data
from io_pmetrics.data.writer import data_text
from io_pmetrics.models.dsl import parse_dsl
from io_pmetrics.runs.finished import FinishedRun, ModelNeeded, find, require, require_parameters
from io_pmetrics.runs.points import parse_points
from io_pmetrics.table import Row, read_table
from io_pmetrics.text import decode, read_bytes
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, located, shortened
from pkmodels.expressions import indices
from pkmodels.model import NO_ERROR_MODEL, NOWHERE, ErrorModel, ErrorScale, Model, OutputAssay, Parameter, checked_name
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Occasion

_ROUNDING = 6e-5  # settings.json may have only four decimals


def read(folder: Path, given: Model | None) -> FinishedRun:
    settings = require(folder, "outputs", "settings.json", holding="the ranges and the error models")
    theta = require(folder, "outputs", "theta.csv", holding="the support points")
    cycles = require(folder, "outputs", "cycles.csv", holding="the log-likelihood and the last gamma or lambda")
    data_path = require(folder, "inputs", "gendata.csv", holding="the data")
    ranges, error, asked_cycles = _settings(settings)
    generated, data, notes, doubts = find(folder, "inputs", "model.txt"), read_bytes(data_path), [], []
    names = given.names if given else list(ranges)
    if given:
        require_parameters(given, list(ranges), settings)
    points, weights = parse_points(read_bytes(theta), str(theta), names)
    _require_whole(theta, weights, data_path, find(folder, "outputs", "posterior.csv"))
    if given:
        model, data = given, _with_inputs_of(given, data, data_path)
        notes += _differences(given, ranges, error, settings)
        doubts.append(f"that {given.source} is not the model that was fitted, or that {data_path.name} is cut short")
    elif generated:
        parameters = [
            _range_around(name, *ranges[name], values.min(), values.max(), settings)
            for name, values in zip(names, points.T, strict=True)
        ]
        model = parse_dsl(read_bytes(generated), str(generated), parameters, error)
        doubts.append(f"that {generated} or {data_path.name} is cut short or was edited")
        doubts.append("settings.json, which has C0 to C3 to four decimals only (--model with the script has them all)")
    else:
        text = "has no inputs/model.txt, as is usual before Pmetrics 3.2. Give the R script of its model, with --model."
        needed = ModelNeeded(located(text, str(folder)))
        needed.parameters = names
        raise needed
    if not data.endswith(b"\n"):
        doubts.insert(0, f"that {data_path} is cut short, since its last line has no end")
    if re.search(rb"(?i)\b(input|outeq)_[0-9]", data):
        doubts.append("the labels in INPUT and OUTEQ, which are unconfirmed in any release")

    last = _last_cycle(cycles)
    if (last is None and asked_cycles) or (last and last.cells.get("status", "").lower() == "continue"):
        text = "ends before the fit did, so gamma or lambda may not be the final one. Copy the file again."
        notes.append(Note(located(text, str(cycles)), Kind.IMPORT))
    return FinishedRun(
        version="3.2" if generated else "3",
        data=data,
        data_source=str(data_path),
        model=_with_last_errors(model, last) if last else model,
        points=points,
        weights=weights / weights.sum(),
        log_likelihood=last.required("neg2ll") / -2 if last else None,
        cycles=int(last.required("cycle")) if last else 0,
        converged=last is not None and last.cells.get("converged", "").lower() == "true",
        notes=notes,
        doubts=doubts,
    )


def _settings(path: Path) -> tuple[dict[str, tuple[float, float]], ErrorModel, bool]:
    """The ranges by name, the error models at their starting values, and whether any cycle was asked for."""
    text, part = decode(read_bytes(path), str(path))[0], "JSON"
    try:
        settings, part = json.loads(text), "'parameters'"
        given = settings["parameters"]["parameters"]
        ranges = {checked_name(p["name"].replace(".", "_")): (float(p["lower"]), float(p["upper"])) for p in given}
        part = "'errormodels'"
        models = settings["errormodels"]["models"]
        errors = [_error_model(each) for each in (models[1:] if models[0] == "None" else models)]
        if not ranges or not errors:
            raise ValueError("it is empty")
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        message = f"its {part} cannot be read ({shortened(cause, 100)}). It is damaged: copy it again."
        raise InputError(located(message, str(path))) from None
    config = settings.get("config")
    return ranges, ErrorModel.of(errors), isinstance(config, dict) and bool(config.get("cycles"))


def _require_whole(theta: Path, weights: Floats, data: Path, posterior: Path | None) -> None:
    """A table that was cut at a line's end still reads, so it is checked against what else is known."""
    if "prob" not in (table := read_table(read_bytes(theta), str(theta), ["prob"])).columns:
        raise table.header_error("there is no column 'prob'. The file is damaged: copy it again.")
    if abs(weights.sum() - 1) > 0.01:
        text = f"its probabilities add up to {weights.sum():.4g}, and not to 1. It is cut short: copy it again."
        raise InputError(located(text, str(theta)))
    if posterior and posterior.is_file():
        fitted = {line.partition(b",")[0] for line in read_bytes(posterior).splitlines()[1:] if line.strip()}
        ids = {row.cells.get("id") for row in read_table(read_bytes(data), str(data), KEY_COLUMNS).rows}
        if len(ids) < len(fitted):
            text = f"has {len(ids)} subject(s), but {posterior.name} has {len(fitted)}. It is cut short: copy it again."
            raise InputError(located(text, str(data)))


def _error_model(given: Any) -> tuple[ErrorScale, OutputAssay]:
    if given == "None":
        return NO_ERROR_MODEL
    is_gamma = "Proportional" in given
    inner = given["Proportional" if is_gamma else "Additive"]
    [(state, start)] = inner["gamma" if is_gamma else "lambda"].items()
    scale = ErrorScale("gamma" if is_gamma else "lambda", float(start), state == "Fixed")
    return scale, OutputAssay.of([float(inner["poly"][f"c{k}"]) for k in range(4)])


def _range_around(name: str, lower: float, upper: float, least: float, most: float, settings: Path) -> Parameter:
    """The range, moved out to the points that lie beyond it only because it was rounded."""
    lower = float(least) if lower - _ROUNDING < least < lower else lower
    upper = float(most) if upper < most < upper + _ROUNDING else upper
    try:
        return Parameter(name, lower, upper)
    except InputError as error:
        raise InputError(located(f"{error} Give the model's script, with --model.", str(settings))) from None


def _differences(model: Model, ranges: dict[str, tuple[float, float]], error: ErrorModel, path: Path) -> list[str]:
    """Notes on the numbers in which a given model departs from the run's settings, by more than their rounding."""
    kinds = [[each.kind for each, _ in errors.observed] for errors in (model.error, error)]
    if kinds[0] != kinds[1] or len(model.error.scales) != len(model.error.assays):
        raise InputError(
            f"{path} has an error model for each output ({', '.join(kinds[1])}), and {model.source} has others. "
            "Give the model that was fitted."
        )
    pairs = {f"the range of {p.name}": ((p.lower, p.upper), ranges[p.name]) for p in model.parameters}
    for number, ((_, own), (_, stored)) in enumerate(zip(model.error.observed, error.observed, strict=True), start=1):
        pairs[f"C0 to C3 of error model {number}"] = own.coefficients, stored.coefficients  # type: ignore[assignment]
    return [
        f"{model.source} has {own} for {what}, which was used, but Pmetrics ran with {stored}."
        for what, (own, stored) in pairs.items()
        if any(abs(a - b) > _ROUNDING for a, b in zip(own, stored, strict=True))
    ]


def _last_cycle(path: Path) -> Row | None:
    """None for a run of no cycles, which only gave posteriors."""
    content = read_bytes(path)
    if not content.strip():
        return None
    table = read_table(content, str(path), ["cycle"])
    table.faults.raise_any()
    if "cycle" not in table.columns:
        raise table.header_error("there is no column 'cycle'. The file is damaged: copy it again.")
    is_posterior = not table.rows or table.rows[-1].cells.get("status", "").lower() == "posterior"
    return None if is_posterior else table.rows[-1]


def _with_last_errors(model: Model, last: Row) -> Model:
    """The columns count from 0 or from 1, by version, so they are taken in order."""
    names = sorted((name for name in last.cells if name.startswith("gamlam")), key=lambda name: (len(name), name))
    values = [last.required(name) for name in names]
    if len(values) != (count := len(model.error.observed)):
        raise last.error(f"there are {len(values)} gamlam value(s) for {count} error model(s). Copy the file again.")
    try:
        pairs = zip(model.error.scales, model.error.assays, strict=True)
        scales = [pair[0] if pair == NO_ERROR_MODEL else replace(pair[0], value=values.pop(0)) for pair in pairs]
    except InputError as error:
        raise last.error(str(error)) from None
    return replace(model, error=replace(model.error, scales=tuple(scales)))


def _with_inputs_of(model: Model, content: bytes, path: Path) -> bytes:
    """The data, with the script's own INPUT on each infusion.

    Where one input has both boluses and infusions, Pmetrics 3.2 gives its infusions the next number that is free.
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
