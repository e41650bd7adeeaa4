"""The arms of a dosing study, each of which is one regimen in one stratum, and their impossible subjects.

A subject is impossible if the model's formulas give it a negative clearance, volume or bioavailability.

A stratum is a combination of values or bands of the covariates. A course is a regimen with definite amounts, so doses
by weight make many courses of one regimen. A span is the time over which exposure is measured. A typed regimen is one
that the user wrote as text, such as "1000 q12h". Its phases are the parts that "then" joins, such as a load and the
maintenance.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from npsa.analyses.exposure.impossible import are_impossible
from npsa.analyses.exposure.shared_model import SharedModel
from npsa.analyses.studies.strata import Stratum
from pkmodels.arrays import Booleans, Floats, Integers
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data, Subject


class DoseGroup(NamedTuple):
    """The subjects of an arm who get the same amounts, and so can be solved together.

    `course` is the index of their course in the study's lists of spans. `subjects` are their rows in the arm's points.
    """

    course: int
    subjects: Integers

    @classmethod
    def of_everyone(cls, course: int, count: int) -> "DoseGroup":
        return cls(course, np.arange(count))


@dataclass(frozen=True, kw_only=True)
class Arm:
    """One regimen in one stratum.

    Attributes
    ----------
    regimen
        The regimen's name.
    points
        The subjects' parameters, with a row for each subject.
    weights
        Each subject's statistical weight. They need not sum to 1.
    groups
        Who gets which amounts. There is one group, unless the doses go by weight.
    impossible
        For each subject, whether its clearance, volume or bioavailability is negative. It then has no levels.
    daily_doses
        Each subject's dose in 24 hours of a typed regimen's last phase. Other regimens have one NaN.
    total_dose
        The mean of all that a typed regimen gives before the span ends. It is NaN for others, and at steady state.
    """

    regimen: str
    stratum: Stratum
    points: Floats
    weights: Floats
    groups: list[DoseGroup]
    impossible: Booleans
    daily_doses: Floats = field(default_factory=lambda: np.full(1, np.nan))
    total_dose: float = np.nan

    @property
    def name(self) -> str:
        if self.stratum.name:
            return f"{self.regimen}, {self.stratum.name}"
        return self.regimen

    @property
    def first_course(self) -> int:
        """The first group's course of doses. It stands for all, since they differ in their amounts alone."""
        return self.groups[0].course

    def subject_id(self, row: int) -> str:
        """The ID that the subject in this row of `points` has in the simulated tables."""
        return f"{self.name}_{row + 1}"


def bolus_inputs(regimen: Subject) -> frozenset[int]:
    """The inputs that get a bolus, counted from 0."""
    return frozenset(dose.input for dose in regimen.doses if not dose.duration)


def impossible_subjects(
    model: SharedModel, points: Floats, stratum: Stratum, design: Data, regimen: Subject
) -> Booleans:
    """For each row of `points`, whether that subject is impossible in this stratum. If all are, InputError is raised.

    `design` is a data set with a subject for each course. `regimen` is the one of them that holds these doses, and any
    covariates that the stratum does not set.
    """
    # Each row has all that the formulas need: parameters, fixed effects, and the covariates that the stratum sets.
    rows = model.rows(stratum.appended_to(points, model.covariates))
    impossible = are_impossible(model.model, rows, design, regimen, bolus_inputs(regimen))
    if impossible.all():
        where = regimen.id
        if stratum.name:
            where += f" with {stratum.name}"
        raise InputError(
            f"the model's formulas give a negative clearance, volume or bioavailability to every subject on "
            f"{where}. Check the covariates and their units, and keep within the model's range."
        )
    return impossible


def impossible_warnings(arms: list[Arm]) -> list[str]:
    """A warning with the share of impossible subjects in each arm that has some."""
    shares = {arm.name: np.average(arm.impossible, weights=arm.weights) for arm in arms if arm.impossible.any()}
    if not shares:
        return []
    where = listing(f"{100 * share:.3g}% on {name}" for name, share in shares.items())
    text = (
        f"The model's formulas give some subjects a negative clearance, volume or bioavailability: {where}. They have "
        "no levels, never attain a target, and count as harmed. Keep the covariates within the model's range."
    )
    return [Note(text, Kind.EXTRAPOLATION)]
