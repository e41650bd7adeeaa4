"""When doses are given: repeats, and the history that leads to a steady state."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from pkmodels.subjects import Dose, Occasion

MAX_REPEATS = 100_000
"""The most doses that one row may stand for."""
MAX_SUBJECT_DOSES = 200_000
"""The most doses that one subject's rows may stand for."""
MAX_DOSES = 3_000_000
"""The most doses that a whole data set may stand for."""
ROUNDING = 1e-10
"""`tidy` moves a time by less than this."""
_MOST_IN_CYCLE = 400  # the most doses that one row may have in a cycle that several steady-state rows share


def tidy(time: float) -> float:
    """Round off the error of adding times, so that 0.7 + 0.1 ties with a sample at 0.8."""
    return round(time, 10)


def dose_times(dose: Dose) -> list[float]:
    """The dose's own time and those of its ADDL repeats."""
    first, last = sorted((0, dose.additional))
    return [dose.time if k == 0 else tidy(dose.time + k * dose.interval) for k in range(first, last + 1)]


def common_period(intervals: Sequence[float]) -> float | None:
    """The shortest time that is a whole multiple of every interval, or None if that is too long for a dosing cycle."""
    shortest = min(intervals)
    ratios = [Fraction(interval / shortest).limit_denominator(_MOST_IN_CYCLE) for interval in intervals]
    count = math.lcm(*(ratio.numerator for ratio in ratios))
    exact = all(
        math.isclose(ratio * shortest, each, rel_tol=1e-12) for ratio, each in zip(ratios, intervals, strict=True)
    )
    return count * shortest if exact and count <= _MOST_IN_CYCLE else None


def dose_count(occasion: Occasion) -> float:
    """How many single doses the occasion's rows stand for.

    A steady state also counts its earlier doses that must be written out: those since the occasion's first sample or
    covariate value, and those whose infusion is still running.
    """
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

    The `periodic` doses are those of the cycle that begins at `start`. Each has been given every `interval` for ever.
    """

    start: float
    doses: list[Dose]
    periodic: list[Dose]
    interval: float

    def infusions(self) -> list[Dose]:
        """The infusions that run at any time from one cycle before `start` on, including those of earlier cycles."""
        earlier = [
            replace(dose, time=tidy(dose.time - k * self.interval))
            for dose in self.periodic
            for k in range(1, math.ceil((dose.time - self.start + dose.duration) / self.interval) + 1)
        ]
        return [dose for dose in earlier + self.doses if dose.duration > 0]


def regimen(occasion: Occasion, steady_until: float, early: float) -> Regimen:
    """Expand an occasion's dose rows into single doses and, if it has a steady state, the cycle that repeats.

    `steady_until` is the time before which no covariate changes. `early` moves every dose that much earlier.
    """
    given = [replace(dose, time=dose.time - early) if early else dose for dose in occasion.doses if dose.amount != 0]
    steady = [d for d in given if d.steady_state]
    doses = _single(d for d in given if not d.steady_state)
    if not steady:
        return Regimen(min([occasion.start, *(dose.time for dose in doses)]), doses, [], 0.0)
    period = common_period([dose.interval for dose in steady])
    assert period is not None, "check_regimens refuses these"
    # The repeating cycle must come before any sample, change of a covariate or other dose. So the start moves back by
    # whole periods, and the steady-state doses from then on are written out as `history`.
    anchor = min(dose.time for dose in steady)
    first = min([anchor, steady_until, *(each.time for each in occasion.observations), *(d.time for d in doses[:1])])
    start = tidy(anchor - math.ceil((anchor - first) / period) * period) if first < anchor else anchor
    history, periodic = [], []
    for dose in steady:
        back = math.floor((dose.time - start) / dose.interval + 1e-9)
        history += _single([replace(dose, additional=-back)])
        in_cycle = round(period / dose.interval)
        periodic += _single([replace(history[-1 - back], additional=in_cycle - 1)])
    return Regimen(start, sorted(history + doses, key=lambda dose: dose.time), periodic, period)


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
