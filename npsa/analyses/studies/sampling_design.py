"""The best times at which to sample a patient, and the precision to expect from them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd

from npsa.analyses.regimens import Profiles
from npsa.analyses.studies.arms import Study
from npsa.inputs.later_data import usual_assays
from npsa.populations.smooth import Smoothed
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Note
from pkmodels.solvers.halt import CURRENT
from pkmodels.subjects import Data, Observation, Occasion, Subject

AIMS = ("auc", "parameters", "risk")
DRAWS = 24_000
Design = tuple[int, ...]
"""The numbers of some of the candidate times."""

_SEARCH, _PROMISE = (500, 2500), (3000, DRAWS - 4000)  # simulated patients, and draws for their posteriors
_MOST_TIMES, _USUAL_TIMES, _ALL_DESIGNS = 60, 24, 350
_MOST_RISK_POINTS = 200
_SOONEST_PEAK = 0.25


@dataclass(frozen=True)
class SamplingDesign:
    """`curves` has the population's 5th, 50th and 95th percentile at the `times` of the span."""

    aim: str
    table: pd.DataFrame
    best: list[float]
    regimen: str
    times: Floats
    curves: Floats
    warnings: list[str]
    population: str


def sampling_design(
    study: Study,
    aim: str,
    samples: int,
    windows: Sequence[tuple[float, float]],
    step: float | None,
    outeq: int,
    tell: Callable[[str], None],
) -> SamplingDesign:
    """The study has one arm. The errors are measured on other patients than the search used."""
    [arm], fitted = study.arms, study.fitted
    window = study.spans.windows[arm.parts[0][0]]
    allowed = _candidates(window.start, window.end, windows, step, samples)
    shown = study.spans.mapped([(arm.parts[0][0], study.points_of(arm)[:500])], lambda found: found.curves, 1)[0]
    curves = np.nanpercentile(shown, [5, 50, 95], axis=0)
    # A bolus peaks at once, before any sample could be taken.
    soonest = window.start + min(_SOONEST_PEAK, (window.end - window.start) / 48)
    usual = np.round([max(window.times[curves[1].argmax()], soonest), window.end], 9)
    times = np.append(allowed, np.setdiff1d(usual, allowed))
    peak, trough = (times.tolist().index(time) for time in usual)
    after = np.searchsorted(window.times, times).clip(1, len(window.times) - 1)
    share = ((times - window.times[after - 1]) / (window.times[after] - window.times[after - 1])).clip(0, 1)

    def levels_and_area(found: Profiles) -> Floats:
        levels = found.curves[:, after - 1] * (1 - share) + found.curves[:, after] * share
        return np.vstack([levels.T, found.measure("auc")])

    tell("Simulating the population")
    solved, warnings = study.reduced(arm, levels_and_area), list(study.notes)
    if not (steady := np.isfinite(solved).all(axis=0) & (solved[-1] > 0)).all():
        warnings.append(
            Note(f"{1 - steady.mean():.1%} reach no steady state, and were left out.", Kind.NO_STEADY_STATE)
        )
    if steady.mean() < 0.5:
        raise InputError("most of the population has no steady state, or no exposure, on this regimen. Choose another.")
    levels, points = solved[:-1, steady], arm.points[steady]
    logs = np.where((points > 0).all(axis=0), np.log(np.abs(points) + 1e-300), points)
    varying = logs.std(axis=0) > 1e-6
    bayes = _Bayes(
        levels,
        _sd(study, levels, outeq - 1),
        np.column_stack([np.log(solved[-1, steady]), logs[:, varying]]),
        study.rng,
    )
    risk = _risk(study, levels_and_area, outeq - 1) if aim == "risk" else None
    loss = risk or bayes.search_loss(aim, len(allowed))
    designs: dict[str, Design] = {"no sample": ()}
    for count in range(1, samples + 1):
        tell(f"Searching for the best {count} time(s)")
        designs[f"best {count}"] = _best(loss, len(allowed), count, list(designs.values())[-1])
    designs |= {"trough": (trough,), "peak and trough": tuple({peak, trough})}
    tell("Simulating new patients")
    names = ["auc", *np.array(fitted.model.names)[varying]]
    table = pd.DataFrame(_rows(designs, times, bayes, names, aim, risk))
    table["loss"] = table["criterion"] / table["criterion"][samples] - 1
    best = sorted(times[list(designs[f"best {samples}"])].tolist())
    return SamplingDesign(
        aim, table, best, arm.regimen, window.times, curves, fitted.warnings(warnings), study.population
    )


