"""The best times at which to sample a patient, and the precision to expect from them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from npsa.analyses.exposure.spans import Span
from npsa.analyses.studies.arms import Study
from npsa.inputs.later_data import usual_assays
from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.error_families.normal import bhattacharyya_distance
from npsa.populations.population import Population
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, Level, Note
from pkmodels.solvers.halt import CURRENT
from pkmodels.subjects import Data, Observation, Occasion, Subject

AIMS = ("auc", "auc24", "parameters", "risk")
DRAWS = 24_000
Design = tuple[int, ...]
"""The numbers of some of the candidate times."""

_SEARCH, _PROMISE = (500, 2500), (3000, DRAWS - 4000)  # simulated patients, and draws for their posteriors
_MOST_TIMES, _USUAL_TIMES, _ALL_DESIGNS = 60, 24, 350
_MOST_RISK_POINTS = 200
_SOONEST_PEAK = 0.25
_LEAST_SD = 1e-12  # as a share of another, so that no square overflows


@dataclass(frozen=True)
class SamplingDesign:
    """The best sampling times for one patient, beside the usual ones.

    `curves` has the population's 5th, 50th and 95th percentile at the `times` of the span. `sd_from` says which value
    the SD of a level is taken from when the patient is estimated.
    """

    aim: str
    table: pd.DataFrame
    best: list[float]
    levels_at_best: Floats  # the population's medians
    regimen: str
    times: Floats
    curves: Floats
    warnings: list[str]
    population: str
    sd_from: str
    span: Span


def sampling_design(
    study: Study,
    aim: str,
    samples: int,
    windows: Sequence[tuple[float, float]],
    step: float | None,
    outeq: int,
    sd_from: str | None,
    tell: Callable[[str], None],
) -> SamplingDesign:
    """The study has one arm. The errors are measured on other patients than the search used."""
    [arm] = study.arms
    [(number, _)] = arm.parts
    span = study.spans.spans[number]
    grid = study.spans.windows[number].times
    fitted = study.fitted.with_sd_from(sd_from)
    candidates = _candidates(span, windows, step)

    tell("Simulating the population")
    [areas] = study.reduced(arm, lambda found: found.measure("auc")[None])
    usable = np.isfinite(areas) & (areas > 0)
    warnings = [*study.messages(), *_left_out(usable, arm.impossible)]
    points = study.points_of(arm)[usable]
    [shown] = study.spans.mapped([(number, points[:500])], lambda found: found.curves, 1)
    curves = np.percentile(shown, [5, 50, 95], axis=0)

    has_drug = study.spans.levels_at(number, candidates, points[:500]).any(axis=0)
    allowed = candidates[has_drug]
    warnings += _before_any_drug(candidates[~has_drug], allowed, windows)
    if len(allowed) < samples:
        raise InputError(
            f"the windows hold {len(allowed)} time(s) with any drug, too few for {samples} samples. Widen them."
        )
    # A bolus peaks at once, before any sample could be taken.
    soonest = span.start + min(_SOONEST_PEAK, span.length / 48)
    usual = np.array([round(max(grid[curves[1].argmax()], soonest), 3), span.end])
    times = np.append(allowed, np.setdiff1d(usual, allowed))
    peak, trough = (times.tolist().index(time) for time in usual)

    levels = _levels(study, times, points)
    names, logs = _varying_parameters(fitted, arm.points[usable])
    quantities = np.column_stack([np.log(areas[usable]), logs])
    bayes = _Bayes(
        levels,
        fitted.error_family(outeq - 1),
        partial(_sd, fitted, outeq - 1),
        fitted.model.error.sd_from,
        quantities,
        study.rng,
    )
    risk = _risk(study, times, outeq - 1) if aim == "risk" else None
    loss = risk or bayes.search_loss(aim, len(allowed))
    designs: dict[str, Design] = {"no sample": ()}
    for count in range(1, samples + 1):
        tell(f"Searching for the best {count} time(s)")
        designs[f"best {count}"] = _best(loss, len(allowed), count, list(designs.values())[-1])
    designs |= {"trough": (trough,), "peak and trough": tuple({peak, trough})}

    tell("Simulating new patients")
    table = pd.DataFrame(_rows(designs, times, bayes, ["auc", *names], aim, risk))
    table["loss"] = table["criterion"] / table["criterion"][samples] - 1
    best = list(designs[f"best {samples}"])
    return SamplingDesign(
        aim=aim,
        table=table,
        best=times[best].tolist(),
        levels_at_best=np.median(levels[best], axis=1),
        regimen=arm.regimen,
        times=grid,
        curves=curves,
        warnings=fitted.warnings(warnings),
        population=study.source,
        sd_from=fitted.model.error.sd_from,
        span=span,
    )


def _candidates(span: Span, windows: Sequence[tuple[float, float]], step: float | None) -> Floats:
    """The windows' ends, and the multiples of the step between them. With no windows, all that follow the start."""
    for low, high in windows:
        if low > high:
            raise InputError(f"the window {low:g} to {high:g} ends before it begins. Give its earlier time first.")
        if not span.start <= low <= high <= span.end:
            raise InputError(
                f"the window {low:g} to {high:g} is not within the span, {span.start:g} to {span.end:g}. A sample just "
                "before a dose has that dose's time. `start` and `end` choose another span."
            )
    within = windows or [(span.start, span.end)]
    length = sum(high - low for low, high in within)
    if step is None:
        rough = length / _USUAL_TIMES
        step = next((each for each in (0.25, 0.5, 1, 2, 4, 6, 12) if each >= rough), 24 * math.ceil(rough / 24))
    if length / step > _MOST_TIMES:
        raise InputError(f"a step of {step:g} gives over {_MOST_TIMES} times. Give a longer one, or narrower windows.")
    grids = []
    for low, high in within:
        multiples = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        grids.append([low, high, *multiples])
    times = np.unique(np.concatenate(grids).round(9))
    return times if windows else times[times > span.start]


