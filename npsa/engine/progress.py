"""Progress on standard error: a line per cycle, and on a terminal a spinner that names the stage."""

from typing import Self

from rich.console import Console
from rich.text import Text

from npsa.likelihood.ranks import is_root
from npsa.results.tables import Cycle


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown = shown and is_root()
        self._console = Console(stderr=True, quiet=not shown, highlight=False, markup=False, soft_wrap=True)
        self._spinner = self._console.status("") if shown and self._console.is_terminal else None
        self._last_shown = self._last_beat = 0.0

    def __enter__(self) -> Self:
        if self._spinner:
            self._spinner.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._spinner:
            self._spinner.stop()

    def stage(self, name: str) -> None:
        if self._spinner:
            self._spinner.update(Text(name))
        else:
            self._console.print(f"{name} ...")

    def say(self, text: str) -> None:
        if text:
            self._console.print(text)

    def beat(self, cycle: int | None, seconds: float, evaluations: int) -> None:
        """Show that a long step is going on. In a log, the lines come ever more seldom, down to two a minute."""
        text = f"{f'cycle {cycle}' if cycle else 'the start'} under way, {seconds:.0f} s, {evaluations:,} evaluations"
        silence = seconds - max(self._last_shown, self._last_beat)
        if self._spinner:
            self._spinner.update(Text(text))
        elif silence > min(max(2.5, seconds / 100), 30):
            self._console.print(text)
            self._last_beat = seconds

    def cycle(self, cycle: Cycle, always: bool = False) -> None:
        """After the first few, at most one a second."""
        if not (always or cycle.number <= 10 or cycle.seconds > self._last_shown + 1):
            return
        self._last_shown = cycle.seconds
        bound = "" if cycle.bound is None else f"   bound {cycle.bound:.4f}"
        self._console.print(
            f"cycle {cycle.number:4d} {cycle.seconds:7.1f} s   log-likelihood {cycle.log_likelihood:12.4f}   "
            f"support points {cycle.points:4d}{bound}"
        )
