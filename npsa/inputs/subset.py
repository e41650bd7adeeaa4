"""Some of a data set's subjects or outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from io_pmetrics.data.writer import saved_content
from npsa.inputs.options import as_words
from pkmodels.errors import InputError, listing, located, shortened, suggestion
from pkmodels.subjects import Data, Occasion


@dataclass(frozen=True)
class Subset:
    """`npsa.read_data` explains these. An empty list of `subjects` or `outputs` stands for all."""

    subjects: Sequence[str]
    exclude: Sequence[str]
    outputs: Sequence[str]

    @classmethod
    def of(cls, subjects: object = (), exclude: object = (), outputs: object = ()) -> "Subset":
        return cls(as_words(subjects), as_words(exclude), as_words(outputs))

    def taken_from(self, data: Data) -> Data:
        """Its `content` is a file of these rows alone, for a run to keep. Messages name the whole file's lines."""
        if not (self.subjects or self.exclude or self.outputs):
            return data
        ids = [each.id for each in data.subjects]
        outputs = {o.output for s in data.subjects for o in s.observations}
        numbers = [str(output + 1) for output in sorted(outputs)]
        for what, asked, known in (
            ("subject", [*self.subjects, *self.exclude], ids),
            ("output", self.outputs, numbers),
        ):
            for name in (name for name in asked if name not in known):
                text = f"has no {what} '{shortened(name)}'. It has {listing(known)}.{suggestion(name, known)}"
                raise InputError(located(text, data.source))
        chosen = set(self.subjects or ids) - set(self.exclude)
        outputs = {int(k) - 1 for k in self.outputs or numbers}
        subjects = (
            replace(subject, occasions=tuple(_sampled(each, outputs, data) for each in subject.occasions))
            for subject in data.subjects
            if subject.id in chosen
        )
        if not (kept := tuple(subject for subject in subjects if subject.observations)):
            raise InputError(located("has no sample among the chosen subjects and outputs. Choose more.", data.source))
        counts = [sum(len(subject.observations) for subject in each) for each in (kept, data.subjects)]
        note = f"{len(kept)} of {len(ids)} subjects and {counts[0]} of {counts[1]} samples were chosen."
        if data.from_zero:
            note += " Their INPUT and OUTEQ now count from 1, and so must those of later files."
        subset = replace(data, subjects=kept, notes=(*data.notes, located(note, data.source)), from_zero=frozenset())
        return replace(subset, content=saved_content(subset))


def as_only_output(data: Data) -> Data:
    """For a model that has one output. If the data have only one, it is that, whatever its number."""
    outputs = {each.output for subject in data.subjects for each in subject.observations}
    if len(outputs) > 1 or outputs <= {0}:
        return data

    def renumbered(occasion: Occasion) -> Occasion:
        return replace(occasion, observations=tuple(replace(each, output=0) for each in occasion.observations))

    note = located(f"output {min(outputs) + 1} was fitted as the model's only one. Later files call it 1.", data.source)
    subjects = tuple(replace(each, occasions=tuple(map(renumbered, each.occasions))) for each in data.subjects)
    data = replace(data, subjects=subjects, notes=(*data.notes, note))
    return replace(data, content=saved_content(data))


def _sampled(occasion: Occasion, outputs: set[int], data: Data) -> Occasion:
    """A dropped sample's covariates stay, unless only those of dose rows count."""
    dropped = {each.line for each in occasion.observations if each.output not in outputs and data.conventions.staircase}
    return replace(
        occasion,
        observations=tuple(each for each in occasion.observations if each.output in outputs),
        covariates={
            name: tuple(cell for cell in cells if not (cell.on_sample and cell.line in dropped))
            for name, cells in occasion.covariates.items()
        },
    )
