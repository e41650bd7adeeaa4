"""Stopping and resuming, and MPI, in real processes."""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
import time

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import npsa
from npsa.engine import closing
from npsa.engine.search import Search
from npsa.engine.stopping import Stopper
from npsa.likelihood.accuracy import Accuracy
from pkmodels.solvers.halt import CURRENT

from helpers import ONE_COMPARTMENT_ODE, bolus_study, data, model, model_text

METHODS = {
    "hybrid": npsa.Hybrid(),
    "osat": npsa.OSAT(rt=0.4, nt=2),
    "npsa": npsa.NPSA(rt=0.3, nt=2, ns=10),
    "npag": npsa.NPAG(max_cycles=30),
}
FIT = ["-m", "npsa", "fit", "data.csv", "model.txt", "--no-report"]
SLOW = ["--method", "npsa", "--rt", "0.6", "--threads", "1"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = bolus_study(14, times=(1, 3, 7))
    # Each subject's own times, so that no solve is shared.
    study.assign(time=study.time * (1 + study.index // 4 / 100)).to_csv("data.csv", index=False)
    (tmp_path / "model.txt").write_text(model_text(f"{ONE_COMPARTMENT_ODE} / #Err / G=2 / 0.1, 0.1, 0, 0"))
    return tmp_path


def log_likelihood_of(result):
    total = 0
    for _, rows in pd.read_csv("data.csv").dropna(subset="out").groupby("id"):
        observed, theta = rows[["out"]].to_numpy(), result.theta
        sd = result.gamma[0] * (0.1 + 0.1 * observed)
        z = (observed - 100 / theta.v.to_numpy() * np.exp(-np.outer(rows.time, theta.ke))) / sd
        total += logsumexp((-0.5 * z**2 - np.log(sd * np.sqrt(2 * np.pi))).sum(axis=0), b=theta.prob)
    return total


def fit(**options):
    return npsa.fit("data.csv", "model.txt", report=False, **options)


@pytest.mark.parametrize("share", [0, 2 / 3], ids=["before any distribution", "late"])
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_fit_stopped_in_mid_step_and_resumed_ends_as_an_unbroken_one(method, share, folder, monkeypatch):
    calls, limit, check, run = 0, 10**9, Stopper.check, Search.run

    def counted(stopper):
        nonlocal calls
        calls += 1
        if calls == limit + 1:
            stopper.limit(0)
        check(stopper)

    def watched(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(Stopper, "check", counted)
            run(*arguments)

    monkeypatch.setattr(Search, "run", watched)
    whole = fit(method=method, threads=1)
    calls, limit = 0, int(calls * share)
    stopped = fit(method=method, threads=1, out="run")
    assert (stopped.converged, stopped.stop_reason) == (False, "max_time")
    assert stopped.log_likelihood < whole.log_likelihood + 0.01
    assert stopped.log_likelihood == pytest.approx(log_likelihood_of(npsa.load("run")), abs=1e-3)
    if not share:
        assert "Gamma           2  (still the starting value" in stopped.summary()
    limit = 10**9
    resumed = fit(method=method, threads=2, out="run", resume=True)
    assert resumed.theta.equals(whole.theta)
    assert resumed.cycles.equals(whole.cycles)
    assert (resumed.d_bound, resumed.model_evaluations) == (whole.d_bound, whole.model_evaluations)
    assert not (folder / "run" / "checkpoint.json").exists()


def never_ends(*arguments, **options):
    """A phase that only a stop can end. It asks for that itself."""
    CURRENT.get().limit(0)
    while True:
        CURRENT.get().check()
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("phase", "words"),
    [
        ("npsa.fitters.npag.NPAGFitter.final", "did not converge"),
        ("npsa.engine.problems.PKProblem.rechecked", "before CVODE could check"),
        ("npsa.engine.problems.for_each_subject", "14 of 14 subjects' predictions left empty"),
        ("npsa.engine.closing.estimate_bound", "the bound is not known"),
    ],
)
def test_a_stop_in_a_closing_phase_leaves_a_run_that_says_what_it_lacks(phase, words, folder, monkeypatch):
    method = npsa.NPAG(max_cycles=3)
    with monkeypatch.context() as patch:
        patch.setattr(phase, never_ends)
        assert fit(method=method, out="run").stop_reason == "max_time"
    saved = npsa.load("run")
    assert (saved.d_bound == np.inf) == ("bound" in words)
    assert saved.log_likelihood == pytest.approx(log_likelihood_of(saved), abs=1e-3)
    with pytest.warns(UserWarning) as said:  # noqa: PT030
        npsa.exposure(saved)
    assert any(words in str(warning.message) for warning in said)
    assert "could not be drawn" not in npsa.report("run").read_text()
    whole, resumed = fit(method=method), fit(method=method, out="run", resume=True)
    assert (resumed.d_bound, resumed.stop_reason, resumed.theta.equals(whole.theta)) == (
        whole.d_bound,
        "max_cycles",
        True,
    )


def test_a_run_is_saved_before_a_long_search_for_its_bound(folder, monkeypatch):
    estimate, seen = closing.estimate_bound, []

    def slow(*arguments, **options):
        while not (folder / "run" / "result.json").exists():
            time.sleep(0.05)
        seen.append(npsa.load("run"))
        return estimate(*arguments, **options)

    monkeypatch.setattr(closing, "estimate_bound", slow)
    final = npsa.evaluate("data.csv", "model.txt", pd.DataFrame({"ke": [0.2], "v": [20]}), out="run", report=False)
    assert (seen[0].log_likelihood, seen[0].d_bound) == (final.log_likelihood, np.inf)
    assert (npsa.load("run").d_bound, npsa.load("run").stop_reason) == (final.d_bound, "not_fitted")


def test_a_stop_during_the_report_leaves_a_page_without_figures(folder, monkeypatch):
    monkeypatch.setattr("npsa.display.figures.common.rendered", never_ends)
    with pytest.warns(UserWarning, match="no time to draw"):
        assert npsa.fit("data.csv", "model.txt", out="run").converged
    assert "`npsa report` draws them" in (folder / "run" / "report.html").read_text()


def test_a_signal_reaches_a_compiled_call_that_would_run_for_hours():
    history = data("id,time,dose,addl,ii,out / 1,0,100,99999,12,. / 1,1199999,.,.,.,1")
    with Stopper(catch_termination=True) as stopper:
        solver = Accuracy(history, model(ONE_COMPARTMENT_ODE), "cvode").for_result()
        threading.Timer(0.2, signal.raise_signal, [signal.SIGTERM]).start()
        assert stopper.attempt(lambda: solver.solve(np.zeros(10**4, int), np.tile([0.5, 10], (10**4, 1)))) is None
    assert stopper.reason == "interrupted"


def test_a_forced_fit_that_is_stopped_at_once_keeps_the_earlier_run(monkeypatch):
    def terminated(*arguments):
        signal.raise_signal(signal.SIGTERM)
        while True:
            CURRENT.get().check()

    earlier = fit(out="run")
    monkeypatch.setattr("npsa.fitters.hybrid.HybridFitter.start", terminated)
    with pytest.raises(SystemExit, match="earlier run in run was kept"):
        fit(out="run", force=True)
    assert npsa.load("run").theta.equals(earlier.theta)


def test_a_checkpoint_serves_only_the_fit_that_made_it(folder):
    assert fit(method="npsa", max_time=0.2, out="run").stop_reason == "max_time"
    for options, words in [({}, "Go on with `resume=True`"), ({"resume": True, "seed": 1}, "another seed")]:
        with pytest.raises(npsa.InputError, match=words):
            fit(method="npsa", out="run", **options)
    (folder / "run" / "checkpoint.json").write_text("{")
    with pytest.raises(npsa.InputError, match="is damaged"):
        fit(method="npsa", out="run", resume=True)


def test_resuming_starts_a_fit_that_never_began_and_leaves_a_finished_one():
    first = fit(out="run", resume=True)
    assert fit(out="run", resume=True).seconds == first.seconds
    with pytest.raises(npsa.InputError, match="holds a finished run"):
        fit(out="run", resume=True, seed=1)


# Windows cannot send these signals to another process, so the fit raises its own. A test run in the background of a
# shell inherits an ignored SIGINT.
SIGNALLED = """
import os, signal, threading, time, npsa.cli, npsa.engine.search
npsa.engine.search.CHECKPOINT_SECONDS = 0.1
signal.signal(signal.SIGINT, signal.default_int_handler)
def at_the_first_checkpoint():
    while not os.path.exists("run/checkpoint.json"):
        time.sleep(0.02)
    {}
threading.Thread(target=at_the_first_checkpoint, daemon=True).start()
npsa.cli.main()
"""


def status_after(action):
    """The exit status of a slow fit in which this happens once it has a checkpoint."""
    words = [sys.executable, "-c", SIGNALLED.format(action), *FIT[2:], *SLOW, "--out", "run"]
    return subprocess.run(words, timeout=200).returncode


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_after_a_signal_the_best_so_far_is_saved(name):
    assert status_after(f"signal.raise_signal(signal.{name})") == 1
    saved = npsa.load("run")
    assert (saved.converged, saved.stop_reason) == (False, "interrupted")


def test_a_killed_fit_resumes(folder):
    assert status_after("os._exit(9)") == 9
    assert not (folder / "run" / "result.json").exists()
    method = npsa.NPSA(rt=0.6)
    assert fit(method=method, out="run", resume=True).theta.equals(fit(method=method).theta)


def on_two_ranks(*arguments):
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts"))
    if mpiexec is None:
        pytest.skip("needs mpiexec from the mpich package")
    return subprocess.run([mpiexec, "-n", "2", sys.executable, *arguments], capture_output=True, text=True, timeout=200)


def test_each_method_gives_the_same_points_on_two_ranks_and_on_any_threads(folder):
    (folder / "script.py").write_text(
        "from npsa import *\n"
        "import npsa.likelihood.team\n"
        "npsa.likelihood.team._WORTH_SHARING = 0\n"
        f"compare('data.csv', 'model.txt', out='ranks', methods={list(METHODS.values())}, report=False)\n"
    )
    finished = on_two_ranks("script.py")
    assert finished.returncode == 0, finished.stderr
    for name, method in METHODS.items():
        shared = npsa.load(f"ranks/{name}")
        assert shared.settings["ranks"] == 2
        for threads in (1, 2):
            alone = fit(method=method, threads=threads)
            assert (alone.theta.equals(shared.theta), alone.model_evaluations) == (True, shared.model_evaluations)


def test_the_smooth_population_is_the_same_on_two_ranks_with_variation_too():
    options = ["--method", "lognormal", "--variation", "V visits 10%", "--no-report", "--threads", "1"]
    finished = on_two_ranks("-m", "npsa", "fit", "data.csv", "model.txt", *options, "--out", "two")
    assert finished.returncode == 0, finished.stderr
    shared = npsa.load("two")
    alone = fit(method="lognormal", variation="V visits 10%")
    assert shared.settings["ranks"] == 2
    assert (shared.log_likelihood, shared.model_evaluations) == (alone.log_likelihood, alone.model_evaluations)


@pytest.mark.slow
def test_folds_and_bootstrap_fits_are_dealt_among_the_ranks_with_the_same_results():
    run = fit(out="run")
    words = ["-m", "npsa", "validate", "run", "--simulations", "20", "--folds", "3", "--bootstrap", "4", "--out", "two"]
    finished = on_two_ranks(*words)
    assert finished.returncode == 0, finished.stderr
    assert ("fit 3 of 4" in finished.stderr, "fit 2 of 4" in finished.stderr) == (True, False)  # rank 0 shows its own
    npsa.validate(run, simulations=20, folds=3, bootstrap=4, out="one")
    for name in ("cross_validation.csv", "bootstrap.csv"):
        assert pd.read_csv(f"two/{name}").equals(pd.read_csv(f"one/{name}"))
    refused = on_two_ranks(*words)
    assert (refused.returncode, refused.stderr.count("--force")) == (2, 1)


def test_tasks_of_srun_that_cannot_reach_each_other_do_not_each_run_the_fit(folder):
    task = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    refused = subprocess.run([sys.executable, *FIT, "--out", "run"], env=os.environ | task, capture_output=True)
    assert (refused.returncode, b"srun" in refused.stderr, (folder / "run").exists()) == (2, True, False)
    batch_script = {"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}
    subprocess.run([sys.executable, *FIT, "--out", "run"], env=os.environ | batch_script, check=True)


def test_a_time_limit_stops_all_ranks():
    finished = on_two_ranks(*FIT, "--method", "npsa", "--rt", "0.99", "--max-time", "1", "--out", "run")
    assert (finished.returncode, npsa.load("run").stop_reason) == (0, "max_time")


@pytest.mark.slow
def test_only_rank_0_speaks():
    finished = on_two_ranks(*FIT, "--out", "run")
    assert (finished.returncode, finished.stdout.count("Log-likelihood"), finished.stderr.count("Writing")) == (0, 1, 1)
    refused = on_two_ranks(*FIT, "--out", "run")
    assert (refused.returncode, refused.stderr.count("holds a finished run")) == (2, 1)


FAULTY = """
import os, npsa, pandas
second = os.environ["PMI_RANK"] == "1"
table = pandas.DataFrame({"y": [1.0, 2, 3]})
def function(data, p):
    assert not (second and where == "likelihood"), "rank 1 is unwell"
    return -(data["y"] - p["mu"]) ** 2
custom = npsa.CustomLikelihood(function, ranges={"mu": (0, 4)})
for attempt in range(2):
    assert not (second and where == ("before", "between")[attempt]), "rank 1 is unwell"
    npsa.fit("rank 1 is unwell" if second and where == "reading" else table + (second and where == "data"), custom)
"""


@pytest.mark.parametrize("where", ["likelihood", "reading", "before", "between", "data"])
def test_an_error_on_one_rank_ends_all_with_its_message(where):
    finished = on_two_ranks("-c", f"where = {where!r}{FAULTY}")
    assert finished.returncode != 0
    assert ("given different inputs" if where == "data" else "rank 1 is unwell") in finished.stderr


def test_without_mpi4py_no_copies_are_run(folder):
    code = f"import sys; sys.modules['mpi4py'] = None; sys.argv = {[*FIT[1:], '--out', 'run']}; import npsa.__main__"
    finished = on_two_ranks("-c", code)
    assert (finished.returncode, finished.stderr.count("mpi4py cannot be loaded")) == (2, 1)
    assert not (folder / "run").exists()
