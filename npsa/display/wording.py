"""Lets a front end spell the options that messages name in its own way. `pkmodels.messages` describes their form."""

import contextlib
import re
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from pkmodels.messages import OPTION

Speller = Callable[[str, str | None], str | None]
"""From an option's keyword and its value as Python text, to a front end's words. None leaves the text as it is."""

_SPELLER: ContextVar[Speller | None] = ContextVar("speller", default=None)


@contextlib.contextmanager
def options_spelled_by(speller: Speller) -> Iterator[None]:
    """Within this block, summaries and pages name options as the speller does."""
    token = _SPELLER.set(speller)
    try:
        yield
    finally:
        _SPELLER.reset(token)


def worded(text: str) -> str:
    """The text with each option in the present front end's spelling. In Python, that is the text itself."""
    speller = _SPELLER.get()
    if speller is None:
        return text

    def spelled(found: re.Match[str]) -> str:
        return speller(found["keyword"], found["value"]) or found[0]

    return OPTION.sub(spelled, text)
