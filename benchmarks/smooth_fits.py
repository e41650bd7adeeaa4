"""Fits of the smooth population alone: what they cost, and one log-normal beside other tools' estimates.

    python -m benchmarks.smooth_fits speed [PROBLEM ...]
    python -m benchmarks.smooth_fits others

The other tools' estimates are those that the README of the reference problems gives.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import npsa
from benchmarks.common import REFERENCE, fit, print_table, require_reference, yardstick

_REPEATS = 3
_PROPORTIONAL_ERROR = "#Err\nG=1\n0, 0.1, 0, 0\n"


@dataclass(frozen=True)
class OthersFit:
    """Another `tool`'s `estimates` by our names, and the `equations` of its model. All had a proportional error.

    The population `is_diagonal` if it is known to have had no correlations.
    """

    tool: str
    equations: str
    estimates: dict[str, float]
    is_diagonal: bool = False


_OTHERS = {
    "phenobarbital": OthersFit(
        "NONMEM",
        "#Pri\nCL, 0.001, 0.015\nV0, 0.4, 2.5\nApgar, 0.1\n#Cov\nwt\napgr\n#Sec\nV = V0*wt\n"
        "IF (apgr .LT. 5) V = V*(1 + Apgar)\nKe = CL*wt/V\n#Out\nY(1) = X(1)/V\n",
        {"cl": 0.00470, "v0": 0.984, "apgar": 0.159},
    ),
    "mavoglurant": OthersFit(
        "nlmixr2",
        "#Pri\nCL, 3, 300\nV, 5, 500\nQ, 2, 400\nVP, 10, 1500\n#Sec\nKe = CL/V\nKcp = Q/V\nKpc = Q/VP\n"
        "#Out\nY(1) = 1000*X(1)/V\n",
        {"cl": 28.4, "v": 59.3, "q": 28.9, "vp": 147, "gamma": 1.7},
        is_diagonal=True,
    ),
    "remifentanil": OthersFit(
        "nlmixr2",
        "#Pri\nCL, 0.3, 20\nV1, 0.5, 50\nQ2, 0.1, 20\nV2, 0.5, 100\nQ3, 0.002, 2\nV3, 0.1, 200\n#Dif\n"
        "XP(1) = RATEIV(1) - (CL+Q2+Q3)/V1*X(1) + Q2/V2*X(2) + Q3/V3*X(3)\nXP(2) = Q2/V1*X(1) - Q2/V2*X(2)\n"
        "XP(3) = Q3/V1*X(1) - Q3/V3*X(3)\n#Out\nY(1) = X(1)/V1\n",
        {"cl": 2.46, "v1": 4.91, "q2": 1.73, "v2": 9.07, "q3": 0.065, "v3": 6.44, "gamma": 1.1},
        is_diagonal=True,
    ),
}


def speed(problems: list[str]) -> None:
    rows = (_speed_row(problem) for problem in problems or ["mavoglurant", "remifentanil", "long_histories"])
    print_table(["Study", "Whole command, s", "Yardsticks", "Memory", "Stop"], rows)


def _speed_row(problem: str) -> list[str]:
    """A shared machine changes its pace within a minute, so each run is set against the yardsticks on either side."""
    runs = []
    units = [yardstick()]
    for _ in range(_REPEATS):
        runs.append(fit(problem, "--method", "smooth"))
        units.append(yardstick())
    costs = [2 * run["whole"] / (before + after) for run, before, after in zip(runs, units, units[1:], strict=False)]
    return [
        problem,
        ", ".join(f"{run['whole']:.1f}" for run in runs),
        "; ".join(f"{cost:,.0f}" for cost in costs),
        f"{max(run['megabytes'] for run in runs):.0f} MB",
        runs[0]["stop_reason"],
    ]


def others() -> None:
    rows = []
    for problem, theirs in _OTHERS.items():
        with tempfile.TemporaryDirectory() as folder:
            model = Path(folder, "model.txt")
            model.write_text(theirs.equations + _PROPORTIONAL_ERROR)
            method = npsa.LogNormal(diagonal=theirs.is_diagonal)
            run = npsa.fit(REFERENCE / problem / "data.csv", model, method=method, sd_from="prediction")
        table = npsa.tables(run).table.set_index("name")
        for name, value in theirs.estimates.items():
            estimate, standard_error = table.loc[[name], ["median", "se"]].to_numpy()[0]
            distance = (estimate - value) / standard_error
            rows.append([problem, name, f"{estimate:.3g}", f"{value:g} ({theirs.tool})", f"{distance:+.1f}"])
    print_table(["Study", "Estimate", "npsa", "Other tool", "Difference in standard errors"], rows)


if __name__ == "__main__":
    require_reference()
    job, *arguments = sys.argv[1:]
    if job == "speed":
        speed(arguments)
    else:
        others()
