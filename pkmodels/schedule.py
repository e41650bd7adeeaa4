"""The event schedule: what happens when, for every solver.

Everything that does not depend on the parameters is decided here, as flat tables. Boluses have a table of their own,
because their lag and their duration do depend on the parameters. `solvers.event_loop` merges the boluses and the other
events by time.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from pkmodels.arrays import Floats, Records
from pkmodels.covariates import Course, courses
from pkmodels.model import Model
from pkmodels.regimen import ROUNDING, Regimen, infusion_rates, regimen, tidy
from pkmodels.subjects import Data, Occasion, Subject

# Kinds of event, in their order at equal times. Boluses come after them all.
START, CYCLE_END, COVARIATES, OBSERVE, RATE, PERIOD, FINISH = range(7)
_GENTLE = 0.03

EVENT = np.dtype(
    [
        ("time", "f8"),
        ("kind", "i8"),
        # This is the occasion (START), segment (COVARIATES), output (OBSERVE), input (RATE) or period (PERIOD).
        ("index", "i8"),
        ("sample", "i8"),  # for OBSERVE, the sample's place among the subject's observations
        ("rate", "f8"),
        ("horizon", "f8"),  # the time until which the right-hand side stays smooth, apart from boluses
    ]
)
OCCASION = np.dtype(
    [
        ("start", "f8"),
        ("interval", "f8"),
        ("segment", "i8"),
        ("initialised", "i8"),  # whether it starts from the model's initial amounts, or from nothing
        ("period", "i8"),  # the subject's period in which it starts
        ("first_bolus", "i8"),
        ("end_bolus", "i8"),
        ("end", "f8"),
    ]
)
BOLUS = np.dtype(
    [
        ("time", "f8"),
        ("amount", "f8"),
        ("input", "i8"),
        ("compartment", "i8"),
        ("segment", "i8"),
        ("periodic", "i8"),  # whether it stands for all the doses that lead to a steady state
        ("period", "i8"),  # the subject's period in which it is given
    ]
)
SUBJECT = np.dtype([("first_event", "i8"), ("samples", "i8"), ("design", "i8")])
"""`design` is the index of the first subject that has exactly the same events, and so the same predictions."""


@dataclass(frozen=True)
class Schedule:
    """The tables for a whole data set.

    A row of `segments` is a time, each covariate's value then, and each one's slope. `sloped` holds the
    covariates that anywhere have a slope, and `gentle` those of them that change by only a few per cent between
    events, on average. `infused` holds the inputs that are ever infused.
    """

    subjects: Records
    events: Records
    occasions: Records
    boluses: Records
    segments: Floats
    sloped: frozenset[int]
    gentle: frozenset[int]
    infused: frozenset[int]


def build_schedule(data: Data, model: Model) -> Schedule:
    builder = _Builder(data, model)
    subjects = np.array([builder.add_subject(*numbered) for numbered in enumerate(data.subjects)], SUBJECT)
    count = len(model.covariates)
    segments = np.array(list(builder.segments), dtype=float).reshape(-1, 1 + 2 * count)
    events = np.array(builder.events, EVENT)
    _set_horizons(events)
    return Schedule(
        subjects,
        events,
        np.array(builder.occasions, OCCASION),
        np.array(builder.boluses, BOLUS),
        segments,
        frozenset(np.flatnonzero(segments[:, 1 + count :].any(axis=0)).tolist()),
        _gentle(events, segments),
        frozenset(events["index"][events["kind"] == RATE].tolist()),
    )


def _gentle(events: Records, segments: Floats) -> frozenset[int]:
    latest = np.maximum.accumulate(np.where(np.isin(events["kind"], (START, COVARIATES)), np.arange(len(events)), 0))
    spans = np.flatnonzero((events["kind"][latest[:-1]] == COVARIATES) & (events["time"][1:] > events["time"][:-1]))
    values, slopes = np.hsplit(segments[events["index"][latest[spans]], 1:], 2)
    changes = np.abs(slopes) * (events["time"][spans + 1] - events["time"][spans])[:, None]
    shares = np.divide(changes, np.abs(values) + 1e-9 * changes, out=np.zeros_like(changes), where=changes > 0)
    return frozenset(np.flatnonzero(shares.sum(axis=0) < _GENTLE * (changes > 0).sum(axis=0)).tolist())


_Event = tuple[float, int, int, int, float, float]
_UNUSED = Course([0.0], [math.nan], carry_forward=True)


def _event(time: float, kind: int, index: int = 0, *, sample: int = 0, rate: float = 0.0) -> _Event:
    return time, kind, index, sample, rate, time


class _Builder:
    def __init__(self, data: Data, model: Model) -> None:
        self.data, self.model = data, model
        self.events: list[_Event] = []
        self.occasions: list[tuple[float, float, int, bool, int, int, int, float]] = []
        self.boluses: list[tuple[float, float, int, int, int, bool, int]] = []
        self.segments: dict[tuple[float, ...], int] = {}
        self.designs: dict[tuple[object, ...], tuple[int, int, int]] = {}

    def add_subject(self, index: int, subject: Subject) -> tuple[int, int, int]:
        """Add a subject's events to the tables, and return its row of SUBJECT."""
        first_event, first_occasion, first_bolus = len(self.events), len(self.occasions), len(self.boluses)
        samples = 0
        by_covariate = [
            courses(self.data, subject, self.model.used_covariates[k])
            if k in self.model.used_covariates
            else [_UNUSED] * len(subject.occasions)
            for k in range(len(self.model.covariates))
        ]
        for number, occasion in enumerate(subject.occasions):
            if occasion.observations:
                initialised = number == 0 or self.data.conventions.initial == "every-occasion"
                self._add_occasion(occasion, [each[number] for each in by_covariate], samples, initialised)
                samples += len(occasion.observations)
        self.events.append(_event(-math.inf, FINISH))
        design = (
            tuple(event[:2] if event[1] == START else event for event in self.events[first_event:]),
            tuple((*occasion[:5], occasion[6] - occasion[5]) for occasion in self.occasions[first_occasion:]),
            tuple(self.boluses[first_bolus:]),
        )
        return self.designs.setdefault(design, (first_event, samples, index))

    def _add_occasion(self, occasion: Occasion, covariates: list[Course], first_sample: int, initialised: bool) -> None:
        steady_until = min((course.times[0] for course in covariates if course.breaks), default=math.inf)
        # An explicit formula needs its dose even for a sample at time 0. Samples come before boluses at equal times, so
        # the dose is given early.
        doses = regimen(occasion, steady_until, early=1.0 if self.model.explicit else 0.0)
        start = doses.start
        end = max(observation.time for observation in occasion.observations)
        events = [
            _event(observation.time, OBSERVE, observation.output, sample=first_sample + k)
            for k, observation in enumerate(occasion.observations)
        ]
        events += [_event(time, RATE, input, rate=rate) for time, input, rate in infusion_rates(doses.infusions())]
        breaks = {time for course in covariates for time in course.breaks if time > start}
        if any(course.at(start)[1] for course in covariates):
            breaks.add(start)
        events += [_event(time, COVARIATES, self._segment(covariates, time, sloped=True)) for time in breaks]
        # The doses that lead to a steady state are all in the period of its start.
        events += [_event(time, PERIOD, period) for time, period in occasion.periods[1:] if time > start]
        if doses.periodic:
            events = self._with_cycle(events, doses)
        self.events.append(_event(-math.inf, START, len(self.occasions)))
        steps = {time for course in covariates for time in course.steps}
        needed = [event for event in events if event[:2] <= (end, OBSERVE)]
        self.events += sorted(needed, key=lambda event: self._order(event, steps))

        first_bolus = len(self.boluses)
        given = [(dose, True) for dose in doses.periodic] + [(d, False) for d in doses.doses if d.time < end]
        for dose, periodic in given:
            if dose.duration == 0:
                compartment = self.model.bolus_compartment(dose.input)
                time = start if periodic else dose.time
                segment = self._segment(covariates, time)
                period = _period_at(occasion, time)
                self.boluses.append((dose.time, dose.amount, dose.input, compartment, segment, periodic, period))
        begin = tidy(start - doses.interval) if doses.periodic else start
        first_segment = self._segment(covariates, start)
        first_period = _period_at(occasion, start)
        self.occasions.append(
            (begin, doses.interval, first_segment, initialised, first_period, first_bolus, len(self.boluses), end)
        )

    def _order(self, event: _Event, steps: set[float]) -> tuple[float, ...]:
        """The key that sorts events.

        At the times of `steps`, and always in a staircase, covariates change with the dose, and so after a sample.
        """
        late = event[1] == COVARIATES and (self.data.conventions.staircase or event[0] in steps)
        return event[0], RATE if late else event[1], *event[2:]

    @staticmethod
    def _with_cycle(events: list[_Event], doses: Regimen) -> list[_Event]:
        """The events from one dosing cycle before the start. The solver repeats that cycle until it is steady."""
        begin = tidy(doses.start - doses.interval)
        # Events are in time order within a kind, so the last rate of each input up to `begin` wins.
        opening = {dose.input: 0.0 for dose in doses.periodic if dose.duration > 0}
        opening |= {event[2]: event[4] for event in events if event[0] <= begin}
        return [
            *(_event(begin, RATE, input, rate=rate) for input, rate in opening.items()),
            *(event for event in events if event[0] > begin),
            _event(doses.start, CYCLE_END),
        ]

    def _segment(self, covariates: list[Course], time: float, sloped: bool = False) -> int:
        """The index of the row of `segments` that holds the covariates at `time`. The row is added if it is new."""
        pairs = [course.at(time) for course in covariates]
        slopes = [slope if sloped else 0.0 for _, slope in pairs]
        row = (time if any(slopes) else 0.0, *(value for value, _ in pairs), *slopes)
        return self.segments.setdefault(row, len(self.segments))


def _period_at(occasion: Occasion, time: float) -> int:
    """The number of the subject's period in which a dose at this time is given."""
    if not occasion.periods:
        return 0
    begun = bisect_right(occasion.periods, (time + ROUNDING, math.inf))
    _, period = occasion.periods[max(begun - 1, 0)]
    return period


def _set_horizons(events: Records) -> None:
    """Set each event's horizon: the time of the next event that the solver must stop at, which may be itself.

    An observation does not disturb the equations, so a multistep solver may run past it and interpolate.
    """
    times = events["time"]
    last_of_occasion = np.append(times[1:] == -np.inf, True)
    stops = np.flatnonzero((events["kind"] != OBSERVE) | last_of_occasion)
    events["horizon"] = times[stops[np.searchsorted(stops, np.arange(len(events)))]]
