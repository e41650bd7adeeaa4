"""Many local maximisations in the unit cube at once, so that each step is one batch for the solvers.

The method is Levenberg-Marquardt on the information matrix, with two additions that PK likelihoods need.
Their ridges are narrow and curved, so a step that falls off one is corrected before it is judged. Lag
times give them kinks, so a step that fails anyway teaches the curvature that the information lacks.

A visit is a position, followed by the value, gradient and information there. Climbers ask for visits, and
whoever drives them fills those in. No climber sees another, so how they are batched changes nothing.
"""

import math
from collections.abc import Callable

import numpy as np

from npsa.likelihood.base import Scores
from pkmodels.arrays import Floats, Integers
from pkmodels.native.jit import Entry, Pointer, Record, Struct, compiled, floats, inner, integers, records
from pkmodels.native.small_matrices import copy, dot, factorise, fill, row_times, solve_factorised

Objective = Callable[[Integers, Floats], Scores]
"""Scores for the numbered climbers, at a position for each."""

_MAX_STEPS = 200
# A step is poor or good by the share of its expected gain that it brings.
_POOR, _GOOD = 0.25, 0.6
_STARTING, _STEPPING, _CORRECTING = range(3)

_CLIMBER = np.dtype(
    [
        *((name, "i8") for name in ("phase", "steps")),
        *((name, "f8") for name in ("damping", "expected", "squared_length", "value_at_restart")),
    ]
)
POOL = Struct(
    "size count started slots",  # coordinates; climbers in all, and begun so far; climbers at once
    "positions values",  # of each climber: its start, then its end
    "numbers visits",  # of each slot: its climber or -1, and the visit that it asks for
    "climbers memory work",
    floats="tolerance",
)
pool_at, _climber_at = records(POOL.dtype), records(_CLIMBER)


class Pool:
    """Climbers from `starts`, `slots` at a time. Each stops when it expects to gain under `tolerance`."""

    def __init__(self, starts: Floats, tolerance: float, slots: int) -> None:
        count, size = starts.shape
        self.positions, self.values = starts.copy(), np.empty(count)
        self.numbers, self.visits = np.full(slots, -1), np.zeros((slots, visit_length(size)))
        self.record = POOL.new(
            size=size,
            count=count,
            slots=slots,
            tolerance=tolerance,
            positions=self.positions,
            values=self.values,
            numbers=self.numbers,
            visits=self.visits,
            climbers=np.zeros(slots, _CLIMBER),
            memory=np.zeros(slots * 3 * visit_length(size)),
            work=np.zeros(3 * visit_length(size)),
        )


