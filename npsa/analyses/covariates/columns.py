"""The data's covariates, as a search needs them: each subject's values, and whether they are categories.

This comes before the search itself, under "Relations" in docs/covariates.md.

A covariate's *reference* is the value at which it has no effect. Its *course* is how it runs through one occasion:
interpolated between the values in the data, or *carried forward* from each to the next. A model *declares* the
covariates that its #Cov block lists.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from io_pmetrics.models.editing import words_of
from io_pmetrics.models.writer import model_text
from pkmodels.arrays import Booleans, Floats
from pkmodels.covariates import courses, covariate_notes
from pkmodels.errors import InputError, listing, located, suggestion
from pkmodels.model import Covariate, Model, checked_name
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data

_MOST_CATEGORIES = 5  # A column with no more whole numbers than this is taken for categories.
_FEWEST_IN_CATEGORY = 3  # A category with fewer subjects is too rare to test.
_ONE_VALUE = "It has one value only."


@dataclass(frozen=True, eq=False)
class CovariateValues:
    """The values that one covariate takes in a study."""

    at_samples: list[Floats]  # for each subject, its value at each of its samples
    written: Floats  # all that the data hold, of all subjects together
    changes_in_time: Booleans  # for each subject, whether it has more than one value

    @property
    def look_like_categories(self) -> bool:
        """Whether there are only two different values, or only a few whole numbers."""
        distinct = np.unique(self.written)
        are_whole_numbers = not (distinct % 1).any()
        return len(distinct) <= 2 or (len(distinct) <= _MOST_CATEGORIES and are_whole_numbers)

    def subjects_by_category(self) -> dict[float, int]:
        """How many subjects have a sample at each value, with the most common value first."""
        counts: Counter[float] = Counter()
        for values_of_subject in self.at_samples:
            counts.update(np.unique(values_of_subject).tolist())
        return {float(category): count for category, count in counts.most_common()}

    def most_common(self) -> float:
        """The value that most subjects have."""
        return next(iter(self.subjects_by_category()))

    def rounded_median(self) -> float:
        """The median of the subjects' means, to two significant figures."""
        means = [values_of_subject.mean() for values_of_subject in self.at_samples]
        return float(f"{np.median(means):.2g}")


@dataclass(frozen=True, eq=False)
class CovariateColumn:
    """A covariate that the search can use."""

    covariate: Covariate
    values: CovariateValues
    reference: float  # the value at which the covariate has no effect
    categories: tuple[float, ...]  # those that are set against the reference. A continuous covariate has none.

    @property
    def name(self) -> str:
        return self.covariate.name


class UsableColumns(NamedTuple):
    """The data's covariates, sorted into those that a model could use and those that it could not."""

    columns: list[CovariateColumn]
    refused: dict[str, str]  # for the name of each other covariate, the reason against it
    notes: list[str]  # what was assumed about the usable ones


def usable_columns(
    data: Data, model: Model, categorical: Collection[str], continuous: Collection[str]
) -> UsableColumns:
    """Sort the data's covariates into those that could be added to the model, and those that could not.

    `categorical` and `continuous` name the covariates whose kind the user has stated. Others go by their values.
    """
    is_categorical = _stated_kinds(data, categorical, continuous)
    declared = _declared_covariates(model)
    names_in_model = words_of(model_text(model))
    usable = UsableColumns(columns=[], refused={}, notes=[])
    for name in data.covariates:
        try:
            _require_model_can_take(name, declared.get(name), names_in_model)
            column = _column(data, name, declared.get(name), is_categorical.get(name))
        except InputError as error:
            # A column that never varies has no relation to find. Any other may be the one that matters.
            kind = Kind.INPUT if str(error) == _ONE_VALUE else Kind.SUSPECT_INPUT
            usable.refused[name] = Note(str(error), kind)
            continue
        usable.columns.append(column)
        usable.notes.extend(_rare_category_warnings(column))
        if name not in declared:
            usable.notes.extend(covariate_notes(data, column.covariate))
    return usable


def reference_value(data: Data, covariate: Covariate) -> float:
    """The reference that a search would take: the most common category, or else the median to two figures."""
    values = _covariate_values(data, covariate)
    if values.look_like_categories:
        return values.most_common()
    return values.rounded_median()


