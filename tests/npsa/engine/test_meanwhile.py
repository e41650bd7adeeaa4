"""What a long fit shows and saves before it ends."""

import threading

import numpy as np
import pytest

import npsa
from npsa.engine import driver, meanwhile
from npsa.engine.problems import PKProblem
from npsa.engine.slowness import costly_ranges
from npsa.fitters.hybrid import HybridFitter
from npsa.likelihood.box import Box, Range
from pkmodels.notes import Kind, kind_of

from helpers import STEP_BY_STEP, bolus_study, model


@pytest.fixture
def impatient(monkeypatch):
    for name in ("BEAT_SECONDS", "FIRST_SAVE_SECONDS", "SLOW_SECONDS"):
        monkeypatch.setattr(meanwhile, name, 0.01)


def after(monkeypatch, owner, name):
    """An event that is set once that function has returned."""
    done, function = threading.Event(), getattr(owner, name)

    def noting(*arguments):
        found = function(*arguments)
        done.set()
        return found

    monkeypatch.setattr(owner, name, noting)
    return done


def before_each_step(monkeypatch, action):
    step = HybridFitter.step
    monkeypatch.setattr(HybridFitter, "step", lambda *arguments: (action(), step(*arguments))[1])


def test_a_long_first_cycle_leaves_a_run_that_opens_and_the_fit_goes_on_unchanged(tmp_path, monkeypatch, impatient):
    study, own, seen = bolus_study(8), model(STEP_BY_STEP), []
    plain, saved = npsa.fit(study, own), after(monkeypatch, driver._Driver, "_save_latest")
    before_each_step(monkeypatch, lambda: seen or (saved.wait(60) and seen.append(npsa.load(tmp_path / "run"))))
    final = npsa.fit(study, own, out=tmp_path / "run", report=False)
    [early] = seen
    assert not early.converged
    assert Kind.NOT_CONVERGED in map(kind_of, early.warnings)
    assert early.log_likelihood == pytest.approx(npsa.evaluate(study, own, early.theta).log_likelihood, abs=1e-3)
    assert early.pred.post_mean.notna().all()
    assert final.theta.equals(plain.theta)
    assert npsa.load(tmp_path / "run").converged
    assert not (tmp_path / "run" / "checkpoint.json").exists()


def test_a_forced_fit_keeps_the_earlier_run_until_it_ends_and_says_why_it_is_slow(
    tmp_path, monkeypatch, impatient, capfd
):
    own, out, seen = model(STEP_BY_STEP), tmp_path / "run", []
    earlier, said = npsa.fit(bolus_study(5), own, out=out, report=False), after(monkeypatch, PKProblem, "slowness")
    before_each_step(monkeypatch, lambda: said.wait(60) and seen.append(npsa.load(out).log_likelihood))
    npsa.fit(bolus_study(8, times=(2,)), own, out=out, report=False, force=True, progress=True)
    assert set(seen) == {earlier.log_likelihood}
    assert "fewer samples than the 2 random parameters" in capfd.readouterr().err


def test_the_range_that_makes_solves_costly_is_named():
    box, unit = Box([Range(name, 1, 10_000, 1) for name in "abc"]), np.random.default_rng(0).random((200, 3))
    [sentence] = costly_ranges(box, unit, np.where(unit[:, 1] > 0.75, 5.0, 1.0))
    assert sentence.startswith("Solves take 5.0 times as long where b is above 1000.")
    assert costly_ranges(box, unit, np.ones(200)) == []
