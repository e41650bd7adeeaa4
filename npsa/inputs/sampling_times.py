"""Where a study's samples lie beside its doses, and what that says of the route."""

from bisect import bisect_left
from itertools import groupby

import numpy as np

from pkmodels.regimen import regimen
from pkmodels.subjects import Censoring, Data, Occasion

_RISE, _SHARE_RISING = 1.2, 0.3


def single_doses(occasion: Occasion, since: float) -> list[tuple[float, float, float]]:
    """The start, end and amount of each dose, with those of a steady state back to `since`."""
    given = regimen(occasion, since, 0.0)
    return sorted({(d.time, d.time + d.duration, d.amount) for d in (*given.doses, *given.infusions())})


def doses_before(occasion: Occasion) -> list[tuple[float, float, float]]:
    """The last dose before each sample. A sample at a dose's time belongs to the dose before, if there is one."""
    before = min((dose.time - dose.interval for dose in occasion.doses if dose.steady_state), default=np.inf)
    doses = single_doses(occasion, min(before, occasion.start))
    places = [bisect_left(doses, (sample.time,)) for sample in occasion.observations]
    return [doses[place - 1] if place else (occasion.start, occasion.start, 0.0) for place in places]


def rises_after_boluses(data: Data, output: int) -> bool:
    """Whether levels often go on rising after the first sample that follows a bolus, as they do if it is absorbed.

    A profile that starts late cannot show a rise, so only the third that start soonest are asked.
    """
    firsts = []
    rising = []
    for occasion in (each for subject in data.subjects for each in subject.occasions):
        pairs = zip(doses_before(occasion), occasion.observations, strict=True)
        own = [(dose, each) for dose, each in pairs if each.output == output and each.value is not None]
        for (start, end, amount), group in groupby(own, key=lambda pair: pair[0]):
            samples = [each for _, each in group]
            levels = [0.0 if each.censoring == Censoring.BELOW else each.value or 0.0 for each in samples]
            if amount and start == end and len(levels) > 1:
                firsts.append(samples[0].time - start)
                rising.append(max(levels[1:]) > _RISE * max(levels[0], 0))
    if not rising:
        return False
    return bool(np.mean(rising, where=np.array(firsts) <= np.quantile(firsts, 1 / 3, method="lower")) >= _SHARE_RISING)
