"""Starting points for the multistart search of the directional derivative D."""

import numpy as np

from npsa.fitters.numerics.groups import Groups, climb_groups
from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.base import Likelihood
from npsa.likelihood.box import Box
from pkmodels.arrays import Booleans, Floats, Integers


def between(box: Box, mixture: Mixture, neighbours: int, rng: np.random.Generator) -> Floats:
    """Points between each support point and the `neighbours` others that best explain its subjects."""
    ratios = np.maximum(mixture.log_matrix - mixture.log_marginals[:, None], -1e12)
    affinity = (mixture.posterior / np.maximum(mixture.posterior.sum(axis=0), 1e-300)).T @ ratios
    np.fill_diagonal(affinity, -np.inf)
    nearest = np.argsort(-affinity, axis=1)[:, : min(neighbours, len(affinity) - 1)]
    pairs = np.column_stack([np.repeat(np.arange(len(nearest)), nearest.shape[1]), nearest.ravel()])
    first, second = box.to_unit(mixture.points)[np.unique(np.sort(pairs, axis=1), axis=0).T]
    return box.from_unit(first + rng.uniform(0.3, 0.7, (len(first), 1)) * (second - first))


def scattered(box: Box, mixture: Mixture, each: int, rng: np.random.Generator) -> Floats:
    """Points around each support point, at distances from a three-hundredth to a third of the box."""
    centres = np.repeat(box.to_unit(mixture.points), each, axis=0)
    distances = 10 ** rng.uniform(-2.5, -0.5, (len(centres), 1))
    return box.from_unit(np.clip(centres + distances * rng.normal(size=centres.shape), 0, 1))


def near_bounds(box: Box, count: int, rng: np.random.Generator) -> Floats:
    """Random points, each of whose coordinates lies on a bound of its range about one time in three."""
    return box.from_unit(rng.uniform(-0.3, 1.3, (count, len(box))).clip(0, 1))


def joint_modes(likelihood: Likelihood, mixture: Mixture, count: int, rng: np.random.Generator) -> Floats:
    """The maxima of the joint likelihoods of `count` small groups of subjects, which are of three kinds.

    With fewer samples than parameters, a subject's optimum is a ridge, and D peaks where ridges cross or meet a bound.
    A climb of D stops on the first ridge that it meets, but a climb of the product of the subjects' likelihoods goes
    on to the crossing.
    """
    n, each = len(likelihood), count // 3
    pairs = np.zeros((n, count - 2 * each), bool)
    pairs[rng.integers(n, size=(2, pairs.shape[1])), np.arange(pairs.shape[1])] = True
    # A support point's chief subjects often agree again far from it, so those groups start anywhere.
    far, near = rng.integers(len(mixture.points), size=(2, each))
    members = np.hstack([pairs, _chief_subjects(mixture, far, rng), _with_a_neighbour(mixture, near, rng)])
    points = np.vstack([near_bounds(likelihood.theta, count - each, rng), mixture.points[near]])
    return climb_groups(likelihood, points, mixture.beta, Groups.where(members, np.ones(1)), 0.02, rough=True)[0]


def _chief_subjects(mixture: Mixture, chosen: Integers, rng: np.random.Generator) -> Booleans:
    """For each chosen support point, one to three subjects, drawn in proportion to their shares of D there."""
    ratios = np.maximum(mixture.log_matrix[:, chosen] - mixture.log_marginals[:, None], -1e3)
    keys = ratios + rng.gumbel(size=ratios.shape)  # the largest of these are a draw without replacement
    sizes = rng.integers(1, min(3, len(keys)) + 1, len(chosen))
    return keys >= np.sort(keys, axis=0)[-sizes, np.arange(len(chosen))]


def _with_a_neighbour(mixture: Mixture, chosen: Integers, rng: np.random.Generator) -> Booleans:
    """For each chosen support point, up to three of its subjects and one more, likely one that it nearly explains."""
    n, columns = len(mixture.log_matrix), np.arange(len(chosen))
    draws = np.where(mixture.posterior[:, chosen] > 0.3, rng.random((n, len(chosen))), 1)
    members = (draws < 0.6) & (draws <= np.sort(draws, axis=0)[min(2, n - 1)])
    nearest_first = np.argsort(mixture.log_marginals[:, None] - mixture.log_matrix[:, chosen], axis=0)
    members[nearest_first[(n * rng.random(len(chosen)) ** 2).astype(int), columns], columns] = True
    return members
