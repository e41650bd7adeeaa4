"""Finds all that is wrong with a data file and a model, and says what they hold. It is the work of `npsa check`.

A message is a text, and a `Note` is one that also has a `Kind` and a level of gravity. One of `Kind.INPUT` is by
default only a note of what was assumed, and the others are warnings. `Faults` collects the texts of errors. Inputs and
outputs count from 0 in the data, and from 1 in the facts. A sample's `value` is None if it was not measured, and is its
limit if it is censored.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from io_pmetrics.data.reader import KEY_COLUMNS, read_subjects
from io_pmetrics.table_reader import read_table
from npsa.inputs.data_checks import checked, unmeasured_notes
from npsa.inputs.models import as_structure
from npsa.inputs.sources import PathLike, TableSource, table_content
from npsa.inputs.subset import Subset
from npsa.inputs.variation import require_visit_column
from npsa.likelihood.samples import sample_table
from pkmodels.conventions import Conventions
from pkmodels.covariates import courses, covariate_notes
from pkmodels.errors import Faults, listing, located
from pkmodels.matching import check_match, check_regimens, unused_parameters
from pkmodels.model import Covariate, Model
from pkmodels.notes import Kind, Note, noted, reworded
from pkmodels.subjects import Data, Dose, Observation, Occasion

Fact = tuple[str, str]
"""A heading, such as "Input 1", and the text to show beside it."""


class DataSurvey(NamedTuple):
    """What a check of data and a model found: the errors, the warnings and notes, and the facts of what they hold."""

    errors: list[str]
    messages: list[str]
    facts: list[Fact]


def check_data_and_model(
    data: TableSource | Data,
    model: PathLike | Model | None,
    sd_from: str | None,
    sheet: str | None,
    conventions: Conventions,
    subset: Subset,
) -> DataSurvey:
    """Check the data, the model if there is one, and whether they suit each other. A bad file raises nothing.

    `sd_from` says whether the assay's SD is that of the "observation" or the "prediction", and None leaves that to
    the model. `sheet` is that of a workbook, `conventions` say how to read the file, and `subset` which of its subjects
    and outputs to keep.
    """
    # An InputError ends only the `faults.noted()` block that it is raised in, so that every fault gets listed.
    faults = Faults()
    facts: list[Fact] = []
    messages: list[str] = []

    parsed_data = None
    with faults.noted():
        parsed_data, comment_lines = _read_data(data, sheet, conventions, faults)
        # `checked` adds to the data's notes what needs no model to be seen, such as doses that look mistyped.
        parsed_data = checked(subset.taken_from(parsed_data))
        facts += list(_data_facts(parsed_data))
        if comment_lines:
            facts.append(("Comments", f"skipped at line {listing(comment_lines)}"))
    if parsed_data:
        messages += parsed_data.notes

    parsed_model = None
    if model is not None:
        with faults.noted():
            # This reads a model that is not to be fitted, so one of the library needs no ranges and no error model.
            parsed_model = as_structure(model)
    if parsed_model:
        messages += parsed_model.notes
        parsed_model = parsed_model.with_sd_from(sd_from)
        facts += _model_facts(parsed_model)
        messages += unused_parameters(parsed_model)

    # The remaining checks go through every dose, so they are skipped if `check_regimens` finds too many.
    if parsed_data and check_regimens(parsed_data, faults):
        if parsed_model:
            messages += check_match(parsed_data, parsed_model, faults)
            with faults.noted():
                require_visit_column(parsed_data, parsed_model)
            sample_table(parsed_data, parsed_model, faults)  # This adds a fault if an SD cannot be above 0.
        messages += _unused_covariate_messages(parsed_data, parsed_model)
        messages += unmeasured_notes(parsed_data)
    # `noted` gives this kind to the messages that have none yet.
    return DataSurvey(list(faults), noted(Kind.INPUT, messages), facts)


def _read_data(
    data: TableSource | Data, sheet: str | None, conventions: Conventions, faults: Faults
) -> tuple[Data, list[int]]:
    """The data, and the lines of their file that are comments. The faults of single rows are added to `faults`."""
    if isinstance(data, Data):
        return data, []
    content, source = table_content(data, sheet)
    table = read_table(content, source, KEY_COLUMNS)
    try:
        parsed_data = read_subjects(table, conventions, content)
    finally:
        faults.extend(table.faults)
    return parsed_data, list(table.comments)


def _range_text(values: list[float]) -> str:
    """The range of the values in words: "2 to 9", or "4" if they are all alike, or "none" if there are none."""
    if not values:
        return "none"
    least = f"{min(values):g}"
    most = f"{max(values):g}"
    if least == most:
        return least
    return f"{least} to {most}"


def _data_facts(data: Data) -> Iterator[Fact]:
    """The size of the study, and then a fact for each kind of dose, each output and each covariate."""
    occasions = [occasion for subject in data.subjects for occasion in subject.occasions]
    yield "Data", f"{data.source}: {len(data.subjects)} subjects, {len(occasions)} occasions"
    yield from _dose_facts([dose for occasion in occasions for dose in occasion.doses if dose.amount])
    yield from _output_facts([sample for occasion in occasions for sample in occasion.observations])
    for name in data.covariates:
        yield _covariate_fact(name, occasions)


def _dose_facts(doses: list[Dose]) -> Iterator[Fact]:
    """For the boluses and the infusions of each input: their number with the repeats, and their range of amounts."""
    by_route: dict[tuple[int, str], list[Dose]] = {}
    for dose in doses:
        kind = "infusion" if dose.duration > 0 else "bolus"
        by_route.setdefault((dose.input, kind), []).append(dose)

    for input, kind in sorted(by_route):
        rows = by_route[input, kind]
        # `additional` is the number of repeats, ADDL. It is negative if they come before the row's own dose.
        count = sum(1 + abs(dose.additional) for dose in rows)
        text = f"{count} {kind} doses of {_range_text([dose.amount for dose in rows])}"
        at_steady_state = sum(dose.steady_state for dose in rows)
        if at_steady_state:
            text += f", {at_steady_state} at steady state"
        yield f"Input {input + 1}", text


def _output_facts(samples: list[Observation]) -> Iterator[Fact]:
    """For each output: its number of samples, their ranges of levels and times, and how many lack a plain level."""
    for output in sorted({sample.output for sample in samples}):
        rows = [sample for sample in samples if sample.output == output]
        levels = _range_text([sample.value for sample in rows if sample.value is not None])
        times = _range_text([sample.time for sample in rows])
        text = f"{len(rows)} observations of {levels}, at times {times}"

        without_a_level: Counter[str] = Counter()
        for sample in rows:
            if sample.excluded_value is not None:
                without_a_level["left out"] += 1
            elif sample.value is None:
                without_a_level["not measured"] += 1
            elif sample.censoring:
                without_a_level["censored"] += 1
        for reason, count in without_a_level.items():
            text += f"; {count} {reason}"
        yield f"Output {output + 1}", text


def _covariate_fact(name: str, occasions: list[Occasion]) -> Fact:
    """The range of a covariate's numbers, or its different texts if any of its cells holds text."""
    values = [cell.value for occasion in occasions for cell in occasion.covariates.get(name, ())]
    texts = dict.fromkeys(value for value in values if isinstance(value, str))
    if texts:
        return "Covariate", f"{name.upper()}: text ({listing(texts)})"
    numbers = [value for value in values if not isinstance(value, str)]
    return "Covariate", f"{name.upper()}: {_range_text(numbers)}"


