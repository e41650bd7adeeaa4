"""A folder holds all of the earlier analysis or all of the new one, and the user's own files stay."""

import contextlib
import dataclasses
import itertools
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import npsa
from npsa import InputError
from npsa.cli import main
from npsa.results import folder as run_folders
from npsa.results.locks import claimed

from helpers import ONE_COMPARTMENT, ROOT, bolus_study, model

RELEASED = ROOT / "tests/npsa/results/runs/release-0.2/run"
QUICK = {"threads": 1, "report": False}
BUSY = "being written by another npsa command"


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr("npsa.display.figures.common.rendered", lambda draw, kind="png": b"a figure")
    monkeypatch.setattr("npsa.results.saving._PAUSE", 0)


def analysis(name, tables=("first",), figures=("plot",), pages=()):
    """Each of its tables and pages, and its summary, has the name in it."""
    return npsa.Analysis(
        tables={table: pd.DataFrame({"of": [name]}) for table in tables},
        warnings=[],
        _text=name,
        _figures=dict.fromkeys(figures),
        _pages={page: lambda: name for page in pages},
    )


def raise_ctrl_c(*_, **__):
    raise KeyboardInterrupt


def visible(folder):
    """The content of each file that is not hidden."""
    paths = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    return {path.as_posix(): (folder / path).read_bytes() for path in paths if not path.parts[0].startswith(".")}


def test_nothing_of_an_earlier_analysis_stays_and_all_of_the_users_does(tmp_path):
    analysis("Ann", ("first", "second"), ("plot", "other"), ["patient"]).save(tmp_path)
    own = ["notes.txt", "plot.svg", "third.csv"]
    for name in own:
        (tmp_path / name).write_text("mine")
    analysis("Bob").save(tmp_path, force=True, figures="pdf")
    assert set(visible(tmp_path)) == {"first.csv", "plot.pdf", "summary.txt", *own}


def test_an_earlier_file_that_was_edited_stays_and_is_named(tmp_path):
    analysis("Ann", ("first", "second", "third")).save(tmp_path)
    (tmp_path / "second.csv").write_text("of,comment\nAnn,mine\n")
    (tmp_path / "third.csv").write_bytes(b"of\r\nAnn\r\n")
    with pytest.warns(UserWarning, match=r"still holds second\.csv, edited"):
        analysis("Bob").save(tmp_path, force=True)
    assert {path.stem for path in tmp_path.glob("*.csv")} == {"first", "second"}


def test_an_earlier_file_that_is_an_input_stays(tmp_path):
    analysis("Ann").save(tmp_path)
    dataclasses.replace(analysis("Ann"), files={"study.csv": bolus_study(2).to_csv(index=False)}).save(
        tmp_path, force=True
    )
    npsa.explore(tmp_path / "study.csv", out=tmp_path, force=True)
    assert (tmp_path / "study.csv").exists()
    assert not (tmp_path / "first.csv").exists()


def test_what_an_earlier_release_left_is_moved_aside_since_only_its_name_tells(tmp_path):
    earlier = ["doses.csv", "posterior.csv", "options.csv", "course.png", "patient.html"]
    for name in [*earlier, "summary.txt", "patient.csv", "data.csv"]:
        (tmp_path / name).write_text("Ann")
    (tmp_path / "doses.csv").write_text("time,dose,duration,until,mean\n")
    with pytest.warns(UserWarning, match="was moved to"):
        analysis("Bob", figures=()).save(tmp_path, force=True)
    moved = [f"earlier/{name}" for name in earlier]
    assert set(visible(tmp_path)) == {"first.csv", "summary.txt", "patient.csv", "data.csv", *moved}


def test_a_users_table_is_not_taken_for_an_earlier_releases_by_its_name(tmp_path):
    (tmp_path / "summary.txt").write_text("Ann")
    (tmp_path / "assay.csv").write_text("concentration,sd\n1,0.1\n")
    analysis("Bob", figures=()).save(tmp_path, force=True)
    assert set(visible(tmp_path)) == {"first.csv", "summary.txt", "assay.csv"}


