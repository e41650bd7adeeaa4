"""Redraws the comparisons of Chen et al. (2023) from our runs: python -m benchmarks.paper [DIR]

Each fit has one core. Annealing cools by Rt = 0.5, the paper's fastest schedule, for at most 30 temperatures.
NPAG has Pmetrics' limit of 100 cycles.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import npsa
from benchmarks.common import print_table, search_seconds
from datasets.simulate import EXAMPLES
from npsa.display.figures.common import COLOURS, rendered
from npsa.display.figures.comparison import draw_likelihood, draw_support

SCHEDULE: dict[str, Any] = {"rt": 0.5, "max_cycles": 30}
METHODS: dict[str, Any] = {
    "hybrid": npsa.Hybrid(),
    "OSAT": npsa.OSAT(**SCHEDULE),
    "NPSA 3": npsa.NPSA(**SCHEDULE),
    "NPSA 2": npsa.NPSA(choice=2, **SCHEDULE),
    "NPAG": npsa.NPAG(max_cycles=100),
}
SUBJECTS = {"example2": (20, 40, 80), "example3": (15, 30, 60), "example4": (4, 8, 16)}
Runs = dict[tuple[str, int, str], npsa.Result]


def fit(name: str, subjects: int, method: str) -> npsa.Result:
    example = EXAMPLES[name]
    return npsa.fit(
        example.simulate(subjects)[0], example.model, method=METHODS[method], sd_from=example.sd_from, threads=1
    )


def seconds_of(result: npsa.Result) -> float:
    return search_seconds(result.method, result._trace)


def draw_scaling(page: Figure, runs: Runs) -> None:
    page.set_size_inches(11, 4.2)
    for axes, (name, sizes) in zip(page.subplots(1, len(SUBJECTS), sharey=True), SUBJECTS.items(), strict=True):
        for method, colour in zip(METHODS, COLOURS, strict=False):
            axes.loglog(sizes, [seconds_of(runs[name, n, method]) for n in sizes], "o-", color=colour, label=method)
        axes.set(title=f"Example {name[-1]}", xlabel="Subjects", ylabel="Seconds")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.label_outer()
    page.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS), frameon=False)


def main(folder: str = "docs/paper") -> None:
    keys = [(name, n, method) for name, sizes in SUBJECTS.items() for n in sizes for method in METHODS][::-1]
    with ProcessPoolExecutor() as pool:
        runs = dict(zip(keys, pool.map(fit, *zip(*keys, strict=True)), strict=True))
    largest = {name: {method: runs[name, sizes[-1], method] for method in METHODS} for name, sizes in SUBJECTS.items()}
    figures: dict[str, Any] = {
        "time_vs_subjects": partial(draw_scaling, runs=runs),
        "likelihood_vs_time": partial(draw_likelihood, results=largest["example4"]),
        "support_points": partial(
            draw_support,
            thetas={method: result.theta for method, result in largest["example2"].items()},
            truth=EXAMPLES["example2"].simulate(SUBJECTS["example2"][-1])[1],
        ),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, draw in figures.items():
        Path(folder, f"{name}.png").write_bytes(rendered(draw))
    rows = []
    for name, sizes in SUBJECTS.items():
        for method, result in largest[name].items():
            gap = largest[name]["hybrid"].log_likelihood - result.log_likelihood
            growth = [
                np.polyfit(np.log(sizes), np.log([cost(runs[name, n, method]) for n in sizes]), 1)[0]
                for cost in (seconds_of, lambda run: run.model_evaluations)
            ]
            measures = (
                f"{gap:.3f}",
                f"{result.d_bound:.3f}",
                f"{seconds_of(result):.1f}",
                *(f"{g:.1f}" for g in growth),
            )
            rows.append([f"{name[-1]} ({sizes[-1]})", method, *measures])
    print_table(
        ["Example (subjects)", "Method", "Gap", "Bound", "Seconds", "Power of n, time", "Power of n, evaluations"], rows
    )


if __name__ == "__main__":
    main(*sys.argv[1:2])