def _model_facts(model: Model) -> Iterator[Fact]:
    """The model's numbers of compartments and outputs, and the names of its parameters."""
    structure = "explicit formulae" if model.explicit else f"{len(model.derivatives)} compartment(s)"
    yield "Model", f"{model.source}: {structure}, {len(model.outputs)} output(s)"
    fixed_effects = [f"{effect.name} (fixed effect)" for effect in model.fixed_effects]
    yield "Parameters", ", ".join([*model.names, *fixed_effects])


def _unused_covariate_messages(data: Data, model: Model | None) -> Iterator[str]:
    """Messages about the covariates that the model does not use, or about all of them if there is no model.

    For each such covariate, they are the first error that using it would raise, and what would be assumed about its
    values. With a model, the latter are only notes.
    """
    used = [covariate.name for covariate in model.used_covariates.values()] if model else []
    for name in data.covariates:
        if name in used:
            continue
        faults = _covariate_faults(data, name)
        if faults:
            text = faults[0]
            if len(faults) > 1:
                text += f" The like holds for {len(faults) - 1} more subject(s)."
            yield reworded(faults[0], f"{text} This matters only to a model that uses {name.upper()}.")
        for message in covariate_notes(data, Covariate(name)):
            if model:
                message = Note(message, Kind.INPUT)
            yield located(message, data.source)


def _covariate_faults(data: Data, name: str) -> list[str]:
    """The error for each subject whose values of this covariate a model could not use."""
    faults = Faults()
    for subject in data.subjects:
        with faults.noted():
            # This works out the covariate's values through time. Only the InputError that it may raise is wanted.
            courses(data, subject, Covariate(name))
    return list(faults)
