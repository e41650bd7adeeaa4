"""All that is wrong with a data file and a model, and what the data hold."""

from collections import Counter
from collections.abc import Iterator

from io_pmetrics.data.reader import KEY_COLUMNS, read_subjects
from io_pmetrics.table_reader import read_table
from npsa.inputs.data_checks import checked, unmeasured_notes
from npsa.inputs.models import as_structure
from npsa.inputs.sources import PathLike, TableSource, table_content
from npsa.inputs.subset import Subset
from npsa.likelihood.samples import sample_table
from pkmodels.conventions import Conventions
from pkmodels.covariates import courses, covariate_notes
from pkmodels.errors import Faults, listing, located
from pkmodels.matching import check_match, check_regimens, unused_parameters
from pkmodels.model import Covariate, Model
from pkmodels.notes import Kind, Note, noted
from pkmodels.subjects import Data


def survey(
    data: TableSource | Data,
    model: PathLike | Model | None,
    sd_from: str | None,
    sheet: str | None,
    conventions: Conventions,
    subset: Subset,
) -> tuple[list[str], list[str], list[tuple[str, str]]]:
    """The errors, the messages with their levels, and the facts to show as pairs of a heading and a text."""
    faults = Faults()
    read = None
    parsed = None
    facts: list[tuple[str, str]] = []
    with faults.noted():
        read, comments = _surveyed(data, sheet, conventions, faults)
        read = checked(subset.taken_from(read))
        facts = [*_data_facts(read), *comments]
    with faults.noted():
        parsed = None if model is None else as_structure(model)
    warnings = [*(read.notes if read else ()), *(parsed.notes if parsed else ())]
    if parsed:
        parsed = parsed.with_sd_from(sd_from)
        facts += _model_facts(parsed)
        warnings += unused_parameters(parsed)
    if read and check_regimens(read, faults):
        if parsed:
            warnings += check_match(read, parsed, faults)
            sample_table(read, parsed, faults)
        warnings += _spare_covariates(read, parsed)
        warnings += unmeasured_notes(read)
    return list(faults), noted(Kind.INPUT, warnings), facts


def _surveyed(
    data: TableSource | Data, sheet: str | None, conventions: Conventions, faults: Faults
) -> tuple[Data, list[tuple[str, str]]]:
    if isinstance(data, Data):
        return data, []
    content, source = table_content(data, sheet)
    table = read_table(content, source, KEY_COLUMNS)
    try:
        read = read_subjects(table, conventions, content)
    finally:
        faults.extend(table.faults)
    return read, [("Comments", f"skipped at line {listing(table.comments)}")] if table.comments else []


def _span(values: list[float]) -> str:
    return "none" if not values else " to ".join(dict.fromkeys(f"{value:g}" for value in (min(values), max(values))))


def _data_facts(data: Data) -> Iterator[tuple[str, str]]:
    occasions = [occasion for subject in data.subjects for occasion in subject.occasions]
    yield "Data", f"{data.source}: {len(data.subjects)} subjects, {len(occasions)} occasions"
    doses = [dose for occasion in occasions for dose in occasion.doses if dose.amount]
    for input, infused in sorted({(dose.input, dose.duration > 0) for dose in doses}):
        own = [dose for dose in doses if (dose.input, dose.duration > 0) == (input, infused)]
        count, steady = sum(1 + abs(dose.additional) for dose in own), sum(dose.steady_state for dose in own)
        what = f"{count} {'infusion' if infused else 'bolus'} doses of {_span([dose.amount for dose in own])}"
        yield f"Input {input + 1}", f"{what}, {steady} at steady state" if steady else what
    samples = [sample for occasion in occasions for sample in occasion.observations]
    for output in sorted({sample.output for sample in samples}):
        rows = [sample for sample in samples if sample.output == output]
        values = [sample.value for sample in rows if sample.value is not None]
        kinds = Counter(
            "not measured" if s.value is None else "censored" for s in rows if s.value is None or s.censoring
        )
        what = f"{len(rows)} observations of {_span(values)}, at times {_span([sample.time for sample in rows])}"
        yield f"Output {output + 1}", what + "".join(f"; {count} {kind}" for kind, count in kinds.items())
    for name in data.covariates:
        cells = [cell.value for occasion in occasions for cell in occasion.covariates.get(name, ())]
        texts = dict.fromkeys(value for value in cells if isinstance(value, str))
        numbers = _span([value for value in cells if not isinstance(value, str)])
        yield "Covariate", f"{name.upper()}: {f'text ({listing(texts)})' if texts else numbers}"


def _model_facts(model: Model) -> Iterator[tuple[str, str]]:
    form = "explicit formulae" if model.explicit else f"{len(model.derivatives)} compartment(s)"
    yield "Model", f"{model.source}: {form}, {len(model.outputs)} output(s)"
    yield "Parameters", ", ".join([*model.names, *(f"{item.name} (fixed effect)" for item in model.fixed_effects)])


def _spare_covariates(data: Data, model: Model | None) -> Iterator[str]:
    """What would go wrong with the covariates that the model, if any, leaves alone. Beside a model these are notes."""
    used = [item.name for item in model.used_covariates.values()] if model else []
    for name in data.covariates:
        if name in used:
            continue
        faults = Faults()
        for subject in data.subjects:
            with faults.noted():
                courses(data, subject, Covariate(name))
        for first in list(faults)[:1]:
            others = f" The like holds for {len(faults) - 1} more subject(s)." if len(faults) > 1 else ""
            yield f"{first}{others} This matters only to a model that uses {name.upper()}."
        for note in covariate_notes(data, Covariate(name)):
            yield located(Note(note, Kind.INPUT) if model else note, data.source)
