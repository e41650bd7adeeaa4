"""Forecasts, doses and attainment for new patients, against Bayes' rule on closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq

import npsa
from pkmodels.notes import Kind

from helpers import ONE_COMPARTMENT, bolus_study, data, model

HEAD = "id,evid,time,dose,addl,ii,out,cens"
TIMES, LEVELS = np.array([1.0, 4, 4, 6, 9]), np.array([4.1, 2.2, 2.0, np.nan, 1.1])
PATIENT = pd.DataFrame(
    {"id": "P", "time": [0, *TIMES], "dose": [100, *[None] * 5], "out": [None, 4.1, 2.2, 2, -99, 1.1]}
)


@pytest.fixture(scope="module")
def run():
    return npsa.fit(bolus_study(24), model(ONE_COMPARTMENT), sd_from="observation", threads=1)


@pytest.fixture(scope="module")
def draws(run):
    return npsa.population(run, draws=400_000).table


def levels(points, times):
    return 100 / points.v.to_numpy() * np.exp(-np.outer(times, points.ke))


def joint(points, times, observed):
    return points.prob.to_numpy() * stats.norm.pdf(
        observed[:, None], levels(points, times), 0.1 + 0.1 * observed[:, None]
    ).prod(axis=0)


def quantile(values, weights, share):
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]), share * weights.sum())]


@pytest.mark.parametrize("given", ["earlier", "none", "all"])
@pytest.mark.parametrize("population", ["smooth", "support"])
def test_each_row_is_bayes_rule_on_the_samples_that_it_may_use(run, draws, population, given):
    points, tolerance = (draws, 0.03) if population == "smooth" else (run.theta, 1e-5)
    tables, measured = npsa.forecast(run, PATIENT, given=given, population=population).tables, ~np.isnan(LEVELS)
    for row in tables["forecast"].itertuples():
        known = measured & {"earlier": row.time > TIMES, "none": False, "all": True}[given]
        weights, [true] = joint(points, TIMES[known], LEVELS[known]), levels(points, [row.time])
        weights /= weights.sum()
        assert (row.known, row.mean) == (known.sum(), pytest.approx(true @ weights, rel=tolerance / 2))
        expected = [quantile(true, weights, share) for share in (0.05, 0.95)]
        assert [row.p05, row.p95] == pytest.approx(expected, rel=2 * tolerance)
        below = [stats.norm.cdf(edge, true, 0.1 + 0.1 * true) @ weights for edge in (row.obs_p05, row.obs_p95)]
        assert below == pytest.approx([0.05, 0.95], abs=tolerance / 3)
    whole = np.log(joint(points, TIMES[measured], LEVELS[measured]).sum())
    assert tables["subjects"].log_likelihood[0] == pytest.approx(whole, abs=2 * tolerance)
    assert list(tables["forecast"])[:11] == [
        "id",
        "block",
        "time",
        "outeq",
        "obs",
        "mean",
        "median",
        "p05",
        "p95",
        "obs_p05",
        "obs_p95",
    ]


def test_an_earlier_occasion_and_a_censored_level_are_learnt_from(run):
    rows = data(f"{HEAD} / P,1,0,100,.,.,.,. / P,0,8,.,.,.,0.4,bloq / P,4,0,100,.,.,.,. / P,0,2,.,.,.,-99,.")
    last, points = npsa.forecast(run, rows, population="support").table.iloc[-1], run.theta
    weights = points.prob * stats.norm.cdf(0.4, levels(points, [8])[0], 0.14)
    assert (last["block"], last["known"]) == (2, 1)
    assert last["mean"] == pytest.approx(np.average(levels(points, [2])[0], weights=weights))


def test_a_steady_state_goes_on_to_a_row_that_is_to_be_predicted(run):
    found = npsa.forecast(run, data(f"{HEAD} / P,1,0,100,-1,12,.,. / P,0,38,.,.,.,-99,."), population="support")
    points = run.theta
    assert found.table["mean"][0] == pytest.approx(levels(points, [2])[0] / (1 - np.exp(-12 * points.ke)) @ points.prob)
    assert "taken to go on" in found.warnings[0]
    measured = npsa.forecast(run, data(f"{HEAD} / P,1,0,100,-1,12,.,. / P,0,14,.,.,.,0.5,."), population="support")
    assert measured.table["mean"][0] < 1
    assert "stopped" in measured.warnings[0]


def test_a_subjects_forecast_does_not_depend_on_the_others(run):
    others = pd.concat([bolus_study(3, seed=9), PATIENT])
    alone, among = (npsa.forecast(run, rows).table.query("id == 'P'") for rows in (PATIENT, others))
    assert alone["median"].tolist() == among["median"].tolist()


def test_performance_is_by_samples_known_and_everything_is_saved(run, tmp_path):
    found = npsa.forecast(run, bolus_study(20, seed=7), out=tmp_path)
    rows, scores = found.table.query("known == 2"), found.tables["performance"].set_index("known")
    assert scores.n.tolist() == [20] * 5
    assert scores.bias[2] == pytest.approx(np.median(rows["median"] / rows.obs - 1))
    assert scores.coverage[2] == ((rows.obs_p05 <= rows.obs) & (rows.obs <= rows.obs_p95)).mean()
    assert {path.stem for path in tmp_path.glob("*.png")} == {"forecasts", "performance", "subjects"}
    assert "under the smooth population" in (tmp_path / "summary.txt").read_text()


def test_a_mistyped_level_and_a_subject_of_the_fit_are_named(run):
    slipped = npsa.forecast(run, PATIENT.replace(1.1, 11))
    assert [each for each in slipped.warnings if each.kind == Kind.SUSPECT_ROW and "line 7 (subject P)" in each]
    assert "s0, s1 was in the fit" in " ".join(npsa.forecast(run, bolus_study(2)).warnings)


@pytest.mark.parametrize("option", [{"given": "later"}, {"population": "normal"}, {"seed": -1}])
def test_a_bad_option_is_named(run, option):
    with pytest.raises(npsa.InputError, match=next(iter(option))):
        npsa.forecast(run, PATIENT, **option)


def test_a_dose_is_bayes_rule_under_the_smooth_population(run, draws):
    found, measured = npsa.dose(run, PATIENT, target=2, start=12, interval=6), ~np.isnan(LEVELS)
    weights, (left, unit) = joint(draws, TIMES[measured], LEVELS[measured]), levels(draws, [18, 6])
    best = 100 * weights @ (unit * (2 - left)) / (weights @ unit**2)
    assert found.table.dose[0] == pytest.approx(best, rel=0.01)
    assert "the smooth population" in found.summary()
    renamed = npsa.dose(run, PATIENT.assign(id="Q"), target=2, start=12, interval=6)
    assert renamed.table.dose[0] == found.table.dose[0]


def test_the_posterior_follows_a_patient_beyond_those_fitted_and_warns(run):
    times = np.array([1, 6, 12, 24, 36, 48.0])
    true = 100 / 8 * np.exp(-0.03 * times)
    slow = pd.DataFrame({"id": "P", "time": [0, *times], "dose": [100, *[None] * 6], "out": [None, *true]})
    right = brentq(lambda dose: (100 * np.exp(-0.03 * 72) + dose * np.exp(-0.03 * 24)) / 8 - 6, 0, 1000)
    smooth, support = (
        npsa.dose(run, slow, target=6, start=48, interval=24, population=each) for each in ("smooth", "support")
    )
    assert smooth.table.dose[0] == pytest.approx(right, rel=0.15)
    assert support.table.dose[0] > 5 * right
    assert any(each.kind == Kind.EXTRAPOLATION and "unlike nearly all" in each for each in smooth.warnings)


def test_a_patient_beyond_a_range_is_warned_of(run):
    tiny = pd.DataFrame({"id": "P", "time": [0, 1, 2, 3], "dose": [100, *[None] * 3], "out": [None, 0.35, 0.05, 0.01]})
    assert [
        each
        for each in npsa.dose(run, tiny.assign(dose=[1e4, *[None] * 3]), target=2, start=12, interval=6).warnings
        if "end of its range" in each
    ]


def test_attainment_is_that_of_the_smooth_population(run, draws):
    regimen = data(f"{HEAD} / q12,1,0,100,-1,12,.,. / q12,0,12,.,.,.,-1,.")
    found = npsa.pta(run, regimen, measure="auc", mics=[1, 1.5, 3, 4], success=10)
    expected = [(100 / (draws.ke * draws.v) >= 10 * mic).mean() for mic in (1, 1.5, 3, 4)]
    assert found.table.pta.tolist() == pytest.approx(expected, abs=0.02)
    assert "1000 draws from the smooth population" in found.summary()
