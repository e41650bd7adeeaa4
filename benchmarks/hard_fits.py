"""Fits that are shaped like real projects: python -m benchmarks.hard_fits [--against CHECKOUT] [PROBLEM ...]

With --against, each fit is repeated by the code in another checkout, and the table has the ratio of the times.
"""

import argparse
import json
import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import REFERENCE, command, files, print_table, require_reference, yardstick
from benchmarks.studies import STUDIES

_SPARSE = ("--sd-from", "prediction")
# Each has its folder, its data file and its flags.
_PROBLEMS = {
    "metabolite": ("metabolite", "data.csv", ()),
    "two_metabolites": ("two_metabolites", "data.csv", ()),
    "infusions": ("infusions", "data.csv", _SPARSE),
    "infusions_300": ("infusions", "data_300.csv", _SPARSE),
    "infusions_1000": ("infusions", None, _SPARSE),
    "long_histories": ("long_histories", "data.csv", ("--max-time", "480")),
}


def _fit(name: str, seed: int, scratch: Path, checkout: str | None = None) -> dict[str, Any]:
    folder, data, flags = _PROBLEMS[name]
    path = REFERENCE / folder / data if data else scratch / "simulated.csv"
    if not path.exists():
        study = replace(STUDIES["log-normal, sparse"], subjects=1000)
        study.data(np.random.default_rng(1)).to_csv(path, index=False)
    out, environment = scratch / "run", {"PYTHONPATH": checkout, "PYTHONSAFEPATH": "1"} if checkout else {}
    line = ["fit", str(path), files(folder)[1], *flags, "--seed", str(seed), "--out", str(out), "--force"]
    _, peak = command(*line, "--no-report", ranks=1, **environment)
    return {**json.loads((out / "result.json").read_text()), "megabytes": peak}


def rows(names: list[str], seeds: int, against: str | None, scratch: Path) -> Iterator[list[str]]:
    for name in names:
        unit, fits = yardstick(), [_fit(name, seed, scratch) for seed in range(1, seeds + 1)]
        seconds = statistics.median(fit["seconds"] for fit in fits)
        row = [
            name,
            ", ".join(f"{fit['log_likelihood']:.4f}" for fit in fits),
            f"{max(fit['d_bound'] for fit in fits):.4f}",
            f"{seconds:.1f}",
            f"{seconds / min(unit, yardstick()):,.0f}",
            f"{statistics.median(fit['model_evaluations'] for fit in fits) / 1e6:.1f}",
            f"{max(fit['megabytes'] for fit in fits):.0f}",
        ]
        if against:
            others = [_fit(name, seed, scratch, against)["seconds"] for seed in range(1, seeds + 1)]
            row.append(f"{statistics.median(others) / seconds:.1f}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(_PROBLEMS))
    parser.add_argument("--against")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    require_reference()
    header = [
        "Problem",
        "Log-likelihood by seed",
        "Largest bound",
        "Seconds",
        "Yardsticks",
        "Million solves",
        "Peak MB",
    ]
    with tempfile.TemporaryDirectory() as scratch:
        found = rows(given.problems, given.seeds, given.against, Path(scratch))
        print_table([*header, *["Times as fast"] * bool(given.against)], found)


if __name__ == "__main__":
    main()
