"""How often covariates, structures and intervals come out right: python -m benchmarks.selection PART...

The parts are `covariates`, `structures` and `intervals`, which simulate their studies, and `reference`, which times the
searches on real data. Each yields rows of the printed table: the study, the outcome, and what was measured.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import REFERENCE, print_table, require_reference, yardstick
from benchmarks.studies import STUDIES, Generator, Study

TRUE_EFFECTS = {("cl", "crcl"): 0.6, ("v", "sex"): 0.3}
"""The true coefficient for each pair of a parameter and a covariate that acts on it."""
_QUICK_METHOD = npsa.Hybrid(max_cycles=1)  # The support points are only the smooth population's start.
_COVARIATE_STUDIES = 20  # So many are simulated for each row about covariates,
_INTERVAL_STUDIES = 100  # and so many for each row about intervals.
_PHENOBARBITAL_MODEL = "#Pri\nCL, 0.001, 0.03\nV, 0.3, 6\n#Sec\nKe = CL/V\n#Out\nY(1) = X(1)/V\n#Err\nG=2\n.5,.05,0,0"


class _TrueStructure(NamedTuple):
    """The medians of a structure's parameters, and the duration of its dose."""

    medians: dict[str, float]
    duration: float


_STRUCTURES = {
    "one_comp_iv": _TrueStructure({"cl": 4, "v": 30}, duration=0.5),
    "two_comp_iv": _TrueStructure({"cl": 4, "q": 9, "v2": 45, "v1": 18}, duration=0.5),
    "one_comp_oral": _TrueStructure({"ka": 1.2, "cl": 4, "v": 30}, duration=0),
    "one_comp_oral-lag": _TrueStructure({"ka": 1.5, "cl": 4, "v": 30, "tlag": 0.6}, duration=0),
    "two_comp_oral": _TrueStructure({"ka": 2, "cl": 5, "q": 7, "v3": 60, "v2": 20}, duration=0),
    "one_comp_transit": _TrueStructure({"mtt": 1.5, "ka": 1.5, "cl": 4, "v": 30}, duration=0),
    "one_comp_zero_order": _TrueStructure({"d1": 2.5, "cl": 4, "v": 30}, duration=0),
    "one_comp_iv-saturable": _TrueStructure({"vmax": 25, "km": 3, "v": 30}, duration=0.5),
}


def with_covariates(study: Study, has_effects: bool, rng: Generator) -> pd.DataFrame:
    """Simulated data of the study, with five covariates. With `has_effects`, those of TRUE_EFFECTS act.

    Renal function falls with age, and men are heavier.
    """
    count = study.subjects
    age = rng.uniform(20, 85, count)
    sex = rng.integers(0, 2, count)
    crcl = 90 * np.exp(-0.012 * (age - 50) + 0.35 * rng.normal(size=count))
    weight = (66 + 12 * sex) * np.exp(0.17 * rng.normal(size=count))
    site = rng.integers(1, 4, count)
    by_subject = pd.DataFrame({"crcl": crcl, "age": age, "sex": sex, "wt": weight, "site": site})
    points = study.draw(count, rng)
    if has_effects:
        points["cl"] *= (crcl / 90) ** TRUE_EFFECTS["cl", "crcl"]
        points["v"] *= np.exp(TRUE_EFFECTS["v", "sex"] * sex)
    return study.data(rng, points).join(by_subject.round(1), on="id")


def searched(study: Study, has_effects: bool, seed: int) -> pd.DataFrame:
    """Simulate the study with covariates, fit it, and return the table of its covariate search."""
    data = with_covariates(study, has_effects, np.random.default_rng(seed))
    run = npsa.fit(data, study.model, sd_from="prediction", method=_QUICK_METHOD)
    return npsa.covariates(run).table


def _repeated_searches(study_name: str, has_effects: bool, first_seed: int) -> list[pd.DataFrame]:
    """The tables of the searches of many simulated studies, each of 80 subjects."""
    study = replace(STUDIES[study_name], subjects=80)
    return [searched(study, has_effects, first_seed + number) for number in range(_COVARIATE_STUDIES)]


def _selected_pairs(table: pd.DataFrame) -> set[tuple[str, str]]:
    return {(row.parameter, row.covariate) for row in table.itertuples() if row.selected}


