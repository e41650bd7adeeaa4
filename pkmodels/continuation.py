"""A steady state as a regimen that goes on.

In data to be fitted, ADDL -1 is a dose with all the earlier ones, and nothing follows but what is written. Whoever asks
what a regimen leads to means that it is kept up, so the later doses are written out for that.
"""

import math
from dataclasses import replace

from pkmodels.regimen import MAX_SUBJECT_DOSES, dose_times, tidy
from pkmodels.subjects import Dose, Occasion


def continued(occasion: Occasion, until: float) -> Occasion:
    """With the doses that each steady state has due before `until`, or before a later row of its input takes over."""
    if not (added := continuing_doses(occasion, until)):
        return occasion
    return replace(occasion, doses=tuple(sorted([*occasion.doses, *added], key=lambda dose: dose.time)))


def continuing_doses(occasion: Occasion, until: float) -> list[Dose]:
    """A row with no line for each steady state that has doses due. Once they are added, none is due again."""
    given = [dose for dose in occasion.doses if dose.amount]
    added = []
    for steady in (dose for dose in given if dose.steady_state):
        # Too many doses are refused later, by the check that names the subject.
        span = min((min(until, _taken_over(steady, given)) - steady.time) / steady.interval, 2 * MAX_SUBJECT_DOSES)
        if (count := math.ceil(span - 1e-9) - 1) > 0:
            first = tidy(steady.time + steady.interval)
            added.append(replace(steady, time=first, additional=count - 1, steady_state=False, line=None))
    return added


def is_kept_up(steady: Dose, occasion: Occasion) -> bool:
    """Whether no later row takes over from a steady state."""
    return _taken_over(steady, [dose for dose in occasion.doses if dose.amount]) == math.inf


def _taken_over(steady: Dose, given: list[Dose]) -> float:
    """The time from which no more doses are due. A charted dose stands for the due one that is nearest to it."""
    same_input = [dose for dose in given if dose.input == steady.input]
    written = [time for dose in same_input if not dose.steady_state for time in dose_times(dose) if time > steady.time]
    if not written:
        return math.inf
    first = min(written)
    cycles = [dose for dose in same_input if dose.steady_state]
    due_before = [dose.time + math.floor((first - dose.time) / dose.interval) * dose.interval for dose in cycles]
    last = max(due_before)
    following = min(due + dose.interval for due, dose in zip(due_before, cycles, strict=True))
    return last if first - last < following - first - 1e-9 else first
