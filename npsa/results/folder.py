"""Writes and reads run folders. A folder is finished once it has result.json, which is written last."""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from io_pmetrics.text import read_bytes
from npsa.results.csv_tables import from_csv, text_columns, to_csv
from npsa.results.saving import interrupted_save, replace_files, require_unlocked, require_writable, write_file
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Note, kind_of
from pkmodels.solvers.halt import CURRENT, Halted

FORMAT_VERSION = 2
RECORD, FIGURE, PAGE = "result.json", "obs_vs_pred.png", "report.html"
FIGURES, FORMATS = "figures", ("png", "pdf", "svg")
_TABLES = ("theta", "posterior", "pred", "cycles", "covs")
_INPUTS = ("data.csv", "model.txt")
# Attributes of a result whose key in result.json is spelt otherwise.
_KEYS = {"lambda_": "lambda", "_trace": "trace", "_literal_covariates": "literal_covariates"}
_FILES = (RECORD, *(f"{name}.csv" for name in _TABLES), *(f"inputs/{name}" for name in _INPUTS), FIGURE, PAGE)


def holds_run(folder: Path) -> bool:
    return (folder / RECORD).exists() or interrupted_save(folder, RECORD) is not None


def require_replaceable(folder: Path) -> None:
    """Raise InputError now, rather than after the fit, if another program holds one of an earlier run's files."""
    require_unlocked(folder / name for name in _FILES)


def check_destination(folder: Path, inputs: Mapping[str, bytes], force: bool) -> None:
    """Raise InputError unless a run can be written here and would replace nothing that it should not."""
    require_writable(folder)
    require_writable(folder / "inputs")
    if blocked := [name for name in _FILES if (folder / name).is_dir()]:
        raise InputError(located(f"has a folder named {blocked[0]}, where a run needs a file. Move it.", str(folder)))
    if force:
        return
    if holds_run(folder):
        raise InputError(
            located("holds a finished run. Choose another folder, or replace it with --force.", str(folder))
        )
    present = {name: read_bytes(path) for name in _INPUTS if (path := folder / "inputs" / name).exists()}
    # The very same inputs mark an interrupted write of this run, which may be completed.
    if present != inputs:
        ours = [*(f"{name}.csv" for name in _TABLES), FIGURE, PAGE]
        others = [f"inputs/{name}" for name, content in present.items() if content != inputs[name]]
        if clashes := others + [name for name in ours if (folder / name).exists()]:
            raise InputError(
                located(f"already holds {clashes[0]}. Choose another folder, or use --force.", str(folder))
            )


def write(folder: Path, result: Mapping[str, Any], force: bool) -> None:
    """`result` holds a result's attributes."""
    check_destination(folder, result["_inputs"], force)
    record = {
        "format_version": FORMAT_VERSION,
        **{_KEYS.get(name, name): value for name, value in result.items() if name not in (*_TABLES, "_inputs")},
        "warning_kinds": [kind_of(warning).value for warning in result["warnings"]],
        "agreement": result["agreement"].to_dict("records"),
        "text_columns": {name: text_columns(result[name]) for name in _TABLES},
    }
    files = {
        **{f"inputs/{name}": content for name, content in result["_inputs"].items()},
        **{f"{name}.csv": to_csv(result[name]).encode() for name in _TABLES},
        RECORD: (json.dumps(plain(record), indent=2, allow_nan=False) + "\n").encode(),
    }
    # The figures of a run that is replaced would pass for the new one's.
    drawn = [f"{FIGURES}/{path.name}" for kind in FORMATS for path in (folder / FIGURES).glob(f"*.{kind}")]
    replace_files(folder, files, outdated=(FIGURE, PAGE, *(drawn if holds_run(folder) else ())))


def require_format(kind: str) -> str:
    if kind not in FORMATS:
        raise InputError(f"the figures' format is {kind!r}, but must be png, pdf or svg.")
    return kind


def write_figure(path: Path, draw: Callable[[Any], object]) -> None:
    """`draw` takes a matplotlib Figure. The path's suffix is the format."""

    def content() -> bytes:
        CURRENT.get().check()
        from npsa.display.figures.common import rendered

        return rendered(draw, path.suffix[1:])

    write_extra(path, content)


def write_extra(path: Path, make: Callable[[], bytes]) -> None:
    """The numbers are safe by now, so a failure here is a warning."""
    try:
        write_file(path, make(), force=True)
    except Halted:
        pass  # whoever asked for the stop says what is missing
    except Exception as error:
        warnings.warn(f"The numbers are saved, but {path.name} could not be drawn: {error!r}", stacklevel=3)


def plain(value: Any) -> Any:
    """JSON has no NaN, and knows no NumPy types."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read(folder: Path) -> dict[str, Any]:
    """A result's attributes. A file that does not parse raises ValueError, KeyError or TypeError."""
    if folder.is_file():
        raise InputError(located("is a file, and not a run folder. Give the run's folder first.", str(folder)))
    if whole := interrupted_save(folder, RECORD):
        warnings.warn(
            f"Saving {folder} was cut off, so the run was read from {whole}, where it is whole.", stacklevel=3
        )
        folder = whole
    if not (folder / RECORD).is_file():
        raise InputError(located(f"is not a finished run: it has no {RECORD}.", str(folder)))
    record = json.loads(read_bytes(folder / RECORD))
    if (version := record.pop("format_version")) > FORMAT_VERSION:
        raise InputError(located(f"has format {version}, from a newer npsa. Upgrade npsa to open it.", str(folder)))
    if version == 1:
        record |= {"warning_kinds": [Kind.OTHER] * len(record["warnings"]), "literal_covariates": True}
    kinds = [Kind(kind) for kind in record.pop("warning_kinds")]
    record["warnings"] = [Note(*pair) for pair in zip(record["warnings"], kinds, strict=True)]
    record["d_bound"] = math.inf if record["d_bound"] is None else record["d_bound"]
    text, attributes = record.pop("text_columns"), {key: name for name, key in _KEYS.items()}
    agreement = [
        {key: math.nan if value is None else value for key, value in row.items()} for row in record["agreement"]
    ]
    return {
        **{attributes.get(key, key): value for key, value in record.items()},
        **{name: from_csv((folder / f"{name}.csv").read_bytes(), text[name]) for name in _TABLES},
        "agreement": pd.DataFrame(agreement),
        "_inputs": {name: read_bytes(folder / "inputs" / name) for name in _INPUTS},
    }
