"""Reads a folder of Pmetrics 3, whose results are in CSV files beside settings.json."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from io_pmetrics.data.reader import KEY_COLUMNS
from io_pmetrics.models.r.dsl import dsl_model, input_numbers
from io_pmetrics.models.r.dsl_text import DslText, split_dsl
from io_pmetrics.runs.cycles import LastCycle, read_last_cycle
from io_pmetrics.runs.finished import FinishedRun, ModelNeeded, find, require, require_parameters
from io_pmetrics.runs.numbering import inputs_in, numbering_notes, with_infusions_of, with_numbers
from io_pmetrics.runs.points import parse_points
from io_pmetrics.runs.settings import ROUNDING, Settings, read_settings, with_every_digit
from io_pmetrics.table_reader import read_table
from io_pmetrics.text import decode, read_bytes
from pkmodels.arrays import Floats
from pkmodels.error_model import NO_ERROR_MODEL
from pkmodels.errors import InputError, listing, located, with_more_text
from pkmodels.expressions import indices
from pkmodels.model import Model, Parameter
from pkmodels.notes import Kind, Note

_GIVE_SCRIPT = "Or give the R script that built the model, with `model`."


def read(folder: Path, given: Model | None) -> FinishedRun:
    """A `given` model takes the place of the folder's own."""
    settings_path = require(folder, "outputs", "settings.json", holding="the ranges and the error models")
    theta_path = require(folder, "outputs", "theta.csv", holding="the support points")
    cycles_path = require(folder, "outputs", "cycles.csv", holding="the log-likelihood and the last gamma or lambda")
    data_path = require(folder, "inputs", "gendata.csv", holding="the data")
    model_path = find(folder, "inputs", "model.txt")
    result_path = find(folder, "outputs", "result.json")
    version = "3.2" if model_path or result_path else "3"
    notes: list[str] = []

    text = _model_text(model_path, is_needed=given is None)
    settings = _settings(settings_path, result_path, text, notes)
    if given:
        require_parameters(given, list(settings.ranges), settings_path)
    names = given.names if given else list(settings.ranges)
    points, weights = parse_points(read_bytes(theta_path), str(theta_path), names)
    _require_whole(theta_path, weights, data_path, find(folder, "outputs", "posterior.csv"))

    data = read_bytes(data_path)
    doubts = []
    if not data.endswith(b"\n"):
        doubts.append(f"that {data_path} is cut short, since its last line has no end")
    if given:
        model = given
        if text:
            data = with_numbers(data, data_path, inputs_in(given, text), text.outputs)
        data = with_infusions_of(given, data, data_path)
        notes += [Note(each, Kind.SUSPECT_INPUT) for each in _differences(given, settings)]
        doubts.append(f"that {given.source} is not the model that was fitted, or that {data_path.name} is cut short")
    elif text:
        parameters = _parameters(settings, points)
        try:
            inputs = input_numbers(text)
            model = dsl_model(text, parameters, settings.error, inputs)
        except InputError as error:
            raise with_more_text(error, f" {_GIVE_SCRIPT}") from None
        data = with_numbers(data, data_path, inputs, text.outputs)
        notes += numbering_notes(text, inputs) + _dropped_blocks(text, model)
        doubts.append(f"that {model_path} or {data_path.name} is cut short or was edited")
        if not settings.final_scales:
            doubts.append("settings.json, which has C0 to C3 to four decimals only (outputs/result.json has them all)")
    else:
        message = "has no inputs/model.txt, as is usual before Pmetrics 3.2. Give its model's R script, with `model`."
        needed = ModelNeeded(located(message, str(folder)))
        needed.parameters = names
        raise needed

    last = read_last_cycle(cycles_path)
    is_cut_short = settings.asks_for_cycles if last is None else not last.is_final
    if is_cut_short:
        message = "ends before the fit did, so gamma or lambda may not be the final one. Copy the file again."
        notes.append(Note(located(message, str(cycles_path)), Kind.IMPORT))
    scales = _final_scales(settings, last)
    return FinishedRun(
        version=version,
        algorithm=settings.algorithm,
        data=data,
        data_source=str(data_path),
        model=_with_scales(model, scales, last),
        points=points,
        weights=weights / weights.sum(),
        log_likelihood=last.log_likelihood if last else None,
        cycles=last.number if last else 0,
        converged=last is not None and last.converged,
        error_estimated=_error_was_estimated(settings, last, scales),
        notes=notes,
        doubts=doubts,
    )


def _model_text(path: Path | None, is_needed: bool) -> DslText | None:
    """The folder's own model. A model that is given in its place must also serve when this one cannot be read."""
    if path is None:
        return None
    try:
        return split_dsl(decode(read_bytes(path), str(path))[0], str(path))
    except InputError as error:
        if is_needed:
            raise with_more_text(error, f" {_GIVE_SCRIPT}") from None
        return None


