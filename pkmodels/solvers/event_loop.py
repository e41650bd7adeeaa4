"""The one event loop. It walks each lane through its subject's schedule and refills lanes as they finish.

Between events a stepper advances the lanes: the closed form, Runge-Kutta or CVODE. No lane's result
depends on what the others hold, so batching and threads never change a prediction.
"""

import math

from pkmodels import schedule
from pkmodels.native.jit import Entry, Pointer, Record, call, compiled, floats, integers, lowest_bit, records
from pkmodels.schedule import COVARIATES, CYCLE_END, FINISH, OBSERVE, RATE
from pkmodels.solvers.state import (
    ABANDONED,
    BAD_DOSE,
    DOSE_TIME,
    FRESH,
    HANDED_OVER,
    HORIZON,
    JUMP_TIME,
    LANES,
    PROBE,
    RUNNING,
    SEGMENT_TIME,
    SOLVED,
    STEP,
    STEPS,
    SWITCH,
    TARGET,
    TIE,
    TIME,
    UNSOLVED,
    batch_at,
    cursor_at,
    job_at,
    queued_at,
    rows,
    run,
)
from pkmodels.solvers.steady_state import begin_cycle, end_cycle

_subject_at, _event_at = records(schedule.SUBJECT), records(schedule.EVENT)
_occasion_at, _bolus_at = records(schedule.OCCASION), records(schedule.BOLUS)

MAX_LAG_INTERVALS = 64
"""At steady state, a lag may span this many dosing intervals."""
_MAX_SWITCHES = 1_000_000


@Entry
def solve(job_address: int, batch_address: int, only: int) -> int:
    """Fill in the batch's predictions and outcomes: for every pair if `only` is -1, and otherwise for that pair.

    Pairs that the job leaves unsolved go to its fallback, and have HANDED_OVER added to their outcome.
    """
    job, batch = job_at(job_address, 0), batch_at(batch_address, 0)
    outcomes = integers(batch.outcomes, 0)
    fed = batch.feed != 0 and only < 0
    upcoming, end = (0, batch.count) if only < 0 else (only, only + 1)
    # These are bit masks of lanes. A busy lane holds a pair. A waiting lane is empty or has reached its target, and
    # `waiting &= waiting - 1` takes the lowest lane out of the mask.
    busy, waiting = 0, (1 << job.lanes) - 1
    while True:
        if integers(job.halt, 0)[0]:
            for pair in range(max(only, 0), end):
                outcomes[pair] = ABANDONED
            return 0
        while waiting:
            lane = lowest_bit(waiting)
            finished = -1
            cursor = cursor_at(job.cursors, lane)
            if busy >> lane & 1:
                state = _resume(job, batch, lane, cursor)
                if state == RUNNING:
                    waiting &= waiting - 1
                    continue
                finished = cursor.pair
                busy &= ~(1 << lane)
                outcomes[finished] = state
                if state == UNSOLVED and job.fallback and not batch.alone:
                    call(job.solve, (job.fallback, batch_address, finished))
                    outcomes[finished] += HANDED_OVER
            if fed:
                pair = call(batch.feed, (batch.context, finished))
            elif upcoming < end:
                pair = upcoming
            else:
                pair = -1
            if pair < 0:
                waiting &= waiting - 1
                continue
            _load(job, lane, cursor, integers(batch.subjects, 0)[pair], floats(batch.points, pair * batch.stride))
            cursor.pair = pair
            busy |= 1 << lane
            upcoming += 1
            job.taken += 1
        if not busy:
            return 0
        # Advance the lanes, `job.width` at a time. The stepper returns a mask of those that have stopped.
        while not waiting:
            for first in range(0, job.lanes, job.width):
                if busy >> first & (1 << job.width) - 1:
                    waiting |= call(job.advance, (job.block + 8 * first, job.stepper)) << first & busy


