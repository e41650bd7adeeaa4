"""checkpoint.json: all that a fit needs to go on exactly as if it had never stopped."""

import base64
import dataclasses
import json
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from types import NoneType, UnionType
from typing import Any

import numpy as np

from io_pmetrics.files_read import not_recording_reads
from io_pmetrics.text import read_bytes
from npsa.fitters.method import State
from npsa.fitters.numerics.mixture import Mixture
from npsa.results.destination import CHECKPOINT
from npsa.results.saving import write_atomically
from npsa.results.tables import Cycle
from pkmodels.arrays import Integers
from pkmodels.errors import InputError, located

NAME = CHECKPOINT


@dataclass(frozen=True)
class Checkpoint:
    """A method's state between two steps, with the random generator's and what the run had cost by then.

    There is no `state` before the method has started. `shown` is the distribution after the last cycle.
    """

    state: State | None
    shown: Mixture | None
    generator: Any
    cycles: tuple[Cycle, ...]
    seconds: float
    counts: Integers


def save(folder: Path, identity: Mapping[str, Any], checkpoint: Checkpoint) -> None:
    """`identity` is everything that decides the fit's course."""
    write_atomically(folder / NAME, json.dumps({"identity": identity, **_encoded(checkpoint)}).encode())


def load(folder: Path, identity: Mapping[str, Any], state_type: type[State]) -> Checkpoint:
    path = folder / NAME
    with not_recording_reads():
        content = read_bytes(path)
    try:
        stored = json.loads(content)
        changed = [key for key, value in identity.items() if stored["identity"].get(key) != value]
        if not changed:
            return dataclasses.replace(_decoded(stored, Checkpoint), state=_decoded(stored["state"], state_type))
        problem = f"was made with another {changed[0].replace('_', ' ')}. Resume with the same inputs and options"
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        problem = f"is damaged ({error!r}). Restore it"
    raise InputError(located(f"{problem}, or start again with `force=True` and without `resume=True`.", str(path)))


def _encoded(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {item.name: _encoded(getattr(value, item.name)) for item in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        # The layout in memory decides the order of later sums, and so their last digits.
        order: Any = "F" if value.flags.f_contiguous and not value.flags.c_contiguous else "C"
        data = base64.b64encode(value.tobytes(order)).decode()
        return {"type": value.dtype.str, "shape": value.shape, "order": order, "base64": data}
    if isinstance(value, tuple):
        return [_encoded(item) for item in value]
    return repr(float(value)) if isinstance(value, float) else value  # JSON has no infinity


def _decoded(stored: Any, kind: Any) -> Any:
    if stored is None:
        return None
    if isinstance(kind, UnionType):
        [kind] = [option for option in typing.get_args(kind) if option is not NoneType]
    if isinstance(stored, dict) and "base64" in stored:
        dtype = {"<f8": np.float64, "<i8": np.int64}[stored["type"]]
        flat = np.frombuffer(base64.b64decode(stored["base64"], validate=True), dtype).copy()
        return flat.reshape(stored["shape"], order=stored["order"])
    if typing.get_origin(kind) is tuple:
        return tuple(_decoded(item, typing.get_args(kind)[0]) for item in stored)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        kinds = typing.get_type_hints(kind)
        return kind(**{item.name: _decoded(stored[item.name], kinds[item.name]) for item in dataclasses.fields(kind)})
    return kind(stored) if isinstance(kind, type) and issubclass(kind, float | Enum) else stored
