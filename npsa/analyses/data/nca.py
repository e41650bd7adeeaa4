"""Non-compartmental analysis of one profile: linear-up log-down areas, and an automatic terminal phase."""

import math
from dataclasses import dataclass

import numpy as np

from pkmodels.arrays import Floats

FEWEST_TERMINAL = 3
_AS_GOOD = 1e-4  # in adjusted R²: a longer line that comes this near the best is preferred


@dataclass(frozen=True)
class Terminal:
    """The straight line through the logarithms of the last `points` levels, which `span` that much time."""

    rate: float
    points: int
    adjusted_r2: float
    span: float

    @property
    def half_life(self) -> float:
        return math.log(2) / self.rate


NO_TERMINAL = Terminal(math.nan, 0, math.nan, math.nan)


def terminal_phase(times: Floats, levels: Floats) -> Terminal:
    """The longest falling line through three or more of the last levels that fits about as well as any line does."""
    logs = np.log(levels)
    counts = range(FEWEST_TERMINAL, len(times) + 1)
    lines = [_line(times[-count:], logs[-count:]) for count in counts if np.ptp(logs[-count:]) > 0]
    best = max((line.adjusted_r2 for line in lines), default=math.nan)
    good = [line for line in lines if line.rate > 0 and line.adjusted_r2 > best - _AS_GOOD]
    return good[-1] if good else NO_TERMINAL


def _line(times: Floats, logs: Floats) -> Terminal:
    count = len(times)
    x = times - times.mean()
    y = logs - logs.mean()
    unexplained = 1 - (x @ y) ** 2 / ((x @ x) * (y @ y))
    return Terminal(-(x @ y) / (x @ x), count, 1 - unexplained * (count - 1) / (count - 2), np.ptp(times))


def areas(times: Floats, levels: Floats) -> tuple[float, float]:
    """The areas under the curve and under its first moment: straight where it rises, and exponential where it falls.

    Where it rises, the moment is the trapezoid of time x level, as in PKNCA, and not the exact integral.
    """
    auc = aumc = 0.0
    for start, end, first, second in zip(times, times[1:], levels, levels[1:], strict=False):
        width = end - start
        if falls(first, second):
            rate = math.log(first / second) / width
            auc += (first - second) / rate
            aumc += (start * first - end * second) / rate + (first - second) / rate**2
        else:
            auc += width * (first + second) / 2
            aumc += width * (start * first + end * second) / 2
    return auc, aumc


def level_at(time: float, times: Floats, levels: Floats, rate: float) -> float:
    """On the curve that `areas` follows, which goes on after the last level at the terminal `rate`."""
    if time >= times[-1]:
        return levels[-1] if math.isclose(time, times[-1]) else levels[-1] * math.exp(-rate * (time - times[-1]))
    k = int(np.searchsorted(times, time, "right")) - 1
    first, second, share = levels[k], levels[k + 1], (time - times[k]) / (times[k + 1] - times[k])
    return first * (second / first) ** share if falls(first, second) else first + (second - first) * share


def level_after_bolus(times: Floats, levels: Floats) -> float:
    """At the moment of a bolus into a vein: the first two levels' line taken back, if they fall, or else the first."""
    if len(levels) > 1 and falls(levels[0], levels[1]):
        return levels[0] * (levels[0] / levels[1]) ** (times[0] / (times[1] - times[0]))
    return levels[0]


def falls(first: float, second: float) -> bool:
    return 0 < second < first * (1 - 1e-6)  # for a smaller fall, the exponential's formulae would lose their digits
