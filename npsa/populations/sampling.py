"""Draws subjects from a fitted distribution."""

import numpy as np

from npsa.populations.fitted import Fitted
from npsa.results.statistics import weighted_covariance
from pkmodels.arrays import Floats
from pkmodels.notes import Kind, Note

_REDRAWS = 500


def source_of_draws(fitted: Fitted, split: bool) -> str:
    return f"{fitted.population}, each spread into a normal" if split else fitted.population


def draw(fitted: Fitted, count: int, split: bool, rng: np.random.Generator) -> tuple[Floats, list[str]]:
    """`split` spreads each support point by the population's covariance over the number of points, as Pmetrics does."""
    centres = fitted.draw(count, rng)
    if not split:
        return centres, []
    covariance = weighted_covariance(fitted.points, fitted.weights) / len(fitted.points)
    # On the scale of the SDs, so that parameters of very different sizes all keep their spread.
    sd = np.sqrt(np.diag(covariance))
    sizes, axes = np.linalg.eigh(covariance / np.maximum(np.outer(sd, sd), 1e-300))
    spread = (axes * np.sqrt(sizes.clip(0))).T * sd
    lower, upper = fitted.result.parameters[["lower", "upper"]].to_numpy().T
    points, pending = centres.copy(), np.arange(count)
    for _ in range(_REDRAWS):
        tried = centres[pending] + rng.normal(size=(len(pending), len(sd))) @ spread
        inside = ((lower <= tried) & (tried <= upper)).all(axis=1)
        points[pending[inside]], pending = tried[inside], pending[~inside]
        if not len(pending):
            return points, []
    text = f"{len(pending)} of {count} draws kept falling outside the ranges, and stayed on their support point."
    return points, [Note(text, Kind.SAMPLING)]
