"""CVODE through scikit-sundae's Python interface: the slow stand-in where its C libraries cannot be found."""

import ctypes
import math

import numpy as np
from sksundae.cvode import CVODE

from pkmodels.arrays import Floats, Records
from pkmodels.native.jit import address_of, foreign_address
from pkmodels.solvers.cvode import BRIEF, MAX_STEPS
from pkmodels.solvers.state import FRESH, HORIZON, LANES, TARGET, TIME

_Kernel = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class PythonCvode:
    """The same stepper as `CompiledCvode`, for the job whose record and block of lanes are given."""

    address = 0

    def __init__(self, job: Records, block: Floats, rtol: float, atol: float) -> None:
        def lane(kind: str) -> Floats:
            return block[int(job[kind][0]) :: LANES][: int(job["compartments"][0])]

        self._block, self._amounts, self._derivatives = block, lane("amount"), lane("derivative")
        self._differentiate = _Kernel(int(job["differentiate"][0]))
        self._solver = CVODE(self._right_hand_side, rtol=rtol, atol=atol, max_num_steps=MAX_STEPS)
        self._callback = _Kernel(self._advance)
        self.advance = foreign_address(self._callback)

    def _right_hand_side(self, time: float, state: Floats, change: Floats) -> None:
        self._block[TIME], self._amounts[:] = time, state
        self._differentiate(address_of(self._block), 0)
        change[:] = self._derivatives

    def _advance(self, block: int, address: int) -> int:
        control = self._block
        start, target, reached = control[TIME], control[TARGET], math.nan
        # An exception cannot cross the compiled caller, so whatever happens the lane must be told.
        try:
            if control[FRESH] and target - start <= BRIEF * abs(start):
                self._amounts += (target - start) * self._derivatives
                reached = target
            elif np.isfinite(self._derivatives).all():
                if control[FRESH]:
                    self._solver.init_step(start, self._amounts.copy())
                    control[FRESH] = 0.0
                result = self._solver.step(target, tstop=control[HORIZON])
                self._amounts[:] = result.y
                reached = target if result.success else math.nan
        finally:
            control[TIME] = reached
        return 1
