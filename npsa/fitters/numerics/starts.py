"""Starting points for the multistart search of the directional derivative D."""

import numpy as np

from npsa.fitters.numerics.groups import Groups, climb_groups
from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.base import Likelihood
from npsa.likelihood.box import Box
from pkmodels.arrays import Floats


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


def joint_modes(likelihood: Likelihood, mixture: Mixture, count: int, rng: np.random.Generator) -> Floats:
    """The maxima of the joint likelihoods of `count` small groups of subjects.

    With fewer samples than parameters, a subject's optimum is a ridge, and D peaks where ridges cross. A climb
    of D stops on the first ridge that it meets, but a climb of the product of the subjects' likelihoods goes on to
    the crossing. Half of the groups are random pairs. Each of the rest has up to three subjects of one support point
    and one more subject, drawn with a preference for those that the point nearly explains.
    """
    n, columns, half = len(likelihood), np.arange(count), count // 2
    chosen = rng.integers(len(mixture.points), size=count)
    draws = np.where(mixture.posterior[:, chosen] > 0.3, rng.random((n, count)), 1)
    members = (draws < 0.6) & (draws <= np.sort(draws, axis=0)[min(2, n - 1)])
    nearest_first = np.argsort(mixture.log_marginals[:, None] - mixture.log_matrix[:, chosen], axis=0)
    members[nearest_first[(n * rng.random(count) ** 2).astype(int), columns], columns] = True
    members[:, :half] = False
    members[rng.integers(n, size=(2, half)), columns[:half]] = True
    points = np.vstack([likelihood.theta.draw(rng, half), mixture.points[chosen[half:]]])
    return climb_groups(likelihood, points, mixture.beta, Groups.where(members, np.ones(1)), 0.02, rough=True)[0]
