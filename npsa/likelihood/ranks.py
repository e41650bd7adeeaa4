"""MPI. Rank 0 runs the fit, and the others serve it batches of the likelihood.

Only rank 0 reads the clock or draws random numbers, so the ranks cannot disagree on what to do next. An error is
sent as a message rather than raised at once, so that no rank is left waiting for one that has failed.
"""

import functools
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from npsa.inputs.cores import Cores, own_cores
from pkmodels.errors import InputError
from pkmodels.notes import reworded

Value = TypeVar("Value")
_Outcome = tuple[Any, BaseException | None]

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")


def _from_launcher(names: Sequence[str], default: int) -> int:
    if os.environ.get("NPSA_MPI") == "0":
        return default
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def _rank(default: int) -> int:
    """Slurm numbers a batch script's own process too, so its number counts only in a step that `srun` started."""
    by_srun = ("SLURM_PROCID",) if "SLURM_STEP_NUM_TASKS" in os.environ else ()
    return _from_launcher(_RANK_VARIABLES + by_srun, default)


def _among_others() -> bool:
    return _rank(-1) >= 0 and _from_launcher(_SIZE_VARIABLES, 0) != 1


def end_all_on_uncaught_error() -> None:
    """Make an uncaught error on this rank end every rank.

    A rank that exits normally leaves the others waiting for ever, but the launcher ends them if it dies by a signal.
    """
    report = sys.excepthook

    def die(*exception: Any) -> None:
        report(*exception)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(1)  # for the launcher to pass the message on, and for rank 0 to give its own
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    if _among_others():
        sys.excepthook = die


def is_root() -> bool:
    """Whether this process is the one that prints and writes."""
    return _rank(0) == 0


class Ranks:
    """The processes that `mpiexec` or `srun` started; or this one alone. `neighbours` are those on this machine."""

    def __init__(self, communicator: Any = None, neighbours: Sequence[Cores] | None = None) -> None:
        self._communicator = communicator
        self.neighbours = neighbours
        self.size: int = communicator.size if communicator else 1

    def together(self, function: Callable[[], Value]) -> Value:
        """Call `function` on every rank. If it fails on any, it fails on all."""
        if self.size == 1:
            return function()
        value, error = _attempt(function)
        for rank, sent in enumerate(self._communicator.allgather(_sendable(error))):
            if sent is not None:
                raise error or _from_rank(sent, rank)
        return value

    def require_same(self, what: str, value: object) -> None:
        if self.size > 1 and any(other != value for other in self._communicator.allgather(value)):
            raise InputError(f"the MPI ranks were given different {what}. To run a fit on each, set NPSA_MPI=0.")

    def lead(self, function: Callable[[], Value], serve: Callable[..., Any] | None = None) -> Value:
        """Call `function` on rank 0, while the others `serve` what it asks. All get its result or its error."""
        if self.size == 1:
            return function()
        if self._communicator.rank == 0:
            value, error = _attempt(function)
            self._communicator.scatter([None] * self.size)
            self._communicator.bcast((value, _sendable(error)))
        else:
            while (request := self._communicator.scatter(None)) is not None:
                assert serve is not None
                value, error = _attempt(functools.partial(serve, *request))
                self._communicator.gather((value, _sendable(error)))
            value, error = self._communicator.bcast(None)
        if error is not None:
            raise error
        return value

    def ask(self, serve: Callable[..., Value], requests: Sequence[tuple[Any, ...]]) -> list[Value]:
        """From within `lead`: have each rank, this one too, serve its request."""
        own, error = _attempt(functools.partial(serve, *self._communicator.scatter(requests)))
        replies: list[_Outcome] = self._communicator.gather((None, None))
        if error is not None:
            raise error
        for rank, (_, sent) in enumerate(replies):
            if sent is not None:
                raise _from_rank(sent, rank)
        return [own, *(value for value, _ in replies[1:])]


def _attempt(function: Callable[[], Any]) -> _Outcome:
    try:
        return function(), None
    except BaseException as error:
        return None, error


def _sendable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))


def _from_rank(error: BaseException, rank: int) -> BaseException:
    if isinstance(error, InputError) and rank:
        return InputError(reworded(error._message, f"on MPI rank {rank}: {error}"))
    error.add_note(f"This happened on MPI rank {rank}.")
    return error


@functools.cache
def world() -> Ranks:
    if not _among_others():
        return Ranks()
    launched = _from_launcher(_SIZE_VARIABLES, 0)
    launcher = "srun" if _from_launcher(["SLURM_STEP_NUM_TASKS"], -1) == launched else "mpiexec"
    separately = "To run a separate fit on each rank, set NPSA_MPI=0."
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"this was started by {launcher}, but mpi4py cannot be loaded ({str(error).splitlines()[0]}), so each "
            f"rank would repeat the whole fit. Install npsa with its extra 'mpi', or start only one. {separately}"
        ) from None
    if launched and MPI.COMM_WORLD.size != launched:
        remedies = {
            "mpiexec": "Use the mpiexec of the MPI library that mpi4py loads.",
            "srun": "Give srun --mpi=pmix or --mpi=pmi2, whichever that MPI library speaks.",
        }
        found = f"{launcher} started {launched} ranks, but mpi4py sees {MPI.COMM_WORLD.size}."
        raise InputError(f"{found} {remedies[launcher]} {separately}")
    return Ranks(MPI.COMM_WORLD.Dup(), MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).allgather(own_cores()))
