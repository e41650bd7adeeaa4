"""A regimen that the user typed, such as "25/kg then 15/kg q8h", and the doses that it gives. Times are in hours."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npsa.inputs.time_unit import DAY
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, shortened
from pkmodels.regimen import MAX_REPEATS, dose_times, tidy
from pkmodels.subjects import Dose

_MOST_EXACT_AMOUNTS = 100  # More different amounts are put on a grid, so that subjects can share a schedule.
_LOG_STEP = 0.01  # That grid's step in the logarithm of the amount, which is 1%.
_ROUNDING = 1e-9  # Numbers that are as close as this are taken to be equal.


@dataclass(frozen=True, kw_only=True)
class Phase:
    """A part of a typed regimen in which one dose is repeated, such as a load or the maintenance.

    Attributes
    ----------
    amount
        Of one dose. It is per unit of body weight if the phase is `by_weight`.
    unit
        The amount's unit as it was typed, or "".
    interval
        The hours between doses. It is None only for a lone dose that ends the regimen.
    duration
        The hours that each infusion lasts. With None or 0, the dose is a bolus.
    count
        The number of doses, or None if they go on for ever.
    cap
        The largest amount that may be given.
    round_to
        The amount is rounded to a multiple of this, unless it is None.
    input
        The model's input, counted from 1.
    """

    amount: float
    by_weight: bool
    unit: str
    interval: float | None
    duration: float | None
    count: int | None
    cap: float
    round_to: float | None
    input: int

    @property
    def hours_per_dose(self) -> float:
        """The interval. A lone dose is given a day, or as many whole days as its infusion needs."""
        if self.interval:
            return self.interval
        days_of_infusion = math.ceil((self.duration or 0) / DAY)
        return DAY * max(days_of_infusion, 1)

    def amounts(self, body_weights: Floats) -> Floats:
        """Each subject's dose. It is rounded to the nearest multiple, but never to nothing, and then capped.

        With no `round_to`, very many different amounts are each moved to the nearest step of a 1% grid.
        """
        amounts = np.full(len(body_weights), self.amount)
        if self.by_weight:
            amounts = amounts * body_weights
        if self.round_to:
            multiples = np.floor(amounts / self.round_to + 0.5 + _ROUNDING)
            amounts = np.maximum(multiples, 1) * self.round_to
        elif len(np.unique(amounts)) > _MOST_EXACT_AMOUNTS:
            amounts = np.exp(np.round(np.log(amounts) / _LOG_STEP) * _LOG_STEP)
        return np.minimum(amounts, self.cap)


class TypedCourse(NamedTuple):
    """The dose rows of a typed regimen, and the span of time over which its exposure is measured."""

    doses: list[Dose]
    start: float
    end: float


@dataclass(frozen=True)
class TypedRegimen:
    """A regimen whose phases follow one another from time 0. Its `name` is the text that was typed."""

    name: str
    phases: tuple[Phase, ...]

    @property
    def by_weight(self) -> bool:
        return any(phase.by_weight for phase in self.phases)

    @property
    def is_endless(self) -> bool:
        """Whether the last phase goes on for ever, and so has a steady state."""
        return self.phases[-1].count is None

    def course(self, amounts: Floats, start: float | None, end: float | None) -> TypedCourse:
        """The doses and the span, given an amount for each phase, and the user's `start` and `end`.

        With no `end`, the span is one interval at steady state, or the last interval of a regimen that ends, and
        `start` is ignored. With an `end`, it runs from `start`, or else from the first dose.
        """
        doses = []
        time = 0.0
        for phase, amount in zip(self.phases, amounts.tolist(), strict=True):
            interval = phase.hours_per_dose
            # `tidy` rounds off the error of adding times.
            dose = Dose(tidy(time), amount, input=phase.input - 1, duration=phase.duration or 0.0, interval=interval)
            if phase.count is not None:
                count = phase.count
            elif end is not None:
                # The doses go on up to the first that comes at or after the end.
                intervals_to_the_end = math.ceil((end - time) / interval - _ROUNDING)
                count = max(intervals_to_the_end, 0) + 1
            else:
                # At steady state, nothing is left of the earlier phases.
                return TypedCourse([replace(dose, time=0.0, steady_state=True)], start=0.0, end=interval)
            if count > MAX_REPEATS:
                raise InputError(f"the regimen '{shortened(self.name)}' has over {MAX_REPEATS:,} doses. Shorten it.")
            # One row stands for the whole phase, with its repeats as ADDL.
            doses.append(replace(dose, additional=count - 1))
            time += count * interval

        if end is None:
            return TypedCourse(doses, start=tidy(time - self.phases[-1].hours_per_dose), end=tidy(time))
        return TypedCourse(doses, start=start or 0.0, end=end)

    def total_dose(self, amounts: Floats, end: float | None) -> float:
        """The sum of the doses that begin before the span ends, given an amount for each phase. NaN at steady state."""
        course = self.course(amounts, start=None, end=end)
        if course.doses[0].steady_state:
            return math.nan
        given = []
        for dose in course.doses:
            given += [dose.amount for time in dose_times(dose) if time < course.end - _ROUNDING]
        return sum(given)