def climb(objective: Objective, starts: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Where each climber ends, and its value there."""
    pool, size = Pool(starts, tolerance, len(starts)), starts.shape[1]
    while advance(pool.record.address):
        asking = pool.numbers >= 0
        value, gradient, information = objective(pool.numbers[asking], pool.visits[asking, :size])
        pool.visits[asking, size:] = np.column_stack([value, gradient, information.reshape(len(value), -1)])
    return pool.positions, pool.values


@compiled
def visit_length(size: int) -> int:
    return (size + 1) ** 2


@Entry
def advance(address: int) -> int:
    """Take in the visits, and ask for the next. Gives the number of slots that ask."""
    pool = pool_at(address, 0)
    size, numbers, asking = pool.size, integers(pool.numbers, 0), 0
    for slot in range(pool.slots):
        if numbers[slot] >= 0 and not _went_on(pool, slot):
            here = floats(_held(pool, slot, 0), 0)
            copy(size, here, floats(pool.positions, numbers[slot] * size))
            floats(pool.values, 0)[numbers[slot]], numbers[slot] = here[size], -1
        if numbers[slot] < 0 and pool.started < pool.count:
            numbers[slot], _climber_at(pool.climbers, slot).phase = pool.started, _STARTING
            copy(size, floats(pool.positions, pool.started * size), floats(pool.visits, slot * visit_length(size)))
            pool.started += 1
        asking += numbers[slot] >= 0
    return asking


@compiled
def _held(pool: Record, slot: int, part: int) -> int:
    """The address of a slot's best visit (0), its trial (1), or its step, surprise and learned curvature (2)."""
    return pool.memory + 8 * (3 * slot + part) * visit_length(pool.size)


@inner
def _went_on(pool: Record, slot: int) -> bool:
    """Take in a slot's visit, and ask for another unless the climb is over."""
    size, length, climber = pool.size, visit_length(pool.size), _climber_at(pool.climbers, slot)
    visit, here, trial = (
        floats(pool.visits, slot * length),
        floats(_held(pool, slot, 0), 0),
        floats(_held(pool, slot, 1), 0),
    )
    usable = math.isfinite(visit[size])
    for k in range(size + 1, length):  # larger numbers would overflow in the steps, and are hopeless anyway
        usable &= abs(visit[k]) < 1e60
    if climber.phase == _STARTING:
        copy(length, visit, here)
        fill(length, 0.0, floats(_held(pool, slot, 2), 0))
        climber.steps, climber.damping, climber.value_at_restart = 0, 0.0, -math.inf
        for k in range(size):  # keeps the first step to a third of the cube
            climber.damping = max(climber.damping, 3 * abs(visit[size + 1 + k]))
        return usable and _planned(pool, slot)
    if not usable:
        visit[size] = -math.inf
        fill(size, 0.0, floats(pool.visits, slot * length + size + 1))
    if climber.phase == _STEPPING or visit[size] > trial[size]:
        copy(length, visit, trial)
    if climber.phase == _STEPPING:
        _note_surprise(pool, slot)
        if _corrected(pool, slot):
            return True
    _judge(pool, slot)
    return climber.steps < _MAX_STEPS and _planned(pool, slot)


@inner
def _planned(pool: Record, slot: int) -> bool:
    size, climber = pool.size, _climber_at(pool.climbers, slot)
    here, step = floats(_held(pool, slot, 0), 0), floats(_held(pool, slot, 2), 0)
    climber.expected = _ask(pool, slot, 0, climber.damping, step)
    # Caution alone may have stalled a climber. It forgets that, unless doing so last time brought nothing.
    if climber.expected <= pool.tolerance and here[size] > climber.value_at_restart + 3 * pool.tolerance:
        climber.value_at_restart, climber.damping = here[size], min(climber.damping / 100, 1.0)
        fill(size * size, 0.0, floats(_held(pool, slot, 2), 2 * size))
        climber.expected = _ask(pool, slot, 0, climber.damping, step)
    climber.phase, climber.steps, climber.squared_length = _STEPPING, climber.steps + 1, dot(size, step, step)
    return climber.expected > pool.tolerance


@inner
def _note_surprise(pool: Record, slot: int) -> None:
    """The change in the gradient over the step that the curvature did not foresee."""
    size, here, own = pool.size, _held(pool, slot, 0), _held(pool, slot, 2)
    for k in range(size):
        foreseen = row_times(size, floats(here, 2 * size + 1), k, floats(own, 0))
        foreseen += row_times(size, floats(own, 2 * size), k, floats(own, 0))
        floats(own, size)[k] = floats(here, size + 1)[k] - floats(_held(pool, slot, 1), size + 1)[k] - foreseen


@inner
def _corrected(pool: Record, slot: int) -> bool:
    """Ask for the way back to the ridge, if the step fell off one and that looks worth it."""
    climber = _climber_at(pool.climbers, slot)
    gain = floats(_held(pool, slot, 1), 0)[pool.size] - floats(_held(pool, slot, 0), 0)[pool.size]
    if not -math.inf < gain < _POOR * climber.expected:
        return False
    damping = climber.damping + (climber.expected - gain) / climber.squared_length
    regained = _ask(pool, slot, 1, damping, floats(pool.work, 2 * visit_length(pool.size)))
    climber.phase = _CORRECTING
    return gain + 1.5 * regained > _POOR * climber.expected


@inner
def _judge(pool: Record, slot: int) -> None:
    size, climber, own = pool.size, _climber_at(pool.climbers, slot), _held(pool, slot, 2)
    here, trial = floats(_held(pool, slot, 0), 0), floats(_held(pool, slot, 1), 0)
    surprise, learned = floats(own, size), floats(own, 2 * size)
    gain, bend = trial[size] - here[size], dot(size, surprise, floats(own, 0))
    if gain >= _POOR * climber.expected:
        climber.damping /= 5 if gain > _GOOD * climber.expected else 1
        for k in range(size * size):
            learned[k] /= 2
    elif abs(gain) < 1 and bend > 0.5 * climber.expected:  # a kink
        climber.damping *= 1.2
        for i in range(size):
            for j in range(size):
                learned[i * size + j] += surprise[i] * surprise[j] / bend
    else:
        climber.damping = 2 * max(climber.damping, climber.expected / climber.squared_length)
    if gain > 0:
        copy(visit_length(size), trial, here)


@inner
def _ask(pool: Record, slot: int, origin: int, damping: float, step: Pointer) -> float:
    """Ask for the visit one damped step from a held one, and give the expected gain.

    At a wall, that coordinate is held and the others go on.
    """
    size, length, held = pool.size, visit_length(pool.size), _held(pool, slot, origin)
    position, gradient = floats(held, 0), floats(held, size + 1)
    curvature, free = floats(pool.work, 0), floats(pool.work, size * size)
    system, direction = floats(pool.work, length), floats(pool.work, length + size * size)
    largest = 0.0
    for k in range(size * size):
        curvature[k] = floats(held, 2 * size + 1)[k] + floats(_held(pool, slot, 2), 2 * size)[k]
        largest = max(largest, abs(curvature[k]))
    damping += 1e-13 * largest + 1e-12  # against rounding
    for k in range(size):
        free[k] = not ((position[k] <= 1e-12 and gradient[k] <= 0) or (position[k] >= 1 - 1e-12 and gradient[k] >= 0))
        step[k] = 0.0
    while True:
        for i in range(size):
            direction[i] = free[i] * (gradient[i] - row_times(size, curvature, i, step) - damping * step[i])
            for j in range(size):
                system[i * size + j] = free[i] * free[j] * curvature[i * size + j] + damping * (i == j)
        factorise(size, system, 0.5 * damping)
        solve_factorised(size, system, direction)
        reach, wall = 1.0, -1
        for k in range(size):
            room = max(1 - position[k] - step[k] if direction[k] > 0 else position[k] + step[k], 0.0)
            if room < reach * abs(direction[k]):
                reach, wall = room / abs(direction[k]), k
        for k in range(size):
            step[k] += reach * direction[k]
        if wall < 0:
            break
        free[wall] = 0.0
    expected = 0.0
    for k in range(size):
        expected += step[k] * (gradient[k] - 0.5 * row_times(size, curvature, k, step))
        floats(pool.visits, slot * length)[k] = min(max(position[k] + step[k], 0.0), 1.0)
    return expected
