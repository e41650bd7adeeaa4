"""The posterior of a subject whose parameters vary, against plain Monte Carlo with kinetics of its own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from npsa.populations.normals import NO_TAILS, Normals
from npsa.populations.posterior_sampler import CAREFUL, Scorer
from npsa.populations.rounds import fresh_posterior
from npsa.populations.subjects import Subjects
from npsa.populations.within.paths import periods_for_simulation, simulated_paths
from npsa.populations.within.solving import bind
from pkmodels.variation import Term, Variation

from helpers import data, model

MODEL = (
    "#Pri / CL, 0.001, 9000 / V, 0.01, 90000 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / #Err / G=1! / 0.2, 0.1, 0, 0"
)
POPULATION = Normals.of(np.ones(1), np.log([[4.0, 50.0]]), np.diag([0.3, 0.2])[None] ** 2, NO_TAILS)
DRIFT = Variation((Term("cl", "drift", sd=0.3, memory=96),))
SAMPLE_TIMES = [22, 62, 106, 154]
DRAWS = 150_000


@pytest.fixture(scope="module")
def prior_levels():
    """Levels under 500 every 12 hours, from a path that takes an exact step of the drift every 2 hours."""
    rng = np.random.default_rng(0)
    clearance, volume = np.exp(rng.normal(np.log([4, 50]), [0.3, 0.2], (DRAWS, 2))).T
    deviation = rng.normal(0, 0.3, DRAWS)
    correlation = np.exp(-2 / 96)
    amount = np.zeros(DRAWS)
    levels = []
    for time in range(0, SAMPLE_TIMES[-1], 2):
        if time % 12 == 0:
            amount += 500
        amount *= np.exp(-2 * clearance * np.exp(deviation) / volume)
        deviation = correlation * deviation + rng.normal(0, 0.3 * np.sqrt(1 - correlation**2), DRAWS)
        if time + 2 in SAMPLE_TIMES:
            levels.append(amount / volume)
    return np.transpose(levels)


def sampler_for(levels, error="", censored=""):
    rows = [f"1,{time},.,.,.,{level},none" for time, level in zip(SAMPLE_TIMES, [*levels, -99], strict=True)]
    rows[1] = rows[1].replace("none", censored or "none")
    recorded = data(" / ".join(["id,time,dose,addl,ii,out,cens", "1,0,500,12,12,.,.", *rows]))
    subjects = Subjects(bind(recorded, model(f"{MODEL} / SD_FROM=prediction / {error}"), "auto", DRIFT), threads=1)
    [solve] = subjects.each(lambda _, solve: subjects.of_transformed(solve), subjects.beta)
    sampler = subjects.new_sampler(0, np.random.default_rng(1), CAREFUL)
    return sampler, solve, subjects.residual_error(subjects.samples[0], subjects.beta)


def log_terms(levels, true, error):
    sd = 0.2 + 0.1 * true
    if error == "FAMILY=student":
        return stats.t.logpdf(levels, 4, true, sd)
    sound = stats.norm.logpdf(levels, true, sd)
    if not error:
        return sound
    blunder = stats.norm.logpdf(np.arcsinh(levels / sd), np.arcsinh(true / sd), 1.2) - np.log(np.hypot(levels, sd))
    return np.logaddexp(sound + np.log(0.95), blunder + np.log(0.05))


def assert_agrees(posterior, log_weights, last_levels):
    weights = np.exp(log_weights - logsumexp(log_weights))
    assert posterior.log_likelihood == pytest.approx(logsumexp(log_weights) - np.log(DRAWS), abs=0.1)
    shares = [0.05, 0.5, 0.95]
    expected = np.quantile(last_levels, shares, weights=weights, method="inverted_cdf")
    found = np.quantile(posterior.predictions[:, -1], shares, weights=posterior.weights, method="inverted_cdf")
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("levels", "error"),
    [
        ([6, 15, 11], ""),
        ([6, 15, 19], "BLUNDERS=0.05"),  # The last level may be a blunder, or a real change.
        ([25, 14, 7], "BLUNDERS=0.05"),
        ([6, 22, 7], "FAMILY=student"),
    ],
)
def test_the_likelihood_and_a_later_level_are_those_of_whole_paths(prior_levels, levels, error):
    sampler, solve, residual_error = sampler_for(levels, error)
    posterior = fresh_posterior(sampler, POPULATION, solve, Scorer(residual_error), count=20_000)
    assert posterior.effective > 4000
    assert_agrees(posterior, log_terms(np.array(levels), prior_levels[:, :3], error).sum(axis=1), prior_levels[:, -1])


def test_a_censored_level_says_only_that_it_is_below_its_limit(prior_levels):
    sampler, solve, residual_error = sampler_for([5, 11, 5], censored="bloq")
    posterior = fresh_posterior(sampler, POPULATION, solve, Scorer(residual_error), count=20_000)
    terms = log_terms(np.array([5, 11, 5]), prior_levels[:, :3], "")
    terms[:, 1] = stats.norm.logcdf(11, prior_levels[:, 1], 0.2 + 0.1 * prior_levels[:, 1])
    assert_agrees(posterior, terms.sum(axis=1), prior_levels[:, -1])


def test_one_sampler_serves_more_samples_and_then_fewer(prior_levels):
    levels = np.array([6, 15, 11])
    sampler, solve, residual_error = sampler_for(levels)
    terms = log_terms(levels, prior_levels[:, :3], "")
    for known in ([0, 0, 0], [1, 0, 0], [1, 1, 1], [0, 0, 1]):
        score = Scorer(residual_error.given_only(np.array([*known, 0], bool)))
        assert_agrees(sampler.refine(POPULATION, solve, score, 12_000), terms @ known, prior_levels[:, -1])


def test_a_simulated_path_has_its_sd_and_memory_and_belongs_to_its_subject():
    variation = Variation((*DRIFT.terms, Term("v", "visits", sd=0.2)))
    [subject] = data("id,evid,time,dose,out / 1,1,0,1,. / 1,0,200,.,1 / 1,4,0,1,. / 1,0,5,.,1").subjects
    periods = periods_for_simulation(subject, variation)
    points = np.random.default_rng(0).lognormal(size=(20_000, 2))
    paths = simulated_paths(points, periods, variation).reshape(len(points), -1, 2)
    drift = np.cov(paths[:, [0, periods.containing(0, 96), -1], 0].T)
    assert drift == pytest.approx(0.09 * np.array([[1, np.exp(-1), 0], [np.exp(-1), 1, 0], [0, 0, 1]]), abs=0.003)
    assert np.cov(paths[:, [0, 1, -1], 1].T) == pytest.approx(
        0.04 * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]), abs=0.002
    )
    assert np.corrcoef([*np.log(points.T), *paths[:, 0].T]) == pytest.approx(np.eye(4), abs=0.025)

    # The same subjects, in another order and followed for less long, keep their paths.
    first = subject.occasions[0]
    shorter = replace(subject, occasions=(replace(first, observations=(replace(first.observations[0], time=50),)),))
    again = simulated_paths(points[9::-1], periods_for_simulation(shorter, variation), variation).reshape(10, -1, 2)
    assert np.array_equal(again[::-1], paths[:10, : again.shape[1]])