@compiled
def _load(job: Record, lane: int, cursor: Record, subject: int, point: Pointer) -> None:
    parameters = rows(job, lane, job.parameter)
    for k in range(job.parameters):
        parameters[k * LANES] = point[k]
    cursor.event = _subject_at(job.subjects, subject).first_event
    cursor.bolus = cursor.boluses = cursor.switches = 0
    rows(job, lane, 0)[TIME] = 0.0


@compiled
def _resume(job: Record, batch: Record, lane: int, cursor: Record) -> int:
    """Apply the lane's events that are due. Then set its next target and return RUNNING, or return how it ended."""
    control = rows(job, lane, 0)
    predictions = floats(batch.predictions, cursor.pair * batch.width)
    if math.isnan(control[TIME]):
        return UNSOLVED
    while True:
        event = _event_at(job.events, cursor.event)
        bolus = queued_at(job.queues, lane * job.queue_size + cursor.bolus)
        bolus_first = cursor.bolus < cursor.boluses and bolus.time < event.time - TIE
        due = bolus.time if bolus_first else event.time
        if due > control[TIME]:
            return _set_target(job, lane, cursor, due, event.horizon)
        control[STEPS] = 0.0
        if bolus_first:
            rows(job, lane, job.amount)[bolus.compartment * LANES] += bolus.amount
            control[FRESH] = 1.0
            cursor.bolus += 1
            continue
        cursor.event += 1
        if event.kind == OBSERVE:
            run(job.observe, job, lane)
            predictions[event.sample] = rows(job, lane, job.output)[event.index * LANES]
            if not math.isfinite(predictions[event.sample]):
                return UNSOLVED
            if batch.watch and call(batch.watch, (batch.context, cursor.pair, event.sample)):
                return ABANDONED
            continue
        control[FRESH] = 1.0
        if event.kind == RATE:
            rows(job, lane, job.rate)[event.index * LANES] = event.rate
        elif event.kind == COVARIATES:
            _set_covariates(job, lane, event.index)
        elif event.kind == FINISH:
            return SOLVED
        elif event.kind == CYCLE_END:
            state = end_cycle(job, lane, cursor.cycle)
            if state == RUNNING:
                cursor.cycle += 1
                _rewind(job, lane, cursor)
            elif state != SOLVED:
                return state
        elif not _start_occasion(job, lane, cursor, event.index):
            return BAD_DOSE


@compiled
def _set_target(job: Record, lane: int, cursor: Record, target: float, horizon: float) -> int:
    """Set where the stepper is to stop next. Return RUNNING, or UNSOLVED if the equations switch too often."""
    control = rows(job, lane, 0)
    if job.switches:
        if control[FRESH] or control[TIME] >= control[SWITCH]:
            control[FRESH] = 1.0
            control[PROBE] = control[TIME] + 1e-10 * (1 + abs(control[TIME]))
            run(job.find_switch, job, lane)
            cursor.switches += 1
            control[STEPS] = 0.0
            if cursor.switches > _MAX_SWITCHES:
                return UNSOLVED
        target, horizon = min(target, control[SWITCH]), min(horizon, control[SWITCH])
    if job.paced:
        # A solver that takes long steps can miss a pulse in time, such as transit absorption. So it is made to stop
        # often just after a dose, and otherwise about a hundred times in the occasion.
        occasion = _occasion_at(job.occasions, cursor.occasion)
        if control[FRESH]:
            control[JUMP_TIME] = control[TIME]
        longest = 0.01 * (occasion.end - occasion.start) + 1e-9 * abs(control[TIME])
        pace = min(max(0.2 * (control[TIME] - control[JUMP_TIME]), 1e-3 * longest), longest)
        target = horizon = target if control[TIME] + 1.5 * pace >= target else control[TIME] + pace
    control[TARGET], control[HORIZON] = target, horizon
    if control[FRESH] and job.integrates:
        run(job.differentiate, job, lane)
    return RUNNING


