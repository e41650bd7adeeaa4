"""Ranges for a library model, from the data.

They lie around a pooled fit of one compartment, and end where the samples can no longer tell one value from another.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from npsa.engine.pooled_fit import PooledFit, pooled_fit
from npsa.inputs.models import as_model
from npsa.inputs.sources import library_name
from npsa.inputs.subset import as_only_output
from pkmodels.errors import InputError, listing, located
from pkmodels.library import COMPARTMENT_MODELS, Absorption, CompartmentModel, Structure, parameter_names
from pkmodels.model import Model
from pkmodels.subjects import Data

Range = tuple[float, float]
Ranges = dict[str, Range]

_CV = 0.05  # of the assay that is assumed. Gamma or lambda adds the rest.
_REACH = 6.0  # A clearance or a volume may be this many times above or below the pooled fit's.
_BEYOND_A_SUBJECT = 3.0  # It may also be this many times beyond what would scale that fit to any subject's levels.
_OVERLAP = 3.0  # A peripheral compartment's rates reach this many times into the other's share.


def lacks_ranges(model: object, ranges: Collection[str] | None) -> bool:
    """Whether it names a compartment model of the library, which has a parameter with no range."""
    given = {each.lower() for each in ranges or ()}
    return (name := library_name(model)) in COMPARTMENT_MODELS and not given.issuperset(parameter_names(str(name)))


def assumed_assay(data: Data) -> tuple[float, float, float, float]:
    """5% of the level, and of half the lower quartile besides."""
    levels = [each.value for subject in data.subjects for each in subject.observations if (each.value or 0) > 0]
    if not levels:
        raise InputError(located("has no OUT above 0, so there is nothing to take ranges from.", data.source))
    return _rounded(_CV * float(np.quantile(np.array(levels), 0.25)) / 2), _CV, 0.0, 0.0


def assumed_assay_notes(data: Data) -> list[str]:
    """A note that names the assumed assay, unless each row has coefficients of its own."""
    if all(each.assay for subject in data.subjects for each in subject.observations):
        return []
    return [f"The assay's SD was taken as {assumed_assay(data)[0]:g} + {_CV:g} x the level. `assay` sets it."]


def model_for(
    data: Data,
    name: str,
    ranges: Mapping[str, Range] | None = None,
    assay: Sequence[float] | None = None,
    gamma: float | None = None,
    lambda_: float | None = None,
    fix_error: bool = False,
) -> Model:
    """The library's model, with a range from the data for each parameter that has none. Its notes say which."""
    name = str(library_name(name))
    described = COMPARTMENT_MODELS[name]
    given = {key.lower(): value for key, value in (ranges or {}).items()}
    data = as_only_output(data)
    coefficients = assumed_assay(data) if assay is None else assay
    pooled = pooled_fit(data, is_absorbed=described.absorption != Absorption.NONE)
    found = {key: bounds for key, bounds in ranges_around(pooled, described).items() if key not in given}
    model = as_model(name, found | given, coefficients, gamma, lambda_, fix_error)

    shown = listing((f"{key} {low:g} to {high:g}" for key, (low, high) in found.items()), 20)
    notes = [f"These ranges came from the data: {shown}. `ranges` sets one."]
    if assay is None and (about_the_assay := assumed_assay_notes(data)):
        notes += about_the_assay
        model = model.with_sd_from("prediction")
    return replace(model, notes=(*model.notes, *notes))


def ranges_around(pooled: PooledFit, model: CompartmentModel, with_lag: bool = False) -> Ranges:
    """A range for each of the model's parameters in their order, and then for any lag, to two significant figures."""
    ranges = _of_absorption(pooled) | _of_elimination(pooled, model.structure) | _of_volumes(pooled, model.structure)
    names = [*model.names, "tlag"] if with_lag else model.names
    return {name: (_rounded(ranges[name][0]), _rounded(ranges[name][1])) for name in names}


def _of_absorption(pooled: PooledFit) -> Ranges:
    """Absorption is held to be faster than elimination, since the levels cannot tell the two apart.

    A lag ends well before the peak, unless levels are seen to wait for longer. A constant rate ends at the peak, whose
    time differs between subjects.
    """
    peak = pooled.peak_time
    longest_lag = max(peak / 2, 2 * pooled.late_onset)
    shortest = min(pooled.soonest, peak) / 10
    return {
        "ka": (max(pooled.ka / 10, pooled.ke), max(pooled.ka * 10, 10 / pooled.soonest)),
        "tlag": (0.0, longest_lag),
        "mtt": (shortest, 2 * longest_lag),
        "d1": (shortest, 3 * peak),
    }


def _of_elimination(pooled: PooledFit, structure: Structure) -> Ranges:
    """Far below the lowest level Km gives a constant rate, and far above the highest it gives a constant clearance."""
    least, most = _factors(pooled)
    highest_km = 10 * pooled.highest_level
    return {
        "cl": (least * pooled.cl, most * pooled.cl),
        # The central volume may be smaller for each peripheral compartment, and its rate constant is then larger.
        "ke": (least * pooled.ke, most * pooled.ke * 2 ** len(structure.exchange)),
        "km": (pooled.low_level / 10, highest_km),
        "vmax": (least * pooled.cl * pooled.low_level, most * pooled.cl * highest_km),
    }


def _of_volumes(pooled: PooledFit, structure: Structure) -> Ranges:
    """The ranges of the central volume and of the peripheral compartments.

    An exchange that is over by the first sample only adds to the central volume, and one that has hardly begun by the
    last only adds to the clearance. Two peripheral compartments share out the rates between, so that they keep their
    places. Their shares overlap, since nothing says that the drug's rates lie on either side of the middle.
    """
    least, most = _factors(pooled)
    count = len(structure.exchange)
    ranges = {structure.volume: (least * pooled.v / 2**count, most * pooled.v)}
    fastest = 1 / pooled.soonest
    slowest = 0.1 / pooled.longest
    divides = np.geomspace(fastest, slowest, count + 1).tolist()
    for (first, second), upper, lower in zip(structure.exchange, divides, divides[1:], strict=False):
        fast = min(upper * _OVERLAP, fastest)
        slow = max(lower / _OVERLAP, slowest)
        if structure.elimination == "cl":
            ranges[first] = (slow * pooled.v, fast * pooled.v)
            ranges[second] = (pooled.v / 100, pooled.v * 5)
        else:
            ranges[first] = (slow, fast)
            ranges[second] = (slow, fast)
    return ranges


def _factors(pooled: PooledFit) -> Range:
    """The least and the most that a subject's clearance or volume may be, as multiples of the pooled fit's."""
    lowest_levels, highest_levels = pooled.subject_factors
    return min(1 / _REACH, 1 / (_BEYOND_A_SUBJECT * highest_levels)), max(_REACH, _BEYOND_A_SUBJECT / lowest_levels)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
