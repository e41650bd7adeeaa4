"""Reads a NONMEM-style table, by rewriting its rows as Pmetrics' and saying what became of each column."""

from collections import defaultdict
from dataclasses import replace
from itertools import groupby

from io_pmetrics.data.clock import hours_in, with_elapsed_times, with_relative_times
from io_pmetrics.data.reader import COLUMNS, COVARIATES_ONLY, DOSE, OBSERVATION, RESET, read_subjects
from io_pmetrics.table import Row, Table
from pkmodels.conventions import Conventions
from pkmodels.errors import Faults, listing, located
from pkmodels.regimen import tidy
from pkmodels.subjects import NOT_MEASURED, Data, Subject

_RESET_ONLY = 3
_MEANINGS = {
    "id": "ID",
    "time": "TIME",
    "date": "TIME, with the clock time",
    "evid": "EVID. 2 is a dose of 0, which carries covariates, and 3 a reset with a dose of 0",
    "amt": "DOSE",
    "dv": "OUT, on observation rows",
    "rate": "DUR, as AMT / RATE",
    "dur": "DUR",
    "mdv": "OUT of -99 (not measured) where it is 1 on an observation row",
    "ss": "ADDL of -1. Later than a subject's first row it also starts an occasion (EVID 4)",
    "addl": "ADDL",
    "ii": "II",
    "cens": "CENS",
    "c": "nothing: rows marked in it are left out, as by IGNORE=C",
    **{name: name.upper() for name in ("c0", "c1", "c2", "c3")},
}
# Other tools and control streams give these columns a meaning that would change the doses or the samples.
_NOT_CONVERTED = {
    "day": "If TIME starts again each day, rename it to DATE",
    "ytype": "If it says which output a sample is, rename it to DVID",
    "tinf": "If it is the length of an infusion, rename it to DUR",
    "adm": "If it says where a dose goes, rename it to CMT",
}
_KEPT = ("id", "time", "addl", "ii", "cens", "c0", "c1", "c2", "c3")


def is_nonmem(table: Table) -> bool:
    return "out" not in table.columns and ("amt" in table.columns or "dv" in table.columns)


def convert_nonmem(table: Table, conventions: Conventions) -> tuple[Data, dict[str, str]]:
    """Convert a NONMEM table. Return the data, and a description of what each column became."""
    if missing := [name.upper() for name in ("id", "time", "amt", "dv") if name not in table.columns]:
        raise table.header_error(f"the header has no {' or '.join(missing)} column. It needs ID, TIME, AMT and DV.")
    for name in table.columns:
        if name in ("dat1", "dat2", "dat3") or "=" in name:
            raise table.header_error(f"{name.upper()} is not converted. Give it one plain name, such as DATE or DV.")
    converter = _Converter(table)
    dated = with_elapsed_times(replace(table, rows=converter.kept_rows()), _resets, conventions.date_order, nonmem=True)
    dated = with_relative_times(dated, _resets)
    rows = converter.converted(dated.rows)
    if table.rows and not rows and not table.faults:
        raise table.header_error("no subject has a sample. Give each sample a row with EVID 0, MDV 0 and its DV.")
    notes = [
        *dated.notes,
        *(
            located(f"{name.upper()} was taken for a covariate, and nothing more. {remedy}.", table.source)
            for name, remedy in _NOT_CONVERTED.items()
            if name in table.columns
        ),
        *(located(f"{what} (line {listing(at)}).", table.source) for what, at in converter.said.items()),
    ]
    converted = replace(table, columns=[*COLUMNS, *converter.covariates.values()], rows=rows, notes=notes)
    data = read_subjects(converted, replace(conventions, addl_minus_one="steady-state"), b"")
    table.faults.raise_any()
    subjects = tuple(map(_from_first_row, data.subjects))
    return replace(data, subjects=subjects), {name: converter.meaning(name) for name in table.columns}


def _from_first_row(subject: Subject) -> Subject:
    """The subject with its first occasion starting at its first row.

    NONMEM's initial amounts hold at a subject's first row. Pmetrics' hold at time 0, unless that row is a reset.
    """
    first, *later = subject.occasions
    rows = [*first.events, *(cell for cells in first.covariates.values() for cell in cells)]
    return replace(subject, occasions=(replace(first, start=min(row.time for row in rows)) if rows else first, *later))


def _resets(row: Row) -> bool:
    return "evid" in row.cells and row.number_or_text("evid") in (_RESET_ONLY, RESET)


def _evid(row: Row) -> int:
    evid = row.whole_number("evid")
    if evid is None:
        return DOSE if row.number("amt") or row.number("rate") else OBSERVATION
    if evid not in range(5):
        raise row.error(f"EVID is {evid:g}, but must be from 0 to 4.")
    return evid


