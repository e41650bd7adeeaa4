"""Reads what one patient's doses are to achieve, and refuses the conditions that doses cannot be chosen for.

The conditions are written in `targets` and `toxic`, as in "trough 10 to 20" and "peak > 40". Separate keywords, such as
`window` and `max_peak`, are another way to spell the same conditions.

A `Condition` says that its `measure` lies from `low` to `high`, and a side with no limit is infinite. If it `is_aim`,
both are one value to come near to. It `is_range` if it is no such value and both are finite. Its `time` is how long
after the dose a "level" is taken, or the span that an "auc" is per. `by_mic` says that it is relative to the MIC, and
`written` is its text. A ceiling is a toxic limit. It is written as the harm, so its limit is its `low`.

`require_between` raises InputError unless the value is a number strictly between the bounds. With one bound, it must be
above that.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

from npsa.analyses.exposure.conditions import Condition, written_number
from npsa.analyses.limits import require_short
from npsa.analyses.patient.dose_aim import DoseAim
from npsa.inputs.number_lists import numbers_of
from npsa.inputs.options import require_between
from npsa.inputs.timeline import Timeline
from pkmodels.errors import InputError
from pkmodels.regimen import tidy

# The measures that doses can aim at, each with the value of the keyword `measure` that goes with it.
_KEYWORD_OF_MEASURE = {"trough": "concentration", "level": "concentration", "auc24": "auc24", "auc": "auc"}
_MEASURES_WITH_A_CEILING = ("trough", "peak")
# The time of a level, or the span of an AUC, lies between these.
_SHORTEST_TIME = 1e-4
_LONGEST_TIME = 1e6


@dataclass(frozen=True, kw_only=True)
class AimKeywords:
    """The keywords of `npsa.dose` that spell conditions in parts.

    `target` is a value to aim at, and `window` a range. Both are of the `measure`: a "concentration" that is taken
    `after` the dose or else as the trough, the "auc24", or the "auc" per `auc_per` or else per interval. `max_trough`
    and `max_peak` are ceilings.
    """

    target: float | None = None
    window: Sequence[float] | None = None
    measure: str = "concentration"
    auc_per: float | None = None
    after: float | None = None
    max_trough: float | None = None
    max_peak: float | None = None

    def aims(self, bare_numbers: Sequence[float]) -> list[Condition]:
        """The conditions for `target` and `window`, and for further numbers that each mean what `target` does."""
        if isinstance(self.target, str):
            raise InputError(f"`target` takes a number. For a condition, give `targets={[self.target]!r}`.")
        values = list(bare_numbers)
        if self.target is not None:
            values.append(self.target)

        conditions = []
        for value in values:
            require_between("target", value, 0)
            conditions.append(replace(self._of_the_measure(float(value), float(value)), is_aim=True))
        if self.window is not None:
            window = numbers_of("window", self.window, "(400, 600)")
            if len(window) != 2 or window[0] >= window[1]:
                raise InputError(f"`window` is {window}, but must be a low value and then a higher one.")
            conditions.append(self._of_the_measure(low=window[0], high=window[1]))
        return conditions

    def ceilings(self) -> list[Condition]:
        """The conditions for `max_trough` and `max_peak`."""
        ceilings = []
        for measure, limit in (("trough", self.max_trough), ("peak", self.max_peak)):
            if limit is not None:
                require_between(f"max_{measure}", limit, 0)
                ceilings.append(Condition(measure, float(limit), math.inf, strict=True))
        return ceilings

    def require_agreement_with(self, condition: Condition) -> None:
        """Refuse a keyword that names another measure than a written condition, whose time is in the data's unit."""
        # The default measure cannot be told from none, so it agrees with every condition.
        if self.measure not in ("concentration", _KEYWORD_OF_MEASURE[condition.measure]):
            keyword = "measure"
        elif self.after is not None and (condition.measure, condition.time) != ("level", self.after):
            keyword = "after"
        elif self.auc_per is not None and (condition.measure, condition.time) != ("auc", self.auc_per):
            keyword = "auc_per"
        else:
            return
        raise InputError(
            f"`{keyword}` conflicts with '{condition.written}', which names its own measure. Leave out `{keyword}`, "
            "and write all of the measure in the condition, as in 'auc24 = 500', 'auc per 12h = 250' or "
            "'level at 2h = 20'."
        )

    def _of_the_measure(self, low: float, high: float) -> Condition:
        """The condition that the measure which these keywords name lies from `low` to `high`."""
        self._require_one_measure()
        if self.after is not None:
            return Condition("level", low, high, time=self.after)
        if self.measure == "concentration":
            return Condition("trough", low, high)
        return Condition(self.measure, low, high, time=self.auc_per)

    def _require_one_measure(self) -> None:
        """Refuse an unknown `measure`, keywords that name different measures, and a time that is out of range."""
        is_auc = self.measure in ("auc", "auc24")
        if self.measure == "auc24" and self.auc_per is not None:
            raise InputError("auc24 is per 24 hours. For another span, write it like `targets=['auc per 12h = 250']`.")
        if self.measure != "concentration" and (not is_auc or self.after is not None):
            raise InputError(
                "`measure` must be 'concentration', 'auc24' or 'auc', and `after` goes with the first only."
            )
        if self.after is not None:
            require_between("after", self.after, _SHORTEST_TIME, _LONGEST_TIME)
        if self.auc_per is not None:
            require_between("auc_per", self.auc_per, _SHORTEST_TIME, _LONGEST_TIME)
            if not is_auc:
                raise InputError("`auc_per` is the span of an AUC. Add `measure='auc'`, or leave it out.")


