import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npsa.fitters.annealing import accepts, adjusted, frozen, propose
from npsa.fitters.climbing import climb
from npsa.fitters.weights import optimal_weights
from npsa.likelihood.base import Scores


@given(
    seed=st.integers(0, 10**6),
    subjects=st.integers(1, 40),
    points=st.integers(1, 90),
    spread=st.sampled_from([1e-6, 0.1, 3, 2000]),
    copies=st.sampled_from([None, 0, 1e-9]),
)
def test_weights_meet_the_conditions_for_a_maximum(seed, subjects, points, spread, copies):
    rng = np.random.default_rng(seed)
    log_matrix = spread * rng.normal(size=(subjects, points)) + 1e4 * rng.normal(size=(subjects, 1))
    if copies is not None:
        log_matrix = np.hstack([log_matrix, log_matrix + copies * rng.normal(size=log_matrix.shape)])
    weights = optimal_weights(log_matrix)
    psi = np.exp(log_matrix - log_matrix.max(axis=1, keepdims=True))
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert (psi.T @ (1 / (psi @ weights))).max() - subjects < 1e-7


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
    ids=["curved ridge", "on a wall", "at a kink"],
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
