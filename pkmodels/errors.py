"""The exceptions that users are shown, and the parts of their messages."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator
from pathlib import Path

from pkmodels.messages import Message
from pkmodels.notes import reworded

_SHOWN = 5


class InputError(ValueError):
    """Bad data, a bad model, bad points or a bad option. It is a ValueError.

    The message says where the fault is, what it is, and how to mend it. The same facts are attributes, so that a
    program need not read the words. Where a file has several faults, they are those of the first.

    Attributes
    ----------
    options : tuple of str
        The keywords of the options that the message names.
    file : str or None
        The file that has the fault.
    row : int or None
        Its line in that file, counted from 1.
    subject : str or None
        The ID of the subject.

    Examples
    --------
    >>> try:
    ...     npsa.read_model("one_comp_iv")
    ... except npsa.InputError as error:
    ...     print(str(error)[:32], error.options)
    one_comp_iv needs the assay's SD ('assay',)
    """

    _each: tuple[str, ...] = ()  # every message, if this error was raised by Faults

    def __init__(self, message: str = "") -> None:
        self._message = Message(message)
        super().__init__(str(message))
        self.options = self._message.options
        self.file = self._message.file
        self.row = self._message.row
        self.subject = self._message.subject


class SaveError(OSError):
    """Results could not be put where they were asked for. `kept` is where they are instead, if anywhere."""

    def __init__(self, message: str, kept: Path | None = None) -> None:
        super().__init__(message)
        self.kept = kept


class Faults:
    """Collects the errors in an input, so that the user learns of all of them at once."""

    def __init__(self, messages: Iterable[str] = ()) -> None:
        self._messages = dict.fromkeys(messages)

    def __iter__(self) -> Iterator[str]:
        """The messages, file by file and in the order of their lines."""
        by_file: dict[str | None, list[Message]] = {}
        for text in self._messages:
            message = text if isinstance(text, Message) else Message(text)
            # The messages that have no row stay together, whichever file they are about.
            file = message.file if message.row else None
            by_file.setdefault(file, []).append(message)
        for messages in by_file.values():
            yield from sorted(messages, key=lambda message: message.row or 0)

    def __len__(self) -> int:
        return len(self._messages)

    def add(self, error: InputError) -> None:
        self.extend(error._each or [error._message])

    def extend(self, messages: Iterable[str]) -> None:
        self._messages.update(dict.fromkeys(messages))

    @contextlib.contextmanager
    def noted(self) -> Iterator[None]:
        """Record an InputError that the `with` block raises, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add(error)

    def raise_any(self) -> None:
        """Raise one InputError that shows the first few messages, if there are any."""
        if each := tuple(self):
            lines = list(each[:_SHOWN])
            if len(each) > _SHOWN:
                lines.append(f"And {len(each) - _SHOWN:,} more. `npsa check` lists them all.")
            error = InputError(reworded(each[0], "\n".join(lines)))
            error._each = each
            raise error


def with_more_text(error: InputError, more: str) -> InputError:
    """An error that has more text after the other's message, and has the same place."""
    return InputError(reworded(error._message, f"{error}{more}"))


def shortened(text: str, most: int = 60) -> str:
    return text if len(text) <= most else f"{text[:most]}..."


def located(message: str, source: str, line: int | None = None, subject: str | None = None) -> Message:
    """Put the file, line and subject in front of a message, and among its facts. It keeps its kind and level."""
    place = [source]
    if line is not None:
        place.append(f"line {line}")
    if subject is not None:
        place.append(f"subject {shortened(subject)}")
    placed = reworded(message, f"{', '.join(place)}: {message}")
    placed.file = source
    placed.row = None if line is None else int(line)
    placed.subject = subject
    return placed


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, or nothing."""
    nearest = difflib.get_close_matches(name[:60], [word for word in known if len(word) < 100], n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [shortened(str(item)) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
