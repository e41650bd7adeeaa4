"""Every warning has a kind, so that code can tell warnings apart without reading their words."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Self


class Kind(StrEnum):
    """Run folders record these values, so one that has been released keeps its meaning."""

    INPUT = "input"  # something was assumed in reading the data or the model
    SUSPECT_ROW = "suspect_row"  # a dose or a level looks mistyped
    POINTS = "points"  # about given points, and the values at which they were scored
    IMPORT = "import"  # a run of Pmetrics may have been misread, as when the two likelihoods disagree
    NOT_CONVERGED = "not_converged"  # the fit, or a part of the run, ended early
    SEARCH = "search"  # the method has doubts about its maximum, or left something unestimated
    SOLVER = "solver"  # solves failed, or the solvers disagree
    RANGE = "range"  # an estimate presses on the edge of its range, or has changed sign
    UNEXPLAINED_SUBJECT = "unexplained_subject"
    MISFIT = "misfit"  # a check of the model failed, or is weaker than it seems
    NO_STEADY_STATE = "no_steady_state"
    REGIMEN = "regimen"  # doses were taken to go on or to stop, or a span was guessed
    EXTRAPOLATION = "extrapolation"  # a covariate, a level or a dose lies beyond those fitted
    ADVICE = "advice"  # a reason to doubt one patient's doses
    SAMPLING = "sampling"
    COMPARISON = "comparison"
    SAVING = "saving"  # a file could not be written or drawn
    OTHER = "other"  # from a run of format 1, which recorded no kinds


class Note(str):
    """A warning's text, with its `kind`."""

    kind: Kind

    def __new__(cls, text: str, kind: Kind = Kind.OTHER) -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def kind_of(warning: object) -> Kind:
    return warning.kind if isinstance(warning, Note) else Kind.OTHER


def noted(kind: Kind, warnings: Iterable[str]) -> list[str]:
    """The warnings, with this kind given to those that have none yet."""
    return [warning if isinstance(warning, Note) else Note(warning, kind) for warning in warnings]
