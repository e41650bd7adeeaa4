"""What a profile must do to attain a target, such as "auc/mic >= 400" or "trough 10 to 20"."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.analyses.exposure.regimens import Profiles
from npsa.inputs.options import require_between
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError, shortened

_MEASURES = ("time", "auc", "auc24", "peak", "trough", "minimum")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_WRITTEN = re.compile(
    rf"(?:(?P<measure>auc24(?![\d.])|auc|peak|trough|minimum)(?P<ratio> ?/ ?mic)?"
    rf"|time above (?=[\d.m])(?P<level>{_NUMBER}(?![\d.]))?(?P<mic> ?x? ?mic)?) ?"
    rf"(?:(?P<sign>[<>]=?) ?(?P<limit>{_NUMBER}%?)|(?P<low>{_NUMBER}%?) ?(?:to|:|-|\u2013) ?(?P<high>{_NUMBER}%?))"
)
_EXAMPLES = '"auc24/mic >= 400", "trough 10 to 20", "peak < 40" or "time above 4 mic >= 50%"'
_NAMES = {"auc": "AUC", "auc24": "AUC per 24 h"}
_AUC24 = re.compile(r"auc(?:_?24 ?h(?:rs?)?|_24|\(24 ?h?\)|\u2082\u2084)")


@dataclass(frozen=True)
class Condition:
    """The measure must lie from `low` to `high`. For the time above a `level`, that is a share of the span.

    `by_mic`, the measure is divided by the MIC, or the level is a multiple of it, and only free drug counts.
    If it is `strict`, the limit itself is outside.
    """

    measure: str
    low: float
    high: float
    by_mic: bool
    level: float = 1.0
    strict: bool = False

    @classmethod
    def parsed(cls, written: str) -> "Condition":
        text = " ".join(str(written).lower().replace("≥", ">=").replace("≤", "<=").split())
        text = measure_named(text.replace(" %", "%"))
        if not (found := _WRITTEN.fullmatch(text)):
            raise InputError(f"the condition '{shortened(text)}' cannot be read. Write it like {_EXAMPLES}.")
        low, high = found["low"], found["high"]
        if found["sign"]:
            low, high = (found["limit"], None) if ">" in found["sign"] else (None, found["limit"])
        measure, given = found["measure"] or "time", [each for each in (low, high) if each]
        limits = [float(each.rstrip("%")) / (100 if "%" in each else 1) for each in given]
        if max(limits) > 1 if measure == "time" else "%" in text:
            raise InputError(
                f"in '{shortened(text)}', a share of time is such as 50% or 0.5, and nothing else has a %."
            )
        if limits[0] > limits[-1]:
            raise InputError(f"in '{shortened(text)}', the lower limit must come first.")
        by_mic, level = bool(found["ratio"] or found["mic"]), float(found["level"] or 1)
        bounds, strict = (
            (limits[0] if low else -math.inf, limits[-1] if high else math.inf),
            found["sign"] in ("<", ">"),
        )
        if strict and measure == "time" and (bounds[0] == 1 or bounds[1] == 0):
            raise InputError(f"'{shortened(text)}' can never hold. Write >= 100% or <= 0%.")
        return cls(measure, *bounds, by_mic, level, strict)

    @classmethod
    def of(cls, measure: str, success: float, below: bool) -> "Condition":
        measure = measure_named(measure)
        if measure not in _MEASURES:
            raise InputError(f"`measure` is {measure!r}, but must be one of: {', '.join(_MEASURES)}.")
        require_between("success", success, 0)
        require_fraction("success", success if measure == "time" else 0)
        return cls(measure, -math.inf if below else success, success if below else math.inf, by_mic=True)

    def per_day(self) -> "Condition":
        return replace(self, measure="auc24") if self.measure == "auc" else self

    @property
    def needs_drug_throughout(self) -> bool:
        """Whether the empty start of a first dose would alone decide it."""
        return self.measure == "minimum" or (self.measure == "time" and self.low == 1)

    def index(self, profiles: Profiles, levels: Sequence[float]) -> Floats:
        """What is set against the limits: a row for each level of total drug that stands for an MIC."""
        scales = np.array(levels) if self.by_mic else np.ones(1)
        if self.measure == "time":
            found = profiles.window.shares_above(profiles.curves, self.level * scales)
        else:
            found = profiles.measure(self.measure) / scales[:, None]
        return np.broadcast_to(found, (len(levels), len(profiles.curves)))

    def reaches_low(self, index: Floats) -> Booleans:
        """A value that differs from a limit only by rounding is at the limit."""
        if self.strict:
            return index > self.low * (1 + 1e-9)
        return index >= self.low * (1 - 1e-9)

    def keeps_high(self, index: Floats) -> Booleans:
        if self.strict:
            return index < self.high * (1 - 1e-9)
        return index <= self.high * (1 + 1e-9)

    def is_met(self, index: Floats) -> Booleans:
        return self.reaches_low(index) & self.keeps_high(index)

    @property
    def measure_words(self) -> str:
        if self.measure != "time":
            name = _NAMES.get(self.measure, self.measure)
            return f"{name} / MIC" if self.by_mic else name
        if not self.by_mic:
            return f"fraction of time above {self.level:g}"
        if self.level == 1:
            return "fraction of time above MIC"
        return f"fraction of time above {self.level:g} x MIC"

    def words(self, free_fraction: float) -> str:
        equal = "" if self.strict else "="
        if math.isinf(self.low):
            limits = f"<{equal} {self.high:g}"
        elif math.isinf(self.high):
            limits = f">{equal} {self.low:g}"
        else:
            limits = f"from {self.low:g} to {self.high:g}"
        words = f"{self.measure_words} {limits}"
        if not self.by_mic and free_fraction == 1:  # The output may be no drug, but an effect.
            return words[0].upper() + words[1:]
        drug = "Free" if self.by_mic and free_fraction < 1 else "Total"
        return f"{drug} drug: {words}"


def measure_named(text: str) -> str:
    """The text in lower case, with the other names of a measure replaced by ours."""
    return _AUC24.sub("auc24", str(text).lower()).replace("cmax", "peak")


def require_fraction(name: str, value: float) -> None:
    if value > 1:
        raise InputError(
            f"{name} is {value:g}, but here it is a fraction, of at most 1. For {value:g}% write {value / 100:g}."
        )
