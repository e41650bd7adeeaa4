"""Simulates the paper's examples and the tutorial's: python -m npsa.datasets.simulate NAME SUBJECTS DIR [--seed N]

DIR gets data.csv, model.txt and true_parameters.csv.
"""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import npsa

SEED = 2023
_AT_ONCE = 50


def _bolus(rng: np.random.Generator) -> pd.DataFrame:
    return _rows({"TIME": [0], "DUR": 0, "DOSE": 20}, np.array([0.2, 0.4, 0.6, 0.8, 1.0]))


def _infusion(rng: np.random.Generator) -> pd.DataFrame:
    return _rows({"TIME": [0], "DUR": 1, "DOSE": 500}, np.array([1, 2, 4, 6, 8, 12.0]))


def _adult(rng: np.random.Generator) -> pd.DataFrame:
    age, sex = round(rng.uniform(20, 85)), rng.integers(2)
    crcl, weight = np.array([80 * np.exp(0.01 * (50 - age)), 66 + 10 * sex]) * np.exp(rng.normal(0, [0.4, 0.22]))
    doses = {"TIME": [0], "DUR": 1, "DOSE": rng.choice([750, 1000, 1250])}
    return _rows(doses, np.array([1, 1.5, 2, 3, 5, 8, 12, 24])).assign(
        CRCL=round(crcl), WT=round(weight), AGE=age, SEX=sex
    )


def _infusion_then_oral(weight: float, dose: float, times: np.ndarray) -> pd.DataFrame:
    return _rows({"TIME": [0, 24], "DUR": [2, 0], "DOSE": dose}, times).assign(WT=weight)


def _one_child(rng: np.random.Generator) -> pd.DataFrame:
    return _infusion_then_oral(16.5, 180, np.arange(2.0, 49, 2))


def _any_child(rng: np.random.Generator) -> pd.DataFrame:
    weight = round(rng.uniform(10, 45), 1)
    dose = round(weight * rng.uniform(7, 11))
    return _infusion_then_oral(weight, dose, (np.arange(2, 49, 2) + rng.uniform(-0.4, 0.4, 24)).round(2))


def _rows(doses: Mapping[str, object], times: np.ndarray) -> pd.DataFrame:
    parts = [pd.DataFrame({"EVID": 1, **doses}), pd.DataFrame({"EVID": 0, "TIME": times, "OUT": -99.0})]
    return pd.concat(parts).sort_values(["TIME", "EVID"], ignore_index=True)


@dataclass(frozen=True)
class Example:
    """`population` gives each parameter's equally likely normal components as (mean, SD), cut at the model's range."""

    model: Path
    population: Mapping[str, list[tuple[float, float]]]
    design: Callable[[np.random.Generator], pd.DataFrame]
    sd_from: str = "observation"

    def draw_points(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        points = {}
        for item in npsa.read_model(self.model).parameters:
            values = np.full(count, np.inf)
            while (outside := (values < item.lower) | (values > item.upper)).any():
                values[outside] = rng.normal(*rng.choice(self.population[item.name], outside.sum()).T)
            points[item.name] = values
        return pd.DataFrame(points)

    def simulate(self, subjects: int, seed: int = SEED) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The data, and each subject's true parameters."""
        rng, model = np.random.default_rng(seed), npsa.read_model(self.model)
        points, tables, noise = self.draw_points(subjects, rng), [], []
        for number in range(subjects):
            tables.append(rows := self.design(rng))
            rows.insert(0, "ID", number + 1)
            noise.append(rng.normal(size=(rows["EVID"] == 0).sum()))
        own = []
        for first in range(0, subjects, _AT_ONCE):  # `predict` gives every subject at every point
            block = slice(first, first + _AT_ONCE)
            found = npsa.predict(pd.concat(tables[block]), model, points.iloc[block], threads=1)
            own.append(found["pred"][found["id"].astype(int) == found["point"] + first + 1])
        data, true = pd.concat(tables, ignore_index=True), np.concatenate(own)
        sd = np.polynomial.polynomial.polyval(true, model.error.assays[0].coefficients)
        data.loc[data["EVID"] == 0, "OUT"] = (true + sd * np.concatenate(noise)).round(4)
        points.insert(0, "id", np.arange(1, subjects + 1))
        return data, points

    def write(self, folder: Path, subjects: int, seed: int = SEED) -> Path:
        data, truth = self.simulate(subjects, seed)
        folder.mkdir(parents=True)
        data.to_csv(folder / "data.csv", index=False, na_rep=".", float_format="%.10g", lineterminator="\n")
        truth.to_csv(folder / "true_parameters.csv", index=False, lineterminator="\n")
        (folder / "model.txt").write_text(self.model.read_text())
        return folder


_HERE = Path(__file__).parent
_VORICONAZOLE = {
    "ka": [(2.26, 0.76)],
    "vmax0": [(9.23, 3.96)],
    "km": [(10.32, 4.45)],
    "vc0": [(1.16, 0.17)],
    "fa1": [(0.73, 0.07)],
    "kcp": [(1.75, 0.77)],
    "kpc": [(1.38, 0.82)],
}
EXAMPLES = {
    "example2": Example(_HERE / "example2.txt", {"ke": [(0.5, 0.05), (1.5, 0.15)], "v": [(1, 0.2)]}, _bolus),
    "example3": Example(
        _HERE / "example3.txt",
        {"ke": [(0.5, 0.06), (0.8, 0.06)], "v": [(1, 0.2)], "kcp": [(0.5, 0.2)], "kpc": [(2, 0.1)]},
        _bolus,
    ),
    "example4": Example(_HERE / "voriconazole.txt", _VORICONAZOLE, _one_child, "prediction"),
    "infusion": Example(_HERE / "infusion.txt", {"cl": [(3, 0.5), (3, 0.5), (7, 1)], "v": [(30, 4)]}, _infusion),
    "renal": Example(
        _HERE / "renal.txt", {"cl": [(4.5, 0.8)], "v1": [(22, 3)], "q": [(9, 2)], "v2": [(35, 7)]}, _adult
    ),
    # Example 4 with a weight, dose and sample times for each child. voriconazole.csv has 50 of them.
    "voriconazole": Example(_HERE / "voriconazole.txt", _VORICONAZOLE, _any_child, "prediction"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulate an example.")
    parser.add_argument("name", choices=EXAMPLES)
    parser.add_argument("subjects", type=int)
    parser.add_argument("folder", type=Path, help="it must not exist yet")
    parser.add_argument("--seed", type=int, default=SEED)
    given = parser.parse_args()
    if given.subjects < 1 or given.seed < 0 or given.folder.exists():
        parser.error("give at least one subject, a seed of 0 or more, and a folder that does not exist yet")
    EXAMPLES[given.name].write(given.folder, given.subjects, given.seed)


if __name__ == "__main__":
    main()