class _Converter:
    def __init__(self, table: Table) -> None:
        self.table = table
        self.said: dict[str, list[int]] = defaultdict(list)
        self._flagged = table.columns[0] == "c"
        self._output_column = "dvid" if "dvid" in table.columns else "cmt"
        known = {*_MEANINGS, "cmt", "dvid"} - (set() if self._flagged else {"c"})
        # A column such as DOSE is only a covariate to NONMEM, and must not pass for Pmetrics' own.
        self.covariates = {
            name: f"{name}_nonmem" if name in COLUMNS else name for name in table.columns if name not in known
        }
        self._outputs: dict[int, int] = {}  # the OUTEQ of each DVID or CMT that was measured
        self._sampled: set[int] = set()  # the compartments that samples name

    def meaning(self, name: str) -> str:
        if name in self.covariates:
            return f"the covariate {self.covariates[name].upper()}, interpolated between rows, which NONMEM does not do"
        parts = ["INPUT of the same number, on dose rows"] if name == "cmt" else []
        if name == self._output_column:
            parts.append(f"OUTEQ ({', '.join(f'{old} as {new}' for old, new in self._outputs.items())})")
        return "; ".join(parts) or _MEANINGS[name]

    def kept_rows(self) -> list[Row]:
        rows = []
        for row in self.table.rows:
            if self._flagged and row.cells.get("c", "").lower().startswith("c"):
                self.said["a row marked in the column C was left out"].append(row.line)
            elif ":" in row.cells.get("ii", ""):
                with self.table.faults.noted():
                    rows.append(replace(row, cells={**row.cells, "ii": row.written(hours_in(row, "ii"))}))
            else:
                rows.append(row)
        return rows

    def converted(self, rows: list[Row]) -> list[Row]:
        measured: dict[int, Row] = {}
        compartments: dict[int, dict[int, int]] = defaultdict(dict)  # by output, the first line of each CMT
        for row in rows:
            with Faults().noted():  # an error is dropped here, and reported when the row is converted
                if _evid(row) == OBSERVATION and not row.number("mdv"):
                    output, compartment = row.whole_number(self._output_column) or 0, row.whole_number("cmt") or 0
                    measured.setdefault(output, row)
                    self._sampled.add(compartment)
                    if compartment:
                        compartments[output].setdefault(compartment, row.line)
        for output, lines in compartments.items():
            if len(lines) > 1:
                self.said[
                    f"the samples of DVID {output} are of CMT {listing(sorted(lines))}, and became ONE output. "
                    "If they measure different things, remove the column DVID"
                ] += lines.values()
        self._outputs = self._numbered(measured)
        converted = []
        for _, group in groupby(rows, lambda row: row.cells.get("id")):
            own = list(group)
            subject = self._subject(own)
            if any("out" in row.cells for row in subject):
                converted += subject
            else:
                self.said["a subject with no sample was left out, since it adds nothing to a fit"].append(own[0].line)
        return converted

    def _numbered(self, measured: dict[int, Row]) -> dict[int, int]:
        """The OUTEQ of each measured DVID or CMT.

        A DVID is an output's number already, and is only shifted if it counts from 0. Compartments are numbered by
        rank.
        """
        column = self._output_column
        if 0 in measured and len(measured) > 1 and (column == "cmt" or column not in measured[0].cells):
            others = listing(sorted(set(measured) - {0}))
            raise measured[0].error(f"this sample has no {column.upper()}, and others have {others}. Say which it is.")
        if column == "dvid":
            shift = 1 if 0 in measured else 0
            return {old: old + shift for old in sorted(measured)}
        return {old: new for new, old in enumerate(sorted(measured), start=1)}

    def _note_infusion(self, row: Row) -> None:
        """Warn if an infusion may change compartment. NONMEM infuses the row's CMT, and Pmetrics asks the model."""
        number = row.whole_number("cmt") or 1
        if number > 1:
            where = "A library or algebraic model infuses only INPUT 1, and only its central compartment"
        elif 1 in self._sampled:
            return
        else:
            where = (
                "A library or algebraic model sends it to the central compartment, which is WRONG if compartment 1 "
                "is an absorption depot"
            )
        self.said[
            f"an infusion into compartment {number} became one of INPUT {number}. {where}. To keep it where it was, "
            f"write the equations in #Dif with RATEIV({number}) in XP({number}); #F and #Lag do not act on it"
        ].append(row.line)

    def _subject(self, rows: list[Row]) -> list[Row]:
        done: list[Row] = []
        # The ADDL doses after a steady-state dose need a row of their own, which waits here until its time comes.
        repeats: list[Row] = []
        last_bolus = None
        for row in rows:
            with self.table.faults.noted():
                new = self._row(row, first=not done)
                time = row.required("time")
                if _resets(new):
                    done, repeats = done + repeats, []
                elif repeats and repeats[0].required("time") <= time:
                    done.append(repeats.pop())
                done.append(new)
                if row.number("ss") and "dose" in new.cells and (more := row.whole_number("addl") or 0) > 0:
                    later = {
                        "evid": str(DOSE),
                        "time": row.written(tidy(time + row.required("ii"))),
                        "addl": str(more - 1),
                    }
                    own = {name: cell for name, cell in new.cells.items() if name in COLUMNS}
                    repeats = [replace(new, cells=own | later)]
                if "out" in new.cells and time == last_bolus:
                    self.said["a sample at the time of a bolus comes before it here, but after it in NONMEM"].append(
                        row.line
                    )
                if new.number("dose") and not new.number("dur"):
                    last_bolus = time
        return done + repeats

    def _row(self, row: Row, first: bool) -> Row:
        evid = _evid(row)
        cells = {name: row.cells[name] for name in _KEPT if name in row.cells}
        cells |= {new: row.cells[old] for old, new in self.covariates.items() if old in row.cells}
        if evid not in (DOSE, RESET) and row.number("amt"):
            raise row.error(f"{row.shown('amt')} on a row of EVID {evid}. Give a dose a row of its own, with EVID 1.")
        if evid != OBSERVATION and row.number("dv"):
            self.said["DV was left out on a row that is no observation, as NONMEM ignores it"].append(row.line)
        if (row.number("cmt") or 0) < 0:
            raise row.error(f"{row.shown('cmt')}. A compartment cannot be switched off here: remove the row.")
        if evid == OBSERVATION:
            cells |= self._observation(row)
        elif evid in (DOSE, RESET):
            cells |= self._dose(row, RESET if row.number("ss") and not first else evid)
        else:
            cells |= {"evid": str(RESET), "dose": "0"} if evid == _RESET_ONLY else {"evid": str(COVARIATES_ONLY)}
        if not cells.get("ii", "").strip("0.,") or "dose" not in cells:
            cells.pop("ii", None)
        return replace(row, cells=cells)

    def _observation(self, row: Row) -> dict[str, str]:
        output = row.whole_number(self._output_column) or 0
        missing = bool(row.number("mdv"))
        if output not in self._outputs:  # nothing is ever measured there, so only the row's covariates matter
            self.said["an unmeasured row of no observed output was kept for its covariates only"].append(row.line)
            return {"evid": str(COVARIATES_ONLY)}
        if not missing and row.number("dv") is None:
            self.said["a missing DV became -99 (not measured), though NONMEM would take it for 0"].append(row.line)
        value = str(NOT_MEASURED) if missing else row.cells.get("dv", str(NOT_MEASURED))
        return {"evid": str(OBSERVATION), "out": value, "outeq": str(self._outputs[output])}

    def _dose(self, row: Row, evid: int) -> dict[str, str]:
        amount, rate, given = row.number("amt") or 0.0, row.number("rate") or 0.0, row.number("dur") or 0.0
        if rate < 0 and not (rate == -2 and given):
            remedy = "Give its rate, or a DUR column." if rate == -2 else "Write the rate itself there."
            raise row.error(f"RATE is {rate:g}, which leaves the infusion to the model. {remedy}")
        if rate and not amount:
            raise row.error("this infusion has a RATE and no AMT. Give the amount; at steady state, that of one II.")
        if row.number("ss") not in (None, 0, 1):
            raise row.error(f"{row.shown('ss')}, and only 1 is converted. Write those doses out with ADDL.")
        if (row.number("addl") or 0) < 0:
            raise row.error(f"{row.shown('addl')}, which NONMEM does not take. For steady state give SS 1.")
        if rate == -2:
            self.said[
                "RATE -2 leaves the duration to the model, and the column DUR was taken for it. "
                "That is right only if the control stream sets the duration to DUR"
            ].append(row.line)
        if rate or given:
            self._note_infusion(row)
        if given and not rate:
            self.said["a dose with DUR and no RATE became an infusion of that length"].append(row.line)
        cells = {
            "evid": str(evid),
            "dose": row.written(amount),
            "dur": row.written(amount / rate if rate > 0 else given),
            "input": str(row.whole_number("cmt") or 1),
        }
        return cells | ({"addl": "-1"} if row.number("ss") else {})
