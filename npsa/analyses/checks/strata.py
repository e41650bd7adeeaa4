"""Divides a study's subjects into strata by a covariate or by dose, for a stratified visual predictive check."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from npsa.inputs.administrations import last_doses_of_drug
from pkmodels.arrays import Floats
from pkmodels.covariates import courses
from pkmodels.errors import InputError, listing, located, shortened, suggestion
from pkmodels.model import Covariate
from pkmodels.subjects import Data

_MOST_CATEGORIES = 5  # With no more different values than this, each value is a stratum.
_SUBJECTS_FOR_THIRDS = 45  # A smaller study is divided into halves.


@dataclass(frozen=True)
class RowStrata:
    """The strata of a study: their `names` in order, and in `by_row` the name of each observation row's stratum."""

    names: list[str]
    by_row: list[str]


def one_stratum(row_count: int) -> RowStrata:
    """The strata of a study that is not divided."""
    return RowStrata(names=["all"], by_row=["all"] * row_count)


def strata_by(data: Data, variable: str) -> RowStrata:
    """Divide the subjects by their median of a covariate, or of "dose". All of a subject's rows are in one stratum."""
    name = variable.strip().lower()
    if name == "dose":
        values = _median_doses(data)
    elif name in data.covariates:
        values = _median_covariate_values(data, Covariate(name))
    else:
        known = ["dose", *data.covariates]
        text = f"has no '{shortened(variable)}' to stratify by. It has {listing(known, 30)}.{suggestion(name, known)}"
        raise InputError(located(text, data.source))

    stratum_numbers, descriptions = _divide(values)
    names = [f"{name.upper()} {description}" for description in descriptions]
    by_row = []
    for subject, number in zip(data.subjects, stratum_numbers, strict=True):
        by_row += [names[number]] * len(subject.observations)
    return RowStrata(names=names, by_row=by_row)


def _median_doses(data: Data) -> Floats:
    """For each subject, the median over its samples of the amount that was last given before the sample.

    That amount is of the drug that the sample measures, and is 0 before its first dose.
    """
    _times_after_dose, amounts = last_doses_of_drug(data)
    row_counts = [len(subject.observations) for subject in data.subjects]
    amounts_by_subject = np.split(amounts, np.cumsum(row_counts)[:-1])
    return np.array([np.median(subject_amounts) for subject_amounts in amounts_by_subject])


def _median_covariate_values(data: Data, covariate: Covariate) -> Floats:
    """For each subject, the median of the covariate's values over all its occasions."""
    medians = []
    for subject in data.subjects:
        # Each occasion has one course, which holds the covariate's values through time.
        values_by_occasion = [course.values for course in courses(data, subject, covariate)]
        medians.append(np.median(np.concatenate(values_by_occasion)))
    return np.array(medians)


def _divide(values: Floats) -> tuple[list[int], list[str]]:
    """The number of each value's stratum, and words for each stratum, such as "up to 70".

    If there are only a few different values, each is a stratum. Otherwise they are cut into halves or thirds.
    """
    distinct = np.unique(values)
    if len(distinct) <= _MOST_CATEGORIES:
        descriptions = [f"{value:.10g}" for value in distinct]
        return np.searchsorted(distinct, values).tolist(), descriptions

    shares = (1 / 3, 2 / 3) if len(values) >= _SUBJECTS_FOR_THIRDS else (0.5,)
    quantiles = np.quantile(values, shares, method="lower")
    # A cut at the highest value would leave the last stratum empty.
    cuts = np.unique(np.minimum(quantiles, distinct[-2]))
    descriptions = [f"up to {cuts[0]:g}"]
    descriptions += [f"over {low:g}, up to {high:g}" for low, high in pairwise(cuts)]
    descriptions.append(f"over {cuts[-1]:g}")
    return np.searchsorted(cuts, values).tolist(), descriptions
