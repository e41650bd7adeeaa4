"""One subject's posterior, as weighted draws: adaptive multiple importance sampling (Cornuet and others, 2012)."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from npsa.populations.normals import Normals, fit_normals, systematic
from pkmodels.arrays import Floats

Function = Callable[[Floats], Floats]

_DEFENCE = 0.08  # the share of each batch that is drawn from the population, so that no weight can be enormous
_DEFENCE_TAILS = (0.2, 0.05)
_PROPOSAL_WIDENING = 1.08
_MOST_BATCHES = 40  # in one call of `refine`
_BATCHES_KEPT = 10


@dataclass(frozen=True)
class Effort:
    """How warily a posterior is approached. A hasty sampler can lose a minor mode, or the ends of a curved ridge."""

    batch: int  # how many times larger than the least its batches are
    components: int  # of the first proposal. It grows by one with each failed attempt, up to `most_components`.
    most_components: int
    fitted_to: int  # the most draws that a proposal is fitted to
    tails: tuple[float, float]


BRISK = Effort(1, 2, 8, 600, (0.08, 0.005))
"""For the subjects of a study, whose errors average out."""
CAREFUL, THOROUGH = Effort(2, 4, 8, 600, (0.12, 0.03)), Effort(10, 8, 16, 1500, (0.2, 0.05))
"""For a patient: with differential equations, and with a closed form, whose draws cost little."""


@dataclass(frozen=True)
class Weighted:
    """Draws on the unbounded scale, each with a row of predictions. The weights sum to 1, unless all are 0."""

    transformed: Floats
    predictions: Floats
    weights: Floats
    log_likelihood: float

    @classmethod
    def of(cls, transformed: Floats, predictions: Floats, logs: Floats) -> "Weighted":
        """`logs` are the logarithms of weights whose sum is the likelihood."""
        if (top := logs.max()) == -math.inf:
            return cls(transformed, predictions, np.zeros(len(logs)), -math.inf)
        weights = np.exp(np.maximum(logs - top, -300)) * (logs > top - 300)
        total = weights.sum()
        return cls(transformed, predictions, weights / total, float(top + math.log(total)))

    @cached_property
    def effective(self) -> float:
        """The effective sample size: how many draws of equal weight these are worth."""
        return effective_size(self.weights)

    @property
    def variance(self) -> float:
        """The Monte Carlo variance of the log-likelihood, if the draws are `fresh`."""
        return max(1 / self.effective - 1 / len(self.weights), 0.0) if self.effective else math.inf


def effective_size(weights: Floats) -> float:
    squares = weights @ weights
    return float(weights.sum() ** 2 / squares) if squares else 0.0


def generator_for(seed: int, id: str) -> np.random.Generator:
    """Each subject has its own random numbers, so its result depends on neither threads nor the other subjects."""
    return np.random.default_rng([seed, zlib.crc32(id.encode())])


class Cloud:
    """The draws made so far for one subject.

    Draws keep their predictions, so they serve again, with new weights, when the population, the error model or the
    set of known samples changes. More are made only when those weights become too uneven.

    In the methods, `solve` gives the predictions at transformed, and `score` the log-likelihoods of predictions.
    """

    def __init__(self, rng: np.random.Generator, effort: Effort = BRISK) -> None:
        self.rng, self._effort = rng, effort
        self._batches: list[tuple[Normals, int]] = []
        self._transformed = self._predictions = self._coverage = self._logs = np.empty(0)
        self._next: Normals | None = None
        self._yield = 0.7  # the effective size that the last batch added, for each draw

    def refine(self, population: Normals, solve: Function, score: Function, wanted: int) -> Weighted:
        """Draw until the effective size is `wanted`, or until it is clear that it will not be reached."""
        least = self._effort.batch * (100 + 50 * population.size)
        if self._batches:
            self._logs = score(self._predictions) + np.log(population.density(self._transformed))
        else:
            first = self._next or population.widened(1.0, (0.05, 0.01))
            self._add(first, max(least, int(1.15 * wanted)), population, solve, score)
        found = self._weighted()
        for attempt in range(_MOST_BATCHES):
            if found.effective >= wanted:
                break
            count = least
            if found.effective > 6 * population.size:  # enough to fit a proposal that deserves a larger batch
                needed = 1.1 * (wanted - found.effective) / self._yield
                count = int(np.clip(needed, least / 2, max(least, min(12 * found.effective, 4 * wanted))))
            proposal, before = self._proposal(population, attempt), found.effective
            if len(self._batches) >= _BATCHES_KEPT:
                self._drop_oldest()
            self._add(proposal, count, population, solve, score)
            found = self._weighted()
            self._yield = min(max((found.effective - before) / count, 0.15), 1.0)
        return found

    def fresh(self, population: Normals, solve: Function, score: Function, count: int) -> Weighted:
        """New draws alone, after `refine`. No estimate has been fitted to them, so their likelihood has no bias."""
        other = Cloud(self.rng)
        other._add(self._proposal(population, 2), count, population, solve, score)
        return other._weighted()

    def restart(self, population: Normals, shift: Floats | float = 0.0) -> None:
        """Forget the draws, but not where they lay. The posterior is expected to have moved by `shift`."""
        if self._batches:
            sufficed = len(self._batches) == 1  # and so the proposal need not be fitted again
            proposal = self._batches[0][0] if sufficed else self._proposal(population, 0)
            self._next, self._batches = proposal.shifted(shift) if np.any(shift) else proposal, []

    def _add(self, proposal: Normals, count: int, population: Normals, solve: Function, score: Function) -> None:
        """Each draw is weighed against all proposals together, whichever of them made it (the balance heuristic)."""
        transformed = proposal.draw_evenly(count, self.rng)
        predictions = solve(transformed)
        logs, coverage = (
            score(predictions) + np.log(population.density(transformed)),
            count * proposal.density(transformed),
        )
        if self._batches:
            for earlier, drawn in self._batches:
                coverage += drawn * earlier.density(transformed)
            coverage = np.append(self._coverage + count * proposal.density(self._transformed), coverage)
            transformed, predictions = (
                np.vstack([self._transformed, transformed]),
                np.vstack([self._predictions, predictions]),
            )
            logs = np.append(self._logs, logs)
        self._transformed, self._predictions, self._coverage, self._logs = transformed, predictions, coverage, logs
        self._batches.append((proposal, count))

    def _drop_oldest(self) -> None:
        """Keep the newer half of the batches, so that time and memory stay bounded."""
        half = len(self._batches) // 2
        first, self._batches = sum(count for _, count in self._batches[:half]), self._batches[half:]
        self._transformed, self._predictions, self._logs = (
            each[first:] for each in (self._transformed, self._predictions, self._logs)
        )
        self._coverage = np.sum([count * each.density(self._transformed) for each, count in self._batches], axis=0)

    def _weighted(self) -> Weighted:
        return Weighted.of(self._transformed, self._predictions, self._logs - np.log(self._coverage))

    def _proposal(self, population: Normals, attempt: int) -> Normals:
        """Normals fitted to the posterior so far. Each failed attempt allows more of them, for a curved posterior."""
        size, effort, logs = population.size, self._effort, self._logs - np.log(self._coverage)
        possible = np.flatnonzero(logs > -math.inf)
        enough = max((7 * size + 10) * (effort.batch + 1) // 2, len(possible) // 40)
        if len(possible) < 2 * enough:
            return population.widened(1.5, _DEFENCE_TAILS)
        weights = _tempered(logs[possible], enough)
        chosen, counts = np.unique(systematic(weights, effort.fitted_to, self.rng), return_counts=True)
        most = min(effort.components + attempt, effort.most_components)
        components = int(np.clip(min(effective_size(weights), effort.fitted_to) // (5 * size + 10), 1, most))
        shares, means, covariances = fit_normals(
            self._transformed[possible[chosen]], counts / 1.0, components, self.rng
        )
        fitted = Normals.of(shares, means, covariances * _PROPOSAL_WIDENING**2, effort.tails)
        return Normals.blend([fitted, population.widened(1.0, _DEFENCE_TAILS)], [1 - _DEFENCE, _DEFENCE])


def _tempered(logs: Floats, enough: int) -> Floats:
    """The weights, raised to a power below 1 if that is needed for `enough` of them to count.

    A proposal fitted to these lies part of the way to the posterior, where one fitted to a few draws would collapse.
    """
    logs = logs - logs.max()
    weights = np.exp(np.maximum(logs, -300))
    if effective_size(weights) >= enough:
        return weights
    power = min(1.0, 3 / max(-np.partition(logs, -enough)[-enough], 1e-9))
    while effective_size(weights := np.exp(np.maximum(power * logs, -300))) < enough:
        power *= 0.75
    return weights
