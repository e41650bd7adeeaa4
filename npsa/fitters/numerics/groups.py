"""Climbs in which each point answers to its own small group of subjects. A whole climb runs compiled, on one thread."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from npsa.fitters.numerics import climbing
from npsa.fitters.numerics.climbing import Pool, pool_at, visit_length
from npsa.likelihood.base import Arrays, Likelihood, Scores, Worker
from npsa.likelihood.box import Box
from pkmodels.arrays import Booleans, Floats, Integers
from pkmodels.native.jit import Entry, Record, Struct, call, floats, inner, integers, records
from pkmodels.native.small_matrices import copy, fill, make_definite

_EVALUATIONS_EACH = 20  # about what a climb takes, of each pair and its neighbours


@dataclass(frozen=True)
class Groups:
    """(point, subject) pairs sorted by point, with a number for each. Every point has at least one."""

    owners: Integers
    subjects: Integers
    numbers: Floats

    @classmethod
    def where(cls, members: Booleans, numbers: Floats) -> "Groups":
        """From matrices with a row per subject and a column per point."""
        owners, subjects = np.nonzero(members.T)
        return cls(owners, subjects, np.broadcast_to(numbers, members.shape)[subjects, owners])

    @cached_property
    def edges(self) -> Integers:
        """Where each group starts, and then where the last ends."""
        return np.searchsorted(self.owners, np.arange(self.owners.max(initial=-1) + 2))

    def weighted_sum(self, scores: Scores) -> Scores:
        """For each point, the sum of number x log-likelihood."""
        return Scores(*(np.add.reduceat((part.T * self.numbers).T, self.edges[:-1]) for part in scores))


def compile_climbs() -> None:
    climbing.advance.compile()
    _run.compile()


def climb_groups(
    likelihood: Likelihood, starts: Floats, beta: Floats, groups: Groups, tolerance: float, *, log_sum: bool = False
) -> tuple[Floats, Floats]:
    """Move each start to a maximum of its group's sum of number x log-likelihood; or, with `log_sum`, of the log
    of its sum of exp(log-likelihood + number). Returns points and values.
    """
    box, count = likelihood.theta, len(starts)
    if not count:
        return starts.copy(), np.empty(0)
    # Dealt out like cards, so that each thread's share holds starts of every kind.
    order = np.argsort(np.arange(count) * 0.6180339887 % 1)
    items = (box.to_unit(starts)[order], groups.edges[order], groups.edges[order + 1])
    shared = (groups.subjects, groups.numbers.astype(float), box, beta, tolerance, log_sum)
    cost = _EVALUATIONS_EACH * (len(box) + 1) * len(groups.subjects) // count
    unit, values = likelihood.map(_climbed, items, shared, cost, wide=True)
    back = np.argsort(order)
    return box.from_unit(unit[back]), values[back]


_JOB = Struct(
    "pool advance scores context",
    "firsts ends members numbers log_sum",  # the groups
    "lower upper offset span stride",  # the box, and the length of a row
    "subjects rows steps values gradients informations work",  # room for a batch
)
_job_at = records(_JOB.dtype)


def _climbed(
    worker: Worker,
    starts: Floats,
    firsts: Integers,
    ends: Integers,
    members: Integers,
    numbers: Floats,
    box: Box,
    beta: Floats,
    tolerance: float,
    log_sum: bool,
) -> Arrays:
    sizes, size = np.sort(ends - firsts), len(box)
    slots = int(np.clip(worker.batch * len(sizes) // max(sizes.sum(), 1), 1, max(len(sizes), 1)))
    pool, pairs = Pool(starts, tolerance, slots), int(sizes[-slots:].sum())
    job = _JOB.new(
        pool=pool.record.address,
        advance=climbing.advance.address,
        scores=worker.scores_entry,
        context=worker.context,
        firsts=firsts,
        ends=ends,
        members=np.ascontiguousarray(members),
        numbers=numbers,
        log_sum=log_sum,
        lower=box.lower,
        upper=box.upper,
        offset=box.offset,
        span=box.span,
        stride=size + len(beta),
        subjects=np.zeros(pairs, np.int64),
        rows=Likelihood.rows(np.zeros((pairs, size)), beta),
        steps=np.zeros((pairs, size)),
        values=np.zeros(pairs),
        gradients=np.zeros((pairs, size)),
        informations=np.zeros((pairs, size, size)),
        work=np.zeros(2 * size * size),
    )
    while _run(job.address, worker.between_checks):
        worker.check()
    worker.check()
    return pool.positions, pool.values


@Entry
def _run(address: int, most: int) -> int:
    """Climb until about `most` pairs have been scored. Gives 0 when all have finished."""
    job = _job_at(address, 0)
    pool = pool_at(job.pool, 0)
    while most > 0:
        if not call(job.advance, (job.pool,)):
            return 0
        pairs = 0
        for slot in range(pool.slots):
            pairs += _list_pairs(job, pool, slot, pairs)
        call(
            job.scores,
            (
                job.context,
                pairs,
                pool.size,
                job.subjects,
                job.rows,
                job.steps,
                job.values,
                job.gradients,
                job.informations,
            ),
        )
        most -= pairs
        pairs = 0
        for slot in range(pool.slots):
            pairs += _add_up(job, pool, slot, pairs)
    return 1


@inner
def _list_pairs(job: Record, pool: Record, slot: int, place: int) -> int:
    """Write a slot's rows from `place` on, as `Box.from_unit` and `Likelihood.scores` would. Gives their number."""
    size, climber = pool.size, integers(pool.numbers, 0)[slot]
    if climber < 0:
        return 0
    row, steps = floats(job.rows, place * job.stride), floats(job.steps, place * size)
    for k in range(size):
        unit, span = floats(pool.visits, slot * visit_length(size))[k], floats(job.span, 0)[k]
        lower, upper, offset = floats(job.lower, 0)[k], floats(job.upper, 0)[k], floats(job.offset, 0)[k]
        row[k] = upper if unit >= 1 else min(lower + offset * math.expm1(unit * span), upper)
        steps[k] = (row[k] - lower + offset) * (-span if 2 * row[k] > lower + upper else span)
    first, end = integers(job.firsts, 0)[climber], integers(job.ends, 0)[climber]
    for k in range(end - first):
        integers(job.subjects, place)[k] = integers(job.members, first)[k]
        copy(size, row, floats(job.rows, (place + k) * job.stride))
        copy(size, steps, floats(job.steps, (place + k) * size))
    return end - first


