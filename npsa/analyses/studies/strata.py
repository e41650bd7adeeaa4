"""Gives the simulated subjects their covariates in each stratum.

The user's grid has values or bands for some covariates, and each combination of those is a stratum. The other
covariates are drawn from a table of patients.

A subject is a simulated one, and a patient is a row of that table. A band is a range of one covariate, from `low` to
`high`, and a single value is a band whose ends are equal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from npsa.analyses.studies.covariate_grid import CovariateBand, CovariateGrid
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note

_SHARE_OF_NEIGHBOURS = 0.1  # A subject's covariates come from this share of the patients, who are nearest to it.
_FEWEST_NEIGHBOURS = 10  # That is never fewer patients than this, if there are as many.
_MOST_NEIGHBOURS = 50  # Nor is it more than this.
_MOST_CATEGORIES = 5  # A covariate with more different values is taken to be continuous.
_TIE_BREAKER = 1e-3  # The size, in SDs, of the random coordinate that separates patients who are equally near.


@dataclass(frozen=True)
class Stratum:
    """The simulated subjects' covariates, for one combination of the grid's values or bands.

    `labels` has that combination in words, such as {"crcl": "30 to 60"}, for the covariates that differ between strata.
    `covariates` has a row for each subject and a column for each covariate. If patients were matched to the stratum by
    a category, such as sex, `patients_in_category` is how many matched.
    """

    labels: dict[str, str]
    covariates: pd.DataFrame
    patients_in_category: int | None = None

    @property
    def name(self) -> str:
        """Such as "crcl 30 to 60, sex 1". It is empty if the study has only one stratum."""
        return ", ".join(f"{name} {words}" for name, words in self.labels.items())

    def appended_to(self, points: Floats, names: list[str]) -> Floats:
        """The subjects' parameters, a row for each, followed by a column for each of the named covariates."""
        if not names:
            return points
        return np.hstack([points, self.covariates[names].to_numpy(float)])


class _MatchedPatients(NamedTuple):
    """For each subject, the row of the patient whose covariates it takes; and how many were in the right category.

    That count is None if the stratum has no category to match.
    """

    rows: Integers
    in_category: int | None = None


def draw_strata(
    grid: CovariateGrid, patients: pd.DataFrame, count: int, rng: np.random.Generator, own_rows: Integers | None
) -> list[Stratum]:
    """The covariates of `count` subjects in each stratum of the grid.

    The subjects cover each band evenly. Their other covariates are those of patients who are like them in the grid's
    covariates. If each subject stands for one of the patients, `own_rows` has that patient's row, which is used
    instead. A subject has the same place within its band in all strata, so that they differ little by chance.
    """
    shares_of_band = {name: rng.permutation((np.arange(count) + 0.5) / count) for name in grid}
    offset = rng.random()
    uniforms = rng.permutation((np.arange(count) + offset) / count)
    to_draw = [name for name in patients.columns if name not in grid]

    strata = []
    for combination in product(*grid.values()):
        bands = dict(zip(grid, combination, strict=True))
        columns = {name: band.low + (band.high - band.low) * shares_of_band[name] for name, band in bands.items()}
        covariates = pd.DataFrame(columns, index=range(count))
        in_category = None
        if to_draw:
            rows = own_rows
            if rows is None:
                rows, in_category = _matched_patients(patients, bands, covariates, uniforms, rng)
            covariates[to_draw] = patients[to_draw].to_numpy()[rows]
        labels = {name: band.words for name, band in bands.items() if len(grid[name]) > 1}
        strata.append(Stratum(labels, covariates, in_category))
    return strata


def _matched_patients(
    patients: pd.DataFrame,
    bands: Mapping[str, CovariateBand],
    subjects: pd.DataFrame,
    uniforms: Floats,
    rng: np.random.Generator,
) -> _MatchedPatients:
    """Pick a patient for each subject: from the stratum's categories, and near the subject in its other covariates.

    `bands` define the stratum, and `subjects` has each subject's values within them. `uniforms` has a number from 0 to
    1 for each subject, which makes the choice among the patients who would do. If no patient is in all the categories,
    the nearest of all the patients serve.
    """
    to_match = [name for name in bands if name in patients and patients[name].nunique() > 1]
    eligible = np.arange(len(patients))
    in_category = None

    categories = [name for name in to_match if _is_category(patients[name], bands[name])]
    if categories:
        wanted = [bands[name].low for name in categories]
        matching = np.flatnonzero((patients[categories] == wanted).all(axis=1))
        in_category = len(matching)
        if in_category:
            eligible = matching

    still_varying = [name for name in to_match if patients[name].iloc[eligible].nunique() > 1]
    if still_varying:
        picked = _among_the_nearest(patients[still_varying].iloc[eligible], subjects[still_varying], uniforms, rng)
    else:
        picked = (uniforms * len(eligible)).astype(int)
    return _MatchedPatients(eligible[picked], in_category)


def _is_category(of_patients: pd.Series, band: CovariateBand) -> bool:
    """Whether the band is a single value that some patient has, of a covariate that takes only a few."""
    return band.is_one_value and of_patients.nunique() <= _MOST_CATEGORIES and bool((of_patients == band.low).any())


def _among_the_nearest(
    patients: pd.DataFrame, subjects: pd.DataFrame, uniforms: Floats, rng: np.random.Generator
) -> Integers:
    """For each subject, the position in the table of one of the patients who are nearest to it.

    Distances are in units of the patients' SDs. Everyone also gets a small random coordinate, so that patients who tie
    all have their chance. The subject's number in `uniforms`, from 0 to 1, picks among its neighbours.
    """
    usual_count = np.clip(_SHARE_OF_NEIGHBOURS * len(patients), _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS)
    neighbour_count = int(min(len(patients), usual_count))
    sds = patients.std()
    patient_coordinates = np.column_stack([patients / sds, _TIE_BREAKER * rng.random(len(patients))])
    subject_coordinates = np.column_stack([subjects / sds, _TIE_BREAKER * rng.random(len(subjects))])
    ranks = list(range(1, neighbour_count + 1))
    _, neighbours = KDTree(patient_coordinates).query(subject_coordinates, ranks)
    picked = (uniforms * neighbour_count).astype(int)
    return neighbours[np.arange(len(subjects)), picked]


def few_patients_warnings(strata: list[Stratum]) -> list[str]:
    """Warn of the strata whose categories hold few patients to draw the other covariates from."""
    counts = []
    for stratum in strata:
        count = stratum.patients_in_category
        if count is not None and count < _FEWEST_NEIGHBOURS:
            counts.append(f"{count} for {stratum.name or 'the stratum'}")
    if not counts:
        return []
    text = (
        f"Few patients are in the categories from which the other covariates are drawn: {listing(counts)}. "
        "Where there is none, the nearest serve. `covariates_from` can give more."
    )
    return [Note(text, Kind.EXTRAPOLATION)]
