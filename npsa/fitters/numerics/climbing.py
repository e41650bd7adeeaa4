"""Many local maximisations ("climbs") in the unit cube at once, so that each step is one batch for the solvers.

The method is Levenberg-Marquardt on the information matrix, which is Fisher scoring with damping. It has two
additions that PK likelihoods need:

- Their ridges are narrow and curved, so a step that falls off one gets a second-order correction back towards the
  ridge before it is accepted or rejected.
- Lag times give them kinks, whose curvature the information matrix lacks. A step that still fails therefore adds
  that curvature by a symmetric rank-one secant update.

An evaluation is a position, followed in memory by the value, gradient and information there. Each climber requests
an evaluation by writing its position, and the caller fills in the rest. Climbers are independent of each other, so
how they are batched does not change the results.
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
# A step is poor or good by its gain ratio: the actual gain over the gain that the quadratic model expected.
_POOR, _GOOD = 0.25, 0.6
_STARTING, _STEPPING, _CORRECTING = range(3)

_CLIMBER = np.dtype(
    [
        *((name, "i8") for name in ("phase", "steps")),
        *((name, "f8") for name in ("damping", "expected", "squared_length", "value_at_restart")),
    ]
)
POOL = Struct(
    # The numbers of coordinates, of climbers in all, of climbers started so far, and of climbers that run at once.
    "size count started slots",
    # For each climber, its start, which is replaced by its end; and its value at the end.
    "positions values",
    # For each slot, the number of its climber (-1 if it is empty) and the evaluation that it requests.
    "numbers evaluations",
    "climbers memory work",
    floats="tolerance",
)
pool_at, _climber_at = records(POOL.dtype), records(_CLIMBER)


class Pool:
    """Climbers from `starts`, `slots` at a time. Each stops when it expects to gain under `tolerance`."""

    def __init__(self, starts: Floats, tolerance: float, slots: int) -> None:
        count, size = starts.shape
        self.positions, self.values = starts.copy(), np.empty(count)
        self.numbers, self.evaluations = np.full(slots, -1), np.zeros((slots, evaluation_length(size)))
        self.record = POOL.new(
            size=size,
            count=count,
            slots=slots,
            tolerance=tolerance,
            positions=self.positions,
            values=self.values,
            numbers=self.numbers,
            evaluations=self.evaluations,
            climbers=np.zeros(slots, _CLIMBER),
            memory=np.zeros(slots * 3 * evaluation_length(size)),
            work=np.zeros(3 * evaluation_length(size)),
        )


def climb(objective: Objective, starts: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Where each climber ends, and its value there."""
    pool, size = Pool(starts, tolerance, len(starts)), starts.shape[1]
    while advance(pool.record.address):
        asking = pool.numbers >= 0
        value, gradient, information = objective(pool.numbers[asking], pool.evaluations[asking, :size])
        pool.evaluations[asking, size:] = np.column_stack([value, gradient, information.reshape(len(value), -1)])
    return pool.positions, pool.values


@compiled
def evaluation_length(size: int) -> int:
    return (size + 1) ** 2


@Entry
def advance(address: int) -> int:
    """Use the evaluations that were filled in, and request the next. Gives the number of slots with a request."""
    pool = pool_at(address, 0)
    size, numbers, asking = pool.size, integers(pool.numbers, 0), 0
    for slot in range(pool.slots):
        if numbers[slot] >= 0 and not _continues(pool, slot):
            here = floats(_stored(pool, slot, 0), 0)
            copy(size, here, floats(pool.positions, numbers[slot] * size))
            floats(pool.values, 0)[numbers[slot]], numbers[slot] = here[size], -1
        if numbers[slot] < 0 and pool.started < pool.count:
            numbers[slot], _climber_at(pool.climbers, slot).phase = pool.started, _STARTING
            copy(
                size,
                floats(pool.positions, pool.started * size),
                floats(pool.evaluations, slot * evaluation_length(size)),
            )
            pool.started += 1
        if numbers[slot] >= 0:
            asking += 1
    return asking


