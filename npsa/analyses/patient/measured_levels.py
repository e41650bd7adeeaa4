"""A patient's measured levels. A censored level's value is the limit."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pkmodels.arrays import Booleans
from pkmodels.subjects import Censoring, Observation, Subject

_WORDS_BEFORE_VALUE = {Censoring.NONE: "", Censoring.BELOW: "below ", Censoring.ABOVE: "above "}


@dataclass(frozen=True)
class MeasuredLevel:
    """One of the patient's measured levels. `row` numbers it among the observation rows, and `block` its occasion."""

    row: int
    block: int
    sample: Observation
    value: float

    @property
    def moment(self) -> tuple[int, float]:
        """The occasion and the time, which together put levels in order."""
        return self.block, self.sample.time

    @property
    def written(self) -> str:
        """The value as a sentence has it, such as "below 2"."""
        return f"{_WORDS_BEFORE_VALUE[self.sample.censoring]}{self.value:g}"


def measured_levels(patient: Subject) -> list[MeasuredLevel]:
    levels = []
    row = 0
    for block, occasion in enumerate(patient.occasions):
        for sample in occasion.observations:
            if sample.value is not None:
                levels.append(MeasuredLevel(row, block, sample, sample.value))
            row += 1
    return levels


def mask_of(levels: Iterable[MeasuredLevel], patient: Subject) -> Booleans:
    """For each of the patient's observation rows, whether it is one of these levels."""
    mask = np.zeros(len(patient.observations), bool)
    mask[[level.row for level in levels]] = True
    return mask
