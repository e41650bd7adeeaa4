"""Splits R's text into tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from io_pmetrics.text import DASHES
from pkmodels.errors import InputError, located

_TOKEN = re.compile(
    r"""(?P<blank>[^\S\n]+|\#[^\n]*)
    |(?P<newline>\n)
    |(?P<raw>[rR](?P<quote>["'])(?P<dashes>-*)(?P<opening>[(\[{]))
    |(?P<string>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
    |(?P<quoted>`(?:[^`\\]|\\.)*+`)
    |(?P<number>(?:0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)[Li]?)
    |(?P<name>[\w.]+)
    |(?P<sign><<-|->>|:::|<-|->|::|:=|\|>|%[^%\n]*%|\*\*|[<>=!]=|&&|\|\||\[\[|[-+*/^<>=!&|~?:$@\\(){}\[\],;])""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = ("if", "else", "for", "in", "while", "repeat", "function")
_SAME_AS = {"**": "^", "\\": "function", ":::": "::"}
_ESCAPES = {"n": "\n", "t": "\t", "r": ""}
CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """`kind` is "number", "string", "name", "newline" or "end"; or else the sign or keyword itself."""

    kind: str
    text: str
    line: int


def tokens(text: str, source: str, first_line: int = 1) -> Iterator[Token]:
    place, line = 0, first_line
    while place < len(text):
        match = _TOKEN.match(text, place)
        if match is None:
            raise InputError(located(_unexpected(text[place]), source, line))
        kind, word, end = str(match.lastgroup), match[0], match.end()
        if kind == "raw":
            closing = CLOSING[match["opening"]] + match["dashes"] + match["quote"]
            if (last := text.find(closing, end)) < 0:
                raise InputError(located(_unexpected(match["quote"]), source, line))
            kind, word, end = "string", text[end:last], last + len(closing)
        elif kind in ("string", "quoted"):
            word = re.sub(r"(?s)\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), word[1:-1])
            kind = "name" if kind == "quoted" else kind
        elif kind == "sign" or word in _KEYWORDS:
            kind = _SAME_AS.get(word, word)
        if kind != "blank":
            yield Token(kind, word, line)
        line += text.count("\n", place, end)
        place = end
    yield Token("end", "", line)


def _unexpected(character: str) -> str:
    if character in "\"'`":
        return f"the {character} here is never closed. Add the other one."
    hint = "Type a plain minus in its place." if character in DASHES else "Remove it, or start a comment with #."
    return f"{character!r} has no meaning in R. {hint}"
