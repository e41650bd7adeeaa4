"""Draws subjects from a fitted distribution."""

import numpy as np

from npsa.populations.population import Population
from npsa.results.statistics import weighted_covariance
from pkmodels.arrays import Floats
from pkmodels.notes import Kind, Note

_REDRAWS = 500


def source_of_draws(fitted: Population, split: bool) -> str:
    return f"{fitted.distribution.words}, each spread into a normal" if split else fitted.distribution.words


def draw(fitted: Population, count: int, split: bool, rng: np.random.Generator) -> tuple[Floats, list[str]]:
    """`split` spreads each support point by the population's covariance over the number of points, as Pmetrics does."""
    centres = fitted.distribution.draw(count, rng)
    if not split:
        return centres, []
    covariance = weighted_covariance(fitted.distribution.points, fitted.distribution.weights) / len(
        fitted.distribution.points
    )
    # On the scale of the SDs, so that parameters of very different sizes all keep their spread.
    sd = np.sqrt(np.diag(covariance))
    sizes, axes = np.linalg.eigh(covariance / np.maximum(np.outer(sd, sd), 1e-300))
    spread = (axes * np.sqrt(sizes.clip(0))).T * sd
    lower, upper = fitted.run.parameters[["lower", "upper"]].to_numpy().T
    points, pending = centres.copy(), np.arange(count)
    for _ in range(_REDRAWS):
        tried = centres[pending] + rng.normal(size=(len(pending), len(sd))) @ spread
        inside = ((lower <= tried) & (tried <= upper)).all(axis=1)
        points[pending[inside]], pending = tried[inside], pending[~inside]
        if not len(pending):
            return points, []
    text = f"{len(pending)} of {count} draws kept falling outside the ranges, and stayed on their support point."
    return points, [Note(text, Kind.SAMPLING)]
