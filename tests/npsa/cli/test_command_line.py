import io
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.cli import main
from npsa.datasets import infusion
from npsa.datasets.simulate import EXAMPLES

import independent
from helpers import ONE_COMPARTMENT, ROOT, bolus_study, model_text


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with data.csv, model.txt and points.csv; gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", None)  # main replaces it, and this puts it back
    bolus_study(4).to_csv("data.csv", index=False)
    (tmp_path / "model.txt").write_text(model_text(ONE_COMPARTMENT))
    (tmp_path / "points.csv").write_text("V,Ke\n20,0.15\n25,0.5\n")

    def run(command):
        monkeypatch.setattr(sys, "argv", ["npsa", *command.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_fit(run):
    status, summary, progress = run("fit data.csv model.txt --out run --seed 5")
    result = npsa.load("run")
    assert (status, result.seed) == (0, 5)
    assert result.summary() in summary
    assert f"{result.log_likelihood:.4f}" in progress


def test_population_and_forecast(run):
    run("fit data.csv model.txt --out run --no-report")
    assert "Smooth population" in run("population run")[1]
    assert pd.read_csv(io.StringIO(run("population run --draws 7")[1])).shape == (7, 3)
    assert run("population run --draws 5 --out draws.csv")[0] == 0
    assert list(pd.read_csv("draws.csv")) == ["ke", "v", "prob"]
    assert run("population run --out draws.csv")[0] == 2
    assert "4 support point(s)" in run("forecast run data.csv --out f --given none --population support")[1]
    assert pd.read_csv("f/forecast.csv").known.tolist() == [0] * 20


def test_a_library_model_by_flags_is_the_same_as_its_file(run):
    flags = "--range ke=0.01:1 --range V=1:100 --assay 0.1,0.1,0,0 --gamma 1 --fix-error"
    assert run(f"fit data.csv one_comp_iv --out library --no-report {flags}")[0] == 0
    assert npsa.load("library").theta.equals(npsa.fit("data.csv", "model.txt").theta)
    assert npsa.load("library").theta.equals(npsa.fit("data.csv", "library/inputs/model.txt").theta)


def test_method_options_are_recorded(run):
    assert run("fit data.csv model.txt --out run --no-report --method osat --rt 0.4 --nt 2")[0] == 0
    result = npsa.load("run")
    assert (result.method, result.settings["rt"], result.settings["nt"], result.settings["t0"]) == ("osat", 0.4, 2, 60)


def test_check_convert_and_models(run, tmp_path):
    (tmp_path / "nm.csv").write_text("ID,TIME,AMT,DV\n1,0,100,.\n1,2,.,4\n")
    status, said, _ = run("check nm.csv")
    assert (status, "npsa convert" in said) == (2, True)
    assert "AMT became DOSE" in run("convert nm.csv --out new.csv")[1]
    assert "three_comp_bolus_cl" in run("models")[1]
    (tmp_path / "new.txt").write_text(run("models advan1")[1])
    for model in ("new.txt", "advan1", "advan1 --range ke=0:1 --range v=1:9 --assay 1,0,0,0"):
        status, said, _ = run(f"check new.csv {model}")
        assert (status, "0 error(s), 0 warning(s)" in said) == (0, True)


def test_a_reading_of_the_data_is_saved_and_tells_runs_apart(run, tmp_path):
    (tmp_path / "data.csv").write_text("id,time,dose,addl,ii,out\n1,0,100,-1,6,.\n1,2,.,.,.,6\n")
    for name in ("steady-state", "one-dose"):
        run(f"evaluate data.csv model.txt --points points.csv --out {name} --no-report --addl-minus-one {name}")
    assert npsa.load("one-dose").settings["addl_minus_one"] == "one-dose"
    assert "different data" in run("compare steady-state one-dose --out both")[2]


@pytest.mark.parametrize("action", ["default", "ignore"])
def test_no_steady_state_at_any_point_is_an_error(run, tmp_path, action):
    warnings.simplefilter(action, UserWarning)  # Pytest puts the filters back.
    (tmp_path / "data.csv").write_text("id,time,dose,addl,ii,out\n1,0,100,-1,6,.\n1,2,.,.,.,6\n")
    (tmp_path / "points.csv").write_text("ke,v\n0,1\n")
    status, _, said = run("predict data.csv model.txt --points points.csv")
    assert (status, "no steady state" in said) == (2, True)


def test_a_missing_extra_is_explained(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "scikits_odes_sundials.cvode", None)
    status, _, said = run("fit data.csv model.txt --out run --solver scikits-odes")
    assert (status, 'pip install ".[odes]"' in said) == (2, True)


def test_evaluate(run):
    assert run("evaluate data.csv model.txt --points points.csv --out run --no-report")[0] == 0
    assert npsa.load("run").theta.to_numpy().tolist() == [[0.15, 20, 0.5], [0.5, 25, 0.5]]


@pytest.mark.parametrize("model", ["model.txt", "one_comp_iv"])
def test_predict(run, model):
    status, out, _ = run(f"predict data.csv {model} --points points.csv")
    table = pd.read_csv(io.StringIO(out))
    assert (status, list(table), len(table)) == (0, ["id", "block", "time", "outeq", "point", "pred"], 40)
    assert table.iloc[1].tolist() == ["s0", 1, 0.5, 1, 1, pytest.approx(4 * np.exp(-0.25))]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit nothing.csv model.txt --out run", "nothing.csv: cannot be read"),
        ("fit data.csv one_comp --out run", "Did you mean 'one_comp_iv'"),
        ("fit model.txt data.csv --out run", "data.csv, line 1"),
        ("fit data.csv model.txt --out data.csv", "cannot be written as a folder"),
        ("fit data.csv model.txt --out run --method best", "must be one of: hybrid"),
        ("fit data.csv model.txt --out run --solver euler", "must be one of: auto"),
        ("fit data.csv model.txt --out run --sd-from both", "'observation' or 'prediction'"),
        ("fit data.csv model.txt --out run --threads 0", "threads is 0"),
        ("fit data.csv model.txt --out run --seed -1", "seed is -1"),
        ("fit data.csv model.txt --out run --rt 0.5", "--rt is not an option of --method hybrid"),
        ("fit data.csv model.txt --out run --method osat --rt 1", "rt is 1.0"),
        ("fit data.csv model.txt --out run --gamma 2", "for library models"),
        ("evaluate data.csv one_comp_iv --points p.csv --out run --assay 1,0,0,0", "needs a range for ke, v"),
        ("fit data.csv one_comp_iv --out run --range ke=1", "must look like"),
        ("fit data.csv model.txt", "--out"),
        ("predict data.csv model.txt --points data.csv", "no column for the parameter 'ke'"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, command, words):
    status, out, err = run(command)
    assert (status, out) == (2, "")
    assert words in err
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_demo(run):
    assert run("demo")[0] == 0
    result = npsa.load("npsa-demo")
    expected = independent.log_likelihood(
        "npsa-demo/inputs/data.csv", result.theta, independent.voriconazole, (0.02, 0.1), sd_from="prediction"
    )
    assert result.converged
    assert "mistyped" not in result.summary()  # one subject's levels fall to the assay's noise, which is no slip
    assert result.log_likelihood == pytest.approx(expected, abs=1e-4)


def test_the_bundled_data_are_what_their_script_makes():
    bundled = pd.read_csv(ROOT / "datasets" / "voriconazole.csv", na_values=".")
    pd.testing.assert_frame_equal(EXAMPLES["voriconazole"].simulate(50)[0], bundled, check_dtype=False, atol=2e-4)


@pytest.mark.parametrize("name", ["example2", "example3", "example4"])
def test_an_example_is_its_true_parameters_plus_the_stated_noise(name):
    example = EXAMPLES[name]
    data, truth = example.simulate(30)
    own = npsa.predict(data, example.model, truth.drop(columns="id"))
    true = own.pred[own.id == (own.point + 1).astype(str)].to_numpy()
    errors = (data.OUT.dropna() - true) / (0.02 + 0.1 * true if name == "example4" else 0.5)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.2)


def test_the_small_bundled_study_is_what_its_script_makes():
    bundled = pd.read_csv(infusion()[0], na_values=".")
    pd.testing.assert_frame_equal(EXAMPLES["infusion"].simulate(20)[0], bundled, check_dtype=False, atol=2e-4)


def imported_by(module):
    code = f"import sys, {module}; print(*sys.modules)"
    return set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split())


