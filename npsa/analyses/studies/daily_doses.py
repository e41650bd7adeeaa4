"""Warns of a regimen whose doses are of an ordinary size but come too often or too seldom, as with q1h for q12h."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from npsa.inputs.administrations import administrations
from npsa.inputs.studied import DoseRoute, times
from npsa.populations.population import Population
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Subject

_ABOVE = 3.0  # times the highest daily dose
_BELOW = 5.0  # times less than the lowest
_FEWEST_DOSES = 3  # that make a regimen
_MOST_USUAL_DOSES = 6  # in a day


@dataclass(frozen=True)
class _DailyDose:
    """The amount of one input that a regimen gives in a day: on average, and at its fastest. It has `doses` a day."""

    input: int
    mean: float
    highest: float
    doses: float


def unlike_daily_doses(fitted: Population, courses: Sequence[Subject], day: float, are_typed: bool) -> list[str]:
    """Each of the `courses` has the name of its regimen. `day` is the length of one in the model's unit of time."""
    if math.isnan(day):
        return []
    studied: dict[int, tuple[float, float]] = {}
    for subject in fitted.data.subjects:
        for daily in _daily_doses(subject, day):
            lowest, highest = studied.get(daily.input, (math.inf, 0.0))
            studied[daily.input] = (min(lowest, daily.mean), max(highest, daily.highest))

    problems = {}
    for course in courses:
        if any(fitted.studied.dose_problem(dose) for dose in course.doses):
            continue  # Its size is warned of already.
        for daily in _daily_doses(course, day):
            if daily.input in studied:
                problem = _beyond(daily, *studied[daily.input])
            else:
                problem = _too_often(daily, fitted) if are_typed else None
            if problem:
                problems[course.id] = problem
    if not problems:
        return []
    first, *others = problems
    text = f"{first} gives {problems[first]}."
    if others:
        text += f" The daily dose is also in doubt in {listing(others)}."
    text += " Check the interval and the amount. If they are right, the result rests on the model alone."
    return [Note(text, Kind.EXTRAPOLATION)]


def _beyond(daily: _DailyDose, lowest: float, highest: float) -> str | None:
    amount = f"{daily.mean:.6g} a day"
    if daily.mean > _ABOVE * highest * (1 + 1e-9):
        return f"{amount}, {times(daily.mean / highest)} the highest daily dose in the fitted data ({highest:.6g})"
    if daily.mean < lowest / _BELOW:
        ratio = times(lowest / daily.mean)
        return f"{amount}, {ratio} less than the lowest daily dose in the fitted data ({lowest:.6g})"
    return None


def _too_often(daily: _DailyDose, fitted: Population) -> str | None:
    """A study of single doses, or a paper, has no daily dose to go by. So only an unusual interval is warned of."""
    if daily.doses <= _MOST_USUAL_DOSES * (1 + 1e-9):
        return None
    for infused in (False, True):
        known = fitted.studied.amounts_of(DoseRoute(daily.input, infused))
        if known and daily.mean <= _ABOVE * known[1]:
            return None
    return f"{daily.mean:.6g} a day in {daily.doses:.3g} doses, and no such regimen is known to have been studied"


def _daily_doses(subject: Subject, day: float) -> Iterator[_DailyDose]:
    """One for each steady state of an input, and for each occasion in which it is given several times."""
    for occasion in subject.occasions:
        for input in sorted({dose.input for dose in occasion.doses if dose.amount > 0}):
            steady = [dose for dose in occasion.doses if dose.input == input and dose.steady_state and dose.amount > 0]
            if steady:
                amount = sum(dose.amount * day / dose.interval for dose in steady)
                yield _DailyDose(input, amount, amount, sum(day / dose.interval for dose in steady))
                continue
            given = [each for each in administrations(occasion, {input}) if each.amount > 0]
            if len(given) < _FEWEST_DOSES:
                continue
            days = np.array([each.time for each in given]) / day
            amounts = np.array([each.amount for each in given])
            length = days[-1] - days[0]
            # Doses are taken in pairs, since a bolus and its infusion may start minutes apart.
            by_pair = (amounts[:-2] + amounts[1:-1]) / (days[2:] - days[:-2])
            yield _DailyDose(input, amounts[:-1].sum() / length, by_pair.max(), (len(given) - 1) / length)
