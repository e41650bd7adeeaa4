"""The one exception for input that the user must change."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad data, model, points or options. The message says where, what, and how to mend it."""


def located(message: str, source: str, line: int | None = None, subject: str | None = None) -> str:
    """Put the file, line and subject in front of a message."""
    place = [source]
    if line is not None:
        place.append(f"line {line}")
    if subject is not None:
        place.append(f"subject {subject}")
    return f"{', '.join(place)}: {message}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, or nothing."""
    nearest = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
