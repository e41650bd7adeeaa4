"""The parts of the smooth population, against SciPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from npsa.populations.gibbs import GibbsChain, Pools
from npsa.populations.normals import Normals
from npsa.populations.posterior_sampler import THOROUGH, PosteriorSampler
from npsa.populations.scale import Scale
from pkmodels.model import Parameter

MEANS = np.array([[0.0, 1.0], [2.0, -1.0]])
COVARIANCE = np.array([[0.5, 0.3], [0.3, 0.4]])
MIXTURE = Normals.of(np.array([0.7, 0.3]), MEANS, np.array([COVARIANCE] * 2), (0.1, 0.02))


def test_the_density_is_that_of_scipys_normals():
    transformed = np.random.default_rng(0).normal(0, 3, (50, 2))
    expected = sum(
        weight * share * stats.multivariate_normal(mean, width**2 * COVARIANCE).pdf(transformed)
        for weight, mean in zip((0.7, 0.3), MEANS, strict=True)
        for share, width in ((0.88, 1), (0.1, 2), (0.02, 4))
    )
    assert MIXTURE.density(transformed) == pytest.approx(expected, rel=1e-10)
    step = np.array([1e-6, 0])
    slopes = np.log(MIXTURE.density(transformed + step) / MIXTURE.density(transformed - step)) / 2e-6
    assert MIXTURE.log_slopes(transformed)[:, 0] == pytest.approx(slopes, rel=1e-5, abs=1e-6)


def test_draws_have_the_mixtures_moments():
    draws = MIXTURE.draw_evenly(50_000, np.random.default_rng(0))
    apart = MEANS[0] - MEANS[1]
    assert draws.mean(axis=0) == pytest.approx([0.6, 0.4], abs=0.005)
    assert np.cov(draws.T) == pytest.approx(COVARIANCE * (0.88 + 0.4 + 0.32) + 0.21 * np.outer(apart, apart), abs=0.02)


def test_merging_components_keeps_the_groups_and_the_moments():
    near = Normals.blend([MIXTURE.shifted(0.1), MIXTURE.shifted(-0.1)], [1, 1]).reduced(2)
    order = np.argsort(-near.weights)
    assert near.weights[order] == pytest.approx([0.7, 0.3])
    assert near.means[order] == pytest.approx(MEANS)
    assert near.covariances == pytest.approx(MIXTURE.covariances + 0.01)


@given(st.sampled_from([(0, 4), (0.1, 0.11), (1e-3, 1e3), (-2, 5), (-7, -1)]), st.floats(-1e6, 1e6))
def test_every_transformed_value_is_a_point_inside_the_range(ends, transformed):
    [[value]] = Scale([Parameter("x", *ends)]).points(np.array([[transformed]]))
    assert ends[0] <= value <= ends[1]


def test_away_from_its_edges_a_range_does_not_shape_the_population():
    transformed = np.log([[3.0], [5.0], [8.0]])
    for ends in ((0.5, 50), (0, 1000)):
        assert Scale([Parameter("x", *ends)]).points(transformed) == pytest.approx(np.exp(transformed), rel=2e-3)


@pytest.mark.parametrize("observed", [0.5, 9.0], ids=["ordinary", "nine SDs out"])
def test_a_cloud_finds_a_narrow_posterior_and_its_likelihood(observed):
    """Five parameters are standard normal, and each is observed with an SD of 0.05."""
    population = Normals.of(np.ones(1), np.zeros((1, 5)), np.eye(5)[None], (0, 0))
    sampler = PosteriorSampler(np.random.default_rng(1))
    levels = np.array([observed, 0, 1, -1, 0.3])

    def solve(transformed):
        return transformed

    def score(predictions):
        return stats.norm.logpdf(levels, predictions, 0.05).sum(axis=1)

    posterior = sampler.refine(population, solve, score, 1000)
    assert posterior.effective >= 1000
    assert posterior.weights @ posterior.transformed == pytest.approx(levels / 1.0025, abs=0.005)
    fresh = sampler.fresh(population, solve, score, 2000)
    exact = stats.norm.logpdf(levels, 0, 1.0025**0.5).sum()
    assert abs(fresh.log_likelihood - exact) < 3 * fresh.variance**0.5 < 0.1


def test_the_sampler_takes_the_noise_out_of_the_between_subject_variability():
    """Values with an SD of 0.5 are seen through noise with an SD of 0.5, and pools are drawn under an SD of 0.8."""
    rng = np.random.default_rng(0)
    seen = rng.normal(1, 0.5**0.5, (600, 1, 1))
    share = 0.64 / (0.64 + 0.25)
    transformed = rng.normal(1 + share * (seen - 1), (share * 0.25) ** 0.5, (600, 300, 1))
    pools = Pools(transformed, stats.norm.pdf(transformed[:, :, 0], 1, 0.8))
    sampled = GibbsChain(pools, np.zeros(600, int), 1, Scale([Parameter("x", 0.05, 20)])).run(300, 3, 1)
    variances = (1 + 3 * sampled.tail_shares) / sampled.whiteners.ravel() ** 2
    assert sampled.means[50:].mean() == pytest.approx(seen.mean(), abs=0.02)
    assert variances[50:].mean() == pytest.approx(seen.var() - 0.25, abs=0.025)


@pytest.mark.parametrize("seed", range(6))
def test_a_patients_posterior_keeps_its_minor_mode(seed):
    """Four parameters are standard normal. The distance of one from 0.7 is measured closely, up to its sign."""
    population = Normals.of(np.ones(1), np.zeros((1, 4)), np.eye(4)[None], (0, 0))

    def solve(transformed):
        return np.column_stack([(transformed[:, 0] - 0.7) ** 2, transformed[:, 1]])

    def score(predictions):
        return stats.norm.logpdf([1.8**2, 0], predictions, [0.15, 0.03]).sum(axis=1)

    posterior = PosteriorSampler(np.random.default_rng(seed), THOROUGH).refine(population, solve, score, 1500)
    minor, major = stats.norm.pdf([0.7 + 1.8, 0.7 - 1.8])
    assert posterior.weights @ (posterior.transformed[:, 0] > 0.7) == pytest.approx(minor / (minor + major), abs=0.02)
