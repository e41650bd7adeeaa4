"""The memory that the event loop, the kernels and the steppers share.

A pair is a subject with a point, and a lane holds one pair while it is solved. The block is a table with a column per
lane and a row per quantity. A JOB record says where one solver's memory and code are, a BATCH record lists the pairs to
solve, and a lane's CURSOR says how far through its events it is.
"""

import numpy as np

from pkmodels import schedule
from pkmodels.expressions import symbol
from pkmodels.native.jit import Pointer, Record, Struct, call, compiled, floats, records

LANES = 16
"""How many pairs are solved at once."""

# The first rows of the block of lanes, as offsets from a lane's own start.
CONTROL_ROWS = (
    "time",
    "target",  # where the stepper is to stop
    "horizon",  # how far past the target it may look
    "step",
    "steps",  # how many steps were taken since the last event
    "fresh",  # whether an amount, rate or covariate has jumped since the last step
    "rtol",
    "atol",
    "segment_time",  # when the covariates had their stored values
    "dose_time",
    "probe",  # a moment after the last jump, at which conditions on time are tested
    "switch",  # when one of those conditions next changes
    "jump_time",  # when the last jump was
    "exact",  # whether the matrix exponential serves this lane now
    "expiry",  # until when the polynomials of `drift` hold
    "stiff_steps",  # how many steps a stiff pair may still need in an interval, and yet stay with Runge-Kutta
)
_OFFSETS = [row * LANES for row in range(len(CONTROL_ROWS))]
TIME, TARGET, HORIZON, STEP, STEPS, FRESH, RTOL, ATOL = _OFFSETS[:8]
SEGMENT_TIME, DOSE_TIME, PROBE, SWITCH, JUMP_TIME, EXACT, EXPIRY, STIFF_STEPS = _OFFSETS[8:]
CONTROL = {name: symbol(name) for name in CONTROL_ROWS}

MODEL_ROWS = (
    "parameter",
    "amount",
    "derivative",
    "rate",
    "release",  # the summed rate at which an input's boluses that have a duration are entering their compartment
    "covariate",
    "covariate_slope",
    "dose_covariate",
    "lag",
    "duration",
    "bioavailability",
    "output",
    "invariant",
)
"""The kinds of row that follow, as many of each as the model needs."""
KERNELS = ("prepare", "initialise", "dose", "find_switch", "differentiate", "observe", "propagate", "advance")
FOR_ALL_LANES = {name: f"{name}_all" for name in ("prepare", "initialise", "dose", "observe")}
"""The kernels that `lockstep` needs as vector code, with the names of those versions."""
LOCKSTEP_KERNELS = (*FOR_ALL_LANES.values(), "store_leap", "leap")

# How a solve ended. Only UNSOLVED is worth handing to another solver.
RUNNING, SOLVED, UNSOLVED, NO_STEADY_STATE, BAD_DOSE, ABANDONED = range(-1, 5)
FAILURES = {
    UNSOLVED: "the equations gave no finite solution",
    NO_STEADY_STATE: "the doses reach no steady state",
    BAD_DOSE: "a lag time or a duration is negative, too long or not a number",
}

EVERY_PAIR, UNSOLVED_PAIRS = -1, -2
"""What the event loop may be asked to solve, besides one pair."""

TIE = 1e-10
"""A lagged bolus this close before another event ties with it, and so comes after it."""

JOB = Struct(
    *MODEL_ROWS,  # the offset of each kind's first row
    *KERNELS,  # addresses; `advance` is whichever stepper serves this job
    *LOCKSTEP_KERNELS,
    "lockstep",  # the address of that way through the events, or 0 if it cannot serve
    "waiting leaps leap_keys",  # the addresses of its memory
    "subjects events occasions boluses segments",  # addresses of the schedule's tables
    "block cursors queues cycles",  # addresses of the lanes' memory
    "parameters compartments inputs covariates queue_size lanes width",  # counts
    "multipliers",  # how many of the parameters, at their end, a point has again for each later period
    "doses_vary",  # whether lag, duration or bioavailability can differ between doses of one input
    "switches",  # whether the equations switch in time
    "paced",  # whether they depend on time in any other way
    "linear",  # whether lanes marked `exact` go to the kernel `propagate`
    "expires",  # whether the stepper uses the polynomials of `drift`
    "integrates",  # whether the stepper needs the derivatives after a jump
    "stepper",  # the address of the stepper's own memory
    "solve",  # the address of the event loop
    "stiff fallback",  # the addresses of the jobs that take unsolved pairs: first Rosenbrock, then CVODE; or 0
    "halt",  # the address of the flag that asks the event loop to give up
    "first",  # whether pairs come to this job before any other
    "taken",  # how many pairs this job has worked on
)
BATCH = Struct(
    "count",
    # The arrays have a row for each pair. `stride` is a row's length in `points`, and `width` in `predictions`.
    "subjects points stride predictions width outcomes",
    # If not 0, the pairs come in sets of this many, whose differences are wanted. A set goes to the stiff job as a
    # whole, and it is left to the caller to give one to CVODE.
    "together",
    "feed",  # if not 0, feed(context, finished pair or -1) gives the pair to solve next, or -1
    "watch",  # if not 0, watch(context, pair, sample) sees each prediction, and gives 1 to abandon the solve
    # (a sample of -1 says that the pair is begun again, by another job)
    "context",
)
CURSOR = np.dtype(
    [(name, "i8") for name in ("pair", "event", "start_event", "occasion", "bolus", "boluses", "cycle", "switches")]
)
QUEUED = np.dtype([("time", "f8"), ("change", "f8"), ("row", "i8")])
"""A change that is due in the row at that offset: a bolus in an amount, or the start or the end of a release."""

job_at, batch_at = records(JOB.dtype), records(BATCH.dtype)
cursor_at, queued_at = records(CURSOR), records(QUEUED)
subject_at, event_at = records(schedule.SUBJECT), records(schedule.EVENT)
occasion_at, bolus_at = records(schedule.OCCASION), records(schedule.BOLUS)


@compiled
def run(kernel: int, job: Record, lane: int) -> None:
    """Run a one-lane kernel."""
    call(kernel, (job.block + 8 * lane, 0))


@compiled
def rows(job: Record, lane: int, offset: int) -> Pointer:
    """One lane's rows from `offset` on. Row k is at `k * LANES`."""
    return floats(job.block, offset + lane)