def covariates() -> Iterator[list[str]]:
    """How often the search selects a false relation, finds the true ones, and has an interval that holds them."""
    for name in ("log-normal, sparse", "two groups"):
        tables = _repeated_searches(name, has_effects=False, first_seed=0)
        with_any = sum(table.selected.any() for table in tables)
        yield [f"No effect; {name}", "anything is selected", f"{with_any} of {len(tables)}"]

    tables = _repeated_searches("two groups", has_effects=True, first_seed=100)
    selections = [_selected_pairs(table) for table in tables]
    with_both = sum(pairs >= set(TRUE_EFFECTS) for pairs in selections)
    with_another = sum(bool(pairs - set(TRUE_EFFECTS)) for pairs in selections)
    yield ["Two effects; two groups", "both are selected", f"{with_both} of {len(tables)}"]
    yield ["", "another is selected too", f"{with_another} of {len(tables)}"]

    in_true_forms = pd.concat(tables).query("form != 'exponential'")
    for (parameter, covariate), effect in TRUE_EFFECTS.items():
        rows = in_true_forms[(in_true_forms.parameter == parameter) & (in_true_forms.covariate == covariate)]
        true_values = np.where(rows.level == 0, -effect, effect)  # The sign changes if men are the reference.
        holding = ((rows.low < true_values) & (true_values < rows.high)).sum()
        yield ["", f"the interval holds the effect of {covariate}", f"{holding} of {len(tables)}"]


def rich_study(structure: str, subjects: int, rng: Generator) -> pd.DataFrame:
    """Simulated data of one of the structures: eleven samples after one dose, with a residual SD of 0.03 + 10%."""
    medians, duration = _STRUCTURES[structure]
    times = [0, 0.25, 0.5, 1, 1.5, 2, 3, 5, 8, 12, 18, 24]
    design = pd.DataFrame({"time": times, "dose": [300] + [None] * 11, "dur": duration, "out": [None] + [-99] * 11})
    points = pd.DataFrame({name: median * np.exp(0.25 * rng.normal(size=subjects)) for name, median in medians.items()})
    ending = "_mm" if structure.endswith("-saturable") else "_cl"
    library_model = structure.partition("-")[0].replace("oral", "bolus") + ending
    predictions = npsa.predict(design.assign(id=1), library_model, points)
    true_levels = predictions.pivot(index="point", columns="time", values="pred")
    levels_by_subject = rng.normal(true_levels, 0.03 + 0.1 * true_levels)
    return pd.concat(design.assign(id=id, out=[None, *levels]) for id, levels in enumerate(levels_by_subject))


def structures() -> Iterator[list[str]]:
    """Which structure is chosen for a simulated study of each, and the verdict on the true one."""
    for seed, true_structure in enumerate(_STRUCTURES):
        compared = npsa.structures(rich_study(true_structure, 20, np.random.default_rng(seed)))
        verdict = compared.table.set_index("run").cv_verdict.get(true_structure, "not tried")
        yield [true_structure, f"{compared.chosen} is chosen", f"the true one: {verdict}"]


def covered(study: Study, seed: int) -> pd.Series:
    """Whether each parameter's interval holds its true median, in one simulation of the study."""
    rng = np.random.default_rng(seed)
    run = npsa.fit(study.data(rng), study.model, sd_from="prediction", method=_QUICK_METHOD)
    table = npsa.tables(run).table.set_index("name").loc[study.model.names]
    true_medians = study.draw(100_000, rng).median()[table.index]
    return (table.low < true_medians) & (true_medians < table.high)


def intervals() -> Iterator[list[str]]:
    """How often the intervals of `npsa tables` hold the true medians, in all and for each parameter."""
    for name, subjects in (("log-normal, sparse", 60), ("two groups", 40), ("skewed, correlated", 30)):
        study = replace(STUDIES[name], subjects=subjects)
        coverage = pd.DataFrame([covered(study, seed) for seed in range(_INTERVAL_STUDIES)]).mean()
        by_parameter = ", ".join(f"{parameter} {share:.0%}" for parameter, share in coverage.items())
        measured = f"{coverage.mean():.0%} ({by_parameter})"
        yield [f"{name}, {subjects} subjects", "the interval holds the median", measured]


def reference() -> Iterator[list[str]]:
    """What the search for covariates finds in the reference problems, and how long it takes."""
    require_reference()
    yardstick_seconds = yardstick()

    def time_since(began: float) -> str:
        seconds = time.perf_counter() - began
        return f"{seconds:.0f} s, {seconds / yardstick_seconds:,.0f} yardsticks"

    with tempfile.TemporaryDirectory() as folder:
        phenobarbital_model = Path(folder, "model.txt")
        phenobarbital_model.write_text(_PHENOBARBITAL_MODEL)
        problems = [
            (REFERENCE / "infusions" / "data_300.csv", REFERENCE / "infusions" / "model.txt"),
            (REFERENCE / "phenobarbital" / "data.csv", phenobarbital_model),
        ]
        for data, model in problems:
            run = npsa.fit(data, model, sd_from="prediction")
            began = time.perf_counter()
            selected = npsa.covariates(run).table.query("selected")
            relations = [
                f"{row.covariate} on {row.parameter} {row.estimate:.2f} ({row.low:.2f} to {row.high:.2f})"
                for row in selected.itertuples()
            ]
            yield [f"{data.parent.name}, covariates", ", ".join(relations), time_since(began)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (covariates, structures, intervals, reference)}
    chosen_names = sys.argv[1:] or list(parts)
    print_table(["Study", "Outcome", "Measured"], (row for name in chosen_names for row in parts[name]()))
