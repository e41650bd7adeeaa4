"""Folders as each release of Pmetrics 3 writes them. Every likelihood comes from a closed form written out here."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import npsa
from io_pmetrics.runs.reader import read_finished_run
from npsa import InputError
from npsa.display import methods_paragraph
from pkmodels.notes import Kind, Level, at_level

from helpers import lines
from pmetrics_runs import additive, proportional, version_3, write

THETA = pd.DataFrame({"ke": [0.12, 0.3], "v": [9.0, 14.0], "prob": [0.4, 0.6]})
KE = THETA.ke.to_numpy()
V = THETA.v.to_numpy()
RANGES = {"ke": (0.01, 1), "v": (2, 40)}
ASSAY = (0.1, 0.1, 0, 0)
GAMMA = 1.2345678
HEADER = "ID,EVID,TIME,DUR,DOSE,ADDL,II,INPUT,OUT,OUTEQ,CENS,C0,C1,C2,C3"
LEVELS = {1: 7.1, 2: 2.3, 3: 6.4}
DECLARED = "name = user / kind = ode / params = ke, v / states = x1 / outputs = outeq_1"
DSL = lines(f"{DECLARED} / bolus(input_1) -> x1 / dx(x1) = -(ke * x1) / out(outeq_1) = x1/v")
SCRIPT = """m <- PM_model$new(pri = list(ke = ab(0.01, 1), v = ab(2, 40)),
  eqn = function() { dx[1] <- b[1] + r[1] - ke * x[1] }, out = function() { y[1] <- x[1] / v },
  err = list(proportional(2, c(0.1, 0.1, 0, 0))))"""

# The amounts at 4 h, from a bolus of 100 at 0 h and from an infusion of 60 between 1 h and 3 h.
FROM_BOLUS = 100 * np.exp(-4 * KE)
FROM_INFUSION = 30 / KE * (1 - np.exp(-2 * KE)) * np.exp(-KE)


def study(bolus="1", infusion=None, outeq="1"):
    rows = [HEADER]
    for subject, level in LEVELS.items():
        rows.append(f"{subject},1,0,0,100,.,.,{bolus},.,.,.,.,.,.,.")
        if infusion:
            rows.append(f"{subject},1,1,2,60,.,.,{infusion},.,.,.,.,.,.,.")
        rows.append(f"{subject},0,4,.,.,.,.,.,{level},{outeq},none,.,.,.,.")
    return "\n".join(rows) + "\n"


def scored(amounts=FROM_BOLUS, gamma=GAMMA, assay=ASSAY):
    total = 0.0
    for level in LEVELS.values():
        sd = gamma * np.polynomial.polynomial.polyval(level, assay)
        total += np.log(norm.pdf(level, amounts / V, sd) @ THETA.prob)
    return float(total)


def folder_of(place, **changes):
    usual = {
        "data": study(),
        "ranges": RANGES,
        "errors": [proportional(2, ASSAY)],
        "theta": THETA,
        "log_likelihood": scored(),
        "gammas": GAMMA,
        "dsl": DSL,
    }
    return version_3(place / "1", **usual | changes)


def script_of(place, text=SCRIPT):
    return write(place, {"script.R": text}) / "script.R"


def imported(folder, **options):
    return npsa.import_run(folder, report=False, threads=1, **options)


def warnings_of(run, kind):
    return " ".join(each for each in at_level(Level.WARNING, run.warnings) if each.kind == kind)


def assert_agrees(run, expected, tolerance=1e-6):
    assert run.log_likelihood == pytest.approx(expected, abs=tolerance)
    assert run.settings["pmetrics"]["stored_log_likelihood"] == pytest.approx(expected)
    assert not warnings_of(run, Kind.IMPORT)


def paragraph_of(folder, **options):
    """The sentences of the methods that a run's own settings give."""
    run = imported(folder, **options)
    finished = read_finished_run(folder, None)
    study = npsa.read_data(folder / "inputs" / "gendata.csv")
    found = SimpleNamespace(run=run, model=finished.model, support_error=finished.model.error, data=study)
    model = methods_paragraph._model(found)
    return " ".join([*model, *methods_paragraph._estimation(run)])


@pytest.mark.parametrize("release", ["3.0", "3.1", "3.2", "numbered"])
def test_each_release_gives_its_last_gamma(tmp_path, release):
    run = imported(folder_of(tmp_path, release=release), model=script_of(tmp_path))
    assert_agrees(run, scored(), tolerance=1e-4)
    # Before 3.2 the only record of it has five decimals.
    assert run.gamma == [round(GAMMA, 5) if release in ("3.0", "3.1") else GAMMA]
    assert not warnings_of(run, Kind.SUSPECT_INPUT)
    assert ("left gamma at its starting value" in warnings_of(run, Kind.SEARCH)) == (release == "3.2")


def test_a_gamma_that_was_meant_to_be_fixed_draws_no_warning(tmp_path):
    run = imported(folder_of(tmp_path, errors=[proportional(2, ASSAY, fixed=True)]))
    assert_agrees(run, scored())
    assert not [each for each in run.warnings if each.kind in (Kind.SEARCH, Kind.SUSPECT_INPUT, Kind.NOT_CONVERGED)]


