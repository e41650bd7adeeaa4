"""How well each population serves new patients: python -m benchmarks.forecasts [SEEDS] [PATIENTS]

It needs no reference problem. benchmarks/studies.py simulates the studies, and docs/performance.md explains the table.
"""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import print_table
from benchmarks.studies import STUDIES, NewPatients, Study

_FORMS = {"covers": ".2f", "error": ".3f", "lost": ".3f", "gamma": ".2f", "groups": ".0f"}


def scores(run: npsa.Result, patients: NewPatients, population: str) -> dict[str, float]:
    tables = npsa.forecast(run, patients.data, given="all", population=population).tables
    later = tables["forecast"][tables["forecast"]["obs"].isna()]
    error, least = (np.sqrt(np.mean(np.log(each / patients.true) ** 2)) for each in (later["median"], patients.best))
    found = {
        "covers": ((later["p05"] <= patients.true) & (patients.true <= later["p95"])).mean(),
        "error": error / least,
        "lost": (patients.log_likelihoods - tables["subjects"]["log_likelihood"]).mean(),
        "gamma": run.gamma[0],
    }
    if population == "smooth":
        smooth = npsa.population(run).tables
        found |= {"gamma": smooth["estimates"].set_index("name")["value"]["gamma"], "groups": len(smooth["groups"])}
    return found


def trial(study: Study, seed: int, patients: int) -> dict[str, dict[str, float]]:
    rng = np.random.default_rng(seed)
    run = npsa.fit(study.data(rng), study.model, sd_from="prediction")
    new = study.new_patients(patients, rng)
    return {population: scores(run, new, population) for population in ("smooth", "support")}


def rows(seeds: int, patients: int) -> Iterator[list[str]]:
    for name, study in STUDIES.items():
        trials = [trial(study, seed, patients) for seed in range(1, seeds + 1)]
        for population in trials[0]:
            found = pd.DataFrame([each[population] for each in trials])
            cells = [", ".join(f"{value:{form}}" for value in found.get(key, ())) for key, form in _FORMS.items()]
            if not study.model.error.estimated:
                cells[3] = "fixed"
            yield [f"{name}, {study.subjects} subjects" if population == "smooth" else "", population, *cells]


def main(seeds: int = 3, patients: int = 1000) -> None:
    header = ["Study", "Population", "90% interval covers", "Error", "Lost", "Gamma (true: 1)", "Groups"]
    print_table(header, rows(seeds, patients))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
