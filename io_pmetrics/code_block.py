"""Follows a block's statements in order, and gives what each name and element ends up as."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

from io_pmetrics.blocks import Line
from io_pmetrics.formulae import divides_integers, evaluate, subscript
from io_pmetrics.syntax import Syntax, parse_statement
from pkmodels.errors import InputError
from pkmodels.expressions import NAN, ONE, ZERO, Expr, apply, symbol, walk, where
from pkmodels.model import amount, rate


def bolus_marker(input: int) -> Expr:
    """B(i): not a value, but a sign that boluses of that input enter this equation's compartment."""
    return symbol("bolus", input)


_READABLE = {
    "x": amount,
    **dict.fromkeys(("rateiv", "r"), rate),
    **dict.fromkeys(("b", "bol", "bolus"), bolus_marker),
}


@dataclass
class _Branch:
    """An open IF: `active` is where its present arm runs, and `taken` where any arm so far has."""

    line: Line
    active: Expr
    taken: Expr


@dataclass
class CodeBlock:
    """`arrays` are the names of the one array that this block assigns, and `default` is an unassigned element.

    `undefined` is true where a condition tests a variable that no branch has assigned.
    """

    variables: dict[str, Expr]
    arrays: tuple[str, ...] = ()
    default: Expr = NAN
    undefined: Expr = ZERO
    elements: dict[int, Expr] = field(default_factory=dict)
    lines: dict[int, Line] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _open: list[_Branch] = field(default_factory=list)

    def _run(self, line: Line) -> None:
        statement = parse_statement(line.text.removeprefix("&").partition("!")[0].strip())
        if divides_integers(statement):
            self.notes.append(line.locate("whole numbers are divided exactly here; Pmetrics 2 would truncate."))
        kind, parts = statement.data, cast(list[Syntax], statement.children)
        if kind == "assignment":
            self._assign(line, statement, self._active(self._open))
        elif kind == "guarded":
            self._assign(line, parts[1], self._active(self._open) & self._condition(parts[0], self._active(self._open)))
        elif kind == "if_then":
            condition = self._condition(parts[0], self._active(self._open))
            self._open.append(_Branch(line, condition, condition))
        elif not self._open or (kind != "end_if" and self._open[-1].taken is ONE):
            raise InputError(f"'{line.text}' has no open IF ... THEN to belong to.")
        elif kind == "end_if":
            self._open.pop()
        elif kind == "else":
            self._open[-1].active, self._open[-1].taken = ~self._open[-1].taken, ONE
        else:
            branch = self._open[-1]
            condition = self._condition(parts[0], self._active(self._open[:-1]) & ~branch.taken)
            branch.active, branch.taken = ~branch.taken & condition, branch.taken | condition

    @staticmethod
    def _active(branches: list[_Branch]) -> Expr:
        condition = ONE
        for branch in branches:
            condition &= branch.active
        return condition

    def _condition(self, formula: Syntax, reached: Expr) -> Expr:
        for use in formula.iter_subtrees():
            if use.data == "variable" and NAN in walk([value := self._value(use)]):
                self.undefined |= reached & apply("ne", value, value)
        return self._value(formula)

    def _value(self, formula: Syntax) -> Expr:
        return evaluate(formula, self.variables, self._element)

    def _element(self, name: str, index: int) -> Expr | None:
        if name in self.arrays:
            return self.elements.get(index, None if self.default is NAN else self.default)
        return _READABLE[name](index) if name in _READABLE else None

    def _assign(self, line: Line, assignment: Syntax, condition: Expr) -> None:
        target, formula = cast(list[Syntax], assignment.children)
        value = self._value(formula)
        if target.data == "variable":
            name = str(target.children[0])
            if name == "t":
                raise InputError("T is the time, and cannot be assigned. Choose another name.")
            # Where no branch assigns a variable it is NaN, so that using it there fails.
            self.variables[name] = where(condition, value, self.variables.get(name, NAN))
            return
        name, index = subscript(target)
        if name not in self.arrays:
            allowed = f"{self.arrays[0].upper()}(i) and plain variables" if self.arrays else "plain variables"
            raise InputError(f"{name.upper()}({index + 1}) cannot be assigned in this block, only {allowed}.")
        self.elements[index] = where(condition, value, self.elements.get(index, self.default))
        self.lines[index] = line


# block: (the array that it assigns, under each of its names; an unassigned element's value)
_ASSIGNS: dict[str, tuple[tuple[str, ...], Expr]] = {
    "sec": ((), NAN),
    "bol": (("nbcomp",), NAN),
    "ini": (("x",), ZERO),
    "f": (("fa",), ONE),
    "lag": (("tlag", "lag"), ZERO),
    "dif": (("xp", "dx"), NAN),
    "out": (("y",), NAN),
}


def run_block(name: str, lines: list[Line], variables: Mapping[str, Expr]) -> CodeBlock:
    block = CodeBlock(dict(variables), *_ASSIGNS[name])
    for line in lines:
        with line.blamed():
            block._run(line)
    if block._open:
        raise block._open[-1].line.error("this IF ... THEN is never closed. Add END IF.")
    if lines and block.arrays and not block.elements:
        raise lines[-1].error(
            f"this block assigns no {block.arrays[0].upper()}(i), so it would do nothing. Add the index."
        )
    return block
