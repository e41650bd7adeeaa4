"""Turns DATE and clock times into hours since the start of each occasion."""

import datetime
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import pairwise

from io_pmetrics.data.dates import ClockTime, clock_time, day_number, has_unknown_zone, split_stamp
from io_pmetrics.data.day_column import with_days_added
from io_pmetrics.table import Row, Table
from pkmodels.errors import located, shortened

ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day", "ydm": "year/day/month"}
_USUAL_ORDERS = ("dmy", "mdy", "ymd")
_UNDATED = re.compile(r"([0-9]{1,5}):([0-5][0-9])(?::([0-5][0-9]))?")
_STUDY_DAY = re.compile(r"-?[0-9]{1,4}([.,]0+)?")
_YEAR = 365 * 24
_LAST_SECOND = (datetime.datetime.max - datetime.datetime.min) // datetime.timedelta(seconds=1)


@dataclass(frozen=True)
class _Reading:
    """A row's clock time, and its day's number in each order of day, month and year that gives a valid date."""

    row: Row
    days: dict[str, float]
    clock: ClockTime

    def hours(self, order: str) -> float:
        """The hours since a fixed midnight, in UTC if the row has a time zone."""
        return 24 * self.days[order] + self.clock.hours - (self.clock.offset or 0)


def with_elapsed_times(
    table: Table, resets: Callable[[Row], bool], order: str | None, *, nonmem: bool = False
) -> Table:
    """The table with TIME as hours since each occasion's first row, and without a DATE column.

    If no row has a date, the times stay as they are, unless they start again on each DAY. Rows that cannot be dated go
    to the table's faults. With `nonmem`, DATE may be the study day throughout, and TIME the time of day in decimal
    hours.
    """
    table = replace(table, columns=[name for name in table.columns if name != "date"])
    if not any("date" in row.cells or split_stamp(row.cells.get("time", "").lower()) for row in table.rows):
        return with_days_added(table, by_occasion(table.rows, resets))
    numbered = [_STUDY_DAY.fullmatch(row.cells["date"]) for row in table.rows if "date" in row.cells]
    study_days = nonmem and 2 * sum(map(bool, numbered)) > len(numbered)
    readings: dict[int, _Reading] = {}
    for row in table.rows:
        with table.faults.noted():
            readings[row.line] = _reading(row, order, nonmem, study_days)
    if not readings:
        table.faults.raise_any()
    rows = [reading.row for reading in readings.values()]
    occasions = [[readings[row.line] for row in own] for own in by_occasion(rows, resets)]
    for occasion in occasions:
        _require_zones_on_all_or_none(occasion)

    by_order = {name: _elapsed(occasions, name) for name in _common_orders(list(readings.values()))}
    orders, warnings = settled_orders(by_order, rows, nonmem)
    dated = [_at(row, hours) for row, hours in zip(rows, by_order[orders[0]], strict=True)]

    assumed = []
    if study_days:
        assumed.append("DATE was read as the study day")
    elif len(by_order) == 1 or len({*map(tuple, by_order.values())}) > 1:
        assumed.append(f"dates were read as {ORDERS[orders[0]]}")
    if nonmem:
        assumed.append("TIME was read as the time of day")
    if any(reading.clock.offset is not None for reading in readings.values()):
        assumed.append("time zones were allowed for")
    assumed.append("TIME became hours since each occasion's first row, rounded to 0.01.")
    table = replace(table, rows=dated, notes=[*table.notes, located("; ".join(assumed), table.source), *warnings])
    if study_days:
        return table
    return replace(table, date_orders=tuple(orders), origins=_origins(occasions, orders))


def moments_in(text: str, orders: Collection[str]) -> set[datetime.datetime]:
    """What a date with a clock time may mean, in these orders of day, month and year. Year-month-day always serves.

    The moments are aware of their time zone if the text has one.
    """
    stamp = split_stamp(text.lower())
    clock = clock_time(stamp[1]) if stamp else None
    if stamp is None or clock is None:
        return set()
    if re.match(r"[0-9]{4}\D", stamp[0]):
        orders = ["ymd"]
    days = [day_number(stamp[0], order) for order in orders]
    return {_moment(24 * day + clock.hours, clock.offset) for day in days if day}