@compiled
def _set_covariates(job: Record, lane: int, segment: int) -> None:
    values = floats(job.segments, segment * (1 + 2 * job.covariates))
    rows(job, lane, 0)[SEGMENT_TIME] = values[0]
    for k in range(job.covariates):
        rows(job, lane, job.covariate)[k * LANES] = values[1 + k]
        rows(job, lane, job.covariate_slope)[k * LANES] = values[1 + job.covariates + k]
    run(job.prepare, job, lane)


@compiled
def _start_occasion(job: Record, lane: int, cursor: Record, index: int) -> bool:
    """Reset the lane for a new occasion. Return False if a lag time cannot be used."""
    occasion = _occasion_at(job.occasions, index)
    cursor.occasion = index
    cursor.start_event = cursor.event
    cursor.cycle = 0
    for k in range(job.inputs):
        rows(job, lane, job.rate)[k * LANES] = 0.0
    _set_covariates(job, lane, occasion.segment)
    rows(job, lane, 0)[TIME] = occasion.start + occasion.interval
    run(job.initialise, job, lane)
    if not occasion.initialised:
        for k in range(job.compartments):
            rows(job, lane, job.amount)[k * LANES] = 0.0
    _rewind(job, lane, cursor)
    return _queue_boluses(job, lane, cursor, occasion)


@compiled
def _rewind(job: Record, lane: int, cursor: Record) -> None:
    """Set the lane's time and events back to the occasion's start, and leave the amounts as they are."""
    control = rows(job, lane, 0)
    control[TIME] = _occasion_at(job.occasions, cursor.occasion).start
    control[STEP] = math.inf
    cursor.event, cursor.bolus = cursor.start_event, 0
    begin_cycle(job, lane)


@compiled
def _queue_boluses(job: Record, lane: int, cursor: Record, occasion: Record) -> bool:
    """Queue the occasion's boluses in time order, with this point's lag and bioavailability.

    Return False if a lag time is negative, too long or not a number.
    """
    cursor.boluses = 0
    for index in range(occasion.first_bolus, occasion.end_bolus):
        bolus = _bolus_at(job.boluses, index)
        if job.doses_vary or index == occasion.first_bolus:
            values = floats(job.segments, bolus.segment * (1 + 2 * job.covariates))
            for k in range(job.covariates):
                rows(job, lane, job.dose_covariate)[k * LANES] = values[1 + k]
            rows(job, lane, 0)[DOSE_TIME] = bolus.time
            run(job.dose, job, lane)
        lag = rows(job, lane, job.lag)[bolus.input * LANES]
        amount = bolus.amount * rows(job, lane, job.bioavailability)[bolus.input * LANES]
        if not 0 <= lag < (MAX_LAG_INTERVALS * occasion.interval if bolus.periodic else math.inf):
            return False
        # A periodic bolus stands for all the earlier doses. With its lag, one of them arrives within the repeated
        # cycle. Those given after that one arrive after the cycle, so they are queued too.
        into_cycle = max(bolus.time - (occasion.start + occasion.interval), 0.0)
        earliest = int((into_cycle + lag + 2 * TIE) / occasion.interval) + 1 if bolus.periodic else 0
        latest = 1 if bolus.periodic else 0
        for back in range(earliest, latest - 1, -1):
            _enqueue(job, lane, cursor, bolus.time - back * occasion.interval + lag, amount, bolus.compartment)
    return True


@compiled
def _enqueue(job: Record, lane: int, cursor: Record, time: float, amount: float, compartment: int) -> None:
    first = lane * job.queue_size
    place = first + cursor.boluses
    while place > first and queued_at(job.queues, place - 1).time > time:
        later, earlier = queued_at(job.queues, place), queued_at(job.queues, place - 1)
        later.time, later.amount, later.compartment = earlier.time, earlier.amount, earlier.compartment
        place -= 1
    bolus = queued_at(job.queues, place)
    bolus.time, bolus.amount, bolus.compartment = time, amount, compartment
    cursor.boluses += 1
