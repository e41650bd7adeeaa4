"""The formulae of non-compartmental analysis: linear-up log-down areas, and an automatic terminal phase.

Each function takes one profile, as `times` in rising order and the `levels` at them. PKNCA is the R package whose
conventions are followed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pkmodels.arrays import Floats

FEWEST_TERMINAL_POINTS = 3
_R2_TOLERANCE = 1e-4  # A longer line is preferred if its adjusted R² comes this near the best.


@dataclass(frozen=True)
class TerminalPhase:
    """The straight line through the logarithms of a profile's last levels."""

    rate: float  # lambda z, which is minus the slope
    points: int  # how many levels the line goes through, which is 0 if there is no line
    adjusted_r2: float
    span: float  # the time from the first of those levels to the last

    @property
    def half_life(self) -> float:
        return math.log(2) / self.rate


NO_TERMINAL_PHASE = TerminalPhase(rate=math.nan, points=0, adjusted_r2=math.nan, span=math.nan)


class CurveAreas(NamedTuple):
    """The area under a curve, and that under its first moment, time x level."""

    auc: float
    aumc: float


def terminal_phase(times: Floats, levels: Floats) -> TerminalPhase:
    """The longest falling line through three or more of the last levels that fits about as well as any line does.

    The levels must be above 0. It gives NO_TERMINAL_PHASE if no falling line is as good as that.
    """
    logs = np.log(levels)
    lines = []
    for count in range(FEWEST_TERMINAL_POINTS, len(times) + 1):
        if np.ptp(logs[-count:]) > 0:  # Levels that are all alike have no R².
            lines.append(_least_squares_line(times[-count:], logs[-count:]))
    best_r2 = max((line.adjusted_r2 for line in lines), default=math.nan)
    good_lines = [line for line in lines if line.rate > 0 and line.adjusted_r2 > best_r2 - _R2_TOLERANCE]
    if not good_lines:
        return NO_TERMINAL_PHASE
    return good_lines[-1]


def _least_squares_line(times: Floats, logs: Floats) -> TerminalPhase:
    """The line through these logarithms of levels."""
    count = len(times)
    x = times - times.mean()
    y = logs - logs.mean()
    unexplained_share = 1 - (x @ y) ** 2 / ((x @ x) * (y @ y))
    return TerminalPhase(
        rate=-(x @ y) / (x @ x),
        points=count,
        adjusted_r2=1 - unexplained_share * (count - 1) / (count - 2),
        span=np.ptp(times),
    )


def areas(times: Floats, levels: Floats) -> CurveAreas:
    """The AUC and the AUMC of a curve that is straight where it rises, and exponential where it falls.

    Where it rises, the moment is the trapezoid of time x level, as in PKNCA, and not the exact integral.
    """
    auc = 0.0
    aumc = 0.0
    for start, end, first, second in zip(times, times[1:], levels, levels[1:], strict=False):
        width = end - start
        if falls(first, second):
            rate = math.log(first / second) / width
            auc += (first - second) / rate
            aumc += (start * first - end * second) / rate + (first - second) / rate**2
        else:
            auc += width * (first + second) / 2
            aumc += width * (start * first + end * second) / 2
    return CurveAreas(auc, aumc)


def level_at(time: float, times: Floats, levels: Floats, rate: float) -> float:
    """The level at a time, interpolated linear-up log-down, or extrapolated from the last at the terminal `rate`."""
    if time >= times[-1]:
        if math.isclose(time, times[-1]):  # The rate may be NaN, and is not needed.
            return levels[-1]
        return levels[-1] * math.exp(-rate * (time - times[-1]))
    before = int(np.searchsorted(times, time, "right")) - 1
    first = levels[before]
    second = levels[before + 1]
    share_of_step = (time - times[before]) / (times[before + 1] - times[before])
    if falls(first, second):
        return first * (second / first) ** share_of_step
    return first + (second - first) * share_of_step


def back_extrapolated_level(times: Floats, levels: Floats) -> float:
    """The level just after a bolus into a vein at time 0.

    It is on the log-linear line through the first two levels if they fall, and is otherwise the first level.
    """
    if len(levels) > 1 and falls(levels[0], levels[1]):
        steps_back = times[0] / (times[1] - times[0])
        return levels[0] * (levels[0] / levels[1]) ** steps_back
    return levels[0]


def falls(first: float, second: float) -> bool:
    """Whether the second level is below the first and above 0, so that an exponential decline leads to it."""
    return 0 < second < first * (1 - 1e-6)  # For a smaller fall, the exponential's formulae would lose their digits.
