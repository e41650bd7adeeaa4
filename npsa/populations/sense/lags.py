"""Finds fitted lags that end after the drug is known to have arrived.

A subject's own first positive sample says so if it was sampled early. For one that was first sampled late, the subjects
who were sampled early say how long a lag can be. Only first doses tell, since any later level may be left from before.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from npsa.inputs.administrations import measured_level
from npsa.likelihood.predictions import observation_rows
from npsa.likelihood.residual_error import ResidualError
from npsa.populations.sense.individuals import Curve, DoseWithSamples, Individuals
from pkmodels.errors import listing

_NOISE_SDS = 4.0  # A level is positive if it is so many SDs of the residual error above 0,
_LEAST_SHARE = 0.1  # and at least this share of the highest that follows the same dose.
_SURELY_POSITIVE = 0.25  # A poor fit inflates that SD, so this share of the study's highest level is enough too.
_FEWEST_EARLY = 5  # So many subjects must have had a positive sample by the time to which the others are held.
_MARGIN = 3.0  # They may have a lag of so many times that.
_HARMLESS_SHARE = 0.1  # A lag within this share of the time to a subject's last sample hardly moves its AUC.


class _Arrival(NamedTuple):
    """The times after a first dose between which the drug arrived, with the level at the later one."""

    dose: DoseWithSamples
    last_absent: float
    first_positive: float
    level: float


def lag_warnings(individuals: Individuals) -> list[str]:
    """A warning for each input whose lag is implausible in some subject."""
    warnings = []
    for input, lags in individuals.lags.items():
        arrivals = _arrivals_of_the_drug(individuals, input)
        late = [arrival for arrival in arrivals if lags[arrival.dose.subject] >= arrival.first_positive]
        limits = {arrival.dose.subject: arrival.first_positive for arrival in late}
        study_limit = _time_by_which_all_had_drug(arrivals)
        for arrival in arrivals:
            follow_up = arrival.dose.samples[-1].time - arrival.dose.given.time
            if lags[arrival.dose.subject] > max(_MARGIN * study_limit, _HARMLESS_SHARE * follow_up):
                limits.setdefault(arrival.dose.subject, study_limit)
        if limits:
            warnings.append(_warning(individuals, input, limits))
    return warnings


def _arrivals_of_the_drug(individuals: Individuals, input: int) -> list[_Arrival]:
    """The arrivals after this input's first doses, in the first output that shows any. Later ones may trail it."""
    for output, sampled in individuals.sampled_doses.items():
        first_doses = [dose for dose in sampled if _is_first_bolus(individuals, dose, input)]
        arrivals = list(_arrivals(first_doses, _least_positive_level(individuals, output, sampled)))
        # A level that the model expects with no dose at all, as from a baseline, says nothing of a lag.
        curves = []
        for arrival in arrivals:
            dose = arrival.dose
            times = np.array([dose.given.time + arrival.first_positive])
            curves.append(Curve(dose.subject, dose.occasion, output, times, doses=()))
        pairs = zip(arrivals, individuals.levels(curves), strict=True)
        of_the_drug = [arrival for arrival, baseline in pairs if abs(baseline[0]) < _LEAST_SHARE * arrival.level]
        if of_the_drug:
            return of_the_drug
    return []


def _is_first_bolus(individuals: Individuals, dose: DoseWithSamples, input: int) -> bool:
    """Whether it is a bolus of this input alone, with no drug given before it or known to be there."""
    occasion = individuals.data.subjects[dose.subject].occasions[dose.occasion]
    if dose.given is not dose.regimen[0] or any(each.steady_state for each in occasion.doses):
        return False
    return all(each.input == input and each.duration == 0 for each in dose.given.doses)


def _least_positive_level(individuals: Individuals, output: int, sampled: Sequence[DoseWithSamples]) -> float:
    """The level of an output above which noise is no explanation."""
    is_of_output = (observation_rows(individuals.data)["outeq"] == output + 1).to_numpy()
    noise = np.nanmedian(ResidualError.of(individuals.data, individuals.model).sd_at_zero()[is_of_output])
    highest = max(measured_level(sample) for dose in sampled for sample in dose.samples)
    return min(_NOISE_SDS * float(noise), _SURELY_POSITIVE * highest)


def _arrivals(first_doses: Sequence[DoseWithSamples], least_positive: float) -> Iterator[_Arrival]:
    for dose in first_doses:
        levels = [measured_level(sample) for sample in dose.samples]
        threshold = max(least_positive, _LEAST_SHARE * max(levels))
        last_absent = 0.0
        for sample, level in zip(dose.samples, levels, strict=True):
            time = sample.time - dose.given.time
            if level > threshold:
                yield _Arrival(dose, last_absent, time, level)
                break
            last_absent = time


def _time_by_which_all_had_drug(arrivals: Sequence[_Arrival]) -> float:
    """The time by which several subjects had the drug, and after which none is known to have lacked it."""
    if len(arrivals) < _FEWEST_EARLY:
        return math.inf
    first_positives = sorted(arrival.first_positive for arrival in arrivals)
    return max(first_positives[_FEWEST_EARLY - 1], *(arrival.last_absent for arrival in arrivals))


def _warning(individuals: Individuals, input: int, limits: dict[int, float]) -> str:
    """`limits` has, for each subject, the time by which the drug is known to have arrived."""
    lags = individuals.lags[input]
    longest_first = sorted(limits, key=lambda subject: -lags[subject])
    named = [f"{individuals.id_of(subject)} ({individuals.time_text(lags[subject])})" for subject in longest_first]
    of_input = f" of input {input + 1}" if len(individuals.lags) > 1 else ""
    return (
        f"The fitted lag{of_input} is past the first positive samples in subject {listing(named)}. The drug was "
        f"measured by {individuals.time_text(max(limits.values()))} after the dose, in those subjects or in the ones "
        "who were sampled early. Check the times of those doses, and end the range of the lag near that time."
    )
