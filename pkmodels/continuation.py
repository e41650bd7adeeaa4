"""Continues a steady-state regimen past the row that gives it.

In data to be fitted, ADDL -1 stands for a dose and all the earlier ones, and no dose follows unless it is written. A
user who asks what a regimen leads to means that it is kept up, so for that purpose the later doses are added.
"""

import math
from dataclasses import replace

from pkmodels.regimen import MAX_SUBJECT_DOSES, dose_times, tidy
from pkmodels.subjects import Dose, Occasion


def continued(occasion: Occasion, until: float) -> Occasion:
    """The occasion with each steady state continued until `until`, or until a later row of its input takes over."""
    if not (added := continuing_doses(occasion, until)):
        return occasion
    return replace(occasion, doses=tuple(sorted([*occasion.doses, *added], key=lambda dose: dose.time)))


def continuing_doses(occasion: Occasion, until: float) -> list[Dose]:
    """The doses that continue the steady states: one row, with no line number, for each that has doses due.

    Once these rows are added to the occasion, a second call finds no doses due.
    """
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
    """Whether a steady state goes on for ever, because no later row of its input takes over from it."""
    return _taken_over(steady, [dose for dose in occasion.doses if dose.amount]) == math.inf


def lapses(occasion: Occasion, until: float) -> bool:
    """Whether written doses take over from a steady state, and by `until` are fewer than it would have given."""
    given = [dose for dose in occasion.doses if dose.amount]
    for steady in (dose for dose in given if dose.steady_state):
        if (ended := _taken_over(steady, given)) >= until:
            continue
        same_input = [dose for dose in given if dose.input == steady.input]
        due = sum(_due_before(dose, until) - _due_before(dose, ended) for dose in same_input if dose.steady_state)
        written = sum(
            max(1, dose.duration / steady.interval)  # a long infusion stands for several doses
            for dose in same_input
            if not dose.steady_state
            for time in dose_times(dose)
            if steady.time < time < until + steady.interval / 2  # the last may be given late
        )
        if written < due:
            return True
    return False


def replaced_from(occasion: Occasion, input: int, time: float) -> float:
    """The time from which a new dose at `time` replaces the doses of this input's steady states.

    It stands for the due dose that is nearest to it, so that a late dose is not given twice. A continuous infusion
    cannot be late, and runs up to `time`.
    """
    cycles = [dose for dose in occasion.doses if dose.amount and dose.input == input and dose.steady_state]
    return _nearest_due(cycles, time) if any(dose.duration < dose.interval for dose in cycles) else time


def _due_before(steady: Dose, time: float) -> int:
    """How many doses are due after the steady state's own row and before `time`."""
    return max(math.ceil((time - steady.time) / steady.interval - 1e-9) - 1, 0)


def _taken_over(steady: Dose, given: list[Dose]) -> float:
    """The time from which written doses replace those of the steady state, or infinity if they never do."""
    same_input = [dose for dose in given if dose.input == steady.input]
    written = [time for dose in same_input if not dose.steady_state for time in dose_times(dose) if time > steady.time]
    return _nearest_due([dose for dose in same_input if dose.steady_state], min(written)) if written else math.inf


def _nearest_due(cycles: list[Dose], time: float) -> float:
    """The last due dose's time, if that is nearer to `time` than the next one's. Otherwise `time` itself."""
    due_before = [dose.time + math.floor((time - dose.time) / dose.interval) * dose.interval for dose in cycles]
    last = max(due_before)
    following = min(due + dose.interval for due, dose in zip(due_before, cycles, strict=True))
    return last if time - last < following - time - 1e-9 else time
