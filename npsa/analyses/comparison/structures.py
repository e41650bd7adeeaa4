"""The library's structures that could suit a data set, each ready to be fitted."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from npsa.engine.ranges import assumed_assay, model_for
from npsa.inputs.models import as_model
from npsa.inputs.sampling_times import rises_after_boluses
from npsa.inputs.subset import Subset, as_only_output
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Model
from pkmodels.subjects import Data

_COUNTS = ("one", "two", "three")


def of_one_output(data: Data) -> Data:
    """The library has one input and one output, so the lowest output of the data is taken for that one."""
    if len(inputs := {dose.input + 1 for subject in data.subjects for dose in subject.doses if dose.amount}) > 1:
        text = f"has the inputs {listing(sorted(inputs))}, but the library's models have one. Write a model file."
        raise InputError(located(text, data.source))
    outputs = {each.output for subject in data.subjects for each in subject.observations}
    return as_only_output(Subset.of(outputs=min(outputs) + 1).taken_from(data) if len(outputs) > 1 else data)


def candidates(
    data: Data,
    bolus: str | None,
    assay: Sequence[float] | None,
    threads: int,
    tell: Callable[[str], None],
    sd_from: str = "prediction",
) -> Iterator[tuple[str, Model]]:
    """Each with a name for its run."""
    coefficients = assumed_assay(data) if assay is None else assay
    levels = [abs(each.value) for subject in data.subjects for each in subject.observations if each.value]
    for name, with_lag in _structures(data, bolus):
        found = model_for(data, name, assay=assay, with_lag=with_lag, threads=threads, tell=tell)
        ranges = {each.name: (each.lower, each.upper) for each in found.parameters}
        for kind, start in (("gamma", 2.0), ("lambda", float(f"{0.1 * np.median(levels):.2g}"))):
            model = as_model(name, ranges, coefficients, *((start, None) if kind == "gamma" else (None, start)))
            title = "-".join([name.removesuffix("_cl").replace("bolus", "oral"), *["lag"] * with_lag, kind])
            yield title, replace(model, notes=found.notes[1:]).with_sd_from(sd_from)


def _structures(data: Data, bolus: str | None) -> list[tuple[str, bool]]:
    """Where boluses show no rise they may still be oral, so the simplest such model is tried too."""
    by_vein = [(f"{count}_comp_iv_cl", False) for count in _COUNTS]
    by_mouth = [(f"{count}_comp_bolus_cl", with_lag) for count in _COUNTS for with_lag in (False, True)]
    if bolus == "iv" or all(dose.duration for subject in data.subjects for dose in subject.doses if dose.amount):
        return by_vein
    return by_mouth if bolus == "oral" or rises_after_boluses(data, 0) else [*by_vein, by_mouth[0]]
