"""A dosing study of the fitted subjects themselves, on the doses that they really had.

An arm is one set of doses with the weighted points that are solved on it. A span is the time over which exposure is
measured in one occasion, by default one cycle of doses. Its window holds the subject and the grid of times, and its
index among the spans is called its course.
"""

import numpy as np
import pandas as pd

from npsa.analyses.exposure.fitted_subjects import LEAST_POSTERIOR_WEIGHT, posteriors_by_id, unchanging_subject_warnings
from npsa.analyses.exposure.regimens import sampled_spans
from npsa.analyses.studies.arms import Arm, DoseGroup
from npsa.analyses.studies.basis import StudyBasis
from npsa.analyses.studies.cohort import OWN_POSTERIORS
from npsa.analyses.studies.strata import Stratum
from npsa.analyses.studies.study import Study


def study_of_fitted_subjects(basis: StudyBasis) -> Study:
    """Make an arm for each fitted subject, on the doses of its last sampled occasion.

    Nothing is drawn. The "subjects" of an arm are the support points, weighted by that fitted subject's posterior.
    """
    population = basis.population
    request = basis.request
    # `measured` says that the data are a real record, so a steady state that the fit took as the last dose stays so.
    spans = sampled_spans(basis.model, population.data, request.outeq, request.start, request.end, measured=True)
    posteriors = posteriors_by_id(population)
    # A subject's later occasions overwrite its earlier ones.
    last_courses = {window.subject.id: course for course, window in enumerate(spans.windows)}
    # The subjects' covariates are in their own data, so the one stratum needs none.
    stratum = Stratum(labels={}, covariates=pd.DataFrame())

    arms = []
    for id, course in last_courses.items():
        has_weight = posteriors[id] > LEAST_POSTERIOR_WEIGHT
        points = population.distribution.points[has_weight]
        arm = Arm(
            regimen=id,
            stratum=stratum,
            points=points,
            weights=posteriors[id][has_weight],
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
        notes=[*basis.notes, *spans.notes(), *unchanging_subject_warnings(population)],
    )
