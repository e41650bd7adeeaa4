"""The uncertainty of a smooth population, against closed forms, and in the forecasts that rest on it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npsa
from benchmarks.intervals import KINDS, TROUGHS, auc_after_troughs, intervals_that_hold
from npsa.datasets import infusion
from npsa.engine import refits

from helpers import model

# The logarithm of a level is log(A) + B x, so this is a regression with a random intercept.
REGRESSION = "#Pri / A, 0.5, 200 / B, 0.2 / #Cov / x / #Out / Y(1) = A*EXP(B*x) / #Err / G=1 / 0, 0.05, 0, 0"
SUBJECTS = 30
SAMPLES = 4


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(4)
    covariates = rng.normal(1, 0.5, SUBJECTS).round(2)
    true_levels = 10 * np.exp(0.4 * covariates + 0.3 * rng.normal(size=SUBJECTS))
    levels = true_levels[:, None] * (1 + 0.05 * rng.normal(size=(SUBJECTS, SAMPLES)))
    rows = [
        (number, time, None, level, covariates[number])
        for number in range(SUBJECTS)
        for time, level in enumerate(levels[number])
    ]
    study = pd.DataFrame(rows, columns=["id", "time", "dose", "out", "x"])
    run = npsa.fit(study, model(REGRESSION), method="lognormal", threads=1)
    return run, covariates, np.log(levels)


def test_the_intervals_are_those_of_least_squares(regression):
    run, covariates, log_levels = regression
    table = npsa.tables(run, threads=1).table.set_index("name")
    line = stats.linregress(covariates, log_levels.mean(axis=1))
    factor = stats.t.ppf(0.975, SUBJECTS - 2)
    assert table.loc["b", "median"] == pytest.approx(line.slope, abs=0.15 * line.stderr)
    assert table.loc["b", "high"] - table.loc["b", "low"] == pytest.approx(2 * factor * line.stderr, rel=0.12)
    # The typical value is at a covariate of 0, so most of its uncertainty comes from that of the slope.
    width = np.log(table.loc["a", "high"] / table.loc["a", "low"])
    assert width == pytest.approx(2 * factor * line.intercept_stderr, rel=0.15)
    assert table.loc["gamma", "rse"] == pytest.approx((2 * SUBJECTS * (SAMPLES - 1)) ** -0.5, rel=0.12)
    assert table.loc["a", "cv_rse"] == pytest.approx((2 * SUBJECTS) ** -0.5, rel=0.2)


def test_a_forecast_far_beyond_the_studied_covariates_has_the_prediction_interval_of_least_squares(regression):
    run, covariates, log_levels = regression
    line = stats.linregress(covariates, log_levels.mean(axis=1))
    residual_variance = line.stderr**2 * covariates.var() * SUBJECTS
    for covariate in (1, 7):
        patient = pd.DataFrame({"id": ["p"], "time": [0], "dose": [None], "out": [-99], "x": [covariate]})
        [forecast] = npsa.forecast(run, patient, threads=1).table.to_dict("records")
        variance = residual_variance * (1 + 1 / SUBJECTS) + (line.stderr * (covariate - covariates.mean())) ** 2
        assert np.log(forecast["p95"] / forecast["p05"]) == pytest.approx(2 * 1.645 * np.sqrt(variance), rel=0.12)


def test_the_bootstrap_is_of_the_same_population(regression):
    run, _, _ = regression
    table = npsa.tables(run, bootstrap=8, threads=1).table.set_index("name").loc[["a", "b", "gamma"]]
    assert (table["bootstrap_low"] < table["median"] + table["se"]).all()
    assert (table["bootstrap_high"] > table["median"] - table["se"]).all()
    assert ((table["bootstrap_high"] - table["bootstrap_low"]) / table["se"]).between(1, 6).all()


def test_troughs_alone_give_a_wide_auc_that_does_not_follow_the_seed():
    study = TROUGHS.simulate(seed=4, subjects=40)
    first, second = (auc_after_troughs(study, seed) for seed in (1, 2))
    assert first == pytest.approx(second, rel=0.12)
    assert first[2] > 1.8 * first[0]


def test_nearly_every_interval_of_a_small_study_holds_its_truth():
    kind = KINDS["two-compartments"]
    held = intervals_that_hold(kind, kind.fit(kind.simulate(seed=1, subjects=30)))
    assert sum(held.values()) >= len(held) - 1


def test_troughs_that_suggest_a_large_volume_by_chance_leave_room_for_a_small_one():
    run = TROUGHS.fit(TROUGHS.simulate(seed=0, subjects=40))
    table = npsa.tables(run, threads=1).table.set_index("name")
    for name, (truth, _) in TROUGHS.population.items():
        assert table.loc[name, "low"] < truth < table.loc[name, "median"]
    assert table.loc["v", "median"] > 60
    assert any("hardly determine the typical value" in warning for warning in run.warnings)


def test_what_the_study_determines_stays_narrow_beside_what_it_cannot():
    """Only A / (B + 1) can be known. That ridge is curved and ends at an edge, so normal noise would leave it."""
    rng = np.random.default_rng(2)
    true_levels = 10 * np.exp(0.1 * rng.normal(size=SUBJECTS))
    levels = true_levels[:, None] * (1 + 0.05 * rng.normal(size=(SUBJECTS, SAMPLES)))
    rows = [(number, time, None, level) for number in range(SUBJECTS) for time, level in enumerate(levels[number])]
    study = pd.DataFrame(rows, columns=["id", "time", "dose", "out"])
    quotient = model("#Pri / A, 3, 300 / B, 0.5 / #Out / Y(1) = A/(B + 1) / #Err / G=1 / 0, 0.05, 0, 0")
    run = npsa.fit(study, quotient, method="lognormal", threads=1)
    table = npsa.tables(run, threads=1).table.set_index("name")
    assert table.loc["a", "high"] > 2 * table.loc["a", "low"]

    patient = pd.DataFrame({"id": ["p"], "time": [0], "dose": [None], "out": [-99]})
    [forecast] = npsa.forecast(run, patient, threads=1).table.to_dict("records")
    assert forecast["median"] == pytest.approx(np.median(true_levels), rel=0.05)
    assert forecast["p95"] / forecast["p05"] == pytest.approx(np.exp(2 * 1.645 * np.log(true_levels).std()), rel=0.2)


def test_a_fixed_effect_named_gamma_has_a_bootstrap_of_its_own():
    study = KINDS["monitoring"].simulate(seed=0, subjects=20)
    equations = KINDS["monitoring"].equations.replace("Power", "Gamma").replace("\n", " / ")
    run = npsa.fit(study, model(f"{equations}#Err / G=2 / 0.01, 0.012, 0, 0"), method="lognormal", threads=1)
    table = npsa.tables(run, bootstrap=2, threads=1).table.query("name == 'gamma'").set_index("kind")
    assert table.loc["fixed effect", "bootstrap_high"] < 3 < table.loc["error", "bootstrap_low"]


@pytest.mark.parametrize("shape", ["lognormal", "blunders"])
def test_a_bootstrap_keeps_the_shape_of_the_error_and_estimates_its_blunders(shape, monkeypatch):
    run = npsa.fit(*infusion(), method="lognormal", residual_error=shape, threads=1)
    estimate = refits.estimate
    errors = []

    def recorded(*arguments, **keywords):
        found = estimate(*arguments, **keywords)
        errors.append(found.model.error)
        return found

    monkeypatch.setattr(refits, "estimate", recorded)
    share = npsa.tables(run, bootstrap=2, threads=1).table.set_index("name").loc["share of blunders"]
    assert [error.families for error in errors] == [npsa.read_population(run).model.error.families] * 2
    assert 0 < share["bootstrap_low"] < share["bootstrap_high"]
