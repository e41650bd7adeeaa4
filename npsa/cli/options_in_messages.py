"""Spells an option that a message names as it is typed on the command line."""

import ast
import functools
import inspect

import npsa
from npsa.cli.spellings import flag_of


def as_flag(keyword: str, value: str | None) -> str | None:
    """The flag for a keyword, with its value as it would be typed. None if the word is no keyword of npsa's."""
    if keyword not in _keywords():
        return None
    flag = flag_of(keyword)
    if value is None or value == "True":
        return flag
    try:
        written = ast.parse(value, mode="eval").body
    except (SyntaxError, ValueError):
        return f"{flag} {value}"
    return " ".join(f"{flag} {_quoted(text)}" for text in _uses_of_the_flag(written))


@functools.cache
def _keywords() -> set[str]:
    """The keywords of all public functions and classes. Any other word between backticks is left alone."""
    keywords = set[str]()
    for name in vars(npsa)["__all__"]:
        public = getattr(npsa, name)
        if inspect.isfunction(public) or name in ("NPSA", "NPAG"):
            keywords.update(inspect.signature(public).parameters)
    return keywords


def _uses_of_the_flag(written: ast.expr) -> list[str]:
    """What follows the flag each time it is typed. A dict, or a list of texts, needs the flag once for each item."""
    if isinstance(written, ast.Dict):
        pairs = zip(written.keys, written.values, strict=True)
        return [f"{_typed(key)}={_typed(value)}" for key, value in pairs if key is not None]
    if isinstance(written, ast.List) and all(_is_text(item) for item in written.elts):
        return [_typed(item) for item in written.elts]
    return [_typed(written)]


def _is_text(written: ast.expr) -> bool:
    return isinstance(written, ast.Constant) and isinstance(written.value, str)


def _typed(written: ast.expr) -> str:
    """A list is typed with commas, and a pair of limits with a colon. A name in capitals stands for the user's own."""
    if isinstance(written, ast.List):
        return ",".join(_typed(item) for item in written.elts)
    if isinstance(written, ast.Tuple):
        return ":".join(_typed(item) for item in written.elts)
    if isinstance(written, ast.Constant):
        return str(written.value)
    return ast.unparse(written)


def _quoted(text: str) -> str:
    if any(character in text for character in " <>()"):
        return f'"{text}"'
    return text
