"""Records that are worked out from a run after its fit, and are then kept with it and in its folder."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from npsa.likelihood.ranks import is_root
from npsa.results.csv_tables import to_csv
from npsa.results.destination import RECORD
from npsa.results.json_values import json_bytes, plain
from npsa.results.locks import changing
from npsa.results.run import Run
from npsa.results.saving import interrupted_save, write_atomically
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Note, kind_of

Value = TypeVar("Value")
Record = dict[str, Any]


def kept(
    run: Run, name: str, read: Callable[[Record], Value], is_whole: Callable[[Value], bool], newest_format: int = 1
) -> Value | None:
    """What `read` makes of the record in that file. One that is damaged, or is another run's, is ignored.

    A record's checksum shows any damage. Those of 0.2 have none, so `is_whole` must judge what was read from them.
    `read` must take every format up to the newest.

    The folder's record goes before the one in memory, since another command may have replaced it.
    """
    key = (name, _fingerprint(run, run._inputs))
    in_memory = run._kept.files.get(key)
    in_folder = _content_in_folder(run, name)
    if in_folder is not None and in_folder not in (in_memory, run._kept.superseded.get(name)):
        value = _checked(run, in_folder, read, is_whole, newest_format)
        if value is not None:
            if in_memory is not None:
                run._kept.files.clear()  # The other records may rest on the one that was replaced.
            run._kept.files[key] = in_folder
            return value
    if in_memory is not None:
        return read(_with_notes(json.loads(in_memory)))
    folder = run._kept.folder
    if in_folder is not None and folder is not None and is_saved_in(run, folder):
        problem = f"{folder / name} is damaged, or is another run's, and was not used."
        warnings.warn(Note(f"{problem} The command that needs it makes it again.", Kind.SAVING), stacklevel=2)
    return None


def _content_in_folder(run: Run, name: str) -> bytes | None:
    if run._kept.folder is None:
        return None
    try:
        return (run._kept.folder / name).read_bytes()
    except OSError:
        return None


def _checked(
    run: Run, content: bytes, read: Callable[[Record], Value], is_whole: Callable[[Value], bool], newest_format: int
) -> Value | None:
    """What `read` makes of a file's content, or None if that is damaged or is another run's."""
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError, OverflowError):
        record = json.loads(content)
        checksum = record.pop("checksum", None)
        is_known_format = record["format_version"] in range(1, newest_format + 1)
        is_own = is_known_format and _is_fingerprint_of(run, record["fingerprint"])
        may_lack_checksum = record["format_version"] == 1
        if is_own and (checksum == _checksum(record) or (checksum is None and may_lack_checksum)):
            value = read(_with_notes(record))
            if checksum is not None or is_whole(value):
                return value
    return None


def keep(run: Run, name: str, record: Mapping[str, Any], format_version: int = 1) -> None:
    """Keep it with the run, and in the run's folder if that can be written. A record has `warnings`."""
    fingerprint, content = kept_content(run, record, format_version)
    run._kept.files[name, fingerprint] = content
    folder = run._kept.folder
    if folder is not None and is_root():
        with contextlib.suppress(OSError, InputError), beside(run, folder):
            write_atomically(folder / name, content)
    in_folder = _content_in_folder(run, name)
    run._kept.superseded[name] = None if in_folder == content else in_folder


def kept_content(run: Run, record: Mapping[str, Any], format_version: int) -> tuple[str, bytes]:
    """The run's fingerprint, and the content of the file that keeps this record."""
    fingerprint = _fingerprint(run, run._inputs)
    kinds = [kind_of(warning).value for warning in record["warnings"]]
    whole = plain({"format_version": format_version, "fingerprint": fingerprint, **record, "warning_kinds": kinds})
    return fingerprint, json_bytes({**whole, "checksum": _checksum(whole)})


@contextlib.contextmanager
def beside(run: Run, folder: Path) -> Iterator[None]:
    """Hold a run's folder while a file is added to it. Raises InputError if the run has been replaced meanwhile."""
    if folder.exists():
        with changing(folder):
            if is_saved_in(run, folder):
                yield
                return
    raise InputError(located("no longer holds the run that was read from it. Repeat this command.", str(folder)))


def is_saved_in(run: Run, folder: Path) -> bool:
    try:
        record = json.loads((interrupted_save(folder, RECORD) or folder).joinpath(RECORD).read_bytes())
        return [record["log_likelihood"], record["seconds"]] == plain([run.log_likelihood, run.seconds])
    except (OSError, ValueError, KeyError, TypeError):
        return False


def kept_files(run: Run) -> dict[str, bytes]:
    """The files to save with a run, of the records that have been kept or read."""
    own = _fingerprint(run, run._inputs)
    return {name: content for (name, fingerprint), content in run._kept.files.items() if fingerprint == own}


def _with_notes(record: Record) -> Record:
    pairs = zip(record["warnings"], record["warning_kinds"], strict=True)
    return record | {"warnings": [Note(text, Kind(kind)) for text, kind in pairs]}


def _checksum(record: Record) -> str:
    """Of the values and not of their layout, which an editor may change."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def _fingerprint(run: Run, inputs: Mapping[str, bytes]) -> str:
    """Of all that a record depends on, so that one is never taken for another run's."""
    described = json.dumps(plain([run.seed, run.settings, run.gamma, run.lambda_, run.fixed]), sort_keys=True)
    parts = [inputs["data.csv"], inputs["model.txt"], to_csv(run.theta).encode(), described.encode()]
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _is_fingerprint_of(run: Run, fingerprint: str) -> bool:
    """The inputs may have had other line endings when the record was made, as in a folder that git has kept."""
    for data in _with_each_line_ending(run._inputs["data.csv"]):
        for model in _with_each_line_ending(run._inputs["model.txt"]):
            if _fingerprint(run, {"data.csv": data, "model.txt": model}) == fingerprint:
                return True
    return False


def _with_each_line_ending(content: bytes) -> list[bytes]:
    unix = content.replace(b"\r\n", b"\n")
    return list(dict.fromkeys([content, unix, unix.replace(b"\n", b"\r\n")]))


def are_finite(table: pd.DataFrame, columns: list[str]) -> bool:
    """Whether the table has rows, and a number in each of them in these columns."""
    return len(table) > 0 and bool(np.isfinite(table[columns].to_numpy(float)).all())


def table_of(columns: list[str], data: list[list[Any]]) -> pd.DataFrame:
    if any(len(row) != len(columns) for row in data):
        raise ValueError("A row has not as many cells as there are columns.")
    return pd.DataFrame([[np.nan if cell is None else cell for cell in row] for row in data], columns=columns)


def record_of(table: pd.DataFrame) -> dict[str, list[Any]]:
    """`to_dict` would not do, since a parameter may have the name of another column, such as `share`."""
    return {"columns": table.columns.tolist(), "data": table.to_numpy(object).tolist()}
