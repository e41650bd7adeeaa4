"""Writes subjects as a Pmetrics data file, in the plain form of Pmetrics 3."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from io_pmetrics.data.cens_column import written_cens
from io_pmetrics.data.reader import COLUMNS, DOSE, INTERPRETED, OBSERVATION, RESET
from io_pmetrics.table import guarded
from io_pmetrics.units import is_unit
from pkmodels.regimen import dose_times
from pkmodels.subjects import NOT_MEASURED, Data, Dose, Observation, Occasion


def saved_content(data: Data) -> bytes:
    """The data as a run keeps them, with the units that their header had, so that later files are checked by those."""
    if not data.units:
        return data_text(data).encode()
    return _text(data, data.units).encode() + INTERPRETED + b"\n"


def data_text(data: Data) -> str:
    """The data as the text of a file, which reads back as the same events without a date order or an ADDL option."""
    return _text(data, {})


def _text(data: Data, units: Mapping[str, str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    header = []
    for name in (*COLUMNS, *data.covariates):
        heading = name.upper()
        if is_unit(units.get(name, "")):
            heading += f" ({units[name]})"
        if name in data.carried_forward and name in data.covariates:
            heading += "!"
        header.append(guarded(heading))
    writer.writerow(header)
    for subject in data.subjects:
        for number, occasion in enumerate(subject.occasions):
            for row in _rows(occasion, reset=number > 0 or occasion.start > 0):
                cells = {**row, "id": subject.id}
                writer.writerow(_cell(cells.get(name)) for name in (*COLUMNS, *data.covariates))
    return text.getvalue()


def _rows(occasion: Occasion, reset: bool) -> Iterator[dict[str, Any]]:
    # One row of a NONMEM table can become both a sample and a change of covariates, so its line is not enough.
    covariates: dict[tuple[float, int | None, bool], dict[str, float | str]] = defaultdict(dict)
    for name, cells in occasion.covariates.items():
        for cell in cells:
            covariates[cell.time, cell.line, cell.on_sample][name] = cell.value
    events = []
    for event in occasion.events:
        values = covariates.pop((event.time, event.line, isinstance(event, Observation)), {})
        events.append((_unambiguous(event), values))
    # Pmetrics has no EVID 2: it takes a change of covariates as a dose of 0.
    events += [(Dose(time, 0, line=line), values) for (time, line, _), values in covariates.items()]
    events.sort(key=lambda pair: (pair[0].time, pair[0].line or 0))
    if reset and not (isinstance(events[0][0], Dose) and events[0][0].time <= occasion.start):
        events.insert(0, (Dose(occasion.start, 0), {}))
    for place, (event, values) in enumerate(events):
        own = _dose(event) if isinstance(event, Dose) else _observation(event)
        yield {**values, **own, "time": event.time} | ({"evid": RESET} if reset and not place else {})


def _unambiguous(event: Dose | Observation) -> Dose | Observation:
    """The event, except that a dose with exactly one earlier repeat becomes that earlier dose with ADDL 1.

    Written as ADDL -1, it would be read back as a steady state.
    """
    if isinstance(event, Dose) and event.additional == -1:
        return replace(event, time=dose_times(event)[0], additional=1)
    return event


def _dose(dose: Dose) -> dict[str, Any]:
    additional = -1 if dose.steady_state else dose.additional
    repeats = {"addl": additional, "ii": dose.interval} if additional else {}
    return {"evid": DOSE, "dur": dose.duration, "dose": dose.amount, "input": dose.input + 1, **repeats}


def _observation(sample: Observation) -> dict[str, Any]:
    measured = sample.excluded_value if sample.value is None else sample.value
    return {
        "evid": OBSERVATION,
        "out": NOT_MEASURED if measured is None else measured,
        "outeq": sample.output + 1,
        "cens": written_cens(sample),
        **dict(zip(("c0", "c1", "c2", "c3"), sample.assay or (), strict=False)),
    }


def _cell(value: float | str | None) -> str:
    if isinstance(value, str):
        return guarded(value)
    return "." if value is None else repr(float(value)).removesuffix(".0")