def read_aim(targets: object, toxic: object, keywords: AimKeywords, risk: float, timeline: Timeline) -> DoseAim:
    """The aim that the user's options spell. Times are put in the unit of the patient's `timeline`.

    `targets` and `toxic` are each one condition or a list of them. A bare number among the `targets` is a value to aim
    at, of the measure that the `keywords` name.

    `risk` is the largest accepted chance of passing each ceiling.
    """
    if not isinstance(risk, Real) or not 0 <= risk < 1:
        raise InputError(f"`risk` is {risk!r}, but must be a chance from 0 to below 1. For 10%, give 0.1.")

    aims = []
    bare_numbers = []
    for written in _listed(targets):
        number = _as_bare_number(written)
        if number is not None:
            bare_numbers.append(number)
            continue
        condition = Condition.parsed(str(written), for_a_patient=True)
        _require_an_aim(condition)
        condition = _in_the_datas_unit(condition, timeline)
        keywords.require_agreement_with(condition)
        aims.append(condition)
    aims += keywords.aims(bare_numbers)
    _require_one_measure_to_aim_at(aims)

    value = _at_most_one([each for each in aims if each.is_aim], "values to aim at")
    window = _at_most_one([each for each in aims if each.is_range], "ranges")
    if value is not None and window is not None and not window.low <= value.low <= window.high:
        raise InputError(f"'{value.written}' is outside the window '{window.written}'. Change one, or leave one out.")
    return DoseAim(value=value, window=window, ceilings=_read_ceilings(toxic, keywords), risk=risk)


def _read_ceilings(toxic: object, keywords: AimKeywords) -> tuple[Condition, ...]:
    """The ceiling on the trough and then that on the peak, as far as they are given."""
    conditions = [Condition.parsed(str(written), for_a_patient=True) for written in _listed(toxic)]
    for condition in conditions:
        _require_a_ceiling(condition)
    conditions += keywords.ceilings()

    ceilings = []
    for measure in _MEASURES_WITH_A_CEILING:
        of_the_measure = [condition for condition in conditions if condition.measure == measure]
        ceiling = _at_most_one(of_the_measure, f"ceilings on the {measure}")
        if ceiling is not None:
            ceilings.append(ceiling)
    return tuple(ceilings)


def _listed(given: object) -> list[object]:
    """The items of an option that may be a list, a single item, or None."""
    if given is None:
        return []
    require_short("conditions", given)  # This refuses a list that is too long, before it is read.
    if isinstance(given, Iterable) and not isinstance(given, str | bytes):
        return list(given)
    return [given]


def _as_bare_number(written: object) -> float | None:
    """The number, if that is all that was written."""
    if not isinstance(written, str | Real):
        return None
    try:
        return float(written)
    except ValueError:
        return None


def _require_an_aim(condition: Condition) -> None:
    """Refuse a target that is not a value or a range of a measure that doses can be chosen for."""
    quoted = f"'{condition.written}'"
    if condition.by_mic:
        raise InputError(
            f"{quoted} has an MIC in it, which a patient's doses cannot aim at. Multiply by the MIC, allow for any "
            "protein binding, and write the total drug's own range, as in `targets=['auc24 400 to 600']`."
        )
    if condition.measure == "time":
        raise InputError(
            f"{quoted} is a time above a level, which a patient's doses cannot aim at. Write a range for the level "
            "that it turns on, as in `targets=['trough 10 to 20']` or `targets=['level at 4h 10 to 20']`."
        )
    if condition.low == -math.inf and condition.measure in _MEASURES_WITH_A_CEILING:
        ceiling = replace(condition, low=condition.high, high=math.inf, strict=not condition.strict)
        raise InputError(f"{quoted} is a ceiling, and no aim. Write it as the harm: `toxic={[ceiling.written]!r}`.")
    if condition.measure not in _KEYWORD_OF_MEASURE:
        # A peak's numbers must never be proposed for the trough, which would raise the dose severalfold.
        measure = "level at TIME" if condition.measure == "peak" else "trough"
        remedy = f"Write `targets=['{measure} {condition.written_limits}']`"
        if condition.measure == "peak":
            remedy += ", with the time at which it is meant, counted from when the dose begins"
        raise InputError(
            f"{quoted} is of the {condition.measure}, whose time varies, so a patient's doses cannot aim at it. "
            f"{remedy}."
        )
    if not (condition.is_aim or condition.is_range):
        measure = condition.written_measure
        raise InputError(
            f"{quoted} has only one limit, so no one dose meets it best. Write a range, "
            f"`targets=['{measure} LOW to HIGH']`, or a value to aim at, `targets=['{measure} = VALUE']`."
        )
    if condition.is_aim:
        require_between(f"the value in {quoted}", condition.low, 0)
    elif condition.low == condition.high:
        value = replace(condition, is_aim=True)
        raise InputError(f"{quoted} is no range. To aim at that value, write `targets={[value.written]!r}`.")


