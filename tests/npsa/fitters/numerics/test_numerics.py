import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from npsa.fitters.numerics.annealing import accepts, adjusted, frozen, propose
from npsa.fitters.numerics.burke import interior_point_weights
from npsa.fitters.numerics.climbing import climb
from npsa.fitters.numerics.metropolis import Chain
from npsa.fitters.numerics.weights import optimal_weights
from npsa.likelihood.base import Scores


@given(
    seed=st.integers(0, 10**6),
    subjects=st.integers(1, 40),
    points=st.integers(1, 90),
    spread=st.sampled_from([1e-6, 0.1, 3, 2000]),
    copies=st.sampled_from([None, 0, 1e-9]),
)
def test_both_weight_solvers_reach_the_maximum(seed, subjects, points, spread, copies):
    rng = np.random.default_rng(seed)
    log_matrix = spread * rng.normal(size=(subjects, points)) + 1e4 * rng.normal(size=(subjects, 1))
    if copies is not None:
        log_matrix = np.hstack([log_matrix, log_matrix + copies * rng.normal(size=log_matrix.shape)])
    weights = optimal_weights(log_matrix)
    psi = np.exp(log_matrix - log_matrix.max(axis=1, keepdims=True))
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert (psi.T @ (1 / (psi @ weights))).max() - subjects < 1e-7
    assert np.log(psi @ interior_point_weights(log_matrix)).sum() == pytest.approx(
        np.log(psi @ weights).sum(), abs=1e-6
    )


def test_separate_subjects_get_their_shares():
    log_matrix = np.where(np.eye(3, 4)[[0, 0, 0, 1, 2]], 0, -np.inf)
    assert optimal_weights(log_matrix) == pytest.approx([0.6, 0.2, 0.2, 0])


def least_squares(residuals):
    def objective(_, x):
        r = residuals(x)
        jacobian = np.stack([(residuals(x + 1e-8 * e) - r) / 1e-8 for e in np.eye(x.shape[1])], axis=2)
        return Scores(-0.5 * (r**2).sum(axis=1), -np.einsum("kr,kri->ki", r, jacobian), jacobian.mT @ jacobian)

    return objective


@pytest.mark.parametrize(
    ("residuals", "top"),
    [
        (lambda x: np.column_stack([300 * (x[:, 1] - x[:, 0] ** 2), 3 * (0.8 - x[:, 0])]), [0.8, 0.64]),
        (lambda x: np.column_stack([30 * (x[:, 1] - x[:, 0] / 2), 1.5 - x[:, 0]]), [1, 0.5]),
        (lambda x: np.column_stack([1 + 20 * abs(x[:, 0] - 0.3), 3 * (x[:, 1] + x[:, 0] - 0.9)]), [0.3, 0.6]),
    ],
    ids=["curved ridge", "on a bound", "at a kink"],
)
def test_climbers_reach_the_top(residuals, top):
    ends, _ = climb(least_squares(residuals), np.random.default_rng(0).random((30, 2)), 1e-8)
    assert ends == pytest.approx(np.tile(top, (30, 1)), abs=2e-3)


def test_coranas_rules():
    assert adjusted(np.ones(5), np.array([0, 0.2, 0.5, 0.8, 1]), 2.5) == pytest.approx([1 / 3, 1 / 2, 1, 2, 2.5])
    assert propose(5, 2, 0, 10, 0.75, 0.1) == 6
    assert propose(9.5, 2, 0, 10, 0.75, 0.1) == 1
    assert [accepts(-2, 4, u) for u in (0.6, 0.61)] == [True, False]
    assert not accepts(-np.inf, 4, 0.0)


def test_goffes_rule_needs_five_level_temperatures_at_the_best():
    finals = [np.array([first, 1, 1]) for first in (0.0, 1, 1, 1, 1)]
    assert frozen(finals, np.array([1, 1, 2]), 0.1).tolist() == [False, True, False]
    assert not frozen(finals[1:], np.ones(3), 0.1).any()


@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0.1, 5, 3000]), temperature=st.sampled_from([0.01, 30, 1e5]))
def test_npsas_metropolis_step_decides_as_a_full_recomputation_would(seed, spread, temperature):
    rng, count = np.random.default_rng(seed), 5
    matrix, weights = spread * rng.normal(size=(7, count)), rng.dirichlet(np.ones(count))
    phi = np.concatenate([np.zeros(count), weights])
    chain = Chain(phi, phi, -np.inf, np.full(2 * count, 0.1), matrix, 1, temperature)

    def value(matrix, weights):
        return logsumexp(matrix, b=weights, axis=1).sum()

    best = value(matrix, weights)
    for _ in range(6):
        proposed, uniforms = spread * rng.normal(size=matrix.shape), rng.random((count, 3))
        proposed[rng.integers(7), rng.integers(1, count)] = -np.inf
        chain.try_columns(proposed, np.arange(count), np.ones(count), uniforms[:, 0].copy())
        chain.move_weights(np.arange(count - 1), uniforms)
        for k in range(count):
            trial = np.where(np.arange(count) == k, proposed, matrix)
            if accepts(value(trial, weights) - value(matrix, weights), temperature, uniforms[k, 0]):
                matrix, best = trial, max(best, value(trial, weights))
        for k in range(count - 1):
            trial = weights.copy()
            trial[k] = propose(weights[k], 0.1, 0, 1, *uniforms[k, :2])
            trial[-1] += weights[k] - trial[k]
            if trial[-1] >= 0 and accepts(value(matrix, trial) - value(matrix, weights), temperature, uniforms[k, 2]):
                weights, best = trial, max(best, value(matrix, trial))
        assert chain.phi[count:] == pytest.approx(weights)
        assert chain.values == pytest.approx((value(matrix, weights), best), abs=1e-8)