def _before_any_drug(empty: Floats, allowed: Floats, windows: Sequence[tuple[float, float]]) -> list[str]:
    """Say which of the user's times were not tried. The loss of a whole window may change the user's plan."""
    if not (windows and len(empty)):
        return []
    text = f"No drug is in at {listing(f'{time:.10g}' for time in empty)}, so no sample was tried then."
    lost = [(low, high) for low, high in windows if not ((low - 1e-9 <= allowed) & (allowed <= high + 1e-9)).any()]
    if not lost:
        return [Note(text, Kind.SAMPLING, Level.NOTE)]
    named = listing(f"{low:g} to {high:g}" for low, high in lost)
    return [Note(f"{text} That leaves nothing of the window {named}.", Kind.SAMPLING)]


def _left_out(usable: Booleans, impossible: Booleans) -> list[str]:
    if usable.mean() < 0.5:
        raise InputError("most of the population has no steady state, or no exposure, on this regimen. Choose another.")
    share = np.mean(~usable & ~impossible)
    if not share:
        return []
    text = f"{100 * share:.3g}% reach no steady state or have no exposure, and were left out."
    return [Note(text, Kind.NO_STEADY_STATE)]


def _levels(study: Study, times: Floats, points: Floats) -> Floats:
    """A row for each of the times, which may be in any order, and a column for each point."""
    rising, places = np.unique(times, return_inverse=True)
    return study.spans.levels_at(study.arms[0].parts[0][0], rising, points).T[places]


def _varying_parameters(fitted: Population, points: Floats) -> tuple[list[str], Floats]:
    """Their names and their values, as logarithms where they are all positive."""
    logs = np.where((points > 0).all(axis=0), np.log(np.abs(points) + 1e-300), points)
    varying = logs.std(axis=0) > 1e-6
    return np.array(fitted.model.names)[varying].tolist(), logs[:, varying]


def _sd(fitted: Population, output: int, values: Floats) -> Floats:
    """The error model's SD at each of the values."""
    sample = Observation(0.0, None, output, assay=usual_assays(fitted.data, fitted.model).get(output))
    one_sample = Data((Subject("", (Occasion((), (sample,)),)),))
    return fitted.residual_error(one_sample).of_true_values().sd(values.reshape(-1, 1)).reshape(values.shape)


