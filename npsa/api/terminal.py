"""Progress on standard error, for `progress=True`: lines of a log, and on a terminal a spinner that names the stage."""

from typing import TYPE_CHECKING, Self

from rich.console import Console
from rich.text import Text

from npsa.display.wording import worded
from npsa.engine.progress import ProgressUpdate

if TYPE_CHECKING:
    from rich.status import Status

_FIRST_CYCLES = 10  # These are all shown, and later ones at most once a second.


class TerminalProgress:
    """A progress callback. Use it in a `with` block, which takes the spinner away at its end."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
        self._spinner: Status | None = None
        self._last_cycle_at = 0.0
        self._last_heartbeat_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._spinner:
            self._spinner.stop()

    def __call__(self, update: ProgressUpdate) -> None:
        seconds = update.seconds or 0.0
        if update.event in ("stage", "heartbeat") and self._console.is_terminal:
            self._spin(update)
        elif update.event == "stage":
            self._console.print(f"{update} ...")
        elif update.event == "heartbeat":
            self._log_heartbeat(update, seconds)
        elif update.event == "remark":
            self._console.print(worded(update))
        elif update.event == "last_cycle" or (update.cycle or 0) <= _FIRST_CYCLES or seconds > self._last_cycle_at + 1:
            self._last_cycle_at = seconds
            self._console.print(str(update))

    def _spin(self, text: str) -> None:
        if self._spinner is None:
            self._spinner = self._console.status("")
            self._spinner.start()
        self._spinner.update(Text(str(text)))

    def _log_heartbeat(self, text: str, seconds: float) -> None:
        """In a log, these lines come ever more seldom, down to two a minute."""
        silence = seconds - max(self._last_cycle_at, self._last_heartbeat_at)
        if silence > min(max(2.5, seconds / 100), 30):
            self._console.print(str(text))
            self._last_heartbeat_at = seconds
