"""Simulates the voriconazole example: python -m npsa.datasets.simulate_voriconazole [SUBJECTS] > FILE

Each child has an infusion over 2 h, the same dose by mouth at 24 h, and a sample about every 2 h to 48 h.
Weights, doses and sample times differ, so that no two subjects can share a solve.
"""

import sys

import numpy as np
import pandas as pd

import npsa

# name: (mean, SD) of a normal distribution, cut at the model's range
POPULATION = {
    "ka": (2.26, 0.76),
    "vmax0": (9.23, 3.96),
    "km": (10.32, 4.45),
    "vc0": (1.16, 0.17),
    "fa1": (0.73, 0.07),
    "kcp": (1.75, 0.77),
    "kpc": (1.38, 0.82),
}


def draw_points(count: int, rng: np.random.Generator) -> pd.DataFrame:
    points = {}
    for item in npsa.read_model("voriconazole").parameters:
        values = np.full(count, np.inf)
        while (outside := (values < item.lower) | (values > item.upper)).any():
            values[outside] = rng.normal(*POPULATION[item.name], outside.sum())
        points[item.name] = values
    return pd.DataFrame(points)


def simulate(subjects: int = 50, seed: int = 2023) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    points, tables = draw_points(subjects, rng), []
    for number in range(subjects):
        weight = round(rng.uniform(10, 45), 1)
        doses = pd.DataFrame({"EVID": 1, "TIME": [0, 24], "DUR": [2, 0], "DOSE": round(weight * rng.uniform(7, 11))})
        times = (np.arange(2, 49, 2) + rng.uniform(-0.4, 0.4, 24)).round(2)
        rows = pd.concat([doses, pd.DataFrame({"EVID": 0, "TIME": times, "OUT": -99.0})], ignore_index=True)
        rows = rows.sort_values(["TIME", "EVID"]).assign(WT=weight)
        rows.insert(0, "ID", number + 1)
        true = npsa.predict(rows, "voriconazole", points.iloc[[number]], threads=1)["pred"].to_numpy()
        rows.loc[rows["EVID"] == 0, "OUT"] = rng.normal(true, 0.02 + 0.1 * true).round(4)
        tables.append(rows)
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    simulate(*map(int, sys.argv[1:2])).to_csv(
        sys.stdout, index=False, na_rep=".", float_format="%g", lineterminator="\n"
    )
