"""A patient's times as the ward knows them: dates and clock times, where the file has those."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from numbers import Real

import pandas as pd

from io_pmetrics.data.clock import moments_in
from npsa.inputs.labels import Labels
from npsa.inputs.time_unit import DAY, day_length
from pkmodels.errors import InputError, located, shortened
from pkmodels.subjects import Data

_EXAMPLE = '"2026-03-05 08:00"'
_LATEST = 1e9


@dataclass(frozen=True)
class Timeline:
    """The time axis of a patient's last occasion.

    - `origin` is the date and the clock time of time 0, if the file has dates.
    - `unit` is the unit of time, or empty if nothing says what it is.
    - `hour` is the length of an hour in that unit. It is 1 if there is no unit, or one of no known length.
    """

    origin: datetime | None = None
    unit: str = ""
    hour: float = 1.0

    @classmethod
    def of(cls, data: Data, labels: Labels) -> "Timeline":
        if data.date_orders:  # The reader turns dates into hours.
            return cls(data.subjects[0].occasions[-1].origin, "h")
        unit = labels.unit("time")
        if labels.time_is_hours:
            return cls(unit="h" if unit else "")
        day = day_length(labels)
        return cls(unit=unit, hour=1.0 if math.isnan(day) else day / DAY)

    @property
    def day(self) -> float:
        return DAY * self.hour

    def moment(self, time: float) -> datetime | None:
        """The date and the clock time, to the nearest minute."""
        if self.origin is None:
            return None
        try:
            moment = self.origin + timedelta(hours=time, seconds=30)
        except OverflowError:  # The calendar ends with the year 9999.
            return None
        return moment.replace(second=0, microsecond=0)

    def date(self, time: float) -> str | None:
        """A time for a column of dates: "2026-03-05 08:00", or None if the file has no dates."""
        moment = self.moment(time)
        if moment is None:
            return None
        return f"{moment:%Y-%m-%d %H:%M}"

    def cell(self, time: float) -> str:
        """A time for a table: "Thu 5 Mar 08:00", or "72"."""
        moment = self.moment(time)
        if moment is None:
            return f"{time:.10g}"
        return f"{moment:%a} {moment.day} {moment:%b %H:%M}"

    def at(self, time: float) -> str:
        """A time for a sentence: "Thu 5 Mar 08:00", or "time 72".

        A file's time zone is named, since it may not be the ward's.
        """
        moment = self.moment(time)
        if moment is None:
            return f"time {self.cell(time)}"
        return f"{self.cell(time)} {moment:%Z}".strip()

    def typed(self, time: float) -> str:
        """A time as it would be given as `start`."""
        moment = self.moment(time)
        if moment is None:
            return self.cell(time)
        return f'"{moment:%Y-%m-%d %H:%M}"'

    def length(self, span: float) -> str:
        """A length of time with its unit, if that is known: "12 h", or "12"."""
        return f"{span:.4g} {self.unit}".strip()

    def time_of(self, start: float | str | datetime, data: Data) -> float:
        """The time of the first future dose, from a number or from a date with a clock time."""
        if isinstance(start, str) and _is_number(start):
            start = float(start)
        if isinstance(start, Real):
            if not abs(float(start)) < _LATEST:
                raise InputError(f"`start` is {start:g}, but must be a time below {_LATEST:g}, as the file counts it.")
            return float(start)
        if not isinstance(start, str | datetime) or start is pd.NaT:
            raise InputError(f"`start` is {start!r}, but must be a number, or a date and a time such as {_EXAMPLE}.")

        moment = start if isinstance(start, datetime) else _only_moment(start, data)
        if self.origin is None:
            if data.date_orders:
                problem = "its dates can be read in two ways, so a date will not do for `start`. Give `date_order`."
            else:
                problem = "has no dates, so `start` must be a time as its column TIME counts it."
            raise InputError(located(problem, data.source))
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self.origin.tzinfo)
        elif self.origin.tzinfo is None:
            raise InputError(located("has no time zone, so give `start` as the ward's clock time.", data.source))
        # The reader rounds the file's times in the same way, so that a start at a sample's time ties with it.
        return round((moment - self.origin) / timedelta(hours=1), 2)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _only_moment(text: str, data: Data) -> datetime:
    moments = moments_in(text, data.date_orders) or moments_in(text, ["dmy", "mdy", "ymd"])
    if len(moments) > 1:
        raise InputError(f"`start` is '{shortened(text)}', which can be read in two ways. Write it like {_EXAMPLE}.")
    if not moments:
        raise InputError(
            f"`start` is '{shortened(text)}', but must be a number, or a date and a time such as {_EXAMPLE}."
        )
    return moments.pop()