@pytest.mark.parametrize(
    ("exposure", "first_id", "is_replaced"),
    [
        ("id,regimen,block\nr_1,r,1", "r_1", True),
        ("id,regimen,block\nr_1,r,1", "7", False),
        ("id,block\n7,1", "7", False),
    ],
    ids=["simulated", "put back", "beside saved exposures"],
)
def test_only_the_data_that_an_earlier_release_simulated_are_replaced(tmp_path, exposure, first_id, is_replaced):
    (tmp_path / "summary.txt").write_text("Ann")
    (tmp_path / "exposure.csv").write_text(exposure)
    (tmp_path / "data.csv").write_text(f"ID,TIME\n{first_id},0\n")
    with contextlib.nullcontext() if is_replaced else pytest.raises(InputError, match="may be a study's own"):
        analysis("Bob", ("data", "exposure")).save(tmp_path, force=True)
    assert ("Bob" in (tmp_path / "data.csv").read_text()) == is_replaced


def test_a_model_beside_an_earlier_releases_search_is_moved_and_not_lost(tmp_path):
    (tmp_path / "summary.txt").write_text("Ann")
    (tmp_path / "covariates.csv").write_text("parameter,covariate,form,estimate\n")
    (tmp_path / "model.txt").write_text("mine")
    with pytest.warns(UserWarning, match=r"moved to .*earlier: model\.txt"):
        dataclasses.replace(analysis("Bob", ["covariates"]), files={"model.txt": "new"}).save(tmp_path, force=True)
    assert (tmp_path / "earlier/model.txt").read_text() == "mine"


@pytest.mark.parametrize("has_list", [True, False])
def test_a_users_table_with_the_name_of_a_new_one_is_moved_and_not_lost(tmp_path, has_list):
    if has_list:
        analysis("Ann").save(tmp_path)
    (tmp_path / "covariates.csv").write_text("id,genotype\n1,AA\n")
    with pytest.warns(UserWarning, match=r"moved to .*earlier: covariates\.csv"):
        analysis("Bob", ("first", "covariates")).save(tmp_path, force=True)
    assert "genotype" in (tmp_path / "earlier/covariates.csv").read_text()
    assert "Bob" in (tmp_path / "covariates.csv").read_text()


