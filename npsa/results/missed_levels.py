"""Finds levels that a fit's individual curves do not come near, however generous its residual error has become."""

import numpy as np
import pandas as pd

from npsa.inputs.administrations import last_doses_of_drug
from pkmodels.arrays import Floats
from pkmodels.errors import listing, located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data

# These are shares of an output's median level. A level before any dose is named if it is notable, provided that one
# such level is beyond doubt, or is beyond the noise.
_NOTABLE = 0.25
_BEYOND_DOUBT = 0.5
_LEAST_FLOOR = 0.05
_NOISE_IN_SDS = 3
_FAR = 3.0  # A curve misses a level that is this many times above or below it.
_FEWEST_MISSED = 2


def undosed_level_warnings(data: Data, observed: Floats, predicted: Floats, noise: Floats) -> list[str]:
    """A warning for the levels that come before any dose, where the model has no drug and so can explain none.

    The arrays have a number for each observation row. `observed` is NaN unless the level was measured and is not
    censored, and `noise` is the SD that the row would have at a level of 0.
    """
    _, amounts = last_doses_of_drug(data)
    medians = _median_levels(data, observed)
    is_notable = (amounts == 0) & (predicted == 0) & (observed > _NOTABLE * medians)
    is_sure = is_notable & (observed > np.fmin(_BEYOND_DOUBT * medians, _NOISE_IN_SDS * noise))
    if not is_sure.any():
        return []
    rows = [(subject.id, sample) for subject in data.subjects for sample in subject.observations]
    first_id, first = rows[is_notable.argmax()]
    text = f"OUT of {first.value:g} comes before any dose, where the model has no drug."
    others = [f"{rows[k][1].line} (subject {rows[k][0]})" for k in np.flatnonzero(is_notable)[1:]]
    if others:
        text += f" So does that of line {listing(others, 40)}."
    text += " Such levels inflate the residual error. Add the earlier doses, or leave the levels out."
    return [Note(located(text, data.source, first.line, first_id), Kind.SUSPECT_ROW)]


def missed_subject_warnings(data: Data, observed: Floats, predicted: Floats, noise: Floats) -> list[str]:
    """A warning for the subjects whose own curves are far from most of their levels. The arrays are as above.

    An error with heavy tails lets a fit give up on such a subject at little cost, so its residuals may look ordinary.
    """
    floors = np.fmax(noise, _LEAST_FLOOR * _median_levels(data, observed))
    ratios = (observed.clip(0) + floors) / (predicted.clip(0) + floors)
    ids = [subject.id for subject in data.subjects for _ in subject.observations]
    is_missed = pd.Series((ratios > _FAR) | (ratios < 1 / _FAR), index=ids)[np.isfinite(ratios)]
    by_subject = is_missed.groupby(level=0, sort=False).agg(["sum", "mean"])
    missed = by_subject.index[(by_subject["sum"] >= _FEWEST_MISSED) & (by_subject["mean"] > 0.5)]
    if missed.empty:
        return []
    text = (
        f"The individual curve of subject {listing(missed)} is over {_FAR:g} times off most of its levels. "
        "Check its doses and times. If they are right, the model lacks something, such as a covariate."
    )
    return [Note(text, Kind.UNEXPLAINED_SUBJECT)]


def _median_levels(data: Data, observed: Floats) -> Floats:
    """For each observation row, the median size of the levels of its output."""
    outputs = [sample.output for subject in data.subjects for sample in subject.observations]
    return pd.Series(np.abs(observed)).groupby(outputs).transform("median").to_numpy(float)
