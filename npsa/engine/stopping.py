"""Turns Ctrl-C, SIGTERM, a caller's handle and a time limit into a request to stop, which work can honour.

Python runs its signal handlers only between compiled calls, and one of those can last minutes. So a second thread
watches for the request, and raises the flag that compiled code looks at.
"""

import _thread
import contextlib
import math
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NoReturn, Self, TypeVar

from npsa.fitters.method import StopReason
from npsa.inputs.options import require_between
from pkmodels.errors import InputError
from pkmodels.solvers.halt import CURRENT, Halt, Halted

Value = TypeVar("Value")

_POLL_SECONDS = 0.05
_LEAST_GRACE = 0.2
_PREPARING_GRACE = 2.0  # enough to read the inputs and load compiled code, but not to compile it


class Stopper(Halt):
    """Catches the signals while it is entered. A second Ctrl-C is not caught. `received` is the signal, if one came.

    Setting the event `cancel`, from any thread, counts as a first Ctrl-C.
    """

    def __init__(self, catch_termination: bool, cancel: threading.Event | None = None) -> None:
        super().__init__()
        if cancel is not None and not hasattr(cancel, "is_set"):
            raise InputError(f"`cancel` is {cancel!r}, but must be a threading.Event.")
        self._cancel = cancel
        self._was_cancelled = False
        self.received: int | None = None
        self._signals = [signal.SIGINT, signal.SIGTERM] if catch_termination else [signal.SIGINT]
        self._handlers_before: dict[int, Any] = {}
        self._deadline = self._signalled_at = math.inf
        self._grace = math.inf
        self._not_before = 0.0
        self._obeys_limit = True
        self._preparing = self._interrupted = self._closed = False
        self._lock = threading.RLock()

    def __enter__(self) -> Self:
        self._context = CURRENT.set(self)
        # The system's own handler writes each signal's number here, without waiting for Python.
        self._inbox, self._outbox = socket.socketpair()
        self._inbox.settimeout(_POLL_SECONDS)
        self._outbox.setblocking(False)
        if threading.current_thread() is threading.main_thread():
            for number in self._signals:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers_before[number] = signal.signal(number, self._handle)
        if self._handlers_before:
            self._wakeup_before = signal.set_wakeup_fd(self._outbox.fileno(), warn_on_full_buffer=False)
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed = True
        if self._handlers_before:
            signal.set_wakeup_fd(self._wakeup_before)
        for number, handler in self._handlers_before.items():
            signal.signal(number, handler)
        self._outbox.send(b"\0")
        self._watcher.join()
        self._inbox.close()
        self._outbox.close()
        CURRENT.reset(self._context)

    @property
    def is_cancelled(self) -> bool:
        """Whether the caller has asked to stop. That stands even if the event is cleared for another job."""
        if self._cancel is not None and self._cancel.is_set():
            self._was_cancelled = True
        return self._was_cancelled

    @property
    def reason(self) -> StopReason | None:
        """Why a stop has been asked for, if it has."""
        if self.received is not None:
            return StopReason.INTERRUPTED
        return StopReason.MAX_TIME if time.perf_counter() > self._deadline else None

    def limit(self, seconds: float | None) -> None:
        """Ask for a stop that long from now."""
        self._deadline = math.inf if seconds is None else time.perf_counter() + seconds

    def prepare(self, work: Callable[[], Value]) -> Value:
        """Do work that cannot be halted, and before which there is nothing to lose. A signal ends the program."""
        self._preparing = True
        try:
            return work()
        finally:
            self._preparing = False

    def attempt(
        self, work: Callable[[], Value], grace: float = 0.0, *, least: float = _LEAST_GRACE, obeys_limit: bool = True
    ) -> Value | None:
        """What `work` gives; or None, if it is still going on `grace` seconds after a stop was asked for.

        Work that begins late still gets the `least` seconds.
        """
        self._allow(grace, min(grace, least), obeys_limit)
        try:
            return work()
        except Halted:
            if self.reason is None:  # another MPI rank got the signal
                self._receive(signal.SIGINT)
            return None
        finally:
            self._allow(math.inf)

    def leave(self, message: str) -> NoReturn:
        """End as the signal would have ended the program, or with CancelledError if the caller asked to stop."""
        if self.received == signal.SIGTERM:
            raise SystemExit(f"Terminated. {message}")
        if self.is_cancelled:
            raise CancelledError(message)
        raise KeyboardInterrupt(message)

    def check(self) -> None:
        self._raise_flag_if_due()
        super().check()

    def _allow(self, grace: float, least: float = 0.0, obeys_limit: bool = True) -> None:
        with self._lock:
            self._grace = grace
            self._obeys_limit = obeys_limit
            self._not_before = time.perf_counter() + least
            self.flag[0] = 0

    def _raise_flag_if_due(self) -> None:
        if self.is_cancelled:
            self._receive(signal.SIGINT)
        with self._lock:
            asked = min(self._signalled_at, self._deadline if self._obeys_limit else math.inf)
            if time.perf_counter() >= max(asked + self._grace, self._not_before):
                self.flag[0] = 1

    def _receive(self, number: int) -> None:
        self._signalled_at = min(self._signalled_at, time.perf_counter())
        if self.received != signal.SIGTERM:
            self.received = number

    def _handle(self, number: int, frame: object) -> None:
        self._receive(number)
        if number == signal.SIGINT:
            if self._interrupted or self._preparing:
                raise KeyboardInterrupt
            self._interrupted = True
        elif self._preparing_is_overdue():
            self.leave("Nothing had been computed yet.")

    def _preparing_is_overdue(self) -> bool:
        if self.received != signal.SIGTERM and self.is_cancelled:  # The rest of the caller's program must go on.
            return False
        return self._preparing and time.perf_counter() > self._signalled_at + _PREPARING_GRACE

    def _watch(self) -> None:
        while not self._closed:
            with contextlib.suppress(TimeoutError):
                for number in self._inbox.recv(64):
                    if number in self._handlers_before:
                        self._receive(number)
            self._raise_flag_if_due()
            if self._preparing_is_overdue():
                _thread.interrupt_main(signal.SIGTERM)
                time.sleep(_POLL_SECONDS)


def raise_if_cancelled(cancel: threading.Event | None) -> None:
    """Raise CancelledError if the caller has asked to stop, at a point where there is nothing to keep."""
    if cancel is not None and cancel.is_set():
        raise CancelledError("Nothing had been computed yet.")


@contextlib.contextmanager
def interruptible(cancel: threading.Event | None = None, max_time: float | None = None) -> Iterator[None]:
    """A block that has nothing to keep if it is stopped, and that stops promptly, inside compiled code too.

    Ctrl-C raises KeyboardInterrupt from it, setting `cancel` a CancelledError, and passing `max_time` a TimeoutError.
    """
    if max_time is not None:
        require_between("max_time", max_time, 0)
    is_finished = False
    with Stopper(catch_termination=False, cancel=cancel) as stopper:
        stopper.limit(max_time)
        stopper._allow(0.0)
        stopper._interrupted = True  # There is nothing to save first.
        with contextlib.suppress(Halted):
            yield
            is_finished = True
    if stopper.received is not None:
        stopper.leave("")
    if not is_finished and max_time is not None:
        raise TimeoutError(f"the work was not done within {max_time:g} s, so it has no result. Raise `max_time`.")
