"""A dosing study whose regimens come from a template, which is a data file with a subject for each regimen.

An arm is one regimen in one stratum, which is a combination of values or bands of the covariates. A span is the time
over which exposure is measured. Each lies in one occasion of a regimen. Its window holds that regimen's subject and a
grid of times, and its index among the spans is called its course. A subject is impossible if the model gives it a
negative clearance, volume or bioavailability.
"""

from npsa.analyses.exposure.regimens import Spans, sampled_spans
from npsa.analyses.studies.arms import Arm, DoseGroup, impossible_subjects, impossible_warnings
from npsa.analyses.studies.basis import StudyBasis
from npsa.analyses.studies.cohort import draw_cohort
from npsa.analyses.studies.study import Study
from pkmodels.subjects import Data


def study_of_template(basis: StudyBasis, template: Data) -> Study:
    """Draw the subjects, and make an arm for each span in each stratum."""
    cohort = draw_cohort(basis)
    spans = _measured_spans(basis, template)
    arms = []
    for course, window in enumerate(spans.windows):
        regimen = window.subject
        for stratum in cohort.strata:
            arm = Arm(
                regimen=regimen.id,
                stratum=stratum,
                points=cohort.points,
                weights=cohort.weights,
                groups=[DoseGroup.of_everyone(course, len(cohort.points))],
                impossible=impossible_subjects(basis.model, cohort.points, stratum, template, regimen),
            )
            arms.append(arm)

    # The last of these say where a population from a paper has no range to check the covariates or the doses against.
    notes = [
        *basis.notes,
        *basis.population.unmarked_visit_notes(template),
        *cohort.notes,
        *impossible_warnings(arms),
        *spans.notes(),
        *basis.population.studied.unchecked_notes(),
    ]
    return Study(
        basis=basis,
        design=template,
        spans=spans,
        strata=cohort.strata,
        arms=arms,
        is_drawn=cohort.is_drawn,
        source=cohort.source,
        notes=notes,
    )


def _measured_spans(basis: StudyBasis, template: Data) -> Spans:
    """A span in each regimen's last occasion; or for a simulation, in every occasion that has a sample.

    A span runs from the request's `start` to its `end`, or by default over one cycle of doses.
    """
    request = basis.request
    if request.is_simulation:
        return sampled_spans(basis.model, template, request.outeq, request.start, request.end)
    last_occasions = [(regimen, len(regimen.occasions) - 1) for regimen in template.subjects]
    return Spans(basis.model, template, last_occasions, request.outeq, request.start, request.end)
