"""Settles where each covariate of the simulated subjects comes from: the user's grid, some patients, or a template.

The grid is the values or bands that the user gave for some covariates, and each combination of them is a stratum. A
template is a data file with a subject for each regimen. A typed regimen is one that the user wrote as text, such as
"1000 q12h". It has no covariates of its own to fall back on.
"""

from dataclasses import dataclass

import pandas as pd

from npsa.analyses.studies.covariate_grid import CovariateGrid, parse_grid
from npsa.analyses.studies.request import StudyRequest
from npsa.analyses.studies.typed_regimen import TypedRegimen
from npsa.inputs.patient_table import read_patients
from npsa.populations.population import Population
from pkmodels.errors import InputError, listing, suggestion
from pkmodels.model import Model
from pkmodels.notes import Kind, Note


@dataclass(frozen=True)
class CovariateSources:
    """Where the covariates of simulated subjects come from. One that is in neither source keeps a template's values.

    `grid` has the values or bands that the user gave. The other covariates are drawn from the rows of `patients`, which
    is empty if none is left to draw. `notes` are the messages about both.
    """

    grid: CovariateGrid
    patients: pd.DataFrame
    notes: list[str]

    @property
    def names(self) -> set[str]:
        """The covariates that either source has."""
        return {*self.grid, *self.patients.columns}

    @property
    def vary_within_a_stratum(self) -> bool:
        """Whether the subjects of one stratum differ in some covariate, because it is drawn or has a band."""
        if any(name not in self.grid for name in self.patients.columns):
            return True
        return any(not band.is_one_value for bands in self.grid.values() for band in bands)


def covariate_sources(population: Population, request: StudyRequest, regimens: list[TypedRegimen]) -> CovariateSources:
    """Find a source for each covariate that the model or a dose by weight needs, or raise InputError.

    `regimens` are the typed ones, of which there are none if the doses come from a template or the fitted data.
    `request.weight` names the covariate that is the body weight. Without a table `covariates_from`, the patients are
    the population's own: the fitted subjects, or those that a paper describes.
    """
    notes: list[str] = []
    grid = parse_grid(request.covariates)
    needed = [covariate.name for covariate in population.model.used_covariates.values()]
    weight = request.weight.lower()
    doses_by_weight = any(regimen.by_weight for regimen in regimens)
    if doses_by_weight and weight not in needed:
        needed.append(weight)
        text = f"The model does not use {weight.upper()}, so doses by weight only add to the variability."
        notes.append(Note(text, Kind.REGIMEN))
    _require_usable(grid, needed, population.model)

    # A template's own columns serve, unless the user gave a table of patients.
    if not regimens and request.covariates_from is None:
        return CovariateSources(grid, pd.DataFrame(), notes)

    to_draw = [name for name in needed if name not in grid]
    if not to_draw:
        if request.covariates_from is not None:
            text = "`covariates_from` was not read, since no covariate is left to draw from it."
            notes.append(Note(text, Kind.SUSPECT_INPUT))
        return CovariateSources(grid, pd.DataFrame(), notes)

    if request.covariates_from is None:
        patients = population.origin.patients(needed)
    else:
        patients, notes_on_the_table = read_patients(request.covariates_from, needed)
        notes += notes_on_the_table

    missing = [name for name in to_draw if name not in patients]
    if missing and regimens:
        name = missing[0]
        needed_by = "a dose by weight" if doses_by_weight and name == weight else "the model"
        raise InputError(
            f"{needed_by} needs {name.upper()}, which has no values. Give `covariates={{'{name}': VALUE}}`, "
            "or a table with `covariates_from`. `weight` names the column of weights."
        )
    if missing:
        columns = listing(name.upper() for name in missing)
        text = f"`covariates_from` has no column {columns}, so every subject has the template's values."
        notes.append(Note(text, Kind.SUSPECT_INPUT))
    return CovariateSources(grid, patients, notes)


def _require_usable(grid: CovariateGrid, needed: list[str], model: Model) -> None:
    """Raise InputError if the grid has a covariate that is not needed, or a band for a category.

    A category is a covariate that the model tests for equality, such as sex.
    """
    for name in grid:
        if name not in needed:
            known = listing(needed) or "none"
            raise InputError(
                f"nothing depends on the covariate {name}. The model uses {known}.{suggestion(name, needed)}"
            )
    for name in model.categories:
        if any(not band.is_one_value for band in grid.get(name, ())):
            raise InputError(
                f"the model tests {name.upper()} for equality, so a band will not do. "
                f"Give `covariates={{'{name}': [A, B]}}`."
            )
