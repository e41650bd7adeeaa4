"""What the benchmarks share: their data, and a unit of time that carries over between machines."""

import importlib.util
import sys
from pathlib import Path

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


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """In Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)
