"""Writes and reads run folders, and brings those of earlier formats up to date."""

import json
import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from io_pmetrics.files_read import not_recording_reads
from io_pmetrics.text import read_bytes
from npsa.inputs.labels import Labels
from npsa.results.checks import kept_checks
from npsa.results.csv_tables import from_csv, text_columns, to_csv
from npsa.results.destination import (
    CHECKPOINT,
    LABELS,
    POPULATION,
    RECORD,
    RUN_FILES,
    TABLES,
    check_destination,
    holds_run,
    is_input,
    pmetrics_run,
    refuse_users_file,
    require_no_input,
)
from npsa.results.digests import digest
from npsa.results.json_values import json_bytes
from npsa.results.kept import kept_files
from npsa.results.locks import wait_for_change
from npsa.results.run import Kept, Run, has_support_points
from npsa.results.saving import interrupted_save, replace_files
from npsa.results.smooth import kept_smooth
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Note, kind_of

FORMAT_VERSION = 3
# A run that has support points is written in this format, which earlier releases open too.
_FORMAT_WITH_SUPPORT_POINTS = 2
FIGURES = "figures"
SMOOTH_PREFIX = "smooth_"
"""The names of the smooth population's figures start with this, in a run that also has support points."""
FIGURE_FORMATS = ("png", "pdf", "svg")
_INPUTS = ("data.csv", "model.txt")
# The hashes are among the settings in the file, where earlier releases, which do not know them, let them be.
_DIGESTS = "inputs_sha256"
# The names that a report's figures can have. Any other file in figures/ is the user's.
_FIGURE_NAME = re.compile(
    rf"({SMOOTH_PREFIX})?((obs_vs_pred|obs_vs_pred_log|residuals|population_residuals)(_\d+)?"
    r"|subjects(_\d+)?_sheet\d+|covariate_[a-z0-9_]+|marginals|correlations)"
    r"|vpc|vpc_log|vpc_censored|npde|support_points|trace"
)
_READINGS = 5
# The fields of a run whose key in result.json is spelt otherwise.
_KEYS = {"lambda_": "lambda", "_trace": "trace", "_literal_covariates": "literal_covariates"}


def check_run_folder(folder: Path, inputs: Mapping[str, bytes], force: bool, before_work: bool = False) -> None:
    """Raise InputError unless a run with these input files can be written here."""
    present = {}
    with not_recording_reads():
        for name in _INPUTS:
            if (folder / "inputs" / name).is_file():
                present[name] = digest(read_bytes(folder / "inputs" / name))
    changed = [f"inputs/{name}" for name in _INPUTS if present.get(name) != digest(inputs[name])]
    # The very same inputs with no result.json are what an interrupted write of this run leaves, so it may be completed.
    completes = not changed and not holds_run(folder)
    if not (holds_run(folder) or (folder / "theta.csv").exists() or pmetrics_run(folder)):
        require_no_input(folder / name for name in changed)
        for name in changed:
            if (folder / name).is_file():
                refuse_users_file(folder / name)
    check_destination(folder, [*RUN_FILES, *changed], force or completes, before_work=before_work)


def files_of_run(folder: Path) -> list[str]:
    """The names of the files in a run's folder that are the run's own, with result.json first."""
    names = [*RUN_FILES, CHECKPOINT, *(f"inputs/{name}" for name in _INPUTS), *_saved_figures(folder)]
    return [name for name in names if (folder / name).is_file()]


def _saved_figures(folder: Path) -> list[str]:
    return [
        f"{FIGURES}/{path.name}"
        for path in sorted((folder / FIGURES).glob("*"))
        if path.suffix[1:] in FIGURE_FORMATS and _FIGURE_NAME.fullmatch(path.stem)
    ]


def write_run(folder: Path, run: Run, force: bool) -> None:
    """Write the run's numbers. The caller must have claimed the folder."""
    check_run_folder(folder, run._inputs, force)
    in_record = [item.name for item in fields(run) if item.name not in (*TABLES, "_inputs", "_labels", "_kept")]
    record = {
        "format_version": _FORMAT_WITH_SUPPORT_POINTS if has_support_points(run) else FORMAT_VERSION,
        **{_KEYS.get(name, name): getattr(run, name) for name in in_record},
        "warning_kinds": [kind_of(warning).value for warning in run.warnings],
        "agreement": run.agreement.to_dict("records"),
        "text_columns": {name: text_columns(getattr(run, name)) for name in TABLES},
    }
    if run._kept.digests is not None:
        record["settings"] = {**run.settings, _DIGESTS: run._kept.digests}
    for read in (kept_smooth, kept_checks):  # from the run's former folder, so that they are saved too
        read(run)
    inputs = {f"inputs/{name}": content for name, content in run._inputs.items()}
    for name in inputs:
        if is_input(folder / name):  # It has the same lines, or it would have been refused, and it keeps its bytes.
            inputs[name] = (folder / name).read_bytes()
    files = {
        **inputs,
        **{f"{name}.csv": to_csv(getattr(run, name)).encode() for name in TABLES},
        **kept_files(run),
        **({LABELS: json_bytes(dict(run._labels.texts))} if run._labels.texts else {}),
        RECORD: json_bytes(record),
    }
    outdated = list(RUN_FILES)
    if holds_run(folder):  # The old run's figures would pass for the new one's.
        outdated += _saved_figures(folder)
    replace_files(folder, files, outdated)
    run._kept.folder = folder.absolute()


