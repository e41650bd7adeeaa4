"""A dosing study of regimens that were typed, such as "15/kg q12h over 1h", and the same study on its first day.

A course is a regimen with an amount for each of its phases. Doses by weight make many courses of one regimen. A span is
the time over which exposure is measured.

An arm is one regimen in one stratum, which is a combination of values or bands of the covariates. A regimen's phases
are the parts that "then" joins, such as a load and the maintenance. The cohort is the simulated subjects, and the
design is a data set with one subject for each course. A subject is impossible if the model gives it a negative
clearance, volume or bioavailability.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npsa.analyses.exposure.regimens import Spans
from npsa.analyses.limits import require_at_most
from npsa.analyses.studies.arms import Arm, DoseGroup, bolus_inputs, impossible_subjects, impossible_warnings
from npsa.analyses.studies.basis import StudyBasis
from npsa.analyses.studies.cohort import Cohort, draw_cohort
from npsa.analyses.studies.strata import Stratum
from npsa.analyses.studies.study import Study
from npsa.analyses.studies.typed_regimen import TypedRegimen
from npsa.inputs.later_data import usual_assays
from npsa.inputs.options import require_between
from npsa.inputs.time_unit import DAY
from pkmodels.arrays import Booleans, Floats
from pkmodels.subjects import Data, Observation, Occasion, Subject

_FINE_STEPS = 800  # The steps in the grid of times of a span.
_COARSE_STEPS = 160  # These are enough where the span is one dosing interval.
_MOST_SUBJECTS_ON_THE_FINE_GRID = 2000  # More get the coarse grid, where that is enough.
_MOST_SUBJECTS_ON_THE_FIRST_DAY = 5000  # That day needs the fine grid, and only stands beside the main result.
_SAMPLES_IN_A_SPAN = 12  # The evenly spaced samples that a typed regimen gets, for the simulated data.


class _RegimenAmounts(NamedTuple):
    """What identifies a course: a regimen, and the amount of one dose in each of its phases."""

    regimen: TypedRegimen
    amounts: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class _ArmDoses:
    """The doses of one regimen in one stratum: who gets which course, each subject's daily dose, and the mean total."""

    regimen: TypedRegimen
    stratum: Stratum
    groups: list[DoseGroup]
    daily_doses: Floats
    total_dose: float


def study_of_typed_regimens(basis: StudyBasis) -> Study:
    """Draw the subjects, and make an arm for each typed regimen in each stratum."""
    cohort = draw_cohort(basis)
    steps = _FINE_STEPS
    if basis.request.end is None and len(cohort.points) > _MOST_SUBJECTS_ON_THE_FINE_GRID:
        steps = _COARSE_STEPS
    study = _study_without_notes(basis, cohort, steps)
    notes = [
        *basis.notes,
        *cohort.notes,
        *basis.model.bound_to(study.design).notes,  # These arise when the model is joined to the doses.
        *impossible_warnings(study.arms),
        *study.spans.notes(),
        *basis.population.studied.unchecked_notes(),  # These name the ranges that a paper does not give.
    ]
    return replace(study, notes=notes)


def first_day_of(study: Study) -> Study | None:
    """The same arms over their first 24 hours, or None if no typed regimen is judged at steady state.

    A study at steady state has no `end`, and typed regimens take no `start` without one. So setting `end` alone makes
    each span begin at the first dose. Of very many drawn subjects, an evenly spaced subset is taken.
    """
    if not study.steady_state_regimens:
        return None
    subjects = np.arange(study.subject_count)
    if study.is_drawn and study.subject_count > _MOST_SUBJECTS_ON_THE_FIRST_DAY:
        subjects = np.linspace(0, study.subject_count - 1, _MOST_SUBJECTS_ON_THE_FIRST_DAY).astype(int)
    cohort = Cohort(
        points=study.arms[0].points[subjects],
        weights=study.arms[0].weights[subjects],
        strata=[replace(stratum, covariates=stratum.covariates.iloc[subjects]) for stratum in study.strata],
        is_drawn=study.is_drawn,
        source=study.source,
        notes=[],
    )
    basis = replace(study.basis, request=replace(study.request, end=DAY))
    return _study_without_notes(basis, cohort, _FINE_STEPS)


