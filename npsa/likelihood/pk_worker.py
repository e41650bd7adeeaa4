"""One thread's PK likelihood: compiled loops that take pairs through the solver and the error model."""

import math
from contextlib import AbstractContextManager

import numpy as np

from npsa.likelihood.accuracy import NOISY_STEP, ROUGH, SEARCH, SMOOTH_STEP
from npsa.likelihood.base import Scores, Worker
from npsa.likelihood.error_families.standard_deviation import replace_with_sds
from npsa.likelihood.error_families.terms import ErrorTerms, add_scores, log_likelihood, perfect_fit, shortfall
from npsa.likelihood.residual_error import ResidualError
from pkmodels.arrays import Floats, Integers
from pkmodels.native.jit import Entry, Instance, Record, Struct, call, compiled, floats, inner, integers, records
from pkmodels.native.small_matrices import fill
from pkmodels.solvers.solver import Solver
from pkmodels.solvers.state import ABANDONED, BATCH, EVERY_PAIR, SOLVED, UNSOLVED, batch_at

_BUFFER = 1 << 16
"""Predictions held at once."""

_CONTEXT = Struct(
    "solve job fallback cvode_only",  # the solver
    "errors designs batch capacity",
    # For each solve: where its pairs end, its first subject, and the misfit at which it is abandoned, and that so far.
    "ends owners allowances misfits",
    "lengths watch",
    "evaluations failures",
)
_STREAM = Struct("context batch subjects values callback callback_context queue head tail")
_context_at, _stream_at = records(_CONTEXT.dtype), records(_STREAM.dtype)


