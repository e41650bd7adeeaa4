"""A run's reading reaches every later file, and what is implausible in one is named."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import npsa
from npsa import InputError
from npsa.populations.run_origin import population_of
from pkmodels.notes import level_of

from helpers import (
    ONE_COMPARTMENT,
    ONE_COMPARTMENT_ODE,
    ROOT,
    bolus_log_matrix,
    bolus_study,
    data,
    lines,
    model,
    model_text,
)

POINT = pd.DataFrame({"ke": [0.1], "v": [50.0]})
RENAL = f"{ONE_COMPARTMENT} / #Cov / crcl / #Sec / Ke = Ke*crcl/100"
RENAL_STUDY = "id,time,dose,out,crcl / 1,0,1000,.,60 / 1,12,.,10,. / 2,0,1000,.,120 / 2,12,.,5,."
DOSING = {"target": 15, "start": 48, "interval": 12}


def scored(rows, text=ONE_COMPARTMENT, points=POINT, **options):
    return npsa.evaluate(rows if not isinstance(rows, str) else data(rows), model(text), points, threads=1, **options)


def said(analysis, words):
    return any(words in message for message in [*analysis.warnings, *getattr(analysis, "notes", ())])


def every_analysis(run, rows):
    yield npsa.simulate(run, rows, subjects=2)
    yield npsa.pta(run, rows, measure="auc", mics=[1], success=1)
    yield npsa.dose(run, rows, **DOSING)


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_carry_forward_mark(as_frame):
    run = scored(
        "id,time,dose,out,HD! / 1,0,1000,.,0 / 1,4,.,12,1", f"{ONE_COMPARTMENT} / #Cov / hd / #Sec / Ke = Ke*(1 + hd)"
    )
    frame = pd.DataFrame(
        {"id": 1, "time": [0, 44, 48], "dose": [1500, None, None], "out": [None, 1, -99], "hd": [0, 1, 0]}
    )
    rows, left = frame if as_frame else npsa.read_data(frame), 1500 * np.exp(-0.1 * 52)
    simulated, _, advice = every_analysis(run, rows)
    assert simulated.tables["exposure"]["last"][0] == pytest.approx(left / 50)
    assert "HD!" in simulated.table
    assert advice.table.dose[0] == pytest.approx(15 * 50 * np.exp(1.2) - left)


def test_conventions_reach_data_that_were_read_already():
    study = data("id,time,dose,addl,ii,out / 1,0,100,-1,12,. / 1,2,.,.,.,2", addl_minus_one="one-dose")
    found = npsa.simulate(scored(study), data("id,time,dose,addl,ii,out / r,0,500,-1,12,. / r,2,.,.,.,1"), subjects=1)
    assert found.table.OUT.iloc[-1] == pytest.approx(10 * (np.exp(-0.2) + np.exp(-1.4)))
    assert said(found, "ADDL -1 was read as one earlier dose")


@pytest.mark.parametrize("dates", [("01/02/2024", "02/02/2024"), ("2024-02-01", "2024-02-02")])
def test_the_order_of_dates(tmp_path, dates):
    rows = "id,date,time,dose,out / 1,{},8:00,500,. / 1,{},8:00,.,1"
    run = scored(data(rows.format("03/04/2024", "04/04/2024"), date_order="dmy"))
    (tmp_path / "plan.csv").write_text(lines(rows.format(*dates)))
    assert npsa.simulate(run, tmp_path / "plan.csv", subjects=1).table.TIME.tolist() == [0, 24]


ROUTES = f"{ONE_COMPARTMENT.replace('X(1)', 'X(2)')} / #Sec / Ka = 1.2 / #F / FA(1) = 0.4"


@pytest.mark.parametrize(
    ("fitted", "given", "share"), [((0, 1), 1, 1), ((0, 1), 0, 0.4), ((0, 1), ".", 0.4), ((0, 0), 1, 0.4)]
)
def test_counting_from_zero(fitted, given, share):
    run = scored("id,time,dose,input,out / 1,0,500,{},. / 1,2,.,.,3 / 2,0,500,{},. / 2,2,.,.,3".format(*fitted), ROUTES)
    plan = data(f"id,time,dose,input,out / r,0,500,{given},. / r,40,.,.,-99")
    assert npsa.simulate(run, plan, subjects=1, end=300).tables["exposure"].auc[0] == pytest.approx(
        100 * share, rel=1e-5
    )
    assert said(npsa.dose(run, plan, **DOSING), "`input=1` is their INPUT 0") == (fitted == (0, 1))


def test_a_word_for_another_route_is_refused():
    rows = "id,time,dose,input,out / 1,0,500,{},. / 1,2,.,.,8"
    with pytest.raises(InputError, match="INPUT is 'po', but the run knows only 'iv'"):
        npsa.simulate(scored(rows.format("iv")), data(rows.format("po")))


@pytest.mark.parametrize("second", ["0.1,0.05,0,0", "3,0,0,0"])
def test_the_assay_of_the_fitted_rows(second):
    samples = f"1,1,.,18,0.1,0.05,0,0 / 1,2,.,16,0.1,0.05,0,0 / 1,3,.,15,{second}"
    study = f"id,time,dose,out,c0,c1,c2,c3 / 1,0,1000,.,.,.,.,. / {samples}"
    points = pd.DataFrame({"ke": [0.04, 0.05, 0.1], "v": 50})
    run, patient = (
        scored(study, f"{ONE_COMPARTMENT} / #Err / G=1! / 20, 0, 0, 0", points),
        data("id,time,dose,out / p,0,1000,. / p,11,.,12"),
    )
    advice, expected = npsa.dose(run, patient, **DOSING), norm.pdf(12, 20 * np.exp(-11 * points.ke), 0.7)
    assert advice.tables["posterior"].prob.tolist() == pytest.approx(expected / expected.sum())
    assert said(advice, "had several assays") == second.startswith("3")
    true, noisy = (npsa.simulate(run, patient, subjects=500, noise=noise).table.OUT for noise in (False, True))
    assert ((noisy - true) / (0.1 + 0.05 * true)).std() == pytest.approx(1, abs=0.1)


def test_the_solver():
    run = scored("id,time,dose,out / 1,0,500,. / 1,2,.,8", ONE_COMPARTMENT_ODE, solver="cvode")
    assert population_of(run).bound_to(population_of(run).data).for_prediction().cvode_only


def test_a_runs_theta_brings_its_fitted_values_and_a_copy_is_warned_of(tmp_path):
    (text := tmp_path / "model.txt").write_text(
        model_text("#Pri / Ke, 0.01, 1 / V, 8 / #Out / Y(1) = X(1)/V / #Err / G=1 / 0.02, 0.02, 0, 0")
    )
    run, new = (
        npsa.fit(bolus_study(6), text, out=tmp_path / "run", sd_from="prediction", report=False),
        bolus_study(2, seed=5),
    )
    matrix = bolus_log_matrix(new, run.theta.ke, run.fixed["v"], lambda _, f: run.gamma[0] * (0.02 + 0.02 * f))
    found = npsa.evaluate(new, text, tmp_path / "run/theta.csv", out=tmp_path / "new", report=False)
    assert found.log_likelihood == pytest.approx(logsumexp(matrix, 1, run.theta.prob).sum())
    assert (npsa.load(tmp_path / "new").gamma, npsa.load(tmp_path / "new").fixed) == (run.gamma, run.fixed)
    with pytest.warns(UserWarning, match="that run's values were used"):
        predicted = npsa.predict(new, text, tmp_path / "run/theta.csv").pred[0]
    assert predicted == pytest.approx(100 / run.fixed["v"] * np.exp(-0.5 * run.theta.ke[0]))
    copied = npsa.evaluate(new, text, run.theta)
    assert (copied.gamma, copied.fixed, said(copied, "gamma is taken as written")) == ([1], {"v": 8}, True)


def test_a_runs_warnings_reach_every_analysis(tmp_path):
    narrow = ONE_COMPARTMENT.replace("0.01, 1", "0.01, 0.3")
    run = npsa.fit(bolus_study(6), model(narrow), method=npsa.NPAG(max_cycles=1), threads=1)
    rows = data("id,time,dose,out / p,0,100,. / p,2,.,3")
    with pytest.warns(UserWarning) as by_exposure:  # noqa: PT030
        npsa.exposure(run)
    analyses = [*every_analysis(run, rows), npsa.validate(run, folds=0, simulations=50)]
    for warnings in ([str(each.message) for each in by_exposure], *(each.warnings for each in analyses)):
        assert "did not converge" in next(each for each in warnings if level_of(each) != "stop")
        for own in run.warnings:
            # The smooth population does not rest on the support points, and has its own warnings of its ranges.
            if own.kind not in ("unexplained_subject", "range", "search", "solver", "regimen"):
                assert any(own in warning for warning in warnings)
        assert any("ke" in warning and "range" in warning for warning in warnings)
    assert run.warnings
    assert all(warning.kind != "other" for each in (run, *analyses) for warning in each.warnings)


def test_each_analysis_takes_out_and_checks_it_first(tmp_path):
    run, rows = scored(bolus_study(3)), data("id,time,dose,out / p,0,100,. / p,2,.,2")
    calls = {
        "npde": lambda **options: npsa.validate(run, folds=0, simulations=50, **options),
        "exposure": lambda **options: npsa.simulate(run, rows, subjects=2, **options),
        "pta": lambda **options: npsa.pta(run, rows, measure="auc", mics=[1], success=1, **options),
        "doses": lambda **options: npsa.dose(run, rows, **DOSING, **options),
    }
    for name, call in calls.items():
        found = call(out=tmp_path / name, figures="svg")
        assert len(pd.read_csv(tmp_path / name / f"{name}.csv")) == len(found.tables[name])
        with pytest.raises(InputError, match="exists already"):
            call(out=tmp_path / name)


def test_a_changed_covariate_holds_through_later_repeats():
    patient = data("id,time,dose,addl,ii,out,crcl! / p,0,500,3,12,.,100 / p,30,.,.,.,-99,25")
    kept = {t: np.exp(-0.1 * (max(30 - t, 0) + 0.25 * (60 - max(t, 30)))) for t in (0, 12, 24, 36, 48)}
    expected = (15 * 50 - 500 * sum(kept[t] for t in (0, 12, 24, 36))) / kept[48]
    assert npsa.dose(scored(RENAL_STUDY, RENAL), patient, **DOSING).table.dose[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (75, None),
        (-99, "CRCL of -99 was read as not measured"),
        (1.5, "line 3, subject p: CRCL is 1.5, far"),
        (400, "60 to 120"),
    ],
)
def test_an_implausible_covariate(last, words):
    rows = data(f"id,time,dose,out,crcl / p,0,1000,.,90 / p,11,.,-99,{last}")
    for analysis in every_analysis(scored(RENAL_STUDY, RENAL), rows):
        assert said(analysis, words) if words else not said(analysis, "CRCL")
    if last == -99:
        assert analysis.table.dose[0] == pytest.approx(15 * 50 * np.exp(0.09 * 12) - 1000 * np.exp(-0.09 * 48))


@pytest.mark.parametrize(
    ("value", "words"), [(29, None), (48, "no one in the population would have more than 30.3"), (2, "less than")]
)
def test_a_level_beyond_the_populations_reach(value, words):
    points = pd.DataFrame({"ke": [0.0429, 0.044, 0.045, 0.1], "v": 50})
    run = scored(
        "id,time,dose,out / 1,0,1000,. / 1,2,.,17", f"{ONE_COMPARTMENT} / #Err / G=1! / 0.1, 0.15, 0, 0", points
    )
    patient = data(f"id,time,dose,addl,ii,out / p,0,1000,-1,12,. / p,11.5,.,.,.,{value}")
    advice = npsa.dose(run, patient, target=25, start=12, interval=12)
    assert said(advice, words) if words else not said(advice, "no one in the population")


def test_a_run_of_format_1_keeps_the_reading_that_it_was_fitted_with(tmp_path):
    old = shutil.copytree(ROOT / "tests/npsa/results/runs/format-1", tmp_path / "old")
    assert npsa.load(old)._literal_covariates
    text = f"{ONE_COMPARTMENT} / #Cov / crcl / #Sec / Ke = Ke*(1 + crcl/200)"
    scored(
        "id,time,dose,out,crcl / 1,0,500,.,-99 / 1,2,.,8,-99 / 1,4,.,6,100", text, out=tmp_path / "run", report=False
    )
    record = json.loads((tmp_path / "run/result.json").read_text())
    del record["warning_kinds"], record["literal_covariates"]
    (tmp_path / "run/result.json").write_text(json.dumps(record | {"format_version": 1}))
    npsa.load(tmp_path / "run").save(tmp_path / "again", report=False)
    with pytest.warns(UserWarning) as warnings:  # noqa: PT030
        found = npsa.exposure(tmp_path / "again", start=0, end=2)
    assert found["last"][0] == pytest.approx(10 * np.exp(-0.2 * (1 - 99 / 200)))
    assert "fit them again" in str(warnings[0].message)


def test_a_missing_whole_number_from_r_is_missing():
    rows = pd.DataFrame({"id": 1, "time": [0, 2], "dose": [100, -(2**31)], "out": [None, 4], "wt": [70, -(2**31)]})
    assert npsa.read_data(rows).content == b"id,time,dose,out,wt\n1,0,100,.,70\n1,2,.,4,.\n"
