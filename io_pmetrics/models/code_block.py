"""Follows a block's statements in order, and gives the final expression of each variable and array element."""

import re
from dataclasses import dataclass, field
from typing import cast

from io_pmetrics.models.blocks import Line
from io_pmetrics.models.formulae import divides_integers, evaluate, subscript
from io_pmetrics.models.syntax import MAX_NESTING, Syntax, parse_statement
from pkmodels.errors import Faults, InputError
from pkmodels.expressions import NAN, ONE, ZERO, Expr, apply, symbol, symbols, where
from pkmodels.model import amount, rate


def bolus_marker(input: int) -> Expr:
    """The symbol for B(i). It has no value, but marks the equation whose compartment takes that input's boluses."""
    return symbol("bolus", input)


_READABLE = {
    "x": amount,
    **dict.fromkeys(("rateiv", "r"), rate),
    **dict.fromkeys(("b", "bol", "bolus"), bolus_marker),
}


@dataclass
class _Branch:
    """An IF block that is still open, as three conditions.

    `outer` is true where the IF is reached, `active` where its present arm would run, and `taken` where any arm so far
    would.
    """

    line: Line
    outer: Expr
    active: Expr
    taken: Expr
    has_else: bool = False


@dataclass
class CodeBlock:
    """The variables and array elements that a block's statements have assigned so far.

    - `arrays` holds the names of the one array that this block assigns, and `default` is an unassigned element's value.
    - `partial` names the variables that are assigned in only some branches.
    - `undefined` is true where a condition tests such a variable and no branch has assigned it.
    - `clamped` holds the amounts as later lines see them after a guard such as IF (X(1) < 0) X(1) = 0.
    """

    variables: dict[str, Expr]
    partial: set[str]
    arrays: tuple[str, ...] = ()
    default: Expr = NAN
    undefined: Expr = ZERO
    clamped: dict[int, Expr] = field(default_factory=dict)
    elements: dict[int, Expr] = field(default_factory=dict)
    lines: dict[int, Line] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _open: list[_Branch] = field(default_factory=list)

    def _run(self, line: Line) -> None:
        statement = parse_statement(re.split(r"!(?!=)", line.text.removeprefix("&"))[0].strip())
        if len(self._open) > MAX_NESTING:
            raise InputError(f"this is over the limit of {MAX_NESTING} nested IF blocks. Join their conditions.")
        if divides_integers(statement):
            self.notes.append(line.locate("whole numbers are divided exactly here; Pmetrics 2 would truncate."))
        kind, parts = statement.data, cast(list[Syntax], statement.children)
        if kind == "assignment":
            self._assign(line, statement, self._active)
        elif kind == "guarded":
            self._assign(line, parts[1], self._active & self._condition(parts[0], self._active))
        elif kind == "if_then":
            condition = self._condition(parts[0], self._active)
            self._open.append(_Branch(line, self._active, condition, condition))
        elif not self._open or (kind != "end_if" and self._open[-1].has_else):
            raise InputError(f"{line.shown} has no open IF ... THEN to belong to.")
        elif kind == "end_if":
            self._open.pop()
        elif kind == "else":
            self._open[-1].active, self._open[-1].has_else = ~self._open[-1].taken, True
        else:
            branch = self._open[-1]
            condition = self._condition(parts[0], branch.outer & ~branch.taken)
            branch.active, branch.taken = ~branch.taken & condition, branch.taken | condition

    def _recover(self, line: Line) -> None:
        """Give a faulty line its apparent effect, so that it does not cause errors on later lines too."""
        text = line.text.lower().partition("!")[0].strip()
        if re.match(r"&?\s*if\b.*\bthen$", text):
            self._open.append(_Branch(line, self._active, NAN, NAN))
        elif target := re.match(r"&?\s*([a-z]\w*)\s*=", text):
            self.variables.setdefault(target[1], NAN)

    @property
    def _active(self) -> Expr:
        return self._open[-1].outer & self._open[-1].active if self._open else ONE

    def _condition(self, formula: Syntax, reached: Expr) -> Expr:
        for name in _names_in(formula):
            if name in self.partial:
                self.undefined |= reached & apply("ne", self.variables[name], self.variables[name])
        return self._value(formula)

    def _value(self, formula: Syntax) -> Expr:
        return evaluate(formula, self.variables, self._element)

    def _element(self, name: str, index: int) -> Expr | None:
        if name in self.arrays:
            return self.elements.get(index, None if self.default is NAN else self.default)
        if name == "x" and index in self.clamped:
            return self.clamped[index]
        return _READABLE[name](index) if name in _READABLE else None

    def _assign(self, line: Line, assignment: Syntax, condition: Expr) -> None:
        target, formula = cast(list[Syntax], assignment.children)
        value = self._value(formula)
        if target.data == "variable":
            name = str(target.children[0])
            if name == "t":
                raise InputError("T is the time, and cannot be assigned. Choose another name.")
            if (condition is not ONE and name not in self.variables) or not self.partial.isdisjoint(_names_in(formula)):
                self.partial.add(name)
            # Where no branch assigns a variable it is NaN, so that using it there fails.
            self.variables[name] = where(condition, value, self.variables.get(name, NAN))
            return
        name, index = subscript(target)
        if name == "x" and name not in self.arrays:
            self._clamp(line, index, value, condition)
            return
        if name not in self.arrays:
            allowed = f"{self.arrays[0].upper()}(i) and plain variables" if self.arrays else "plain variables"
            raise InputError(f"{name.upper()}({index + 1}) cannot be assigned in this block, only {allowed}.")
        self.elements[index] = where(condition, value, self.elements.get(index, self.default))
        self.lines[index] = line

    def _clamp(self, line: Line, index: int, value: Expr, condition: Expr) -> None:
        name = f"X({index + 1})"
        if amount(index) not in symbols([value, condition]):
            raise InputError(
                f"{name} cannot be assigned in this block, except by a guard on its own value, such as "
                f"IF ({name} < 0) {name} = 0. Use #Ini for an initial amount, or a plain variable."
            )
        self.clamped[index] = where(condition, value, self.clamped.get(index, amount(index)))
        self.notes.append(
            line.locate(f"this changes {name} for the lines after it only. The amount in the compartment is unchanged.")
        )


