"""Stopping and resuming, and MPI, in real processes."""

import shutil
import signal
import subprocess
import sys
import sysconfig
import time

import pytest

import npsa
from npsa.fitters.method import StopReason
from npsa.stopping import Stopped, Stopper

from helpers import ONE_COMPARTMENT_ODE, bolus_study, model_text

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


def fit(**options):
    return npsa.fit("data.csv", "model.txt", report=False, **options)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_fit_stopped_in_mid_step_and_resumed_ends_as_an_unbroken_one(method, folder, monkeypatch):
    calls, limit = 0, 10**9

    def check(stopper):
        nonlocal calls
        calls += 1
        if calls > limit:
            raise Stopped(StopReason.MAX_TIME)

    monkeypatch.setattr(Stopper, "check", check)
    whole = fit(method=method, threads=1)
    calls, limit = 0, calls * 2 // 3
    stopped = fit(method=method, threads=1, out="run")
    assert (stopped.converged, stopped.stop_reason) == (False, "max_time")
    assert stopped.log_likelihood < whole.log_likelihood + 0.01
    limit = 10**9
    resumed = fit(method=method, threads=2, out="run", resume=True)
    assert resumed.theta.equals(whole.theta)
    assert resumed.cycles.equals(whole.cycles)
    assert (resumed.d_bound, resumed.model_evaluations) == (whole.d_bound, whole.model_evaluations)
    assert not (folder / "run" / "checkpoint.json").exists()


def test_a_checkpoint_serves_only_the_fit_that_made_it(folder):
    assert fit(method="npsa", max_time=0.2, out="run").stop_reason == "max_time"
    for options, words in [({}, "Go on with --resume"), ({"resume": True, "seed": 1}, "another seed")]:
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


def signalled(folder, number):
    """The exit status of a slow fit that gets a signal once it has a checkpoint."""
    # A test run in the background of a shell inherits an ignored SIGINT.
    process = subprocess.Popen(
        [sys.executable, *FIT, *SLOW, "--out", "run"], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    while not (folder / "run" / "checkpoint.json").exists():
        assert process.poll() is None
        time.sleep(0.02)
    process.send_signal(number)
    return process.wait(120)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
class TestSignals:
    @pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
    def test_the_best_so_far_is_saved(self, folder, number):
        assert signalled(folder, number) == 1
        saved = npsa.load("run")
        assert (saved.converged, saved.stop_reason) == (False, "interrupted")

    def test_a_killed_fit_resumes(self, folder):
        assert signalled(folder, signal.SIGKILL) == -signal.SIGKILL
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
