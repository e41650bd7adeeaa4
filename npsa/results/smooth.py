"""A run's smooth population as plain data, and population.json, in which a run folder keeps it."""

import contextlib
import hashlib
import json
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from npsa.likelihood.ranks import is_root
from npsa.results.csv_tables import to_csv
from npsa.results.destination import holds_run
from npsa.results.json_values import json_bytes, plain
from npsa.results.run import Run
from npsa.results.saving import write_atomically
from pkmodels.arrays import Floats
from pkmodels.notes import Kind, Note, kind_of

POPULATION = "population.json"
_FORMAT_VERSION = 1
_ARRAYS = ("shares", "means", "covariances")
_TABLES = ("parameters", "correlations", "groups", "candidates", "subjects")


@dataclass(frozen=True, kw_only=True, eq=False)
class Smooth:
    """The first three fields are those of `Normals`. docs/reference/run-folder.md explains the others."""

    shares: Floats
    means: Floats
    covariances: Floats
    gamma: list[float | None]
    lambda_: list[float | None]
    fixed: dict[str, float]
    log_likelihood: float
    monte_carlo_error: float
    parameters: pd.DataFrame
    correlations: pd.DataFrame
    groups: pd.DataFrame
    candidates: pd.DataFrame
    subjects: pd.DataFrame
    warnings: list[str]


def kept_smooth(run: Run) -> Smooth | None:
    """The run's smooth population, if it has been estimated already. A file that is damaged or another's is ignored."""
    kept, fingerprint = run._kept, _fingerprint(run)
    if fingerprint not in kept.files and kept.folder is not None:
        with contextlib.suppress(OSError):
            content = (kept.folder / POPULATION).read_bytes()
            if _parsed(content, fingerprint):
                kept.files[fingerprint] = content
    return _parsed(kept.files[fingerprint], fingerprint) if fingerprint in kept.files else None


def keep_smooth(run: Run, smooth: Smooth) -> None:
    """Keep it with the run, and in the run's folder if that can be written."""
    fingerprint, folder = _fingerprint(run), run._kept.folder
    record = {
        "format_version": _FORMAT_VERSION,
        "fingerprint": fingerprint,
        **{item.name.strip("_"): getattr(smooth, item.name) for item in fields(smooth)},
        **{name: getattr(smooth, name).tolist() for name in _ARRAYS},
        **{name: _record_of(getattr(smooth, name)) for name in _TABLES},
        "warning_kinds": [kind_of(warning).value for warning in smooth.warnings],
    }
    run._kept.files[fingerprint] = content = json_bytes(record)
    if folder is not None and is_root():
        with contextlib.suppress(OSError):
            if holds_run(folder):
                write_atomically(folder / POPULATION, content)


def smooth_file(run: Run) -> dict[str, bytes]:
    """The file to save with a run, if there is one."""
    return {POPULATION: run._kept.files[_fingerprint(run)]} if kept_smooth(run) else {}


def _fingerprint(run: Run) -> str:
    """Of all that the smooth population depends on, so that one is never taken for another run's."""
    described = json.dumps(plain([run.seed, run.settings, run.gamma, run.lambda_, run.fixed]), sort_keys=True)
    parts = [run._inputs["data.csv"], run._inputs["model.txt"], to_csv(run.theta).encode(), described.encode()]
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _parsed(content: bytes, fingerprint: str) -> Smooth | None:
    try:
        record: dict[str, Any] = json.loads(content)
        if (record["format_version"], record["fingerprint"]) != (_FORMAT_VERSION, fingerprint):
            return None
        record |= {name: np.array(record[name], float) for name in _ARRAYS}
        record |= {name: _table(**record[name]) for name in _TABLES}
        record["warnings"] = list(map(Note, record["warnings"], map(Kind, record["warning_kinds"])))
        return Smooth(**{item.name: record[item.name.strip("_")] for item in fields(Smooth)})
    except (ValueError, KeyError, TypeError):
        return None


def _table(columns: list[str], data: list[list[Any]]) -> pd.DataFrame:
    return pd.DataFrame([[np.nan if cell is None else cell for cell in row] for row in data], columns=columns)


def _record_of(table: pd.DataFrame) -> dict[str, list[Any]]:
    """`to_dict` would not do, since a parameter may have the name of another column, such as `share`."""
    return {"columns": table.columns.tolist(), "data": table.to_numpy(object).tolist()}
