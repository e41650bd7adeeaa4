"""Builds the dosing study that a request asks for.

An arm is one regimen in one stratum, which is a combination of values or bands of the covariates. A typed regimen is
one that the user wrote as text, such as "1000 q12h". A template is a data file with a subject for each regimen.
"""

from npsa.analyses.studies.basis import study_basis
from npsa.analyses.studies.of_fitted_subjects import study_of_fitted_subjects
from npsa.analyses.studies.of_template import study_of_template
from npsa.analyses.studies.of_typed_regimens import study_of_typed_regimens
from npsa.analyses.studies.request import StudyRequest
from npsa.analyses.studies.study import Study
from npsa.populations.population import Population
from pkmodels.errors import InputError


def build_study(population: Population, request: StudyRequest) -> Study:
    """Check the request, and make its arms: of typed regimens, of a template, or else of the fitted subjects.

    The fitted subjects keep the doses that they really had. The study is returned ready to be solved.
    """
    basis = study_basis(population, request)
    if basis.regimens:
        return study_of_typed_regimens(basis)
    if request.template is not None:
        return study_of_template(basis, request.template)
    if request.is_simulation:
        raise InputError("give a template or `regimens`. `npsa exposure` has the fitted subjects on their own doses.")
    return study_of_fitted_subjects(basis)