def _require_a_ceiling(condition: Condition) -> None:
    """Refuse a toxic condition unless it is a trough or a peak above a positive level, with no MIC."""
    is_a_lower_limit = condition.high == math.inf
    if condition.low == -math.inf:
        raise InputError(
            f"`toxic` has '{condition.written}', but for a patient's doses a harm is a trough or a peak above a "
            "level. If a low value is the harm, make that limit the bottom of a range in `targets`."
        )
    if condition.by_mic or condition.measure not in _MEASURES_WITH_A_CEILING or not is_a_lower_limit:
        raise InputError(
            f"`toxic` has '{condition.written}', but for a patient's doses a harm is a trough or a peak above a "
            "level. Write it like `toxic=['trough > 20']` or `toxic=['peak > 40']`."
        )
    require_between(f"the limit in '{condition.written}'", condition.low, 0)


def _in_the_datas_unit(condition: Condition, timeline: Timeline) -> Condition:
    """The condition with its time, if it has one, counted as the patient's file counts time.

    `timeline.hour` is the length of an hour in that unit. It raises InputError if the time has a unit that cannot be
    converted, if an AUC's span has another unit than the data, or if the time is out of range.
    """
    if condition.time is None:
        return condition
    quoted = f"'{condition.written}'"
    time = condition.time
    if condition.time_unit:
        # A timeline gives an hour the length 1 in a unit that it does not know, too.
        is_unit_known = timeline.unit in ("", "h") or timeline.hour != 1
        if not is_unit_known:
            raise InputError(
                f"the time in {quoted} cannot be put in the data's unit, {timeline.unit}, whose length is not known. "
                "Write it in that unit, as a number alone."
            )
        factor = tidy(condition.hours_in_time_unit * timeline.hour)
        if factor != 1:
            time = tidy(time * condition.hours_in_time_unit * timeline.hour)
        # The AUC has a unit of time too. It could be meant in either, and they may differ sixtyfold.
        if condition.measure == "auc" and (factor != 1 or timeline.hour != 1):
            raise InputError(
                f"{quoted} is not in hours throughout, so the unit of its AUC is unclear. For one in level x hours, "
                f"write {_as_auc24(condition).written}, which is per day. For one in level x "
                f"{timeline.unit or 'h'} write auc per {written_number(time)}."
            )
    require_between(f"the time in {quoted}", time, _SHORTEST_TIME, _LONGEST_TIME)
    return replace(condition, time=time, time_unit="")


def _as_auc24(condition: Condition) -> Condition:
    """The condition on the AUC per 24 hours that has the same mean level as one on an AUC per some span."""
    spans_in_a_day = 24 / ((condition.time or 1) * condition.hours_in_time_unit)
    low = condition.low * spans_in_a_day
    high = condition.high * spans_in_a_day
    return replace(condition, measure="auc24", low=low, high=high, time=None, time_unit="")


def _require_one_measure_to_aim_at(aims: list[Condition]) -> None:
    """Refuse an empty list, and conditions that differ in their measure or its time."""
    if not aims:
        raise InputError(
            "there is nothing to aim at. Give a range, as in `targets=['trough 10 to 20']`, or a value, as in "
            "`targets=['auc24 = 500']`."
        )
    first = aims[0]
    for other in aims[1:]:
        if (other.measure, other.time) != (first.measure, first.time):
            raise InputError(
                f"'{first.written}' and '{other.written}' are of different measures, but doses aim at one. Keep one "
                "measure. A ceiling on the trough or the peak can stand beside it, as in `toxic=['trough > 20']`."
            )


def _at_most_one(conditions: list[Condition], what: str) -> Condition | None:
    """The one condition, which may have been given more than once. `what` names them in the plural."""
    if not conditions:
        return None
    first = conditions[0]
    for other in conditions[1:]:
        if other != first:
            raise InputError(f"there are two {what}, '{first.written}' and '{other.written}'. Give one.")
    return first
