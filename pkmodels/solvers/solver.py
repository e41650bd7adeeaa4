"""Compiles a model for a data set (`System`), and solves it for batches of subjects and points (`Solver`)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pkmodels.arrays import Floats, Integers
from pkmodels.errors import Faults
from pkmodels.matching import check_match
from pkmodels.model import Model
from pkmodels.native.jit import Instance, address_of
from pkmodels.native.machine_code import loaded
from pkmodels.schedule import build_schedule
from pkmodels.solvers import event_loop, lockstep
from pkmodels.solvers.cvode import CompiledCvode
from pkmodels.solvers.growth import TRACE
from pkmodels.solvers.halt import CURRENT
from pkmodels.solvers.kernels import generate
from pkmodels.solvers.python_cvode import Binding, Lsoda, PythonCvode
from pkmodels.solvers.state import (
    ATOL,
    BATCH,
    CURSOR,
    EVERY_PAIR,
    JOB,
    KERNELS,
    LANES,
    LOCKSTEP_KERNELS,
    QUEUED,
    RTOL,
    SOLVED,
)
from pkmodels.solvers.steady_state import cycle_size
from pkmodels.solvers.steppers import STIFF
from pkmodels.solvers.sundials import load_sundials
from pkmodels.subjects import Data, Subject


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float


class Solution(NamedTuple):
    """The results, with a row per pair. Predictions are NaN beyond the subject's samples, and if the solve failed."""

    predictions: Floats
    outcomes: Integers


class _Stepper(Protocol):
    advance: int
    address: int


class System:
    """A model compiled for a data set. It never changes, so threads share it.

    `binding` is a Python interface to CVODE, to be used in place of the compiled calls.
    """

    def __init__(self, data: Data, model: Model, binding: type[Binding] | None = None) -> None:
        self.data, self.model, self.binding = data, model, binding
        faults = Faults()
        self.notes = check_match(data, model, faults)
        faults.raise_any()
        self.schedule = build_schedule(data, model)
        self.program = generate(model, self.schedule)
        self.code = loaded(self.program.text)
        self.samples: Integers = self.schedule.subjects["samples"]
        # A subject's row has each unknown, and then the multipliers again for each period after its first.
        later_periods = np.array([_last_period(subject) for subject in data.subjects], np.int64)
        self.row_lengths: Integers = len(model.unknowns) + model.multipliers * later_periods
        self.halt = CURRENT.get()
        self._scale = _scale(data)

    @property
    def closed_form(self) -> bool:
        return self.program.closed_form

    @cached_property
    def empty_queues(self) -> Integers:
        return lockstep.empty_queues(self.schedule, drift_matters=self.program.linear)

    def tolerance(self, relative: float) -> Tolerance:
        """The relative tolerance, with an absolute one that is small in whatever units the data have."""
        return Tolerance(relative, 0.01 * relative * self._scale)


def _last_period(subject: Subject) -> int:
    return max((period for occasion in subject.occasions for _, period in occasion.periods), default=0)


def _scale(data: Data) -> float:
    """A small size in the data's units: the least of 1, the doses and each output's median absolute observation."""
    sizes = [1.0, *(dose.amount for subject in data.subjects for dose in subject.doses if dose.amount > 0)]
    by_output: dict[int, list[float]] = {}
    for subject in data.subjects:
        for observation in subject.observations:
            if observation.value:
                by_output.setdefault(observation.output, []).append(abs(observation.value))
    return min(sizes + [float(np.median(values)) for values in by_output.values()])


