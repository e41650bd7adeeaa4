"""Reads a Pmetrics data file into subjects."""

import difflib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import groupby

from io_pmetrics.data.cens_column import has_exclusion_mark, read_cens
from io_pmetrics.data.clock import with_elapsed_times
from io_pmetrics.data.columns import (
    has_clock_times,
    suggests_infusions,
    unit_warnings,
    with_duration_named,
    with_namesakes_apart,
    with_one_time_unit,
    with_required_named,
)
from io_pmetrics.data.labels import with_numbered_labels
from io_pmetrics.data.slips import slip_warnings
from io_pmetrics.summary_rows import is_surely_summary, summary_labels
from io_pmetrics.table import Row, Table
from io_pmetrics.table_reader import read_table
from io_pmetrics.text import decode
from pkmodels.conventions import Conventions
from pkmodels.errors import Faults, InputError, listing, located
from pkmodels.notes import Kind, Note, noted, reworded
from pkmodels.regimen import MAX_REPEATS
from pkmodels.subjects import NOT_MEASURED, Assay, CovariateValue, Data, Dose, Observation, Occasion, Subject

KEY_COLUMNS = ("id", "time")
"""The columns by which the header is told from other lines."""
MAX_TIME = 1e9
INTERPRETED = b"# npsa: units, thousands marks and rows of totals in this table are read as such."
"""The last line of a run's data, unless they are to be read literally."""
_REQUIRED = ("id", "time", "dose", "out")
_ASSAY = ("c0", "c1", "c2", "c3")
COLUMNS = ("id", "evid", "time", "dur", "dose", "addl", "ii", "input", "out", "outeq", "cens", *_ASSAY)
_NONMEM = ("amt", "dv", "rate", "cmt", "mdv", "ss")
_MOST_LINES = 30  # Any more levels that were left out are only counted.
OBSERVATION, DOSE, COVARIATES_ONLY, RESET = 0, 1, 2, 4
# The numeric columns that are read on each kind of row.
_NUMBERS = {
    OBSERVATION: ("time", "dose", "out", "outeq", *_ASSAY),
    COVARIATES_ONLY: ("time", "dose", "out"),
    **dict.fromkeys((DOSE, RESET), ("time", "dur", "dose", "addl", "ii", "input", "out")),
}


def parse_data(
    content: bytes, source: str, conventions: Conventions | None = None, from_zero: Collection[str] = ()
) -> Data:
    """Read a data file, or raise InputError with all that is wrong with it.

    `from_zero` names the columns, out of "input" and "outeq", that count from 0 even if they hold no 0.
    """
    table = read_table(content, source, KEY_COLUMNS)
    data = read_subjects(table, conventions or Conventions(), content, from_zero)
    table.faults.raise_any()
    return data


def parse_saved_data(content: bytes, source: str, conventions: Conventions | None = None) -> Data:
    """Read the data that a run keeps, as they were read when it was fitted.

    npsa 0.1 and 0.2 took every heading and row literally, so that "Dur (h)" was a covariate. Data that must be read in
    another way say so in their last line.
    """
    if INTERPRETED in content:
        return parse_data(content, source, conventions)
    conventions = conventions or Conventions()
    table = read_table(content, source, KEY_COLUMNS, literal=True)
    _check_header(table)
    data = _data(_with_hours(table, conventions), conventions, content, ())
    table.faults.raise_any()
    return data


def read_subjects(table: Table, conventions: Conventions, content: bytes, from_zero: Collection[str] = ()) -> Data:
    """Read as much of the table as possible, and add every error to its faults.

    If there are faults, the data are incomplete and are good only for further checks. A table that was converted
    from another format has no `content`.
    """
    table = with_duration_named(with_namesakes_apart(with_required_named(table)))
    table = _without_summary_rows(table)
    _check_header(table)
    table = replace(table, notes=[*table.notes, *unit_warnings(table)])
    timed = with_one_time_unit(_with_hours(table, conventions), dated=has_clock_times(table))
    if table.interpreted and content and INTERPRETED not in content:
        text, _ = decode(content, table.source)
        content = b"\n".join([text.rstrip("\n").encode(), INTERPRETED, b""])
    return _data(timed, conventions, content, from_zero)


def _with_hours(table: Table, conventions: Conventions) -> Table:
    return with_elapsed_times(table, _resets, conventions.date_order)


def _data(table: Table, conventions: Conventions, content: bytes, from_zero: Collection[str]) -> Data:
    numbered, labels = with_numbered_labels(table)
    reader = _Reader(numbered, conventions, from_zero, converted=not content)
    subjects = reader.subjects()
    return Data(
        subjects,
        tuple(reader.covariates),
        table.marked,
        table.source,
        (*reader.notes(), *slip_warnings(subjects, table.source)),
        content,
        conventions,
        reader.from_zero,
        labels,
        date_orders=numbered.date_orders,
        units={name: unit for name, unit in table.units.items() if name in table.columns},
    )


