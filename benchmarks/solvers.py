"""One voriconazole solve with its likelihood, on one core at tolerance 1e-4: vectorised, compiled CVODE and LSODA.

It uses the reference problem voriconazole_varied if that is present, and otherwise the bundled example.
"""

import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import npsa
from benchmarks.common import REFERENCE, print_table
from datasets.simulate import EXAMPLES
from npsa.likelihood.pk import PKLikelihood
from pkmodels.arrays import Floats
from pkmodels.solvers.solver import Solver, System, Tolerance
from pkmodels.subjects import Subject

TOLERANCE = Tolerance(1e-4, 1e-4)
PAIRS, CHECKED, ROUNDS = 5000, 40, 20
VECTORISED, CVODE, LSODA = "Vectorised Runge-Kutta", "Compiled CVODE", "SciPy LSODA, with no likelihood"


def lsoda(subject: Subject, point: Floats, tolerance: float) -> Floats:
    ka, vmax0, km, vc0, fa1, kcp, kpc = point.tolist()
    weight = float(subject.occasions[0].covariates["wt"][0].value)
    vmax, volume = vmax0 * weight**0.75, vc0 * weight
    times, (infusion, oral) = np.array([sample.time for sample in subject.observations]), subject.doses

    def rhs(t: float, x: Floats, rate: float) -> list[float]:
        flow = kcp * x[1] - kpc * x[2]
        return [-ka * x[0], ka * x[0] + rate - vmax * x[1] / (km * volume + x[1]) - flow, flow]

    x, amounts = np.zeros(3), []
    for start, end in pairwise([0, infusion.duration, oral.time, times[-1]]):
        if start == oral.time:
            x[0] += fa1 * oral.amount
        inside = times[(start < times) & (times <= end)]
        rate = infusion.amount / infusion.duration if start == 0 else 0.0
        y = solve_ivp(
            rhs, (start, end), x, "LSODA", np.union1d(inside, end), args=(rate,), rtol=tolerance, atol=tolerance
        ).y
        x = y[:, -1].copy()
        amounts.append(y[1, : len(inside)])
    return np.concatenate(amounts) / volume


def measure(system: System, points: Floats, rng: np.random.Generator) -> dict[str, tuple[float, float]]:
    """Each solver's seconds for a solve, and its worst error in assay SDs."""
    subjects = rng.integers(len(system.samples), size=len(points))

    def by_scipy(count: int, tolerance: float = TOLERANCE.relative) -> Floats:
        return np.array([lsoda(system.data.subjects[subjects[k]], points[k], tolerance) for k in range(count)])

    def by(solver: Solver) -> Callable[[int], Floats]:
        likelihood = PKLikelihood([solver])
        return lambda count: likelihood.pairs(subjects[:count], points[:count], likelihood.beta_start)

    solvers = {VECTORISED: Solver(system, TOLERANCE, TOLERANCE), CVODE: Solver(system, None, TOLERANCE)}
    ways = {
        VECTORISED: (by(solvers[VECTORISED]), PAIRS),
        CVODE: (by(solvers[CVODE]), PAIRS // 30),
        LSODA: (by_scipy, 3),
    }
    seconds = dict.fromkeys(ways, np.inf)
    for _ in range(ROUNDS):  # in turn, so that a slow spell of the machine falls on all alike
        for name, (solve, count) in ways.items():
            began = time.perf_counter()
            solve(count)
            seconds[name] = min(seconds[name], (time.perf_counter() - began) / count)
    truth = by_scipy(CHECKED, 1e-11)
    found = {name: solver.solve(subjects[:CHECKED], points[:CHECKED]).predictions for name, solver in solvers.items()}
    found[LSODA] = by_scipy(CHECKED)
    return {name: (seconds[name], np.max(np.abs(found[name] - truth) / (0.02 + 0.1 * truth))) for name in ways}


def timings() -> dict[str, dict[str, tuple[float, float]]]:
    data = REFERENCE / "voriconazole_varied" / "data.csv"
    data = data if data.exists() else Path(__file__).parents[1] / "datasets" / "voriconazole.csv"
    system, rng = System(npsa.read_data(data), npsa.read_model("voriconazole")), np.random.default_rng(0)
    lower, upper = np.array([[item.lower, item.upper] for item in system.model.parameters]).T
    draws = {
        "near the population": EXAMPLES["voriconazole"].draw_points(PAIRS, rng).to_numpy(),
        "uniform": rng.uniform(lower, upper, (PAIRS, 7)),
    }
    return {where: measure(system, points, rng) for where, points in draws.items()}


def main() -> None:
    rows = [
        [where, name, f"{seconds * 1e6:.1f}", f"{seconds / found[VECTORISED][0]:.0f}", f"{error:.4f}"]
        for where, found in timings().items()
        for name, (seconds, error) in found.items()
    ]
    print_table(["Points", "Solver", "Microseconds", "Times the fastest", "Worst error / assay SD"], rows)


if __name__ == "__main__":
    main()