class PKWorker(Worker):
    def __init__(self, solver: Solver, error: ResidualError) -> None:
        self.solver = solver
        system = solver.system
        stride = len(error.row)
        capacity = max(4 * (stride + 1), 64, _BUFFER // solver.width)
        self._errors = ErrorTerms(error.tables_by_family(), system.samples, len(system.model.unknowns), stride)
        self.halt = system.halt
        self._designs = system.schedule.subjects["design"].copy()
        self._batch = self._new_batch(np.zeros(capacity, np.int64), np.zeros((capacity, stride)))
        self._record = _CONTEXT.new(
            solve=solver.entry,
            job=solver.job,
            fallback=solver.fallback,
            cvode_only=solver.cvode_only,
            errors=self._errors.address,
            designs=self._designs,
            batch=self._batch.address,
            capacity=capacity,
            ends=np.zeros(capacity, np.int64),
            owners=np.zeros(capacity, np.int64),
            allowances=np.zeros(capacity),
            misfits=np.zeros(capacity),
            lengths=np.zeros(stride),
            watch=_watch.address,
        )
        self.context = self._batch["context"] = self._record.address
        self.scores_entry = _scores.address
        if solver.cvode_only:
            self.batch = 48
            self.between_checks = 20
        elif system.program.lockstep:  # a large batch has several pairs of each subject, to fill the lanes
            self.batch = 2000
            self.between_checks = 20_000
        else:
            self.batch = 48
            self.between_checks = 1000
        _log_likelihoods.compile()
        replace_with_sds.compile()

    def _new_batch(self, designs: Integers, rows: Floats) -> Instance:
        count = len(rows)
        width = self.solver.width
        room = {"predictions": np.zeros(count * width), "outcomes": np.zeros(count, np.int64)}
        return BATCH.new(count=count, subjects=designs, points=rows, stride=rows.shape[1], width=width, **room)

    @property
    def counts(self) -> tuple[int, int, int]:
        return self._record["evaluations"], self._record["failures"], self.solver.handed_over

    def roughly(self) -> AbstractContextManager[None]:
        return self.solver.loosened(ROUGH / SEARCH)

    def log_likelihoods(self, subjects: Integers, rows: Floats, floors: Floats | None = None) -> Floats:
        values = np.empty(len(subjects))
        _log_likelihoods(self.context, len(subjects), subjects, rows, 0 if floors is None else floors, values)
        return values

    def scores(self, subjects: Integers, rows: Floats, steps: Floats) -> Scores:
        count, size = steps.shape
        result = Scores(np.empty(count), np.empty((count, size)), np.empty((count, size, size)))
        _scores(self.context, count, size, subjects, rows, steps, *result)
        return result

    def stream(self, subjects: Integers, rows: Floats, values: Floats, callback: int, context: int) -> None:
        batch = self._new_batch(self._designs[subjects], rows)
        count = len(subjects)
        given = {"subjects": subjects, "values": values, "callback": callback, "callback_context": context}
        stream = _STREAM.new(context=self.context, batch=batch.address, queue=np.arange(count), tail=count, **given)
        batch["feed"] = _feed.address
        batch["context"] = stream.address
        self.solver.run(batch)


@compiled
def _row_of(batch: Record, solve: int) -> int:
    """The address of a solve's row of unknowns."""
    return batch.points + 8 * solve * batch.stride


@compiled
def _value(context: Record, batch: Record, solve: int, subject: int) -> float:
    """A subject's log-likelihood from one of the batch's solves."""
    value = -math.inf
    outcome = integers(batch.outcomes, 0)[solve]
    if outcome == ABANDONED:  # the run is being stopped, which is no failure of the model
        return value
    if outcome == SOLVED:
        predictions = batch.predictions + 8 * solve * batch.width
        value = log_likelihood(context.errors, subject, predictions, _row_of(batch, solve))
    context.evaluations += 1
    if value == -math.inf:
        context.failures += 1
    return value


@inner
def _gather(context: Record, first: int, count: int, subjects: int, rows: int, each: int) -> int:
    """List the next solves, with `each` copies of a row, and give their number without the copies.

    Consecutive pairs with the same design (doses, covariates and sample times) and the same row share one solve.
    """
    batch = batch_at(context.batch, 0)
    solves = 0
    stride = batch.stride
    for pair in range(first, count):
        subject = integers(subjects, 0)[pair]
        row = floats(rows, pair * stride)
        design = integers(context.designs, 0)[subject]
        same = solves > 0 and design == integers(batch.subjects, 0)[solves * each - 1]
        if same:
            for column in range(stride):
                same &= row[column] == row[column - stride]
        if not same:
            if (solves + 1) * each > context.capacity:
                break
            for copy in range(solves * each, (solves + 1) * each):
                integers(batch.subjects, 0)[copy] = design
                for column in range(stride):
                    floats(batch.points, copy * stride)[column] = row[column]
            integers(context.owners, 0)[solves] = subject
            solves += 1
        integers(context.ends, 0)[solves - 1] = pair + 1
    batch.count = solves * each
    return solves


@Entry
def _log_likelihoods(address: int, count: int, subjects: int, rows: int, floors: int, out: int) -> int:
    context = _context_at(address, 0)
    batch = batch_at(context.batch, 0)
    ends = integers(context.ends, 0)
    pair = 0
    batch.together = 0
    batch.watch = context.watch if floors else 0
    while pair < count:
        solves = _gather(context, pair, count, subjects, rows, 1)
        if floors:
            for k in range(solves):
                first = ends[k - 1] if k else pair
                floats(context.allowances, 0)[k] = _allowance(context, k, floats(floors, 0)[first], ends[k] - first)
                floats(context.misfits, 0)[k] = 0.0
        call(context.solve, (context.job, context.batch, EVERY_PAIR))
        for k in range(solves):
            while pair < ends[k]:
                if floors and integers(batch.outcomes, 0)[k] == ABANDONED:
                    floats(out, 0)[pair] = floats(floors, 0)[pair]
                    context.evaluations += 1
                else:
                    floats(out, 0)[pair] = _value(context, batch, k, integers(subjects, 0)[pair])
                pair += 1
    return 0


@compiled
def _allowance(context: Record, solve: int, floor: float, pairs: int) -> float:
    """The misfit that takes a solve's subject below its floor. A solve that serves several is never abandoned."""
    if pairs != 1:
        return math.inf
    subject = integers(context.owners, 0)[solve]
    return perfect_fit(context.errors, subject, _row_of(batch_at(context.batch, 0), solve)) - floor


@Entry
def _watch(address: int, solve: int, sample: int) -> int:
    """Called by the solver after each sample. Gives 1, which abandons the solve, once its allowance is used up."""
    context = _context_at(address, 0)
    batch = batch_at(context.batch, 0)
    so_far = floats(context.misfits, solve)
    if sample < 0:
        so_far[0] = 0.0
        return 0
    prediction = floats(batch.predictions, solve * batch.width)[sample]
    subject = integers(context.owners, 0)[solve]
    so_far[0] += shortfall(context.errors, subject, sample, prediction, _row_of(batch, solve))
    return so_far[0] > floats(context.allowances, 0)[solve]


@Entry
def _scores(
    address: int,
    count: int,
    size: int,
    subjects: int,
    rows: int,
    steps: int,
    values: int,
    gradients: int,
    informations: int,
) -> int:
    context = _context_at(address, 0)
    batch = batch_at(context.batch, 0)
    lengths = floats(context.lengths, 0)
    stride = batch.stride
    width = batch.width
    outcomes = integers(batch.outcomes, 0)
    pair = 0
    batch.together = size + 1
    batch.watch = 0
    while pair < count:
        solves = _gather(context, pair, count, subjects, rows, size + 1)
        usual = NOISY_STEP if context.cvode_only else SMOOTH_STEP
        for k in range(solves):
            _perturb(batch, k * (size + 1), size, steps + 8 * size * (integers(context.ends, 0)[k] - 1), usual)
        call(context.solve, (context.job, context.batch, EVERY_PAIR))
        for k in range(solves):
            own = k * (size + 1)
            length = usual
            unsolved = False
            for solve in range(own, own + size + 1):
                unsolved |= outcomes[solve] == UNSOLVED
            if unsolved and context.fallback:
                # The row and all its copies go to CVODE, because a difference between the results of two solvers
                # would measure their errors rather than the derivative.
                length = NOISY_STEP
                _perturb(batch, own, size, steps + 8 * size * pair, length)
                for solve in range(own, own + size + 1):
                    if solve == own or outcomes[own] == SOLVED:
                        call(context.solve, (context.fallback, context.batch, solve))
            for j in range(size):
                lengths[j] = math.copysign(length, floats(steps, pair * size)[j])
                if outcomes[own + j + 1] != SOLVED:
                    for sample in range(width):
                        floats(batch.predictions, (own + j + 1) * width)[sample] = math.nan
            while pair < integers(context.ends, 0)[k]:
                subject = integers(subjects, 0)[pair]
                gradient = gradients + 8 * pair * size
                information = informations + 8 * pair * size * size
                fill(size, 0.0, floats(gradient, 0))
                fill(size * size, 0.0, floats(information, 0))
                floats(values, 0)[pair] = _value(context, batch, own, subject)
                if floats(values, 0)[pair] > -math.inf:
                    points = _row_of(batch, own)
                    predictions = batch.predictions + 8 * own * width
                    add_scores(
                        context.errors,
                        subject,
                        size,
                        points,
                        stride,
                        predictions,
                        width,
                        context.lengths,
                        gradient,
                        information,
                    )
                    context.evaluations += size
                pair += 1
    return 0


@compiled
def _perturb(batch: Record, own: int, size: int, steps: int, length: float) -> None:
    """Give each of the copies that follow a row a finite-difference step along one column."""
    for j in range(size):
        perturbed = floats(batch.points, own * batch.stride)[j] + length * floats(steps, 0)[j]
        floats(batch.points, (own + j + 1) * batch.stride)[j] = perturbed


@Entry
def _feed(address: int, finished: int) -> int:
    """Pass a finished pair to the callback, and give the solver the pair that has waited longest, or -1."""
    stream = _stream_at(address, 0)
    batch = batch_at(stream.batch, 0)
    queue = integers(stream.queue, 0)
    if finished >= 0:
        subject = integers(stream.subjects, 0)[finished]
        floats(stream.values, 0)[finished] = _value(_context_at(stream.context, 0), batch, finished, subject)
        if call(stream.callback, (stream.callback_context, finished)):
            queue[stream.tail % batch.count] = finished
            stream.tail += 1
    if stream.head == stream.tail:
        return -1
    stream.head += 1
    return queue[(stream.head - 1) % batch.count]
