"""How long a run on long_histories takes to end after a request to stop, in each of its phases."""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import npsa
from benchmarks.common import files, print_table, require_reference

DATA, MODEL = map(str, files("long_histories"))
FIT = ["fit", DATA, MODEL]
EVALUATE = ["evaluate", DATA, MODEL, "--points", str(Path(DATA).with_name("truth.csv"))]
BRIEF_NPAG = [*FIT, "--method", "npag", "--grid-points", "20", "--max-cycles", "1"]
# phase: (the command, the line of progress that announces the phase, seconds to wait after that)
PHASES = {
    "reading": (FIT, "Reading", 0.1),
    "hybrid's first screen": (FIT, "Running", 1),
    "hybrid's climbs": (FIT, "Running", 40),
    **{name: ([*FIT, "--method", name], "Running", 8) for name in ("npsa", "osat", "npag")},
    "the bound of npag": (BRIEF_NPAG, "Estimating", 5),
    "scoring in evaluate": (EVALUATE, "Running", 0.1),
    "CVODE's check in evaluate": (EVALUATE, "Running", 3),
    "the bound in evaluate": (EVALUATE, "Estimating", 5),
}


def stopped(command: list[str], mark: str, wait: float, terminate: bool) -> list[str]:
    """The seconds from the request to the end of the process, and what was saved."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [sys.executable, "-m", "npsa", *command, "--out", str(out := Path(folder, "run"))]
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
            assert process.stderr is not None
            next(line for line in process.stderr if line.startswith(mark))
            time.sleep(wait)
            if terminate:
                process.send_signal(signal.SIGTERM)
            asked = time.perf_counter()
            process.communicate()
        seconds, run = time.perf_counter() - asked, npsa.load(out)
        return [f"{seconds:.1f}", f"{run.log_likelihood:.1f}", f"{run.pred['post_mean'].notna().mean():.0%}"]


def rows() -> Iterator[list[str]]:
    stopped([*FIT, "--max-time", "0.1"], "Running", 0, terminate=False)  # fills the cache
    for method in ("hybrid", "npsa", "osat", "npag"):
        yield [
            f"`--max-time 10`, {method}",
            *stopped([*FIT, "--method", method, "--max-time", "10"], "Running", 10, False),
        ]
    for phase, (command, mark, wait) in PHASES.items():
        yield [f"SIGTERM: {phase}", *stopped(command, mark, wait, terminate=True)]


if __name__ == "__main__":
    require_reference()
    print_table(["Request", "Seconds to the end", "Log-likelihood saved", "Predictions made"], rows())
