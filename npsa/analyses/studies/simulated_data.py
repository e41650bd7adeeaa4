"""A dosing study as a data set that can be fitted: a subject for each draw, on each regimen, in each stratum.

The study's design is a data set too. It has one subject for each course of doses, whose observation rows say when to
sample.

A course is a regimen with definite amounts. An arm is one regimen in one stratum, which is a combination of values or
bands of the covariates. Its groups are its subjects who share a course. A typed regimen is one that the user wrote as
text, such as "1000 q12h". Other regimens are the subjects of a template, which is a data file. A subject is impossible
if the model gives it a negative clearance, volume or bioavailability.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from npsa.analyses.exposure.regimens import with_steady_states_continued
from npsa.analyses.limits import require_at_most
from npsa.analyses.studies.arms import Arm, DoseGroup, impossible_subjects
from npsa.analyses.studies.study import Study
from npsa.likelihood.predictions import subject_predictions
from pkmodels.solvers.solver import Solver
from pkmodels.subjects import Censoring, CovariateValue, Data, Observation, Subject


def simulated_data(study: Study, noise: bool) -> Data:
    """The doses, covariates and samples of every simulated subject. With `noise`, samples have residual error."""
    _require_few_enough_rows(study)
    # A steady state goes on through every sample, so its later doses are written out.
    design = replace(
        study.design, subjects=tuple(with_steady_states_continued(course) for course in study.design.subjects)
    )
    solver = study.basis.model.bound_to(design).for_prediction()
    subjects = []
    for arm in _arms_by_regimen(study):
        subjects += _subjects_of_arm(study, arm, design, solver, noise)
    covariates = dict.fromkeys([*study.design.covariates, *study.strata[0].covariates.columns])
    return replace(study.design, subjects=tuple(subjects), covariates=tuple(covariates))


def _require_few_enough_rows(study: Study) -> None:
    # The courses of one regimen differ only in their amounts, so any of them has the regimen's number of rows.
    course_by_regimen = {course.id: course for course in study.design.subjects}
    rows_per_draw = 0
    for course in course_by_regimen.values():
        rows_per_draw += sum(len(occasion.events) for occasion in course.occasions)
    rows = study.subject_count * len(study.strata) * rows_per_draw
    require_at_most("rows of simulated data", rows, "Ask for fewer `draws`.")


def _arms_by_regimen(study: Study) -> list[Arm]:
    """One arm for each regimen in each stratum, whose groups' courses are numbered as the design's subjects are.

    The arms of typed regimens are like that already. A template has an arm for each measured occasion, of which a
    regimen may have several or none, so its arms are made anew.
    """
    if study.has_typed_regimens:
        return study.arms
    any_arm = study.arms[0]
    arms = []
    for course, regimen in enumerate(study.design.subjects):
        for stratum in study.strata:
            arm = replace(
                any_arm,
                regimen=regimen.id,
                stratum=stratum,
                groups=[DoseGroup.of_everyone(course, study.subject_count)],
                impossible=impossible_subjects(study.basis.model, any_arm.points, stratum, study.design, regimen),
            )
            arms.append(arm)
    return arms


def _subjects_of_arm(study: Study, arm: Arm, design: Data, solver: Solver, noise: bool) -> list[Subject]:
    """The arm's subjects in their order, each with its simulated samples. The `solver` is bound to the `design`."""
    points = study.points_to_solve(arm)
    covariates_by_row = arm.stratum.covariates.to_dict("index")
    subjects_by_row = {}
    for group in arm.groups:
        course = design.subjects[group.course]
        # The levels have a row for each subject and a column for each sample. They are NaN with no steady state.
        levels = subject_predictions(solver, group.course, study.basis.model.rows(points[group.subjects]))
        if noise:
            # The design's own values are placeholders, from which no SD may be taken.
            population = study.population.with_sd_from("prediction")
            residual_error = population.residual_error(replace(design, subjects=(course,)))
            levels = residual_error.draw(levels, study.basis.rng)
        levels[arm.impossible[group.subjects]] = np.nan
        for row, levels_of_row in zip(group.subjects.tolist(), levels.tolist(), strict=True):
            subjects_by_row[row] = _filled_in(course, arm.subject_id(row), levels_of_row, covariates_by_row[row])
    return [subjects_by_row[row] for row in sorted(subjects_by_row)]


def _filled_in(course: Subject, id: str, levels: list[float], covariates: Mapping[str, float]) -> Subject:
    """A copy of the course with this ID, these constant covariates, and a level for each observation row in turn."""
    remaining_levels = iter(levels)
    occasions = []
    for occasion in course.occasions:
        samples = tuple(_with_level(sample, next(remaining_levels)) for sample in occasion.observations)
        # A single value on the occasion's first row holds throughout it.
        first_row = min(occasion.events, key=lambda event: event.time)
        all_covariates = dict(occasion.covariates)
        for name, value in covariates.items():
            all_covariates[name] = (CovariateValue(first_row.time, value, first_row.line),)
        occasions.append(replace(occasion, observations=samples, covariates=all_covariates))
    return Subject(id, tuple(occasions))


def _with_level(sample: Observation, level: float) -> Observation:
    """An observation row of the design, with the simulated level as its value.

    An unmeasured row, whose value is None, stays so. A censored row has its limit as its value, and stays as it is if
    the level falls beyond that. Otherwise it becomes an ordinary sample, or an unmeasured one if the level is NaN.
    """
    if sample.value is None:
        # A real level that was left out of the template must not pass for a simulated one.
        return replace(sample, excluded_value=None)
    # The censoring is 1 for a row that is below its limit, -1 for one that is above, and otherwise 0.
    is_beyond_the_limit = (sample.value - level) * sample.censoring > 0
    if is_beyond_the_limit:
        return sample
    # A subject who is impossible, or has no steady state, has no level.
    value = None if math.isnan(level) else level
    return replace(sample, value=value, censoring=Censoring.NONE)
