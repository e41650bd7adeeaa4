"""Progress on standard error: a line per cycle, and on a terminal a spinner that names the stage."""

import time
from typing import Self

from rich.console import Console
from rich.text import Text


class Progress:
    def __init__(self, shown: bool) -> None:
        self._console = Console(stderr=True, quiet=not shown, highlight=False, markup=False, soft_wrap=True)
        self._spinner = self._console.status("") if shown and self._console.is_terminal else None
        self._began = time.perf_counter()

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

    def cycle(self, number: int, log_likelihood: float, bound: float | None, points: int) -> None:
        gap = "" if bound is None else f"   bound {bound:9.4f}"
        self._console.print(
            f"cycle {number:3d}   log-likelihood {log_likelihood:12.4f}{gap}   support points {points:4d}   "
            f"{time.perf_counter() - self._began:6.1f} s"
        )
