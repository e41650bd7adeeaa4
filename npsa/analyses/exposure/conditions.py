"""The language of targets: what a measure of exposure must be, such as "auc/mic >= 400" or "trough 10 to 20".

`dose`, `pta` and `dosing_table` all read their targets here. A condition is a measure, and then one of three things: a
limit (">= 400"), a range ("10 to 20"), or a value to aim at ("= 15"). Each command refuses what it cannot use.

Measures are taken over a span of time, by default one cycle of doses, and a profile is one subject's predicted curve
over it. "auc" is over the whole span, and "auc24" is per 24 hours. The trough is the level just before the next dose,
and the minimum is the lowest in the span.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.analyses.exposure.profiles import Profiles
from npsa.inputs.options import require_between
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError, shortened

# The measures that can be named alone, and set against an MIC.
_MEASURES_OF_AN_MIC = ("time", "auc", "auc24", "peak", "trough", "minimum")
_MEASURE_WORDS = {"auc": "AUC", "auc24": "AUC per 24 h"}
_OTHER_NAMES_OF_AUC24 = re.compile(r"auc(?:_?24 ?h(?:rs?)?|_24|\(24 ?h?\)|\u2082\u2084)")
# A value that differs from a limit by less than this share does so only by rounding, and is at the limit.
_ROUNDING = 1e-9
# The hours in each unit of time, by the unit's first letter.
_HOURS_IN = {"m": 1 / 60, "h": 1.0, "d": 24.0}

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_TIME_UNIT = r"(?:min(?:ute)?s?|h(?:(?:ou)?rs?)?|d(?:ays?)?)"
_PLAIN_MEASURE = r"(?P<measure>auc24(?![\d.])|auc|peak|trough|minimum)(?P<ratio> ?/ ?mic)?"
_TIME_ABOVE = rf"time above (?=[\d.m])(?P<level>{_NUMBER}(?![\d.]))?(?P<mic> ?x? ?mic)?"
_MEASURE_WITH_A_TIME = rf"(?P<timed>level at|auc per) (?P<time>{_NUMBER})(?: ?(?P<unit>{_TIME_UNIT}))?(?![\w.])"
_LIMIT_OR_VALUE = rf"(?P<sign>[<>]=?|=) ?(?P<limit>{_NUMBER}%?)"
_RANGE = rf"(?P<low>{_NUMBER}%?) ?(?:to|:|-|\u2013) ?(?P<high>{_NUMBER}%?)"
_CONDITION = re.compile(rf"(?:{_PLAIN_MEASURE}|{_TIME_ABOVE}|{_MEASURE_WITH_A_TIME}) ?(?:{_LIMIT_OR_VALUE}|{_RANGE})")

_EXAMPLES = '"auc24/mic >= 400", "trough 10 to 20", "time above 4 mic >= 50%" or, for a harm, "peak > 40"'
_EXAMPLES_FOR_A_PATIENT = '"trough 10 to 20", "auc24 = 500", "level at 2h = 20" or, for a ceiling, "peak > 40"'


@dataclass(frozen=True)
class Condition:
    """That a measure of exposure lies from `low` to `high`. A side that has no limit is infinite.

    - `measure` is "auc", "auc24", "peak", "trough", "minimum", "level" (at a time after the dose), or "time" (the
      share of the span that is spent above `level`).
    - With `by_mic`, the measure is divided by the MIC, or `level` is a multiple of it. Only free drug then counts.
    - If it is `strict`, the limit itself is outside.
    - If it `is_aim`, `low` and `high` are one value, which doses are to come as near to as they can.
    - `time` is how long after the dose a "level" is taken, or the span that an "auc" is per, if it names one. It is
      in `time_unit` ("min", "h" or "d"), or if that is empty in the data's own unit.
    """

    measure: str
    low: float
    high: float
    by_mic: bool = False
    level: float = 1.0
    strict: bool = False
    is_aim: bool = False
    time: float | None = None
    time_unit: str = ""

    @classmethod
    def parsed(cls, written: str, for_a_patient: bool = False) -> "Condition":
        """Read a condition as the user wrote it. Only doses `for_a_patient` can aim at a value, as in "auc24 = 500"."""
        text = _normalised(written)
        parts = _CONDITION.fullmatch(text)
        if parts is None:
            examples = _EXAMPLES_FOR_A_PATIENT if for_a_patient else _EXAMPLES
            raise InputError(
                f"the condition '{shortened(text)}' cannot be read. Write it like {examples}. "
                "Its limits are in the data's units, which are not written."
            )

        _require_a_plain_range(parts, for_a_patient)
        measure = _measure_in(parts)
        low, high = _limits_in(parts, is_share_of_time=measure == "time")
        condition = cls(
            measure,
            low,
            high,
            by_mic=bool(parts["ratio"] or parts["mic"]),
            level=float(parts["level"] or 1),
            strict=parts["sign"] in ("<", ">"),
            is_aim=parts["sign"] == "=",
            time=None if parts["time"] is None else float(parts["time"]),
            time_unit=_time_unit_in(parts),
        )
        if condition.strict and measure == "time" and (low == 1 or high == 0):
            raise InputError(f"'{shortened(text)}' can never hold. Write >= 100% or <= 0%.")
        if condition.is_aim and not for_a_patient:
            raise InputError(
                f"'{shortened(text)}' is a value to aim at, which no subject meets exactly. Only one patient's doses "
                f"can aim at a value. Write a range or a limit, like {_EXAMPLES}."
            )
        return condition

    @classmethod
    def of(cls, measure: str, success: float, below: bool) -> "Condition":
        """The condition that a measure, relative to the MIC, is at least `success`; or with `below`, at most that.

        For the measure "time", `success` is the share of the span that is spent above the MIC.
        """
        measure = measure_named(measure)
        if measure not in _MEASURES_OF_AN_MIC:
            raise InputError(f"`measure` is {measure!r}, but must be one of: {', '.join(_MEASURES_OF_AN_MIC)}.")
        require_between("success", success, lower=0)
        if measure == "time":
            require_fraction("success", success)
        if below:
            return cls(measure, -math.inf, success, by_mic=True)
        return cls(measure, success, math.inf, by_mic=True)

    def per_day(self) -> "Condition":
        """The same condition, with the measure "auc" changed to "auc24". Any other is unchanged."""
        if self.measure == "auc":
            return replace(self, measure="auc24")
        return self

    @property
    def hours_in_time_unit(self) -> float:
        """How many hours one `time_unit` is. There must be such a unit."""
        return _HOURS_IN[self.time_unit[0]]

    @property
    def is_range(self) -> bool:
        """Whether it has a lower and an upper limit."""
        return not self.is_aim and math.isfinite(self.low) and math.isfinite(self.high)

    @property
    def needs_drug_throughout(self) -> bool:
        """Whether it is on the minimum or needs 100% of the time, so that a first dose's rise from 0 decides it."""
        is_all_the_time = self.measure == "time" and self.low == 1
        return self.measure == "minimum" or is_all_the_time

    def index(self, profiles: Profiles, levels: Sequence[float]) -> Floats:
        """The PK/PD index that is set against the limits, with a row for each MIC and a column for each profile.

        `levels` has, for each MIC, the level of total drug at which the free drug is at that MIC. If the condition
        has no MIC in it, all the rows are the same.
        """
        scales = np.array(levels) if self.by_mic else np.ones(1)
        if self.measure == "time":
            index = profiles.shares_above(self.level * scales)
        else:
            index = profiles.measure(self.measure) / scales[:, None]
        return np.broadcast_to(index, (len(levels), len(profiles.curves)))

    def reaches_low(self, index: Floats) -> Booleans:
        """Whether each value keeps the lower limit. NaN does not."""
        if self.strict:
            return index > self.low * (1 + _ROUNDING)
        return index >= self.low * (1 - _ROUNDING)

    def keeps_high(self, index: Floats) -> Booleans:
        """Whether each value keeps the upper limit. NaN does not."""
        if self.strict:
            return index < self.high * (1 - _ROUNDING)
        return index <= self.high * (1 + _ROUNDING)

    def is_met(self, index: Floats) -> Booleans:
        """Whether each value keeps both limits."""
        return self.reaches_low(index) & self.keeps_high(index)

    def is_under(self, index: Floats) -> Booleans:
        """Whether each value is a number that fails the lower limit."""
        return ~(self.reaches_low(index) | np.isnan(index))

    def is_over(self, index: Floats) -> Booleans:
        """Whether each value is a number that fails the upper limit."""
        return ~(self.keeps_high(index) | np.isnan(index))

    @property
    def measure_words(self) -> str:
        """The measure as a report names it, such as "AUC per 24 h / MIC"."""
        if self.measure != "time":
            name = _MEASURE_WORDS.get(self.measure, self.measure)
            return f"{name} / MIC" if self.by_mic else name
        if not self.by_mic:
            return f"fraction of time above {self.level:g}"
        if self.level == 1:
            return "fraction of time above MIC"
        return f"fraction of time above {self.level:g} x MIC"

    def words(self, free_fraction: float) -> str:
        """The condition as a report states it, such as "Free drug: AUC / MIC >= 400".

        `free_fraction` is the share of the drug that is unbound.
        """
        or_equal = "" if self.strict else "="
        if math.isinf(self.low):
            limits = f"<{or_equal} {self.high:g}"
        elif math.isinf(self.high):
            limits = f">{or_equal} {self.low:g}"
        else:
            limits = f"from {self.low:g} to {self.high:g}"
        words = f"{self.measure_words} {limits}"

        # Nothing then says that the output is a drug. It may be an effect.
        if not self.by_mic and free_fraction == 1:
            return words[0].upper() + words[1:]
        if self.by_mic and free_fraction < 1:
            return f"Free drug: {words}"
        return f"Total drug: {words}"

    @property
    def written_measure(self) -> str:
        """The measure as a user would write it, such as "level at 2h"."""
        if self.measure == "time":
            mic = " mic" if self.by_mic else ""
            return f"time above {written_number(self.level)}{mic}"
        if self.time is not None:
            opening = "level at" if self.measure == "level" else "auc per"
            return f"{opening} {written_number(self.time)}{self.time_unit}"
        if self.by_mic:
            return f"{self.measure}/mic"
        return self.measure

    @property
    def written_limits(self) -> str:
        """What follows the measure as a user would write it, such as "10 to 20" or "= 15"."""
        if self.is_aim:
            return f"= {written_number(self.low)}"
        or_equal = "" if self.strict else "="
        if self.low == -math.inf:
            return f"<{or_equal} {written_number(self.high)}"
        if self.high == math.inf:
            return f">{or_equal} {written_number(self.low)}"
        return f"{written_number(self.low)} to {written_number(self.high)}"

    @property
    def written(self) -> str:
        """The condition as a user would write it, for a message that quotes it or proposes it."""
        return f"{self.written_measure} {self.written_limits}"


