"""A quicker way through the events, for pairs of one subject whose lanes all stop at the same times.

That holds if each interval is solved exactly, no bolus has a lag or a duration, and no steady state is to be found. An
event is then handled once for all lanes, where `event_loop` would spend more on each lane's events than on its
equations. The matrix that leaps over an interval is kept, and serves again for an interval of the same length and
infusion rate.
"""

import math

import numpy as np

from pkmodels.arrays import Integers
from pkmodels.native.jit import Entry, Record, call, compiled, floats, inner, integers
from pkmodels.schedule import COVARIATES, FINISH, OBSERVE, PERIOD, RATE, START, Schedule
from pkmodels.solvers.state import (
    DOSE_TIME,
    LANES,
    SEGMENT_TIME,
    SOLVED,
    TARGET,
    TIE,
    TIME,
    UNSOLVED,
    batch_at,
    bolus_at,
    event_at,
    job_at,
    occasion_at,
    subject_at,
)

KEPT = 8
"""How many leaps are kept."""
_UNSUITED = -1


def empty_queues(schedule: Schedule, drift_matters: bool) -> Integers:
    """A row for each subject: how many of its pairs are waiting, or _UNSUITED, and then room for those pairs."""
    events, occasions, slopes = schedule.events, schedule.occasions, np.hsplit(schedule.segments[:, 1:], 2)[1]
    sloped = np.any(slopes != 0, axis=1) & drift_matters
    times = schedule.boluses["time"]
    is_plain = np.array(
        [not o["interval"] and (np.diff(times[o["first_bolus"] : o["end_bolus"]]) >= 0).all() for o in occasions], bool
    )
    hinders, starts, changes = np.zeros(len(events), bool), events["kind"] == START, events["kind"] == COVARIATES
    hinders[starts], hinders[changes] = ~is_plain[events["index"][starts]], sloped[events["index"][changes]]
    owners = np.cumsum(events["kind"] == FINISH) - (events["kind"] == FINISH)
    queues = np.zeros((len(schedule.subjects), 1 + LANES), np.int64)
    queues[np.isin(owners[schedule.subjects["first_event"]], owners[hinders]), 0] = _UNSUITED
    return queues


@Entry
def solve(job_address: int, batch_address: int) -> int:
    """Solve the pairs that suit, and mark the others UNSOLVED. Gives the number of those."""
    job, batch = job_at(job_address, 0), batch_at(batch_address, 0)
    subjects, left = integers(batch.subjects, 0), 0
    for pair in range(batch.count):
        queue = integers(job.waiting, subjects[pair] * (1 + LANES))
        if queue[0] == _UNSUITED or integers(job.halt, 0)[0]:
            integers(batch.outcomes, 0)[pair] = UNSOLVED
            left += 1
            continue
        queue[0] += 1
        queue[queue[0]] = pair
        if queue[0] == LANES:
            left += _solve_queue(job, batch, subjects[pair])
    for pair in range(batch.count):
        if integers(job.waiting, subjects[pair] * (1 + LANES))[0] > 0:
            left += _solve_queue(job, batch, subjects[pair])
    return left


@inner
def _solve_queue(job: Record, batch: Record, subject: int) -> int:
    queue, block = integers(job.waiting, subject * (1 + LANES)), floats(job.block, 0)
    count, queue[0] = queue[0], 0
    for lane in range(job.width if count <= job.width else LANES):  # spare lanes repeat the last pair
        point = floats(batch.points, queue[1 + min(lane, count - 1)] * batch.stride)
        for k in range(job.parameters):
            block[job.parameter + k * LANES + lane] = point[k]
    place, time, failed = subject_at(job.subjects, subject).first_event, 0.0, 0
    bolus = first_bolus = end_bolus = known = 0
    while True:
        event = event_at(job.events, place)
        bolus_first = bolus < end_bolus and bolus_at(job.boluses, bolus).time < event.time - TIE
        due = bolus_at(job.boluses, bolus).time if bolus_first else event.time
        if due > time:
            _fill(job, TARGET, due)
            time, known = due, _leap(job, count, due - time, known)
        if bolus_first:
            _give(job, count, bolus_at(job.boluses, bolus), job.doses_vary or bolus == first_bolus)
            bolus += 1
            continue
        place += 1
        if event.kind == OBSERVE:
            _run(job.observe_all, job, count, 0)
            for lane in range(count):
                value = block[job.output + event.index * LANES + lane]
                floats(batch.predictions, queue[1 + lane] * batch.width)[event.sample] = value
                if not math.isfinite(value):
                    failed |= 1 << lane
        elif event.kind == RATE:
            _fill(job, job.rate + event.index * LANES, event.rate)
            if event.index:  # only the first input's rate is part of a leap's key
                known = 0
        elif event.kind == COVARIATES:
            known = 0
            _set_covariates(job, count, event.index)
        elif event.kind == PERIOD:
            known = 0
            _set_multipliers(job, batch, subject, count, event.index)
            _run(job.prepare_all, job, count, 0)
        elif event.kind == START:
            occasion = occasion_at(job.occasions, event.index)
            time, first_bolus, end_bolus = occasion.start, occasion.first_bolus, occasion.end_bolus
            bolus, known = first_bolus, 0
            _set_multipliers(job, batch, subject, count, occasion.period)
            _start_occasion(job, count, occasion)
        else:
            break
    left = 0
    for lane in range(count):
        integers(batch.outcomes, 0)[queue[1 + lane]] = UNSOLVED if failed >> lane & 1 else SOLVED
        left += failed >> lane & 1
    return left


