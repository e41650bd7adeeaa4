"""Reads a folder of Pmetrics 2, whose results are in the Fortran engine's report."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from io_pmetrics.data.reader import KEY_COLUMNS
from io_pmetrics.models.reader import parse_model
from io_pmetrics.models.writer import model_text
from io_pmetrics.runs.finished import FinishedRun, ModelNeeded, find, require, require_parameters
from io_pmetrics.table_reader import is_model_text, read_table
from io_pmetrics.text import decode, read_bytes
from pkmodels.arrays import Floats
from pkmodels.error_model import ErrorScale
from pkmodels.errors import InputError, listing, located, shortened
from pkmodels.model import FixedEffect, Model
from pkmodels.notes import Kind, Note

REPORT = "NP_RF0001.TXT"
_FIXED_GAMMA, _GAMMA, _LAMBDA = 1, 2, 3
_DAMAGED = "The file is damaged or cut short: copy it again."


class _Report:
    """Its head has lines `value # LABEL`. Those labelled `START NAME` give the line of a block's title."""

    def __init__(self, path: Path) -> None:
        self.path, self.lines = path, decode(read_bytes(path), str(path))[0].split("\n")
        first = " ".join(self.lines[0].split())
        if not first.startswith("VERSION 1.8"):
            found = f"has the layout of {shortened(first)}" if first.startswith("VERSION") else "has no VERSION line"
            raise self.error(f"{found}, but only VERSION 1.8 is read. Give its points to `npsa evaluate` instead.", 1)
        self.labelled: dict[str, tuple[str, int]] = {}
        for number, line in enumerate(self.lines, start=1):
            value, _, label = line.partition("#")
            if value.strip() and label.strip():
                self.labelled.setdefault(" ".join(label.upper().split()), (value.strip(), number))

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(located(message, str(self.path), line))

    def _entry(self, label: str) -> tuple[str, int] | None:
        longer = (entry for key, entry in self.labelled.items() if key.startswith(f"{label} "))
        return self.labelled.get(label) or next(longer, None)

    def count(self, label: str) -> int:
        if (entry := self._entry(label)) is None:
            raise self.error(f"has no line labelled {label}. {_DAMAGED}")
        if not re.fullmatch(r"-?[0-9]{1,9}", entry[0]):
            raise self.error(f"{label} is '{shortened(entry[0])}', but must be a whole number. {_DAMAGED}", entry[1])
        return int(entry[0])

    def has(self, block: str) -> bool:
        return self._entry(f"START {block}") is not None

    def block(self, name: str, length: int | None = None) -> list[tuple[str, int]]:
        """The block's lines with their numbers. A `length` is how many it must have."""
        title, found = self.count(f"START {name}"), []
        for number, line in enumerate(self.lines[max(title, 0) :], start=title + 1):
            if not line.strip():
                break
            found.append((line.strip(), number))
        if not found or len(found) != (length or len(found)):
            raise self.error(f"{name} has {len(found)} value(s), and not {length or 'one or more'}. {_DAMAGED}", title)
        return found

    def numbers(self, name: str, length: int | None = None) -> list[float]:
        return [_number(text, self.path, line) for text, line in self.block(name, length)]

    def names(self, name: str, length: int) -> list[str]:
        return [text.lower() for text, _ in self.block(name, length)]


