"""Keywords that a release had under another name. Those names keep working, and `--help` does not list them.

A function documents such a keyword under "Other Parameters", which is how the command line knows to leave it unlisted.
"""

from typing import TypeVar

from pkmodels.errors import InputError

Value = TypeVar("Value")


def under_either_name(name: str, value: Value, default: Value, released_name: str, released: Value | None) -> Value:
    """The value of the keyword `name`, which may have been given under its released name instead."""
    if released is None:
        return value
    is_default = value is default or (default is not None and value == default)
    if not is_default:
        raise InputError(f"`{name}` is given twice, once under its earlier name, {released_name}. Give it once.")
    return released
