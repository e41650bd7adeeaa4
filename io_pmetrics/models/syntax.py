"""The grammar of one statement of model code. It is parsed, never run."""

import functools
import re
from itertools import accumulate

from lark import Lark, Token, Tree
from lark.exceptions import UnexpectedCharacters, UnexpectedInput, UnexpectedToken

from pkmodels.errors import InputError, shortened

MAX_NESTING, MAX_LENGTH = 200, 20_000
_R_ARROW = re.compile(r"^(\w+(?:\[\d+\])?\s*)<-")

Syntax = Tree[Token]

_GRAMMAR = r"""
?start: assignment
      | _IF "(" expression ")" assignment   -> guarded
      | _IF "(" expression ")" "then"       -> if_then
      | _ELSE_IF "(" expression ")" "then"  -> else_if
      | _ELSE                               -> else
      | _END_IF                             -> end_if
assignment: (variable | element) "=" expression

?expression: disjunction | expression _EQV disjunction -> same | expression _NEQV disjunction -> differ
?disjunction: conjunction | disjunction _OR conjunction -> or
?conjunction: negation | conjunction _AND negation -> and
?negation: comparison | _NOT negation -> not
?comparison: sum | sum RELATION sum -> compare
?sum: product | sum "+" product -> add | sum "-" product -> subtract
?product: signed | product "*" signed -> multiply | product "/" signed -> divide
?signed: power | "-" signed -> negate | "+" signed
?power: atom | atom ("**" | "^") signed -> power
?atom: NUMBER -> number | TRUTH -> truth | variable | element | "(" expression ")"
variable: NAME
element: NAME "(" expression ("," expression)* ")" | NAME "[" expression "]"

_IF.2: /if\b/
_ELSE_IF.3: /else\s*if\b/
_ELSE.2: /else\b/
_END_IF.2: /end\s*if\b/
_EQV: ".eqv."
_NEQV: ".neqv." | ".xor."
TRUTH: ".true." | ".false."
_OR: ".or."
_AND: ".and."
_NOT: ".not."
RELATION.2: /\.(lt|le|gt|ge|eq|ne)\.|<=|>=|==|[\/!]=|<|>/
NAME: /[a-z][a-z0-9_]*/
NUMBER: /([0-9]+(\.(?![a-z]{2,4}\.)[0-9]*)?|\.[0-9]+)([ed][+-]?[0-9]+)?/
%ignore /\s+/
"""


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr")


def parse_statement(text: str) -> Syntax:
    if len(text) > MAX_LENGTH or max(accumulate((c in "([") - (c in ")]") for c in text), default=0) > MAX_NESTING:
        raise InputError(
            f"this statement is over the limit of {MAX_NESTING} nested brackets or {MAX_LENGTH:,} characters. "
            "Split it, with variables for its parts."
        )
    try:
        return _parser().parse(_R_ARROW.sub(r"\1 =", text.lower()))
    except UnexpectedInput as error:
        if isinstance(error, UnexpectedCharacters):
            problem = f"'{error.char}' is not expected at column {error.column}"
        elif isinstance(error, UnexpectedToken) and error.token.type != "$END":
            problem = f"'{shortened(error.token)}' is not expected at column {error.column}"
        else:
            problem = "it ends too soon"
        remedy = "Write one assignment or IF on each line, with brackets in pairs."
        if text.startswith(("+", "-", "*", "/")) or text.endswith("&"):
            remedy = "A statement cannot go on from one line to the next: join them."
        raise InputError(f"'{shortened(text, 100)}' cannot be read: {problem}. {remedy}") from None