def read(folder: Path, given: Model | None) -> FinishedRun:
    if find(folder, "outputs", "IT_RF0001.TXT") and not find(folder, "outputs", REPORT):
        raise InputError(located("is a run of IT2B, which has no support points. Give a run of NPAG.", str(folder)))
    report = _Report(require(folder, "outputs", REPORT, holding="the results"))
    for label, (value, line) in report.labelled.items():
        if label.startswith("ACTIVE (SALT) FRACTION") and _number(value, report.path, line) != 1:
            raise report.error(
                f"the salt fraction is {value}, and only 1 is read. Scale the doses, and fit anew.", line
            )
    names = report.names("PAR", report.count("NVAR"))
    data_path = _data_path(folder, report)
    model = given or _model(folder, data_path, names)
    full_names = {name[:11]: name for name in model.names}  # Fortran keeps 11 characters
    names = [name if name in model.names else full_names.get(name, name) for name in names]
    require_parameters(model, names, report.path)
    table = _points(folder, report, len(names))
    if table[:, -1].min() < 0 or not 0 < table[:, -1].sum() < math.inf:
        raise report.error(f"the points' densities are negative, or all 0. {_DAMAGED}")

    cycles, notes, doubts = report.count("NO. OF CYCLES RUN"), list[str](), list[str]()
    has_cycles = cycles > 0
    model = _with_last_error(model, report, has_cycles, notes)
    if (effects := report.count("NRANFIX")) or model.fixed_effects:
        model = _with_estimates(model, report, effects)
        doubts.append("the estimates of the fixed effects, whose layout is unconfirmed on real files")
    if report.count("NOFIX"):
        doubts.append("the constants, which were taken from the model file and not from the report")
    data, left_out = _fitted_subjects(data_path, report)
    if left_out:
        notes.append(located(f"subject {listing(left_out)} was not in Pmetrics' fit, and is left out.", str(data_path)))
        doubts.append("the list of the subjects that were fitted, whose layout is unconfirmed on real files")
    return FinishedRun(
        version="2",
        algorithm="NPAG",
        data=data,
        data_source=str(data_path),
        model=model,
        points=table[:, [names.index(name) for name in model.names]],
        weights=table[:, -1] / table[:, -1].sum(),
        log_likelihood=report.numbers("CYCLE LOG-LIKELIHOODS")[-1] if has_cycles else None,
        cycles=cycles,
        converged=report.count("CONVERGENCE FLAG") == 1 and has_cycles,
        error_estimated=has_cycles,
        notes=notes,
        doubts=doubts,
    )


def _number(text: str, path: Path, line: int | None = None) -> float:
    """Fortran writes D for E, and leaves the letter out before an exponent of three digits."""
    try:
        value = float(re.sub(r"(?<=[0-9.])(?=[+-])", "e", text.partition("#")[0].lower().replace("d", "e")))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(located(f"'{shortened(text)}' is not a number. {_DAMAGED}", str(path), line))
    return value


def _data_path(folder: Path, report: _Report) -> Path:
    """A run that was started from files keeps their names, and the report ends with the data's."""
    last = next(line for line in reversed(report.lines) if line.strip())
    name = re.split(r"[\\/]", last.partition("#")[0].strip())[-1]
    if find(folder, "inputs", name) or (name.lower().endswith(".csv") and not find(folder, "inputs", "gendata.csv")):
        return require(folder, "inputs", name, holding="the data")
    return require(folder, "inputs", "gendata.csv", holding="the data")


def _model(folder: Path, data_path: Path, names: list[str]) -> Model:
    others = [path for path in sorted(data_path.parent.iterdir()) if path.is_file() and path != data_path]
    found = [path for path in others if path.name.lower() == "genmodel.txt"]
    found = found or [path for path in others if is_model_text(read_bytes(path).decode(errors="replace"))]
    if len(found) != 1:
        problem = f"has several models ({listing(path.name for path in found)})" if found else "has no genmodel.txt"
        error = ModelNeeded(located(f"{problem}. Give the one that was fitted, with `model`.", str(data_path.parent)))
        error.parameters = names
        raise error
    return parse_model(read_bytes(found[0]), str(found[0]))


def _points(folder: Path, report: _Report, size: int) -> Floats:
    """A row for each point: its parameters, and then its density."""
    count = report.count("NACTVE FOR ALL")
    if count < 1:
        raise report.error(f"has no support points. {_DAMAGED}")
    if report.has("CORDEN") or not (path := find(folder, "outputs", "DEN0001")):
        return np.reshape(report.numbers("CORDEN", count * (size + 1)), (count, size + 1))
    words = decode(read_bytes(path), str(path))[0].partition("\n")[2].split()
    shared = report.count("NOFIX") + report.count("NRANFIX")
    # Before the points stand four counts, the names, two more counts, the bounds, the shared values and three numbers.
    first = 4 + (size + shared) + 2 + 2 * size + shared + 3
    values = [_number(word, path) for word in words[first : first + count * (size + 1)]]
    if words[2:4] != [str(count), str(size)] or len(values) != count * (size + 1):
        raise InputError(located(f"does not hold the report's {count} points. {_DAMAGED}", str(path)))
    return np.reshape(values, (count, size + 1))


