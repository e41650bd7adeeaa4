"""What the benchmarks share: their data, and a unit of time that carries over between machines."""

import importlib.util
import itertools
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_SHARED = Path(__file__).resolve().parents[2] / "shared"
REFERENCE = _SHARED / "reference"


def require_reference() -> None:
    if not REFERENCE.is_dir():
        sys.exit(f"This benchmark needs the reference problems in {REFERENCE}.")


def yardstick() -> float:
    """Seconds for SciPy's LSODA to simulate one voriconazole subject, as the reference problems define it."""
    spec = importlib.util.spec_from_file_location("yardstick", _SHARED / "yardstick.py")
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return float(module.yardstick())


def fit(problem: str, *flags: str, ranks: int = 1) -> dict[str, Any]:
    """Fit a reference problem in a process of its own. Gives result.json, with theta.csv and the peak memory."""
    with tempfile.TemporaryDirectory() as out:
        files = [str(REFERENCE / problem / name) for name in ("data.csv", "model.txt")]
        command = [sys.executable, "-m", "npsa", "fit", *files, "--out", out, "--no-report", *flags]
        if ranks > 1:
            command = [str(Path(sysconfig.get_path("scripts"), "mpiexec")), "-n", str(ranks), *command]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        peak = os.wait4(process.pid, 0)[2].ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        theta = Path(out, "theta.csv").read_text()
        return {**json.loads(Path(out, "result.json").read_text()), "megabytes": peak, "theta": theta}


def search_seconds(method: str, trace: list[dict[str, Any]]) -> float:
    """Up to the last cycle but one, and so without the closing bound. Hybrid's bound is part of its search."""
    return float(trace[-1 if method == "hybrid" else -2 :][0]["seconds"])


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    """In Markdown, ready for the docs."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(row)} |", flush=True)