def with_relative_times(table: Table, resets: Callable[[Row], bool]) -> Table:
    """Apply NONMEM's rule for a table with no DATE.

    If any TIME is a clock time, all times become hours since their occasion's first row.
    """
    if not any(_UNDATED.fullmatch(row.cells.get("time", "")) for row in table.rows):
        return table
    rows = []
    for occasion in by_occasion(table.rows, resets):
        origin = None
        for row in occasion:
            with table.faults.noted():
                hours = hours_in(row, "time")
                if origin is None:
                    origin = hours
                rows.append(_at(row, round(hours - origin, 10)))
    note = located("TIME holds clock times, which became hours since each occasion's first row.", table.source)
    return replace(table, rows=rows, notes=[*table.notes, note])


def hours_in(row: Row, column: str) -> float:
    """The hours in a cell that holds either decimal hours, or hours and minutes such as 36:30."""
    clock = _UNDATED.fullmatch(row.cells.get(column, ""))
    return int(clock[1]) + int(clock[2]) / 60 + int(clock[3] or 0) / 3600 if clock else row.required(column)


def by_occasion(rows: list[Row], resets: Callable[[Row], bool]) -> list[list[Row]]:
    """The rows, divided wherever ID changes or a row resets."""
    occasions: list[list[Row]] = []
    for row in rows:
        if not occasions or resets(row) or row.cells.get("id") != occasions[-1][-1].cells.get("id"):
            occasions.append([])
        occasions[-1].append(row)
    return occasions


def settled_orders(by_order: dict[str, list[float]], rows: list[Row], nonmem: bool) -> tuple[list[str], list[str]]:
    """The orders of day, month and year that the dates may be in, and a warning if NONMEM's rule had to decide.

    `by_order` has each row's hours since its occasion began, in each order that gives valid dates. Raises InputError if
    orders remain that give different times.

    The order of day and month is never guessed. But an order that takes the day for a two-digit year can be ruled out,
    because it puts a year or more between neighbouring rows. NONMEM's DATE has the month first, which is believed
    unless another order makes the study shorter.
    """
    leaps = {name: any(b and abs(b - a) > _YEAR - 48 for a, b in pairwise(hours)) for name, hours in by_order.items()}
    orders = list(by_order)
    if "ymd" in orders and all(leaps[name] != leaps["ymd"] for name in orders if name != "ymd"):
        orders = [name for name in orders if not leaps[name]] or orders
    lengths = {name: sum(map(abs, by_order[name])) for name in orders}
    first, *others = orders
    for other in others:
        for row, one, two in zip(rows, by_order[first], by_order[other], strict=True):
            if one == two:
                continue
            both = f"this row is at {one:g} h as {ORDERS[first]}, and at {two:g} h as {ORDERS[other]}"
            if nonmem and lengths.get("mdy") == min(lengths.values()):
                text = f"{both}. The month was taken to come first, as in NONMEM's DATE. If not, give `date_order`."
                return ["mdy"], [row.warning(text)]
            raise row.error(
                f"the dates are ambiguous: {both}. Say which with `date_order='{first}'` or `date_order='{other}'`, "
                "or write dates like 2024-01-31."
            )
    return orders, []


def _at(row: Row, hours: float) -> Row:
    """The row with these hours in TIME, and no DATE."""
    cells = {name: cell for name, cell in row.cells.items() if name != "date"}
    cells["time"] = row.written(hours)
    return replace(row, cells=cells)


