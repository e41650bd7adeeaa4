"""Reads how a run of Pmetrics 3 was set up: its algorithm, its ranges and its error models.

They are in settings.json, which version 3.2 rounds to four decimals. That version also leaves the engine's own
result.json, which has every digit.
"""

import json
import math
import mmap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from io_pmetrics.text import decode, read_bytes
from pkmodels.error_model import NO_ERROR_MODEL, ErrorModel, ErrorScale, OutputAssay
from pkmodels.errors import InputError, located, shortened
from pkmodels.model import checked_name

ROUNDING = 6e-5
"""The most by which a number that was rounded to four decimals can be off, with a little to spare."""
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError)
_LONGEST_VALUE = 1_000_000  # bytes of result.json

Ranges = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Settings:
    """A run's settings. `algorithm` is "NPAG", "NPOD" or "POSTPROB", or None if the file does not say.

    `error` has each gamma or lambda at its start. `final_scales` has those of the outputs that have an error model, as
    the run left them, if result.json gave them. The numbers are `exact` if they come from that file.
    """

    path: Path
    algorithm: str | None
    asks_for_cycles: bool
    ranges: Ranges
    error: ErrorModel
    final_scales: Sequence[float] = ()
    exact: bool = False

    def matches(self, own: Sequence[float], other: Sequence[float]) -> bool:
        """Whether numbers of these settings could be the `other` ones."""
        slack = 0 if self.exact else ROUNDING
        return all(math.isclose(a, b, rel_tol=1e-9, abs_tol=slack) for a, b in zip(own, other, strict=True))


def read_settings(path: Path) -> Settings:
    text = decode(read_bytes(path), str(path))[0]
    part = "JSON"
    try:
        settings = json.loads(text)
        part = "'parameters'"
        ranges = _ranges(settings["parameters"]["parameters"])
        part = "'errormodels'"
        models = settings["errormodels"]["models"]
        if models[0] == "None":  # since 3.1 the list has a place for an output 0
            models = models[1:]
        error = ErrorModel.of([_error_model(each) for each in models])
        if not ranges or not error.observed:
            raise ValueError("it is empty")
        part = "'config'"
        config = settings.get("config", {})
        algorithm = config["algorithm"].upper() if "algorithm" in config else None
        asks_for_cycles = bool(config.get("cycles")) and algorithm != "POSTPROB"
    except _DAMAGE as fault:
        cause = f"{fault} is missing" if isinstance(fault, KeyError) else str(fault).rstrip(".")
        message = f"its {part} cannot be read ({shortened(cause, 100)}). It is damaged: copy it again."
        raise InputError(located(message, str(path))) from None
    return Settings(path, algorithm, asks_for_cycles, ranges, error)


def with_every_digit(settings: Settings, result: Path, outputs: Sequence[str]) -> Settings | None:
    """The settings with the numbers of result.json, or None if that is damaged or belongs to another run.

    `outputs` are the labels of the model's outputs, by which the file names the error models.
    """
    try:
        errors, parameters = _first_values(result, "error_models", "parameters")
        named = errors.get("named_models")
        listed = [named.get(label) for label in outputs] if named else errors["models"]
        finals = ErrorModel.of([_error_model(each) for each in listed]).observed
        ranges = _ranges(parameters["items"]) if parameters else settings.ranges
    except (OSError, *_DAMAGE):
        return None
    if not _is_same_run(settings, ranges, finals):
        return None
    assays = iter(assay for _, assay in finals)
    pairs = zip(settings.error.scales, settings.error.assays, strict=True)
    error = ErrorModel.of([pair if pair == NO_ERROR_MODEL else (pair[0], next(assays)) for pair in pairs])
    return replace(
        settings,
        ranges={name: ranges[name] for name in settings.ranges},
        error=error,
        final_scales=[scale.value for scale, _ in finals],
        exact=bool(parameters),
    )


def _is_same_run(settings: Settings, ranges: Ranges, errors: list[tuple[ErrorScale, OutputAssay]]) -> bool:
    rounded = settings.error.observed
    if set(ranges) != set(settings.ranges) or len(errors) != len(rounded):
        return False
    for (scale, assay), (own_scale, own_assay) in zip(errors, rounded, strict=True):
        if scale.kind != own_scale.kind or not settings.matches(own_assay.coefficients, assay.coefficients):
            return False
    return all(settings.matches(settings.ranges[name], ranges[name]) for name in ranges)


def _first_values(path: Path, *keys: str) -> list[Any]:
    """The value of each key where it first stands after the key before, or None.

    The file also holds every cycle and every prediction, and can be hundreds of megabytes. So it is not parsed whole.
    """
    values: list[Any] = []
    place = 0
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        for key in keys:
            found = content.find(f'"{key}":'.encode(), place)
            if found < 0:
                values.append(None)
                continue
            place = found + len(key) + len('"":')
            text = content[place : place + _LONGEST_VALUE].decode(errors="replace")
            values.append(json.JSONDecoder().raw_decode(text.lstrip())[0])
    return values


def _ranges(parameters: Any) -> Ranges:
    return {
        checked_name(each["name"].replace(".", "_")): (float(each["lower"]), float(each["upper"]))
        for each in parameters
    }


def _error_model(given: Any) -> tuple[ErrorScale, OutputAssay]:
    # R writes an empty object for an output that it passes over.
    if given in ("None", None, {}):
        return NO_ERROR_MODEL
    is_gamma = "Proportional" in given
    inner = given["Proportional" if is_gamma else "Additive"]
    [(state, value)] = inner["gamma" if is_gamma else "lambda"].items()
    scale = ErrorScale("gamma" if is_gamma else "lambda", float(value), state == "Fixed")
    return scale, OutputAssay.of([float(inner["poly"][f"c{k}"]) for k in range(4)])
