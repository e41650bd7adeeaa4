"""Reads a population from the literature: a small table of means or medians, spreads, limits and correlations."""

import math
from dataclasses import dataclass

import numpy as np

from io_pmetrics.table import Row, Table, read_table
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located, shortened, suggestion

_COLUMNS = ("parameter", "mean", "median", "sd", "cv", "distribution", "min", "max", "group", "share")
_REMARKS = ("unit", "units", "source", "reference", "note", "notes", "remarks", "comment", "comments")  # not read
_LOGGED = {"lognormal": True, "log-normal": True, "log": True, "normal": False}
_LARGEST_FRACTION = 3.0  # a larger CV is surely a percentage


@dataclass(frozen=True)
class Marginal:
    """A normal with this `centre` and `sd`, of the value or of its logarithm. The limits are of the value."""

    logged: bool
    centre: float
    sd: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Group:
    """`correlations` are in the order of the `marginals`, and on their scales."""

    share: float
    marginals: dict[str, Marginal]
    correlations: Floats


def parse_population(content: bytes, source: str) -> tuple[list[Group], list[str]]:
    """The groups, and notes on what was assumed. A row with no group belongs to all."""
    table = read_table(content, source, ["parameter"])
    table.faults.raise_any()
    if "parameter" not in table.columns or not table.rows:
        raise table.header_error("a population needs the column 'parameter', and a row for each parameter.")
    names = list(dict.fromkeys(_name(row) for row in table.rows))
    for column in (column for column in table.columns if column not in (*_COLUMNS, *_REMARKS, *names)):
        known = [*_COLUMNS, *names]
        raise table.header_error(
            f"'{shortened(column)}' is not one of {listing(known, 30)}.{suggestion(column, known)}"
        )
    labels = list(dict.fromkeys(row.cells["group"] for row in table.rows if "group" in row.cells)) or [""]
    groups = [_group(table, names, label, len(labels)) for label in labels]
    if not math.isclose(total := sum(group.share for group in groups), 1, abs_tol=0.011):
        raise InputError(located(f"the groups' shares add up to {total:g}, and not to 1.", source))
    for name in names:
        if len({(own.logged, own.lower, own.upper) for own in (group.marginals[name] for group in groups)}) > 1:
            raise InputError(located(f"{name} must have one distribution and the same limits in all groups.", source))
    return groups, table.notes


def _name(row: Row) -> str:
    if "parameter" not in row.cells:
        raise row.error("PARAMETER is missing. Name it.")
    return row.cells["parameter"].lower()


def _group(table: Table, names: list[str], label: str, count: int) -> Group:
    own, which = (
        [row for row in table.rows if row.cells.get("group", label) == label],
        f" in group {label}" * bool(label),
    )
    rows: dict[str, Row] = {}
    for row in own:
        if rows.setdefault(_name(row), row) is not row:
            raise row.error(f"{_name(row)} is given twice{which}. Keep one row.")
    if missing := [name for name in names if name not in rows]:
        raise InputError(located(f"{listing(missing)} is missing{which}. Add a row.", table.source))
    shares = {_fraction(row, "share") for row in own if "share" in row.cells} or ({1.0} if count == 1 else set())
    if len(shares) != 1 or not 0 < (share := shares.pop()) <= 1:
        raise InputError(located(f"there must be one SHARE{which}, above 0 and up to 1.", table.source))
    return Group(
        share, {name: _marginal(rows[name]) for name in names}, _correlations(rows, names, table.source, which)
    )


def _fraction(row: Row, column: str) -> float:
    text = row.cells[column]
    if text.endswith("%"):
        try:
            return float(text[:-1].replace(",", ".")) / 100
        except ValueError:
            raise row.error(f"{row.shown(column)}, which is not a percentage such as 30%.") from None
    if (value := row.required(column)) > _LARGEST_FRACTION:
        raise row.error(f"{row.shown(column)}. For a percentage write {value:g}%, or else {value / 100:g}.")
    return value


def _marginal(row: Row) -> Marginal:
    """A mean, an SD and a CV are always of the value itself, and before any limit is applied."""
    places = [name for name in ("mean", "median") if name in row.cells]
    spreads = [name for name in ("sd", "cv") if name in row.cells]
    if len(places) != 1 or len(spreads) != 1:
        raise row.error("give either MEAN or MEDIAN, and either SD or CV. A constant has a CV of 0.")
    if (logged := _LOGGED.get(row.cells.get("distribution", "lognormal").lower())) is None:
        raise row.error(f"{row.shown('distribution')}, but must be lognormal or normal.")
    place, by_cv = row.required(places[0]), spreads[0] == "cv"
    spread = _fraction(row, "cv") if by_cv else row.required("sd")
    lower, upper = (
        default if (own := row.number(key)) is None else own for key, default in (("min", -math.inf), ("max", math.inf))
    )
    if not (0 <= spread < 1e30 and abs(place) < 1e30 and lower <= place <= upper and lower < upper):
        raise row.error(f"the {spreads[0].upper()} must be 0 or more, and the {places[0].upper()} between MIN and MAX.")
    if not logged or (spread == 0 and place <= 0):
        return Marginal(False, place, spread * abs(place) if by_cv else spread, lower, upper)
    if place <= 0:
        raise row.error(f"{row.shown(places[0])}, but a log-normal value is above 0. Give the DISTRIBUTION normal.")
    ratio = (spread if by_cv else spread / place) ** 2
    if places[0] == "median" and not by_cv:  # then SD² = median² w (w - 1), where w is exp(variance)
        ratio = (math.sqrt(1 + 4 * ratio) - 1) / 2
    variance = math.log1p(ratio)
    return Marginal(True, math.log(place) - variance / 2 * (places[0] == "mean"), math.sqrt(variance), lower, upper)


def _correlations(rows: dict[str, Row], names: list[str], source: str, which: str) -> Floats:
    """A column with a parameter's name has the correlations with it. One triangle is enough."""
    matrix = np.where(np.eye(len(names)), 1, np.nan)
    for (i, first), (j, second) in ((a, b) for a in enumerate(names) for b in enumerate(names) if b[1] not in _COLUMNS):
        if (value := rows[first].number(second)) is not None:
            if abs(value) > 1 or not (np.isnan(matrix[i, j]) or matrix[i, j] == value):
                rule = "be from -1 to 1" if abs(value) > 1 else "be 1" if i == j else "equal its mirror image"
                raise rows[first].error(f"the correlation of {first} and {second} is {value:g}, but must {rule}.")
            matrix[i, j] = matrix[j, i] = value
    sizes, directions = np.linalg.eigh(matrix := np.nan_to_num(matrix))
    if sizes[0] < 1e-8:
        involved = [name for name, part in zip(names, directions[:, 0], strict=True) if abs(part) > 0.1]
        text = f"the correlations among {listing(involved)}{which} are impossible together, or leave no freedom."
        raise InputError(located(f"{text} Check their signs, or make them smaller. An empty one counts as 0.", source))
    return matrix
