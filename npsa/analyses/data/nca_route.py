"""Judges whether doses with no duration were absorbed or went into a vein, as far as the levels after them can tell.

A `SampledDose` has one dose, its `dosing`, and one output's `samples` up to the next dose. Its `profile` is None if too
few levels are measurable. Otherwise that has the `levels`, with 0 for any below the limit at the start, and their
`times` from the dose.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from npsa.analyses.data.nca_profile import Profile, SampledDose
from npsa.inputs.sampling_times import rises_after_boluses
from pkmodels.subjects import Data, Dose, Occasion, Subject

UNKNOWN_ROUTE = "unknown"
_EARLY_HOURS = 1.0  # By a later first sample, an oral dose may have been absorbed unseen.
_STILL_ABSORBING = 0.85  # A first level below this share of the line through the later ones may show absorption.


def route_of_boluses(data: Data, doses_by_output: Mapping[int, list[SampledDose]], hour: float) -> str:
    """The route of an input's doses with no duration, "oral", "iv" or "unknown", by the first output that can tell.

    `doses_by_output` has that input's doses with each output's samples. `hour` is the length of one in the data's unit
    of time. If no output shows a rise or has a profile after a bolus, it is "iv".
    """
    for output, doses in doses_by_output.items():
        boluses = [dose for dose in doses if not dose.dosing.duration]
        if boluses and _levels_rise_after(boluses, data, output):
            return "oral"
        profiles = [bolus.profile for bolus in boluses if bolus.profile]
        if profiles:
            return _route_without_a_rise(profiles, hour)
    return "iv"


def _levels_rise_after(boluses: Sequence[SampledDose], data: Data, output: int) -> bool:
    """Whether the output often goes on rising after the first sample that follows one of these boluses."""
    # Each bolus is set apart with its own samples, so that no dose of another input has a say.
    occasions = []
    for bolus in boluses:
        dose = Dose(bolus.dosing.time, bolus.dosing.amount)
        occasions.append(Occasion(doses=(dose,), observations=tuple(bolus.samples)))
    boluses_alone = replace(data, subjects=(Subject("", tuple(occasions)),))
    return rises_after_boluses(boluses_alone, output)


def _route_without_a_rise(profiles: Sequence[Profile], hour: float) -> str:
    """The route of boluses whose levels do not clearly rise: "iv" or "unknown".

    Only a profile that starts early, and falls from its start as fast as it does later, shows a dose into a vein.
    """
    latest_start = _EARLY_HOURS * hour * (1 + 1e-9)
    ratios = [_first_level_over_line(profile) for profile in profiles if profile.times[0] <= latest_start]
    if ratios and np.median(ratios) >= _STILL_ABSORBING:
        return "iv"
    return UNKNOWN_ROUTE


def _first_level_over_line(profile: Profile) -> float:
    """The first measurable level, over what the line through the logarithms of the others gives for its time."""
    is_measurable = profile.levels > 0
    times = profile.times[is_measurable]
    levels = profile.levels[is_measurable]
    slope, _ = np.polyfit(times[1:], np.log(levels[1:]), 1)
    # The line is put through the second level, so that a phase of distribution does not lower it.
    return float(levels[0] / levels[1] * np.exp(slope * (times[1] - times[0])))