class Solver:
    """Working memory for solving a system on one thread.

    With a `vectorised` tolerance it uses our own steppers, and with a `cvode` tolerance CVODE. With both, CVODE takes
    the pairs that the others leave unsolved.
    """

    def __init__(self, system: System, vectorised: Tolerance | None, cvode: Tolerance | None) -> None:
        self.system = system
        self.width = int(system.samples.max())
        first = _Job(system, vectorised, "advance") if vectorised else None
        self._stiff = _Job(system, vectorised, STIFF) if vectorised and system.program.has_stiff_stepper else None
        self._cvode = _Job(system, cvode, None) if cvode else None
        self._jobs = [job for job in (first, self._stiff, self._cvode) if job]
        self.cvode_only = vectorised is None
        self.job = self._jobs[0].record.address
        self.entry = event_loop.solve.address
        self.fallback = self._cvode.record.address if first and self._cvode else 0
        self._jobs[0].record["first"] = True
        for job in self._jobs:
            job.record["fallback"] = 0 if job is self._cvode else self.fallback
        if first and self._stiff:
            first.record["stiff"] = self._stiff.record.address

    @property
    def stiff(self) -> int:
        """How many pairs have gone to the Rosenbrock stepper."""
        return self._stiff.record["taken"] if self._stiff else 0

    @property
    def handed_over(self) -> int:
        """How many pairs have gone from our own steppers to CVODE."""
        return self._cvode.record["taken"] if self._cvode and self.fallback else 0

    @contextmanager
    def loosened(self, factor: float) -> Iterator[None]:
        """Within this block, the tolerances of our own steppers are that many times larger."""
        tolerances = [job.block[RTOL : ATOL + LANES] for job in self._jobs if job is not self._cvode]
        saved = [each.copy() for each in tolerances]
        for each in tolerances:
            each *= 1 if self.system.closed_form else factor
        try:
            yield
        finally:
            for each, values in zip(tolerances, saved, strict=True):
                each[:] = values

    def run(self, batch: Instance) -> None:
        event_loop.solve(self.job, batch.address, EVERY_PAIR)
        self.system.halt.check()

    def solve(self, subjects: Integers, points: Floats) -> Solution:
        """Predict the samples of each subject, given by its index, at the point in the same row of `points`."""
        subjects, points = np.ascontiguousarray(subjects, np.int64), np.ascontiguousarray(points, float)
        count = len(subjects)
        if points.shape[0] != count or points.shape[1] < len(self.system.model.unknowns):
            raise ValueError("give one point for each subject, with a value for each parameter")
        if count and not 0 <= subjects.min() <= subjects.max() < len(self.system.samples):
            raise IndexError("no such subject")
        if self.system.model.multipliers and points.shape[1] < self.system.row_lengths[subjects].max(initial=0):
            raise ValueError("give each point its multipliers for all of the subject's periods")
        predictions, outcomes = np.full((count, self.width), np.nan), np.empty(count, np.int64)
        arrays = {"subjects": subjects, "points": points, "predictions": predictions, "outcomes": outcomes}
        self.run(BATCH.new(count=count, stride=points.shape[1], width=self.width, **arrays))
        predictions[outcomes != SOLVED] = np.nan
        return Solution(predictions, outcomes)


class _Job:
    """The lanes' memory and the record that tells the event loop where everything is.

    `kernel` names its stepper, and is None for CVODE.
    """

    def __init__(self, system: System, tolerance: Tolerance, kernel: str | None) -> None:
        program, schedule, use_cvode = system.program, system.schedule, kernel is None
        size = program.counts["amount"]
        lanes = 1 if use_cvode else LANES
        places = np.append(0, np.cumsum(1 + (event_loop.MAX_LAG_INTERVALS + 1) * schedule.boluses["periodic"]))
        needed = places[schedule.occasions["end_bolus"]] - places[schedule.occasions["first_bolus"]]
        changes_per_bolus = 2 if system.model.duration else 1  # A release has a start and an end.
        queue_size = changes_per_bolus * int(needed.max(initial=0)) + 1
        self.block = block = _aligned(program.rows * LANES)
        block[RTOL : RTOL + LANES], block[ATOL : ATOL + LANES] = tolerance.relative, tolerance.absolute
        fields = {
            "block": block,
            "cursors": np.zeros(lanes, CURSOR),
            "queues": np.zeros(lanes * queue_size, QUEUED),
            "cycles": np.zeros(lanes * cycle_size(size)),
            **{name: getattr(schedule, name) for name in ("subjects", "events", "occasions", "boluses", "segments")},
            **{kind: row * LANES for kind, row in program.first_rows.items()},
            **{name: system.code.address(name) for name in KERNELS},
            "advance": system.code.address(kernel or "advance"),
            "halt": system.halt.flag,
            "solve": event_loop.solve.address,
            "parameters": program.counts["parameter"],
            "multipliers": system.model.multipliers,
            "compartments": size,
            "inputs": program.counts["rate"],
            "covariates": program.counts["covariate"],
            "queue_size": queue_size,
            "lanes": lanes,
            "width": program.width,
            "doses_vary": program.doses_vary,
            "switches": program.switches,
            "paced": program.paced,
            "linear": program.linear and not use_cvode,
            "expires": program.expires and not use_cvode,
            "integrates": use_cvode or (kernel == "advance" and program.advance_needs_derivatives),
        }
        if program.lockstep and kernel == "advance":
            fields |= {name: system.code.address(name) for name in LOCKSTEP_KERNELS}
            fields |= {"lockstep": lockstep.solve.address, "waiting": system.empty_queues.copy()}
            fields |= {"leaps": _aligned(lockstep.KEPT * size * (size + 1) * LANES)}
            fields |= {"leap_keys": np.zeros(2 * lockstep.KEPT)}
        self.record = JOB.new(**fields)
        if use_cvode:
            self._stepper = self._cvode(system, block, tolerance)
            self.record["advance"], self.record["stepper"] = self._stepper.advance, self._stepper.address

    def _cvode(self, system: System, block: Floats, tolerance: Tolerance) -> _Stepper:
        absolute = np.full(system.program.counts["amount"], tolerance.absolute)
        absolute[list(system.program.multiplying)] *= TRACE
        if system.binding is None and (api := load_sundials()):
            return CompiledCvode(api, self.record.address, tolerance.relative, absolute)
        return PythonCvode(system.binding or Lsoda, self.record, block, tolerance.relative, absolute)


def _aligned(size: int) -> Floats:
    """An array of zeros that starts on a cache line, so that no vector straddles two lines."""
    padded = np.zeros(size + 8)
    skip = -address_of(padded) % 64 // 8
    return padded[skip : skip + size]
