"""Fits on one and on two MPI ranks, with one thread a rank, on voriconazole_varied.

It also weighs a batch's messages against its computing, to estimate how far that scales.
"""

import pickle
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np

from benchmarks.common import REFERENCE, fit, print_table, require_reference, search_seconds
from npsa.api import make_problem
from npsa.likelihood.ranks import world

# The first cycles cost what later ones do, so a few are enough.
METHODS = ["hybrid", "npsa --ns 10 --nt 1 --max-cycles 3", "osat --max-cycles 6"]
FILES = [REFERENCE / "voriconazole_varied" / name for name in ("data.csv", "model.txt")]


def speedups() -> None:
    rows = []
    for method in METHODS:
        flags = ("--sd-from", "prediction", "--threads", "1", "--method", *method.split())
        one, two = (fit("voriconazole_varied", *flags, ranks=ranks) for ranks in (1, 2))
        times = [search_seconds(result["method"], result["trace"]) for result in (one, two)]
        same = "yes" if one["theta"] == two["theta"] else "NO"
        rows.append([f"`{method}`", *(f"{seconds:.1f}" for seconds in times), f"{times[0] / times[1]:.2f}", same])
    print_table(["Method", "One rank, s", "Two ranks, s", "Ratio", "Same theta.csv"], rows)


def messages() -> None:
    """On two ranks: one proposed matrix of NPSA's, and an exchange of messages of its size."""
    likelihood, ranks = make_problem(FILES[0], FILES[1], "auto", "prediction", 1).likelihood, world()
    points = likelihood.theta.draw(np.random.default_rng(0), len(likelihood))
    request, reply = (points[::2], np.arange(len(likelihood))), np.zeros((len(points) // 2, len(likelihood)))

    def measure() -> None:
        began = time.perf_counter()
        for _ in range(20):
            likelihood.matrix(points, likelihood.beta_start)
        computed = time.perf_counter()
        for _ in range(2000):
            ranks.ask(lambda *_: reply, [request] * 2)
        print(
            f"\nOne NPSA matrix: {(computed - began) / 20 * 1e3:.1f} ms to compute on one rank. On two, each is sent "
            f"{len(pickle.dumps(request)):,} bytes and returns {len(pickle.dumps(reply)):,}, "
            f"in {(time.perf_counter() - computed) / 2000 * 1e3:.3f} ms."
        )

    ranks.lead(measure, lambda *_: reply)


def main() -> None:
    require_reference()
    if world().size > 1:
        messages()
        return
    speedups()
    mpiexec = Path(sysconfig.get_path("scripts"), "mpiexec")
    subprocess.run([mpiexec, "-n", "2", sys.executable, "-m", "benchmarks.mpi"], check=True)


if __name__ == "__main__":
    main()