def written_number(value: float) -> str:
    """A number with no exponent, since a condition cannot have one."""
    return np.format_float_positional(float(value), precision=10, fractional=False, trim="-")


def measure_named(text: str) -> str:
    """The text in lower case, with the other names of a measure, such as "AUC_24" or "Cmax", replaced by ours."""
    text = str(text).lower()
    text = _OTHER_NAMES_OF_AUC24.sub("auc24", text)
    return text.replace("cmax", "peak")


def require_fraction(keyword: str, value: float) -> None:
    """Refuse an option that is above 1, which is most likely a percentage."""
    if value > 1:
        raise InputError(
            f"`{keyword}` is {value:g}, but here it is a fraction, of at most 1. For {value:g}% write {value / 100:g}."
        )


def _normalised(written: str) -> str:
    """The text in lower case, with single spaces, plain signs, and our names for the measures."""
    text = str(written).replace("≥", ">=").replace("≤", "<=")
    text = " ".join(text.split())
    return measure_named(text.replace(" %", "%"))


def _require_a_plain_range(parts: re.Match[str], for_a_patient: bool) -> None:
    """Refuse a range whose first number may be part of the measure's name, as in "AUC24: 500" or "AUC 0-24".

    For a patient's doses, no range may be written like a label with its value, such as "trough12: 15".
    """
    if parts["low"] is None or parts["measure"] is None:
        return
    is_joined_to_the_name = parts.start("low") == parts.end("measure")
    separator = parts.string[parts.end("low") : parts.start("high")]
    looks_like_a_label = is_joined_to_the_name or separator == ": "
    may_name_a_day = parts["low"] == "24" or (parts["low"], parts["high"]) == ("0", "24")
    may_be_auc24 = parts["measure"] == "auc" and may_name_a_day and (is_joined_to_the_name or "to" not in separator)
    if may_be_auc24 or (for_a_patient and looks_like_a_label):
        examples = _EXAMPLES_FOR_A_PATIENT if for_a_patient else _EXAMPLES
        raise InputError(
            f"the condition '{shortened(parts.string)}' can be read in two ways: {parts['low']} may be a limit, or "
            f"part of the measure's name. Write it like {examples}."
        )


