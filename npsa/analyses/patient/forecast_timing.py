"""Which of a subject's samples had been taken when each of its levels was to be forecast.

An occasion is a subject's rows from one reset to the next. The samples of earlier occasions are always known.

A dose counts from its start, whatever its input and however long it is infused. So does each ADDL repeat, and each dose
that leads to a steady state. A dose of 0 is no dose. A sample at the time of a dose comes before that dose.
"""

import math
from bisect import bisect_left, bisect_right

import numpy as np

from pkmodels.arrays import Integers
from pkmodels.regimen import regimen
from pkmodels.subjects import Occasion, Subject


def known_sample_counts(subject: Subject, given: str) -> Integers:
    """For each observation row, how many measured samples its forecast may use. They are the subject's first ones."""
    counts = []
    in_earlier_occasions = 0
    for occasion in subject.occasions:
        measured_times = [sample.time for sample in occasion.observations if sample.value is not None]
        if given == "before-dose":
            in_this_occasion = [bisect_right(measured_times, time) for time in latest_dose_times(occasion)]
        else:
            in_this_occasion = [bisect_left(measured_times, sample.time) for sample in occasion.observations]
        counts += [in_earlier_occasions + count for count in in_this_occasion]
        in_earlier_occasions += len(measured_times)

    if given == "none":
        return np.zeros(len(counts), int)
    if given == "all":
        return np.full(len(counts), in_earlier_occasions)
    return np.array(counts, int)


def latest_dose_times(occasion: Occasion) -> list[float]:
    """For each observation row, the start of the latest dose before it.

    That is minus infinity if there is none. So it may be if the dose leads to a steady state and precedes every sample.
    """
    single_doses = regimen(occasion, steady_until=math.inf, early=0.0).doses
    times = [-math.inf, *(dose.time for dose in single_doses)]
    return [times[bisect_left(times, sample.time) - 1] for sample in occasion.observations]