def _candidates(
    start: float, end: float, windows: Sequence[tuple[float, float]], step: float | None, samples: int
) -> Floats:
    """The windows' ends, and the multiples of the step between them. The span's start is before its dose."""
    windows = windows or [(start, end)]
    for low, high in windows:
        if not start <= low <= high <= end:
            raise InputError(f"the window {low:g} to {high:g} is not within the span, {start:g} to {end:g}.")
    rough = sum(high - low for low, high in windows) / _USUAL_TIMES
    step = step or next((each for each in (0.25, 0.5, 1, 2, 4, 6, 12) if each >= rough), 24 * math.ceil(rough / 24))
    if sum((high - low) / step for low, high in windows) > _MOST_TIMES:
        raise InputError(f"a step of {step:g} gives over {_MOST_TIMES} times. Give a longer one, or narrower windows.")
    grids = [
        [low, high, *(step * np.arange(math.ceil(low / step), math.floor(high / step) + 1))] for low, high in windows
    ]
    times = np.unique(np.concatenate(grids).round(9))
    if len(times := times[times > start]) < samples:
        raise InputError(f"the windows hold {len(times)} time(s), too few for {samples} samples. Widen them.")
    return times


def _sd(study: Study, levels: Floats, output: int) -> Floats:
    fitted = study.fitted
    sample = Observation(0.0, None, output, assay=usual_assays(fitted.data, fitted.model).get(output))
    sd = fitted.sd(Data((Subject("", (Occasion((), (sample,)),)),)), levels.reshape(-1, 1), "prediction").reshape(
        levels.shape
    )
    if not (sd > 0).all():
        raise InputError("the assay's SD is 0 or less at some of the levels. Raise its C0.")
    return sd


class _Bayes:
    """Simulated patients are sampled with noise, and their `quantities` are estimated by weighing other draws.

    `levels` and `sds` have a row for each time and a column for each draw.
    """

    def __init__(self, levels: Floats, sds: Floats, quantities: Floats, rng: np.random.Generator) -> None:
        self._levels, self._sds = levels.astype(np.float32), sds.astype(np.float32)
        self._quantities, self._rng = (quantities - quantities.mean(axis=0)).astype(np.float32), rng
        self._seen = self._levels + self._sds * rng.normal(size=levels.shape).astype(np.float32)
        self.variances = self._quantities.var(axis=0)

    def _log_likelihoods(self, time: int, patients: slice, draws: slice) -> Floats:
        errors = (self._seen[time, patients, None] - self._levels[time, draws]) / self._sds[time, draws]
        return -0.5 * errors * errors - np.log(self._sds[time, draws])

    def _moments(self, logs: Floats, draws: slice) -> tuple[Floats, Floats]:
        """Each patient's posterior means and variances."""
        CURRENT.get().check()
        weights, own = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60)), self._quantities[draws]
        sums = weights @ np.hstack([np.ones((len(own), 1), np.float32), own, own**2])
        means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
        return means, squares - means**2

    def search_loss(self, aim: str, times: int) -> Callable[[Design], float]:
        """With few draws a posterior's variance is too small and its mean's error too large, so both count."""
        patients, draws = slice(-_SEARCH[0], None), slice(_SEARCH[1])
        logs = [self._log_likelihoods(time, patients, draws) for time in range(times)]

        def loss(design: Design) -> float:
            means, variances = self._moments(sum((logs[k] for k in design[1:]), logs[design[0]]), draws)
            errors = ((means - self._quantities[patients]) ** 2).mean(axis=0)
            return self.criterion((0.75 * variances.mean(axis=0) + 0.25 * errors), aim)

        return loss

    def squared_errors(self, design: Design) -> Floats:
        if not design:
            return self.variances
        last, found = len(self._quantities) - _SEARCH[0], []
        draws = slice(last - _PROMISE[0])
        for first in range(last - _PROMISE[0], last, 100):
            patients = slice(first, first + 100)
            logs = np.sum([self._log_likelihoods(time, patients, draws) for time in design], axis=0)
            found.append((self._moments(logs, draws)[0] - self._quantities[patients]) ** 2)
        return np.vstack(found).mean(axis=0)

    def criterion(self, squares: Floats, aim: str) -> float:
        """The AUC's error, or the parameters' errors as shares of their SDs."""
        return float(np.sqrt(squares[0] if aim == "auc" else np.mean(squares[1:] / self.variances[1:])))


