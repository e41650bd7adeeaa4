"""A dosing study that is ready to be solved, and the solving of its arms.

A span is the time over which exposure is measured, and a profile is one subject's predicted curve over it.

A stratum is a combination of values or bands of the covariates. A typed regimen is one that the user wrote as text,
such as "1000 q12h". A template is a data file with a subject for each regimen. A course is a regimen with definite
amounts, and an arm's groups are its subjects who share a course. A subject is impossible if the model gives it a
negative clearance, volume or bioavailability.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from npsa.analyses.exposure.profiles import Profiles
from npsa.analyses.exposure.regimens import Spans
from npsa.analyses.studies.arms import Arm, DoseGroup
from npsa.analyses.studies.basis import StudyBasis
from npsa.analyses.studies.daily_doses import daily_dose_warnings
from npsa.analyses.studies.extrapolation import dose_warnings
from npsa.analyses.studies.request import StudyRequest
from npsa.analyses.studies.strata import Stratum
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import Data

_PROFILES_IN_A_BLOCK = 1000  # So many are solved at once, which bounds the memory.
_DRIFT_AT_STEADY_STATE = Note(
    "At steady state, each subject has had the drift of one moment for ever. Unless the half-life is well under the "
    "drift's memory, that spreads the exposures too widely. To let the drift go on, give a late `start` and `end`.",
    Kind.ADVICE,
    Level.NOTE,
)


@dataclass(frozen=True, kw_only=True)
class Study:
    """Regimens given to simulated subjects, with an arm for each regimen in each stratum.

    Attributes
    ----------
    basis
        The checked request, with its population and its model.
    design
        The doses, as a data set with a subject for each course of doses. That subject's ID is the regimen's name.
    spans
        The span of each course that is measured, with its grid of times.
    is_drawn
        False if the arms' subjects are support points, which are weighed exactly.
    source
        Where the subjects' parameters come from, in words.
    notes
        The warnings and notes that arose while the study was built.
    """

    basis: StudyBasis
    design: Data
    spans: Spans
    strata: list[Stratum]
    arms: list[Arm]
    is_drawn: bool
    source: str
    notes: list[str]

    @property
    def request(self) -> StudyRequest:
        return self.basis.request

    @property
    def population(self) -> Population:
        return self.basis.population

    @property
    def has_typed_regimens(self) -> bool:
        """Whether the regimens were written as text, and not taken from a template or the fitted data."""
        return bool(self.basis.regimens)

    @property
    def has_fitted_doses(self) -> bool:
        """Whether each arm is a fitted subject, on the doses that it really had."""
        return self.request.template is None and not self.has_typed_regimens

    @property
    def has_default_typed_spans(self) -> bool:
        """Whether the regimens were typed and no span was given, so that each span is one dosing interval."""
        return self.has_typed_regimens and self.request.end is None

    @property
    def steady_state_regimens(self) -> list[str]:
        """The names of the typed regimens that are judged at steady state: those with no last dose, given no `end`."""
        if self.request.end is not None:
            return []
        return [regimen.name for regimen in self.basis.regimens if regimen.is_endless]

    @property
    def subject_count(self) -> int:
        """The number of subjects in the first arm. All arms have the same, unless they are the fitted subjects."""
        return len(self.arms[0].points)

    @property
    def subjects_in_words(self) -> str:
        if self.is_drawn:
            return f"{self.subject_count} draws from {self.source}"
        return self.source

    def messages(self, regimens: Collection[str] | None = None) -> list[str]:
        """The study's notes, and warnings of doses unlike those studied: in the named `regimens`, or else in all."""
        courses = [course for course in self.design.subjects if regimens is None or course.id in regimens]
        messages = [*self.notes, *dose_warnings(self.population.studied, courses, self.has_typed_regimens)]
        if not self.has_fitted_doses:
            messages += daily_dose_warnings(self.population, courses, self.basis.day_length, self.has_typed_regimens)
        if self.steady_state_regimens and self.population.variation.of_kind("drift"):
            messages.append(_DRIFT_AT_STEADY_STATE)
        return messages

    def measured(self, arm: Arm, measure: Callable[[Profiles], Floats], paths: Floats | None = None) -> Floats:
        """Solve the arm's profiles in blocks, and keep only what `measure` makes of them.

        `measure` gives a row for each quantity and a column for each profile of a block. The result has the same rows,
        and a column for each subject in the arm's groups, in the subjects' order. That of an impossible one is NaN.
        `paths` has a row for each of the arm's subjects, in place of its own random variation in time.
        """
        blocks = []
        for group in arm.groups:
            for first in range(0, len(group.subjects), _PROFILES_IN_A_BLOCK):
                blocks.append(DoseGroup(group.course, group.subjects[first : first + _PROFILES_IN_A_BLOCK]))
        points = self.points_to_solve(arm)
        if paths is not None:
            points = np.hstack([points, paths])
        jobs = [(block.course, points[block.subjects]) for block in blocks]
        # Each job is solved, and gives what `measure` makes of its profiles.
        values = np.hstack(self.spans.mapped(jobs, measure, self.request.threads))

        subject_of_column = np.concatenate([block.subjects for block in blocks])
        values[:, arm.impossible[subject_of_column]] = np.nan
        return values[:, np.argsort(subject_of_column)]

    def points_to_solve(self, arm: Arm) -> Floats:
        """A row for each of the arm's subjects, with its parameters and then the covariates that the model takes.

        An impossible subject's solve might overflow, so another's row stands in. The caller discards that result.
        """
        points = arm.stratum.appended_to(arm.points, self.basis.model.covariates)
        first_possible = points[arm.impossible.argmin()]
        return np.where(arm.impossible[:, None], first_possible, points)
