"""Fits on one and on two MPI ranks, with one thread a rank, on voriconazole_varied.

It also weighs a batch's messages against its computing, to estimate how far that scales.
"""

import pickle
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import npsa
from benchmarks.common import files, print_table, require_reference
from npsa.engine.plans import make_problem
from npsa.engine.search import fit_mixture
from npsa.fitters.numerics.groups import compile_climbs
from npsa.likelihood.ranks import Ranks, world

# The first cycles cost what later ones do, so a few are enough.
METHODS: list[Any] = [
    npsa.Hybrid(),
    npsa.NPSA(ns=10, nt=1, max_cycles=2),
    npsa.OSAT(max_cycles=3),
    npsa.NPAG(grid_points=3000, max_cycles=4),
]
FILES, ROUNDS = files("voriconazole_varied"), 3


def speedups() -> None:
    """Rank 0 searches alone and then with rank 1, in turn, so that a slow spell of the machine falls on both."""
    likelihood, ranks = make_problem(FILES[0], FILES[1], "auto", "prediction", 1).likelihood, world()
    compile_climbs()
    for method in METHODS:
        method._fitter().compile()

    def search(method: Any, among: Ranks) -> tuple[float, bytes]:
        likelihood.ranks, rng, began = among, np.random.default_rng(1), time.perf_counter()
        mixture, _ = fit_mixture(likelihood, method, rng)
        return time.perf_counter() - began, mixture.points.tobytes()

    def row(method: Any) -> list[str]:
        rounds = [[search(method._fitter(), among) for among in (Ranks(), ranks)] for _ in range(ROUNDS)]
        (one, points), (two, shared) = map(min, zip(*rounds, strict=True))
        return [f"`{method.name}`", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", "yes" if points == shared else "NO"]

    header = ["Method", "One rank, s", "Two ranks, s", "Ratio", "Same points"]
    with threadpool_limits(1):
        ranks.lead(lambda: print_table(header, map(row, METHODS)), likelihood.serve)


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
        speedups()
        messages()
        return
    mpiexec = Path(sysconfig.get_path("scripts"), "mpiexec")
    subprocess.run([mpiexec, "-n", "2", sys.executable, "-m", "benchmarks.mpi"], check=True)


if __name__ == "__main__":
    main()
