"""Divides a study's samples by a covariate, or by dose."""

from itertools import pairwise

import numpy as np

from npsa.inputs.administrations import last_doses_of_drug
from pkmodels.arrays import Floats
from pkmodels.covariates import courses
from pkmodels.errors import InputError, listing, located, shortened, suggestion
from pkmodels.model import Covariate
from pkmodels.subjects import Data

_MOST_VALUES = 5  # that each get a stratum of their own
_SUBJECTS_FOR_THREE = 45


def strata(data: Data, by: str) -> tuple[list[str], list[str]]:
    """The stratum of each observation row, and the strata in order. All of a subject's rows are in one."""
    name, counts = by.strip().lower(), [len(subject.observations) for subject in data.subjects]
    if name == "dose":
        values = [np.median(own) for own in np.split(last_doses_of_drug(data)[1], np.cumsum(counts)[:-1])]
    elif name in data.covariates:
        values = [
            np.median(np.concatenate([c.values for c in courses(data, s, Covariate(name))])) for s in data.subjects
        ]
    else:
        known = ["dose", *data.covariates]
        message = f"has no '{shortened(by)}' to stratify by. It has {listing(known, 30)}.{suggestion(name, known)}"
        raise InputError(located(message, data.source))
    numbers, names = _divided(np.array(values))
    names = [f"{name.upper()} {each}" for each in names]
    return np.repeat([names[k] for k in numbers], counts).tolist(), names


def _divided(values: Floats) -> tuple[list[int], list[str]]:
    """By value if there are few, and otherwise into halves or thirds."""
    if len(distinct := np.unique(values)) <= _MOST_VALUES:
        return np.searchsorted(distinct, values).tolist(), [f"{value:.10g}" for value in distinct]
    shares = (1 / 3, 2 / 3) if len(values) >= _SUBJECTS_FOR_THREE else (0.5,)
    cuts = np.unique(np.minimum(np.quantile(values, shares, method="lower"), distinct[-2]))
    middle = [f"over {low:g}, up to {high:g}" for low, high in pairwise(cuts)]
    return np.searchsorted(cuts, values).tolist(), [f"up to {cuts[0]:g}", *middle, f"over {cuts[-1]:g}"]
