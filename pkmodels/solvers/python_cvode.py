"""The solver of record through a Python interface.

That is scikits.odes' CVODE on request, and SciPy's LSODA where there is no SUNDIALS.
"""

import ctypes
import math
import threading
import warnings
from collections.abc import Callable
from typing import Protocol

import numpy as np

from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.native.jit import Instance, address_of, foreign_address
from pkmodels.solvers.cvode import BRIEF, MAX_STEPS
from pkmodels.solvers.state import FRESH, HORIZON, LANES, TARGET, TIME

_Kernel = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_RightHandSide = Callable[[float, Floats, Floats], int]


class Binding(Protocol):
    """What a Python interface to a solver must offer.

    Times count from the last call of `start`, because scikits.odes gives a time of 0 or less another meaning.
    """

    def __init__(self, rhs: _RightHandSide, rtol: float, atol: Floats) -> None: ...

    def start(self, state: Floats) -> None: ...

    def advance(self, target: float, horizon: float) -> Floats | None:
        """The state at `target`, or None if it could not be reached."""


class Lsoda:
    """It starts afresh for each target, because before SciPy 1.17 all threads share one LSODA."""

    _in_use = threading.Lock()

    def __init__(self, rhs: _RightHandSide, rtol: float, atol: Floats) -> None:
        self._rhs, self._tolerances = rhs, {"rtol": rtol, "atol": atol}

    def start(self, state: Floats) -> None:
        self._state, self._time = state, 0.0

    def advance(self, target: float, horizon: float) -> Floats | None:
        from scipy.integrate import ODEintWarning, odeint

        span, change = target - self._time, np.empty_like(self._state)

        def slope(state: Floats, elapsed: float) -> Floats:
            self._rhs(self._time + elapsed, state, change)
            return change

        with self._in_use, warnings.catch_warnings(action="ignore", category=ODEintWarning):
            states, report = odeint(
                slope, self._state, [0, span], tcrit=[span], mxstep=MAX_STEPS, full_output=True, **self._tolerances
            )
        self._state, self._time = states[-1], target
        # Where the solution runs off to infinity, LSODA may stop short and still report success.
        is_solved = span == 0 or (
            report["message"] == "Integration successful." and report["tcur"][0] > 0.999999 * span
        )
        return self._state if is_solved and np.isfinite(self._state).all() else None


class ScikitsOdes:
    def __init__(self, rhs: _RightHandSide, rtol: float, atol: Floats) -> None:
        try:
            from scikits_odes_sundials.cvode import CVODE
        except ImportError as error:
            raise InputError(
                f"the solver scikits-odes cannot be loaded ({error}). It needs SUNDIALS' headers and a C compiler "
                "(on Debian: apt install libsundials-dev gcc), and then npsa's extra 'odes': in a clone, "
                'pip install ".[odes]". `solver="cvode"` runs the same method with nothing to install.'
            ) from None

        # scikits.odes counts a callback's arguments, and would count the `self` of a bound method.
        def plain(time: float, state: Floats, change: Floats) -> int:
            return rhs(time, state, change)

        options = {"max_steps": MAX_STEPS, "old_api": False, "err_handler": _ignore}
        self._solver = CVODE(plain, rtol=rtol, atol=atol, **options)
        self._started = False

    def start(self, state: Floats) -> None:
        if self._started:
            self._solver.reinit_IC(0.0, state)
        else:
            self._solver.init_step(0.0, state)
            self._started = True

    def advance(self, target: float, horizon: float) -> Floats | None:
        self._solver.set_options(tstop=horizon)
        result = self._solver.step(target)
        return result.values.y if result.flag >= 0 else None


def _ignore(code: int, module: bytes, function: bytes, message: bytes, data: object) -> None:
    """Failures are counted and reported by us; SUNDIALS would print each one."""


class PythonCvode:
    """The same stepper as `CompiledCvode`, for the job whose record and block of lanes are given."""

    address = 0

    def __init__(self, binding: type[Binding], job: Instance, block: Floats, rtol: float, atol: Floats) -> None:
        def lane(kind: str) -> Floats:
            return block[job[kind] :: LANES][: job["compartments"]]

        self._block = block
        self._amounts, self._derivatives = lane("amount"), lane("derivative")
        self._differentiate = _Kernel(job["differentiate"])
        self._place = address_of(block)
        self._solver = binding(self._right_hand_side, rtol, atol)
        self._origin = 0.0
        self._callback = _Kernel(self._advance)
        self.advance = foreign_address(self._callback)

    def _right_hand_side(self, time: float, state: Floats, change: Floats) -> int:
        self._block[TIME] = self._origin + time
        self._amounts[:] = state
        self._differentiate(self._place, 0)
        change[:] = self._derivatives
        return not math.isfinite(sum(change.tolist()))  # 1 asks for a shorter step

    def _advance(self, block: int, address: int) -> int:
        control = self._block
        start, target = control[TIME], control[TARGET]
        reached = math.nan
        # An exception cannot pass through the compiled caller, so the lane's time is always set: NaN means failure.
        try:
            if control[FRESH] and target - start <= BRIEF * abs(start):
                self._amounts += (target - start) * self._derivatives
                reached = target
            elif np.isfinite(self._derivatives).all():
                if control[FRESH]:
                    self._origin = start
                    control[FRESH] = 0.0
                    self._solver.start(self._amounts.copy())
                state = self._solver.advance(target - self._origin, control[HORIZON] - self._origin)
                if state is not None:
                    self._amounts[:] = state
                    reached = target
        finally:
            control[TIME] = reached
        return 1
