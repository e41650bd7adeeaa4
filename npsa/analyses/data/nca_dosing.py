"""Describes each dose of an occasion for non-compartmental analysis: its interval, and what was given before it.

An `Administration` is a time with all the dose rows that start then. `tidy` rounds away the error of adding or
subtracting times, so that times which are equal on paper compare as equal.

An occasion is a stretch of a subject's record that starts afresh. An input is a numbered way of giving doses, counted
from 0, and several may give one drug. A route is an input's boluses, or its infusions. A `Dose` is a row of the data: a
bolus if its `duration` is 0, and with `steady_state` the last of endless doses `interval` apart. `dose_times` gives a
row's own time and those of its ADDL repeats. A profile is the levels from one dose to the next.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from npsa.inputs.administrations import Administration, grouped_by_time
from pkmodels.regimen import dose_times, tidy
from pkmodels.subjects import Dose, Occasion

_GAP_TOLERANCE = 0.1  # Doses are regular if the gaps between them differ by less than this share.
_GAPS_COMPARED = 4  # So many of the latest gaps are looked at.


class _JoiningLimits(NamedTuple):
    """Two rows are one dose if they start within both of these: so many hours, and a share of the time that follows."""

    hours: float
    share: float


_BOLUS_WITH_INFUSION = _JoiningLimits(hours=0.5, share=0.1)
_SPLIT_DOSE = _JoiningLimits(hours=0.1, share=0.01)


@dataclass(frozen=True)
class Dosing:
    """All the doses of one input that are given together, and their place among the drug's other doses."""

    time: float
    amount: float
    bolus_amount: float  # the part of the amount that has no duration
    bolus_offset: float  # how long after the start of the dose that part is given
    infusion_offset: float  # the same for the start of the infusion
    duration: float  # from the start of the dose to the end of its infusions, or 0 if it has none
    mean_input_time: float  # the mean time that the amount takes to be given
    next_dose_time: float  # when the drug is next given, by any input, or infinite if it never is
    tau: float  # the dosing interval, or NaN if there is none
    regular_for: float  # how long like doses have come at this interval: 0 if not, infinite if marked as steady state
    since_last_start: float  # from the start of the drug's last dose, or infinite if there was none
    since_last_end: float  # the same from the end of its infusions, and negative while one is running
    is_first_by_route: bool  # whether it is the input's first bolus, or its first infusion
    infusions_overlap: bool  # whether an earlier infusion is still running, or this one outlasts its interval
    other_inputs: frozenset[int]  # those that give the same drug at the same time

    @property
    def follows_a_dose(self) -> bool:
        return math.isfinite(self.since_last_start)


class _InputRoute(NamedTuple):
    """A way to give a drug: the boluses of an input, or its infusions."""

    input: int
    is_infusion: bool


class _SteadyStateCycle(NamedTuple):
    """The doses of a steady-state row: one at `time`, and others every `interval`."""

    time: float
    interval: float

    def last_dose_before(self, time: float) -> float:
        """The time of the cycle's last dose strictly before this time."""
        elapsed = (time - self.time) % self.interval
        return time - (elapsed or self.interval)

    def next_dose_after(self, time: float) -> float:
        """The time of the cycle's first dose strictly after this time."""
        wait = (self.time - time) % self.interval
        return time + (wait or self.interval)


class _DosingInterval(NamedTuple):
    """A dose's interval `tau`, which is NaN if it has none, and how long like doses have come at that interval."""

    tau: float
    regular_for: float


@dataclass
class _EarlierDoses:
    """What has been given of the drug so far. A time is minus infinity while there has been no such dose."""

    routes: set[_InputRoute]
    last_start: float = -math.inf
    last_end: float = -math.inf  # when the giving of all earlier doses ends
    infused_until: float = -math.inf  # the same, without the doses that a steady-state row only implies

    def add(self, administration: Administration) -> None:
        """Count one more administration among the earlier doses."""
        self.routes |= _routes(administration.doses)
        ends = [dose.time + dose.duration for dose in administration.doses]
        self.infused_until = max(self.infused_until, *ends)
        self.last_start = administration.time
        self.last_end = self.infused_until


