"""The column CENS, which says that a level is censored, that it is to be left out, or both."""

import re
from typing import NamedTuple

from io_pmetrics.table import Row
from pkmodels.subjects import Censoring, Observation

_EXCLUDE = "exclude"
_CENSORING = {
    **dict.fromkeys((0, "none"), Censoring.NONE),
    **dict.fromkeys((1, "bloq"), Censoring.BELOW),
    **dict.fromkeys((-1, "aloq"), Censoring.ABOVE),
}
_CENSORING_WORDS = {Censoring.BELOW: "bloq", Censoring.ABOVE: "aloq"}
# A censored level that is left out keeps its word, so that its OUT can still be told for a limit.
_EXCLUSION = re.compile(rf"{_EXCLUDE}(?:[\s_]+(bloq|aloq))?")


class CensCell(NamedTuple):
    """What an observation row's CENS says of its OUT."""

    censoring: Censoring
    is_excluded: bool


def read_cens(row: Row) -> CensCell:
    """Raises InputError if the cell holds anything unknown."""
    value = row.number_or_text("cens") if "cens" in row.cells else 0
    key = value.lower() if isinstance(value, str) else value
    if isinstance(key, str) and (exclusion := _EXCLUSION.fullmatch(key)):
        return CensCell(_CENSORING[exclusion[1] or "none"], is_excluded=True)
    if key not in _CENSORING:
        raise row.error(
            f"{row.shown('cens')}. Use 0 or none, 1 or bloq, -1 or aloq. To leave the level out, write {_EXCLUDE}, "
            f"or for a censored one '{_EXCLUDE} bloq' or '{_EXCLUDE} aloq'."
        )
    return CensCell(_CENSORING[key], is_excluded=False)


def has_exclusion_mark(row: Row) -> bool:
    """Whether a row of any kind has the mark that leaves a level out."""
    return bool(_EXCLUSION.fullmatch(row.cells.get("cens", "").lower()))


def written_cens(sample: Observation) -> int | str:
    """The cell that reads back as the sample's censoring and exclusion."""
    if sample.excluded_value is None:
        return int(sample.censoring)
    if sample.censoring:
        return f"{_EXCLUDE} {_CENSORING_WORDS[sample.censoring]}"
    return _EXCLUDE
