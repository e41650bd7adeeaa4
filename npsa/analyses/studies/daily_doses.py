"""Warns of a regimen whose doses are of an ordinary size but come too often or too seldom, as with q1h for q12h.

A course is a `Subject` that holds one regimen's doses. An input is one of the model's numbered ways in for drug,
counted from 0. `day_length` is 24 hours in the model's unit of time. `population.studied` records the sizes of the
single doses in the fitted data, or in the paper that the population is from.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npsa.inputs.administrations import administrations
from npsa.inputs.studied import DoseRoute, Studied
from npsa.inputs.studied import times as ratio_in_words
from npsa.populations.population import Population
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data, Occasion, Subject

_FACTOR_ABOVE = 3.0  # A daily dose of over so many times the highest that was studied is warned of.
_FACTOR_BELOW = 5.0  # So is one that is over so many times less than the lowest.
_FEWEST_DOSES = 3  # Fewer doses than this make no regimen, and have no daily dose.
_MOST_USUAL_DOSES_A_DAY = 6
_ROUNDING = 1 + 1e-9  # A value must pass a limit by this factor to be over it.


@dataclass(frozen=True)
class _DailyDose:
    """The amount of one input that a regimen gives in a day: its `mean`, and its `highest` where doses come fastest."""

    input: int
    mean: float
    highest: float
    doses_a_day: float


class _DailyRange(NamedTuple):
    """The lowest and the highest daily dose of one input in the fitted data."""

    lowest: float
    highest: float


def daily_dose_warnings(
    population: Population, courses: Sequence[Subject], day_length: float, are_typed: bool
) -> list[str]:
    """One warning for the regimens whose daily dose is far from those in the fitted data.

    Each of the `courses` has the name of its regimen as its ID. Nothing is checked if `day_length` is NaN. Where no
    daily dose was studied, regimens that `are_typed` as text, and not read from a data file, are checked for an
    unusually short interval.
    """
    if math.isnan(day_length):
        return []
    ranges = _studied_ranges(population.data, day_length)
    problems = {}
    for course in courses:
        if any(population.studied.dose_problem(dose) for dose in course.doses):
            continue  # The size of its doses is warned of already.
        for daily in _daily_doses(course, day_length):
            problem = None
            if daily.input in ranges:
                problem = _outside_the_range(daily, ranges[daily.input])
            elif are_typed:
                problem = _too_often(daily, population.studied)
            if problem:
                problems[course.id] = problem
    if not problems:
        return []

    first, *others = problems
    text = f"{first} gives {problems[first]}."
    if others:
        text += f" The daily dose is also unusual in {listing(others)}."
    text += " Check the interval and the amount. If they are right, the result rests on the model alone."
    return [Note(text, Kind.EXTRAPOLATION)]


def _studied_ranges(data: Data, day_length: float) -> dict[int, _DailyRange]:
    """The range of the daily doses, for each input that some subject was given repeatedly."""
    ranges: dict[int, _DailyRange] = {}
    for subject in data.subjects:
        for daily in _daily_doses(subject, day_length):
            so_far = ranges.get(daily.input, _DailyRange(lowest=math.inf, highest=0.0))
            ranges[daily.input] = _DailyRange(min(so_far.lowest, daily.mean), max(so_far.highest, daily.highest))
    return ranges


def _outside_the_range(daily: _DailyDose, studied: _DailyRange) -> str | None:
    """Words for a daily dose that is far outside the studied range, or None."""
    amount = f"{daily.mean:.6g} a day"
    if daily.mean > _FACTOR_ABOVE * studied.highest * _ROUNDING:
        ratio = ratio_in_words(daily.mean / studied.highest)
        return f"{amount}, {ratio} the highest daily dose in the fitted data ({studied.highest:.6g})"
    if daily.mean < studied.lowest / _FACTOR_BELOW:
        ratio = ratio_in_words(studied.lowest / daily.mean)
        return f"{amount}, {ratio} less than the lowest daily dose in the fitted data ({studied.lowest:.6g})"
    return None


def _too_often(daily: _DailyDose, studied: Studied) -> str | None:
    """Words for unusually many doses a day, or None if they are few or add up to little more than one studied dose.

    This is for a study of single doses, or a paper, which has no daily dose to go by.
    """
    if daily.doses_a_day <= _MOST_USUAL_DOSES_A_DAY * _ROUNDING:
        return None
    for infused in (False, True):
        studied_range = studied.amounts_of(DoseRoute(daily.input, infused))
        if studied_range is None:
            continue
        _smallest, largest = studied_range
        if daily.mean <= _FACTOR_ABOVE * largest:
            return None
    amount = f"{daily.mean:.6g} a day in {daily.doses_a_day:.3g} doses"
    return f"{amount}, and no such regimen is known to have been studied"


def _daily_doses(subject: Subject, day_length: float) -> Iterator[_DailyDose]:
    """The daily dose of each input, in each occasion that has it at steady state or gives it several times."""
    for occasion in subject.occasions:
        inputs = {dose.input for dose in occasion.doses if dose.amount > 0}
        for input in sorted(inputs):
            daily = _at_steady_state(occasion, input, day_length) or _of_repeated_doses(occasion, input, day_length)
            if daily:
                yield daily


def _at_steady_state(occasion: Occasion, input: int, day_length: float) -> _DailyDose | None:
    """The daily dose of the input's steady-state rows together, or None if it has none."""
    doses = [dose for dose in occasion.doses if dose.input == input and dose.steady_state and dose.amount > 0]
    if not doses:
        return None
    amount = sum(dose.amount * day_length / dose.interval for dose in doses)
    doses_a_day = sum(day_length / dose.interval for dose in doses)
    return _DailyDose(input, mean=amount, highest=amount, doses_a_day=doses_a_day)


def _of_repeated_doses(occasion: Occasion, input: int, day_length: float) -> _DailyDose | None:
    """The daily dose from the input's first dose up to its last, or None if it has too few.

    Repeats by ADDL count singly, and doses that start together count as one. The last dose only marks the end of the
    time, so its amount is left out.
    """
    given = [dose for dose in administrations(occasion, {input}) if dose.amount > 0]
    if len(given) < _FEWEST_DOSES:
        return None
    days = np.array([dose.time for dose in given]) / day_length
    amounts = np.array([dose.amount for dose in given])
    days_in_all = days[-1] - days[0]
    # Doses are taken in pairs, since a bolus and its infusion may start minutes apart.
    daily_by_pair = (amounts[:-2] + amounts[1:-1]) / (days[2:] - days[:-2])
    return _DailyDose(
        input,
        mean=amounts[:-1].sum() / days_in_all,
        highest=daily_by_pair.max(),
        doses_a_day=(len(given) - 1) / days_in_all,
    )
