"""Variation within a subject: which quantities change, in what way, and by how much.

A quantity is one of the model's parameters, or the bioavailability of every dose. It is multiplied by exp(deviation),
and its deviation is the sum of its terms, each of which is normal with a mean of 0.

- A term *between visits* is inter-occasion variability. It is constant within a visit, and independent between visits.
- A term of *drift* wanders in time, as a stationary Ornstein-Uhlenbeck process. The correlation of its values at two
  times is exp(-gap / memory).
"""

import math
from dataclasses import dataclass
from typing import Literal

BIOAVAILABILITY = "bioavailability"
"""The quantity that multiplies every dose, infused or not, whether or not the model has an FA."""

TermKind = Literal["visits", "drift"]


@dataclass(frozen=True)
class Term:
    """One way in which one `quantity` varies within a subject.

    `sd` is that of the deviation, on the log scale. `memory` is in the data's unit of time, and only drift has one.
    Either is None if it is left to be estimated.
    """

    quantity: str
    kind: TermKind
    sd: float | None = None
    memory: float | None = None


@dataclass(frozen=True)
class Variation:
    """All the variation within a subject. With no `terms` there is none, unless the data are `left_to_choose` them.

    A visit is the rows from one reset to the next, or with a `visit_column` the rows that have one value in it.
    """

    terms: tuple[Term, ...] = ()
    visit_column: str | None = None
    left_to_choose: bool = False

    @property
    def quantities(self) -> tuple[str, ...]:
        """Those that vary, each once, in the order of their first terms."""
        return tuple(dict.fromkeys(term.quantity for term in self.terms))

    def of_kind(self, kind: TermKind) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.kind == kind)


NO_VARIATION = Variation()
LEFT_TO_THE_DATA = Variation(left_to_choose=True)


def cv_of(sd: float) -> float:
    """The coefficient of variation of a log-normal quantity whose logarithm has this SD."""
    return math.sqrt(math.expm1(sd * sd))


def sd_of(cv: float) -> float:
    """The SD of the logarithm of a log-normal quantity that has this coefficient of variation."""
    return math.sqrt(math.log1p(cv * cv))
