"""A target: conditions that must all hold, and the MICs at which they are judged."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from io_pmetrics.table import read_table
from npsa.analyses.studies.conditions import Condition, require_fraction
from npsa.inputs.options import require_between
from npsa.inputs.sources import TableSource, table_content
from pkmodels.errors import InputError, listing, located


@dataclass(frozen=True)
class Target:
    """`mics` is one NaN if no condition needs any. `isolates` has each MIC's share, if there is a distribution."""

    conditions: list[Condition]
    mics: list[float]
    isolates: list[float] | None
    free_fraction: float

    @classmethod
    def of(
        cls,
        conditions: list[Condition],
        mics: Sequence[float] | None,
        distribution: TableSource | None,
        free_fraction: float,
    ) -> "Target":
        listed = [] if mics is None else np.atleast_1d(mics).tolist()
        for mic in listed:
            require_between("an MIC", mic, 0)
        require_between("free_fraction", free_fraction, 0)
        require_fraction("free_fraction", free_fraction)
        if not conditions:
            raise InputError('give a --target such as "auc/mic >= 400", or --measure with --success.')
        shares = {} if distribution is None else _shares(*table_content(distribution))
        listed = sorted({*listed, *shares}) if shares else list(dict.fromkeys(listed))
        if not any(each.by_mic for each in conditions):
            if listed or free_fraction < 1:
                raise InputError("no condition has an MIC in it, so MICs and a free fraction would do nothing.")
            return cls(conditions, [np.nan], None, 1.0)
        if not listed:
            raise InputError("the target needs an MIC. Give --mics, or --mic-distribution.")
        return cls(conditions, listed, [shares.get(mic, 0.0) for mic in listed] if shares else None, free_fraction)

    @property
    def words(self) -> list[str]:
        return [each.words(self.free_fraction) for each in self.conditions]

    def per_day(self) -> "Target":
        return replace(self, conditions=[each.per_day() for each in self.conditions])


def parsed_conditions(written: str | Sequence[str]) -> list[Condition]:
    return [Condition.parsed(each) for each in ([written] if isinstance(written, str) else written or ())]


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?%?", text, re.IGNORECASE))


def _shares(content: bytes, source: str) -> dict[float, float]:
    """From a table with a column of MICs, and one with the numbers of isolates. Other columns may hold text."""
    table = read_table(content, source, ["mic"])
    table.faults.raise_any()
    counted = [
        name
        for name in table.columns
        if name != "mic" and any(_is_number(row.cells.get(name, "")) for row in table.rows)
    ]
    if "mic" not in table.columns or len(counted) != 1:
        several = f" Keep one of {listing(counted)}." * (len(counted) > 1)
        raise table.header_error(f"one column must be named mic, and one other must count the isolates.{several}")
    counts: dict[float, float] = {}
    for row in table.rows:
        if row.cells.get("mic", "").startswith(("<", ">", "≤", "≥")):
            raise row.error(
                f"{row.shown('mic')}. To be cautious, write 0.5 for <=0.5, and the next dilution, 16, for >8."
            )
        mic, count = row.required("mic"), row.required(counted[0])
        if mic <= 0 or count < 0 or mic in counts:
            raise row.error("an MIC must be above 0 and have one row, and its count must be 0 or more.")
        counts[mic] = count
    if not (total := sum(counts.values())):
        raise InputError(located("has no isolates.", source))
    return {mic: count / total for mic, count in sorted(counts.items())}
