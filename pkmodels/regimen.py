"""When doses are given: repeats, and the history that leads to a steady state."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from pkmodels.subjects import Dose, Occasion

MAX_REPEATS = 100_000
"""The most doses that one row may stand for."""
MAX_SUBJECT_DOSES, MAX_DOSES = 200_000, 3_000_000
"""The most that a subject's rows may, and a whole data set's."""


def tidy(time: float) -> float:
    """Round off the error of adding times, so that 0.7 + 0.1 ties with a sample at 0.8."""
    return round(time, 10)


def dose_times(dose: Dose) -> list[float]:
    """The dose's own time and those of its ADDL repeats."""
    first, last = sorted((0, dose.additional))
    return [dose.time if k == 0 else tidy(dose.time + k * dose.interval) for k in range(first, last + 1)]


def dose_count(occasion: Occasion) -> float:
    """How many single doses the rows stand for, with those of a steady state that earlier rows or infusions overlap."""
    rows = [*(cells[0].time for cells in occasion.covariates.values()), *(o.time for o in occasion.observations[:1])]
    first_row = min(rows, default=math.inf)
    return sum(
        1
        + (
            (dose.duration + max(dose.time - first_row, 0)) / dose.interval
            if dose.steady_state
            else abs(dose.additional)
        )
        for dose in occasion.doses
    )


@dataclass(frozen=True)
class Regimen:
    """An occasion's single doses from time `start` on.

    The `periodic` doses, which are also the first of `doses`, have been given every `interval` for ever.
    """

    start: float
    doses: list[Dose]
    periodic: list[Dose]
    interval: float

    def infusions(self) -> list[Dose]:
        """All infusions that matter, from one interval before `start`."""
        earlier = [
            replace(dose, time=tidy(dose.time - k * self.interval))
            for dose in self.periodic
            for k in range(1, math.ceil(dose.duration / self.interval) + 1)
        ]
        return [dose for dose in earlier + self.doses if dose.duration > 0]


def regimen(occasion: Occasion, steady_until: float, early: float) -> Regimen:
    """Nothing but the doses changes before `steady_until`. `early` moves every dose that much earlier."""
    given = [replace(dose, time=dose.time - early) if early else dose for dose in occasion.doses if dose.amount != 0]
    steady = [dose for dose in given if dose.steady_state]
    if not steady:
        doses = _single(given)
        return Regimen(min([occasion.start, *(dose.time for dose in doses)]), doses, [], 0.0)
    # Samples and changes before the steady-state dose fall in its history, so the cycle is placed before them.
    time, interval = steady[0].time, steady[0].interval
    first = min([time, steady_until, *(observation.time for observation in occasion.observations)])
    back = math.ceil((time - first) / interval)
    doses = _single(replace(dose, additional=-back) if dose.steady_state else dose for dose in given)
    start = doses[0].time
    return Regimen(start, doses, [replace(dose, time=start) for dose in steady], interval)


def _single(doses: Iterable[Dose]) -> list[Dose]:
    expanded = [replace(dose, time=time, additional=0) for dose in doses for time in dose_times(dose)]
    return sorted(expanded, key=lambda dose: dose.time)


def infusion_rates(infusions: Iterable[Dose]) -> list[tuple[float, int, float]]:
    """(time, input, summed rate from then on) at each start and end of an infusion."""
    changes: dict[tuple[float, int], list[tuple[int, float]]] = {}
    for number, dose in enumerate(infusions):
        end = max(tidy(dose.time + dose.duration), math.nextafter(dose.time, math.inf))
        # The rate comes from the rounded span, so that the whole amount is given.
        changes.setdefault((dose.time, dose.input), []).append((number, dose.amount / (end - dose.time)))
        changes.setdefault((end, dose.input), []).append((number, 0.0))
    running: dict[int, dict[int, float]] = {}
    rates = []
    for time, input in sorted(changes):
        current = running.setdefault(input, {})
        for number, rate in changes[time, input]:
            if rate:
                current[number] = rate
            else:
                current.pop(number, None)
        rates.append((time, input, math.fsum(current.values())))
    return rates
