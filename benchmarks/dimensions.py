"""How cost and gap grow with the number of random parameters: python -m benchmarks.dimensions

Twenty subjects get one dose each of several drugs. Each drug has one compartment, and so two parameters, and is sampled
five times. The subjects' parameters are correlated only by chance. Gaps are to the best of three seeds of `hybrid`.
"""

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import print_table, search_seconds
from pkmodels.model import Model

SUBJECTS, TIMES = 20, (0.5, 1.0, 2.0, 4.0, 8.0)


def study(drugs: int) -> tuple[pd.DataFrame, Model]:
    rng, builder, rows = np.random.default_rng(drugs), npsa.ModelBuilder(), list[dict[str, float]]()
    for drug in range(1, drugs + 1):
        central = builder.compartment(f"x{drug}")
        builder.bolus(central, input=drug)
        builder.flow(central, None, builder.parameter(f"ke{drug}", 0.02, 1) * central)
        builder.output(central / builder.parameter(f"v{drug}", 5, 50), assay=(0.1, 0.1, 0, 0), fix_error=True)
    for subject in range(SUBJECTS):
        ke, volume = rng.lognormal(np.log([0.25, 20]), 0.3, (drugs, 2)).T
        rows += [{"id": subject, "time": 0, "dose": 100, "input": drug + 1} for drug in range(drugs)]
        for time in TIMES:
            true = 100 / volume * np.exp(-ke * time)
            seen = rng.normal(true, 0.1 + 0.1 * true)
            rows += [{"id": subject, "time": time, "out": y, "outeq": drug + 1} for drug, y in enumerate(seen)]
    return pd.DataFrame(rows), builder.build()


def row(size: int) -> list[str]:
    data, model = study(size // 2)
    ours = [npsa.fit(data, model, seed=seed) for seed in (1, 2, 3)]
    best, cells = max(result.log_likelihood for result in ours), [str(size)]
    for result in (min(ours, key=lambda each: each.log_likelihood), npsa.fit(data, model, method="npag")):
        gap, seconds = best - result.log_likelihood, search_seconds(result.method, result._trace)
        cells += [f"{seconds:.1f}", f"{result.model_evaluations / 1e6:.2f}", f"{gap:.3f}", f"{result.d_bound:.3f}"]
    return cells


def main() -> None:
    measures = [
        f"{name}: {what}" for name in ("hybrid", "NPAG") for what in ("s", "million evaluations", "gap", "bound")
    ]
    print_table(["Parameters", *measures], map(row, (2, 4, 8, 12, 16)))


if __name__ == "__main__":
    main()