@pytest.mark.parametrize("release", ["3.2", "numbered"])
def test_two_outputs_keep_their_own_errors_and_censoring(tmp_path, release):
    """The labels are not in alphabetical order, which is the order of result.json."""
    dsl = lines(
        "params = ke, v / states = body / outputs = plasma, amount / bolus(push) -> body / dx(body) = -ke * body"
        " / out(amount) = body ~ continuous() / plasma = body/v"
    )
    data = lines(
        f"{HEADER} / 1,1,0,0,100,.,.,push,.,.,.,.,.,.,. / 1,0,4,.,.,.,.,.,3,plasma,bloq,.,.,.,."
        " / 1,0,4,.,.,.,.,.,40,amount,none,.,.,.,. / 1,0,4,.,.,.,.,.,35,amount,aloq,2,0,0,0"
    )
    likelihoods = (
        norm.cdf(3, FROM_BOLUS / V, 1.5 * 0.4)
        * norm.pdf(40, FROM_BOLUS, np.hypot(5, 3))
        * norm.sf(35, FROM_BOLUS, np.hypot(2, 3))
    )
    expected = float(np.log(likelihoods @ THETA.prob))
    errors = [proportional(2, ASSAY), additive(3, (5, 0, 0, 0), fixed=True)]
    changes = {"dsl": dsl, "data": data, "errors": errors, "gammas": [1.5, 3], "outputs": ["plasma", "amount"]}
    run = imported(folder_of(tmp_path, release=release, log_likelihood=expected, **changes))
    assert_agrees(run, expected)
    assert not warnings_of(run, Kind.SUSPECT_INPUT)


def test_the_digits_that_the_settings_lack_come_from_the_result(tmp_path):
    assay = (0.1, 0.10004, 0.00004, -0.00003)
    ranges = {"ke": (0.00002, 1), "v": (2, 40.00004)}
    folder = folder_of(tmp_path, ranges=ranges, errors=[proportional(2, assay)], log_likelihood=scored(assay=assay))
    run = imported(folder)
    assert_agrees(run, scored(assay=assay))
    assert {name: tuple(each) for name, each in run.settings["ranges"].items()} == ranges
    script = npsa.read_model(script_of(tmp_path))
    assert any("C0 to C3" in note for note in at_level(Level.WARNING, read_finished_run(folder, script).notes))


@pytest.mark.parametrize("content", ["", '{"error_models": {"models": [], "named', "[]", "another run"])
def test_a_result_that_cannot_be_used_is_named_and_passed_over(tmp_path, content):
    folder = folder_of(tmp_path)
    if content == "another run":
        content = json.dumps({"error_models": {"models": [proportional(7, (1, 0, 0, 0))]}})
    finished = read_finished_run(write(folder, {"outputs/result.json": content}), None)
    assert finished.model.error.scales[0].value == round(GAMMA, 4)
    assert "result.json" in at_level(Level.WARNING, finished.notes)[0]


@pytest.mark.parametrize(
    ("equations", "amounts"),
    [
        ("dx(x1) = bolus(input_1) + (infusion(input_1)) - (ke * x1)", FROM_BOLUS + FROM_INFUSION),
        (
            "f = 0.8 / dx(x1) = -(ke * x1) + (bolus(input_1) * (f) * (0.5)) + (infusion(input_1) * (2.0))",
            0.4 * FROM_BOLUS + 2 * FROM_INFUSION,
        ),
        (
            "_pmt1 = if (true && v > -1.0) 1.0 else 2.0 / lag(input_1) = _pmt1"
            " / dx(x1) = bolus(input_1) + (infusion(input_1)) - (ke * x1)",
            np.exp(KE) * FROM_BOLUS + FROM_INFUSION,
        ),
        ("bolus(input_1) -> x1 / infusion(input_1) -> x1 / dx(x1) = -(ke * x1)", FROM_BOLUS + FROM_INFUSION),
    ],
    ids=["in the equation", "scaled", "helper and lag", "one label for two routes"],
)
def test_the_inputs_of_later_versions(tmp_path, equations, amounts):
    dsl = lines(f"{DECLARED} / {equations} / out(outeq_1) = x1/v")
    data = study("input_1", "input_1", "outeq_1")
    run = imported(folder_of(tmp_path, dsl=dsl, data=data, log_likelihood=scored(amounts)))
    assert_agrees(run, scored(amounts))
    assert not any("infusions are INPUT" in each for each in run.warnings)


NAMED = lines(
    "params = ke, v / states = body / outputs = cp / infusion(iv) -> body / bolus(push) -> body"
    " / dx(body) = -ke * body / out(cp) = body/v"
)


def named_folder(place):
    expected = scored(FROM_BOLUS + FROM_INFUSION)
    return folder_of(place, dsl=NAMED, data=study("push", "iv", "cp"), outputs=["cp"], log_likelihood=expected)


