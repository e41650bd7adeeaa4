"""Finished runs of Pmetrics. Each stored likelihood comes from a closed form written out here."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import npsa
from npsa import InputError

from helpers import ONE_COMPARTMENT, bolus_log_matrix, bolus_study, lines, model_text
from pmetrics_runs import fortran, proportional, version_2, version_3, write

STUDY, ASSAY, GAMMA = bolus_study(), (0.1, 0.1, 0, 0), 1.3
DATA, IDS = STUDY.to_csv(index=False, na_rep=".", lineterminator="\n"), list(STUDY.id.unique())
THETA = pd.DataFrame({"ke": [0.14, 0.17, 0.47, 0.52], "v": [17, 22, 18, 23], "prob": [0.2, 0.3, 0.35, 0.15]})
RANGES = {"ke": (0.01, 1), "v": (1, 100)}
MODEL = model_text(f"{ONE_COMPARTMENT} / #Err / G=2 / 0.1, 0.1, 0, 0")
SCRIPT = """m <- PM_model$new(pri = list(Ke = ab(0.01, 1), V = ab(1, 100)),
  eqn = function() { dx[1] <- b[1] + r[1] - ke * x[1] }, out = function() { y[1] <- x[1] / v },
  err = list(proportional(2, c(0.1, 0.1, 0, 0))))"""
DECLARED = "name = user / params = ke, v / states = x1 / outputs = outeq_1 / bolus(input_1) -> x1"
DSL = lines(f"{DECLARED} / kind = ode / dx(x1) = (-(ke)) * x1 / out(outeq_1) = x1/v")


def scored(study=STUDY, gamma=GAMMA, volume=1):
    matrix = bolus_log_matrix(study, THETA.ke, volume * THETA.v, lambda observed, _: gamma * (0.1 + 0.1 * observed))
    return float(np.log(np.exp(matrix) @ THETA.prob).sum())


def of_2(folder, **changes):
    usual = {"data": DATA, "model": MODEL, "theta": THETA, "log_likelihood": scored(), "gamma": GAMMA, "ids": IDS}
    return version_2(folder / "1", **usual | changes)


def of_3(folder, **changes):
    usual = {"data": DATA, "ranges": RANGES, "errors": [proportional(2, ASSAY)], "theta": THETA, "dsl": DSL}
    return version_3(folder / "1", **usual | {"log_likelihood": scored(), "gammas": GAMMA} | changes)


@pytest.fixture
def script(tmp_path):
    return write(tmp_path, {"script.R": SCRIPT}) / "script.R"


def assert_agrees(run, expected):
    assert run.log_likelihood == pytest.approx(expected, abs=1e-5)
    assert run.settings["pmetrics"]["stored_log_likelihood"] == pytest.approx(expected)
    assert "import" not in [warning.kind for warning in run.warnings]
    assert "the same likelihood" in " ".join(run.summary().split())


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, scored()),
        ({"data_name": "Study.csv"}, scored()),
        ({"blocks": {"CORDEN": None}}, scored()),
        ({"theta": THETA[["v", "ke", "prob"]]}, scored()),
        ({"ids": IDS[2:]}, scored(STUDY[STUDY.id.isin(IDS[2:])])),
        ({"gamma": -99, "head": {"ASSAY ERROR MODEL": 1}, "model": MODEL.replace("G=2", "G=2!")}, scored(gamma=1)),
        (
            {
                "model": MODEL.replace("#Out", "S, 1\n#Out").replace("/V", "/(V*S)"),
                "head": {"NRANFIX": 1},
                "blocks": {"PARRANFIX": ["S"], "RANFIXEST": [fortran(1.1)]},
            },
            scored(volume=1.1),
        ),
    ],
    ids=["plain", "from files", "density file", "order", "excluded", "fixed gamma", "fixed effect"],
)
def test_a_folder_of_version_2(tmp_path, changes, expected):
    npsa.import_run(of_2(tmp_path, log_likelihood=expected, **changes), out=tmp_path / "run", report=False)
    assert_agrees(run := npsa.load(tmp_path / "run"), expected)
    # The saved run must mean the same to a later analysis.
    held = npsa.validate(run, simulations=100, folds=2, population="support").tables["cross_validation"]
    assert held.fitted.sum() == pytest.approx(expected, abs=1e-3)


def test_the_published_run_has_its_stored_likelihood(reference, tmp_path):
    problem = reference / "rifapentine"
    data, model = ((problem / name).read_text() for name in ("data.csv", "model.txt"))
    theta = pd.read_csv(problem / "stored_run" / "theta.csv")
    folder = version_2(tmp_path / "1", data, model, theta, -440.165681 / 2, 2.415478498124186, range(1, 21))
    run = npsa.import_run(folder)
    assert -2 * run.log_likelihood == pytest.approx(440.1657, abs=1e-3)
    assert run.settings["pmetrics"]["agrees"]


@pytest.mark.parametrize(
    "dsl",
    [
        DSL,
        lines(f"{DECLARED} / structure = one_compartment / out(outeq_1) = x1/vol ~ continuous() / vol = pow(v, 1)"),
        lines(f"{DECLARED} / const h = 2 / k = if (v > 0) h * ke else 0 / ddt(x1) = 0 - k/2*x1 / out(outeq_1) = x1/v"),
    ],
)
def test_a_folder_of_3_2_needs_no_script(tmp_path, dsl):
    run = npsa.import_run(of_3(tmp_path, dsl=dsl))
    assert_agrees(run, scored())
    assert (run.gamma, run.method) == ([GAMMA], "import")
    assert sorted(run.theta.prob) == pytest.approx(sorted(THETA.prob))


def test_a_folder_of_3_1_asks_for_the_script(tmp_path, script):
    folder = of_3(tmp_path, dsl=None)
    with pytest.raises(InputError, match="`model`"):
        npsa.import_run(folder)
    assert_agrees(npsa.import_run(folder / "outputs", model=script), scored())
    script.write_text(SCRIPT.replace("Ke =", "CL =").replace("ke *", "cl *"))
    with pytest.raises(InputError, match="has the random parameters cl, v"):
        npsa.import_run(folder, model=script)


def test_the_new_number_of_an_infusion_is_undone_for_the_script(tmp_path, script):
    data = lines("id,time,dur,dose,input,out / 1,0,0,100,1,. / 1,1,2,60,2,. / 1,4,.,.,.,4")
    amounts = 100 * np.exp(-4 * THETA.ke) + 30 / THETA.ke * (1 - np.exp(-2 * THETA.ke)) * np.exp(-THETA.ke)
    expected = np.log(norm.pdf(4, amounts / THETA.v, GAMMA * 0.5) @ THETA.prob)
    folder = of_3(tmp_path, data=data, dsl=DSL + "infusion(input_2) -> x1\n", log_likelihood=expected)
    assert_agrees(as_it_is := npsa.import_run(folder), expected)
    assert "infusions are INPUT 2" in " ".join(as_it_is.summary().split())
    with pytest.raises(InputError, match="bolus of input 2"):
        npsa.forecast(as_it_is, pd.read_csv(folder / "inputs/gendata.csv").assign(dur=0), population="support")
    (folder / "inputs/gendata.csv").write_text(data.replace(",", ";"))
    assert_agrees(undone := npsa.import_run(folder, model=script), expected)
    assert len(npsa.compare(as_it_is, undone).table) == 2


def test_a_disagreement_is_a_warning_with_its_cause_and_its_remedy(tmp_path):
    data = lines("id,time,dose,addl,ii,out / 1,0,100,-1,6,. / 1,4,.,.,.,4")
    one_earlier_dose = 100 / THETA.v * (np.exp(-4 * THETA.ke) + np.exp(-10 * THETA.ke))
    stored = np.log(norm.pdf(4, one_earlier_dose, GAMMA * 0.5) @ THETA.prob)
    run = npsa.import_run(folder := of_3(tmp_path, data=data, log_likelihood=stored))
    assert '`addl_minus_one="one-dose"`' in next(warning for warning in run.warnings if warning.kind == "import")
    assert "DISAGREE" in run.summary()
    assert_agrees(npsa.import_run(folder, addl_minus_one="one-dose"), stored)


def test_a_disagreement_names_what_is_unconfirmed(tmp_path):
    run = npsa.import_run(of_2(tmp_path, ids=IDS[2:]), to_maximum=True, out=tmp_path / "run")
    assert "unconfirmed" in next(warning for warning in run.warnings if warning.kind == "import")
    assert "verdict unsound" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_the_fit_is_carried_on_to_the_maximum(tmp_path):
    folder = of_2(tmp_path)
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    run = npsa.import_run(folder, to_maximum=True, out=tmp_path / "run")
    fresh = npsa.fit(STUDY, folder / "inputs" / "genmodel.txt")
    assert run.log_likelihood == pytest.approx(fresh.log_likelihood, abs=0.02)
    assert f"by {run.log_likelihood - scored():.2f}" in " ".join(run.summary().split())
    assert "Beside Pmetrics" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="whose files must stay"):
        npsa.import_run(folder, out=folder, force=True)
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_compare_takes_a_folder_and_lends_it_a_model(tmp_path, script):
    own = npsa.fit(STUDY, script)
    table = npsa.compare(own, of_3(tmp_path, dsl=None)).table.set_index("run")
    assert table.log_likelihood.to_dict() == pytest.approx({"hybrid": own.log_likelihood, "pmetrics-1": scored()})


def test_the_analyses_work_on_an_imported_run(tmp_path):
    npsa.import_run(of_3(tmp_path), out=(run := tmp_path / "run"), report=False)
    shutil.rmtree(tmp_path / "1")
    template = pd.DataFrame({"id": 1, "time": [0, 4], "dose": [100, None], "out": [None, -1]})
    simulated = npsa.simulate(run, template, subjects=4000, sampling="support")
    exact = float((100 / THETA.v * np.exp(-4 * THETA.ke)) @ THETA.prob)
    assert simulated.tables["data"].rename(columns=str.lower).query("time == 4").out.mean() == pytest.approx(
        exact, rel=0.04
    )
    assert "bootstrap" in npsa.validate(run, simulations=100, folds=0, bootstrap=3).tables
    assert npsa.forecast(run, STUDY[STUDY.id == "s0"]).tables


@pytest.mark.parametrize(
    ("build", "piece"),
    [
        *((of_2, name) for name in ("outputs/NP_RF0001.TXT", "inputs/gendata.csv", "inputs/genmodel.txt")),
        *((of_3, f"outputs/{name}") for name in ("settings.json", "theta.csv", "cycles.csv")),
        *((of_3, f"inputs/{name}") for name in ("gendata.csv", "model.txt")),
    ],
)
def test_a_missing_or_cut_piece_is_named(tmp_path, build, piece):
    path = (folder := build(tmp_path)) / piece
    content = path.read_bytes()
    for damage in (lambda: path.write_bytes(content[: len(content) // 2]), lambda: path.write_bytes(b""), path.unlink):
        damage()
        try:
            said = [warning for warning in npsa.import_run(folder).warnings if warning.kind == "import"]
        except InputError as error:
            said = [error]
        assert path.name in str(said)


def test_a_table_that_is_cut_at_the_end_of_a_line_is_named(tmp_path):
    with pytest.raises(InputError, match=r"theta\.csv: its probabilities add up to 0\.85"):
        npsa.import_run(of_3(tmp_path, theta=THETA[:3]))
    folder = of_3(tmp_path, data=DATA[: DATA.index("s10")])
    write(folder, {"outputs/posterior.csv": "id,point\n" + "".join(f"{name},0\n" for name in IDS)})
    with pytest.raises(InputError, match=r"gendata\.csv: has 10 subject"):
        npsa.import_run(folder)


@pytest.mark.parametrize(
    ("head", "words"),
    [
        ({"ASSAY ERROR MODEL": 4}, "error model"),
        ({"ACTIVE (SALT) FRACTION FOR DRUG 1": 0.8}, "salt fraction is 0.8"),
        ({"NVAR": None}, "NVAR"),
        ({"NACTVE FOR ALL": 5}, "CORDEN has 12"),
    ],
)
def test_a_report_that_cannot_be_used_says_why(tmp_path, head, words):
    with pytest.raises(InputError, match=words):
        npsa.import_run(of_2(tmp_path, head=head))


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"outputs/NP_RF0001.TXT": " VERSION 1.7 - JAN 2014\n"}, r"VERSION 1\.7"),
        ({"outputs/IT_RF0001.TXT": ""}, "IT2B"),
        ({"1/outputs/theta.csv": "", "2/outputs/theta.csv": ""}, "several runs"),
        ({"notes.txt": ""}, "not a finished run"),
    ],
)
def test_other_folders_are_told_apart(tmp_path, files, words):
    with pytest.raises(InputError, match=words):
        npsa.import_run(write(tmp_path, files))


@pytest.mark.parametrize(
    ("line", "words"),
    [("kind = sde", "sde"), ("k = -ke^2", "Add brackets"), ("noise(x1) = 1", "noise"), ("k = missing", "'missing'")],
)
def test_generated_text_that_cannot_be_read_names_its_line(tmp_path, line, words):
    with pytest.raises(InputError, match=rf"model\.txt, line 9: .*{words}"):
        npsa.import_run(of_3(tmp_path, dsl=f"{DSL}{line}\n"))