def _without_summary_rows(table: Table) -> Table:
    """A subject has several rows in a run, so one that happens to be called Max or SD is kept."""
    if not table.columns:
        return table
    labels = [row.cells.get("id") or row.cells.get(table.columns[0], "") for row in table.rows]
    found = summary_labels([label for label in labels if label])
    if not found:
        return table
    runs = [(label, len(list(run))) for label, run in groupby(labels)]
    subjects = {label for label, length in runs if length > 1}
    # A patient with no history has one row, whose sample was not measured.
    subjects |= {label for label, row in zip(labels, table.rows, strict=True) if row.cells.get("out") == "-99"}
    notes = list(table.notes)
    profiles = sorted(filter(is_surely_summary, found & subjects))
    if profiles and set(labels) - found:
        text = f"the rows of {listing(profiles)} were read as a subject's."
        notes.append(table.warning(f"{text} If they sum up the other subjects, delete them."))
    found -= subjects
    named = [f"'{label}' at line {row.line}" for label, row in zip(labels, table.rows, strict=True) if label in found]
    rows = [row for label, row in zip(labels, table.rows, strict=True) if label not in found]
    if not named or not rows:
        return replace(table, notes=notes)
    notes.append(table.warning(f"a row that sums up the others was left out ({listing(named)})."))
    return replace(table, rows=rows, notes=notes, interpreted=True)


def _check_header(table: Table) -> None:
    if missing := [name.upper() for name in _REQUIRED if name not in table.columns]:
        nonmem = " This looks like NONMEM's table: `npsa convert` rewrites it." if "amt" in table.columns else ""
        raise table.header_error(
            f"the header has no {' or '.join(missing)} column (it has {listing(table.columns, 20).upper()}). "
            f"A Pmetrics data file needs at least ID, TIME, DOSE and OUT.{nonmem}"
        )
    if not table.rows and not table.faults:
        raise table.header_error("there are no rows under the header.")


def _resets(row: Row) -> bool:
    return "evid" in row.cells and row.number_or_text("evid") == RESET


@dataclass
class _OpenOccasion:
    start: float
    origin: datetime | None
    doses: list[Dose] = field(default_factory=list)
    observations: list[Observation] = field(default_factory=list)
    covariates: dict[str, list[CovariateValue]] = field(default_factory=lambda: defaultdict(list))

    def closed(self) -> Occasion:
        covariates = {name: tuple(values) for name, values in self.covariates.items()}
        return Occasion(tuple(self.doses), tuple(self.observations), covariates, self.start, self.origin)