def test_ctrl_c_while_drawing_leaves_the_earlier_analysis(tmp_path, monkeypatch):
    analysis("Ann").save(tmp_path)
    before = visible(tmp_path)
    monkeypatch.setattr("npsa.display.figures.common.rendered", raise_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        analysis("Bob").save(tmp_path, force=True)
    assert visible(tmp_path) == before


def test_a_figure_that_fails_does_not_leave_the_earlier_one(tmp_path, monkeypatch):
    analysis("Ann").save(tmp_path)
    monkeypatch.setattr("npsa.display.figures.common.rendered", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="could not be drawn"):
        analysis("Bob").save(tmp_path, force=True)
    assert set(visible(tmp_path)) == {"first.csv", "summary.txt"}


@pytest.mark.parametrize("is_killed", [False, True], ids=["Ctrl-C", "killed"])
def test_an_interruption_after_each_move_in_turn_mixes_nothing(tmp_path, monkeypatch, is_killed):
    old = analysis("Ann", ("first", "second"), (), ["patient"])
    new = analysis("Bob", ("first", "third"), ())
    old.save(tmp_path / "old")
    new.save(tmp_path / "new")
    for last in itertools.count():
        folder = shutil.copytree(tmp_path / "old", tmp_path / str(last))
        moves = itertools.count()

        def move(source, target, moves=moves, last=last, real=os.replace):
            number = next(moves)
            if number <= last or not is_killed:
                real(source, target)
            if number == last or (is_killed and number > last):
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr("os.replace", move)
            try:
                new.save(folder, force=True)
                break
            except KeyboardInterrupt:
                pass
        found = visible(folder)
        wholes = [visible(tmp_path / "old"), visible(tmp_path / "new")]
        if is_killed and "summary.txt" not in found:
            assert any(found.items() <= whole.items() for whole in wholes)
        else:
            assert found in wholes
        analysis("Cy", figures=()).save(folder, force=True)
        assert set(visible(folder)) == {"first.csv", "summary.txt"}
    assert last > 8


@pytest.mark.parametrize("force", [False, True])
def test_of_several_saves_at_once_the_folder_holds_one(tmp_path, force):
    names = ["Ann", "Bob", "Cy"]
    gate = threading.Barrier(len(names))

    def save(name, folder):
        gate.wait()
        try:
            analysis(name, ("first", name), ()).save(folder, force=force)
        except InputError:
            return None
        return name

    with ThreadPoolExecutor(len(names)) as pool:
        for attempt in range(10):
            folder = tmp_path / str(attempt)
            saved = [name for name in pool.map(save, names, [folder] * len(names)) if name]
            winner = (folder / "summary.txt").read_text().strip()
            assert saved == (names if force else [winner])
            assert set(visible(folder)) == {"first.csv", f"{winner}.csv", "summary.txt"}
            assert winner in (folder / "first.csv").read_text()


def test_a_claim_keeps_other_commands_out_and_ends_with_its_process(tmp_path, monkeypatch):
    script = (
        "import pathlib, sys; from npsa.results.locks import claimed\n"
        "with claimed(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    monkeypatch.setattr("npsa.results.locks._CLAIM_SECONDS", 0.05)
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT
    ) as holder:
        holder.stdout.readline()
        for write in (
            lambda: analysis("Ann").save(tmp_path, force=True),
            lambda: npsa.load(RELEASED).save(tmp_path, force=True),
            lambda: npsa.compare(RELEASED, out=tmp_path, force=True),
            lambda: npsa.fit(bolus_study(3), model(ONE_COMPARTMENT), out=tmp_path, force=True),
        ):
            with pytest.raises(InputError, match=BUSY):
                write()
        holder.kill()
    monkeypatch.setattr("npsa.results.locks._CLAIM_SECONDS", 3)
    npsa.load(RELEASED).save(tmp_path, report=False)
    assert not list(tmp_path.glob(".*"))


def test_a_run_can_be_opened_and_added_to_while_its_fit_goes_on(tmp_path):
    run = shutil.copytree(RELEASED, tmp_path / "run")
    (run / "population.json").unlink()
    with claimed(run):
        npsa.population(run, threads=1)
    assert (run / "population.json").exists()


def test_a_run_that_is_replaced_while_it_is_read_is_read_again(tmp_path, monkeypatch):
    run = shutil.copytree(RELEASED, tmp_path / "run")
    new = npsa.fit(bolus_study(3), model(ONE_COMPARTMENT), threads=1)
    calls = itertools.count()

    def from_csv(*arguments, real=run_folders.from_csv):
        if next(calls) == 1:
            new.save(run, force=True, report=False)
        return real(*arguments)

    monkeypatch.setattr(run_folders, "from_csv", from_csv)
    opened = npsa.load(run)
    assert opened.log_likelihood == new.log_likelihood
    assert opened.theta.equals(new.theta)


def test_a_replaced_run_gets_nothing_that_was_worked_out_from_the_earlier_one(tmp_path):
    run = shutil.copytree(RELEASED, tmp_path / "run")
    earlier = npsa.load(run)
    npsa.population(earlier)
    npsa.fit(bolus_study(3), model(ONE_COMPARTMENT), out=run, force=True, **QUICK)
    (run / "report.html").write_text("of the new run")
    before = visible(run)
    with pytest.warns(UserWarning, match="no longer holds the run"):
        npsa.validate(earlier, simulations=50, folds=0, threads=1)
    assert visible(run) == before


def test_replacing_a_run_deletes_its_figures_and_not_the_users(tmp_path):
    run = shutil.copytree(RELEASED, tmp_path / "run")
    (run / "figures").mkdir()
    for name in [*npsa.load(run).figures, "figure_1", "vpc_for_the_paper"]:
        (run / "figures" / f"{name}.pdf").touch()
    npsa.load(run).save(run, force=True, report=False)
    assert {path.stem for path in (run / "figures").iterdir()} == {"figure_1", "vpc_for_the_paper"}


def compare(folder, subjects, methods, **options):
    chosen = [npsa.NPAG(max_cycles=2) if method == "npag" else method for method in methods]
    return npsa.compare(bolus_study(subjects), model(ONE_COMPARTMENT), out=folder, methods=chosen, **QUICK, **options)


def subjects_by_run(folder):
    return {path.parent.name: npsa.load(path.parent).pred["id"].nunique() for path in folder.glob("*/result.json")}


def interrupt_second_fit(monkeypatch):
    fits = itertools.count()

    def fit(*arguments, **options):
        result = npsa.fit(*arguments, **options)
        return dataclasses.replace(result, stop_reason="interrupted") if next(fits) == 1 else result

    monkeypatch.setattr("npsa.api.compare.fit", fit)


def test_a_forced_comparison_leaves_no_earlier_run_and_all_of_the_users(tmp_path):
    compare(tmp_path, 3, ["hybrid", "npag"])
    shutil.copytree(RELEASED, tmp_path / "mine")
    for name in ("hybrid", "npag"):
        (tmp_path / name / "notes.txt").write_text("mine")
    compared = compare(tmp_path, 4, ["hybrid"], force=True)
    assert subjects_by_run(tmp_path) == {"hybrid": 4, "mine": 10}
    assert [path.name for path in (tmp_path / "npag").iterdir()] == ["notes.txt"]
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"comparison.csv", "hybrid", "mine", "npag"}
    npsa.population(compared.results["hybrid"], threads=1)
    assert {"notes.txt", "population.json"} <= set(visible(tmp_path / "hybrid"))


