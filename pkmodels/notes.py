"""Every message has a kind and a level, so that code can tell messages apart without reading their words."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Self

from pkmodels.messages import Message


class Kind(StrEnum):
    """Run folders record these values, so one that has been released keeps its meaning."""

    INPUT = "input"  # something was assumed in reading the data or the model
    SUSPECT_INPUT = "suspect_input"  # a value or a column may have been misread, or a row was left out
    TIME_UNIT = "time_unit"  # time is in another unit than hours, which the model's rates must share
    REPEATED_DOSE = "repeated_dose"  # a dose's row is there twice, and counts twice
    SUSPECT_ROW = "suspect_row"  # a dose or a level looks mistyped
    POINTS = "points"  # about given points, and the values at which they were scored
    IMPORT = "import"  # a run of Pmetrics may have been misread, as when the two likelihoods disagree
    NOT_CONVERGED = "not_converged"  # the fit, or a part of the run, ended early
    SEARCH = "search"  # the method is unsure of its maximum, or left something unestimated
    SOLVER = "solver"  # solves failed, or the solvers disagree
    RANGE = "range"  # an estimate presses on the edge of its range, or has changed sign
    UNEXPLAINED_SUBJECT = "unexplained_subject"
    IMPLAUSIBLE = "implausible"  # a fit's peaks, half-lives, lags or clearances make no sense beside the data
    MISFIT = "misfit"  # a check of the model failed, or is weaker than it seems
    NO_STEADY_STATE = "no_steady_state"
    REGIMEN = "regimen"  # doses were taken to go on or to stop, or a span was guessed
    EXTRAPOLATION = "extrapolation"  # a covariate, a level or a dose lies beyond those fitted
    ADVICE = "advice"  # a reason to doubt one patient's doses
    SAMPLING = "sampling"
    COMPARISON = "comparison"
    SAVING = "saving"  # a file could not be written or drawn
    OTHER = "other"  # from a run of format 1, which recorded no kinds


class Level(StrEnum):
    """How much a message matters, from most to least."""

    STOP = "stop"  # the advice or the verdict is withheld, and the message says what to do
    WARNING = "warning"  # it may change what the user does
    NOTE = "note"  # it records an assumption, and only the command that made the assumption shows it


class Note(Message):
    """A stop, a warning or a note: a message with a `kind` and a `level`.

    The level follows from the kind unless it is given. A run folder records only the kind, so a fit's own messages
    must not need another level.
    """

    kind: Kind
    level: Level

    def __new__(cls, text: str, kind: Kind = Kind.OTHER, level: Level | None = None) -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        note.level = level or _usual_level(kind)
        return note


def _usual_level(kind: Kind) -> Level:
    return Level.NOTE if kind == Kind.INPUT else Level.WARNING


def kind_of(message: object) -> Kind:
    return message.kind if isinstance(message, Note) else Kind.OTHER


def level_of(message: object) -> Level:
    return message.level if isinstance(message, Note) else Level.WARNING


def noted(kind: Kind, messages: Iterable[str], level: Level | None = None) -> list[str]:
    """The messages, with this kind and level given to those that have none yet."""
    return [message if isinstance(message, Note) else Note(message, kind, level) for message in messages]


def reworded(message: str, text: str) -> Message:
    """The new text, with the place of the message, and with its kind and level if it has them."""
    changed = Message(text)
    changed.take_place_of(message)
    if isinstance(message, Note):
        return Note(changed, message.kind, message.level)
    return changed


def at_level(level: Level, messages: Iterable[str]) -> list[str]:
    return [message for message in messages if level_of(message) == level]


def stops_and_warnings(messages: Iterable[str]) -> list[str]:
    """The messages that may change what the user does, with the stops first."""
    given = list(messages)
    return [*at_level(Level.STOP, given), *at_level(Level.WARNING, given)]
