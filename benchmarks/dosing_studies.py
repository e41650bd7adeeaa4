"""The time and memory of a large dosing study: python -m benchmarks.dosing_studies

Each is the whole command `npsa pta`, for 12 regimens at steady state and 10 MICs.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import command, print_table, yardstick

# The medians, the flags, and the doses.
_MODELS: dict[str, tuple[dict[str, float], list[str], tuple[int, ...]]] = {
    "two_comp_iv_cl": ({"cl": 4, "v1": 35, "q": 7, "v2": 45}, [], (500, 1000, 1500, 2000)),
    "voriconazole": (
        {"ka": 2.2, "vmax0": 9, "km": 10, "vc0": 1.2, "fa1": 0.7, "kcp": 1.7, "kpc": 1.3},
        ["--covariate", "wt=25"],
        (100, 150, 200, 250),
    ),
}


def rows(folder: Path) -> Iterator[list[str]]:
    for name, (medians, flags, doses) in _MODELS.items():
        population = folder / "population.csv"
        population.write_text(
            "parameter,median,cv\n" + "".join(f"{key},{value},30%\n" for key, value in medians.items())
        )
        regimens = [f"--regimen={dose} q{hours}h over 1h" for dose in doses for hours in (8, 12, 24)]
        mics = ",".join(str(2.0**power) for power in range(-4, 6))
        words = ["pta", str(population), "--model", name, *flags, *regimens, "--mics", mics, "--force"]
        words += ["--target", "time above mic >= 50%", "--out", str(folder / "out")]
        command(*words, "--subjects", "10")  # so that compiling is not timed
        for subjects in (10_000, 100_000):
            unit, (seconds, peak) = yardstick(), command(*words, "--subjects", str(subjects))
            yield [name, f"{subjects:,}", f"{seconds:.1f}", f"{seconds / unit:,.0f}", f"{peak:.0f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["Model", "Subjects", "Seconds", "Yardsticks", "Peak MB"], rows(Path(scratch)))
