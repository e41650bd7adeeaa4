"""How far each published method ends below the maximum, and whether its bound covers that.

python -m benchmarks.methods [PROBLEM[:SD_FROM]...]; each fit has one core.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks.common import fit, print_table, require_reference

METHODS = ["npsa", "npsa --choice 2", "osat", "npag"]
# At their defaults these take many minutes where no two subjects share a solve.
SHORTENED = [
    "npsa --t0 1 --nt 1 --max-cycles 3",
    "osat --rt 0.5 --nt 2 --max-cycles 25",
    "npag --grid-points 10007 --max-cycles 25",
]
PROBLEMS = [
    ("voriconazole", "observation", METHODS),
    ("rifapentine", "observation", METHODS),
    ("bimodal_ke", "observation", METHODS),
    ("voriconazole", "prediction", SHORTENED),
    ("voriconazole_varied", "prediction", SHORTENED),
    ("theophylline", "observation", ["npag"]),
    ("phenobarbital", "observation", ["npag"]),
]


def main(*chosen: str) -> None:
    require_reference()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        fits = {
            (problem, sd_from, method): pool.submit(
                fit, problem, "--sd-from", sd_from, "--threads", "1", "--method", *method.split()
            )
            for problem, sd_from, methods in PROBLEMS
            if not chosen or problem in chosen or f"{problem}:{sd_from}" in chosen
            for method in ("hybrid", *methods)
        }

        def row(problem: str, sd_from: str, method: str) -> list[str]:
            best, own = (fits[problem, sd_from, name].result() for name in ("hybrid", method))
            gap = best["log_likelihood"] - own["log_likelihood"]
            figures = (f"{own['log_likelihood']:.4f}", f"{gap:.4f}", f"{own['d_bound']:.4f}", f"{own['seconds']:.0f}")
            return [f"{problem}, SD from the {sd_from}", f"`{method}`", *figures, own["stop_reason"]]

        header = ["Problem", "Method", "Log-likelihood", "Gap", "Bound", "Seconds", "Stop"]
        print_table(header, (row(*key) for key in fits if key[2] != "hybrid"))


if __name__ == "__main__":
    main(*sys.argv[1:])
