"""Fits of the smooth population alone, and their runs."""

import json
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import npsa
from npsa.datasets import infusion

from helpers import data, model

LOG_LINEAR = "#Pri / Ke, 0.02, 2 / V, 2, 200 / #Out / Y(1) = X(1)/V / #Err / G=2 / 0, 0.1, 0, 0"
TIMES = np.array([0.5, 2, 6])
PATIENT = "id,time,dose,dur,out / p,0,500,1,. / p,6,.,.,4"


def lognormal_study(subjects, seed):
    rng = np.random.default_rng(seed)
    rows = []
    for number in range(subjects):
        ke, v = np.exp(rng.normal(np.log([0.2, 20]), [0.35, 0.25]))
        levels = 100 / v * np.exp(-ke * TIMES) * (1 + 0.12 * rng.normal(size=len(TIMES)))
        rows.append((number, 0, 100, None))
        rows += [(number, time, None, level) for time, level in zip(TIMES, levels, strict=True)]
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out"])


def maximum_by_quadrature(study):
    """The maximum of the marginal likelihood, on a fine grid of the two log parameters."""
    levels = study["out"].dropna().to_numpy().reshape(-1, len(TIMES))
    grid = np.stack(np.meshgrid(np.linspace(-3.5, 0, 70), np.linspace(1.7, 4.3, 70)), axis=-1).reshape(-1, 2)
    predicted = 100 / np.exp(grid[:, 1:]) * np.exp(-np.exp(grid[:, :1]) * TIMES)
    squares = ((levels[:, None] / predicted - 1) ** 2).sum(axis=2)
    cell = 3.5 / 69 * 2.6 / 69

    def loss(unknowns):
        mean, (first, shared, second), cv = unknowns[:2], unknowns[2:5], np.exp(unknowns[5])
        root = np.array([[np.exp(first), 0], [shared, np.exp(second)]])
        prior = -0.5 * (np.linalg.solve(root, (grid - mean).T) ** 2).sum(axis=0) - first - second - np.log(2 * np.pi)
        fit = -0.5 * squares / cv**2 - np.log(cv * predicted * np.sqrt(2 * np.pi)).sum(axis=1)
        return -logsumexp(fit + prior, b=cell, axis=1).sum()

    best = minimize(loss, [-1.6, 3, -1, 0, -1.4, -2], method="L-BFGS-B")
    return np.exp(best.x[:2]), np.exp(best.x[5]), -best.fun


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smooth") / "run"
    npsa.fit(*infusion(), method="smooth", out=folder, report=False, threads=1)
    return folder


def test_one_lognormal_is_at_the_maximum_that_quadrature_finds():
    study = lognormal_study(60, seed=1)
    medians, cv, log_likelihood = maximum_by_quadrature(study)
    run = npsa.fit(study, model(LOG_LINEAR), method="lognormal", threads=1)
    assert run.converged
    assert run.parameters["median"].to_numpy() == pytest.approx(medians, rel=0.015)
    assert 0.1 * run.gamma[0] == pytest.approx(cv, rel=0.05)
    assert run.log_likelihood == pytest.approx(log_likelihood, abs=0.7)
    assert run.aic == pytest.approx(-2 * run.log_likelihood + 2 * 6)


def test_a_saved_run_opens_whole_and_has_one_of_each_number(saved):
    run = npsa.load(saved)
    reported = npsa.population(saved).table.set_index("parameter")
    assert (run.method, run.converged, run.warnings) == ("smooth", True, [])
    assert run.parameters["median"].tolist() == reported["median"].tolist()
    assert run.theta.drop(columns="prob").median().to_numpy() == pytest.approx(reported["median"], rel=0.03)
    assert run.posterior.groupby("id")["prob"].sum().to_numpy() == pytest.approx(1)
    assert np.corrcoef(run.pred["obs"], run.pred["post_median"])[0, 1] > 0.95
    assert "upport" not in run.summary().replace("those of support points", "")


def test_it_gives_the_population_and_the_dose_that_follow_a_nonparametric_fit(saved):
    after_hybrid = npsa.fit(*infusion(), threads=1)
    medians = [npsa.population(run).table["median"].to_numpy() for run in (saved, after_hybrid)]
    assert medians[0] == pytest.approx(medians[1], rel=0.03)
    options = {"targets": ["trough = 8"], "interval": 12, "start": 12, "duration": 1, "threads": 1}
    doses = [npsa.dose(run, data(PATIENT), **options).table["dose"].iloc[0] for run in (saved, after_hybrid)]
    assert doses[0] == pytest.approx(doses[1], rel=0.08)


def test_what_needs_support_points_says_that_there_are_none(saved):
    with pytest.raises(npsa.InputError, match="method smooth has none"):
        npsa.forecast(saved, infusion()[0], population="support")
    with pytest.raises(npsa.InputError, match="Fit again with"):
        npsa.population(saved, variation="none")
    with pytest.raises(npsa.InputError, match="has none"):
        npsa.fit(*infusion(), method="lognormal", prior=saved / "theta.csv")