@inner
def _add_up(job: Record, pool: Record, slot: int, place: int) -> int:
    """Fill in a slot's visit from its pairs' scores, which start at `place`. Gives their number."""
    size, climber = pool.size, integers(pool.numbers, 0)[slot]
    if climber < 0:
        return 0
    first, visit = integers(job.firsts, 0)[climber], pool.visits + 8 * slot * visit_length(size)
    count, numbers = integers(job.ends, 0)[climber] - first, floats(job.numbers, first)
    gradient, information = floats(visit, size + 1), floats(visit, 2 * size + 1)
    shares, value = floats(job.values, place), 0.0  # the shares take the place of the values
    if job.log_sum:
        top = -math.inf
        for k in range(count):
            top = max(top, shares[k] + numbers[k])
        for k in range(count):
            shares[k] = math.exp(shares[k] + numbers[k] - top) if top > -math.inf else 0.0
            value += shares[k]
        for k in range(count if value else 0):
            shares[k] /= value
        value = top + math.log(value)
    else:
        for k in range(count):
            value, shares[k] = value + numbers[k] * shares[k], numbers[k]
    floats(visit, 0)[size] = value
    fill(size + size * size, 0.0, gradient)
    for k in range(count):
        if shares[k] > 0:
            for i in range(size):
                gradient[i] += shares[k] * floats(job.gradients, (place + k) * size)[i]
            for i in range(size * size):
                information[i] += shares[k] * floats(job.informations, (place + k) * size * size)[i]
    if job.log_sum and count > 1:
        _flatten(job, size, visit, place, count)
    return count


@inner
def _flatten(job: Record, size: int, visit: int, place: int, count: int) -> None:
    """Subjects that pull apart flatten a log sum. Where they bend it upwards, go as if it bent down."""
    gradient, information, spread = floats(visit, size + 1), floats(visit, 2 * size + 1), floats(job.work, 0)
    fill(size * size, 0.0, spread)
    for k in range(count):
        share, own = floats(job.values, place)[k], floats(job.gradients, (place + k) * size)
        for i in range(size if share > 0 else 0):
            for j in range(size):
                spread[i * size + j] += share * (own[i] - gradient[i]) * (own[j] - gradient[j])
    trace = 0.0
    for i in range(size):
        trace += spread[i * size + i]
    if 1e-3 < trace < 1e60:
        for k in range(size * size):
            information[k] -= spread[k]
        make_definite(size, information, spread, floats(job.work, size * size))
