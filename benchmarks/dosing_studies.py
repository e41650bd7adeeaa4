"""The time and memory of a large dosing study: python -m benchmarks.dosing_studies

Each is the whole command `npsa pta`, for 12 regimens at steady state and 10 MICs. A yardstick is the time that this
machine takes for one reference solve, so times in yardsticks can be compared between machines.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.common import command, print_table, yardstick

_INTERVALS = (8, 12, 24)  # Each dose is given at each of these, in hours.
_MICS = [2.0**power for power in range(-4, 6)]
_DRAWS = (10_000, 100_000)


@dataclass(frozen=True)
class _DosingCase:
    """A library model, with the medians of its parameters, the doses to try, and any further flags that it needs."""

    model: str
    medians: dict[str, float]
    doses: tuple[int, ...]
    flags: tuple[str, ...] = ()


_CASES = [
    _DosingCase("two_comp_iv_cl", medians={"cl": 4, "v1": 35, "q": 7, "v2": 45}, doses=(500, 1000, 1500, 2000)),
    _DosingCase(
        "voriconazole",
        medians={"ka": 2.2, "vmax0": 9, "km": 10, "vc0": 1.2, "fa1": 0.7, "kcp": 1.7, "kpc": 1.3},
        doses=(100, 150, 200, 250),
        flags=("--covariate", "wt=25"),
    ),
]


def _prepared_command(case: _DosingCase, folder: Path) -> list[str]:
    """Write the case's population into the folder, and give the words of its command, without the number of draws."""
    population = folder / "population.csv"
    lines = [f"{name},{median},30%\n" for name, median in case.medians.items()]
    population.write_text("parameter,median,cv\n" + "".join(lines))
    words = ["pta", str(population), "--model", case.model, *case.flags]
    for dose in case.doses:
        words += [f"--regimen={dose} q{hours}h over 1h" for hours in _INTERVALS]
    words += ["--target", "time above mic >= 50%", "--mics", ",".join(map(str, _MICS))]
    words += ["--out", str(folder / "out"), "--force"]
    return words


def rows(folder: Path) -> Iterator[list[str]]:
    """Run each case with each number of draws, and give its row of the table."""
    for case in _CASES:
        words = _prepared_command(case, folder)
        command(*words, "--draws", "10")  # This compiles the model, which is not to be timed.
        for draws in _DRAWS:
            seconds_per_yardstick = yardstick()
            seconds, peak_megabytes = command(*words, "--draws", str(draws))
            yardsticks = seconds / seconds_per_yardstick
            yield [case.model, f"{draws:,}", f"{seconds:.1f}", f"{yardsticks:,.0f}", f"{peak_megabytes:.0f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["Model", "Subjects", "Seconds", "Yardsticks", "Peak MB"], rows(Path(scratch)))