def _stated_kinds(data: Data, categorical: Collection[str], continuous: Collection[str]) -> dict[str, bool]:
    """For each covariate that the user named, whether it is categorical. A name that the data lack is an InputError."""
    is_categorical = {name.lower(): name in categorical for name in (*continuous, *categorical)}
    for name in is_categorical:
        if name not in data.covariates:
            raise InputError(located(f"has no covariate '{name}'.{suggestion(name, data.covariates)}", data.source))
    return is_categorical


def _declared_covariates(model: Model) -> dict[str, Covariate]:
    """The covariates of the model's #Cov block by name, each as the model's equations use it if they do."""
    declared = {}
    for number, covariate in enumerate(model.covariates):
        declared[covariate.name] = model.used_covariates.get(number, covariate)
    return declared


def _require_model_can_take(name: str, declared: Covariate | None, names_in_model: Collection[str]) -> None:
    """Raise InputError if a relation with this covariate could not be written into the model.

    `declared` is the covariate as the model has it, or None if the model does not have it.
    """
    if declared is None:
        # `checked_name` gives the name in lower case, and raises InputError if no model could have it.
        if checked_name(name) in names_in_model:
            raise InputError("The model has that name for something else. Rename the column.")
    elif declared.tests_for_missing:  # The model's own equations look for -99, as by IF (WT < 0).
        raise InputError("The model takes -99 in it for a value.")


def _column(data: Data, name: str, declared: Covariate | None, is_categorical: bool | None) -> CovariateColumn:
    """One covariate with its reference and its categories. It raises InputError if there is nothing in it to test.

    `declared` is the covariate as the model has it, if it does. `is_categorical` is None unless the user has said.
    """
    covariate = declared or Covariate(name)
    values = _covariate_values(data, covariate)
    if len(np.unique(np.concatenate(values.at_samples))) < 2:
        raise InputError(_ONE_VALUE)
    if is_categorical is None:
        is_categorical = values.look_like_categories

    is_carried_forward = covariate.carry_forward or name in data.carried_forward
    if is_categorical and values.changes_in_time.any() and not is_carried_forward:
        if declared:
            is_categorical = False  # The model interpolates it, so it passes through values that are no category.
        else:
            covariate = Covariate(name, carry_forward=True)
            values = _covariate_values(data, covariate)
    if not is_categorical:
        return CovariateColumn(covariate, values, values.rounded_median(), categories=())

    reference = values.most_common()
    categories = [
        category
        for category, subject_count in values.subjects_by_category().items()
        if category != reference and subject_count >= _FEWEST_IN_CATEGORY
    ]
    if not categories:
        raise InputError(f"No category besides {reference:g} has {_FEWEST_IN_CATEGORY} subjects.")
    return CovariateColumn(covariate, values, reference, tuple(sorted(categories)))


def _rare_category_warnings(column: CovariateColumn) -> list[str]:
    """A warning if the column has categories with too few subjects, which count as the reference."""
    if not column.categories:
        return []
    tested = (column.reference, *column.categories)
    rare = [f"{category:g}" for category in column.values.subjects_by_category() if category not in tested]
    if not rare:
        return []
    text = f"{column.name.upper()} of {listing(rare)} is too rare to test, and counts as {column.reference:g}."
    return [Note(text, Kind.SUSPECT_INPUT)]


def _covariate_values(data: Data, covariate: Covariate) -> CovariateValues:
    """Follow a covariate through each subject's occasions. It raises InputError if one has text or no value in it."""
    at_samples = []
    written: list[float] = []
    changes_in_time = []
    for subject in data.subjects:
        subject_at_samples = []
        subject_written: list[float] = []
        for course, occasion in zip(courses(data, subject, covariate), subject.occasions, strict=True):
            subject_written += course.values
            for sample in occasion.observations:
                value, _slope = course.at(sample.time)
                subject_at_samples.append(value)
        at_samples.append(np.array(subject_at_samples))
        written += subject_written
        changes_in_time.append(len(set(subject_written)) > 1)
    return CovariateValues(at_samples, np.array(written), np.array(changes_in_time))
