"""What the benchmarks share: their data, and a unit of time that carries over between machines."""

import importlib.util
import itertools
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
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


def files(problem: str | Path) -> list[str]:
    """Of a reference problem, or of a folder like one."""
    return [str(REFERENCE / problem / name) for name in ("data.csv", "model.txt")]


def command(*arguments: str, ranks: int = 1, **environment: str) -> tuple[float, float]:
    """Run npsa in a process of its own. Gives the wall time, and the peak memory in MB."""
    line, began = [sys.executable, "-m", "npsa", *arguments], time.perf_counter()
    if ranks > 1:
        line = [str(Path(sysconfig.get_path("scripts"), "mpiexec")), "-n", str(ranks), *line]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(line)}")
    return time.perf_counter() - began, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def fit(problem: str | Path, *flags: str, ranks: int = 1, **environment: str) -> dict[str, Any]:
    """result.json, with theta.csv and the whole command's time and memory."""
    with tempfile.TemporaryDirectory() as out:
        whole, peak = command("fit", *files(problem), "--out", out, "--no-report", *flags, ranks=ranks, **environment)
        record = json.loads(Path(out, "result.json").read_text())
        return {**record, "whole": whole, "megabytes": peak, "theta": Path(out, "theta.csv").read_text()}


def search_seconds(method: str, trace: list[dict[str, Any]]) -> float:
    """Up to the last cycle but one, and so without the closing bound. Hybrid's bound is part of its search."""
    return float(trace[-1 if method == "hybrid" else -2 :][0]["seconds"])


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    """In Markdown, ready for the docs."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(row)} |", flush=True)
