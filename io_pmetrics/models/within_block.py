"""The block #Within of a model file, which states the variation within a subject. Pmetrics has no such block.

A statement stands on a line of its own, or between semicolons. The option `variation` takes the same statements.

    CL drift 30% memory 144   a term of drift, with its CV and its memory. A value that is left out is estimated
    F visits 25%              a term between visits. F is the bioavailability of every dose
    visits OCC                the column that marks the visits
    auto                      the data may add further terms, as they may if none is stated
    none                      there is no variation
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from io_pmetrics.models.blocks import Line, split_blocks
from io_pmetrics.models.formulae import number
from pkmodels.errors import Faults, InputError, shortened, suggestion
from pkmodels.model import Model
from pkmodels.multipliers import require_able_to_vary
from pkmodels.variation import BIOAVAILABILITY, Term, TermKind, Variation, cv_of, sd_of

LEAST_CV = 0.01
LARGEST_CV = 2.0
_KINDS: dict[str, TermKind] = {"drift": "drift", "visits": "visits"}
_LONGEST_MEMORY = 1e9
_FORMS = "'CL drift 30% memory 144', 'F visits 25%', 'visits OCC', 'auto' or 'none'"


@dataclass
class _Stated:
    """What the statements have said so far. `keywords` has any of "auto" and "none"."""

    terms: list[Term] = field(default_factory=list)
    visit_column: str | None = None
    keywords: set[str] = field(default_factory=set)


def read_variation(lines: list[Line], model: Model) -> Variation:
    """The variation that these lines state for this model. It raises InputError with every faulty line."""
    stated = _Stated()
    faults = Faults()
    for statement in _statements(lines):
        with statement.locating_errors(faults):
            _add(stated, statement, model)
    faults.raise_any()
    says_which = bool(stated.terms) or "none" in stated.keywords
    left_to_choose = "auto" in stated.keywords or not says_which
    return Variation(tuple(stated.terms), stated.visit_column, left_to_choose)


def variation_statements(variation: Variation) -> list[str]:
    """The statements that read back as this variation. There is always at least one."""
    statements = [_term_text(term) for term in variation.terms]
    if variation.left_to_choose:
        statements.append("auto")
    if not statements:
        return ["none"]
    if variation.visit_column is not None:
        statements.append(f"visits {variation.visit_column}")
    return statements


def line_of_term(model: Model, term: Term) -> int | None:
    """The line of the model's file that states this term, if one does."""
    for line, stated in _variation_of_each_statement(model):
        if term in stated.terms:
            return line
    return None


def line_of_visit_column(model: Model) -> int | None:
    """The line of the model's file that names its column of visits, if one does."""
    for line, stated in _variation_of_each_statement(model):
        if stated.visit_column is not None and stated.visit_column == model.variation.visit_column:
            return line
    return None


def quantity_named(name: str, model: Model) -> str:
    """The quantity that a name in lower case stands for. F is bioavailability, unless the model has a parameter F."""
    if name == "f" and name not in [each.name for each in model.unknowns]:
        return BIOAVAILABILITY
    return name


def require_can_vary(model: Model, quantity: str) -> None:
    """Raise InputError unless the quantity can vary. The message has no place, since the caller knows a better one."""
    try:
        require_able_to_vary(model, quantity)
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{model.source}: ")) from None


def _variation_of_each_statement(model: Model) -> Iterator[tuple[int, Variation]]:
    if model.text is None:
        return
    blocks, _ = split_blocks(model.text, model.source)
    for statement in _statements(blocks.get("wit", [])):
        yield statement.number, read_variation([statement], model)


def _statements(lines: list[Line]) -> Iterator[Line]:
    """A ! begins a comment, as it does after a formula."""
    for line in lines:
        before_comment, _, _ = line.text.partition("!")
        for text in before_comment.split(";"):
            if text.strip(", \t"):
                yield replace(line, text=text.strip(", \t"))


