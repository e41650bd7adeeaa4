"""Student's t, log-normal error and blunders, against SciPy."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from npsa.likelihood.error_families.blunders import blunder_log_terms
from npsa.likelihood.error_families.registry import family_of
from npsa.likelihood.error_families.sample import SAMPLE

BLUNDER_SD = 0.9
CONSTANTS = [
    ("normal", 4, 0.0),
    ("normal", 4, 0.05),
    ("lognormal", 4, 0.0),
    ("lognormal", 4, 0.1),
    ("student", 2, 0.0),
    ("student", 3, 0.0),
    ("student", 4, 0.03),
    ("student", 7, 0.0),
    ("student", 30, 0.0),
]
each_family = pytest.mark.parametrize(("name", "degrees", "share"), CONSTANTS)
PREDICTIONS_AND_SDS = [(10.0, 1.5), (0.3, 0.5), (0.0, 0.2), (-2.0, 1.0)]


def sound_distribution(name, degrees, prediction, sd):
    if name == "student":
        return stats.t(degrees, prediction, sd)
    if name == "normal":
        return stats.norm(prediction, sd)
    if prediction >= sd:
        return stats.lognorm(sd / prediction, scale=prediction)
    return stats.lognorm(1, loc=prediction - sd, scale=sd)


def blunder_distribution(prediction, sd):
    return stats.johnsonsu(-np.arcsinh(prediction / sd) / BLUNDER_SD, 1 / BLUNDER_SD, scale=sd)


def log_terms_of(distribution, values, censoring):
    method = {0: distribution.logpdf, 1: distribution.logcdf, -1: distribution.logsf}[censoring]
    return method(values)


@each_family
def test_log_terms_are_scipys_in_python_and_compiled(name, degrees, share):
    family = family_of(name, degrees, share, BLUNDER_SD)
    for (prediction, sd), censoring in itertools.product(PREDICTIONS_AND_SDS, (0, 1, -1)):
        values = np.append(prediction + sd * np.array([-300, -25, -5, -1.6, -0.4, 0, 0.7, 2, 6, 25, 300]), 0.0)
        expected = log_terms_of(sound_distribution(name, degrees, prediction, sd), values, censoring)
        if share:
            blunders = log_terms_of(blunder_distribution(prediction, sd), values, censoring)
            alone = blunder_log_terms(values, censoring, prediction, sd, BLUNDER_SD)
            np.testing.assert_allclose(alone, blunders, rtol=1e-9, atol=1e-12)
            expected = np.logaddexp(np.log1p(-share) + expected, np.log(share) + blunders)
        np.testing.assert_allclose(family.log_terms(values, censoring, prediction, sd), expected, rtol=1e-9, atol=1e-12)

        sample = np.zeros(1, SAMPLE)
        sample[["censoring", "c0", "factor", "column", "lambda_column"]] = (censoring, sd, 1, -1, -1)
        for value, term in zip(values, expected, strict=True):
            sample["value"] = value
            compiled = family.log_likelihoods(sample, np.array([[prediction]]), np.zeros(1))
            assert compiled[0] == pytest.approx(term, rel=1e-9, abs=1e-12)


@each_family
def test_the_density_distribution_function_quantile_and_draws_agree(name, degrees, share):
    family = family_of(name, degrees, share, BLUNDER_SD)
    rng = np.random.default_rng(1)
    shares = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 0.999])
    for prediction, sd in PREDICTIONS_AND_SDS[:2]:
        quantiles = family.quantile(shares, prediction, sd)
        np.testing.assert_allclose(family.cdf(quantiles, prediction, sd), shares, rtol=1e-6)
        residuals = family.weighted_residuals(quantiles, prediction, sd)
        np.testing.assert_allclose(residuals, stats.norm.ppf(shares), atol=1e-6)

        grid = np.sinh(np.linspace(-16, 16, 100_001))
        assert integrate.simpson(np.exp(family.log_density(grid, prediction, sd)), x=grid) == pytest.approx(1, abs=1e-6)

        predictions = np.full(4000, prediction)
        drawn = family.draw(predictions, sd, rng)
        assert stats.kstest(family.cdf(drawn, prediction, sd), "uniform").pvalue > 1e-3
        for censoring, limit in ((1.0, quantiles[1]), (-1.0, quantiles[-1])):
            drawn = family.draw_censored(np.full(500, limit), censoring, predictions[:500], sd, rng)
            log_tails = family.log_tail(np.append(drawn, limit), censoring, prediction, sd)
            assert stats.kstest(np.exp(log_tails[:-1] - log_tails[-1]), "uniform").pvalue > 1e-3


@each_family
def test_log_terms_broadcast_and_are_minus_infinity_where_there_is_no_likelihood(name, degrees, share):
    family = family_of(name, degrees, share, BLUNDER_SD)
    values = np.array([2.0, 2.0, 2.0])
    censoring = np.array([0.0, 1.0, -1.0])
    predictions = np.array([[1.0], [np.nan], [1.0], [1.0], [1.0]])
    sd = np.array([[0.5], [0.5], [0.0], [-1.0], [1e-12]])
    terms = family.log_terms(values, censoring, predictions, sd)
    assert np.isfinite(terms[[0, 4]]).all()
    assert np.exp(terms[0, 1:]).sum() == pytest.approx(1)
    assert (terms[1:4] == -np.inf).all()


def test_equal_constants_give_the_same_family():
    family = family_of("student", 5, 0.02, 1.2)
    assert family is family_of("student", 5, 0.02, 1.2)
    assert family.without_blunders is family_of("student", 5, 0.0, 2.0)
    assert family_of("lognormal", 9, 0.0, 1.0) is family_of("lognormal")
    assert [each.has_heavy_tails for each in (family, family.without_blunders)] == [True, True]
    assert not family_of("lognormal").has_heavy_tails
