"""A message's text together with its facts: the options that it names, and the file, row and subject that it is about.

A message names an option as Python spells it, between backticks: `max_dose`, or with a value, `measure="auc24"`. That
form is readable as it stands, and it survives being joined to other text and saved in a run. A front end that spells
options otherwise, as the command line does, rewrites them when it shows the message.
"""

import re
from typing import Self

OPTION = re.compile(r"(?<![\w/\\])`(?P<keyword>[a-z][a-z0-9_]*)(?:=(?P<value>[^`\n]+))?`(?!\.?\w)")
"""An option in a message. The value, if there is one, is written as in Python. Part of a longer word, such as a file's
name, is no option."""


class Message(str):
    """Text for the user. `file`, `row` and `subject` say where the fault is, and are None where that is not known.

    The row is the line of the file, counted from 1. A message that is made from another one keeps its place.
    """

    file: str | None
    row: int | None
    subject: str | None

    def __new__(cls, text: str) -> Self:
        message = super().__new__(cls, text)
        message.take_place_of(text)
        return message

    def take_place_of(self, other: str) -> None:
        """Copy the file, the row and the subject of another message. Plain text has none."""
        self.file = getattr(other, "file", None)
        self.row = getattr(other, "row", None)
        self.subject = getattr(other, "subject", None)

    @property
    def options(self) -> tuple[str, ...]:
        """The keywords of the options that the message names, in the order in which it names them."""
        keywords = [found["keyword"] for found in OPTION.finditer(self)]
        return tuple(dict.fromkeys(keywords))


def option_text(keyword: str, value: object) -> str:
    """An option with a value that is known only at run time, as a message names it."""
    if isinstance(value, str):
        return f'`{keyword}="{value}"`'
    return f"`{keyword}={value}`"
