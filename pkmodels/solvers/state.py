"""The memory that the event loop, the kernels and the steppers share.

A pair is a subject with a point, and a lane holds one pair while it is solved. The block is a table with a column per
lane and a row per quantity. A JOB record says where one solver's memory and code are, a BATCH record lists the pairs to
solve, and a lane's CURSOR says how far through its events it is.
"""

import numpy as np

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
)
TIME, TARGET, HORIZON, STEP, STEPS, FRESH, RTOL, ATOL, SEGMENT_TIME, DOSE_TIME, PROBE, SWITCH, JUMP_TIME = (
    row * LANES for row in range(len(CONTROL_ROWS))
)
CONTROL = {name: symbol(name) for name in CONTROL_ROWS}

MODEL_ROWS = (
    "parameter",
    "amount",
    "derivative",
    "rate",
    "covariate",
    "covariate_slope",
    "dose_covariate",
    "lag",
    "bioavailability",
    "output",
    "invariant",
)
"""The kinds of row that follow, as many of each as the model needs."""
KERNELS = ("prepare", "initialise", "dose", "find_switch", "differentiate", "observe", "advance")

# How a solve ended. Only UNSOLVED is worth handing to another solver.
RUNNING, SOLVED, UNSOLVED, NO_STEADY_STATE, BAD_DOSE, ABANDONED = range(-1, 5)
HANDED_OVER = 8
FAILURES = {
    UNSOLVED: "the equations gave no finite solution",
    NO_STEADY_STATE: "the doses reach no steady state",
    BAD_DOSE: "a lag time is negative, too long or not a number",
}

TIE = 1e-10
"""A lagged bolus this close before another event ties with it, and so comes after it."""

JOB = Struct(
    *MODEL_ROWS,  # the offset of each kind's first row
    *KERNELS,  # addresses; `advance` is whichever stepper serves this job
    "subjects events occasions boluses segments",  # addresses of the schedule's tables
    "block cursors queues cycles",  # addresses of the lanes' memory
    "parameters compartments inputs covariates queue_size lanes width",  # counts
    "doses_vary",  # whether lag or bioavailability can differ between doses of one input
    "switches",  # whether the equations switch in time
    "paced",  # whether they depend on time in any other way
    "integrates",  # whether the stepper needs the derivatives after a jump
    "stepper",  # the address of the stepper's own memory
    "solve fallback",  # the addresses of the event loop, and of the job that takes unsolved pairs, or 0
    "halt",  # the address of the flag that asks the event loop to give up
    "taken",  # how many pairs this job has worked on
)
BATCH = Struct(
    "count",
    # The arrays have a row for each pair. `stride` is a row's length in `points`, and `width` in `predictions`.
    "subjects points stride predictions width outcomes",
    "alone",  # whether unsolved pairs stay unsolved, instead of going to the fallback
    "feed",  # if not 0, feed(context, finished pair or -1) gives the pair to solve next, or -1
    "watch",  # if not 0, watch(context, pair, sample) sees each prediction, and gives 1 to abandon the solve
    "context",
)
CURSOR = np.dtype(
    [(name, "i8") for name in ("pair", "event", "start_event", "occasion", "bolus", "boluses", "cycle", "switches")]
)
QUEUED = np.dtype([("time", "f8"), ("amount", "f8"), ("compartment", "i8")])

job_at, batch_at = records(JOB.dtype), records(BATCH.dtype)
cursor_at, queued_at = records(CURSOR), records(QUEUED)


@compiled
def run(kernel: int, job: Record, lane: int) -> None:
    """Run a one-lane kernel."""
    call(kernel, (job.block + 8 * lane, 0))


@compiled
def rows(job: Record, lane: int, offset: int) -> Pointer:
    """One lane's rows from `offset` on. Row k is at `k * LANES`."""
    return floats(job.block, offset + lane)
