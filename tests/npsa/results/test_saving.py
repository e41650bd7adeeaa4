"""Saving over a run never loses both, whatever fails."""

import io
import itertools
import os
import shutil
import stat

import pytest

import npsa
from npsa import InputError

from helpers import ONE_COMPARTMENT, bolus_study, model

OPERATIONS = [
    (io, "open"),
    *((os, name) for name in ("open", "fsync", "replace", "rename", "unlink", "mkdir", "rmdir")),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*was cut off")


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def runs():
    return [npsa.fit(bolus_study(3 + k, seed=k), model(ONE_COMPARTMENT), threads=1) for k in range(2)]


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("npsa.results.saving._PAUSE", 0)


def content(result):
    tables = (result.theta, result.posterior, result.pred, result.cycles, result.covs)
    return result.log_likelihood, result._inputs, [table.to_csv() for table in tables]


def fail_when(patch, due, error):
    """`due` takes an operation's number and its arguments."""
    numbers = itertools.count()
    for module, name in OPERATIONS:
        original = getattr(module, name)

        def operation(*arguments, real=original, **options):
            if due(next(numbers), arguments):
                raise error
            return real(*arguments, **options)

        patch.setattr(module, name, operation)
    return numbers


@pytest.mark.parametrize(
    ("lasting", "error"),
    [
        (False, OSError(5, "I/O error")),
        (True, OSError(28, "No space")),
        (True, PermissionError(13, "Denied")),
        (True, Killed()),
    ],
    ids=["once", "from then on", "denied", "killed"],
)
def test_with_a_failure_at_each_operation_in_turn_one_run_is_whole(runs, tmp_path, monkeypatch, lasting, error):
    (old, new), outcomes = runs, set()
    old.save(tmp_path / "start", report=False)
    (tmp_path / "start/notes.txt").write_text("mine")
    for first in itertools.count():
        folder, kept = shutil.copytree(tmp_path / "start", tmp_path / str(first) / "run"), None
        with monkeypatch.context() as patch:
            numbers = fail_when(patch, lambda k, _, first=first: k >= first if lasting else k == first, error)
            try:
                new.save(folder, force=True, report=False)
                failed = False
            except (OSError, InputError, Killed) as raised:
                failed, kept = True, getattr(raised, "kept", None)
        found = content(npsa.load(folder))
        assert found in ([content(old), content(new)] if failed else [content(new)])
        assert kept is None or content(npsa.load(kept)) == content(new)
        assert (folder / "notes.txt").read_text() == "mine"
        outcomes.add(found == content(new))
        if next(numbers) <= first:
            break
    assert (outcomes, first > 40) == ({False, True}, True)


def held_open(path):
    """As on Windows, where a spreadsheet lets a file be read, but not moved, replaced or deleted."""
    return lambda _, arguments: path in arguments and "rb" not in arguments


def test_a_locked_file_leaves_the_old_run_and_the_new_one_beside_it(runs, tmp_path, monkeypatch):
    runs[0].save(tmp_path / "run", report=False)
    fail_when(monkeypatch, held_open(tmp_path / "run/pred.csv"), PermissionError(13, "In use"))
    with pytest.raises(OSError, match=r"whole in .*run-new"):
        runs[1].save(tmp_path / "run", force=True)
    assert [content(npsa.load(tmp_path / name)) for name in ("run", "run-new")] == list(map(content, runs))
    assert not list(tmp_path.rglob(".*"))


def test_a_locked_file_is_found_before_the_fit(runs, tmp_path, monkeypatch):
    runs[0].save(tmp_path, report=False)
    fail_when(monkeypatch, held_open(tmp_path / "theta.csv"), PermissionError(13, "In use"))
    monkeypatch.setattr("npsa.engine.driver.Search", None)
    with pytest.raises(InputError, match=r"theta\.csv: cannot be replaced"):
        npsa.fit(bolus_study(3), model(ONE_COMPARTMENT), out=tmp_path, force=True)


@pytest.mark.skipif(os.name != "nt", reason="only Windows locks an open file")
def test_a_file_that_is_really_open_costs_neither_run(runs, tmp_path):
    runs[0].save(run := tmp_path / "run", report=False)
    with (run / "pred.csv").open():
        with pytest.raises(InputError, match=r"pred\.csv: cannot be replaced"):
            npsa.fit(bolus_study(3), model(ONE_COMPARTMENT), out=run, force=True)
        with pytest.raises(OSError, match=r"whole in .*run-new"):
            runs[1].save(run, force=True)
    assert [content(npsa.load(tmp_path / name)) for name in ("run", "run-new")] == list(map(content, runs))


def test_a_folder_that_refuses_new_files_is_tried_once(runs, tmp_path, monkeypatch):
    numbers = fail_when(
        monkeypatch, lambda _, arguments: str(tmp_path) in str(arguments[0]), PermissionError(13, "Denied")
    )
    with pytest.raises(InputError, match="cannot be written as a folder"):
        runs[0].save(tmp_path / "run")
    assert next(numbers) == 1


def test_a_held_checkpoint_does_not_end_the_fit(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("npsa.engine.search.CHECKPOINT_SECONDS", 0)
    fail_when(monkeypatch, held_open(tmp_path / "checkpoint.json"), PermissionError(13, "In use"))
    with pytest.warns(UserWarning, match="The fit goes on"):
        npsa.fit(bolus_study(3), model(ONE_COMPARTMENT), out=tmp_path, threads=1, report=False)
    assert npsa.load(tmp_path).theta.equals(runs[0].theta)


def test_a_fit_whose_folder_fills_up_is_kept_elsewhere(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    fail_when(monkeypatch, lambda _, arguments: f"full{os.sep}.saving" in str(arguments[0]), OSError(28, "No space"))
    with pytest.raises(OSError, match="The new run is whole in") as raised:
        npsa.fit(bolus_study(3), model(ONE_COMPARTMENT), out=tmp_path / "full", threads=1)
    assert npsa.load(raised.value.kept).theta.equals(runs[0].theta)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_others_may_read_what_the_umask_allows(runs, tmp_path):
    before = os.umask(0o022)
    try:
        runs[0].save(tmp_path / "run", report=False)
    finally:
        os.umask(before)
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")} == {0o755, 0o644}
