"""Forecasts from before the latest dose, and the confidence intervals of their scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npsa
from npsa.analyses.patient.forecast_scores import score_table

from helpers import data, model
from ward import MODEL, POPULATION, level, said

HEAD = "id,evid,time,dose,dur,addl,ii,out,wt,crcl"


def dose(time, amount=1000, evid=1, dur=2, addl=".", ii=".", crcl=100):
    return f"p,{evid},{time},{amount},{dur},{addl},{ii},.,70,{crcl}"


def sample(time, out=12, crcl="."):
    return f"p,0,{time},.,.,.,.,{out},.,{crcl}"


def forecast(rows, population=POPULATION, given="before-dose"):
    return npsa.forecast(population, data(" / ".join([HEAD, *rows])), model=model(MODEL), given=given)


@pytest.mark.parametrize(
    ("rows", "known"),
    [
        pytest.param([dose(0, addl=2, ii=12), *map(sample, (3, 11, 15, 23, 27, 40))], [0, 0, 2, 2, 4, 4], id="repeats"),
        pytest.param([dose(0), sample(3), dose(12), sample(12), sample(15)], [0, 0, 2], id="at the time of a dose"),
        pytest.param([dose(0.7, dur=0, addl=1, ii=0.1), *map(sample, (0.75, 0.8, 0.9))], [0, 0, 2], id="rounding"),
        pytest.param([dose(0), sample(3), dose(6, amount=0), sample(11)], [0, 0], id="a dose of 0"),
        pytest.param([dose(0, dur=48), sample(12), sample(24), dose(48), sample(60)], [0, 0, 2], id="long infusion"),
        pytest.param(
            [*map(sample, (3, 11, 15, 24)), dose(24, addl=-1, ii=12), sample(27)], [0, 0, 2, 2, 4], id="steady state"
        ),
        pytest.param([dose(0, addl=-1, ii=12), sample(3), sample(11, -99), sample(15, -99)], [0, 0, 1], id="continued"),
        pytest.param(
            [dose(0), sample(3), dose(0, amount=0, evid=4), sample(1, 0.1), sample(2, 0.1), dose(5), sample(9)],
            [0, 1, 1, 3],
            id="reset",
        ),
    ],
)
def test_the_samples_before_the_latest_dose_are_known(rows, known):
    assert forecast(rows).table["known"].tolist() == known


def test_a_peak_does_not_inform_the_trough_of_its_own_interval():
    start = [dose(0), sample(3, 22), sample(11, 9), dose(12)]
    trough = forecast([*start, sample(15, 40), sample(23, 15)]).table.iloc[-1]
    without_peak = forecast([*start, sample(23, 15)], given="earlier").table.iloc[-1]
    columns = ["median", "obs_p05", "obs_p95"]
    assert trough[columns].tolist() == pytest.approx(without_peak[columns].tolist(), rel=0.025)


@pytest.mark.parametrize("last_value", [30, 100])
def test_covariates_after_the_dose_are_withheld(last_value):
    rows = [dose(0), sample(4, crcl=30), sample(8, crcl=last_value), sample(11)]
    expected = [level(4, 50, time, [(0, 1000)]) for time in (4, 8, 11)]
    assert forecast(rows, POPULATION.assign(cv=0)).table["median"].tolist() == pytest.approx(expected, rel=1e-5)


def test_a_covariate_on_the_doses_row_is_known():
    rows = [dose(0), dose(12, crcl=30), sample(23)]
    fixed = POPULATION.assign(cv=0)
    assert forecast(rows, fixed).table["median"][0] == pytest.approx(forecast(rows, fixed, "all").table["median"][0])


def test_a_first_covariate_value_after_the_dose_is_warned_of():
    found = forecast([dose(0, crcl="."), sample(11, crcl=100)])
    assert said(found.warnings, "CRCL is first given after the dose before a sample of subject p")


def forecasts_of(subject_count, half_width=2.0):
    medians = np.random.default_rng(1).normal(10.5, 1.5, subject_count)
    table = pd.DataFrame({"id": range(subject_count), "outeq": 1, "cens": "none", "obs": 10.0, "median": medians})
    return table.assign(obs_p05=medians - half_width, obs_p95=medians + half_width)


def scores_of(table, seed=1):
    return score_table(table, ["outeq"], seed).iloc[0]


def test_intervals_of_independent_levels_are_those_of_scipys_bootstrap():
    table = forecasts_of(200)
    scores = scores_of(table)
    errors = table["median"].to_numpy() - 10
    for score, values, statistic in [
        ("bias", errors / 10, np.median),
        ("imprecision", np.abs(errors) / 10, np.median),
        ("mean_error", errors, np.mean),
        ("coverage", 1.0 * (np.abs(errors) < 2), np.mean),
    ]:
        low, high = stats.bootstrap([values], statistic, method="percentile", random_state=2).confidence_interval
        assert scores[score] == pytest.approx(statistic(values))
        assert [scores[f"{score}_low"], scores[f"{score}_high"]] == pytest.approx([low, high], abs=0.1 * (high - low))


def test_copies_of_a_subjects_level_do_not_narrow_the_intervals():
    table = forecasts_of(40)
    limits = ["bias_low", "bias_high", "rmse_low", "rmse_high"]
    assert scores_of(pd.concat([table] * 5))[limits].tolist() == pytest.approx(scores_of(table)[limits].tolist())
    assert scores_of(table, seed=2)["rmse_low"] != scores_of(table)["rmse_low"]


def test_full_coverage_is_not_taken_as_certain_and_few_subjects_give_no_interval():
    scores = scores_of(forecasts_of(12, half_width=100))
    wilson = stats.binomtest(12, 12).proportion_ci(method="wilson")
    assert [scores["coverage_low"], scores["coverage_high"]] == pytest.approx(list(wilson))
    assert scores_of(pd.concat([forecasts_of(9)] * 5)).filter(regex="_low|_high").isna().all()