def _with_last_error(model: Model, report: _Report, has_cycles: bool, notes: list[str]) -> Model:
    kind, written = report.count("ASSAY ERROR MODEL"), model.error.scales[0]
    if kind not in (_FIXED_GAMMA, _GAMMA, _LAMBDA):
        raise report.error(f"the assay error model is {kind}, a constant SD, which is not read. Fit the data anew.")
    if len(model.error.scales) > 1 or (kind != _FIXED_GAMMA and (written.kind == "lambda") != (kind == _LAMBDA)):
        used = "lambda" if kind == _LAMBDA else "gamma"
        raise report.error(f"the run had one {used} for all outputs, but {model.source} has not. Give its own model.")
    text, scale = model_text(model), ErrorScale("gamma", 1.0, True)
    if kind != _FIXED_GAMMA:
        value = report.numbers("CYCLE GAMLAM VALUES")[-1] if has_cycles else written.value
        try:
            scale = replace(written, value=1.0 if value == -99 else value)
        except InputError as error:
            raise report.error(f"{error} {_DAMAGED}") from None
    elif written != scale:
        message = f"{model.source} has a {written.kind} of {written.value:g}, but Pmetrics 2 ran with gamma 1."
        notes.append(Note(message, Kind.SUSPECT_INPUT))
        text = re.sub(r'(?ims)(^[ \t"]*#\s*err.*?^)[ \t"]*[gl]\w*\s*=[^\n]*', r"\1G=1!", text, count=1)
    return replace(model, error=replace(model.error, scales=(scale,)), text=text)


def _with_estimates(model: Model, report: _Report, count: int) -> Model:
    names = report.names("PARRANFIX", count) if count else []
    if sorted(name[:11] for name in names) != sorted(effect.name[:11] for effect in model.fixed_effects):
        raise report.error(f"the run's fixed effects ({listing(names)}) are not those of {model.source}.")
    estimates = dict(zip((name[:11] for name in names), report.numbers("RANFIXEST", count), strict=True))
    effects = []
    for effect in model.fixed_effects:
        estimate = estimates[effect.name[:11]]
        is_inside = effect.lower < estimate < effect.upper
        effects.append(replace(effect, start=estimate) if is_inside else FixedEffect.around(effect.name, estimate))
    return replace(model, fixed_effects=tuple(effects))


def _fitted_subjects(path: Path, report: _Report) -> tuple[bytes, list[str]]:
    """The data with blank lines in place of the subjects that were excluded, and those subjects."""
    content, lines = read_bytes(path), report.block("PATIENT IDS", 3 * report.count("NSUB"))
    fitted, rows = {_id(text) for text, _ in lines[1::3]}, read_table(content, str(path), KEY_COLUMNS).rows
    if missing := sorted(fitted - {_id(row.cells.get("id", "")) for row in rows}):
        message = f"lacks subject {listing(missing)}, which Pmetrics fitted. Put the run's own data file back."
        raise InputError(located(message, str(path)))
    excluded = {row.line: row.cells["id"] for row in rows if "id" in row.cells and _id(row.cells["id"]) not in fitted}
    if not excluded:
        return content, []
    kept = enumerate(decode(content, str(path))[0].split("\n"), start=1)
    return "\n".join("" if k in excluded else line for k, line in kept).encode(), list(dict.fromkeys(excluded.values()))


def _id(text: str) -> str:
    return re.sub(r"^([0-9]+)\.0*$", r"\1", text.strip('"')[:11])
