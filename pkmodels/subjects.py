"""Subjects and their event tables. Inputs and outputs count from 0 here; files and messages count from 1."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import IntEnum

from pkmodels.conventions import Conventions

NOT_MEASURED = -99
"""What a file holds in place of an observation, or a covariate, that was not measured."""
Assay = tuple[float, float, float, float]
"""C0 to C3 of the polynomial that gives the assay's SD."""


class Censoring(IntEnum):
    NONE = 0
    BELOW = 1
    ABOVE = -1


@dataclass(frozen=True)
class Dose:
    """A bolus, or an infusion if `duration` is positive.

    `additional` doses follow, `interval` apart; a negative number puts them before this one.
    `steady_state` puts infinitely many before it.
    """

    time: float
    amount: float
    input: int = 0
    duration: float = 0.0
    additional: int = 0
    interval: float = 0.0
    steady_state: bool = False
    line: int | None = None


@dataclass(frozen=True)
class Observation:
    """A sample. With `value` None it is predicted but adds no likelihood; if censored, `value` is the limit.

    A level that the file marks to be left out has no `value`. What was measured is kept in `excluded_value`.
    """

    time: float
    value: float | None
    output: int = 0
    censoring: Censoring = Censoring.NONE
    assay: Assay | None = None
    line: int | None = None
    excluded_value: float | None = None


@dataclass(frozen=True)
class CovariateValue:
    """One cell of a covariate column. Text is kept, and refused only by a model that uses the column."""

    time: float
    value: float | str
    line: int | None = None
    on_sample: bool = False


@dataclass(frozen=True)
class Occasion:
    """The events from one reset (at time `start`) to the next, each kind in time order.

    `origin` is the date and the clock time of time 0, if the file has dates and leaves no doubt about them.
    `periods` are given only for a model that has multipliers. Each is the time from which a period holds, with its
    number among the subject's periods. The first holds before its time too.
    """

    doses: tuple[Dose, ...]
    observations: tuple[Observation, ...]
    covariates: Mapping[str, tuple[CovariateValue, ...]] = field(default_factory=dict)
    start: float = 0.0
    origin: datetime | None = field(default=None, compare=False)
    periods: tuple[tuple[float, int], ...] = ()

    @property
    def events(self) -> list[Dose | Observation]:
        return [*self.doses, *self.observations]


@dataclass(frozen=True)
class Subject:
    id: str
    occasions: tuple[Occasion, ...]

    @property
    def doses(self) -> list[Dose]:
        return [dose for occasion in self.occasions for dose in occasion.doses]

    @property
    def observations(self) -> list[Observation]:
        return [observation for occasion in self.occasions for observation in occasion.observations]


@dataclass(frozen=True, repr=False)
class Data:
    """A data set, with its subjects in file order.

    - `carried_forward` names the covariates that the file marks as steps.
    - `notes` says what the reader assumed, and `content` is the file as it was read.
    - `from_zero` names the columns, out of "input" and "outeq", that count from 0.
    - `labels` gives, for each of those two columns that holds a word instead of numbers, that word.
    - `literal_covariates` reads covariates as run folders of format 1 did: -99 is a value, and every ADDL repeat
      carries its row's values.
    - `date_orders` are the orders of day, month and year that its dates may be in. A file with no dates has none.
    - `units` are those that the file's header gives, by the column's name in lower case. DUR and II have TIME's.
    """

    subjects: tuple[Subject, ...]
    covariates: tuple[str, ...] = ()
    carried_forward: frozenset[str] = frozenset()
    source: str = "data"
    notes: tuple[str, ...] = ()
    content: bytes = b""
    conventions: Conventions = field(default_factory=Conventions)
    from_zero: frozenset[str] = frozenset()
    labels: Mapping[str, str] = field(default_factory=dict)
    literal_covariates: bool = False
    date_orders: tuple[str, ...] = field(default=(), compare=False)
    units: Mapping[str, str] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        observations = sum(len(subject.observations) for subject in self.subjects)
        return f"<Data {self.source}: {len(self.subjects)} subjects, {observations} observations>"