def _risk(study: Study, levels_of: Callable[[Profiles], Floats], output: int) -> Callable[[Design], float]:
    """Bayard and Neely's bound on the chance of taking one support point for another. The SD is the assay's alone."""
    [arm], fitted = study.arms, study.fitted
    support = fitted.support if isinstance(fitted, Smoothed) else fitted
    kept = np.argsort(-support.weights, kind="stable")[:_MOST_RISK_POINTS]
    known = study.points_of(arm)[0, support.points.shape[1] :]
    points = np.hstack([support.points[kept], np.tile(known, (len(kept), 1))])
    levels = study.spans.mapped([(arm.parts[0][0], points)], levels_of, 1)[0][:-1]
    steady, assay = np.isfinite(levels).all(axis=0), fitted.model.error.assays[output].coefficients
    levels, weights = levels[:, steady], support.weights[kept][steady] / support.weights[kept][steady].sum()
    variances = (
        np.polynomial.polynomial.polyval(levels, usual_assays(fitted.data, fitted.model).get(output) or assay) ** 2
        + 1e-300
    )
    i, j = np.triu_indices(len(weights), 1)
    both = variances[:, i] + variances[:, j]
    apart = (
        (levels[:, i] - levels[:, j]) ** 2 / (4 * both)
        + np.log(both / 2) / 2
        - (np.log(variances[:, i]) + np.log(variances[:, j])) / 4
    )
    return lambda design: float(
        np.sqrt(weights[i] * weights[j]) @ np.exp(-apart[list(design)].sum(axis=0).clip(None, 700))
    )


def _best(loss: Callable[[Design], float], times: int, count: int, fewer: Design) -> Design:
    """Of all designs if they are few. Otherwise one time is exchanged at a time, from two starts, until none gains."""
    known = cache(loss)
    if math.comb(times, count) <= _ALL_DESIGNS:
        return min(combinations(range(times), count), key=known)

    def completed(others: Sequence[int]) -> Design:
        return min((tuple(sorted([*others, k])) for k in range(times) if k not in others), key=known)

    def exchanged(design: Design) -> Design:
        better = min((completed([k for k in design if k != out]) for out in design), key=known)
        return exchanged(better) if known(better) < known(design) else design

    even = tuple(np.linspace(0, times - 1, count).round().astype(int).tolist())
    return min(exchanged(completed(fewer)), exchanged(even), key=known)


def _rows(
    designs: dict[str, Design],
    times: Floats,
    bayes: _Bayes,
    names: list[str],
    aim: str,
    risk: Callable[[Design], float] | None,
) -> Iterator[dict[str, object]]:
    for name, design in designs.items():
        squares = bayes.squared_errors(design)
        yield {
            **{"design": name, "times": " ".join(f"{time:.4g}" for time in sorted(times[list(design)]))},
            "criterion": risk(design) if risk else bayes.criterion(squares, aim),
            **{f"error_{key}": float(np.sqrt(value)) for key, value in zip(names, squares, strict=True)},
        }
