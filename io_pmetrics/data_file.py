"""Reads a Pmetrics data file into subjects."""

import difflib
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby

from io_pmetrics.table import Row, Table, read_table
from pkmodels.errors import InputError, listing, located
from pkmodels.regimen import MAX_REPEATS
from pkmodels.subjects import Assay, Censoring, CovariateValue, Data, Dose, Observation, Occasion, Subject

_REQUIRED = ("id", "time", "dose", "out")
_ASSAY = ("c0", "c1", "c2", "c3")
_FIXED = (*_REQUIRED, "evid", "dur", "addl", "ii", "input", "outeq", "cens", *_ASSAY)
_NONMEM = ("amt", "dv", "rate", "cmt", "mdv", "ss")
_OBSERVATION, _DOSE, _COVARIATES_ONLY, _RESET = 0, 1, 2, 4
_NOT_MEASURED = -99
_CENSORING = {
    **dict.fromkeys((0, "none"), Censoring.NONE),
    **dict.fromkeys((1, "bloq"), Censoring.BELOW),
    **dict.fromkeys((-1, "aloq"), Censoring.ABOVE),
}


def parse_data(content: bytes, source: str) -> Data:
    table = read_table(content, source)
    _check_header(table)
    reader = _Reader(table)
    subjects: dict[str, Subject] = {}
    for id, group in groupby(table.rows, key=_subject_id):
        rows = list(group)
        if id in subjects:
            raise rows[0].error("this ID also appears earlier in the file. Keep a subject's rows together.")
        subjects[id] = reader.subject(id, rows)
    if not subjects:
        raise table.header_error("there are no rows under the header.")
    return Data(
        tuple(subjects.values()),
        tuple(reader.covariates),
        table.marked,
        source,
        (*table.notes, *reader.notes()),
        content,
    )


def _subject_id(row: Row) -> str:
    if "id" not in row.cells:
        raise row.error("ID is missing. Give every row its subject's ID.")
    return row.cells["id"]


def _check_header(table: Table) -> None:
    if missing := [name.upper() for name in _REQUIRED if name not in table.columns]:
        raise table.header_error(
            f"the header has no {' or '.join(missing)} column (it has {listing(table.columns, 20).upper()}). "
            "A Pmetrics data file needs at least ID, TIME, DOSE and OUT."
        )
    if "date" in table.columns:
        raise table.header_error("DATE with clock times is not supported. Give TIME in decimal hours and drop DATE.")


@dataclass
class _OpenOccasion:
    start: float
    doses: list[Dose] = field(default_factory=list)
    observations: list[Observation] = field(default_factory=list)
    covariates: dict[str, list[CovariateValue]] = field(default_factory=lambda: defaultdict(list))

    def closed(self) -> Occasion:
        covariates = {name: tuple(values) for name, values in self.covariates.items()}
        return Occasion(tuple(self.doses), tuple(self.observations), covariates, self.start)


