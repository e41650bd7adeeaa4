"""Reads a population from the literature: a small table of means or medians, spreads, limits and correlations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from io_pmetrics.headings import name_and_unit
from io_pmetrics.models.within_block import LARGEST_CV, LEAST_CV
from io_pmetrics.summary_rows import is_surely_summary
from io_pmetrics.table import Row, Table
from io_pmetrics.units import is_percent, is_unit, usual_spelling
from npsa.inputs.small_table import read_small_table, summarises
from npsa.inputs.sources import TableSource
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located, shortened, suggestion

MAX_NAMES = 100
MAX_GROUPS = 20
_CENTRES = ("mean", "median")
_SPREADS = ("sd", "cv")
_LIMITS = ("min", "max")
_COLUMNS = ("parameter", *_CENTRES, *_SPREADS, "iov", "distribution", *_LIMITS, "group", "share")
_UNIT_COLUMNS = ("unit", "units")
_REMARKS = ("source", "reference", "note", "notes", "remarks", "comment", "comments")  # not read
_LOGGED = {"lognormal": True, "log-normal": True, "log": True, "normal": False}
_WIDEST_SD = 5  # times the mean or the median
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


@dataclass(frozen=True)
class InterOccasionCV:
    """The CV of a quantity between a subject's visits, as a fraction, with the `line` that gives it."""

    cv: float
    line: int


@dataclass(frozen=True)
class PopulationFile:
    """What the file of a population from the literature says. All names are in lower case.

    `ranges` has the MIN and MAX of each row that gives either, and is infinite where one is not given. A row with
    no more states the range that the paper studied, of a covariate or of single doses (`dose`), and is in no group.
    `units` are by the row's name, and so are the CVs `between_visits`, from the column IOV. A row with no more than an
    IOV, as bioavailability may be, is in no group either.
    """

    source: str
    groups: list[Group]
    ranges: dict[str, tuple[float, float]]
    units: dict[str, str]
    between_visits: dict[str, InterOccasionCV]
    messages: list[str]


def read_population(source: TableSource) -> PopulationFile:
    """Read a population's file, or raise InputError."""
    table = read_small_table(
        source,
        ["parameter"],
        key="parameter",
        most_rows=MAX_NAMES * MAX_GROUPS,
        rows_are=f"rows ({MAX_NAMES} names in each of {MAX_GROUPS} groups)",
        is_entry=_is_parameter,
    )
    if "parameter" not in table.columns or not table.rows:
        raise table.header_error("a population needs the column 'parameter', and a row for each parameter.")
    _require_known_columns(table)
    table = _with_percent_signs(table)
    described = [row for row in table.rows if not _has_no_distribution(row)]
    if not described:
        raise table.header_error("no row has a MEAN or a MEDIAN. Give each parameter one, with its SD or CV.")
    groups = _groups(replace(table, rows=described))
    messages = [*table.notes, *_wide_spread_warnings(described)]
    ranges = _ranges(table.rows)
    return PopulationFile(table.source, groups, ranges, _units(table), _between_visits(table.rows), messages)


def _wide_spread_warnings(rows: list[Row]) -> Iterator[str]:
    """An SD that dwarfs a log-normal value is a code such as 999, a percentage, or in another unit."""
    for row in rows:
        if "sd" in row.cells and _marginal(row).logged:
            column = next(name for name in _CENTRES if name in row.cells)
            if row.required("sd") > _WIDEST_SD * row.required(column):
                text = f"{row.shown('sd')}, over {_WIDEST_SD} times the {column.upper()}, and was taken as it stands."
                yield row.warning(f"{text} Check the two, and put a percentage in the column CV.")


def _is_parameter(row: Row, others: list[Row]) -> bool:
    """A model may call a parameter N, SD or Total. Its row then has a centre and a spread of its own."""
    centres = [column for column in _CENTRES if column in row.cells]
    if not centres or not any(column in row.cells for column in _SPREADS):
        return _has_no_distribution(row)
    return not (is_surely_summary(row.cells.get("parameter", "")) and summarises(row, others, centres[0]))


def _has_no_distribution(row: Row) -> bool:
    """Whether the row gives only a range, or only inter-occasion variability."""
    has_something_else = any(column in row.cells for column in (*_LIMITS, "iov"))
    return has_something_else and not any(column in row.cells for column in (*_CENTRES, *_SPREADS))


def _name(row: Row) -> str:
    if "parameter" not in row.cells:
        raise row.error("PARAMETER is missing. Name it.")
    return name_and_unit(row.cells["parameter"])[0].lower()


def _require_known_columns(table: Table) -> None:
    names = list(dict.fromkeys(_name(row) for row in table.rows))
    if len(names) > MAX_NAMES:
        raise InputError(located(f"has {len(names):,} names, over the limit of {MAX_NAMES}. Keep fewer.", table.source))
    known = [*_COLUMNS, *names]
    for column in table.columns:
        if column not in (*known, *_UNIT_COLUMNS, *_REMARKS):
            raise table.header_error(
                f"'{shortened(column)}' is not one of {listing(known, 30)}.{suggestion(column, known)}"
            )
    _require_plain_units(table)


def _require_plain_units(table: Table) -> None:
    """A heading such as "SD (log)" or "CV (variance)" means other numbers than the column is read as."""
    of_values = {name: unit for name, unit in table.units.items() if name in (*_CENTRES, "sd", *_LIMITS)}
    for name, unit in table.units.items():
        if name in of_values:
            is_plain = is_unit(unit) and not is_percent(unit)
        else:
            is_plain = name not in ("cv", "iov", "share") or usual_spelling(unit) in ("%", "-", "fraction")
        if not is_plain:
            raise table.header_error(
                f"{name.upper()} is headed '{shortened(unit)}'. MEAN, MEDIAN, SD, MIN and MAX must be of the value "
                "itself, and a CV a percentage or a fraction."
            )
    if len({usual_spelling(unit) for unit in of_values.values()}) > 1:
        shown = listing(f"{name.upper()} in {unit}" for name, unit in of_values.items())
        raise table.header_error(f"the header has {shown}. Give them one unit.")


