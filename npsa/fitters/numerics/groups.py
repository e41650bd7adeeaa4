"""Local maximisations (climbs) in which each point has its own objective, made from a small group of subjects.

The search for a subject's modes, the M step of EM and the search of D are all of this form. A whole climb runs
compiled, on one thread.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from npsa.fitters.numerics import climbing
from npsa.fitters.numerics.climbing import Pool, evaluation_length, pool_at
from npsa.likelihood.base import Arrays, Likelihood, Scores, Worker
from npsa.likelihood.box import Box
from pkmodels.arrays import Booleans, Floats, Integers
from pkmodels.native.jit import Entry, Record, Struct, call, floats, inner, integers, records
from pkmodels.native.small_matrices import copy, fill, make_definite

# A climb takes about this many steps, each of which scores its pairs and their finite-difference neighbours.
_EVALUATIONS_EACH = 20


@dataclass(frozen=True)
class Groups:
    """(point, subject) pairs sorted by point, with a coefficient for each. Every point has at least one pair.

    `owners` holds the index of each pair's point.
    """

    owners: Integers
    subjects: Integers
    coefficients: Floats

    @classmethod
    def where(cls, members: Booleans, coefficients: Floats) -> "Groups":
        """From matrices with a row per subject and a column per point."""
        owners, subjects = np.nonzero(members.T)
        return cls(owners, subjects, np.broadcast_to(coefficients, members.shape)[subjects, owners])

    @cached_property
    def edges(self) -> Integers:
        """Where each group starts, and then where the last ends."""
        return np.searchsorted(self.owners, np.arange(self.owners.max(initial=-1) + 2))

    def weighted_sum(self, scores: Scores) -> Scores:
        """For each point, the sum of coefficient x log-likelihood."""
        return Scores(*(np.add.reduceat((part.T * self.coefficients).T, self.edges[:-1]) for part in scores))


def compile_climbs() -> None:
    climbing.advance.compile()
    _run.compile()


def climb_groups(
    likelihood: Likelihood,
    starts: Floats,
    beta: Floats,
    groups: Groups,
    tolerance: float,
    *,
    log_sum: bool = False,
    rough: bool = False,
) -> tuple[Floats, Floats]:
    """Move each start to a local maximum of its group's objective, and return the points and their values.

    The objective is the sum of coefficient x log-likelihood, as in an M step. With `log_sum` it is the log of the sum
    of exp(log-likelihood + coefficient), as in the search of D. A `rough` climb, whose end is only a start for
    another, may use less accurate solves.
    """
    box, count = likelihood.theta, len(starts)
    if not count:
        return starts.copy(), np.empty(0)
    # The starts are shuffled by the golden ratio, so that each thread gets some of every kind and about equal work.
    order = np.argsort(np.arange(count) * 0.6180339887 % 1)
    items = (box.to_unit(starts)[order], groups.edges[order], groups.edges[order + 1])
    shared = (groups.subjects, groups.coefficients.astype(float), box, beta, tolerance, log_sum, rough)
    cost = _EVALUATIONS_EACH * (len(box) + 1) * len(groups.subjects) // count
    unit, values = likelihood.map(_climbed, items, shared, cost, wide=True)
    back = np.argsort(order)
    return box.from_unit(unit[back]), values[back]


_JOB = Struct(
    "pool advance scores context",
    "firsts ends members coefficients log_sum",  # the groups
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
    coefficients: Floats,
    box: Box,
    beta: Floats,
    tolerance: float,
    log_sum: bool,
    rough: bool,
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
        coefficients=coefficients,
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
    with worker.roughly() if rough else nullcontext():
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
        unit, span = floats(pool.evaluations, slot * evaluation_length(size))[k], floats(job.span, 0)[k]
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
    """Fill in a slot's evaluation from its pairs' scores, which start at `place`. Gives their number."""
    size, climber = pool.size, integers(pool.numbers, 0)[slot]
    if climber < 0:
        return 0
    first, evaluation = integers(job.firsts, 0)[climber], pool.evaluations + 8 * slot * evaluation_length(size)
    count, coefficients = integers(job.ends, 0)[climber] - first, floats(job.coefficients, first)
    gradient, information = floats(evaluation, size + 1), floats(evaluation, 2 * size + 1)
    # Each pair's log-likelihood is overwritten by its share in the group's gradient and information.
    shares, value = floats(job.values, place), 0.0
    if job.log_sum:
        top = -math.inf
        for k in range(count):
            top = max(top, shares[k] + coefficients[k])
        for k in range(count):
            shares[k] = math.exp(shares[k] + coefficients[k] - top) if top > -math.inf else 0.0
            value += shares[k]
        if value:
            for k in range(count):
                shares[k] /= value
        value = top + math.log(value)
    else:
        for k in range(count):
            value, shares[k] = value + coefficients[k] * shares[k], coefficients[k]
    floats(evaluation, 0)[size] = value
    fill(size + size * size, 0.0, gradient)
    for k in range(count):
        if shares[k] > 0:
            for i in range(size):
                gradient[i] += shares[k] * floats(job.gradients, (place + k) * size)[i]
            for i in range(size * size):
                information[i] += shares[k] * floats(job.informations, (place + k) * size * size)[i]
    if job.log_sum and count > 1:
        _subtract_gradient_covariance(job, size, evaluation, place, count)
    return count


@inner
def _subtract_gradient_covariance(job: Record, size: int, evaluation: int, place: int, count: int) -> None:
    """Complete the curvature of a log sum, which is lower by the covariance of its subjects' gradients.

    The result may be indefinite. It is then made positive definite, so that the step still goes uphill.
    """
    gradient, information, covariance = (
        floats(evaluation, size + 1),
        floats(evaluation, 2 * size + 1),
        floats(job.work, 0),
    )
    fill(size * size, 0.0, covariance)
    for k in range(count):
        share, own = floats(job.values, place)[k], floats(job.gradients, (place + k) * size)
        if share > 0:
            for i in range(size):
                for j in range(size):
                    covariance[i * size + j] += share * (own[i] - gradient[i]) * (own[j] - gradient[j])
    trace = 0.0
    for i in range(size):
        trace += covariance[i * size + i]
    if 1e-3 < trace < 1e60:
        for k in range(size * size):
            information[k] -= covariance[k]
        make_definite(size, information, covariance, floats(job.work, size * size))
