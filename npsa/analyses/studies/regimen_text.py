"""Regimens as people write them, such as "1000 q12h over 1h" or "25/kg then 15/kg q8h"."""

import math
import re
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pkmodels.arrays import Floats
from pkmodels.errors import InputError, shortened
from pkmodels.regimen import MAX_REPEATS, dose_times, tidy
from pkmodels.subjects import Dose

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_HOURS = {"min": 1 / 60, "h": 1.0, "d": 24.0}
_TIME = rf"{_NUMBER} ?(min|h|d)"
_UNIT = "(mg|g|mcg|ug|µg|units?|iu|mmol)"
_AMOUNT = re.compile(rf"{_NUMBER} ?{_UNIT}? ?(/ ?kg)?(?: |$)")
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
_PARTS = {
    "interval": re.compile(rf"(?:q ?|every ){_TIME}(?: |$)"),
    "duration": re.compile(rf"over (?:{_TIME}|(0))(?: |$)"),
    "count": re.compile(r"x ?(\d+)(?: |$)"),
    "cap": re.compile(rf"max {_NUMBER}(?: ?mg)?(?: |$)"),
    "step": re.compile(rf"round {_NUMBER}(?: ?mg)?(?: |$)"),
    "input": re.compile(r"input (\d+)(?: |$)"),
}
_EXAMPLES = 'Write it like "1000 q12h over 1h", or "25/kg max 3000 then 15/kg q8h x6 round 250".'
_DAY = 24.0
_FINEST = 0.01  # Unrounded doses by weight are put on a grid this fine, so that subjects can share a schedule.
_MOST_AMOUNTS = 100


@dataclass(frozen=True)
class Phase:
    """`count` doses, or with None as many as are needed. A lone dose with no `interval` takes the next phase's."""

    amount: float
    by_weight: bool
    unit: str
    interval: float | None = None
    duration: float | None = None
    count: float | None = None
    cap: float = math.inf
    step: float | None = None
    input: float = 1

    @property
    def length(self) -> float:
        """The interval; or for a lone dose a day, and more if its infusion needs that."""
        return self.interval or _DAY * max(math.ceil((self.duration or 0) / _DAY), 1)

    def amounts(self, weights: Floats) -> Floats:
        """Rounded to the nearest step, but never to nothing and never above the cap."""
        exact = self.amount * (weights if self.by_weight else np.ones(len(weights)))
        if self.step:
            exact = np.maximum(np.floor(exact / self.step + 0.5 + 1e-9), 1) * self.step
        elif len(np.unique(exact)) > _MOST_AMOUNTS:
            exact = np.exp(np.round(np.log(exact) / _FINEST) * _FINEST)
        return np.minimum(exact, self.cap)


@dataclass(frozen=True)
class TypedRegimen:
    name: str
    phases: tuple[Phase, ...]

    @property
    def by_weight(self) -> bool:
        return any(phase.by_weight for phase in self.phases)

    @property
    def is_endless(self) -> bool:
        return self.phases[-1].count is None

    def course(self, amounts: Floats, start: float | None, end: float | None) -> tuple[list[Dose], float, float]:
        """The doses, with an amount for each phase; and the span.

        With no `end`, that is one interval at steady state, or the last interval of a course that ends.
        """
        doses, time = [], 0.0
        for phase, amount in zip(self.phases, amounts.tolist(), strict=True):
            interval = phase.length
            dose = Dose(tidy(time), amount, int(phase.input) - 1, phase.duration or 0.0, interval=interval)
            if phase.count is None and end is None:
                return [replace(dose, time=0.0, steady_state=True)], 0.0, interval
            count = int(phase.count or max(math.ceil(((end or 0) - time) / interval - 1e-9), 0) + 1)
            if count > MAX_REPEATS:
                raise InputError(f"the regimen '{shortened(self.name)}' has over {MAX_REPEATS:,} doses. Shorten it.")
            doses.append(replace(dose, additional=count - 1))
            time += count * interval
        return (doses, tidy(time - interval), tidy(time)) if end is None else (doses, start or 0.0, end)

    def total(self, amounts: Floats, end: float | None) -> float:
        """The doses that begin before the span ends, added up. At steady state that is NaN."""
        doses, _, end = self.course(amounts, None, end)
        if doses[0].steady_state:
            return math.nan
        return sum(dose.amount for dose in doses for time in dose_times(dose) if time < end - 1e-9)


def parse_regimen(written: str) -> TypedRegimen:
    name = " ".join(str(written).split())

    def refused(problem: str) -> InputError:
        return InputError(f"the regimen '{shortened(name)}' {problem}")

    if re.search(r"\d,\d", name):
        raise refused("has a comma, which could mark decimals or thousands. Write 1000 or 1.5.")
    if re.search(r"(?i)/ ?(day|d|h|hr)\b", name):
        raise refused("could give each dose or their sum. Write the amount of one dose, such as 15/kg q8h.")
    plain = name.lower()
    if re.search(r"\b(iv|po|sc|im|oral)\b", plain):
        raise refused("names a route, but the model decides that. Write 'over 1h' for an infusion, or 'input 2'.")
    for words, meaning in _SYNONYMS.items():
        plain = re.sub(words, meaning, plain)
    try:
        phases = [_phase(part.strip()) for part in plain.split(" then ")]
    except ValueError as error:
        raise refused(f"{error} {_EXAMPLES}") from None
    if len({phase.duration is None for phase in phases}) > 1:
        raise refused("says how long only some doses last. Say so for each part, with 'over 0' for a bolus.")
    if any(phase.count is None and phase.interval for phase in phases[:-1]):
        raise refused("does not say when a part ends. Give its number of doses, such as x2.")
    for k, (phase, following) in enumerate(pairwise(phases)):
        if not (phase.interval or following.interval):
            raise refused("does not say when its next part starts. Give the first an interval, such as q12h x1.")
        if not phase.interval and following.duration == following.interval:
            raise refused(
                "could start its continuous infusion at once or an interval later. Give the load's wait, as in q1h x1."
            )
        phases[k] = replace(phase, interval=phase.interval or following.interval)
    return TypedRegimen(name, tuple(phases))


def _phase(text: str) -> Phase:
    if not (amount := _AMOUNT.match(text)):
        raise ValueError("does not start with an amount.")
    parts: dict[str, float] = {}
    rest = text[amount.end() :]
    while rest:
        key, found = next(((key, own) for key, part in _PARTS.items() if (own := part.match(rest))), ("", None))
        if found is None or key in parts:
            bare = re.match(rf"(q ?|every |over ){_NUMBER}( |$)", rest)
            raise ValueError(
                f"cannot be read from '{shortened(rest)}' on.{' A time needs its unit: h, min or d.' * bool(bare)}"
            )
        hours = _HOURS.get(found[2], 0.0) if key in ("interval", "duration") else 1.0
        parts[key], rest = float(found[1] or 0) * hours, rest[found.end() :]
    if not all(
        0 < value < 1e12 or (key, value) == ("duration", 0) for key, value in [("", float(amount[1])), *parts.items()]
    ):
        raise ValueError("has a number that is 0, or too large.")
    if amount[2] not in (None, "mg") and "mg" in text:
        raise ValueError("has two units.")
    if "interval" not in parts and parts.setdefault("count", 1) != 1:
        raise ValueError("has several doses and no interval.")
    if parts.get("duration", 0) > parts.get("interval", math.inf):
        raise ValueError("has infusions that last longer than their interval.")
    return Phase(float(amount[1]), bool(amount[3]), amount[2] or "", **parts)