def _reading(row: Row, order: str | None, decimal_hours: bool, study_days: bool) -> _Reading:
    date = row.cells.get("date", "").lower()
    time = row.cells.get("time", "").lower()
    if not date:
        date, time = split_stamp(time) or (date, time)
    if not date or not time:
        raise row.error(f"{'TIME' if date else 'DATE'} is missing. With dates, give every row a DATE and a clock TIME.")
    clock = _clock(row, time, decimal_hours)
    if study_days:
        if not _STUDY_DAY.fullmatch(date):
            raise row.error(
                f"the date is '{shortened(date)}', but other rows give the study day. Write all in one way."
            )
        return _Reading(row, dict.fromkeys(_USUAL_ORDERS, row.required("date")), clock)

    # Spreadsheets and DataFrames add midnight to a date. Its zone says nothing of TIME, unless it is the same time.
    stamp = split_stamp(date)
    attached = clock_time(stamp[1]) if stamp else None
    if stamp and attached and attached.hours in (0, clock.hours):
        date = stamp[0]
        if attached.hours and clock.offset is None:
            clock = attached
    days: dict[str, float] = {}
    for name in [order] if order else _USUAL_ORDERS:
        day = day_number(date, name)
        if day:
            days[name] = day
    if not days:
        shown = row.shown("date" if "date" in row.cells else "time")
        raise row.error(
            f"{shown}, which is no date{f' as {ORDERS[order]}' if order else ''}. Write it like 2024-01-31."
        )
    return _Reading(row, days, clock)


def _clock(row: Row, time: str, decimal_hours: bool) -> ClockTime:
    number = row.number_or_text("time")
    if decimal_hours and isinstance(number, float) and 0 <= number <= 24:
        return ClockTime(number)
    clock = clock_time(time)
    if clock is not None:
        return clock
    if has_unknown_zone(time):
        raise row.error(
            f"{row.shown('time')}, whose ending is no known time zone. Write the offset from UTC, as in 08:30+01:00, "
            "or leave the zone out of every row."
        )
    if "date" not in row.cells:
        raise row.error(f"{row.shown('time')}, but a date must be followed by a clock time such as 08:30 or 2:05 PM.")
    raise row.error(
        f"{row.shown('time')}, but with DATE it must be a clock time such as 08:30 or 2:05 PM. "
        "If TIME is in hours already, delete the DATE column."
    )


def _require_zones_on_all_or_none(occasion: list[_Reading]) -> None:
    zoned = [reading.row for reading in occasion if reading.clock.offset is not None]
    bare = [reading.row for reading in occasion if reading.clock.offset is None]
    if zoned and bare:
        raise bare[0].error(
            f"this time has no time zone, but on line {zoned[0].line} {zoned[0].shown('time')}, so the hours between "
            "them are not known. Give every row a zone, such as +01:00 or Z, or none."
        )


def _common_orders(readings: list[_Reading]) -> list[str]:
    orders = list(readings[0].days) if readings else list(_USUAL_ORDERS)
    for reading in readings:
        if not set(orders) & set(reading.days):
            raise reading.row.error(
                f"this date is {ORDERS[next(iter(reading.days))]}, but earlier ones are {ORDERS[orders[0]]}. "
                "Write all dates in one way, such as 2024-01-31."
            )
        orders = [name for name in orders if name in reading.days]
    return orders


def _elapsed(occasions: list[list[_Reading]], order: str) -> list[float]:
    """Each row's hours since its occasion's first row, to 0.01."""
    elapsed = []
    for occasion in occasions:
        origin = occasion[0].hours(order)
        # The first rounding removes the error of subtracting large numbers, which could tip the second either way.
        elapsed += [round(round(reading.hours(order) - origin, 7), 2) for reading in occasion]
    return elapsed


def _origins(occasions: list[list[_Reading]], orders: list[str]) -> dict[int, datetime.datetime]:
    """The moment of each occasion's first row, by its line.

    It is given in the time zone of the occasion's last row, so that later times come out as the ward's clock shows them
    even if it has changed in between.
    """
    origins = {}
    for occasion in occasions:
        first = occasion[0]
        offset = occasion[-1].clock.offset
        # The hours between rows may be certain while the day is not, as when all of them are on 04/03/2026.
        if len({first.days[order] for order in orders}) == 1:
            origins[first.row.line] = _moment(first.hours(orders[0]) + (offset or 0), offset)
    return origins


def _moment(hours: float, offset: float | None) -> datetime.datetime:
    """The date and time at a count of local hours in which the first day of the year 1 is day 1."""
    seconds = min(max(round(3600 * (hours - 24)), 0), _LAST_SECOND)
    moment = datetime.datetime.min + datetime.timedelta(seconds=seconds)
    if offset is None:
        return moment
    return moment.replace(tzinfo=datetime.timezone(datetime.timedelta(hours=offset)))