def test_help_needs_no_heavy_import():
    assert not {"numpy", "numba", "pandas"} & imported_by("npsa.cli")


def test_compare_fits_and_then_takes_the_runs(run):
    status, out, _ = run(
        "compare data.csv model.txt --out both --no-report --methods osat,npag --rt 0.3 --grid-points 99"
    )
    assert (status, npsa.load("both/osat").settings["rt"], npsa.load("both/npag").settings["grid_points"]) == (
        0,
        0.3,
        99,
    )
    status, again, _ = run("compare both/osat both/npag --out again --no-report")
    assert (status, again.split("Saved")[0]) == (0, out.split("Saved")[0])
    assert run("compare both/osat both/npag --out third --rt 0.5")[0] == 2


@pytest.mark.parametrize("command", ["fit {} --out run", "check {}", "predict {} --points points.csv"])
@pytest.mark.parametrize("model", ["model.txt", "one_comp_iv"])
def test_swapped_data_and_model_are_recognised(run, command, model):
    status, out, err = run(command.format(f"{model} data.csv"))
    assert (status, "swapped" in out + err) == (2, True)


def test_what_is_sent_to_a_file_is_utf_8_whatever_the_code_page(run, tmp_path):
    (tmp_path / "data.csv").write_text("id,time,dose,out\nZoë李,0,100,.\nZoë李,1,.,4\n", encoding="utf-8")
    command = [sys.executable, "-m", "npsa", "predict", "data.csv", "model.txt", "--points", "points.csv"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, check=True)
    assert "Zoë李" in done.stdout.decode("utf-8")