class _Reader:
    def __init__(self, table: Table, conventions: Conventions, from_zero: Collection[str], converted: bool) -> None:
        self._converted = converted  # from another format, whose converter has said what its columns look like
        self.table, self.conventions, self.faults = table, conventions, table.faults
        self.covariates = [name for name in table.columns if name not in COLUMNS]
        self._assumed: dict[str, list[int]] = defaultdict(list)
        self._infused: set[int] = set()
        self._without_duration: list[tuple[int, Row]] = []  # each with its input
        self._excluded_lines: list[int] = []
        # Only the rows that use INPUT or OUTEQ decide whether it counts from 0, as spreadsheets pad the others with 0.
        self._used: dict[str, set[int]] = {"input": set(), "outeq": set()}
        for row in table.rows:
            with Faults().noted():  # an error is dropped here, and reported when the row is read
                column = "outeq" if _evid(row) == OBSERVATION else "input"
                if (number := row.whole_number(column)) is not None and (column == "outeq" or row.number("dose")):
                    self._used[column].add(number)
        self.from_zero = frozenset(name for name, used in self._used.items() if 0 in used or name in from_zero)

    def notes(self) -> tuple[str, ...]:
        notes: list[str] = []
        for name, used in self._used.items():
            if 0 in used:
                # With 0 alone there is nothing to confuse. Beside other numbers, a stray 0 would shift them all.
                kind = Kind.SUSPECT_INPUT if len(used) > 1 else Kind.INPUT
                notes.append(Note(f"{name.upper()} holds 0, so it was read as counting from 0.", kind))
        notes += noted(Kind.SUSPECT_INPUT, self._column_warnings())
        notes += self._bolus_notes()
        if lines := self._excluded_lines:
            notes.append(f"{len(lines)} level(s) were left out, as CENS asks (line {listing(lines, _MOST_LINES)}).")
        notes += [reworded(what, f"{what} (line {listing(lines)}).") for what, lines in self._assumed.items()]
        return tuple(noted(Kind.INPUT, [*self.table.notes, *(located(note, self.table.source) for note in notes)]))

    def _bolus_notes(self) -> Iterator[str]:
        """An empty DUR is a plain way to write a bolus, unless other doses of that input are infusions."""
        for among_infusions, kind in ((True, Kind.SUSPECT_INPUT), (False, Kind.INPUT)):
            lines = [row.line for input, row in self._without_duration if (input in self._infused) == among_infusions]
            if lines:
                yield Note(f"a dose with no DUR was read as a bolus (line {listing(lines)}).", kind)

    def _column_warnings(self) -> Iterator[str]:
        absent = [name for name in ("evid", "dur", "addl", "input", "outeq", "cens") if name not in self.table.columns]
        for name in self.covariates:
            shown = name.upper()
            if name in _NONMEM:
                yield f"{shown} is NONMEM's column, not Pmetrics', so it was read as a covariate only."
            elif name in ("loq", "lloq", "blq", "bloq", "bql"):
                text = f"{shown} was read as a covariate only. To censor, use CENS with the limit in OUT."
                yield Note(text, Kind.INPUT) if "cens" in self.table.columns else text
            elif name in ("exclude", "excluded"):
                yield f"{shown} was read as a covariate only. To leave a level out, write exclude in a column CENS."
            elif not (self._infused or self._converted) and suggests_infusions(self.table, name):
                yield (
                    f"{shown} was read as a covariate, so every dose is a bolus. If it is meant as DUR, rename it. "
                    "DUR is the length of an infusion, and not its rate or its end."
                )
            else:
                for fixed in absent:
                    if name.startswith(fixed) or difflib.get_close_matches(name[:20], [fixed], cutoff=0.75):
                        yield f"{shown} was read as a covariate. If it is meant as {fixed.upper()}, rename it."

    def _warn(self, what: str, row: Row) -> None:
        self._assumed[Note(what, Kind.SUSPECT_INPUT)].append(row.line)

    def subjects(self) -> tuple[Subject, ...]:
        # If faulty rows were left out, a subject may only seem to have no observation, so that is not reported.
        whole = not self.faults
        for row in self.table.rows:
            if "id" not in row.cells:
                self.faults.add(row.error("ID is missing. Give every row its subject's ID."))
        subjects, seen = [], set()
        for id, group in groupby((row for row in self.table.rows if "id" in row.cells), lambda row: row.cells["id"]):
            rows = list(group)
            before = len(self.faults)
            if id in seen:
                self.faults.add(
                    rows[0].error("this ID also appears earlier in the file. Keep a subject's rows together.")
                )
            seen.add(id)
            subjects.append(Subject(id, self._occasions(rows)))
            if whole and len(self.faults) == before and not subjects[-1].observations:
                self.faults.add(
                    rows[0].error(
                        "this subject has no observation row. Add one (OUT -99 if none was measured), or remove it."
                    )
                )
        return tuple(subjects)

    def _occasions(self, rows: list[Row]) -> tuple[Occasion, ...]:
        occasions: list[_OpenOccasion] = []
        previous = 0.0
        for row in rows:
            try:
                evid, time = self._kind_and_time(row)
            except InputError as error:
                self.faults.add(error)
                previous = -MAX_TIME  # the faulty row may have been a reset, so any time may follow
                continue
            if evid == RESET or not occasions:
                start = time if evid == RESET else min(time, 0.0)
                occasions.append(_OpenOccasion(start, self.table.origins.get(row.line)))
            elif time < previous:
                remedy = "Sort the subject's rows by time, or start a new occasion with EVID 4."
                self.faults.add(row.error(f"TIME goes back from {previous:g} to {time:g}. {remedy}"))
            previous = time
            self._add(occasions[-1], row, evid, time)
        return tuple(occasion.closed() for occasion in occasions)

    def _kind_and_time(self, row: Row) -> tuple[int, float]:
        evid = _evid(row)
        if "evid" in self.table.columns and "evid" not in row.cells:
            self._assumed["a row with no EVID was read as a dose if it has a DOSE, else as an observation"].append(
                row.line
            )
        for name in _NUMBERS[evid]:
            if name in row.cells:
                self._attempt(row.number, name)
        time = row.required("time")
        if abs(time) > MAX_TIME:
            raise row.error(f"TIME is {time:g}, over the limit of {MAX_TIME:g}. Count it from the occasion's start.")
        return evid, time

    def _attempt(self, step: Callable[..., object], *args: object) -> None:
        try:
            step(*args)
        except InputError as error:
            self.faults.add(error)

    def _add(self, occasion: _OpenOccasion, row: Row, evid: int, time: float) -> None:
        self._attempt(_check_one_event, row, evid)
        if evid == OBSERVATION:
            self._attempt(lambda: occasion.observations.append(self._observation(row, time)))
        elif evid != COVARIATES_ONLY:
            self._attempt(lambda: occasion.doses.append(self._dose(row, time)))
        if evid != OBSERVATION and has_exclusion_mark(row):
            self._warn("CENS can exclude only a level, so a row that is no observation was used all the same", row)
        for name in self.covariates:
            if name in row.cells:
                occasion.covariates[name].append(
                    CovariateValue(time, row.number_or_text(name), row.line, evid == OBSERVATION)
                )

    def _index(self, row: Row, column: str) -> int:
        """INPUT or OUTEQ, counted from 0."""
        number, used = row.whole_number(column), self._used[column]
        first = 0 if column in self.from_zero else 1
        if number is None:
            if used - {first}:
                raise row.error(f"{column.upper()} is missing, and the file uses {listing(sorted(used))}. Say which.")
            return 0
        if not first <= number <= 1000:
            raise row.error(f"{column.upper()} is {number:g}, but must be between {first} and 1000.")
        return number - first

    def _dose(self, row: Row, time: float) -> Dose:
        amount, duration = row.required("dose"), row.number("dur")
        additional, interval = row.whole_number("addl") or 0, row.number("ii") or 0.0
        for column, value in (("DOSE", amount), ("DUR", duration or 0)):
            if value < 0:
                raise row.error(f"{column} is {value:g}, but must be 0 or more.")
        for column, value in (("DUR", duration or 0), ("II", interval)):
            if value > MAX_TIME:
                raise row.error(f"{column} is {value:g}, over the limit of {MAX_TIME:g}. Correct it.")
        if additional and interval < 1e-9:
            raise row.error(f"ADDL is {additional:g}, so II must be the time between doses, above 0.")
        if abs(additional) > MAX_REPEATS:
            raise row.error(f"ADDL is {additional:g}, over the limit of {MAX_REPEATS:,}. For steady state write -1.")
        input = self._index(row, "input") if amount else 0
        if duration and amount:
            self._infused.add(input)
        if duration is None and amount and "dur" in self.table.columns:
            self._without_duration.append((input, row))
        if interval and row.number("addl") is None:
            self._warn("a dose with II but no ADDL was given once", row)
        steady = additional == -1 and self.conventions.addl_minus_one == "steady-state"
        return Dose(time, amount, input, duration or 0.0, 0 if steady else additional, interval, steady, row.line)

    def _observation(self, row: Row, time: float) -> Observation:
        value = row.number("out")
        if value is None:
            self._assumed["an observation with no OUT was read as not measured, like -99"].append(row.line)
        if row.cells.get("addl", "0").strip("0.,"):
            self._warn("ADDL on an observation row was ignored; only doses repeat", row)
        measured = None if value == NOT_MEASURED else value
        output = self._index(row, "outeq")
        cens = read_cens(row)
        sample = Observation(time, measured, output, cens.censoring, _assay(row), row.line)
        if not cens.is_excluded or measured is None:
            return sample
        self._excluded_lines.append(row.line)
        return replace(sample, value=None, excluded_value=measured)


