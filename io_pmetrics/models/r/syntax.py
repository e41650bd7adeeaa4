"""R's grammar, by precedence climbing.

It is written out here because no kept grammar of R comes as a small wheel for every platform, and because whether a
line's end closes a statement depends on the innermost bracket, which Lark's grammars cannot say simply.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from io_pmetrics.models.r.tokens import CLOSING, Token, tokens
from io_pmetrics.models.syntax import MAX_NESTING
from pkmodels.errors import InputError, located, shortened

# Loosest first. Every %name% binds as the pipe does.
_LEVELS = (
    "?",
    "=",
    "<- <<- :=",
    "-> ->>",
    "~",
    "| ||",
    "& &&",
    "!",
    "== != < <= > >=",
    "+ -",
    "* /",
    "|>",
    ":",
    "",
    "^",
)
_POWERS = {sign: power for power, signs in enumerate(_LEVELS, start=1) for sign in signs.split()}
_PREFIXES = {**{sign: _POWERS[sign] for sign in "?~!"}, **dict.fromkeys("+-", _POWERS[":"] + 1)}
_FROM_THE_RIGHT = ("=", "<-", "<<-", ":=", "^")
_STATEMENT, _ARGUMENT = _POWERS["="], _POWERS["<-"]


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """`kind` is "number", "string", "name", "empty" or "call"; or else an operator, an opening bracket or a keyword.

    The first of the `parts` of a call, or of an index, is what is called or indexed. `names` has the name of each of
    the others, or "". A function has its arguments' `names`, and its body for a part. `$` has its name as `text`.
    Every assignment is written `<-` or `<<-`, with the target first.
    """

    kind: str
    source: str
    line: int
    text: str = ""
    parts: tuple["Node", ...] = ()
    names: tuple[str, ...] = ()

    def locate(self, message: str) -> str:
        return located(message, self.source, self.line)

    def error(self, message: str) -> InputError:
        return InputError(self.locate(message))

    @property
    def number(self) -> float:
        """The value of a literal. It is NaN for a complex one."""
        text = self.text.removesuffix("L")
        if text.endswith("i") or len(text) > 200:
            return float("nan")
        return float(int(text, 16)) if text[:2].lower() == "0x" else float(text)

    @property
    def plain_name(self) -> str:
        """The name that this is, with or without a package in front; or ""."""
        return self.text if self.kind in ("name", "::") else ""

    def walk(self, into_functions: bool = True) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            if into_functions or node.kind != "function":
                waiting += node.parts


def parse(text: str, source: str, first_line: int = 1) -> tuple[Node, ...]:
    """The statements of a script."""
    return _Parser(list(tokens(text, source, first_line)), source).statements(None)


class _Parser:
    def __init__(self, given: list[Token], source: str) -> None:
        self._tokens, self._source, self._place, self._depth = given, source, 0, 0
        self._open: list[Token] = []  # the brackets that are not yet closed

    def statements(self, opening: Token | None) -> tuple[Node, ...]:
        found, closing = [], "}" if opening else "end"
        self._open += [opening] if opening else []
        while not self._takes(closing):
            if not (self._takes("newline") or self._takes(";")):
                found.append(self._expression())
                if self._next.kind not in ("newline", ";", closing):
                    raise self._unexpected()
        del self._open[-1:]
        return tuple(found)

    @property
    def _next(self) -> Token:
        if self._open and self._open[-1].kind != "{":
            self._skip_newlines()
        return self._tokens[self._place]

    def _skip_newlines(self) -> None:
        while self._tokens[self._place].kind == "newline":
            self._place += 1

    def _takes(self, kind: str) -> bool:
        found = self._next.kind == kind
        self._place += found
        return found

    def _require(self, *kinds: str) -> Token:
        if (token := self._next).kind not in kinds:
            raise self._unexpected()
        self._place += 1
        return token

    def _unexpected(self) -> InputError:
        token = self._next
        if token.kind == "end" and self._open:
            bracket = self._open[-1]
            return InputError(located(f"this {bracket.text} is never closed. Close it.", self._source, bracket.line))
        what = "the script ends too soon" if token.kind == "end" else f"{shortened(token.text)!r} is not expected here"
        message = f"this is not valid R: {what}. Check the commas and brackets before it."
        return InputError(located(message, self._source, token.line))

    def _node(self, token: Token, kind: str, *parts: Node, text: str = "", names: tuple[str, ...] = ()) -> Node:
        return Node(kind, self._source, token.line, text, parts, names)

    def _expression(self, least: int = 1) -> Node:
        """An operand, and the operators after it that bind at least so tightly."""
        self._skip_newlines()
        first = self._next
        self._depth += 1
        if self._depth > MAX_NESTING:
            message = f"this is over the limit of {MAX_NESTING} nested parts. Split it, with variables for its parts."
            raise InputError(located(message, self._source, first.line))
        left = self._operand()
        while True:
            sign = self._next
            power = 0 if sign.kind == "!" else _POWERS.get("|>" if sign.kind.startswith("%") else sign.kind, 0)
            if sign.kind in ("(", "[", "[["):
                names, arguments = self._arguments()
                left = self._node(first, "call" if sign.kind == "(" else sign.kind, left, *arguments, names=names)
            elif self._takes("$") or self._takes("@") or self._takes("::"):
                self._skip_newlines()
                name = self._operand().text if self._next.kind == "(" else self._require("name", "string").text
                left = self._node(first, sign.kind, left, text=name)
            elif power >= least:
                self._place += 1
                left = self._joined(sign, left, self._expression(power + (sign.kind not in _FROM_THE_RIGHT)))
            else:
                self._depth -= 1
                return left

    def _joined(self, sign: Token, left: Node, right: Node) -> Node:
        if sign.kind in ("->", "->>"):
            return self._node(sign, "<-" if sign.kind == "->" else "<<-", right, left)
        if sign.kind == "%<>%":
            return self._node(sign, "<-", left, self._joined(sign._replace(kind="%>%"), left, right))
        if sign.kind in ("|>", "%>%") and right.kind == "call":
            return self._node(sign, "call", right.parts[0], left, *right.parts[1:], names=("", *right.names))
        return self._node(sign, "<-" if sign.kind == "=" else sign.kind, left, right)

    def _operand(self) -> Node:
        token = self._next
        if token.kind == "(":
            return self._node(token, "(", self._bracketed())
        self._require("number", "string", "name", "{", "if", "for", "while", "repeat", "function", *_PREFIXES)
        if token.kind in _PREFIXES:
            return self._node(token, token.kind, self._expression(_PREFIXES[token.kind] + 1))
        if token.kind == "{":
            return self._node(token, "{", *self.statements(token))
        if token.kind in ("number", "string", "name"):
            return self._node(token, token.kind, text=token.text)
        self._skip_newlines()
        if token.kind == "function":
            names, defaults = self._arguments()
            names = tuple(name or default.text for name, default in zip(names, defaults, strict=True))
            return self._node(token, "function", self._expression(_STATEMENT), names=names)
        if token.kind == "for":
            self._open.append(self._require("("))
            variable = self._require("name").text
            self._require("in")
            values = self._expression()
            self._close()
            return self._node(token, "for", values, self._expression(_STATEMENT), text=variable)
        parts = [] if token.kind == "repeat" else [self._bracketed()]
        parts.append(self._expression(_STATEMENT))
        if token.kind == "if" and self._takes_else():
            parts.append(self._expression(_STATEMENT))
        return self._node(token, token.kind, *parts)

    def _takes_else(self) -> bool:
        before = self._place
        self._skip_newlines()
        if not (found := self._takes("else")):
            self._place = before
        return found

    def _bracketed(self) -> Node:
        self._open.append(self._require("("))
        inside = self._expression()
        self._close()
        return inside

    def _close(self) -> None:
        for bracket in self._open[-1].kind:
            self._require(CLOSING[bracket])
        self._open.pop()

    def _arguments(self) -> tuple[tuple[str, ...], list[Node]]:
        self._open.append(self._require("(", "[", "[["))
        closing, names, values = CLOSING[self._open[-1].kind[0]], list[str](), list[Node]()
        while self._next.kind != closing:
            token, before, name = self._next, self._place, ""
            if (self._takes("name") or self._takes("string")) and self._takes("="):
                name = token.text
            else:
                self._place = before
            names.append(name)
            is_empty = self._next.kind in (",", closing)
            values.append(self._node(token, "empty") if is_empty else self._expression(_ARGUMENT))
            if not self._takes(","):
                break
        self._close()
        return tuple(names), values
