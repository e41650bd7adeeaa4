"""The candidates of `npsa.structures`: the library's models that could suit a data set, each ready to be fitted.

Gamma multiplies the assay's SD, and lambda is added to it in quadrature.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.engine.pooled_fit import PooledFit, pooled_fit
from npsa.engine.ranges import assumed_assay, assumed_assay_notes, ranges_around
from npsa.inputs.models import as_model
from npsa.inputs.sampling_times import rises_after_boluses
from npsa.inputs.subset import Subset, as_only_output
from pkmodels.errors import InputError, listing, located
from pkmodels.library import COMPARTMENT_MODELS, Absorption, compartment_model_name
from pkmodels.model import Model
from pkmodels.subjects import Data, Dose

_STARTING_GAMMA = 2.0
_STARTING_LAMBDA_SHARE = 0.1  # Lambda starts at this share of the lower quartile of the levels.
_BIOAVAILABILITY = (0.0, 1.0)  # Only a study that has infusions too can tell it from the clearance and the volumes.


@dataclass(frozen=True)
class AbsorptionRoute:
    """How a bolus reaches the central compartment, and whether it waits for a lag time first."""

    absorption: Absorption
    with_lag: bool = False


_INTO_A_VEIN = AbsorptionRoute(Absorption.NONE)
_ORAL_ROUTES = (
    AbsorptionRoute(Absorption.FIRST_ORDER),
    AbsorptionRoute(Absorption.FIRST_ORDER, with_lag=True),
    AbsorptionRoute(Absorption.TRANSIT),
    AbsorptionRoute(Absorption.ZERO_ORDER),
    AbsorptionRoute(Absorption.ZERO_ORDER, with_lag=True),
)


@dataclass(frozen=True)
class Candidate:
    """A structure: its route, its number of compartments without those of the route, and its kind of elimination."""

    route: AbsorptionRoute
    compartments: int = 1
    is_saturable: bool = False

    @property
    def library_name(self) -> str:
        return compartment_model_name(self.compartments, self.route.absorption, self.is_saturable)

    @property
    def name(self) -> str:
        """The name of its run, such as "two_comp_oral-lag" or "one_comp_iv-saturable"."""
        parts = [self.library_name.rpartition("_")[0].replace("bolus", "oral")]
        if self.route.with_lag:
            parts.append("lag")
        if self.is_saturable:
            parts.append("saturable")
        return "-".join(parts)


class CandidateModels:
    """Builds the candidates' models, with ranges from the data.

    `assay` has the coefficients of the assay's SD, or is None to assume some.
    """

    def __init__(self, data: Data, assay: Sequence[float] | None) -> None:
        self._data = data
        self._assay = assumed_assay(data) if assay is None else assay
        self._notes = tuple(assumed_assay_notes(data)) if assay is None else ()
        self._pooled_fits: dict[bool, PooledFit] = {}

    def for_ranking(self, candidate: Candidate) -> Model:
        """The model with both a gamma and a lambda, so that a poor residual error is not taken for a poor structure."""
        levels = [abs(each.value) for subject in self._data.subjects for each in subject.observations if each.value]
        lambda_ = float(f"{_STARTING_LAMBDA_SHARE * np.quantile(levels, 0.25):.2g}")
        return self._model(candidate, lambda_)

    def for_full_fit(self, candidate: Candidate) -> Model:
        """The model with a gamma alone, which leaves the smooth population free to choose its residual error."""
        return self._model(candidate, lambda_=None)

    def _model(self, candidate: Candidate, lambda_: float | None) -> Model:
        is_absorbed = candidate.route != _INTO_A_VEIN
        if is_absorbed not in self._pooled_fits:
            self._pooled_fits[is_absorbed] = pooled_fit(self._data, is_absorbed)
        name = candidate.library_name
        ranges = ranges_around(self._pooled_fits[is_absorbed], COMPARTMENT_MODELS[name], candidate.route.with_lag)
        if is_absorbed and any(dose.duration for dose in _doses(self._data)):
            ranges["fa"] = _BIOAVAILABILITY
        return replace(as_model(name, ranges, self._assay, _STARTING_GAMMA, lambda_), notes=self._notes)


def routes_to_try(data: Data, bolus: str | None) -> tuple[AbsorptionRoute, ...]:
    """The routes that suit the data, with the plainest first. `bolus` is "oral", "iv", or None to let the levels tell.

    If all doses are infusions, nothing is absorbed whatever `bolus` says.
    """
    are_all_infusions = all(dose.duration for dose in _doses(data))
    if bolus == "iv" or are_all_infusions:
        return (_INTO_A_VEIN,)
    if bolus == "oral" or rises_after_boluses(data, output=0):
        return _ORAL_ROUTES
    # Boluses that show no rise may still be oral, so the plainest such route is tried too.
    return _INTO_A_VEIN, _ORAL_ROUTES[0]


def with_lowest_output_only(data: Data) -> Data:
    """The data with only their lowest output, renumbered as the first, since the library's models have just one.

    Those models have just one input too, so data with several raise InputError.
    """
    inputs = {dose.input + 1 for dose in _doses(data)}
    if len(inputs) > 1:
        text = f"has the inputs {listing(sorted(inputs))}, but the library's models have one. Write a model file."
        raise InputError(located(text, data.source))
    outputs = {sample.output + 1 for subject in data.subjects for sample in subject.observations}
    if len(outputs) > 1:
        data = Subset.of(outputs=min(outputs)).taken_from(data)
    return as_only_output(data)


def _doses(data: Data) -> list[Dose]:
    return [dose for subject in data.subjects for dose in subject.doses if dose.amount]
