"""Reads a patient's file, a template or new subjects as a run's own data were read."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from io_pmetrics.data.reader import parse_data
from io_pmetrics.data.writer import saved_content
from npsa.inputs.sources import TableSource, table_content, unchecked_data
from pkmodels.conventions import Conventions
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, noted, stops_and_warnings
from pkmodels.subjects import Assay, Data, Observation


def read_like(
    fitted: Data, model: Model, source: TableSource | Data, sheet: str | None = None, date_order: str | None = None
) -> Data:
    """The data's `notes` say what was taken over from `fitted`. A reading that the caller chose comes first."""
    if isinstance(source, Data):
        chosen = unchecked_data(source, sheet, Conventions(date_order)).conventions.chosen
        content = source.content
        name = source.source
    else:
        chosen = Conventions(date_order).chosen
        (content, name) = table_content(source, sheet)
    parsed = _parsed(content, name, replace(fitted.conventions, **chosen), "date_order" in chosen)
    if isinstance(source, Data):
        parsed = replace(parsed, units=source.units, notes=_with_first_warnings(parsed, source))
    data = parsed
    for step in (_with_numbering, _with_marks, _with_assays):
        data, notes = step(data, fitted, model)
        data = replace(data, notes=(*data.notes, *(located(note, name) for note in notes)))
    notes = [located(note, name) for note in _one_dose_note(data)]
    # The content must read back as these data, since a run of `evaluate` keeps it.
    changed = replace(data, notes=parsed.notes) != parsed
    content = saved_content(data) if changed else parsed.content
    return replace(data, notes=(*data.notes, *notes), content=content)


def _with_first_warnings(reread: Data, source: Data) -> tuple[str, ...]:
    """The messages, with the warnings of the first reading in place of those that differ only in their lines.

    The content of a subset was written anew, so it no longer shows a row of totals or a thousands mark.
    """
    first = stops_and_warnings(source.notes)
    worded = {re.sub(r"\d+", "", warning) for warning in first}
    return (*first, *(note for note in reread.notes if re.sub(r"\d+", "", note) not in worded))


def _parsed(content: bytes, name: str, conventions: Conventions, order_given: bool) -> Data:
    """The run's order of dates settles only those that could be read in two ways."""
    if order_given or conventions.date_order is None:
        return parse_data(content, name, conventions)
    try:
        return parse_data(content, name, replace(conventions, date_order=None))
    except InputError as error:
        try:
            return parse_data(content, name, conventions)
        except InputError:
            raise error from None


def _numbers(data: Data, column: str) -> set[int]:
    """The inputs or outputs in use, counted from 0."""
    if column == "input":
        return {dose.input for subject in data.subjects for dose in subject.doses if dose.amount}
    return {sample.output for subject in data.subjects for sample in subject.observations}


def _with_numbering(data: Data, fitted: Data, model: Model) -> tuple[Data, list[str]]:
    notes = []
    for column, label in data.labels.items():
        if fitted.labels.get(column, label) != label:
            problem = f"{column.upper()} is '{label}', but the run knows only '{fitted.labels[column]}'. Correct it."
            raise InputError(located(problem, data.source))
    for column in sorted(fitted.from_zero - data.from_zero - set(data.labels)):
        from_zero = parse_data(data.content, data.source, data.conventions, {*data.from_zero, column})
        known, as_one, as_zero = (_numbers(each, column) for each in (fitted, data, from_zero))
        if as_one == as_zero:  # the file has no such column
            continue
        if as_one <= known and not as_zero <= known:
            notes.append(
                f"{column.upper()} was read as counting from 1, although the fitted data count from 0, "
                "because it would otherwise name one that they do not have."
            )
        else:
            data = from_zero
            notes.append(f"{column.upper()} was read as counting from 0, as in the fitted data.")
    return data, notes


def _with_marks(data: Data, fitted: Data, model: Model) -> tuple[Data, list[str]]:
    interpolated = {item.name for item in model.used_covariates.values() if not item.carry_forward}
    notes = [
        f"{name.upper()} is carried forward here, as its header says, but was interpolated in the fit."
        for name in sorted(interpolated & (data.carried_forward - fitted.carried_forward))
    ]
    return replace(data, carried_forward=data.carried_forward | (fitted.carried_forward & {*data.covariates})), notes


def _assay_counts(fitted: Data, model: Model) -> dict[int, Counter[Assay | None]]:
    counts: dict[int, Counter[Assay | None]] = {}
    for sample in (sample for subject in fitted.subjects for sample in subject.observations):
        if sample.value is not None and not model.error.assays[sample.output].overrides:
            counts.setdefault(sample.output, Counter())[sample.assay] += 1
    return counts


def usual_assays(fitted: Data, model: Model) -> dict[int, Assay | None]:
    """By output, the C0 to C3 that most of the fitted rows had. None stands for the model's."""
    return {output: count.most_common(1)[0][0] for output, count in _assay_counts(fitted, model).items()}


def _with_assays(data: Data, fitted: Data, model: Model) -> tuple[Data, list[str]]:
    """A row with no C0 to C3 gets the usual ones."""
    counts = _assay_counts(fitted, model)
    usual = usual_assays(fitted, model)
    bare = {s.output for subject in data.subjects for s in subject.observations if not s.assay and s.value is not None}

    def completed(sample: Observation) -> Observation:
        return sample if sample.assay else replace(sample, assay=usual.get(sample.output))

    notes = [
        f"the fitted rows of output {output + 1} had several assays (C0 to C3). Rows with none here were given the "
        f"commonest, {listing(f'{c:g}' for c in usual[output] or model.error.assays[output].coefficients)}. "
        "If another applies, write it on the row."
        for output in sorted(bare & set(counts))
        if len(counts[output]) > 1
    ]
    subjects = (
        replace(s, occasions=tuple(replace(o, observations=tuple(map(completed, o.observations))) for o in s.occasions))
        for s in data.subjects
    )
    return replace(data, subjects=tuple(subjects)), noted(Kind.SUSPECT_INPUT, notes)


def _one_dose_note(data: Data) -> Iterator[str]:
    if lines := [dose.line for subject in data.subjects for dose in subject.doses if dose.additional == -1]:
        yield f"ADDL -1 was read as one earlier dose, and not as steady state (line {listing(lines)})."
