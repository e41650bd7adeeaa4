"""The event loop. It walks each lane through its subject's schedule and refills lanes as they finish.

Between events a stepper advances the lanes: a closed form, the matrix exponential, Runge-Kutta, Rosenbrock or CVODE. No
lane's result depends on what the others hold, so batching and threads never change a prediction.
"""

import math

from pkmodels.native.jit import Entry, Record, call, compiled, floats, inner, integers, lowest_bit
from pkmodels.schedule import COVARIATES, CYCLE_END, FINISH, OBSERVE, PERIOD, RATE
from pkmodels.solvers.state import (
    ABANDONED,
    BAD_DOSE,
    DOSE_TIME,
    EVERY_PAIR,
    EXACT,
    EXPIRY,
    FRESH,
    HORIZON,
    JUMP_TIME,
    LANES,
    PROBE,
    RUNNING,
    SEGMENT_TIME,
    SOLVED,
    STEP,
    STEPS,
    STIFF_STEPS,
    SWITCH,
    TARGET,
    TIE,
    TIME,
    UNSOLVED,
    UNSOLVED_PAIRS,
    batch_at,
    bolus_at,
    cursor_at,
    event_at,
    job_at,
    occasion_at,
    queued_at,
    rows,
    run,
    subject_at,
)
from pkmodels.solvers.steady_state import begin_cycle, end_cycle

MAX_LAG_INTERVALS = 64
"""At steady state, a lag and a duration may together span this many dosing intervals."""
_INSTANT = 1e-6  # A bolus with a shorter duration is given at once, since a tie could move its end by too much of that.
_CANCELLED = 1e-12  # What is left of a rate by rounding when the last release ends, as a share of that one's rate.
_MAX_SWITCHES = 1_000_000
_MOST_EXPIRIES = 200  # that an interval may seem to need, before its pair is left to CVODE
# Rosenbrock pays once Runge-Kutta needs this many more steps in an interval. It must save far more for a pair that is
# fed, because that one cannot wait for others to fill the lanes.
_STIFF_STEPS, _STIFF_STEPS_IF_FED = 40.0, 600.0


@Entry
def solve(job_address: int, batch_address: int, which: int) -> int:
    """Fill in the batch's predictions and outcomes: for EVERY_PAIR, for the UNSOLVED_PAIRS, or for the pair `which`.

    Pairs that the job leaves unsolved go to its stiff job, and from there to its fallback.
    """
    job, batch = job_at(job_address, 0), batch_at(batch_address, 0)
    outcomes = integers(batch.outcomes, 0)
    fed = batch.feed != 0 and which == EVERY_PAIR
    if job.lockstep and which == EVERY_PAIR and not fed:
        if not call(job.lockstep, (job_address, batch_address)):
            return 0
        which = UNSOLVED_PAIRS
    upcoming, end = (0, batch.count) if which < 0 else (which, which + 1)
    # These are bit masks of lanes. A busy lane holds a pair. A waiting lane is empty or has reached its target, and
    # `waiting &= waiting - 1` takes the lowest lane out of the mask.
    busy, waiting, exact, unsolved = 0, (1 << job.lanes) - 1, 0, False
    while True:
        if integers(job.halt, 0)[0]:
            for pair in range(max(which, 0), end):
                outcomes[pair] = ABANDONED
            return 0
        while waiting:
            lane = lowest_bit(waiting)
            finished = -1
            cursor = cursor_at(job.cursors, lane)
            if busy >> lane & 1:
                state = _resume(job, batch, lane, cursor)
                if state == RUNNING:
                    if job.linear:
                        exact = exact | 1 << lane if rows(job, lane, 0)[EXACT] else exact & ~(1 << lane)
                    waiting &= waiting - 1
                    continue
                finished = cursor.pair
                busy &= ~(1 << lane)
                outcomes[finished] = state
                if state == UNSOLVED and (fed or which >= 0):
                    _hand_on(job, batch_address, finished)
                elif state == UNSOLVED:
                    unsolved = True
            while which == UNSOLVED_PAIRS and upcoming < end and outcomes[upcoming] != UNSOLVED:
                upcoming += 1
            if fed:
                pair = call(batch.feed, (batch.context, finished))
            elif upcoming < end:
                pair = upcoming
            else:
                pair = -1
            if pair < 0:
                waiting &= waiting - 1
                continue
            _load(job, batch, lane, cursor, pair)
            busy |= 1 << lane
            upcoming += 1
        if not busy:
            break
        # Advance the lanes, `job.width` at a time. The stepper returns a mask of those that have stopped.
        while not waiting:
            for first in range(0, job.lanes, job.width):
                here = busy & ((1 << job.width) - 1) << first
                if here:
                    # A lane marked exact needs one call and the others many, so it waits for some company.
                    is_exact = here & exact != 0 and 3 * _count(here & exact) >= _count(here)
                    stepper = job.propagate if is_exact else job.advance
                    waiting |= call(stepper, (job.block + 8 * first, job.stepper)) << first & busy
    if unsolved:
        _hand_on(job, batch_address, UNSOLVED_PAIRS)
    return 0


