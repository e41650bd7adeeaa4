"""The default fit of each reference problem through the command line: python -m benchmarks.reference_fits [SEEDS]"""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.common import REFERENCE, fit, print_table, require_reference, yardstick

# (problem, SD from): the best known log-likelihood. docs/performance.md says where each comes from.
BEST_KNOWN = {
    ("rifapentine", "observation"): -215.7092,
    ("theophylline", "observation"): -140.8328,
    ("bimodal_ke", "observation"): 172.4459,
    ("phenobarbital", "observation"): -426.4359,
    ("voriconazole", "observation"): 1156.6844,
    ("voriconazole", "prediction"): 1167.9406,
    ("voriconazole_varied", "prediction"): 1359.6893,
}
WARFARIN = Path(__file__).parents[1] / "datasets" / "indirect_response.txt"


def row(problem: str | Path, sd_from: str, seeds: int, unit: float) -> list[str]:
    fits = [fit(problem, "--sd-from", sd_from, "--seed", str(seed)) for seed in range(1, seeds + 1)]
    reached, seconds = sorted(f["log_likelihood"] for f in fits), min(f["seconds"] for f in fits)
    return [
        f"{Path(problem).name}, SD from the {sd_from}",
        f"{BEST_KNOWN[problem, sd_from]:.4f}" if isinstance(problem, str) else "",
        f"{reached[0]:.4f} to {reached[-1]:.4f}",
        f"{max(f['d_bound'] for f in fits):.4f}",
        f"{seconds:.1f}",
        f"{seconds / unit:,.0f}",
        f"{max(f['megabytes'] for f in fits):.0f}",
    ]


def main(seeds: int = 3) -> None:
    require_reference()
    unit = yardstick()
    print(f"One yardstick is {unit * 1e3:.2f} ms.\n")
    header = ["Problem", "Best known", "Reached", "Largest bound", "Seconds", "Yardsticks", "Peak MB"]
    with tempfile.TemporaryDirectory() as scratch:
        warfarin = Path(shutil.copytree(REFERENCE / "warfarin", Path(scratch, "warfarin")))
        warfarin.chmod(0o700)
        shutil.copy(WARFARIN, warfarin / "model.txt")
        problems: list[tuple[str | Path, str]] = [(warfarin, "observation"), *BEST_KNOWN]
        print_table(header, (row(*problem, seeds, unit) for problem in problems))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