@compiled
def _stored(pool: Record, slot: int, part: int) -> int:
    """The address of a part of a slot's memory.

    Part 0 is its best evaluation, and part 1 its trial. Part 2 is its step, secant residual and secant curvature.
    """
    return pool.memory + 8 * (3 * slot + part) * evaluation_length(pool.size)


@inner
def _continues(pool: Record, slot: int) -> bool:
    """Use a slot's evaluation, and request another unless the climb is over."""
    size, length, climber = pool.size, evaluation_length(pool.size), _climber_at(pool.climbers, slot)
    evaluation, here, trial = (
        floats(pool.evaluations, slot * length),
        floats(_stored(pool, slot, 0), 0),
        floats(_stored(pool, slot, 1), 0),
    )
    usable = math.isfinite(evaluation[size])
    # Larger derivatives would overflow in the steps, and occur only very far from any maximum.
    for k in range(size + 1, length):
        usable &= abs(evaluation[k]) < 1e60
    if climber.phase == _STARTING:
        copy(length, evaluation, here)
        fill(length, 0.0, floats(_stored(pool, slot, 2), 0))
        climber.steps, climber.damping, climber.value_at_restart = 0, 0.0, -math.inf
        for k in range(size):  # this much damping keeps the first step to a third of the cube
            climber.damping = max(climber.damping, 3 * abs(evaluation[size + 1 + k]))
        return usable and _request_step(pool, slot)
    if not usable:
        evaluation[size] = -math.inf
        fill(size, 0.0, floats(pool.evaluations, slot * length + size + 1))
    if climber.phase == _STEPPING or evaluation[size] > trial[size]:
        copy(length, evaluation, trial)
    if climber.phase == _STEPPING:
        _store_secant_residual(pool, slot)
        if _request_correction(pool, slot):
            return True
    _accept_or_reject(pool, slot)
    return climber.steps < _MAX_STEPS and _request_step(pool, slot)


@inner
def _request_step(pool: Record, slot: int) -> bool:
    """Request the next step, and say whether it is expected to gain more than the tolerance."""
    size, climber = pool.size, _climber_at(pool.climbers, slot)
    here, step = floats(_stored(pool, slot, 0), 0), floats(_stored(pool, slot, 2), 0)
    climber.expected = _request(pool, slot, 0, climber.damping, step)
    # The expected gain may be small only because of heavy damping or secant curvature. So the climber restarts with
    # less damping and no secant curvature, unless its last restart gained next to nothing.
    if climber.expected <= pool.tolerance and here[size] > climber.value_at_restart + 3 * pool.tolerance:
        climber.value_at_restart, climber.damping = here[size], min(climber.damping / 100, 1.0)
        fill(size * size, 0.0, floats(_stored(pool, slot, 2), 2 * size))
        climber.expected = _request(pool, slot, 0, climber.damping, step)
    climber.phase, climber.steps, climber.squared_length = _STEPPING, climber.steps + 1, dot(size, step, step)
    return climber.expected > pool.tolerance


@inner
def _store_secant_residual(pool: Record, slot: int) -> None:
    """Store the secant residual: the part of the gradient's change over the step that the curvature did not predict."""
    size, here, own = pool.size, _stored(pool, slot, 0), _stored(pool, slot, 2)
    for k in range(size):
        predicted = row_times(size, floats(here, 2 * size + 1), k, floats(own, 0))
        predicted += row_times(size, floats(own, 2 * size), k, floats(own, 0))
        floats(own, size)[k] = floats(here, size + 1)[k] - floats(_stored(pool, slot, 1), size + 1)[k] - predicted


