"""Forecasts of patients who drift, and of levels that may be blunders, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import npsa
from pkmodels.variation import sd_of

from helpers import data, model
from ward import flowing, said

STRUCTURE = "#Pri / CL, 0, 50 / V, 0, 500 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / #Err / G=1! / 0.1, 0.1, 0, 0"
POPULATION = pd.DataFrame({"parameter": ["cl", "v"], "median": [4.0, 50.0], "cv": [0.3, 0.2]})
DRIFT = " / #Within / CL drift 25% memory 96"
BLUNDERS = " / BLUNDERS=0.05"
RATE = 50


def forecast(text, levels, **options):
    """`levels` are by their times, during one endless infusion."""
    rows = "".join(f" / p,{time},.,.,{level}" for time, level in levels.items())
    patient = data(f"id,time,dose,dur,out / p,0,{RATE * 2000},2000,.{rows}")
    return npsa.forecast(POPULATION, patient, model=model(STRUCTURE + text), threads=1, **options)


def brute_force(times, drift_cv, count=100_000):
    """The true levels of random patients at these even hours, with a new value of the drift every two hours."""
    rng = np.random.default_rng(1)
    own_clearance = 4 * np.exp(sd_of(0.3) * rng.normal(size=count))
    volume = 50 * np.exp(sd_of(0.2) * rng.normal(size=count))
    drift = rng.normal(size=count)
    kept = np.exp(-2 / 96)
    level = np.zeros(count)
    levels = []
    for time in range(2, max(times) + 1, 2):
        clearance = own_clearance * np.exp(sd_of(drift_cv) * drift)
        level = RATE / clearance + (level - RATE / clearance) * np.exp(-2 * clearance / volume)
        drift = kept * drift + np.sqrt(1 - kept**2) * rng.normal(size=count)
        if time in times:
            levels.append(level)
    return np.array(levels)


def densities(observed, true, share):
    """The density of a measurement jointly with its being a blunder, and in all."""
    sd = 0.1 + 0.1 * true
    as_blunder = share * norm.pdf(np.arcsinh(observed / sd), np.arcsinh(true / sd), 1.2) / np.hypot(observed, sd)
    return as_blunder, as_blunder + (1 - share) * norm.pdf(observed, true, sd)


def test_forecasts_under_drift_and_blunders_agree_with_brute_force():
    levels = {24: 10, 48: 12, 72: 21, 96: 13}
    true = brute_force(list(levels), drift_cv=0.25)
    table = forecast(BLUNDERS + DRIFT, levels).table
    weights = np.ones(true.shape[1])
    for row, observed in enumerate(levels.values()):
        order = np.argsort(true[row])
        expected = np.interp([0.05, 0.5, 0.95], weights[order].cumsum() / weights.sum(), true[row, order])
        assert table.loc[row, ["p05", "median", "p95"]].tolist() == pytest.approx(expected, rel=0.04)
        as_blunder, density = densities(observed, true[row], 0.05)
        # A level in doubt lies in its forecast's tail, where the draws are few. Its chance varies by 10% with the seed.
        assert table["blunder_chance"][row] == pytest.approx(weights @ as_blunder / (weights @ density), rel=0.25)
        weights = weights * density


@pytest.mark.parametrize(("text", "share"), [("", 0.01), (BLUNDERS, 0.05)])
def test_given_all_samples_the_chance_of_a_blunder_is_the_posterior_one(text, share):
    levels = {24: 10, 48: 12, 72: 18.5, 96: 60}
    as_blunder, density = densities(np.array([*levels.values()])[:, None], brute_force(list(levels), 0), share)
    expected = np.average(as_blunder / density, axis=1, weights=density.prod(axis=0))
    found = forecast(text, levels, given="all")
    assert found.table.columns[-1] == "blunder_chance"
    assert found.table["blunder_chance"].tolist() == pytest.approx(expected, abs=0.04)
    assert "subject p at 96 (100%)" in flowing(found)


def test_an_interval_widens_with_its_horizon_and_an_old_sample_fades():
    table = forecast(DRIFT, {100: 25, 102: -99, 150: -99, 1500: -99}).table
    assert (np.diff(np.log(table["p95"] / table["p05"])[1:]) > 0.05).all()
    # In the end only what the level showed of the subject's own clearance is left.
    assert table["median"][1] > table["median"][2] > table["median"][3] > 1.2 * table["median"][0]
    assert table["blunder_chance"].isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize("given", ["earlier", "all"])
@pytest.mark.parametrize("error", [BLUNDERS, " / FAMILY=student"])
def test_a_high_level_is_never_discounted_in_silence(error, given):
    assert not forecast(error, {48: 12, 72: 13, 96: 12}, given=given).warnings
    assert said(forecast(error, {48: 12, 72: 13, 96: 120}, given=given).warnings, "latest level is so high")
    # This one is within its own forecast, and only the later levels tell against it.
    [warning] = forecast(error, {48: 18, 72: 7, 96: 7.2, 120: 7}, given=given).warnings
    assert "that the residual error discounts it, at line 3" in warning
