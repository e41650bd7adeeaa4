"""Reads the numpydoc docstrings of this package. numpydoc's own parser would bring Sphinx along as a dependency."""

import inspect
import re
from typing import Any


def sections(documented: Any) -> dict[str, str]:
    """The text of each section by its title. What comes before the first has the title ""."""
    parts = re.split(r"(?m)^(\w+(?: \w+)?)\n-+\n", inspect.cleandoc(documented.__doc__ or ""))
    return {title: text.strip() for title, text in zip(["", *parts[1::2]], parts[::2], strict=True)}


def entries(section: str) -> dict[str, tuple[str, str]]:
    """The type and the description of each name in a section such as Parameters."""
    found = re.findall(r"(?m)^(\S.*?)(?: : (.*))?((?:\n    .*)+)", section)
    return {name: (kind, " ".join(description.split())) for name, kind, description in found}


def documented_parameters(documented: Any) -> dict[str, tuple[str, str]]:
    """All of a function's parameters, with the released spellings last."""
    return entries(sections(documented).get("Parameters", "")) | released_spellings(documented)


def released_spellings(documented: Any) -> dict[str, tuple[str, str]]:
    """The parameters that are kept only so that programs written against a release go on working."""
    return entries(sections(documented).get("Other Parameters", ""))
