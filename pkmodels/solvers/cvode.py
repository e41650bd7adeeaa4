"""CVODE as a stepper for one lane: BDF with a dense Newton solver, called from compiled code."""

import ctypes
import math
import weakref
from types import SimpleNamespace

import numpy as np

from pkmodels.arrays import Floats
from pkmodels.native.jit import Entry, Struct, address_of, call, call_c, floats, foreign_address, records
from pkmodels.solvers.state import FRESH, HORIZON, LANES, TARGET, TIME, job_at, rows, run

MAX_STEPS = 100_000
"""Steps between two events after which a solve has failed."""
BRIEF = 1e-12
"""CVODE cannot start on an interval this short, relative to the time itself, so one Euler step is taken instead."""

_BDF, _NORMAL = 2, 1
_STEPPER = Struct("job memory vector values reinit set_stop solve data_of")
_stepper_at = records(_STEPPER.dtype)


@Entry
def _right_hand_side(time: float, state: int, change: int, address: int) -> int:
    stepper = _stepper_at(address, 0)
    job = job_at(stepper.job, 0)
    y, slope = floats(call(stepper.data_of, (state,)), 0), floats(call(stepper.data_of, (change,)), 0)
    rows(job, 0, 0)[TIME] = time
    for k in range(job.compartments):
        rows(job, 0, job.amount)[k * LANES] = y[k]
    run(job.differentiate, job, 0)
    for k in range(job.compartments):
        slope[k] = rows(job, 0, job.derivative)[k * LANES]
        if not math.isfinite(slope[k]):
            return 1  # this asks CVODE for a shorter step
    return 0


@Entry
def _advance(block: int, address: int) -> int:
    """Advance the lane to its target, or set its time to NaN on failure. Return 1, the mask of the stopped lane."""
    stepper = _stepper_at(address, 0)
    job = job_at(stepper.job, 0)
    control = floats(block, 0)
    y = floats(stepper.values, 0)  # CVODE's copy of the amounts
    x = rows(job, 0, job.amount)
    size = job.compartments
    start, target = control[TIME], control[TARGET]
    if control[FRESH]:
        if target - start <= BRIEF * abs(start):
            for k in range(size):
                x[k * LANES] += (target - start) * rows(job, 0, job.derivative)[k * LANES]
            control[TIME] = target
            return 1
        for k in range(size):
            y[k] = x[k * LANES]
        call_c(stepper.reinit, (stepper.memory, start, stepper.vector))
        control[FRESH] = 0.0
    call_c(stepper.set_stop, (stepper.memory, control[HORIZON]))
    flag = call_c(stepper.solve, (stepper.memory, target, stepper.vector, stepper.values + 8 * size, _NORMAL))
    for k in range(size):
        x[k * LANES] = y[k]
    control[TIME] = target if flag >= 0 else math.nan
    return 1


class CompiledCvode:
    """One CVODE instance, for the job at address `job`. `atol` has a value for each compartment."""

    def __init__(self, api: SimpleNamespace, job: int, rtol: float, atol: Floats) -> None:
        size = len(atol)
        self._values = np.zeros(size + 1)  # the state, then the time reached
        self._record = _STEPPER.new(job=job, values=self._values)
        self.advance, self.address = _advance.address, self._record.address

        context, logger = ctypes.c_void_p(), ctypes.c_void_p()
        _require(api.SUNContext_Create(None, ctypes.byref(context)))
        vector = api.N_VMake_Serial(size, address_of(self._values), context)
        matrix = api.SUNDenseMatrix(size, size, context)
        linear_solver = api.SUNLinSol_Dense(vector, matrix, context)
        memory = ctypes.c_void_p(api.CVodeCreate(_BDF, context))
        weakref.finalize(self, _free, api, context, vector, matrix, linear_solver, memory)
        # Failures are counted and reported by us; SUNDIALS would print each one.
        if api.major == 6:
            _require(api.CVodeSetErrFile(memory, None))
        else:
            _require(api.SUNContext_ClearErrHandlers(context))
            _require(api.SUNContext_GetLogger(context, ctypes.byref(logger)))
            api.SUNLogger_SetWarningFilename(logger, b"")
        _require(api.CVodeInit(memory, _right_hand_side.address, 0.0, vector))
        self._values[:size] = atol  # CVODE copies them, and each solve sets the state
        _require(api.CVodeSVtolerances(memory, rtol, vector))
        _require(api.CVodeSetLinearSolver(memory, linear_solver, matrix))
        _require(api.CVodeSetUserData(memory, self.address))
        _require(api.CVodeSetMaxNumSteps(memory, MAX_STEPS))
        # An IF in the equations makes a jump, which CVODE can locate only by failing the error test many times.
        _require(api.CVodeSetMaxErrTestFails(memory, 30))
        _require(api.CVodeSetMaxHnilWarns(memory, -1))
        self._record["memory"], self._record["vector"] = memory.value, vector
        functions = (api.CVodeReInit, api.CVodeSetStopTime, api.CVode, api.N_VGetArrayPointer)
        for name, function in zip(("reinit", "set_stop", "solve", "data_of"), functions, strict=True):
            self._record[name] = foreign_address(function)


def _require(flag: int) -> None:
    if flag < 0:
        raise RuntimeError(f"CVODE could not be set up (SUNDIALS flag {flag})")


def _free(
    api: SimpleNamespace,
    context: ctypes.c_void_p,
    vector: int,
    matrix: int,
    solver: int,
    memory: ctypes.c_void_p,
) -> None:
    api.CVodeFree(ctypes.byref(memory))
    api.SUNLinSolFree(solver)
    api.SUNMatDestroy(matrix)
    api.N_VDestroy(vector)
    api.SUNContext_Free(ctypes.byref(context))