def test_sampling_times_may_be_anywhere_in_the_span(run, tmp_path):
    (tmp_path / "population.csv").write_text("parameter,median,cv\nV,20,20%\nKe,0.2,30%\n")
    status, summary, _ = run("sampling-times population.csv 100 --model model.txt --samples 1 --out times")
    assert (status, "0.25 24" in summary) == (0, True)


def test_out_is_a_folder_for_the_commands_that_print_a_table(run, tmp_path):
    run("fit data.csv model.txt --out run --no-report")
    for command, table in (
        ("exposure run", "exposure"),
        ("predict data.csv model.txt --points points.csv", "predictions"),
    ):
        printed = run(f"{command} --seed 1")[1]
        assert run(f"{command} --out {table} --seed 1 --threads 1")[:2] == (0, f"Saved in {table}\n")
        assert (tmp_path / table / f"{table}.csv").read_text() == printed
        assert run(f"{command} --out {table}")[0] == 2


def test_out_is_a_folder_for_the_commands_that_also_take_a_file(run, tmp_path):
    run("fit data.csv model.txt --out run --no-report")
    assert run("population run --draws 5 --out smooth/")[0] == 0
    assert run("population run --draws 5 --out draws")[0] == 0
    assert (tmp_path / "smooth/draws.csv").read_text() == (tmp_path / "draws").read_text()
    assert (tmp_path / "smooth/parameters.csv").exists()
    assert run("convert data.csv --out plain/")[0] == 0
    assert len(npsa.read_data("plain/converted.csv").subjects) == 4


def test_a_check_and_a_report_can_be_saved_in_a_folder(run, tmp_path):
    assert run("check data.csv model.txt --out checked")[1].startswith((tmp_path / "checked/summary.txt").read_text())
    run("fit data.csv model.txt --out run --no-report")
    assert run("report run --out pages")[0] == 0
    assert "<img" in (tmp_path / "pages/report.html").read_text(encoding="utf-8")
    assert not (tmp_path / "run/report.html").exists()


def test_errors_summaries_and_pages_spell_options_as_flags(run, tmp_path):
    assert run("fit data.csv model.txt --out run --seed -1")[2].startswith("Error: --seed is -1")
    summary = run("fit data.csv model.txt --out run --method npag --max-cycles 1")[1]
    assert "Raise --max-cycles." in summary
    assert "Raise --max-cycles." in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "Raise `max_cycles`." in npsa.load("run").summary()


def test_an_analysis_that_passes_its_time_limit_says_so(run):
    run("fit data.csv model.txt --out run --no-report")
    status, printed, said = run("validate run --folds 2 --max-time 0.000001")
    assert (status, printed) == (1, "")
    assert said.endswith("so it has no result. Raise --max-time.\n")


def test_the_last_of_several_bare_targets_holds_with_a_warning(run):
    run("fit data.csv model.txt --out run --no-report")
    bolus_study(1).to_csv("patient.csv", index=False)
    dose = "dose run patient.csv --start 12 --interval 12 --population support"
    status, printed, said = run(f"{dose} --target 1 --target 2")
    assert (status, printed) == (0, run(f"{dose} --target trough=2")[1])
    assert "Warning: Only the last --target, 2, is aimed at." in said
