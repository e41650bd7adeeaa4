"""Draws the parameters of simulated subjects from a population.

To *split* the support points is to draw from a small normal distribution around each, as Pmetrics' simulator does,
so that no two subjects are the same.
"""

import numpy as np

from npsa.populations.distributions import Distribution
from npsa.populations.population import Population
from npsa.results.statistics import weighted_covariance
from pkmodels.arrays import Floats
from pkmodels.notes import Kind, Note

_MOST_TRIES = 500  # How often a subject is drawn around its support point, in search of values inside the ranges.


def source_of_draws(population: Population, split: bool) -> str:
    """Words for a summary that say what the subjects were drawn from."""
    words = population.distribution.words
    if split:
        return f"{words}, each spread into a normal"
    return words


def draw_subjects(
    population: Population, count: int, split: bool, rng: np.random.Generator
) -> tuple[Floats, list[str]]:
    """The parameters of `count` new subjects, as subjects x parameters, and any warning about them.

    With `split`, each subject gets a normal deviation from its support point, which is drawn again while it leads
    outside the parameters' ranges. One that never gets inside stays on its point. Splitting needs a run.
    """
    centres = population.distribution.draw(count, rng)
    if not split:
        return centres, []
    covariance_root = _root_of_split_covariance(population.distribution)
    lower, upper = population.run.parameters[["lower", "upper"]].to_numpy().T
    points = centres.copy()
    pending = np.arange(count)  # The subjects that have no values inside the ranges yet.
    for _ in range(_MOST_TRIES):
        standard_normal = rng.normal(size=(len(pending), len(covariance_root)))
        tried = centres[pending] + standard_normal @ covariance_root
        is_inside = ((lower <= tried) & (tried <= upper)).all(axis=1)
        points[pending[is_inside]] = tried[is_inside]
        pending = pending[~is_inside]
        if not len(pending):
            return points, []
    text = f"{len(pending)} of {count} draws kept falling outside the ranges, and stayed on their support point."
    return points, [Note(text, Kind.SAMPLING)]


def _root_of_split_covariance(distribution: Distribution) -> Floats:
    """The matrix that turns a row of standard normal values into a deviation from a support point.

    The deviations' covariance is that of the population, divided by the number of its points.
    """
    covariance = weighted_covariance(distribution.points, distribution.weights) / len(distribution.points)
    # The root is taken of the correlations, so that parameters of very different sizes all keep their variability.
    sds = np.sqrt(np.diag(covariance))
    correlations = covariance / np.maximum(np.outer(sds, sds), 1e-300)
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    return (eigenvectors * np.sqrt(eigenvalues.clip(0))).T * sds
