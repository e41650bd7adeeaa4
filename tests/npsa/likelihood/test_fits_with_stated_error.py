"""Fits and analyses of a model whose file states more than normal error with one gamma or lambda."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npsa
from npsa.engine.plans import make_problem

from helpers import ONE_COMPARTMENT, STEP_BY_STEP, bolus_study, data, model

BOTH_PARTS = "#Err / G=0.3, L=0.3 / 0, 1, 0, 0"
OPTIONS = [
    "SD_FROM=prediction",
    "FAMILY=student",
    "FAMILY=lognormal",
    "BLUNDERS=0.05",
    "FAMILY=lognormal / BLUNDERS=0.1",
]
POINTS = np.array([[0.2, 18.0], [0.45, 25.0], [0.6, 30.0]])
TIMES = np.array([0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24])
TRUE_LEVELS = 5 * np.exp(-0.25 * TIMES)
TRUE_POINT = pd.DataFrame({"ke": [0.25], "v": [20], "prob": [1]})


def student_study(subjects):
    """Identical subjects, whose errors are Student's t with a proportional part of 0.1 and an additive one of 0.05."""
    rng = np.random.default_rng(3)
    rows = []
    for number in range(subjects):
        levels = TRUE_LEVELS + np.hypot(0.1 * TRUE_LEVELS, 0.05) * rng.standard_t(4, len(TIMES))
        rows.append((number, 0, 100, None))
        rows += [(number, time, None, level) for time, level in zip(TIMES, levels, strict=True)]
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out"])


def student_log_likelihood(study, run):
    """That of the run's support points for a `student_study`, by SciPy."""
    levels = 100 / run.theta[["v"]].to_numpy() * np.exp(-np.outer(run.theta.ke, TIMES))
    scales = np.hypot(run.gamma[0] * levels, run.lambda_[0])
    observed = study.out.dropna().to_numpy().reshape(-1, 1, len(TIMES))
    by_point = stats.t.pdf(observed, 4, levels, scales).prod(axis=2)
    return np.log(by_point @ run.theta.prob.to_numpy()).sum()


@pytest.mark.parametrize("options", OPTIONS)
def test_scores_are_the_derivatives_of_the_likelihood(options):
    study = bolus_study(3).assign(cens=[0, 0, -1, 0, 0, 1] * 3)
    study.loc[1, "out"] *= 4
    layer = make_problem(study, model(f"{ONE_COMPARTMENT} / {BOTH_PARTS} / {options}"), "auto", None, 1).likelihood
    unit = np.column_stack([layer.theta.to_unit(POINTS), np.tile(layer.beta.to_unit(layer.beta_start), (3, 1))])

    def at(unit):
        return layer.pairs(np.arange(3), layer.theta.from_unit(unit[:, :2]), layer.beta.from_unit(unit[0, 2:]))

    expected = np.column_stack([(at(unit + 1e-6 * e) - at(unit - 1e-6 * e)) / 2e-6 for e in np.eye(4)])
    scores = layer.scores(np.arange(3), POINTS, layer.beta_start, with_beta=True)
    assert scores.gradient == pytest.approx(expected, rel=1e-3, abs=1e-3)
    assert (np.linalg.eigvalsh(scores.information) > 0).all()