def test_an_interrupted_comparison_leaves_the_earlier_one_and_can_be_resumed(tmp_path, monkeypatch):
    compare(tmp_path, 3, ["hybrid", "npag"])
    before = visible(tmp_path)
    with monkeypatch.context() as patch:
        interrupt_second_fit(patch)
        with pytest.raises(KeyboardInterrupt, match="was kept as it was"):
            compare(tmp_path, 4, ["hybrid", "npag"], force=True)
    assert before.items() <= visible(tmp_path).items()
    monkeypatch.setattr("npsa.engine.driver.Search", None)  # Both fits are done, and are not repeated.
    compare(tmp_path, 4, ["hybrid", "npag"], resume=True)
    assert subjects_by_run(tmp_path) == {"hybrid": 4, "npag": 4}
    assert set(visible(tmp_path)) == set(before)
    compare(tmp_path, 4, ["hybrid", "npag"], resume=True, force=True)
    assert set(visible(tmp_path)) == set(before)


def test_a_prior_in_the_earlier_comparison_is_kept(tmp_path):
    compare(tmp_path, 3, ["hybrid"])
    with pytest.raises(InputError, match="is an input"):
        compare(tmp_path, 4, ["hybrid"], force=True, prior=tmp_path / "hybrid/theta.csv")


def test_comparing_finished_runs_deletes_no_fit(tmp_path):
    compare(tmp_path, 3, ["hybrid", "npag"])
    other = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-other"))
    npsa.compare(tmp_path / "hybrid", out=tmp_path, force=True, **QUICK)
    assert set(subjects_by_run(tmp_path)) == {"hybrid", "npag"}
    compare(tmp_path, 4, ["hybrid"], force=True)  # New fits still take the place of them all.
    assert subjects_by_run(tmp_path) == {"hybrid": 4}
    with pytest.warns(UserWarning, match="was moved to"):
        npsa.compare(RELEASED, out=other, force=True, **QUICK)
    assert subjects_by_run(other) == {}
    assert set(subjects_by_run(other / "earlier")) == {"hybrid", "npag"}


def test_forced_structures_replace_the_verdict_and_the_runs_together(tmp_path, monkeypatch):
    monkeypatch.setattr("npsa.analyses.comparison.stepwise.MOST_COMPARTMENTS", 1)
    for name in ("chosen", "two_comp_oral-lag-gamma", "one_comp_iv-gamma"):
        shutil.copytree(RELEASED, tmp_path / name)
    (tmp_path / "comparison.csv").write_text("run\ntwo_comp_oral-lag-gamma\none_comp_iv-gamma\n")
    before = visible(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("npsa.api.structure_search.StructureSearch._full_fit", raise_ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            npsa.structures(bolus_study(4), bolus="iv", threads=1, out=tmp_path, force=True)
    assert before.items() <= visible(tmp_path).items()
    with pytest.warns(UserWarning, match="moved to .*two_comp_oral-lag-gamma"):
        npsa.structures(bolus_study(4), bolus="iv", folds=2, threads=1, out=tmp_path, force=True)
    assert subjects_by_run(tmp_path) == {"chosen": 4, "one_comp_iv": 4, "one_comp_iv-saturable": 4}
    assert not (tmp_path / "unfinished-comparison").exists()


@pytest.mark.parametrize("where", ["npsa.inputs.sources.table_content", "npsa.cli.as_command"])
def test_ctrl_c_gives_status_1(where, monkeypatch, capsys):
    monkeypatch.setattr(where, raise_ctrl_c)
    monkeypatch.setattr("sys.argv", ["npsa", "nca", str(Path(RELEASED, "inputs/data.csv"))])
    with pytest.raises(SystemExit) as leaving:
        main()
    assert leaving.value.code == 1
    assert capsys.readouterr().err == "Interrupted.\n"