def dosings(occasion: Occasion, input: int, drug_inputs: Collection[int], hour: float) -> Iterator[Dosing]:
    """Each dose of `input` in the occasion, repeats included, in the order of time.

    `drug_inputs` are all the inputs that give the same drug. Their doses end its profiles and break its regimens.
    `hour` is the length of one in the data's unit of time.
    """
    rows = [dose for dose in occasion.doses if dose.input in drug_inputs and dose.amount]
    single_doses = [replace(dose, time=time) for dose in rows for time in dose_times(dose)]
    last_sample_time = max((sample.time for sample in occasion.observations), default=occasion.start)
    given = _with_near_doses_joined(grouped_by_time(single_doses), last_sample_time, hour)
    cycles = _steady_state_cycles(given)
    earlier = _implied_by_steady_states(rows, cycles, given)
    interval = _DosingInterval(tau=math.nan, regular_for=0.0)

    for number, current in enumerate(given):
        following = given[number + 1] if number + 1 < len(given) else None
        next_dose_time = following.time if following else math.inf
        if len(cycles) > 1:
            # The steady states of several rows share the day, so no one dose stands for them.
            next_in_cycles = min(cycle.next_dose_after(current.time) for cycle in cycles)
            next_dose_time = min(next_dose_time, next_in_cycles)
            interval = _DosingInterval(tau=tidy(next_dose_time - current.time), regular_for=0.0)
        else:
            recent = given[max(number - _GAPS_COMPARED, 0) : number + 1]
            interval = _dosing_interval(recent, next_dose_time, previous=interval)

        if input in current.inputs:
            dosing = _dosing_of(current, input, next_dose_time, interval, earlier)
            if following and input not in following.inputs and not interval.regular_for:
                # The time until another input takes over, as in a crossover, is no dosing interval.
                dosing = replace(dosing, tau=math.nan)
            yield dosing
        earlier.add(current)


def _dosing_of(
    administration: Administration, input: int, next_dose_time: float, interval: _DosingInterval, earlier: _EarlierDoses
) -> Dosing:
    """The part of an administration that goes into `input`, described as one dose."""
    time = administration.time
    doses = [dose for dose in administration.doses if dose.input == input]
    boluses = [dose for dose in doses if not dose.duration]
    infusions = [dose for dose in doses if dose.duration]
    amount = sum(dose.amount for dose in doses)
    duration = max((tidy(dose.time - time) + dose.duration for dose in infusions), default=0.0)
    amounts_by_midpoints = sum(dose.amount * (dose.time - time + dose.duration / 2) for dose in doses)
    is_under_an_infusion = earlier.infused_until > time + 1e-9
    outlasts_its_interval = duration > interval.tau + 1e-9
    return Dosing(
        time=time,
        amount=amount,
        bolus_amount=sum(dose.amount for dose in boluses),
        bolus_offset=tidy(boluses[0].time - time) if boluses else 0.0,
        infusion_offset=tidy(infusions[0].time - time) if infusions else 0.0,
        duration=duration,
        mean_input_time=amounts_by_midpoints / amount,
        next_dose_time=next_dose_time,
        tau=interval.tau,
        regular_for=interval.regular_for,
        since_last_start=time - earlier.last_start,
        since_last_end=time - earlier.last_end,
        is_first_by_route=earlier.routes.isdisjoint(_routes(doses)),
        infusions_overlap=is_under_an_infusion or outlasts_its_interval,
        other_inputs=frozenset(administration.inputs - {input}),
    )


def _routes(doses: Iterable[Dose]) -> set[_InputRoute]:
    return {_InputRoute(dose.input, dose.duration > 0) for dose in doses}


def _steady_state_cycles(given: list[Administration]) -> set[_SteadyStateCycle]:
    """The different cycles of the rows that are marked as at steady state."""
    cycles = set()
    for administration in given:
        for dose in administration.doses:
            if dose.steady_state:
                cycles.add(_SteadyStateCycle(administration.time, dose.interval))
    return cycles


