"""A subject as it was known at the time of each sample: without the covariates that were measured later.

A fit interpolates a covariate between its values. A forecast that did so would know of a failing kidney before anyone
had measured it, and would look better than it could be on the ward. A forecast that is made `before_dose` also lacks
the values that were measured after the latest dose.

A block is the number of an occasion within its subject, from 0. A cell is one value of a covariate that the file gives,
with its time. A course is the covariate through one occasion, as it is interpolated between its cells.

An occasion is a subject's rows from one reset to the next. `courses` gives a course for each occasion, and
`given_cells` an occasion's cells in order of time, without those that mark a value as not measured.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npsa.analyses.patient.forecast_timing import latest_dose_times
from pkmodels.arrays import Booleans
from pkmodels.covariates import Course, courses, given_cells
from pkmodels.errors import listing, located
from pkmodels.model import Covariate
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data, Occasion, Subject


@dataclass(frozen=True)
class SubjectAsKnown:
    """A version of a subject, with only the covariate values that were known at some time.

    `rows` marks the observation rows that are forecast from this version. It `is_whole` if no value was taken out.
    """

    subject: Subject
    rows: Booleans
    is_whole: bool = False


class _RowsWithSameKnowledge(NamedTuple):
    """Some observation rows of one occasion, at all of which the same covariate values were known.

    `rows` are their numbers within the subject, and `last_time` is the time of the last. Values from the time
    `first_unknown` on were not yet known. That is infinite if all were.
    """

    block: int
    rows: list[int]
    last_time: float
    first_unknown: float


def versions_as_known(
    data: Data, subject: Subject, covariates: Sequence[Covariate], before_dose: bool
) -> list[SubjectAsKnown]:
    """Versions of the subject that share out its observation rows, so that no row sees a later covariate value.

    The first is the whole subject, for the rows that no later value bears on. It is there even if it has no such row.
    """
    row_count = len(subject.observations)
    whole = SubjectAsKnown(subject, np.ones(row_count, bool), is_whole=True)
    versions = [whole]
    whole_courses = _courses_that_change(data, subject, covariates)
    if not whole_courses:
        return versions

    changing = list(whole_courses)
    for group in _rows_by_knowledge(data, subject, changing, before_dose):
        as_known = _without_later_values(data, subject, group.block, group.first_unknown, changing)
        if _differs_by(data, as_known, whole_courses, group.block, group.last_time):
            is_in_group = np.isin(np.arange(row_count), group.rows)
            whole.rows[is_in_group] = False
            versions.append(SubjectAsKnown(as_known, is_in_group))
    return versions


def _courses_that_change(
    data: Data, subject: Subject, covariates: Sequence[Covariate]
) -> dict[Covariate, Sequence[Course]]:
    """The course in each occasion, for those of the covariates that change within some occasion."""
    changing: dict[Covariate, Sequence[Course]] = {}
    for covariate in covariates:
        course_by_block = courses(data, subject, covariate)
        if any(len(set(course.values)) > 1 for course in course_by_block):
            changing[covariate] = course_by_block
    return changing


def _rows_by_knowledge(
    data: Data, subject: Subject, covariates: Sequence[Covariate], before_dose: bool
) -> Iterator[_RowsWithSameKnowledge]:
    """The subject's observation rows, grouped by occasion and by how many of the covariates' times came before.

    A cell at a row's own time counts as known only if the row has no measured level.
    """
    first_row = 0
    for block, occasion in enumerate(subject.occasions):
        cells = [cell for covariate in covariates for cell in given_cells(data, occasion, covariate)]
        cell_times = sorted({cell.time for cell in cells})
        deadlines = _deadlines(occasion, before_dose)
        positions_by_times_known: dict[int, list[int]] = {}
        for position, sample in enumerate(occasion.observations):
            if sample.value is None:
                # The row only asks for a level, so a value that is written at its time was known.
                times_known = bisect_right(cell_times, sample.time)
            else:
                # A value with a measured level's time came back from the laboratory with that level.
                times_known = bisect_left(cell_times, sample.time)
            times_known = min(times_known, bisect_right(cell_times, deadlines[position]))
            positions_by_times_known.setdefault(times_known, []).append(position)

        for times_known, positions in positions_by_times_known.items():
            yield _RowsWithSameKnowledge(
                block=block,
                rows=[first_row + position for position in positions],
                last_time=occasion.observations[positions[-1]].time,
                first_unknown=cell_times[times_known] if times_known < len(cell_times) else math.inf,
            )
        first_row += len(occasion.observations)


def _deadlines(occasion: Occasion, before_dose: bool) -> list[float]:
    """For each observation row, the time after which no covariate value is known to its forecast."""
    sample_times = [sample.time for sample in occasion.observations]
    if not before_dose:
        return sample_times
    # The first dose row may stand for earlier doses too, as at steady state, and its values then describe those.
    first_dose_row = min((dose.time for dose in occasion.doses if dose.amount), default=math.inf)
    return [
        min(max(dose_time, first_dose_row), sample_time)
        for dose_time, sample_time in zip(latest_dose_times(occasion), sample_times, strict=True)
    ]


def _differs_by(
    data: Data, as_known: Subject, whole_courses: Mapping[Covariate, Sequence[Course]], block: int, last_time: float
) -> bool:
    """Whether, at some time up to this, a covariate has another value in the subject `as_known` than in the whole."""
    for covariate, course_by_block in whole_courses.items():
        known_course = courses(data, as_known, covariate)[block]
        whole_course = course_by_block[block]
        # A covariate may have changed and changed back since the last value that was known.
        earlier_times = [time for time in whole_course.times if time < last_time]
        for time in [last_time, *earlier_times]:
            known_value, _slope = known_course.at(time)
            whole_value, _slope = whole_course.at(time)
            if known_value != whole_value:
                return True
    return False


def _without_later_values(
    data: Data, subject: Subject, block: int, first_unknown: float, covariates: Sequence[Covariate]
) -> Subject:
    """The subject without the covariates' values in one occasion from the time `first_unknown` on.

    Later occasions stay, since an occasion never interpolates towards the next.
    """
    occasion = subject.occasions[block]
    cells_by_name = dict(occasion.covariates)
    for covariate in covariates:
        cells = given_cells(data, occasion, covariate)
        known_cells = [cell for cell in cells if cell.time < first_unknown]
        if block == 0 and not known_cells:
            # With no value at all the model could not be solved, so the very first stays however late it is.
            known_cells = cells[:1]
        if known_cells:
            cells_by_name[covariate.name] = tuple(known_cells)
        else:
            cells_by_name.pop(covariate.name, None)
    occasions = list(subject.occasions)
    occasions[block] = replace(occasion, covariates=cells_by_name)
    return replace(subject, occasions=tuple(occasions))


def late_covariate_warnings(data: Data, covariates: Sequence[Covariate], before_dose: bool) -> Iterator[str]:
    """Warn where a forecast is due before a covariate's very first value, which it then cannot do without."""
    too_late = "after the dose before a sample" if before_dose else "after a sample"
    for covariate in covariates:
        ids = [subject.id for subject in data.subjects if _is_first_value_late(data, subject, covariate, before_dose)]
        if ids:
            text = (
                f"{covariate.name.upper()} is first given {too_late} of subject {listing(ids)}. That sample's "
                "forecast uses it all the same, and may look better than it could have been. Add an earlier value."
            )
            yield located(Note(text, Kind.MISFIT), data.source)


def _is_first_value_late(data: Data, subject: Subject, covariate: Covariate, before_dose: bool) -> bool:
    """Whether the first occasion's first forecast is due before its first cell. It is False if it lacks either."""
    occasion = subject.occasions[0]
    cells = given_cells(data, occasion, covariate)
    if not cells or not occasion.observations:
        return False
    return _deadlines(occasion, before_dose)[0] < cells[0].time
