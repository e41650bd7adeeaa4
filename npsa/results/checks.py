"""A run's predictive checks as plain data, and checks.json, in which a run folder keeps the latest for its report."""

from dataclasses import dataclass, fields

import pandas as pd

from npsa.results.kept import Record, keep, kept, record_of, table_of
from npsa.results.run import Run

CHECKS = "checks.json"


@dataclass(frozen=True, kw_only=True, eq=False)
class Checks:
    """`tables` are those of `npsa.validate`, and `axis` names the column that is the time in them.

    `population` is words for the one that was simulated. The counts are those that were asked for.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    axis: str
    simulations: int
    folds: int
    bootstrap: int
    population: str


def kept_checks(run: Run) -> Checks | None:
    def read(record: Record) -> Checks:
        record["tables"] = {name: table_of(**table) for name, table in record["tables"].items()}
        return Checks(**{item.name: record[item.name] for item in fields(Checks)})

    return kept(run, CHECKS, read)


def keep_checks(run: Run, checks: Checks) -> None:
    keep(run, CHECKS, vars(checks) | {"tables": {name: record_of(table) for name, table in checks.tables.items()}})
