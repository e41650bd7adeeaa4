"""The keywords of the dosing studies: their released names, and those of long work."""

import threading
from concurrent.futures import CancelledError

import pandas as pd
import pytest

import npsa
from npsa import InputError

from helpers import ONE_COMPARTMENT, bolus_study, model

USUAL = {
    "simulate": {"regimens": "100 q12h"},
    "pta": {"regimens": "100 q12h", "targets": "trough > 0.5"},
    "dosing_table": {"regimens": ["100 q12h", "200 q12h"], "targets": "trough > 0.5"},
    "sampling_times": {"regimen": "100 q12h", "samples": 1, "step": 3},
}
# The function, the released keyword, its present name, and a value that changes the result.
RENAMED = [
    ("simulate", "subjects", "draws", 30),
    ("pta", "subjects", "draws", 30),
    ("dosing_table", "subjects", "draws", 30),
    ("simulate", "sampling", "population", "split"),
    ("pta", "sampling", "population", "posterior"),
    ("sampling_times", "windows", "allowed_times", [(4, 5)]),
]


@pytest.fixture(scope="module")
def run():
    points = pd.DataFrame({"ke": [0.1, 0.2, 0.4], "v": [10, 20, 15], "prob": [0.5, 0.3, 0.2]})
    return npsa.evaluate(bolus_study(3), model(ONE_COMPARTMENT), points, threads=1)


def analysed(function, run, **options):
    return getattr(npsa, function)(run, **USUAL[function] | options)


def assert_identical(first, second):
    assert list(first.tables) == list(second.tables)
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(table, second.tables[name], check_exact=True)
    assert first.summary() == second.summary()


@pytest.mark.parametrize(("function", "released", "name", "value"), RENAMED)
def test_a_released_keyword_gives_what_its_present_name_does(run, function, released, name, value):
    # Support points would be weighed exactly, and then the number of draws would not matter.
    paper = pd.DataFrame({"parameter": ["ke", "v"], "median": [0.2, 20], "cv": [0.3, 0.2]})
    population = npsa.read_population(paper, model(ONE_COMPARTMENT)) if name == "draws" else run
    present = analysed(function, population, **{name: value})
    assert_identical(analysed(function, population, **{released: value}), present)
    assert not present.table.equals(analysed(function, population).table)


@pytest.mark.parametrize(("function", "released", "name", "value"), RENAMED)
def test_both_names_together_are_refused(run, function, released, name, value):
    with pytest.raises(InputError, match=f"`{name}` is given twice"):
        analysed(function, run, **{name: value, released: value})


@pytest.mark.parametrize("below", [False, True])
@pytest.mark.parametrize(
    ("measure", "written", "success"),
    [
        ("time", "time above mic", 0.6),
        ("time", "time above mic", 1),
        ("auc", "auc/mic", 30),
        ("auc24", "auc24/mic", 60),
        ("peak", "peak/mic", 5),
        ("trough", "trough/mic", 1),
        ("minimum", "minimum/mic", 0.25),
    ],
)
def test_a_target_says_all_that_measure_and_success_do(run, measure, written, success, below):
    options = {"regimens": "100 q12h over 1h", "end": 12, "mics": [0.5, 2], "free_fraction": 0.8}
    sign = "<=" if below else ">="
    by_target = npsa.pta(run, targets=f"{written} {sign} {success}", **options)
    assert_identical(npsa.pta(run, measure=measure, success=success, below=below, **options), by_target)


def test_measure_and_success_come_before_the_targets(run):
    mixed = analysed("pta", run, measure="auc24", success=60, mics=[1], targets="peak < 9")
    assert_identical(mixed, analysed("pta", run, mics=[1], targets=["auc24/mic >= 60", "peak < 9"]))


@pytest.mark.parametrize("options", [{"measure": "auc"}, {"success": 1}, {"below": True}])
def test_measure_and_success_go_together(run, options):
    with pytest.raises(InputError, match="go together"):
        analysed("pta", run, **options)


def test_simulate_reports_its_stages(run):
    updates = []
    analysed("simulate", run, draws=5, progress=updates.append)
    assert updates == ["Simulating the samples", "Measuring the exposures", "Finding the percentiles of the profiles"]


@pytest.mark.parametrize("function", USUAL)
def test_the_work_can_be_cancelled_or_run_out_of_time(run, function):
    cancel = threading.Event()
    cancel.set()
    with pytest.raises(CancelledError):
        analysed(function, run, cancel=cancel)
    with pytest.raises(TimeoutError):
        analysed(function, run, max_time=1e-6)
