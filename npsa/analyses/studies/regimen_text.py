"""Reads regimens as people write them, such as "1000 q12h over 1h" or "25/kg then 15/kg q8h".

A regimen is one phase, or several joined by "then". A phase is an amount followed by clauses, such as "q12h" or "x6".

"q12h" is the interval, "over 1h" the duration of an infusion, and "x6" the number of doses, without which a phase that
has an interval goes on for ever. "max 3000" caps each dose, "round 250" rounds it to a multiple, and "input 2" names
the model's input.
"""

import math
import re
from dataclasses import replace
from itertools import pairwise

from npsa.analyses.studies.typed_regimen import Phase, TypedRegimen
from pkmodels.errors import InputError, shortened

_HOURS_IN = {"min": 1 / 60, "h": 1.0, "d": 24.0}
_TOO_LARGE = 1e12  # No number of a regimen may reach this.
_EXAMPLES = 'Write it like "1000 q12h over 1h", or "25/kg max 3000 then 15/kg q8h x6 round 250".'

_NUMBER = r"(?P<number>\d+\.?\d*|\.\d+)"
_TIME = rf"{_NUMBER} ?(?P<time_unit>min|h|d)"
_END_OF_WORD = r"(?: |$)"
_AMOUNT = re.compile(rf"{_NUMBER} ?(?P<unit>mg|g|mcg|ug|µg|units?|iu|mmol)? ?(?P<per_kg>/ ?kg)?{_END_OF_WORD}")
_TIME_WITHOUT_UNIT = re.compile(rf"(?:q ?|every |over ){_NUMBER}{_END_OF_WORD}")

# The clauses that may follow the amount, by the field of the phase that each sets.
_CLAUSES = {
    "interval": re.compile(rf"(?:q ?|every ){_TIME}{_END_OF_WORD}"),
    "duration": re.compile(rf"over (?:{_TIME}|0){_END_OF_WORD}"),
    "count": re.compile(rf"x ?(?P<number>\d+){_END_OF_WORD}"),
    "cap": re.compile(rf"max {_NUMBER}(?: ?mg)?{_END_OF_WORD}"),
    "round_to": re.compile(rf"round {_NUMBER}(?: ?mg)?{_END_OF_WORD}"),
    "input": re.compile(rf"input (?P<number>\d+){_END_OF_WORD}"),
}

# Other ways to say the same, each with what it is replaced by before the clauses are read.
_SYNONYMS = {
    r"(?<=[\d ])(hours?|hrs?)\b": "h",
    r"(?<=[\d ])(minutes?|mins)\b": "min",
    r"(?<=[\d ])days?\b": "d",
    r"(?<=\d) doses?\b": "",
    r"\bonce daily\b": "q24h",
    r"\b(bid|twice daily)\b": "q12h",
    r"\btid\b": "q8h",
    r"\bqid\b": "q6h",
    r", ": " ",
}


class _UnclearRegimenError(Exception):
    """A fault in a regimen's text. Its message goes on from the words "the regimen ..."."""


def parse_regimen(written: str) -> TypedRegimen:
    """Read one regimen. If it cannot be read, or could mean two things, InputError says why."""
    name = " ".join(str(written).split())
    try:
        text = name.lower()
        _refuse_ambiguous_words(text)
        for pattern, replacement in _SYNONYMS.items():
            text = re.sub(pattern, replacement, text)
        phases = [_parse_phase(part.strip()) for part in text.split(" then ")]
        return TypedRegimen(name, _joined(phases))
    except _UnclearRegimenError as fault:
        raise InputError(f"the regimen '{shortened(name)}' {fault}") from None


def _refuse_ambiguous_words(text: str) -> None:
    """Refuse a comma within a number, an amount per day or hour, and the name of a route."""
    if re.search(r"\d,\d", text):
        raise _UnclearRegimenError("has a comma, which could mark decimals or thousands. Write 1000 or 1.5.")
    if re.search(r"/ ?(day|d|h|hr)\b", text):
        raise _UnclearRegimenError(
            "could give each dose or their sum. Write the amount of one dose, such as 15/kg q8h."
        )
    if re.search(r"\b(iv|po|sc|im|oral)\b", text):
        raise _UnclearRegimenError(
            "names a route, but the model decides that. Write 'over 1h' for an infusion, or 'input 2'."
        )


