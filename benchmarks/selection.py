"""How often covariates, structures and intervals come out right: python -m benchmarks.selection PART...

The parts are `covariates`, `structures` and `intervals`, which simulate their studies, and `reference`.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import REFERENCE, print_table, require_reference, yardstick
from benchmarks.studies import STUDIES, Generator, Study

_QUICK = npsa.Hybrid(max_cycles=1)  # the support points are only the smooth population's start
TRUE_EFFECTS = {("cl", "crcl"): 0.6, ("v", "sex"): 0.3}
_STRUCTURES: dict[str, tuple[dict[str, float], float]] = {
    "one_comp_iv": ({"cl": 4, "v": 30}, 0.5),
    "two_comp_iv": ({"cl": 4, "q": 9, "v2": 45, "v1": 18}, 0.5),
    "one_comp_oral": ({"ka": 1.2, "cl": 4, "v": 30}, 0),
    "one_comp_oral-lag": ({"ka": 1.5, "cl": 4, "v": 30, "tlag": 0.6}, 0),
    "two_comp_oral": ({"ka": 2, "cl": 5, "q": 7, "v3": 60, "v2": 20}, 0),
}


def with_covariates(study: Study, has_effects: bool, rng: Generator) -> pd.DataFrame:
    """Renal function falls with age, and men are heavier. With `has_effects`, those of TRUE_EFFECTS act."""
    count = study.subjects
    age, sex = rng.uniform(20, 85, count), rng.integers(0, 2, count)
    crcl = 90 * np.exp(-0.012 * (age - 50) + 0.35 * rng.normal(size=count))
    weight = (66 + 12 * sex) * np.exp(0.17 * rng.normal(size=count))
    covariates = pd.DataFrame({"crcl": crcl, "age": age, "sex": sex, "wt": weight, "site": rng.integers(1, 4, count)})
    points = study.draw(count, rng)
    if has_effects:
        points["cl"] *= (crcl / 90) ** TRUE_EFFECTS["cl", "crcl"]
        points["v"] *= np.exp(TRUE_EFFECTS["v", "sex"] * sex)
    return study.data(rng, points).join(covariates.round(1), on="id")


def searched(study: Study, has_effects: bool, seed: int) -> pd.DataFrame:
    data = with_covariates(study, has_effects, np.random.default_rng(seed))
    return npsa.covariates(npsa.fit(data, study.model, sd_from="prediction", method=_QUICK)).table


def covariates() -> Iterator[list[str]]:
    for name in ("log-normal, sparse", "two groups"):
        tables = [searched(replace(STUDIES[name], subjects=80), False, seed) for seed in range(20)]
        yield [f"No effect; {name}", "anything is selected", f"{sum(each.selected.any() for each in tables)} of 20"]
    tables = [searched(replace(STUDIES["two groups"], subjects=80), True, 100 + seed) for seed in range(20)]
    found = [set(each[each.selected].set_index(["parameter", "covariate"]).index) for each in tables]
    yield ["Two effects; two groups", "both are selected", f"{sum(each >= set(TRUE_EFFECTS) for each in found)} of 20"]
    yield ["", "another is selected too", f"{sum(bool(each - set(TRUE_EFFECTS)) for each in found)} of 20"]
    rows = pd.concat(tables).query("form != 'exponential'")
    for (parameter, covariate), true in TRUE_EFFECTS.items():
        own = rows[(rows.parameter == parameter) & (rows.covariate == covariate)]
        own_true = np.where(own.level == 0, -true, true)  # if men are the reference
        holds = ((own.low < own_true) & (own_true < own.high)).sum()
        yield ["", f"the interval holds the effect of {covariate}", f"{holds} of 20"]


def rich_study(structure: str, subjects: int, rng: Generator) -> pd.DataFrame:
    """Eleven samples after one dose, with an SD of 0.03 + 10%."""
    medians, duration = _STRUCTURES[structure]
    times = [0, 0.25, 0.5, 1, 1.5, 2, 3, 5, 8, 12, 18, 24]
    design = pd.DataFrame({"time": times, "dose": [300] + [None] * 11, "dur": duration, "out": [None] + [-99] * 11})
    points = pd.DataFrame({name: value * np.exp(0.25 * rng.normal(size=subjects)) for name, value in medians.items()})
    model = structure.removesuffix("-lag").replace("oral", "bolus") + "_cl"
    true = npsa.predict(design.assign(id=1), model, points).pivot(index="point", columns="time", values="pred")
    levels = rng.normal(true, 0.03 + 0.1 * true)
    return pd.concat(design.assign(id=k, out=[None, *own]) for k, own in enumerate(levels))


def structures() -> Iterator[list[str]]:
    for seed, true in enumerate([*_STRUCTURES] * 2):
        compared = npsa.structures(rich_study(true, 20, np.random.default_rng(seed)))
        own = compared.table[compared.table.run.str.rpartition("-")[0] == true]
        yield [true, f"{compared.chosen} is chosen", f"the true one: {own.cv_verdict.iloc[0]}"]


def covered(study: Study, seed: int) -> pd.Series:
    """Whether each parameter's interval holds its true median."""
    rng = np.random.default_rng(seed)
    run = npsa.fit(study.data(rng), study.model, sd_from="prediction", method=_QUICK)
    table, true = npsa.tables(run).table.set_index("name").loc[study.model.names], study.draw(100_000, rng).median()
    return (table.low < true[table.index]) & (true[table.index] < table.high)


def intervals() -> Iterator[list[str]]:
    for name, subjects in (("log-normal, sparse", 60), ("two groups", 40), ("skewed, correlated", 30)):
        shares = pd.DataFrame([covered(replace(STUDIES[name], subjects=subjects), seed) for seed in range(50)]).mean()
        each = ", ".join(f"{key} {share:.0%}" for key, share in shares.items())
        yield [f"{name}, {subjects} subjects", "the interval holds the median", f"{shares.mean():.0%} ({each})"]


def reference() -> Iterator[list[str]]:
    require_reference()
    unit, folder = yardstick(), REFERENCE / "infusions"

    def cost(began: float) -> str:
        return f"{time.perf_counter() - began:.0f} s, {(time.perf_counter() - began) / unit:,.0f} yardsticks"

    with tempfile.TemporaryDirectory() as work:
        plain = Path(work, "model.txt")
        plain.write_text(
            "#Pri\nCL, 0.001, 0.03\nV, 0.3, 6\n#Sec\nKe = CL/V\n#Out\nY(1) = X(1)/V\n#Err\nG=2\n.5,.05,0,0"
        )
        for data, model in (
            (folder / "data_300.csv", folder / "model.txt"),
            (REFERENCE / "phenobarbital/data.csv", plain),
        ):
            run = npsa.fit(data, model, sd_from="prediction")
            began, found = time.perf_counter(), npsa.covariates(run).table.query("selected")
            words = (
                f"{r.covariate} on {r.parameter} {r.estimate:.2f} ({r.low:.2f} to {r.high:.2f})"
                for r in found.itertuples()
            )
            yield [f"{data.parent.name}, covariates", ", ".join(words), cost(began)]
    for name in ("theophylline", "warfarin"):
        began, compared = time.perf_counter(), npsa.structures(REFERENCE / name / "data.csv")
        yield [f"{name}, structures", f"{compared.chosen} is chosen", cost(began)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (covariates, structures, intervals, reference)}
    print_table(["Study", "Outcome", "Measured"], (row for name in sys.argv[1:] or parts for row in parts[name]()))
