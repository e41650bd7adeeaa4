"""The normal family against SciPy; and a family that is added in one place, which every analysis must then follow."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import npsa
from npsa.likelihood.error_families.family import ErrorFamily
from npsa.likelihood.error_families.normal import NormalError
from npsa.likelihood.error_families.registry import FAMILIES
from npsa.likelihood.residual_error import ResidualError

from helpers import ONE_COMPARTMENT, bolus_study, data, model
from laplace_error import ROOT_2, LaplaceError

POINTS = pd.DataFrame({"ke": [0.15, 0.5], "v": [20, 22], "prob": [0.4, 0.6]})
CENSORED = "id,time,dose,out,cens / 1,0,100,.,. / 1,1,.,4,0 / 1,2,.,3,-1 / 1,4,.,-99,0 / 1,8,.,1,1"


@pytest.fixture
def laplace(monkeypatch):
    """All that it takes to add a family is this entry."""
    monkeypatch.setitem(FAMILIES, "laplace", LaplaceError())


def with_family(name, scale="G=1!"):
    return model(f"{ONE_COMPARTMENT} / #Err / {scale} / 0.3, 0, 0, 0 / FAMILY={name}")


def levels_at_the_points(times):
    """A row per point."""
    return 100 / POINTS[["v"]].to_numpy() * np.exp(-np.outer(POINTS.ke, times))


def test_the_normal_family_is_scipys():
    family = FAMILIES["normal"]
    values = np.array([-1.0, 2.0, 40.0])
    predictions = np.array([0.5, 2.0, 31.0])
    sd = np.array([0.4, 1.0, 3.0])
    assert family.log_density(values, predictions, sd) == pytest.approx(stats.norm.logpdf(values, predictions, sd))
    assert family.cdf(values, predictions, sd) == pytest.approx(stats.norm.cdf(values, predictions, sd))
    assert family.quantile(0.05, predictions, sd) == pytest.approx(stats.norm.ppf(0.05, predictions, sd))


@pytest.mark.parametrize("sd_from", ["observation", "prediction"])
def test_the_compiled_likelihood_is_the_one_that_follows_from_the_density_and_the_cdf(sd_from):
    error = ResidualError.of(data(CENSORED), model(ONE_COMPARTMENT).with_sd_from(sd_from))
    predictions = np.vstack([levels_at_the_points([1, 2, 4, 8]), np.full(4, np.nan)])
    expected = ErrorFamily.log_likelihoods(FAMILIES["normal"], error.samples, predictions, error.row)
    assert expected[-1] == -np.inf
    assert error.scorer()(predictions) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("censoring", [1.0, -1.0])
@pytest.mark.parametrize("family", [FAMILIES["normal"], LaplaceError()], ids=["normal", "laplace"])
def test_a_censored_draw_follows_the_distribution_beyond_its_limit(family, censoring):
    ones = np.ones(4000)
    drawn = family.draw_censored(4 * ones, censoring * ones, 5 * ones, 2 * ones, np.random.default_rng(0))
    assert (censoring * (4 - drawn) > 0).all()
    at_the_limit = family.cdf(4.0, ones * 5, ones * 2)
    share_of_the_tail = np.abs(family.cdf(drawn, ones * 5, ones * 2) - at_the_limit)
    share_of_the_tail /= at_the_limit if censoring > 0 else 1 - at_the_limit
    assert stats.kstest(share_of_the_tail, "uniform").pvalue > 0.01


def test_a_family_that_is_not_known_is_refused():
    with pytest.raises(npsa.InputError, match=r"model\.txt: FAMILY in #Err is 'cauchy', but must be one of: normal"):
        npsa.fit(bolus_study(3), with_family("cauchy"))
    assert "cauchy" in npsa.check(bolus_study(3), with_family("cauchy")).errors[0]


@pytest.mark.parametrize("line", ["FAMILY=", "FAMILY=normal, normal", "FAMILY=normal / FAMILY=normal"])
def test_a_family_line_that_does_not_suit_the_outputs_is_refused(line):
    with pytest.raises(npsa.InputError, match="FAMILY") as raised:
        model(f"{ONE_COMPARTMENT} / #Err / G=1! / 0.3, 0, 0, 0 / {line}")
    assert raised.value.row >= 9


def test_naming_the_normal_family_changes_nothing():
    named = npsa.evaluate(bolus_study(4), with_family("Normal"), POINTS)
    plain = npsa.evaluate(bolus_study(4), model(f"{ONE_COMPARTMENT} / #Err / G=1! / 0.3, 0, 0, 0"), POINTS)
    assert named.log_likelihood == plain.log_likelihood


@pytest.mark.usefixtures("laplace")
def test_each_output_is_scored_by_its_own_family():
    first = bolus_study(4)
    second = first.dropna(subset="out").assign(outeq=2, out=lambda rows: 2.1 * rows.out)
    study = pd.concat([first.assign(outeq=1), second]).sort_values(["id", "time"], kind="stable")
    text = f"{ONE_COMPARTMENT} / Y(2) = 2*X(1)/V / #Err / G=1! / 0.3,0,0,0 / 0.8,0,0,0 / FAMILY=normal, laplace"
    expected = []
    for _, rows in first.dropna(subset="out").groupby("id"):
        levels = levels_at_the_points(rows.time)
        terms = stats.norm.logpdf(rows.out, levels, 0.3) + stats.laplace.logpdf(
            2.1 * rows.out, 2 * levels, 0.8 / ROOT_2
        )
        expected.append(logsumexp(terms.sum(axis=1), b=POINTS.prob))
    run = npsa.evaluate(study, model(text), POINTS)
    assert run.log_likelihood == pytest.approx(sum(expected), rel=1e-10)
    assert npsa.forecast(run, study).tables["subjects"].log_likelihood.tolist() == pytest.approx(expected, rel=1e-10)


@pytest.mark.usefixtures("laplace")
def test_a_fit_maximises_the_new_familys_likelihood_and_its_folder_keeps_the_family(tmp_path):
    study = bolus_study(8)
    npsa.fit(study, with_family("laplace", "G=1"), out=tmp_path, report=False)
    run = npsa.load(tmp_path)

    def log_likelihood(gamma):
        total = 0
        for _, rows in study.dropna(subset="out").groupby("id"):
            levels = 100 / run.theta[["v"]].to_numpy() * np.exp(-np.outer(run.theta.ke, rows.time))
            terms = stats.laplace.logpdf(rows.out, levels, 0.3 * gamma / ROOT_2)
            total += logsumexp(terms.sum(axis=1), b=run.theta.prob)
        return total

    [gamma] = run.gamma
    assert run.log_likelihood == pytest.approx(log_likelihood(gamma), rel=1e-9)
    assert log_likelihood(gamma) > max(log_likelihood(0.9 * gamma), log_likelihood(1.1 * gamma))
    assert "was laplace" in " ".join(npsa.tables(tmp_path).files["methods.txt"].split())


@pytest.mark.usefixtures("laplace")
def test_forecasts_and_simulated_noise_follow_the_new_family():
    study = bolus_study(2)
    run = npsa.evaluate(study, with_family("laplace"), POINTS[:1])
    forecast = npsa.forecast(run, study, given="none").table
    true = stats.laplace(levels_at_the_points(forecast.time)[0], 0.3 / ROOT_2)
    assert forecast.obs_p05.to_numpy() == pytest.approx(true.ppf(0.05), abs=1e-5)
    assert forecast.obs_quantile.to_numpy() == pytest.approx(true.cdf(forecast.obs), abs=1e-9)

    simulated = npsa.simulate(run, study[:2], noise=True, draws=3000).tables["data"]
    levels = pd.to_numeric(simulated.rename(columns=str.lower).out, errors="coerce").dropna()
    centre = levels_at_the_points([0.5])[0, 0]
    assert stats.kstest(levels, stats.laplace(centre, 0.3 / ROOT_2).cdf).pvalue > 0.01
    assert stats.kstest(levels, stats.norm(centre, 0.3).cdf).pvalue < 0.001


@pytest.mark.parametrize("sd_from", ["observation", "prediction"])
def test_a_family_that_is_called_by_address_gives_the_very_same_fit_as_when_it_is_compiled_in(sd_from, monkeypatch):
    class NormalByAddress(NormalError):
        pass

    monkeypatch.setitem(FAMILIES, "by_address", NormalByAddress())
    first, second = (
        npsa.fit(bolus_study(6), with_family(name, "L=0.2"), sd_from=sd_from) for name in ("normal", "by_address")
    )
    assert first.theta.equals(second.theta)
    assert (first.lambda_, first.d_bound, first.model_evaluations) == (
        second.lambda_,
        second.d_bound,
        second.model_evaluations,
    )