def _add(stated: _Stated, statement: Line, model: Model) -> None:
    words = _words_of(statement)
    if words in (["auto"], ["none"]):
        stated.keywords.add(words[0])
    elif len(words) > 1 and words[1] in _KINDS and words != ["visits", "visits"]:
        term = _term(words, statement, model)
        if any((other.quantity, other.kind) == (term.quantity, term.kind) for other in stated.terms):
            raise InputError(f"'{words[0]} {words[1]}' is given twice. Keep one.")
        stated.terms.append(term)
    elif words[0] == "visits" and len(words) > 1 and not words[1].endswith("%"):
        if stated.visit_column is not None:
            raise InputError(f"{statement.shown} names a second column of visits. Keep one.")
        stated.visit_column = " ".join(words[1:])
    else:
        hint = suggestion(words[min(1, len(words) - 1)], {*_KINDS, "auto", "none"} - set(words))
        raise InputError(f"{statement.shown} should be like {_FORMS}.{hint}")

    says_more = stated.terms or stated.visit_column or "auto" in stated.keywords
    if "none" in stated.keywords and says_more:
        stated.keywords.remove("none")  # The statements that follow are not at fault.
        raise InputError("'none' rules out all variation within subjects, so it must stand alone.")


def _words_of(statement: Line) -> list[str]:
    """The words in lower case. Commas may stand between them, as they do in #Pri."""
    if re.search(r"\d,\d", statement.text):
        raise InputError(f"{statement.shown} has a comma within a number. Write numbers like 12.5% and 1440.")
    text = re.sub(r"\s+%", "%", statement.text.lower())
    return text.replace(",", " ").split()


def _term(words: list[str], statement: Line, model: Model) -> Term:
    name, kind, *values = words
    quantity = quantity_named(name, model)
    require_can_vary(model, quantity)

    sd = None
    if values and values[0] != "memory":
        sd = sd_of(_cv(values.pop(0)))
    memory = None
    if values[:1] == ["memory"]:
        if kind == "visits":
            raise InputError(f"{statement.shown} has a memory, which only drift has. Visits are independent.")
        if len(values) != 2:
            raise InputError(
                f"{statement.shown} must end in one number after 'memory', in the data's unit of time. "
                "Six days are 'memory 144' if that is hours."
            )
        memory = _memory(values[1])
    elif values:
        raise InputError(f"{statement.shown} has '{shortened(values[0])}' after its CV. It should be like {_FORMS}.")
    return Term(quantity, _KINDS[kind], sd, memory)


def _cv(word: str) -> float:
    """A bare number is refused, since papers give a percentage, a fraction, an SD or a variance."""
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)%?", word):
        raise InputError(f"'{shortened(word)}' is not a CV. Write it like 30%.")
    if not word.endswith("%"):
        raise InputError(
            f"'{shortened(word)}' could be a percentage, a fraction, an SD or a variance. "
            "Write the CV with its sign, like 30%."
        )
    cv = float(word.removesuffix("%")) / 100
    if not LEAST_CV <= cv <= LARGEST_CV:
        raise InputError(
            f"the CV is {shortened(word)}, but must be from {LEAST_CV:.0%} to {LARGEST_CV:.0%}. "
            "A fraction of 0.3 is 30%. For no variation, leave the term out."
        )
    return cv


def _memory(word: str) -> float:
    memory = number(word)
    if not 1 / _LONGEST_MEMORY <= memory <= _LONGEST_MEMORY:
        raise InputError(f"the memory is {memory:g}, but must be a time above 0, and at most {_LONGEST_MEMORY:g}.")
    return memory


def _term_text(term: Term) -> str:
    # A line that starts with C and a space is a comment.
    words = ["c," if term.quantity == "c" else term.quantity, term.kind]
    if term.sd is not None:
        words.append(f"{100 * cv_of(term.sd):.12g}%")
    if term.memory is not None:
        words.append(f"memory {term.memory:.12g}")
    return " ".join(words)