def _study_without_notes(basis: StudyBasis, cohort: Cohort, steps: int) -> Study:
    """Give each regimen to the cohort in each stratum. Each span gets a grid of about so many `steps`."""
    doses_by_arm, courses = _doses_of_the_arms(basis, cohort.strata)
    design, spans = _design_and_spans(basis, courses, steps)

    # Within a stratum, who is impossible depends only on which inputs get boluses. So arms can share the answer.
    impossible: dict[tuple[str, frozenset[int]], Booleans] = {}
    arms = []
    for doses in doses_by_arm:
        course = design.subjects[doses.groups[0].course]
        key = (doses.stratum.name, bolus_inputs(course))
        if key not in impossible:
            impossible[key] = impossible_subjects(basis.model, cohort.points, doses.stratum, design, course)
        arm = Arm(
            regimen=doses.regimen.name,
            stratum=doses.stratum,
            points=cohort.points,
            weights=cohort.weights,
            groups=doses.groups,
            impossible=impossible[key],
            daily_doses=doses.daily_doses,
            total_dose=doses.total_dose,
        )
        arms.append(arm)
    return Study(
        basis=basis,
        design=design,
        spans=spans,
        strata=cohort.strata,
        arms=arms,
        is_drawn=cohort.is_drawn,
        source=cohort.source,
        notes=[],
    )


def _doses_of_the_arms(basis: StudyBasis, strata: list[Stratum]) -> tuple[list[_ArmDoses], list[_RegimenAmounts]]:
    """The doses of each regimen in each stratum, and all the different courses, in the order of their numbers.

    Subjects who get the same amounts of a regimen share a course, even across strata.
    """
    course_numbers: dict[_RegimenAmounts, int] = {}
    doses_by_arm = []
    for regimen in basis.regimens:
        for stratum in strata:
            amounts = _amounts(regimen, stratum, basis.request.weight)
            distinct_rows, row_of_subject = np.unique(amounts, axis=0, return_inverse=True)
            groups = []
            for row, row_amounts in enumerate(distinct_rows.tolist()):
                course = course_numbers.setdefault(_RegimenAmounts(regimen, tuple(row_amounts)), len(course_numbers))
                groups.append(DoseGroup(course, np.flatnonzero(row_of_subject.ravel() == row)))
            remedy = "Round doses by weight, as by 'round 50'."
            require_at_most("different courses of doses", len(course_numbers), remedy)
            doses = _ArmDoses(
                regimen=regimen,
                stratum=stratum,
                groups=groups,
                daily_doses=amounts[:, -1] * DAY / regimen.phases[-1].hours_per_dose,
                total_dose=regimen.total_dose(amounts.mean(axis=0), basis.request.end),
            )
            doses_by_arm.append(doses)
    return doses_by_arm, list(course_numbers)


def _amounts(regimen: TypedRegimen, stratum: Stratum, weight_name: str) -> Floats:
    """The amount of one dose, with a row for each subject and a column for each phase of the regimen."""
    if regimen.by_weight:
        body_weights = stratum.covariates[weight_name.lower()].to_numpy()
        require_between(f"the least {weight_name.upper()}", float(body_weights.min()), lower=0)
    else:
        body_weights = np.ones(len(stratum.covariates))
    return np.column_stack([phase.amounts(body_weights) for phase in regimen.phases])


def _design_and_spans(basis: StudyBasis, courses: list[_RegimenAmounts], steps: int) -> tuple[Data, Spans]:
    """Write each course as a subject with doses and evenly spaced samples, and give it its span.

    With no `end` in the request, a span is one dosing interval: at steady state, or the last of a regimen that ends.
    """
    request = basis.request
    population = basis.population
    output = population.output(request.outeq)
    # These are the assay's error coefficients that most fitted samples had. None stands for the model's.
    assay = usual_assays(population.data, population.model).get(output)
    empty_design = Data((), source="the regimens")
    # There are no spans at first. Each course adds its own below.
    spans = Spans(basis.model, empty_design, occasions=[], outeq=request.outeq, start=None, end=None, intervals=steps)

    subjects = []
    for regimen, amounts in courses:
        course = regimen.course(np.array(amounts), request.start, request.end)
        times = np.linspace(course.start, course.end, _SAMPLES_IN_A_SPAN + 1)[1:].round(10)
        # The value is a placeholder, which marks the sample as one to be simulated.
        samples = tuple(Observation(time, 1.0, output, assay=assay) for time in times.tolist())
        subject = Subject(regimen.name, (Occasion(tuple(course.doses), samples),))
        # The span is in the only occasion. `measured` is for real data, in which a steady state may have been stopped.
        spans.add(subject, block=0, start=course.start, end=course.end, measured=False)
        subjects.append(subject)
    return replace(empty_design, subjects=tuple(subjects)), spans
