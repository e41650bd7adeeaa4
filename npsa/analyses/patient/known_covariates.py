"""A subject as it was known at the time of each sample: without the covariates that were measured later.

A fit interpolates a covariate between its values. A forecast that did so would know of a failing kidney before anyone
had measured it, and would look better than it could be on the ward.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pkmodels.arrays import Booleans
from pkmodels.covariates import courses, given_cells
from pkmodels.errors import listing, located
from pkmodels.model import Covariate
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data, Subject


@dataclass(frozen=True)
class AsKnown:
    """A subject with the covariates that were known at some time. `rows` marks the observation rows of that time."""

    subject: Subject
    rows: Booleans
    is_whole: bool = False


def as_known(data: Data, subject: Subject, covariates: Sequence[Covariate]) -> list[AsKnown]:
    """Versions of the subject that share out its observation rows.

    The first is the whole subject, for the rows that no later value bears on. It is there even if it has no such row.
    """
    count = len(subject.observations)
    versions = [AsKnown(subject, np.ones(count, bool), is_whole=True)]
    whole = {covariate: courses(data, subject, covariate) for covariate in covariates}
    changing = [each for each in covariates if any(len(set(course.values)) > 1 for course in whole[each])]
    if not changing:
        return versions

    first_row = 0
    for block, occasion in enumerate(subject.occasions):
        measured_at = sorted({cell.time for each in changing for cell in given_cells(data, occasion, each)})
        # Samples that know equally many of those times share a version.
        rows_by_stage: dict[int, list[int]] = {}
        for row, sample in enumerate(occasion.observations, start=first_row):
            # A value with a measured level's time came back with that level. One beside a question was known.
            count_known = bisect_right if sample.value is None else bisect_left
            rows_by_stage.setdefault(count_known(measured_at, sample.time), []).append(row)
        for stage, rows in rows_by_stage.items():
            time = occasion.observations[rows[-1] - first_row].time
            cut = _without_later_values(data, subject, block, [*measured_at, math.inf][stage], changing)
            if any(courses(data, cut, each)[block].at(time)[0] != whole[each][block].at(time)[0] for each in changing):
                own = np.isin(np.arange(count), rows)
                versions[0].rows[own] = False
                versions.append(AsKnown(cut, own))
        first_row += len(occasion.observations)
    return versions


def _without_later_values(
    data: Data, subject: Subject, block: int, first_unknown: float, covariates: Sequence[Covariate]
) -> Subject:
    """Later occasions stay, since an occasion never interpolates towards the next."""
    occasion = subject.occasions[block]
    cells = dict(occasion.covariates)
    for covariate in covariates:
        given = given_cells(data, occasion, covariate)
        known = [cell for cell in given if cell.time < first_unknown]
        if block == 0 and not known:
            # With no value at all the model could not be solved, so the very first stays however late it is.
            known = given[:1]
        if known:
            cells[covariate.name] = tuple(known)
        else:
            cells.pop(covariate.name, None)
    occasions = list(subject.occasions)
    occasions[block] = replace(occasion, covariates=cells)
    return replace(subject, occasions=tuple(occasions))


def late_covariate_warnings(data: Data, covariates: Sequence[Covariate]) -> Iterator[str]:
    """Warn where a level comes before a covariate's very first value, which its forecast then cannot do without."""
    for covariate in covariates:
        late = []
        for subject in data.subjects:
            first = subject.occasions[0]
            cells = given_cells(data, first, covariate)
            if cells and first.observations and first.observations[0].time < cells[0].time:
                late.append(subject.id)
        if late:
            text = (
                f"{covariate.name.upper()} is first given after a sample of subject {listing(late)}. That sample's "
                "forecast uses it all the same, and may look better than it could have been. Add an earlier value."
            )
            yield located(Note(text, Kind.MISFIT), data.source)