def _measure_in(parts: re.Match[str]) -> str:
    """The `Condition.measure` of a text that matched `_CONDITION`."""
    if parts["timed"] == "level at":
        return "level"
    if parts["timed"] == "auc per":
        return "auc"
    return parts["measure"] or "time"


def _time_unit_in(parts: re.Match[str]) -> str:
    """The unit of the condition's time as "min", "h" or "d", however it was spelt. It is empty if there is none."""
    unit = parts["unit"] or ""
    if unit.startswith("m"):
        return "min"
    return unit[:1]


def _limits_in(parts: re.Match[str], is_share_of_time: bool) -> tuple[float, float]:
    """The lower and the upper limit of a condition that was read. A value to aim at is both."""
    quoted = f"'{shortened(parts.string)}'"
    sign = parts["sign"]
    texts = [parts["limit"]] if sign else [parts["low"], parts["high"]]
    numbers = [_number_or_percentage(text) for text in texts]

    is_impossible_share = is_share_of_time and max(numbers) > 1
    is_stray_percentage = not is_share_of_time and "%" in parts.string
    if is_impossible_share or is_stray_percentage:
        raise InputError(f"in {quoted}, a share of time is such as 50% or 0.5, and nothing else has a %.")
    if numbers[0] > numbers[-1]:
        raise InputError(f"in {quoted}, the lower limit must come first.")

    if sign in (">", ">="):
        return numbers[0], math.inf
    if sign in ("<", "<="):
        return -math.inf, numbers[0]
    return numbers[0], numbers[-1]


def _number_or_percentage(text: str) -> float:
    if text.endswith("%"):
        return float(text.removesuffix("%")) / 100
    return float(text)
