"""What a second thread does while a search lasts: it shows progress, saves a provisional run and says what is slow."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from npsa.engine.problems import Problem
from npsa.engine.progress import Progress
from npsa.engine.search import MOST_SPENT_SAVING, Search
from npsa.fitters.numerics.mixture import Mixture
from pkmodels.solvers.halt import Halted

BEAT_SECONDS = 3.0
FIRST_SAVE_SECONDS = 6.0
SLOW_SECONDS = 30.0


@contextlib.contextmanager
def meanwhile(
    problem: Problem, search: Search, progress: Progress, save: Callable[[Mixture], None] | None
) -> Iterator[None]:
    """The thread solves with memory of its own, so it does not change the fit's course."""
    over = threading.Event()
    began = time.perf_counter()

    def attend() -> None:
        saved = None
        due = FIRST_SAVE_SECONDS
        explained = not progress.is_watched
        with contextlib.suppress(Halted):
            while not over.wait(BEAT_SECONDS):
                state = search.reached.state
                seconds = time.perf_counter() - began
                progress.beat(state.cycle + 1 if state else None, search.seconds, int(search.counts[0]))
                if save and seconds >= due and (latest := search.latest) is not None and latest is not saved:
                    save(saved := latest)
                    due = seconds + (time.perf_counter() - began - seconds) / MOST_SPENT_SAVING
                if seconds >= SLOW_SECONDS and not explained:
                    progress.say(problem.slowness())
                    explained = True

    thread = threading.Thread(target=attend, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