def _joined(phases: list[Phase]) -> tuple[Phase, ...]:
    """The phases, checked that it is clear when each starts. A dose with no interval takes that of the next phase."""
    with_duration = [phase for phase in phases if phase.duration is not None]
    if 0 < len(with_duration) < len(phases):
        raise _UnclearRegimenError(
            "says how long only some doses last. Say so for each part, with 'over 0' for a bolus."
        )
    if any(phase.count is None for phase in phases[:-1]):
        raise _UnclearRegimenError("does not say when a part ends. Give its number of doses, such as x2.")

    joined = []
    for phase, following in pairwise(phases):
        if phase.interval is None:
            if following.interval is None:
                raise _UnclearRegimenError(
                    "does not say when its next part starts. Give the first an interval, such as q12h x1."
                )
            if following.duration == following.interval:
                raise _UnclearRegimenError(
                    "could start its continuous infusion at once or an interval later. "
                    "Give the load's wait, as in q1h x1."
                )
            phase = replace(phase, interval=following.interval)
        joined.append(phase)
    return (*joined, phases[-1])


def _parse_phase(text: str) -> Phase:
    """Read an amount and its clauses. A phase with no interval is a lone dose."""
    amount = _AMOUNT.match(text)
    if not amount:
        raise _unreadable("does not start with an amount.")
    clauses = _parse_clauses(text[amount.end() :])

    for field, value in {"amount": float(amount["number"]), **clauses}.items():
        is_bolus = field == "duration" and value == 0
        if not (is_bolus or 0 < value < _TOO_LARGE):
            raise _unreadable("has a number that is 0, or too large.")
    if amount["unit"] not in (None, "mg") and "mg" in text:
        raise _unreadable("has two units.")
    if "interval" not in clauses:
        if clauses.get("count", 1) != 1:
            raise _unreadable("has several doses and no interval.")
        clauses["count"] = 1
    if clauses.get("duration", 0) > clauses.get("interval", math.inf):
        raise _unreadable("has infusions that last longer than their interval.")

    return Phase(
        amount=float(amount["number"]),
        by_weight=bool(amount["per_kg"]),
        unit=amount["unit"] or "",
        interval=clauses.get("interval"),
        duration=clauses.get("duration"),
        count=int(clauses["count"]) if "count" in clauses else None,
        cap=clauses.get("cap", math.inf),
        round_to=clauses.get("round_to"),
        input=int(clauses.get("input", 1)),
    )


def _parse_clauses(text: str) -> dict[str, float]:
    """The number in each clause of the text, by the field that it sets. No clause may come twice."""
    clauses: dict[str, float] = {}
    while text:
        for field, pattern in _CLAUSES.items():
            clause = pattern.match(text)
            if clause and field not in clauses:
                clauses[field] = _value_of(clause)
                text = text[clause.end() :]
                break
        else:
            fault = f"cannot be read from '{shortened(text)}' on."
            if _TIME_WITHOUT_UNIT.match(text):
                fault += " A time needs its unit: h, min or d."
            raise _unreadable(fault)
    return clauses


def _value_of(clause: re.Match[str]) -> float:
    """The clause's number, in hours if it is a time."""
    if clause["number"] is None:  # This is "over 0", which needs no unit.
        return 0.0
    number = float(clause["number"])
    time_unit = clause.groupdict().get("time_unit")
    if time_unit:
        return number * _HOURS_IN[time_unit]
    return number


def _unreadable(fault: str) -> _UnclearRegimenError:
    """The error for a fault within one phase, with examples of how to write it."""
    return _UnclearRegimenError(f"{fault} {_EXAMPLES}")