class _Bayes:
    """Simulated patients are sampled with noise, and their `quantities` are estimated by weighing other draws.

    `levels` has a row for each time and a column for each draw. The noise always has the SD of the true level. The
    estimates take their SD from where `sd_from` says, as `forecast` and `dose` do.
    """

    def __init__(
        self,
        levels: Floats,
        family: ErrorFamily,
        sd: Callable[[Floats], Floats],
        sd_from: str,
        quantities: Floats,
        rng: np.random.Generator,
    ) -> None:
        sds = sd(levels)
        if not (sds > 0).all():
            raise InputError("the assay's SD is 0 or less at some of the levels. Raise its C0.")
        seen = family.draw(levels, sds, rng)
        sds_of_seen = sd(seen)
        # Single precision is enough, and twice as fast.
        self._levels: Any = levels.astype(np.float32)
        self._sds: Any = np.maximum(sds, _LEAST_SD * sds.max()).astype(np.float32)
        self._seen: Any = seen.astype(np.float32)
        # Noise can take a level so far below 0 that its SD is not positive. No laboratory would report that.
        self._sds_of_seen: Any = np.where(sds_of_seen > self._sds * _LEAST_SD, sds_of_seen, self._sds).astype(
            np.float32
        )
        self._family = family
        self._sd_from = sd_from
        self._quantities = (quantities - quantities.mean(axis=0)).astype(np.float32)
        self.variances = self._quantities.var(axis=0)

    def _log_likelihoods(self, time: int, patients: slice, draws: slice, sd_from: str) -> Floats:
        sd = self._sds_of_seen[time, patients, None] if sd_from == "observation" else self._sds[time, draws]
        return self._family.log_weights(self._seen[time, patients, None], self._levels[time, draws], sd, sd_from)

    def _moments(self, logs: Floats, draws: slice) -> tuple[Floats, Floats]:
        """Each patient's posterior means and variances."""
        CURRENT.get().check()
        weights, own = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60)), self._quantities[draws]
        sums = weights @ np.hstack([np.ones((len(own), 1), np.float32), own, own**2])
        means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
        return means, squares - means**2

    def search_loss(self, aim: str, times: int) -> Callable[[Design], float]:
        """With few draws a posterior's variance is too small and its mean's error too large, so both count."""
        patients = slice(-_SEARCH[0], None)
        draws = slice(_SEARCH[1])
        logs = {
            source: [self._log_likelihoods(time, patients, draws, source) for time in range(times)]
            for source in {"prediction", self._sd_from}
        }

        def moments(design: Design, source: str) -> tuple[Floats, Floats]:
            own = logs[source]
            return self._moments(sum((own[k] for k in design[1:]), own[design[0]]), draws)

        def loss(design: Design) -> float:
            # Only the posterior with the SD of the prediction is the true one. Another's mean is off by its bias too.
            true_means, variances = moments(design, "prediction")
            estimates = true_means if self._sd_from == "prediction" else moments(design, self._sd_from)[0]
            expected = variances + (estimates - true_means) ** 2
            observed = (estimates - self._quantities[patients]) ** 2
            return self.criterion((0.75 * expected + 0.25 * observed).mean(axis=0), aim)

        return loss

    def squared_errors(self, design: Design) -> Floats:
        if not design:
            return self.variances
        last, found = len(self._quantities) - _SEARCH[0], []
        draws = slice(last - _PROMISE[0])
        for first in range(last - _PROMISE[0], last, 100):
            patients = slice(first, first + 100)
            logs = np.sum([self._log_likelihoods(time, patients, draws, self._sd_from) for time in design], axis=0)
            found.append((self._moments(logs, draws)[0] - self._quantities[patients]) ** 2)
        return np.vstack(found).mean(axis=0)

    def criterion(self, squares: Floats, aim: str) -> float:
        """The AUC's error, or the parameters' errors as shares of their SDs."""
        if aim == "parameters":
            return float(np.sqrt(np.mean(squares[1:] / self.variances[1:])))
        return float(np.sqrt(squares[0]))  # an error of a logarithm is the same for the AUC and for AUC24


def _risk(study: Study, times: Floats, output: int) -> Callable[[Design], float]:
    """Bayard and Neely's bound on the chance of taking one support point for another. The SD is the assay's alone."""
    [arm], fitted = study.arms, study.fitted
    support = fitted.unsmoothed.distribution
    kept = np.argsort(-support.weights, kind="stable")[:_MOST_RISK_POINTS]
    known = study.points_of(arm)[0, support.points.shape[1] :]
    points = np.hstack([support.points[kept], np.tile(known, (len(kept), 1))])
    levels = _levels(study, times, points)
    steady, assay = np.isfinite(levels).all(axis=0), fitted.model.error.assays[output].coefficients
    levels, weights = levels[:, steady], support.weights[kept][steady] / support.weights[kept][steady].sum()
    variances: Any = (
        np.polynomial.polynomial.polyval(levels, usual_assays(fitted.data, fitted.model).get(output) or assay) ** 2
        + 1e-300
    )
    i, j = np.triu_indices(len(weights), 1)
    apart = bhattacharyya_distance(levels[:, i], variances[:, i], levels[:, j], variances[:, j])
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
            "design": name,
            "times": " ".join(f"{time:.10g}" for time in sorted(times[list(design)])),
            "criterion": risk(design) if risk else bayes.criterion(squares, aim),
            **{f"error_{key}": float(np.sqrt(value)) for key, value in zip(names, squares, strict=True)},
        }
