"""Finds lines in a model file and adds to it, and leaves the rest as its author wrote it."""

import re
from collections.abc import Collection, Mapping, Sequence

from io_pmetrics.models.blocks import header_lines, split_blocks


def words_of(text: str) -> set[str]:
    """Every name in the file, outside its comments and #Within."""
    blocks = (lines for block, lines in split_blocks(text, "model")[0].items() if block != "wit")
    code = (re.split(r"!(?!=)", line.text)[0] for lines in blocks for line in lines)
    return {word for line in code for word in re.findall(r"(?<![\w.])[a-z]\w*", line.lower())}


def statements_with(text: str, names: Collection[str]) -> list[str]:
    """The statements that use any of these names."""
    blocks = (lines for block, lines in split_blocks(text, "model")[0].items() if block not in ("pri", "cov", "wit"))
    code = (re.split(r"!(?!=)", line.text)[0].lstrip("&").strip() for lines in blocks for line in lines)
    return [line for line in code if not set(names).isdisjoint(re.findall(r"\w+", line.lower()))]


def with_lines(text: str, *, first: Mapping[str, Sequence[str]], last: Mapping[str, Sequence[str]]) -> str:
    """With lines at the start or the end of the blocks of those prefixes. A block that is missing follows #Pri."""
    blocks, headers = split_blocks(text, "model")[0], header_lines(text)
    following: dict[int, list[str]] = {}
    for name, lines in [*last.items(), *first.items()]:
        if name in blocks:
            number = blocks[name][-1].number if name in last and blocks[name] else headers[name]
            following.setdefault(number, []).extend(lines)
        elif lines:
            following.setdefault(blocks["pri"][-1].number, []).extend(["", f"#{name.title()}", *lines])
    numbered = enumerate(text.split("\n"), start=1)
    return "\n".join(each for number, line in numbered for each in (line, *following.get(number, ())))
