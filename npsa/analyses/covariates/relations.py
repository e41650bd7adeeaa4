"""The ways in which a covariate may act on a parameter, and the user's choice among them.

This is "Relations" in docs/covariates.md. A relation has one term, or one for each category but the reference. A term
is a coefficient times a regressor, which is a function of the covariate that is 0 at its reference value.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from npsa.analyses.covariates.columns import CovariateColumn
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, shortened, suggestion
from pkmodels.model import Parameter

POWER = "power"
EXPONENTIAL = "exponential"
CATEGORICAL = "categorical"
FORMS = (POWER, EXPONENTIAL, CATEGORICAL)


@dataclass(frozen=True)
class Relation:
    """One covariate's effect on one parameter, in one of the forms "power", "exponential" and "categorical".

    It multiplies the parameter by exp(coefficient x regressor), or adds that product if the range goes below 0.
    """

    parameter: Parameter
    column: CovariateColumn
    form: str

    @property
    def pair(self) -> tuple[str, str]:
        """The names of the parameter and the covariate. A model has at most one relation for each pair."""
        return self.parameter.name, self.column.name

    @property
    def is_additive(self) -> bool:
        return self.parameter.lower < 0

    @cached_property
    def terms(self) -> tuple["CovariateTerm", ...]:
        """One term for each category but the reference, or a single one for a continuous covariate."""
        if self.column.categories:
            return tuple(CovariateTerm(self, category) for category in self.column.categories)
        return (CovariateTerm(self, category=np.nan),)

    def __str__(self) -> str:
        return f"{self.column.name.upper()} on {self.parameter.name.upper()} ({self.form})"


@dataclass(frozen=True, eq=False)
class CovariateTerm:
    """The part of a relation that has one coefficient. Its `category` is NaN if the covariate is continuous."""

    relation: Relation
    category: float

    def regressor(self, values: Floats) -> Floats:
        """What the coefficient is multiplied by, at these values of the covariate."""
        reference = self.relation.column.reference
        if self.relation.form == CATEGORICAL:
            return (values == self.category).astype(float)
        if self.relation.form == POWER:
            return np.log(values / reference)
        return values - reference

    @cached_property
    def mean_regressors(self) -> Floats:
        """For each subject, the regressor's mean at its samples."""
        at_samples = self.relation.column.values.at_samples
        return np.array([self.regressor(values).mean() for values in at_samples])

    @cached_property
    def regressor_sd(self) -> float:
        """The regressor's SD over all samples. A category has that of one which holds half of the study."""
        if self.relation.form == CATEGORICAL:
            return 0.5
        values = np.concatenate(self.relation.column.values.at_samples)
        return float(self.regressor(values).std())

    @cached_property
    def is_time_varying(self) -> bool:
        """Whether its covariate changes within a subject, so that its effect cannot be had without solving again."""
        return bool(self.relation.column.values.changes_in_time.any())


Coefficients = Mapping[CovariateTerm, float]
"""The value of each term's coefficient."""


class ChosenRelations(NamedTuple):
    """The relations that a search tests, and those that are in the model from the start and stay there."""

    tried: list[Relation]
    forced: list[Relation]


def terms_of(relations: Sequence[Relation]) -> tuple[CovariateTerm, ...]:
    return tuple(term for relation in relations for term in relation.terms)


def chosen_relations(
    parameters: Sequence[Parameter],
    columns: Sequence[CovariateColumn],
    refused: Mapping[str, str],
    *,
    only: Collection[str],
    never: Collection[str],
    always: Collection[str],
) -> ChosenRelations:
    """Apply the user's patterns to all the possible relations between these parameters and covariates.

    A pattern such as "wt", "cl:wt" or "cl:wt:power" matches the relations that have all of its words. Those of `always`
    are forced, with the first form that matches for each pair of a parameter and a covariate. Those of `only`, or all
    if it is empty, are tried unless they are in `never` or their pair is forced. `refused` has the reason against each
    covariate that has no column.
    """
    possible = list(_possible_relations(parameters, columns))
    known_words = [parameter.name for parameter in parameters] + [column.name for column in columns] + list(FORMS)

    def matching(patterns: Collection[str]) -> Iterator[Relation]:
        for pattern in patterns:
            # There is no harm in ruling out what could not be tried anyway.
            yield from _matching_relations(pattern, possible, known_words, refused, must_match=pattern not in never)

    forced_by_pair: dict[tuple[str, str], Relation] = {}
    for relation in matching(always):
        forced_by_pair.setdefault(relation.pair, relation)
    allowed = set(matching(only)) if only else set(possible)
    allowed -= set(matching(never))
    tried = [relation for relation in possible if relation in allowed and relation.pair not in forced_by_pair]
    return ChosenRelations(tried, forced=list(forced_by_pair.values()))


def _possible_relations(parameters: Sequence[Parameter], columns: Sequence[CovariateColumn]) -> Iterator[Relation]:
    """Each covariate on each parameter, in each form that its values allow."""
    for parameter in parameters:
        for column in columns:
            if column.categories:
                yield Relation(parameter, column, CATEGORICAL)
                continue
            if column.values.written.min() > 0:
                yield Relation(parameter, column, POWER)
            yield Relation(parameter, column, EXPONENTIAL)


def _matching_relations(
    pattern: str, possible: Sequence[Relation], known_words: list[str], refused: Mapping[str, str], must_match: bool
) -> list[Relation]:
    """The possible relations whose parameter, covariate and form include all the words between the pattern's colons.

    An unknown word is an InputError. With `must_match`, so is a `refused` covariate or a pattern that matches nothing.
    """
    words = [word.strip() for word in pattern.lower().split(":")]
    for word in words:
        if word in refused and must_match:
            raise InputError(f"the covariate {word.upper()} cannot be used. {refused[word]}")
        if word not in known_words and word not in refused:
            raise InputError(
                f"'{shortened(word)}' is not a random parameter, a covariate or a form. A relation looks like "
                f"cl:wt or cl:wt:power, with names from {listing(known_words, 40)}.{suggestion(word, known_words)}"
            )
    matches = [relation for relation in possible if set(words) <= {*relation.pair, relation.form}]
    if must_match and not matches:
        raise InputError(
            f"no relation is '{shortened(pattern)}'. It takes one parameter and one covariate. A power needs "
            "values above 0, and categories have only their own form (see `categorical` and `continuous`)."
        )
    return matches