def _evid(row: Row) -> int:
    evid = row.whole_number("evid")
    if evid is None:
        # A spreadsheet may have filled a sample's empty DOSE with 0.
        sample = "dose" not in row.cells or (
            row.number("dose") == 0 and row.number("out") not in (None, 0, NOT_MEASURED)
        )
        return OBSERVATION if sample else DOSE
    if evid not in (OBSERVATION, DOSE, COVARIATES_ONLY, RESET):
        raise row.error(f"EVID is {evid:g}. Use 0 (observation), 1 (dose), 2 (covariates) or 4 (reset and dose).")
    return evid


def _check_one_event(row: Row, evid: int) -> None:
    def stray(column: str) -> InputError:
        return row.error(
            f"{column.upper()} is {row.number(column):g} on a row of EVID {evid}. "
            "Put a dose (EVID 1) and an observation (EVID 0) on separate rows, with '.' for the other."
        )

    if evid != OBSERVATION and row.number("out") not in (None, NOT_MEASURED):
        raise stray("out")
    if evid in (OBSERVATION, COVARIATES_ONLY) and row.number("dose"):
        raise stray("dose")


def _assay(row: Row) -> Assay | None:
    given = [name for name in _ASSAY if name in row.cells]
    if not given:
        return None
    if len(given) < len(_ASSAY):
        raise row.error(f"only {', '.join(given).upper()} of C0 to C3 is given. Give all four, or none.")
    c0, c1, c2, c3 = map(row.required, _ASSAY)
    return c0, c1, c2, c3
