"""Turns Ctrl-C, SIGTERM and a time limit into a request to stop, which a fit can honour without loss."""

import math
import signal
import threading
import time
from typing import Any, Self

from npsa.fitters.method import StopReason


class Stopped(Exception):
    def __init__(self, reason: StopReason) -> None:
        super().__init__(reason)
        self.reason = reason


class Stopper:
    """Catches the signals while it is entered. A second Ctrl-C is not caught."""

    def __init__(self, max_time: float | None, catch_termination: bool) -> None:
        self._limit = math.inf if max_time is None else max_time
        self._signals = [signal.SIGINT, *[signal.SIGTERM] * catch_termination]
        self._previous: dict[int, Any] = {}
        self.received: int | None = None

    def __enter__(self) -> Self:
        self._deadline = time.perf_counter() + self._limit
        if threading.current_thread() is threading.main_thread():
            for number in self._signals:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _receive(self, number: int, frame: object) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number

    def check(self) -> None:
        if self.received is not None:
            raise Stopped(StopReason.INTERRUPTED)
        if time.perf_counter() > self._deadline:
            raise Stopped(StopReason.MAX_TIME)
