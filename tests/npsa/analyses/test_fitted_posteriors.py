"""The fitted subjects under the smooth population, against plain Monte Carlo with kinetics of its own."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import npsa
from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.populations.smooth import smooth_fit

from helpers import model

TEXT = "#Pri / CL, 0.2, 80 / V, 3, 800 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / #Err / G=1! / 0.1, 0.1, 0, 0"
SAMPLE_TIMES = np.array([2, 10])
DRAWS = 100_000
DRIFT_SD = np.sqrt(np.log(1 + 0.3**2))
MEMORY = 96


def fitted(variation):
    """Twelve subjects who take 500 every 12 hours for ten days, and are sampled only after the first dose."""
    rng = np.random.default_rng(2)
    rows = []
    for number in range(12):
        clearance, volume = rng.lognormal(np.log([4, 50]), [0.3, 0.2])
        true = 500 / volume * np.exp(-clearance / volume * SAMPLE_TIMES)
        rows.append((f"s{number}", 0, 500, 19, 12, None))
        for time, level in zip(SAMPLE_TIMES, rng.normal(true, 0.1 + 0.1 * true), strict=True):
            rows.append((f"s{number}", time, None, None, None, level))
    study = pd.DataFrame(rows, columns=["id", "time", "dose", "addl", "ii", "out"])
    return npsa.fit(study, model(TEXT), sd_from="prediction", residual_error="model", variation=variation, threads=1)


@pytest.fixture(scope="module")
def steady():
    return fitted("none")


def population_draws(run):
    population = smooth_fit(npsa.read_population(run), lambda _: None, threads=1).population
    return population.distribution.draw(DRAWS, np.random.default_rng(0)).T


def posterior_weights(run, subject, levels):
    """`levels` has a row for each draw from the population, and a column for each sample."""
    observed = run.pred.obs[run.pred.id == subject].to_numpy()
    sd = 0.1 + 0.1 * levels
    weights = (np.exp(-0.5 * ((observed - levels) / sd) ** 2) / sd).prod(axis=1)
    return weights / weights.sum()


def assert_like_brute_force(run, table, name, values, levels):
    """The columns of a measure must be the posterior mean and SD of its `values` at the draws."""
    errors = []
    ratios = []
    for row in table.to_dict("records"):
        weights = posterior_weights(run, row["id"], levels)
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        errors.append((row[name] - mean) / sd)
        ratios.append(row[f"{name}_sd"] / sd)
    assert np.abs(errors).max() < 0.2
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    assert ratios == pytest.approx(np.ones(len(ratios)), abs=0.25)


def test_exposure_has_the_mean_and_the_sd_of_the_posterior(steady):
    clearance, volume = population_draws(steady)
    rate = clearance / volume
    levels = 500 / volume[:, None] * np.exp(-np.outer(rate, SAMPLE_TIMES))
    table = npsa.exposure(steady, start=0, end=12, threads=1)
    assert_like_brute_force(steady, table, "auc", 500 / clearance * -np.expm1(-12 * rate), levels)
    assert_like_brute_force(steady, table, "peak", 500 / volume, levels)
    assert npsa.exposure(steady, start=0, end=12, threads=2).equals(table)


def test_exposure_long_after_the_samples_has_the_drift_in_its_sd():
    run = fitted(f"CL drift 30% memory {MEMORY}")
    clearance, volume = population_draws(run)
    rng = np.random.default_rng(1)
    deviation = rng.normal(0, DRIFT_SD, DRAWS)
    correlation = np.exp(-2 / MEMORY)
    amount = np.zeros(DRAWS)
    late_auc = np.zeros(DRAWS)
    levels = []
    for time in range(0, 240, 2):
        if time % 12 == 0:
            amount += 500
        clearance_now = clearance * np.exp(deviation)
        eliminated = amount * -np.expm1(-2 * clearance_now / volume)
        amount -= eliminated
        if time >= 228:
            late_auc += eliminated / clearance_now
        if time + 2 in SAMPLE_TIMES:
            levels.append(amount / volume)
        deviation = correlation * deviation + rng.normal(0, DRIFT_SD * np.sqrt(1 - correlation**2), DRAWS)
    table = npsa.exposure(run, start=228, end=240, threads=1)
    assert_like_brute_force(run, table, "auc", late_auc, np.transpose(levels))
    # A curve follows its subject's own path, and so passes through that subject's predictions.
    smooth = Diagnostics(run).smooth
    ends = [course.curves["individual"][-1] for course in smooth.courses(1)]
    assert ends == pytest.approx(smooth.predicted.pred.query("time == 10").post_median.tolist(), rel=0.03)


def percentiles(values, weights, shares=(0.5, 0.05, 0.95)):
    order = np.argsort(values)
    return np.interp(shares, np.cumsum(weights[order]), values[order])


def test_the_subjects_parameters_curves_and_predictions_are_those_of_the_posterior(steady):
    clearance, volume = population_draws(steady)
    levels = 500 / volume[:, None] * np.exp(-np.outer(clearance / volume, SAMPLE_TIMES))
    tables = npsa.tables(steady, threads=1).tables
    individuals = tables["individuals"].query("parameter == 'cl'")
    assert_like_brute_force(
        steady, individuals.assign(cl=individuals["mean"], cl_sd=individuals.sd), "cl", clearance, levels
    )

    own = individuals.set_index("id")
    at_last_sample = tables["profiles"].query("time == 10").set_index("id")
    pred = Diagnostics(steady).smooth.predicted.pred.query("time == 10").set_index("id")
    assert [*at_last_sample.pop_median, *pred.pop_median] == pytest.approx([np.median(levels[:, 1])] * 24, rel=0.02)
    for subject in own.index:
        weights = posterior_weights(steady, subject, levels)
        expected = percentiles(clearance, weights)
        found = own.loc[subject, ["median", "p05", "p95"]].tolist()
        assert found == pytest.approx(expected, abs=0.12 * np.ptp(expected))
        expected = percentiles(levels[:, 1], weights)
        found = at_last_sample.loc[subject, ["post_median", "post_p05", "post_p95"]].tolist()
        assert found == pytest.approx(expected, abs=0.12 * np.ptp(expected))
        assert pred.post_median[subject] == pytest.approx(expected[0], abs=0.06 * np.ptp(expected))


def test_a_subjects_first_npde_is_the_normal_score_of_its_level_in_the_population(steady):
    clearance, volume = population_draws(steady)
    true = 500 / volume * np.exp(-clearance / volume * SAMPLE_TIMES[0])
    rows = Diagnostics(steady).smooth.population_residuals.query("time == 2")
    chances_of_lower = [ndtr((level - true) / (0.1 + 0.1 * true)).mean() for level in rows.obs]
    assert ndtr(rows.npde).tolist() == pytest.approx(chances_of_lower, abs=0.04)


def test_a_level_above_its_prediction_has_a_positive_residual_but_not_under_support_points(steady):
    diagnostics = Diagnostics(steady)
    for subjects, sign in ((diagnostics.smooth, 1), (diagnostics.own, -1)):
        rows = subjects.residuals(1)
        expected = sign * (rows.obs - rows.post_median) / (0.1 + 0.1 * rows.post_median)
        assert rows.residual.tolist() == pytest.approx(expected.tolist())


def test_exposure_can_still_be_that_of_the_support_points(steady):
    table = npsa.exposure(steady, start=0, end=12, population="support")
    posteriors = steady.posterior.prob.to_numpy().reshape(len(table), -1)
    assert table.peak.tolist() == pytest.approx(posteriors @ (500 / steady.theta.v))
    with pytest.raises(npsa.InputError, match="must be 'smooth' or 'support'"):
        npsa.exposure(steady, population="split")