@compiled
def _count(lanes: int) -> int:
    count = 0
    while lanes:
        lanes &= lanes - 1
        count += 1
    return count


@inner
def _hand_on(job: Record, batch_address: int, which: int) -> None:
    """Give unsolved pairs to the next job, which begins them again."""
    batch = batch_at(batch_address, 0)
    outcomes = integers(batch.outcomes, 0)
    if job.stiff and batch.together:
        for pair in range(batch.count):
            if outcomes[pair] == UNSOLVED:
                first = pair - pair % batch.together
                for other in range(first, first + batch.together):
                    outcomes[other] = UNSOLVED
    if job.stiff:
        call(job.solve, (job.stiff, batch_address, which))
    elif job.fallback and not batch.together:
        call(job.solve, (job.fallback, batch_address, which))


@compiled
def _load(job: Record, batch: Record, lane: int, cursor: Record, pair: int) -> None:
    parameters, point = rows(job, lane, job.parameter), floats(batch.points, pair * batch.stride)
    for k in range(job.parameters):
        parameters[k * LANES] = point[k]
    cursor.event = subject_at(job.subjects, integers(batch.subjects, 0)[pair]).first_event
    cursor.pair, cursor.bolus, cursor.boluses, cursor.switches = pair, 0, 0, 0
    control = rows(job, lane, 0)
    control[TIME], control[STIFF_STEPS] = 0.0, _STIFF_STEPS_IF_FED if batch.feed else _STIFF_STEPS
    job.taken += 1
    if batch.watch and not job.first:
        call(batch.watch, (batch.context, pair, -1))


@compiled
def _resume(job: Record, batch: Record, lane: int, cursor: Record) -> int:
    """Apply the lane's events that are due. Then set its next target and return RUNNING, or return how it ended."""
    control = rows(job, lane, 0)
    predictions = floats(batch.predictions, cursor.pair * batch.width)
    if math.isnan(control[TIME]):
        return UNSOLVED
    while True:
        event = event_at(job.events, cursor.event)
        bolus = queued_at(job.queues, lane * job.queue_size + cursor.bolus)
        bolus_first = cursor.bolus < cursor.boluses and bolus.time < event.time - TIE
        due = bolus.time if bolus_first else event.time
        if due > control[TIME]:
            return _set_target(job, lane, cursor, due, event.horizon)
        control[STEPS] = 0.0
        if bolus_first:
            changed = rows(job, lane, bolus.row)
            changed[0] += bolus.change
            if abs(changed[0]) < -_CANCELLED * bolus.change:
                changed[0] = 0.0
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
        elif event.kind == PERIOD:
            _set_multipliers(job, batch, lane, cursor, event.index)
            run(job.prepare, job, lane)
        elif event.kind == FINISH:
            return SOLVED
        elif event.kind == CYCLE_END:
            state = end_cycle(job, lane, cursor.cycle)
            if state == RUNNING:
                cursor.cycle += 1
                _rewind(job, lane, cursor)
            elif state != SOLVED:
                return state
        elif not _start_occasion(job, batch, lane, cursor, event.index):
            return BAD_DOSE


@compiled
def _set_target(job: Record, lane: int, cursor: Record, target: float, horizon: float) -> int:
    """Set where the stepper is to stop next. Return RUNNING, or UNSOLVED if it would stop too often."""
    control = rows(job, lane, 0)
    if job.expires and target > control[EXPIRY]:
        if control[TIME] >= control[EXPIRY]:
            _renew_polynomials(job, lane)
        if not _MOST_EXPIRIES * (control[EXPIRY] - control[SEGMENT_TIME]) > target - control[TIME]:
            return UNSOLVED
        target = min(target, control[EXPIRY])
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
        occasion = occasion_at(job.occasions, cursor.occasion)
        if control[FRESH]:
            control[JUMP_TIME] = control[TIME]
        longest = 0.01 * (occasion.end - occasion.start) + 1e-9 * abs(control[TIME])
        pace = min(max(0.2 * (control[TIME] - control[JUMP_TIME]), 1e-3 * longest), longest)
        target = horizon = target if control[TIME] + 1.5 * pace >= target else control[TIME] + pace
    control[TARGET], control[HORIZON] = target, horizon
    if control[FRESH] and job.integrates and not (job.linear and control[EXACT]):
        run(job.differentiate, job, lane)
    return RUNNING


@compiled
def _renew_polynomials(job: Record, lane: int) -> None:
    """Store the covariates' values at the current time, about which `prepare` then expands."""
    control, values, slopes = rows(job, lane, 0), rows(job, lane, job.covariate), rows(job, lane, job.covariate_slope)
    for k in range(job.covariates):
        values[k * LANES] += slopes[k * LANES] * (control[TIME] - control[SEGMENT_TIME])
    control[SEGMENT_TIME] = control[TIME]
    run(job.prepare, job, lane)


