"""Cuts a study into profiles for non-compartmental analysis. A profile is one output's levels after one dose.

`tidy` rounds away the error of subtracting times. A sample's `measured_level` is 0 if it is negative or below the
limit of quantification, and a level is measurable if it is above 0. `measured_samples` are those that have a value,
censored or not, in the order of time.

A `Dosing` is all that one input gives at one time. Its `duration` runs to the end of its infusions, and is 0 if it has
none. `tau` is its dosing interval, or NaN. `since_last_start` is the time since the drug's dose before and
`next_dose_time` the time of its next one, and each is infinite if there is no such dose.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npsa.analyses.data.nca_dosing import Dosing, dosings
from npsa.inputs.administrations import measured_level, measured_samples
from pkmodels.arrays import Floats
from pkmodels.regimen import tidy
from pkmodels.subjects import Censoring, Data, Observation

FEWEST_LEVELS = 3
"""A profile needs so many levels above 0."""
NEAR_ENOUGH_TO_MOVE = 0.05
"""A sample stands for the start or the end of a dosing interval if it comes at most this share of it too early."""


class LevelBeforeDose(NamedTuple):
    """The last level that was drawn up to a dose and since the one before, and how long before the dose that was."""

    level: float
    time_to_dose: float


_NO_LEVEL = LevelBeforeDose(math.nan, math.nan)


@dataclass(frozen=True)
class Profile:
    """One output's levels from a dose to the next."""

    dosing: Dosing
    samples: list[Observation]  # all that were measured, censored ones too
    times: Floats  # of the usable levels, counted from the dose
    levels: Floats
    earlier: LevelBeforeDose  # both of its fields are NaN if there is no such level

    @property
    def peak_index(self) -> int:
        return int(self.levels.argmax())

    @property
    def rises_after_the_dose(self) -> bool:
        """Whether the peak comes later than the first sample after the whole dose has been given."""
        first_after_the_dose = int(np.searchsorted(self.times, self.dosing.duration))
        return self.peak_index > first_after_the_dose

    @property
    def interval(self) -> float:
        """The span against which a sample is judged to be near the dose.

        It is the shorter of the dosing intervals before and after the dose, or with neither, the profile's length.
        """
        gaps = [gap for gap in (self.dosing.since_last_start, self.dosing.tau) if math.isfinite(gap)]
        return min(gaps, default=self.times[-1])

    @property
    def predose_level(self) -> float:
        """The level of a sample at the dose or a little before it, or NaN if there is no such sample."""
        if self.earlier.time_to_dose <= NEAR_ENOUGH_TO_MOVE * self.interval:
            return self.earlier.level
        return math.nan


@dataclass(frozen=True)
class SampledDose:
    """A dose, with one output's samples up to the next. It has a `profile` if enough of them are measurable."""

    subject_id: str
    occasion_number: int  # counted from 1
    dosing: Dosing
    samples: list[Observation]
    profile: Profile | None


def sampled_doses(
    data: Data, input: int, output: int, drug_inputs: Collection[int], hour: float
) -> Iterator[SampledDose]:
    """Each dose of `input` that a sample of `output` follows before the drug is next given. Both count from 0.

    `drug_inputs` are all the inputs that give the same drug. `hour` is the length of one in the data's unit of time.
    """
    for subject in data.subjects:
        for occasion_number, occasion in enumerate(subject.occasions, start=1):
            all_samples = measured_samples(occasion, output)
            for dosing in dosings(occasion, input, drug_inputs, hour):
                samples = _samples_up_to_next_dose(dosing, all_samples)
                if samples:
                    profile = _profile(dosing, samples, all_samples)
                    yield SampledDose(subject.id, occasion_number, dosing, samples, profile)


def _time_of(sample: Observation) -> float:
    return sample.time


def _samples_up_to_next_dose(dosing: Dosing, all_samples: list[Observation]) -> list[Observation]:
    """The samples between this dose and the next. A sample at a dose's time comes just before that dose."""
    first = bisect_right(all_samples, dosing.time, key=_time_of)
    end = bisect_right(all_samples, dosing.next_dose_time, key=_time_of)
    return all_samples[first:end]


def _profile(dosing: Dosing, samples: list[Observation], all_samples: list[Observation]) -> Profile | None:
    """The profile of the `samples` after a dose, or None if too few are measurable. `all_samples` is the occasion's."""
    times, levels = _usable_levels(samples, dosing.time)
    if np.count_nonzero(levels) < FEWEST_LEVELS:
        return None
    return Profile(dosing, samples, times, levels, _last_level_before(dosing, all_samples))


def _usable_levels(samples: list[Observation], dose_time: float) -> tuple[Floats, Floats]:
    """The times from the dose and the levels of these samples, with those at one time averaged.

    A level below the limit is 0 before the first measurable one, and is left out after it. One above the limit is
    always left out.
    """
    levels_by_time: dict[float, list[float]] = {}
    has_been_measurable = False
    for sample in samples:
        level = measured_level(sample)
        is_leading_zero = level == 0 and not has_been_measurable
        if sample.censoring != Censoring.ABOVE and (level > 0 or is_leading_zero):
            levels_by_time.setdefault(tidy(sample.time - dose_time), []).append(level)
        if level > 0:
            has_been_measurable = True
    times = np.array(list(levels_by_time))
    levels = np.array([np.mean(replicates) for replicates in levels_by_time.values()])
    return times, levels


def _last_level_before(dosing: Dosing, all_samples: list[Observation]) -> LevelBeforeDose:
    """The mean level at the last sampling time up to the dose. It is NaN unless that was since the dose before."""
    end = bisect_right(all_samples, dosing.time, key=_time_of)
    if end == 0:
        return _NO_LEVEL
    sampling_time = all_samples[end - 1].time
    first = bisect_left(all_samples, sampling_time, key=_time_of)
    levels = [measured_level(sample) for sample in all_samples[first:end] if sample.censoring != Censoring.ABOVE]
    time_to_dose = tidy(dosing.time - sampling_time)
    if levels and time_to_dose < tidy(dosing.since_last_start):
        return LevelBeforeDose(float(np.mean(levels)), time_to_dose)
    return _NO_LEVEL
