"""Warnings that code must be able to tell apart without reading their words."""

from enum import StrEnum
from typing import Self


class Kind(StrEnum):
    OTHER = "other"
    SUSPECT_ROW = "suspect_row"
    UNEXPLAINED_SUBJECT = "unexplained_subject"
    NO_STEADY_STATE = "no_steady_state"


class Note(str):
    """A warning's text, with its `kind`."""

    kind: Kind

    def __new__(cls, text: str, kind: Kind = Kind.OTHER) -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def kind_of(warning: object) -> Kind:
    return warning.kind if isinstance(warning, Note) else Kind.OTHER
