"""Warns where a patient's latest level was left out by a mark in the file, although it points to too much drug.

A level that looks like a blunder may be the first sign of a patient who has changed. The doses then rest on an estimate
that is too low, and that must never happen in silence.

A plan is one patient's data with the times and the route of the future doses. Its `outeq` counts from 1, and a sample's
`output` from 0. The estimate of a level is its median over the patient's posterior, which has not seen that level.
"""

from collections.abc import Iterator
from typing import NamedTuple

from npsa.analyses.patient.dose_aim import DoseAim
from npsa.analyses.patient.dose_effect import Direction
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import PatientModel
from npsa.analyses.patient.high_levels import ceilings_passed_by
from npsa.likelihood.predictions import subject_predictions
from npsa.results.statistics import weighted_median
from pkmodels.errors import located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Censoring, Observation, Subject


class _ExcludedLevel(NamedTuple):
    """A level that was left out. `row` is its number among the subject's observation rows, from 0."""

    sample: Observation
    value: float
    row: int
    is_in_last_occasion: bool


def excluded_level_warnings(patient: PatientModel, plan: DosePlan, aim: DoseAim, direction: Direction) -> Iterator[str]:
    """A warning for each latest level that was left out, and is above its estimate or above a ceiling.

    Where doses lower the aim's output, it is a level below its estimate that points to too much drug. The plan's data
    have the doses that steady-state rows imply written out.
    """
    levels = _latest_excluded_levels(plan.subject)
    if not levels:
        return
    solver = patient.population.bound_to(plan.data).for_prediction()
    predictions = subject_predictions(solver, subject=0, points=patient.population.rows(patient.points))
    estimates = weighted_median(predictions[:, [level.row for level in levels]], patient.weights)

    for level, estimate in zip(levels, estimates.tolist(), strict=True):
        finding = _finding(level, estimate, plan, aim, direction)
        if finding is None:
            continue
        when = f" at {plan.timeline.at(level.sample.time)}" if level.is_in_last_occasion else " in an earlier occasion"
        text = (
            f"the latest level, an OUT of {level.value:g}{when}, was left out as CENS asks, but it is {finding}. "
            "If it is right, the doses may be unsafe. Measure it again before the next dose."
        )
        yield located(Note(text, Kind.ADVICE), plan.data.source, level.sample.line, plan.subject.id)


def _latest_excluded_levels(subject: Subject) -> list[_ExcludedLevel]:
    """The levels that were left out, and that no later level of the same output has superseded by being used."""
    rows = [(block, sample) for block, occasion in enumerate(subject.occasions) for sample in occasion.observations]
    last_used = {sample.output: (block, sample.time) for block, sample in rows if sample.value is not None}
    levels = []
    for row, (block, sample) in enumerate(rows):
        is_superseded = sample.output in last_used and last_used[sample.output] > (block, sample.time)
        if sample.excluded_value is not None and not is_superseded:
            is_in_last_occasion = block == len(subject.occasions) - 1
            levels.append(_ExcludedLevel(sample, sample.excluded_value, row, is_in_last_occasion))
    return levels


def _finding(level: _ExcludedLevel, estimate: float, plan: DosePlan, aim: DoseAim, direction: Direction) -> str | None:
    """Words for how the level points to too much drug, or None if it does not."""
    sample = level.sample
    is_of_aimed_output = sample.output == plan.outeq - 1
    may_be_high = sample.censoring != Censoring.BELOW
    may_be_low = sample.censoring != Censoring.ABOVE
    the_estimate = f"the estimate of {estimate:.3g} on which the doses rest"

    findings = []
    if may_be_high and is_of_aimed_output and level.is_in_last_occasion:
        ceilings = ceilings_passed_by(sample, level.value, plan, aim)
        if ceilings:
            findings.append(f"above the ceiling of {min(ceilings):g}")
    if is_of_aimed_output and direction == Direction.LOWER:
        if may_be_low and level.value < estimate:
            findings.append(f"below {the_estimate}")
    elif may_be_high and level.value > estimate:
        findings.append(f"above {the_estimate}")
    return " and ".join(findings) or None
