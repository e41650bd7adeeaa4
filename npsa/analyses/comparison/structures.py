"""The work behind `npsa.structures`: the library's models that could suit a data set, each ready to be fitted.

The library is npsa's set of standard compartmental models. In their names, "iv" has no depot, "bolus" is absorbed from
one, and "cl" has clearances for parameters. A range is the lower and upper bound of a parameter in the fit. Gamma
multiplies the assay's SD, and lambda is added to it in quadrature.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from npsa.engine.pooled_fit import pooled_fit
from npsa.engine.ranges import assumed_assay, assumed_assay_notes, ranges_around
from npsa.inputs.models import as_model
from npsa.inputs.sampling_times import rises_after_boluses
from npsa.inputs.subset import Subset, as_only_output
from pkmodels.errors import InputError, listing, located
from pkmodels.library import COMPARTMENT_MODELS
from pkmodels.model import Model
from pkmodels.subjects import Data

_COUNTS = ("one", "two", "three")  # The numbers of compartments that are tried, as the library's names spell them.
_STARTING_GAMMA = 2.0
_STARTING_LAMBDA_SHARE = 0.1  # Lambda starts at this share of the median level.


class _LibraryStructure(NamedTuple):
    """The `name` of one of the library's models, and whether it is given a lag time."""

    name: str
    with_lag: bool = False

    def run_name(self, error_kind: str) -> str:
        """The name of its run with a "gamma" or a "lambda", such as "two_comp_oral-lag-gamma"."""
        parts = [self.name.removesuffix("_cl").replace("bolus", "oral")]
        if self.with_lag:
            parts.append("lag")
        parts.append(error_kind)
        return "-".join(parts)


def with_lowest_output_only(data: Data) -> Data:
    """The data with only their lowest output, renumbered as the first, since the library's models have just one.

    Those models have just one input too, so data with several raise InputError.
    """
    inputs = {dose.input + 1 for subject in data.subjects for dose in subject.doses if dose.amount}
    if len(inputs) > 1:
        text = f"has the inputs {listing(sorted(inputs))}, but the library's models have one. Write a model file."
        raise InputError(located(text, data.source))
    outputs = {sample.output + 1 for subject in data.subjects for sample in subject.observations}
    if len(outputs) > 1:
        data = Subset.of(outputs=min(outputs)).taken_from(data)
    return as_only_output(data)


def candidates(
    data: Data,
    bolus: str | None,
    assay: Sequence[float] | None,
    threads: int,
    tell: Callable[[str], None],
    sd_from: str = "prediction",
) -> Iterator[tuple[str, Model]]:
    """The models to try on the data, each with a name for its run and with ranges that come from the data.

    Each structure comes twice: with a gamma in its residual error, and with a lambda. `bolus` is "oral", "iv", or None
    to let the levels tell. `assay` has the coefficients of the assay's SD, or is None to assume some. `tell` is given
    the name of each stage of the search for ranges. `sd_from` says whether the assay's SD is that of the "prediction"
    or of the "observation".
    """
    coefficients = assumed_assay(data) if assay is None else assay
    for structure in _structures_to_try(data, bolus):
        tell(f"Finding ranges for {structure.name}")
        described = COMPARTMENT_MODELS[structure.name]
        ranges = ranges_around(pooled_fit(data, described.structure.depot), described, structure.with_lag)
        notes = tuple(assumed_assay_notes(data)) if assay is None else ()
        models_by_error_kind = {
            "gamma": as_model(structure.name, ranges, coefficients, gamma=_STARTING_GAMMA),
            "lambda": as_model(structure.name, ranges, coefficients, lambda_=_starting_lambda(data)),
        }
        for error_kind, model in models_by_error_kind.items():
            yield structure.run_name(error_kind), replace(model, notes=notes).with_sd_from(sd_from)


def _starting_lambda(data: Data) -> float:
    """A share of the median size of the levels that are not 0, to two significant figures."""
    levels = [abs(sample.value) for subject in data.subjects for sample in subject.observations if sample.value]
    return float(f"{_STARTING_LAMBDA_SHARE * np.median(levels):.2g}")


def _structures_to_try(data: Data, bolus: str | None) -> list[_LibraryStructure]:
    """The intravenous structures or the oral ones, as `bolus` says or else as the doses and the levels suggest.

    If all doses are infusions, they are the intravenous ones whatever `bolus` says.
    """
    intravenous = []
    oral = []
    for count in _COUNTS:
        intravenous.append(_LibraryStructure(f"{count}_comp_iv_cl"))
        oral.append(_LibraryStructure(f"{count}_comp_bolus_cl"))
        oral.append(_LibraryStructure(f"{count}_comp_bolus_cl", with_lag=True))

    doses = [dose for subject in data.subjects for dose in subject.doses if dose.amount]
    are_all_infusions = all(dose.duration for dose in doses)
    if bolus == "iv" or are_all_infusions:
        return intravenous
    if bolus == "oral" or rises_after_boluses(data, output=0):
        return oral
    # Boluses that show no rise may still be oral, so the simplest such model is tried too.
    return [*intravenous, oral[0]]
