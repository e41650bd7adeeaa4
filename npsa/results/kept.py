"""Records that are worked out from a run after its fit, and are then kept with it and in its folder."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from npsa.likelihood.ranks import is_root
from npsa.results.csv_tables import to_csv
from npsa.results.destination import holds_run
from npsa.results.json_values import json_bytes, plain
from npsa.results.run import Run
from npsa.results.saving import write_atomically
from pkmodels.notes import Kind, Note, kind_of

Value = TypeVar("Value")
Record = dict[str, Any]
_FORMAT_VERSION = 1


def kept(run: Run, name: str, read: Callable[[Record], Value]) -> Value | None:
    """What `read` makes of the record in that file. A file that is damaged, or is another run's, is ignored."""
    files, folder, key = run._kept.files, run._kept.folder, (name, _fingerprint(run))
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(content := files.get(key) or (b"" if folder is None else (folder / name).read_bytes()))
        if (record["format_version"], record["fingerprint"]) == (_FORMAT_VERSION, key[1]):
            record["warnings"] = list(map(Note, record["warnings"], map(Kind, record["warning_kinds"])))
            value, files[key] = read(record), content
            return value
    return None


def keep(run: Run, name: str, record: Mapping[str, Any]) -> None:
    """Keep it with the run, and in the run's folder if that can be written. A record has `warnings`."""
    fingerprint, folder = _fingerprint(run), run._kept.folder
    kinds = [kind_of(warning).value for warning in record["warnings"]]
    content = json_bytes(
        {"format_version": _FORMAT_VERSION, "fingerprint": fingerprint, **record, "warning_kinds": kinds}
    )
    run._kept.files[name, fingerprint] = content
    if folder is not None and is_root():
        with contextlib.suppress(OSError):
            if holds_run(folder):
                write_atomically(folder / name, content)


def kept_files(run: Run) -> dict[str, bytes]:
    """The files to save with a run, of the records that have been kept or read."""
    own = _fingerprint(run)
    return {name: content for (name, fingerprint), content in run._kept.files.items() if fingerprint == own}


def _fingerprint(run: Run) -> str:
    """Of all that a record depends on, so that one is never taken for another run's."""
    described = json.dumps(plain([run.seed, run.settings, run.gamma, run.lambda_, run.fixed]), sort_keys=True)
    parts = [run._inputs["data.csv"], run._inputs["model.txt"], to_csv(run.theta).encode(), described.encode()]
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def table_of(columns: list[str], data: list[list[Any]]) -> pd.DataFrame:
    return pd.DataFrame([[np.nan if cell is None else cell for cell in row] for row in data], columns=columns)


def record_of(table: pd.DataFrame) -> dict[str, list[Any]]:
    """`to_dict` would not do, since a parameter may have the name of another column, such as `share`."""
    return {"columns": table.columns.tolist(), "data": table.to_numpy(object).tolist()}