def _implied_by_steady_states(
    rows: list[Dose], cycles: set[_SteadyStateCycle], given: list[Administration]
) -> _EarlierDoses:
    """A record of what came before the first dose `given`. It is empty unless some of the `rows` are steady states."""
    steady_rows = [dose for dose in rows if dose.steady_state]
    earlier = _EarlierDoses(_routes(steady_rows))
    if cycles:
        earlier.last_start = max(cycle.last_dose_before(given[0].time) for cycle in cycles)
        earlier.last_end = earlier.last_start + max(dose.duration for dose in steady_rows)
    return earlier


def _with_near_doses_joined(given: list[Administration], last_sample_time: float, hour: float) -> list[Administration]:
    """The administrations, with those of one input that start minutes apart joined into one at the earlier time.

    A bolus and its infusion are often charted in that way.
    """
    joined: list[Administration] = []
    for number, current in enumerate(given):
        end = given[number + 1].time if number + 1 < len(given) else last_sample_time
        if joined and _are_one_dose(joined[-1], current, end, hour):
            previous = joined.pop()
            joined.append(Administration(previous.time, (*previous.doses, *current.doses)))
        else:
            joined.append(current)
    return joined


def _are_one_dose(first: Administration, second: Administration, end: float, hour: float) -> bool:
    """Whether two administrations are of one input, and start near enough to each other to count as one dose.

    `end` is the time of the dose that follows them, or else of the last sample.
    """
    if len(first.inputs | second.inputs) > 1:
        return False
    routes_differ = _routes(first.doses).isdisjoint(_routes(second.doses))
    limits = _BOLUS_WITH_INFUSION if routes_differ else _SPLIT_DOSE
    longest_gap = min(limits.hours * hour, limits.share * (end - first.time))
    return tidy(second.time - first.time) <= longest_gap


def _dosing_interval(recent: list[Administration], next_dose_time: float, previous: _DosingInterval) -> _DosingInterval:
    """The dosing interval of the last of the `recent` doses, and how long its regimen has gone on.

    `previous` is the same for the dose before it. A steady-state row has its stated interval and has gone on for ever,
    unless an extra or an early dose breaks it. Any other dose has the time to the next, or NaN if none follows. It
    carries on a regimen if it is like the dose before, the gaps agree, and the next dose is not early. The last dose of
    such a regimen has the gap before it as its interval.
    """
    current = recent[-1]
    to_next_dose = tidy(next_dose_time - current.time)

    steady_rows = [dose for dose in current.doses if dose.steady_state]
    if steady_rows:
        stated_interval = steady_rows[0].interval
        has_extra_dose = len(steady_rows) < len(current.doses)
        if has_extra_dose or to_next_dose < tidy(stated_interval):
            return _DosingInterval(tau=min(stated_interval, to_next_dose), regular_for=0.0)
        return _DosingInterval(tau=stated_interval, regular_for=math.inf)

    tau = to_next_dose if math.isfinite(to_next_dose) else math.nan
    if len(recent) < 2 or not _are_alike(recent[-2], current):
        return _DosingInterval(tau, regular_for=0.0)

    gaps = [tidy(later.time - earlier.time) for earlier, later in pairwise(recent)]
    last_gap = gaps[-1]
    gaps_agree = max(gaps) <= (1 + _GAP_TOLERANCE) * min(gaps)
    came_on_time = abs(last_gap - previous.tau) <= _GAP_TOLERANCE * last_gap
    next_comes_early = to_next_dose < (1 - _GAP_TOLERANCE) * last_gap
    if not (gaps_agree and came_on_time) or next_comes_early:
        return _DosingInterval(tau, regular_for=0.0)
    if to_next_dose > (1 + _GAP_TOLERANCE) * last_gap:
        tau = last_gap  # The regimen ends here, and a washout follows.
    return _DosingInterval(tau, regular_for=previous.regular_for + last_gap)


def _are_alike(first: Administration, second: Administration) -> bool:
    """Whether they give the same in the same way, however that is split into rows."""
    return _amounts_given(first) == _amounts_given(second)


def _amounts_given(administration: Administration) -> dict[tuple[int, float], float]:
    """The total amount for each pair of an input and a duration."""
    amounts: dict[tuple[int, float], float] = {}
    for dose in administration.doses:
        way = (dose.input, dose.duration)
        amounts[way] = tidy(amounts.get(way, 0.0) + dose.amount)
    return amounts