def read_run(folder: Path) -> Run:
    """If another command replaces the run while it is read, it is read again, so that it is never some of each."""
    for _ in range(_READINGS):
        wait_for_change(folder)
        before = _record_bytes(folder)
        try:
            run = _read_or_explain(folder)
        except InputError:
            wait_for_change(folder)
            if _record_bytes(folder) == before:
                raise
        else:
            if _record_bytes(folder) == before:
                return run
    raise InputError(located("keeps being replaced by another command. Wait for that to end.", str(folder)))


def _record_bytes(folder: Path) -> bytes | None:
    try:
        return (folder / RECORD).read_bytes()
    except (OSError, ValueError):
        return None


def _read_or_explain(folder: Path) -> Run:
    try:
        with not_recording_reads():  # A run may be opened, and then saved in its own place.
            return _read(folder)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(located(f"is damaged, or is not a run of npsa ({error!r}).", str(folder))) from None


def _read(folder: Path) -> Run:
    if folder.is_file():
        raise InputError(
            located(
                "is a file, and not a run folder. Give the run's folder. In forecasts, doses and dosing studies, "
                "a population from the literature may take its place, with its `model`.",
                str(folder),
            )
        )
    if whole := interrupted_save(folder, RECORD):
        text = f"Saving {folder} was cut off, so the run was read from {whole}, where it is whole."
        warnings.warn(Note(text, Kind.SAVING), stacklevel=5)
        folder = whole
    if pmetrics_run(folder):
        raise InputError(located("is a run of Pmetrics. Make it one of npsa with `npsa import` first.", str(folder)))
    if not (folder / RECORD).is_file():
        raise InputError(located(f"is not a finished run: it has no {RECORD}.", str(folder)))
    record = json.loads(read_bytes(folder / RECORD))
    if (version := record.pop("format_version")) > FORMAT_VERSION:
        raise InputError(located(f"has format {version}, from a newer npsa. Upgrade npsa to open it.", str(folder)))
    record = _migrated(record, version)
    kinds = [Kind(kind) for kind in record.pop("warning_kinds")]
    record["warnings"] = [Note(text, kind) for text, kind in zip(record["warnings"], kinds, strict=True)]
    record["d_bound"] = math.inf if record["d_bound"] is None else record["d_bound"]
    record["agreement"] = pd.DataFrame(
        [{key: math.nan if value is None else value for key, value in row.items()} for row in record["agreement"]]
    )
    text_by_table = record.pop("text_columns")
    field_names = {key: name for name, key in _KEYS.items()}
    digests = record["settings"].pop(_DIGESTS, None)
    run = Run(
        **{field_names.get(key, key): value for key, value in record.items()},
        **{name: from_csv((folder / f"{name}.csv").read_bytes(), text_by_table[name]) for name in TABLES},
        _inputs={name: read_bytes(folder / "inputs" / name) for name in _INPUTS},
        _labels=_labels(folder / LABELS),
        _kept=Kept(folder.absolute(), digests=None if digests is None else dict(digests)),
    )
    if not has_support_points(run):
        _require_smooth_population(run, folder)
    return run


def _require_smooth_population(run: Run, folder: Path) -> None:
    """Raise InputError unless a run that has no support points has the population that is its whole result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That would promise that the population is made again.
        if kept_smooth(run) is not None:
            return
    problem = (
        f"has no {POPULATION} that belongs to its inputs and tables: one of those is missing, damaged or was edited. "
        "Put back what was there, or fit again."
    )
    raise InputError(located(problem, str(folder)))


def _labels(path: Path) -> Labels:
    """Damaged labels must not keep a run from opening."""
    try:
        return Labels({key: str(text) for key, text in json.loads(read_bytes(path)).items()} if path.exists() else {})
    except (ValueError, AttributeError):
        warnings.warn(Note(f"{path} is damaged, and was not used. Give the labels again.", Kind.SAVING), stacklevel=6)
        return Labels()


def _migrated(record: dict[str, Any], version: int) -> dict[str, Any]:
    """An earlier result.json in today's format. Each change of the format adds a step here."""
    if version < 2:
        record |= {"warning_kinds": [Kind.OTHER] * len(record["warnings"]), "literal_covariates": True}
    return record
