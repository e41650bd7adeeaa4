"""What the smooth population costs, and how it cross-validates: python -m benchmarks.smooth [costs] [ranking]"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import REFERENCE, command, files, print_table, require_reference, yardstick
from benchmarks.reference_fits import WARFARIN
from benchmarks.studies import STUDIES
from benchmarks.wards import WARDS, fitted, next_dose_request

_CLINIC = {"window": (20, 40), "measure": "auc", "max_trough": 5, "intervals": [8, 12, 24], "sizes": range(50, 801, 50)}


def _least(work: Callable[[], object], before: Callable[[], object] = lambda: None) -> list[str]:
    """The best of three, in seconds and in yardsticks."""
    times, units = [], [yardstick()]
    for _ in range(3):
        before()
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
        units.append(yardstick())
    return [f"{min(times):.1f}", f"{min(times) / min(units):,.0f}"]


def costs(scratch: Path) -> Iterator[list[str]]:
    for problem, study in (("voriconazole_varied", "voriconazole"), ("infusions", "log-normal, sparse")):
        folder, (data, model) = scratch / problem, files(problem)
        npsa.fit(data, model, sd_from="prediction", out=folder, report=False)
        forget = partial((folder / "population.json").unlink, missing_ok=True)
        yield [f"The smooth population of {problem}", *_least(partial(npsa.population, folder), forget), ""]
        patients = STUDIES[study].new_patients(1000, np.random.default_rng(1), draws=100).data
        patient = patients[patients["id"] == patients["id"].iloc[-1]].query("out != -99")
        start = 48 if study == "voriconazole" else 96
        dose = partial(npsa.dose, npsa.load(folder), patient, start=start, doses=3, duration=1)
        yield ["Three doses for a patient with five samples", *_least(partial(dose, target=3, interval=12)), ""]
        yield ["A choice among 16 sizes and 3 intervals", *_least(partial(dose, **_CLINIC)), ""]
        patients.to_csv(file := scratch / "new.csv", index=False)
        unit, (seconds, peak) = yardstick(), command("forecast", str(folder), str(file), "--out", f"{folder}-new")
        cells = [f"{seconds:.1f}", f"{seconds / min(unit, yardstick()):,.0f}", f"{peak:.0f}"]
        yield ["`npsa forecast` of 1,000 patients with two to five samples", *cells]
    yield from _costs_on_a_ward()


def _costs_on_a_ward() -> Iterator[list[str]]:
    """One dose on the ward with drift and blunders, for a patient whose levels are sound and then for one who stops."""
    ward = WARDS["both"]
    rng = np.random.default_rng(1)
    run = fitted(ward, rng)
    npsa.population(run)
    patients = replace(ward, blunder_share=0).data(rng, subjects=30)
    patient = patients[patients["id"] == patients["id"][patients["time"].idxmax()]]
    request = next_dose_request(patient, "trough = 15")
    name = "One dose with ten days of history, under drift and blunders"
    yield [name, *_least(partial(npsa.dose, run, patient, **request)), ""]
    tripled = patient.copy()
    tripled.loc[tripled.index[-1], "out"] *= 3
    yield ["The same with both readings of a tripled level", *_least(partial(npsa.dose, run, tripled, **request)), ""]


def _problems() -> Iterator[tuple[str, str, str, str]]:
    """A name, the data file, the model's text, and where the SD comes from."""
    for name in ("theophylline", "rifapentine", "phenobarbital"):
        yield name, files(name)[0], Path(files(name)[1]).read_text(), "observation"
    data, plain = files("infusions")[0], Path(files("infusions")[1]).read_text()
    declared = plain.replace("#Sec", "#Cov\nWT\nCRCL\nAGE\nSEX\nALB\n\n#Sec")
    true = declared.replace("CL/V1", "CL*(CRCL/90)**0.8/V1").replace("/V1", "/(V1*WT/73)")
    yield "infusions, true covariates", data, true, "prediction"
    yield "infusions, none", data, plain, "prediction"
    yield "infusions, a false one", data, declared.replace("CL/V1", "CL*(ALB/38)**0.8/V1"), "prediction"
    data, lagged = str(REFERENCE / "warfarin" / "data.csv"), WARFARIN.read_text()
    yield "warfarin, with a lag", data, lagged, "observation"
    yield (
        "warfarin, without",
        data,
        lagged.replace("Tlag1, 0, 3\n", "").replace("#Lag\nTLAG(1) = Tlag1\n", ""),
        "observation",
    )


def ranking(scratch: Path) -> Iterator[list[str]]:
    """The same three seeds deal the folds for every model."""
    for name, data, text, sd_from in _problems():
        (model := scratch / "model.txt").write_text(text)
        run = npsa.fit(data, model, sd_from=sd_from, variation="none", residual_error="model")
        tables = pd.concat(npsa.compare(run, folds=5, seed=seed).table for seed in (1, 2, 3))
        support = npsa.compare(run, folds=5, seed=1, population="support").table["cv_log_likelihood"][0]
        yield [name, ", ".join(f"{score:.1f}" for score in tables["cv_log_likelihood"]), f"{support:.1f}"]


def main(*chosen: str) -> None:
    require_reference()
    with tempfile.TemporaryDirectory() as scratch:
        if "costs" in chosen or not chosen:
            print_table(["Work", "Seconds", "Yardsticks", "Peak MB"], costs(Path(scratch)))
        if "ranking" in chosen or not chosen:
            print_table(
                ["Problem", "Smooth population, seeds 1 to 3", "Support points, seed 1"], ranking(Path(scratch))
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
