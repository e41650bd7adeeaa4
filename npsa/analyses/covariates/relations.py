"""The ways in which a covariate may act on a parameter, and the user's choice among them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from npsa.analyses.covariates.columns import Column
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, shortened, suggestion
from pkmodels.model import Parameter

FORMS = ("power", "exponential", "categorical")


@dataclass(frozen=True)
class Relation:
    """It multiplies the parameter by exp(coefficient x regressor), or adds that product if the range goes below 0."""

    parameter: Parameter
    column: Column
    form: str

    @property
    def pair(self) -> tuple[str, str]:
        return self.parameter.name, self.column.name

    @property
    def adds(self) -> bool:
        return self.parameter.lower < 0

    @cached_property
    def terms(self) -> tuple["Term", ...]:
        return tuple(Term(self, level) for level in self.column.levels or [np.nan])

    def __str__(self) -> str:
        return f"{self.column.name.upper()} on {self.parameter.name.upper()} ({self.form})"


@dataclass(frozen=True, eq=False)
class Term:
    """One coefficient of a relation. Only that of a category has a `level`."""

    relation: Relation
    level: float

    def regressor(self, values: Floats) -> Floats:
        reference, form = self.relation.column.reference, self.relation.form
        if form == "categorical":
            return (values == self.level).astype(float)
        return np.log(values / reference) if form == "power" else values - reference

    @cached_property
    def by_subject(self) -> Floats:
        """The regressor's mean at each subject's samples."""
        return np.array([self.regressor(values).mean() for values in self.relation.column.at_samples])

    @cached_property
    def spread(self) -> float:
        """The regressor's SD, which gives the coefficient a natural size. A category counts as half of a study."""
        if self.relation.form == "categorical":
            return 0.5
        return float(self.regressor(np.concatenate(self.relation.column.at_samples)).std())

    @property
    def drifts(self) -> bool:
        """Whether it changes within a subject, so that its effect cannot be had without solving again."""
        return bool(self.relation.column.changes.any())


def terms_of(relations: Sequence[Relation]) -> tuple[Term, ...]:
    return tuple(term for relation in relations for term in relation.terms)


def chosen_relations(
    parameters: Sequence[Parameter],
    columns: Sequence[Column],
    refused: Mapping[str, str],
    only: Collection[str],
    never: Collection[str],
    always: Collection[str],
) -> tuple[list[Relation], list[Relation]]:
    """Those to try, and those that are in the model from the start. `refused` says why a covariate has no column."""
    possible = list(_possible(parameters, columns))

    def matching(pattern: str) -> list[Relation]:
        words = [word.strip() for word in pattern.lower().split(":")]
        known = [*(each.name for each in parameters), *(each.name for each in columns), *FORMS]
        for word in words:
            if word in refused and pattern not in never:
                raise InputError(f"the covariate {word.upper()} cannot be used. {refused[word]}")
            if word not in (*known, *refused):
                raise InputError(
                    f"'{shortened(word)}' is not a random parameter, a covariate or a form. A relation looks like "
                    f"cl:wt or cl:wt:power, with names from {listing(known, 40)}.{suggestion(word, known)}"
                )
        found = [each for each in possible if set(words) <= {*each.pair, each.form}]
        if not found and pattern not in never:
            raise InputError(
                f"no relation is '{shortened(pattern)}'. It takes one parameter and one covariate. A power needs "
                "values above 0, and categories have only their own form (see `categorical` and `continuous`)."
            )
        return found

    forced: dict[tuple[str, str], Relation] = {}
    for relation in (each for pattern in always for each in matching(pattern)):
        forced.setdefault(relation.pair, relation)
    allowed = {each for pattern in only for each in matching(pattern)} if only else set(possible)
    allowed -= {each for pattern in never for each in matching(pattern)}
    return [each for each in possible if each in allowed and each.pair not in forced], list(forced.values())


def _possible(parameters: Sequence[Parameter], columns: Sequence[Column]) -> Iterator[Relation]:
    for parameter in parameters:
        for column in columns:
            continuous = FORMS[:2] if column.written.min() > 0 else FORMS[1:2]
            yield from (Relation(parameter, column, form) for form in (FORMS[2:] if column.levels else continuous))
