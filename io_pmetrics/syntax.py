"""The grammar of one statement of model code. It is parsed, never run."""

import functools

from lark import Lark, Token, Tree
from lark.exceptions import UnexpectedCharacters, UnexpectedInput, UnexpectedToken

from pkmodels.errors import InputError

Syntax = Tree[Token]

_GRAMMAR = r"""
?start: assignment
      | _IF "(" expression ")" assignment   -> guarded
      | _IF "(" expression ")" "then"       -> if_then
      | _ELSE_IF "(" expression ")" "then"  -> else_if
      | _ELSE                               -> else
      | _END_IF                             -> end_if
assignment: (variable | element) "=" expression

?expression: conjunction | expression _OR conjunction -> or
?conjunction: negation | conjunction _AND negation -> and
?negation: comparison | _NOT negation -> not
?comparison: sum | sum RELATION sum -> compare
?sum: product | sum "+" product -> add | sum "-" product -> subtract
?product: signed | product "*" signed -> multiply | product "/" signed -> divide
?signed: power | "-" signed -> negate | "+" signed
?power: atom | atom ("**" | "^") signed -> power
?atom: NUMBER -> number | variable | element | "(" expression ")"
variable: NAME
element: NAME "(" expression ("," expression)* ")" | NAME "[" expression "]"

_IF.2: /if\b/
_ELSE_IF.3: /else\s*if\b/
_ELSE.2: /else\b/
_END_IF.2: /end\s*if\b/
_OR: ".or."
_AND: ".and."
_NOT: ".not."
RELATION.2: /\.(lt|le|gt|ge|eq|ne)\.|<=|>=|==|\/=|<|>/
NAME: /[a-z][a-z0-9_]*/
NUMBER: /([0-9]+(\.(?![a-z]{2,3}\.)[0-9]*)?|\.[0-9]+)([ed][+-]?[0-9]+)?/
%ignore /\s+/
"""


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr")


def parse_statement(text: str) -> Syntax:
    try:
        return _parser().parse(text.lower())
    except UnexpectedInput as error:
        if isinstance(error, UnexpectedCharacters):
            problem = f"'{error.char}' is not expected at column {error.column}"
        elif isinstance(error, UnexpectedToken) and error.token.type != "$END":
            problem = f"'{error.token}' is not expected at column {error.column}"
        else:
            problem = "it ends too soon"
        shown = text if len(text) <= 100 else f"{text[:100]}..."
        raise InputError(
            f"'{shown}' cannot be read: {problem}. Write one assignment or IF on each line, with brackets in pairs."
        ) from None