class _Reader:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.covariates = [name for name in table.columns if name not in _FIXED]
        self._assumed: dict[str, list[int]] = defaultdict(list)
        # Only rows that use a column say how it counts: spreadsheets pad the others with zeros.
        dosing = [row for row in table.rows if _evid(row) in (_DOSE, _RESET) and row.number("dose")]
        sampling = [row for row in table.rows if _evid(row) == _OBSERVATION]
        self._used = {
            column: {number for row in rows if (number := row.whole_number(column)) is not None}
            for column, rows in (("input", dosing), ("outeq", sampling))
        }

    def notes(self) -> list[str]:
        notes = [
            f"{name.upper()} holds 0, so it was read as counting from 0."
            for name, used in self._used.items()
            if 0 in used
        ]
        notes += [
            f"{name.upper()} is NONMEM's column, not Pmetrics', so it was read as a covariate only."
            for name in self.covariates
            if name in _NONMEM
        ]
        absent = [name for name in ("evid", "dur", "addl", "input", "outeq", "cens") if name not in self.table.columns]
        notes += [
            f"{name.upper()} was read as a covariate. If it is meant as {fixed.upper()}, rename it."
            for name in self.covariates
            for fixed in absent
            if name.startswith(fixed) or difflib.get_close_matches(name, [fixed], cutoff=0.75)
        ]
        notes += [f"{what} (line {listing(lines)})." for what, lines in self._assumed.items()]
        return [located(note, self.table.source) for note in notes]

    def subject(self, id: str, rows: list[Row]) -> Subject:
        occasions: list[_OpenOccasion] = []
        previous = 0.0
        for row in rows:
            evid, time = _evid(row), row.required("time")
            if evid == _RESET or not occasions:
                occasions.append(_OpenOccasion(time if evid == _RESET else min(time, 0.0)))
            elif time < previous:
                raise row.error(
                    f"TIME goes back from {previous:g} to {time:g}. Sort the subject's rows by time, "
                    "or start a new occasion with EVID 4."
                )
            previous, occasion = time, occasions[-1]
            _check_one_event(row, evid)
            if evid == _OBSERVATION:
                occasion.observations.append(self._observation(row, time))
            elif evid != _COVARIATES_ONLY:
                occasion.doses.append(self._dose(row, time))
            for name in self.covariates:
                if name in row.cells:
                    occasion.covariates[name].append(CovariateValue(time, row.number_or_text(name), row.line))
        if not any(occasion.observations for occasion in occasions):
            raise rows[0].error("this subject has no observation row. Add one, or remove the subject.")
        return Subject(id, tuple(occasion.closed() for occasion in occasions))

    def _index(self, row: Row, column: str) -> int:
        """INPUT or OUTEQ, counted from 0."""
        number, used = row.whole_number(column), self._used[column]
        first = 0 if 0 in used else 1
        if number is None:
            if used - {first}:
                raise row.error(f"{column.upper()} is missing, and the file uses {listing(sorted(used))}. Say which.")
            return 0
        if not first <= number <= 1000:
            raise row.error(f"{column.upper()} is {number}, but must be between {first} and 1000.")
        return number - first

    def _dose(self, row: Row, time: float) -> Dose:
        amount, duration = row.required("dose"), row.number("dur")
        additional, interval = row.whole_number("addl") or 0, row.number("ii") or 0.0
        for column, value in (("DOSE", amount), ("DUR", duration or 0)):
            if value < 0:
                raise row.error(f"{column} is {value:g}, but must be 0 or more.")
        if additional and interval <= 0:
            raise row.error(f"ADDL is {additional}, so II must be the time between doses, above 0.")
        if abs(additional) > MAX_REPEATS:
            raise row.error(f"ADDL is {additional}, over the limit of {MAX_REPEATS:,}. For steady state write -1.")
        if duration is None and amount and "dur" in self.table.columns:
            self._assumed["a dose with no DUR was read as a bolus"].append(row.line)
        if interval and row.number("addl") is None:
            self._assumed["a dose with II but no ADDL was given once"].append(row.line)
        steady = additional == -1
        input = self._index(row, "input") if amount else 0
        return Dose(time, amount, input, duration or 0.0, 0 if steady else additional, interval, steady, row.line)

    def _observation(self, row: Row, time: float) -> Observation:
        value = row.number("out")
        if value is None:
            self._assumed["an observation with no OUT was read as not measured, like -99"].append(row.line)
        if value in (-9, -999, -9999):
            self._assumed[f"OUT of {value:g} was read as a measurement; only -99 means not measured"].append(row.line)
        measured = None if value == _NOT_MEASURED else value
        return Observation(time, measured, self._index(row, "outeq"), _censoring(row), _assay(row), row.line)


def _evid(row: Row) -> int:
    evid = row.whole_number("evid")
    if evid is None:
        return _DOSE if "dose" in row.cells else _OBSERVATION
    if evid not in (_OBSERVATION, _DOSE, _COVARIATES_ONLY, _RESET):
        raise row.error(f"EVID is {evid}. Use 0 (observation), 1 (dose), 2 (covariates) or 4 (reset and dose).")
    return evid


def _check_one_event(row: Row, evid: int) -> None:
    def stray(column: str) -> InputError:
        return row.error(
            f"{column.upper()} is {row.cells[column]} on a row of EVID {evid}. "
            "Put a dose (EVID 1) and an observation (EVID 0) on separate rows, with '.' for the other."
        )

    if evid != _OBSERVATION and row.number("out") not in (None, _NOT_MEASURED):
        raise stray("out")
    if evid in (_OBSERVATION, _COVARIATES_ONLY) and row.number("dose"):
        raise stray("dose")


def _censoring(row: Row) -> Censoring:
    value = row.number_or_text("cens") if "cens" in row.cells else 0
    key = value.lower() if isinstance(value, str) else value
    if key not in _CENSORING:
        raise row.error(f"CENS is '{row.cells['cens']}'. Use 0 or none, 1 or bloq, -1 or aloq.")
    return _CENSORING[key]


def _assay(row: Row) -> Assay | None:
    given = [name for name in _ASSAY if name in row.cells]
    if not given:
        return None
    if len(given) < len(_ASSAY):
        raise row.error(f"only {', '.join(given).upper()} of C0 to C3 is given. Give all four, or none.")
    c0, c1, c2, c3 = map(row.required, _ASSAY)
    return c0, c1, c2, c3
