"""Builds the dosing study that a request asks for."""

from npsa.analyses.studies.basis import study_basis
from npsa.analyses.studies.of_fitted_subjects import study_of_fitted_subjects
from npsa.analyses.studies.of_template import study_of_template
from npsa.analyses.studies.of_typed_regimens import study_of_typed_regimens
from npsa.analyses.studies.request import StudyRequest
from npsa.analyses.studies.study import Study
from npsa.populations.population import Population
from pkmodels.errors import InputError


def build_study(population: Population, request: StudyRequest) -> Study:
    """Check the request, and make its arms: of typed regimens, of a template, or else of the fitted subjects."""
    basis = study_basis(population, request)
    if basis.regimens:
        return study_of_typed_regimens(basis)
    if request.template is not None:
        return study_of_template(basis, request.template)
    if request.is_simulation:
        raise InputError("give a template or `regimens`. `npsa exposure` has the fitted subjects on their own doses.")
    return study_of_fitted_subjects(basis)