@compiled
def _fill(job: Record, offset: int, value: float) -> None:
    row = floats(job.block, offset)
    for lane in range(LANES):
        row[lane] = value


@compiled
def _run(kernel: int, job: Record, count: int, other: int) -> None:
    first = 0
    while first < count:
        call(kernel, (job.block + 8 * first, other + 8 * first))
        first += job.width


@compiled
def _leap(job: Record, count: int, elapsed: float, known: int) -> int:
    """Take the lanes to their target. `known` counts the leaps stored since the equations changed, and is returned."""
    keys, rate, slot = floats(job.leap_keys, 0), floats(job.block, job.rate)[0], 0
    while slot < min(known, KEPT) and not (keys[2 * slot] == elapsed and keys[2 * slot + 1] == rate):
        slot += 1
    is_new = slot == min(known, KEPT)
    if is_new:
        slot, known = known % KEPT, known + 1
        keys[2 * slot], keys[2 * slot + 1] = elapsed, rate
    stored = job.leaps + 8 * slot * job.compartments * (job.compartments + 1) * LANES
    if is_new:
        _run(job.store_leap, job, count, stored)
    _run(job.leap, job, count, stored)
    return known


@inner
def _set_covariates(job: Record, count: int, segment: int) -> None:
    values = floats(job.segments, segment * (1 + 2 * job.covariates))
    _fill(job, SEGMENT_TIME, values[0])
    for k in range(job.covariates):
        _fill(job, job.covariate + k * LANES, values[1 + k])
        _fill(job, job.covariate_slope + k * LANES, values[1 + job.covariates + k])
    _run(job.prepare_all, job, count, 0)


@inner
def _set_multipliers(job: Record, batch: Record, subject: int, count: int, period: int) -> None:
    """Give each lane the multipliers that its point has for this period. Spare lanes keep theirs."""
    queue = integers(job.waiting, subject * (1 + LANES))
    first = job.parameters - job.multipliers
    for k in range(job.multipliers):
        row = floats(job.block, job.parameter + (first + k) * LANES)
        column = first + period * job.multipliers + k
        for lane in range(count):
            row[lane] = floats(batch.points, queue[1 + lane] * batch.stride)[column]


@inner
def _start_occasion(job: Record, count: int, occasion: Record) -> None:
    for k in range(job.inputs):
        _fill(job, job.rate + k * LANES, 0.0)
    _set_covariates(job, count, occasion.segment)
    _fill(job, TIME, occasion.start)
    _run(job.initialise_all, job, count, 0)
    if not occasion.initialised:
        for k in range(job.compartments):
            _fill(job, job.amount + k * LANES, 0.0)


@inner
def _give(job: Record, count: int, bolus: Record, is_new: bool) -> None:
    """Add a bolus, after working out its bioavailability if that `is_new`."""
    if is_new:
        values = floats(job.segments, bolus.segment * (1 + 2 * job.covariates))
        for k in range(job.covariates):
            _fill(job, job.dose_covariate + k * LANES, values[1 + k])
        _fill(job, DOSE_TIME, bolus.time)
        _run(job.dose_all, job, count, 0)
    amounts = floats(job.block, job.amount + bolus.compartment * LANES)
    shares, given = floats(job.block, job.bioavailability + bolus.input * LANES), bolus.amount
    for lane in range(LANES):
        amounts[lane] += given * shares[lane]