def _settings(path: Path, result: Path | None, text: DslText | None, notes: list[str]) -> Settings:
    rounded = read_settings(path)
    if result is None:
        return rounded
    outputs = text.outputs if text else [f"outeq_{k + 1}" for k in range(len(rounded.error.assays))]
    exact = with_every_digit(rounded, result, outputs)
    if exact is None:
        message = "is damaged or of another run, so the ranges and C0 to C3 are known to four decimals. Copy it again."
        notes.append(Note(located(message, str(result)), Kind.SUSPECT_INPUT))
    return exact or rounded


def _require_whole(theta: Path, weights: Floats, data: Path, posterior: Path | None) -> None:
    """A table that was cut at a line's end still reads, so it is checked against what else is known."""
    table = read_table(read_bytes(theta), str(theta), ["prob"])
    if "prob" not in table.columns:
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


def _parameters(settings: Settings, points: Floats) -> list[Parameter]:
    """The parameters, each with its range moved out to the points that lie beyond it only because it was rounded."""
    parameters = []
    for (name, (lower, upper)), values in zip(settings.ranges.items(), points.T, strict=True):
        if lower - ROUNDING < values.min() < lower:
            lower = float(values.min())
        if upper < values.max() < upper + ROUNDING:
            upper = float(values.max())
        try:
            parameters.append(Parameter(name, lower, upper))
        except InputError as error:
            raise InputError(located(f"{error} Give the model's script, with `model`.", str(settings.path))) from None
    return parameters


def _dropped_blocks(text: DslText, model: Model) -> list[str]:
    """A warning if a library model has parameters that it does not use, which is the trace of a dropped block."""
    used = indices(model.expressions, "parameter")
    unused = [name for index, name in enumerate(model.names) if index not in used]
    if not unused or "structure" not in text.declarations:
        return []
    message = (
        f"the model that ran does not use {listing(unused)}. Pmetrics 3.2.0 to 3.2.2 leave out the lag, fa and ini "
        "blocks of a library model. If the script has one, this run was fitted without it: fit the script anew."
    )
    return [Note(located(message, text.source), Kind.SUSPECT_INPUT)]


def _differences(model: Model, settings: Settings) -> Iterator[str]:
    """The ways in which a given model departs from the run's settings, by more than their rounding."""
    kinds = [scale.kind for scale, _ in settings.error.observed]
    own_kinds = [scale.kind for scale, _ in model.error.observed]
    if own_kinds != kinds or len(model.error.scales) != len(model.error.assays):
        raise InputError(
            f"{settings.path} has an error model for each output ({', '.join(kinds)}), and {model.source} has others. "
            "Give the model that was fitted."
        )

    def difference(what: str, own: object, stored: object) -> str:
        return f"{model.source} has {own} for {what}, which was used, but Pmetrics ran with {stored}."

    for each in model.parameters:
        if not settings.matches(settings.ranges[each.name], (each.lower, each.upper)):
            yield difference(f"the range of {each.name}", (each.lower, each.upper), settings.ranges[each.name])
    pairs = zip(model.error.observed, settings.error.observed, strict=True)
    for number, ((own_scale, own_assay), (scale, assay)) in enumerate(pairs, start=1):
        if not settings.matches(assay.coefficients, own_assay.coefficients):
            yield difference(f"C0 to C3 of error model {number}", own_assay.coefficients, assay.coefficients)
        if own_scale.fixed != scale.fixed:
            yield difference(f"'fixed' of error model {number}", own_scale.fixed, scale.fixed)


def _final_scales(settings: Settings, last: LastCycle | None) -> list[float]:
    """The gamma or lambda that goes with the stored likelihood, for each output that has an error model."""
    starts = [scale.value for scale, _ in settings.error.observed]
    if last is None or not last.scales:
        return list(settings.final_scales or starts)
    if len(last.scales) != len(starts):
        message = f"there are {len(last.scales)} gamlam value(s) for {len(starts)} error model(s). Copy the file again."
        raise last.row.error(message)
    # The row has five decimals. Another file may have the same value with all its digits.
    finer = settings.final_scales or starts
    return [fine if abs(fine - rough) <= 5e-6 else rough for fine, rough in zip(finer, last.scales, strict=True)]


def _error_was_estimated(settings: Settings, last: LastCycle | None, scales: list[float]) -> bool:
    """Whether the run searched for gamma or lambda. One that writes no column for them leaves them at their start."""
    if last is None or last.number == 0:
        return False
    starts = [scale.value for scale, _ in settings.error.observed]
    have_moved = any(abs(final - start) > ROUNDING for final, start in zip(scales, starts, strict=True))
    return bool(last.scales) or have_moved


def _with_scales(model: Model, values: list[float], last: LastCycle | None) -> Model:
    remaining = iter(values)
    scales = []
    for scale, assay in zip(model.error.scales, model.error.assays, strict=True):
        if (scale, assay) == NO_ERROR_MODEL:
            scales.append(scale)
            continue
        try:
            scales.append(replace(scale, value=next(remaining)))
        except InputError as error:
            raise last.row.error(str(error)) if last else error from None
    return replace(model, error=replace(model.error, scales=tuple(scales)))
