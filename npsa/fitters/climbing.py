"""Many local maximisations in the unit cube at once, so that each step is one large batch for the solvers.

The method is Levenberg-Marquardt on the information matrix, with two additions that PK likelihoods need.
Their ridges are narrow and curved, so a step that falls off one is corrected before it is judged. Lag
times give them kinks, so a step that fails anyway teaches the curvature that the information lacks.
"""

from collections.abc import Callable

import numpy as np

from npsa.likelihood.base import Scores
from pkmodels.arrays import Booleans, Floats, Integers

Objective = Callable[[Integers, Floats], Scores]
"""Scores for the numbered climbers, in rising order, at a position for each."""

_MAX_STEPS = 200
# A step is poor or good by the share of its expected gain that it brings.
_POOR, _GOOD = 0.25, 0.6


def climb(objective: Objective, starts: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Where each climber ends, and its value there. It stops when it expects to gain under `tolerance`."""
    climbers = _Climbers(objective, starts)
    active = np.flatnonzero(_usable(climbers.here))
    for _ in range(_MAX_STEPS):
        step, expected = climbers.plan(active)
        stalled = np.flatnonzero(expected <= tolerance)
        again = stalled[climbers.restart(active[stalled], tolerance)]
        step[again], expected[again] = climbers.plan(active[again])
        hopeful = expected > tolerance
        active = active[hopeful]
        if not len(active):
            break
        climbers.attempt(active, step[hopeful], expected[hopeful])
    return climbers.position, climbers.here.value


class _Climbers:
    def __init__(self, objective: Objective, starts: Floats) -> None:
        self.objective, self.position = objective, starts.copy()
        self.here = Scores(*(part.copy() for part in objective(np.arange(len(starts)), starts)))
        self.learned = np.zeros_like(self.here.information)
        self.damping = 3 * np.abs(self.here.gradient).max(axis=1)  # keeps the first step to a third of the cube
        self.value_at_restart = np.full(len(starts), -np.inf)

    def plan(self, which: Integers) -> tuple[Floats, Floats]:
        curvature = self.here.information[which] + self.learned[which]
        return _damped_step(self.position[which], self.here.gradient[which], curvature, self.damping[which])

    def restart(self, which: Integers, tolerance: float) -> Booleans:
        """Caution alone may have stalled a climber. It forgets that, unless doing so last time brought nothing."""
        worthwhile = self.here.value[which] > self.value_at_restart[which] + 3 * tolerance
        which = which[worthwhile]
        self.value_at_restart[which] = self.here.value[which]
        self.learned[which] = 0
        self.damping[which] = np.minimum(self.damping[which] / 100, 1)
        return worthwhile

    def attempt(self, which: Integers, step: Floats, expected: Floats) -> None:
        position, trial, gain = self._visit(which, self.position[which] + step)
        curvature = self.here.information[which] + self.learned[which]
        unforeseen = self.here.gradient[which] - trial.gradient - _times(curvature, step)
        squared_length = _dot(step, step)

        fell = np.flatnonzero((gain < _POOR * expected) & np.isfinite(gain))
        correction, regained = _damped_step(
            position[fell],
            trial.gradient[fell],
            trial.information[fell] + self.learned[which[fell]],
            self.damping[which[fell]] + (expected - gain)[fell] / squared_length[fell],
        )
        promising = gain[fell] + 1.5 * regained > _POOR * expected[fell]
        if len(fell := fell[promising]):
            corrected, second, second_gain = self._visit(which[fell], position[fell] + correction[promising])
            helped = second_gain > gain[fell]
            for first_try, second_try in zip((position, gain, *trial), (corrected, second_gain, *second), strict=True):
                first_try[fell[helped]] = second_try[helped]

        poor = gain < _POOR * expected
        self.learned[which[~poor]] /= 2
        kinked = poor & (np.abs(gain) < 1) & (_dot(unforeseen, step) > 0.5 * expected)
        lesson = unforeseen[kinked] / np.sqrt(_dot(unforeseen, step)[kinked, None])
        self.learned[which[kinked]] += lesson[:, :, None] * lesson[:, None, :]
        damping = self.damping[which]
        halving = np.maximum(2 * damping, 2 * expected / squared_length)
        self.damping[which] = np.select(
            [kinked, poor, gain > _GOOD * expected], [1.2 * damping, halving, damping / 5], damping
        )
        for held, found in zip((self.position, *self.here), (position, *trial), strict=True):
            held[which[gain > 0]] = found[gain > 0]

    def _visit(self, which: Integers, position: Floats) -> tuple[Floats, Scores, Floats]:
        position = np.clip(position, 0, 1)
        scores = self.objective(which, position)
        usable = _usable(scores)
        scores.gradient[~usable] = 0
        return position, scores, np.where(usable, scores.value - self.here.value[which], -np.inf)


def _usable(scores: Scores) -> Booleans:
    """Larger numbers would overflow in the steps, and belong to hopeless points anyway."""
    tame = (np.abs(scores.gradient) < 1e60).all(axis=1) & (np.abs(scores.information) < 1e60).all(axis=(1, 2))
    return tame & np.isfinite(scores.value)


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ki,ki->k", first, second)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("kij,kj->ki", matrices, vectors)


def _damped_step(position: Floats, gradient: Floats, curvature: Floats, damping: Floats) -> tuple[Floats, Floats]:
    """A step and its expected gain. At a wall, that coordinate is held and the others go on."""
    identity = np.eye(position.shape[1])
    free = ~(((position <= 1e-12) & (gradient <= 0)) | ((position >= 1 - 1e-12) & (gradient >= 0)))
    against_rounding = 1e-13 * np.abs(curvature).max(axis=(1, 2), initial=0) + 1e-12
    damped = curvature + (damping + against_rounding)[:, None, None] * identity
    step, todo = np.zeros_like(position), np.arange(len(position))
    while len(todo):
        movable, here = free[todo], position[todo] + step[todo]
        system = np.where(movable[:, :, None] & movable[:, None, :], damped[todo], identity)
        pull = movable * (gradient[todo] - _times(damped[todo], step[todo]))
        direction = np.linalg.solve(system, pull[:, :, None])[:, :, 0]
        room = np.where(direction > 0, 1 - here, here).clip(0)
        reach = np.divide(room, np.abs(direction), out=np.ones_like(room), where=np.abs(direction) > room)
        step[todo] += reach.min(axis=1, keepdims=True) * direction
        blocked = reach.min(axis=1) < 1
        todo = todo[blocked]
        free[todo, reach[blocked].argmin(axis=1)] = False
    return step, _dot(step, gradient - 0.5 * _times(curvature, step))
