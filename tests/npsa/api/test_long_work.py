"""Progress goes to a callback, and a handle or a time limit stops long work."""

import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest

import npsa

from helpers import ONE_COMPARTMENT, bolus_study, model

STUDY = bolus_study(12).assign(wt=lambda rows: 50 + 3 * rows.id.str[1:].astype(int))
PATIENT = STUDY[:3]
# Each would take minutes if it were not stopped.
ENDLESS = npsa.NPSA(rt=0.9999, max_cycles=10**6)
ANALYSES = {
    "covariates": {},
    "dose": {"patient": PATIENT, "targets": ["trough = 2"], "start": 8, "interval": 8},
    "dosing_table": {"targets": ["auc24 > 20"], "regimens": ["100 q8h"]},
    "forecast": {"data": STUDY},
    "population": {},
    "pta": {"targets": ["auc24 > 20"], "regimens": ["100 q8h"]},
    "sampling_times": {"regimen": "100 q8h"},
    "simulate": {"regimens": ["100 q8h"]},
    "tables": {},
    "validate": {},
}


@pytest.fixture
def run():
    """It has no smooth population yet, so every analysis of it has long work to do."""
    return npsa.fit(STUDY, model(ONE_COMPARTMENT))


def test_a_fit_tells_its_callback_of_each_stage_and_cycle_and_prints_nothing(capsys):
    updates = []
    result = npsa.fit(STUDY, model(ONE_COMPARTMENT), progress=updates.append)
    assert capsys.readouterr() == ("", "")
    assert (updates[0], updates[0].event) == ("Reading and compiling", "stage")
    cycles = [update for update in updates if update.event in ("cycle", "last_cycle")]
    assert [update.cycle for update in cycles] == result.cycles.cycle.tolist()
    assert (cycles[-1].log_likelihood, cycles[-1].support_points) == (result.log_likelihood, len(result.theta))


def test_a_fit_in_another_thread_is_cancelled_and_can_be_resumed(tmp_path):
    cancel = threading.Event()
    has_a_cycle = threading.Event()

    def watch(update):
        if update.event == "cycle":
            has_a_cycle.set()

    options = {"method": ENDLESS, "out": tmp_path, "report": False}
    with ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(npsa.fit, STUDY, model(ONE_COMPARTMENT), progress=watch, cancel=cancel, **options)
        has_a_cycle.wait(300)
        cancel.set()
        stopped = fitting.result()
    assert (stopped.stop_reason, stopped.converged) == ("interrupted", False)
    assert npsa.load(tmp_path).log_likelihood == stopped.log_likelihood
    stages = []
    npsa.fit(STUDY, model(ONE_COMPARTMENT), resume=True, max_time=0.2, progress=stages.append, **options)
    assert any(stage.startswith("Resuming npsa after cycle") for stage in stages)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_cancelled_analysis_raises_and_writes_nothing(name, run, tmp_path):
    cancel = threading.Event()
    with pytest.raises(CancelledError):
        getattr(npsa, name)(run, **ANALYSES[name], progress=lambda _: cancel.set(), cancel=cancel, out=tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_that_passes_its_time_limit_raises_and_writes_nothing(name, run, tmp_path):
    with pytest.raises(TimeoutError, match="Raise `max_time`"):
        getattr(npsa, name)(run, **ANALYSES[name], max_time=1e-6, out=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_work_that_was_stopped_leaves_no_trace_in_a_later_result(run):
    cancel = threading.Event()
    with pytest.raises(CancelledError):
        npsa.population(run, progress=lambda stage: stage.endswith("round 2") and cancel.set(), cancel=cancel)
    undisturbed = npsa.fit(STUDY, model(ONE_COMPARTMENT))
    assert npsa.population(run, max_time=1e4).table.equals(npsa.population(undisturbed).table)


def test_a_cancelled_report_keeps_the_earlier_page(tmp_path):
    npsa.fit(STUDY, model(ONE_COMPARTMENT), out=tmp_path, report=False)
    (tmp_path / "report.html").write_text("earlier")
    cancel = threading.Event()
    with pytest.raises(CancelledError):
        npsa.report(tmp_path, progress=lambda stage: stage.startswith("Drawing") and cancel.set(), cancel=cancel)
    assert (tmp_path / "report.html").read_text() == "earlier"


@pytest.mark.parametrize("options", [{"cancel": True}, {"max_time": -1}])
def test_a_bad_handle_or_limit_is_refused(options, run):
    with pytest.raises(npsa.InputError) as raised:
        npsa.population(run, **options)
    assert raised.value.options == tuple(options)


def test_a_cancel_stands_even_if_the_event_is_cleared_again(run):
    cancel = threading.Event()

    def set_for_a_moment(_):
        cancel.set()
        time.sleep(0.5)
        cancel.clear()

    with pytest.raises(CancelledError):
        npsa.population(run, progress=set_for_a_moment, cancel=cancel)


def test_work_that_is_cancelled_before_it_begins_replaces_nothing(tmp_path):
    good = npsa.fit(STUDY, model(ONE_COMPARTMENT), out=tmp_path / "run", report=False)
    cancel = threading.Event()
    cancel.set()
    with pytest.raises(CancelledError):
        npsa.evaluate(STUDY, model(ONE_COMPARTMENT), good.theta[:1], out=tmp_path / "run", force=True, cancel=cancel)
    assert npsa.load(tmp_path / "run").log_likelihood == good.log_likelihood
    with pytest.raises(CancelledError):
        npsa.compare(good, good, out=tmp_path / "compared", cancel=cancel)
    assert not (tmp_path / "compared/comparison.csv").exists()


def test_a_callback_that_fails_costs_nothing_but_the_progress(tmp_path):
    def fail_at_the_end(update):
        if update.event == "last_cycle":
            raise RuntimeError("the window was closed")

    with pytest.warns(UserWarning, match="the window was closed"):
        npsa.fit(STUDY, model(ONE_COMPARTMENT), out=tmp_path, report=False, progress=fail_at_the_end)
    assert npsa.load(tmp_path).converged


def test_the_time_limit_of_structures_holds_for_its_cross_validation():
    with pytest.raises(TimeoutError):
        npsa.structures(STUDY, folds=2, max_time=1e-4)
