"""Finds the amounts that one dosing interval leaves unchanged, by Broyden's method.

It is exact for a linear model after a few intervals, however slowly the drug accumulates.
"""

import math

from pkmodels.native.jit import Pointer, Record, compiled, floats
from pkmodels.native.small_matrices import row_times
from pkmodels.solvers.state import ATOL, LANES, NO_STEADY_STATE, RTOL, RUNNING, SOLVED, UNSOLVED, rows

MAX_CYCLES = 200
# Amounts have not begun to settle while they still change by this fraction of their change in the first intervals.
_UNSETTLED = 1e-3
# Beyond this multiple of that first change, an amount is so large that rounding would look like a steady state.
_UNBOUNDED = 1e8
_VECTORS = 6


@compiled
def cycle_size(compartments: int) -> int:
    """How many doubles of working memory one lane needs."""
    return compartments * (_VECTORS + compartments)


@compiled
def _vector(job: Record, lane: int, number: int) -> Pointer:
    return floats(job.cycles, lane * cycle_size(job.compartments) + number * job.compartments)


@compiled
def begin_cycle(job: Record, lane: int) -> None:
    x, start = rows(job, lane, job.amount), _vector(job, lane, 0)
    for i in range(job.compartments):
        start[i] = x[i * LANES]


@compiled
def end_cycle(job: Record, lane: int, cycle: int) -> int:
    """Set the amounts to the next guess at the steady state.

    Return SOLVED if that is the steady state, RUNNING if another interval is needed, and otherwise the failure.
    """
    n = job.compartments
    control, x = rows(job, lane, 0), rows(job, lane, job.amount)
    start, change, step = _vector(job, lane, 0), _vector(job, lane, 1), _vector(job, lane, 2)
    scale, mismatch, fall = _vector(job, lane, 3), _vector(job, lane, 4), _vector(job, lane, 5)
    # This matrix maps the change over one interval to the distance that is left to the steady state.
    inverse_jacobian = _vector(job, lane, _VECTORS)

    largest = 0.0
    for i in range(n):
        difference = x[i * LANES] - start[i]
        if not math.isfinite(difference):
            return UNSOLVED
        if cycle < 2:  # nothing has been extrapolated yet
            scale[i] = max(scale[i] if cycle else control[ATOL], abs(difference), 1e-3 * abs(x[i * LANES]))
        fall[i] = change[i] - difference
        change[i] = difference
        largest = max(largest, scale[i])
    if cycle == 0 or not _broyden_update(n, inverse_jacobian, step, scale, fall, mismatch):
        _set_identity(n, inverse_jacobian)

    agreement = 0.0
    for i in range(n):
        step[i] = row_times(n, inverse_jacobian, i, change)
        agreement += step[i] * change[i] / scale[i] ** 2
    # A step against the direction of change would head for a fixed point that dosing never reaches, so the plain change
    # over the interval is taken instead.
    if not agreement > 0:
        _set_identity(n, inverse_jacobian)
        for i in range(n):
            step[i] = change[i]

    settled = converged = True
    length = 1.0
    for i in range(n):
        allowed = 10 * (control[ATOL] + control[RTOL] * abs(x[i * LANES]))
        if abs(x[i * LANES]) > _UNBOUNDED * largest:
            return NO_STEADY_STATE
        settled &= abs(change[i]) <= max(_UNSETTLED * max(scale[i], 1e-4 * largest), 10 * control[ATOL])
        converged &= abs(step[i]) <= allowed and abs(change[i]) <= allowed
        length = min(length, 100 * (abs(x[i * LANES]) + scale[i]) / abs(step[i]))
        if start[i] + step[i] < 0 < min(start[i], x[i * LANES] - allowed):
            length = min(length, -0.9 * start[i] / step[i])
    for i in range(n):
        step[i] *= length
        x[i * LANES] = start[i] + step[i]
    if settled and converged and (cycle > 1 or agreement == 0):
        return SOLVED
    if cycle < MAX_CYCLES:
        return RUNNING
    return UNSOLVED if settled else NO_STEADY_STATE


@compiled
def _broyden_update(
    n: int, inverse_jacobian: Pointer, step: Pointer, scale: Pointer, fall: Pointer, mismatch: Pointer
) -> bool:
    """Update the matrix so that it maps `fall`, the last decrease of the change per interval, to the last step.

    Return False, and leave the matrix as it is, if the update's denominator is 0 or not finite.
    """
    along = 0.0
    for i in range(n):
        predicted = row_times(n, inverse_jacobian, i, fall)
        mismatch[i] = step[i] - predicted
        along += step[i] * predicted / scale[i] ** 2
    if not 0 < abs(along) < math.inf:
        return False
    for j in range(n):
        weight = 0.0
        for i in range(n):
            weight += step[i] * inverse_jacobian[i * n + j] / scale[i] ** 2
        for i in range(n):
            inverse_jacobian[i * n + j] += mismatch[i] * weight / along
    return True


@compiled
def _set_identity(n: int, inverse_jacobian: Pointer) -> None:
    for k in range(n * n):
        inverse_jacobian[k] = 1.0 if k % (n + 1) == 0 else 0.0