def _names_in(formula: Syntax) -> list[str]:
    return [str(node.children[0]) for node in formula.iter_subtrees() if node.data == "variable"]


# block: (the array that it assigns, under each of its names; an unassigned element's value)
_ASSIGNS: dict[str, tuple[tuple[str, ...], Expr]] = {
    "sec": ((), NAN),
    "bol": (("nbcomp",), NAN),
    "ini": (("x",), ZERO),
    "f": (("fa",), ONE),
    "lag": (("tlag", "lag"), ZERO),
    "dur": (("dur",), ZERO),
    "dif": (("xp", "dx"), NAN),
    "out": (("y",), NAN),
}


def run_block(name: str, lines: list[Line], before: CodeBlock, faults: Faults) -> CodeBlock:
    """Follow a block's lines, starting from the variables that `before` ended with. Errors go to `faults`."""
    block = CodeBlock(dict(before.variables), set(before.partial), *_ASSIGNS[name])
    known = len(faults)
    block.clamped.update(before.clamped)
    for line in lines:
        count = len(faults)
        with line.locating_errors(faults):
            block._run(line)
        if len(faults) > count:
            block._recover(line)
    if block._open:
        faults.add(block._open[-1].line.error("this IF ... THEN is never closed. Add END IF."))
    if lines and block.arrays and not block.elements and len(faults) == known:
        array = block.arrays[0].upper()
        faults.add(lines[-1].error(f"this block assigns no {array}(i), so it would do nothing. Add the index."))
    return block