@pytest.mark.parametrize("options", ["FAMILY=student", "FAMILY=lognormal", "BLUNDERS=0.05"])
def test_no_point_above_its_floor_is_given_up(options):
    study = bolus_study(4, times=(0.5, 1, 2, 4))
    study["time"] *= 1 + 0.01 * (study.index // 5)  # Solves that subjects share are never given up.
    study.loc[1, "out"] *= 10
    layer = make_problem(study, model(f"{STEP_BY_STEP} / {BOTH_PARTS} / {options}"), "auto", None, 1).likelihood
    points = layer.theta.draw(np.random.default_rng(0), 300)
    exact = layer.matrix(points, layer.beta_start)
    floors = exact.max(axis=1) - 3
    is_good = exact > floors[:, None]
    assert (layer.matrix(points, layer.beta_start, floors)[is_good] == exact[is_good]).all()


@pytest.mark.parametrize("method", ["hybrid", "npag"])
def test_a_fit_recovers_both_parts_and_its_folder_keeps_them(method, tmp_path):
    study = student_study(100)
    stated = model(f"{ONE_COMPARTMENT} / {BOTH_PARTS} / FAMILY=student")
    npsa.fit(study, stated, method=method, threads=1, out=tmp_path, report=False)
    run = npsa.load(tmp_path)
    assert [*run.gamma, *run.lambda_] == pytest.approx([0.1, 0.05], rel=0.2)
    assert run.cycles["lambda.1"].iloc[-1] == pytest.approx(run.lambda_[0], rel=0.01)
    summary = run.summary()
    assert "Student's t with 4 degrees of freedom" in summary
    assert f"{run.lambda_[0]:.5g}  (estimated)" in summary

    assert run.log_likelihood == pytest.approx(student_log_likelihood(study, run))
    again = npsa.evaluate(study, stated, tmp_path / "theta.csv")
    assert again.log_likelihood == pytest.approx(run.log_likelihood)


@pytest.mark.parametrize("method", [npsa.NPSA(rt=0.3), npsa.OSAT(rt=0.3)])
def test_the_annealing_methods_use_the_stated_error(method):
    study = student_study(4)
    stated = model(f"{ONE_COMPARTMENT} / {BOTH_PARTS} / FAMILY=student")
    run = npsa.fit(study, stated, method=method, threads=1, report=False)
    assert run.log_likelihood == pytest.approx(student_log_likelihood(study, run))


def test_forecasts_and_simulated_noise_have_the_stated_distribution():
    study = student_study(1)
    stated = model(f"{ONE_COMPARTMENT} / #Err / G=0.1!, L=0.05! / 0, 1, 0, 0 / FAMILY=student / DF=3 / BLUNDERS=0.2")
    run = npsa.evaluate(study, stated, TRUE_POINT)

    def true_cdf(values, levels):
        scales = np.hypot(0.1 * levels, 0.05)
        if_blunder = stats.norm.cdf(np.arcsinh(values / scales), np.arcsinh(levels / scales), 1.2)
        return 0.8 * stats.t.cdf(values, 3, levels, scales) + 0.2 * if_blunder

    forecast = npsa.forecast(run, study, given="none").table
    assert true_cdf(forecast.obs_p05.to_numpy(), TRUE_LEVELS) == pytest.approx(0.05, abs=1e-6)
    assert true_cdf(forecast.obs_p95.to_numpy(), TRUE_LEVELS) == pytest.approx(0.95, abs=1e-6)

    simulated = npsa.simulate(run, study[:2], noise=True, draws=1500).tables["data"]
    levels = pd.to_numeric(simulated.rename(columns=str.lower).out, errors="coerce").dropna().to_numpy()
    assert stats.kstest(true_cdf(levels, TRUE_LEVELS[0]), "uniform").pvalue > 0.01


def test_a_level_that_lognormal_error_rules_out_is_named():
    rows = "id,time,dose,out,cens / A,0,100,.,. / A,1,.,4,0 / A,2,.,{}"
    lognormal = f"{ONE_COMPARTMENT} / #Err / G=0.2! / 0, 1, 0, 0 / FAMILY=lognormal"
    with pytest.raises(npsa.InputError, match=r"line 4, subject A: OUT is 0, .*Censor the level.*BLUNDERS"):
        npsa.fit(data(rows.format("0,0")), model(lognormal))
    assert not npsa.check(data(rows.format("0.1,1")), model(lognormal)).errors
    assert not npsa.check(data(rows.format("0,0")), model(f"{lognormal} / BLUNDERS=0.03")).errors

    with_additive_part = lognormal.replace("G=0.2!", "G=0.2!, L=0.001!")
    with pytest.raises(npsa.InputError, match=r"line 4, subject A: OUT is 0, .*Censor the level"):
        npsa.fit(data(rows.format("0,0")), model(with_additive_part))
    run = npsa.fit(data(rows.format("0,0")), model(with_additive_part.replace("0.001", "1")))
    assert any("line 4, subject A: OUT is 0" in warning for warning in run.warnings)


def test_heavy_tails_refuse_an_sd_from_the_observation():
    with pytest.raises(npsa.InputError, match="takes its SD from the prediction"):
        npsa.fit(bolus_study(2), model(f"{ONE_COMPARTMENT} / {BOTH_PARTS} / FAMILY=student"), sd_from="observation")


def test_stated_blunders_do_not_excuse_a_high_level_from_stopping_a_dose():
    study = student_study(1)
    stated = model(f"{ONE_COMPARTMENT} / #Err / G=0.1!, L=0.05! / 0, 1, 0, 0 / BLUNDERS=0.1")
    run = npsa.evaluate(study, stated, TRUE_POINT)
    patient = study[:6].assign(out=[None, *TRUE_LEVELS[:4], 4 * TRUE_LEVELS[4]])
    advice = npsa.dose(run, patient, targets=["trough = 0.3"], start=12, interval=12)
    assert advice.stops


def test_a_run_of_pmetrics_is_not_imported_with_an_error_that_it_cannot_have_had(tmp_path):
    (tmp_path / "outputs").mkdir()
    (tmp_path / "outputs" / "settings.json").write_text("{}")
    with pytest.raises(npsa.InputError, match="Pmetrics cannot have fitted"):
        npsa.import_run(tmp_path, model=model(f"{ONE_COMPARTMENT} / {BOTH_PARTS}"))