def test_named_routes_get_numbers_that_the_saved_run_keeps(tmp_path):
    imported(named_folder(tmp_path), out=tmp_path / "run")
    run = npsa.load(tmp_path / "run")
    assert_agrees(run, scored(FROM_BOLUS + FROM_INFUSION))
    assert "'iv' is INPUT 1" in warnings_of(run, Kind.SUSPECT_INPUT)
    assert "'push' is INPUT 2" in warnings_of(run, Kind.SUSPECT_INPUT)
    saved = [tmp_path / "run" / "inputs" / name for name in ("data.csv", "model.txt")]
    predicted = npsa.predict(*saved, THETA[:1], threads=1).pred
    assert predicted.to_numpy() == pytest.approx((FROM_BOLUS + FROM_INFUSION)[0] / V[0])


def test_named_routes_take_the_numbers_of_a_given_script(tmp_path):
    call = (
        f'm <- PM_model$from_dsl("{NAMED}", pri = list(v = ab(2, 40), ke = ab(0.01, 1)), '
        "err = list(cp = proportional(2, c(0.1, 0.1, 0, 0))), input_map = c(push = 1, iv = 3))"
    )
    folder = named_folder(tmp_path)
    for text, inputs in ((call, [1, 3]), (SCRIPT, [1, 1])):
        script = script_of(tmp_path, text)
        assert_agrees(imported(folder, model=script), scored(FROM_BOLUS + FROM_INFUSION))
        rows = read_finished_run(folder, npsa.read_model(script)).data.decode().splitlines()[1:3]
        assert [int(row.split(",")[7]) for row in rows] == inputs


def test_a_named_route_that_a_given_script_lacks_is_refused(tmp_path):
    script = script_of(tmp_path, SCRIPT.replace(" + r[1]", ""))
    with pytest.raises(InputError, match=r"model\.txt, line 4: it is unclear which input .* 'iv'"):
        imported(named_folder(tmp_path), model=script)


def test_a_given_script_serves_when_the_folders_model_cannot_be_read(tmp_path):
    folder = folder_of(tmp_path, dsl="model m { kind ode")
    with pytest.raises(InputError, match=r"model\.txt.*`model`"):
        imported(folder)
    assert_agrees(imported(folder, model=script_of(tmp_path)), scored())


def test_a_library_model_that_lost_its_lag_is_warned_of(tmp_path):
    dsl = lines(
        "kind = analytical / params = ke, v, lag1 / structure = one_compartment / states = x1 / outputs = outeq_1"
        " / bolus(input_1) -> x1 / out(outeq_1) = x1/v"
    )
    theta = THETA.assign(lag1=1.0)[["ke", "v", "lag1", "prob"]]
    folder = folder_of(tmp_path, dsl=dsl, theta=theta, ranges={**RANGES, "lag1": (0, 4)})
    [warning] = at_level(Level.WARNING, read_finished_run(folder, None).notes)
    assert "does not use lag1" in warning


@pytest.mark.parametrize("release", ["3.0", "3.1", "3.2", "numbered"])
def test_a_run_for_posteriors_is_no_fit(tmp_path, release):
    run = imported(folder_of(tmp_path, release=release, algorithm="POSTPROB"), model=script_of(tmp_path))
    theirs = run.settings["pmetrics"]
    assert run.log_likelihood == pytest.approx(scored())
    assert theirs["stored_log_likelihood"] == (None if release in ("3.0", "3.1") else pytest.approx(scored()))
    assert (theirs["cycles"], theirs["converged"]) == (0, False)
    assert "not fitted to these data" in warnings_of(run, Kind.POINTS)
    assert not warnings_of(run, Kind.IMPORT)
    assert "converged" not in run.summary()


@pytest.mark.parametrize(
    ("changes", "said", "unsaid"),
    [
        ({"release": "numbered"}, ["adaptive grid {yamada}", "gamma was estimated"], ["{hovd}", "not converged"]),
        ({"algorithm": "NPOD"}, ["optimal design algorithm {hovd}", "gamma was held at 1.23457"], ["{yamada}"]),
        ({"converged": False}, ["had not converged"], []),
        ({"algorithm": "POSTPROB"}, ["fitted no distribution"], ["{yamada}", "{mallet}", "was estimated"]),
        ({"algorithm": "NPSAH"}, ["with Pmetrics 3.2 {neely}"], ["{yamada}", "{hovd}"]),
    ],
)
def test_the_methods_claim_only_what_ran(tmp_path, changes, said, unsaid):
    text = paragraph_of(folder_of(tmp_path, **changes))
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []


def test_the_published_methods_have_the_runs_own_gamma_and_citation(tmp_path):
    text = npsa.tables(imported(folder_of(tmp_path, algorithm="NPOD")), threads=1).files["methods.txt"]
    assert "gamma was held at 1.23457" in text
    assert "arXiv:2502.15848" in text
    assert "Pharmaceutics" not in text


def test_carrying_on_estimates_the_gamma_that_pmetrics_left(tmp_path):
    text = paragraph_of(folder_of(tmp_path, algorithm="POSTPROB"), to_maximum=True)
    assert "gamma was estimated" in text
    assert "maximum likelihood {mallet}, in npsa" in text
    assert "carried on" not in text
