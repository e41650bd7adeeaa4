"""A run's smooth population as plain data, and population.json, in which a run folder keeps it."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from npsa.results.kept import Record, keep, kept, record_of, table_of
from npsa.results.run import Run
from pkmodels.arrays import Floats

POPULATION = "population.json"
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
    """The run's smooth population, if it has been estimated already."""

    def read(record: Record) -> Smooth:
        record |= {name: np.array(record[name], float) for name in _ARRAYS}
        record |= {name: table_of(**record[name]) for name in _TABLES}
        return Smooth(**{item.name: record[item.name.strip("_")] for item in fields(Smooth)})

    return kept(run, POPULATION, read)


def keep_smooth(run: Run, smooth: Smooth) -> None:
    record = {
        **{item.name.strip("_"): getattr(smooth, item.name) for item in fields(smooth)},
        **{name: getattr(smooth, name).tolist() for name in _ARRAYS},
        **{name: record_of(getattr(smooth, name)) for name in _TABLES},
    }
    keep(run, POPULATION, record)