def _with_percent_signs(table: Table) -> Table:
    """Under a heading such as "CV (%)", each number gets its percent sign."""
    for column in ("cv", "iov", "share"):
        bare = [row for row in table.rows if column in row.cells and not row.cells[column].endswith("%")]
        if not bare or not is_percent(table.units.get(column, "")):
            continue
        largest = max(row.required(column) for row in bare)
        if 0 < largest <= 1:
            raise table.header_error(
                f"{column.upper()} is headed %, but is {largest:g} at most. Write {100 * largest:g} for "
                f"{100 * largest:g}%, or {largest:g}% if that is meant."
            )
        signed = {row.line: replace(row, cells={**row.cells, column: f"{row.required(column)}%"}) for row in bare}
        table = replace(table, rows=[signed.get(row.line, row) for row in table.rows])
    return table


def _limits(row: Row) -> tuple[float, float]:
    lower = row.number("min")
    upper = row.number("max")
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _ranges(rows: list[Row]) -> dict[str, tuple[float, float]]:
    ranges: dict[str, tuple[float, float]] = {}
    for row in rows:
        if any(column in row.cells for column in _LIMITS):
            lower, upper = _limits(row)
            if lower > upper:
                raise row.error(f"MIN is {lower:g}, above the MAX of {upper:g}. Swap them.")
            if ranges.setdefault(_name(row), (lower, upper)) != (lower, upper):
                raise row.error(f"{_name(row)} has another MIN or MAX on an earlier row. Give it one range.")
    return ranges


def _between_visits(rows: list[Row]) -> dict[str, InterOccasionCV]:
    """An IOV of 0 stands for none. Any other needs its percent sign, since papers also give a variance or an SD."""
    cvs: dict[str, InterOccasionCV] = {}
    for row in rows:
        if "iov" not in row.cells:
            continue
        cv = _fraction(row, "iov")
        if cv and not row.cells["iov"].endswith("%"):
            raise row.error(f"{row.shown('iov')}, which could be a CV, an SD or a variance. Write the CV, like 30%.")
        if cv and not LEAST_CV <= cv <= LARGEST_CV:
            raise row.error(f"{row.shown('iov')}, but must be 0, or from {LEAST_CV:.0%} to {LARGEST_CV:.0%}.")
        first = cvs.setdefault(_name(row), InterOccasionCV(cv, row.line))
        if first.cv != cv:
            raise row.error(f"{_name(row)} has another IOV on an earlier row. Give it one for all groups.")
    return {name: each for name, each in cvs.items() if each.cv}


def _units(table: Table) -> dict[str, str]:
    """A row's unit stands in the column UNIT, or after its name, as in "CL (L/h)"."""
    units: dict[str, str] = {}
    for row in table.rows:
        beside_name = name_and_unit(row.cells["parameter"])[1]
        if beside_name and not is_unit(beside_name):
            raise row.error(f"{row.shown('parameter')}, but '{beside_name}' is no unit. Write the model's name alone.")
        for unit in filter(None, [beside_name, *(row.cells.get(column) for column in _UNIT_COLUMNS)]):
            first = units.setdefault(_name(row), unit)
            if usual_spelling(first) != usual_spelling(unit):
                raise row.error(f"{_name(row)} is in {shortened(first)} and in {shortened(unit)}. Give it one unit.")
    return units


def _groups(table: Table) -> list[Group]:
    """A row with no group belongs to all."""
    names = list(dict.fromkeys(_name(row) for row in table.rows))
    labels = list(dict.fromkeys(row.cells["group"] for row in table.rows if "group" in row.cells)) or [""]
    if len(labels) > MAX_GROUPS:
        text = f"has {len(labels):,} groups, over the limit of {MAX_GROUPS}. Keep fewer."
        raise InputError(located(text, table.source))
    groups = [_group(table, names, label, len(labels)) for label in labels]
    total = sum(group.share for group in groups)
    if not math.isclose(total, 1, abs_tol=0.011):
        text = f"the groups' shares add up to {total:g}, and not to 1. Give each its own share, and no running total."
        raise InputError(located(text, table.source))
    for name in names:
        marginals = [group.marginals[name] for group in groups]
        if len({(each.logged, each.lower, each.upper) for each in marginals}) > 1:
            text = f"{name} must have one distribution and the same limits in all groups."
            raise InputError(located(text, table.source))
    return groups


def _group(table: Table, names: list[str], label: str, count: int) -> Group:
    own = [row for row in table.rows if row.cells.get("group", label) == label]
    which = f" in group {label}" if label else ""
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
    places = [name for name in _CENTRES if name in row.cells]
    spreads = [name for name in _SPREADS if name in row.cells]
    if len(places) != 1 or len(spreads) != 1:
        raise row.error("give either MEAN or MEDIAN, and either SD or CV. A constant has a CV of 0.")
    if (logged := _LOGGED.get(row.cells.get("distribution", "lognormal").lower())) is None:
        raise row.error(f"{row.shown('distribution')}, but must be lognormal or normal.")
    place = row.required(places[0])
    by_cv = spreads[0] == "cv"
    spread = _fraction(row, "cv") if by_cv else row.required("sd")
    lower, upper = _limits(row)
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