@inner
def _request_correction(pool: Record, slot: int) -> bool:
    """After a poor step, request a second one from its end. Say whether that is expected to regain enough."""
    climber = _climber_at(pool.climbers, slot)
    gain = floats(_stored(pool, slot, 1), 0)[pool.size] - floats(_stored(pool, slot, 0), 0)[pool.size]
    if not -math.inf < gain < _POOR * climber.expected:
        return False
    damping = climber.damping + (climber.expected - gain) / climber.squared_length
    regained = _request(pool, slot, 1, damping, floats(pool.work, 2 * evaluation_length(pool.size)))
    climber.phase = _CORRECTING
    return gain + 1.5 * regained > _POOR * climber.expected


@inner
def _accept_or_reject(pool: Record, slot: int) -> None:
    """Adapt the damping and the secant curvature to the gain ratio, and accept the trial if it is higher."""
    size, climber, own = pool.size, _climber_at(pool.climbers, slot), _stored(pool, slot, 2)
    here, trial = floats(_stored(pool, slot, 0), 0), floats(_stored(pool, slot, 1), 0)
    residual, secant_curvature = floats(own, size), floats(own, 2 * size)
    gain, missed_curvature = trial[size] - here[size], dot(size, residual, floats(own, 0))
    if gain >= _POOR * climber.expected:
        if gain > _GOOD * climber.expected:
            climber.damping /= 5
        for k in range(size * size):
            secant_curvature[k] /= 2
    elif abs(gain) < 1 and missed_curvature > 0.5 * climber.expected:
        # The step has crossed a kink, whose curvature is added by a symmetric rank-one update.
        climber.damping *= 1.2
        for i in range(size):
            for j in range(size):
                secant_curvature[i * size + j] += residual[i] * residual[j] / missed_curvature
    else:
        climber.damping = 2 * max(climber.damping, climber.expected / climber.squared_length)
    if gain > 0:
        copy(evaluation_length(size), trial, here)


@inner
def _request(pool: Record, slot: int, origin: int, damping: float, step: Pointer) -> float:
    """Request the evaluation one damped step from the stored one numbered `origin`, and give the expected gain.

    A coordinate that reaches a bound of the cube stays there, and the step is solved again for the others.
    """
    size, length, stored = pool.size, evaluation_length(pool.size), _stored(pool, slot, origin)
    position, gradient = floats(stored, 0), floats(stored, size + 1)
    curvature, free = floats(pool.work, 0), floats(pool.work, size * size)
    system, direction = floats(pool.work, length), floats(pool.work, length + size * size)
    largest = 0.0
    for k in range(size * size):
        curvature[k] = floats(stored, 2 * size + 1)[k] + floats(_stored(pool, slot, 2), 2 * size)[k]
        largest = max(largest, abs(curvature[k]))
    damping += 1e-13 * largest + 1e-12  # keeps the system positive definite despite rounding
    for k in range(size):
        free[k] = not ((position[k] <= 1e-12 and gradient[k] <= 0) or (position[k] >= 1 - 1e-12 and gradient[k] >= 0))
        step[k] = 0.0
    while True:
        # Multiplying by `free`, which is 0 or 1, masks the coordinates at a bound. That and `(i == j)` keep the
        # inner loop free of branches on purpose.
        for i in range(size):
            direction[i] = free[i] * (gradient[i] - row_times(size, curvature, i, step) - damping * step[i])
            for j in range(size):
                system[i * size + j] = free[i] * free[j] * curvature[i * size + j] + (damping if i == j else 0.0)
        factorise(size, system, 0.5 * damping)
        solve_factorised(size, system, direction)
        reach, blocked = 1.0, -1
        for k in range(size):
            room = max(1 - position[k] - step[k] if direction[k] > 0 else position[k] + step[k], 0.0)
            if room < reach * abs(direction[k]):
                reach, blocked = room / abs(direction[k]), k
        for k in range(size):
            step[k] += reach * direction[k]
        if blocked < 0:
            break
        free[blocked] = 0.0
    expected = 0.0
    for k in range(size):
        expected += step[k] * (gradient[k] - 0.5 * row_times(size, curvature, k, step))
        floats(pool.evaluations, slot * length)[k] = min(max(position[k] + step[k], 0.0), 1.0)
    return expected