@compiled
def _set_covariates(job: Record, lane: int, segment: int) -> None:
    values = floats(job.segments, segment * (1 + 2 * job.covariates))
    rows(job, lane, 0)[SEGMENT_TIME] = values[0]
    for k in range(job.covariates):
        rows(job, lane, job.covariate)[k * LANES] = values[1 + k]
        rows(job, lane, job.covariate_slope)[k * LANES] = values[1 + job.covariates + k]
    run(job.prepare, job, lane)


@compiled
def _set_multipliers(job: Record, batch: Record, lane: int, cursor: Record, period: int) -> None:
    """Give the lane the multipliers that its point has for this period."""
    first = job.parameters - job.multipliers
    multipliers = floats(batch.points, cursor.pair * batch.stride + first + period * job.multipliers)
    for k in range(job.multipliers):
        rows(job, lane, job.parameter)[(first + k) * LANES] = multipliers[k]


@compiled
def _start_occasion(job: Record, batch: Record, lane: int, cursor: Record, index: int) -> bool:
    """Reset the lane for a new occasion. Return False if a lag time or a duration cannot be used."""
    occasion = occasion_at(job.occasions, index)
    cursor.occasion = index
    cursor.start_event = cursor.event
    cursor.cycle = 0
    for k in range(job.inputs):
        rows(job, lane, job.rate)[k * LANES] = 0.0
    _set_multipliers(job, batch, lane, cursor, occasion.period)
    _set_covariates(job, lane, occasion.segment)
    rows(job, lane, 0)[TIME] = occasion.start + occasion.interval
    run(job.initialise, job, lane)
    if not occasion.initialised:
        for k in range(job.compartments):
            rows(job, lane, job.amount)[k * LANES] = 0.0
    _rewind(job, lane, cursor)
    are_queued = _queue_boluses(job, batch, lane, cursor, occasion)
    _set_multipliers(job, batch, lane, cursor, occasion.period)  # Queueing has left those of the last bolus.
    return are_queued


@compiled
def _rewind(job: Record, lane: int, cursor: Record) -> None:
    """Set the lane's time and events back to the occasion's start, and leave the amounts as they are."""
    control = rows(job, lane, 0)
    control[TIME] = occasion_at(job.occasions, cursor.occasion).start
    control[STEP] = math.inf
    cursor.event, cursor.bolus = cursor.start_event, 0
    # A release that is under way at the start is begun again by the queue.
    for k in range(job.inputs):
        rows(job, lane, job.release)[k * LANES] = 0.0
    begin_cycle(job, lane)


@compiled
def _queue_boluses(job: Record, batch: Record, lane: int, cursor: Record, occasion: Record) -> bool:
    """Queue the occasion's boluses in time order, with this point's lag, duration and bioavailability.

    Return False if a lag time or a duration is negative, too long or not a number.
    """
    cursor.boluses = 0
    for index in range(occasion.first_bolus, occasion.end_bolus):
        bolus = bolus_at(job.boluses, index)
        if job.doses_vary or index == occasion.first_bolus:
            values = floats(job.segments, bolus.segment * (1 + 2 * job.covariates))
            for k in range(job.covariates):
                rows(job, lane, job.dose_covariate)[k * LANES] = values[1 + k]
            rows(job, lane, 0)[DOSE_TIME] = bolus.time
            _set_multipliers(job, batch, lane, cursor, bolus.period)
            run(job.dose, job, lane)
        lag = rows(job, lane, job.lag)[bolus.input * LANES]
        amount = bolus.amount * rows(job, lane, job.bioavailability)[bolus.input * LANES]
        duration = rows(job, lane, job.duration)[bolus.input * LANES]
        longest = MAX_LAG_INTERVALS * occasion.interval if bolus.periodic else math.inf
        if not (lag >= 0 and duration >= 0 and lag + duration < longest):
            return False
        if duration < _INSTANT:
            duration = 0.0
        # A periodic bolus stands for all the earlier doses. With its lag and duration, one of them has fully arrived
        # within the repeated cycle. Those given after that one do so after the cycle, so they are queued too.
        into_cycle = max(bolus.time - (occasion.start + occasion.interval), 0.0)
        earliest = int((into_cycle + lag + duration + 2 * TIE) / occasion.interval) + 1 if bolus.periodic else 0
        latest = 1 if bolus.periodic else 0
        for back in range(earliest, latest - 1, -1):
            start = bolus.time - back * occasion.interval + lag
            if duration == 0:
                _enqueue(job, lane, cursor, start, amount, job.amount + bolus.compartment * LANES)
                continue
            release = job.release + bolus.input * LANES
            _enqueue(job, lane, cursor, start, amount / duration, release)
            _enqueue(job, lane, cursor, start + duration, -amount / duration, release)
    return True


@compiled
def _enqueue(job: Record, lane: int, cursor: Record, time: float, change: float, row: int) -> None:
    first = lane * job.queue_size
    place = first + cursor.boluses
    while place > first and queued_at(job.queues, place - 1).time > time:
        later, earlier = queued_at(job.queues, place), queued_at(job.queues, place - 1)
        later.time, later.change, later.row = earlier.time, earlier.change, earlier.row
        place -= 1
    bolus = queued_at(job.queues, place)
    bolus.time, bolus.change, bolus.row = time, change, row
    cursor.boluses += 1
