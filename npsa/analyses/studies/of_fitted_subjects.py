"""A dosing study of the fitted subjects themselves, on the doses that they really had.

An arm is one set of doses with the weighted points that are solved on it. A span is the time over which exposure is
measured in one occasion, by default one cycle of doses. Its window holds the subject and the grid of times, and its
index among the spans is called its course.
"""

import numpy as np
import pandas as pd

from npsa.analyses.exposure.fitted_subjects import LEAST_POSTERIOR_WEIGHT, unchanging_subject_warnings
from npsa.analyses.exposure.regimens import sampled_spans
from npsa.analyses.studies.arms import Arm, DoseGroup
from npsa.analyses.studies.basis import StudyBasis
from npsa.analyses.studies.cohort import OWN_POSTERIORS
from npsa.analyses.studies.strata import Stratum
from npsa.analyses.studies.study import Study
from npsa.populations.population import Population
from pkmodels.notes import Kind, Note


def study_of_fitted_subjects(basis: StudyBasis) -> Study:
    """Make an arm for each fitted subject, on the doses of its last sampled occasion.

    Nothing is drawn. The "subjects" of an arm are the weighted points of that fitted subject's posterior.
    """
    population = basis.population
    request = basis.request
    # `measured` says that the data are a real record, so a steady state that the fit took as the last dose stays so.
    spans = sampled_spans(basis.model, population.data, request.outeq, request.start, request.end, measured=True)
    points_by_subject, weights_by_subject = population.points_of_fitted_subjects()
    numbers = {subject.id: number for number, subject in enumerate(population.data.subjects)}
    # A subject's later occasions overwrite its earlier ones.
    last_courses = {window.subject.id: course for course, window in enumerate(spans.windows)}
    # The subjects' covariates are in their own data, so the one stratum needs none.
    stratum = Stratum(labels={}, covariates=pd.DataFrame())

    arms = []
    for id, course in last_courses.items():
        weights = weights_by_subject[numbers[id]]
        has_weight = weights > LEAST_POSTERIOR_WEIGHT
        points = points_by_subject[numbers[id], has_weight]
        arm = Arm(
            regimen=id,
            stratum=stratum,
            points=points,
            weights=weights[has_weight],
            groups=[DoseGroup.of_everyone(course, len(points))],
            impossible=np.zeros(len(points), bool),
        )
        arms.append(arm)
    return Study(
        basis=basis,
        design=population.data,
        spans=spans,
        strata=[stratum],
        arms=arms,
        is_drawn=False,
        source=OWN_POSTERIORS,
        notes=[*basis.notes, *spans.notes(), *_variation_warnings(population)],
    )


def _variation_warnings(population: Population) -> list[str]:
    """The run's posteriors do not say how a subject varied in time. Warn of that if the subjects do vary."""
    if not population.variation.terms:
        return unchanging_subject_warnings(population)
    text = (
        "Each subject's variation in time is drawn at random here, and not from its own levels, so these chances are "
        "less sharp than they could be. `npsa exposure` follows each subject's own course."
    )
    return [Note(text, Kind.SAMPLING)]