def test_a_run_that_has_lost_its_population_does_not_open(saved, tmp_path):
    npsa.load(saved).save(tmp_path / "copy", report=False)
    assert json.loads((tmp_path / "copy" / "result.json").read_text())["format_version"] == 3
    (tmp_path / "copy" / "population.json").unlink()
    with pytest.raises(npsa.InputError, match="has no population"):
        npsa.load(tmp_path / "copy")


@pytest.mark.parametrize("stage", ["round 3", "its likelihood"])
def test_a_stopped_fit_is_saved_and_resumes_to_the_same_result_on_other_threads(saved, tmp_path, stage):
    cancel = threading.Event()

    def stop_at_the_stage(update):
        if stage in update:
            cancel.set()

    options = {"method": "smooth", "out": tmp_path / "run", "report": False}
    stopped = npsa.fit(*infusion(), **options, threads=1, cancel=cancel, progress=stop_at_the_stage)
    assert stopped.stop_reason == "interrupted"
    assert any("draw no conclusion" in warning for warning in npsa.population(tmp_path / "run").warnings)

    resumed = npsa.fit(*infusion(), **options, threads=2, resume=True)
    assert resumed.log_likelihood == npsa.load(saved).log_likelihood
    assert not (tmp_path / "run" / "checkpoint.json").exists()


def test_it_stands_beside_support_points_on_held_out_subjects_only():
    options = {"folds": 2, "population": "support", "sd_from": "prediction", "threads": 1}
    table = npsa.compare(*infusion(), methods=["hybrid", "lognormal"], **options).table.set_index("run")
    assert table.loc["lognormal", ["log_likelihood", "aic", "bic"]].isna().all()
    assert table.loc["lognormal", "cv_log_likelihood"] > table.loc["hybrid", "cv_log_likelihood"]


def test_a_diagonal_lognormal_has_the_subjects_own_variances_and_no_correlation():
    rng = np.random.default_rng(3)
    log_parameters = rng.multivariate_normal(np.log([0.2, 20]), [[0.16, 0.1], [0.1, 0.09]], size=60)
    rows = []
    for number, (ke, v) in enumerate(np.exp(log_parameters)):
        levels = 100 / v * np.exp(-ke * TIMES) * (1 + 0.02 * rng.normal(size=len(TIMES)))
        rows.append((number, 0, 100, None))
        rows += [(number, time, None, level) for time, level in zip(TIMES, levels, strict=True)]
    study = pd.DataFrame(rows, columns=["id", "time", "dose", "out"])
    run = npsa.fit(study, model(LOG_LINEAR), method=npsa.LogNormal(diagonal=True), threads=1)
    assert run.parameters["median"].to_numpy() == pytest.approx(np.exp(log_parameters.mean(axis=0)), rel=0.02)
    assert run.parameters["cv"].to_numpy() == pytest.approx(np.sqrt(np.expm1(log_parameters.var(axis=0))), rel=0.06)
    assert run.correlations.to_numpy().tolist() == [[1, 0], [0, 1]]
    assert run.aic == pytest.approx(-2 * run.log_likelihood + 2 * 5)
    assert "correlation" not in set(npsa.tables(run, bootstrap=1, threads=1).table["kind"])


def test_a_fit_that_was_stopped_gives_no_advice_and_no_table():
    cancel = threading.Event()

    def stop_in_the_first_round(update):
        if "round 1" in update:
            cancel.set()

    stopped = npsa.fit(*infusion(), method="smooth", threads=1, cancel=cancel, progress=stop_in_the_first_round)
    advice = npsa.dose(stopped, data(PATIENT), targets=["trough = 8"], interval=12, start=12, duration=1, threads=1)
    assert any("Finish it first" in stop for stop in advice.stops)
    assert not advice.table["advised"].any()
    assert "Nothing that was tried" not in stopped.summary()
    with pytest.raises(npsa.InputError, match="Finish it first"):
        npsa.tables(stopped)


def test_the_fitted_subjects_are_judged_under_their_own_posteriors(saved):
    exposures = npsa.exposure(saved, threads=1).set_index("id")["auc"]
    limit = exposures.median()
    chances = npsa.pta(saved, targets=[f"auc > {limit}"], population="posterior").tables["subjects"]
    chances = chances.set_index("regimen")
    assert (chances["pta"][exposures > 1.2 * limit] > 0.8).all()
    assert (chances["pta"][exposures < 0.8 * limit] < 0.2).all()
    drawn = npsa.simulate(saved, regimens=["500 q12h"], population="posterior", draws=400).tables["parameters"]
    assert drawn["cl"].median() == pytest.approx(npsa.load(saved).parameters.loc["cl", "median"], rel=0.15)
