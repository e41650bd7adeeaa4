"""The speed tables of the manual and of README.md here: python -m benchmarks.speed [PART...], with PARTS as below.

A time is the best of three, or of as many runs as begin within a minute. Its yardstick is the best of the readings
taken between those runs, so that both come from the machine's quick spells.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks import solvers
from benchmarks.common import command, files, fit, print_table, require_reference, yardstick
from datasets.simulate import EXAMPLES

VARIED = ("voriconazole_varied", "--sd-from", "prediction")
Run = dict[str, Any]


def best(run: Callable[[], Run], key: str = "seconds") -> Run:
    runs, units, began = list[Run](), [yardstick()], time.perf_counter()
    while len(runs) < 3 and time.perf_counter() - began < 60:
        runs.append(run())
        units.append(yardstick())
    quickest = min(runs, key=lambda each: each[key])
    return {**quickest, "time": quickest[key], "yardsticks": quickest[key] / min(units)}


def row(work: str, measured: str, run: Run | None = None) -> list[str]:
    fitted = [f"{run['log_likelihood']:.4f}", f"{run['d_bound']:.4f}"] if run and "d_bound" in run else ["", ""]
    return [work, measured, f"{run['time']:.1f}" if run else "", *fitted]


def timed(work: str, run: Run) -> list[str]:
    return row(work, f"{run['yardsticks']:,.0f} yardsticks", run)


def solve(scratch: Path) -> Iterator[list[str]]:
    for where, found in solvers.timings().items():
        ours, cvode = found[solvers.VECTORISED][0], found[solvers.CVODE][0]
        measured = f"{cvode / ours:.1f} times as fast as CVODE ({ours * 1e6:.1f} µs)"
        yield row(f"One solve, points {where}", measured)


def default(scratch: Path) -> Iterator[list[str]]:
    two, one = (best(lambda threads=threads: fit(*VARIED, "--threads", threads)) for threads in "21")  # type: ignore[misc]
    yield timed("Default fit, voriconazole_varied", two)
    ratio = one["time"] / two["time"]
    yield row("The same on one thread", f"{ratio:.2f} times as long", one)
    yield timed("Default fit, rifapentine", best(lambda: fit("rifapentine")))


def commands(scratch: Path) -> Iterator[list[str]]:
    def unseen() -> Run:
        folder, (data, model) = Path(tempfile.mkdtemp(dir=scratch)), map(Path, files("rifapentine"))
        (folder / "data.csv").write_bytes(data.read_bytes())
        equations = f"#Dif\nXP(1) = -Ka*X(1)\nXP(2) = Ka*X(1) - Ke*X(2)*{1 + time.time() % 1 * 1e-9!r}\n"
        (folder / "model.txt").write_text(f"{model.read_text()}\n{equations}")
        return fit(folder)

    yield timed("The whole command, rifapentine", best(lambda: fit("rifapentine"), "whole"))
    yield timed("`npsa --help`", best(lambda: {"seconds": command("--help")[0]}))
    cold = best(lambda: fit("rifapentine", NPSA_CACHE_DIR=tempfile.mkdtemp(dir=scratch)), "whole")
    yield timed("The whole command with an empty cache", cold)
    yield timed("The whole command with new equations", best(unseen, "whole"))


def report(scratch: Path) -> Iterator[list[str]]:
    run = str(scratch / "run")
    command("fit", *files(VARIED[0]), *VARIED[1:], "--out", run, "--no-report")
    yield timed("`npsa report`, voriconazole_varied", best(lambda: {"seconds": command("report", run)[0]}))


def published(scratch: Path) -> Iterator[list[str]]:
    yield timed("NPAG to convergence, rifapentine", best(lambda: fit("rifapentine", "--method", "npag")))
    osat = best(lambda: fit(*VARIED, "--method", "osat", "--rt", "0.5"))
    yield timed("OSAT (0.5, 20, 10), voriconazole_varied", osat)
    npag = best(lambda: fit(*VARIED, "--method", "npag", "--grid-points", "160042", "--max-cycles", "100"))
    yield timed("NPAG, 160,042 points, 100 cycles, voriconazole_varied", npag)


def npsa(scratch: Path) -> Iterator[list[str]]:
    yield timed("NPSA (0.85, 20, 10), voriconazole", best(lambda: fit("voriconazole", "--method", "npsa")))


def large(scratch: Path) -> Iterator[list[str]]:
    small, folder = best(lambda: fit(*VARIED)), EXAMPLES["voriconazole"].write(scratch / "500", 500)
    run = best(lambda: fit(folder, *VARIED[1:]))
    ratio, memory = run["time"] / small["time"], run["megabytes"]
    yield row("Default fit, 500 subjects", f"{ratio:.1f} times as long as 50 subjects, {memory:.0f} MB", run)


def largest(scratch: Path) -> Iterator[list[str]]:
    closed = EXAMPLES["example2"].write(scratch / "2000", 2000)
    run = best(lambda: fit(closed))
    measured = f"{run['yardsticks']:,.0f} yardsticks, {run['megabytes']:.0f} MB"
    yield row("Default fit, 2,000 subjects of Example 2", measured, run)


PARTS = {part.__name__: part for part in (solve, default, commands, report, published, npsa, large, largest)}


def main(*chosen: str) -> None:
    require_reference()
    print(f"One yardstick is {yardstick() * 1e3:.2f} ms.\n")
    with tempfile.TemporaryDirectory() as scratch:
        rows = (each for name in chosen or PARTS for each in PARTS[name](Path(scratch)))
        print_table(["Work", "Measured", "Seconds", "Log-likelihood", "Bound"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
